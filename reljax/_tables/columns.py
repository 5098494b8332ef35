"""A column of text, of numbers, or of both as a spreadsheet mixes them."""

import datetime
import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from numbers import Integral, Real

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from reljax._base import arrays
from reljax._tables import numerals

ERRORS = {
    0: "#NULL!",
    7: "#DIV/0!",
    15: "#VALUE!",
    23: "#REF!",
    29: "#NAME?",
    36: "#NUM!",
    42: "#N/A",
}
"""A spreadsheet's errors, by the codes of Excel's binary formats."""
UNCALCULATED = "#UNCALCULATED!"
"""Stands in a workbook's cell for a formula that was saved without its value."""

_ERROR = re.compile(r"#[A-Z][A-Z/0]+[!?]|#N/A|Err:[0-9]{3}")
_BLOCK_ROWS = 65_536
_MAX_FLOAT_BITS = 1023


@dataclass(frozen=True)
class Column:
    cells: pa.ChunkedArray
    stored: np.ndarray | None = None
    """In a mixed column, the cells that were stored as numbers; NaN at the others."""

    @classmethod
    def mixed(cls, cells: Sequence[object]) -> "Column":
        text = arrays.strings([as_text(cell).encode(errors="replace") for cell in cells])
        return cls(pa.chunked_array([text]), np.array([_stored(cell) for cell in cells]))

    def take(self, rows: np.ndarray) -> "Column":
        stored = None if self.stored is None else self.stored[rows]
        return Column(self.cells.take(arrays.numbers(rows)), stored)

    def typed_blocks(self) -> Iterator[tuple[int, pa.Array]]:
        """The cells held as text, the others left empty, in blocks, each with its first row."""
        if self.cells.type not in (pa.string(), pa.large_string()):
            return
        empty = arrays.string("")
        for start in range(0, len(self.cells), _BLOCK_ROWS):
            block = self.cells.slice(start, _BLOCK_ROWS).combine_chunks().cast(pa.string())
            if self.stored is not None:
                is_text = np.isnan(self.stored[start : start + _BLOCK_ROWS])
                block = pc.if_else(arrays.booleans(is_text), block, empty)
            yield start, pc.coalesce(block, empty) if block.null_count else block

    def values(self, mark: str) -> np.ndarray:
        """The column in float64 under a decimal mark, with NaN where a cell is not a number."""
        kind = self.cells.type
        if pa.types.is_decimal(kind):  # Arrow's direct cast is not correctly rounded.
            return arrays.floats(self.cells.cast(pa.large_string()).combine_chunks())
        if pa.types.is_integer(kind) or pa.types.is_floating(kind):
            return arrays.floats(self.cells.combine_chunks())
        result = arrays.aligned(len(self.cells))
        result.fill(np.nan)
        for start, block in self.typed_blocks():
            result[start : start + len(block)] = numerals.values(block, mark)
        if self.stored is not None:
            np.copyto(result, self.stored, where=~np.isnan(self.stored))
        return result

    def first_decisive(self) -> tuple[int, str] | None:
        """The first row whose text is a number under one decimal mark only, and that mark."""
        for start, block in self.typed_blocks():
            if found := numerals.first_decisive(block):
                return start + found[0], found[1]
        return None

    def first_ambiguous(self, marks: str) -> int | None:
        """The first row like 1,250, whose value depends on what one of `marks` means."""
        for start, block in self.typed_blocks():
            if (row := numerals.first_ambiguous(block, marks)) is not None:
                return start + row
        return None

    def any_numeral(self) -> bool:
        """Whether some cell of text is a number."""
        return any(numerals.any_numeral(block) for _, block in self.typed_blocks())

    def all_numerals(self) -> bool:
        """Whether each cell of text is a number or empty."""
        return all(numerals.all_numerals(block) for _, block in self.typed_blocks())

    def any_like(self, pattern: str) -> bool:
        """Whether the text of some cell matches. Cells of another type go by the first one."""
        if self.cells.type in (pa.string(), pa.large_string()):
            return bool(pc.any(pc.match_substring_regex(self.cells, pattern)).as_py())
        first = self.cells.filter(pc.invert(self.cells.is_null(nan_is_null=True)))[:1]
        return Column.mixed(first.to_pylist()).any_like(pattern)

    def texts(self) -> list[str]:
        return [as_text(cell).strip() for cell in self.cells.to_pylist()]

    def text(self, row: int) -> str:
        return as_text(self.cells[row].as_py()).strip()


def is_error(cell: str) -> bool:
    """Whether text is a spreadsheet's error, or stands for a formula with no saved value."""
    return _ERROR.fullmatch(cell) is not None


def as_text(cell: object) -> str:
    """A cell as a spreadsheet shows it: 7 and not 7.0, a date without its midnight."""
    match cell:
        case None:
            return ""
        case bool():
            return "TRUE" if cell else "FALSE"
        case float():
            return "" if math.isnan(cell) else repr(float(cell)).removesuffix(".0")
        case datetime.datetime():
            return str(cell).removesuffix(" 00:00:00")
    return str(cell)


def _stored(cell: object) -> float:
    if isinstance(cell, bool) or not isinstance(cell, Real):
        return math.nan
    return (
        math.nan
        if isinstance(cell, Integral) and int(cell).bit_length() > _MAX_FLOAT_BITS
        else float(cell)
    )
