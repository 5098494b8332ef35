"""How finely the scan searches each variable, and how many evaluations that takes."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from reljax._analysis.optimize.problem import Problem, Variable
from reljax._analysis.optimize.scale import Number, Scale, namespace

_TRY_ALL_UP_TO = 4096
# A range of up to this many passes' worth of whole numbers is always tried whole.
_TRY_ALL_PASSES = 3
_PROBES_TO_REFINE = 12
# What the gradient method takes in place of the scans of the continuous variables.
_GRADIENT_PROBES, _GRADIENT_PROBES_A_VARIABLE = 100, 10
# A cost is estimated before any row is known, with these in place of bounds that are expressions.
_TYPICAL_RANGE, _TYPICAL_WHOLE_RANGE = (1.0, 1e6), (1.0, 1e3)


class _Density(NamedTuple):
    steps_per_decade: float
    min_steps: int
    refinement: int
    whole_numbers: int
    max_continuous_probes: int
    max_integer_probes: int


# For one variable, two, and more. Nested searches multiply, so their scans are thinner.
_DENSITIES = (
    _Density(2, 12, 6, 128, 50_000, 200_000),
    _Density(2, 8, 3, 32, 5000, 20_000),
    _Density(1.25, 6, 2, 16, 2000, 2000),
)


class Grid(NamedTuple):
    """Into how many steps the range of a continuous variable is cut."""

    steps: Number
    fine_steps: Number
    """The steps of the second pass, for a row that turns out to have several local minima."""
    max_probes: Number
    """The number of evaluations after which the search gives up."""


class Enumeration(NamedTuple):
    """How the values of a discrete variable are tried."""

    choices: Number
    points: Number
    """How many values one pass tries: all the choices, where that is affordable."""
    max_probes: Number
    is_complete: bool = False
    """Whether it is known while tracing that one pass tries all the choices."""


def grid(problem: Problem, scale: Scale) -> Grid:
    density, xp = _density(problem), namespace(scale.start, scale.end)
    decades = (scale.end - scale.start) / math.log(10)
    steps = xp.maximum(density.min_steps, xp.ceil(xp.round(density.steps_per_decade * decades, 6)))
    fine_steps = density.refinement * steps
    return Grid(steps, fine_steps, density.max_continuous_probes + fine_steps)


def enumeration(problem: Problem, variable: Variable, inputs: Mapping[str, Any]) -> Enumeration:
    """How many of the variable's values to try. `inputs` hold the bounds that are expressions."""
    density, choices = _density(problem), _choices(variable, inputs)
    if variable.values or variable.tried_whole:
        return Enumeration(choices, choices, choices, True)
    try_all = _is_short(problem, choices)
    if namespace(try_all) is not np or not try_all:
        combinations = math.prod(_choices(v, inputs) for v in problem.discrete)
        try_all |= combinations * _continuous_probes(problem, inputs) <= _TRY_ALL_UP_TO
    xp = namespace(try_all)
    points = xp.where(try_all, choices, density.whole_numbers)
    max_probes = xp.maximum(density.max_integer_probes, points)
    return Enumeration(choices, points, max_probes, xp is np and bool(try_all))


def is_tried_whole(problem: Problem, variable: Variable) -> bool:
    """Whether that holds in every row, whatever the bounds that are expressions come to."""
    if variable.computed_bounds or not variable.is_discrete:
        return False
    if any(each.computed_bounds for each in problem.variables):
        return _is_short(problem, _choices(variable, {}))
    return enumeration(problem, variable, {}).is_complete


def expected_probes(problem: Problem, inputs: Mapping[str, float] | None = None) -> float:
    """The evaluations of the model that a smooth row needs. `inputs` may replace its bounds."""
    bounds = {**_typical_bounds(problem), **(inputs or {})}
    probes = _continuous_probes(problem, bounds)
    for variable in problem.discrete:
        choices, points, *_ = enumeration(problem, variable, bounds)
        # Each further pass covers three steps of the one before.
        passes = 1 if points >= choices else math.ceil(math.log(choices / points, points / 3) + 1)
        probes *= points * passes
    return float(probes)


def _density(problem: Problem) -> _Density:
    return _DENSITIES[min(len(problem.variables), len(_DENSITIES)) - 1]


def _is_short(problem: Problem, choices: Number) -> Any:
    return choices <= _TRY_ALL_PASSES * _density(problem).whole_numbers


def _choices(variable: Variable, inputs: Mapping[str, Any]) -> Number:
    low, high = variable.bounds(inputs)
    return float(len(variable.values)) if variable.values else high - low + 1.0


def _continuous_probes(problem: Problem, inputs: Mapping[str, Any]) -> Number:
    if problem.method == "gradient":
        return _GRADIENT_PROBES + _GRADIENT_PROBES_A_VARIABLE * len(problem.continuous)
    grids = (grid(problem, Scale.between(*v.bounds(inputs))) for v in problem.continuous)
    with np.errstate(over="ignore"):
        return math.prod(each.steps + _PROBES_TO_REFINE for each in grids)


def _typical_bounds(problem: Problem) -> dict[str, float]:
    bounds: dict[str, float] = {}
    for variable in problem.variables:
        if variable.computed_bounds:
            typical = _TYPICAL_WHOLE_RANGE if variable.integer else _TYPICAL_RANGE
            bounds.update(zip(variable.bound_names, typical, strict=True))
    return bounds
