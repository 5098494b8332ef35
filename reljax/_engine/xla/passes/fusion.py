"""Multi-output loop fusion: one loop for all the arithmetic on arrays of one shape.

On a CPU, XLA makes a loop for each result and for each quotient or exponential that is used
twice: some sixty for a small model with five gradients. It can run a loop with many results, but
does not form one. This pass forms them, which also shortens the time to compile. Scalars
are grouped likewise, since XLA takes as long over each of them as over a small loop.

XLA's layout assignment would strip such a loop of its layouts and then abort, so it has to be
switched off. That is valid only if every array stays in row-major order: `can_fuse` admits no
operation that XLA may turn into a transposition, and `is_row_major` checks the compiled program.
"""

import math
import re
from collections import defaultdict
from collections.abc import Iterator
from typing import Any

from jax.extend.mlir import ir
from jax.extend.mlir.dialects import stablehlo

from reljax._engine.xla.passes.functions import write_out_functions
from reljax._engine.xla.passes.module import ARITHMETIC, FREE, bodies, kind, remove_barriers, within

CONFLICTING_PASS = "layout-assignment"

# XLA's code generator recurses along a loop's operations, and its time grows faster than they do.
_MAX_OPERATIONS = 2000

_FUSED = ARITHMETIC | {"divide", "sqrt"}
# These are calls to the C library, which might keep a loop from being vectorised: only for scalars.
_FUNCTIONS = {
    *("exponential", "exponential_minus_one", "log", "log_plus_one", "logistic", "tanh"),
    *("power", "rsqrt", "remainder", "sine", "cosine", "atan2"),
}
_IN_ORDER = {
    *(_FUSED | FREE | _FUNCTIONS),
    *("func.call", "func.return", "return", "while", "case", "if", "optimization_barrier"),
    *("dynamic_update_slice", "concatenate", "pad", "reverse", "reduce", "transpose"),
    *("chlo.square", "chlo.erf", "chlo.erfc", "chlo.lgamma"),
}
_IN_ORDER_ON_VECTORS = {"dot_general", "gather", "scatter"}

# The name of a transposition that is read at once, so that its own layout is never used.
_CARRIED_OUT = "carried_out_transposition"

Shape = tuple[int, ...]


def can_fuse(module: Any) -> bool:
    operations = (op for top in module.body.operations for op in within(top.operation))
    return all(map(_keeps_order, operations))


def fuse(main: Any) -> None:
    """Rewrite a flattened function in place."""
    remove_barriers(main)
    write_out_functions(main)
    _fuse_within(main)
    for transposition in [op for op in within(main) if kind(op) == "transpose"]:
        _carry_out(transposition)


def is_row_major(compiled: Any) -> bool:
    lines = (line for line in compiled.as_text().splitlines() if _CARRIED_OUT not in line)
    layouts = {layout for line in lines for layout in re.findall(r"\]\{(\d+(?:,\d+)+)", line)}
    orders = ([int(axis) for axis in layout.split(",")] for layout in layouts)
    return all(order == sorted(order, reverse=True) for order in orders)


def _keeps_order(operation: Any) -> bool:
    if kind(operation) == "broadcast_in_dim":
        axes = list(operation.attributes["broadcast_dimensions"])
        return axes == sorted(axes)
    if kind(operation) == "dot_general" and _is_matrix_product(operation):
        return True
    if kind(operation) in _IN_ORDER_ON_VECTORS:
        shapes = (value.type.shape for value in (*operation.operands, *operation.results))
        return all(math.prod(shape) == max(shape, default=1) for shape in shapes)
    return kind(operation) in _IN_ORDER


def _is_matrix_product(dot: Any) -> bool:
    axes = stablehlo.DotDimensionNumbers(dot.attributes["dot_dimension_numbers"])
    summed = axes.lhs_contracting_dimensions, axes.rhs_contracting_dimensions
    matrices = all(value.type.rank == 2 for value in dot.operands)
    return matrices and summed == ([1], [0]) and not axes.lhs_batching_dimensions


def _carry_out(transposition: Any) -> None:
    """XLA would only relabel the axes. Flattened inside a loop, the numbers have to move."""
    result, order = transposition.result, transposition.attributes["permutation"]
    moved_axes = [axis for axis, size in zip(order, result.type.shape, strict=True) if size > 1]
    flat = ir.RankedTensorType.get([math.prod(result.type.shape)], result.type.element_type)
    numbers = transposition.operands[0]
    with ir.InsertionPoint(transposition):
        # Axes of length 1 change places without moving a number.
        if moves := moved_axes != sorted(moved_axes):
            moved = stablehlo.transpose(numbers, order, loc=ir.Location.name(_CARRIED_OUT))
            numbers = stablehlo.reshape(flat, moved)
        result.replace_all_uses_with(stablehlo.reshape(result.type, numbers))
    if moves:
        group = [moved.owner.operation, numbers.owner.operation]
        _make_loop(group, ir.InsertionPoint(group[-1]))
    transposition.erase()


def _fuse_within(parent: Any) -> None:
    for operations in bodies(parent):
        *steps, ending = operations
        for step in steps:
            _fuse_within(step)
        for group in _groups(operations):
            for operation in group:
                operation.move_before(ending)
            if len(group) > 1:
                _make_loop(group, ir.InsertionPoint(ending))


def _groups(operations: list[Any]) -> Iterator[list[Any]]:
    """A body's operations in an order that can be run, with those of one loop together."""
    position = {result: k for k, op in enumerate(operations) for result in op.results}
    shapes = [_loop_shape(operation) for operation in operations]
    # An operation runs as late as it can: at this many changes of loop before the body's end.
    stages = [0] * len(operations)
    for k in reversed(range(len(operations))):
        for j in (position[value] for value in _needs(operations[k]) if value in position):
            same_loop = shapes[k] is not None and shapes[j] == shapes[k]
            stages[j] = max(stages[j], stages[k] + (not same_loop))
    groups = defaultdict(list)
    for k, operation in enumerate(operations[:-1]):
        alone = shapes[k] is None
        groups[-stages[k], shapes[k] or (), k if alone else -1].append(operation)
    for _, group in sorted(groups.items()):
        yield from (group[k : k + _MAX_OPERATIONS] for k in range(0, len(group), _MAX_OPERATIONS))


def _loop_shape(operation: Any) -> Shape | None:
    """None for an operation that joins no loop."""
    if kind(operation) not in _FUSED and kind(operation) not in _FUNCTIONS:
        return None
    shape = tuple(operation.result.type.shape)
    if not shape:
        # XLA counts a loop's trips from its integers. And it folds a term of constants alone,
        # which might take away the only use of an input.
        counts = any(map(_is_integer, (*operation.operands, operation.result)))
        return None if counts or all(map(_is_constant, operation.operands)) else ()
    # A bitcast between widths changes the shape.
    alike = all(tuple(value.type.shape) in (shape, ()) for value in operation.operands)
    return shape if kind(operation) in _FUSED and alike and math.prod(shape) > 1 else None


def _is_constant(value: Any) -> bool:
    return not isinstance(value.owner, ir.Block) and kind(value.owner.operation) == "constant"


def _is_integer(value: Any) -> bool:
    number = value.type.element_type
    return isinstance(number, ir.IntegerType) and number.width > 1


def _needs(operation: Any) -> Iterator[Any]:
    """Its operands, and those of the operations inside it."""
    yield from operation.operands
    for region in operation.regions:
        for block in region.blocks:
            for view in block.operations:
                yield from _needs(view.operation)


def _make_loop(group: list[Any], place: Any) -> None:
    members = set(group)
    results = [
        operation.result
        for operation in group
        if any(use.owner.operation not in members for use in operation.result.uses)
    ]
    readings, inputs = _readings(group)
    with place:
        # XLA crashes on a loop that is given one value twice, unless it made the two equal itself.
        operands = stablehlo.OptimizationBarrierOp(inputs).results if inputs else []
        loop = ir.Operation.create(
            "mhlo.fusion",
            results=[value.type for value in results],
            operands=list(operands),
            attributes={"fusion_kind": ir.Attribute.parse("#mhlo<fusion_kind kLoop>")},
            regions=1,
        )
    body = loop.regions[0].blocks.append(*(value.type for value in inputs))
    inside = dict(zip(inputs, body.arguments, strict=True))
    with ir.InsertionPoint(body) as end:
        for operation in (*readings, *group):
            copy = operation.clone(end).operation
            for k, value in enumerate(operation.operands):
                copy.operands[k] = inside[value]
            inside[operation.result] = copy.result
        found = [inside[value] for value in results]
        ir.Operation.create("mhlo.return", operands=[*map(_not_folded, found[:1]), *found[1:]])
    for value, result in zip(results, loop.results, strict=True):
        value.replace_all_uses_with(result)
    for operation in reversed(group):
        operation.erase()


def _not_folded(value: Any) -> Any:
    """The same value, from a cast that takes no instruction but stays in the program.

    XLA aborts on a loop that only hands back its inputs, as it may once `n - n` is folded.
    """
    number = value.type.element_type
    if isinstance(number, ir.ComplexType):
        return stablehlo.complex(_not_folded(stablehlo.real(value)), stablehlo.imag(value))
    if isinstance(number, ir.IntegerType) and number.width == 1:
        as_bytes = ir.RankedTensorType.get(value.type.shape, ir.IntegerType.get_signless(8))
        return stablehlo.convert(value.type, _not_folded(stablehlo.convert(as_bytes, value)))
    return stablehlo.bitcast_convert(value.type, value)


def _readings(group: list[Any]) -> tuple[list[Any], list[Any]]:
    """The free operations that a loop repeats for itself, in order, and the values it is given."""
    known = {operation.result for operation in group}
    readings, inputs = [], []

    def read(value: Any) -> None:
        if value in known:
            return
        known.add(value)
        source = None if isinstance(value.owner, ir.Block) else value.owner.operation
        if source is None or not _is_repeated(source):
            inputs.append(value)
            return
        for operand in source.operands:
            read(operand)
        readings.append(source)

    for operation in group:
        for operand in operation.operands:
            read(operand)
    return readings, inputs


def _is_repeated(operation: Any) -> bool:
    if kind(operation) != "constant":
        return kind(operation) in FREE
    # A constant truth or integer could fold away the only use of an input, which XLA refuses.
    constant = operation.result.type
    return not constant.shape and isinstance(constant.element_type, ir.FloatType)
