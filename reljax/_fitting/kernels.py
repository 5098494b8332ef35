"""The compiled functions of one law's fit. Each has a fixed shape, whatever the records."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache, partial
from operator import itemgetter
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from reljax._core.settings import engine_settings
from reljax._fitting.coordinates import BuiltIn, Coordinates, coordinates_of
from reljax._fitting.newton import Quadratic, Search, advance
from reljax.laws.catalogue import Law

Compiler = Callable[[Any, Callable[..., Any], Any, str | None], Callable[..., Any]]
"""Takes a device, a program, its arguments' shapes, and a key for a cache or else None."""

# The rows in one call: for few of them, and for many.
_SHORT_CHUNK, _LONG_CHUNK = 64, 2048
_SEARCH_CHUNK = 1024


def plain_compiler(device: Any, program: Callable[..., Any], shapes: Any, key: str | None) -> Any:
    return jax.jit(program).lower(*shapes).compile()


@contextmanager
def on_the_cpu() -> Iterator[None]:
    """The calls are too short for a GPU, and a run that resumes on one must get the same fit."""
    with engine_settings(), jax.default_device(_device()), np.errstate(all="ignore"):
        yield


def _device() -> Any:
    with suppress(RuntimeError):  # JAX_PLATFORMS may leave the CPU out
        return jax.local_devices(backend="cpu")[0]
    return jax.local_devices()[0]


class Kernels:
    def __init__(self, coordinates: Coordinates, compiler: Compiler) -> None:
        self.coordinates, self.compiler = coordinates, compiler
        self._compiled: dict[Any, Callable[..., Any]] = {}

    def tile_sums(
        self, term: Callable[..., Array], is_long: bool, *tiles: np.ndarray
    ) -> np.ndarray:
        """For each tile: the sum of its terms, that of their sizes, the gradient and the Hessian.

        `tiles` are each one's point, units and weights, and then the arguments of `term`.
        """
        program = partial(_tile_sums, self.coordinates, term)
        return self._mapped(term.__name__, program, _LONG_CHUNK if is_long else _SHORT_CHUNK, tiles)

    def log_parameters(self, points: np.ndarray, units: np.ndarray) -> Any:
        """At each point, the Jacobian of the parameters' logs, and those logs with the signs."""

        def with_logs(point: Array, units: Array) -> Any:
            found = self.coordinates.log_parameters(point, units)
            return found[0], found

        program = jax.vmap(jax.jacfwd(with_logs, has_aux=True))
        return self._mapped("log_parameters", program, _LONG_CHUNK, (points, units))

    def advance(self, searches: Search, found: Quadratic) -> Search:
        return self._mapped("advance", jax.vmap(advance), _SEARCH_CHUNK, (searches, found))

    def _mapped(self, name: str, program: Callable[..., Any], size: int, arrays: Any) -> Any:
        """The program's results for all rows of the arrays, computed `size` rows at a time."""
        if (name, size) not in self._compiled:
            shapes = jax.tree.map(
                lambda x: jax.ShapeDtypeStruct((size, *x.shape[1:]), x.dtype), arrays
            )
            law = self.coordinates
            key = f"fit {law.law.name} {name}" if isinstance(law, BuiltIn) else None
            self._compiled[name, size] = self.compiler(_device(), program, shapes, key)
        count, pieces = len(jax.tree.leaves(arrays)[0]), []
        for start in range(0, count, size):
            rows: Any = slice(start, start + size)
            if start + size > count:
                rows = np.minimum(np.arange(start, start + size), count - 1)
            pieces.append(self._compiled[name, size](*jax.tree.map(itemgetter(rows), arrays)))
        return jax.tree.map(lambda *each: np.concatenate(each)[:count], *pieces)


_kept = cache(Kernels)


def kernels_of(law: Law, compiler: Compiler) -> Kernels:
    """A user's law is traced anew for each fit, since what it closes over may have changed."""
    coordinates = coordinates_of(law)
    if isinstance(coordinates, BuiltIn):
        return _kept(coordinates, compiler)
    return Kernels(coordinates, compiler)


def _tile_sums(
    law: Coordinates,
    term: Callable[..., Array],
    points: Array,
    units: Array,
    weights: Array,
    *columns: Array,
) -> Array:
    def terms(shift: Array) -> Array:
        def of_a_tile(point: Array, units: Array, *own: Array) -> Array:
            return term(partial(law.log_tails, point + shift, units), *own)

        return weights * jax.vmap(of_a_tile)(points, units, *columns)

    def along(directions: tuple[Array, Array]) -> tuple[Array, ...]:
        def with_derivative(shift: Array) -> tuple[Array, Array]:
            return jax.jvp(terms, [shift], [directions[0]])

        (value, first), (_, second) = jax.jvp(with_derivative, [jnp.zeros(size)], [directions[1]])
        return tuple(x.sum(axis=1) for x in (value, jnp.abs(value), first, second))

    # A loop over the Hessian's distinct entries compiles far sooner than all of them at once.
    size = points.shape[1]
    rows, others = np.tril_indices(size)
    value, sizes, first, second = lax.map(along, (np.eye(size)[rows], np.eye(size)[others]))
    pair = np.empty((size, size), int)
    pair[rows, others] = pair[others, rows] = np.arange(len(rows))
    derivatives = (*(first[k] for k in pair.diagonal()), *(second[k] for k in pair.ravel()))
    return jnp.stack([value[0], sizes[0], *derivatives], axis=1)
