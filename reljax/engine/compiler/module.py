"""Walking and tidying a StableHLO module."""

from collections.abc import Iterator
from typing import Any

from jax.extend.mlir import ir, passmanager

_HINTS = "mhlo.frontend_attributes"

FREE = {"broadcast_in_dim", "constant", "iota", "reshape", "slice", "dynamic_slice"}
"""Operations that only say where to read."""
ARITHMETIC = {
    *("add", "subtract", "multiply", "negate", "abs", "sign", "maximum", "minimum", "clamp"),
    *("floor", "ceil", "round_nearest_even", "round_nearest_afz", "convert", "bitcast_convert"),
    *("compare", "select", "is_finite", "and", "or", "xor", "not"),
    *("shift_left", "shift_right_arithmetic", "shift_right_logical"),
}
"""Operations on each element that take a CPU an instruction or two."""


def flatten(module: Any) -> Any:
    """Inline the calls of `main` and return it, with each term once and none that is unused."""
    functions = _functions(module)
    _inline(functions["main"], functions)
    passmanager.PassManager.parse("builtin.module(symbol-dce,cse)").run(module.operation)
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


def _inline(function: Any, functions: dict[str, Any]) -> None:
    """Every `jnp.where` is a call, which would hide what it shares. MLIR's own pass leaves them."""
    for call in [op for op in within(function) if kind(op) == "func.call"]:
        # A call to `one_kernel` must stay one.
        if _HINTS in call.attributes and "xla_cpu_small_call" in call.attributes[_HINTS]:
            continue
        callee = functions[call.attributes["callee"].value]
        _inline(callee, functions)
        paste(callee, call)


def _drop_unused(parent: Any) -> None:
    for *operations, _ in bodies(parent):
        for operation in reversed(operations):
            used = any(True for result in operation.results for _ in result.uses)
            if used or kind(operation) == "custom_call":
                _drop_unused(operation)
            else:
                operation.erase()


def _replace(operation: Any, values: Any) -> None:
    for result, value in zip(operation.results, values, strict=True):
        result.replace_all_uses_with(value)
    operation.erase()
