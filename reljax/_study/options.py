"""Options that vary: as an axis in [options], or row by row from a table's column."""

import itertools
import math
import re
from collections.abc import Collection, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pyarrow as pa

from reljax._base import arrays
from reljax._base.errors import StudyError, located, warn
from reljax._base.files import Files
from reljax._base.text import excerpt, parse_number
from reljax._core.declaration import Choice, Option
from reljax._results.manifest import plain
from reljax._study.headers import QUANTITY
from reljax._study.schema import check_limit
from reljax._tables import Table, normalized

MAX_VARIANTS = 1000

_TRUTH_WORDS = {"yes": True, "y": True, "1": True, "no": False, "n": False, "0": False}


@dataclass(frozen=True)
class Varying:
    """The choices of the options that vary, each as it would be written for a single one."""

    axes: dict[str, list[Any]]
    headers: dict[str, str] = field(default_factory=dict)
    """For each option that the table gives, its header."""
    table_choices: list[dict[str, Any]] = field(default_factory=lambda: [{}])
    """The table's distinct rows of choices, as they first appear."""
    table_codes: np.ndarray = field(default_factory=lambda: np.zeros(1, np.int64))
    """For each row of the table, its position among those."""

    def __post_init__(self) -> None:
        count = len(self.table_choices) * math.prod(map(len, self.axes.values()))
        check_limit(count, "combinations of options", MAX_VARIANTS)

    @property
    def names(self) -> tuple[str, ...]:
        return *self.headers, *self.axes

    @property
    def is_split(self) -> bool:
        """Whether the table's rows go to branches by their codes."""
        return bool(self.headers) or len(self.table_choices) > 1

    def __iter__(self) -> Iterator[tuple[dict[str, Any], np.ndarray | None]]:
        """Each combination that some row has, with the table's rows that have it; None for all."""
        for code, choices in enumerate(self.table_choices):
            rows = np.flatnonzero(self.table_codes == code) if self.is_split else None
            for levels in itertools.product(*self.axes.values()):
                yield choices | dict(zip(self.axes, levels, strict=True)), rows

    @cached_property
    def columns(self) -> dict[str, pa.Array]:
        """For each option, its choice in each combination."""
        combinations = [choices for choices, _ in self]
        return {name: _column([each[name] for each in combinations]) for name in self.names}


def read_axes(options: Mapping[str, Option], written: Mapping[str, Any]) -> Varying:
    """The options that are given as lists, in file order."""
    axes = {}
    for name, levels in written.items():
        if name in options and isinstance(levels, list | tuple | range | np.ndarray):
            with located(f"options.{name}"):
                if not len(levels):
                    raise StudyError("an axis needs at least one value")
                listed = levels.tolist() if isinstance(levels, np.ndarray) else levels
                axes[name] = [_checked(options[name], level) for level in listed]
    return Varying(axes)


def with_table(
    varying: Varying,
    table: Table,
    options: Mapping[str, Option],
    written: Mapping[str, Any],
    parameters: Collection[str],
) -> Varying:
    """Add the columns that are named like an option, and in which some cell is a choice.

    `parameters` are the names that the study sets or optimises.
    """
    headers, columns = {}, []
    for name, option in options.items():
        header = table.find(name)
        replaced = option.replaces
        if header and replaced and (replaced in parameters or table.find(replaced)):
            if any(_choice(option, cell) for cell in set(table.columns[header].texts())):
                warn(f"{table.name}: the column '{header}' is only carried, as {replaced} is given")
        elif header and (column := _read_column(table, header, option, written.get(name))):
            headers[name] = header
            columns.append(column)
        else:
            _warn_of_lookalikes(table, option, written.get(name, option.default))
    positions: dict[tuple[Any, ...], int] = {}
    codes = [positions.setdefault(row, len(positions)) for row in zip(*columns, strict=True)]
    choices = [dict(zip(headers, row, strict=True)) for row in positions]
    return Varying(varying.axes, headers, choices or [{}], np.array(codes or [0] * table.rows))


def _read_column(table: Table, header: str, option: Option, written: Any) -> list[Any] | None:
    """Each row's choice. None if no cell is one, or if every cell is the choice in force."""
    cells = table.columns[header].texts()
    choices = {cell: _choice(option, cell) for cell in set(cells)}
    if all(choice is None for choice in choices.values()):
        return None
    in_force = option.default if written is None else written
    with suppress(StudyError):  # an axis, or a required option that only the table gives
        in_force = _checked(option, in_force)
    for row, cell in enumerate(cells):
        if choices[cell] is None or (written is not None and choices[cell] != in_force):
            reason = f"which is no choice of the option '{option.name}': {option.rule}"
            if choices[cell] is not None:
                reason = (
                    f"but the option '{option.name}' is set to {written!r:.80}. Keep one of the two"
                )
            raise StudyError(
                f"{table.place(row, header)}: the cell holds '{excerpt(cell)}', {reason}"
            )
    repeats = all(choice == in_force for choice in choices.values())
    return None if repeats else [choices[cell] for cell in cells]


def _warn_of_lookalikes(table: Table, option: Option, in_force: Any) -> None:
    """Point out a column that is carried, although it was probably meant to set the option."""
    for header in table.headers:
        name = table.name_of(header)
        if normalized(re.sub(r"[(\[].*", "", name)) != option.name:
            continue
        cells = table.columns[header]
        choices = [_choice(option, cell) for cell in set(cells.texts())]
        unused = f"{table.name}: the column '{header}' does not set the option '{option.name}'"
        if any(choice not in (None, in_force) for choice in choices) and header != table.find(
            option.name
        ):
            warn(f"{unused}. If it should, {table.source.how_to_name(header, option.name)}")
        elif isinstance(option, Choice) and {*choices} == {None} and cells.any_like(QUANTITY):
            warn(f"{unused}, since no cell is one of {option.rule}. It is only carried")


def _choice(option: Option, cell: str) -> Any:
    """The choice that a cell names, or None."""
    number = parse_number(cell.replace(",", "."))
    for reading in (cell if number is None else number, _TRUTH_WORDS.get(cell.lower())):
        if reading is not None:
            with suppress(StudyError):
                return _checked(option, reading)
    return None


def _checked(option: Option, written: Any) -> Any:
    """A choice in its usual spelling."""
    choice = option.choose(written, Files())
    if isinstance(option, Choice):
        return choice
    return written.strip().lower() if isinstance(written, str) else written


def _column(choices: list[Any]) -> pa.Array:
    if all(isinstance(choice, bool) for choice in choices):
        return arrays.booleans(np.array(choices))
    if all(isinstance(choice, int) for choice in choices):
        return arrays.numbers(np.array(choices, np.int64))
    return arrays.strings([_label(plain(choice)).encode() for choice in choices])


def _label(choice: Any) -> str:
    if isinstance(choice, dict):
        return ", ".join(f"{key} = {_label(item)}" for key, item in choice.items())
    return str(choice).strip("<>")
