"""The fixed point x = f(a, x) of a contraction, with a reverse-mode derivative of its own.

The adjoint u = x̄ + u ∂f/∂x is a fixed point too, reached in as many steps, so none of them is
stored (Christianson 1994, "Reverse accumulation and attractive fixed points").
"""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

T = TypeVar("T")


def fixed_point(step: Callable[[Any, T], T], given: Any, first: T, steps: Array) -> T:
    """`step(given, ·)` applied so many times. It closes over no tracer, and has no forward mode."""

    def solve(given: Any, first: T, steps: Array) -> T:
        return _repeated(partial(step, given), first, steps)

    def forward(given: Any, first: T, steps: Array) -> tuple[T, Any]:
        point = solve(given, first, steps)
        return point, (given, point, steps)

    def backward(saved: Any, cotangent: T) -> tuple[Any, None, None]:
        given, point, steps = saved
        _, pull_back = jax.vjp(step, given, point)
        adjoint = _repeated(
            lambda u: jax.tree.map(jnp.add, cotangent, pull_back(u)[1]), cotangent, steps
        )
        return pull_back(adjoint)[0], None, None

    wrapped = jax.custom_vjp(solve)
    wrapped.defvjp(forward, backward)
    return wrapped(given, first, steps)


def _repeated(function: Callable[[T], T], first: T, count: Array) -> T:
    return lax.while_loop(
        lambda state: state[0] > 0, lambda state: (state[0] - 1, function(state[1])), (count, first)
    )[1]
