from itertools import combinations_with_replacement

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special

from reljax._base.status import Status
from reljax.models import competing_failures
from tests.support import law_oracles as oracles
from tests.support.law_oracles import prefixed
from tests.support.likelihoods import FROZEN
from tests.support.rows import ROWS, differentiate, evaluate, log_slope

pytestmark = pytest.mark.slow

REPAIRS = {"permanent_repair_time": 8.0, "intermittent_repair_time": 0.5}
INTEGRALS = ("mean_up_time", "permanent_prob", "intermittent_prob")
WEIBULLS = {"permanent": "weibull", "intermittent": "weibull"}


def inputs(first, second):
    return prefixed("permanent", first) | prefixed("intermittent", second) | REPAIRS


@pytest.mark.parametrize(("a", "b"), list(combinations_with_replacement(oracles.SHAPES, 2)))
def test_every_pair_of_laws_over_the_stated_range(a, b):
    rng = np.random.default_rng(3)
    half = ROWS // 2
    apart = oracles.log_uniform(rng, 1e-7, 1e7, half) ** rng.choice([0.05, 0.3, 1], half)
    drawn = oracles.draw(rng, a, np.ones(half)), oracles.draw(rng, b, apart)
    # The second half of the rows is the first in another time unit.
    first, second = (
        {name: np.append(x, oracles.in_other_unit(law, 3.6e9)[name]) for name, x in law.items()}
        for law in drawn
    )
    options = {"permanent": a, "intermittent": b}
    found, gradient = differentiate(
        competing_failures, options, inputs(first, second), any_law=options != WEIBULLS
    )
    assert_array_equal(found["status"], Status.ok)

    def oracle(values, i=0):
        lives = (
            {name: values[f"{slot}_{name}"][i] for name in law}
            for slot, law in zip(options, drawn, strict=True)
        )
        return oracles.competing_risks(*([cause] for cause in zip((a, b), lives, strict=True)))

    values = inputs(first, second)
    right = np.array([oracle(values, i) for i in range(half)])
    for name, column, unit in zip(INTEGRALS, right.T, (3.6e9, 1, 1), strict=True):
        assert_allclose(found[name], np.append(column, column * unit), rtol=1e-9, atol=1e-21)
    assert_allclose(found["permanent_prob"] + found["intermittent_prob"], 1, rtol=1e-15)

    derivatives = gradient("unavailability")
    assert np.isfinite(list(derivatives.values())).all()

    def log_unavailability(values):
        up, *chances = oracle(values)
        down = np.dot(chances, list(REPAIRS.values()))
        return np.log(down / (up + down))

    for name in values.keys() - REPAIRS.keys():
        elasticity = derivatives[name][0] * values[name][0] / found["unavailability"][0]
        assert_allclose(elasticity, log_slope(log_unavailability, values, name), 1e-6, 1e-7)


def log_prob_of_ending_first(loser, winner):
    """By the trapezoid rule on SciPy's logarithms, for a winner whose lives are about 1 long."""
    log_times, step = np.linspace(-100, 120, 200_000, retstep=True)
    with np.errstate(all="ignore"):
        terms = log_times + loser.logpdf(np.exp(log_times)) + winner.logsf(np.exp(log_times))
    return special.logsumexp(terms[np.isfinite(terms)]) + np.log(step)


@pytest.mark.parametrize(
    ("winner", "loser"),
    [
        (("weibull", 0.3, 1), ("weibull", 20, 1e7)),
        (("exponential", 1, 1), ("gamma", 200, 1e3)),
        (("lognormal", 0.05, 1), ("lognormal", 0.05, 10)),
        (("lognormal", 0.5, 1), ("weibull", 20, 1e7)),
        (("gamma", 0.3, 1), ("lognormal", 0.05, 3e3)),
        # This density has a far smaller peak at early times, which passes every error check.
        (("weibull", 0.3, 1), ("truncated_normal", 0.05, 5e6)),
    ],
)
def test_a_tiny_probability_has_its_elasticities(winner, loser):
    options = {"permanent": winner[0], "intermittent": loser[0]}
    laws = oracles.parameters(*winner), oracles.parameters(*loser)
    # With the other repair instant, the unavailability is as tiny.
    values = inputs(*laws) | {"permanent_repair_time": 0.0}
    found, gradient = differentiate(competing_failures, options, values, options != WEIBULLS)

    def log_chance(values):
        first, second = (
            FROZEN[options[slot]](*(values[f"{slot}_{name}"] for name in law))
            for slot, law in zip(options, laws, strict=True)
        )
        return log_prob_of_ending_first(second, first)

    chance = np.exp(log_chance(values))
    assert 0 < chance < 1e-25
    assert_array_equal(found["status"], Status.ok)
    assert_allclose(found["intermittent_prob"], chance, rtol=1e-8)
    assert_allclose(found["unavailability"], 0.5 * chance / found["mean_up_time"], rtol=1e-8)
    derivatives = gradient("intermittent_prob")
    for name in values.keys() - REPAIRS.keys():
        right = log_slope(log_chance, values, name)
        assert_allclose(derivatives[name] * values[name] / chance, right, 1e-6, 1e-6)


def test_weibull_of_shape_one_is_exponential():
    scales = np.geomspace(1e-7, 1e7, ROWS)
    weibull = inputs({"shape": 1, "scale": 1}, {"shape": 1, "scale": scales})
    found = differentiate(competing_failures, WEIBULLS, weibull)[0]
    right = evaluate(competing_failures, {}, inputs({"rate": 1}, {"rate": 1 / scales}))
    for name in right:
        assert_allclose(found[name], right[name], rtol=1e-10)


def test_a_rate_of_zero_gives_the_limit_and_its_derivative():
    values = inputs({"rate": 0}, {"shape": 2, "scale": 10})
    found, gradient = differentiate(
        competing_failures,
        {"permanent": "exponential", "intermittent": "weibull"},
        values,
        any_law=True,
    )
    mean = 5 * np.sqrt(np.pi)
    assert_array_equal(found["status"], Status.ok)
    assert_array_equal(found["permanent_prob"], 0)
    assert_allclose(found["mean_up_time"], mean, rtol=1e-10)
    assert_allclose(gradient("permanent_prob")["permanent_rate"], mean, rtol=1e-9)
    assert_allclose(gradient("mean_up_time")["permanent_rate"], -50, rtol=1e-9)


@pytest.mark.parametrize("causes", ["exponential", {"a": "exponential", "b": "exponential"}])
def test_nothing_failing_is_invalid(causes):
    parameters = competing_failures.variant({"permanent": causes}).parameters
    found = evaluate(competing_failures, {"permanent": causes}, {p.name: 0 for p in parameters})
    assert_array_equal(found["status"], Status.invalid)


def test_far_outside_the_range_a_row_is_right_or_flagged():
    # With one shape the integrals have a closed form.
    shape = np.geomspace(1e-3, 1e5, ROWS)
    values = inputs({"shape": shape, "scale": 1}, {"shape": shape, "scale": 2 ** (1 / shape)})
    found = differentiate(competing_failures, WEIBULLS, values)[0]
    trusted = found["status"] == Status.ok
    assert_array_equal(found["status"][[0, -1]], Status.inaccurate)
    assert trusted[(shape > 0.2) & (shape < 100)].all()
    assert_allclose(found["permanent_prob"][trusted], 2 / 3, rtol=1e-8)
    mean = special.gamma(1 + 1 / shape[trusted]) / 1.5 ** (1 / shape[trusted])
    assert_allclose(found["mean_up_time"][trusted], mean, rtol=1e-8)


def test_three_causes_agree_with_a_simulation():
    rng, count = np.random.default_rng(4), 400_000
    sudden, gradual, glitch = {"rate": 0.01}, {"mean": 60, "sd": 40}, {"shape": 0.6, "scale": 150}
    permanent = np.minimum(
        oracles.sample(rng, "exponential", sudden, count),
        oracles.sample(rng, "truncated_normal", gradual, count),
    )
    intermittent = oracles.sample(rng, "weibull", glitch, count)
    up, down = np.minimum(permanent, intermittent), np.where(permanent < intermittent, 8, 0.5)
    causes = {"sudden": "exponential", "gradual": "truncated_normal"}
    values = inputs(prefixed("sudden", sudden) | prefixed("gradual", gradual), glitch)
    found = evaluate(competing_failures, {"permanent": causes, "intermittent": "weibull"}, values)
    assert_allclose(found["permanent_prob"], np.mean(permanent < intermittent), rtol=5e-3)
    assert_allclose(found["unavailability"], down.sum() / (up + down).sum(), rtol=5e-3)


def test_a_finite_mean_is_not_called_infinite_where_the_last_node_overflows():
    scales = np.array([1e300, 2e307])
    lives = {"permanent_scale": scales, "intermittent_scale": scales}
    found = competing_failures(
        permanent="weibull", intermittent="weibull", permanent_shape=1, intermittent_shape=1,
        permanent_repair_time=1, intermittent_repair_time=1, **lives,
    )  # fmt: skip
    assert list(found.status) == [Status.ok, Status.inaccurate]
    assert found.mean_up_time[0] == pytest.approx(5e299, rel=1e-10)
