"""The pass pipeline for a CPU: loop fusion where the program allows it, else barrier insertion."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import jax
import jaxlib
from jax.extend.mlir import ir

from reljax._core.settings import lowered_whole
from reljax._engine.xla.passes import barriers, fusion
from reljax._engine.xla.passes.module import (
    flatten,
    is_one_kernel,
    make_one_kernel,
    mark_small_call,
    within,
)

Options = dict[str, Any]

_DISABLED = "xla_disable_hlo_passes"
# It would share a loop out among threads, and the engine has one on each core already.
_PARALLEL_LOOPS = "cpu-parallel-task-assigner"

BASELINE_OPTIONS: Options = {
    "xla_backend_optimization_level": 0,
    # These copy a loop's body over and over, which for nested loops is half of XLA's time.
    _DISABLED: "while-loop-invariant-code-motion,simplify-while-loops",
}
"""For a program that takes longer to compile than to run."""
if jaxlib.__version__.startswith("0.10."):
    BASELINE_OPTIONS["xla_cpu_use_fusion_emitters"] = False  # the older ones take half the time


def compile_with_passes(program: Callable[..., Any], arguments: Any, options: Options) -> Any:
    """If XLA refuses both rewritten programs, it gets the one that JAX wrote, which is slower."""
    for may_fuse in (True, False):
        with suppress(jax.errors.JaxRuntimeError):
            if compiled := _rewritten(_lowered(program, arguments), options, may_fuse):
                return compiled
    return _lowered(program, arguments).compile(options)


def _rewritten(lowered: Any, options: Options, may_fuse: bool) -> Any:
    module = lowered.compiler_ir()
    with module.context, ir.Location.unknown():
        main = flatten(module)
        if not (may_fuse and fusion.can_fuse(module)):
            for call in filter(is_one_kernel, within(main)):
                mark_small_call(call)
            barriers.insert_barriers(main)
            return lowered.compile(_without(barriers.CONFLICTING_PASS, options))
        # Around a model's own kernel lies scalar work, which costs more to dispatch than to do.
        as_a_whole = any(map(is_one_kernel, within(main)))
        if as_a_whole:
            main = flatten(module, kernels_too=True)
        fusion.fuse(main)
        if as_a_whole:
            make_one_kernel(main)
    compiled = lowered.compile(_without(fusion.CONFLICTING_PASS, options))
    return compiled if fusion.is_row_major(compiled) else None


def _without(conflicting: str, options: Options) -> Options:
    disabled = filter(None, [conflicting, _PARALLEL_LOOPS, options.get(_DISABLED)])
    return options | {_DISABLED: ",".join(disabled)}


def _lowered(program: Callable[..., Any], arguments: Any) -> Any:
    # A new function each time, or JAX would hand back the module that was rewritten.
    return lowered_whole(lambda *values: program(*values), *arguments)
