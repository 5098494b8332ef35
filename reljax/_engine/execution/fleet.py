"""Kernels for rows that share budgets, whose further inputs are given row by row.

A problem is one combination of the axes, and its rows are the table's.
"""

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from reljax._base.computed import Computed, common_codes, concatenate
from reljax._base.dependencies import dependencies, topological_order
from reljax._base.expressions import Expression
from reljax._base.status import OK, Status
from reljax._core.settings import engine_settings
from reljax._engine.execution.branching import BRANCH
from reljax._engine.execution.compiled import Compiled
from reljax._engine.execution.indexing import Rows, chunks, digits
from reljax._engine.planning.nodes import Allocate, Evaluate
from reljax._engine.xla.devices import Device, is_gpu
from reljax._study.factors import Listed
from reljax._study.logical import Plan

# A pass is cut into pieces of at most this many rows, so that the cores finish together.
_MAX_PIECE_ROWS = 2**14


class Layout:
    """Each row's inputs and branch, by its problem and its position in the table."""

    def __init__(self, plan: Plan) -> None:
        self.plan = plan
        self.assets = plan.points.length if plan.points else 1
        self.combinations = math.prod(plan.branches.axes.values()) if plan.branches else 1
        self.plans = plan.branches.plans if plan.branches else (plan,)
        lengths = [self.combinations, *(axis.length for axis in plan.axes)]
        self.problems = math.prod(lengths)
        self._combination, *self._digits = digits(lengths)
        self._levels = [axis.levels(0, axis.length)[0] for axis in plan.axes]
        self._own_columns = _own_columns(plan, self.combinations)

    def axes(self, problems: np.ndarray) -> dict[str, np.ndarray]:
        every = zip(self.plan.axes, self._digits, self._levels, strict=True)
        return {axis.names[0]: levels[digit.positions(problems)] for axis, digit, levels in every}

    def inputs(self, problems: np.ndarray, assets: np.ndarray) -> dict[str, np.ndarray]:
        points = self.plan.points
        table = zip(points.names, points.columns, strict=True) if points else ()
        found = {name: column[assets] for name, column in table} | self.axes(problems)
        for name, columns in self._own_columns.items():
            found[name] = columns[self._combination.positions(problems), assets]
        return found

    def branches(self, problems: np.ndarray, assets: np.ndarray) -> np.ndarray:
        if not self.plan.branches:
            return np.zeros(len(assets), int)
        codes = self.plan.branches.table_codes[assets]
        return codes * self.combinations + self._combination.positions(problems)

    def evaluate(
        self, formula: float | Expression, problems: np.ndarray, assets: np.ndarray
    ) -> np.ndarray:
        """A formula of the inputs in each of these rows, computed on the host."""
        if not isinstance(formula, Expression):
            return np.full(len(assets), formula)
        which, found = self.branches(problems, assets), np.empty(len(assets))
        for branch in np.unique(which).tolist():
            plan, at = self.plans[branch], which == branch
            formulas = plan.expressions | plan.derived
            known = plan.constants | self.inputs(problems[at], assets[at])
            needed = dependencies(formula.names, formulas)
            with np.errstate(all="ignore"):
                for name in filter(needed.__contains__, topological_order(formulas)):
                    known[name] = formulas[name].evaluate(known)
                found[at] = formula.evaluate(known)
        return found


def _own_columns(plan: Plan, combinations: int) -> dict[str, np.ndarray]:
    """The columns of [fit], which only branches have, by combination of option axes and by row."""
    if not (plan.branches and plan.fit_columns):
        return {}
    codes = plan.branches.table_codes
    found = {name: np.empty((combinations, len(codes))) for name in plan.fit_columns}
    for k, branch in enumerate(plan.branches.plans):
        assert branch.points is not None
        own = dict(zip(branch.points.names, branch.points.columns, strict=True))
        for name, columns in found.items():
            columns[k % combinations, codes == k // combinations] = own[name]
    return found


class GivenInputs:
    """Computes any rows of a study, by a changed plan that takes the inputs in `names` too."""

    def __init__(
        self,
        layout: Layout,
        change: Callable[[Plan], Plan],
        names: Iterable[str],
        check: Callable[[], None] = lambda: None,
        tables: float = 1,
    ) -> None:
        """A call has as many rows as `tables` times the table, for each choice of the options."""
        self.layout, self.plans = layout, layout.plans
        given = Listed((*layout.plan.swept, *names), layout.assets, [])

        def stage(plan: Plan) -> Compiled:
            node = Evaluate.of(replace(change(plan), points=given, axes=()), True)
            assets = plan.points.length if plan.points else 1
            return Compiled(replace(node, batch=math.ceil(tables * assets)))

        self.stages = {k: stage(each) for k, each in enumerate(self.plans) if not each.fault}
        self.check = check

    def __call__(
        self,
        problems: np.ndarray,
        assets: np.ndarray,
        given: Mapping[str, np.ndarray],
        device: Device,
        mapper: Callable[..., Iterable[Any]] = map,
    ) -> Computed:
        """A column that a row's branch lacks is NaN there. `mapper` may use several threads."""
        which, pieces = self.layout.branches(problems, assets), []
        for branch in np.flatnonzero(np.bincount(which)).tolist():
            size = len(which) if is_gpu(device) else _MAX_PIECE_ROWS
            if stage := self.stages.get(branch):
                with engine_settings():  # compiled in this thread, where Ctrl-C is heard
                    size = min(size, stage.kernel(device).program.shape.chunk)
            pieces += [(branch, at) for at in chunks(np.flatnonzero(which == branch), size)]

        def compute(piece: tuple[int, Any]) -> Computed:
            branch, at = piece
            inputs = self.layout.inputs(problems[at], assets[at])
            return self._piece(branch, inputs | {n: x[at] for n, x in given.items()}, at, device)

        found = list(mapper(compute, pieces))
        names = {name for each in found for name in each.columns}
        for each in found:
            missing = names - each.columns.keys()
            each.columns.update({name: np.full(len(each.codes), np.nan) for name in missing})
        if which.min() == which.max():
            return concatenate(found)
        return concatenate(found).take(np.argsort(np.concatenate([at for _, at in pieces])))

    def _piece(
        self, branch: int, inputs: dict[str, np.ndarray], at: np.ndarray, device: Device
    ) -> Computed:
        self.check()
        if fault := self.plans[branch].fault:
            return Computed({}, np.ones(len(at), np.int32), (OK, fault))
        stage = self.stages[branch]
        with engine_settings():
            return stage.run(at, device, inputs)


class Allocated:
    """The stage that evaluates each row at the choices which the first pass made for it."""

    def __init__(self, node: Allocate, check: Callable[[], None]) -> None:
        plan = node.plan
        assert plan.budgets is not None
        assert plan.problem is not None
        assert node.choices is not None
        self.layout, self.choices, self.added = Layout(plan), node.choices, plan.budgets.columns
        self.variables = plan.problem.variables
        self.results = plan.named("variable", "output", "derived")
        self.computed = plan.named("parameter", "count")
        names = [variable.name for variable in self.variables]
        tables = (node.batch or node.rows) / (self.layout.assets * self.layout.combinations)
        self.source = GivenInputs(self.layout, self._without_search, names, check, tables)

    def __call__(self, rows: Rows, device: Device) -> Computed:
        assets, problems = np.divmod(np.asarray(rows), self.layout.problems)
        chosen = self.choices.take(problems * self.layout.assets + assets)
        point = {v.name: np.nan_to_num(chosen.columns[v.name], nan=1.0) for v in self.variables}
        found = self.source(problems, assets, point, device)
        (own, theirs), flags = common_codes([chosen, found])
        # A row that has made no choice was evaluated at 1, which means nothing.
        left_out = np.isnan(chosen.columns[self.variables[0].name])
        codes = np.where(left_out, own, np.maximum(own, theirs))
        void = left_out | (np.array([flag.status for flag in flags])[codes] == Status.invalid)
        nulls = np.full(len(rows), np.nan)
        columns = dict.fromkeys([*self.computed, *self.results], nulls) | found.columns
        columns |= chosen.columns | self.layout.inputs(problems, assets)
        columns |= {name: np.where(void, np.nan, columns[name]) for name in self.results}
        return Computed(columns | {BRANCH: self.layout.branches(problems, assets)}, codes, flags)

    def prepare(self, device: Device) -> int:
        return max((stage.prepare(device) for stage in self.source.stages.values()), default=0)

    def _without_search(self, plan: Plan) -> Plan:
        columns = tuple(column for column in plan.columns if column.name not in self.added)
        return replace(plan, problem=None, columns=columns)
