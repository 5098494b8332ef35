"""A problem whose bounds are inputs, so that one compiled search serves all bounds of a kind.

The kind of a range is what decides the code of its search: the signs of its bounds, whether it
ends near 1, and for whole numbers whether all are tried.
"""

import sys
from dataclasses import replace

from reljax._analysis.optimize.problem import Problem, Variable
from reljax._analysis.optimize.scan.density import is_tried_whole
from reljax._analysis.optimize.scan.segments import ends_near_one
from reljax._base.expressions import Expression

# A kernel is sized for such bounds, and for this many combinations of short ranges of integers.
_TYPICAL_LOW, _TYPICAL_SPAN, _TYPICAL_COMBINATIONS = 0.5, 1e5, 64


def with_bounds_as_inputs(problem: Problem) -> tuple[Problem, dict[str, float]]:
    """The problem with typical bounds of the same kinds, and the inputs that restore its own."""
    ranges = [variable for variable in problem.variables if variable.values is None]
    short = [v for v in ranges if is_tried_whole(problem, v)]
    typical = {v.name: _typical(v) for v in ranges}
    for variable in short:
        count = 1 if variable.low == variable.high and not variable.integer else _each(len(short))
        typical[variable.name] = replace(variable, low=1.0, high=float(count), tried_whole=True)
    inputs = {
        name: float(bound)
        for variable in ranges
        for name, bound in zip(variable.bound_names, (variable.low, variable.high), strict=True)
        if not isinstance(bound, Expression)
    }
    variables = tuple(typical.get(v.name, v) for v in problem.variables)
    return replace(problem, variables=variables), inputs


def _each(ranges: int) -> int:
    return max(round(_TYPICAL_COMBINATIONS ** (1 / ranges)), 2)


def _typical(variable: Variable) -> Variable:
    low, high = variable.low, variable.high
    if not isinstance(low, Expression):
        low = _by_sign(low, -_TYPICAL_SPAN, _TYPICAL_LOW)
    if not isinstance(high, Expression):
        high = 1.0 if ends_near_one(high) else _by_sign(high, -1.0, _TYPICAL_SPAN)
    return replace(variable, low=low, high=high)


def _by_sign(bound: float, if_negative: float, if_positive: float) -> float:
    """A kernel takes a subnormal number for 0, so such a bound is of that kind."""
    if abs(bound) < sys.float_info.min:
        return 0.0
    return if_negative if bound < 0 else if_positive
