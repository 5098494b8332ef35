"""The JAX settings that reljax's code needs, whatever the host program has chosen."""

import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import jax
from jax import Array

from reljax._numerics.derivatives import of_perturbed, perturbed_positions

EMBEDDING_LIMIT = "jax_embedded_constants_max_bytes"
_lowering = threading.RLock()


@contextmanager
def engine_settings() -> Iterator[None]:
    """For all that a study traces, compiles or runs. The settings hold in this thread only."""
    with (
        _standard_tracing(),
        jax.enable_x64(True),
        jax.default_matmul_precision(None),
        jax.transfer_guard("allow"),
        # NaN stands for null, and infinity is a right answer.
        jax.debug_nans(False),
        jax.debug_infs(False),
    ):
        yield


def lowered_whole(function: Callable[..., Any], *arguments: Any, **options: Any) -> Any:
    """The function lowered by `jax.jit`, with every constant array in the program's text.

    JAX 0.12 would pass large ones as hidden arguments. No digest of the text would then cover
    them, and the compiled program could not be stored. That setting has no context manager.
    """
    with _lowering, ExitStack() as stack:
        if (limit := jax.config.values.get(EMBEDDING_LIMIT)) is not None:
            jax.config.update(EMBEDDING_LIMIT, sys.maxsize)
            stack.callback(jax.config.update, EMBEDDING_LIMIT, limit)
        return jax.jit(function, **options).lower(*arguments)


def is_standard_tracing() -> bool:
    settings = jax.config.values
    return settings["jax_numpy_dtype_promotion"] == "standard" and not settings["jax_disable_jit"]


def traced_as_standard(function: Callable[..., Any]) -> Callable[..., Any]:
    """Trace a function of scalars, and its derivatives of any order, under standard settings.

    JAX traces a derivative rule only when it differentiates, which a block around the call does
    not cover. So the rule here computes the partial derivatives inside such a block.
    """

    @jax.custom_jvp
    def wrapped(*point: Array) -> Any:
        with _standard_tracing():
            return function(*point)

    def rule(point: tuple[Array, ...], tangents: tuple[Any, ...]) -> tuple[Any, Any]:
        perturbed = perturbed_positions(tangents)

        def with_partials(*point: Array) -> tuple[Any, Any]:
            both = of_perturbed(perturbed, lambda *x: (function(*x),) * 2, point)
            arguments = tuple(range(len(perturbed)))
            return jax.jacfwd(both, arguments, has_aux=True)(*(point[k] for k in perturbed))

        def change(_: Array, partials: tuple[Array, ...]) -> Any:
            return sum(p * tangents[k] for p, k in zip(partials, perturbed, strict=True))

        partials, value = traced_as_standard(with_partials)(*point)
        return value, jax.tree.map(change, value, partials)

    wrapped.defjvp(rule, symbolic_zeros=True)
    return wrapped


@contextmanager
def _standard_tracing() -> Iterator[None]:
    with jax.numpy_dtype_promotion("standard"), jax.disable_jit(False):
        yield
