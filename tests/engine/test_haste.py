import pytest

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
