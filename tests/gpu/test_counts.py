"""The counts behind the table in docs/scale.md, on programs whose counts are plain."""

import jax
import jax.numpy as jnp
import pytest
from jax import lax

from benchmarks.gpu import a100
from benchmarks.gpu.counts import Module
from reljax._engine.xla.compilation import compile_for

ROWS = 2**16


def counts(function, *shape):
    argument = jax.ShapeDtypeStruct(shape or (ROWS,), jnp.float64)
    return Module(compile_for(a100.target(), function, [argument], None).as_text()).counts()


def test_a_formula_is_one_launch_that_reads_and_writes_each_number_once():
    found = counts(lambda x: x * x + 1)
    assert found == {"launches": 1, "bytes": 16 * ROWS, "operations": 2 * ROWS}


def test_a_slice_reads_only_its_part():
    assert counts(lambda x: x[:100] + 1)["bytes"] == 1600


def test_a_matrix_product_takes_two_operations_for_each_triple_of_indices():
    assert counts(lambda x: x @ x, 512, 512)["operations"] == 2 * 512**3


def test_a_loop_counts_as_often_as_it_is_known_to_run():
    known = counts(lambda x: lax.fori_loop(0, 50, lambda _, x: x * x + 1, x))
    assert known["operations"] == pytest.approx(100 * ROWS, rel=0.01)
    assert known["launches"] >= 50
    assert known["reads"] == 0
    unknown = counts(lambda x: lax.while_loop(lambda x: x[0] < 9, lambda x: x * x + 1, x))
    assert unknown["operations"] == pytest.approx(2 * ROWS, rel=0.01)
    assert unknown["reads"] == unknown["open_loops"] == 1
