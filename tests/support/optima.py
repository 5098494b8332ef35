"""Problems written as formulas, and many rows of one solved in a single compilation."""

import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize import minimize

from reljax._analysis.optimize.generic import with_bounds_as_inputs
from reljax._analysis.optimize.problem import Problem
from reljax._analysis.optimize.search import optimized
from reljax._base.expressions import parse_inequality
from reljax._base.status import Status, invalid
from reljax._core.row import Outcome, worst_status
from tests.support.compiling import as_the_engine_does


def problem(
    variables,
    subject_to=(),
    objective="y",
    maximize=False,
    complements=(),
    accuracy=1e-12,
    method="scan",
):
    constraints = tuple(map(parse_inequality, subject_to))
    return Problem(
        objective, maximize, tuple(variables), constraints, dict(complements), accuracy, method
    )


def row_function(formulas):
    """`formulas` takes the inputs by keyword and returns the outputs; `senseless` is a flag."""

    def function(inputs, wanted):
        named = {name: value for name, value in inputs.items() if name.isidentifier()}
        values = inputs if wanted <= inputs.keys() else {**inputs, **formulas(**named)}
        flags = {invalid("senseless"): values["senseless"]} if "senseless" in values else {}
        return Outcome({name: values[name] for name in wanted}, flags)

    return function


def solve(formulas, problem, rows, also=(), to=(), mode=jax.jacfwd):
    """Columns of the optimum. A derivative by an input in `to` is under the key (output, input)."""
    problem, bounds = with_bounds_as_inputs(problem)
    function = optimized(row_function(formulas), problem)
    wanted = frozenset([problem.objective, *also, *(v.name for v in problem.variables)])

    def one_row(inputs, bounds):
        def of_moved(moved):
            outcome = function({**inputs, **bounds, **moved}, wanted)
            values = {name: outcome.values[name] for name in wanted}
            return values, (values, worst_status(outcome.flags))

        if not to:
            return {}, of_moved({})[1]
        return mode(of_moved, has_aux=True)({name: inputs[name] for name in to})

    columns = dict(zip(rows, np.broadcast_arrays(*map(np.float64, rows.values())), strict=True))
    compiled = as_the_engine_does(jax.vmap(one_row, (0, None)), columns, bounds)
    derivatives, (values, status) = jax.tree.map(np.asarray, compiled(columns, bounds))
    flat = {(name, cause): derivatives[name][cause] for name in derivatives for cause in to}
    return {**values, **flat, "status": [Status(code).name for code in status]}


def by_case(case, *values):
    """One of several formulas, so that one compilation serves many problems."""
    return jnp.select([case == k for k in range(len(values))], values)


def log_uniform(seed, count, **ranges):
    generator = np.random.default_rng(seed)
    return {name: np.exp(generator.uniform(*np.log(ends), count)) for name, ends in ranges.items()}


def dense_then_scipy(objective, bounds, slack=None, points=60):
    """The best of a dense logarithmic grid, refined by SLSQP. `slack` must stay positive."""
    logs = np.log(bounds)
    grid = np.exp(np.meshgrid(*(np.linspace(*ends, points) for ends in logs)))
    values = objective(*grid)
    if slack:
        values = np.where(np.all(np.array(slack(*grid)) >= 0, axis=0), values, np.inf)
    start = grid.reshape(len(bounds), -1)[:, values.argmin()]
    found = minimize(
        lambda u: objective(*np.exp(u)) / abs(values.min()),
        np.log(start),
        method="SLSQP",
        jac="3-point",
        bounds=logs,
        constraints=[{"type": "ineq", "fun": lambda u: slack(*np.exp(u))}] if slack else [],
        options={"ftol": 1e-15, "maxiter": 500},
    )
    return np.exp(found.x), objective(*np.exp(found.x))
