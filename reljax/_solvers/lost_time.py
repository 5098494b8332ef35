"""The distribution of the time that a task of n stages loses to failures.

The unit of time is one stage. Failures that restart a stage come at the rate `restarts` (ρ), and
those that keep the work done at the rate `pauses` (κ). Q is the probability that the time lost
exceeds the slack. It comes from a series of positive terms (`_by_series`), or from the Bromwich
inversion of the Laplace transform in `_Losses`. docs/models/time_reserve.md has the model and its
source.

Q is kept per unit of the failure rate, so that it holds its digits and its derivatives as that rate
goes to 0.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from reljax._numerics.derivatives import via_forward_mode
from reljax._numerics.kernels import FOR_GPU, one_kernel, stored
from reljax._numerics.laplace import Factored, Masses, invert
from reljax._numerics.special.decay import decay
from reljax._numerics.special.elementary import expm1, log1p, squared_modulus
from reljax._numerics.special.quotients import reciprocal
from reljax._numerics.special.real import polynomial

FREE_ACCURACY, CHARGED_ACCURACY = 1e-8, 1e-6

# The series serves a slack below 12 stages, where the kinks are too sharp for inversion. When it
# needs Q, its terms fall so fast with the stages left unfinished that 32 cells hold all of it.
_SERIES_SLACK, _CELLS, _SERIES_FAILURES = 12, 32, 40

# Below this a quotient by a rate is a series of three terms, or its derivative would be noise.
_SMALL = 1e-5
# The series ends when a term is below this share of the sum. That is tested every few terms.
_SERIES_TOLERANCE, _TERMS_PER_TEST, _MAX_TERMS = 1e-13, 4, 400
# A smaller Q is summed directly, since 1 - P would have too few digits.
_MIN_COMPLEMENT = 1e-3
# The inversion needs a positive time.
_MIN_SLACK = 1e-30
# This bound on Re w keeps exp(-w), and its products in the derivatives, in range.
_MIN_EXPONENT = -200
_TINY = 1e-300


class Lateness(NamedTuple):
    """Q, the probability that the time lost exceeds the slack, and P = 1 - Q."""

    late: Array
    log_late_per_rate: Array
    """The log of Q over the failure rate, which stays finite as that rate goes to 0."""
    log_on_time: Array
    late_error: Array
    """The relative error of Q, as `on_time_error` is that of P."""
    on_time_error: Array


class _Probabilities(NamedTuple):
    """Q per unit rate, and P in units of exp(log_unit), with their absolute errors."""

    on_time: Array
    log_unit: Array
    on_time_error: Array
    late: Array
    late_error: Array


@one_kernel
@via_forward_mode
def with_free_repairs(slack: Array, stages: Array, restarts: Array) -> Lateness:
    """Q and P when only repeated work counts as lost."""
    # About this many failures come in a task that ends on time, if few tasks do.
    failures = restarts * slack + jnp.sqrt(stages * restarts * slack)
    short = (slack < _SERIES_SLACK) & (failures < _SERIES_FAILURES)

    def by_inversion() -> _Probabilities:
        restarted = invert(_Losses(stages, restarts), slack, FREE_ACCURACY / 10, ~short)
        log_unit = lax.stop_gradient(jnp.maximum(-stages * restarts, restarted.log_unit))
        weight = restarts * jnp.exp(restarted.log_unit - log_unit)
        on_time = jnp.exp(-stages * restarts - log_unit) + weight * restarted.cdf
        error = weight * restarted.cdf_error
        return _Probabilities(on_time, log_unit, error, restarted.sf, restarted.sf_error)

    probabilities = lax.cond(
        short, lambda: _by_series(slack, stages, restarts, short), by_inversion
    )
    return _from_smaller(probabilities, restarts)


@one_kernel
@via_forward_mode
def with_charged_repairs(
    slack: Array, stages: Array, rate: Array, preserve_prob: Array, repair: Array
) -> Lateness:
    """Q and P when repairs count as lost too. `repair` is their mean duration.

    Tasks that never restart are inverted separately, since their tail can be far shorter.
    """
    pauses, restarts = preserve_prob * rate, (1 - preserve_prob) * rate
    slack = slack + lax.stop_gradient(jnp.maximum(_MIN_SLACK - slack, 0.0))

    def invert_losses(only_pauses: Array) -> Masses:
        losses = _Losses(stages, restarts, _Repairs(pauses, repair, only_pauses))
        return invert(losses, slack, CHARGED_ACCURACY / 10)

    kinds = lax.map(invert_losses, jnp.array([True, False]))
    log_unit = lax.stop_gradient(jnp.maximum(-stages * rate, kinds.log_unit.max()))
    shares = jnp.stack([preserve_prob, 1 - preserve_prob])
    weights = rate * shares * jnp.exp(kinds.log_unit - log_unit)
    probabilities = _Probabilities(
        jnp.exp(-stages * rate - log_unit) + (weights * kinds.cdf).sum(),
        log_unit,
        (weights * kinds.cdf_error).sum(),
        (shares * kinds.sf).sum(),
        (shares * kinds.sf_error).sum(),
    )
    return _from_smaller(probabilities, rate)


def _from_smaller(probabilities: _Probabilities, rate: Array) -> Lateness:
    """Keep the smaller of P and Q as computed, and take the other as its complement."""
    on_time = jnp.maximum(probabilities.on_time, _TINY)
    log_on_time = jnp.minimum(jnp.log(on_time) + probabilities.log_unit, 0.0)
    on_time_error = probabilities.on_time_error / on_time
    rare = log_on_time > math.log(0.5)
    late = jnp.where(rare, jnp.minimum(rate * probabilities.late, 1.0), 1 - jnp.exp(log_on_time))
    per_rate = jnp.where(rare, probabilities.late, late / rate)
    error = jnp.where(rare, rate * probabilities.late_error, jnp.exp(log_on_time) * on_time_error)
    per_rate_error = jnp.where(rare, probabilities.late_error, error / rate)
    return Lateness(
        late,
        jnp.where(per_rate > 0, jnp.log(per_rate), -jnp.inf),
        jnp.where(rare, jnp.log1p(-late), log_on_time),
        *lax.stop_gradient(
            (per_rate_error / (per_rate + _TINY), jnp.where(rare, 2 * error, on_time_error))
        ),
    )


def _by_series(slack: Array, stages: Array, restarts: Array, needed: Array) -> _Probabilities:
    """A sum of positive terms, exact on each side of every kink.

    By the deadline T = stages + slack, a task that never stopped would have had k failures and
    finished m stages with probability exp(-ρT) ρ^k C(m + k, k) B(T - m), where B is the density of
    a sum of k + 1 uniform numbers, a B-spline. It is late if m < stages. Each m has a cell
    of the arrays, and B follows from the Cox-de Boor recurrence.
    """
    whole = jnp.floor(slack)
    cell = jnp.arange(float(_CELLS))
    part, finished = slack - whole, stages + whole - cell
    is_late = cell > whole
    log_unit = -restarts * (stages + slack)
    unit = jnp.exp(log_unit)
    max_on_time = (1 - _MIN_COMPLEMENT) / unit

    def add_failure(_: int, state: tuple) -> tuple:
        k, spline, weight, total = state
        # Whole numbers are subtracted first, which keeps every digit of 1 - part.
        rising, falling = cell + part, (k + 1 - cell) - part
        new = (rising * spline[1:] + falling * spline[:-1]) * (1 / k)
        weight = weight * (finished + k) * (jnp.where(k == 1, 1.0, restarts) / k)
        return k + 1, jnp.concatenate([jnp.zeros(1), new]), weight, total + new * weight

    def add_failures(state: tuple) -> tuple:
        k, spline, weight, total = lax.fori_loop(
            0, _TERMS_PER_TEST, add_failure, state[0], unroll=FOR_GPU.value
        )
        on_time, late = jnp.where(is_late, 0.0, total).sum(), jnp.where(is_late, total, 0.0).sum()
        needs_late = 1 + restarts * on_time > max_on_time
        allowed = _SERIES_TOLERANCE * jnp.where(
            is_late, jnp.where(needs_late, late, jnp.inf), on_time
        )
        more = (spline[1:] * weight > allowed).any() | (k < whole + 3)
        return (k, spline, weight, total), (on_time, late), more & (k < _MAX_TERMS)

    # The spline has a 0 before its first cell, so that a shift is a slice.
    box = 1.0 * (jnp.arange(_CELLS + 1) == 1)
    first = (1.0, box, 1.0 * (finished >= 0), jnp.zeros(_CELLS)), (0.0, 0.0), needed
    _, totals, _ = lax.while_loop(lambda state: state[-1], add_failures, first)
    on_time = 1 + restarts * totals[0]
    late = jnp.where(on_time > max_on_time, unit * totals[1], (1 - unit * on_time) / restarts)
    return _Probabilities(on_time, log_unit, jnp.zeros_like(late), late, jnp.zeros_like(late))


class _Losses(NamedTuple):
    """The law of the time lost in tasks of one kind, per unit of the rate that causes it.

    With g = 1 / (1 + repair z), d = ρ + κ (1 - g), w = z + d and ψ = (1 - exp(-w)) / w, tasks
    that restart have the transform exp(-nd) ((1 - ρgψ)^-n - 1), and those that only pause have
    exp(-nρ - nκ) (exp(nκg) - 1). Together with the unharmed tasks they make L^n.
    """

    stages: Array
    restarts: Array
    repairs: "_Repairs | None" = None

    @property
    def has_kinks(self) -> Array | bool:
        return ~self.repairs.only_pauses if self.repairs else False

    @property
    def log_scale(self) -> Array:
        return -self.stages * self.restarts

    @property
    def mass(self) -> Array:
        restarted = self.stages * decay(self.stages * self.restarts).mean
        if not self.repairs:
            return restarted
        paused = self.stages * decay(self.stages * self.repairs.pauses).mean
        return jnp.where(self.repairs.only_pauses, paused * jnp.exp(self.log_scale), restarted)

    def transform(self, z: Array) -> Factored:
        n, restarts = self.stages, self.restarts
        if not self.repairs:
            count = stored(lambda: self._restart_count(z + restarts, 1.0), always=~(n < 0))
            return _at_least_one(restarts, n * count)
        pauses, repair, only_pauses = self.repairs
        g = reciprocal(1 + repair * z)
        pausing = (pauses * repair) * z * g
        count, exponent = lax.cond(
            only_pauses,
            lambda: (g, jnp.zeros_like(z) - pauses),
            lambda: (self._restart_count(z + restarts + pausing, g), -pausing),
        )
        factor, growth = _at_least_one(jnp.where(only_pauses, pauses, restarts), n * count)
        return jnp.where(g.real > 0, factor, jnp.nan), growth + n * exponent

    def _restart_count(self, w: Array, g: Array | float) -> Array:
        """-log(1 - ρgψ) / ρ"""
        one = -g * expm1(-w) * reciprocal(w)
        x = self.restarts * one
        series = one * polynomial([1 / 3, 1 / 2, 1], x)
        count = jnp.where(squared_modulus(x) < _SMALL**2, series, log1p(-x) * (-1 / self.restarts))
        return jnp.where(w.real > _MIN_EXPONENT, count, jnp.nan)

    def delayed(self, j: Array, z: Array) -> Factored:
        """(-ρ)^j C(n + j - 1, j) exp(-(n + j) d) g^j w^n / (w - ρg)^(n + j), over ρ."""
        assert self.repairs
        n, restarts, (pauses, repair, _) = self.stages, self.restarts, self.repairs
        g = reciprocal(1 + repair * z)
        repairing = repair * z * g
        ratio = g * reciprocal(z + (pauses + restarts) * repairing)
        factor = lax.fori_loop(
            1, j.astype(int), lambda i, f: f * ratio * (-restarts * (n + i) / (i + 1)), -n * ratio
        )
        return factor, n * log1p(restarts * ratio) - (n + j) * pauses * repairing - j * restarts


class _Repairs(NamedTuple):
    """Charged repairs: the rate κ, the mean duration, and whether the tasks never restart."""

    pauses: Array
    mean: Array
    only_pauses: Array


def _at_least_one(rate: Array, count: Array) -> Factored:
    """(exp(rate count) - 1) / rate"""
    y = rate * count
    grows = y.real > 1
    direct = expm1(jnp.where(grows, -y, y)) * (jnp.where(grows, -1.0, 1.0) / rate)
    series = count * polynomial([1 / 6, 1 / 2, 1], y)
    return jnp.where(squared_modulus(y) < _SMALL**2, series, direct), jnp.where(grows, y, 0.0)
