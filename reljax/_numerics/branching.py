"""Branches that stay branches under vmap, where `lax.cond` would run both sides for every row."""

from collections.abc import Callable, Sequence
from functools import partial, reduce
from operator import or_
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap

from reljax._numerics.addition import total
from reljax._numerics.derivatives import of_perturbed, perturbed_jvp, perturbed_positions

T = TypeVar("T")

# Each reverse pass is compiled apart, while forward passes share their code.
_MAX_REVERSE_PASSES = 8


@custom_vmap
def anywhere(condition: Array) -> Array:
    """Whether the condition holds for any of the rows that are mapped together."""
    return jnp.any(condition) if jnp.ndim(condition) else condition


@anywhere.def_vmap
def _anywhere_in_batch(size: int, batched: Any, condition: Array) -> tuple[Array, bool]:
    return anywhere(condition), False


def with_shortcut(shortcut: Callable[..., T], function: Callable[..., T]) -> Callable[..., T]:
    """Compute the value by `shortcut`, but by `function` wherever it is differentiated.

    So the derivative rule changes the primal value, by as much as the two functions differ. Both
    take the same trees of floats, and close over no tracer.
    """

    def call(*arguments: Any) -> T:
        leaves, structure = jax.tree.flatten(arguments)

        def of_leaves(of_trees: Callable[..., T]) -> Callable[..., T]:
            return lambda *leaves: of_trees(*jax.tree.unflatten(structure, leaves))

        wrapped = jax.custom_jvp(of_leaves(shortcut))
        wrapped.defjvp(partial(perturbed_jvp, of_leaves(function)), symbolic_zeros=True)
        return wrapped(*leaves)

    return call


def with_fallback(fast: Callable[..., T], fallback: Callable[..., T]) -> Callable[..., T]:
    """Use `fallback` on the rows where `fast` gives a NaN, and run it only if there are any.

    Both take scalars, return the same tree of floats and close over no tracer. The Jacobian is
    computed before the branch and passed through it, which costs far less than reverse mode through
    the branch.
    """

    def replace_failed(found: Any, failed: Array, again: Callable[[], Any]) -> Any:
        def replace(found: Any) -> Any:
            return jax.tree.map(partial(jnp.where, failed), again(), found)

        return lax.cond(anywhere(failed), replace, lambda found: found, found)

    @jax.custom_jvp
    def evaluate(*arguments: Array) -> T:
        value = fast(*arguments)
        return replace_failed(value, has_nan(value), lambda: fallback(*arguments))

    def rule(primals: tuple[Array, ...], tangents: tuple[Any, ...]) -> tuple[T, T]:
        perturbed = perturbed_positions(tangents)
        point = [primals[i] for i in perturbed]
        found = _value_and_jacobian(
            of_perturbed(perturbed, fast, primals), point, reverse_mode=True
        )
        again = partial(
            _value_and_jacobian,
            of_perturbed(perturbed, fallback, primals),
            point,
            reverse_mode=False,
        )
        value, derivatives = replace_failed(found, has_nan(found[0]), again)

        def change(_: Array, by_argument: Sequence[Array]) -> Array:
            return total((s * tangents[i] for s, i in zip(by_argument, perturbed, strict=True)))

        return value, jax.tree.map(change, value, derivatives)

    evaluate.defjvp(rule, symbolic_zeros=True)
    return evaluate


def _value_and_jacobian(
    function: Callable[..., T], point: list[Array], reverse_mode: bool
) -> tuple[T, Any]:
    """The value, and the same tree with a tuple of partial derivatives for each leaf."""
    if reverse_mode:
        value, linear = jax.linearize(function, *point)
        leaves, tree = jax.tree.flatten(value)
        if len(leaves) <= _MAX_REVERSE_PASSES:
            # One by one, so that the compiler can drop those that nothing needs.
            gradients = [_gradient(linear, k, point) for k in range(len(leaves))]
            return value, jax.tree.unflatten(tree, gradients)
    both = jax.jacfwd(
        lambda *variables: (function(*variables),) * 2, tuple(range(len(point))), has_aux=True
    )
    return both(*point)[::-1]


def _gradient(linear: Callable[..., Any], leaf: int, point: list[Array]) -> tuple[Array, ...]:
    return jax.linear_transpose(lambda *t: jax.tree.leaves(linear(*t))[leaf], *point)(1.0)


def has_nan(tree: Any) -> Array:
    return reduce(or_, map(jnp.isnan, jax.tree.leaves(tree)))
