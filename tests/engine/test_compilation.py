"""One compilation for a study, and none for its next run."""

import os
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import reljax
from reljax._base import cache
from reljax._cli import terminal
from reljax._engine.xla import compilation, devices, kernel
from tests.support.studies import inspection, pfd_avg, write_grid


def run(rate, count):
    frame = reljax.run(inspection(hidden_rate=rate, period={"from": 1, "to": 9, "count": count}))
    np.testing.assert_allclose(frame.pfd_avg, pfd_avg(rate, frame.period), rtol=1e-9)


def test_new_values_compile_nothing_and_a_damaged_entry_is_replaced(compilations, tmp_path):
    run(1e-3, 200_001)
    assert len(compilations) == 1
    run(2e-3, 7)
    assert len(compilations) == 1
    (entry,) = (tmp_path / "kernels").iterdir()
    entry.write_bytes(entry.read_bytes()[:-100] + bytes(100))
    run(2e-3, 7)
    assert len(compilations) == 2


@pytest.mark.slow
@pytest.mark.parametrize(
    ("objective", "first", "second"),
    [
        ("log(period / 30) ** 2", (1, 1e4), (50, 70)),
        ("(stages - 30) ** 2", (1, 20), (25, 900)),
    ],
)
def test_new_bounds_compile_nothing(compilations, objective, first, second):
    name = "period" if "period" in objective else "stages"
    fixed = {"task_time": 9, "reserve_time": 1, "failure_rate": 0.1, "mean_repair_time": 1}
    study = (
        inspection(hidden_rate=1e-3, period=None)
        if name == "period"
        else {"model": "time_reserve", "outputs": ["reserve_use"], "parameters": fixed}
    )
    study["parameters"].pop(name, None)
    for low, high in (first, second):
        optimize = {"minimize": "y", "over": {name: {"from": low, "to": high}}}
        frame = reljax.run(study | {"derived": {"y": f"1 + {objective}"}, "optimize": optimize})
        assert frame[name][0] == pytest.approx(np.clip(30, low, high), rel=1e-8)
        assert frame.status[0] == ("ok" if low < 30 < high else "at_bound")
        assert len(compilations) == 1


def test_the_cache_lies_where_the_system_keeps_caches(compilations, monkeypatch, tmp_path):
    monkeypatch.delenv("RELJAX_CACHE")
    variable = "LOCALAPPDATA" if sys.platform == "win32" else "XDG_CACHE_HOME"
    monkeypatch.setenv(variable, str(tmp_path))
    run(1e-3, 7)
    assert len(list((tmp_path / "reljax" / "kernels").iterdir())) == len(compilations) == 1


@pytest.mark.skipif(sys.platform == "win32", reason="Windows has access lists, not modes")
def test_a_cache_that_others_can_write_to_is_not_used(monkeypatch, tmp_path):
    monkeypatch.setenv("RELJAX_CACHE", str(tmp_path))
    assert cache._private_folder().stat().st_mode & 0o777 == 0o700
    (tmp_path / "kernels").chmod(0o777)
    assert cache._private_folder() is None


def test_a_full_cache_drops_only_its_own_entries(compilations, tmp_path, monkeypatch):
    run(1e-3, 7)
    (old,) = (tmp_path / "kernels").iterdir()
    theirs = [tmp_path / "kernels" / name for name in ("thesis.txt", "a" * 64)]
    for path in theirs:
        path.write_text("years of work", "utf-8")
        os.utime(path, (0, 0))
    (tmp_path / "kernels" / ("b" * 64)).mkdir()
    monkeypatch.setattr(cache, "_MAX_BYTES", old.stat().st_size * 3 // 2)
    reljax.run(inspection(hidden_rate=[1e-3], period=[1, 2]))
    assert not old.exists()
    assert all(path.exists() for path in theirs)
    assert len(list((tmp_path / "kernels").iterdir())) == 4


@pytest.mark.slow
def test_jaxs_own_cache_does_not_spoil_ours(tmp_path):
    script = """
import pandas as pd, reljax
study = {"model": "periodic_inspection", "outputs": ["mtbur"], "parameters": {"period": 1}}
for carried in ({}, {"asset": "a"}, {"asset": "a"}):
    points = pd.DataFrame({"hidden_rate": [1e-9]} | carried)
    assert abs(reljax.run(study | {"points": points}).mtbur[0] - (1e9 + 0.5)) < 1e-3
    __import__("jax").clear_caches()
"""
    settings = {
        "RELJAX_CACHE": str(tmp_path / "ours"),
        "JAX_COMPILATION_CACHE_DIR": str(tmp_path / "theirs"),
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
    }
    assert subprocess.run([sys.executable, "-c", script], env=os.environ | settings).returncode == 0
    assert any((tmp_path / "theirs").iterdir())


def test_an_untested_jax_gets_no_pass_and_no_option(monkeypatch):
    for module in (compilation, devices, kernel):
        monkeypatch.setattr(module, "IS_TESTED_JAX", False)
    monkeypatch.setitem(sys.modules, "reljax._engine.xla.passes.pipeline", None)
    monkeypatch.setenv("RELJAX_CACHE", "off")
    run(1e-3, 7)
    assert devices.compiler_options(jax.devices("cpu")[0]) == {}


def test_the_cache_is_keyed_by_all_of_the_source():
    assert Path(reljax.__file__).parent == compilation.PACKAGE_FOLDER


@pytest.mark.parametrize("terminal_like", [False, True])
def test_a_run_says_that_it_compiles_unless_the_cache_answers(
    compilations, command, tmp_path, monkeypatch, terminal_like
):
    monkeypatch.setattr(terminal, "_LOG_COMPILING_AFTER_SECONDS", 0)
    monkeypatch.setenv("TTY_COMPATIBLE", str(int(terminal_like)))
    monkeypatch.setenv("TERM", "xterm")
    first, second = (command("run", write_grid(tmp_path), "--overwrite") for _ in range(2))
    assert len(compilations) == 1
    assert "Compiling" in first.stderr
    assert "Compiling" not in first.stdout + second.stdout + second.stderr
    assert terminal_like or (first.stderr, second.stderr) == ("Compiling the study\n", "")


def compile_on_cpu(function, x):
    shapes = [jax.ShapeDtypeStruct(x.shape, x.dtype)]
    return compilation.compile_for(jax.devices("cpu")[0], function, shapes, None)


@pytest.mark.parametrize("width", [1, 4096])
def test_a_barrier_in_a_loop_that_xla_finds_small_still_compiles(width):
    def step(x):
        return jax.lax.optimization_barrier(x + 1) + (jnp.arange(width) * 0.0 * x + 1)[-1]

    def climb(x):
        return jax.lax.while_loop(lambda x: x < 9, step, x)

    assert compile_on_cpu(climb, jnp.zeros(()))(jnp.zeros(())) == 10


def test_a_costly_shared_term_is_stored_and_no_value_changes():
    def results(x):
        for k in range(30):
            x = x * 0.5 + k
        return x + 1, x * 3, x - 2

    x = jnp.linspace(0, 1, 4096)
    compiled = compile_on_cpu(results, x)
    assert compiled.as_text().count(" multiply(") < 40
    np.testing.assert_allclose(compiled(x), results(np.asarray(x)), rtol=1e-15)
