"""Stages that wrap other stages, one for each node of a physical plan."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import cache, lru_cache, partial

import numpy as np

from reljax._base.computed import Computed, common_codes, concatenate
from reljax._base.errors import StudyError
from reljax._base.status import Status
from reljax._engine.execution.branching import AllInvalid, Branched
from reljax._engine.execution.compiled import Compiled, Stage
from reljax._engine.execution.fleet import Allocated
from reljax._engine.execution.indexing import Rows, chunks, strided
from reljax._engine.planning.costs import chunk_rows
from reljax._engine.planning.nodes import (
    Allocate,
    ByBranch,
    Evaluate,
    Invalid,
    Node,
    Reduce,
    Unnest,
    WithFallback,
)
from reljax._engine.xla.devices import Device

_MAX_HOISTED_BYTES = 2**27
_BYTES_A_CACHE_ENTRY = 512


def stage_for(node: Node, check: Callable[[], None] = lambda: None) -> Stage:
    """The stage that computes a node's rows.

    `check` is called before each kernel call, and raises to stop the work.
    """
    match node:
        case ByBranch():
            return Branched(node, [stage_for(branch, check) for branch in node.branches])
        case Allocate():
            return Allocated(node, check)
        case Invalid():
            return AllInvalid(node)
        case Reduce():
            return Reduced(node, Compiled(node.source, check=check))
        case Unnest(source, length):
            return Unnested(Compiled(source, check=check), length)
        case WithFallback(fast, full, eager):
            return FastWithFallback(Compiled(fast, check=check), Compiled(full, check=check), eager)
        case Evaluate(hoisted=Evaluate() | WithFallback() as inner):
            return Compiled(node, Broadcast(node, inner, stage_for(inner, check)), check)
    return Compiled(node, check=check)


@dataclass(frozen=True)
class FastWithFallback:
    """Runs the fast kernel, and then the full one on only the rows that came out inaccurate."""

    fast: Compiled
    full: Compiled
    eager: bool
    """Whether `prepare` compiles the full kernel too. Otherwise its first use does."""

    def __call__(self, rows: Rows, device: Device) -> Computed:
        found = self.fast(rows, device)
        if not found.codes.any():
            return found
        rejected = np.array([flag.status == Status.inaccurate for flag in found.flags])
        if not (places := np.flatnonzero(rejected[found.codes])).size:
            return found
        numbers = rows.start + places if isinstance(rows, range) else rows[places]
        pieces = chunks(numbers, self.full.kernel(device).program.shape.chunk)
        again = concatenate([self.full(piece, device) for piece in pieces])
        (codes, new_codes), flags = common_codes([found, again])
        codes[places] = new_codes
        columns = dict(found.columns)
        for name in again.columns:
            columns[name] = np.array(columns[name])
            columns[name][places] = again.columns[name]
        return Computed(columns, codes, flags)

    def prepare(self, device: Device) -> int:
        memory = self.fast.prepare(device)
        # A full kernel that cannot fit is refused only if some row needs it.
        with suppress(StudyError):
            memory = max(memory, self.full.prepare(device) if self.eager else 0)
        return memory


class Broadcast:
    """Gives a hoisted (inner) node's columns for the rows of the (outer) node that it came from.

    The inner node has only some of the outer one's factors, so many outer rows share an inner row.
    Inner rows are computed in blocks, of which the most recently used are cached.
    """

    def __init__(self, outer: Evaluate, inner: Evaluate | WithFallback, source: Stage) -> None:
        self.source = source
        inner_digits = {each.factor: each.digit for each in strided(inner.plan.designs)}
        # For each shared factor: its digit in an outer row number, and its stride in an inner one.
        self.strides = [
            (each.digit, inner_digits[each.factor].stride)
            for each in strided(outer.factors)
            if each.factor in inner_digits
        ]
        self._blocks = cache(partial(_cached_blocks, inner, source))

    def __call__(self, rows: Rows, device: Device) -> Computed:
        inner_rows = np.zeros(len(rows), np.int64)
        for digit, stride in self.strides:
            inner_rows += digit.positions(rows) * stride
        size, computed = self._blocks(device)
        numbers, within = np.divmod(inner_rows, size)
        needed, block = np.unique(numbers, return_inverse=True)
        blocks = concatenate([computed(number) for number in needed.tolist()])
        return blocks.take(block * size + within)

    def prepare(self, device: Device) -> int:
        return self.source.prepare(device)


def _cached_blocks(
    inner: Evaluate | WithFallback, source: Stage, device: Device
) -> tuple[int, Callable[[int], Computed]]:
    """The rows in a block, which are a chunk of the device's, and what computes one by number."""
    size = chunk_rows(inner, device)
    block_bytes = 8 * (len(inner.columns) + 1) * size + _BYTES_A_CACHE_ENTRY

    @lru_cache(maxsize=_MAX_HOISTED_BYTES // block_bytes + 1)
    def computed(number: int) -> Computed:
        found = source(range(inner.rows)[number * size : (number + 1) * size], device)
        return found._replace(columns={name: found.columns[name] for name in inner.columns})

    return size, computed


@dataclass(frozen=True)
class Unnested:
    """Turns each row of the source into `length` rows, as SQL's UNNEST does.

    A column of vectors gives one entry to each of them, and a column of scalars is repeated.
    """

    source: Compiled
    length: int

    def __call__(self, rows: Rows, device: Device) -> Computed:
        touched: Rows
        if isinstance(rows, range):
            touched = range(rows.start // self.length, -(-rows.stop // self.length))
            places = np.arange(len(rows)) + rows.start % self.length
        else:
            touched, sources = np.unique(rows // self.length, return_inverse=True)
            places = sources * self.length + rows % self.length
        pieces = chunks(touched, self.source.kernel(device).program.shape.chunk)
        columns, codes, flags = concatenate([self.source(piece, device) for piece in pieces])

        def spread(array: np.ndarray) -> np.ndarray:
            return np.broadcast_to(array, (self.length, len(touched))).T.ravel()[places]

        return Computed({name: spread(x) for name, x in columns.items()}, spread(codes), flags)

    def prepare(self, device: Device) -> int:
        return self.source.prepare(device)


@dataclass(frozen=True)
class Reduced:
    """Reduces each group of source rows, such as the draws of one design, to its result rows.

    A call covers either several whole groups that fit in one chunk, or one group of many chunks.
    """

    node: Reduce
    source: Compiled

    def __call__(self, rows: Rows, device: Device) -> Computed:
        node, reducer = self.node, self.node.reducer
        first, groups = rows[0] // node.result_rows, len(rows) // node.result_rows
        source_rows = range(first * node.source_rows, (first + groups) * node.source_rows)

        def by_group(array: np.ndarray) -> np.ndarray:
            """From [..., row] to [group, ..., row of the group]."""
            return np.moveaxis(array.reshape(*array.shape[:-1], groups, -1), -2, 0)

        state = None
        for piece in chunks(source_rows, self.source.kernel(device).program.shape.chunk):
            columns, codes, flags = self.source(piece, device)
            columns = {name: by_group(column) for name, column in columns.items()}
            latest = reducer.chunk(Computed(columns, by_group(codes), flags))
            state = latest if state is None else reducer.combine(state, latest)
        result = reducer.finalize(state)
        # The parameters of a design are the same in all of its rows.
        parameters = node.source.plan.named("parameter")
        design = {name: np.repeat(columns[name][:, 0], node.result_rows) for name in parameters}
        return result._replace(columns=design | result.columns)

    def prepare(self, device: Device) -> int:
        return self.source.prepare(device)
