"""The innermost stage: it makes a chunk's inputs, calls one kernel and brings back its result."""

import threading
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from functools import lru_cache, partial
from typing import Any, Protocol

import jax
import numpy as np

from reljax._base.computed import Computed, common_codes
from reljax._engine.execution import hoisted
from reljax._engine.execution.indexing import Rows, StridedFactor, input_columns, strided
from reljax._engine.execution.row_functions import traced_function
from reljax._engine.planning.costs import kernel_shape
from reljax._engine.planning.nodes import Evaluate, KernelNode
from reljax._engine.xla.devices import Device, Shape, is_gpu, keep_freed_memory
from reljax._engine.xla.kernel import Cursor, Kernel, Program
from reljax._engine.xla.memory import reserved
from reljax._study.factors import Factor


class Stage(Protocol):
    """Computes rows by their numbers. Any number of threads may call it, under engine_settings."""

    def __call__(self, rows: Rows, device: Device) -> Computed:
        """Compute at most `chunk_rows` rows: a range, unless the node is gathered."""
        ...

    def prepare(self, device: Device) -> int:
        """Compile what is sure to be needed, and return the most bytes that one call takes."""
        ...


class Compiled:
    """`source` gives the outputs that were hoisted. `check` raises once the run is to stop."""

    def __init__(
        self,
        node: KernelNode,
        source: Stage | None = None,
        check: Callable[[], None] = lambda: None,
    ) -> None:
        self.node, self.source, self.check = node, source, check
        self.factors = strided(node.factors)
        self._kernels: dict[Device, Kernel] = {}
        self._compiling = threading.Lock()
        # A short axis crosses to a GPU once, and serves every chunk.
        # A bound method would be a cycle, which keeps the kernel's code mapped long after the run.
        self._window = lru_cache(4 * len(self.factors))(partial(_window_on_device, self.factors))

    def __call__(self, rows: Rows, device: Device) -> Computed:
        """The inputs and the computed columns, or in a scan only the scores."""
        self.check()
        inputs = self.inputs(rows, device)
        shared = self.source(rows, device) if self.source else None
        given = inputs | hoisted.input_columns(shared) if shared else inputs
        columns, codes, flags = found = self.run(rows, device, given)
        if shared and shared.codes.any():
            both, flags = common_codes([found, shared])
            codes = np.maximum(*both)
        return Computed(columns if self.node.plan.selection else inputs | columns, codes, flags)

    def prepare(self, device: Device) -> int:
        return max(self.source.prepare(device) if self.source else 0, self.kernel(device).memory)

    def inputs(self, rows: Rows, device: Device) -> dict[str, np.ndarray]:
        """The columns of the factors, for the kernel and for the result. A scan writes none."""
        listed = self.kernel(device).program.expanded
        scan = self.node.plan.selection is not None
        return input_columns((f for k, f in enumerate(self.factors) if listed[k] or not scan), rows)

    def run(self, rows: Rows, device: Device, inputs: dict[str, np.ndarray]) -> Computed:
        """Call the kernel. On a GPU that waits for room, however many threads call."""
        kernel = self.kernel(device)
        with reserved(device, kernel.memory) if is_gpu(device) else nullcontext():
            result = kernel.compiled(*self.arguments(rows, device, inputs))
            if is_gpu(device):
                jax.block_until_ready(result)  # a scan copies nothing, and so would not wait
            return self.unpack(result, len(rows), device)

    def arguments(
        self, rows: Rows, device: Device, inputs: dict[str, np.ndarray]
    ) -> tuple[Any, ...]:
        """What the kernel is called with, in the order of `Program.argument_shapes`."""
        kernel = self.kernel(device)
        program, windows = kernel.program, []
        cursors = np.zeros((len(program.factors), len(Cursor._fields)))
        for k, names in enumerate(program.factors):
            if program.expanded[k]:
                windows.append([program.padded(inputs[name]) for name in names])
            else:
                assert isinstance(rows, range)
                levels, cursors[k] = self.factors[k].digit.window(rows, program.shape.chunk)
                windows.append(self._window(self.kernel(device), k, levels, device))
        return kernel.constants, kernel.vectors, windows, cursors, np.int32(len(rows))

    def unpack(self, result: Any, count: int, device: Device) -> Computed:
        """The first `count` rows of a kernel's result, with a column for each sensitivity."""
        # Scores stay on the device, to be cut down there. A CPU's arrays are the host's already.
        stays = self.node.plan.selection and is_gpu(device)
        columns, status = jax.tree.map(
            lambda x: (x if stays else np.asarray(x))[..., :count], result
        )
        if request := self.node.plan.sensitivities:
            for group in request.groups:
                columns |= zip(request.columns(group), columns.pop(group), strict=True)
        ((flags, codes),) = status.items()
        return Computed(columns, codes, flags)

    def kernel(self, device: Device) -> Kernel:
        with self._compiling:
            if device not in self._kernels:
                keep_freed_memory()
                node = self.node
                self._kernels[device] = Kernel(
                    program_of(node, kernel_shape(node, device), is_gpu(device)),
                    # Built only if the cache misses, so that a hit imports no optimiser.
                    lambda inputs: traced_function(node)(inputs),
                    _identity(node),
                    device,
                    node.plan.constants,
                    draws.levels(0, draws.length) if (draws := _draws(node)) else [],
                )
            return self._kernels[device]


def _window_on_device(
    factors: Sequence[StridedFactor], kernel: Kernel, factor: int, levels: range, device: Device
) -> list[Any]:
    return jax.device_put([*map(kernel.program.padded, factors[factor].values(levels))], device)


def program_of(node: KernelNode, shape: Shape, for_gpu: bool) -> Program:
    """The structure of a node's kernel."""
    factors, plan = node.factors, node.plan
    # A GPU makes a grid's rows itself. On a CPU a lookup costs as much as a small model, and a
    # table or draws that change with every row need none anywhere.
    listed = not for_gpu or (isinstance(node, Evaluate) and node.gathered)
    expanded = [listed or (f is factors[-1] and f not in plan.axes) for f in factors]
    names = [factor.names for factor in factors]
    if isinstance(node, Evaluate) and node.hoisted:
        names.append(hoisted.input_names(node.hoisted.columns))
        expanded.append(True)
    draws = _draws(node)
    vectors = tuple((name, draws.length) for name in draws.names) if draws else ()
    constants = tuple(sorted(plan.constants))
    baseline = node.baseline and not for_gpu
    return Program(shape, constants, vectors, tuple(names), tuple(expanded), for_gpu, baseline)


def _draws(node: KernelNode) -> Factor | None:
    return node.draws if isinstance(node, Evaluate) else None


def _identity(node: KernelNode) -> str | None:
    """With the program, all that decides what a kernel computes; None for a user's own code."""
    plan = node.plan
    formulas = plan.expressions, plan.distributions, plan.fitted_draws, plan.derived
    analyses = (
        plan.problem,
        plan.sensitivities,
        plan.variant.numerators,
        plan.sobol,
        plan.summary,
        plan.selection and plan.selection.criteria,
    )
    columns = [column for column in plan.columns if column.role != "carried"]
    fast = isinstance(node, Evaluate) and node.fast
    return plan.structure and repr((plan.structure, formulas, analyses, columns, fast))
