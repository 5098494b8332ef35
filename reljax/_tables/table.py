"""A table that has been read, and its columns as numbers, as text or as they were typed."""

import unicodedata
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from reljax._base import arrays
from reljax._base.errors import StudyError, unknown
from reljax._base.text import excerpt
from reljax._tables.columns import UNCALCULATED, Column, is_error
from reljax._tables.headers import normalized, trimmed
from reljax._tables.numerals import MARK_NAMES, OTHER_MARK, is_numeral
from reljax._tables.source import Source

_MAX_REPORTED = 8


class _Decimal(NamedTuple):
    mark: str
    reason: str = ""


@dataclass(frozen=True)
class Table:
    name: str
    source: Source
    columns: Mapping[str, Column]
    row_numbers: np.ndarray | None = None
    """As the spreadsheet numbers the rows; None where there is no spreadsheet."""
    usual_mark: str | None = None
    """The decimal mark that this kind of file mostly has. On its own it is no evidence."""

    @property
    def rows(self) -> int:
        if self.row_numbers is not None:
            return len(self.row_numbers)
        return len(next(iter(self.columns.values())).cells)

    @property
    def headers(self) -> tuple[str, ...]:
        return tuple(self.columns)

    @cached_property
    def named(self) -> dict[str, str]:
        """For each name in the study's `columns`, its header as the table spells it."""
        found = {}
        for name, written in self.source.columns.items():
            if (header := self._spelt_like(written)) is None:
                fault = unknown("header", written, self.headers)
                raise StudyError(f"{self.source.key}.columns.{name}: {self.name}: {fault}")
            found[name] = header
        return found

    def find(self, name: str) -> str | None:
        """The header that `columns` gives a name, or else that is spelt like it."""
        if name in self.named:
            return self.named[name]
        header = self._spelt_like(name)
        return None if header in self.named.values() else header

    def name_of(self, header: str) -> str:
        """The name that `columns` gives a header, or else the header itself."""
        return next((name for name, named in self.named.items() if named == header), header)

    def _spelt_like(self, text: str) -> str | None:
        """The header that equals the text, but for case and spacing."""
        if text in self.columns:
            return text
        wanted = normalized(text)
        return next((header for header in self.columns if normalized(header) == wanted), None)

    def place(self, row: int, header: str) -> str:
        """Where a cell is, for a message. `row` counts the table's data rows from 0."""
        return f"{self.name}, {self._cell(row, header)}"

    def numbers(
        self, headers: Iterable[str], may_be_empty: Mapping[str, np.ndarray] | None = None
    ) -> dict[str, np.ndarray]:
        """Columns in float64. Ask for all at once: together they decide the decimal mark.

        `may_be_empty` marks, by header, the rows in which an empty cell gives NaN.
        """
        headers = list(headers)
        decimal = self._decimal(headers)
        values = {header: self.columns[header].values(decimal.mark) for header in headers}
        bad = {header: np.isnan(column) for header, column in values.items()}
        for header, spare in (may_be_empty or {}).items():
            if (bad[header] & spare).any():
                bad[header] &= ~spare | np.array([*map(bool, self.columns[header].texts())])
        self._refuse({header: np.flatnonzero(rows) for header, rows in bad.items()}, decimal)
        return values

    def numbers_or_text(self, header: str) -> list[float | str]:
        """A column that mixes numbers, written as the file writes them, with expressions."""
        decimal = self._decimal([header])
        values, text = self.columns[header].values(decimal.mark), self.text(header)
        others = np.flatnonzero(np.isnan(values))
        bad = [row for row in others if not text[row] or is_numeral(text[row])]
        self._refuse({header: np.array(bad, int)}, decimal)
        cells: list[float | str] = values.tolist()
        for row in others:
            cells[row] = text[row]
        return cells

    def text(self, header: str) -> list[str]:
        """A column of names or words. A workbook's error, such as #REF!, is neither."""
        cells = self.columns[header].texts()
        if self.columns[header].stored is not None:
            errors = np.flatnonzero([is_error(cell) for cell in cells])
            self._refuse({header: errors}, _Decimal("."))
        return cells

    def words(self, header: str) -> tuple[np.ndarray, list[str]]:
        """A column of few distinct texts: each row's position among them, and those texts."""
        cells = self.carried(header)
        if pa.types.is_nested(cells.type):
            cells = Column.mixed(cells.to_pylist()).cells.combine_chunks()
        codes, distinct = arrays.first_appearances(cells)
        written = Column(pa.chunked_array([distinct])).texts()
        texts = [unicodedata.normalize("NFC", trimmed(text)) for text in written]
        positions: dict[str, int] = {}
        if self.columns[header].stored is not None and any(map(is_error, texts)):
            self.text(header)  # which says where
        merged = np.array([positions.setdefault(text, len(positions)) for text in texts])
        return merged[codes], [*positions]

    def take(self, rows: np.ndarray, headers: Iterable[str]) -> "Table":
        """Some rows of some columns. Messages still give the rows' places in the whole table."""
        numbers = rows if self.row_numbers is None else self.row_numbers[rows]
        columns = {header: self.columns[header].take(rows) for header in headers}
        return replace(self, columns=columns, row_numbers=numbers)

    def carried(self, header: str) -> pa.Array:
        """A column as it goes into the result."""
        cells = self.columns[header].cells
        if cells.type == pa.string() and cells.nbytes >= 2**31:
            cells = cells.cast(pa.large_string())
        return cells.combine_chunks()

    def _cell(self, row: int, header: str) -> str:
        number = f"{row} (counting from 0)" if self.row_numbers is None else self.row_numbers[row]
        return f"row {number}, column '{excerpt(header)}'"

    def _decimal(self, headers: list[str]) -> _Decimal:
        """The first number with one reading decides; `_refuse` reports any that disagrees."""
        if self.source.decimal:
            return _Decimal(
                self.source.decimal, f'the study says decimal = "{self.source.decimal}"'
            )
        for header in headers:
            if found := self.columns[header].first_decisive():
                row, mark = found
                cell = f"'{excerpt(self.columns[header].text(row))}' in {self._cell(row, header)}"
                return _Decimal(mark, f"{cell} shows a decimal {MARK_NAMES[mark]}")
        if (ambiguity := self._first_ambiguous(headers, ".,")) is None:
            return _Decimal(".")

        # A carried column may hold versions or codes, so it only confirms the usual mark.
        others = (c for h, c in self.columns.items() if h not in headers and c.all_numerals())
        hints = {found[1] for column in others if (found := column.first_decisive())}
        if self.usual_mark and hints == {self.usual_mark}:
            return _Decimal(self.usual_mark)
        if self.usual_mark == "." and not hints:  # 1.125 in an ordinary CSV file is what it seems.
            ambiguity = self._first_ambiguous(headers, ",")
        if ambiguity is None:
            return _Decimal(".")
        raise self._ambiguous(*ambiguity)

    def _first_ambiguous(self, headers: list[str], marks: str) -> tuple[int, str] | None:
        rows = ((self.columns[header].first_ambiguous(marks), header) for header in headers)
        return next(((row, header) for row, header in rows if row is not None), None)

    def _ambiguous(self, row: int, header: str) -> StudyError:
        cell = self.columns[header].text(row)
        mark = "," if "," in cell else "."
        small = cell.replace(mark, ".").rstrip("0").rstrip(".")
        problem = (
            f"{self.place(row, header)}: '{cell}' is ambiguous: it may be {small} or "
            f"{cell.replace(mark, '')}, and no other number shows which is the decimal mark."
        )
        if not self.source.path:
            return StudyError(f"{problem} Convert the column to numbers")
        return StudyError(
            f"{problem} Say which:\n"
            f"  {self.source.written(decimal=mark)}  # {small}\n"
            f"  {self.source.written(decimal=OTHER_MARK[mark])}  # {cell.replace(mark, '')}"
        )

    def _refuse(self, bad_rows: Mapping[str, np.ndarray], decimal: _Decimal) -> None:
        cells = [(int(r), h) for h, rows in bad_rows.items() for r in rows[:_MAX_REPORTED]]
        if not cells:
            return
        cells.sort(key=lambda cell: (cell[0], self.headers.index(cell[1])))
        lines = [
            f"{self.place(row, header)}: {_fault(self.columns[header], row, decimal)}"
            for row, header in cells[:_MAX_REPORTED]
        ]
        if more := sum(map(len, bad_rows.values())) - len(lines):
            lines.append(f"and {more:,} more")
        raise StudyError("\n".join(lines))


def _fault(column: Column, row: int, decimal: _Decimal) -> str:
    if not (cell := column.text(row)):
        return "the cell is empty, and a number is needed"
    if cell == UNCALCULATED:
        return "the cell holds a formula without a value. Open the workbook, and save it again"
    if column.stored is not None and is_error(cell):
        return f"the cell holds the error {cell}"
    if is_numeral(cell, decimal.mark):
        return f"'{excerpt(cell)}' is too large"
    if is_numeral(cell):
        other = MARK_NAMES[OTHER_MARK[decimal.mark]]
        return f"'{excerpt(cell)}' needs a decimal {other}, but {decimal.reason}"
    return f"'{excerpt(cell)}' is not a number"
