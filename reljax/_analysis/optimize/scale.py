"""The coordinate u in which a variable x is searched: one in which every decade is as wide.

Between positive bounds u = log(x), and otherwise u = asinh(x / w), which is linear under w.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from reljax._numerics.special.real import log, one_minus_exp

# A range that holds zero has endless decades. Below these shares of it the scale turns linear.
_LINEAR_FROM_ZERO = 1e-6
_LINEAR_ACROSS_ZERO = 1e-2
# Within this share of a step, a point is on the grid.
_ON_GRID = 1e-3

Number = Any
"""A plain number or a NumPy array if it is the same in all rows, and otherwise a traced array."""


class Scale(NamedTuple):
    """Of one variable, or elementwise of several."""

    low: Number
    high: Number
    start: Number
    end: Number
    """The coordinates of `low` and `high`."""
    linear_width: Number
    """w, which a logarithmic scale does not use."""
    like: tuple[Number, Number]
    """Bounds of the same kind as `low` and `high`, which may be known where those are traced."""

    @classmethod
    def between(
        cls, low: Number, high: Number, like: tuple[Number, Number] | None = None
    ) -> "Scale":
        xp, like = namespace(low, high), like or (low, high)
        share = xp.where((low < 0) & (high > 0), _LINEAR_ACROSS_ZERO, _LINEAR_FROM_ZERO)
        width = xp.where(high < 0, -high, share * xp.maximum(-low, high))
        width = xp.where(width > 0, width, 1.0)
        if xp is np and np.ndim(low) == 0:
            width = float(width)
            start, end = (math.log(x) if low > 0 else math.asinh(x / width) for x in (low, high))
            return cls(low, high, start, end, width, like)
        scale = cls(low, high, 0.0, 0.0, width, like)
        first, last = (scale.coordinate(jnp.asarray(x, float)) for x in (low, high))
        return scale._replace(start=first, end=last)

    def coordinate(self, x: Array) -> Array:
        def hyperbolic() -> Array:
            # Divided before they are added, since twice a bound may overflow.
            width = self.linear_width
            return jnp.sign(x) * log(jnp.abs(x) / width + self.dx_du(x) / width)

        return self._by_kind(lambda: log(x), hyperbolic)

    def value(self, u: Array) -> Array:
        """The inverse of `coordinate`, with each end exactly on its bound."""
        x = self._by_kind(lambda: jnp.exp(u), lambda: self.linear_width * _sinh(u))
        inside = jnp.clip(x, self.low, self.high)
        return jnp.where(u <= self.start, self.low, jnp.where(u >= self.end, self.high, inside))

    def dx_du(self, x: Array) -> Array:
        """The derivative of the value x by the coordinate u."""
        return self._by_kind(lambda: x, lambda: jnp.hypot(x, self.linear_width))

    def next_in_scan(self, u: Array, step: Array) -> Array:
        """The next point after u of a grid that starts at `start`."""
        on_grid = self.start + (jnp.floor((u - self.start) / step + _ON_GRID) + 1) * step

        def also_linear() -> Array:
            # Such a range is as likely to be meant linearly, so its top decade gets more points.
            stride = (self.high - self.low) * step / (self.end - self.start)
            return jnp.minimum(on_grid, self.coordinate(self.value(u) + stride))

        following = self._by_kind(lambda: on_grid, also_linear)
        return jnp.where(following < self.end - _ON_GRID * step, following, self.end)

    def inside(self, x: Array) -> Array:
        return (self.low < x) & (x < self.high)

    def _by_kind(self, logarithmic: Callable[[], Array], hyperbolic: Callable[[], Array]) -> Array:
        if never(self.like[0] <= 0):
            return logarithmic()
        if never(self.like[0] > 0):
            return hyperbolic()
        return jnp.where(self.low > 0, logarithmic(), hyperbolic())


def namespace(*numbers: Number) -> Any:
    """NumPy if it can compute with these, so that the result is known while tracing."""
    return jnp if any(isinstance(x, Array) for x in numbers) else np


def never(*conditions: Number) -> bool:
    """Whether it is known while tracing that the conditions do not all hold, in any row."""
    return any(namespace(condition) is np and not np.any(condition) for condition in conditions)


def _sinh(u: Array) -> Array:
    """XLA's own is not vectorised."""
    size = jnp.abs(u)
    return jnp.sign(u) * jnp.exp(size) * one_minus_exp(2 * size) / 2
