"""Between Arrow, NumPy and Python by way of buffers.

`pa.array`, `pa.scalar` and `to_numpy` import pandas, which takes longer than a small study runs.
"""

import itertools
from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import DTypeLike

LABELS = pa.dictionary(pa.int32(), pa.string())
ALIGNMENT = 8
"""JAX copies an array that does not start at a multiple of this many numbers."""
# Columns that start alike within a page of memory would compete for the same sets of a CPU's cache.
_PAGE = 512
_STARTS = itertools.cycle(range(0, _PAGE, ALIGNMENT))


def aligned(count: int, dtype: DTypeLike = np.float64, place: int = 0) -> np.ndarray:
    """An empty array of 8-byte numbers. JAX takes a slice from `place` on without a copy."""
    memory = np.empty(count + _PAGE, dtype)
    return memory[(next(_STARTS) - memory.ctypes.data // 8 - place) % _PAGE :][:count]


def numbers(values: np.ndarray, valid: np.ndarray | None = None) -> pa.Array:
    bitmap = None
    if valid is not None and not valid.all():
        bitmap = pa.py_buffer(np.packbits(valid, bitorder="little"))
    data = pa.py_buffer(np.ascontiguousarray(values))
    return pa.Array.from_buffers(pa.from_numpy_dtype(values.dtype), len(values), [bitmap, data])


def nullable(values: np.ndarray, integer: bool = False) -> pa.Array:
    """NaN becomes null, and so does a value that an integer column cannot hold."""
    if not integer:
        # The least value is NaN if any is, and finding it needs no mask.
        return numbers(values, values == values if np.isnan(values.min(initial=0)) else None)
    whole = (np.abs(values) < 2**63) & (values == np.rint(values))
    return numbers(np.where(whole, values, 0).astype(np.int64), whole)


def labels(codes: np.ndarray, words: Sequence[str]) -> pa.Array:
    """Text by its position in `words`."""
    dictionary = strings([word.encode() for word in words])
    return pa.DictionaryArray.from_arrays(numbers(codes.astype(np.int32)), dictionary, safe=False)


def strings(cells: Sequence[bytes]) -> pa.Array:
    """An array of text, from cells in UTF-8."""
    offsets = np.zeros(len(cells) + 1, np.int32)
    np.cumsum(np.fromiter(map(len, cells), np.int32, len(cells)), out=offsets[1:])
    buffers = [None, pa.py_buffer(offsets), pa.py_buffer(b"".join(cells))]
    return pa.Array.from_buffers(pa.string(), len(cells), buffers)


def string(text: str) -> pa.Scalar:
    return strings([text.encode()])[0]


def booleans(mask: np.ndarray) -> pa.Array:
    bits = pa.py_buffer(np.packbits(mask, bitorder="little"))
    return pa.Array.from_buffers(pa.bool_(), len(mask), [None, bits])


def floats(array: pa.Array) -> np.ndarray:
    """An aligned float64 copy, with NaN for null."""
    if not len(array):
        return np.empty(0)
    array = array.cast(pa.float64(), safe=False)
    values = aligned(len(array))
    values[:] = np.frombuffer(array.buffers()[1], np.float64, len(array), 8 * array.offset)
    if array.null_count:
        values[mask(array.is_null())] = np.nan
    return values


def first_appearances(array: pa.Array) -> tuple[np.ndarray, pa.Array]:
    """Each entry's position among the distinct ones, and those in the order that they appear."""
    encoded = array.dictionary_encode(null_encoding="encode")
    return floats(encoded.indices).astype(np.int64), encoded.dictionary


def mask(array: pa.Array) -> np.ndarray:
    """A NumPy copy of booleans that hold no null."""
    if not len(array):
        return np.empty(0, bool)
    bits = np.unpackbits(np.frombuffer(array.buffers()[1], np.uint8), bitorder="little")
    return bits[array.offset : array.offset + len(array)].astype(bool)


def matches(cells: pa.Array, pattern: str) -> np.ndarray:
    """Which cells the pattern matches from end to end."""
    return mask(pc.match_substring_regex(cells, f"^(?:{pattern})$"))


def characters(cells: pa.Array) -> bytes:
    """All the cells' text run together, to see at little cost what a column cannot hold."""
    _, offsets, content = cells.buffers()
    if not len(cells) or content is None:
        return b""
    ends = np.frombuffer(offsets, np.int32, len(cells) + 1, 4 * cells.offset)
    return content[int(ends[0]) : int(ends[-1])].to_pybytes()
