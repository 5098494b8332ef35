"""The laws in logarithms throughout, as a likelihood needs them.

A model may round a tail of 1e-400 to 0, but a fit must still see which way it grows. So nothing is
clipped here. Each built-in law takes the log of the time, and then the logs of its parameters in
their declared order. The functions are for forward-mode derivatives only: a branch that `where`
discards may be NaN.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from reljax._numerics.special.incomplete_gamma import gamma_tail_ratio
from reljax._numerics.special.real import (
    log,
    log_normal_density,
    mills_ratio,
    one_minus_exp,
    polynomial,
    stirling_remainder,
)

# Under this log of the cumulative hazard, F equals it to the last digit.
_LOG_TINY_HAZARD = -40.0
# Over a stretch where the log of the normal density changes by less, a short Gauss rule is exact.
_SHORT_STRETCH, _SHORT_NODES = 0.05, 4
_FAR_Z = 50.0


class LogTails(NamedTuple):
    log_cdf: Array
    log_sf: Array
    log_density: Array
    """The log of the density of log time, t f(t)."""


def from_hazard(hazard: Array, derivative: Array) -> LogTails:
    """From the cumulative hazard and its derivative in log time."""
    return LogTails(log(one_minus_exp(hazard)), -hazard, log(derivative) - hazard)


def exponential(log_time: Array, log_rate: Array) -> LogTails:
    return weibull(log_time, jnp.zeros(()), -log_rate)


def weibull(log_time: Array, log_shape: Array, log_scale: Array) -> LogTails:
    log_hazard = jnp.exp(log_shape) * (log_time - log_scale)
    hazard = jnp.exp(log_hazard)
    log_cdf = jnp.where(log_hazard < _LOG_TINY_HAZARD, log_hazard, log(one_minus_exp(hazard)))
    return LogTails(log_cdf, -hazard, log_shape + log_hazard - hazard)


def lognormal(log_time: Array, log_median: Array, log_sigma: Array) -> LogTails:
    normal = _normal((log_time - log_median) * jnp.exp(-log_sigma))
    return normal._replace(log_density=normal.log_density - log_sigma)


def gamma(log_time: Array, log_shape: Array, log_scale: Array) -> LogTails:
    shape, log_x = jnp.exp(log_shape), log_time - log_scale
    # Around the mean, since shape × ln x and ln Γ(shape) would cancel at a large shape.
    from_mean = log_time - (log_scale + log_shape)
    log_density = shape * (from_mean + one_minus_exp(-from_mean)) - stirling_remainder(shape)
    is_upper, ratio = gamma_tail_ratio(shape, jnp.exp(log_x), log_x)
    return _from_one_tail(is_upper, log_density, ratio)


def truncated_normal(log_time: Array, log_mean: Array, log_sd: Array) -> LogTails:
    start, elapsed = -jnp.exp(log_mean - log_sd), jnp.exp(log_time - log_sd)
    cut, now = _normal(start), _normal(start * one_minus_exp(log_mean - log_time))
    # Soon after 0 the two lower tails would cancel, so the density is integrated instead.
    nodes, weights = np.polynomial.legendre.leggauss(_SHORT_NODES)
    steps = (elapsed * (1 + x) / 2 for x in nodes)
    mean = sum(w / 2 * jnp.exp(-s * (start + s / 2)) for s, w in zip(steps, weights, strict=True))
    log_between = jnp.where(
        elapsed * (1 - start) < _SHORT_STRETCH,
        log_time - log_sd + cut.log_density + log(mean),
        now.log_cdf + log(one_minus_exp(now.log_cdf - cut.log_cdf)),
    )
    log_cdf = log_between - cut.log_sf
    log_sf = jnp.where(log_cdf < -1, jnp.log1p(-jnp.exp(log_cdf)), now.log_sf - cut.log_sf)
    return LogTails(log_cdf, log_sf, log_time - log_sd + now.log_density - cut.log_sf)


def inverse_gaussian(log_time: Array, log_mean: Array, log_cv: Array) -> LogTails:
    """F = Φ(z) + φ(z) R(mirror), where R is Mills' ratio."""
    half, inverse_cv = (log_time - log_mean) / 2, jnp.exp(-log_cv)
    z = (one_minus_exp(half) - one_minus_exp(-half)) * inverse_cv
    mirrored = _mills_ratio((jnp.exp(half) + jnp.exp(-half)) * inverse_cv)
    ratio = _mills_ratio(jnp.where(z > 0, z, -z)) + jnp.where(z > 0, -mirrored, mirrored)
    found = _from_one_tail(z > 0, log_normal_density(z), ratio)
    return found._replace(log_density=found.log_density - half - log_cv)


def _mills_ratio(z: Array) -> Array:
    """Far out it is the asymptotic series, since the derivative z R(z) - 1 cancels there."""
    inverse = 1 / z
    series = inverse * polynomial([-945, 105, -15, 3, -1, 1], inverse * inverse)
    return jnp.where(z > _FAR_Z, series, mills_ratio(z))


def _normal(z: Array) -> LogTails:
    return _from_one_tail(z > 0, log_normal_density(z), _mills_ratio(jnp.where(z > 0, z, -z)))


def _from_one_tail(is_upper: Array, log_density: Array, ratio: Array) -> LogTails:
    """Both tails, from one that is not near 1 and equals the density times `ratio`."""
    near = log_density + log(ratio)
    far = jnp.log1p(-jnp.exp(near))
    return LogTails(jnp.where(is_upper, far, near), jnp.where(is_upper, near, far), log_density)
