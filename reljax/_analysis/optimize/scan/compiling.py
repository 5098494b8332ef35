"""Hints that change no value, and make a search faster to compile and to run."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_batching import custom_vmap
from jax.lax import optimization_barrier

T = TypeVar("T")

# A cache line holds this many floats. Batches of a multiple of the second number are padded by it.
_CACHE_LINE, _CONFLICTING_ROWS = 8, 128


def once(tree: T) -> T:
    """The same values, each computed once.

    On a CPU, XLA copies cheap operations into every loop that needs their result, and a step of
    a search has some thirty results that hang on one long decision. These barriers matter where
    the engine cannot fuse the kernel's loops, since those that it inserts itself are too few.
    """
    leaves, structure = jax.tree.flatten(tree)
    # All truth values share one number, and so the work that they have in common.
    truths = [i for i, leaf in enumerate(leaves) if leaf.dtype == bool]
    packed = sum(jnp.where(leaves[i], 2**bit, 0) for bit, i in enumerate(truths))
    bits = optimization_barrier(jnp.asarray(packed))
    kept = [
        bits & 2 ** truths.index(i) != 0 if i in truths else optimization_barrier(leaf)
        for i, leaf in enumerate(leaves)
    ]
    return jax.tree.unflatten(structure, kept)


def per_row(tree: T, like: Array) -> T:
    """The same values, but batched under vmap whenever the number `like` is.

    As the first state of a loop, they spare vmap from tracing the body again and again until it
    has found out what varies, which in nested loops takes seconds.
    """
    return jax.tree.map(lambda leaf: jnp.where(jnp.isnan(like), jnp.zeros_like(leaf), leaf), tree)


def with_padded_batches(function: Callable[[Any], T]) -> Callable[[Any], T]:
    """The same function, for which vmap repeats the last row a few times if that is faster.

    A step of a search reads and writes some hundred arrays at the same index. If their length is
    a large power of two, those entries all compete for the same few lines of a CPU's cache.
    """
    function = jax.jit(function)  # or the rule below would trace it again
    padded = custom_vmap(function)

    @padded.def_vmap
    def over_rows(rows: int, batched: list[Any], inputs: Any) -> tuple[T, Any]:
        extra = 0 if rows % _CONFLICTING_ROWS else _CACHE_LINE

        def pad(x: Array, varies: bool) -> Array:
            if not (varies and extra):
                return x
            return jnp.concatenate([x, jnp.broadcast_to(x[-1:], (extra, *x.shape[1:]))])

        axes = jax.tree.map(lambda varies: 0 if varies else None, batched[0])
        mapped = jax.vmap(function, (axes,), axis_size=rows + extra)
        results = mapped(jax.tree.map(pad, inputs, batched[0]))
        return jax.tree.map(lambda x: x[:rows], results), jax.tree.map(lambda _: True, results)

    return padded
