"""The global minimum along one continuous variable, by grid search with adaptive refinement.

A smooth row needs one pass, over the whole range. A segment that shows evidence of ripples is
passed over ever more finely, until a pass finds neither such evidence nor a better point. Then come
the tails that the search entered.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from reljax._analysis.optimize.merit import Probe, better_of, choose, relative_noise, worse
from reljax._analysis.optimize.scale import Scale
from reljax._analysis.optimize.scan.brackets import Resolution
from reljax._analysis.optimize.scan.compiling import per_row
from reljax._analysis.optimize.scan.density import Grid
from reljax._analysis.optimize.scan.one_pass import Candidate, Evaluate, Findings, Spacing, run_pass
from reljax._analysis.optimize.scan.segments import Segment, is_resolved, tails
from reljax._numerics.branching import anywhere

# How many times finer each pass is than the one before.
_REFINEMENT = 4


class _State(NamedTuple):
    segment: Array
    """The number of the segment to pass over next."""
    spacing: Spacing
    best: Candidate
    value: Array
    dx_du: Array
    """The derivative of the best `value` by the coordinate of the segment that found it."""
    tails: Array
    """A bit for each tail that is still to be searched."""
    probes: Array
    """How many evaluations the row may still make."""
    done: Array


def search_continuous(
    evaluate: Evaluate,
    placeholder: Probe,
    name: str,
    scale: Scale,
    grid: Grid,
    accuracy: float,
    incumbent: Probe | None = None,
) -> Probe:
    """The best probe over the variable's range. Its gradient is left for the outer variables.

    What cannot beat the `incumbent` is not refined, so a result that loses to it is approximate.
    """
    noise, scale_tails = relative_noise(accuracy), tails(scale)

    def first_spacing(number: Array) -> Spacing:
        return Spacing(Segment(scale, scale_tails, grid.steps, number).step, jnp.asarray(jnp.inf))

    def advance(state: _State) -> _State:
        segment = Segment(scale, scale_tails, grid.steps, state.segment)
        probes = jnp.where(state.done, 0.0, state.probes)
        found = run_pass(
            evaluate, placeholder, segment, state.spacing, state.best, probes, accuracy, incumbent
        )
        again = _needs_finer_pass(state, found, segment, noise, incumbent)
        state = _with_findings(state, found, segment, accuracy)
        fine_step = segment.step * grid.steps / grid.fine_steps
        finer = Spacing(fine_step, jnp.minimum(state.spacing.finest / _REFINEMENT, fine_step))
        following = _enter_next_tail(state, segment, noise)
        following = following._replace(spacing=first_spacing(following.segment))
        state = choose(again & ~state.done, state._replace(spacing=finer), following)
        return state._replace(done=state.done | (state.probes <= 0))

    whole, zero = jnp.asarray(0), jnp.zeros(())
    state = _State(
        segment=whole,
        spacing=first_spacing(whole),
        best=Candidate(
            zero + scale.start, placeholder._replace(converged=jnp.asarray(True)), zero + 1
        ),
        value=zero + scale.low,
        dx_du=scale.dx_du(zero + scale.low),
        tails=jnp.asarray(0),
        probes=zero + grid.max_probes,
        done=jnp.asarray(False),
    )
    state = jax.lax.while_loop(
        lambda state: anywhere(~state.done), advance, per_row(state, placeholder.merit)
    )
    found = state.best.probe
    return found._replace(
        gradient=found.gradient[:-1],
        max_steps=found.max_steps[:-1],
        values={**found.values, name: state.value},
        dx_du={**found.dx_du, name: state.dx_du},
        converged=found.and_converged(is_resolved(scale, state.value)),
        exhausted=found.or_exhausted(state.probes <= 0),
    )


def _with_findings(state: _State, found: Findings, segment: Segment, accuracy: float) -> _State:
    best, scale = found.best, segment.scale
    value = segment.value(best.at)
    dx_du = jnp.where(
        best.at <= segment.start, scale.dx_du(value), jnp.abs(segment.dx_du(best.at, value))
    )
    value, dx_du = choose(best.at != state.best.at, (value, dx_du), (state.value, state.dx_du))
    # If a plateau wins, all that the function does may be hidden in a tail.
    flat = Resolution(segment.step, accuracy, segment.step).is_flat(best.probe)
    on_plateau = flat & (best.tie_break != 0) & ~segment.is_tail
    drawn_into = jnp.where(on_plateau, segment.every_tail, found.tails)
    updated = state._replace(
        best=best, value=value, dx_du=dx_du, tails=state.tails | drawn_into, probes=found.probes
    )
    return choose(state.done, state, updated)


def _needs_finer_pass(
    state: _State, found: Findings, segment: Segment, noise: float, incumbent: Probe | None
) -> Array:
    best = better_of(found.best.probe, incumbent)
    rough, inflected = (worse(best, estimate, noise) for estimate in found.evidence)
    improved = worse(better_of(state.best.probe, incumbent), best, noise)
    # A first pass is too coarse to tell ripples from the inflections of a smooth function.
    needed = jnp.where(
        state.spacing.finest == jnp.inf,
        rough | (found.minima > 1),
        rough | inflected | improved,
    )
    # Near 1, the gaps between floats would look like ripples.
    return needed & (segment.origin == 0)


def _enter_next_tail(state: _State, segment: Segment, noise: float) -> _State:
    """The state at the start of the first tail that is left; done if there is none."""
    count = len(segment.tails)
    if not count:
        return state._replace(done=jnp.asarray(True))
    bit = state.tails & -state.tails
    number = sum((jnp.where(bit == 2**k, k + 1, 0) for k in range(count)), jnp.asarray(0))
    tail = segment._replace(number=number)
    # A minimum that the tail will close on more tightly yields to it in a tie.
    covered = (segment.tails_covering(state.value) != 0) & (state.best.tie_break == 0)
    at = tail.coordinate(state.value)
    best = state.best._replace(
        at=jnp.where(jnp.isnan(at), -jnp.inf, at),
        tie_break=jnp.where(covered, noise / 2, state.best.tie_break),
    )
    entered = state._replace(segment=number, best=best, tails=state.tails - bit)
    return choose(state.done | (bit == 0), state._replace(done=jnp.asarray(True)), entered)
