"""The Dask executor: workers compute and write whole parts, and return only counts."""

import itertools
import logging
import uuid
from collections.abc import Generator, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import contextmanager, suppress
from queue import Empty, SimpleQueue
from typing import Any

from distributed import Client, Future, KilledWorker, WorkerPlugin, get_worker
from distributed.comm import CommClosedError

from reljax._base.errors import StudyError, warn
from reljax._engine.execution.encoding import Counts
from reljax._engine.execution.pipeline import Advance, Pipeline, stopping
from reljax._engine.planning.physical import PhysicalPlan
from reljax._engine.xla.devices import choose_devices, describe
from reljax._results.folders import Folder
from reljax._results.parts import read_footer
from reljax._version import __version__

_CONNECT_SECONDS = 10
_POLL_SECONDS = 2
# One task runs while the next is queued, so that no thread waits for the client.
_TASKS_PER_THREAD = 2


class Assignment(WorkerPlugin):
    """Carries the plan and its table to the workers.

    Dask sends a plug-in once to each worker, including workers that join later.
    """

    def __init__(self, physical: PhysicalPlan, folder: Folder, device: str | None) -> None:
        self.name = f"reljax-{uuid.uuid4().hex}"
        self.physical, self.folder, self.device = physical, folder, device

    def setup(self, worker: Any) -> None:
        # Dask cannot cancel a task that has begun, and its part must not reach a later run.
        self.pipeline = Pipeline(self.physical, stopping(lambda: self.name not in worker.plugins))


def _make_part(assignment_name: str, number: int, stale: list[str]) -> tuple[int, Counts, str]:
    """The task on a worker: write one part, and return its number, its counts and the devices."""
    assignment: Any = get_worker().plugins[assignment_name]
    if (theirs := assignment.physical.manifest.versions["reljax"]) != __version__:
        raise StudyError(f"a worker has reljax {__version__}, but this machine has {theirs}")
    folder, devices = assignment.folder, choose_devices(assignment.device)

    def clear() -> None:
        for name in stale:
            folder.remove(name)

    counts = assignment.pipeline.write_part(folder, number, devices[number % len(devices)], clear)
    return number, counts, describe(devices)


def _check_part(physical: PhysicalPlan, folder: Folder, number: int) -> None:
    """Check that a part which a worker wrote is visible to the client and is of this study."""
    name = physical.file_name(number)
    try:
        footer = read_footer(folder, name)
    except FileNotFoundError:
        # Listing a network folder refreshes this machine's cache of its entries.
        if name not in folder.names():
            raise StudyError(
                f"the workers' parts are not in {folder}. All machines must share it"
            ) from None
        footer = read_footer(folder, name)
    if not footer or footer.manifest.fingerprint != physical.manifest.fingerprint:
        folder.remove(name)
        raise OSError(f"{name} was taken by a task that an earlier run left behind")


@contextmanager
def connected(scheduler: Client | str) -> Iterator[Client]:
    """The given client, or a new one for a scheduler's address, which is closed afterwards."""
    if isinstance(scheduler, Client):
        yield scheduler
        return
    try:
        client = Client(scheduler, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise StudyError(f"cannot reach a Dask scheduler at {scheduler}: {error}") from None
    # Dask would log tracebacks for a failure that is reported in a line.
    levels = {
        log: log.level for log in map(logging.getLogger, ("distributed", "distributed.client"))
    }
    for log in levels:
        log.setLevel(logging.CRITICAL)
    try:
        yield client
    finally:
        with suppress(OSError):
            client.close(timeout=_CONNECT_SECONDS)
        for log, level in levels.items():
            log.setLevel(level)


class Cluster:
    """Executes plans on a Dask cluster whose workers share the output folder with the client."""

    def __init__(self, client: Client, device: str | None, advance: Advance) -> None:
        self.client, self.device, self.advance = client, device, advance
        self._used: set[str] = set()
        self._workers = 0

    def __str__(self) -> str:
        devices = f" with {', '.join(sorted(self._used))}" if self._used else ""
        return f"{self._workers} Dask workers{devices}"

    def write(
        self, physical: PhysicalPlan, folder: Folder, parts: Sequence[int], stale: list[str]
    ) -> Generator[tuple[int, Counts], None, None]:
        """Write these parts to the folder, and yield each one's number and counts when it ends.

        `stale` lists files to delete once the first new part is complete. It is then emptied.
        """
        assignment = Assignment(physical, folder, self.device)
        with self._failures_named():
            try:
                self.client.register_plugin(assignment, name=assignment.name)
                # The first part runs alone: no other may appear until the stale files are deleted.
                first = list(self._make_parts(assignment, parts[:1], stale)) if stale else []
                stale.clear()
                rest = self._make_parts(assignment, parts[len(first) :], [])
                for number, counts in itertools.chain(first, rest):
                    _check_part(physical, folder, number)
                    yield number, counts
            finally:
                if self.client.status == "running":
                    with suppress(Exception):
                        self.client.unregister_worker_plugin(assignment.name)

    def _make_parts(
        self, assignment: Assignment, parts: Sequence[int], stale: list[str]
    ) -> Iterator[tuple[int, Counts]]:
        """Submit the parts a few at a time, and yield their results in order of completion."""
        name, waiting, had_workers = assignment.name, iter(parts), True
        running: set[Future] = set()
        finished: SimpleQueue[Future] = SimpleQueue()
        try:
            while True:
                # Asked each time, since workers come and go.
                workers = self.client.nthreads()
                threads, self._workers = sum(workers.values()), len(workers)
                room = _TASKS_PER_THREAD * max(threads, 1) - len(running)
                for number in itertools.islice(waiting, max(room, 0)):
                    future = self.client.submit(_make_part, name, number, stale, key=(name, number))
                    future.add_done_callback(finished.put)
                    running.add(future)
                if not running:
                    return
                try:
                    future = finished.get(timeout=_POLL_SECONDS)
                except Empty:
                    if had_workers and not threads:
                        warn("the Dask scheduler has no worker. Waiting for one; Ctrl-C stops")
                    had_workers = bool(threads)
                    continue
                number, counts, device = future.result()
                running.remove(future)
                future.release()
                self._used.add(device)
                self.advance(len(assignment.physical.manifest.span(number)))
                yield number, counts
        finally:
            for future in running:
                future.release()

    @contextmanager
    def _failures_named(self) -> Iterator[None]:
        """Translate Dask's exceptions for a failed cluster into errors with a one-line message."""
        try:
            yield
        except KilledWorker:
            raise ConnectionError(
                "the same part killed several Dask workers in turn. They may have too little memory"
            ) from None
        except Exception as error:
            lost = isinstance(error, CommClosedError) or self.client.status != "running"
            if lost or getattr(error, "reason", None) == "scheduler-connection-lost":
                raise ConnectionError("the connection to the Dask scheduler was lost") from None
            if isinstance(error, CancelledError):
                raise ConnectionError("the Dask scheduler cancelled a task") from None
            if isinstance(error, ImportError):
                raise StudyError(f"a Dask worker lacks what the study needs: {error}") from None
            raise
