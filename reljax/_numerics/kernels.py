"""Hints to the engine and to XLA about what to compile together. They change no value."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

T = TypeVar("T")

ONE_KERNEL = "one_kernel"
"""The name by which the engine's compiler passes know a call of `one_kernel`."""

FOR_GPU = jax.make_user_context(False)
"""Its `value` is true while the engine sizes or traces a kernel for a GPU. JAX keys traces by it.

There each step of a loop is some launches that move its state through memory, so short loops are
unrolled. And the host must wait to read the condition of each branch.
"""


def one_kernel(function: Callable[..., T]) -> Callable[..., T]:
    """Ask the engine to compile a function of scalars as a whole, loops and branches included.

    Otherwise each fused operation is compiled and dispatched apart, which for scalars costs more
    than the arithmetic. XLA fails on such a request for larger arrays, so the call only bears a
    name: to any other caller it is a plain jitted function.
    """

    def named(*arguments: Any) -> T:
        return function(*arguments)

    named.__name__ = ONE_KERNEL
    return jax.jit(named)


def stored(compute: Callable[[], Array], always: Array) -> Array:
    """Compute an array once, where XLA's fusion would repeat the work for each of its uses.

    The array is the result of a branch, through which XLA cannot fuse. So `always` must be true in
    a way that the compiler cannot see. The engine's barrier insertion has the same effect, but does
    not reach a model under a caller's own `jax.jit`, where this makes the Laplace inversion twice
    as fast.
    """
    if FOR_GPU.value:
        return compute()
    compute = jax.jit(compute)
    shape = jax.eval_shape(compute)
    return lax.cond(always, compute, lambda: jnp.zeros(shape.shape, shape.dtype))
