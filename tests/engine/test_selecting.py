"""[select], against pandas on the full sweep."""

import json
from functools import cache

import duckdb
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import reljax
from reljax import StudyError, StudyWarning
from reljax._engine import selecting
from reljax._engine.execution.pipeline import Pipeline
from reljax._engine.xla import devices
from tests.support.studies import FLEET, OUTAGES, inspection

quietly = pytest.mark.filterwarnings("ignore:select:reljax.StudyWarning")

ASSETS = pd.DataFrame({"asset": list("abcd"), "Site": ["x", None, "x", None], "rate": [1, 2, 0, 3]})
# Rounding makes ties, and the rate 0 gives invalid rows.
DERIVED = {
    "f": "floor(9 * sin(period * rate + k))",
    "g": "floor(9 * cos(period / 7 - k))",
    "h": "k / sin(period)",
}


def grid(periods=300):
    parameters = {"period": {"from": 1, "to": 50, "count": periods}, "k": [0, 1, 2, 1, 5]}
    return inspection(hidden_rate="1e-3 * rate", **parameters) | {
        "points": ASSETS,
        "derived": DERIVED,
    }


@cache
def whole_grid(periods):
    return reljax.run(grid(periods))


def selected(frame, where=(), by=(), minimize=(), maximize=(), count=1):
    """The numbers of the rows to keep, by brute force."""
    frame = frame[frame.status.isin(["ok", "at_bound"])]
    for condition in where:
        frame = frame.query(condition)
    kept = []
    for _, group in frame.groupby(list(by), dropna=False) if by else [(None, frame)]:
        scores = np.hstack(
            [group[[*minimize]].to_numpy(float), -group[[*maximize]].to_numpy(float)]
        )
        rows = group.row.to_numpy()
        if scores.shape[1] == 1:
            rows = rows[np.argsort(scores[:, 0], kind="stable")[:count]]
        elif scores.shape[1]:
            scores, first = np.unique(scores, axis=0, return_index=True)
            rows = rows[first[[(scores <= point).all(1).sum() == 1 for point in scores]]]
        kept += rows.tolist()
    return sorted(kept)


def assert_selects(study, select, full=None):
    full = reljax.run(study) if full is None else full
    found = reljax.run(study | {"select": select})
    right = full.loc[selected(full, **select)].reset_index(drop=True)
    pd.testing.assert_frame_equal(found, right, check_dtype=False, rtol=1e-12)
    assert found.attrs.get("causes") == full.attrs.get("causes")
    return found


CRITERIA = [
    {"where": ["f > 3", "g <= h"]},
    {"minimize": ["f"], "where": ["period >= 2 * k"]},
    {"maximize": ["h"]},
    {"minimize": ["f"], "maximize": ["pfd_avg"]},
    {"minimize": ["f", "g", "h"], "where": ["rate < 3"]},
]


@quietly
@pytest.mark.parametrize("criteria", CRITERIA, ids=range(len(CRITERIA)))
@settings(max_examples=12)
@given(
    by=st.lists(st.sampled_from(["asset", "Site", "rate", "k", "period"]), unique=True, max_size=2),
    count=st.sampled_from([1, 2, 7, 300, 10**6]),
    periods=st.sampled_from([1, 300]),
)
def test_any_grouping_keeps_the_rows_that_pandas_does(criteria, by, count, periods):
    ranked = len(criteria.get("minimize", []) + criteria.get("maximize", [])) == 1
    select = criteria | {"by": by} | ({"count": count} if ranked else {})
    assert_selects(grid(periods), select, whole_grid(periods))


@quietly
@pytest.mark.parametrize("on_device", [False, True])
@pytest.mark.parametrize("criteria", [CRITERIA[1] | {"count": 5}, CRITERIA[3]])
def test_small_chunks_and_scores_that_stay_on_a_device_keep_the_same(
    criteria, on_device, monkeypatch, request
):
    full = whole_grid(3000)
    monkeypatch.setattr(devices, "_CPU_CHUNK_ROWS", 2048)
    if on_device:
        request.getfixturevalue("as_gpu")
        monkeypatch.setattr(devices, "_GPU_CHUNK_ROWS", 2048)
    assert_selects(grid(3000), criteria | {"by": ["k", "Site"]}, full)


UNIT = {"initial": "up", "up": "up", "transitions": [["up", "down", "a"], ["down", "up", 2]]}
DRAWN = {"distribution": "uniform", "low": 50, "high": 150}
OUTAGE = OUTAGES | {"points": FLEET}
COMBINED = {
    "options": (
        OUTAGE | {"sensitivity": {}},
        {"by": ["repair"], "minimize": ["unavailability"], "count": 4},
    ),
    "option axis": (
        OUTAGES
        | {
            "options": {"repair": ["fixed", "exponential"]},
            "points": FLEET.drop(columns="Repair").fillna(1),
        },
        {"by": ["mean_up_time", "repair"], "maximize": ["unavailability"]},
    ),
    "draws": (
        OUTAGE
        | {
            "parameters": {"mean_up_time": DRAWN, "allowed_outage": [1, 2]},
            "sampling": {"count": 9},
        },
        {"by": ["allowed_outage"], "minimize": ["unavailability"], "count": 3},
    ),
    "summary": (
        OUTAGE
        | {
            "parameters": {"mean_up_time": DRAWN, "allowed_outage": [1, 2]},
            "sampling": {"count": 9},
            "summary": {"m": "mean(unavailability)"},
        },
        {"where": ["m < 0.03"], "maximize": ["m"], "count": 3},
    ),
    "optimum": (
        inspection(hidden_rate=[1e-6, 1e-5, 1e-4, 1])
        | {
            "optimize": {
                "maximize": "period",
                "subject_to": ["pfd_avg <= 0.01"],
                "over": {"period": {"values": [10, 100, 1000]}},
            }
        },
        {"minimize": ["period"], "count": 2},
    ),
    "hoisting and fallback": (
        {
            "model": "markov",
            "chain": UNIT,
            "outputs": ["reliability"],
            "derived": {"left": "n * reliability"},
            "parameters": {"a": [1, 2], "time": [1, 100], "n": [1, 2, 3, 4]},
        },
        {"by": ["n"], "minimize": ["left"]},
    ),
}


@pytest.mark.parametrize(("study", "select"), COMBINED.values(), ids=COMBINED)
def test_it_composes_with_every_section(study, select, quick_engine):
    assert len(assert_selects(study, select))


def test_empty_groups_are_named_and_an_empty_result_keeps_its_columns(tmp_path):
    select = CRITERIA[1] | {"by": ["ASSET"]}
    with pytest.warns(StudyWarning, match="1 of 4 groups are left empty.*: asset = c$"):
        assert reljax.run(grid() | {"select": select}).asset.tolist() == ["a", "b", "d"]
    nothing = grid() | {"select": {"where": ["f > 9"]}}
    for out in (None, tmp_path / "out", tmp_path / "out"):
        with pytest.warns(StudyWarning, match="nothing is kept"):
            frame = reljax.run(nothing, out)
        frame = pd.read_parquet(out) if out else frame
        assert (len(frame), list(frame)) == (0, list(whole_grid(300)))


@quietly
def test_a_scan_resumes_and_leaves_a_plain_folder(tmp_path, monkeypatch):
    monkeypatch.setattr(devices, "_CPU_CHUNK_ROWS", 2**14)  # so that the scan has ten parts
    study = grid(30_000) | {"select": CRITERIA[2] | {"by": ["k"], "count": 3}}
    expected, out = reljax.run(study), tmp_path / "out"
    write_part, written = Pipeline.write_part, []

    def failing(self, folder, number, *rest):
        if (name := self.physical.file_name(number)) == stop:
            raise OSError("the disk is full")
        written.append(name)
        return write_part(self, folder, number, *rest)

    monkeypatch.setattr(Pipeline, "write_part", failing)
    for stop in ("_scan-000008", "part-000000.parquet", None):
        there = {path.name for path in out.glob("*")} - {"_scan-000001"}
        written.clear()
        if stop:
            with pytest.raises(OSError, match="disk is full"):
                reljax.run(study, out)
            content = bytearray((out / "_scan-000001").read_bytes())
            score = pq.read_table(pa.BufferReader(bytes(content)))["score__0"].to_numpy()[0]
            content[content.index(score.tobytes())] ^= 1
            (out / "_scan-000001").write_bytes(content)
            with pytest.raises(StudyError, match="another study"):
                reljax.run(grid(), out)
        else:
            reljax.run(study, out)
        assert not there & {*written}
        assert "_scan-000001" in written
    assert sorted(path.name for path in out.iterdir()) == ["_SUCCESS", "part-000000.parquet"]
    pd.testing.assert_frame_equal(pd.read_parquet(out), expected)
    assert pl.read_parquet(out)["row"].to_list() == expected.row.tolist()
    assert duckdb.sql(f"select count(*) from '{out}/*.parquet'").fetchall() == [(12,)]
    footer = json.loads(pq.read_metadata(out / "part-000000.parquet").metadata[b"reljax"])
    assert (footer["format"], footer["rows"]) == (2, 12)
    assert sum(count for *_, count in footer["selection"]["counts"]) == 600_000
    written.clear()
    reljax.run(study, out)
    assert not written
    (out / "part-000000.parquet").unlink()
    pd.testing.assert_frame_equal(pd.read_parquet(reljax.run(study, out)), expected)


def test_too_many_kept_rows_stop_the_run_and_cost_no_part_of_the_scan(tmp_path, monkeypatch):
    monkeypatch.setattr(selecting, "MAX_KEPT", 100)
    with pytest.raises(StudyError, match="more than 100 rows are kept"):
        reljax.run(grid() | {"select": CRITERIA[0]}, tmp_path / "out")
    assert [path.name for path in (tmp_path / "out").iterdir()] == ["_scan-000000"]


@pytest.mark.parametrize(
    ("select", "message"),
    [
        ({}, "give 'where', 'minimize' or 'maximize'"),
        ({"minimize": "f", "maximize": "f"}, "named twice"),
        ({"minimize": ["f", "g", "h", "k"]}, "two or three objectives"),
        ({"minimize": ["f", "g"], "count": 2}, "exactly one objective"),
        ({"minimize": "f", "count": 0}, "select.count"),
        ({"minimize": "pfd_ave"}, "Did you mean 'pfd_avg'"),
        ({"where": "f = 1"}, "select.where"),
        ({"minimize": "f", "by": "hidden_rate"}, "select.by: unknown table column, option or axis"),
        ({"minimize": "f", "by": ["period", "k"]}, "groups; the limit is 10,000,000"),
        ({"minimize": "f", "count": 10**8}, "would keep"),
    ],
)
def test_a_mistake_is_refused_by_name(select, message):
    with pytest.raises(StudyError, match=message):
        reljax.run(grid(3 * 10**6) | {"select": select})
