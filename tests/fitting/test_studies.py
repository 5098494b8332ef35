"""[fit] with every other step of a study."""

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, optimize, special, stats

import reljax
from reljax import StudyError, StudyWarning
from reljax._fitting import estimation
from reljax._study.plan import resolve
from tests.support.likelihoods import FROZEN, at_the_estimate

pytestmark = pytest.mark.usefixtures("quick_engine")

COSTS = {"preventive_cost": 1, "corrective_cost": 20}
AGE = {"replacement_age": {"from": 10, "to": 3000}}
SHAPE, SCALE = "lifetime_shape", "lifetime_scale"


def made_up(kind, shape, scale, count, seed):
    life = scale * np.random.default_rng(seed).weibull(shape, count)
    end = 0.9 * scale
    return pd.DataFrame({"type": kind, "time": np.minimum(life, end), "event": life < end})


RECORDS = pd.concat(
    [
        made_up("pump", 3, 1000, 40, 1),
        pd.DataFrame({"type": "new", "time": [50.0, 60.0], "event": False}),
        made_up("fan", 2, 2000, 60, 2),
        pd.DataFrame({"type": "once", "time": [700.0, 300.0], "event": [True, False]}),
    ],
    ignore_index=True,
)
GOOD = RECORDS[RECORDS.type.isin(["pump", "fan"])]


def study(records=RECORDS, **keys):
    return {
        "model": "age_replacement",
        "outputs": ["cost_rate", "failure_prob"],
        "fit": {"records": records, "by": "type"},
        "parameters": {**COSTS, **({} if "optimize" in keys else {"replacement_age": 400})},
        **keys,
    }


def cost_rate(shape, scale, age):
    hazard = (age / scale) ** shape
    up_time = scale * special.gamma(1 + 1 / shape) * special.gammainc(1 / shape, hazard)
    return (1 - 19 * np.expm1(-hazard)) / up_time


def best_age(cost):
    return optimize.minimize_scalar(cost, (100, 400, 3000), tol=1e-12).x


@pytest.fixture(scope="module")
def fits():
    return reljax.fit(RECORDS, by="type", law=["weibull", "exponential"]).set_index(["law", "type"])


@pytest.mark.slow
def test_each_group_is_a_row_and_feeds_an_optimum_and_its_sensitivities(fits):
    optimum = {"minimize": "cost_rate", "over": AGE}
    frame = reljax.run(study(optimize=optimum, sensitivity={"of": "replacement_age"}))
    assert [*frame][:10] == [
        *("row", "type", "failures", "suspensions", SHAPE, SCALE, f"{SHAPE}_log_sd"),
        *(f"{SCALE}_log_sd", "log_likelihood", "replacement_age"),
    ]
    assert frame.type.tolist() == ["pump", "new", "fan", "once"]
    assert frame.status.tolist() == ["ok", "invalid", "ok", "invalid"]
    assert {cause for _, cause, _ in frame.attrs["causes"]} == {
        estimation.NO_FAILURE,
        estimation.ONE_AGE,
    }
    assert frame.suspensions[1] == 2
    assert frame.loc[1, [SHAPE, "log_likelihood", "cost_rate"]].isna().all()
    for row in frame[::2].itertuples():
        shape, scale = fits.loc["weibull", row.type][["shape", "scale"]]
        assert (row.lifetime_shape, row.lifetime_scale) == pytest.approx((shape, scale), rel=1e-12)
        right = best_age(lambda age, x=(shape, scale): cost_rate(*x, age))
        assert row.replacement_age == pytest.approx(right, rel=1e-6)
        assert row.elasticity__replacement_age__lifetime_scale == pytest.approx(1, rel=1e-6)
    assert not [name for name in frame if "__" in name and ("log" in name or "failures" in name)]


def test_the_law_as_an_axis(fits):
    keys = {"options": {"lifetime": ["weibull", "exponential"]}, "sensitivity": {"of": "cost_rate"}}
    frame = reljax.run(study(**keys)).set_index(["lifetime", "type"])
    fits = fits.loc[frame.index]
    assert frame.status.tolist() == fits.status.tolist()
    assert frame.status["exponential", "once"] == "ok"
    for ours, theirs in {SHAPE: "shape", "lifetime_rate": "rate", "log_likelihood": None}.items():
        np.testing.assert_allclose(frame[ours], fits[theirs or ours], rtol=1e-12)
    shape, scale = fits["shape"].fillna(1), fits.scale.fillna(1 / fits.rate)
    np.testing.assert_allclose(frame.cost_rate, cost_rate(shape, scale, 400), rtol=1e-9)
    assert frame.elasticity__cost_rate__lifetime_rate.notna().equals(fits.rate.notna())


def test_points_take_the_fit_of_their_group_under_their_own_law(fits):
    points = pd.DataFrame(
        {
            "Type": ["fan", "pump ", "fan", "valve", "once"],
            "lifetime": ["weibull", "weibull", "exponential", "weibull", "weibull"],
            "replacement_age": [100, 200, 300, 400, 500],
            "failures": "carried",
        }
    )
    keys = {"points": points, "parameters": COSTS, "derived": {"units": "failures + suspensions"}}
    with pytest.warns(StudyWarning) as warnings:
        frame = reljax.run(study(**keys))
    absent, unused = (str(warning.message) for warning in warnings)
    assert "row 3 (counting from 0), column 'Type'" in absent
    assert "no records of 'valve'" in absent
    assert "uses the records of 'new'" in unused
    assert frame.status.tolist() == ["ok"] * 3 + ["invalid"] * 2
    assert frame.units[:3].tolist() == [60, 40, 60]
    assert set(frame.input_failures) == {"carried"}
    fan, pump = (fits.loc["weibull", kind][["shape", "scale"]] for kind in ("fan", "pump"))
    constant = 1, 1 / fits.rate["exponential", "fan"]
    right = [cost_rate(*fan, 100), cost_rate(*pump, 200), cost_rate(*constant, 300)]
    assert frame.cost_rate[:3].tolist() == pytest.approx(right, rel=1e-9)


@pytest.mark.parametrize("method", ["sobol", pytest.param("random", marks=pytest.mark.slow)])
def test_draws_follow_the_joint_estimate_and_a_summary_takes_the_same(method, fits):
    uncertain = {"distribution": "uniform", "low": 10, "high": 30}
    keys = {
        "parameters": {"preventive_cost": 1, "corrective_cost": uncertain, "replacement_age": 400},
        "sampling": {"count": 4096, "method": method},
    }
    frame = reljax.run(study(**keys, sensitivity={"of": "failure_prob", "to": SCALE}))
    assert set(frame.status[frame.type.isin(["new", "once"])]) == {"invalid"}
    draws, estimate = frame[frame.type == "pump"], fits.loc["weibull", "pump"][["shape", "scale"]]
    covariance = at_the_estimate("weibull", RECORDS[RECORDS.type == "pump"], [*estimate])[2]
    logs = np.log(draws[[SHAPE, SCALE]].to_numpy() / estimate.to_numpy(float))
    scores = np.c_[
        np.linalg.solve(np.linalg.cholesky(covariance), logs.T).T,
        stats.norm.ppf((draws.corrective_cost - 10) / 20),
    ]
    assert covariance[0, 1] / np.sqrt(covariance.diagonal().prod()) < -0.3
    assert scores.T @ scores / 4096 == pytest.approx(
        np.eye(3), abs=0.06 if method == "random" else 5e-3
    )
    hazard = (400 / draws[SCALE]) ** draws[SHAPE]
    np.testing.assert_allclose(draws.failure_prob, -np.expm1(-hazard), rtol=1e-12)
    elasticity = -draws[SHAPE] * hazard / np.expm1(hazard)
    np.testing.assert_allclose(draws[f"elasticity__failure_prob__{SCALE}"], elasticity, rtol=1e-9)

    summary = {"high": "quantile(cost_rate, 0.95)", "mean_life": "mean(twice)"}
    keys |= {"summary": summary, "derived": {"twice": f"2 * {SCALE}"}, "outputs": None}
    pump, new, *_ = reljax.run(study(**keys, sensitivity={"of": "mean_life"})).itertuples()
    assert new.status == "invalid"
    assert pump.lifetime_scale == pytest.approx(estimate.scale, rel=1e-12)
    assert pump.high == pytest.approx(np.quantile(draws.cost_rate, 0.95), rel=1e-10)
    assert pump.mean_life == pytest.approx(2 * draws[SCALE].mean(), rel=1e-10)
    assert pump.elasticity__mean_life__lifetime_scale == pytest.approx(1, rel=1e-10)


@pytest.mark.slow
def test_one_replacement_age_for_all_draws():
    draws = reljax.run(study(GOOD, sampling={"count": 64}))
    over = {"replacement_age": {"from": f"{SCALE} / 100", "to": SCALE}}
    keys = {"summary": {"mean_cost": "mean(cost_rate)"}, "sampling": {"count": 64}, "outputs": None}
    frame = reljax.run(study(**keys, optimize={"minimize": "mean_cost", "over": over}))
    for row in frame[::2].itertuples():
        own = draws[draws.type == row.type]
        right = best_age(lambda age, own=own: cost_rate(own[SHAPE], own[SCALE], age).mean())
        assert row.replacement_age == pytest.approx(right, rel=1e-6)


def test_a_selection_passes_over_the_groups_with_no_fit():
    ages = [200, 300, 400, 600]
    keys = {
        "parameters": {**COSTS, "replacement_age": ages},
        "select": {"by": "type", "minimize": "cost_rate", "where": "failures >= 2"},
    }
    with pytest.warns(StudyWarning, match="type = new"):
        frame = reljax.run(study(**keys))
    assert frame.type.tolist() == ["pump", "fan"]
    for row in frame.itertuples():
        costs = cost_rate(row.lifetime_shape, row.lifetime_scale, np.array(ages))
        assert row.replacement_age == ages[costs.argmin()]


@pytest.mark.slow
def test_a_budget_is_shared_by_the_groups_that_have_a_fit_under_each_law():
    optimum = {"minimize": "total(cost_rate)", "subject_to": "total(failure_prob) <= 0.004"}
    ages = np.array([40.0, 80, 150, 220, 300, 400])
    optimum["over"] = {"replacement_age": {"values": ages}}
    keys = {"optimize": optimum, "options": {"lifetime": ["lognormal", "weibull"]}}
    frame = reljax.run(study(**keys))
    assert frame.status.tolist() == ["ok", "ok", "invalid", "invalid"] * 2
    for name, rows in frame[frame.status == "ok"].groupby("lifetime"):
        names = [SHAPE, SCALE] if name == "weibull" else ["lifetime_median", "lifetime_sigma"]
        laws = [FROZEN[name](*values) for values in rows[names].to_numpy()]
        chances = np.array([law.cdf(ages) for law in laws])
        up_times = [[integrate.quad(law.sf, 0, age)[0] for age in ages] for law in laws]
        totals = np.add.outer(*(1 + 19 * chances) / up_times)
        least = totals[np.add.outer(*chances) <= 0.004].min()
        assert least > totals.min()
        assert rows.cost_rate.sum() == pytest.approx(least, rel=1e-7)


@pytest.mark.parametrize(
    ("keys", "slot"),
    [
        (
            {
                "model": "competing_failures",
                "options": {"permanent": "weibull"},
                "outputs": None,
                "parameters": {
                    "intermittent_rate": 1e-4,
                    "permanent_repair_time": 1,
                    "intermittent_repair_time": 1,
                },
            },
            "permanent",
        ),
        (
            {
                "options": {"lifetime": {"sudden": "exponential", "wear": "weibull"}},
                "parameters": {**COSTS, "replacement_age": 400, "lifetime_sudden_rate": 1e-4},
            },
            "lifetime_wear",
        ),
        (
            {
                "model": "system",
                "outputs": None,
                "system": {
                    "top": "pump",
                    "components": {
                        "pump": {
                            "kind": "nonrepairable",
                            "lifetime": "weibull",
                            "lifetime_shape": 9,
                        }
                    },
                },
                "parameters": {"time": 100},
            },
            "pump_lifetime",
        ),
    ],
)
def test_any_slot_or_cause_can_be_fitted(keys, slot, fits):
    fit = {"records": RECORDS[RECORDS.type == "pump"], "slot": slot}
    plan = resolve(study(**keys, fit=fit))
    columns = dict(zip(plan.points.names, plan.points.columns, strict=True))
    assert columns[f"{slot}_shape"] == pytest.approx([fits["shape"]["weibull", "pump"]], rel=1e-12)
    assert f"{slot}_shape" not in plan.constants


def test_a_result_resumes_until_the_records_change_and_can_be_looked_at(command, tmp_path):
    RECORDS.to_csv(tmp_path / "records.csv", index=False)
    (tmp_path / "s.toml").write_text(
        'model = "age_replacement"\n[fit]\nrecords = "records.csv"\nby = ["type"]\n[parameters]\n'
        "preventive_cost = 1\ncorrective_cost = 20\nreplacement_age = [200, 300, 400]\n"
        '[sampling]\ncount = 16\n[summary]\nmean_cost = "mean(cost_rate)"\n',
        "utf-8",
    )
    assert "12 = 4 points × 3 replacement_age" in command("run", "s.toml", "--dry-run").stdout
    assert estimation.NO_FAILURE in command("run", "s.toml").stdout
    assert "Nothing to compute" in command("run", "s.toml").stdout
    assert "records.csv" in command("show", "results/s").stdout
    assert command("plot", "results/s").returncode == 0
    assert command("export", "results/s", "s.csv").returncode == 0
    assert pd.read_csv(tmp_path / "s.csv").suspensions[3] == 2
    RECORDS[1:].to_csv(tmp_path / "records.csv", index=False)
    assert "before a change to records.csv" in command("run", "s.toml").stderr


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"sampling": {"count": 8}, "sobol": {}}, r"\[sobol\] does not work with \[fit\]"),
        ({"model": "spares"}, "has no slot for a law"),
        (
            {"model": "competing_failures"},
            "'slot' is missing. Choose from: permanent, intermittent",
        ),
        ({"model": "time_reserve"}, "name the law to fit, as the option 'repair'"),
        ({"model": "critical_failure", "options": {"repair": "fixed"}}, "no density"),
        ({"fit": {"records": GOOD, "slot": "lifetim"}}, "Did you mean 'lifetime'"),
        ({"fit": {"records": GOOD, "slots": "lifetime"}}, "Did you mean 'slot'"),
        ({"fit": {"records": GOOD, "by": "typ"}}, "Did you mean 'type'"),
        ({"fit": [{"records": GOOD}]}, "a study fits one slot"),
        ({"fit": {}}, "the key 'records' is missing"),
        ({"options": {"lifetime": {"a": "weibull", "b": "gamma"}}}, "Name one of lifetime_a, lif"),
        ({"parameters": {SHAPE: 2}}, r"set twice: by \[fit\] and by parameters.lifetime_shape"),
        (
            {"points": pd.DataFrame({"type": ["fan"], SCALE: 2})},
            r"set twice: by \[fit\] and by the",
        ),
        ({"points": pd.DataFrame({"site": ["north"]})}, "unknown column 'type'"),
        ({"sensitivity": {"to": f"{SHAPE}_log_sd"}}, "describes the fit"),
    ],
)
def test_refusals(keys, message):
    with pytest.raises(StudyError, match=message):
        resolve(study(**keys))


def coverage(failures, units, samples, seed):
    """How often the 90% bounds hold the truth, in tests that stop at a number of failures."""
    # The gaps between ordered exponential lives are exponential, at the rate of the units left.
    gaps = np.random.default_rng(seed).exponential(
        1 / (units - np.arange(failures)), (samples, failures)
    )
    life = 1000 * np.cumsum(gaps, axis=1) ** 0.4
    frame = pd.DataFrame(
        {
            "type": np.repeat(np.arange(samples), failures + 1),
            "time": np.c_[life, life[:, -1]].ravel(),
            "event": np.tile([*[1] * failures, 0], samples),
            "count": np.tile([*[1] * failures, units - failures], samples),
        }
    )
    truths = {
        SHAPE: 2.5,
        "b10": 1000 * (-np.log(0.9)) ** 0.4,
        "cost_rate": cost_rate(2.5, 1e3, 400),
    }
    levels = {"low": 0.05, "high": 0.95}
    keys = {
        "outputs": None,
        "derived": {"b10": f"{SCALE} * (-log(0.9)) ** (1 / {SHAPE})"},
        "sampling": {"count": 512},
        "summary": {f"{e}_{n}": f"quantile({n}, {p})" for n in truths for e, p in levels.items()},
    }
    found = reljax.run(study(frame, **keys))
    return {
        n: ((found[f"low_{n}"] < x) & (x < found[f"high_{n}"])).mean() for n, x in truths.items()
    }


@pytest.mark.slow
def test_the_bounds_cover_the_truth_with_enough_failures():
    # The standard error of each share is 0.0095.
    assert [*coverage(50, 100, 1000, seed=0).values()] == pytest.approx([0.9] * 3, abs=0.03)


def test_draws_from_few_failures_get_a_warning():
    few = pd.concat([GOOD, made_up("rare", 3, 1000, 12, 3)])
    with pytest.warns(StudyWarning, match="under 10 failures.*: 'rare'$"):
        resolve(study(few, sampling={"count": 8}))
