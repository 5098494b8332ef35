import jax
import numpy as np
import pytest

from reljax.engine.haste import can_hasten
from reljax.engine.runner import job_for, run_in_memory
from reljax.study.plan import resolve

UNIT = {"initial": "up", "up": "up", "transitions": [["up", "down", "a"], ["down", "up", "b"]]}


@pytest.mark.parametrize(("repair", "thorough"), [(3.0, False), (0.0, True)])
def test_the_full_kernel_is_compiled_only_for_a_row_that_needs_it(quick_engine, repair, thorough):
    study = {
        "model": "markov",
        "chain": UNIT,
        "outputs": ["availability", "mean_up_time"],
        "parameters": {"a": 1, "b": [1, repair]},
        "sensitivity": {"of": ["availability"], "to": ["b"], "kinds": ["gradient"]},
    }
    job = job_for(resolve(study))
    table, _ = run_in_memory(job, "cpu")
    assert bool(job.thorough._kernels) == thorough
    assert table["status"].to_pylist() == ["ok", "ok"]
    assert table["availability"].to_pylist() == pytest.approx([1 / 2, repair / (1 + repair)])
    slopes = table["gradient__availability__b"].to_pylist()
    assert slopes == pytest.approx([1 / 4, 1 / (1 + repair) ** 2])


def test_rows_in_time_are_mended_one_by_one_and_keep_their_own_status(quick_engine):
    # The series gives up on a reliability of exp(-100), and a negative rate is invalid.
    times = [0.0, 1e-7, 100.0, 2.0, 300.0]
    study = {
        "model": "markov",
        "chain": UNIT,
        "outputs": ["reliability", "interval_unavailability"],
        "parameters": {"a": [1], "c": [4, 0], "b": "c - a", "time": times},
    }
    job = job_for(resolve(study))
    table, counts = run_in_memory(job, "cpu")
    assert table["status"].to_pylist() == ["ok"] * 5 + ["invalid"] * 5
    assert sorted(counts.values()) == [5, 5]
    survival = np.exp(-np.array(times))
    np.testing.assert_allclose(table["reliability"][:5], survival, rtol=1e-12)
    down = [0, 0.5e-7 * (1 - 4e-7 / 3), *((1 + np.expm1(-4 * t) / (4 * t)) / 4 for t in times[2:])]
    np.testing.assert_allclose(table["interval_unavailability"][:5], down, rtol=1e-12)

    hasty = job.unpack(job.kernel(jax.devices("cpu")[0])(range(5)), 5).columns
    assert np.isnan(hasty["reliability"]).tolist() == [False, False, True, False, True]


def test_slopes_in_time_are_never_found_in_haste():
    study = {
        "model": "markov",
        "chain": UNIT,
        "outputs": ["reliability"],
        "parameters": {"a": 1, "b": 2, "time": [1, 2]},
    }
    assert can_hasten(resolve(study))
    assert not can_hasten(resolve(study | {"sensitivity": {"of": ["reliability"]}}))
