"""The distribution function that one group's records show without a law, for a probability plot.

It is the product-limit estimate of Kaplan and Meier (1958), with late entrants at risk only from
their entry. A failure that a check found is shared out over the ages in its interval, until the
shares agree with the estimate that they give (Turnbull 1976).
"""

from collections.abc import Callable

import numpy as np

from reljax._fitting.records import Records

_MAX_ROUNDS, _TOLERANCE = 2000, 1e-7
# The shares at some ages only tend to 0. An age with less of a failure than this is no point.
_MIN_FAILURES = 0.01


def plotting_positions(
    records: Records, hazard_of_law: Callable[[np.ndarray], np.ndarray]
) -> tuple[np.ndarray, np.ndarray]:
    """The ages at which the estimate steps, and its cumulative hazard -ln S there.

    A step at a known age gives its midpoint, and one within an interval its top, at the interval's
    end. The records say nothing of ages at which no unit was watched, such as those before the
    first entry, so there the cumulative hazard grows as `hazard_of_law` does.
    """
    records = records.take(records.is_informative)
    ages, failures, at_risk = _risk_table(records)
    share = failures / at_risk
    # Where all at risk fail, the product would stay 0 for those who enter later. Nelson and
    # Aalen's step is taken instead.
    is_total = share > 1 - 1e-9
    steps = np.where(is_total, 1.0, -np.log1p(-np.where(is_total, 0.0, share)))
    before = np.cumsum(steps) - steps + _unwatched_hazard(records, ages, hazard_of_law)
    is_exact = np.isin(ages, records.time[records.is_exact])
    hazard = before + np.where(is_exact, -np.log1p(-share / 2), steps)
    is_shown = (failures > _MIN_FAILURES) & (ages > 0) & (is_exact | ~is_total)
    return ages[is_shown], hazard[is_shown]


def _risk_table(records: Records) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The ages at which units can have failed, how many are expected to have, and of how many."""
    time, count, failed = records.time, records.count, records.failed
    # A failure at a known age lies in the shortest of intervals, even if it is the age at entry.
    starts = np.where(records.is_exact, np.nextafter(time, -np.inf), records.last_sound)[failed]
    entry = np.minimum(records.entry, np.nextafter(time, -np.inf))
    # A unit entering ends an interval too (Frydman 1994). An end that follows no start has no mass.
    ends = np.unique(np.concatenate([time[failed], entry]))
    lower = np.sort(np.concatenate([starts, time[~failed]]))
    ages = ends[np.diff(np.searchsorted(lower, ends), prepend=0) > 0]

    def at_or_after(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
        reached = np.bincount(np.searchsorted(ages, values, "right"), weights, len(ages) + 1)
        return np.cumsum(reached[::-1])[::-1][1:]

    others = at_or_after(time[~failed], count[~failed]) - at_or_after(entry, count)
    spans = np.searchsorted(ages, [starts, time[failed]], "right")
    (first, stop), which = np.unique(spans, axis=1, return_inverse=True)
    weight = np.bincount(which.ravel(), count[failed])
    is_known = stop - first == 1
    known = np.bincount(first[is_known], weight[is_known], len(ages))
    first, stop, weight = first[~is_known], stop[~is_known], weight[~is_known]

    mass = np.full(len(ages), 1 / len(ages))
    for _ in range(_MAX_ROUNDS):
        beyond = np.append(np.cumsum(mass[::-1])[::-1], 0)
        density = weight / np.maximum(beyond[first] - beyond[stop], 1e-300)
        changes = np.bincount(first, density, len(beyond)) - np.bincount(stop, density, len(beyond))
        failures = known + mass * np.maximum(np.cumsum(changes)[:-1], 0)
        at_risk = np.maximum(np.cumsum(failures[::-1])[::-1] + others, np.maximum(failures, 1e-9))
        # Some units always survive, so that the later intervals keep their masses.
        share = np.minimum(failures / at_risk, 0.999)
        previous, mass = mass, share * np.append(1, np.cumprod(1 - share)[:-1])
        if not len(weight) or np.abs(mass - previous).max() < _TOLERANCE * mass.sum():
            break
    kept = failures > 0
    return ages[kept], failures[kept], at_risk[kept]


def _unwatched_hazard(
    records: Records, ages: np.ndarray, hazard_of_law: Callable[[np.ndarray], np.ndarray]
) -> np.ndarray:
    """Up to each age, the law's cumulative hazard over the stretches with no unit watched."""
    order = np.argsort(records.entry)
    entry, watched = records.entry[order], np.maximum.accumulate(records.time[order])
    watched = np.append(0, watched[:-1])
    start, stop = watched[entry > watched], entry[entry > watched]
    if not len(stop):
        return np.zeros(len(ages))
    gained = hazard_of_law(stop) - np.where(start > 0, hazard_of_law(start), 0)
    return np.append(0, np.cumsum(gained))[np.searchsorted(stop, ages, "right")]
