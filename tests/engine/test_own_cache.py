"""A user's own model is found in the cache, and never after a change to anything that it uses."""

import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import reljax

PLUGIN = """\
import jax, reljax, cached_helper

@reljax.model(
    parameters=[reljax.Parameter(name) for name in "xab"],
    outputs=[reljax.Output(name) for name in "yz"],
)
def looped(x, a, b):
    y = jax.lax.fori_loop(0, 3, lambda _, y: y * cached_helper.FACTOR, x)
    return {"y": y, "z": a * b}
"""
STUDY = 'model = "looped"\n[parameters]\nx = [1, 2]\na = 1\nb = 2\n[sensitivity]\n'


def run(function, parameter=None, out=None, **sections):
    declare = reljax.model(
        parameters=[parameter or reljax.Parameter("x")], outputs=[reljax.Output("y")]
    )

    def mine(x):
        return {"y": function(x)}

    return reljax.run({"model": declare(mine), "parameters": {"x": [2, 3]}} | sections, out=out)


def test_the_same_function_compiles_once_and_is_traced_no_more_for_it(compilations, monkeypatch):
    def traces():
        calls = []
        assert run(lambda x: calls.append(x) or 2 * x).y.tolist() == [4, 6]
        return len(calls)

    counts = {traces(), traces()}
    assert len(compilations) == 1
    monkeypatch.setenv("RELJAX_CACHE", "off")
    assert counts == {traces()}


def with_entry(value):
    table = np.zeros(100_000)
    table[54_321] = value
    return lambda x: jnp.asarray(table)[(54_319 + x).astype(int)]


def test_only_a_changed_entry_of_a_large_array_compiles_anew(compilations):
    for value in (1.0, np.nextafter(1, 2), 1.0):
        assert run(with_entry(value)).y[0] == value
    assert len(compilations) == 2


def test_a_changed_entry_of_a_large_array_does_not_resume(tmp_path):
    run(with_entry(1.0), out=tmp_path / "result")
    with pytest.raises(reljax.StudyError, match="overwrite"):
        run(with_entry(2.0), out=tmp_path / "result")


def test_a_changed_derivative_rule_compiles_anew(compilations):
    def gradient(slope):
        same = jax.custom_jvp(lambda x: x)
        same.defjvps(lambda tangent, *_: slope * tangent)
        return run(same, sensitivity={"kinds": ["gradient"]}).gradient__y__x[0]

    assert (gradient(1), gradient(5)) == (1, 5)


def test_a_changed_rule_for_vmap_compiles_anew(compilations):
    def value(factor):
        same = jax.custom_batching.custom_vmap(lambda x: x)
        same.def_vmap(lambda size, batched, x: (factor * x, True))
        return run(same).y[0]

    assert (value(1), value(5)) == (2, 10)


def test_a_changed_declaration_compiles_anew(compilations):
    def causes(interval):
        sections = {"parameters": {"t": [2, 3], "u": [0, 0.1], "x": "t + u"}}
        return run(abs, reljax.Parameter("x", "", interval), **sections).attrs.get("causes")

    assert causes("[0, 5]") is None
    assert "2.5" in causes("[0, 2.5]")[0][1]


def test_a_program_with_a_callback_is_not_kept(compilations, tmp_path):
    for function, value in ((np.square, 4), (np.negative, -2)):

        def called(x, function=function):
            return jax.pure_callback(function, jax.typeof(x), x, vmap_method="expand_dims")

        assert run(called).y[0] == value
    assert not any((tmp_path / "kernels").iterdir())


@pytest.mark.slow
def test_another_process_finds_a_plug_in_until_its_helper_is_edited(tmp_path):
    (tmp_path / "plug.py").write_text(PLUGIN, "utf-8")
    (tmp_path / "study.toml").write_text(STUDY, "utf-8")
    arguments = ["run", "study.toml", "--plugin", "plug.py", "--out", "y.csv", "--overwrite"]
    for seed, (factor, entries) in enumerate([(2, 1), (2, 1), (10, 2)]):
        (tmp_path / "cached_helper.py").write_text(f"FACTOR = {factor}", "utf-8")
        settings = {"RELJAX_CACHE": str(tmp_path), "PYTHONHASHSEED": str(seed)}
        subprocess.run(
            [sys.executable, "-m", "reljax", *arguments],
            env=os.environ | settings,
            cwd=tmp_path,
            check=True,
        )
        assert pd.read_csv(tmp_path / "y.csv").y[0] == factor**3
        assert len(list((tmp_path / "kernels").iterdir())) == entries
