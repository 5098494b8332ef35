"""Refusing, before any work, a value that is wrong on its own.

A bad combination of values is no fault of any one of them: it makes its rows `invalid`.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from reljax._base.dependencies import dependencies, topological_order
from reljax._base.errors import StudyError
from reljax._base.expressions import Expression
from reljax._base.whole import snapped
from reljax._core.declaration import Condition, Parameter, Variant, shown
from reljax._study.factors import Listed, Spaced
from reljax._study.inputs import Inputs

_MAX_REPORTED = 8
_MAX_OF_AN_AXIS = 2**20
"""How many values from the start of a spaced axis are checked."""


class Known(NamedTuple):
    """The values that a name takes, and where the user wrote each."""

    values: np.ndarray
    place: Callable[[int], str]


def check_ranges(inputs: Inputs, variant: Variant) -> None:
    known = known_values(inputs)
    named = [p for p in variant.parameters if p.name in inputs.given]
    conditions = [Condition.own_range(p) for p in named]
    check_conditions(inputs, known, [*conditions, *variant.conditions])


def check_conditions(
    inputs: Inputs, known: dict[str, Known], conditions: Sequence[Condition]
) -> None:
    faults: dict[str, None] = {}
    for condition in conditions:
        roots = inputs.roots(condition.expression.names)
        if roots <= known.keys() and (len(roots) == 1 or roots <= inputs.constants.keys()):
            faults |= dict.fromkeys(_faults(inputs, known, condition, sorted(roots)))
        if len(faults) > _MAX_REPORTED:
            break
    if faults:
        more = ["and more"] * (len(faults) > _MAX_REPORTED)
        raise StudyError("\n".join([*list(faults)[:_MAX_REPORTED], *more]))


def known_values(inputs: Inputs) -> dict[str, Known]:
    def in_study(name: str, values: Any) -> Known:
        return Known(np.atleast_1d(values), lambda _: f"parameters.{name}")

    def in_table(name: str) -> Known:
        return Known(inputs.columns[name], lambda row: inputs.place(row, name))

    known = {name: in_study(name, value) for name, value in inputs.constants.items()}
    for name, axis in inputs.of_kind(Listed | Spaced).items():
        # A spaced axis is monotonic, so its start and its last value stand for the rest.
        head = axis.length if isinstance(axis, Listed) else min(axis.length, _MAX_OF_AN_AXIS)
        ends = [*axis.levels(0, head), *axis.levels(axis.length - 1, axis.length)]
        known[name] = in_study(name, np.concatenate(ends))
    return known | {name: in_table(name) for name in inputs.headers}


def evaluate(inputs: Inputs, expression: Expression, roots: dict[str, Any]) -> np.ndarray:
    """An expression's values on the host, from those of its roots."""
    formulas = inputs.of_kind(Expression)
    values = dict(roots)
    with np.errstate(all="ignore"):
        used = dependencies(expression.names, formulas) & formulas.keys()
        for name in topological_order({name: formulas[name] for name in used}):
            values[name] = formulas[name].evaluate(values)
            if name in inputs.integers:
                values[name] = snapped(values[name], np)
        return np.atleast_1d(expression.evaluate(values))


def out_of_range(quantity: Parameter, value: float) -> str:
    return quantity.refusal(value)


def _faults(
    inputs: Inputs, known: dict[str, Known], condition: Condition, roots: list[str]
) -> Iterator[str]:
    quantity, expression = condition
    values = evaluate(inputs, expression, {root: known[root].values for root in roots})
    with np.errstate(invalid="ignore"):
        values = snapped(values, np) if quantity.integer else values
        wrong = np.flatnonzero(~quantity.allows(values))[: _MAX_REPORTED + 1]
    for index in wrong.tolist():
        reason = out_of_range(quantity, values[index])
        if roots == [quantity.name]:
            yield f"{known[quantity.name].place(index)}: {reason}"
        elif len(roots) == 1:
            source = known[roots[0]]
            given = shown(source.values[index])
            yield f"{source.place(index)}: with {roots[0]} = {given}, {reason}"
        else:
            yield reason
