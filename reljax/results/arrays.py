"""Arrow arrays over NumPy memory. `pyarrow.array` would import pandas, half a second's work."""

from collections.abc import Sequence

import numpy as np
import pyarrow as pa

LABELS = pa.dictionary(pa.int32(), pa.string())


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
    encoded = [word.encode() for word in words]
    offsets = np.cumsum([0, *map(len, encoded)], dtype=np.int32)
    buffers = [None, pa.py_buffer(offsets), pa.py_buffer(b"".join(encoded))]
    dictionary = pa.Array.from_buffers(pa.string(), len(words), buffers)
    return pa.DictionaryArray.from_arrays(numbers(codes.astype(np.int32)), dictionary, safe=False)
