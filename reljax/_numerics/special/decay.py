"""exp(-z), 1 - exp(-z) and (1 - exp(-z)) / z, with no cancellation in values or derivatives.

One polynomial gives all three. Near z = 0 the derivatives of the last come from its Taylor series,
Σ (-z)^k / (k + 1)!.
"""

import math
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from reljax._numerics.special.quotients import reciprocal
from reljax._numerics.special.range_reduction import (
    LOG2_E,
    nearest_whole,
    reduced,
    taylor_remainder,
    whole_power_of_two,
)
from reljax._numerics.special.real import polynomial

# Above this the closed forms lose under two digits; below it the series need nine terms.
_SERIES_BELOW = 0.04
_TERMS = 9
# The exponential of these has a power of two that is built as 0, and as infinity.
_UNDERFLOW, _OVERFLOW = -709.0, 710.0


class Decay(NamedTuple):
    exponent: Array
    """z"""
    remaining: Array
    """exp(-z)"""
    lost: Array
    """1 - exp(-z)"""
    mean: Array
    """(1 - exp(-z)) / z, the mean of exp(-zu) for u from 0 to 1."""


@jax.custom_jvp
def decay(z: Array) -> Decay:
    small, x = jnp.abs(z) < _SERIES_BELOW, -jnp.asarray(z, jnp.float64)
    x = jnp.where(x < _UNDERFLOW, _UNDERFLOW, x)
    x = jnp.where(x > _OVERFLOW, _OVERFLOW, x)
    k = nearest_whole(x * LOG2_E)
    r, scale = reduced(x, k), whole_power_of_two(k)
    # (exp(r) - 1) / r. For a small z that is the mean, since k is 0.
    quotient = 1 + r * taylor_remainder(r)
    growth = r * quotient
    lost = (1 - scale) - scale * growth
    mean = jnp.where(small, quotient, lost * _inverse(z, small))
    return Decay(z, scale * (1 + growth), lost, mean)


@decay.defjvp
def _decay_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Decay, Decay]:
    (z,), (change,) = primals, tangents
    found, small = decay(z), jnp.abs(z) < _SERIES_BELOW
    closed_form = (found.remaining - found.mean) * _inverse(z, small)
    derivative = jnp.where(small, _mean_series(1, jnp.where(small, z, 0.0)), closed_form)
    lost = found.remaining * change
    return found, Decay(change, -lost, lost, derivative * change)


def faster_decay(base: Decay, extra: Decay) -> tuple[Decay, Array]:
    """The decay by both exponents together, and how far its mean falls short of `base.mean`.

    Neither may be negative. Subtracting the two means would leave seven digits at an extra exponent
    of 1e-9. The shortfall is that exponent times the second divided difference of exp(-z) at 0,
    base, total.
    """
    total = base.exponent + extra.exponent
    small = total < _SERIES_BELOW
    inverse = _inverse(total, small)
    # Near zero, Taylor's series about the middle of the two exponents.
    half = jnp.where(small, extra.exponent / 2, 0.0)
    first, third, fifth = (_mean_series(k, jnp.where(small, total - half, 0.0)) for k in (1, 3, 5))
    series = first + half**2 * (third * (1 / 6) + half**2 * fifth * (1 / 120))
    closed_form = (base.mean - base.remaining * extra.mean) * inverse
    shortfall = extra.exponent * jnp.where(small, -series, closed_form)
    lost = base.lost + base.remaining * extra.lost
    mean = jnp.where(small, base.mean - shortfall, lost * inverse)
    return Decay(total, base.remaining * extra.remaining, lost, mean), shortfall


def _inverse(z: Array, small: Array) -> Array:
    return reciprocal(jnp.where(small, 1.0, z))


@partial(jax.custom_jvp, nondiff_argnums=[0])
def _mean_series(order: int, z: Array) -> Array:
    """The mean's derivative of this order. Differentiating Horner's rule would cost thrice."""
    powers = reversed(range(max(_TERMS - order, 1)))
    return polynomial(
        [(-1) ** (k + order) / (math.factorial(k) * (k + order + 1)) for k in powers], z
    )


@_mean_series.defjvp
def _mean_series_jvp(
    order: int, primals: tuple[Array], tangents: tuple[Array]
) -> tuple[Array, Array]:
    return _mean_series(order, *primals), _mean_series(order + 1, *primals) * tangents[0]
