"""An NVIDIA A100 (SXM, 80 GB) for XLA's compiler, which needs a description and no card.

JAX's CUDA plug-in and NVIDIA's `ptxas` must be installed, as `make test-gpu` does.
"""

from dataclasses import replace
from functools import cache
from types import SimpleNamespace
from typing import Any, NamedTuple

from jax.experimental import topologies

from reljax._core.settings import engine_settings
from reljax._engine.execution.compiled import program_of
from reljax._engine.execution.fleet import Allocated
from reljax._engine.execution.pricing import Kernels
from reljax._engine.execution.row_functions import traced_function
from reljax._engine.planning import nodes
from reljax._engine.planning.costs import kernel_shape
from reljax._engine.planning.physical import cut_into_parts, lower
from reljax._engine.xla.compilation import compile_for
from reljax._engine.xla.devices import gpu_kernel_bytes
from reljax._engine.xla.kernel import Program, compile_to_fit
from reljax._study.plan import resolve

KIB = 2**10
MEMORY_BYTES = 80 * 2**30
BYTES_A_SECOND = 2.039e12
MULTIPROCESSORS = 108
GIGAHERTZ = 1.41
# A multiprocessor has 32 units for float64, and a fused multiply-add counts as two operations.
OPERATIONS_A_SECOND = MULTIPROCESSORS * 32 * 2 * GIGAHERTZ * 1e9

# The names are those of XLA's GpuDeviceInfoProto.
_CARD = {
    "core_count": MULTIPROCESSORS,
    "fpus_per_core": 64,
    "clock_rate_ghz": GIGAHERTZ,
    "device_memory_size": MEMORY_BYTES,
    "memory_bandwidth": int(BYTES_A_SECOND),
    "l2_cache_size": 40 * KIB**2,
    # The limits of compute capability 8.0.
    "cuda_compute_capability": "{ major: 8 minor: 0 }",
    "threads_per_warp": 32,
    "threads_per_block_limit": 32 * 32,
    "threads_per_core_limit": 64 * 32,
    "registers_per_block_limit": 64 * KIB,
    "registers_per_core_limit": 64 * KIB,
    "shared_memory_per_block": 48 * KIB,
    "shared_memory_per_block_optin": 163 * KIB,
    "shared_memory_per_core": 164 * KIB,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
}


@cache
def target():
    """The device to compile for. It can run nothing."""
    card = " ".join(f"{name}: {value}" for name, value in _CARD.items())
    description = (
        f'platform_name: "CUDA" device_description_str: "A100" gpu_device_info {{ {card} }} '
        "dnn_version_info { major: 9 }"
    )
    found = topologies.get_topology_desc("", "cuda", target_config=description, topology="1x1x1")
    return found.devices[0]


def card(memory=MEMORY_BYTES * 3 // 4):
    """The device to plan for. JAX takes three quarters of a card unless told otherwise."""
    return SimpleNamespace(platform="gpu", memory_stats=lambda: {"bytes_limit": memory})


class Built(NamedTuple):
    program: Program
    compiled: Any
    attempts: int
    """How many compilations it took to fit the tile to the memory."""


def kernels(study, device):
    """The nodes of all the kernels that a study may run on the device, the first pass's first."""
    physical = cut_into_parts(lower(resolve(study)), device)
    passes = [physical.scan, physical] if physical.scan else [physical]
    return [kernel for each in passes for kernel in _below(each.batched_root)]


def _below(node):
    match node:
        case nodes.Evaluate(hoisted=inner):
            return [*(_below(inner) if inner else ()), node]
        case nodes.Trials():
            return [node]
        case nodes.WithFallback(fast, full):
            return [fast, full]
        case nodes.ByBranch(branches=branches):
            return [kernel for branch in branches for kernel in _below(branch)]
        case nodes.Invalid():
            return []
        case nodes.Allocate(plan):
            last = Allocated(replace(node, choices=()), lambda: None).source
            given = (Kernels(plan, None, map).priced, last)
            return [stage.node for each in given for stage in each.stages.values()]
    return _below(node.source)


def build(node, device):
    """Compile a node's kernel for the A100, in the shape that the engine gives it on `device`."""
    function, attempts = traced_function(node), []

    def compile_one(program):
        attempts.append(program)
        return compile_for(target(), program.over_chunk(function), program.argument_shapes(), None)

    program = program_of(node, kernel_shape(node, device), for_gpu=True)
    with engine_settings():
        return Built(*compile_to_fit(program, compile_one, gpu_kernel_bytes(device)), len(attempts))
