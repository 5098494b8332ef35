"""Whole numbers and lists of values."""

import itertools

import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from reljax._analysis.optimize.cost import require_affordable, search_cost
from reljax._analysis.optimize.problem import Variable
from reljax._base.cost import Cost
from reljax._base.errors import StudyError
from tests.support.optima import log_uniform, problem, solve


def test_a_million_whole_numbers_give_the_exact_best():
    a = np.append(log_uniform(4, 100, a=(3, 1e11))["a"], [0.5, 1e13])
    wide = problem([Variable("n", 1, 10**6, integer=True)])
    found = solve(lambda n, a: {"y": n + a / n}, wide, {"a": a}, to=["a"])
    # n + 1 is no better than n once n (n + 1) reaches a.
    best = np.clip(np.ceil(np.sqrt(a + 0.25) - 0.5), 1, 1e6)
    assert_array_equal(found["n"], best)
    assert found["status"] == ["ok"] * 100 + ["at_bound"] * 2
    assert_array_equal(found["n", "a"], 0)
    assert_allclose(found["y", "a"], 1 / best, rtol=1e-14)


def test_one_feasible_number_is_found_in_a_wide_range_across_zero():
    a = np.array([-70_001, -1, 0, 3, 123_457, 40.5])
    narrow = problem([Variable("n", -(10**5), 10**6, integer=True)], ["n >= a", "n <= a"])
    found = solve(lambda n, a: {"y": n}, narrow, {"a": a})
    assert_array_equal(found["n"][:-1], a[:-1])
    assert found["status"] == ["ok"] * 5 + ["infeasible"]


def test_a_range_of_thousands_is_tried_whole():
    def jagged(n, a, xp=jnp):
        return {"y": 2 + xp.sin(a * n * n)}

    a = log_uniform(5, 10, a=(0.1, 3))["a"]
    found = solve(jagged, problem([Variable("n", 1, 3000, integer=True)]), {"a": a})
    assert_array_equal(found["n"], 1 + jagged(np.arange(1.0, 3001)[:, None], a, np)["y"].argmin(0))


def test_a_list_skips_invalid_values_and_has_no_bounds():
    menu = problem([Variable("x", 730, 8760, values=(2190, 730, 8760))], ["x <= most"])
    rows = {"a": [1, 2000, 1e6, 1e6, 1, 1], "most": [1e4, 1e4, 1e4, 2190, 100, 1e4]}
    rows["least"] = [0, 0, 0, 0, 0, 1000]
    found = solve(
        lambda x, a, most, least: {"y": x / a + a / x, "senseless": x < least}, menu, rows
    )
    assert_array_equal(found["x"], [730, 2190, 8760, 2190, 730, 2190])
    assert found["status"] == ["ok", "ok", "ok", "ok", "infeasible", "ok"]


def test_equal_bounds_fix_a_variable():
    found = solve(
        lambda x, a: {"y": a * x}, problem([Variable("x", 2.5, 2.5)]), {"a": [2]}, to=["a"]
    )
    assert (found["x"], found["y", "a"], found["status"]) == (2.5, 2.5, ["at_bound"])


def test_the_cost_grows_with_the_search_and_too_large_a_one_is_refused():
    def over(count):
        return problem(Variable(f"n{k}", 1, 10**6, integer=True) for k in range(count))

    def cost(count):
        return search_cost(over(count), Cost(1e-6, 1000, 1))

    assert 100e-6 < cost(1).seconds < cost(2).seconds / 10
    assert cost(2).tile == 1
    with pytest.raises(StudyError, match=r"n0, n1, n2, n3, n4 needs about .* the limit is 2e\+07"):
        require_affordable(over(5))


def listed_or_whole(name, count, listed):
    values = tuple(float(k) for k in range(1, count + 1))
    return Variable(name, 1, count, integer=not listed, values=values if listed else None)


def test_every_count_of_choices_has_a_cost_alone_and_beside_others():
    beside = [[], [Variable("x", 1, 10)], [listed_or_whole("m", 3, True), Variable("x", 1, 10)]]
    counts = [*range(1, 400), 4096, 4097]
    for count, listed, others in itertools.product(counts, [False, True], beside):
        variables = [listed_or_whole("n", count, listed), *others]
        assert search_cost(problem(variables), Cost(1, 1, 1)).seconds >= min(count, 16)


@settings(max_examples=6)
@given(st.integers(1, 6000), st.booleans(), st.integers(1, 5))
@example(3, True, 1)
@example(3, False, 3)
@example(1, True, 2)
def test_any_count_of_choices_gives_the_best_of_trying_them_all(count, listed, other_count):
    def cost(n, m, a):
        return {"y": n / a + a / (n * m) + m / 3}

    variables = [listed_or_whole("n", count, listed), listed_or_whole("m", other_count, True)]
    a = log_uniform(count, 8, a=(0.5, 2 * count))["a"]
    found = solve(cost, problem(variables), {"a": a})
    grid = np.meshgrid(np.arange(1, count + 1), np.arange(1, other_count + 1))
    n, m = (axis.reshape(-1, 1) for axis in grid)
    best = cost(n, m, a)["y"].argmin(0)
    assert_array_equal(found["n"], n[best, 0])
    assert_array_equal(found["m"], m[best, 0])
    assert set(found["status"]) <= {"ok", "at_bound"}
