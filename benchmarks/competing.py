"""Two competing Weibull laws beside Numba and SciPy, and renewals beside relife."""

import math

import mpmath as mp
import numpy as np
import pandas as pd
from scipy.integrate import quad

from benchmarks.harness import (
    Comparison,
    measure,
    measure_study,
    relative_error,
    require_agreement,
)

ROWS = 2**18
PEER_ROWS = 1000
EXACT_ROWS = 12
ACCURACY = 1e-8
OUTPUTS = ["mean_up_time", "permanent_prob", "intermittent_prob"]
RENEWAL_ROWS, RENEWAL_PEER_ROWS, RENEWAL_ACCURACY = 2**13, 32, 1e-6


def designs():
    rng = np.random.default_rng(0)
    return pd.DataFrame(
        {
            "permanent_shape": rng.uniform(0.5, 5, ROWS),
            "permanent_scale": 10 ** rng.uniform(3, 5, ROWS),
            "intermittent_shape": rng.uniform(0.5, 5, ROWS),
            "intermittent_scale": 10 ** rng.uniform(3, 5, ROWS),
        }
    )


def by_quad(k1, scale1, k2, scale2):
    """Plain floats, finite limits, and log time, in which no density is infinite.

    Each probability has its own integral, since one minus the other would lose a small one.
    """
    a1, a2, exp = math.log(scale1), math.log(scale2), math.exp

    def up(x):
        return exp(x - exp(k1 * (x - a1)) - exp(k2 * (x - a2)))

    def first(x):
        u = k1 * (x - a1)
        return k1 * exp(u - exp(u) - exp(k2 * (x - a2)))

    def second(x):
        u = k2 * (x - a2)
        return k2 * exp(u - exp(u) - exp(k1 * (x - a1)))

    middle, high = min(a1, a2), min(a1 + 4 / k1, a2 + 4 / k2)
    # quad's error estimate can be several times too small, so it is asked for a digit more.
    return [
        quad(f, middle - 23 / power, high, epsabs=0, epsrel=ACCURACY / 10)[0]
        for f, power in ((up, 1), (first, k1), (second, k2))
    ]


@mp.workdps(20)
def exactly(k1, scale1, k2, scale2):
    def integral(factor):
        def integrand(x):
            t = mp.exp(x)
            hazards = (t / scale1) ** k1, (t / scale2) ** k2
            return factor(t, *hazards) * mp.exp(-sum(hazards))

        middle = math.log(min(scale1, scale2))
        edges = [middle + x for x in (-90, -30, -10, -3, -1, 0, 0.5, 1, 2, 3, 4, 5, 6, 8, 11)]
        return float(mp.quad(integrand, edges, method="gauss-legendre"))

    return [
        integral(lambda t, h1, h2: t),
        integral(lambda t, h1, h2: k1 * h1),
        integral(lambda t, h1, h2: k2 * h2),
    ]


def measure_weibulls(points):
    study = {
        "model": "competing_failures",
        "outputs": OUTPUTS,
        "points": points,
        "options": {"permanent": "weibull", "intermittent": "weibull"},
        "parameters": {"permanent_repair_time": 8, "intermittent_repair_time": 0.5},
    }
    ours, columns = measure_study("reljax", study)
    return ours, np.column_stack([columns[name] for name in OUTPUTS])


def two_weibulls_beside_numba():
    from benchmarks import numba_competing

    points = designs()
    ours, found = measure_weibulls(points)
    arrays = *(points[name].to_numpy().copy() for name in points), np.empty((len(OUTPUTS), ROWS))
    peer, theirs = measure("Numba, all cores", ROWS, lambda: numba_competing.two_weibulls(*arrays))
    require_agreement(found, theirs.T, ACCURACY / 100)
    right = [exactly(*row) for row in points.head(EXACT_ROWS).to_numpy().tolist()]
    ours.error, peer.error = (relative_error(x[:EXACT_ROWS], right) for x in (found, theirs.T))
    note = "the same rule and the same exponential; only reljax checks its error"
    return Comparison("two Weibulls", ours, peer, target=1.2, note=note, rounds=5)


def two_weibulls():
    points = designs()
    ours, found = measure_weibulls(points)
    sample = points.head(PEER_ROWS).to_numpy().tolist()
    peer, theirs = measure("scipy quad", PEER_ROWS, lambda: [by_quad(*row) for row in sample])
    require_agreement(found[:PEER_ROWS], theirs, ACCURACY)
    right = [exactly(*row) for row in sample[:EXACT_ROWS]]
    ours.error = relative_error(found[:EXACT_ROWS], right)
    peer.error = relative_error(theirs[:EXACT_ROWS], right)
    note = f"shapes 0.5 to 5; quad runs on one core, on the first {PEER_ROWS:,} rows"
    return Comparison("two Weibulls", ours, peer, target=500, note=note)


def renewals(work, longest, target):
    """The horizons are from half a Weibull scale to `longest` of them."""
    from relife.lifetime_models import Weibull
    from relife.stochastic_processes import RenewalProcess

    rng = np.random.default_rng(0)
    shape, scale = rng.uniform(1.5, 4, RENEWAL_ROWS), 1 / rng.uniform(0.5, longest, RENEWAL_ROWS)
    study = {
        "model": "competing_failures",
        "outputs": ["expected_permanent_failures"],
        "points": pd.DataFrame({"permanent_shape": shape, "permanent_scale": scale}),
        "options": {"permanent": "weibull"},
        "parameters": {
            "intermittent_rate": 0,
            "permanent_repair_time": 0,
            "intermittent_repair_time": 0,
            "time": 1,
        },
    }
    ours, columns = measure_study("reljax", study)
    shape, scale = shape[:RENEWAL_PEER_ROWS], scale[:RENEWAL_PEER_ROWS]

    def by_relife(steps):
        process = RenewalProcess(Weibull(shape, 1 / scale))
        return process.renewal_function(1.0, steps)[1][-1]

    # Its error is of second order in the step, so Richardson's extrapolation removes most of it.
    right = (4 * by_relife(8001) - by_relife(4001)) / 3
    # relife has no error control, so it gets the fewest steps that reach the accuracy.
    ladder = (round(100 * 1.1**k) for k in range(45))
    steps = next(n for n in ladder if relative_error(by_relife(n), right) <= RENEWAL_ACCURACY)
    peer, theirs = measure("relife, batched", RENEWAL_PEER_ROWS, lambda: by_relife(steps))
    found = columns["expected_permanent_failures"][:RENEWAL_PEER_ROWS]
    require_agreement(found, right, RENEWAL_ACCURACY)
    ours.error, peer.error = relative_error(found, right), relative_error(theirs, right)
    note = (
        f"Weibull shapes 1.5 to 4, up to {longest} scales; relife runs on one core, with the "
        f"{steps:,} steps that it needs for 1e-6, and gives the value at each of them"
    )
    return Comparison(work, ours, peer, target, note, rounds=5)


def renewal_function():
    return renewals("renewal function", longest=20, target=10)


def short_renewal_function():
    return renewals("renewal function, short horizon", longest=3, target=None)


COMPARISONS = [two_weibulls_beside_numba, two_weibulls, renewal_function, short_renewal_function]
