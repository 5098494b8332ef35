"""What each node costs, and so how many rows it takes at once."""

import math
from collections.abc import Collection, Iterable

from reljax._analysis.optimize.cost import search_cost
from reljax._analysis.optimize.scan.density import expected_probes
from reljax._analysis.sampling import cost_with_draws
from reljax._analysis.sensitivity import Sensitivities
from reljax._base.cost import Cost, power_of_two
from reljax._base.dependencies import dependencies
from reljax._engine.planning.nodes import (
    Allocate,
    ByBranch,
    Evaluate,
    Invalid,
    KernelNode,
    Node,
    Reduce,
    Scan,
    Trials,
    Unnest,
    WithFallback,
)
from reljax._engine.xla.devices import (
    GPU_SPEEDUP,
    Device,
    Shape,
    cpu_shape,
    gpu_kernel_bytes,
    gpu_shape,
    is_gpu,
)
from reljax._numerics.kernels import FOR_GPU
from reljax._study.logical import Plan
from reljax._study.requests import problem_names

# A fast path is straight-line code, whose vectors run along the rows. JAX 0.12 would be quickest
# with 32 of them, but 0.10 pays for each step of a loop and then takes three times as long.
_MIN_FAST_TILE = 128
_FAR_WIDER = 6
_MAX_BRANCHED_SECONDS = 1
_MAX_BRANCHED_NUMBERS = 2**22


def kernel_cost(node: KernelNode) -> Cost:
    """The cost of one row of a kernel, with its share of what was hoisted out of it."""
    plan = node.plan
    if isinstance(node, Trials):
        once = _function_cost(plan, node.outputs)
        cost = Sensitivities(node.outputs, tuple(plan.distributions), ()).cost(once)
        cost = cost._replace(seconds=cost.seconds + once.seconds * (len(plan.distributions) + 2))
        return cost_with_draws(cost, plan.distributions)
    request = plan.sensitivities
    names = [*plan.named("output", "derived"), *(request.of if request else ())]
    names += plan.selection.criteria.names if plan.selection else ()
    cost = _function_cost(plan, names, node.hoisted.columns if node.hoisted else None)
    cost = request.cost(cost) if request else cost
    cost = cost if plan.summary else cost_with_draws(cost, plan.distributions)
    if node.hoisted:
        # A chunk shares the hoisted work only along the factors that vary faster than all of its.
        kept = [k for k, factor in enumerate(plan.designs) if factor in node.hoisted.plan.designs]
        repeats = math.prod(factor.length for factor in plan.designs[max(kept, default=-1) + 1 :])
        cost = cost._replace(seconds=cost.seconds + seconds_a_row(node.hoisted) / repeats)
    return cost._replace(tile=max(cost.tile, _MIN_FAST_TILE)) if node.fast else cost


def kernel_shape(node: KernelNode, device: Device | None) -> Shape:
    """The kernel's chunk and tile on a device, or with None on any CPU."""
    if not node.factors:
        return Shape(1, 1)  # a single design needs no vectors, and compiles much sooner without
    numbers = len(node.plan.columns) * max(len(node.plan.events), 1)
    if isinstance(node, Trials):
        numbers += 2 * (len(node.outputs) + 1) * (len(node.plan.distributions) + 1)
    with FOR_GPU(is_gpu(device)):
        cost, written = kernel_cost(node), not node.plan.selection
    if not is_gpu(device):
        return cpu_shape(cost._replace(tile=1) if node.baseline else cost, numbers, written)
    return gpu_shape(cost, numbers, written, node.batch or node.rows, gpu_kernel_bytes(device))


def seconds_a_row(node: Node | Scan) -> float:
    """The time on one core for one of the rows that the node gives."""
    if isinstance(node, Scan | Allocate):
        return seconds_a_row(node.source)
    if isinstance(node, Invalid):
        return Cost().seconds
    if isinstance(node, ByBranch):
        return sum(seconds_a_row(branch) * branch.rows for branch in node.branches) / node.rows
    if isinstance(node, Reduce):
        return _kernel_seconds(node.source) * node.source_rows / node.result_rows
    if isinstance(node, Unnest):
        return seconds_a_row(node.source) / node.length
    return _kernel_seconds(_main_kernel(node))


def search_seconds(plan: Plan) -> float:
    """The time to find one row's optimum, without its draws and sensitivities.

    It is that for typical bounds, unless the study's own take far longer. So it seldom changes with
    them, and neither does what is compiled.
    """
    widening = _for_own_bounds(plan)
    return _function_cost(plan, ()).seconds * (widening if widening > _FAR_WIDER else 1)


def _kernel_seconds(node: KernelNode) -> float:
    return kernel_cost(node).seconds * _for_own_bounds(node.plan)


def _for_own_bounds(plan: Plan) -> float:
    """A search's work with its own bounds, over that with the typical ones that size its kernel."""
    problem = plan.problem
    return expected_probes(problem, plan.constants) / expected_probes(problem) if problem else 1.0


def chunk_rows(node: Node | Scan, device: Device | None) -> int:
    """The most rows that the node's stage may be asked for at once."""
    if isinstance(node, Allocate) and is_gpu(device):
        return node.batch or node.rows
    if isinstance(node, Scan | Allocate):
        return chunk_rows(node.source, device)
    if isinstance(node, Invalid):
        return node.rows
    if isinstance(node, ByBranch):
        return branched_rows(node, GPU_SPEEDUP if is_gpu(device) else 1)
    if isinstance(node, Reduce):
        groups = kernel_shape(node.source, device).chunk // node.source_rows
        return node.result_rows * max(groups, 1)
    if isinstance(node, Unnest):
        return chunk_rows(node.source, device) * node.length
    return kernel_shape(_main_kernel(node), device).chunk


def branched_rows(node: ByBranch, speedup: float) -> int:
    """Each branch ends on a chunk that is not full, which a longer one of them all makes up for."""
    whole = max(each.result_rows if isinstance(each, Reduce) else 1 for each in node.branches)
    limits = (
        speedup * _MAX_BRANCHED_SECONDS / seconds_a_row(node),
        _MAX_BRANCHED_NUMBERS / len(node.plan.columns),
    )
    return whole * power_of_two(*(limit / whole for limit in limits))


def _main_kernel(node: Evaluate | WithFallback) -> Evaluate:
    return node.fast if isinstance(node, WithFallback) else node


def model_cost(plan: Plan, names: Iterable[str], hoisted: Collection[str] | None = None) -> Cost:
    """The cost of the model's outputs that these names, or the plan's search, rest on."""
    searched = problem_names(plan.problem).values() if plan.problem else []
    needed = dependencies([*names, *(name for used in searched for name in used)], plan.results)
    outputs = frozenset(o.name for o in plan.variant.outputs if o.name in needed)
    outputs = outputs.difference(hoisted or ())
    return Cost() if hoisted and not outputs else plan.variant.cost(outputs)


def _function_cost(
    plan: Plan, names: Iterable[str], hoisted: Collection[str] | None = None
) -> Cost:
    """The cost of these values of the study's row function, at its optimum if it has one."""
    cost = model_cost(plan, names, hoisted)
    if plan.summary and plan.sampling:
        cost = plan.summary.cost(cost_with_draws(cost, plan.distributions), plan.sampling.count)
    return search_cost(plan.problem, cost) if plan.problem else cost
