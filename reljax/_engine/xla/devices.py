"""Which devices compute, and how many rows each takes at once."""

import os
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jaxlib
import numpy as np

from reljax._base.cost import Cost, power_of_two
from reljax._base.errors import StudyError, listing
from reljax._engine.xla.memory import device_bytes

Device = Any

IS_TESTED_JAX = tuple(map(int, jaxlib.__version__.split(".")[:2])) <= (0, 12)
"""A later XLA gets no rewritten program and no option: what it rejects may abort the process."""

# Larger chunks fall out of a CPU's caches, and longer ones leave a core idle at the end of a run.
_CPU_CHUNK_ROWS = 2**16
_CHUNK_SECONDS = 0.1
# A short study is padded to a whole tile, which bounds the time that one may take.
_TILE_SECONDS = 0.1
_CPU_WORKING_BYTES = 2**28
_CPU_CHUNK_BYTES = 2**25
GPU_SPEEDUP = 100
"""Over one core. It is assumed, and only sizes chunks and parts."""
GPU_FULL_ROWS = 2**16
"""About so many rows keep a large GPU busy, so more are not worth a loop over tiles."""
_GPU_CHUNK_ROWS = 2**20
_GPU_CHUNK_SECONDS = 1
_GPU_CHUNK_BYTES = 2**27
# Fewer rows take a GPU no less time, so all smaller studies may as well share a kernel.
_GPU_MIN_ROWS = 2**12
_GPU_KERNEL_SHARE = 1 / 8


class Shape(NamedTuple):
    """A kernel takes up to `chunk` rows, and vmaps `tile` of them at a time."""

    chunk: int
    tile: int


def choose_devices(request: str | None) -> list[Device]:
    """All devices of the best kind, or those that "cpu", "gpu" or "gpu:0,1" names."""
    if request in (None, "auto"):
        return jax.local_devices()
    kind, _, numbers = str(request).lower().partition(":")
    try:
        devices = jax.local_devices(backend=kind or "none")
    except RuntimeError:
        advice = ". For an NVIDIA GPU, install the 'cuda' extra" * (kind in ("gpu", "cuda"))
        present = describe(jax.local_devices())
        raise StudyError(f"there is no '{kind}' device. JAX sees: {present}{advice}") from None
    by_number = {str(number): device for number, device in enumerate(devices)}
    chosen = dict.fromkeys(numbers.replace(" ", "").split(",")) if numbers else by_number
    if absent := [number for number in chosen if number not in by_number]:
        present = listing(f"{kind}:{number}" for number in by_number)
        raise StudyError(f"there is no device '{kind}:{absent[0]}'. JAX sees: {present}")
    return [by_number[number] for number in chosen]


def describe(devices: Sequence[Device]) -> str:
    first = devices[0]
    name = "cpu" if first.platform == "cpu" else f"{first.platform} ({first.device_kind})"
    return name if len(devices) == 1 else f"{len(devices)} × {name}"


def cores() -> int:
    """How many this process may run on."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def keep_freed_memory() -> None:
    """Spare every chunk the page faults of fresh memory, which cost as much as a small model.

    Having seen one block of nearly 32 MB freed, glibc keeps smaller ones for reuse.
    """
    np.empty(31 * 2**20, np.uint8)


def is_gpu(device: Device | None) -> bool:
    """None stands for any CPU."""
    return device is not None and device.platform != "cpu"


def gpu_kernel_bytes(device: Device) -> int:
    """The memory that one call of a kernel may take, so that several fit on the GPU at once."""
    return int(device_bytes(device) * _GPU_KERNEL_SHARE)


def cpu_shape(cost: Cost, columns: int, written: bool) -> Shape:
    """`columns` counts the inputs that vary and the results.

    Rows that are not `written` come in longer chunks, since the host's work on each then shows.
    """
    tile = power_of_two(cost.tile, _TILE_SECONDS / cost.seconds, _CPU_WORKING_BYTES / cost.memory)
    chunk = power_of_two(
        _CPU_CHUNK_ROWS * (1 if written else 4),
        _CHUNK_SECONDS / cost.seconds,
        _CPU_CHUNK_BYTES / (8 * columns),
    )
    return Shape(chunk, min(tile, chunk))


def gpu_shape(cost: Cost, columns: int, written: bool, batch: int, memory: int) -> Shape:
    """The same for a kernel that is asked for `batch` rows at once, and may take `memory` bytes.

    A GPU computes a whole tile however few rows it is given, so a chunk is under twice the batch.
    The tile is a first guess, which `compile_to_fit` corrects.
    """
    longer = 1 if written else 4
    least = power_of_two(_GPU_MIN_ROWS, _CHUNK_SECONDS / cost.seconds)
    chunk = power_of_two(
        max(2 * batch - 1, least),
        _GPU_CHUNK_ROWS * longer,
        GPU_SPEEDUP * _GPU_CHUNK_SECONDS / cost.seconds,
        min(_GPU_CHUNK_BYTES * longer, memory / 4) / (8 * columns),
    )
    tile = power_of_two(chunk, memory / cost.memory)
    return Shape(min(chunk, max(tile, GPU_FULL_ROWS)), tile)


def compiler_options(device: Device) -> dict[str, Any]:
    if not IS_TESTED_JAX:
        return {}
    if device.platform == "cpu":
        # XLA stops at 256-bit vectors unless told otherwise, also where the CPU has wider ones.
        return {"xla_cpu_prefer_vector_width": 512}
    # XLA's own matrix products fail to compile for a voting group's derivatives. cuBLAS takes them.
    return {"xla_gpu_enable_triton_gemm": False} if device.platform == "gpu" else {}
