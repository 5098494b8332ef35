"""The incomplete gamma function, in a fixed number of steps and differentiable in its shape.

    P(a, x) = 1 - Q(a, x) = ∫ t^(a - 1) exp(-t) dt / Γ(a)    from 0 to x.

The methods are the power series (DLMF 8.7.1), Legendre's continued fraction (DLMF 8.9) and
Gauss-Legendre quadrature. JAX's `gammainc` loops until its slowest row converges, has a NaN
derivative at 0 and no second derivative in the shape.
"""

from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from reljax._numerics.kernels import FOR_GPU
from reljax._numerics.special.real import Tails, from_one_tail, log, log_gamma

_SERIES_BELOW = 4.0
# In `stretched_decay_integral`, the series serves this much further for each unit of the power.
_SERIES_RANGE_PER_POWER = 0.3
_SERIES_TERMS = 32
_FRACTION_TERMS = 12
_NODES = 24
_EFOLDS = 31.0

MAX_POWER = 10.0
"""`stretched_decay_integral` is right to 1e-12 up to this power."""


@jax.jit
def gamma_tails(a: Array, x: Array, log_x: Array) -> Tails:
    """P(a, x) and Q(a, x) for a scalar shape, with the density of ln x."""
    is_upper, ratio = gamma_tail_ratio(a, x, log_x)
    return from_one_tail(is_upper, a * log_x - x - log_gamma(a), ratio)


def gamma_tail_ratio(a: Array, x: Array, log_x: Array) -> tuple[Array, Array]:
    """Whether the nearer tail is the upper one, and that tail over the density of ln x.

    The ratio is the integral of exp(a u - x (e^u - 1)) from u = 0 to one infinity. The integrand is
    between a half Gaussian and an exponential, so one Gauss rule serves every shape, where a series
    would need 8 sqrt(a) terms. Only a small x takes the series.
    """
    is_upper = x > jnp.maximum(a, 1.0)
    by_series = ~is_upper & (x < _SERIES_BELOW)
    # Arrays have a first axis for the nodes of the rule, or for the terms of the series.
    column = (_NODES,) + (1,) * x.ndim
    nodes, weights = (y.reshape(column) / 2 for y in np.polynomial.legendre.leggauss(_NODES))
    limit = lax.stop_gradient(jnp.where(by_series, 0.0, _integration_limit(a, x, is_upper)))
    u = limit[None] * (nodes + 0.5)
    n = np.arange(_NODES)
    log_rising = (np.tri(_NODES) @ jnp.log(a + n)).reshape(column)
    log_terms = jnp.where(
        by_series[None],
        n.reshape(column) * log_x[None] - log_rising,
        a * u - x[None] * jnp.expm1(u),
    )
    factors = jnp.where(by_series[None], 1.0, weights * jnp.abs(limit)[None])
    return is_upper, jnp.sum(factors * jnp.exp(log_terms), axis=0)


@jax.custom_jvp
@jax.jit
def stretched_decay_integral(power: Array, x: Array, end: Array, scale: Array) -> Array:
    """The integral of exp(-(t / scale)^(1 / power)) up to `end`, where the exponent is x.

    That is scale Gamma(1 + power) P(power, x), but a small power needs far fewer steps than
    `gamma_tails` takes.
    """
    return _stretched(power, x, end, scale, unroll=True)


@stretched_decay_integral.defjvp
def _stretched_jvp(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    """Differentiate the loops: unrolled they run faster, but their derivatives compile slowly.

    The primal value then comes from the loops too, and may differ in its last digits.
    """
    return jax.jvp(partial(_stretched, unroll=False), primals, tangents)


def _stretched(power: Array, x: Array, end: Array, scale: Array, unroll: bool) -> Array:
    by_series = x < _SERIES_BELOW + _SERIES_RANGE_PER_POWER * power
    edge = end * jnp.exp(-x)
    head = edge * _series(power, jnp.where(by_series, x, 0.0), unroll)
    tail = edge * power * _fraction(power, jnp.where(by_series, 10.0, jnp.minimum(x, 1e3)), unroll)
    return jnp.where(by_series, head, scale * jnp.exp(log_gamma(1 + power)) - tail)


def _repeat(steps: int, body: Callable[..., Any], start: Any, unroll: bool) -> Any:
    if unroll:
        return reduce(lambda state, n: body(n, state), range(steps), start)
    return lax.fori_loop(0, steps, body, start, unroll=FOR_GPU.value)


def _series(a: Array, x: Array, unroll: bool) -> Array:
    """1 + x/(a+1) + x^2/((a+1)(a+2)) + ..., nested so that it takes a single division."""
    unit = 1 / (a + _SERIES_TERMS)
    ratio = x * unit

    def nest(n: Array, inner: tuple[Array, Array]) -> tuple[Array, Array]:
        denominator = inner[1] * (1 - n * unit)
        return denominator + ratio * inner[0], denominator

    start = jnp.ones_like(ratio), jnp.ones_like(unit)
    numerator, denominator = _repeat(_SERIES_TERMS, nest, start, unroll)
    return numerator / denominator


def _fraction(a: Array, x: Array, unroll: bool) -> Array:
    """Legendre's continued fraction for Gamma(a, x) e^x / x^a, again with a single division."""
    gap = x - a

    def nest(done: Array, inner: tuple[Array, Array]) -> tuple[Array, Array]:
        n = _FRACTION_TERMS - done
        return n * (a - n) * inner[1], (gap + (2 * n + 1)) * inner[1] + inner[0]

    start = jnp.zeros_like(gap), jnp.ones_like(gap)
    numerator, denominator = _repeat(_FRACTION_TERMS, nest, start, unroll)
    return denominator / ((gap + 1) * denominator + numerator)


def _integration_limit(a: Array, x: Array, is_upper: Array) -> Array:
    """A u just past where the integrand of `gamma_tails` has fallen by `_EFOLDS` e-folds."""
    gap = jnp.abs(x - a)
    u = 2 * _EFOLDS / (gap + jnp.sqrt(gap * gap + 2 * _EFOLDS * x))
    u = jnp.where(is_upper, log(1 + (_EFOLDS + a * u) / x), -u)
    # The exponent is concave, so a Newton step from anywhere lands beyond the root.
    grown = x * jnp.expm1(u)
    return u - (_EFOLDS + a * u - grown) / (a - x - grown)
