"""Made-up failure records, and their likelihood written out in mpmath."""

import mpmath as mp
import numpy as np
import pandas as pd
from scipy import stats

FROZEN = {
    "exponential": lambda rate: stats.expon(scale=1 / rate),
    "weibull": lambda shape, scale: stats.weibull_min(shape, scale=scale),
    "lognormal": lambda median, sigma: stats.lognorm(sigma, scale=median),
    "gamma": lambda shape, scale: stats.gamma(shape, scale=scale),
    "truncated_normal": lambda mean, sd: stats.truncnorm(-mean / sd, np.inf, mean, sd),
    "inverse_gaussian": lambda mean, cv: stats.invgauss(cv**2, scale=mean / cv**2),
}
TYPICAL = {
    "exponential": {"rate": 1e-3},
    "weibull": {"shape": 2.5, "scale": 1e3},
    "lognormal": {"median": 1e3, "sigma": 0.6},
    "gamma": {"shape": 3.0, "scale": 300.0},
    "truncated_normal": {"mean": 1e3, "sd": 400.0},
    "inverse_gaussian": {"mean": 1e3, "cv": 0.5},
}


def mixed_records(frozen, count, seed):
    """Every kind of record: exact, suspended, entered late, found by a check, and counted."""
    rng = np.random.default_rng(seed)
    start = np.where(rng.random(count) < 0.4, 0.5 * rng.random(count), 0.0)
    life, end = (frozen.ppf(start + (1 - start) * rng.random(count) ** p) for p in (1, 0.4))
    entry, failed = np.where(start > 0, frozen.ppf(start), 0.0), life < end
    checked = failed & (rng.random(count) < 0.4)
    last_sound = entry + (life - entry) * np.maximum(1.5 * rng.random(count) - 0.5, 0)
    return pd.DataFrame(
        {
            "time": np.where(checked, life * (1 + 0.3 * rng.random(count)), np.minimum(life, end)),
            "event": failed,
            "entry": entry,
            "last_sound": np.where(checked, last_sound, np.nan),
            "count": rng.integers(1, 4, count),
        }
    )


def survival_and_density(law, t, *values):
    a, b = values[0], values[-1]
    if law == "exponential":
        return mp.exp(-a * t), a * mp.exp(-a * t)
    if law == "truncated_normal":
        return mp.ncdf((a - t) / b) / mp.ncdf(a / b), mp.npdf(t, a, b) / mp.ncdf(a / b)
    if t == 0:
        return mp.mpf(1), mp.nan
    if law == "weibull":
        return mp.exp(-((t / b) ** a)), a / t * (t / b) ** a * mp.exp(-((t / b) ** a))
    if law == "lognormal":
        return mp.ncdf(-mp.log(t / a) / b), mp.npdf(mp.log(t / a), 0, b) / t
    if law == "gamma":
        density = mp.exp(a * mp.log(t / b) - t / b - mp.loggamma(a)) / t
        if t < a * b:
            return 1 - density * t / a * mp.hyp1f1(1, a + 1, t / b, maxterms=10**6), density
        return mp.gammainc(a, t / b, regularized=True), density
    root = mp.sqrt(t / a)
    z, mirror = (root - 1 / root) / b, (root + 1 / root) / b
    return mp.ncdf(-z) - mp.exp(2 / b**2) * mp.ncdf(-mirror), mp.npdf(z) / (root * b * t)


def log_likelihood(law, records, *values):
    total = 0
    for record in records.to_dict("records"):
        sf, density = survival_and_density(law, mp.mpf(record["time"]), *values)
        chance = density if record["event"] else sf
        if record.get("last_sound", np.nan) >= 0:
            chance = survival_and_density(law, mp.mpf(record["last_sound"]), *values)[0] - sf
        at_entry = survival_and_density(law, mp.mpf(record.get("entry", 0)), *values)[0]
        total += record.get("count", 1) * mp.log(chance / at_entry)
    return total


def at_the_estimate(law, records, values, digits=70):
    """The log likelihood, Newton's step in the logs, and the inverse of the information."""
    with mp.workdps(digits):
        size, h = len(values), mp.mpf(10) ** -20

        def f(*moved):
            shifts = [h * sum(sign for k, sign in moved if k == i) for i in range(size)]
            point = (mp.mpf(x) * mp.exp(s) for x, s in zip(values, shifts, strict=True))
            return log_likelihood(law, records, *point)

        here, sides = f(), [(f((i, 1)), f((i, -1))) for i in range(size)]
        gradient = mp.matrix([(up - down) / (2 * h) for up, down in sides])
        hessian = mp.diag([(up - 2 * here + down) / h**2 for up, down in sides])
        if size == 2:
            both = f((0, 1), (1, 1)) - sides[0][0] - sides[1][0] + here
            hessian[0, 1] = hessian[1, 0] = both / h**2
        covariance = -(hessian**-1)
        step = np.array((covariance * gradient).tolist(), float).ravel()
        return float(here), step, np.array(covariance.tolist(), float)
