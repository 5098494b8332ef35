"""The parts of an exponential, as arithmetic that a CPU runs on whole vectors.

With k the whole number nearest to x / log 2, exp(x) = 2^k exp(r) for a small r (Cody and Waite
1980, Software Manual for the Elementary Functions).
"""

import math

import jax.numpy as jnp
from jax import Array, lax

from reljax._numerics.special.real import split_polynomial

LOG2_E = 1 / math.log(2)
ROUNDER = 1.5 * 2**52
"""Adding this rounds a number to an integer, which then stands in the lowest bits."""
EXPONENT_BIAS = 1023

# log 2 in two parts, the first short enough that its multiples are exact.
_LOG_2_HIGH, _LOG_2_LOW = 0.6931471803691238, 1.9082149292705877e-10
# Highest power first: mpmath.chebyfit on ±0.3467 with 10 terms.
_REMAINDER = (
    2.51004110820149e-08, 2.7620121717381933e-07, 2.7557268406190795e-06,
    2.4801521225986432e-05, 0.00019841269863088255, 0.0013888888917258759,
    0.008333333333330055, 0.04166666666662404, 0.16666666666666669, 0.5000000000000001,
)  # fmt: skip


def nearest_whole(x: Array) -> Array:
    return lax.round(x, lax.RoundingMethod.TO_NEAREST_EVEN)


def reduced(x: Array, k: Array) -> Array:
    """r = x - k log 2"""
    return x - k * _LOG_2_HIGH - k * _LOG_2_LOW


def taylor_remainder(r: Array) -> Array:
    """(exp(r) - 1 - r) / r², for a reduced r."""
    return split_polynomial(_REMAINDER, r)


def whole_power_of_two(k: Array) -> Array:
    """2^k for a whole k from -1023, where it is 0, up to 1024, where it is infinite."""
    bits = lax.bitcast_convert_type(k + (ROUNDER + EXPONENT_BIAS), jnp.int64) << 52
    return lax.bitcast_convert_type(bits, jnp.float64)
