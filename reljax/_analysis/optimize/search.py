"""Turns the function of a row into the function of that row's optimum."""

from collections.abc import Sequence
from functools import partial, reduce
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero

from reljax._analysis.optimize.bounds import computed_bounds
from reljax._analysis.optimize.gradient.multistart import gradient_jacobian
from reljax._analysis.optimize.implicit import optimum_jacobian
from reljax._analysis.optimize.merit import (
    FEASIBLE,
    INVALID,
    Probe,
    needed_names,
    violation,
)
from reljax._analysis.optimize.nested import nested_search
from reljax._analysis.optimize.problem import Problem
from reljax._analysis.optimize.scan.compiling import with_padded_batches
from reljax._base.status import Flag, Status, inaccurate, invalid
from reljax._core.row import Flags, Outcome, RowFunction, Values, raised
from reljax._numerics.addition import total
from reljax._numerics.derivatives import not_differentiated

GAVE_UP = Flag(Status.not_converged, "the search found no point that passes its test of optimality")
NOT_UNIMODAL = inaccurate("the fast path of the search gave up")
NO_VALID_POINT = invalid("the objective or a constraint is undefined at every point tried")


def optimized(function: RowFunction, problem: Problem) -> RowFunction:
    """The row function that does not take the problem's variables, but chooses them.

    It is differentiable once, in either mode, and the derivative follows the optimum.
    """

    @jax.custom_jvp
    def solve(inputs: Values) -> Probe:
        found = with_padded_batches(lambda row: nested_search(function, problem, row, {}, {}))(
            inputs
        )
        # With no variables there was no search, and the point is only judged.
        converged = found.and_converged(
            ~jnp.asarray(found.exhausted if problem.variables else False)
        )
        # As a float, since a derivative rule has to give every result a tangent.
        return found._replace(converged=converged.astype(float), exhausted=None)

    def jacobian(perturbed: list[str], inputs: Values, optimum: Probe) -> Sequence[Any]:
        rule = optimum_jacobian if problem.method == "scan" else gradient_jacobian
        return rule(function, problem, inputs, optimum, perturbed)

    def follow(primals: tuple[Values], tangents: tuple[Any]) -> tuple[Probe, Probe]:
        (inputs,), (changes,) = primals, tangents
        optimum = solve(inputs)
        perturbed = [name for name in inputs if not isinstance(changes[name], SymbolicZero)]
        zero_tangents = jax.tree.map(
            lambda x: SymbolicZero(jax.typeof(x).to_tangent_aval()), optimum
        )
        if not (perturbed and problem.continuous):
            return optimum, zero_tangents
        columns = not_differentiated(partial(jacobian, perturbed))(inputs, optimum)
        change = jax.tree.map(
            lambda *row: total(d * changes[name] for d, name in zip(row, perturbed, strict=True)),
            *columns,
        )
        followed = {v.name: change[i] for i, v in enumerate(problem.continuous)}
        return optimum, zero_tangents._replace(values={**zero_tangents.values, **followed})

    solve.defjvp(follow, symbolic_zeros=True)

    def at_optimum(inputs: Values, wanted: frozenset[str]) -> Outcome:
        bounds, bound_flags = computed_bounds(function, problem, inputs)
        inputs = {**inputs, **bounds}
        optimum = solve({name: jnp.asarray(value, float) for name, value in inputs.items()})
        point = {v.name: optimum.values[v.name] for v in problem.variables}
        ends = {
            name: end
            for variable in problem.variables
            for name, end in zip(variable.bound_names, variable.bounds(inputs), strict=True)
        }
        values, flags = function(
            {**inputs, **point}, wanted.difference(ends) | needed_names(problem)
        )
        # The model's flags are those of a made-up point if the bounds make no sense.
        senseless = raised(bound_flags, Status.invalid)
        if bounds:
            flags = {flag: applies & ~senseless for flag, applies in flags.items()}
        flags = {**flags, **{f: flags.get(f, False) | x for f, x in bound_flags.items()}}
        values = _as_judged(problem, {**values, **ends, **point}, optimum)
        nowhere_valid = (optimum.tier == INVALID) & ~raised(flags, Status.invalid)
        own = {**_flags(problem, values, optimum), NO_VALID_POINT: nowhere_valid}
        if problem.fast_path:
            # No worse flag, of a point that is not the optimum, may keep the row from the fallback.
            gave_up = own.pop(GAVE_UP) & ~senseless
            kept = {flag: applies & ~gave_up for flag, applies in {**flags, **own}.items()}
            return Outcome(values, {**kept, NOT_UNIMODAL: gave_up})
        return Outcome(values, {**flags, **own})

    return at_optimum


def _as_judged(problem: Problem, values: Values, optimum: Probe) -> Values:
    """The values, with the very digits on which the search judged the constraints.

    The compiler may round the same formula differently in two places. Near 1 a probability was
    judged by its complement, and only the correctly rounded difference is sure to agree.
    """
    judged = dict(optimum.values)
    for name, complement in problem.complements.items():
        if name in judged and complement in judged:
            other = optimum.values[complement]
            judged[name] = jnp.where(other < 0.5, 1 - other, judged[name])
    return {**values, **{name: _with_digits(values[name], judged[name]) for name in judged}}


@jax.custom_jvp
def _with_digits(value: Array, digits: Array) -> Array:
    """Equal to `digits`, with the derivative of `value`."""
    return digits


_with_digits.defjvp(lambda primals, tangents: (primals[1], tangents[0]))


def _flags(problem: Problem, values: Values, optimum: Probe) -> Flags:
    flags = {GAVE_UP: jnp.asarray(optimum.converged) == 0}
    for variable in problem.variables:
        if variable.values is None:
            for side, bound in zip(("lower", "upper"), variable.bounds(values), strict=True):
                cause = f"{variable.name} is best at its {side} bound"
                flags[Flag(Status.at_bound, cause)] = values[variable.name] == bound
    if problem.constraints:
        met = reduce(
            jnp.logical_and, (violation(problem, c, values).met for c in problem.constraints)
        )
        texts = " and ".join(constraint.text for constraint in problem.constraints)
        missed = ~met & (optimum.tier != FEASIBLE)
        if problem.method == "gradient":
            missed &= ~flags[GAVE_UP]  # a local search that was cut short has shown nothing
        flags[Flag(Status.infeasible, f"nothing within the bounds meets {texts}")] = missed
    return flags
