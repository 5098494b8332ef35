"""Compiler options for tests of few rows, whose time would all go into optimising code."""

from reljax._engine.xla.passes.pipeline import BASELINE_OPTIONS, compile_with_passes


def quick_options():
    """Those of baseline code, but with all the passes of XLA that optimised code meets."""
    options = BASELINE_OPTIONS | {"xla_llvm_disable_expensive_passes": True}
    del options["xla_disable_hlo_passes"]
    return options


def as_the_engine_does(function, *arguments):
    return compile_with_passes(function, arguments, quick_options())
