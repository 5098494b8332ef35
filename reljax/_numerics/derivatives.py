"""Derivative rules that automatic differentiation does not find by itself."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from reljax._numerics.addition import total

T = TypeVar("T")


def perturbed_positions(tangents: Sequence[Any]) -> list[int]:
    """In a rule with symbolic zeros, the positions of the arguments that are differentiated."""
    return [i for i, tangent in enumerate(tangents) if not isinstance(tangent, SymbolicZero)]


def of_perturbed(
    perturbed: Sequence[int], function: Callable[..., T], point: Sequence[Array]
) -> Callable[..., T]:
    """`function` as a function of its perturbed arguments, with the others fixed at `point`."""

    def restricted(*variables: Array) -> T:
        return function(
            *(dict(enumerate(point)) | dict(zip(perturbed, variables, strict=True))).values()
        )

    return restricted


def perturbed_jvp(
    function: Callable[..., T], primals: Sequence[Any], tangents: Sequence[Any]
) -> tuple[T, T]:
    """`jax.jvp` for tangents of which some are symbolic zeros. Those arguments are held fixed."""
    perturbed = perturbed_positions(tangents)
    variables, changes = ([each[i] for i in perturbed] for each in (primals, tangents))
    return jax.jvp(of_perturbed(perturbed, function, primals), variables, changes)


def not_differentiated(function: Callable[..., T]) -> Callable[..., T]:
    """For a derivative rule's own work on the primals, in a function differentiable only once.

    JAX linearises a rule by searching all its loops for tangents, which takes as long as tracing
    them. It leaves this call whole. The function must close over no tracer.
    """

    def refuse(primals: Any, tangents: Any) -> Any:
        raise NotImplementedError("this function has no second derivative")

    wrapped = jax.custom_jvp(function)
    wrapped.defjvp(refuse)
    return wrapped


def along_each_axis(along: Callable[[list[Array]], tuple[T, Any]], size: int) -> tuple[T, Any]:
    """The value, and the stacked derivatives that `along` gives for all unit vectors at once."""
    if size > 1:
        return jax.vmap(along, out_axes=(None, 0))(list(jnp.eye(size)))
    # vmap would trace every loop again, several times over.
    value, derivatives = along([jnp.ones(())])
    return value, jax.tree.map(lambda derivative: derivative[None], derivatives)


def via_forward_mode(function: Callable[..., T]) -> Callable[..., T]:
    """Give a reverse-mode derivative to a function of a few scalars that has only a forward one.

    Reverse mode cannot pass through a loop of data-dependent length, and stores every step of one
    of fixed length. Here forward mode computes the Jacobian in the perturbed arguments, in constant
    memory, and the derivative rule multiplies by it. The result must be a tree of floats, and the
    function must close over no tracer.
    """
    wrapped = jax.custom_jvp(function)

    def rule(primals: tuple[Array, ...], tangents: tuple[Any, ...]) -> tuple[T, T]:
        perturbed = perturbed_positions(tangents)
        variables = [primals[i] for i in perturbed]

        def along(direction: list[Array]) -> tuple[T, T]:
            return jax.jvp(of_perturbed(perturbed, function, primals), variables, direction)

        value, derivatives = along_each_axis(along, len(perturbed))
        change = jax.tree.map(
            lambda derivative: sum(derivative[k] * tangents[i] for k, i in enumerate(perturbed)),
            derivatives,
        )
        return value, change

    wrapped.defjvp(rule, symbolic_zeros=True)
    return wrapped


def via_reverse_mode(function: Callable[..., T]) -> Callable[..., T]:
    """The opposite of `via_forward_mode`: a reverse pass for each of a few scalar results."""
    return with_jacobian(function, partial(by_reverse_passes, function))


def with_jacobian(
    function: Callable[..., T], find: Callable[[list[int], Sequence[Array]], tuple[T, Any]]
) -> Callable[..., T]:
    """Differentiate a function of scalars by a Jacobian that is worked out beforehand.

    `find` gets the positions of the perturbed arguments, and all the arguments. It returns the
    value, and the same tree with a tuple of partial derivatives for each leaf.
    """
    wrapped = jax.custom_jvp(function)

    def rule(primals: tuple[Array, ...], tangents: tuple[Any, ...]) -> tuple[T, T]:
        perturbed = perturbed_positions(tangents)
        value, jacobian = find(perturbed, primals)

        def change(_: Array, partials: Sequence[Array]) -> Any:
            return total(x * tangents[i] for x, i in zip(partials, perturbed, strict=True))

        return value, jax.tree.map(change, value, jacobian)

    wrapped.defjvp(rule, symbolic_zeros=True)
    return wrapped


def by_reverse_passes(
    function: Callable[..., T], perturbed: Sequence[int], point: Sequence[Array]
) -> tuple[T, Any]:
    """A `find` for `with_jacobian`, which takes the results in turn. They must be scalars."""
    restricted = of_perturbed(perturbed, function, point)
    value, pull_back = jax.vjp(restricted, *(point[i] for i in perturbed))
    leaves, tree = jax.tree.flatten(value)
    if len(leaves) == 1:
        return value, jax.tree.unflatten(tree, [pull_back(jax.tree.map(jnp.ones_like, value))])
    columns = lax.map(lambda unit: pull_back(jax.tree.unflatten(tree, unit)), jnp.eye(len(leaves)))
    return value, jax.tree.unflatten(tree, zip(*columns, strict=True))


def by_forward_passes(
    function: Callable[..., T], perturbed: Sequence[int], point: Sequence[Array]
) -> tuple[T, Any]:
    """A `find` for `with_jacobian`, which takes the perturbed arguments in turn."""
    restricted, variables = of_perturbed(perturbed, function, point), [point[i] for i in perturbed]
    values, rows = lax.map(
        lambda direction: jax.jvp(restricted, variables, list(direction)), jnp.eye(len(perturbed))
    )
    return jax.tree.map(lambda copies: copies[0], values), jax.tree.map(tuple, rows)


@jax.custom_jvp
def shares(first: Array, second: Array) -> tuple[Array, Array]:
    """a / (a + b) and b / (a + b), for two finite amounts.

    The quotient rule would give the derivative of a share near 1 as a difference of nearly equal
    numbers. Here it is minus the derivative of the other share, with all its digits.
    """
    total = first + second
    return first / total, second / total


@shares.defjvp
def _shares_jvp(
    primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    first, second = shares(*primals)
    change = (second * tangents[0] - first * tangents[1]) * (1 / (primals[0] + primals[1]))
    return (first, second), (change, -change)
