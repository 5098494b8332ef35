"""Hints to XLA's CPU compiler about what to compile together. They change no value."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.experimental.xla_metadata import set_xla_metadata

T = TypeVar("T")

ONE_KERNEL = {"xla_cpu_small_call": "true", "inlineable": "false"}


def one_kernel(function: Callable[..., T]) -> Callable[..., T]:
    """Compile a function of small arrays as a whole, loops and branches included.

    Otherwise each fused operation is compiled and dispatched apart, which for scalars costs more
    than the arithmetic. Other devices ignore the hint.
    """
    compiled = jax.jit(function)

    def call(*arguments: Any) -> T:
        return set_xla_metadata(compiled(*arguments), **ONE_KERNEL)

    return call


def stored(compute: Callable[[], Array], always: Array) -> Array:
    """Compute an array once, where fusion would repeat the work for each of its uses.

    `always` must be true in a way that the compiler cannot see.
    """
    compute = jax.jit(compute)
    shape = jax.eval_shape(compute)
    return lax.cond(always, compute, lambda: jnp.zeros(shape.shape, shape.dtype))
