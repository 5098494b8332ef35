"""A physical plan made ready to run: any range of its rows, on any device, gives the same."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, nullcontext
from typing import Any

from reljax._base.computed import Computed
from reljax._core.settings import engine_settings
from reljax._engine.execution.encoding import Chunk, Counts, Encoder
from reljax._engine.execution.indexing import Rows, chunks
from reljax._engine.execution.scanning import Selector
from reljax._engine.execution.stages import stage_for
from reljax._engine.planning.costs import chunk_rows
from reljax._engine.planning.nodes import Scan
from reljax._engine.planning.physical import PhysicalPlan
from reljax._engine.xla.devices import Device
from reljax._results.folders import Folder
from reljax._results.parts import write_part

Advance = Callable[[int], None]
"""Told each time some rows are done."""
Mapper = Callable[[Callable[[Any], Any], Iterable[Any]], Iterator[Any]]
"""Works as `map` does, perhaps on several threads."""


class Stopped(Exception):
    """Ends the work on a part when the run is over."""


def stopping(is_over: Callable[[], bool]) -> Callable[[], None]:
    """A check for a pipeline, which raises once the run is over."""

    def check() -> None:
        if is_over():
            raise Stopped

    return check


class Pipeline:
    """The plan's stages and its encoder. Any number of threads may use it."""

    def __init__(
        self,
        physical: PhysicalPlan,
        check: Callable[[], None] = lambda: None,
        advance: Advance = lambda rows: None,
    ) -> None:
        """`check` raises once the run is to stop."""
        # No stage refers back to the pipeline, so its compiled code is freed as the run ends.
        self.physical, self.check, self.advance = physical, check, advance
        self.root = root = physical.batched_root
        self.stage = stage_for(root.source if isinstance(root, Scan) else root, check)
        self.encoder = Selector(root) if isinstance(root, Scan) else Encoder(physical)

    def prepare(self, device: Device) -> int:
        """Compile, and return the bytes that one thread's kernel takes."""
        with engine_settings():
            return self.stage.prepare(device)

    def chunks(self, span: range, device: Device, mapper: Mapper = map) -> Iterator[Chunk]:
        """The result's rows at these positions."""

        def compute(piece: Rows) -> tuple[Rows, Computed]:
            with engine_settings():
                computed = self.stage(piece, device)
            self.check()
            self.advance(len(piece))
            return piece, computed

        kept = self.physical.kept
        rows = span if kept is None else kept[span.start : span.stop]
        return self.encoder(mapper(compute, chunks(rows, chunk_rows(self.root, device))))

    def write_part(
        self,
        folder: Folder,
        number: int,
        device: Device,
        before_naming: Callable[[], None],
        core: AbstractContextManager[Any] | None = None,
        mapper: Mapper = map,
    ) -> Counts:
        """Compute and write one part. `core` is held for that, but not while the disk syncs."""
        manifest = self.physical.manifest
        with (
            folder.create(self.physical.file_name(number), before_naming) as stream,
            core or nullcontext(),
        ):
            computed = self.chunks(manifest.span(number), device, mapper)
            return write_part(stream, manifest, self.encoder.schema, computed)
