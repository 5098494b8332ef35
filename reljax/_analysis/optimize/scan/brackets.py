"""What the values and derivatives at two points say about the interval between them.

A bracket that holds a minimum is closed by the secant method on the derivative,

    u = u1 - f'(u1) (u1 - u0) / (f'(u1) - f'(u0)),

safeguarded by bisection (Brent 1973, Algorithms for Minimization without Derivatives, chapter 4).
At a kink the two tangents are intersected instead, and at a constraint Newton's method is used.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from reljax._analysis.optimize.merit import (
    FEASIBLE,
    HUGE,
    INVALID,
    OFF_BY_FACTOR,
    Probe,
    choose,
    relative_noise,
    worse,
)
from reljax._analysis.optimize.scan.compiling import once
from reljax._numerics.special.real import log, polynomial

# Widths, in the coordinate, at which a bracket has closed on a smooth minimum and on a kink.
_SMOOTH_WIDTH, _KINK_WIDTH = 1e-9, 1e-11
# Under this share of the merit, the derivative at an end shows that the minimum is smooth.
_STATIONARY = 1e-4
# Widths, as shares of the grid's step, down to which a bracket is split if it holds: a clear
# minimum that cannot beat the incumbent, a shape that fits no parabola, the edge of a plateau.
_COARSE, _FINE, _FINEST = 1 / 3, 1 / 16, 1 / 1000
# The share of the change across a bracket that its two derivatives may leave unexplained.
_ALLOWED_MISFIT = 0.1
# Within this range, three terms of the series of atanh have under this relative error.
_SERIES_RANGE, _SERIES_ERROR = 0.6, 0.009
# The merit is taken to fall below the ends by at most this many times a misfit in logarithms,
_MISFIT_SAFETY = 4
# and below one end by at most this many times what its tangent says.
_TANGENT_SAFETY = 2
# Where the merit is this many times the incumbent's, a misfit is taken for an overflow.
_OUT_OF_REACH = 1e12
# Shares of a bracket's width. Newton's step from the infeasible end to the constraint is taken if
# it is under _MAX_NEWTON_STEP. A longer one under _MAX_OVERSHOOT shows that the constraint is near
# the feasible end, so the point _NEAR_FEASIBLE_END from that end is tried.
_MAX_NEWTON_STEP, _MAX_OVERSHOOT, _NEAR_FEASIBLE_END = 0.999, 1.5, 1 / 32
# A derivative that keeps this share of its size as the bracket shrinks shows a kink.
_KINK_SHARE = 0.7
# The least step, as a share of the closing width: one to each side of a point closes a bracket.
_MIN_STEP_SHARE = 0.49
_ROUNDING, _TINY_RISE = 1e-14, 1e-300


class End(NamedTuple):
    """A probe, with its coordinate along the variable that is searched."""

    at: Array
    probe: Probe
    flat: Array
    """Whether the derivative is too small for its sign to be trusted."""

    @property
    def derivative(self) -> Array:
        return self.probe.gradient[-1]

    @property
    def falls(self) -> Array:
        return ~self.flat & (self.derivative < 0)

    @property
    def rises(self) -> Array:
        return ~self.flat & (self.derivative > 0)

    def as_rise_if(self, condition: Array) -> "End":
        gradient = (*self.probe.gradient[:-1], jnp.where(condition, _TINY_RISE, self.derivative))
        return self._replace(probe=self.probe._replace(gradient=gradient))


class Steps(NamedTuple):
    """The last two steps inside a bracket."""

    last: Array
    last_but_one: Array


class Resolution(NamedTuple):
    """Which widths and which differences of merit count as small."""

    step: Array
    """The grid's current step."""
    accuracy: float
    first_step: Array
    """The step of the first pass. Flatness is judged on it, however fine the later ones are."""

    @property
    def noise(self) -> float:
        return relative_noise(self.accuracy)

    def is_flat(self, probe: Probe) -> Array:
        change = jnp.abs(probe.gradient[-1]) * self.first_step
        return change <= self.accuracy * jnp.abs(probe.merit)


class Bracket(NamedTuple):
    left: End
    right: End

    @property
    def width(self) -> Array:
        return self.right.at - self.left.at

    @property
    def one_tier(self) -> Array:
        return self.left.probe.tier == self.right.probe.tier

    @property
    def descends_inwards(self) -> Array:
        return (self.left.derivative < 0) & (self.right.derivative > 0)

    @property
    def changes_sign(self) -> Array:
        """Whether the derivative of one and the same function turns from negative to positive."""
        return self.one_tier & self.descends_inwards

    @property
    def holds_clear_minimum(self) -> Array:
        """Whether the objective itself clearly falls, then rises."""
        feasible = self.one_tier & (self.left.probe.tier == FEASIBLE)
        return feasible & self.left.falls & self.right.rises

    @property
    def levels_off(self) -> Array:
        """Whether it falls ever more slowly: the chord's slope lies between those of the ends."""
        chord = (self.right.probe.merit - self.left.probe.merit) / self.width
        return self.right.falls & (self.left.derivative <= chord) & (chord <= self.right.derivative)

    @property
    def borders_constraint(self) -> Array:
        """Whether only one end is feasible, or neither is but a tangent reaches feasibility."""
        nearly = [end.probe.merit < jnp.abs(end.derivative) * self.width / 2 for end in self]
        feasible = [end.probe.tier == FEASIBLE for end in self]
        return (feasible[0] != feasible[1]) | (~feasible[0] & (nearly[0] | nearly[1]))

    @property
    def closing_width(self) -> Array:
        """The width at which a minimum inside is as good as found."""
        small = [jnp.abs(end.derivative) <= _STATIONARY * jnp.abs(end.probe.merit) for end in self]
        return jnp.where(self.one_tier & (small[0] | small[1]), _SMOOTH_WIDTH, _KINK_WIDTH)

    @property
    def is_narrow_enough(self) -> Array:
        return self.width <= self.closing_width

    def has_equal_merits(self, tolerance: float) -> Array:
        left, right = self.left.probe.merit, self.right.probe.merit
        return self.one_tier & (jnp.abs(right - left) <= tolerance * jnp.abs(left))

    def holds_minimum(self, resolution: Resolution) -> Array:
        """Whether the merit falls inwards from one end, and must rise again before the other."""
        left, right = self
        # However small the objective's derivative is, a constraint that opposes it is a clear edge.
        blocked = self.descends_inwards & jnp.where(
            left.probe.tier == FEASIBLE, right.rises, left.falls & (right.probe.tier == FEASIBLE)
        )
        return (
            self.changes_sign
            | (blocked & ~self.one_tier)
            | (left.falls & (right.rises | worse(right.probe, left.probe, resolution.noise)))
            | (right.rises & worse(left.probe, right.probe, resolution.noise))
        )

    def meets_plateau(self, resolution: Resolution) -> Array:
        """Whether a plateau begins inside. A minimum may lie just before it."""
        left, right = self
        jumps = left.flat & right.flat & ~self.has_equal_merits(resolution.noise)
        begins = (left.falls & right.flat) | (left.flat & right.rises) | jumps
        return begins & (self.width > _FINEST * resolution.step)

    def is_unresolved(self, resolution: Resolution, incumbent: Probe) -> Array:
        """Whether the ends fit no parabola, by enough to hide a point that beats the incumbent."""
        misfit, depth = self._misfit(resolution.noise)
        lower_end = jnp.minimum(self.left.probe.merit, self.right.probe.merit)
        feasible_target = jnp.where(incumbent.tier == FEASIBLE, incumbent.merit, lower_end)
        # A violation has to fall to zero.
        target = jnp.where(self.left.probe.tier == FEASIBLE, feasible_target, 0.0)
        overflowed = (target > 0) & (lower_end > _OUT_OF_REACH * target)
        overflowed |= (
            jnp.minimum(jnp.abs(self.left.derivative), jnp.abs(self.right.derivative)) >= HUGE
        )
        may_win = (lower_end - depth < target) & ~overflowed
        return self.one_tier & (misfit > 0) & may_win & self.is_wide(resolution)

    def is_wide(self, resolution: Resolution) -> Array:
        """Whether it would be split if it fitted no parabola."""
        return self.width > _FINE * resolution.step

    @property
    def plainly_fits(self) -> Array:
        """A cheap test that implies a negative `_misfit`, for feasible ends of one sign.

        It takes three terms of log(b / a) = 2 atanh(s), where s = (b - a) / (b + a).
        """
        left, right = self.left.probe.merit, self.right.probe.merit
        s = (right - left) / (right + left)
        by_left, by_right = self.left.derivative / left, self.right.derivative / right
        half = self.width / 2
        error = s * polynomial([2 / 5, 2 / 3, 2], s * s) - (by_left + by_right) * half
        allowed = (_ALLOWED_MISFIT - _SERIES_ERROR) * (jnp.abs(by_left) + jnp.abs(by_right)) * half
        return (jnp.abs(s) < _SERIES_RANGE) & (jnp.abs(error) <= allowed)

    def _misfit(self, noise: float) -> tuple[Array, Array]:
        """How far the ends are from a parabola, and how far below them that may put the merit.

        The trapezoid rule, f(b) - f(a) = (b - a) (f'(a) + f'(b)) / 2, is exact for a parabola. The
        misfit is its relative error, less what is allowed, and so is negative for a good fit.
        """
        left, right = self.left.probe.merit, self.right.probe.merit
        size = jnp.abs(left) + jnp.abs(right)
        # Power laws are straight in logarithms. A violation by a factor is a logarithm already.
        in_logs = (self.left.probe.tier != OFF_BY_FACTOR) & (jnp.sign(left) * jnp.sign(right) > 0)
        unit = 1 / jnp.where(in_logs, left, size)
        change = jnp.where(in_logs, log(right * unit), (right - left) * unit)
        by_left = self.left.derivative * unit * self.width
        by_right = self.right.derivative / jnp.where(in_logs, right, size) * self.width
        error = jnp.abs(change - (by_left + by_right) / 2)
        misfit = error - _ALLOWED_MISFIT * (jnp.abs(by_left) + jnp.abs(by_right)) / 2 - noise
        lower_size = jnp.abs(jnp.minimum(left, right))
        return misfit, misfit * jnp.where(in_logs, _MISFIT_SAFETY * lower_size, size)

    def can_be_pruned(
        self, resolution: Resolution, incumbent: Probe, skip_plateaus: Array
    ) -> Array:
        """Whether to skip the bracket because nothing inside beats the incumbent.

        This is the pruning of branch and bound, but the tangents at the ends give only a lower
        estimate of the merit inside, not a bound. So it is trusted only if the bracket is narrow,
        lies on a plateau, or is fairly narrow around a clear minimum. A wide plateau is skipped
        in any case, if `skip_plateaus` or if its derivatives are mere rounding.
        """
        left, right = self
        narrow = self.width <= _FINE * resolution.step
        plateau = left.flat & right.flat & self.has_equal_merits(resolution.noise)
        convex = self.holds_clear_minimum & (self.width <= _COARSE * resolution.step)
        loses = ~self._tangents_reach(incumbent, resolution.noise)
        # On a plateau the derivatives may be tiny but true, or mere rounding.
        rounding = right.derivative - left.derivative < _ROUNDING * jnp.abs(left.probe.merit)
        featureless = plateau & ~narrow & (skip_plateaus | rounding)
        return (loses & (narrow | plateau | convex)) | featureless

    def _tangents_reach(self, incumbent: Probe, noise: float) -> Array:
        """Whether the lower estimate from an end in the better tier is as good as the incumbent."""

        def reaches(end: End, other: End) -> Array:
            tier, tie = end.probe.tier, incumbent.merit + noise * jnp.abs(incumbent.merit)
            target = jnp.where(tier == incumbent.tier, tie, 0.0)
            estimate = end.probe.merit - _TANGENT_SAFETY * jnp.abs(end.derivative) * self.width
            return (tier <= other.probe.tier) & ((tier < incumbent.tier) | (estimate <= target))

        return reaches(self.left, self.right) | reaches(self.right, self.left)

    def minimum(self) -> End:
        """The better end of a closed bracket, with the minimum's gradient by the outer variables.

        By the envelope theorem that is the mix of both ends' gradients whose derivative along this
        variable is 0. The same mix is right at a kink, and is the Lagrangian's at a constraint.
        """
        left, right = self
        flatter, lower = right.derivative < -left.derivative, worse(left.probe, right.probe)
        take_right = once(jnp.where(self.has_equal_merits(_ROUNDING), flatter, lower))
        near, far = choose(take_right, (right, left), (left, right))
        blocked = self.descends_inwards & (near.probe.tier == FEASIBLE) & ~self.one_tier
        own, other = near.derivative, far.derivative
        share = jnp.where(self.changes_sign, own / (own - other), 0.0)
        multiplier = jnp.where(blocked & (other != 0), -own / other, 0.0)
        pairs = zip(near.probe.gradient[:-1], far.probe.gradient[:-1], strict=True)
        outer = ((1 - share) * a + (share + multiplier) * b for a, b in pairs)
        max_steps = tuple(jnp.where(blocked, jnp.inf, step) for step in near.probe.max_steps)
        return near._replace(probe=near.probe._replace(gradient=(*outer, own), max_steps=max_steps))

    def first_split(self) -> tuple[Array, Steps]:
        unknown = Steps(self.width, self.width)
        return self.next_split(self, self.right, unknown, fresh=True)

    def next_split(
        self,
        parent: "Bracket",
        new: End,
        steps: Steps,
        fresh: Array | bool = False,
        bisect: Array | bool = False,
    ) -> tuple[Array, Steps]:
        """Where to probe inside: at the guess while the steps keep shrinking, and else halfway.

        The point `new` has cut this bracket from its `parent`, unless it is `fresh` from the grid.
        """
        left, right = parent
        earlier = choose(
            fresh | (jnp.abs(left.derivative) < jnp.abs(right.derivative)), left, right
        )
        replaced = jnp.where(new.derivative < 0, left.derivative, right.derivative)
        kinked = (jnp.abs(new.derivative) > _KINK_SHARE * jnp.abs(replaced)) & jnp.logical_not(
            fresh
        )
        # A guess on top of an end steps just past it, which closes the bracket from the other side.
        least = _MIN_STEP_SHARE * self.closing_width
        guess = self._guess(new, earlier, kinked)
        guess = once(jnp.clip(guess, self.left.at + least, self.right.at - least))
        step = jnp.minimum(guess - self.left.at, self.right.at - guess)
        last, last_but_one = (jnp.where(fresh, jnp.inf, each) for each in steps)
        trusted = (step < last_but_one / 2) & jnp.logical_not(bisect)
        target = jnp.where(trusted, guess, self.left.at + self.width / 2)
        return target, choose(trusted, Steps(step, last), Steps(self.width, self.width))

    def _guess(self, latest: End, earlier: End, kinked: Array) -> Array:
        """Where the minimum probably is; NaN if the ends give no hint.

        That is the secant step from the last two points. If it leaves the bracket, or the minimum
        is `kinked`, it is where the tangents meet. Across a constraint it is the constraint's edge.
        """
        left, right = self
        secant = _secant_step(latest, earlier)
        drop = left.probe.merit - right.probe.merit + right.derivative * self.width
        tangents_meet = left.at + drop / (right.derivative - left.derivative)
        usable = ~kinked & (left.at <= secant) & (secant <= right.at)
        turning = jnp.where(usable, secant, tangents_meet)
        guess = jnp.where(self.changes_sign & (left.flat == right.flat), turning, jnp.nan)
        if not left.probe.max_steps:
            return guess
        return jnp.where(self.one_tier, guess, self._constraint_edge())

    def _constraint_edge(self) -> Array:
        """Newton's step to where the constraints begin to hold, from whichever end stays inside."""
        left, right = self
        inside, outside = choose(left.probe.tier == FEASIBLE, (left, right), (right, left))
        inwards = jnp.sign(inside.at - outside.at)
        needed = -outside.probe.merit / (outside.derivative * inwards)
        needed = jnp.where(needed >= 0, needed, jnp.inf)
        allowed = inside.probe.max_steps[-1]
        short = jnp.where(
            needed < _MAX_OVERSHOOT * self.width, _NEAR_FEASIBLE_END * self.width, jnp.nan
        )
        from_inside = inside.at - inwards * jnp.where(allowed < self.width, allowed, short)
        from_outside = outside.at + inwards * needed
        edge = jnp.where(needed < _MAX_NEWTON_STEP * self.width, from_outside, from_inside)
        wanted = (inside.probe.tier == FEASIBLE) & (outside.probe.tier < INVALID) & ~inside.flat
        return jnp.where(wanted, edge, jnp.nan)


def _secant_step(latest: End, earlier: End) -> Array:
    """Where the line through two derivatives crosses zero."""
    share = latest.derivative / (latest.derivative - earlier.derivative)
    return latest.at - share * (latest.at - earlier.at)
