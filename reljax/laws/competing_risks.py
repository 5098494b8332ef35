"""Competing risks: the first of two independent times, and which of them it is.

    E[min(T1, T2)] = ∫ S1 S2 dt,    P(T1 < T2) = ∫ f1 S2 dt,    P(T2 < T1) = ∫ f2 S1 dt.

See Kalbfleisch and Prentice, The Statistical Analysis of Failure Time Data, on competing risks. The
integrals are taken in log time, by the trapezoidal rule of `_numerics.quadrature`.
"""

import math
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from reljax._numerics.bracketing import bisect
from reljax._numerics.branching import anywhere, with_shortcut
from reljax._numerics.derivatives import shares, via_forward_mode
from reljax._numerics.kernels import FOR_GPU
from reljax._numerics.quadrature import Integral, integrate, integrate_in_passes
from reljax.laws.distribution import (
    LEFT_TAIL_EFOLDS,
    MAX_TIME,
    UNDERFLOW_HAZARD,
    Distribution,
    FirstOf,
)
from reljax.laws.families import Exponential, PowerLaw
from reljax.laws.power_laws import competing_integrals

_ABSOLUTE_ERROR = 1e-20
_HALVINGS = 20


class CompetingRisks(NamedTuple):
    """The mean time to the first failure, and the probability that each law is its cause."""

    mean_time: Array
    first_prob: Array
    second_prob: Array
    inaccurate: Array


def competing_risks(first: Distribution, second: Distribution, accuracy: float) -> CompetingRisks:
    """Each result to the relative error `accuracy`, or a probability to 1e-20 if that is looser.

    An elasticity needs a relative error. So under differentiation a smaller probability is
    integrated again, and its primal value may change by up to 1e-20.
    """
    if isinstance(first, Exponential) and isinstance(second, Exponential):
        mean_time = 1 / (first.rate + second.rate)
        return CompetingRisks(mean_time, *shares(first.rate, second.rate), jnp.asarray(False))

    either = FirstOf((first, second))
    time, *probs = with_shortcut(_integrals_for_values, _integrals)(first, second)
    is_inaccurate = (
        either.is_inaccurate(time, accuracy)
        | either.is_inaccurate(probs[0], accuracy, _ABSOLUTE_ERROR)
        | either.is_inaccurate(probs[1], accuracy, _ABSOLUTE_ERROR)
        | ~(jnp.abs(probs[0].value + probs[1].value - 1) < accuracy / 10)
    )
    values = with_shortcut(
        lambda _, probs: [prob.value for prob in probs], partial(_to_relative_accuracy, accuracy)
    )(either, probs)
    return CompetingRisks(time.value, *shares(*values), is_inaccurate)


def _integrals(first: Distribution, second: Distribution) -> list[Integral]:
    """The mean time and the two probabilities."""
    either = FirstOf((first, second))
    nodes = max(cause.nodes for cause in either.causes())
    integrands = partial(_integrands, first, second)
    return integrate(integrands, *_limits(either), nodes, vanishes_at_high=True)


def _integrals_for_values(first: Distribution, second: Distribution) -> list[Integral]:
    # On a GPU each step of that loop would be a launch, and unrolled it takes a minute to compile.
    if isinstance(first, PowerLaw) and isinstance(second, PowerLaw) and not FOR_GPU.value:
        return competing_integrals(first, second, *_limits(FirstOf((first, second))))
    return _integrals(first, second)


def _limits(either: FirstOf) -> tuple[Array, Array, Array]:
    """In log time: the lower and the upper limit, and the width of the steepest fall."""
    extent = lax.stop_gradient(either).extent()
    return extent.middle - jnp.maximum(extent.left_tail, LEFT_TAIL_EFOLDS), extent.end, extent.width


def _integrands(first: Distribution, second: Distribution, log_time: Array) -> list[Array]:
    """The integrands of the mean time and of the two probabilities, per unit of log time."""
    time = jnp.exp(log_time)
    if isinstance(first, PowerLaw) and isinstance(second, PowerLaw):
        # Their hazards add, which saves an exponential at every node.
        hazards, derivatives = zip(
            *(x.hazard(time, log_time) for x in (first, second)), strict=True
        )
        both_survive = jnp.exp(-hazards[0] - hazards[1])
        return [factor * both_survive for factor in (time, *derivatives)]
    a, b = first.tails(time, log_time), second.tails(time, log_time)
    return [time * a.sf * b.sf, a.density * b.sf, b.density * a.sf]


def _to_relative_accuracy(accuracy: float, either: FirstOf, probs: list[Integral]) -> list[Array]:
    """The two probabilities, integrated again where one may have only its absolute accuracy."""
    unresolved = jnp.asarray(False)
    for law, prob in zip(either.parts, probs, strict=True):
        suspect = (prob.value < _ABSOLUTE_ERROR / accuracy) & ~law.never_ends()
        if all(isinstance(part, PowerLaw) for part in either.parts):
            # The integrand has a single peak, so none can lie unseen beyond the last node.
            suspect &= either.is_inaccurate(prob, accuracy) | (prob.value == 0)
        unresolved |= suspect

    def integrate_again(values: list[Array]) -> list[Array]:
        numbers, structure = jax.tree.flatten(either)
        again = via_forward_mode(lambda *x: _until_underflow(jax.tree.unflatten(structure, x)))
        return [jnp.where(unresolved, *pair) for pair in zip(again(*numbers), values, strict=True)]

    return lax.cond(anywhere(unresolved), integrate_again, list, [prob.value for prob in probs])


def _until_underflow(either: FirstOf) -> Array:
    """The two probabilities, integrated up to where the joint survival underflows."""
    fixed = lax.stop_gradient(either)
    low, end, width = _limits(either)
    high = bisect(
        lambda log_time: ~(fixed.at_log(log_time).log_sf > -UNDERFLOW_HAZARD),
        end,
        jnp.asarray(math.log(MAX_TIME)),
        _HALVINGS,
    )
    first, second = either.parts
    return integrate_in_passes(lambda x: _integrands(first, second, x)[1:], low, high, width)
