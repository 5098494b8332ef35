"""The planner's choices, made as in a query planner.

`direct` gives the unoptimised node for a plan. The passes `hoist`, `choose_tier` and
`use_fast_path` each map a node to a quicker one that gives the same rows, and `quickest` applies
them all. `batched` sizes a GPU's kernels to the parts.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from reljax._analysis.optimize.cost import suits_fast_path
from reljax._analysis.reductions.selection import SelectionReducer
from reljax._analysis.reductions.sobol.reducer import SobolReducer
from reljax._analysis.sensitivity import Sensitivities
from reljax._base.cost import Cost
from reljax._base.dependencies import dependencies
from reljax._core.declaration import Output
from reljax._engine.planning.costs import branched_rows, model_cost, search_seconds
from reljax._engine.planning.nodes import (
    Allocate,
    ByBranch,
    Evaluate,
    Invalid,
    Node,
    Reduce,
    Scan,
    Trials,
    Unnest,
    WithFallback,
)
from reljax._engine.xla.devices import GPU_SPEEDUP
from reljax._results.manifest import Column
from reljax._study.logical import Plan

# Hoisting pays for its second kernel only above all of these: the time of the hoisted outputs for
# one row, their share of the model's time, and the number of rows that share each result.
_MIN_HOISTED_SECONDS = 5e-7
_MIN_HOISTED_SHARE = 0.2
_MIN_REPEATS = 4
# Between these times for a row, a fast path's derivatives take as long to compile as the full
# kernel's, so it needs many rows. A cheaper one compiles sooner, and a dearer one saves memory.
_SLOW_TO_COMPILE = 5e-7, 1e-3
_MIN_DIFFERENTIATED_ROWS = 2048
# Baseline code saves seconds of compiling, once. On every run it takes ten to fifteen times the
# processor time that is estimated for optimised code, so that estimate must be within this.
_MAX_BASELINE_SECONDS, _MAX_BASELINE_ROWS = 0.12, 2**14
# Few rows fall back, so their kernel takes this share of the fast one's rows at once.
_FALLBACK_SHARE = 1 / 16


def quickest(plan: Plan, gathered: bool = False) -> Node:
    """The optimised node for a plan. It takes ranges of rows, or if `gathered` any list of them."""
    if plan.branches:
        branches = tuple(quickest(branch, gathered) for branch in plan.branches.plans)
        return ByBranch(plan, branches, gathered)
    node = direct(plan, gathered)
    if plan.fault:
        return Invalid(plan, node.rows, plan.fault)
    return use_fast_path(choose_tier(hoist(node)))


def direct(plan: Plan, gathered: bool = False) -> Node:
    """The node for a plan before any pass: one kernel, and a reducer or unnesting if needed."""
    if plan.events:
        return Unnest(Evaluate.of(plan, gathered), len(plan.events))
    if not (plan.sobol and plan.sampling):
        return Evaluate.of(plan, gathered)
    reducer = SobolReducer(plan.sobol, plan.variant.complements)
    result_rows = len(plan.sobol) * len(plan.distributions)
    return Reduce(Trials.of(plan, reducer.evaluated), reducer, plan.sampling.count, result_rows)


def scan(plan: Plan, lengths: Sequence[int]) -> Scan:
    """The first stage of `[select]`, which computes every row's objectives but no sensitivities.

    `lengths` are those of the result's dimensions.

    The axes that name a group run slowest, so that a group's rows lie together.
    """
    assert plan.selection is not None
    grouped = {key.dimension for key in plan.selection.keys}
    first = len(lengths) - len(plan.axes) - bool(plan.sampling and not plan.summary)
    first -= bool(plan.events)
    axes = sorted(range(len(plan.axes)), key=lambda k: first + k not in grouped)

    def scored(each: Plan) -> Plan:
        columns = tuple(c for c in each.columns if c.role not in ("gradient", "elasticity"))
        return replace(
            each, axes=tuple(each.axes[k] for k in axes), sensitivities=None, columns=columns
        )

    order = (*range(first), *(first + k for k in axes), *range(first + len(axes), len(lengths)))
    reducer = SelectionReducer(plan.selection.criteria)
    return Scan(plan, quickest(plan.map(scored)), reducer, tuple(lengths), order)


def hoist(node: Node) -> Node:
    """Loop-invariant code motion: run a costly model once for each of its own designs.

    A chain's long-run outputs ignore a `time` axis, and every model ignores an axis that only a
    derived output uses. A kernel over the other axes alone then computes those outputs and their
    gradients, which become inputs of the kernel that does the rest.
    """
    if not isinstance(node, Evaluate) or node.gathered or node.plan.problem or node.plan.drawn:
        return node
    plan, outputs = node.plan, node.plan.needed_outputs
    worthwhile = max(_MIN_HOISTED_SECONDS, _MIN_HOISTED_SHARE * _seconds(plan, outputs))
    for shared in (outputs, [output for output in outputs if not output.needs]):
        inner = _restricted(plan, shared)
        repeats = math.prod(f.length for f in plan.designs if f not in inner.designs)
        if repeats >= _MIN_REPEATS and _seconds(plan, shared) >= worthwhile:
            return replace(node, hoisted=Evaluate.of(inner))
    return node


def choose_tier(node: Node) -> Node:
    """Tiered compilation: a search that is soon over gets baseline code, which compiles sooner."""
    if not isinstance(node, Evaluate) or not (problem := node.plan.problem):
        return node
    most_rows = min(_MAX_BASELINE_ROWS, _MAX_BASELINE_SECONDS / search_seconds(node.plan))
    # Trying whole numbers in a closed form is one short loop, which is soon compiled anyway.
    is_simple = not problem.continuous and model_cost(node.plan, ()).seconds <= Cost().seconds
    return replace(node, baseline=node.rows <= most_rows and not is_simple)


def use_fast_path(node: Node) -> Node:
    """Leave out of the kernel what few rows need, and run those rows through a second one."""
    if not isinstance(node, Evaluate):
        return node
    if isinstance(node.hoisted, Evaluate):
        return replace(node, hoisted=_with_fallback(node.hoisted))
    return _with_fallback(node)


def _with_fallback(node: Evaluate) -> Evaluate | WithFallback:
    plan = node.plan
    # A search or a summary would be misled by the points that the model's fast path cannot do.
    suits = suits_fast_path(plan.problem, model_cost(plan, ())) if plan.problem else plan.fast_path
    if plan.summary or not suits:
        return node
    if _is_over_before_compiled(node):
        return node
    # Transient outputs often need the full kernel. It is compiled at once, so that a later run with
    # other values finds it in the cache. With derivatives that would double a long wait.
    transient = any(output.needs for output in plan.needed_outputs)
    eager = transient and not (plan.sensitivities or plan.problem)
    return WithFallback(replace(node, fast=True), replace(node, gathered=True), eager)


def batched(node: Any, rows: float) -> Any:
    """Tell each kernel below a node how many rows it gets, when the node gets `rows` at once."""
    rows = math.ceil(min(rows, node.rows))
    match node:
        case Evaluate(hoisted=inner):
            return replace(node, batch=rows, hoisted=inner and batched(inner, rows))
        case Trials() | Allocate():
            return replace(node, batch=rows)
        case WithFallback(fast, full):
            return replace(
                node, fast=batched(fast, rows), full=batched(full, rows * _FALLBACK_SHARE)
            )
        case Reduce(source=source) | Unnest(source=source) | Scan(source=source):
            return replace(node, source=batched(source, rows * source.rows / node.rows))
        case ByBranch(branches=branches):
            share = min(rows, branched_rows(node, GPU_SPEEDUP)) / node.rows
            return replace(node, branches=tuple(batched(b, share * b.rows) for b in branches))
    return node


def _is_over_before_compiled(node: Evaluate) -> bool:
    """Whether so few rows are differentiated that a second kernel would only add to the wait."""
    if not node.plan.sensitivities or node.rows >= _MIN_DIFFERENTIATED_ROWS:
        return False
    least, most = _SLOW_TO_COMPILE
    return least < _seconds(node.plan, node.plan.needed_outputs) < most


def _seconds(plan: Plan, outputs: list[Output]) -> float:
    """The estimated time to compute these outputs for one row."""
    return plan.variant.cost(frozenset(o.name for o in outputs)).seconds if outputs else 0.0


def _restricted(plan: Plan, outputs: list[Output]) -> Plan:
    """The plan of these outputs and their gradients, over only the factors that they depend on."""
    names, needed = [o.name for o in outputs], {o.needs for o in outputs}
    idle = {output.needs for output in plan.variant.outputs} - needed
    parameters = [p.name for p in plan.variant.parameters if not (p.optional and p.name in idle)]
    used = dependencies(parameters, plan.expressions)
    kept = [factor for factor in plan.designs if used.intersection(factor.names)]
    request = plan.sensitivities or Sensitivities((), (), ())
    of = tuple(name for name in names if name in dependencies(request.of, plan.derived))
    gradients = Sensitivities(of, tuple(n for n in request.to if n in used), ("gradient",))
    columns = [Column(name, "output") for name in names]
    columns += [Column(n, "gradient") for g in gradients.groups for n in gradients.columns(g)]
    # Gradients that only go into elasticities need no check for cancellation.
    numerators = plan.variant.numerators if "gradient" in request.kinds else ()
    return replace(
        plan,
        variant=replace(plan.variant, numerators=numerators),
        points=plan.points if plan.points in kept else None,
        carried={},
        axes=tuple(axis for axis in plan.axes if axis in kept),
        expressions={name: e for name, e in plan.expressions.items() if name in used},
        derived={},
        selection=None,
        sensitivities=gradients if gradients.of and gradients.to else None,
        columns=tuple(columns),
    )
