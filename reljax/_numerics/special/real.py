"""Special functions that keep their digits in the tails and have derivatives of every order.

The long ones are jitted so that each is traced once, however often a model calls it.
"""

import math
import sys
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

# (z + 5) times Mills' ratio, as a polynomial in (z - 5) / (z + 5), highest power first:
# mpmath.chebyfit on [-1, 1] with 24 terms.
_MILLS = (
    -3.557387311780535e-10, -1.965897514060792e-09, 3.3140206919682143e-09,
    2.3233082822407688e-08, -1.7716963138555688e-08, -1.6895078591571062e-07,
    9.714014071295069e-08, 1.0865133209887184e-06, -8.364769830196537e-07,
    -6.940506858781764e-06, 9.97501988709202e-06, 4.181267401104045e-05,
    -0.0001247357503070591, -0.00014883252059344658, 0.0013658591836822542,
    -0.0019999620687632703, -0.007503282824110726, 0.05212550242204108,
    -0.17325473408686237, 0.4136447157321585, -0.7859110755465564,
    1.2415470615738775, -1.66786659518896, 1.9280810471531575,
)  # fmt: skip
_STIRLING = (1 / 156, -691 / 360360, 1 / 1188, -1 / 1680, 1 / 1260, -1 / 360, 1 / 12)
# The normal tail has underflowed long before this.
_MAX_Z = 50
_ROOT_TWO_PI = math.sqrt(2 * math.pi)


class Tails(NamedTuple):
    """A distribution at one point. Each field has all its digits, however small it is."""

    cdf: Array
    sf: Array
    """The survival function, 1 - cdf."""
    log_sf: Array
    density: Array
    """For a lifetime law, the density of log time: t f(t), which is finite where f is not."""


def polynomial(coefficients: Sequence[float], x: Array) -> Array:
    """Horner's rule, highest power first. Unlike `jnp.polyval` it fuses with its neighbours."""
    total = jnp.full_like(x, coefficients[0])
    for coefficient in coefficients[1:]:
        total = total * x + coefficient
    return total


def split_polynomial(coefficients: Sequence[float], x: Array) -> Array:
    """The same with odd and even powers apart, so that a CPU works on two chains at once."""
    even, odd = (polynomial(coefficients[::-1][start::2][::-1], x * x) for start in (0, 1))
    return even + x * odd


@jax.custom_jvp
@jax.jit
def log(x: Array) -> Array:
    """The logarithm, to 4e-16. JAX 0.10 does not vectorise its own, which is five times slower."""
    bits = lax.bitcast_convert_type(jnp.asarray(x, jnp.float64), jnp.int64)
    # Split off the power of two that leaves a mantissa between sqrt(1/2) and sqrt(2).
    power = (bits - 0x3FE6A09E667F3BCD) >> 52
    mantissa = lax.bitcast_convert_type(bits - (power << 52), jnp.float64)
    s = (mantissa - 1) / (mantissa + 1)
    found = power * math.log(2) + s * polynomial([2 / k for k in range(21, 0, -2)], s * s)
    edge = jnp.where(x == 0, -jnp.inf, jnp.where(x > 0, jnp.inf, jnp.nan))
    return jnp.where((x > 0) & (x < jnp.inf), found, edge)


log.defjvps(lambda change, _, x: change / x)


@jax.custom_jvp
def one_minus_exp(x: Array) -> Array:
    """1 - exp(-x). JAX differentiates `expm1` as its value plus 1, which cancels for large x."""
    return -jnp.expm1(-x)


one_minus_exp.defjvps(lambda change, _, x: change * jnp.exp(-x))


def exp_or_infinity(x: Array) -> Array:
    """exp(x), with a derivative of 0 where it overflows. A NaN would spread in reverse mode."""
    overflows = x > math.log(sys.float_info.max)
    return jnp.where(overflows, jnp.inf, jnp.exp(jnp.where(overflows, 0.0, x)))


@jax.jit
def log_gamma(a: Array) -> Array:
    """ln Γ(a) for a > 0, by Stirling's series (DLMF 5.11.1) at a + 10: far cheaper than JAX's."""
    z = a + 10
    # The ten factors a / z, (a + 1) / z, ... are multiplied in pairs.
    inverse = 1 / z
    pair, square = a * inverse * ((a + 9) * inverse), inverse * inverse
    factors = math.prod((pair + k * (9 - k) * square for k in range(1, 5)), start=pair)
    series = inverse * polynomial(_STIRLING, square)
    return (a - 0.5) * log(z) - z + series - log(factors / _ROOT_TWO_PI)


def stirling_remainder(a: Array) -> Array:
    """ln Γ(a) - (a ln a - a), without the cancellation of those terms at a large a."""
    series = polynomial(_STIRLING, 1 / (a * a)) / a + math.log(_ROOT_TWO_PI) - log(a) / 2
    return jnp.where(a > 10, series, log_gamma(a) - a * log(a) + a)


@jax.custom_jvp
@jax.jit
def mills_ratio(z: Array) -> Array:
    """The normal tail beyond z >= 0 over the density at z. JAX 0.10's `erfcx` fails near 26.6."""
    inverse = 1 / (z + 5)
    return polynomial(_MILLS, (z - 5) * inverse) * inverse


mills_ratio.defjvps(lambda change, ratio, z: change * (z * ratio - 1))


def normal_density(z: Array) -> Array:
    return jnp.exp(log_normal_density(z))


def log_normal_density(z: Array) -> Array:
    return -0.5 * z * z - math.log(_ROOT_TWO_PI)


@jax.jit
def normal_tails(z: Array) -> Tails:
    """The standard normal distribution at z, from Mills' ratio."""
    z = jnp.clip(z, -_MAX_Z, _MAX_Z)
    return from_one_tail(z > 0, log_normal_density(z), mills_ratio(jnp.where(z > 0, z, -z)))


def from_one_tail(is_upper: Array, log_density: Array, ratio: Array) -> Tails:
    """Both tails, from one that is not near 1 and equals the density times `ratio`."""
    density = jnp.exp(log_density)
    tail = density * ratio
    log_sf = jnp.where(
        is_upper,
        log_density + log(jnp.where(is_upper, ratio, 1.0)),
        jnp.log1p(-jnp.where(is_upper, 0.0, tail)),
    )
    return Tails(
        jnp.where(is_upper, 1 - tail, tail), jnp.where(is_upper, tail, 1 - tail), log_sf, density
    )
