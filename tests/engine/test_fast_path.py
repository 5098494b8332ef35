import jax
import numpy as np
import pandas as pd
import pytest

from reljax._engine.execution.compiled import Compiled
from reljax._engine.planning.nodes import Evaluate, WithFallback
from reljax._engine.planning.physical import lower
from reljax._engine.runner import run_in_memory
from reljax._study.plan import resolve

UNIT = {"initial": "up", "up": "up", "transitions": [["up", "down", "a"], ["down", "up", "b"]]}


@pytest.mark.parametrize(("repair", "kernels"), [(3.0, 1), (0.0, 2)])
def test_the_full_kernel_is_compiled_only_for_a_row_that_needs_it(
    quick_engine, compilations, repair, kernels
):
    study = {
        "model": "markov",
        "chain": UNIT,
        "outputs": ["availability", "mean_up_time"],
        "parameters": {"a": 1, "b": [1, repair]},
        "sensitivity": {"of": ["availability"], "to": ["b"], "kinds": ["gradient"]},
    }
    physical = lower(resolve(study))
    table, _ = run_in_memory(physical, "cpu")
    assert len(compilations) == kernels
    assert table["status"].to_pylist() == ["ok", "ok"]
    assert table["availability"].to_pylist() == pytest.approx([1 / 2, repair / (1 + repair)])
    derivatives = table["gradient__availability__b"].to_pylist()
    assert derivatives == pytest.approx([1 / 4, 1 / (1 + repair) ** 2])


def test_rows_in_time_fall_back_one_by_one_and_keep_their_own_status(quick_engine):
    # The series gives up on a reliability of exp(-100), and a negative rate is invalid.
    times = [0.0, 1e-7, 100.0, 2.0, 300.0]
    study = {
        "model": "markov",
        "chain": UNIT,
        "outputs": ["reliability", "interval_unavailability"],
        "parameters": {"a": [1], "c": [4, 0], "b": "c - a", "time": times},
    }
    physical = lower(resolve(study))
    table, report = run_in_memory(physical, "cpu")
    assert table["status"].to_pylist() == ["ok"] * 5 + ["invalid"] * 5
    assert sorted(report.counts.values()) == [5, 5]
    survival = np.exp(-np.array(times))
    np.testing.assert_allclose(table["reliability"][:5], survival, rtol=1e-12)
    down = [0, 0.5e-7 * (1 - 4e-7 / 3), *((1 + np.expm1(-4 * t) / (4 * t)) / 4 for t in times[2:])]
    np.testing.assert_allclose(table["interval_unavailability"][:5], down, rtol=1e-12)

    fast = Compiled(physical.root.fast)(range(5), jax.devices("cpu")[0]).columns
    assert np.isnan(fast["reliability"]).tolist() == [False, False, True, False, True]


def test_derivatives_in_time_fall_back_where_they_are_lost_though_the_value_is_not(
    quick_engine, monkeypatch
):
    # After 60 times as long as it takes to leave, the first state's rate hardly matters.
    moves = [["new", "up", "c"], ["up", "down", "a"], ["down", "up", 3]]
    study = {
        "model": "markov",
        "chain": {"initial": "new", "down": "down", "transitions": moves},
        "outputs": ["point_unavailability"],
        "parameters": {"a": 1, "c": 2, "time": [1, 30]},
        "sensitivity": {"to": ["a", "c", "time"], "kinds": ["gradient"]},
    }
    assert isinstance(lower(resolve(study)).root, Evaluate)  # two rows are not worth two kernels
    monkeypatch.setattr("reljax._engine.planning.passes._MIN_DIFFERENTIATED_ROWS", 0)
    physical = lower(resolve(study))
    fast = Compiled(physical.root.fast)(range(2), jax.devices("cpu")[0])
    assert [fast.flags[code].status.name for code in fast.codes] == ["ok", "inaccurate"]
    assert not np.isnan(fast.columns["point_unavailability"]).any()

    def down(a, c, time):
        settling, leaving = (1 - jax.numpy.exp(-rate * time) for rate in (a + 3, c))
        return a / (a + 3) * (c * settling - (a + 3) * leaving) / (c - a - 3)

    table, _ = run_in_memory(physical, "cpu")
    assert table["status"].to_pylist() == ["ok", "ok"]
    for k, name in enumerate(("a", "c", "time")):
        right = [jax.grad(down, k)(1.0, 2.0, time) for time in (1.0, 30.0)]
        found = table[f"gradient__point_unavailability__{name}"]
        np.testing.assert_allclose(found, right, rtol=1e-11, atol=1e-15)


def test_rewards_that_cancel_or_leave_the_range_fall_back(quick_engine):
    # The left branch holds t exp(-4t) of the chain, and the right one three times that.
    moves = [["start", "left", 1], ["start", "right", 3], ["left", "end", 4], ["right", "end", 4]]
    rewards = {"net": {"left": "3 * w", "right": "-w", "end": "v"}, "early": {"start": "u"}}
    study = {
        "model": "markov",
        "chain": {"initial": "start", "down": "end", "transitions": moves, "rewards": rewards},
        "outputs": ["point_net", "point_early"],
        "points": pd.DataFrame(
            [[1e12, 1, 0, 50], [0, 1, 1e-295, 1], [0, 1.7e308, 1, 0.9]],
            columns=["w", "v", "u", "time"],
        ),
    }
    table, _ = run_in_memory(lower(resolve(study)), "cpu")
    _, v, u, time = study["points"].to_numpy().T
    ended = 1 - np.exp(-4 * time) * (1 + 4 * time)
    np.testing.assert_allclose(table["point_net"], v * ended, rtol=1e-12)
    np.testing.assert_allclose(table["point_early"], u * np.exp(-4 * time), rtol=1e-12)


def test_a_hoisted_kernel_has_a_fast_path_and_a_fallback_too(quick_engine):
    study = {
        "model": "markov",
        "chain": UNIT,
        "outputs": ["reliability"],
        "derived": {"survivors": "units * reliability"},
        "parameters": {"a": 1, "b": 2, "time": [1, 100], "units": [1, 2, 3, 4]},
    }
    physical = lower(resolve(study))
    assert isinstance(physical.root.hoisted, WithFallback)
    table, _ = run_in_memory(physical, "cpu")
    assert set(table["status"].to_pylist()) == {"ok"}
    right = np.outer(np.exp([-1, -100]), [1, 2, 3, 4]).ravel()
    np.testing.assert_allclose(table["survivors"], right, rtol=1e-12)
