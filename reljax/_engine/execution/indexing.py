"""From row numbers to inputs. The grid is never built: only what one chunk touches is.

The rows are the Cartesian product of the factors: the table, the axes and the draws. A level is one
of a factor's values. A row's number is a mixed-radix index with one digit for each factor, the last
varying fastest.

Row numbers are Python integers here, so they cannot overflow. A device only ever sees positions
within a chunk.
"""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from reljax._base.arrays import ALIGNMENT, aligned
from reljax._engine.xla.kernel import Cursor
from reljax._study.factors import Factor

# Slicing precomputed columns saves a tenth of a cheap model's whole run.
_MAX_SLICED_ROWS = 2**18
_MAX_PRECOMPUTED_NUMBERS = 2**20


Rows = range | np.ndarray
"""Row numbers, in ascending order."""

# For rows that are not a range, a factor's levels are read in windows of at most this many.
_WINDOW_LEVELS = 4096


class Digit(NamedTuple):
    """One digit of the index: a row's level is row // stride % length."""

    stride: int
    length: int

    def levels(self, rows: range) -> range:
        """The levels that these rows run through. Those from `length` on wrap round to 0."""
        first = rows.start // self.stride
        count = (rows.stop - 1) // self.stride - first + 1
        return range(first % self.length, first % self.length + count)

    def positions(self, rows: Rows) -> np.ndarray:
        """Each row's level."""
        if not isinstance(rows, range):
            return rows // self.stride % self.length
        levels = self.levels(rows)
        return self.repeat(np.arange(levels.start, levels.stop) % self.length, rows)

    def repeat(self, values: np.ndarray, rows: range) -> np.ndarray:
        """Each row's value, given one value for each of `levels(rows)`."""
        offset, stride = self._within(rows)
        if stride == 1:
            return values
        repeated = aligned(len(values) * stride, values.dtype, offset)
        repeated.reshape(-1, stride)[:] = values[:, None]
        return repeated[offset : offset + len(rows)]

    def window(self, rows: range, size: int) -> tuple[range, Cursor]:
        """At most `size` levels that serve these rows, and how a device finds each row's."""
        levels, (offset, stride) = self.levels(rows), self._within(rows)
        if self.length <= size:
            return range(self.length), Cursor(offset, stride, levels.start, self.length)
        return levels, Cursor(offset, stride, 0, size)

    def _within(self, rows: range) -> tuple[int, int]:
        """An offset and a stride with which row i of the chunk has level (i + offset) // stride.

        Levels count from the first row's. Neither number exceeds the chunk's length, however large
        the true stride is.
        """
        stride = min(self.stride, len(rows))
        until_next = self.stride - rows.start % self.stride
        return max(stride - until_next, 0), stride


def digits(lengths: Sequence[int]) -> list[Digit]:
    """The digits of the index over factors of these lengths, the slowest first."""
    return [Digit(math.prod(lengths[k + 1 :]), length) for k, length in enumerate(lengths)]


@dataclass(frozen=True, eq=False)
class StridedFactor:
    """A factor, with the digit of the row number that picks its level."""

    factor: Factor
    digit: Digit

    def values(self, levels: range) -> Sequence[np.ndarray]:
        """For each of the factor's names, its values at these levels, which may wrap round."""
        length = self.factor.length
        if levels.stop <= length:
            return self.factor.levels(levels.start, levels.stop)
        if len(levels) >= length:
            periods, whole = -(-levels.stop // length), self.factor.levels(0, length)
            return [np.tile(column, periods)[levels.start : levels.stop] for column in whole]
        head = self.factor.levels(levels.start, length)
        tail = self.factor.levels(0, levels.stop - length)
        return [np.concatenate(pair) for pair in zip(head, tail, strict=True)]

    def columns(self, rows: Rows) -> Sequence[np.ndarray]:
        """For each of the factor's names, its value in each of these rows."""
        if not isinstance(rows, range):
            return self._scattered(self.digit.positions(rows))
        if len(rows) > _MAX_SLICED_ROWS or not self._periodic:
            return self._built(rows)
        start = rows.start % self._period
        return [column[start : start + len(rows)] for column in self._periodic]

    def _scattered(self, levels: np.ndarray) -> list[np.ndarray]:
        needed, places = np.unique(levels, return_inverse=True)
        windows = np.split(needed, np.flatnonzero(np.diff(needed // _WINDOW_LEVELS)) + 1)
        pieces = [
            [x[window - window[0]] for x in self.factor.levels(int(window[0]), int(window[-1]) + 1)]
            for window in windows
        ]
        return [np.concatenate(column)[places] for column in zip(*pieces, strict=True)]

    def _built(self, rows: range) -> list[np.ndarray]:
        return [self.digit.repeat(x, rows) for x in self.values(self.digit.levels(rows))]

    @property
    def _period(self) -> int:
        """A number of rows after which the values repeat, and that keeps a slice aligned."""
        return math.lcm(self.digit.stride * self.digit.length, ALIGNMENT)

    @cached_property
    def _periodic(self) -> list[np.ndarray]:
        """For a factor with a short period: precomputed columns that any chunk can slice."""
        rows = self._period + _MAX_SLICED_ROWS
        fits = rows * len(self.factor.names) <= _MAX_PRECOMPUTED_NUMBERS
        built = self._built(range(rows)) if fits else []
        return [np.positive(column, out=aligned(rows, column.dtype)) for column in built]


def strided(factors: Sequence[Factor]) -> list[StridedFactor]:
    return [*map(StridedFactor, factors, digits([factor.length for factor in factors]))]


def input_columns(factors: Iterable[StridedFactor], rows: Rows) -> dict[str, np.ndarray]:
    """The values of the table, the axes and the draws in these rows."""
    return {
        name: column
        for each in factors
        for name, column in zip(each.factor.names, each.columns(rows), strict=True)
    }


def chunks(rows: Rows, size: int) -> Iterator[Rows]:
    return (rows[start : start + size] for start in range(0, len(rows), size))
