"""The [select] section: its criteria, and the group of each row."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from reljax._analysis.reductions.selection import Criteria
from reljax._base import arrays
from reljax._base.errors import StudyError, located
from reljax._base.expressions import parse_inequality
from reljax._study.factors import Factor
from reljax._study.inputs import COUNTS, Inputs
from reljax._study.options import Varying
from reljax._study.requests import among
from reljax._study.schema import Study, check_limit

MAX_GROUPS = 10**7
MAX_KEPT = 2 * 10**7
"""The rows that a selection keeps are in memory, at 16 bytes each and 8 for each objective."""

_MAX_OBJECTIVES = 3


class GroupKey(NamedTuple):
    """How one dimension of the rows divides them into groups."""

    dimension: int
    """Its position among the table, the option axes and the parameters' axes."""
    codes: np.ndarray
    """For each level, the position of its values."""
    values: dict[str, pa.Array]
    """For each name in `by`, its value at each code."""

    @property
    def length(self) -> int:
        return len(next(iter(self.values.values())))


@dataclass(frozen=True, eq=False)
class Selection:
    criteria: Criteria
    keys: tuple[GroupKey, ...]
    """A group's number is a mixed-radix index of their codes."""

    @property
    def groups(self) -> int:
        return math.prod(key.length for key in self.keys)

    def describe_group(self, group: int) -> str:
        codes = np.unravel_index(group, [key.length for key in self.keys])
        pairs = zip(self.keys, codes, strict=True)
        return " and ".join(
            f"{n} = {x[code]}" for key, code in pairs for n, x in key.values.items()
        )


def read_criteria(study: Study) -> Criteria | None:
    if (section := study.select) is None:
        return None
    if study.sobol:
        raise StudyError("[select] picks among designs, and [sobol] gives indices: use one of them")
    with located("select.where"):
        where = tuple(map(parse_inequality, section.where))
    objectives = (*((n, False) for n in section.minimize), *((n, True) for n in section.maximize))
    with located("select"):
        if not (where or objectives):
            raise StudyError("give 'where', 'minimize' or 'maximize'")
        if len(dict(objectives)) < len(objectives):
            raise StudyError("an objective is named twice")
        if len(objectives) > _MAX_OBJECTIVES:
            raise StudyError(f"a Pareto front has two or three objectives, not {len(objectives)}")
        if section.count is not None and len(objectives) != 1:
            raise StudyError("'count' needs exactly one objective: a front or a filter keeps all")
    return Criteria(where, objectives, section.count or 1)


def read_groups(
    by: Sequence[str],
    inputs: Inputs,
    carried: Mapping[str, pa.Array],
    varying: Varying,
    axes: Sequence[Factor],
) -> tuple[GroupKey, ...]:
    """`carried` are the table's unused columns, by their names in the result."""
    options, stride = varying.columns, math.prod(map(len, varying.axes.values()))
    dimensions: list[Mapping[str, Any]] = []
    if table := inputs.table:
        of_table = (name for name in inputs.columns if name in (*inputs.headers, *COUNTS))
        numbers = {name: arrays.nullable(inputs.columns[name]) for name in of_table}
        branches = arrays.numbers(varying.table_codes * stride)
        dimensions.append(
            {**carried, **numbers, **{n: options[n].take(branches) for n in varying.headers}}
        )
        # A column also goes by its header, in any spelling.
        headers = {
            **inputs.headers,
            **varying.headers,
            **dict(zip(carried, inputs.carried, strict=True)),
        }
        names = {header: name for name, header in headers.items()}
        by = [
            n if n in (*headers, *options, *inputs.entries) else names.get(table.find(n) or n, n)
            for n in by
        ]
    for name, levels in varying.axes.items():
        stride //= len(levels)
        dimensions.append(
            {name: options[name].take(arrays.numbers(np.arange(len(levels)) * stride))}
        )
    dimensions += (dict.fromkeys(axis.names, axis) for axis in axes)

    known = [name for dimension in dimensions for name in dimension]
    with located("select.by"):
        among("table column, option or axis", by, known)
        grouped = ({n: _values(x) for n, x in each.items() if n in by} for each in dimensions)
        keys = tuple(_key(position, values) for position, values in enumerate(grouped) if values)
        check_limit(math.prod(key.length for key in keys), "groups", MAX_GROUPS)
    return keys


def _values(column: pa.Array | Factor) -> pa.Array:
    if isinstance(column, pa.Array):
        return column
    check_limit(column.length, "groups", MAX_GROUPS)
    return arrays.numbers(column.levels(0, column.length)[0])


def _key(dimension: int, columns: Mapping[str, pa.Array]) -> GroupKey:
    """Levels with equal values share a code. Empty cells are equal."""
    encoded = (column.dictionary_encode(null_encoding="encode") for column in columns.values())
    codes = np.array([arrays.floats(column.indices) for column in encoded], np.int64)
    _, first, inverse = np.unique(codes, axis=1, return_index=True, return_inverse=True)
    values = {name: column.take(arrays.numbers(first)) for name, column in columns.items()}
    return GroupKey(dimension, inverse.ravel(), values)
