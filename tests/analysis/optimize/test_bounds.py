"""Bounds that are expressions, and so differ from row to row."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import reljax
from reljax._analysis.optimize.problem import Variable
from reljax._base.errors import StudyError
from reljax._base.expressions import parse
from tests.support.optima import log_uniform, problem, solve

LOW, HIGH = parse("low"), parse("2 * half")


def columns(names, *rows):
    return dict(zip(names.split(), np.array(rows, float).T, strict=True))


def test_any_kind_of_range_gives_its_optimum_which_follows_a_bound_that_it_rests_on():
    rows = columns(
        "a low half",
        *([5, 1, 50], [5, 7, 50], [5, 1, 2], [5, 0, 50], [-5, -9, -1], [-5, -9, 1], [-5, -3, 0]),
        *([1e-30, 0, 0.5], [-1e-30, -1, 4], [1 - 1e-12, 0, 0.5], [3, 1e-9, 1e9]),
        *([5, 4, 2], [5, 6, 3], [5, 0, 0], [5, 1, 0.5]),
    )
    found = solve(
        lambda x, a, low, half: {"y": jnp.abs(x - a) / jnp.abs(a)},
        problem([Variable("x", LOW, HIGH)]),
        rows,
        to=["a", "low", "half"],
        mode=jax.jacrev,
    )
    a, low, high = rows["a"], rows["low"], 2 * rows["half"]
    inside = (low < a) & (a < high)
    assert found["status"] == np.where(inside, "ok", "at_bound").tolist()
    assert_allclose(found["x"], np.clip(a, low, high), rtol=1e-10)
    assert_allclose(found["x", "a"], inside, rtol=1e-6)
    assert_array_equal(found["x", "low"], a < low)
    assert_array_equal(found["x", "half"], 2 * (a > high))


def test_a_row_is_scanned_as_finely_as_with_numbers_for_bounds():
    def narrow(x, a, **bounds):
        return {"y": 1 + jnp.log(x) ** 2 / 1e4 - jnp.exp(-(jnp.log(x / a) ** 2) * 4)}

    rows = {**log_uniform(3, 40, a=(1e-18, 1e18)), "low": 1e-20, "half": 5e19}
    computed = solve(narrow, problem([Variable("x", LOW, HIGH)]), rows)
    assert set(computed["status"]) == {"ok"}
    assert_allclose(computed["x"], rows["a"], rtol=2e-3)


@pytest.mark.slow
def test_a_free_variable_responds_to_the_bound_of_another():
    variables = [Variable("u", 0.1, HIGH), Variable("v", 0.1, 100)]
    rows = {"half": np.array([0.5, 1, 40])}
    found = solve(
        lambda u, v, half: {"y": u + v, "risk": 16 / (u * v)},
        problem(variables, ["risk <= 1"]),
        rows,
        to=["half"],
    )
    assert found["status"] == ["at_bound", "at_bound", "ok"]
    assert_allclose(found["v"], [16, 8, 4], rtol=1e-7)
    assert_allclose(found["v", "half"], [-32, -8, 0], rtol=1e-7)
    assert_allclose(found["y", "half"], [-30, -6, 0], rtol=1e-7)


def test_whole_numbers_between_bounds_of_any_width():
    rows = columns(
        "a low half jagged",
        *([400, 1, 1.5, 0], [400, 1, 5e5, 0], [400, 30, 5e5, 0], [1e10, -9, 5e8, 0]),
        *([400, 7, 3.5, 0], [400, 0.3 / 0.1, 0.6 / 0.1, 0], [0.7, 1, 2000, 1]),
        *([400, 9, 2, 0], [400, 1, 2.25, 0], [400, np.nan, 4, 0], [400, 1, np.inf, 0]),
    )

    def cost(n, a, jagged, **bounds):
        return {"y": jnp.where(jagged == 1, jnp.sin(a * n * n), jnp.abs(n) + a / jnp.abs(n))}

    found = solve(cost, problem([Variable("n", LOW, HIGH, integer=True)]), rows)
    jagged = 1 + np.sin(0.7 * np.arange(1.0, 4001) * np.arange(1.0, 4001)).argmin()
    assert_array_equal(found["n"][:7], [3, 20, 30, 1e5, 7, 12, jagged])
    statuses = ["at_bound", "ok", "at_bound", "ok", "at_bound", "at_bound", "ok"]
    assert found["status"] == statuses + ["invalid"] * 4


def inspection(longest, **over):
    return {
        "model": "periodic_inspection",
        "outputs": ["unavailability"],
        "points": pd.DataFrame({"longest": longest}),
        "parameters": {"hidden_rate": 1e-5, "check_time": 0.5, "shortest": [24, 500]},
        "optimize": {
            "minimize": "unavailability",
            "over": {"period": {"from": "shortest", "to": "longest", **over}},
        },
    }


@pytest.mark.usefixtures("quick_engine")
def test_a_study_takes_bounds_from_a_column_and_an_axis():
    study = inspection([100, 8760])
    found = reljax.run(study | {"sensitivity": {"of": "period", "to": ["shortest", "longest"]}})
    assert list(found.status) == ["at_bound", "invalid", "ok", "at_bound"]
    assert_allclose(found.period, [100, np.nan, np.sqrt(2 * 0.5 / 1e-5), 500], rtol=2e-3)
    assert_allclose(found.elasticity__period__shortest, [0, np.nan, 0, 1])
    assert_allclose(found.elasticity__period__longest, [1, np.nan, 0, 0])


@pytest.mark.parametrize(
    ("study", "message"),
    [
        (inspection([100, -3]), r"longest.*the upper bound of period must be .*, not -3"),
        (inspection([100], to="longest * unavailability"), "cannot use 'unavailability'"),
        (inspection([100], to="longest + period"), "cannot use 'period'"),
        (inspection([100], to="longest + slack"), "optimize.over.period: .*'slack'"),
        (inspection([100], to="longest +"), "optimize.over.period.*to"),
    ],
)
def test_a_bound_that_cannot_work_is_refused(study, message):
    with pytest.raises(StudyError, match=message):
        reljax.run(study)


@pytest.mark.parametrize(("low", "high"), [(1e-310, 1e3), (0.0, 1.7e308)])
def test_a_bound_at_either_end_of_the_floats_hides_no_optimum(low, high):
    found = solve(
        lambda x, a: {"y": 1 + (jnp.arcsinh(x) - jnp.arcsinh(a)) ** 2},
        problem([Variable("x", low, high)]),
        {"a": [0.5, 5, 500]},
    )
    assert found["status"] == ["ok"] * 3
    assert_allclose(found["x"], [0.5, 5, 500], rtol=1e-8)
