"""Walking and tidying a StableHLO module."""

import math
from collections.abc import Iterator
from typing import Any

from jax.extend.mlir import ir, passmanager
from jax.extend.mlir.dialects import func

from reljax._numerics.kernels import ONE_KERNEL

_SMALL_CALL = {"xla_cpu_small_call": "true", "inlineable": "false"}
# A row's scalars and their tangents. On arrays of many rows XLA fails to compile a small call.
_MAX_SMALL_CALL_NUMBERS = 16

FREE = {"broadcast_in_dim", "constant", "iota", "reshape", "slice", "dynamic_slice"}
"""Operations that only say where to read."""
ARITHMETIC = {
    *("add", "subtract", "multiply", "negate", "abs", "sign", "maximum", "minimum", "clamp"),
    *("floor", "ceil", "round_nearest_even", "round_nearest_afz", "convert", "bitcast_convert"),
    *("compare", "select", "is_finite", "and", "or", "xor", "not"),
    *("fma", "real", "imag", "complex"),
    *("shift_left", "shift_right_arithmetic", "shift_right_logical"),
}
"""Operations on each element that take a CPU an instruction or two."""


def flatten(module: Any, kernels_too: bool = False) -> Any:
    """Inline the calls of `main` and return it, with each term once and none that is unused.

    Calls of `one_kernel` stay, unless `kernels_too`.
    """
    functions = _functions(module)
    _inline(functions["main"], functions, kernels_too)
    passmanager.PassManager.parse("builtin.module(symbol-dce,cse,strip-debuginfo)").run(
        module.operation
    )
    main = _functions(module)["main"]
    _drop_unused(main)
    return main


def kind(operation: Any) -> str:
    return operation.name.removeprefix("stablehlo.")


def bodies(operation: Any) -> Iterator[list[Any]]:
    """Those of functions, loops and branches: not the scalar ones of reductions."""
    if kind(operation) in ("builtin.module", "func.func", "while", "case", "if"):
        for region in operation.regions:
            yield from ([view.operation for view in block.operations] for block in region.blocks)


def within(parent: Any) -> Iterator[Any]:
    for operations in bodies(parent):
        for operation in operations:
            yield operation
            yield from within(operation)


def is_one_kernel(operation: Any) -> bool:
    """Whether it calls a function of `one_kernel` for a single row."""
    if kind(operation) != "func.call":
        return False
    sizes = (math.prod(value.type.shape) for value in (*operation.operands, *operation.results))
    named = operation.attributes["callee"].value.startswith(ONE_KERNEL)
    return named and max(sizes, default=0) <= _MAX_SMALL_CALL_NUMBERS


def mark_small_call(call: Any) -> None:
    """Tell XLA to compile the callee as one function."""
    hints: dict[str, Any] = {name: ir.StringAttr.get(value) for name, value in _SMALL_CALL.items()}
    call.attributes["mhlo.frontend_attributes"] = ir.DictAttr.get(hints)


def make_one_kernel(main: Any) -> None:
    """Move all that a function does into a call of `one_kernel`."""
    outer = main.regions[0].blocks[0]
    *operations, ending = outer.operations
    inputs, results = ([x.type for x in values] for values in (outer.arguments, ending.operands))
    # JAX 0.10 aborts on such a call if it finds an argument unused, so all are returned too.
    with ir.InsertionPoint(main):
        signature = ir.TypeAttr.get(ir.FunctionType.get(inputs, results + inputs))
        attributes = {"sym_name": ir.StringAttr.get("whole"), "function_type": signature}
        whole = ir.Operation.create("func.func", attributes=attributes, regions=1)
    inner = whole.regions[0].blocks.append(*inputs)
    with ir.InsertionPoint(inner):
        last = func.ReturnOp([*ending.operands, *inner.arguments])
    for operation in operations:
        operation.move_before(last)
    for old, new in zip(outer.arguments, inner.arguments, strict=True):
        old.replace_all_uses_with(new)
    with ir.InsertionPoint(ending):
        call = func.CallOp(results + inputs, "whole", list(outer.arguments))
    mark_small_call(call)
    for k in range(len(results)):
        ending.operands[k] = call.results[k]


def remove_barriers(parent: Any) -> None:
    for barrier in [op for op in within(parent) if kind(op) == "optimization_barrier"]:
        _replace(barrier, barrier.operands)


def paste(function: Any, call: Any) -> None:
    """Replace an operation by a copy of a function's body."""
    copy = function.clone(ir.InsertionPoint(function)).operation
    body = copy.regions[0].blocks[0]
    for argument, operand in zip(body.arguments, call.operands, strict=True):
        argument.replace_all_uses_with(operand)
    *operations, ending = body.operations
    for operation in operations:
        operation.move_before(call)
    _replace(call, ending.operands)
    copy.erase()


def _functions(module: Any) -> dict[str, Any]:
    found = (view.operation for view in module.body.operations)
    return {f.attributes["sym_name"].value: f for f in found if kind(f) == "func.func"}


def _inline(function: Any, functions: dict[str, Any], kernels_too: bool) -> None:
    """Every `jnp.where` is a call, which would hide what it shares. MLIR's own pass leaves them."""
    for call in [op for op in within(function) if kind(op) == "func.call"]:
        callee = functions[call.attributes["callee"].value]
        _inline(callee, functions, kernels_too)
        if kernels_too or not is_one_kernel(call):
            paste(callee, call)


def _drop_unused(parent: Any) -> None:
    for *operations, _ in bodies(parent):
        for operation in reversed(operations):
            # A choice between equals does not use its condition.
            if kind(operation) == "select" and operation.operands[1] == operation.operands[2]:
                operation.result.replace_all_uses_with(operation.operands[1])
            used = any(True for result in operation.results for _ in result.uses)
            if used or kind(operation) == "custom_call":
                _drop_unused(operation)
            else:
                operation.erase()


def _replace(operation: Any, values: Any) -> None:
    for result, value in zip(operation.results, values, strict=True):
        result.replace_all_uses_with(value)
    operation.erase()
