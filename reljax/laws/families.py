"""The built-in laws, as defined in docs/laws.md.

Where a law has a closed form for its restricted mean, it is t S(t) + E[T; T <= t]. The second term
is called the partial mean.
"""

import math
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtri

from reljax._numerics.special.decay import decay
from reljax._numerics.special.incomplete_gamma import (
    MAX_POWER,
    gamma_tails,
    stretched_decay_integral,
)
from reljax._numerics.special.real import (
    Tails,
    from_one_tail,
    log,
    log_gamma,
    log_normal_density,
    mills_ratio,
    normal_density,
    normal_tails,
    one_minus_exp,
)
from reljax.laws.distribution import (
    LEFT_TAIL_EFOLDS,
    NEGLIGIBLE_HAZARD,
    Distribution,
    Extent,
)

# Nothing survives this cumulative hazard. Stopping there keeps infinities out of derivatives.
_MAX_HAZARD = 1e20
# The normal scores at which the right and the left tail become negligible.
_MAX_Z = math.sqrt(2 * NEGLIGIBLE_HAZARD)
_LEFT_TAIL_Z = math.sqrt(2 * LEFT_TAIL_EFOLDS)
# Over a stretch where the log of the normal density changes by less, a short Gauss rule is exact.
_SHORT_STRETCH, _SHORT_NODES = 0.05, 4


def _capped(x: Array, limit: float = _MAX_HAZARD) -> Array:
    return jnp.where(x > limit, limit, x)


class PowerLaw(Distribution):
    """A law whose cumulative hazard is a power of time."""

    nodes: ClassVar[int] = 72

    @property
    def power(self) -> Array | float:
        raise NotImplementedError

    def hazard(self, time: Array, log_time: Array) -> tuple[Array, Array]:
        """The cumulative hazard, and its derivative in log time."""
        raise NotImplementedError

    def tails(self, time: Array, log_time: Array) -> Tails:
        hazard, derivative = self.hazard(time, log_time)
        sf = jnp.exp(-hazard)
        return Tails(one_minus_exp(hazard), sf, -hazard, derivative * sf)


class Exponential(PowerLaw):
    rate: Array

    @property
    def power(self) -> float:
        return 1.0

    def hazard(self, time: Array, log_time: Array) -> tuple[Array, Array]:
        hazard = _capped(self.rate * time)
        return hazard, hazard

    def extent(self) -> Extent:
        middle = -log(self.rate)
        return Extent(
            middle,
            middle + math.log(NEGLIGIBLE_HAZARD),
            jnp.asarray(LEFT_TAIL_EFOLDS),
            jnp.asarray(1.0),
        )

    def never_ends(self) -> Array:
        return self.rate == 0

    def integrate_survival(self, time: Array, log_time: Array) -> tuple[Array, Array]:
        saturated = self.rate * time > NEGLIGIBLE_HAZARD
        so_far = time * decay(self.rate * jnp.where(saturated, 0.0, time)).mean
        return jnp.where(saturated, 1 / jnp.where(saturated, self.rate, 1.0), so_far), jnp.asarray(
            False
        )

    def mean_as_ratio(self) -> tuple[Array, Array, Array]:
        return jnp.ones_like(self.rate), self.rate, jnp.asarray(False)

    def quantile(self, probability: Array) -> Array:
        return -jnp.log1p(-probability) / self.rate


class Weibull(PowerLaw):
    shape: Array
    scale: Array

    @property
    def power(self) -> Array:
        return self.shape

    def hazard(self, time: Array, log_time: Array) -> tuple[Array, Array]:
        exponent = self.shape * (log_time - log(self.scale))
        hazard = jnp.exp(_capped(exponent, math.log(_MAX_HAZARD)))
        return hazard, self.shape * hazard

    def extent(self) -> Extent:
        middle, width = log(self.scale), 1 / self.shape
        return Extent(
            middle, middle + math.log(NEGLIGIBLE_HAZARD) * width, LEFT_TAIL_EFOLDS * width, width
        )

    def rounding_error(self) -> Array:
        return 3e-12 * self.shape

    def integrate_survival(self, time: Array, log_time: Array) -> tuple[Array, Array]:
        power = 1 / self.shape
        hazard, _ = self.hazard(time, log_time)
        return stretched_decay_integral(power, hazard, time, self.scale), power > MAX_POWER

    def mean_as_ratio(self) -> tuple[Array, Array, Array]:
        mean = self.scale * jnp.exp(log_gamma(1 + 1 / self.shape))
        return mean, jnp.ones_like(mean), jnp.isinf(mean)

    def quantile(self, probability: Array) -> Array:
        return self.scale * jnp.exp(log(-jnp.log1p(-probability)) / self.shape)


class Lognormal(Distribution):
    median: Array
    sigma: Array

    def tails(self, time: Array, log_time: Array) -> Tails:
        normal = normal_tails((log_time - log(self.median)) / self.sigma)
        return normal._replace(density=normal.density / self.sigma)

    def extent(self) -> Extent:
        middle = log(self.median)
        return Extent(
            middle, middle + _MAX_Z * self.sigma, _LEFT_TAIL_Z * self.sigma, 2 * self.sigma
        )

    def rounding_error(self) -> Array:
        return jnp.where(self.sigma > 15, jnp.inf, 2e-13 / self.sigma)

    def integrate_survival(self, time: Array, log_time: Array) -> tuple[Array, Array]:
        z = (log_time - log(self.median)) / self.sigma
        partial_mean = self.median * jnp.exp(self.sigma**2 / 2) * normal_tails(z - self.sigma).cdf
        return time * normal_tails(z).sf + partial_mean, jnp.asarray(False)

    def quantile(self, probability: Array) -> Array:
        return self.median * jnp.exp(self.sigma * ndtri(probability))


class Gamma(Distribution):
    shape: Array
    scale: Array

    def _standard(self, time: Array, log_time: Array) -> tuple[Array, Array]:
        """The time in units of the scale, and its log."""
        late = time > _MAX_HAZARD * self.scale
        x = jnp.where(late, _MAX_HAZARD, jnp.where(late, 0.0, time) / self.scale)
        return x, log_time - log(self.scale)

    def tails(self, time: Array, log_time: Array) -> Tails:
        return gamma_tails(self.shape, *self._standard(time, log_time))

    def extent(self) -> Extent:
        a, root = self.shape, jnp.sqrt(self.shape)
        end = a + _MAX_Z * root + 0.9 * NEGLIGIBLE_HAZARD
        middle = log(a) - 1 / (3 * a)
        origin = log(self.scale)
        return Extent(
            origin + middle,
            origin + log(end),
            LEFT_TAIL_EFOLDS / a + _LEFT_TAIL_Z / root,
            2 / jnp.sqrt(1 + a),
        )

    def rounding_error(self) -> Array:
        return 1e-13 * self.shape + 1e-13 / self.shape

    def integrate_survival(self, time: Array, log_time: Array) -> tuple[Array, Array]:
        x, log_x = self._standard(time, log_time)
        partial_mean = self.shape * self.scale * gamma_tails(self.shape + 1, x, log_x).cdf
        return time * gamma_tails(self.shape, x, log_x).sf + partial_mean, jnp.asarray(False)

    def mean_as_ratio(self) -> tuple[Array, Array, Array]:
        return self.shape * self.scale, jnp.ones_like(self.scale), jnp.asarray(False)


class TruncatedNormal(Distribution):
    mean: Array
    sd: Array

    def tails(self, time: Array, log_time: Array) -> Tails:
        start = -self.mean / self.sd
        elapsed = jnp.minimum(time, self.mean + 50 * self.sd) / self.sd
        cut, now = normal_tails(start), normal_tails(start + elapsed)
        # Soon after 0 the two lower tails would cancel, so the density is integrated instead.
        near_zero = elapsed * (1 - start) < _SHORT_STRETCH
        step = jnp.where(near_zero, elapsed, 0.0)
        rule = zip(*np.polynomial.legendre.leggauss(_SHORT_NODES), strict=True)
        integrated = step * sum(w / 2 * normal_density(start + step * (1 + x) / 2) for x, w in rule)
        cdf = jnp.where(near_zero, integrated, now.cdf - cut.cdf) / cut.sf
        sf = now.sf / cut.sf
        late = sf < 0.5
        return Tails(
            jnp.where(late, 1 - sf, cdf),
            jnp.where(late, sf, 1 - cdf),
            jnp.where(late, now.log_sf - cut.log_sf, jnp.log1p(-jnp.where(late, 0.0, cdf))),
            elapsed * now.density / cut.sf,
        )

    def extent(self) -> Extent:
        middle, end = log(self.mean + self.sd / 2), log(self.mean + _MAX_Z * self.sd)
        return Extent(
            middle, end, jnp.asarray(LEFT_TAIL_EFOLDS), 2 * self.sd / (self.mean + 2 * self.sd)
        )

    def rounding_error(self) -> Array:
        return 2e-14 * self.mean / self.sd

    def mean_as_ratio(self) -> tuple[Array, Array, Array]:
        cut = normal_tails(-self.mean / self.sd)
        mean = self.mean + self.sd * cut.density / cut.sf
        return mean, jnp.ones_like(mean), jnp.asarray(False)


class InverseGaussian(Distribution):
    mean: Array
    cv: Array

    def _terms(self, log_time: Array) -> tuple[Array, Array, Array]:
        """z, Mills' ratio R(mirror), and a factor, for the distribution function and density.

        F = Phi(z) + exp(2 / cv^2) Phi(-mirror), whose second term equals phi(z) R(mirror).
        The density of log time is phi(z) times the factor.
        """
        root = jnp.exp(jnp.clip((log_time - log(self.mean)) / 2, -20, 20))
        z, mirror = (root - 1 / root) / self.cv, (root + 1 / root) / self.cv
        return z, mills_ratio(mirror), 1 / (root * self.cv)

    def tails(self, time: Array, log_time: Array) -> Tails:
        z, mirrored, derivative = self._terms(log_time)
        late = z > 0
        ratio = mills_ratio(jnp.where(late, z, -z)) + jnp.where(late, -mirrored, mirrored)
        # The difference rounds to nothing only long after the survival has underflowed.
        found = from_one_tail(late, log_normal_density(z), jnp.maximum(ratio, 1e-30))
        return found._replace(density=found.density * derivative)

    def extent(self) -> Extent:
        middle = log(self.mean / (1 + self.cv**2 / 2))
        half = _MAX_Z * self.cv / 2
        end = log(self.mean) + 2 * log(half + jnp.sqrt(1 + half * half))
        return Extent(middle, end, jnp.asarray(6.0), 2 * jnp.minimum(self.cv, 2.0))

    def rounding_error(self) -> Array:
        return 2e-13 / self.cv + 2e-12 * self.cv**2

    def integrate_survival(self, time: Array, log_time: Array) -> tuple[Array, Array]:
        z, mirrored, _ = self._terms(log_time)
        partial_mean = self.mean * (normal_tails(z).cdf - normal_density(z) * mirrored)
        return time * self.tails(time, log_time).sf + partial_mean, jnp.asarray(False)

    def mean_as_ratio(self) -> tuple[Array, Array, Array]:
        return self.mean, jnp.ones_like(self.mean), jnp.asarray(False)


class Fixed(Distribution):
    """A deterministic time. It has no density, so it serves only where no integral is taken."""

    time: Array

    def at(self, time: Array) -> Tails:
        done = jnp.where(time >= self.time, 1.0, 0.0)
        return Tails(done, 1 - done, jnp.where(done > 0, -jnp.inf, 0.0), jnp.zeros_like(done))

    def mean_as_ratio(self) -> tuple[Array, Array, Array]:
        return self.time, jnp.ones_like(self.time), jnp.asarray(False)
