"""The logical plan: what to compute for which rows, with every name resolved."""

import hashlib
import json
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyarrow as pa

from reljax._analysis.budgets.terms import Budgets
from reljax._analysis.distributions import Distribution
from reljax._analysis.optimize.problem import Problem
from reljax._analysis.sensitivity import Sensitivities
from reljax._analysis.summary import Summary
from reljax._base.dependencies import Formula, dependencies
from reljax._base.expressions import Expression
from reljax._base.status import Flag
from reljax._core.declaration import Output, Variant
from reljax._core.row import RowFunction
from reljax._results.manifest import Column, Role
from reljax._study.factors import Factor, Listed
from reljax._study.schema import Sampling
from reljax._study.selection import Selection


@dataclass(frozen=True, eq=False)
class Plan:
    name: str
    variant: Variant
    constants: dict[str, float]
    points: Listed | None
    carried: dict[str, pa.Array]
    """The table's unused columns, by their names in the result."""
    axes: tuple[Factor, ...]
    expressions: dict[str, Expression]
    derived: dict[str, Expression]
    """With a summary, those that a draw can give."""
    problem: Problem | None
    sensitivities: Sensitivities | None
    distributions: dict[str, Distribution]
    sampling: Sampling | None
    summary: Summary | None
    sobol: tuple[str, ...]
    """The outputs to find indices for, in place of the draws."""
    selection: Selection | None
    columns: tuple[Column, ...]
    integers: frozenset[str]
    """The parameters that are whole numbers."""
    study: dict[str, Any]
    """As the footer records it."""
    files: dict[str, str]
    structure: str | None
    """Equal for two variants only if they are the same function; None if that cannot be known."""
    branches: "Branches | None" = None
    """Where options vary, the plans that compute the rows. This one then only describes them."""
    fault: Flag | None = None
    """Of a branch with options that make no sense together or with no fit, every row's flag."""
    events: tuple[str, ...] = ()
    """With [importance]: each has a row for every design and draw."""
    budgets: Budgets | None = None
    """The totals that the table's rows share. `problem` then has only a row's own constraints."""
    fitted: tuple[str, ...] = ()
    """The parameters that [fit] estimates."""
    fit_columns: tuple[str, ...] = ()
    """All that it adds to `points`. Where options vary, only the branches have their values."""

    @property
    def fingerprint(self) -> str:
        # Not sorted: the order of the axes decides the order of the rows.
        return hashlib.sha256(json.dumps([self.study, self.files]).encode()).hexdigest()

    @property
    def designs(self) -> tuple[Factor, ...]:
        return (self.points, *self.axes) if self.points else self.axes

    @property
    def swept(self) -> list[str]:
        """The names that the table and the axes give."""
        return [name for factor in self.designs for name in factor.names]

    @property
    def fitted_draws(self) -> tuple[str, ...]:
        """The parameters that are drawn around their estimates."""
        return self.fitted if self.sampling else ()

    @property
    def drawn(self) -> tuple[str, ...]:
        """The parameters that have a coordinate in each draw."""
        return *self.fitted_draws, *self.distributions

    @property
    def redrawn(self) -> tuple[str, ...]:
        """The swept names whose columns hold a draw, and not the table's value."""
        return () if self.summary else self.fitted_draws

    def named(self, *roles: Role) -> list[str]:
        return [column.name for column in self.columns if column.role in roles]

    @property
    def results(self) -> dict[str, Formula]:
        """The names that are computed from the model's outputs."""
        if not self.summary:
            return {**self.derived}
        return {**self.derived, **self.summary.statistics, **self.summary.derived}

    @property
    def needed_outputs(self) -> list[Output]:
        """The model's outputs that some column or the selection rests on."""
        names = self.named("output", "derived")
        names += self.sensitivities.of if self.sensitivities else ()
        names += self.selection.criteria.names if self.selection else ()
        needed = dependencies(names, self.results)
        return [output for output in self.variant.outputs if output.name in needed]

    @property
    def fast_path(self) -> RowFunction | None:
        """The model's quicker function for what this plan needs, if it has one."""
        wanted = frozenset(output.name for output in self.needed_outputs)
        return self.variant.fast_path(wanted)

    def map(self, change: Callable[["Plan"], "Plan"]) -> "Plan":
        """The plan with a change made to it and to each of its branches."""
        if not self.branches:
            return change(self)
        branches = replace(self.branches, plans=tuple(map(change, self.branches.plans)))
        return replace(change(self), branches=branches)


@dataclass(frozen=True, eq=False)
class Branches:
    """A plan for each choice of options that some row has, over the table's rows that have it.

    They are ordered by the table's choices, as they first appear, and then by the option axes.
    """

    plans: tuple[Plan, ...]
    columns: dict[str, pa.Array]
    """For each option that varies, its choice in each branch."""
    axes: dict[str, int]
    """The length of each option axis."""
    table_codes: np.ndarray
    """For each row of the table, the position of its choices. With no table there is one row."""
