"""What every comparison shares: timing, errors and the record of the outcome.

A benchmark module has a list `COMPARISONS` of functions that each return a `Comparison`.
"""

import os
import re
import statistics
import time
from collections import defaultdict
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from unittest import mock

import jax
import numpy as np

from reljax._engine.execution.compiled import Compiled
from reljax._engine.execution.indexing import chunks
from reljax._engine.planning.nodes import Unnest, WithFallback
from reljax._engine.planning.physical import lower
from reljax._engine.xla.devices import cores
from reljax._study.plan import resolve

# Threads take a moment to spread over the cores, so short work is repeated for this long.
MIN_SECONDS = 0.7


@dataclass
class Side:
    name: str
    rows: int
    seconds: list[float] = field(default_factory=list)
    """One entry for each round, compilation apart."""
    compile_seconds: float = 0.0
    error: float | None = None
    """The largest relative error, against an independent answer on a sample of the rows."""
    peak_bytes: int | None = None
    time_again: Callable[[], float] | None = None

    @property
    def rate(self):
        return self.rows / statistics.median(self.seconds)


@dataclass
class Comparison:
    work: str
    ours: Side
    peer: Side
    target: float | None
    """The least ratio of our rate to the peer's that we aim for."""
    note: str = ""
    rounds: int = 7

    def __post_init__(self):
        time_in_turn([side for side in (self.ours, self.peer) if side.time_again], self.rounds)

    @property
    def ratio(self):
        return self.ours.rate / self.peer.rate


def time_in_turn(sides, rounds):
    """So that a drift in the machine's speed falls on all."""
    for side in sides * rounds:
        side.seconds.append(side.time_again())
    for side in sides:
        side.time_again = None


def measure(name, rows, work, prepare=lambda: None):
    """Run `work()` once. Returns its result, and a Side for a Comparison to time.

    `prepare()` comes before each run, and is not timed.
    """

    def timed():
        prepare()
        return _timed(work)

    def time_again():
        runs = []
        while sum(runs) < MIN_SECONDS:
            runs.append(timed()[0])
        return statistics.mean(runs)

    with suppress(OSError):
        Path("/proc/self/clear_refs").write_text("5", "utf-8")  # on Linux, forget the peak so far
    result = timed()[1]
    return Side(name, rows, peak_bytes=_peak_bytes(), time_again=time_again), result


def measure_study(name, study, fast=True):
    """The same for a study's compiled kernel, on every core, or on the GPU if JAX sees one.

    As for a peer, the inputs are in place beforehand and nothing is written to disk. Returns
    the Side, and the computed columns and `status` as NumPy arrays.
    """
    node, device = lower(resolve(study)).root, jax.local_devices()[0]
    if isinstance(node, WithFallback):
        node = node.fast if fast else node.full
    if isinstance(node, Unnest):
        node = node.source
    if node.baseline:
        raise AssertionError("so few rows get baseline code, whose rate is not the kernel's")
    stage = Compiled(node)
    with jax.enable_x64(True), mock.patch.dict(os.environ, RELJAX_CACHE="off"):
        compile_seconds, kernel = _timed(lambda: stage.kernel(device))
        size = min(kernel.program.shape.chunk, -(-node.rows // cores()))
        spans = list(chunks(range(node.rows), size))
        arguments = (stage.arguments(rows, device, stage.inputs(rows, device)) for rows in spans)
        staged = [jax.device_put(each, device) for each in arguments]

    def compute(arguments):
        with jax.enable_x64(True):
            return jax.block_until_ready(kernel.compiled(*arguments))

    def compute_and_drop(share):
        for arguments in share:
            compute(arguments)

    shares = [staged[core :: cores()] for core in range(cores())]
    pool = ThreadPoolExecutor(cores())
    results = list(pool.map(compute, staged))
    side, _ = measure(name, node.rows, lambda: list(pool.map(compute_and_drop, shares)))
    side.compile_seconds = compile_seconds
    columns = defaultdict(list)
    for rows, result in zip(spans, results, strict=True):
        values, codes, flags = stage.unpack(result, len(rows), device)
        status = np.array([flag.status.name for flag in flags])[codes]
        for key, column in {**values, "status": status}.items():
            columns[key].append(column)
    columns = {key: np.concatenate(pieces, -1) for key, pieces in columns.items()}
    # A run would take longer over a row that the fast path rejects, and a flagged one is no answer.
    if others := set(np.unique(columns["status"])) - {"ok", "at_bound"}:
        raise AssertionError(f"some rows are {', '.join(sorted(others))}")
    return side, columns


def relative_error(got, right):
    got, right = np.asarray(got, float), np.asarray(right, float)
    return float(np.max(np.abs(got - right) / np.maximum(np.abs(right), 1e-300)))


def require_agreement(ours, peer, tolerance):
    """A ratio means nothing unless both sides computed the same thing."""
    if not (difference := relative_error(ours, peer)) <= tolerance:
        raise AssertionError(f"the two sides differ by {difference:.1e}, over {tolerance:.0e}")


def _peak_bytes():
    with suppress(OSError):
        return 1024 * int(
            re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text("utf-8"))[1]
        )


def _timed(work):
    start = time.perf_counter()
    result = work()
    return time.perf_counter() - start, result
