"""Run the comparisons, each in a process of its own, and write their table into the docs.

python -m benchmarks                    all, and write this JAX's ratios into docs/performance.md
python -m benchmarks chains sobol       only these modules, or module:function, and only print
python -m benchmarks --write chains     the same, and write their lines
"""

import importlib
import multiprocessing
import os
import sys
from concurrent.futures import ProcessPoolExecutor

from benchmarks import table

MODULES = [
    "inspection",
    "command",
    "waiting",
    "chains",
    "competing",
    "optima",
    "many_variables",
    "fitting",
    "fleet",
    "reserve",
    "selection",
    "sobol",
    "systems",
]


def comparisons(selection):
    for chosen in selection:
        module, _, only = chosen.partition(":")
        for function in importlib.import_module(f"benchmarks.{module}").COMPARISONS:
            if only in ("", function.__name__):
                yield function


def in_own_process(function):
    # JAX does not survive fork.
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function).result()


def main(arguments):
    # Each process would otherwise take most of a GPU, and find earlier compilations.
    os.environ.update(XLA_PYTHON_CLIENT_PREALLOCATE="false", RELJAX_CACHE="off")
    chosen = [word for word in arguments if word != "--write"]
    print(table.hardware())
    for function in comparisons(chosen or MODULES):
        comparison = in_own_process(function)
        print(*table.cells(comparison).values(), comparison.note, sep=" | ", flush=True)
        if not chosen or "--write" in arguments:
            table.write(comparison)


if __name__ == "__main__":
    main(sys.argv[1:])
