"""First runs, with nothing in the cache: the wait is mostly for tracing and compiling."""

import statistics
import subprocess
import sys
import time
from collections import defaultdict

import pandas as pd

from benchmarks import release
from benchmarks.command import scratch
from benchmarks.harness import Comparison, Side, require_agreement


def first_runs():
    """Both sides run the release's own files, each study as a command of its own."""
    shipped = sorted((release.source() / "sweeps").glob("*.toml"))
    studies = [path for path in shipped if "[optimize" in path.read_text("utf-8")]
    seconds = defaultdict(list)

    def side(name, source, out):
        def time_again():
            options = release.importing_from(source)
            options["env"]["RELJAX_CACHE"] = "off"
            for study in studies:
                words = ["run", study, "--out", out / study.stem, "--overwrite"]
                start = time.perf_counter()
                command = [sys.executable, "-m", "reljax", *words]
                subprocess.run(command, check=True, capture_output=True, **options)
                seconds[name, study].append(time.perf_counter() - start)
            return sum(seconds[name, study][-1] for study in studies)

        return Side(name, len(studies), time_again=time_again)

    with scratch() as folder:
        new, old = folder.resolve() / "ours", folder.resolve() / "release"
        ours, peer = side("reljax", release.ROOT, new), side(release.NAME, release.source(), old)
        comparison = Comparison("first runs of studies that optimise", ours, peer, 2, rounds=2)
        for study in studies:
            found, theirs = (pd.read_parquet(out / study.stem) for out in (new, old))
            values = theirs.select_dtypes(float).columns
            values = [name for name in values if "__" not in name]
            require_agreement(found[values].fillna(0), theirs[values].fillna(0), 1e-6)

    def both(study):
        return " / ".join(f"{statistics.mean(seconds[s.name, study]):.1f}" for s in (ours, peer))

    times = ", ".join(f"{study.stem} {both(study)}" for study in studies)
    comparison.note = f"a row is a command. In seconds: {times}"
    return comparison


COMPARISONS = [first_runs]
