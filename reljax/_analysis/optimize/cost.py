"""What a row's search will cost, and so which search it gets."""

from dataclasses import replace

from reljax._analysis.optimize.problem import Problem
from reljax._analysis.optimize.scan.density import expected_probes
from reljax._base.cost import Cost
from reljax._base.errors import StudyError, listing

MAX_PROBES = 20_000_000
"""The most evaluations of the model that one row may be expected to need."""

_OVERHEAD_SECONDS = 5e-8
_MAX_FAST_PATH_SECONDS = 2e-7
# Newton's method holds about so many matrices at once.
_MATRICES = 12


def is_affordable(problem: Problem) -> bool:
    return expected_probes(problem) <= MAX_PROBES


def suits_fast_path(problem: Problem, cost: Cost) -> bool:
    """Beside a costly model the search's own steps are cheap, and a second kernel is not."""
    one_line = problem.method == "scan" and len(problem.continuous) == 1
    return one_line and cost.seconds <= _MAX_FAST_PATH_SECONDS


def with_fast_path(problem: Problem, cost: Cost) -> Problem:
    """The problem that gives up on rows with several valleys. `cost` is the model's."""
    # Under a constraint, few rows are feasible from the first point on. And the phase is one
    # more copy of the model to compile.
    lockstep = not problem.constraints and cost.seconds <= Cost().seconds
    return replace(problem, fast_path="lockstep" if lockstep else "march")


def require_affordable(problem: Problem) -> None:
    if not is_affordable(problem):
        advice = ', or use method = "gradient"' * bool(
            problem.method == "scan" and problem.continuous
        )
        raise StudyError(
            f"a search over {listing(v.name for v in problem.variables)} needs about "
            f"{expected_probes(problem):.0e} evaluations a row; the limit is {MAX_PROBES:.0e}. "
            "Narrow the ranges, shorten the lists or fix a variable" + advice
        )


def search_cost(problem: Problem, cost: Cost) -> Cost:
    """The cost of an optimised row, given that of evaluating the objective and constraints."""
    probes = expected_probes(problem)
    if problem.method == "gradient":
        count, terms = len(problem.continuous), 1 + len(problem.constraints)
        seconds = probes * (cost.seconds * (1 + terms) + count * _OVERHEAD_SECONDS)
        # The Hessian takes a forward pass over a reverse one for each variable.
        memory = 2 * count * cost.memory + 8 * _MATRICES * count * (count + terms)
        return Cost(seconds, memory, cost.tile)
    with_gradient = 1 + len(problem.continuous)
    seconds = probes * (cost.seconds * with_gradient + _OVERHEAD_SECONDS)
    return Cost(seconds, cost.memory * with_gradient + 1024 * len(problem.variables), cost.tile)
