"""Several devices, and a real Dask cluster on loopback."""

import json
import os
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import psutil
import pyarrow.parquet as pq
import pytest

import reljax
from tests.support.studies import write_grid

PLUGIN = Path(__file__).parents[2] / "sweeps" / "plugin"


@pytest.mark.parametrize("absent", ["tpu", "cpu:99", "abacus"])
def test_an_absent_device_is_a_clear_error(command, tmp_path, absent):
    refused = command("run", write_grid(tmp_path), "--device", absent)
    assert refused.returncode == 2
    assert f"'{absent}'" in refused.stderr
    assert not (tmp_path / "results").exists()


@pytest.mark.slow
def test_several_devices_give_the_same_rows(tmp_path):
    study = write_grid(tmp_path, rates=300, periods=1000)
    finished = subprocess.run(
        [sys.executable, "-m", "reljax", "run", study, "--out", tmp_path / "many"],
        env=os.environ | {"JAX_NUM_CPU_DEVICES": "3", "JAX_PLATFORMS": "cpu"},
        capture_output=True,
        text=True,
    )
    assert "3 × cpu" in finished.stdout
    one = reljax.run(study, out=tmp_path / "one", device="cpu:0")
    assert pq.read_table(tmp_path / "many").equals(pq.read_table(one))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::ResourceWarning", "ignore:::distributed")
def test_a_cluster_survives_losing_a_worker(tmp_path, command):
    from distributed import Client, LocalCluster

    study, out = write_grid(tmp_path, rates=12_000, periods=1000), tmp_path / "cluster"
    settings = {"n_workers": 2, "threads_per_worker": 1, "dashboard_address": None}
    with LocalCluster(host="127.0.0.1", **settings) as cluster, Client(cluster) as client:
        victim, _ = client.run(os.getpid).values()
        with ThreadPoolExecutor(1) as pool:
            running = pool.submit(reljax.run, study, out=out, scheduler=client)
            while not running.done() and len(list(out.glob("*.parquet"))) < 2:
                time.sleep(0.002)
            psutil.Process(victim).kill()
            assert not (out / "_SUCCESS").exists()
            running.result()
        # The workers have never seen the plug-in's file.
        own = [PLUGIN / "standby.toml", "--plugin", PLUGIN / "standby.py"]
        finished = command("run", *own, "--scheduler", cluster.scheduler_address)
    assert "Dask workers with cpu" in finished.stdout
    assert pq.read_table("results/standby")["mttf"][0].as_py() == pytest.approx(1.9e4)
    assert (out / "_SUCCESS").exists()
    assert pq.read_table(out).equals(pq.read_table(reljax.run(study, out=tmp_path / "alone")))


@pytest.mark.slow
def test_a_run_says_that_it_has_no_worker_and_that_it_lost_its_scheduler(tmp_path):
    found = tmp_path / "scheduler.json"
    serve = ["scheduler", "--host", "127.0.0.1", "--port", "0", "--no-dashboard"]
    serve += ["--dashboard-address", "127.0.0.1:0", "--scheduler-file", found]
    with subprocess.Popen(
        [sys.executable, "-m", "dask", *serve], stderr=subprocess.DEVNULL
    ) as scheduler:
        try:
            while scheduler.poll() is None and not (
                found.exists() and found.read_text("utf-8").endswith("}")
            ):
                time.sleep(0.05)
            arguments = ["run", write_grid(tmp_path), "--out", tmp_path / "out"]
            arguments += ["--scheduler", json.loads(found.read_text("utf-8"))["address"]]
            with subprocess.Popen(
                [sys.executable, "-m", "reljax", *arguments], stderr=subprocess.PIPE, text=True
            ) as run:
                first = run.stderr.readline()
                scheduler.kill()
                rest = run.stderr.read().splitlines()
        finally:
            scheduler.kill()
    assert "has no worker" in first
    assert run.returncode == 1
    assert rest == [
        "error: the connection to the Dask scheduler was lost",
        "The finished parts are kept: the same command computes the rest.",
    ]


@pytest.mark.slow
@pytest.mark.filterwarnings(
    "ignore::ResourceWarning", "ignore:::distributed", "ignore::reljax.StudyWarning"
)
def test_a_part_that_kills_its_workers_costs_no_earlier_result(tmp_path):
    import dask
    from distributed import Client, LocalCluster

    home = os.getpid()

    @reljax.model(parameters=[reljax.Parameter("x")], outputs=[reljax.Output("y")])
    def fatal(x):
        if os.getpid() != home:
            os._exit(1)
        return {"y": x}

    out = reljax.run(write_grid(tmp_path), out=tmp_path / "out")
    settings = {"n_workers": 1, "threads_per_worker": 1, "dashboard_address": "127.0.0.1:0"}
    with (
        dask.config.set({"distributed.scheduler.allowed-failures": 0}),
        LocalCluster(host="127.0.0.1", **settings) as cluster,
        Client(cluster) as client,
    ):
        with pytest.raises(ConnectionError, match=r"(?s)killed.*Dask workers.*is untouched"):
            reljax.run(
                {"model": fatal, "parameters": {"x": 1}}, out, overwrite=True, scheduler=client
            )
        assert pq.read_table(out).num_rows == 20
        reljax.run(write_grid(tmp_path, 300, 1000), out, overwrite=True, scheduler=client)
    assert pq.read_table(out).num_rows == 300_000
