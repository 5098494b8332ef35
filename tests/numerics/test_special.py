import jax
import mpmath as mp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from reljax._numerics.special import real as special
from reljax._numerics.special.decay import decay
from reljax._numerics.special.incomplete_gamma import (
    MAX_POWER,
    gamma_tails,
    stretched_decay_integral,
)
from tests.support.rows import quick_jit


@mp.workdps(40)
def exactly(function, *columns):
    return np.array([function(*map(mp.mpf, row)) for row in zip(*columns, strict=True)], float)


def test_log_is_right_everywhere():
    x = np.concatenate([np.geomspace(1e-307, 1e308, 999), 1 + np.geomspace(1e-16, 1, 99)])
    x = np.concatenate([x, 1 / x[500:900], [0, -1, np.inf, -np.inf, np.nan, 1, np.sqrt(0.5)]])
    with np.errstate(all="ignore"):
        assert_allclose(jax.jit(special.log)(x), np.log(x), rtol=5e-16)


@pytest.mark.parametrize("compiled", [jax.jit, quick_jit])
def test_a_decay_keeps_its_digits_from_zero_to_underflow(compiled):
    halves = np.log(2) * np.arange(0.5, 1022, 7)  # where the power of two changes
    z = np.concatenate([np.geomspace(1e-300, 708, 999), np.linspace(0.03, 3, 999), halves])
    z = np.concatenate([z, -z[::7]])
    _, remaining, lost, mean = compiled(decay)(z)
    assert_allclose(remaining, exactly(lambda z: mp.exp(-z), z), rtol=5e-16)
    assert_allclose(lost, exactly(lambda z: -mp.expm1(-z), z), rtol=5e-16)
    assert_allclose(mean, exactly(lambda z: -mp.expm1(-z) / z, z), rtol=7e-16)

    edges = compiled(decay)(np.array([0, 709, 750, 1e300, np.inf, np.nan]))
    assert_allclose(edges.remaining, [1, 0, 0, 0, 0, np.nan], rtol=0)
    assert_allclose(edges.lost, [0, 1, 1, 1, 1, np.nan], rtol=0)
    assert_allclose(edges.mean, [1, 1 / 709, 1 / 750, 1e-300, 0, np.nan], rtol=3e-16)
    assert not np.signbit(edges.lost[0])
    assert np.isposinf(compiled(decay)(np.array([-710, -1500, -1e300])).remaining).all()


def test_log_gamma():
    a = np.geomspace(1e-6, 1e6, 100)
    assert_allclose(jax.jit(special.log_gamma)(a), exactly(mp.loggamma, a), rtol=2e-15, atol=1e-14)


def test_mills_ratio_has_no_gap_where_erfc_underflows():
    z = np.concatenate([np.linspace(0, 40, 161), [37.6, 1e3, 1e6]])
    right = exactly(lambda z: mp.ncdf(-z) / mp.npdf(z), z)
    assert_allclose(jax.jit(special.mills_ratio)(z), right, rtol=1e-15)


def test_one_minus_exp_keeps_its_derivative_far_out():
    assert_allclose(jax.grad(special.one_minus_exp)(200.0), np.exp(-200), rtol=1e-14)


def tails(a, x):
    return gamma_tails(a, x, jax.numpy.log(x))


def test_gamma_tails_on_both_sides_of_every_change_of_method():
    shapes = (1e-3, 0.3, 1, 2.5, 3.999, 4.001, 6, 30, 200, 5000)
    a, x = np.array(
        [
            (a, x)
            for a in shapes
            for x in (
                1e-30,
                0.01,
                1,
                1.001,
                3.999,
                4,
                20,
                600,
                *a * np.array([0.5, 0.9, 1, 1.001, 1.3]),
            )
        ]
    ).T
    found = quick_jit(jax.vmap(tails))(a, x)
    below = exactly(lambda a, x: mp.gammainc(a, 0, x, regularized=True), a, x)
    above = exactly(lambda a, x: mp.gammainc(a, x, regularized=True), a, x)
    tolerance = np.where((a >= 0.3) & (a <= 200), 2e-12, 1e-10)
    for got, right in (
        (found.cdf, below),
        (found.sf, above),
        (np.exp(found.log_sf), above),
    ):
        assert_array_equal(np.abs(got - right) <= tolerance * right + 1e-300, True)


def test_gamma_tail_has_two_derivatives_in_its_shape():
    a, x = np.array([(0.3, 0.2), (2.5, 3.0), (9.0, 5.0), (200.0, 230.0)]).T
    first = jax.jacfwd(lambda a, x: tails(a, x).sf)
    found = quick_jit(jax.vmap(jax.value_and_grad(first)))(a, x)
    for order, got in enumerate(found, 1):

        def right(a, x, order=order):
            return mp.diff(lambda a: mp.gammainc(a, x, regularized=True), a, order)

        assert_allclose(got, exactly(right, a, x), rtol=1e-9)


def test_stretched_decay_integral_up_to_its_largest_power():
    power, x = np.array(
        [
            (power, x)
            for power in (0.01, 0.4, 1, 1.5, 3.33, 6.5, MAX_POWER)
            for x in (1e-12, 1, 3.999 + 0.3 * power, 4.001 + 0.3 * power, 15, 2000)
        ]
    ).T
    found = jax.jit(stretched_decay_integral)(power, x, x**power, 1.0)
    assert_allclose(found, exactly(lambda p, x: p * mp.gammainc(p, 0, x), power, x), rtol=1e-11)
