"""Maximising many small, independent functions by Newton's method in a trust region.

The region is a box along the Hessian's eigenvectors, and a curvature of the wrong sign is turned
round (Nocedal and Wright 2006, Numerical Optimization, sections 3.4 and 4.1). The steps are taken
on the host, so that each round evaluates only the functions that are not finished.
"""

from collections.abc import Callable
from enum import IntEnum
from typing import NamedTuple

import numpy as np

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


class Quadratic(NamedTuple):
    """Functions to second order. Each array has a first axis for the functions."""

    value: np.ndarray
    rounding: np.ndarray
    """The absolute error that rounding may leave in the value and its derivatives."""
    gradient: np.ndarray
    hessian: np.ndarray

    @property
    def least(self) -> np.ndarray:
        """What the value is sure to be, so that huge terms which cancel do not pass for a gain."""
        return self.value - _SLACK * self.rounding

    @property
    def is_finite(self) -> np.ndarray:
        return np.isfinite(self.value + self.gradient.sum(1) + self.hessian.sum((1, 2)))


class Ending(IntEnum):
    maximum = 0
    """The gradient is 0 and the Hessian is negative definite, both beyond rounding."""
    level = 1
    """The function no longer changes in some direction."""
    stuck = 2


class Search(NamedTuple):
    point: np.ndarray
    value: np.ndarray
    least: np.ndarray
    hessian: np.ndarray
    ending: np.ndarray


def maximize(
    function: Callable[[np.ndarray, np.ndarray], Quadratic], start: np.ndarray, asked: np.ndarray
) -> Search:
    """`function` takes all the points and a mask, and evaluates the functions that it marks."""
    count, size = start.shape
    point, trial, running = start.copy(), start.copy(), asked & ~np.isnan(start).any(1)
    best = Quadratic(
        np.full(count, -np.inf),
        np.zeros(count),
        np.zeros_like(start),
        np.zeros((count, size, size)),
    )
    ending = np.full(count, Ending.stuck)
    radius, tried = np.full(count, _FIRST_RADIUS), np.zeros(count)
    previous = np.full(count, np.inf)
    for _ in range(_MAX_ROUNDS):
        if not len(rows := np.flatnonzero(running)):
            break
        new = function(trial, running)
        is_better = new.is_finite & (new.least >= best.least[rows] - _SLACK * best.rounding[rows])
        moved = rows[is_better]
        point[moved] = trial[moved]
        for kept, found in zip(best, new, strict=True):
            kept[moved] = found[is_better]
        radius[rows] = np.where(
            is_better, np.maximum(radius[rows], 2 * tried[rows]), tried[rows] / 4
        )

        curvature, axes = np.linalg.eigh(-best.hessian[rows])
        slope = np.einsum("gij,gi->gj", axes, best.gradient[rows])
        rounding, limit = best.rounding[rows], radius[rows, None]
        newton = slope / np.maximum(np.abs(curvature), np.finfo(float).tiny)
        step = np.clip(newton, -limit, limit)
        length, tried[rows] = np.abs(newton).max(1), np.abs(step).max(1)
        trial[rows] = point[rows] + np.einsum("gij,gj->gi", axes, step)

        is_still = is_better & (
            (length < _TINY_STEP) | (np.maximum(length, previous[rows]) < _SHORT_STEP)
        )
        previous[rows] = length
        is_maximum = is_still & (curvature[:, 0] * _MAX_BLUR > rounding)
        gains_nothing = (slope * newton).sum(1) < _SLACK * rounding
        is_level = is_better & ~is_maximum & (is_still | (gains_nothing & (length > _LONG_STEP)))
        ending[rows[is_level]], ending[rows[is_maximum]] = Ending.level, Ending.maximum
        point[rows[is_maximum]] = trial[rows[is_maximum]]
        running[rows] = ~is_maximum & ~is_level & (radius[rows] > _MIN_RADIUS)
    return Search(point, best.value, best.least, best.hessian, ending)
