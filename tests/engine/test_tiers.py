"""A short search gets baseline code, and a long one optimised code. Both find the same optima."""

from dataclasses import replace

import jax
import numpy as np
import pandas as pd
import pytest

import reljax
from reljax._engine.execution.compiled import Compiled
from reljax._engine.planning import passes
from reljax._engine.planning.costs import kernel_shape
from reljax._engine.planning.nodes import WithFallback
from reljax._engine.planning.physical import lower
from reljax._study.plan import resolve
from tests.support.studies import inspection

PERIOD = {"period": {"from": 1, "to": 1e4}}


def best_periods(rows, over=PERIOD):
    rates = {"from": 1e-6, "to": 1e-3, "count": rows, "spacing": "log"}
    study = inspection(hidden_rate=rates, repair_time=8) | {"outputs": ["unavailability"]}
    return study | {"optimize": {"minimize": "unavailability", "over": over}}


def kernels(study):
    root = lower(resolve(study)).root
    return [root.fast, root.full] if isinstance(root, WithFallback) else [root]


@pytest.mark.parametrize(
    ("study", "baseline"),
    [
        (best_periods(2**14), True),
        (best_periods(2**14 + 1), False),
        (best_periods(2**14, {"period": {"from": 1e-20, "to": 1e20}}), True),
        (best_periods(2**14, {"period": {"from": 1e-200, "to": 1e200}}), False),
        (best_periods(100, PERIOD | {"check_time": {"from": 0.1, "to": 1}}), True),
        (best_periods(10_000, PERIOD | {"check_time": {"from": 0.1, "to": 1}}), False),
        (best_periods(10, {"period": {"values": [10, 100]}}), False),
        (inspection(hidden_rate=1e-5, period=[1, 2]), False),
    ],
)
def test_only_a_short_search_that_is_slow_to_compile_gets_baseline_code(study, baseline):
    for kernel in kernels(study):
        assert kernel.baseline == baseline
        assert (kernel_shape(kernel, None).tile == 1) == baseline


def test_a_gpu_gets_no_baseline_code(as_gpu, quick_engine):
    (kernel,) = kernels(best_periods(10, {"period": {"values": [10, 100]}}))
    program = Compiled(replace(kernel, baseline=True)).kernel(jax.devices("cpu")[0]).program
    assert not program.baseline
    assert program.shape.tile > 1


@pytest.mark.slow
def test_both_tiers_agree_on_optima_flags_and_sensitivities(monkeypatch):
    rows = {"hidden_rate": [1e-5, 1e-4, 1e-3, 1e-9, 1e-5], "limit": [1, 4e-3, 1e-4, 1, 1]}
    study = {
        "model": "periodic_inspection",
        "outputs": ["cost_rate", "unavailability"],
        "points": pd.DataFrame(rows | {"second": [0, 0, 0, 0, 0.9]}),
        "parameters": {"check_time": 0.05, "check_cost": 900, "hidden_cost_rate": 400},
        "derived": {"y": "cost_rate * (1 - second * exp(-log(period / 20) ** 2))"},
        "optimize": {"minimize": "y", "subject_to": ["unavailability <= limit"], "over": PERIOD},
        "sensitivity": {"of": ["period", "y"], "to": ["hidden_rate", "limit"]},
    }
    baseline = reljax.run(study)
    assert list(baseline["status"]) == ["ok", "ok", "infeasible", "at_bound", "ok"]
    np.testing.assert_allclose(baseline["unavailability"][1], 4e-3, rtol=1e-9)
    monkeypatch.setattr(passes, "_MAX_BASELINE_ROWS", 0)
    assert not kernels(study)[0].baseline
    pd.testing.assert_frame_equal(reljax.run(study), baseline, rtol=1e-7, atol=1e-12)
