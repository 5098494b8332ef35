"""Maximising many small, independent functions by Newton's method in a trust region.

The region is a box along the Hessian's eigenvectors, and a curvature of the wrong sign is turned
round (Nocedal and Wright 2006, Numerical Optimization, sections 3.4 and 4.1). A round is a pure
JAX function of one search. The host only loops, so that it can drop the searches that have ended.
"""

from collections.abc import Callable
from enum import IntEnum
from functools import partial
from operator import itemgetter
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

_MAX_ROUNDS = 300
_FIRST_RADIUS, _MIN_RADIUS = 1.0, 1e-9
# The search ends at one step this short, or where rounding prevents that, at two in a row.
_TINY_STEP, _SHORT_STEP = 1e-10, 2e-8
# How far the rounding of the function may be able to move a maximum.
_MAX_BLUR = 1e-7
# A step this long that gains no more than rounding shows a level ridge or an asymptote.
_LONG_STEP = 1e-2
# A value may fall by this many times its rounding, and still count as no worse.
_SLACK = 1e3
# Jacobi's method converges quadratically. One rotation solves two coordinates, and this many
# sweeps solve six.
_SWEEPS = 8


class Quadratic(NamedTuple):
    """A function to second order, or many of them along a first axis."""

    value: Any
    rounding: Any
    """The absolute error that rounding may leave in the value and its derivatives."""
    gradient: Any
    hessian: Any

    @property
    def least(self) -> Any:
        """What the value is sure to be, so that huge terms which cancel do not pass for a gain."""
        return self.value - _SLACK * self.rounding

    @property
    def total(self) -> Any:
        """Finite only if the value and all derivatives are."""
        return self.value + self.gradient.sum(-1) + self.hessian.sum((-2, -1))


class Ending(IntEnum):
    maximum = 0
    """The gradient is 0 and the Hessian is negative definite, both beyond rounding."""
    level = 1
    """The function no longer changes in some direction."""
    none = 2


class Search(NamedTuple):
    """The state of one search, or of many along a first axis."""

    point: Any
    best: Quadratic
    """The function at `point`."""
    trial: Any
    """Where it is evaluated next."""
    radius: Any
    step_length: Any
    newton_length: Any
    """Of the last step, before it was cut to the radius."""
    ending: Any


def maximize(
    function: Callable[[np.ndarray, np.ndarray], Quadratic],
    advance_all: Callable[[Search, Quadratic], Search],
    start: np.ndarray,
    asked: np.ndarray,
) -> Search:
    """`function` takes all the points and a mask, and evaluates the functions that it marks.

    `advance_all` maps `advance` over a first axis of any length.
    """
    count, size = start.shape
    unknown = Quadratic(-np.inf, 0.0, np.zeros(size), np.zeros((size, size)))
    first = Search(None, unknown, None, _FIRST_RADIUS, 0.0, np.inf, Ending.none)
    search = jax.tree.map(lambda x: np.full((count, *np.shape(x)), x), first)
    search = search._replace(point=start.copy(), trial=start.copy())
    running = asked & ~np.isnan(start).any(1)
    for _ in range(_MAX_ROUNDS):
        if not len(rows := np.flatnonzero(running)):
            break
        moved = advance_all(jax.tree.map(itemgetter(rows), search), function(search.trial, running))
        for kept, found in zip(jax.tree.leaves(search), jax.tree.leaves(moved), strict=True):
            kept[rows] = found
        running[rows] = (moved.ending == Ending.none) & (moved.radius > _MIN_RADIUS)
    return search


def advance(search: Search, new: Quadratic) -> Search:
    """One round of one search, given the function at its trial point."""
    old = search.best
    is_better = jnp.isfinite(new.total) & (new.least >= old.least - _SLACK * old.rounding)
    point, best, radius = jax.tree.map(
        partial(jnp.where, is_better),
        (search.trial, new, jnp.maximum(search.radius, 2 * search.step_length)),
        (search.point, old, search.step_length / 4),
    )

    curvature, axes = eigen(-best.hessian)
    slope = best.gradient @ axes
    newton = slope / jnp.maximum(jnp.abs(curvature), np.finfo(float).tiny)
    step = jnp.clip(newton, -radius, radius)
    trial, length = point + axes @ step, jnp.abs(newton).max()

    gains_nothing = slope @ newton < _SLACK * best.rounding
    is_short = (length < _TINY_STEP) | (jnp.maximum(length, search.newton_length) < _SHORT_STEP)
    is_still = is_short & gains_nothing
    # Across a very narrow ridge the point's own rounding leaves a slope, which feigns a curvature.
    from_point = jnp.sqrt(np.finfo(float).eps * jnp.abs(curvature).max() * best.rounding)
    is_curved = curvature.min() * _MAX_BLUR > jnp.maximum(best.rounding, from_point)
    is_maximum = is_better & is_still & is_curved
    is_level = is_better & (is_still | (gains_nothing & (length > _LONG_STEP)))
    ending = jnp.where(is_maximum, Ending.maximum, jnp.where(is_level, Ending.level, Ending.none))
    point = jnp.where(is_maximum, trial, point)
    return Search(point, best, trial, radius, jnp.abs(step).max(), length, ending)


def eigen(matrix: Array) -> tuple[Array, Array]:
    """A small symmetric matrix's eigenvalues, in no order, and its eigenvectors as columns.

    By cyclic Jacobi rotations (Golub and Van Loan 2013, Matrix Computations, section 8.5), since a
    program that calls LAPACK cannot be cached.
    """

    def rotate(state: tuple[Array, Array], plane: Array) -> Any:
        matrix, axes = state
        (a, b), (_, d) = plane @ matrix @ plane.T
        gap = (d - a) / 2
        tangent = jnp.where(b == 0, 0.0, b / (gap + jnp.copysign(jnp.hypot(gap, b), gap)))
        turn = jnp.array([[1, tangent], [-tangent, 1]]) * lax.rsqrt(1 + tangent**2)
        rotation = identity - plane.T @ plane + plane.T @ turn @ plane
        return (rotation.T @ matrix @ rotation, axes @ rotation), None

    identity = np.eye(len(matrix))
    pairs = np.transpose(np.triu_indices(len(matrix), 1))
    planes = identity[np.tile(pairs, (_SWEEPS if len(pairs) > 1 else 1, 1))]
    (matrix, axes), _ = lax.scan(rotate, (matrix, jnp.asarray(identity)), jnp.asarray(planes))
    return matrix.diagonal(), axes
