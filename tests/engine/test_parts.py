"""How rows are cut into parts, and how the cores share them."""

import threading

import pyarrow.parquet as pq
import pytest

import reljax
from reljax._base.cost import Cost
from reljax._engine.execution.compiled import Compiled
from reljax._engine.executors import local
from reljax._engine.planning import physical
from reljax._study.plan import resolve


def slow_study(rows, seconds=0.2):
    @reljax.model(
        parameters=[reljax.Parameter("x")], outputs=[reljax.Output("y")], cost=Cost(seconds)
    )
    def slow(x):
        return {"y": 2 * x}

    return {"model": slow, "parameters": {"x": list(range(rows))}}


@pytest.mark.parametrize(
    ("rows", "seconds", "parts"), [(6, 0.2, 1), (40, 0.2, 2), (320, 0.2, 16), (6, 30, 6)]
)
def test_a_few_rows_make_one_part_unless_each_is_much_to_lose(rows, seconds, parts):
    assert physical.lower(resolve(slow_study(rows, seconds))).manifest.parts == parts


def test_a_result_with_a_part_for_each_row_resumes(tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(physical, "_MIN_PART_ROWS", 1 / 16)
        out = reljax.run(slow_study(6), tmp_path / "out")
    (out / "part-000004.parquet").unlink()
    reljax.run(slow_study(6), out)
    assert len(list(out.glob("*.parquet"))) == 6
    assert pq.read_table(out)["y"].to_pylist() == [0, 2, 4, 6, 8, 10]


def test_the_cores_share_the_rows_of_a_single_part(monkeypatch):
    together, call = threading.Barrier(3, timeout=30), Compiled.__call__

    def three_at_once(*arguments):
        together.wait()
        return call(*arguments)

    monkeypatch.setattr(local, "cores", lambda: 3)
    monkeypatch.setattr(Compiled, "__call__", three_at_once)
    assert reljax.run(slow_study(6)).y.tolist() == [0, 2, 4, 6, 8, 10]
