"""A voting group's fast path may reject a row, but any number that it gives must be right."""

import jax
import numpy as np
import pytest

import reljax
from reljax._base.status import Status
from reljax._core.row import raised
from reljax.models import voting_group
from reljax.models.voting_group import _build, group_chain
from tests.support import chain_oracles as oracles

OUTPUTS = frozenset(["pfd_avg", "availability", "pfh"])
TYPICAL = {
    "hidden_rate": 5e-6,
    "revealed_rate": 2e-5,
    "hidden_common_cause": 0.1,
    "revealed_common_cause": 0.05,
    "restore_time": 8.0,
    "period": 2190.0,
    "miss_prob": 0.02,
    "repair_time": 24.0,
}


def fast(channels, required, outputs=OUTPUTS):
    """The fast path as a function of a design, with NaN for a row that it rejects."""

    def solve(design):
        found, flags = _build(channels, required).fast_path(outputs)(design, outputs)
        rejected = raised(flags, Status.inaccurate)
        return {name: jax.numpy.where(rejected, np.nan, x) for name, x in found.items()}

    return solve


def exact(channels, required, design):
    chain = group_chain(channels, required)
    with oracles.mp.workdps(oracles.DIGITS):
        design = {name: oracles.mpf(x) for name, x in design.items()}
        rates, jumps = {}, {}
        for weights, edges in ((rates, chain.transitions), (jumps, chain.jumps)):
            for source, target, weight in edges:
                weights[source, target] = weights.get((source, target), 0) + weight.evaluate(design)
        found = oracles.under_tests(chain.size, chain.up, rates, jumps, design["period"])
    return {"pfd_avg": found["unavailability"], "pfh": found["failure_frequency"]}


def wide_designs(rows):
    random = np.random.default_rng(0)

    def decades(low, high):
        return 10 ** random.uniform(low, high, rows)

    def sometimes(edge, others):
        return np.where(random.random(rows) < 0.1, edge, others)

    period = decades(0, 6)
    design = {"period": period}
    for name in ("hidden_rate", "revealed_rate"):
        design[name] = sometimes(0, sometimes(decades(-25, -5), decades(-5, 1.5))) / period
    for name in ("restore_time", "repair_time"):
        design[name] = sometimes(0, sometimes(decades(-12, -3), decades(-3, -1))) * period
    for name in ("hidden_common_cause", "revealed_common_cause", "miss_prob"):
        design[name] = sometimes(0, sometimes(1, sometimes(1 - decades(-9, 0), decades(-5, 0))))
    return design


@pytest.mark.parametrize(
    ("channels", "required"), [(1, 1), (2, 1), pytest.param(3, 1, marks=pytest.mark.slow)]
)
def test_no_wrong_number_passes_among_many_groups(channels, required):
    designs = wide_designs(1000)
    found = jax.jit(jax.vmap(fast(channels, required)))(designs)
    squared = voting_group(channels=channels, required=required, **designs)
    kept = ~np.isnan(found["pfd_avg"])
    assert 0.3 < kept.mean() < 0.7
    for name, values in found.items():
        np.testing.assert_allclose(values[kept], getattr(squared, name)[kept], rtol=1e-12)


@pytest.mark.slow
def test_gradients_against_mpmath():
    gradients = jax.jit(jax.jacrev(fast(2, 1, OUTPUTS - {"availability"})))
    zeros = {"revealed_rate": 0.0, "miss_prob": 0.0, "hidden_common_cause": 0.0}
    for design, names in ((TYPICAL, ["repair_time", "period"]), (TYPICAL | zeros, zeros)):
        found = gradients(design)
        for name in names:
            right = oracles.derivatives(
                lambda x, name=name, design=design: exact(2, 1, design | {name: x}), design[name]
            )
            for output, by_name in found.items():
                assert by_name[name] == pytest.approx(right[output], rel=1e-10, abs=0), name


def test_a_study_squares_the_rows_whose_repairs_last_until_the_next_test():
    periods = [24.0, 700.0, 740.0, 8760.0]
    found = jax.vmap(lambda x: fast(1, 1)(TYPICAL | {"period": x}))(np.array(periods))
    assert list(np.isnan(found["pfd_avg"])) == [True, True, False, False]
    study = {"model": "voting_group", "options": {"channels": 1, "required": 1}}
    frame = reljax.run(study | {"parameters": TYPICAL | {"period": periods}})
    right = [float(exact(1, 1, TYPICAL | {"period": x})["pfd_avg"]) for x in periods]
    assert set(frame["status"]) == {"ok"}
    np.testing.assert_allclose(frame["pfd_avg"], right, rtol=1e-12)
