"""The scan's fast path, for a merit that only falls and then only rises.

It has three phases, which all rows take together, so that a probe pays for one phase's logic alone:

1. `_in_lockstep` takes the grid of `one_pass` for as long as a row is plainly smooth.
2. `_march` goes on from there, and halves a step wherever `one_pass` would split one.
3. `_close` closes on the single minimum.

Whatever hints at a second minimum or at ripples, and whatever needs a tail, makes the row give
up. It then goes to the full search.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from reljax._analysis.optimize.merit import FEASIBLE, INVALID, Probe, better_of, choose, worse
from reljax._analysis.optimize.scale import Scale
from reljax._analysis.optimize.scan.brackets import Bracket, End, Resolution, Steps
from reljax._analysis.optimize.scan.compiling import per_row
from reljax._analysis.optimize.scan.density import Grid
from reljax._analysis.optimize.scan.one_pass import Evaluate
from reljax._analysis.optimize.scan.ripples import (
    bends_sharply,
    implied_curvature,
    lower_estimate,
    no_evidence,
)
from reljax._analysis.optimize.scan.segments import Segment, tails
from reljax._numerics.branching import anywhere

# Beyond the grid's points, no row that suits this search takes more probes in one phase.
_MAX_EXTRA_PROBES = 100
# A whole step around the minimum goes straight to `_close` only if its parts too are likely to fit
# a parabola. Those of x + 1 / x do while f'' h² / f is under this.
_GENTLE_BEND = 0.57


class _Point(NamedTuple):
    at: Array
    merit: Array
    derivative: Array


class _Lockstep(NamedTuple):
    target: Array
    going: Array
    """Whether all of the row's steps have been plain. The points below stop changing at the first
    that is not."""
    last: _Point
    left: _Point
    right: _Point
    """The ends of `_March.bracket`."""


class _March(NamedTuple):
    target: Array
    """Where to probe next. A row that has finished idles at infinity."""
    gave_up: Array
    last: End
    """The last point that was accepted."""
    limit: Array
    """The right end of the step that is being bisected, if it lies ahead."""
    grid_point: Array
    """The end of the grid's current step."""
    curvature: Array
    """The curvature that the two ends of that step imply."""
    best: Probe
    """Its tier and merit alone."""
    rough: Probe
    """A lower estimate of the best point in any step that bent sharply."""
    only_levelled: Array
    """Whether each such step was a convex fall, as into a plateau."""
    turned: Array
    """Whether the merit has begun to rise."""
    bracket: Bracket
    """Where it turned. At a bound, and until then, both ends are one point."""
    bracket_curvature: Array


class _Closing(NamedTuple):
    target: Array
    gave_up: Array
    bracket: Bracket
    steps: Steps


_State = TypeVar("_State", _March, _Closing)


def search_unimodal(
    evaluate: Evaluate,
    placeholder: Probe,
    name: str,
    scale: Scale,
    grid: Grid,
    accuracy: float,
    lockstep: bool,
) -> Probe:
    """As `passes.search_continuous` for the one continuous variable, or else `exhausted`.

    `lockstep` is only for a problem with no constraint.
    """
    whole = Segment(scale, tails(scale), grid.steps, 0)
    resolution = Resolution(whole.step, accuracy, whole.step)

    @jax.jit  # so that the phases share one trace of the model
    def probe_at(u: Array) -> End:
        x = scale.value(u)
        probe = evaluate(x, scale.dx_du(x)).with_nan_as_level()
        return End(u, probe, resolution.is_flat(probe))

    def until_idle(advance: Callable[[_State, End], _State], state: _State) -> _State:
        def unfinished(carry: tuple[_State, Array]) -> Array:
            return anywhere(
                (carry[0].target < jnp.inf) & (carry[1] < grid.steps + _MAX_EXTRA_PROBES)
            )

        def step(carry: tuple[_State, Array]) -> tuple[_State, Array]:
            state, probes = carry
            in_tail = _is_in_tail(whole, state.target)
            state = advance(state, probe_at(state.target))
            gave_up = state.gave_up | in_tail
            target = jnp.where(gave_up, jnp.inf, state.target)
            return state._replace(target=target, gave_up=gave_up), probes + 1

        state = lax.while_loop(unfinished, step, (state, jnp.zeros(())))[0]
        return state._replace(gave_up=state.gave_up | (state.target < jnp.inf))

    start, zero, no = jnp.asarray(scale.start, float), jnp.zeros(()), jnp.asarray(False)
    nothing = End(start, placeholder, jnp.asarray(True))
    first = _March(
        target=start,
        gave_up=no,
        last=nothing,
        limit=start,
        grid_point=start,
        curvature=zero,
        best=Probe(placeholder.tier, placeholder.merit),
        rough=no_evidence().rough,
        only_levelled=~no,
        turned=no,
        bracket=Bracket(nothing, nothing),
        bracket_curvature=zero,
    )
    first = per_row(first, placeholder.merit)
    if lockstep:
        first = _in_lockstep(probe_at, first, whole, resolution)
    marched = until_idle(lambda state, new: _march(state, new, whole, resolution), first)
    around = marched.bracket
    inside, steps = around.first_split()
    idle = marched.gave_up | around.is_narrow_enough
    closed = until_idle(
        lambda state, new: _close(
            state, new, marched.bracket_curvature, whole, resolution, lockstep
        ),
        _Closing(jnp.where(idle, jnp.inf, inside), marched.gave_up, around, steps),
    )

    found = closed.bracket.minimum()
    value = scale.value(found.at)
    on_plateau = found.flat & (around.width == 0)
    gave_up = closed.gave_up | worse(
        found.probe, marched.best, jnp.where(on_plateau, accuracy, resolution.noise)
    )
    explained = on_plateau & marched.only_levelled
    gave_up |= ~explained & worse(found.probe, marched.rough, resolution.noise)
    gave_up |= on_plateau & (found.probe.tier < INVALID) & (whole.every_tail != 0)
    return found.probe._replace(
        gradient=(),
        max_steps=(),
        values={**found.probe.values, name: value},
        dx_du={name: scale.dx_du(value)},
        converged=~gave_up,
        exhausted=gave_up,
    )


def _in_lockstep(
    probe_at: Callable[[Array], End], first: _March, whole: Segment, resolution: Resolution
) -> _March:
    """The state of `_march` after those first steps that it would accept at once.

    They need few tests, and if the rows share their bounds they share each point too.
    """

    def as_end(point: _Point) -> End:
        probe = Probe(jnp.asarray(FEASIBLE), point.merit, (point.derivative,))
        return End(point.at, probe, jnp.asarray(False))

    def advance(state: _Lockstep) -> _Lockstep:
        u, last, probed = state.target, state.last, probe_at(state.target)
        new = _Point(u, probed.probe.merit, probed.derivative)
        falls, fell = new.derivative < 0, last.derivative < 0
        descends = fell & (new.merit < last.merit) & (u < whole.end)
        in_order = jnp.where(falls, descends, fell | (new.merit > last.merit))
        crossed = Bracket(as_end(last), as_end(new))
        bend = (new.derivative - last.derivative) * crossed.width
        gentle = falls | ~fell | (bend < _GENTLE_BEND * jnp.abs(jnp.minimum(new.merit, last.merit)))
        smooth = in_order & gentle & crossed.plainly_fits
        going = state.going & (probed.probe.tier == FEASIBLE) & ~probed.flat
        going &= ~_is_in_tail(whole, u)
        going &= jnp.where(u <= whole.start, falls, smooth)
        return _Lockstep(
            _next_on_grid(whole, u),
            going,
            last=choose(going, new, last),
            left=choose(going & falls, new, state.left),
            right=choose(going & (falls | fell), new, state.right),
        )

    none = _Point(first.target - jnp.inf, first.best.merit, first.best.merit)
    start = _Lockstep(jnp.asarray(whole.start, float), ~first.gave_up, none, none, none)
    *_, last, left, right = lax.while_loop(
        lambda state: anywhere(state.going & (state.target < jnp.inf)), advance, start
    )
    bracket = Bracket(as_end(left), as_end(right))
    reached = first._replace(
        target=_next_on_grid(whole, last.at),
        last=as_end(last),
        grid_point=last.at,
        best=Probe(jnp.asarray(FEASIBLE), jnp.minimum(left.merit, right.merit)),
        turned=last.derivative > 0,
        bracket=bracket,
        bracket_curvature=implied_curvature(bracket),
    )
    return choose(last.at >= whole.start, reached, first)


def _is_in_tail(whole: Segment, u: Array) -> Array:
    x = whole.scale.value(u)
    return (whole.tails_covering(x) != 0) & whole.scale.inside(x)


def _next_on_grid(whole: Segment, u: Array) -> Array:
    return jnp.where(u < whole.end, whole.scale.next_in_scan(u, whole.step), jnp.inf)


def _march(state: _March, new: End, whole: Segment, resolution: Resolution) -> _March:
    """Accept the step to the new point, or halve it.

    The step in which the merit turns is halved until it is too narrow for `one_pass` to look for
    anything in it but the minimum.
    """
    last, noise = state.last, resolution.noise
    crossed = Bracket(last, new)
    active, is_first = new.at < jnp.inf, new.at <= whole.start
    up = new.rises | worse(new.probe, last.probe, noise)
    down = new.falls | worse(last.probe, new.probe, noise)
    turns = up & ~state.turned
    # These lie at one place in the step, which bisection finds.
    located = (turns & crossed.is_wide(resolution)) | crossed.meets_plateau(resolution)
    located |= whole.may_hide_ripples(crossed, resolution)
    halve = active & ~is_first & (located | crossed.is_unresolved(resolution, state.best))
    accepted = active & ~halve
    curvature = jnp.where(new.at > state.grid_point, implied_curvature(crossed), state.curvature)

    rough = accepted & ~turns & _is_rough(crossed, curvature, whole, resolution)
    irregular = turns & ~(last.falls & new.rises)
    irregular |= (state.turned & down) | (last.flat & new.rises)
    irregular |= last.flat & new.flat & ~crossed.has_equal_merits(noise)
    # A plateau may end the range, but one at its start is a tie for the full search to break.
    irregular = jnp.where(is_first, new.flat & (new.probe.tier < INVALID), irregular)

    grid_point = jnp.maximum(state.grid_point, new.at)
    limit = jnp.where(halve & located, new.at, state.limit)
    ahead = crossed._replace(left=new, right=new._replace(at=limit))
    bisecting = jnp.where(ahead.is_wide(resolution), new.at + ahead.width / 2, limit)
    growing = jnp.minimum(new.at + jnp.where(new.at == limit, 4, 2) * crossed.width, grid_point)
    onwards = jnp.where(new.at < limit, bisecting, growing)
    onwards = jnp.where(new.at < grid_point, onwards, _next_on_grid(whole, new.at))
    follows = accepted & ~state.turned
    left = choose(follows & (is_first | ~up), new, state.bracket.left)
    return _March(
        target=jnp.where(halve, last.at + crossed.width / 2, onwards),
        gave_up=state.gave_up | (accepted & irregular),
        last=choose(accepted, new, last),
        limit=limit,
        grid_point=grid_point,
        curvature=curvature,
        best=choose(active, better_of(new.probe, state.best), state.best),
        rough=choose(rough, better_of(lower_estimate(crossed), state.rough), state.rough),
        only_levelled=state.only_levelled & (~rough | crossed.levels_off),
        turned=state.turned | (accepted & turns),
        bracket=Bracket(left, choose(follows, new, state.bracket.right)),
        bracket_curvature=jnp.where(follows, curvature, state.bracket_curvature),
    )


def _close(
    state: _Closing,
    new: End,
    curvature: Array,
    whole: Segment,
    resolution: Resolution,
    from_lockstep: bool,
) -> _Closing:
    """Move the end whose derivative has the sign of the new point's."""
    left, right = state.bracket
    active, falls = new.at < jnp.inf, new.derivative < 0
    same_function = state.bracket.one_tier & (new.probe.tier == left.probe.tier)
    irregular = new.flat & ~same_function
    # Between a clear fall and a clear rise, a vanishing derivative is the minimum's.
    new = new.as_rise_if(new.derivative == 0)._replace(flat=left.flat)
    behind = choose(falls, Bracket(left, new), Bracket(new, right))
    irregular |= worse(new.probe, choose(falls, left, right).probe, resolution.noise)
    irregular |= _is_rough(behind, curvature, whole, resolution)
    if from_lockstep:
        irregular |= behind.is_wide(resolution) & ~behind.plainly_fits

    bracket = Bracket(choose(active & falls, new, left), choose(active & ~falls, new, right))
    inside, steps = bracket.next_split(state.bracket, new, state.steps)
    target = jnp.where(active & ~bracket.is_narrow_enough, inside, jnp.inf)
    return _Closing(target, state.gave_up | (active & irregular), bracket, steps)


def _is_rough(bracket: Bracket, curvature: Array, whole: Segment, resolution: Resolution) -> Array:
    near_zero = whole.is_near_zero(bracket.left.at, bracket.right.at)
    return bends_sharply(bracket, curvature, resolution) & ~near_zero
