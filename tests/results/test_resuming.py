"""Nothing finished is lost, and no partial result passes for a whole one."""

import _thread
import errno
import io
import os
import shutil
import signal
import subprocess
import sys
import time
from types import SimpleNamespace

import jax
import pandas as pd
import pyarrow as pa
import pyarrow.fs
import pyarrow.parquet as pq
import pytest

import reljax
from reljax._engine.execution.compiled import Compiled
from reljax._engine.execution.pipeline import Pipeline, Stopped
from reljax._results import folders
from reljax._results.stored import open_result
from tests.support.studies import inspection, write_grid


def read_parts(out):
    """pq.read_table closes its files in the background, and Windows deletes no open file."""
    parts = sorted(out.glob("*.parquet"))
    return pa.concat_tables(pq.read_table(pa.BufferReader(part.read_bytes())) for part in parts)


@pytest.fixture
def whole(command, tmp_path):
    """A study, its result of five parts, and that result's table."""
    study, out = write_grid(tmp_path, rates=300, periods=1000), tmp_path / "results" / "grid"
    assert command("run", study).returncode == 0
    return study, out, read_parts(out)


def stamps(out):
    return {path.name: path.stat().st_mtime_ns for path in out.glob("*.parquet")}


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="Windows sends no signal to a single process")
def test_a_run_killed_at_several_moments_ends_as_an_undisturbed_one(tmp_path):
    study, out = write_grid(tmp_path, rates=8000, periods=1000), tmp_path / "out"
    expected = pq.read_table(reljax.run(study, out=tmp_path / "undisturbed"))
    # A shell starts background jobs with Ctrl-C ignored, and their children inherit that.
    script = "import signal as s; s.signal(2, s.default_int_handler); import reljax.__main__"
    arguments = [sys.executable, "-c", script, "run", study, "--out", out]
    kept = {}
    for more, sent in [(0, signal.SIGKILL), (1, signal.SIGINT), (1, signal.SIGKILL)]:
        with subprocess.Popen(arguments, stderr=subprocess.PIPE) as process:
            while process.poll() is None and not (
                out.exists() and len(stamps(out)) >= len(kept) + more
            ):
                time.sleep(0.002)
            process.send_signal(sent)
            errors = process.communicate()[1]
        assert process.returncode == (1 if sent == signal.SIGINT else -sent)
        assert b"Traceback" not in errors
        assert sorted(path.name for path in out.iterdir()) == sorted(stamps(out))
        assert kept.items() <= stamps(out).items()
        kept = stamps(out)
    assert not open_result(out).whole
    reljax.run(study, out=out)
    assert kept.items() < stamps(out).items()
    assert pq.read_table(out).equals(expected)
    assert open_result(out).whole


def test_ctrl_c_is_heard_while_a_part_is_computed(command, tmp_path, monkeypatch):
    def compute_until_stopped(pipeline, *_):
        time.sleep(0.3)
        _thread.interrupt_main()  # Like Ctrl-C on Windows, this wakes no thread that waits.
        deadline = time.monotonic() + 30
        try:
            while time.monotonic() < deadline:
                pipeline.check()
                time.sleep(0.01)
        except Stopped:
            stopped.append(True)

    stopped = []
    monkeypatch.setattr(Pipeline, "write_part", compute_until_stopped)
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        interrupted = command("run", write_grid(tmp_path))
    finally:
        signal.signal(signal.SIGINT, handler)
    assert stopped == [True]
    assert interrupted.returncode == 1
    assert "interrupted: The finished parts are kept" in interrupted.stderr


def test_a_whole_result_is_left_alone(command, whole):
    study, out, _ = whole
    before = stamps(out)
    study.write_text("# A comment changes nothing.\n" + study.read_text("utf-8"), "utf-8")
    again = command("run", study)
    assert again.returncode == 0
    assert "already holds the whole result" in again.stdout
    assert stamps(out) == before


def test_missing_truncated_corrupt_and_misplaced_parts_are_made_again(command, whole):
    study, out, expected = whole
    sound, missing, truncated, corrupt, misplaced = sorted(out.glob("*.parquet"))
    missing.unlink()
    truncated.write_bytes(truncated.read_bytes()[:-9])
    content = bytearray(corrupt.read_bytes())
    content[len(content) // 2] ^= 1
    corrupt.write_bytes(content)
    shutil.copy(sound, misplaced)
    before = stamps(out)[sound.name]
    again = command("run", study)
    assert again.returncode == 0
    assert "damaged" in again.stderr
    assert stamps(out)[sound.name] == before
    assert pq.read_table(out).equals(expected)


@pytest.mark.parametrize("nameless_files", [True, False])
def test_a_full_disk_keeps_the_finished_parts(command, whole, monkeypatch, nameless_files):
    study, out, expected = whole
    if not nameless_files:
        monkeypatch.delattr(os, "O_TMPFILE", raising=False)
    (out / "part-000002.parquet").unlink()
    before, fsync = stamps(out), os.fsync

    def fsync_when_full(descriptor):
        if not os.path.isdir(descriptor):  # noqa: PTH112 (no path)
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    monkeypatch.setattr(os, "fsync", fsync_when_full)
    failed = command("run", study)
    assert failed.returncode == 1
    assert "No space left" in failed.stderr
    assert sorted(path.name for path in out.iterdir()) == sorted(before)
    assert list(out.parent.iterdir()) == [out]
    monkeypatch.setattr(os, "fsync", fsync)
    assert command("run", study).returncode == 0
    assert pq.read_table(out).equals(expected)


def test_another_study_is_refused_and_overwrite_removes_only_ours(command, whole, tmp_path):
    _, out, expected = whole
    other = write_grid(tmp_path, name="other")
    (out / "_notes.txt").write_text("mine", "utf-8")
    refused = command("run", other, "--out", out)
    assert refused.returncode == 2
    assert "another study" in refused.stderr
    assert read_parts(out).equals(expected)
    assert command("run", other, "--out", out, "--overwrite").returncode == 0
    assert (out / "_notes.txt").read_text("utf-8") == "mine"
    assert pq.read_table(out).num_rows == 20


def test_a_failed_read_is_not_taken_for_damage(command, whole, monkeypatch):
    study, out, _ = whole
    before = stamps(out)

    class Flaky(io.BytesIO):
        def read(self, *_):
            raise TimeoutError("the store did not answer")

        seek = tell = read

    monkeypatch.setattr(folders.LocalFolder, "open", lambda *_: pyarrow.PythonFile(Flaky(), "r"))
    assert command("run", study).returncode == 1
    assert stamps(out) == before


def test_adding_to_parts_of_another_version_warns(command, whole, monkeypatch):
    study, out, _ = whole
    (out / "part-000001.parquet").unlink()
    monkeypatch.setattr("reljax._engine.planning.physical.__version__", "99")
    assert f"from reljax {reljax.__version__}" in command("run", study).stderr


def test_foreign_files_are_never_touched(command, tmp_path):
    study, out = write_grid(tmp_path), tmp_path / "mine"
    out.mkdir()
    (out / "thesis.txt").write_text("years of work", "utf-8")
    assert command("run", study, "--out", out).returncode == 2
    pd.DataFrame({"x": [1]}).to_parquet(out / "part-000000.parquet")
    assert command("run", study, "--out", out, "--overwrite").returncode == 2
    assert command("run", study, "--out", out / "thesis.txt").returncode == 2
    assert pd.read_parquet(out / "part-000000.parquet").x.tolist() == [1]


def test_a_changed_table_is_refused(tmp_path):
    table = tmp_path / "fleet.csv"
    table.write_text("hidden_rate\n0.001\n", "utf-8")
    study = inspection(period=[1, 2]) | {"points": table}
    reljax.run(study, out=tmp_path / "out")
    table.write_text("hidden_rate\n0.002\n", "utf-8")
    with pytest.raises(reljax.StudyError, match=r"before a change to .*fleet.csv"):
        reljax.run(study, out=tmp_path / "out")


def test_a_folder_in_use_is_refused(command, tmp_path):
    with folders.folder_at(tmp_path / "out").locked():
        refused = command("run", write_grid(tmp_path), "--out", "out", "--overwrite")
    assert refused.returncode == 2
    assert "in use by another run" in refused.stderr


def test_a_dry_run_forecasts_and_a_run_checks_the_disk(command, whole, tmp_path):
    study, out, _ = whole
    forecast = command("run", study, "--dry-run").stdout
    megabytes = float(forecast.partition("about ")[2].partition(" MB")[0])
    assert "300,000" in forecast
    assert megabytes * 1e6 == pytest.approx(sum(p.stat().st_size for p in out.iterdir()), rel=0.25)
    huge = write_grid(tmp_path, rates=10**7, periods=10**6, name="huge")
    assert "too little" in command("run", huge, "--dry-run").stdout
    refused = command("run", huge)
    assert refused.returncode == 2
    assert "not enough disk space" in refused.stderr
    assert list(out.parent.iterdir()) == [out]


def test_a_pyarrow_filesystem_resumes_and_keeps_other_runs_out(whole, tmp_path, monkeypatch):
    monkeypatch.setattr(folders.remote, "LEASE_RENEWAL_SECONDS", 0.2)
    study, _, expected = whole
    out = tmp_path / "bucket" / "result"
    remote = pyarrow.fs.SubTreeFileSystem(str(out), pyarrow.fs.LocalFileSystem())
    with folders.folder_at(remote).locked(), pytest.raises(reljax.StudyError, match="in use"):
        reljax.run(study, out=remote)
    reljax.run(study, out=remote)
    (out / "part-000001.parquet").unlink()
    (out.parent / ".result.reljax-lease").write_text("left by a run that was killed", "utf-8")
    reljax.run(study, out=remote)
    assert pq.read_table(out).equals(expected)
    assert list(out.parent.iterdir()) == [out]


@pytest.mark.parametrize("failing", ["compiling", "computing", "writing"])
def test_overwrite_removes_nothing_until_a_new_part_exists(
    command, whole, tmp_path, monkeypatch, failing
):
    _, out, expected = whole

    def fail(*_):
        raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory allocating 9 bytes.")

    def full(*_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    if failing == "writing":
        monkeypatch.setattr(os, "fsync", full)
    else:
        monkeypatch.setattr(Compiled, "kernel" if failing == "compiling" else "unpack", fail)
    failed = command("run", write_grid(tmp_path, name="other"), "--out", out, "--overwrite")
    assert failed.returncode == 1
    assert ("No space left" if failing == "writing" else "memory ran out") in failed.stderr
    assert "is untouched" in failed.stderr
    assert open_result(out).whole
    assert pq.read_table(out).equals(expected)


def test_a_kernel_that_cannot_fit_is_refused(command, whole, monkeypatch):
    monkeypatch.setattr("psutil.virtual_memory", lambda: SimpleNamespace(total=10**6))
    refused = command("run", whole[0], "--overwrite")
    assert refused.returncode == 2
    assert "of memory at once, and there is 1 MB" in refused.stderr


@pytest.mark.parametrize(
    ("function", "resumes"), [(lambda x: x + x, True), (lambda x: 2.001 * x, False)]
)
def test_an_own_model_resumes_across_releases_only_if_its_numbers_do(
    tmp_path, monkeypatch, function, resumes
):
    def study(function):
        @reljax.model(parameters=[reljax.Parameter("x")], outputs=[reljax.Output("y")])
        def mine(x):
            return {"y": function(x)}

        return {"model": mine, "parameters": {"x": {"from": 1, "to": 2, "count": 200_000}}}

    out = reljax.run(study(lambda x: 2 * x), out=tmp_path / "out")
    expected = read_parts(out)
    (out / "part-000001.parquet").unlink()
    with pytest.raises(reljax.StudyError, match="before a change to <model>"):
        reljax.run(study(function), out=out)
    monkeypatch.setattr("reljax._engine.planning.physical.__version__", "99")
    if resumes:
        with pytest.warns(reljax.StudyWarning, match="the finished parts are from"):
            reljax.run(study(function), out=out)
        reljax.run(study(function), out=out)
        assert open_result(out).whole
        assert pq.read_table(out).equals(expected)
    else:
        with pytest.raises(reljax.StudyError, match="before a change to <model>"):
            reljax.run(study(function), out=out)
