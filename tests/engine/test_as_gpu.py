"""What the engine does for a GPU, run on a CPU. tests/gpu compiles it for a real one."""

import threading
import time
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import pytest

import reljax
from benchmarks.gpu import a100
from reljax._engine.execution.compiled import Compiled
from reljax._engine.executors import local
from reljax._engine.planning import physical
from reljax._engine.planning.costs import kernel_shape
from reljax._engine.xla import devices, memory
from reljax._study.plan import resolve
from tests.support.studies import OUTAGES, inspection, pfd_avg, write_grid

SWEEPS = Path(__file__).parents[2] / "sweeps"
DRAWN = {"distribution": "uniform", "low": 1e-6, "high": 1e-5}
UNIT = {"initial": "up", "up": "up", "transitions": [["up", "down", "a"], ["down", "up", 2]]}


def axis(count, low=1, high=1000):
    return {"from": low, "to": high, "count": count}


GRID = inspection(hidden_rate=axis(300, 1e-6, 1e-3), period=axis(500))
STUDIES = {
    "sensitivities": GRID | {"sensitivity": {}},
    "select": GRID | {"select": {"by": ["period"], "minimize": "pfd_avg", "count": 20}},
    "sobol": inspection(hidden_rate=DRAWN, period=axis(30))
    | {"sampling": {"count": 1024}, "sobol": {}},
    "options": OUTAGES
    | {
        "options": {"repair": ["fixed", "exponential"]},
        "parameters": {
            "mean_up_time": axis(9000),
            "allowed_outage": 1,
            "repair_time": 2,
            "repair_rate": 0.5,
        },
    },
    "hoisted, with a fallback": {
        "model": "markov",
        "chain": UNIT,
        "outputs": ["reliability"],
        "derived": {"left": "n * reliability"},
        "parameters": {"a": [0, 1e-3, 1e4], "time": axis(2000), "n": axis(5)},
    },
    "budgets": SWEEPS / "spares" / "allocation.toml",
    "summary": {
        "model": "periodic_inspection",
        "parameters": {"hidden_rate": DRAWN, "period": axis(6)},
        "sampling": {"count": 2048},
        "summary": {"mid": "mean(pfd_avg)", "high": "quantile(pfd_avg, 0.9)"},
    },
    "unrolled series": {
        "model": "age_replacement",
        "outputs": ["unavailability"],
        "options": {"lifetime": "weibull"},
        "parameters": {
            "lifetime_shape": 2.5,
            "lifetime_scale": 100,
            "replacement_age": axis(50),
            "corrective_time": 5,
            "preventive_cost": 1,
            "corrective_cost": 9,
        },
        "sensitivity": {"to": ["lifetime_shape"]},
    },
}


@pytest.fixture
def calls(monkeypatch):
    """For each call of a kernel, the rows that it is given and those that it computes."""
    found, arguments = [], Compiled.arguments

    def counted(stage, rows, device, inputs):
        tile = stage.kernel(device).program.shape.tile
        found.append((len(rows), -(-len(rows) // tile) * tile))
        return arguments(stage, rows, device, inputs)

    monkeypatch.setattr(Compiled, "arguments", counted)
    return found


def assert_little_padding(calls):
    given, computed = np.array([call for call in calls if call[1] > 4096] or [(1, 1)]).sum(axis=0)
    assert computed <= 2 * given


@pytest.mark.slow
@pytest.mark.parametrize("name", STUDIES)
def test_the_rows_are_a_cpus_and_few_are_padding(name, request, calls, quick_engine):
    expected = reljax.run(STUDIES[name])
    request.getfixturevalue("as_gpu")
    calls.clear()
    pd.testing.assert_frame_equal(reljax.run(STUDIES[name]), expected, rtol=1e-9, atol=1e-14)
    assert_little_padding(calls)


@pytest.mark.parametrize("rows", [5000, 10**4, 65_537, 10**6, 2**24 + 1, 10**9])
@pytest.mark.parametrize("cut_for", [None, a100.card()], ids=["resumed", "new"])
def test_a_part_of_any_study_is_padded_to_under_twice(rows, cut_for):
    cheap = inspection(hidden_rate=1e-5, period=axis(rows))
    costly = inspection(hidden_rate=axis(rows, 1e-6, 1e-3)) | {
        "optimize": {"minimize": "pfd_avg", "over": {"period": {"from": 1, "to": 1e4}}}
    }
    for study in (cheap, costly):
        plan = physical.cut_into_parts(physical.lower(resolve(study)), cut_for)
        kernel = getattr(plan.batched_root, "fast", None) or plan.batched_root
        tile, manifest = kernel_shape(kernel, a100.card()).tile, plan.manifest
        first, last = (-(-len(manifest.span(k)) // tile) * tile for k in (0, manifest.parts - 1))
        assert first * (manifest.parts - 1) + last < 2 * rows


@pytest.mark.parametrize("first_on_gpu", [False, True])
def test_a_result_resumes_on_the_other_kind_of_device(first_on_gpu, tmp_path, as_gpu, calls):
    def run(on_gpu):
        as_gpu.is_on = on_gpu
        calls.clear()
        return reljax.run(study, tmp_path / "out")

    study = write_grid(tmp_path, rates=300, periods=1000)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(devices, "_CPU_CHUNK_ROWS", 2**13)
        parts = sorted(run(first_on_gpu).glob("*.parquet"))
        assert len(parts) == (5 if first_on_gpu else 13)
        parts[1].unlink()
        table = pq.read_table(run(not first_on_gpu))
    assert_little_padding(calls)
    assert table["row"].to_pylist() == list(range(300_000))
    expected = pfd_avg(table["hidden_rate"], table["period"])
    np.testing.assert_allclose(table["pfd_avg"], expected, rtol=1e-9)


@pytest.mark.parametrize("selects", [False, True])
def test_the_calls_of_64_cores_fit_in_the_memory_of_the_device(selects, as_gpu, monkeypatch):
    card, lock, unpack = 2**25, threading.Lock(), Compiled.unpack
    held = SimpleNamespace(now=0, most=0)

    def slow(stage, result, count, device):
        with lock:
            held.now += stage.kernel(device).memory
            held.most = max(held.most, held.now)
        time.sleep(0.02)
        with lock:
            held.now -= stage.kernel(device).memory
        return unpack(stage, result, count, device)

    monkeypatch.setattr(Compiled, "unpack", slow)
    monkeypatch.setattr(local, "cores", lambda: 64)
    monkeypatch.setattr(memory, "host_bytes", lambda: card)  # a CPU reports no memory of its own
    study = inspection(hidden_rate=axis(2000, 1e-6, 1e-3), period=axis(1000))
    frame = reljax.run(study | {"select": {"minimize": "pfd_avg"}} if selects else study)
    assert frame.pfd_avg.min() == pytest.approx(pfd_avg(1e-6, 1))
    assert card / (32 if selects else 4) < held.most <= card / 2


def test_a_call_that_needs_most_of_the_device_runs_alone():
    class Card:
        memory_stats = staticmethod(lambda: {"bytes_limit": 100})

    def call(count):
        with memory.reserved(card, count):
            order.append(count)

    card, order = Card(), []
    with memory.reserved(card, 10):
        large = threading.Thread(target=call, args=[90])
        large.start()
        large.join(0.1)
        call(20)
    large.join()
    assert order == [20, 90]
