"""Weibull fits to censored records, with standard errors, beside relife, SciPy and lifelines."""

import time
import tracemalloc
import warnings
from importlib.util import find_spec

import numpy as np
import pandas as pd
from scipy import optimize, stats

import reljax
from benchmarks.harness import Comparison, measure, relative_error, require_agreement


def made_up(sizes, seed=0):
    """Groups of these sizes, each with a law of its own. About a third are suspensions."""
    generator = np.random.default_rng(seed)
    group = np.repeat(np.arange(len(sizes)), sizes)
    shape, scale = (generator.uniform(*x, len(sizes))[group] for x in ((1, 4), (500, 5000)))
    life, end = scale * generator.weibull(shape), scale * generator.uniform(0.2, 2.2, len(group))
    return pd.DataFrame({"type": group, "time": np.minimum(life, end), "event": life < end})


def by_relife(ages, failed):
    from relife.lifetime_models import Weibull

    # Without `entry`, it compares every age with every other, in memory.
    with warnings.catch_warnings(action="ignore"):
        return Weibull().fit(ages, event=failed, entry=np.zeros(len(ages))).get_params()[0]


def by_scipy(ages, failed):
    return stats.weibull_min.fit(stats.CensoredData.right_censored(ages, ~failed), floc=0)[0]


def by_lifelines(ages, failed):
    from lifelines import WeibullFitter

    return WeibullFitter().fit(ages, failed).rho_


def exact_shape(ages, failed):
    """The root of the profile likelihood's derivative."""
    logs = np.log(ages / ages.max())

    def equation(shape):
        return np.average(logs, weights=np.exp(shape * logs)) - 1 / shape - logs[failed].mean()

    return optimize.brentq(equation, 0.05, 50, xtol=1e-14)


def by_reljax(records, name="reljax.fit"):
    """From the DataFrame to the DataFrame of results, reading and checking included."""
    started = time.perf_counter()
    side, found = measure(name, len(records), lambda: reljax.fit(records, by="type", law="weibull"))
    side.compile_seconds = max(time.perf_counter() - started - side.time_again(), 0)
    if set(found.status) != {"ok"}:
        raise AssertionError("some groups have no fit")
    return side, found["shape"].to_numpy()


def beside(peers, work, records, count, target):
    """The quickest of the peers, in a loop over the first `count` groups."""
    ours, shapes = by_reljax(records)
    first = records[records.type < count].groupby("type")
    groups = [(rows.time.to_numpy(), rows.event.to_numpy()) for _, rows in first]
    rows, exact = sum(len(ages) for ages, _ in groups), [exact_shape(*each) for each in groups]
    sides = []
    for name, fit in peers.items():
        side, theirs = measure(name, rows, lambda fit=fit: [fit(*each) for each in groups])
        side.error = relative_error(theirs, exact)
        require_agreement(np.median(theirs / shapes[:count]), 1, 1e-3)
        sides.append(side)
    require_agreement(shapes[:count], exact, 1e-9)
    ours.error = relative_error(shapes[:count], exact)
    peer = min(sides, key=lambda side: side.time_again()) if len(sides) > 1 else sides[0]
    return Comparison(work, ours, peer, target, "a row is a record", rounds=2)


def many_groups():
    peers = {"a loop over relife": by_relife, "a loop over scipy.stats": by_scipy}
    return beside(peers, "Weibull fits, 10,000 groups of 50", made_up([50] * 10_000), 25, 50)


def one_large_group():
    # The three peers are within a factor of two here, and lifelines is the quickest. It is no
    # requirement, since it would hold pandas back.
    peers = {"lifelines": by_lifelines} if find_spec("lifelines") else {"relife": by_relife}
    return beside(peers, "Weibull fit, 1e6 records", made_up([10**6]), 1, 1)


def ten_times_the_records():
    """Half of the records are one group, and the others are in groups of 50."""
    sides, peaks = [], []
    for half in (100_000, 1_000_000):
        records = made_up([half, *[50] * (half // 50)])
        sides.append(by_reljax(records, f"reljax.fit on {2 * half:,}")[0])
        tracemalloc.start()
        reljax.fit(records, by="type", law="weibull")
        peaks.append(tracemalloc.get_traced_memory()[1] / len(records))
        tracemalloc.stop()
    note = f"a row is a record; their arrays peak at {peaks[1]:.0f} and {peaks[0]:.0f} bytes each"
    work = "Weibull fits, 2e6 records in unequal groups"
    return Comparison(work, sides[1], sides[0], None, note, rounds=3)


COMPARISONS = [many_groups, one_large_group, ten_times_the_records]
