"""The parts of a continuous variable's range that are searched, each in its own coordinate.

The first is the whole range. Its coordinate cannot tell 1e-20 from 0, or 1 - 1e-14 from 1, so
each side of those points is a further segment, a tail, in the logarithm of the distance to it.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from reljax._analysis.optimize.scale import Number, Scale, namespace, never
from reljax._analysis.optimize.scan.brackets import Bracket, Resolution
from reljax._numerics.special.real import log

# Nearer than this, in the whole range's coordinate, a point is left to the tail.
_TAIL_WIDTH = 1e-2
# A tail reaches this many times as far, so that such a point lies well inside it.
_OVERLAP = 3
_TAIL_STEP = math.log(10) / 2
# A tail has hundreds of decades, so its far steps are up to this many times as wide.
_MAX_WIDENING = 8
# They widen by one first step over each such distance from the tail's outer end.
_WIDENING_LENGTH = 4 * _TAIL_STEP
# XLA flushes smaller numbers than the first to zero. Under the second, derivatives underflow.
_SMALLEST, _SMALLEST_RESOLVED = 3e-308, 1e-295
_SPACING_BELOW_ONE = 2.0**-53
# A bracket at a bound or a constraint is split down to this share of a step, to expose ripples.
_BESIDE_A_BOUND, _BESIDE_A_CONSTRAINT = 1 / 12, 1 / 6


class Tail(NamedTuple):
    """The values origin + direction * exp(u), for u from `start` to `end`."""

    origin: float
    direction: float
    start: Number
    end: Number
    first: Number
    """The value at `start`: the origin itself if the range holds it."""
    radius: Number
    """Within this distance of the origin the whole range's coordinate is too coarse.

    It is 0 in a row whose range does not have this tail.
    """

    def covers(self, x: Array) -> Array:
        return jnp.abs(x - self.origin) < self.radius


def tails(scale: Scale) -> list[Tail]:
    """The tails that the range has in at least one row: below 0, above 0 and below 1."""
    low, high, found = scale.low, scale.high, []
    xp = namespace(low, high)
    ln = math.log if xp is np else log
    radius = _TAIL_WIDTH * scale.linear_width
    holds_zero = scale.like[0] <= 0, scale.like[1] >= 0
    for direction, bound, like in zip((-1.0, 1.0), (low, high), scale.like, strict=True):
        reach = xp.minimum(direction * bound, _OVERLAP * radius)
        if not never(*holds_zero, direction * like > _SMALLEST):
            exists = (low <= 0) & (high >= 0) & (reach > _SMALLEST)
            ends = math.log(_SMALLEST), ln(xp.maximum(reach, _SMALLEST))
            found.append(Tail(0.0, direction, *ends, 0.0, xp.where(exists, radius, 0.0)))
    if not never(ends_near_one(scale.like[1])):
        exists = ends_near_one(high) & (low < high)
        nearest = xp.maximum(1 - high, _SPACING_BELOW_ONE)
        ends = ln(nearest), ln(xp.minimum(1 - low, _OVERLAP * _TAIL_WIDTH))
        found.append(Tail(1.0, -1.0, *ends, high, xp.where(exists, _TAIL_WIDTH, 0.0)))
    return found


def ends_near_one(high: Number) -> Number:
    return (high > 1 - _TAIL_WIDTH) & (high <= 1)


def is_resolved(scale: Scale, x: Array) -> Array:
    """Whether an optimum is far enough from underflow to be trusted."""
    return (x == 0) | (jnp.abs(x) >= _SMALLEST_RESOLVED) | ~scale.inside(x)


class Segment(NamedTuple):
    """One of a range's segments. Which one may differ by row."""

    scale: Scale
    tails: list[Tail]
    steps: Number
    """The number of steps in the first pass over the whole range."""
    number: Array | int
    """0 for the whole range, and from 1 for its tails."""

    @property
    def is_tail(self) -> Array:
        return self._select(False, lambda tail: True)

    @property
    def origin(self) -> Array:
        return self._select(0.0, lambda tail: tail.origin)

    @property
    def start(self) -> Array:
        return self._select(self.scale.start, lambda tail: tail.start)

    @property
    def end(self) -> Array:
        return self._select(self.scale.end, lambda tail: tail.end)

    @property
    def step(self) -> Array:
        """The grid's step in the first pass."""
        whole = (self.scale.end - self.scale.start) / self.steps
        return self._select(whole, lambda tail: _TAIL_STEP)

    def value(self, u: Array) -> Array:
        def in_tail(tail: Tail) -> Array:
            x = jnp.clip(tail.origin + tail.direction * jnp.exp(u), self.scale.low, self.scale.high)
            return jnp.where(u <= tail.start, tail.first, x)

        return self._select(self.scale.value(u), in_tail)

    def dx_du(self, u: Array, x: Array) -> Array:
        """The derivative of the value x by the coordinate u."""
        return self._select(self.scale.dx_du(x), lambda tail: tail.direction * jnp.exp(u))

    def coordinate(self, x: Array) -> Array:
        """The inverse of `value`. It is not finite for a value on the other side of a tail."""
        return self._select(
            self.scale.coordinate(x), lambda tail: log(tail.direction * (x - tail.origin))
        )

    def next_in_scan(self, u: Array, step: Array) -> Array:
        def in_tail(tail: Tail) -> Array:
            widening = jnp.clip((tail.end - u) / _WIDENING_LENGTH, 1, _MAX_WIDENING)
            return jnp.minimum(u + widening * step, tail.end)

        return self._select(self.scale.next_in_scan(u, step), in_tail)

    @property
    def every_tail(self) -> Number:
        """A bit for each tail that the row's range has."""
        return sum(jnp.where(tail.radius > 0, 2**k, 0) for k, tail in enumerate(self.tails))

    def tails_covering(self, x: Array) -> Array:
        """A bit for each tail that holds x, with tail 1 the lowest; 0 if this segment is a tail."""
        bits = (jnp.where(tail.covers(x), 2**k, 0) for k, tail in enumerate(self.tails))
        return jnp.where(self.is_tail, 0, sum(bits))

    def may_hide_ripples(self, bracket: Bracket, resolution: Resolution) -> Array:
        """Whether it may hold an optimum on a bound or a constraint, and is still wide."""
        left, right = bracket
        outwards = ((left.at <= self.start) & left.rises) | ((right.at >= self.end) & right.falls)
        return ~self.is_tail & (
            (outwards & (bracket.width > _BESIDE_A_BOUND * resolution.step))
            | (
                bracket.borders_constraint
                & (bracket.width > _BESIDE_A_CONSTRAINT * resolution.step)
            )
        )

    def is_near_zero(self, first: Array, last: Array) -> Array:
        """Whether an interval lies so near 0, for its width, that a mere 1 / x bends sharply."""
        if never(self.scale.like[0] <= 0):
            return jnp.asarray(False)
        near = jnp.minimum(jnp.abs(first), jnp.abs(last)) < 2 * (last - first)
        return near & ~self.is_tail & (self.scale.low <= 0) & (self.scale.high >= 0)

    def _select(self, whole: Array | float, of_tail: Callable[[Tail], Array | float]) -> Array:
        chosen = jnp.asarray(whole)
        for number, tail in enumerate(self.tails, 1):
            chosen = jnp.where(self.number == number, of_tail(tail), chosen)
        return chosen
