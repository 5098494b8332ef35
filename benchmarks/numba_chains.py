"""A chain's long run in Numba, by the method that reljax uses.

The sparse Grassmann-Taksar-Heyman elimination is generated as straight-line code, in an order with
little fill-in, so that LLVM vectorises the loop over the rows.
"""

import numba
import numpy as np

OPTIONS = {"parallel": True, "fastmath": True, "error_model": "numpy"}


def long_run_unavailability(size, edges, down):
    """A compiled function of a column for each edge's rate, and one for the result."""
    lines, rates = [], {edge: f"rate{k}[i]" for k, edge in enumerate(edges)}

    def named(expression):
        lines.append(f"x{len(lines)} = {expression}")
        return f"x{len(lines) - 1}"

    def neighbours(state):
        return [a for a, b in rates if b == state], [b for a, b in rates if a == state]

    def fill_in(state):
        sources, targets = neighbours(state)
        return len(sources) * len(targets)

    steps, remaining = [], list(range(1, size))
    while remaining:
        remaining.remove(state := min(remaining, key=fill_in))
        sources, targets = neighbours(state)
        inward = {source: rates.pop((source, state)) for source in sources}
        outward = {target: rates.pop((state, target)) for target in targets}
        holding = named(f"1 / ({' + '.join(outward.values())})")
        for source, into in inward.items():
            for target, out in outward.items():
                if source != target:
                    via = into if len(outward) == 1 else f"{into} * ({out} * {holding})"
                    direct = rates.get((source, target))
                    rates[source, target] = named(f"{direct} + {via}" if direct else via)
        steps.append((state, inward, holding))

    times = {0: "1.0"}
    for state, inward, holding in reversed(steps):
        inflow = " + ".join(f"{times[source]} * {rate}" for source, rate in inward.items())
        times[state] = named(f"({inflow}) * {holding}")
    lost = named(" + ".join(times[state] for state in down))
    up = " + ".join(time for state, time in times.items() if state not in down)
    lines.append(f"out[i] = {lost} / ({lost} + {up})")

    return _over_rows([*(f"rate{k}" for k in range(len(edges))), "out"], lines)


def only_moving(reads, writes):
    """A loop that adds up some columns into others: the least work on so many numbers."""
    inputs, outputs = [f"x{k}" for k in range(reads)], [f"y{k}" for k in range(writes)]
    lines = ["total = " + " + ".join(f"{name}[i]" for name in inputs)]
    return _over_rows(inputs + outputs, lines + [f"{name}[i] = total" for name in outputs])


def staggered_columns(count, rows):
    """Columns that start alike within a page would compete for the same sets of the cache."""
    return [np.ones(rows + 8 * k)[8 * k :] for k in range(count)]


def _over_rows(columns, lines):
    """Compile these lines for each row i. The function returns its last column."""
    last, body = columns[-1], "".join(f"        {line}\n" for line in lines)
    source = f"def solve({', '.join(columns)}):\n    for i in prange(len({last})):\n{body}"
    source += f"    return {last}"
    namespace = {"prange": numba.prange}
    exec(source, namespace)
    return numba.njit(**OPTIONS)(namespace["solve"])
