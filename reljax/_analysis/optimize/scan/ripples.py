"""Evidence that a grid is too coarse for the function, and the steps of a finer one.

With a Lipschitz constant K, nothing within (f(u) - best) / K of u beats the best, and a finer pass
skips that far (Evtushenko 1971, Numerical methods for finding global extrema: case of a non-uniform
mesh). No such constant is known, so it is estimated from the derivatives nearby.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from reljax._analysis.optimize.merit import (
    FEASIBLE,
    OFF_BY_FACTOR,
    Probe,
    choose,
    merit_to_beat,
    worse,
)
from reljax._analysis.optimize.scan.brackets import Bracket, Resolution
from reljax._numerics.special.real import log

SAFETY = 3
"""How many times steeper than the derivatives seen the function is taken to be."""
MAX_GROWTH = 1.3
"""The largest ratio of two successive steps, so that one small derivative cannot skip far."""

# If the grid resolves a function, |f''| <= _MAX_SECOND c and |f'''| <= _MAX_THIRD c / h, where h
# is the grid's step and c the `implied_curvature` over it.
_MAX_SECOND, _MAX_THIRD = 6.0, 40.0
# In a smaller share of the grid's step, differences of merits may be mere noise.
_MIN_SHARE = 1 / 64
_MIN_WIDTH = 1e-7
# A smooth objective may have one broad peak, but none in so small a share of the grid's step.
_NARROW_PEAK = 1 / 3
# Even steps could meet every ripple at one phase, so the shortest is cut by up to this share,
# along a sawtooth with this many teeth a step.
_JITTER, _JITTER_TEETH = 0.4, 1000


class Evidence(NamedTuple):
    """For each kind of suspect bracket in a pass, a lower estimate of the best point inside one."""

    rough: Probe
    """Brackets that hold a peak, or bend far more than the scan around them suggests."""
    inflected: Probe
    """Brackets whose chord is steeper or flatter than both ends: the curvature changes sign."""


def no_evidence() -> Evidence:
    nothing = Probe(jnp.asarray(jnp.inf), jnp.zeros(()))
    return Evidence(nothing, nothing)


def implied_curvature(bracket: Bracket) -> Array:
    """The curvature of a parabola as steep as the bracket's ends; 0 across two tiers."""
    derivatives = jnp.abs(bracket.left.derivative) + jnp.abs(bracket.right.derivative)
    return jnp.where(
        bracket.one_tier, jnp.maximum(derivatives, 3 * _chord(bracket)) / bracket.width, 0.0
    )


def bends_sharply(bracket: Bracket, curvature: Array, resolution: Resolution) -> Array:
    """Whether it bends far more than the `curvature` that the grid's step around it implies."""
    return _is_telling(bracket) & _shape(bracket, curvature, resolution).sharp


class _Shape(NamedTuple):
    sharp: Array
    peak: Array
    inflection: Array


def _is_telling(bracket: Bracket) -> Array:
    left, right = bracket
    return bracket.one_tier & (bracket.width > _MIN_WIDTH) & ~left.flat & ~right.flat


def _shape(bracket: Bracket, curvature: Array, resolution: Resolution) -> _Shape:
    left, right = bracket
    width, tier, steepest = bracket.width, left.probe.tier, _steepest(bracket)
    # A violation by a factor is a logarithm, so its unit is 1.
    size = jnp.abs(jnp.minimum(left.probe.merit, right.probe.merit)) + (tier == OFF_BY_FACTOR)
    noise = resolution.noise * size
    # At a constraint's edge the grid's step implies nothing.
    usual = (steepest + size / 2) / resolution.step
    curvature = jnp.where(curvature > 0, jnp.maximum(curvature, steepest / resolution.step), usual)

    # The error of the trapezoid rule is width**3 / 12 times the third derivative.
    bend = jnp.abs(right.derivative - left.derivative)
    rise = right.probe.merit - left.probe.merit
    misfit = jnp.abs(rise - width * (left.derivative + right.derivative) / 2) - noise
    misfit = jnp.where(width > _MIN_SHARE * resolution.step, misfit, 0.0)
    sharp = (bend - noise > _MAX_SECOND * curvature * width) | (
        12 * misfit * resolution.step > _MAX_THIRD * curvature * width**3
    )
    peak = (left.rises & (right.falls | (rise < -noise))) | (right.falls & (rise > noise))
    peak &= (tier != FEASIBLE) | (width < _NARROW_PEAK * resolution.step)
    return _Shape(sharp, peak, inflection=misfit > bend * width / 2)


def _steepest(bracket: Bracket) -> Array:
    return jnp.maximum(jnp.abs(bracket.left.derivative), jnp.abs(bracket.right.derivative))


def lower_estimate(bracket: Bracket) -> Probe:
    """The best that a ripple inside it is taken to reach."""
    left, right = (end.probe for end in bracket)
    depth = jnp.maximum(_steepest(bracket) * bracket.width, jnp.abs(right.merit - left.merit))
    estimate = jnp.minimum(left.merit, right.merit) - SAFETY * depth
    unbeaten = Probe(jnp.asarray(FEASIBLE - 1), jnp.zeros(()))
    may_be_feasible = (left.tier != FEASIBLE) & (estimate < 0)
    return choose(may_be_feasible, unbeaten, Probe(left.tier, estimate))


def with_evidence(
    evidence: Evidence, bracket: Bracket, counts: Array, curvature: Array, resolution: Resolution
) -> Evidence:
    """Add what a bracket shows, if it `counts`. `curvature` is that implied by the grid's step."""
    counts &= _is_telling(bracket)
    sharp, peak, inflection = _shape(bracket, curvature, resolution)
    estimate = lower_estimate(bracket)
    rough = counts & (sharp | peak) & worse(evidence.rough, estimate)
    inflected = counts & inflection & worse(evidence.inflected, estimate)
    return Evidence(
        choose(rough, estimate, evidence.rough), choose(inflected, estimate, evidence.inflected)
    )


def next_step(
    step: Array, crossed: Bracket, best: Probe, finest: Array, resolution: Resolution
) -> Array:
    """The step after a bracket: as far as nothing is likely to beat the best.

    It is at least `finest`, less the jitter.
    """
    end = crossed.right
    # Where the function falls by jumps, only the chord shows it.
    steepest = jnp.fmax(jnp.abs(end.derivative), _chord(crossed))
    merit, to_beat = end.probe.merit, merit_to_beat(end.probe.tier, best)
    # A power law is straight in logarithms, and has far longer to fall than its tangent says.
    in_logs = (end.probe.tier == FEASIBLE) & (to_beat > 0)
    gap = jnp.where(in_logs, merit * log(merit / to_beat), merit - to_beat)
    ruled_out = (gap + resolution.noise * jnp.abs(merit)) / (SAFETY * steepest)
    phase = _JITTER_TEETH * end.at / finest
    shortest = finest * (1 - _JITTER * (phase - jnp.floor(phase)))
    return jnp.maximum(jnp.fmin(ruled_out, MAX_GROWTH * step), shortest)


def _chord(bracket: Bracket) -> Array:
    """The size of the mean derivative across a bracket; 0 across two tiers."""
    change = jnp.abs(bracket.right.probe.merit - bracket.left.probe.merit)
    return jnp.where(bracket.one_tier, change / bracket.width, 0.0)
