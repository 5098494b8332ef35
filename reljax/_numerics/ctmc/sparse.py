"""Sparse matrices of traced scalars, whose pattern is known while tracing.

Their arithmetic becomes straight-line code on the non-zero entries, in which a CPU's vectors run
along the rows of a study.
"""

from collections import defaultdict
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from operator import add, mul, sub
from typing import Any

import jax
from jax import lax

Place = tuple[int, int]
"""(row, column)"""

_PRIMITIVES = {add: lax.add, sub: lax.sub, mul: lax.mul}


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Sparse:
    entries: dict[Place, Any]

    @classmethod
    def of(cls, terms: Iterable[tuple[Place, Any]]) -> "Sparse":
        """Terms in the same place are added."""
        entries: dict[Place, Any] = {}
        for place, term in terms:
            entries[place] = _apply(add, entries[place], term) if place in entries else term
        return cls(entries)

    @classmethod
    def ones(cls, places: Iterable[Place]) -> "Sparse":
        return cls(dict.fromkeys(places, 1.0))

    @classmethod
    def identity(cls, indices: Iterable[int]) -> "Sparse":
        return cls.ones((k, k) for k in indices)

    @property
    def rows(self) -> dict[int, dict[int, Any]]:
        """The entries by row, and then by column."""
        rows: dict[int, dict[int, Any]] = defaultdict(dict)
        for (row, column), entry in self.entries.items():
            rows[row][column] = entry
        return dict(rows)

    def __matmul__(self, other: "Sparse") -> "Sparse":
        return self.product(other, lambda *_: True)

    def __add__(self, other: "Sparse") -> "Sparse":
        return Sparse.of([*self.entries.items(), *other.entries.items()])

    def __sub__(self, other: "Sparse") -> "Sparse":
        entries = dict(self.entries)
        for place, entry in other.entries.items():
            entries[place] = _apply(sub, entries[place], entry) if place in entries else -entry
        return Sparse(entries)

    def __mul__(self, factor: Any) -> "Sparse":
        return Sparse({place: _product(entry, factor) for place, entry in self.entries.items()})

    def product(self, other: "Sparse", wanted: Callable[[int, int], bool]) -> "Sparse":
        """Only those entries of `self @ other` whose row and column are wanted."""
        rows = other.rows
        return Sparse.of(
            ((row, column), _product(left, right))
            for (row, inner), left in self.entries.items()
            for column, right in rows.get(inner, {}).items()
            if wanted(row, column)
        )

    def where(self, keep: Callable[[int, int], bool]) -> "Sparse":
        """Only the entries whose row and column pass."""
        return Sparse({place: entry for place, entry in self.entries.items() if keep(*place)})

    def row_sums(self) -> "Sparse":
        """As a diagonal matrix."""
        return Sparse.of(((row, row), entry) for (row, _), entry in self.entries.items())


def with_room(step: Callable[[Any, Sparse], Sparse], given: Any, first: Sparse) -> Sparse:
    """`first`, with a 0 wherever repeating `step(given, ·)` fills in. A loop needs one pattern."""
    given, pattern = jax.tree.map(lambda _: 1.0, given), Sparse.ones(first.entries)
    while (following := Sparse.ones(step(given, pattern).entries)) != pattern:
        pattern = following
    return Sparse(dict.fromkeys(pattern.entries, 0.0) | first.entries)


def _product(a: Any, b: Any) -> Any:
    return b if _is_one(a) else a if _is_one(b) else _apply(mul, a, b)


def _apply(operator: Callable[[Any, Any], Any], a: Any, b: Any) -> Any:
    """A primitive is traced several times sooner than its operator."""
    if isinstance(a, float) and isinstance(b, float):
        return operator(a, b)
    return _PRIMITIVES[operator](a, b)


def _is_one(value: Any) -> bool:
    return isinstance(value, float) and value == 1
