"""Row numbers to inputs, on the host and on the device."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from reljax._engine.execution import compiled
from reljax._engine.execution.indexing import strided
from reljax._engine.execution.pipeline import Pipeline
from reljax._engine.planning.physical import lower
from reljax._engine.xla.kernel import window_positions
from reljax._study.factors import Spaced
from reljax._study.plan import resolve
from reljax._study.schema import Span
from tests.support.studies import inspection, pfd_avg

CHUNK = 64
positions = jax.jit(window_positions)


def counting(length):
    return Spaced("x", Span.checked({"from": 0, "to": length - 1, "count": length}), False)


@given(
    st.lists(
        st.integers(1, 9) | st.integers(60, 70) | st.integers(1, 10**6), min_size=1, max_size=4
    ),
    st.floats(0, 1),
    st.integers(1, CHUNK),
)
def test_every_row_gets_the_digits_of_its_number(lengths, share, count):
    factors = strided([counting(length) for length in lengths])
    total, slowest = math.prod(lengths), math.prod(lengths[1:])
    # Start just before a carry, which is where it can go wrong.
    start = max(min(int(share * total), total - 1) // slowest * slowest - 5, 0)
    rows = range(start, min(start + count, total))
    for k, each in enumerate(factors):
        digits = [row // math.prod(lengths[k + 1 :]) % lengths[k] for row in rows]
        levels, cursor = each.digit.window(rows, CHUNK)
        found = np.asarray(positions(jnp.array(cursor, float), jnp.arange(CHUNK, dtype=float)))
        assert len(levels) <= CHUNK
        assert each.values(levels)[0][found[: len(rows)]].tolist() == digits
        assert each.columns(rows)[0].tolist() == digits
        assert each.digit.positions(rows).tolist() == digits


@pytest.mark.parametrize(("spacing", "numpy"), [("linear", np.linspace), ("log", np.geomspace)])
@pytest.mark.parametrize("count", [1, 2, 37])
def test_an_axis_equals_numpys(spacing, numpy, count):
    span = Span.checked({"from": 700, "to": 0.3, "count": count, "spacing": spacing})
    assert Spaced("x", span, False).levels(0, count)[0].tolist() == numpy(700, 0.3, count).tolist()


@pytest.mark.parametrize("for_gpu", [False, True])
def test_rows_past_32_bits_made_on_the_host_or_in_the_kernel(for_gpu, monkeypatch):
    program_of = compiled.program_of
    monkeypatch.setattr(
        compiled, "program_of", lambda node, shape, _: program_of(node, shape, for_gpu)
    )
    rates = {"from": 1e-6, "to": 1e-3, "count": 3_000_000, "spacing": "log"}
    study = inspection(hidden_rate=rates, period={"from": 1, "to": 1e6, "count": 10**6})
    physical = lower(resolve(study))
    assert any(program_of(physical.root, (8, 8), for_gpu).expanded) != for_gpu
    rows = range(2**41 // 10**6 * 10**6 - 100, 2**41 // 10**6 * 10**6 + 100)
    numbers = np.array(rows)
    rate, period = 1e-6 * 1000 ** (numbers // 10**6 / 2_999_999), numbers % 10**6 + 1
    (chunk,) = Pipeline(physical).chunks(rows, jax.devices()[0])
    assert chunk.batch["row"].to_pylist() == list(rows)
    assert chunk.batch["period"].to_pylist() == period.tolist()
    np.testing.assert_allclose(chunk.batch["pfd_avg"], pfd_avg(rate, period), rtol=1e-9)


@pytest.mark.parametrize("kind", [float, int, str])
def test_a_tables_columns_reach_a_kernel_without_a_copy(kind):
    points = pd.DataFrame({"period": np.arange(1, 100)}).astype(kind)
    (column,) = resolve(inspection(hidden_rate=1e-5) | {"points": points}).points.levels(16, 64)
    assert jax.device_put(column, may_alias=True).unsafe_buffer_pointer() == column.ctypes.data
    np.testing.assert_array_equal(column, np.arange(17, 65))
