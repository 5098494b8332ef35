"""The scan's fast path must either agree with the full search or give up."""

from dataclasses import replace

import jax.numpy as jnp
import numpy as np
import pytest

import reljax
from reljax._analysis.optimize.problem import Variable
from tests.support.optima import by_case, log_uniform, problem, solve

GAVE_UP = "inaccurate"


def fast(posed):
    return replace(posed, fast_path="march" if posed.constraints else "lockstep")


def shapes(x, case, best, depth, ripples):
    u, valley = jnp.log(x / best), x / best + best / x
    y = by_case(
        case,
        valley,
        1 + jnp.abs(u) + 0.3 * u,
        1 + jnp.exp(-x / best),
        valley * (1 + depth * jnp.sin(ripples * u)),
        valley * (1 + depth * (ripples * x / best % 1) * best / (best + x)),
        jnp.minimum(valley, 2 - depth + jnp.log(x * ripples / best) ** 2),
    )
    return {"y": y, "load": x * depth}


@pytest.mark.slow
@pytest.mark.parametrize("subject_to", [(), ("load <= 3",)])
def test_a_row_that_it_takes_is_as_good_as_from_the_full_search(subject_to):
    rows = log_uniform(1, 900, best=(1, 1e4), depth=(1e-3, 0.5), ripples=(2, 40))
    rows["case"], posed = np.arange(900) % 6, problem([Variable("x", 1, 1e4)], subject_to)
    quick = solve(shapes, fast(posed), rows)
    taken = np.array(quick["status"]) != GAVE_UP
    assert taken[rows["case"] < 3].mean() > 0.9
    full = solve(shapes, posed, {name: column[taken] for name, column in rows.items()})
    np.testing.assert_array_equal(np.array(quick["status"])[taken], full["status"])
    np.testing.assert_array_less(quick["y"][taken], full["y"] * (1 + 1e-9))


def test_it_closes_on_smooth_minima_and_bounds_and_leaves_the_tails():
    best = np.array([-1, 0.01, 1, 7, 99, 300, 1e-30])
    posed = fast(problem([Variable("x", 0, 100)]))
    found = solve(lambda x, best: {"y": 1 + jnp.abs(x / best - 1) ** 2}, posed, {"best": best})
    assert found["status"] == ["at_bound", "ok", "ok", "ok", "ok", "at_bound", GAVE_UP]
    np.testing.assert_allclose(found["x"][:-1], np.clip(best, 0, 100)[:-1], rtol=1e-8)


@pytest.mark.slow
def test_a_study_sends_rows_with_two_valleys_to_the_full_search():
    study = {
        "model": "periodic_inspection",
        "parameters": {"hidden_rate": 1e-5, "second": [1e9, 2, 0.5]},
        "derived": {"y": "min(1 + log(period / 10) ** 2, second + log(period / 3000) ** 2)"},
        "optimize": {"minimize": "y", "over": {"period": {"from": 1, "to": 1e4}}},
    }
    frame = reljax.run(study)
    assert list(frame["status"]) == ["ok"] * 3
    np.testing.assert_allclose(frame["period"], [10, 10, 3000], rtol=1e-8)
