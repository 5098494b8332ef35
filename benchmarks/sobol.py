"""Sobol indices of the switch controller, beside SALib driving a batched NumPy solve."""

import time

import numpy as np
from SALib.analyze import sobol as analysis
from SALib.sample import sobol as sampler

import reljax
from benchmarks.chains import RATES, by_linear_solve, in_blocks
from benchmarks.command import scratch
from benchmarks.harness import Comparison, measure
from reljax.models import switch_control

DRAWS = 2**16
FACTOR = 3


def all_rates_uncertain():
    defaults = {p.name: p.default for p in switch_control.variant({}).parameters if p.default}
    bounds = {name: (defaults[name] / FACTOR, defaults[name] * FACTOR) for name in RATES}
    study = {
        "model": "switch_control",
        "parameters": {
            name: {"distribution": "loguniform", "low": low, "high": high}
            for name, (low, high) in bounds.items()
        },
        "sampling": {"count": DRAWS},
        "sobol": {"of": ["unavailability"]},
    }
    problem = {"num_vars": len(bounds), "names": list(bounds), "bounds": np.log([*bounds.values()])}

    def by_salib():
        rates = np.exp(sampler.sample(problem, DRAWS, calc_second_order=False, seed=1))
        values = in_blocks(by_linear_solve, rates)
        return analysis.analyze(problem, values, calc_second_order=False, seed=1)

    with scratch():
        started = time.perf_counter()
        ours, frame = measure("reljax.run", DRAWS, lambda: reljax.run(study))
        ours.compile_seconds = time.perf_counter() - started - ours.time_again()
        peer, theirs = measure("SALib and numpy.linalg.solve", DRAWS, by_salib)
        gap = np.abs([frame.first_order - theirs["S1"], frame.total_order - theirs["ST"]]).max()
        if not gap < 0.01:
            raise AssertionError(f"the indices differ by {gap:.3f}")
        note = f"a row is a base draw; both give confidence intervals; they agree to {gap:.0e}"
        return Comparison("Sobol indices, 14 states, 22 rates", ours, peer, 30, note, rounds=2)


COMPARISONS = [all_rates_uncertain]
