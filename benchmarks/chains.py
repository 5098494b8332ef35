"""Markov chains: the switch controller in the long run and at one year, and a voting group."""

import numpy as np
import pandas as pd
import scipy.linalg
from mpmath import mp

from benchmarks.harness import (
    Comparison,
    measure,
    measure_study,
    relative_error,
    require_agreement,
    time_in_turn,
)
from benchmarks.release import measure_release
from reljax.models.switch_control import TRANSITIONS
from reljax.models.voting_group import PARAMETERS, group_chain

YEAR = 8760.0
STATES = 14
SOURCES, TARGETS = np.array(list(TRANSITIONS)).T - 1
DOWN = np.array([state not in (1, 12) for state in range(1, STATES + 1)], float)
RATES = [name for name, _ in TRANSITIONS.values()]
# Rows on which each side's error is taken against mpmath.
CHECKED = 4
# The peers work through blocks of rows that stay in the cache.
BLOCK = 256


def designs(typical, rows):
    """Every parameter drawn within half a decade of its typical value."""
    random = np.random.default_rng(0)
    return pd.DataFrame({k: x * 10 ** random.uniform(-0.5, 0.5, rows) for k, x in typical.items()})


def switch_study(rows, output, **more):
    points = designs(dict(TRANSITIONS.values()), rows)
    return {"model": "switch_control", "outputs": [output], "points": points, **more}


def in_blocks(solve, table):
    return np.concatenate([solve(table[k : k + BLOCK]) for k in range(0, len(table), BLOCK)])


def generators(rates):
    matrices = np.zeros((len(rates), STATES, STATES))
    matrices[:, SOURCES, TARGETS] = rates
    matrices[:, range(STATES), range(STATES)] = -(rates @ np.eye(STATES)[SOURCES])
    return matrices


def by_linear_solve(rates):
    matrices = generators(rates)
    matrices[:, :, 0] = 1
    return np.linalg.solve(matrices.mT, np.eye(STATES)[0]) @ DOWN


def by_expm(rates):
    return scipy.linalg.expm(generators(rates) * YEAR)[:, 0] @ DOWN


def exact_generator(size, edges, weights):
    matrix = mp.zeros(size)
    for (source, target), weight in zip(edges, weights, strict=True):
        matrix[source, target] += weight
        matrix[source, source] -= weight
    return matrix


def exact_balance(matrix):
    matrix[:, 0] = mp.ones(matrix.rows, 1)
    return mp.lu_solve(matrix.T, mp.eye(matrix.rows)[:, 0])


@mp.workdps(50)
def exact_switch(rates, time=None):
    matrix = exact_generator(STATES, [(a - 1, b - 1) for a, b in TRANSITIONS], rates)
    distribution = exact_balance(matrix) if time is None else mp.expm(matrix * time)[0, :]
    return mp.fdot(distribution, DOWN)


def compare(work, study, peer_name, peer, sample, exact, agreement, target, fast=True):
    ours, columns = measure_study("reljax", study, fast)
    found, table = columns[study["outputs"][0]], study["points"].to_numpy()
    rows = np.ascontiguousarray(table[:sample])
    theirs, answers = measure(peer_name, sample, lambda: in_blocks(peer, rows))
    require_agreement(found[:sample], answers, agreement)
    right = [float(exact(row)) for row in rows[:CHECKED].tolist()]
    ours.error, theirs.error = (relative_error(x[:CHECKED], right) for x in (found, answers))
    return Comparison(work, ours, theirs, target)


def long_run():
    study = switch_study(2**20, "unavailability")
    peer = "numpy.linalg.solve, batched", by_linear_solve, 2**16
    return compare("14 states, long run", study, *peer, exact_switch, 1e-6, 250)


def memory_floor(rows, writes):
    """A Side that reads as many columns as the switch has rates, and writes some."""
    from benchmarks.numba_chains import only_moving, staggered_columns

    move, columns = only_moving(len(RATES), writes), staggered_columns(len(RATES) + writes, rows)
    return measure("only moving", rows, lambda: move(*columns))[0]


def long_run_beside_numba():
    from benchmarks.numba_chains import long_run_unavailability, staggered_columns

    study = switch_study(2**20, "unavailability")
    ours, columns = measure_study("reljax", study)
    points, edges = study["points"], list(zip(SOURCES.tolist(), TARGETS.tolist(), strict=True))
    solve = long_run_unavailability(STATES, edges, np.flatnonzero(DOWN).tolist())
    *rates, out = staggered_columns(len(RATES) + 1, len(points))
    for column, name in zip(rates, RATES, strict=True):
        column[:] = points[name]
    peer, theirs = measure("Numba, all cores", len(points), lambda: solve(*rates, out))
    require_agreement(found := columns["unavailability"], theirs, 1e-13)
    right = [float(exact_switch(row)) for row in points.head(CHECKED).to_numpy().tolist()]
    ours.error, peer.error = (relative_error(x[:CHECKED], right) for x in (found, theirs))
    floor = memory_floor(len(points), writes=1)
    time_in_turn([ours, peer, floor], rounds=7)
    note = (
        "the same elimination, and only reljax gives each row a status. A Numba loop that only "
        f"adds up the 22 columns has a ratio of {floor.rate / peer.rate:.2f}"
    )
    return Comparison("14 states, long run", ours, peer, 1.2, note)


def long_run_beside_storm():
    import stormpy
    from stormpy import datastructures, environments, models

    labels = models.StateLabeling(STATES)
    for label, states in {"init": [0], "down": np.flatnonzero(DOWN).tolist()}.items():
        labels.add_label(label)
        labels.set_states(label, datastructures.BitVector(STATES, states))
    question = stormpy.parse_properties('LRA=? ["down"]')[0]
    # Its default solver iterates, and takes far longer on so stiff a chain.
    direct = stormpy.Environment()
    direct.solver().set_linear_equation_solver_type(environments.EquationSolverType.ELIMINATION)
    order = np.lexsort((TARGETS, SOURCES))
    sources, targets = SOURCES[order].tolist(), TARGETS[order].tolist()

    def one_row(rates):
        builder = datastructures.SparseMatrixBuilder(STATES, STATES, len(rates))
        for source, target, rate in zip(sources, targets, rates, strict=True):
            builder.add_next_value(source, target, rate)
        parts = models.SparseModelComponents(builder.build(), labels, rate_transitions=True)
        result = stormpy.model_checking(models.SparseCtmc(parts), question, environment=direct)
        return result.get_value_vector()[0]

    def by_storm(rates):
        return np.array([one_row(row) for row in rates[:, order].tolist()])

    study = switch_study(2**20, "unavailability")
    peer = "stormpy, a row at a time", by_storm, 256
    return compare("14 states, long run", study, *peer, exact_switch, 1e-6, None)


def with_gradients(study, names):
    return study | {"sensitivity": {"of": study["outputs"], "to": names, "kinds": ["gradient"]}}


def elasticities(study, columns):
    """With the axes (row, parameter)."""
    (output,), points = study["outputs"], study["points"]
    gradients = np.column_stack([columns[f"gradient__{output}__{name}"] for name in points])
    return gradients * points.to_numpy()[: len(gradients)] / columns[output][:, None]


@mp.workdps(50)
def exact_elasticities(rates):
    value, step = exact_switch(rates), mp.mpf(10) ** -20
    moved = ([x * (1 + step * (j == k)) for j, x in enumerate(rates)] for k in range(len(rates)))
    return np.array([(exact_switch(near) / value - 1) / step for near in moved], float)


def long_run_gradients():
    study = switch_study(2**20, "unavailability")
    alone, values = measure_study("reljax, the value alone", study)
    ours, columns = measure_study("reljax", with_gradients(study, RATES))
    require_agreement(columns["unavailability"], values["unavailability"], 1e-13)
    rates = study["points"].iloc[0].tolist()
    ours.error = np.abs(elasticities(study, columns)[0] - exact_elasticities(rates)).max()
    alone.error = relative_error(values["unavailability"][0], float(exact_switch(rates)))
    floors = [memory_floor(ours.rows, writes) for writes in (1 + len(RATES), 1)]
    time_in_turn([ours, alone, *floors], rounds=7)
    note = (
        "the error with gradients is that of the elasticities, absolute. Numba loops that only "
        f"read and write these columns have a ratio of {floors[0].rate / floors[1].rate:.3f}"
    )
    return Comparison("14 states, long run, with all 22 gradients", ours, alone, 1 / 3, note)


def beside_release(work, study, sample, target):
    """The release gets the first `sample` rows."""
    ours, found = measure_study("reljax", study)
    peer, theirs = measure_release(study | {"points": study["points"].head(sample)})
    (output,) = study["outputs"]
    require_agreement(found[output][:sample], theirs[output], 1e-11)
    if "sensitivity" in study:
        mine, others = elasticities(study, found)[:sample], elasticities(study, theirs)
        require_agreement(1 + mine - others, 1, 1e-11)
    return Comparison(work, ours, peer, target, rounds=3)


def at_one_year(work="14 states at one year", target=8, fast=True):
    study = switch_study(2**16, "point_unavailability", parameters={"time": YEAR})
    peer = "scipy.linalg.expm, batched", by_expm, 2**12
    return compare(work, study, *peer, lambda row: exact_switch(row, YEAR), 1e-5, target, fast)


def at_one_year_by_squaring():
    comparison = at_one_year("the same by squaring", target=None, fast=False)
    comparison.note = "the series' fallback, and the method within a search"
    return comparison


def at_one_year_with_gradients():
    study = switch_study(2**15, "point_unavailability", parameters={"time": YEAR})
    work = "14 states at one year, with all 22 gradients"
    return beside_release(work, with_gradients(study, RATES), 2**11, 3)


def voting_study(rows):
    return {
        "model": "voting_group",
        "options": {"channels": 3, "required": 2},
        "outputs": ["pfd_avg"],
        "points": designs({parameter.name: parameter.example for parameter in PARAMETERS}, rows),
    }


def two_out_of_three_beside_release():
    return beside_release("two out of three, under proof tests", voting_study(2**16), 2**14, 4)


def two_out_of_three():
    chain, names = group_chain(3, 2), [parameter.name for parameter in PARAMETERS]
    size, down = chain.size, sorted(chain.down)

    def weights(edges, row):
        return [edge.weight.evaluate(dict(zip(names, row, strict=True))) for edge in edges]

    def generators_of(edges, rows, side):
        matrices = np.zeros((len(rows), side, side))
        for (source, target, _), weight in zip(edges, weights(edges, rows.T), strict=True):
            matrices[:, source, target] += weight
            matrices[:, source, source] -= weight
        return matrices

    def by_scipy(rows):
        # One more column turns the power into the mean time down as well (Van Loan).
        periods = rows[:, names.index("period"), None, None]
        matrices = generators_of(chain.transitions, rows, size + 1) * periods
        matrices[:, down, size] = 1
        powers, one = scipy.linalg.expm(matrices), np.eye(size)
        balance = powers[:, :size, :size] @ (one + generators_of(chain.jumps, rows, size)) - one
        balance[:, :, 0] = 1
        return np.vecdot(np.linalg.solve(balance.mT, one[0]), powers[:, :size, size])

    @mp.workdps(35)
    def exact(row):
        rates, jumps = (
            exact_generator(side, [edge[:2] for edge in edges], weights(edges, row))
            for side, edges in ((size + 1, chain.transitions), (size, chain.jumps))
        )
        rates *= row[names.index("period")]
        for state in down:
            rates[state, size] = 1
        power, one = mp.expm(rates), mp.eye(size)
        return mp.fdot(exact_balance(power[:size, :size] * (one + jumps) - one), power[:size, size])

    study = voting_study(2**16)
    peer = "scipy.linalg.expm and numpy.linalg.solve, batched", by_scipy, 2**12
    return compare("two out of three, under proof tests", study, *peer, exact, 1e-7, 3)


COMPARISONS = [
    long_run_beside_numba,
    long_run,
    long_run_beside_storm,
    long_run_gradients,
    at_one_year,
    at_one_year_by_squaring,
    at_one_year_with_gradients,
    two_out_of_three_beside_release,
    two_out_of_three,
]
