"""The one driver: from a physical plan to a finished result, in memory or in a folder."""

import re
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import jax
import numpy as np
import pyarrow as pa

from reljax._analysis.summary import INVALID_DRAWS
from reljax._base.arrays import floats
from reljax._base.errors import StudyError, warn
from reljax._engine.allocating import allocate_in_folder, allocate_in_memory
from reljax._engine.execution.encoding import Counts, schema_of
from reljax._engine.execution.pipeline import Advance
from reljax._engine.executors.local import Machine
from reljax._engine.planning.physical import PhysicalPlan, cut_into_parts
from reljax._engine.recheck import reproduces
from reljax._engine.selecting import select_in_folder, select_in_memory, warn_of_empty_groups
from reljax._engine.xla.devices import Device, choose_devices, cores
from reljax._engine.xla.memory import host_bytes, in_bytes
from reljax._results.folders import Folder
from reljax._results.manifest import Manifest
from reljax._results.parts import SUCCESS, parsed_counts, part_name, scan_number
from reljax._results.resume import Survey, survey
from reljax._results.stored import Stored


@dataclass(frozen=True)
class Report:
    """How a run went."""

    manifest: Manifest
    counts: Counts
    """Of every row's flag, also of those that a selection drops."""
    computed_rows: int
    """Of all those rows: fewer, if the folder held some already."""
    seconds: float
    device: str


def run_in_memory(physical: PhysicalPlan, device: str | None) -> tuple[pa.Table, Report]:
    started, machine = time.perf_counter(), Machine(choose_devices(device))
    with _memory_errors_named():
        physical = cut_into_parts(physical, here := machine.devices[0])
        if physical.scan:
            physical = cut_into_parts(select_in_memory(physical, machine), here)
        manifest = physical.manifest
        # The frame is a second copy of the batches.
        if 2 * (needed := manifest.rows * len(manifest.columns) * 8) > host_bytes():
            raise StudyError(
                f"{manifest.rows:,} rows ({in_bytes(needed)}) will not fit in memory. "
                "Stream them to Parquet with out=..."
            )
        if physical.logical.budgets:
            physical = allocate_in_memory(physical, here)
        parts = dict(machine.collect(physical))
    chunks = [chunk for number in sorted(parts) for chunk in parts[number]]
    table = pa.Table.from_batches([c.batch for c in chunks], schema_of(physical.logical))
    counts = _reviewed(
        physical, sum((c.counts for c in chunks), Counts()), lambda names: [table.select(names)]
    )
    return table, Report(
        manifest, counts, counts.total(), time.perf_counter() - started, str(machine)
    )


def run_into(
    physical: PhysicalPlan,
    folder: Folder,
    overwrite: bool = False,
    device: str | None = None,
    scheduler: Any = None,
    advance: Advance = lambda rows: None,
) -> Report:
    """Make the parts that the folder lacks. `advance` counts up to the manifest's `swept_rows`."""
    started = time.perf_counter()
    with _workers(device, scheduler, advance) as workers:
        if not folder.names() and not physical.scan:
            _require_room(physical, folder, physical.manifest.rows)  # before the folder is made
        with folder.locked():
            here = choose_devices("cpu" if scheduler else device)[0]
            physical = cut_into_parts(physical, here)
            found = survey(
                folder, physical.manifest, overwrite, cores(), partial(reproduces, physical, here)
            )
            physical, counts, computed = _complete(
                physical, folder, found, overwrite, workers, here, advance
            )
        manifest = physical.manifest
        stored = Stored(folder, manifest, list(range(manifest.parts)), True, counts)
        counts = _reviewed(physical, counts, stored.batches)
        return Report(manifest, counts, computed, time.perf_counter() - started, str(workers))


def _complete(
    physical: PhysicalPlan,
    folder: Folder,
    found: Survey,
    overwrite: bool,
    workers: Any,
    here: Device,
    advance: Advance,
) -> tuple[PhysicalPlan, Counts, int]:
    """Gives the plan as it is stored, the counts of its parts, and how many rows were computed."""
    # An earlier result goes only once a new part exists. What is damaged goes at once.
    replaced, damaged = (found.stale, []) if overwrite else ([], found.stale)
    for name in damaged:
        folder.remove(name)

    def write(plan: PhysicalPlan, parts: Sequence[int]) -> Any:
        return workers.write(plan, folder, parts, replaced)

    scanned = None
    with _advising(folder, replaced, overwrite), _memory_errors_named():
        if physical.scan and not found.whole:
            scanned = physical.manifest.swept_rows - sum(
                f.counts.total() for f in found.scanned.values()
            )
            physical = cut_into_parts(
                select_in_folder(physical, folder, found, write, advance), here
            )
            workers.advance = advance = lambda rows: None  # every row has been counted
            if found.manifest.selection != physical.manifest.selection:
                replaced += map(part_name, found.kept)
                found = Survey(physical.manifest)
        if physical.logical.budgets and not found.whole:
            physical, found = allocate_in_folder(physical, folder, found, replaced, here, advance)
            workers.advance = advance = lambda rows: None
        physical = replace(physical, manifest=found.manifest)
        counts = sum(found.kept.values(), Counts())
        remaining = physical.manifest.rows - counts.total()
        _require_room(physical, folder, remaining, replaced)
        if found.kept:
            advance(counts.total())
        if found.missing:
            counts = sum((more for _, more in write(physical, found.missing)), counts)
    if not found.whole:
        with folder.create(SUCCESS):
            pass
    for name in folder.names() if physical.manifest.selection or physical.logical.budgets else ():
        if scan_number(name) is not None:
            folder.remove(name)
    return physical, counts, scanned or remaining


def _reviewed(
    physical: PhysicalPlan, counts: Counts, read: Callable[[list[str]], Iterable[pa.Table]]
) -> Counts:
    """Warn of what the statuses do not show, and return the counts of all the rows swept.

    `counts` are those of the result, and `read` gives some of its columns.
    """
    plan, manifest = physical.logical, physical.manifest
    if plan.sampling and INVALID_DRAWS in plan.named("index", "count"):
        rows_a_design = len(plan.sobol) * len(plan.distributions) or 1
        columns = (table[INVALID_DRAWS].combine_chunks() for table in read([INVALID_DRAWS]))
        counted = sum(int(np.nansum(floats(column))) for column in columns)
        if lost := -(-counted // rows_a_design):
            draws = manifest.rows // rows_a_design * plan.sampling.count
            what = "finite output" if plan.sobol else "number"
            warn(
                f"{lost:,} of {draws:,} draws are invalid or give no {what}, and are left out. "
                "The column invalid_draws counts them for each row"
            )
    if not manifest.selection:
        return counts
    warn_of_empty_groups(manifest.selection)
    return parsed_counts(manifest.selection["counts"])


@contextmanager
def _advising(folder: Folder, stale: list[str], overwrite: bool) -> Iterator[None]:
    """Note on any failure what the folder holds, and how to go on."""
    old_files = len(stale)
    try:
        yield
    except BaseException as error:
        if stale:
            state = "untouched" if len(stale) == old_files else "partly removed"
            error.add_note(f"The earlier result in {folder} is {state}.")
        elif not isinstance(error, StudyError):
            again = "the same command" + " without --overwrite" * overwrite
            error.add_note(f"The finished parts are kept: {again} computes the rest.")
        raise


@contextmanager
def _memory_errors_named() -> Iterator[None]:
    try:
        yield
    except jax.errors.JaxRuntimeError as error:
        if not re.search("RESOURCE_EXHAUSTED|Out of memory", str(error)):
            raise
        raise MemoryError(f"the memory ran out: {str(error).partition(chr(10))[0]}") from None


@contextmanager
def _workers(device: str | None, scheduler: Any, advance: Advance) -> Iterator[Any]:
    if scheduler is None:
        yield Machine(choose_devices(device), advance)
        return
    try:
        from reljax._engine.executors.cluster import Cluster, connected
    except ModuleNotFoundError:
        raise StudyError("running on a cluster needs Dask: install the 'cluster' extra") from None
    with connected(scheduler) as client:
        yield Cluster(client, device, advance)


def _require_room(
    physical: PhysicalPlan, folder: Folder, rows: int, freed: list[str] | None = None
) -> None:
    if (free := folder.free_bytes()) is None:
        return
    for name in freed or ():
        with folder.open(name) as file:
            free += file.size()
    if (needed := physical.estimated_bytes * rows / max(physical.manifest.rows, 1)) > free:
        raise StudyError(
            f"not enough disk space: {rows:,} rows need about {in_bytes(needed)}, "
            f"and {in_bytes(free)} are free at {folder}"
        )
