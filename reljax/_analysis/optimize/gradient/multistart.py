"""The best local minimum from several starts, and its derivatives.

Each start is followed roughly, and the best is refined. If that fails, or a variable that has no
effect there is better off elsewhere in its range, the search goes on from that point.
"""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from reljax._analysis.optimize.gradient.augmented_lagrangian import Estimate, local_minimum
from reljax._analysis.optimize.gradient.newton import Solution, System, refine
from reljax._analysis.optimize.gradient.program import (
    NEGLIGIBLE,
    Program,
    constraint_sides,
    constraint_units,
    lagrangian,
    lagrangian_weights,
)
from reljax._analysis.optimize.implicit import Neighbourhood
from reljax._analysis.optimize.merit import (
    FEASIBLE,
    INVALID,
    Probe,
    choose,
    needed_names,
    worse,
)
from reljax._analysis.optimize.problem import Problem
from reljax._analysis.optimize.scale import Number, Scale, namespace
from reljax._base.status import Status
from reljax._core.row import Outcome, RowFunction, Values, raised
from reljax._numerics.branching import anywhere

STARTS = 4
# Invalid starts are replaced, from this many candidates in all.
_CANDIDATES = 16
# That of the augmented Lagrangian method in each round.
_TOLERANCES = (1e-3, 1e-5, 1e-7, 1e-9)
# Along a variable with no effect, so many points are tried.
_PLATEAU_POINTS = 49
_TIE = 10 * NEGLIGIBLE


class _Round(NamedTuple):
    number: Array
    start: Array
    estimate: Estimate
    solution: Solution
    done: Array


def gradient_search(
    function: RowFunction, problem: Problem, inputs: Values, outer: Values
) -> Probe:
    """The best probe over the continuous variables, with the discrete ones at `outer`."""
    names = [variable.name for variable in problem.continuous]

    def of_variables(x: Array, _: Array) -> Outcome:
        at = {**inputs, **outer, **dict(zip(names, x, strict=True))}
        values, flags = function(at, needed_names(problem))
        return Outcome({**at, **values}, flags)

    scale = _scale(problem, inputs)
    starts = (
        jnp.asarray(scale.start)[None] + start_shares(len(names)) * (scale.end - scale.start)[None]
    )
    program = Program(problem, of_variables, scale, jnp.ones(0), jnp.zeros(0))
    program = program._replace(units=_units(program, starts))
    found = _rounds(program, starts)

    estimate, solution = found.estimate, found.solution
    x, feasible = scale.value(solution.u), estimate.tier == FEASIBLE
    converged = found.done & solution.converged
    merit = jnp.where(feasible & converged, solution.at.terms[0], estimate.merit)
    judged = {name: x for name, x in solution.at.judged.items() if name not in {*inputs, *outer}}
    # The least violation may lie on a kink, where only the first method can find it.
    out_of_reach = (
        ~feasible & estimate.finished & ~solution.at.met & (found.start == solution.u).all()
    )
    return Probe(
        estimate.tier,
        merit,
        values={**judged, **dict(zip(names, x, strict=True))},
        converged=converged | out_of_reach,
        exhausted=~converged & ~estimate.finished,
        multipliers=jnp.append(jnp.where(converged, 1.0, jnp.nan), solution.multipliers),
        units=program.units,
    )


def gradient_jacobian(
    function: RowFunction,
    problem: Problem,
    inputs: Values,
    optimum: Probe,
    perturbed: Sequence[str],
) -> list[Array]:
    """As `implicit.optimum_jacobian`, but with one Hessian, the Lagrangian's, and no kinks."""
    assert optimum.multipliers is not None
    assert optimum.units is not None
    near = Neighbourhood(function, problem, inputs, optimum, perturbed)
    x, p, free = map(jnp.stack, (near.x, near.p, near.free))
    scale, feasible = _scale(problem, inputs), optimum.tier == FEASIBLE
    program = Program(problem, lambda *at: Outcome(near.values(*at)), scale, optimum.units, p)
    converged, multipliers = optimum.multipliers[0] == 1, optimum.multipliers[1:]
    expansion = program.second_order(x, multipliers, feasible)
    weights = lagrangian_weights(expansion.at.terms, multipliers, feasible)
    system = System.of(expansion, weights, free, multipliers > 0)
    b, r = jax.vmap(system.scaled, 1, 1)(expansion.du_dp, expansion.dp[1:])
    dx_dp = (scale.dx_du(x) * system.du_dv)[:, None] * system.active.step(system.hessian, b, r)
    return [*near.jacobian(jnp.where(converged, dx_dp, jnp.nan), weights @ expansion.dp).T]


def start_shares(count: int) -> np.ndarray:
    """Where the starts lie in each variable's range, from 0 to 1: (candidates, variables).

    First come the centre, a point in the lower third and one in the upper: with many variables, a
    random point is never low or high in all of them.
    """
    shares = np.random.RandomState(0).uniform(size=(_CANDIDATES, count))
    shares[:3] = np.full(count, 0.5), shares[1] / 3, 1 - shares[2] / 3
    return shares


def _scale(problem: Problem, inputs: Values) -> Scale:
    def stacked(bounds: Iterable[tuple[Number, Number]]) -> tuple[Number, Number]:
        low, high = (namespace(*ends).array(ends, float) for ends in zip(*bounds, strict=True))
        return low, high

    like = stacked(variable.bounds_as_written(inputs) for variable in problem.continuous)
    return Scale.between(*stacked(variable.bounds(inputs) for variable in problem.continuous), like)


def _units(program: Program, starts: Array) -> Array:
    def sample(u: Array) -> tuple[Array, Array]:
        values, flags = program.function(program.scale.value(u), program.p)
        return constraint_sides(program.problem, values), ~raised(flags, Status.invalid)

    if not program.problem.constraints:
        return jnp.ones(0)
    return constraint_units(*lax.map(sample, starts))


def _rounds(program: Program, starts: Array) -> _Round:
    def advance(old: _Round) -> _Round:
        first = old.number == 0
        candidates = jnp.where(first, starts, old.start[None, :])
        runs = jnp.where(old.done, 0, jnp.where(first, STARTS, 1))
        tolerance = jnp.asarray(_TOLERANCES)[old.number]
        estimate = _best_start(program, candidates, runs, old.solution.multipliers, tolerance)
        wanted = ~old.done & (estimate.tier != INVALID)
        solution = refine(program, estimate, wanted)
        start = _off_plateaus(program, solution, estimate.tier == FEASIBLE)
        done = ~wanted | (solution.converged & (start == solution.u).all())
        new = _Round(old.number, start, estimate, solution, done)
        # A point that meets the constraints is not given up for one that does not.
        lost = old.solution.at.met & (old.estimate.tier < estimate.tier)
        given_up = old._replace(
            solution=old.solution._replace(converged=jnp.asarray(False)), done=jnp.asarray(True)
        )
        new = choose(old.done, old, choose(lost, given_up, new))
        return new._replace(number=old.number + 1)

    estimate = _no_estimate(program, starts[0])
    unsolved = Solution.none(program, estimate)
    return lax.while_loop(
        lambda state: anywhere(~state.done) & (state.number < len(_TOLERANCES)),
        advance,
        _Round(jnp.asarray(0), starts[0], estimate, unsolved, jnp.asarray(False)),
    )


def _best_start(
    program: Program, candidates: Array, runs: Array, multipliers: Array, tolerance: Array
) -> Estimate:
    """The best estimate from the first `runs` candidates that are valid."""

    def advance(state: tuple[Array, Array, Estimate]) -> tuple[Array, Array, Estimate]:
        k, left, best = state
        new = local_minimum(program, candidates[k], multipliers, tolerance, left > 0)
        better = worse(Probe(best.tier, best.merit), Probe(new.tier, new.merit))
        return k + 1, left - (new.tier != INVALID), choose(better, new, best)

    return lax.while_loop(
        lambda state: anywhere(state[1] > 0) & (state[0] < len(candidates)),
        advance,
        (jnp.asarray(0), runs, _no_estimate(program, candidates[0])),
    )[2]


def _no_estimate(program: Program, u: Array) -> Estimate:
    zero = jnp.zeros(())
    return Estimate(u, jnp.zeros(len(program.units)), zero + INVALID, zero, zero, jnp.asarray(True))


def _off_plateaus(program: Program, solution: Solution, feasible: Array) -> Array:
    """The point, with each unsettled variable in turn at its best on a grid.

    A variable on a plateau meets the KKT conditions, though a minimum may lie beside it. Of equal
    points a bound is taken, as in a scan.
    """
    scale, multipliers = program.scale, solution.multipliers
    shares = jnp.asarray(np.linspace(0, 1, _PLATEAU_POINTS))

    def value(u: Array) -> Array:
        at = program.evaluate(scale.value(u))
        breaks = (
            feasible
            & ((multipliers == 0) & (at.terms[1:] > jnp.maximum(solution.at.terms[1:], 0))).any()
        )
        return jnp.where(at.valid & ~breaks, lagrangian(at.terms, multipliers, feasible), jnp.inf)

    def advance(state: tuple[Array, Array]) -> tuple[Array, Array]:
        u, left = state
        chosen = left & (jnp.cumsum(left) == 1)
        grid = scale.start[None] + shares[:, None] * (scale.end - scale.start)[None]
        # In order of preference: (points, variables).
        points = jnp.concatenate([grid[:1], scale.end[None], u[None], grid[1:-1]])
        points = jnp.where(chosen[None, :], points, u[None, :])
        values = lax.map(value, points)
        least = values.min()
        as_good = values <= least + _TIE * jnp.abs(least)
        # In an infeasible row, a variable that cannot help stays where the objective put it.
        stays = ~feasible & as_good[2]
        return jnp.where(stays, u, points[jnp.argmax(as_good)]), left & ~chosen

    start = solution.u, solution.unsettled
    return lax.while_loop(lambda state: anywhere(state[1].any()), advance, start)[0]
