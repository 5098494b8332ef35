"""An optimum for every unit of a fleet: beside Numba, a SciPy loop and relife."""

import math
import warnings

import mpmath
import numpy as np
import pandas as pd
from scipy.optimize import minimize_scalar
from scipy.optimize.elementwise import find_root
from scipy.special import gamma, gammainc

from benchmarks.harness import (
    Comparison,
    measure,
    measure_study,
    relative_error,
    require_agreement,
)

ROWS = 100_000
PERIODS = (1.0, 2000.0)


def fleet(seed, **ranges):
    """Units that all differ, each input log-uniform over its range."""
    generator = np.random.default_rng(seed)
    return pd.DataFrame(
        {name: np.exp(generator.uniform(*np.log(ends), ROWS)) for name, ends in ranges.items()}
    )


def unavailability(
    period, hidden, revealed, false_alarm, miss, check, false_repair, repair, m=math
):
    working, unrevealed = m.exp(-(hidden + revealed) * period), m.exp(-revealed * period)
    working_span = -m.expm1(-(hidden + revealed) * period) / (hidden + revealed)
    unrevealed_span = -m.expm1(-revealed * period) / revealed
    begun_working = 1 / (1 - (1 - false_alarm) * working)
    begun = begun_working * (1 + (unrevealed - working) * miss / (1 - miss * unrevealed))
    falsely_removed = begun_working * working * false_alarm
    stopped = (
        begun * unrevealed * check + falsely_removed * false_repair + (1 - falsely_removed) * repair
    )
    return 1 - begun_working * working_span / (begun * unrevealed_span + stopped)


def scipy_period(unit):
    found = minimize_scalar(
        lambda u: unavailability(math.exp(u), *unit),
        bounds=(math.log(PERIODS[0]), math.log(PERIODS[1])),
        method="bounded",
        options={"xatol": 1e-5},
    )
    return math.exp(found.x)


def exact_period(unit, near):
    """Where the derivative is 0, in 40 digits."""
    with mpmath.workdps(40):
        unit = [mpmath.mpf(x) for x in unit]

        def derivative(period):
            return mpmath.diff(lambda t: unavailability(t, *unit, m=mpmath), period)

        return np.clip(float(mpmath.findroot(derivative, (near, 1.01 * near))), *PERIODS)


def optimal_periods():
    units = fleet(
        1,
        hidden_rate=(1e-6, 1e-3),
        revealed_rate=(1e-7, 1e-5),
        false_alarm_prob=(1e-4, 1e-2),
        miss_prob=(1e-3, 0.2),
        check_time=(0.01, 1),
        false_repair_time=(0.5, 10),
        repair_time=(2, 50),
    )
    study = {
        "model": "periodic_inspection",
        "points": units,
        "outputs": ["unavailability"],
        "optimize": {
            "minimize": "unavailability",
            "over": {"period": {"from": PERIODS[0], "to": PERIODS[1]}},
        },
    }
    return units, *measure_study("reljax", study)


def period_errors(units, *sides):
    exact = [exact_period(units.iloc[k].tolist(), sides[0][1][k]) for k in range(100)]
    for side, periods in sides:
        side.error = relative_error(periods[:100], exact)


def best_period_beside_numba():
    from benchmarks.numba_optima import best_periods

    units, ours, found = optimal_periods()
    table, out = np.ascontiguousarray(units), np.empty(ROWS)
    peer, periods = measure(
        "Brent's search in Numba, all cores", ROWS, lambda: best_periods(table, *PERIODS, out)
    )
    require_agreement(found["period"], periods, 2e-3)
    period_errors(units, (ours, found["period"]), (peer, periods))
    note = "Brent's search is local and stops at 1e-5; reljax scans the range and closes to 1e-9"
    return Comparison("best test period", ours, peer, 1, note)


def best_test_period():
    units, ours, found = optimal_periods()
    sample = units[:2000].to_numpy().tolist()
    peer, periods = measure(
        "scipy.optimize.minimize_scalar, a loop",
        len(sample),
        lambda: [scipy_period(unit) for unit in sample],
    )
    require_agreement(found["period"][: len(sample)], periods, 2e-3)
    period_errors(units, (ours, found["period"]), (peer, periods))
    return Comparison("best test period", ours, peer, 100)


def exact_ages(shape, scale, preventive, corrective):
    """The root of the first-order condition h U - F = cp / (cf - cp), which rises with age."""

    def condition(hazard, shape, ratio):
        up_time = gamma(1 + 1 / shape) * gammainc(1 / shape, hazard)
        return shape * hazard ** (1 - 1 / shape) * up_time + np.expm1(-hazard) - ratio

    found = find_root(condition, (1e-12, 1e3), args=(shape, preventive / (corrective - preventive)))
    return scale * found.x ** (1 / shape)


def best_replacement_age():
    from relife.lifetime_models import Weibull
    from relife.policies import AgeReplacementPolicy

    assets = fleet(
        2,
        lifetime_shape=(1.5, 4),
        lifetime_scale=(100, 1e5),
        preventive_cost=(50, 100),
        corrective_cost=(300, 1e4),
    )
    study = {
        "model": "age_replacement",
        "points": assets,
        "outputs": ["cost_rate"],
        "optimize": {"minimize": "cost_rate", "over": {"replacement_age": {"from": 1, "to": 1e6}}},
    }
    ours, found = measure_study("reljax", study)
    shape, scale, preventive, corrective = assets.to_numpy().T

    def relife_ages(rows):
        # Its Newton steps start below an age of 1, so each asset's scale is made the unit of time.
        lifetime = Weibull(shape[rows, None], np.ones_like(shape[rows, None]))
        with warnings.catch_warnings(action="ignore"):
            ages = AgeReplacementPolicy(lifetime).compute_optimal_ar(
                cf=corrective[rows, None], cp=preventive[rows, None]
            )
        return scale[rows] * ages.ravel()

    blocks = np.arange(20_000).reshape(-1, 2000)
    peer, ages = measure(
        "relife, batched",
        blocks.size,
        lambda: np.concatenate([relife_ages(rows) for rows in blocks]),
    )
    exact = exact_ages(shape, scale, preventive, corrective)
    require_agreement(found["replacement_age"], exact, 1e-5)
    ours.error = relative_error(found["replacement_age"], exact)
    misses = np.nan_to_num(np.abs(ages / exact[: blocks.size] - 1), nan=np.inf)
    require_agreement(np.median(ages / found["replacement_age"][: blocks.size]), 1, 1e-3)
    peer.error = float(misses.max())
    note = f"relife is more than 1% off on {(misses > 0.01).sum()} of {blocks.size:,} assets"
    return Comparison("best replacement age", ours, peer, 5, note, rounds=5)


COMPARISONS = [best_period_beside_numba, best_test_period, best_replacement_age]
