"""The nodes of a physical plan. Each is plain data, and becomes one stage when it is run."""

import math
from collections import Counter
from dataclasses import dataclass, field, replace
from typing import ClassVar

from reljax._analysis.optimize.generic import with_bounds_as_inputs
from reljax._analysis.reductions.reducer import Reducer
from reljax._analysis.reductions.selection import SelectionReducer
from reljax._analysis.sampling import coordinate
from reljax._base.computed import Computed
from reljax._base.errors import listing
from reljax._base.status import Flag
from reljax._study.draws import Draws
from reljax._study.factors import Factor, Listed
from reljax._study.logical import Plan


@dataclass(frozen=True)
class Evaluate:
    """A kernel that computes the study's row function for each design and draw."""

    plan: Plan = field(repr=False, compare=False)
    rows: int
    columns: tuple[str, ...]
    """What it computes: the result's columns that are no inputs, or in a scan the scores."""
    fast: bool = False
    """Whether it runs the model's or the search's fast path, which flags the rows it cannot do."""
    baseline: bool = False
    """Whether a CPU's kernel is compiled quickly, to slower code that takes one row at a time."""
    gathered: bool = False
    """Whether it is given single rows from anywhere, and not a range of them."""
    hoisted: "Evaluate | WithFallback | None" = None
    """Computes some of the model's outputs beforehand, once for all the rows that share them."""
    batch: int | None = None
    """The most rows that it is asked for at once, if that is not all. It sizes a GPU's kernel."""

    @classmethod
    def of(cls, plan: Plan, gathered: bool = False) -> "Evaluate":
        rows = math.prod(factor.length for factor in _factors(plan, "" if plan.summary else "a"))
        return cls(_generic(plan), rows, _computed_columns(plan), gathered=gathered)

    @property
    def factors(self) -> tuple[Factor, ...]:
        return _factors(self.plan, "" if self.plan.summary else "a")

    @property
    def draws(self) -> Factor | None:
        """With a summary, the draws: the kernel gets them all, and each of its rows uses them."""
        return _factors(self.plan, "a")[-1] if self.plan.summary else None

    def __str__(self) -> str:
        plan = self.plan
        work = "an optimum" if plan.problem else "the model"
        if self.fast:
            work = "an optimum in a single valley" if plan.problem else "the fast path"
        if self.draws:
            work += f" over {_counted(self.draws.length, 'draw')}"
        if request := plan.sensitivities:
            work += f" with {'reverse' if request.reverse_mode else 'forward'}-mode derivatives"
        if not self.hoisted:
            return f"{work} for {_counted(self.rows, 'row')}"
        return f"hoisted: {self.hoisted}; then the rest for {_counted(self.rows, 'row')}"


@dataclass(frozen=True)
class WithFallback:
    """The fast kernel for every row, and the full one for the rows that it flags."""

    fast: Evaluate
    full: Evaluate
    eager: bool
    """Whether the full kernel is compiled at the start, and not by the first row that needs it."""

    @property
    def plan(self) -> Plan:
        return self.fast.plan

    @property
    def rows(self) -> int:
        return self.fast.rows

    @property
    def columns(self) -> tuple[str, ...]:
        return self.fast.columns

    def __str__(self) -> str:
        return (
            f"{self.fast}, with the full {'search' if self.plan.problem else 'model'} as fallback"
        )


@dataclass(frozen=True)
class Trials:
    """A kernel that makes the evaluations which Sobol indices need, for each design and draw."""

    plan: Plan = field(repr=False, compare=False)
    rows: int
    outputs: tuple[str, ...]
    batch: int | None = None
    baseline: ClassVar[bool] = False

    @classmethod
    def of(cls, plan: Plan, outputs: tuple[str, ...]) -> "Trials":
        return cls(_generic(plan), math.prod(f.length for f in _factors(plan, "ab")), outputs)

    @property
    def factors(self) -> tuple[Factor, ...]:
        return _factors(self.plan, "ab")

    def __str__(self) -> str:
        work = "optima" if self.plan.problem else "evaluations"
        return f"{len(self.plan.distributions) + 3} {work} for each of {self.rows:,} draws"


@dataclass(frozen=True)
class Reduce:
    """Turns each run of `source_rows` rows of the source into `result_rows` rows."""

    source: Trials
    reducer: Reducer
    source_rows: int
    result_rows: int

    @property
    def rows(self) -> int:
        return self.source.rows // self.source_rows * self.result_rows

    def __str__(self) -> str:
        return f"{self.source}, reduced to {_counted(self.result_rows, 'row')} a design"


@dataclass(frozen=True)
class Unnest:
    """Turns each row of the source into a row for each entry of its vectors."""

    source: Evaluate
    length: int

    @property
    def rows(self) -> int:
        return self.source.rows * self.length

    def __str__(self) -> str:
        return f"{self.source}, each with {_counted(self.length, 'event')}"


@dataclass(frozen=True)
class Invalid:
    """Rows whose options make no sense together, or that have no fit. Nothing is computed."""

    plan: Plan = field(repr=False, compare=False)
    rows: int
    flag: Flag

    def __str__(self) -> str:
        return f"nothing for {_counted(self.rows, 'invalid row')}"


@dataclass(frozen=True)
class ByBranch:
    """A node for each choice of options, over the rows that have it."""

    plan: Plan = field(repr=False, compare=False)
    branches: "tuple[Node, ...]"
    gathered: bool = False

    @property
    def rows(self) -> int:
        return sum(branch.rows for branch in self.branches)

    @property
    def columns(self) -> tuple[str, ...]:
        return _computed_columns(self.plan)

    def __str__(self) -> str:
        paths = Counter(map(str, self.branches))
        return "by options: " + listing((f"{n} × {path}" for path, n in paths.items()), most=3)


@dataclass(frozen=True)
class Scan:
    """Scores every row of its source, and keeps only the candidates of a selection."""

    plan: Plan = field(repr=False, compare=False)
    source: "Node"
    reducer: SelectionReducer
    lengths: tuple[int, ...]
    """Of the result's dimensions."""
    order: tuple[int, ...]
    """Their positions as the source runs through them, the slowest first."""

    @property
    def rows(self) -> int:
        return self.source.rows

    def __str__(self) -> str:
        return f"scan with {self.source}"


@dataclass(frozen=True)
class Allocate:
    """Rows that share budgets. A first pass makes their choices, and then they are evaluated."""

    plan: Plan = field(repr=False, compare=False)
    source: "Node"
    """The rows' optima with no budgets, which cost as much as those at any one set of prices."""
    choices: Computed | None = field(default=None, repr=False, compare=False)
    """After the first pass: each row's variables, prices and flag, problem by problem."""
    batch: int | None = None

    @property
    def rows(self) -> int:
        return self.source.rows

    def __str__(self) -> str:
        return f"prices, by passes of {self.source}; then all columns at the choices made"


KernelNode = Evaluate | Trials
Node = Evaluate | WithFallback | Reduce | Unnest | Invalid | ByBranch | Allocate


def row_factors(plan: Plan, rows: int) -> tuple[Factor, ...]:
    """The designs, and one factor with no names for the rows that each of them has."""
    return *plan.designs, Listed((), rows // math.prod(f.length for f in plan.designs), [])


def _generic(plan: Plan) -> Plan:
    """The plan with its optimiser's bounds among the constants, which are a kernel's arguments."""
    if not plan.problem:
        return plan
    problem, bounds = with_bounds_as_inputs(plan.problem)
    return replace(plan, problem=problem, constants={**plan.constants, **bounds})


def _computed_columns(plan: Plan) -> tuple[str, ...]:
    if plan.selection:
        return plan.selection.criteria.score_names
    by_position = ("row", "carried", "option", "draw", "label", "status")
    return tuple(n for n, role in plan.columns if role not in by_position and n not in plan.swept)


def _factors(plan: Plan, samples: str) -> tuple[Factor, ...]:
    """The designs, and then the draws, with a coordinate for each drawn parameter and sample."""
    if not (plan.sampling and samples):
        return plan.designs
    names = tuple(coordinate(name, sample) for sample in samples for name in plan.drawn)
    return *plan.designs, Draws(names, plan.sampling)


def _counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'s' * (number != 1)}"
