"""Elementary functions as plain arithmetic, which a CPU runs on whole vectors.

XLA's exponential divides, and its others call the C library for each element. These are within
two units in the last place, and flush results below the normal range to 0, as XLA does. They are
only for the engine's fused loops: elsewhere XLA would simplify their rounding steps away.
"""

import math
import sys

import jax.numpy as jnp
from jax import Array, lax

from reljax._numerics.special.range_reduction import LOG2_E, ROUNDER, reduced, taylor_remainder
from reljax._numerics.special.real import log

_MIN_EXPONENT, _MAX_EXPONENT = math.log(sys.float_info.min), math.log(sys.float_info.max)


def exp(x: Array) -> Array:
    shifted, growth = _reduced(x)
    return _or_overflow(x, jnp.where(x < _MIN_EXPONENT, 0.0, _doubled(1 + growth, shifted)))


def expm1(x: Array) -> Array:
    shifted, growth = _reduced(x)
    # Half the power of two, since the whole may overflow where the result does not.
    half = _doubled(jnp.full_like(x, 0.5), shifted)
    found = jnp.where(shifted == ROUNDER, growth, 2 * (half * growth + (half - 0.5)))
    return _or_zero(x, _or_overflow(x, jnp.where(x < -40, -1.0, found)))


def log1p(x: Array) -> Array:
    total = 1 + x
    rounded_away = jnp.where((total > 0) & (total < 2**53), (x - (total - 1)) / total, 0.0)
    return _or_zero(x, log(total) + rounded_away)


def _reduced(x: Array) -> tuple[Array, Array]:
    """k + ROUNDER and g, where exp(x) = 2^k (1 + g)."""
    shifted = x * LOG2_E + ROUNDER
    r = reduced(x, shifted - ROUNDER)
    return shifted, r + r * r * taylor_remainder(r)


def _doubled(x: Array, shifted: Array) -> Array:
    """x 2^k, by adding k to the bits of the exponent. `shifted` is k + ROUNDER."""
    exponent = lax.bitcast_convert_type(shifted, jnp.int64) << 52
    return lax.bitcast_convert_type(lax.bitcast_convert_type(x, jnp.int64) + exponent, jnp.float64)


def _or_overflow(x: Array, value: Array) -> Array:
    return jnp.where(x <= _MAX_EXPONENT, value, x + jnp.inf)  # NaN stays NaN


def _or_zero(x: Array, value: Array) -> Array:
    """A zero keeps its sign, or 1 / -expm1(-x) would be -inf at 0."""
    return jnp.where(x == 0, x, value)
