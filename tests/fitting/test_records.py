"""Reading records, `reljax fit` and its plot."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import reljax
from reljax import StudyError, StudyWarning
from reljax._api.fitting import rank
from reljax._base.files import Files
from reljax._fitting.product_limit import plotting_positions
from reljax._study.records import read_records
from tests.support.likelihoods import FROZEN, mixed_records

pytestmark = pytest.mark.usefixtures("quick_engine")


@pytest.fixture
def read(tmp_path):
    def read(text, by=(), **keys):
        (tmp_path / "r.csv").write_text(text, "utf-8")
        return read_records({"path": "r.csv", **keys}, by, Files(tmp_path), "records")

    return read


@pytest.mark.parametrize(
    "words", ["1 0", "1.0 0.0", "TRUE false", "Yes no", "F s", "Failed SUSPENDED", "1,0 0,0"]
)
def test_the_words_for_an_event(words, read):
    failed, suspended = words.split()
    found = read(f"time;event\n5; {failed}\n6;{suspended}\n7;{failed}\n")
    assert found.records.failed.tolist() == [True, False, True]


def test_an_f_that_may_mean_false_gets_a_warning(read):
    with pytest.warns(StudyWarning, match="F is read as a failure"):
        read("time,event\n5,TRUE\n6,F\n")


@pytest.mark.parametrize("other", ["1.0", "01", "1,0"])
def test_one_number_spelt_in_two_ways_gets_a_warning(other, read):
    with pytest.warns(StudyWarning, match=f"'1' and '{other}' are two groups"):
        read(f"time;event;lot\n5;1;1\n6;1;10\n7;1;{other}\n", ["lot"])


@pytest.mark.parametrize("nanoseconds", [0, 1])
def test_a_duration_is_no_number(nanoseconds):
    ages = pd.to_timedelta([1, 2], "h") + pd.Timedelta(nanoseconds)
    with pytest.raises(StudyError, match=r"column 'time'.*is not a number"):
        reljax.fit(pd.DataFrame({"time": ages, "event": 1}))


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("-1,1,0,,1,a", "'time': time must be at least 0 and finite, not -1"),
        ("inf,0,0,,1,a", "'time': time must be at least 0 and finite, not inf"),
        (",1,0,,1,a", "'time': the cell is empty"),
        ("5 h,1,0,,1,a", "'time': '5 h' is not a number"),
        ("5,,0,,1,a", "'event': the cell is empty"),
        ("5,broken,0,,1,a", "'event': 'broken' is no event"),
        ("5,2,0,,1,a", "'event': '2' is no event"),
        ("5,1,6,,1,a", "'entry': entry, 6, is after time, 5"),
        ("5,1,,,1,a", "'entry': the cell is empty"),
        ("5,1,2,1,1,a", "'last_sound': last_sound, 1, is before entry, 2"),
        ("5,1,0,5,1,a", "'last_sound': last_sound, 5, is not before time, 5"),
        ("5,1,0,never,1,a", "'last_sound': 'never' is not a number"),
        ("5,1,0,,-1,a", "'count': count must be a whole number, at least 0"),
        ("5,1,0,,0.5,a", "'count': count must be a whole number"),
        ("5,1,0,,1, ", "'type': the cell is empty"),
    ],
)
def test_a_bad_cell_is_refused_with_its_row_and_column(row, message, read):
    with pytest.raises(StudyError, match=f"r.csv, row 3, column {message}"):
        read(f"time,event,entry,last_sound,count,type\n4,1,0,,1,a\n{row}\n", by=["type"])


def test_headers_are_mapped_and_never_guessed(read):
    text = "Pump failures\n\nAge (h);State;Qty\n1.250,5;F;2\n2.000,0;S;7\n"
    with pytest.raises(StudyError, match=r"(?s)no column 'time'.*columns = \{ time = "):
        read(text)
    columns = {"time": "Age (h)", "event": "State"}
    with pytest.warns(StudyWarning, match=r"nothing uses the column 'Qty'\. If it is 'count'"):
        read(text, columns=columns)
    found = read(text, columns=columns | {"count": "Qty"}).records
    assert (found.time.tolist(), found.count.tolist()) == ([1250.5, 2000], [2, 7])
    with pytest.raises(StudyError, match=r"unknown name 'counts'\. Did you mean 'count'"):
        read(text, columns=columns | {"counts": "Qty"})


@pytest.mark.parametrize("header", ["Entry age", "Last sound (h)", "Quantity", "last inspection"])
def test_a_column_that_would_change_the_fit_is_not_passed_over_in_silence(header, read):
    with pytest.warns(StudyWarning, match="nothing uses the column"):
        read(f"time,event,{header}\n5,1,2\n")


def test_a_column_of_censoring_gets_a_warning(read):
    with pytest.warns(StudyWarning, match="are read as a failure"):
        read("time,Censored\n5,1\n", columns={"event": "Censored"})


def test_groups_come_in_order_of_first_appearance(read):
    text = "site,type,time,event\nb,y,1,1\na,x,2,1\nb,x,3,1\nb, y,4,1\na,X,5,0\n"
    with pytest.warns(StudyWarning, match="'x' and 'X' are two groups"):
        found = read(text, by=["site", "type"])
    assert found.records.group.tolist() == [0, 1, 2, 0, 3]
    assert found.labels.text("site") == ["b", "a", "b", "a"]


def test_a_group_is_one_however_its_accents_are_stored(read):
    found = read("type,time,event\n\u00e9,1,1\ne\u0301\u200b,2,1\n", by=["type"])
    assert found.names == [("\u00e9",)]


def positions(frame, hazard_of_law=None):
    records = read_records(frame, (), Files(), "records").records
    ages, hazard = plotting_positions(records, hazard_of_law)
    return ages, -np.expm1(-hazard)


@given(st.lists(st.tuples(st.integers(1, 9), st.booleans()), max_size=15))
def test_the_points_are_the_midpoints_of_scipys_kaplan_meier_steps(rows):
    frame = pd.DataFrame([(5, True), *rows], columns=["time", "event"])
    cdf = stats.ecdf(stats.CensoredData.right_censored(frame.time, ~frame.event)).cdf
    ages, shares = positions(frame)
    assert ages.tolist() == sorted({*frame.time[frame.event]})
    np.testing.assert_allclose(shares, (cdf.evaluate(ages) + cdf.evaluate(ages - 0.5)) / 2)


def test_late_entrants_are_at_risk_from_their_entry_and_the_law_bridges_the_gaps():
    frame = pd.DataFrame(
        {"entry": [2, 2, 3, 7, 7], "time": [3, 5, 4, 8, 9], "event": [1, 0, 1, 1, 0]}
    )
    ages, shares = positions(frame, lambda ages: ages / 10)
    assert ages.tolist() == [3, 4, 8]
    np.testing.assert_allclose(1 - shares, np.exp([-0.2, -0.2, -0.4]) * [1, 0.5, 0.25] * 0.75)


def test_units_checked_once_give_the_isotonic_shares():
    frame = pd.DataFrame(
        {"time": [1, 1, 2, 2, 3, 3], "event": [1, 0] * 3, "count": [3, 7, 1, 9, 6, 4]}
    ).assign(last_sound=[0, np.nan] * 3)
    ages, shares = positions(frame)
    assert ages.tolist() == [1, 3]
    np.testing.assert_allclose(shares, [0.2, 0.6], atol=1e-4)


def test_the_points_of_every_kind_of_record_follow_the_true_law():
    true = FROZEN["weibull"](2, 100)
    rng = np.random.default_rng(1)
    entry = 20 * rng.integers(0, 4, 6000)
    life = true.isf(true.sf(entry) * rng.random(6000))
    is_checked = (rng.random(6000) < 0.5) & (life < 160)
    frame = pd.DataFrame(
        {
            "time": np.where(is_checked, 20 * np.ceil(life / 20), np.minimum(life, 160)),
            "event": life < 160,
            "entry": entry,
            "last_sound": np.where(is_checked, 20 * np.floor(life / 20), np.nan),
        }
    )
    ages, shares = positions(frame)
    assert np.abs(shares - true.cdf(ages)).max() < 0.02


def test_the_command_ranks_and_draws_with_users_text_as_it_is(command, tmp_path):
    names = ["[bold]$x^$", "_spare"]
    lives = zip(names, (FROZEN["weibull"](4, 100), FROZEN["lognormal"](100, 2)), strict=True)
    frame = pd.concat(mixed_records(law, 200, 0).assign(status=name) for name, law in lives)
    frame.rename(columns={"time": "Age $h_$"}).to_csv(tmp_path / "r.csv", index=False)
    assert "--column NAME=HEADER" in command("fit", "r.csv").stderr
    laws = ["--law", "lognormal", "--law", "weibull"]
    more = ["--by", "status", "--column", "time=Age $h_$", "--plot", "p.svg"]
    lines = command("fit", "r.csv", *laws, *more).stdout.splitlines()
    assert lines[0].startswith(f"{names[0]}: ")
    assert [lines[k].split()[0] for k in (2, 3, 7, 8)] == ["weibull", "lognormal", *laws[1::2]]
    picture = (tmp_path / "p.svg").read_text("utf-8")
    assert all(text in picture for text in (*names, "Age $h_$", "Kaplan-Meier"))
    found = reljax.fit(frame, by="status", law="weibull")
    assert found.input_status.tolist() == names
    units = found.failures + found.suspensions
    np.testing.assert_allclose(found.aicc, 4 - 2 * found.log_likelihood + 12 / (units - 3))


def test_the_band_is_the_delta_methods():
    frame = pd.DataFrame({"time": [3.0, 5, 8, 20], "event": [1, 1, 1, 0]})
    (found,) = rank(frame, None, "weibull", None).fits
    (shape, scale), ages = found.values[0], np.array([1.0, 6, 40])
    gradients = np.c_[shape * np.log(ages / scale), np.full(3, -shape)]
    hazard, log_sd = found.cumulative_hazard(0, ages)
    np.testing.assert_allclose(hazard, (ages / scale) ** shape, rtol=1e-12)
    np.testing.assert_allclose(log_sd, np.linalg.norm(gradients @ found.log_factor[0], axis=1))


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"law": "weibul"}, "Did you mean 'weibull'"),
        ({"law": []}, "at least one law"),
        ({"plot": "fit.pdf"}, "must end in .png or .svg"),
        ({"law": "weibull", "plot": "fit.png"}, "no group has a fit"),
    ],
)
def test_refusals(keys, message):
    with pytest.raises(StudyError, match=message):
        reljax.fit(pd.DataFrame({"time": [5.0], "event": [0]}), **keys)
