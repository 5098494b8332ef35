"""What each kind of kernel traces for one row: the study's analyses, wrapped around its model.

Each gives a dict of columns, with NaN for null, and the code of the row's worst flag.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from reljax._analysis.formulas import row_function
from reljax._analysis.optimize.cost import with_fast_path
from reljax._analysis.reductions.sobol.accuracy import ErrorBounds
from reljax._analysis.reductions.sobol.trial import trials
from reljax._analysis.sampling import Sampler, with_draws, with_fitted_draws
from reljax._analysis.sensitivity import with_cancellation_flag, with_sensitivities
from reljax._analysis.summary import draws_a_tile, with_summary
from reljax._base.dependencies import dependencies
from reljax._base.status import OK, Flag, Status, inaccurate, invalid
from reljax._core.declaration import Parameter
from reljax._core.row import Flags, RowFunction, Values, raised
from reljax._engine.execution.hoisted import with_hoisted_outputs
from reljax._engine.planning.costs import kernel_cost, model_cost
from reljax._engine.planning.nodes import Evaluate, KernelNode, Trials
from reljax._study.logical import Plan

Traced = Callable[[Values], tuple[dict[str, Any], dict[tuple[Flag, ...], Array]]]


def traced_function(node: KernelNode) -> Traced:
    return _trials(node) if isinstance(node, Trials) else _evaluation(node)


def _evaluation(node: Evaluate) -> Traced:
    """Sensitivities come as one entry for each kind and output, which holds all its columns."""
    plan, request = node.plan, node.plan.sensitivities
    if node.hoisted:
        function = with_hoisted_outputs(plan, node.hoisted.plan)
    elif node.fast and plan.problem:
        problem = with_fast_path(plan.problem, model_cost(plan, ()))
        function = _study_function(replace(plan, problem=problem))
    elif node.fast and plan.fast_path:
        function = _study_function(
            replace(plan, variant=replace(plan.variant, evaluate=plan.fast_path))
        )
    else:
        function = _study_function(plan)
    if plan.distributions and not plan.summary:
        function = with_draws(function, _sampler(plan))
    if request:
        # The mean times are checked where they are computed: in the hoisted kernel, or by draw.
        numerators = {} if node.hoisted or plan.summary else _numerators(plan)
        function = with_sensitivities(function, request, kernel_cost(node), numerators, node.fast)
    if plan.redrawn:  # outside the sensitivities, which are then by the values drawn
        function = with_fitted_draws(function, _fitted(plan))
    given = {*plan.swept}.difference(plan.redrawn)
    parameters = [
        name for name in plan.named("parameter") + plan.named("count") if name not in given
    ]
    results = [*plan.named("variable", "output", "derived"), *(request.groups if request else ())]
    criteria = plan.selection.criteria if plan.selection else None

    def evaluate(inputs: Values) -> Any:
        values, flags = function(
            inputs, frozenset([*parameters, *results, *(criteria.names if criteria else ())])
        )
        flags = {**flags, **_unexplained_nans(plan, values, flags)}
        if criteria:
            return criteria.scores(values, flags), _coded(flags)
        void = raised(flags, Status.invalid)
        columns = jax.tree.map(
            lambda x: jnp.where(void, jnp.nan, x), {n: values[n] for n in results}
        )
        return columns | {name: values[name] for name in parameters}, _coded(flags)

    return evaluate


def _trials(node: Trials) -> Traced:
    plan, sampler = node.plan, _sampler(node.plan)
    bounds = ErrorBounds(plan.variant, plan.expressions | plan.derived, plan.problem)
    trial = trials(_study_function(plan), sampler, node.outputs, bounds, kernel_cost(node))
    parameters = frozenset(plan.named("parameter")).difference(plan.swept)

    def evaluate(inputs: Values) -> Any:
        outcome, flags = trial(inputs)
        return {**outcome.columns, **sampler.formulas(inputs, parameters).values}, _coded(flags)

    return evaluate


def _study_function(plan: Plan) -> RowFunction:
    """The study's function of a row, over its draws if it has a summary, and at the optimum."""
    function = row_function(plan.variant, plan.expressions, plan.derived)
    if (summary := plan.summary) and plan.sampling:
        draw = row_function(plan.variant, plan.expressions, plan.derived | summary.operands)
        draw = with_fitted_draws(with_draws(draw, _sampler(plan)), _fitted(plan))
        cost = model_cost(plan, summary.statistics)
        numerators = _numerators(plan)
        if plan.sensitivities and numerators and not plan.problem:  # flags would steer a search
            draw = with_cancellation_flag(draw, plan.sensitivities.to, cost, numerators)
        function = with_summary(draw, function, summary, draws_a_tile(cost, plan.sampling.count))
    if not plan.problem:
        return function
    from reljax._analysis.optimize.search import optimized  # only a kernel that is not cached

    return optimized(function, plan.problem)


def _numerators(plan: Plan) -> dict[str, str]:
    """The numerators of the mean times that enter a gradient column."""
    request = plan.sensitivities
    used = dependencies(request.of if request and "gradient" in request.kinds else (), plan.results)
    return {name: numerator for name, numerator in plan.variant.numerators if name in used}


def _sampler(plan: Plan) -> Sampler:
    declared = {parameter.name: parameter for parameter in plan.variant.parameters}
    return Sampler(plan.distributions, declared, row_function(plan.variant, plan.expressions, {}))


def _fitted(plan: Plan) -> list[Parameter]:
    declared = {parameter.name: parameter for parameter in plan.variant.parameters}
    return [declared[name] for name in plan.fitted_draws]


def _unexplained_nans(plan: Plan, values: Values, flags: Flags) -> Flags:
    """No NaN passes for `ok`, whatever the model forgot to flag."""
    explained = raised(flags, Status.invalid) | raised(flags, Status.inaccurate)
    nullable = {output.name for output in plan.variant.outputs if output.may_be_null}
    nan = {"output": jnp.asarray(False), "derived": jnp.asarray(False)}
    for name, role in plan.columns:
        if role in nan and not nullable & dependencies([name], plan.derived):
            is_nan = jnp.isnan(values[name])
            nan[role] |= (is_nan.any() if is_nan.ndim else is_nan) & ~explained
    return {
        inaccurate("an output is not a number"): nan["output"],
        invalid("a derived output is not a number"): nan["derived"] & ~nan["output"],
    }


def _coded(flags: Flags) -> dict[tuple[Flag, ...], Array]:
    """The position of the worst flag that applies, keyed by the list of flags.

    A dict's keys are part of a compiled program's signature, so the list is cached with it.
    """
    listed = (OK, *sorted(flags))
    code = jnp.int32(0)
    for position, flag in enumerate(listed[1:], start=1):
        code = jnp.where(flags[flag], position, code)
    return {listed: code}
