"""The [optimize] and [sensitivity] sections, checked against the study's names."""

import math
from collections.abc import Collection, Sequence
from dataclasses import replace

import numpy as np

from reljax._analysis.optimize.cost import is_affordable, require_affordable
from reljax._analysis.optimize.problem import Problem, Variable
from reljax._analysis.sensitivity import Sensitivities
from reljax._base.dependencies import dependencies
from reljax._base.errors import StudyError, located, unknown
from reljax._base.expressions import Expression, parse, parse_inequality
from reljax._base.whole import snapped
from reljax._core.declaration import Condition, Parameter, Variant
from reljax._study import schema
from reljax._study.inputs import Formula, Inputs
from reljax._study.ranges import check_conditions, known_values, out_of_range

MAX_CONTINUOUS_VARIABLES = 200


def read_problem(section: schema.Optimize, variant: Variant) -> Problem:
    objective = section.minimize or section.maximize
    if not objective or (section.minimize and section.maximize):
        raise StudyError("optimize: give exactly one of 'minimize' and 'maximize'")
    declared = {parameter.name: parameter for parameter in variant.parameters}
    variables = []
    for name, bounds in section.over.items():
        with located(f"optimize.over.{name}"):
            variables.append(_variable(declared.get(name, Parameter(name)), bounds))
    with located("optimize.subject_to"):
        constraints = tuple(parse_inequality(text) for text in section.subject_to)
    maximize = not section.minimize
    problem = Problem(
        objective, maximize, tuple(variables), constraints, variant.complements, variant.accuracy
    )
    with located("optimize.over"):
        schema.check_limit(
            len(problem.continuous), "continuous variables", MAX_CONTINUOUS_VARIABLES
        )
    method = section.method or ("scan" if is_affordable(problem) else "gradient")
    problem = replace(problem, method=method) if problem.continuous else problem
    require_affordable(problem)
    return problem


def problem_names(problem: Problem) -> dict[str, list[str]]:
    """The names that the problem uses, by the key that uses them."""
    sides = [side for c in problem.constraints for side in (c.smaller, c.larger)]
    return {
        f"optimize.{'maximize' if problem.maximize else 'minimize'}": [problem.objective],
        "optimize.subject_to": [name for side in sides for name in side.names],
        **{
            f"optimize.over.{v.name}": _bound_names(v)
            for v in problem.variables
            if v.computed_bounds
        },
    }


def check_bounds(problem: Problem, inputs: Inputs) -> None:
    """Refuse a bound that is not known before the search, or that one wrong value spoils."""
    conditions = []
    for variable in problem.variables:
        for name in _bound_names(variable):
            optimised = dependencies([name], inputs.of_kind(Formula)).intersection(inputs.variables)
            if optimised or name not in inputs.names:
                raise StudyError(
                    f"optimize.over.{variable.name}: a bound cannot use '{name}', which is not "
                    "known before the search. Write that limit in subject_to. A table's column "
                    f"named like a result is 'input_{name}'"
                )
        parameter = variable.parameter or Parameter(variable.name)
        for name, bound in variable.computed_bounds.items():
            conditions.append(Condition(replace(parameter, name=f"the {name}"), bound))
    if conditions:
        check_conditions(inputs, known_values(inputs), conditions)


def _bound_names(variable: Variable) -> list[str]:
    return [name for bound in variable.computed_bounds.values() for name in bound.names]


def read_sensitivities(
    section: schema.Sensitivity,
    variant: Variant,
    problem: Problem | None,
    inputs: Inputs,
    written: Sequence[str],
    results: Collection[str],
    foreign: Collection[str],
) -> Sensitivities:
    """`written` are the outputs that the study writes, and `results` all that it could.

    `foreign` are the names that only other choices of options have.
    """
    with located("sensitivity.of"):
        of = among("output", section.of or written, [*results, *foreign])
    whole = [parameter.name for parameter in variant.parameters if parameter.integer]
    variables = problem.variables if problem else ()
    whole += [name for v in variables if v.integer for name in _bound_names(v)]
    integers = dependencies([*whole, *inputs.choices], inputs.of_kind(Expression))
    not_numbers = {*inputs.of_kind(Expression), *inputs.variables, *integers}
    not_numbers |= inputs.fit.statistics
    with located("sensitivity.to"):
        numbered = [name for name in inputs.given if name not in not_numbers]
        to = among("parameter", section.to or numbered, [*inputs.names, *foreign])
        for name in to:
            if name in integers:
                raise StudyError(f"'{name}' sets a whole number, so it has no derivative")
            if name in inputs.fit.statistics:
                raise StudyError(f"'{name}' describes the fit, and is no parameter")
            if name in inputs.variables:
                raise StudyError(f"'{name}' is optimised, so it belongs in 'of'")
        if not to:
            raise StudyError("the study gives no continuous parameter a number, so name some")
    kinds = tuple(kind for kind in ("gradient", "elasticity") if kind in section.kinds)
    return Sensitivities(of, to, kinds)


def among(kind: str, names: Sequence[str], known: Collection[str]) -> tuple[str, ...]:
    for name in names:
        if name not in known:
            raise unknown(kind, name, known)
    return tuple(dict.fromkeys(names))


def _variable(parameter: Parameter, bounds: schema.Bounds) -> Variable:
    def number(value: float) -> float:
        value = float(snapped(value, np)) if parameter.integer else value
        if not parameter.allows(value):
            raise StudyError(out_of_range(parameter, value))
        return value

    name, integer = parameter.name, parameter.integer
    match bounds.start, bounds.stop, bounds.values:
        case None, None, [*values]:
            listed = tuple(sorted({*map(number, sorted(values))}))
            return Variable(name, listed[0], listed[-1], integer, listed)
        case float() | str() as start, float() | str() as stop, None:
            ends = _bound("from", start), _bound("to", stop)
        case _:
            raise StudyError("give either 'from' and 'to', or 'values'")
    numbers = [end for end in ends if isinstance(end, float)]
    if numbers and not (numbers[0] <= numbers[-1] and math.isfinite(numbers[-1] - numbers[0])):
        raise StudyError("'from' and 'to' must be finite, with 'from' the smaller")
    low, high = (number(end) if isinstance(end, float) else end for end in ends)
    return Variable(name, low, high, integer, parameter=parameter)


def _bound(key: str, written: float | str) -> float | Expression:
    if not isinstance(written, str):
        return written
    with located(key), np.errstate(all="ignore"):
        expression = parse(written)
        return expression if expression.names else float(expression.evaluate({}))
