"""`reljax run`."""

import sys
from collections.abc import Sequence
from pathlib import Path

from reljax._api.running import check_target, run_into_file
from reljax._base.errors import listing
from reljax._cli import terminal
from reljax._engine.planning.physical import PhysicalPlan, cut_into_parts, lower
from reljax._engine.runner import Report, run_into
from reljax._engine.xla.compilation import announcing, compile_for
from reljax._engine.xla.devices import choose_devices
from reljax._engine.xla.memory import in_bytes
from reljax._report.exports.target import Target, names_a_file
from reljax._report.reading import counted
from reljax._results.folders import Folder, folder_at
from reljax._study.plan import resolve


def run_study(
    study: Path,
    out: str | None,
    overwrite: bool,
    dry_run: bool,
    device: str | None,
    scheduler: str | None,
    plugins: Sequence[Path],
) -> None:
    with announcing(terminal.compiling):
        physical = lower(resolve(study, plugins, compile_for))
    folder = folder_at(out or f"results/{physical.manifest.name}")
    target = Target.at(out, overwrite) if out and names_a_file(out) else None
    if dry_run:
        if target:
            check_target(physical, target)
        if not scheduler:
            physical = cut_into_parts(physical, choose_devices(device)[0])
        _print_forecast(physical, folder, target)
        return
    try:
        with (
            terminal.progress(physical.manifest.swept_rows) as (advance, compiling),
            announcing(compiling),
        ):
            if target:
                report = run_into_file(physical, target, device, scheduler, advance)
            else:
                report = run_into(physical, folder, overwrite, device, scheduler, advance)
    except KeyboardInterrupt as interrupt:
        advice = " ".join(getattr(interrupt, "__notes__", ["Nothing was written."]))
        terminal.complain("interrupted", advice, "bold yellow")
        sys.exit(1)
    except ConnectionError:
        raise
    except OSError as error:
        advice = "".join(f"\n{note}" for note in getattr(error, "__notes__", ()))
        raise OSError(f"cannot write to {folder}: {error.strerror or error}{advice}") from None
    _print_report(report, folder, target)


def _print_forecast(physical: PhysicalPlan, folder: Folder, target: Target | None) -> None:
    manifest = physical.manifest
    factors = [
        f"{d.length:,} {d.names[0] if d.kind == 'axis' else d.kind}" for d in manifest.dimensions
    ]
    size, free = physical.estimated_bytes, folder.free_bytes()
    room = "" if free is None else f"; {in_bytes(free)} free" + ", too little" * (size > free)
    terminal.say(
        f"rows     {manifest.swept_rows:,}" + (f" = {' × '.join(factors)}" if factors else "")
    )
    terminal.say(
        f"columns  {len(manifest.columns)}: {listing((c.name for c in manifest.columns), 200)}"
    )
    if physical.scan:
        terminal.say(f"kept     at most {manifest.rows:,}")
    terminal.say(f"path     {physical}")
    about = "at most" if physical.scan else "about"
    terminal.say(f"size     {about} {in_bytes(size)} in {counted(manifest.parts, 'part')}{room}")
    terminal.say(f"{'file  ' if target else 'folder'}   {folder} (nothing was written)")


def _print_report(report: Report, folder: Folder, target: Target | None) -> None:
    manifest = report.manifest
    size = f"{counted(manifest.rows, 'row')} and {len(manifest.columns)} columns"
    if not report.computed_rows:
        terminal.say(f"{folder} already holds the whole result, {size}. Nothing to compute.")
    else:
        parts = "" if target else f", in {counted(manifest.parts, 'part')}"
        terminal.say(f"Wrote {size} to {folder}{parts}.")
        if manifest.selection:
            terminal.say(f"They were selected from {counted(manifest.swept_rows, 'row')}.")
        if kept := manifest.swept_rows - report.computed_rows:
            terminal.say(f"Resumed: {counted(kept, 'row')} were kept from before.")
        rate = report.computed_rows / report.seconds
        speed = f", {rate / 1e6:.1f} million rows a second" if rate >= 1e5 else ""
        terminal.say(f"It took {report.seconds:.1f} s on {report.device}{speed}.")
    terminal.say()
    terminal.status_table(report.counts)
