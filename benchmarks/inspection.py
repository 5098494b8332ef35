"""The inspection kernel, beside Numba and beside NumPy with central differences."""

import math

import mpmath as mp
import numba
import numpy as np
import pandas as pd

from benchmarks.harness import Comparison, measure, measure_study, relative_error, require_agreement
from benchmarks.numpy_inspection import CONSTANTS, RANGES, unavailability, with_gradients

ROWS = 2**22
EXACT_ROWS = 200
GRADIENTS = [f"gradient__unavailability__{name}" for name in RANGES]


def designs():
    rng = np.random.default_rng(0)
    draw = {
        n: np.exp(rng.uniform(math.log(a), math.log(b), ROWS)) for n, (a, b, _) in RANGES.items()
    }
    study = {"model": "periodic_inspection", "outputs": ["unavailability"], "parameters": CONSTANTS}
    return list(draw.values()), study | {"points": pd.DataFrame(draw)}


@mp.workdps(60)
def exactly(columns):
    """The value and the five gradients of the first rows."""

    def row(point):
        point, step = [mp.mpf(x) for x in point], mp.mpf("1e-30")
        value = unavailability(*point, mp.expm1)
        moved = ([x + step * (j == k) for j, x in enumerate(point)] for k in range(5))
        return [value, *((unavailability(*near, mp.expm1) - value) / step for near in moved)]

    return np.array([row(point) for point in np.transpose(columns)[:EXACT_ROWS]], float).T


def one_output():
    columns, study = designs()
    scalar = numba.njit(fastmath=True, error_model="numpy", inline="always")(unavailability)

    @numba.njit(parallel=True, fastmath=True, error_model="numpy")
    def compiled(hidden, revealed, alpha, beta, period, out):
        for i in numba.prange(len(out)):
            out[i] = scalar(hidden[i], revealed[i], alpha[i], beta[i], period[i], math.expm1)
        return out

    ours, found = measure_study("reljax", study)
    out = np.empty(ROWS)
    peer, theirs = measure("Numba, all cores", ROWS, lambda: compiled(*columns, out))
    require_agreement(found["unavailability"], theirs, 1e-9)
    right = exactly(columns)[0]
    ours.error = relative_error(found["unavailability"][:EXACT_ROWS], right)
    peer.error = relative_error(theirs[:EXACT_ROWS], right)
    return Comparison("inspection, one output", ours, peer, target=2)


def five_gradients():
    columns, study = designs()
    study["sensitivity"] = {"to": list(RANGES), "kinds": ["gradient"]}
    ours, found = measure_study("reljax", study)
    found = np.array([found[name] for name in ("unavailability", *GRADIENTS)])
    peer, theirs = measure("NumPy, central differences", ROWS, lambda: with_gradients(columns))
    require_agreement(found[0], theirs[0], 1e-9)
    # Differences drown a small gradient in rounding, so the two are compared as elasticities.
    require_agreement(1 + (found[1:] - theirs[1:]) * columns / found[0], 1, 1e-4)
    right = exactly(columns)
    ours.error = relative_error(found[:, :EXACT_ROWS], right)
    peer.error = relative_error(theirs[:, :EXACT_ROWS], right)
    return Comparison("inspection, 5 gradients", ours, peer, target=8, rounds=5)


COMPARISONS = [one_output, five_gradients]
