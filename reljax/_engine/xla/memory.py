"""Memory sizes in bytes: of the host, of a device, and of a compiled kernel's buffers."""

import threading
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import psutil

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")
# The rest is for what stays between calls, such as axes and a scan's scores, and for fragmentation.
_IN_FLIGHT_SHARE = 1 / 2

_in_flight: Counter[Any] = Counter()
_call_ended = threading.Condition()


def host_bytes() -> int:
    """The machine's total memory, or the container's (cgroup) limit if that is lower."""
    limits = [psutil.virtual_memory().total]
    for path in _CONTAINER_LIMITS:
        with suppress(OSError, ValueError):
            limits.append(int(Path(path).read_text("utf-8")))
    return min(limits)


def device_bytes(device: Any) -> int:
    """The device's memory limit, or the host's for a device that reports none, such as a CPU."""
    return (device.memory_stats() or {}).get("bytes_limit") or host_bytes()


def kernel_bytes(compiled: Any) -> int:
    """The memory that one call of a compiled program needs, as XLA reports it, or else 0."""
    if (found := compiled.memory_analysis()) is None:
        return 0
    return found.temp_size_in_bytes + found.argument_size_in_bytes + found.output_size_in_bytes


@contextmanager
def reserved(device: Any, count: int) -> Iterator[None]:
    """Wait until this many bytes fit on the device beside those of the process's other calls.

    A call that exceeds the share for all of them runs alone.
    """
    room = _IN_FLIGHT_SHARE * device_bytes(device) - count
    with _call_ended:
        _call_ended.wait_for(lambda: _in_flight[device] <= max(room, 0))
        _in_flight[device] += count
    try:
        yield
    finally:
        with _call_ended:
            _in_flight[device] -= count
            _call_ended.notify_all()


def in_bytes(count: float) -> str:
    """Format a number of bytes in decimal units, such as "1.5 GB"."""
    for unit in ("bytes", "kB", "MB", "GB", "TB"):
        if count < 999.5:
            return f"{count:.3g} {unit}"
        count /= 1000
    return f"{count:,.1f} PB"
