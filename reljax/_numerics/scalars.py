"""Scalar replacement of aggregates: arithmetic on tiny arrays, written out entry by entry.

Under vmap, each sum or product of such arrays becomes a loop of its own, with a few numbers in its
inner axis. As scalars they all join one loop along the rows, which is vectorised, and takes a
fraction of the time to compile.
"""

from collections.abc import Callable
from functools import partial, reduce
from typing import Any, TypeVar

import jax
import numpy as np
from jax import Array, lax

from reljax._numerics.jaxprs import interpret, run_equation

T = TypeVar("T")

Entries = np.ndarray
"""A NumPy array of objects, each a JAX scalar."""

_REDUCTIONS: dict[str, Callable[[Array, Array], Array]] = {
    "reduce_sum": lax.add,
    "reduce_max": lax.max,
    "reduce_or": lax.bitwise_or,
    "reduce_and": lax.bitwise_and,
}


def entry_by_entry(function: Callable[[], T]) -> T:
    """Call a function that has no loop and no computed index, and returns a tree of scalars."""
    program, shapes = jax.make_jaxpr(function, return_shape=True)()
    results = interpret(program, [], _split, _step)
    return jax.tree.unflatten(jax.tree.structure(shapes), [each.item() for each in results])


def _split(array: Any) -> Entries:
    entries = np.empty(np.shape(array), object)
    for index in np.ndindex(entries.shape):
        if not isinstance(array, jax.core.Tracer):
            entries[index] = np.asarray(array)[index]
        elif index:
            entries[index] = lax.slice(array, index, np.add(index, 1).tolist()).reshape(())
        else:
            entries[index] = array
    return entries


def _step(equation: Any, operands: list[Entries]) -> list[Entries]:
    name, given = equation.primitive.name, equation.params
    if "jaxpr" in given:
        return interpret(given["jaxpr"], operands, _split, _step)
    shape, first = equation.outvars[0].aval.shape, operands[0]
    match name:
        case "reshape" | "squeeze":
            found = first.reshape(shape)
        case "transpose":
            found = first.transpose(given["permutation"])
        case "broadcast_in_dim":
            new_axes = tuple({*range(len(shape))} - {*given["broadcast_dimensions"]})
            found = np.broadcast_to(np.expand_dims(first, new_axes), shape)
        case "slice":
            strides = given["strides"] or [1] * first.ndim
            ranges: list[Any] = [
                *map(slice, given["start_indices"], given["limit_indices"], strides)
            ]
            found = first[(*ranges, ...)]
        case "concatenate":
            found = np.concatenate(operands, given["dimension"])
        case "stack":
            found = np.stack(operands, given["axis"])
        case "dot_general":
            summed, batched = given["dimension_numbers"]
            assert not any(batched)
            found = np.tensordot(first, operands[1], summed)
        case _ if name in _REDUCTIONS:
            moved = np.moveaxis(first, given["axes"], range(len(given["axes"])))
            terms = moved.reshape(-1, 1, *shape)
            found = _each(lambda *scalars: reduce(_REDUCTIONS[name], scalars), *terms)[0, ...]
        case _:
            found = _each(partial(_on_scalars, equation), *operands)
    assert found.shape == shape, name
    return [found]


def _on_scalars(equation: Any, *scalars: Any) -> Array:
    """What changes no number is left out, since each operation takes time to trace."""
    name, first = equation.primitive.name, scalars[0]
    if name == "select_n" and isinstance(first, np.generic):
        return scalars[1 + int(first)]
    if name == "convert_element_type" and first.dtype == equation.params["new_dtype"]:
        return first
    return run_equation(equation, scalars)[0]


def _each(function: Callable[..., Array], *operands: Entries) -> Entries:
    alike = np.broadcast_arrays(*operands)
    found = np.empty(alike[0].shape, object)
    for index in np.ndindex(found.shape):
        found[index] = function(*(operand[index] for operand in alike))
    return found
