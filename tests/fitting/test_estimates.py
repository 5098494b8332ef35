"""The estimates, against the likelihood in mpmath, SciPy's fits and closed forms."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, stats

import reljax
from reljax import Parameter, StudyError
from reljax._fitting import estimation
from reljax._fitting.likelihood import Terms, at_one_age
from reljax.laws import law
from tests.support.likelihoods import FROZEN, TYPICAL, at_the_estimate, mixed_records

pytestmark = pytest.mark.usefixtures("quick_engine")

NAN = np.nan
SLOW = {"gamma", "truncated_normal"}
LAWS = [pytest.param(n, marks=[pytest.mark.slow] * (n in SLOW)) for n in TYPICAL]
WITH_SHAPE = LAWS[1:]


def records(*rows):
    """Each row is a time and an event, and perhaps an entry, a last_sound and a count."""
    filled = [(*row, *(0, NAN, 1)[len(row) - 2 :]) for row in rows]
    return pd.DataFrame(filled, columns=["time", "event", "entry", "last_sound", "count"])


def fitted(frame, name):
    return reljax.fit(frame, law=name).iloc[0]


def assert_at_maximum(name, frame, digits=70):
    found, names = fitted(frame, name), [*TYPICAL[name]]
    assert found.status == "ok", found.cause
    value, step, covariance = at_the_estimate(name, frame, found[names].to_list(), digits)
    assert found.log_likelihood == pytest.approx(value, rel=1e-9, abs=1e-9)
    assert np.abs(step).max() < 1e-8
    log_sd = found[[f"{n}_log_sd" for n in names]].to_list()
    assert log_sd == pytest.approx(np.sqrt(covariance.diagonal()), rel=1e-6)
    return found


@pytest.mark.parametrize("name", LAWS)
@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_every_kind_of_record_in_any_unit(name, unit):
    frame = mixed_records(FROZEN[name](**TYPICAL[name]), 25, seed=3)
    frame[["time", "entry", "last_sound"]] *= unit
    assert (frame.last_sound == 0).any()
    assert_at_maximum(name, frame)


@pytest.mark.parametrize("name", LAWS[:4])
@pytest.mark.parametrize(("early", "late"), [(900, 1000), (10, 1000), (1e-3, 1e9)])
def test_one_failure_among_3000(name, early, late):
    assert_at_maximum(name, records((early, 1), (late, 0, 0, NAN, 2999)))


@pytest.mark.parametrize("name", LAWS)
@pytest.mark.parametrize("width", [1e-15, 1e-9, 1e-4, 3e-3, 0.09])
def test_narrow_intervals_keep_their_digits(name, width):
    ages = [300, 700, 900, 1000, 1400, 2000]
    assert_at_maximum(name, records(*((t, 1, 0, t * (1 - width)) for t in ages), (1500, 0)))


@pytest.mark.parametrize("name", WITH_SHAPE)
def test_ages_that_lie_close_together(name):
    spread = 1e-3 if name == "gamma" else 1e-7  # mpmath takes too long over a larger gamma shape
    ages = 1e9 * (1 + spread * np.array([0, 1, 1.5, 3, 4]))
    frame = records(*((t, 1) for t in ages[:4]), (ages[4], 0), (ages[3], 1, 0, ages[0]), (5e8, 0))
    assert_at_maximum(name, frame)


@pytest.mark.slow
def test_a_gamma_law_with_a_huge_shape_is_lognormal():
    ages = 1e9 * (1 + 1e-5 * np.array([0, 1, 1.5, 3, 4]))
    frame = records(*((t, 1) for t in ages[:4]), (ages[4], 0), (ages[3], 1, 0, ages[0]))
    gamma, limit = fitted(frame, "gamma"), fitted(frame, "lognormal")
    assert gamma["shape"] == pytest.approx(limit.sigma**-2, rel=1e-4)
    assert gamma.shape_log_sd == pytest.approx(2 * limit.sigma_log_sd, rel=1e-4)


@pytest.mark.parametrize("name", ["lognormal", "inverse_gaussian"])
def test_an_outlier_whose_chance_underflows_still_counts(name):
    frame = records((999, 1, 0, NAN, 1e5), (1001, 1, 0, NAN, 1e5), (3000, 0), (890, 1, 0, 0))
    assert_at_maximum(name, frame, digits=600)


@pytest.mark.parametrize(
    ("name", "family", "converted"),
    [
        ("weibull", stats.weibull_min, lambda shape, scale: [shape, scale]),
        ("lognormal", stats.lognorm, lambda sigma, median: [median, sigma]),
    ],
)
def test_against_scipy(name, family, converted):
    frame = mixed_records(FROZEN[name](**TYPICAL[name]), 60, seed=5).assign(entry=0, count=1)
    checked = frame.last_sound.notna()
    data = stats.CensoredData(
        frame.time[frame.event & ~checked],
        right=frame.time[~frame.event],
        interval=frame[["last_sound", "time"]][checked],
    )

    def tight(function, start, args, disp):
        return optimize.fmin(function, start, args, xtol=1e-9, ftol=1e-13, disp=disp)

    with np.errstate(all="ignore"):
        shape, _, scale = family.fit(data, 1, floc=0, scale=1000, optimizer=tight)
    found = fitted(frame, name)[[*TYPICAL[name]]].to_list()
    assert found == pytest.approx(converted(shape, scale), rel=1e-6)


def test_the_exponential_rate_is_failures_over_exposure_even_at_age_0():
    found = fitted(records((0, 1), (50, 1, 20), (70, 0, 0, NAN, 3), (40, 1, 40)), "exponential")
    assert found.rate == pytest.approx(3 / 240, rel=1e-12)
    assert found.rate_log_sd == pytest.approx(3**-0.5, rel=1e-8)
    assert found.log_likelihood == pytest.approx(3 * np.log(3 / 240) - 3, rel=1e-12)
    assert found.aicc == pytest.approx(2 - 2 * found.log_likelihood + 4 / (6 - 2), rel=1e-12)


@pytest.mark.slow
def test_a_truncated_normal_law_takes_a_failure_at_age_0():
    assert_at_maximum("truncated_normal", records((0, 1), (8, 1), (9, 1), (10, 1), (12, 1)))


NO_MAXIMUM = {
    "no failure": (estimation.NO_FAILURE, [(5, 0), (9, 0)]),
    "failures that count 0": (estimation.NO_FAILURE, [(5, 1, 0, NAN, 0), (9, 0)]),
    "no unit at all": (estimation.NO_FAILURE, [(5, 1, 0, NAN, 0)]),
    "age 0": (estimation.AGE_ZERO, [(0, 1), (3, 1), (9, 1)]),
    "one oldest age": (estimation.ONE_AGE, [(9, 1), (9, 1), (9, 0), (4, 0)]),
    "an older unit that was never watched": (estimation.ONE_AGE, [(9, 1), (20, 0, 20)]),
    "intervals that overlap": (estimation.ONE_AGE, [(9, 1, 0, 2), (7, 1, 0, 4), (6, 1), (3, 0)]),
    "intervals that touch": (estimation.ONE_AGE, [(5, 1, 0, 2), (8, 1, 0, 5)]),
    "only left-censored": (estimation.ONE_AGE, [(5, 1, 0, 0), (8, 1, 0, 0)]),
    "one check of all": (estimation.ONE_AGE, [(5, 1, 0, 0, 3), (5, 0, 0, NAN, 7)]),
    "fewer failed by the later check": (
        estimation.NO_MAXIMUM,
        [(5, 1, 0, 0, 6), (5, 0, 0, NAN, 4), (9, 1, 0, 0, 3), (9, 0, 0, NAN, 7)],
    ),
    "as many failed by the later check": (
        estimation.NO_MAXIMUM,
        [(5, 1, 0, 0, 3), (5, 0, 0, NAN, 7), (9, 1, 0, 0, 3), (9, 0, 0, NAN, 7)],
    ),
    "a tail heavier than a power": (
        estimation.NO_MAXIMUM,
        [(11, 1, 10), (12, 1, 10), (1e4, 0, 10)],
    ),
    "one stretch watched": (estimation.ONE_AGE, [(9, 1, 5, 5, 3), (9, 0, 5, NAN, 7)]),
    "a scale beyond the floats": (estimation.OUT_OF_RANGE, [(1e-20, 1), (1e9, 0, 0, NAN, 1e9)]),
}


@pytest.mark.parametrize("name", ["weibull", "lognormal"])
def test_a_group_with_no_maximum_is_invalid_and_spoils_no_other(name):
    good = records((3, 1), (5, 1), (8, 0))
    frames = [records(*rows).assign(case=case) for case, (_, rows) in NO_MAXIMUM.items()]
    found = reljax.fit(pd.concat([*frames, good.assign(case="good")]), by="case", law=name)
    bad, parameters = found[:-1], [*TYPICAL[name], "log_likelihood"]
    causes = {case: cause for case, (cause, _) in NO_MAXIMUM.items()}
    assert dict(zip(bad.case, bad.cause, strict=True)) == causes
    assert set(bad.status) == {"invalid"}
    assert bad[parameters].isna().all(axis=None)
    alone = fitted(good, name)[parameters].to_list()
    assert found[parameters].iloc[-1].to_list() == pytest.approx(alone, rel=1e-12)


def test_a_law_that_runs_to_its_own_limit_is_invalid():
    heavy = records((1, 1), (3, 1), (40, 1), (900, 0, 0, NAN, 50))
    assert fitted(heavy, "inverse_gaussian").cause == estimation.NO_MAXIMUM
    assert fitted(records((5, 1, 0, 0), (8, 1, 0, 0)), "exponential").status == "invalid"


@pytest.mark.parametrize("name", [LAWS[0], LAWS[4]])
@pytest.mark.parametrize("other", [(0, 1), (0, 0), (5, 0, 5), (5, 1, 5), (5, 1, 0, 0)])
def test_a_failure_at_age_0_has_no_fit_without_exposure(name, other):
    assert fitted(records((0, 1), other), name).status == "invalid"
    assert fitted(records((5, 1, 5)), name).status == "invalid"


# With the highest log likelihood. Each has a lower maximum too, or a level ridge.
SEVERAL_MAXIMA = [
    (
        "weibull",
        -24.04438,
        [(108, 0), (106, 1, 0, 101), (104, 1, 0, 0, 3e3), (102, 0, 101, NAN, 3e3)],
    ),
    ("weibull", -8.74124, [(2, 0, 1, NAN, 30), (10, 1), (100, 1, 0, 0, 3), (100, 0, 10, NAN, 3)]),
    ("lognormal", -12.28264, [(1, 1), (100, 0), (100, 1, 0, 0, 3), (5, 0, 2, NAN, 3e3)]),
]


@pytest.mark.parametrize(("name", "highest", "rows"), SEVERAL_MAXIMA)
def test_late_entry_with_intervals_gives_the_highest_maximum(name, highest, rows):
    found = assert_at_maximum(name, records(*rows))
    assert found.log_likelihood == pytest.approx(highest, abs=1e-5)


def test_huge_terms_that_cancel_hide_no_maximum():
    late = (50, 1, 10, 20), (5, 1, 2), (1000, 1, 100, 100)
    frame = records(*late, (10, 0), (50, 1, 0, NAN, 3), (20, 1, 0, NAN, 3000))
    assert_at_maximum("weibull", frame)


@given(
    st.lists(
        st.tuples(st.floats(-3, 9), st.booleans(), st.integers(0, 3000)), min_size=1, max_size=12
    )
)
def test_a_weibull_fit_solves_the_profile_equation(rows):
    frame = records(*((10 ** round(x, 2), event, 0, NAN, count) for x, event, count in rows))
    found, frame = fitted(frame, "weibull"), frame[frame["count"] > 0]
    failed = frame[frame.event]
    if not (failed.time < frame.time.max()).any():
        assert found.status == "invalid"
        return
    logs = np.log(frame.time / frame.time.max())
    mean = np.average(logs[frame.event], weights=failed["count"])

    def equation(shape):
        return np.average(logs, weights=frame["count"] * np.exp(shape * logs)) - 1 / shape - mean

    assert found["shape"] == pytest.approx(optimize.brentq(equation, 1e-3, 1e12), rel=1e-8)


def test_a_group_is_padded_by_less_than_a_tile():
    group = np.repeat(np.arange(101), [100_000, *[3] * 100])[::-1]
    terms = Terms.of(at_one_age, group, np.ones(len(group)), group, group)
    weight, own, _ = terms.columns
    assert weight.size < len(group) + 101 * weight.shape[1]
    assert (own == terms.group[:, None]).all()
    assert np.bincount(terms.group, weight.sum(1)).tolist() == [100_000, *[3] * 100]


def test_many_groups_give_what_each_gives_alone():
    rng = np.random.default_rng(0)
    group = rng.permutation(np.repeat(np.arange(4500), [20_000, *[6] * 4499]))
    frame = pd.DataFrame({"g": group, "time": rng.weibull(2, len(group)), "event": 1})
    found = reljax.fit(frame, by="g", law="weibull")
    assert found.g.tolist() == frame.g.unique().tolist()
    for g in (0, 1, 4499):
        alone = fitted(frame[frame.g == g], "weibull")
        assert found[found.g == g].scale.item() == pytest.approx(alone.scale, rel=1e-12)


@pytest.mark.parametrize("interval", ["(0, inf)", "(-inf, inf)"])
def test_an_own_law_needs_no_starting_values(interval):
    @law(parameters=[Parameter("shape", range=interval), Parameter("scale", range=interval)])
    def own(time, *, shape, scale):
        return -((time / scale) ** shape)

    cases = enumerate([(4, 1e-3), (4, 1e9), (0.4, 1e-3), (0.4, 1e9), (20, 1)])
    frame = pd.concat(mixed_records(FROZEN["weibull"](*x), 40, k).assign(g=k) for k, x in cases)
    found, right = (reljax.fit(frame, by="g", law=x).drop(columns="law") for x in (own, "weibull"))
    assert set(found.status) == {"ok"}
    pd.testing.assert_frame_equal(found, right, rtol=1e-7, atol=0)


def test_an_own_law_that_shrinks_onto_one_age_has_no_fit():
    @law(parameters=[Parameter("shape", range="(0, inf)"), Parameter("scale", range="(0, inf)")])
    def own(time, *, shape, scale):
        return -((time / scale) ** shape)

    # Only the share failed by the last age counts, so the likelihood has a level, curved ridge.
    cases = enumerate(np.mgrid[101:108, 1:11].reshape(2, -1).T)
    frame = pd.concat(
        records((108e6, 0, 0, NAN, 30), (108e6, 1, 104e6 * (a > 104), a * 1e6, n)).assign(g=k)
        for k, (a, n) in cases
    )
    assert set(reljax.fit(frame, by="g", law=own).status) == {"invalid"}


def test_an_own_law_with_three_parameters_and_a_share():
    @law(
        parameters=[
            Parameter("weak", range="[0, 1]"),
            Parameter("shape", range="(0, inf)"),
            Parameter("rate", range="(0, inf)"),
        ]
    )
    def limited(time, *, weak, shape, rate):
        return jnp.log1p(weak * jnp.expm1(-((rate * time) ** shape)))

    life = 1e7 * np.random.default_rng(2).weibull(3, 30)
    frame = records(*((t, 1) for t in life), (1e8, 0, 0, NAN, 270))
    found, alone = fitted(frame, limited), fitted(frame[:-1], "weibull")
    assert [found.weak, found["shape"], 1 / found.rate] == pytest.approx(
        [0.1, alone["shape"], alone.scale], rel=1e-8
    )
    assert found.weak_log_sd == pytest.approx(np.sqrt(0.9 / 30), rel=1e-6)
    assert fitted(frame[:-1], limited).status == "invalid"


def test_own_laws_that_have_no_fit():
    @law(parameters=[Parameter("a", range="(0, inf)"), Parameter("b", range="(0, inf)")])
    def redundant(time, *, a, b):
        return -a * b * time

    @law(parameters=[Parameter("rate", range="(0, inf)")])
    def rising(time, *, rate):
        return rate * time

    frame = records((3, 1), (5, 1), (8, 0))
    assert reljax.fit(frame, law=[redundant, rising]).status.tolist() == ["invalid"] * 2
    stages = law(parameters=[Parameter("n", integer=True)])(lambda time, *, n: -(time**n))
    with pytest.raises(StudyError, match="a whole number, n, has no fit"):
        reljax.fit(frame, law=stages)
