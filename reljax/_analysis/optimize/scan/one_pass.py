"""One pass of a grid search along a continuous variable.

The pass steps from the start of a segment to its end. Whenever the bracket just crossed may hold a
minimum, it is split until it has closed on it, and then the pass goes on. Stepping and splitting
share one loop, so the model is compiled once and no row waits for another's phase.

Each turn of the loop makes one probe. While stepping, that adds a bracket before the probe; while
splitting, it cuts the current bracket into one before it and one after. `_decide` says which of
them to split, `_move` picks the next point, and `_record` updates the best.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from reljax._analysis.optimize.merit import Probe, better_of, choose, worse
from reljax._analysis.optimize.scan.brackets import Bracket, End, Resolution, Steps
from reljax._analysis.optimize.scan.compiling import once, per_row
from reljax._analysis.optimize.scan.ripples import (
    Evidence,
    implied_curvature,
    next_step,
    no_evidence,
    with_evidence,
)
from reljax._analysis.optimize.scan.segments import Segment
from reljax._numerics.branching import anywhere

# In a bracket narrower than this, a second minimum is the model's noise.
_ONE_MINIMUM_WITHIN = 1e-6
# Local minima that lose to the incumbent by more than this share call for no finer pass.
_CONTENDING_SHARE = 0.02
# In a tail, a finer pass steps by at least this share of the distance to the best point.
_TAIL_STEP_SHARE = 1 / 4

Evaluate = Callable[[Array, Array], Probe]
"""Probes a value, given its change per unit of the coordinate."""


class Candidate(NamedTuple):
    at: Array
    probe: Probe
    tie_break: Array
    """A relative amount added to the merit, so that of nearly equal points the right one wins.

    It is negative for a minimum on a bound, 0 for one that a bracket closed on, and else positive.
    """


class Spacing(NamedTuple):
    """How far apart the points of a pass lie."""

    widest: Array
    finest: Array
    """The step wherever the best may yet be beaten. In a segment's first pass it is infinite."""


class Findings(NamedTuple):
    best: Candidate
    probes: Array
    """How many evaluations the row may still make."""
    minima: Array
    """How many local minima the pass met."""
    evidence: Evidence
    tails: Array
    """A bit for each tail that the pass entered."""


class _State(NamedTuple):
    target: Array
    """Where to probe next. A row whose pass is over idles at infinity until all rows are done."""
    splitting: Array
    bracket: Bracket
    """The bracket being split. While stepping, only its left end counts: the last point."""
    resume_from: End
    resume_to: Array
    """After that bracket, the pass goes on with the one from `resume_from` to here."""
    steps: Steps
    scan_step: Array
    """The grid's current step."""
    next_scan_step: Array
    curvature: Array
    """The curvature that the two ends of the grid's current step imply."""
    found: Findings


class _Decision(NamedTuple):
    """What to do with the two brackets that a probe makes, the one before it and the one after."""

    closed_before: Array
    closed_after: Array
    splitting: Array
    """Whether either is to be split."""
    before: Array
    """Whether the one before is split next."""
    defer_after: Array
    """Whether the one after is to be split too, once the one before is done."""
    bisect: Array
    local_minimum: Array
    """Whether either holds a local minimum of the objective, and is not split further."""


def run_pass(
    evaluate: Evaluate,
    placeholder: Probe,
    segment: Segment,
    spacing: Spacing,
    best: Candidate,
    probes: Array,
    accuracy: float,
    incumbent: Probe | None,
) -> Findings:
    """Try to improve on `best` in one segment, with at most `probes` evaluations."""
    # Smooth rows never get past a first pass, and should not pay for the steps of the later ones.
    any_finer = anywhere(spacing.finest < jnp.inf)

    def advance(state: _State) -> _State:
        found, scanning = state.found, ~state.splitting
        scan_step = jnp.where(scanning, state.next_scan_step, state.scan_step)
        resolution = Resolution(scan_step, accuracy, segment.step)
        x = once(segment.value(state.target))
        probe = once(evaluate(x, segment.dx_du(state.target, x)))
        new = _end(state, probe, resolution)
        decision = once(_decide(state, new, segment, resolution, incumbent))

        crossed = Bracket(state.bracket.left, new)

        def finer_step() -> Array:
            to_beat = better_of(found.best.probe, incumbent)
            step = next_step(scan_step, crossed, to_beat, spacing.finest, resolution)
            # A tail is too long to cover finely, so its steps grow with the distance to the best.
            step = jnp.fmax(
                step, jnp.where(segment.is_tail, _TAIL_STEP_SHARE * jnp.abs(new.at - best.at), 0.0)
            )
            return jnp.fmin(step, spacing.widest)

        step = jax.lax.cond(any_finer, finer_step, lambda: spacing.widest)
        following = segment.next_in_scan(new.at, spacing.widest)
        following = jnp.where(step < spacing.widest, jnp.fmin(following, new.at + step), following)
        moved = _move(state, new, decision, jnp.where(new.at < segment.end, following, jnp.inf))

        curvature = jnp.where(scanning, implied_curvature(crossed), state.curvature)
        # Of the two brackets, the one that is not split next will not be seen again.
        left_behind = choose(decision.before, Bracket(new, state.bracket.right), crossed)
        tails = segment.tails_covering(x)
        active = new.at < jnp.inf
        counts = (
            active & (state.splitting | ~decision.before) & ~decision.defer_after & (tails == 0)
        )
        counts &= ~segment.is_near_zero(left_behind.left.at, left_behind.right.at)
        # A wider step was taken because nothing there can win, so a finer pass would repeat it.
        counts &= scan_step <= 2 * spacing.finest
        inside = active & segment.scale.inside(x)
        return moved._replace(
            target=jnp.where(found.probes > 1, moved.target, jnp.inf),
            splitting=moved.splitting & (found.probes > 1),
            scan_step=scan_step,
            next_scan_step=jnp.where(scanning, step, state.next_scan_step),
            curvature=curvature,
            found=Findings(
                _record(state, new, decision, segment, resolution, resolution.is_flat(probe)),
                found.probes - active,
                found.minima + decision.local_minimum,
                with_evidence(found.evidence, left_behind, counts, curvature, resolution),
                found.tails | jnp.where(inside, tails, 0),
            ),
        )

    start, zero = segment.start, jnp.zeros(())
    nothing = End(start, placeholder, jnp.asarray(True))
    state = _State(
        target=jnp.where(probes > 0, start, jnp.inf),
        splitting=jnp.asarray(False),
        bracket=Bracket(nothing, nothing),
        resume_from=nothing,
        resume_to=start,
        steps=Steps(zero, zero),
        scan_step=zero,
        next_scan_step=jnp.minimum(spacing.finest, spacing.widest),
        curvature=zero,
        found=Findings(best, probes, zero, no_evidence(), jnp.asarray(0)),
    )
    return jax.lax.while_loop(
        lambda state: anywhere(state.target < jnp.inf), advance, per_row(state, placeholder.merit)
    ).found


def _end(state: _State, probe: Probe, resolution: Resolution) -> End:
    """The new probe as the end of a bracket."""
    left, right = state.bracket
    probe = probe.with_nan_as_level()
    converging = state.splitting & state.bracket.changes_sign & (probe.tier == left.probe.tier)
    # Between a clear fall and a clear rise, a vanishing derivative is a minimum, not a plateau.
    flat = resolution.is_flat(probe) & ~(converging & ~left.flat & ~right.flat)
    # A direct hit counts as a rise, so that the bracket still closes on it.
    hit = converging & (left.flat == right.flat) & (probe.gradient[-1] == 0)
    flat, hit = once((flat, hit))
    return End(state.target, probe, flat).as_rise_if(hit)


def _decide(
    state: _State, new: End, segment: Segment, resolution: Resolution, incumbent: Probe | None
) -> _Decision:
    best = better_of(state.found.best.probe, incumbent)
    # Derivatives too small to trust are followed only for want of a minimum, and never in a tail.
    skip_plateaus = (state.found.best.tie_break == 0) | segment.is_tail

    def examine(bracket: Bracket, exists: Array) -> tuple[Array, Array, Array, Array]:
        """Whether it has closed, is to be split, fits no parabola, and counts as a minimum."""
        holds = bracket.holds_minimum(resolution)
        closed = holds & bracket.is_narrow_enough
        unresolved = bracket.is_unresolved(resolution, best)
        promising = (holds & ~closed) | unresolved | bracket.meets_plateau(resolution)
        promising |= segment.may_hide_ripples(bracket, resolution)
        pruned = bracket.can_be_pruned(resolution, best, skip_plateaus)
        split = promising & ~pruned
        local_minimum = bracket.holds_clear_minimum & ~split
        if incumbent is not None:
            local_minimum &= ~worse(bracket.left.probe, incumbent, _CONTENDING_SHARE)
        return exists & closed, exists & split, unresolved, exists & local_minimum

    left, right = state.bracket
    closed_before, split_before, unresolved_before, minimum_before = examine(
        Bracket(left, new), (left.at < new.at) & (new.at < jnp.inf)
    )
    closed_after, split_after, unresolved_after, minimum_after = examine(
        Bracket(new, right), state.splitting
    )
    # If noise makes both brackets seem to hold the minimum, the new derivative's sign decides.
    closed_before &= ~(closed_after & (new.derivative < 0))
    both = split_before & split_after
    defer_after = both & (state.bracket.width > _ONE_MINIMUM_WITHIN)
    before = split_before & ~(both & ~defer_after & (new.derivative < 0))
    bisect = jnp.where(before, unresolved_before, unresolved_after)
    splitting, local_minimum = split_before | split_after, minimum_before | minimum_after
    return _Decision(
        closed_before, closed_after, splitting, before, defer_after, bisect, local_minimum
    )


def _move(state: _State, new: End, decision: _Decision, on_grid: Array) -> _State:
    """The state with its next target: inside a bracket, or else where stepping resumes."""
    left, right = state.bracket
    resume_from = choose(decision.defer_after | ~state.splitting, new, state.resume_from)
    resume_to = jnp.where(
        decision.defer_after, right.at, jnp.where(state.splitting, state.resume_to, on_grid)
    )
    bracket = choose(decision.before, Bracket(left, new), Bracket(new, right))
    inside, steps = bracket.next_split(
        state.bracket, new, state.steps, fresh=~state.splitting, bisect=decision.bisect
    )
    return state._replace(
        target=jnp.where(decision.splitting, inside, resume_to),
        splitting=decision.splitting,
        bracket=Bracket(choose(decision.splitting, bracket.left, resume_from), bracket.right),
        resume_from=resume_from,
        resume_to=resume_to,
        steps=steps,
    )


def _record(
    state: _State,
    new: End,
    decision: _Decision,
    segment: Segment,
    resolution: Resolution,
    stationary: Array,
) -> Candidate:
    """The best so far, after the new probe and the minimum that it may have closed on.

    `stationary` says that the probe has a derivative, and that it is negligible.
    """
    left, right = state.bracket
    first, best = new.at <= segment.start, state.found.best
    outwards = ((first & ~new.falls) | ((new.at == segment.end) & ~new.rises)) & ~segment.is_tail
    closed = (decision.closed_before | decision.closed_after) & ~outwards
    minimum = choose(decision.closed_before, Bracket(left, new), Bracket(new, right)).minimum()
    at, probe, _ = choose(closed, minimum, new)
    # In a tail a derivative of 0 may have underflowed, so only its origin passes with no bracket.
    optimal = closed | outwards | jnp.where(segment.is_tail, first, new.flat & stationary)
    candidate = Candidate(
        at,
        probe._replace(converged=probe.and_converged(optimal)),
        jnp.where(closed, 0.0, jnp.where(outwards, -resolution.accuracy, resolution.noise)),
    )
    active = new.at < jnp.inf
    winner = choose(once(_beats(candidate, best) & active), candidate, best)
    if new.probe.exhausted is None:
        return winner
    exhausted = best.probe.or_exhausted(active & new.probe.exhausted)
    return winner._replace(probe=winner.probe._replace(exhausted=exhausted))


def _beats(candidate: Candidate, best: Candidate) -> Array:
    """Whether the candidate is better, once both have their `tie_break` added."""
    lead = best.tie_break - candidate.tie_break
    wins = jnp.where(
        lead > 0,
        ~worse(candidate.probe, best.probe, lead),
        worse(best.probe, candidate.probe, -lead),
    )
    # Near a merit of zero, rounding can put a probe on the way in below the minimum itself.
    near = jnp.abs(candidate.at - best.at) < _ONE_MINIMUM_WITHIN
    near &= candidate.probe.tier == best.probe.tier
    one_is_closed = ((candidate.tie_break == 0) & (lead > 0)) | ((best.tie_break == 0) & (lead < 0))
    return jnp.where(near & one_is_closed, lead > 0, wins)
