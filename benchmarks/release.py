"""Release 0.1 as a peer. Its source comes from git, and runs in a process of its own."""

import functools
import io
import os
import pickle
import subprocess
import sys
import tarfile
from pathlib import Path
from tempfile import TemporaryDirectory

from benchmarks.harness import Side

COMMIT = "cc8accc"
NAME = f"reljax 0.1 ({COMMIT})"
ROOT = Path(__file__).parents[1]

# That commit's own harness times its kernel, one round for each line that it is sent.
_WORKER = """
import pickle, sys
from benchmarks.harness import measure_study

def send(reply):
    pickle.dump(reply, sys.stdout.buffer)
    sys.stdout.flush()

side, columns = measure_study("", pickle.load(sys.stdin.buffer))
send((side.rows, side.compile_seconds, side.peak_bytes, columns))
for _ in sys.stdin.buffer:
    send(side.time_again())
"""


@functools.cache
def _exported():
    folder = TemporaryDirectory()
    archive = subprocess.check_output(["git", "-C", ROOT, "archive", COMMIT])
    with tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(folder.name, filter="data")
    return folder


def source():
    """The folder with that commit's files, which lasts as long as this process."""
    return Path(_exported().name)


def importing_from(folder):
    """Arguments for `subprocess`, with which Python imports reljax from this folder."""
    return {"cwd": folder, "env": os.environ | {"PYTHONPATH": str(folder)}}


def measure_release(study):
    """As `measure_study`, for the release's kernel."""
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    worker = subprocess.Popen([sys.executable, "-c", _WORKER], **pipes, **importing_from(source()))

    def ask(request):
        worker.stdin.write(request)
        worker.stdin.flush()
        return pickle.load(worker.stdout)

    rows, compile_seconds, peak_bytes, columns = ask(pickle.dumps(study))
    side = Side(NAME, rows, compile_seconds=compile_seconds, peak_bytes=peak_bytes)
    side.time_again = lambda: ask(b"\n")
    return side, columns
