"""One compiled function of a chunk of rows.

Constants, axes and the number of rows are its arguments, so changing them compiles nothing.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from reljax._base.cost import power_of_two
from reljax._base.errors import StudyError
from reljax._core.row import Values
from reljax._engine.xla.compilation import compile_for
from reljax._engine.xla.devices import IS_TESTED_JAX, Device, Shape, gpu_kernel_bytes
from reljax._engine.xla.memory import device_bytes, in_bytes, kernel_bytes
from reljax._numerics.kernels import FOR_GPU


class Cursor(NamedTuple):
    """Row i of a chunk takes entry (first + (offset + i) // stride) % length of a window."""

    offset: int
    stride: int
    first: int
    length: int


def window_positions(cursor: Array, rows: Array) -> Array:
    """Follow a Cursor on the device, in floats: CPUs have no vector integer division."""
    offset, stride, first, length = cursor
    # The half keeps each quotient clear of a whole number, where rounding could tip it.
    step = first + jnp.floor((offset + rows + 0.5) * (1 / stride))
    return (step - length * jnp.floor((step + 0.5) * (1 / length))).astype(jnp.int32)


@dataclass(frozen=True)
class Program:
    """The structure of a kernel: everything that is compiled in."""

    shape: Shape
    constants: tuple[str, ...]
    vectors: tuple[tuple[str, int], ...]
    """The name and the length of each input that every row gets whole."""
    factors: tuple[tuple[str, ...], ...]
    """The names that each factor sets. Each name has a window: an array of its values."""
    expanded: tuple[bool, ...]
    """For each factor, whether its window holds an entry for each row, and so needs no lookup."""
    for_gpu: bool
    baseline: bool = False
    """Whether it is compiled quickly, to slower code."""

    def padded(self, column: np.ndarray) -> np.ndarray:
        missing = self.shape.chunk - len(column)
        return np.pad(column, (0, missing), "edge") if missing else column

    def argument_shapes(self) -> tuple[Any, ...]:
        """Constants, vectors, windows by factor and name, cursors, and the count of rows."""

        def floats(*shape: int) -> jax.ShapeDtypeStruct:
            return jax.ShapeDtypeStruct(shape, jnp.float64)

        windows = [[floats(self.shape.chunk) for _ in names] for names in self.factors]
        cursors = floats(len(self.factors), len(Cursor._fields))
        vectors = [floats(length) for _, length in self.vectors]
        return (
            [floats() for _ in self.constants] if self.for_gpu else floats(len(self.constants)),
            vectors,
            windows,
            cursors,
            jax.ShapeDtypeStruct((), jnp.int32),
        )

    def over_chunk(self, function: Callable[[Values], Any]) -> Callable[..., Any]:
        """Turn a function of a row into one of `argument_shapes`, with rows as the last axis."""
        chunk, tile = self.shape

        def kernel(constants: Any, vectors: Any, windows: Any, cursors: Array, rows: Array) -> Any:
            fixed = {name: constants[k] for k, name in enumerate(self.constants)}
            fixed |= zip(dict(self.vectors), vectors, strict=True)

            def compute(start: Array, count: int) -> Any:
                varying = self._inputs(windows, cursors, start, count, rows)
                if count == 1:
                    row = function(fixed | {name: x[0] for name, x in varying.items()})
                    return jax.tree.map(lambda value: value[..., None], row)
                return jax.vmap(lambda row: function(fixed | row), 0, -1, axis_size=count)(varying)

            if self.for_gpu and tile == chunk:
                return compute(jnp.int32(0), chunk)
            # Jitted, so that it is traced once for the look at it and for the loop.
            one_tile, zero = jax.jit(lambda start: compute(start, tile)), jnp.int32(0)
            traced = one_tile.trace(zero)
            may_fuse = IS_TESTED_JAX and not self.for_gpu and 1 < tile < chunk
            if may_fuse and _is_closed_form(traced.jaxpr, tile):
                # It becomes one loop with nothing to keep in the cache, so tiles would only copy.
                return compute(zero, chunk)

            def store(index: Array, columns: Any) -> Any:
                start = index * tile
                return jax.tree.map(
                    lambda column, piece: lax.dynamic_update_slice_in_dim(column, piece, start, -1),
                    columns,
                    one_tile(start),
                )

            shapes = traced.out_info
            empty = jax.tree.map(lambda s: jnp.zeros((*s.shape[:-1], chunk), s.dtype), shapes)
            return lax.fori_loop(zero, (rows + tile - 1) // tile, store, empty)

        def traced_for_gpu(*arguments: Any) -> Any:
            with FOR_GPU(True):
                return kernel(*arguments)

        return traced_for_gpu if self.for_gpu else kernel

    def _inputs(
        self, windows: Any, cursors: Array, start: Array, count: int, rows: Array
    ) -> dict[str, Array]:
        # Rows past the end repeat the last, so that padding is never the slowest row.
        numbers = jnp.minimum(start + jnp.arange(count, dtype=float), rows - 1)
        inputs = {}
        for k, names in enumerate(self.factors):
            positions = window_positions(cursors[k], numbers)
            for name, window in zip(names, windows[k], strict=True):
                if self.expanded[k]:
                    inputs[name] = lax.dynamic_slice(window, [start], [count])
                else:
                    inputs[name] = window.at[positions].get(
                        mode="promise_in_bounds", wrap_negative_indices=False
                    )
        return inputs


def _is_closed_form(jaxpr: Any, rows: int) -> bool:
    """Whether it has no loop or branch, and no array with more than a number for each row."""
    return all(
        equation.primitive.name not in ("while", "scan", "cond")
        and all(variable.aval.size <= rows for variable in equation.outvars)
        and all(_is_closed_form(p, rows) for p in equation.params.values() if hasattr(p, "eqns"))
        for equation in jaxpr.eqns
    )


def compile_to_fit(
    program: Program, compile_one: Callable[[Program], Any], memory: int
) -> tuple[Program, Any]:
    """Change the program's tile until, by the compiler's own account, a call suits `memory` bytes.

    The tile shrinks while the call needs more. It grows, once, if eight times its rows would fit.
    """
    may_grow = True
    while True:
        compiled, (chunk, tile) = compile_one(program), program.shape
        scratch = max(compiled.memory_analysis().temp_size_in_bytes, 1)
        room = memory - (kernel_bytes(compiled) - scratch)
        fitting = power_of_two(chunk, tile * room / scratch)
        if not (fitting < tile or (may_grow and fitting >= 8 * tile)):
            return program, compiled
        program, may_grow = replace(program, shape=Shape(chunk, fitting)), False


class Kernel:
    """A program compiled for one device. Entries past the count of rows mean nothing."""

    def __init__(
        self,
        program: Program,
        function: Callable[[Values], Any],
        identity: str | None,
        device: Device,
        constants: Mapping[str, float],
        vectors: Sequence[np.ndarray],
    ) -> None:
        def compile_one(program: Program) -> Any:
            key = identity and f"{identity} {program}"
            whole, shapes = program.over_chunk(function), program.argument_shapes()
            return compile_for(device, whole, shapes, key, program.baseline)

        if program.for_gpu:
            self.program, self.compiled = compile_to_fit(
                program, compile_one, gpu_kernel_bytes(device)
            )
        else:
            self.program, self.compiled = program, compile_one(program)
        self.memory = kernel_bytes(self.compiled)
        if self.memory > (limit := device_bytes(device)):
            raise StudyError(
                f"this study needs {in_bytes(self.memory)} of memory at once, and there is "
                f"{in_bytes(limit)}. Ask for fewer outputs or sensitivities, or use a smaller model"
            )
        numbers = np.array([constants[name] for name in program.constants], float)
        # A GPU would launch a kernel to take each number out of an array.
        self.constants = jax.device_put([*numbers] if program.for_gpu else numbers, device)
        self.vectors = jax.device_put([*vectors], device)
