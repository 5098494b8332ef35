"""What the commands print. Users' text is never taken for markup."""

import sys
import threading
import time
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any, NamedTuple

from rich.console import Console
from rich.table import Table
from rich.text import Text

from reljax._base.errors import printable
from reljax._base.status import Flag, Status

_LOG_EVERY_SECONDS = 10
_LOG_COMPILING_AFTER_SECONDS = 2
_COMPILING = "Compiling the study"


def console(stderr: bool = False) -> Console:
    screen = Console(stderr=stderr, markup=False, highlight=False, emoji=False)
    if not screen.is_terminal:
        screen.width = 200
    return screen


def say(line: str = "") -> None:
    console().print(printable(line), soft_wrap=True)


def complain(label: str, message: object, style: str) -> None:
    console(stderr=True).print(
        Text.assemble((f"{label}: ", style), printable(message)), soft_wrap=True
    )


def table(headers: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """A header that ends in ">" is that of a column aligned to the right."""
    grid = Table(box=None, header_style="bold", pad_edge=False)
    for k, header in enumerate(headers):
        aligned = header.endswith(">")
        grid.add_column(
            Text(header.rstrip(">")),
            justify="right" if aligned else "left",
            no_wrap=aligned or k == 0,
            overflow="fold",
        )
    for row in rows:
        grid.add_row(*(Text(printable(cell)) for cell in row))
    screen = console()
    with screen.capture() as captured:
        screen.print(grid)
    print("\n".join(line.rstrip() for line in captured.get().splitlines()))


def status_table(counts: Counter[Flag]) -> None:
    rows = [(Status(f.status).name, f"{count:,}", f.cause) for f, count in sorted(counts.items())]
    table(["status", "rows>", "cause" if any(cause for *_, cause in rows) else ""], rows)


class Progress(NamedTuple):
    advance: Callable[[int], None]
    """Told each time some rows are done."""
    compiling: Callable[[], AbstractContextManager[None]]
    """Entered while a kernel compiles."""


@contextmanager
def progress(total: int) -> Iterator[Progress]:
    """A bar on a terminal, and an occasional line in a log."""
    screen = console(stderr=True)
    if not screen.is_terminal:
        yield Progress(_logger(total), _compilation_logger())
        return
    from rich import progress as bars

    with bars.Progress(console=screen, transient=True) as bar:
        task = bar.add_task("Preparing", total=total)

        @contextmanager
        def compiling() -> Iterator[None]:
            line = bar.add_task(_COMPILING, total=None)
            yield
            bar.remove_task(line)

        yield Progress(
            lambda rows: bar.update(task, advance=rows, description=f"{total:,} rows"), compiling
        )


def compiling() -> AbstractContextManager[Any]:
    """For a command with no bar: a spinner on a terminal, and nothing in a log."""
    screen = console(stderr=True)
    return screen.status(_COMPILING) if screen.is_terminal else nullcontext()


def _compilation_logger() -> Callable[[], AbstractContextManager[None]]:
    """Says it once, and only when the waits add up, so that a short run leaves no line."""
    waited, said = 0.0, threading.Lock()

    def say_once() -> None:
        if said.acquire(blocking=False):
            print(_COMPILING, file=sys.stderr)

    @contextmanager
    def compiling() -> Iterator[None]:
        nonlocal waited
        started = time.monotonic()
        timer = threading.Timer(_LOG_COMPILING_AFTER_SECONDS - waited, say_once)
        timer.start()
        try:
            yield
        finally:
            timer.cancel()
            timer.join()
            waited += time.monotonic() - started

    return compiling


def _logger(total: int) -> Callable[[int], None]:
    done, logged = 0, time.monotonic()

    def advance(rows: int) -> None:
        nonlocal done, logged
        done += rows
        if time.monotonic() - logged > _LOG_EVERY_SECONDS:
            logged = time.monotonic()
            print(f"{done:,} of {total:,} rows ({done / total:.0%})", file=sys.stderr)

    return advance
