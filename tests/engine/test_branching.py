"""Options that vary give the rows of the same studies run apart."""

import numpy as np
import pandas as pd
import pytest

import reljax
from reljax import StudyError
from reljax._engine.planning import costs
from reljax._engine.planning.physical import lower
from reljax._study.plan import resolve
from tests.support.studies import FLEET, OUTAGES

GROUPS = {
    "model": "voting_group",
    "options": {"required": [1, 2], "channels": [1, 2]},
    "parameters": {"hidden_rate": 1e-6, "restore_time": 0, "repair_time": 0, "period": [1e3, 2e3]},
}


@pytest.mark.parametrize("numbers", [2**22, 20])
def test_a_table_gives_each_row_its_law(numbers, monkeypatch, compilations, tmp_path):
    monkeypatch.setattr(costs, "_MAX_BRANCHED_NUMBERS", numbers)
    study = OUTAGES | {"points": FLEET, "sensitivity": {"to": ["repair_rate", "repair_time"]}}
    frame = reljax.run(study)
    assert len(compilations) == 2
    assert list(frame)[:6] == [
        "row",
        "asset",
        "repair",
        "repair_time",
        "repair_rate",
        "mean_up_time",
    ]
    assert frame.repair.tolist() == np.repeat(FLEET.Repair.str.lower(), 3).tolist()
    np.testing.assert_array_equal(frame.repair_rate, np.repeat(FLEET.repair_rate, 3))
    fixed = frame.repair == "fixed"
    repair = frame.repair_time.where(fixed, 1 / frame.repair_rate)
    up = frame.mean_up_time / (frame.mean_up_time + repair)
    np.testing.assert_allclose(frame.unavailability, 1 - up)
    np.testing.assert_allclose(frame.elasticity__unavailability__repair_time, up.where(fixed))
    np.testing.assert_allclose(frame.elasticity__unavailability__repair_rate, -up.where(~fixed))
    pd.testing.assert_frame_equal(pd.read_parquet(reljax.run(study, tmp_path / "out")), frame)


@pytest.mark.slow
def test_axes_run_in_file_order_and_a_senseless_pair_is_invalid(quick_engine):
    frame = reljax.run(GROUPS | {"outputs": ["pfd_avg"], "derived": {"price": "500 * channels"}})
    assert frame.required.tolist() == [1] * 4 + [2] * 4
    assert frame.channels.tolist() == [1, 1, 2, 2] * 2
    assert frame.channels.dtype == np.int64
    assert frame.period.tolist() == [1e3, 2e3] * 4
    assert frame.status.tolist() == ["ok"] * 4 + ["invalid"] * 2 + ["ok"] * 2
    x = 1e-6 * frame.period.to_numpy()
    first_order = [*x[:2] / 2, *x[2:4] ** 2 / 3, np.nan, np.nan, *x[6:]]
    np.testing.assert_allclose(frame.pfd_avg, first_order, rtol=2e-3)
    np.testing.assert_array_equal(frame.price, (500 * frame.channels).where(frame.status == "ok"))


DRAWN = {
    "mean_up_time": {"distribution": "uniform", "low": 50, "high": 150},
    "allowed_outage": [1, 2],
}
SECTIONS = {
    "draws": {"parameters": DRAWN, "sampling": {"count": 3}},
    "summary": {
        "parameters": DRAWN,
        "sampling": {"count": 8},
        "summary": {"m": "mean(unavailability)"},
    },
    "sobol": {"parameters": DRAWN, "sampling": {"count": 64}, "sobol": {}},
    "optimum": {
        "parameters": {"allowed_outage": [1, 2]},
        "optimize": {
            "minimize": "mean_up_time",
            "subject_to": ["unavailability <= 0.01"],
            "over": {"mean_up_time": {"values": [150, 300, 600]}},
        },
    },
}


@pytest.mark.parametrize("section", SECTIONS.values(), ids=SECTIONS)
def test_a_mixed_table_equals_its_parts_under_every_section(section, quick_engine):
    frame = reljax.run(OUTAGES | section | {"points": FLEET})
    for law, column in {"fixed": "repair_time", "exponential": "repair_rate"}.items():
        points = FLEET[FLEET.Repair.str.lower() == law][["asset", column]]
        part = reljax.run(OUTAGES | section | {"points": points, "options": {"repair": law}})
        found = frame[frame.repair == law].reset_index(drop=True)
        pd.testing.assert_frame_equal(
            found[part.columns[1:]], part[part.columns[1:]], check_dtype=False
        )


def test_a_column_and_an_axis_vary_together_and_truth_values_keep_their_type(quick_engine):
    study = {
        "model": "time_reserve",
        "outputs": ["reserve_use"],
        "options": {"repair_uses_reserve": [False, True]},
        "parameters": {
            "task_time": 1,
            "reserve_time": 1,
            "failure_rate": 1e-9,
            "mean_repair_time": 2,
        },
    }
    frame = reljax.run(study)
    assert frame.repair_uses_reserve.dtype == bool
    np.testing.assert_allclose(frame.reserve_use, [0.5e-9, 2.5e-9], rtol=1e-6)
    points = pd.DataFrame({"channels": [3, 1, 3]})
    root = lower(resolve(GROUPS | {"options": {"required": [1, 2]}, "points": points})).root
    assert [(type(b).__name__, b.rows) for b in root.branches] == [
        ("WithFallback", 4),
        ("WithFallback", 4),
        ("WithFallback", 2),
        ("Invalid", 2),
    ]


SYSTEM = {
    "top": "vote(2, pump)",
    "components": {"pump": {"kind": "fixed", "count": 2, "prob": 0.1}},
}
PUMPS = {"model": "system", "system": SYSTEM, "outputs": ["unavailability"]}


@pytest.mark.parametrize(
    "keys",
    [
        {"options": {"pump_count": [1, 2, 3]}},
        {"points": pd.DataFrame({"Pump count": [1, 2, 3]})},
        {
            "system": SYSTEM
            | {"components": {"pump": {"kind": "fixed", "count": [1, 2, 3], "prob": 0.1}}}
        },
    ],
)
def test_the_count_of_a_systems_component_is_an_option(keys, quick_engine):
    frame = reljax.run(PUMPS | keys | {"derived": {"price": "5 * pump_count"}})
    assert frame.pump_count.tolist() == [1, 2, 3]
    assert frame.status.tolist() == ["invalid", "ok", "ok"]
    np.testing.assert_allclose(frame[["unavailability", "price"]][1:], [[0.19, 10], [0.028, 15]])


def test_a_count_in_the_options_overrides_that_of_the_component(quick_engine):
    frame = reljax.run(PUMPS | {"options": {"pump_count": 3}})
    assert frame.unavailability.tolist() == pytest.approx([0.028])


@pytest.mark.parametrize(
    ("study", "message"),
    [
        (
            GROUPS | {"options": {"channels": [1, 9], "required": 1}},
            "options.channels: 9 is not one of",
        ),
        (PUMPS | {"options": {"pump_count": [2, 0]}}, "pump_count: 0 is not one of the whole"),
        (
            PUMPS | {"options": {"pump_count": [2, 3]}, "importance": {}, "outputs": None},
            "cannot vary",
        ),
        (GROUPS | {"options": {"channels": [], "required": 1}}, "at least one value"),
        (GROUPS | {"options": {"channels": [1, 2], "required": 3}}, "required"),
        (GROUPS | {"points": pd.DataFrame({"channels": [1, 2]})}, "Keep one of the two"),
        (GROUPS | {"derived": {"channels": "2 * pfd_avg"}}, "'channels' is an option that varies"),
        (
            GROUPS | {"derived": {"x": "channels"}, "sensitivity": {"to": ["channels"]}},
            "whole number",
        ),
        (
            OUTAGES | {"points": FLEET.replace("Exponential", "expo")},
            "row 1 .*no choice of the option",
        ),
        (
            OUTAGES | {"points": FLEET.replace(5, np.nan)},
            "row 3 .*'repair_time': the cell is empty",
        ),
        (OUTAGES | {"points": FLEET.replace(1, -1)}, "row 4 .*repair_rate must be"),
        (
            OUTAGES | {"points": FLEET.drop(columns="repair_time")},
            "missing parameter 'repair_time'",
        ),
        (OUTAGES | {"points": FLEET, "derived": {"x": "2 * repair"}}, "'repair' is not a number"),
    ],
)
def test_a_mistake_is_refused_by_name(study, message):
    with pytest.raises(StudyError, match=message):
        resolve(study)
