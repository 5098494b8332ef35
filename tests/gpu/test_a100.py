"""Every kind of kernel compiles to an A100's machine code, and fits the memory planned for it."""

import re
from dataclasses import replace

import jax
import numpy as np
import pandas as pd
import pytest
from jax.experimental import serialize_executable

from benchmarks.gpu import a100, studies
from benchmarks.gpu.counts import Module
from reljax._base.cost import Cost
from reljax._engine.execution import scanning
from reljax._engine.planning import costs
from reljax._engine.xla.compilation import compile_for
from reljax._engine.xla.devices import gpu_kernel_bytes
from reljax._engine.xla.memory import kernel_bytes
from reljax._fitting.kernels import plain_compiler
from reljax._study.plan import resolve
from tests.support.studies import inspection


def values_only(study):
    """Many models take a shortcut where they are not differentiated."""
    return {key: x for key, x in study.items() if key != "sensitivity"}


MODELS = studies.of_each_model()
DRAWN = {"distribution": "lognormal", "median": 1e-5, "sigma": 0.5}
DRAWS = inspection(hidden_rate=DRAWN, period=[24, 730]) | {"sampling": {"count": 4096}}
COSTLY = inspection(hidden_rate={"from": 1e-6, "to": 1e-4, "count": 10**6}) | {
    "derived": {"loss": "pfd_avg + 1 / period"}
}
SEARCH = {"minimize": "loss", "over": {"period": {"from": 24, "to": 1e4}}}
LISTED = SEARCH | {"over": {"period": {"values": [24, 168, 730]}}}
RECORDS = pd.DataFrame({"time": np.sqrt(np.arange(1, 31)), "event": [1, 1, 0] * 10})
FITTED = {
    "model": "age_replacement",
    "outputs": ["unavailability"],
    "options": {"lifetime": "weibull"},
    "fit": {"records": RECORDS},
    "parameters": {"replacement_age": [2, 4], "preventive_time": 0.1, "corrective_time": 1}
    | {"preventive_cost": 1, "corrective_cost": 9},
    "sampling": {"count": 4096},
}
ANALYSES = {
    "scan": COSTLY | {"optimize": SEARCH, "sensitivity": {"of": ["period"]}},
    "listed": COSTLY | {"optimize": LISTED},
    "gradient": COSTLY | {"optimize": SEARCH | {"method": "gradient"}},
    "draws": DRAWS | {"sensitivity": {}},
    "summary": {key: x for key, x in DRAWS.items() if key != "outputs"}
    | {"summary": {"a": "mean(pfd_avg)", "b": "sd(pfd_avg)", "c": "quantile(pfd_avg, 0.9)"}},
    "budgets": studies.SWEEPS / "spares" / "allocation.toml",
    "sobol": DRAWS | {"sobol": {}},
    "front": inspection(hidden_rate=1e-5, period=[24, 730])
    | {"select": {"minimize": "pfd_avg", "maximize": "period", "where": ["pfd_avg < 0.1"]}},
    "importance": studies.SWEEPS / "cooling_importance.toml",
    "fit": FITTED,
    "quadrature": studies.SWEEPS / "competing.toml",
    "quadrature of values": values_only(studies.sweep(studies.shipped("competing"))),
    "wear-out": values_only(studies.shipped("wearout")),
    "transient": studies.SWEEPS / "markov_tested_valve.toml",
}
CLOSED_FORMS = ("age_replacement", "competing_failures", "critical_failure", "periodic_inspection")


def assert_is_machine_code(compiled):
    """With no call back to the host, which would stall the card."""
    assert b"\x7fELF" in serialize_executable.serialize(compiled)[0]  # the header of a cubin
    assert not re.search(r'custom_call_target="\w*(callback|lapack)', compiled.as_text())


def checked(node, card, is_cost_right=True):
    """The kernel takes no more than its share, and rows are held back only if it needs to."""
    built, share = a100.build(node, card), gpu_kernel_bytes(card)
    assert_is_machine_code(built.compiled)
    chunk, tile = built.program.shape
    assert kernel_bytes(built.compiled) <= share
    assert built.attempts == 1 or not is_cost_right, "its Cost is so far off that it compiled twice"
    assert tile == chunk or kernel_bytes(built.compiled) > share / 10
    return built


@pytest.mark.parametrize("name", MODELS)
def test_a_model_with_its_sensitivities(name):
    card = a100.card()
    nodes = a100.kernels(MODELS[name], card)
    # On a GPU a voting group's fast path is its fallback.
    main, *_ = (checked(node, card) for node in (nodes[:1] if name == "voting_group" else nodes))
    if name in CLOSED_FORMS:
        counts = Module(main.compiled.as_text()).counts()
        assert counts["launches"] <= 20
        assert counts["reads"] == 0


@pytest.mark.parametrize("name", MODELS)
def test_a_model_in_the_scan_of_a_selection(name):
    study = MODELS[name] | {"select": {"minimize": MODELS[name]["outputs"][0]}}
    checked(a100.kernels(study, a100.card())[0], a100.card())


@pytest.mark.parametrize("name", ANALYSES)
def test_an_analysis_or_a_reduction(name):
    assert [checked(node, a100.card()) for node in a100.kernels(ANALYSES[name], a100.card())]


@pytest.mark.parametrize("claimed", [1, 10**6])
def test_on_a_small_card_the_compiler_corrects_a_wrong_cost(claimed, monkeypatch):
    monkeypatch.setattr(costs, "kernel_cost", lambda node: Cost(memory=claimed))
    card = a100.card(2**30)
    (node,) = a100.kernels(ANALYSES["quadrature"], card)
    built = checked(replace(node, batch=2**16), card, is_cost_right=False)
    assert built.attempts == 2


def test_the_bounds_by_which_a_selection_drops_rows():
    def least(scores):
        blocks = scanning._in_blocks(scores)
        return jax.numpy.nanmin(blocks, axis=1), blocks[np.arange(0, 64, 2)]

    shapes = [jax.ShapeDtypeStruct((10**6,), float)]
    assert_is_machine_code(compile_for(a100.target(), least, shapes, None))


def test_the_kernels_of_a_fit():
    """A fit runs on the CPU, unless JAX is told to leave that out."""
    compiled = []

    def for_both(device, program, shapes, key):
        compiled.append(compile_for(a100.target(), program, shapes, None))
        return plain_compiler(device, program, shapes, key)

    resolve(FITTED, compiler=for_both)
    assert compiled
    for each in compiled:
        assert_is_machine_code(each)
