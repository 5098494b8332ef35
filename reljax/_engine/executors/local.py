"""The local executor: a thread pool in which each task computes and writes one whole part."""

import itertools
import threading
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from functools import partial
from typing import Any, TypeVar

from reljax._engine.execution.encoding import Chunk, Counts
from reljax._engine.execution.pipeline import Advance, Mapper, Pipeline, stopping
from reljax._engine.planning.nodes import Scan
from reljax._engine.planning.physical import PhysicalPlan
from reljax._engine.xla.devices import Device, cores, describe, is_gpu
from reljax._engine.xla.memory import host_bytes
from reljax._results.folders import Folder

T = TypeVar("T")

# Extra threads, so that every core keeps computing while some threads wait for the disk.
_SYNCING_THREADS = 2
# One feeds the GPU while the other writes.
_THREADS_PER_GPU = 2
# The fraction of the host's memory that concurrent kernels may use.
_MEMORY_SHARE = 0.75
# On Windows, Ctrl-C does not interrupt a wait, so waits are kept short.
_POLL_SECONDS = 0.2


class Machine:
    """Executes plans on this machine's devices, one plan at a time."""

    def __init__(self, devices: Sequence[Device], advance: Advance = lambda rows: None) -> None:
        self.devices, self.advance = devices, advance
        self._stop = threading.Event()

    def __str__(self) -> str:
        return describe(self.devices)

    def write(
        self, physical: PhysicalPlan, folder: Folder, parts: Sequence[int], stale: list[str]
    ) -> Generator[tuple[int, Counts], None, None]:
        """Write these parts to the folder, and yield each one's number and counts when it ends.

        `stale` lists files to delete once the first new part is complete. Each is dropped from
        the list when it is deleted, so after a failure the caller can tell which remain.
        """
        pipeline, concurrency = self._prepared(physical)
        core, clearing = threading.Semaphore(concurrency), threading.Lock()

        def clear() -> None:
            with clearing:
                while stale:
                    folder.remove(stale[0])
                    del stale[0]

        def write_one(number: int, device: Device, mapper: Mapper) -> tuple[int, Counts]:
            return number, pipeline.write_part(folder, number, device, clear, core, mapper)

        return self._map(write_one, parts, concurrency, _SYNCING_THREADS)

    def collect(self, physical: PhysicalPlan) -> Generator[tuple[int, list[Chunk]], None, None]:
        """Compute every part in memory, and yield each one's number and chunks when it ends."""
        pipeline, concurrency = self._prepared(physical)

        def compute(number: int, device: Device, mapper: Mapper) -> tuple[int, list[Chunk]]:
            return number, list(pipeline.chunks(physical.manifest.span(number), device, mapper))

        return self._map(compute, range(physical.manifest.parts), concurrency)

    def _prepared(self, physical: PhysicalPlan) -> tuple[Pipeline, int]:
        """Compile the pipeline, and return it with the number of threads that may compute at once.

        Compiling is done in the calling thread, which receives Ctrl-C and reports a failure once.
        """
        self._stop.clear()
        pipeline = Pipeline(physical, stopping(self._stop.is_set), self.advance)
        memory = pipeline.prepare(self.devices[0]) if physical.manifest.rows else 0
        if is_gpu(self.devices[0]):
            # The cores write, and their calls wait for room on the GPU. But a scan's scores stay
            # there after a call, and the host has little to do with them.
            writing = 0 if isinstance(physical.root, Scan) else cores()
            return pipeline, max(writing, _THREADS_PER_GPU * len(self.devices))
        fitting = int(_MEMORY_SHARE * host_bytes()) // max(memory, 1)
        return pipeline, max(min(max(cores(), len(self.devices)), fitting), 1)

    def _map(
        self,
        work: Callable[[int, Device, Mapper], T],
        parts: Sequence[int],
        concurrency: int,
        extra_threads: int = 0,
    ) -> Generator[T, None, None]:
        """Call `work` for each part, on the devices in turn. Closing this stops running tasks."""
        threads = concurrency + extra_threads
        with (
            ThreadPoolExecutor(concurrency, "reljax") as for_chunks,
            ThreadPoolExecutor(threads, "reljax") as pool,
        ):
            # Where the parts are too few for the cores, these share each part's chunks.
            share = -(-concurrency // max(len(parts), 1))
            mapper: Any = partial(_in_order, for_chunks, share) if share > 1 else map
            tasks = zip(parts, itertools.cycle(self.devices))
            try:
                submissions = (pool.submit(work, *task, mapper) for task in tasks)
                yield from _as_completed(submissions, threads)
            finally:
                self._stop.set()


def _in_order(
    pool: ThreadPoolExecutor, ahead: int, function: Callable[[Any], T], items: Iterable[Any]
) -> Iterator[T]:
    """As `pool.map`, but it runs only `ahead` items ahead of its reader, which bounds memory."""
    submissions = (pool.submit(function, item) for item in items)
    running = deque(itertools.islice(submissions, ahead))
    while running:
        result = running.popleft().result()
        running.extend(itertools.islice(submissions, 1))
        yield result


def _as_completed(submissions: Iterable[Future[T]], max_pending: int) -> Iterator[T]:
    """Yield results in order of completion, submitting a new task only when another ends."""
    submissions = iter(submissions)
    running = set(itertools.islice(submissions, max_pending))
    while running:
        done, running = wait(running, _POLL_SECONDS, FIRST_COMPLETED)
        results = [future.result() for future in done]
        running.update(itertools.islice(submissions, len(done)))
        yield from results
