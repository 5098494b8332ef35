import jax
import jax.numpy as jnp
import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from reljax._numerics.scalars import entry_by_entry


def algebra(a, b, xp):
    product = xp.concatenate([a.T @ a + np.eye(3), xp.stack([b, -b])])[1::2]
    kept = xp.where((product > 0).any(1)[:, None], product, b[None].reshape(1, 3))
    return [kept.sum(0)[2], xp.abs(kept).max(), (b @ a.T).mean()]


@jax.jit
def written_out(a, b):
    return entry_by_entry(lambda: algebra(a, b, jnp))


@given(st.integers(0, 2**32))
def test_small_arrays_keep_their_arithmetic(seed):
    a, b = (np.random.default_rng(seed).normal(size=shape) for shape in ((2, 3), 3))
    np.testing.assert_allclose(written_out(a, b), algebra(a, b, np), rtol=1e-12, atol=1e-13)


def test_no_operation_is_left_on_arrays_but_reading_the_inputs():
    program = written_out.trace(np.ones((2, 3)), np.ones(3)).jaxpr
    assert {variable.aval.size for each in program.eqns for variable in each.outvars} == {1}
