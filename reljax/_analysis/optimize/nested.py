"""Nested searches: min over (x, y) of f is min over x of (min over y of f).

Each value that a search tries for its variable is judged by the best that the variables inside it
can do. Lists and whole numbers go outermost, since they need no derivatives. The gradient method
takes all the continuous variables at once.
"""

from jax import Array

from reljax._analysis.optimize.gradient.multistart import gradient_search
from reljax._analysis.optimize.merit import (
    Probe,
    assess,
    better_of,
    placeholder_probe,
)
from reljax._analysis.optimize.problem import Problem
from reljax._analysis.optimize.scale import Scale
from reljax._analysis.optimize.scan.density import enumeration, grid
from reljax._analysis.optimize.scan.discrete import search_discrete
from reljax._analysis.optimize.scan.passes import search_continuous
from reljax._analysis.optimize.scan.unimodal import search_unimodal
from reljax._core.row import RowFunction, Values


def nested_search(
    function: RowFunction,
    problem: Problem,
    inputs: Values,
    outer: Values,
    dx_du: Values,
    incumbent: Probe | None = None,
) -> Probe:
    """The best probe over the variables not in `outer`; rough if it loses to `incumbent`."""
    remaining = [v for v in (*problem.discrete, *problem.continuous) if v.name not in outer]
    if not remaining:
        return assess(function, problem, inputs, outer, dx_du)
    variable, accuracy = remaining[0], problem.accuracy
    if problem.method == "gradient" and not variable.is_discrete:
        return gradient_search(function, problem, inputs, outer)
    placeholder = placeholder_probe(problem, inputs, {*outer, variable.name})

    def with_discrete(x: Array, best: Probe | None) -> Probe:
        to_beat = None if best is None else better_of(best, incumbent)
        return nested_search(function, problem, inputs, {**outer, variable.name: x}, dx_du, to_beat)

    def with_continuous(x: Array, own_dx_du: Array) -> Probe:
        point = {**outer, variable.name: x}
        return nested_search(function, problem, inputs, point, {**dx_du, variable.name: own_dx_du})

    scale = Scale.between(*variable.bounds(inputs), variable.bounds_as_written(inputs))
    if variable.is_discrete:
        tried = enumeration(problem, variable, inputs)
        return search_discrete(with_discrete, placeholder, variable, scale, tried, accuracy)
    line = with_continuous, placeholder, variable.name, scale, grid(problem, scale), accuracy
    if problem.fast_path:
        return search_unimodal(*line, lockstep=problem.fast_path == "lockstep")
    return search_continuous(*line, incumbent)
