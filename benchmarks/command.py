"""The whole command, from the study file to Parquet on disk."""

import os
import shutil
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path

import pyarrow.parquet as pq

import reljax
from benchmarks.harness import Comparison, Side, measure, require_agreement, time_in_turn
from benchmarks.numpy_inspection import CONSTANTS, RANGES
from reljax._engine.execution.encoding import schema_of
from reljax._engine.xla.devices import cores
from reljax._results.parts import writer_settings
from reljax._results.stored import open_result
from reljax._study.plan import resolve

ROWS = 5 * 10**7
ROWS_A_PERIOD = 10**5


@contextmanager
def scratch():
    """A folder on the disk that results go to, with a compilation cache of its own."""
    with tempfile.TemporaryDirectory(dir=".", prefix=".bench-") as folder:
        os.environ["RELJAX_CACHE"] = str(Path(folder, "cache").resolve())
        yield Path(folder)


def write_study(folder, rows):
    ranges = RANGES | {"period": (*RANGES["period"][:2], rows // ROWS_A_PERIOD)}
    lines = ['model = "periodic_inspection"', 'outputs = ["unavailability"]', "[parameters]"]
    lines += [f"{name} = {value}" for name, value in CONSTANTS.items()]
    for name, (low, high, count) in ranges.items():
        lines.append(f'{name} = {{ from = {low}, to = {high}, count = {count}, spacing = "log" }}')
    lines += ["[sensitivity]", f"to = {list(ranges)}", 'kinds = ["gradient"]']
    path = folder / f"grid-{rows}.toml"
    path.write_text("\n".join(lines), "utf-8")
    return path


def clear(out):
    shutil.rmtree(out, ignore_errors=True)
    os.sync()  # so that no run waits for the writes of the one before


def measure_process(name, rows, arguments, out):
    """A Side that times a fresh interpreter, start-up included."""
    # A child's peak memory starts from its parent's, so a small interpreter goes between.
    between = (
        "import resource as r, subprocess as s, sys, time; start = time.perf_counter();"
        "s.run(sys.argv[1:], check=True, stdout=s.DEVNULL, stderr=s.DEVNULL);"
        "print(time.perf_counter() - start, r.getrusage(r.RUSAGE_CHILDREN).ru_maxrss)"
    )

    def time_again():
        clear(out)
        words = [sys.executable, "-c", between, sys.executable, *map(str, arguments)]
        seconds, kilobytes = subprocess.check_output(words).split()
        side.peak_bytes = max(side.peak_bytes, int(kilobytes) * 1024)
        return float(seconds)

    side = Side(name, rows, peak_bytes=0, time_again=time_again)
    return side


def command(name, folder, rows):
    arguments = ["-m", "reljax", "run", write_study(folder, rows), "--out", folder / "ours"]
    return measure_process(name, rows, arguments, folder / "ours")


def measure_command(name, folder, rows):
    """The first run, of few rows, fills the cache; what it takes more is the compilation."""
    small, side = command(name, folder, ROWS_A_PERIOD), command(name, folder, rows)
    cold, warm = small.time_again(), small.time_again()
    side.compile_seconds = max(cold - warm, 0.0)
    return side


def disk_seconds(folder, size):
    """The time to write and sync this many bytes."""
    block, start = os.urandom(2**22), time.perf_counter()
    with (folder / "bytes").open("wb") as file:
        for _ in range(size // len(block)):
            file.write(block)
        os.fsync(file.fileno())
    return time.perf_counter() - start


def whole_command():
    with scratch() as folder:
        ours = measure_command("reljax run", folder, ROWS)
        out = folder / "theirs"
        script = ["-m", "benchmarks.numpy_inspection", out, ROWS // ROWS_A_PERIOD]
        peer = measure_process("NumPy and pandas", ROWS, script, out)
        work = "whole command, 5e7 rows with 5 gradients"
        comparison = Comparison(work, ours, peer, 5, rounds=3)
        size = sum(part.stat().st_size for part in (folder / "ours").iterdir())
        comparison.note = (
            f"start-up included; the slowest of our runs has a ratio of "
            f"{ROWS / peer.rate / max(ours.seconds):.2g}. Only reljax waits for each part to reach "
            f"the disk, which alone takes {disk_seconds(folder, size):.1f} s of its "
            f"{ROWS / ours.rate:.1f} s for these {size / 1e9:.1f} GB"
        )
        theirs = pq.read_table(out / "part-000000.parquet")
        found = pq.read_table(folder / "ours" / "part-000000.parquet")[: len(theirs)]
        for name in (*RANGES, "unavailability"):
            require_agreement(found[name], theirs[name], 1e-9)
    return comparison


def beside_the_writer():
    with scratch() as folder:
        out = folder / "ours"
        reljax.run(write_study(folder, ROWS_A_PERIOD), out=out)
        study = write_study(folder, ROWS)
        ours, _ = measure(
            "reljax.run", ROWS, lambda: reljax.run(study, out=out), lambda: clear(out)
        )
        manifest = open_result(out).manifest
        table = pq.read_table(out / "part-000001.parquet", read_dictionary=["status"])
        table = table.cast(schema_of(resolve(study)))

        def write(number):
            with (out / f"{number}.parquet").open("wb") as file:
                pq.write_table(table, file.name, row_group_size=2**16, **writer_settings(manifest))
                os.fsync(file.fileno())

        def write_all():
            out.mkdir()
            with ThreadPoolExecutor(2 * cores()) as pool:
                list(pool.map(write, range(manifest.parts)))

        rows = manifest.parts * len(table)
        peer, _ = measure("pyarrow alone", rows, write_all, lambda: clear(out))
        note = "pyarrow writes one finished part over and over, with our settings, and syncs each"
        return Comparison("the same, start-up aside", ours, peer, 0.6, note, rounds=3)


def growth():
    with scratch() as folder:
        largest = measure_command("reljax run", folder, 10**8)
        sides = [*(command("the same, 1e7 rows", folder, n) for n in (10**6, 10**7)), largest]
        time_in_turn(sides, rounds=2)
    note = "; ".join(
        f"{side.rows:,} rows take {side.rows / side.rate:.1f} s and {side.peak_bytes / 1e6:.0f} MB"
        for side in sides
    )
    return Comparison("whole command, 1e8 rows", sides[2], sides[1], 1, note)


def second_run():
    with scratch() as folder:
        ours = measure_command("reljax run", folder, ROWS_A_PERIOD)
        imports = ["-c", "import jax, pyarrow.parquet"]
        peer = measure_process("importing JAX and pyarrow", ours.rows, imports, folder / "none")
        time_in_turn([ours, peer], rounds=9)
    theirs = peer.rows / peer.rate
    note = f"{ours.rows / ours.rate - theirs:.2f} s beyond the imports; the target is 1 s"
    return Comparison("a small study, run again", ours, peer, theirs / (theirs + 1), note)


COMPARISONS = [whole_command, beside_the_writer, growth, second_run]
