"""A user's law, known only by its log survival.

Its density comes from automatic differentiation, and its extent from bisection.
"""

import math
from collections.abc import Callable
from dataclasses import field
from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from reljax._base.errors import StudyError
from reljax._numerics.bracketing import bisect
from reljax._numerics.special.real import Tails, log, one_minus_exp
from reljax.laws.distribution import (
    LEFT_TAIL_EFOLDS,
    MAX_TIME,
    NEGLIGIBLE_HAZARD,
    UNDERFLOW_HAZARD,
    Distribution,
    Extent,
)

# The times at which the cumulative hazard reaches these levels locate the law. The first and the
# last two mark its tails, and the rest its body.
_HAZARD_LEVELS = (
    math.exp(-LEFT_TAIL_EFOLDS),
    0.02,
    0.1,
    0.3,
    0.7,
    1.5,
    4.0,
    NEGLIGIBLE_HAZARD,
    UNDERFLOW_HAZARD,
)
_MEDIAN_LEVEL = _HAZARD_LEVELS.index(0.7)
_HALVINGS = 40
_LEFT_TAIL_MARGIN = 1.2
# A cumulative hazard or its derivative may be negative by this much, from rounding.
_ROUNDING = 1e-14


class Custom(Distribution):
    nodes: ClassVar[int] = 1024
    is_analytic: ClassVar[bool] = False

    function: Callable[..., Array] = field(metadata={"static": True})
    values: dict[str, Array]
    log_times: tuple[Array, ...]
    """The log times at which the cumulative hazard reaches each of `_HAZARD_LEVELS`."""

    @classmethod
    def of(cls, function: Callable[..., Array], **values: Array) -> "Custom":
        function, values = _closure_converted(function, values)
        fixed, levels = lax.stop_gradient(values), jnp.array(_HAZARD_LEVELS)

        def is_past(log_time: Array) -> Array:
            # A formula that overflows to NaN has passed every level.
            return ~(_hazard(function, fixed, jnp.exp(log_time)) < levels)

        edge = jnp.full_like(levels, math.log(MAX_TIME))
        return cls(function, values, tuple(bisect(is_past, -edge, edge, _HALVINGS)))

    def hazard(self, time: Array) -> tuple[Array, Array]:
        """The cumulative hazard, and its derivative in log time."""
        hazard, derivative = jax.jvp(
            lambda t: _hazard(self.function, self.values, t), [time], [time]
        )
        # A survival above 1, or one that rises, must not pass for an answer.
        is_wrong = (hazard < -_ROUNDING) | (derivative < -_ROUNDING)
        return jnp.where(is_wrong, jnp.nan, hazard), derivative

    def tails(self, time: Array, log_time: Array) -> Tails:
        # The formula is kept from the times at which it may overflow.
        underflows = log_time > self.log_times[-1]
        time = jnp.where(underflows, jnp.exp(self.log_times[_MEDIAN_LEVEL]), time)
        hazard, derivative = self.hazard(time)
        sf = jnp.where(underflows, 0.0, jnp.exp(-hazard))
        return Tails(
            jnp.where(underflows, 1.0, one_minus_exp(hazard)),
            sf,
            jnp.where(underflows, -jnp.inf, -hazard),
            derivative * sf,
        )

    def extent(self) -> Extent:
        first, *body, end, _ = self.log_times
        middle = self.log_times[_MEDIAN_LEVEL]
        width = jnp.min(jnp.diff(jnp.array(body)) / jnp.diff(log(jnp.array(_HAZARD_LEVELS[1:-2]))))
        return Extent(middle, end, _LEFT_TAIL_MARGIN * (middle - first), width)


def _closure_converted(
    function: Callable[..., Array], values: dict[str, Array]
) -> tuple[Callable[..., Array], dict[str, Array]]:
    """The same law, with any traced values that it closes over as scalar parameters.

    The models' derivative rules see a law's parameters, but not what its function closes over.
    """
    hazard, closed_over = jax.closure_convert(
        lambda time, values: _hazard(function, values, time), jnp.ones(()), values
    )
    if not closed_over:
        return function, values
    numbers, unravel = ravel_pytree(closed_over)
    # No declared parameter has such a name, since it is not an identifier.
    extra = {f"closure {k}": number for k, number in enumerate(numbers)}
    declared, added = list(values), list(extra)

    def log_survival(time: Array, **given: Array) -> Array:
        constants = unravel(jnp.stack([given[name] for name in added]))
        return -hazard(time, {name: given[name] for name in declared}, *constants)

    return log_survival, values | extra


def _hazard(function: Callable[..., Array], values: dict[str, Array], time: Array) -> Array:
    """The cumulative hazard, minus the log survival, at each of an array of times."""

    def at_one_time(t: Array) -> Array:
        found = jnp.asarray(function(t, **values), float)
        if found.ndim:
            raise StudyError(f"the law {function.__name__} must return a single number")
        return -found

    return jnp.vectorize(at_one_time)(time)
