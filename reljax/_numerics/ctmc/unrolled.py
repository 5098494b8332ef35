"""GTH elimination for small chains, unrolled into straight-line code over the non-zero entries.

The limiting distribution solves π Q = 0. Eliminating state k leaves the censored chain

    Q[i, j] += Q[i, k] Q[k, j] / pivot[k],    pivot[k] = Σ_j Q[k, j] over the states that remain

The pivot is a sum and not the diagonal entry, so nothing is subtracted (Grassmann, Taksar and
Heyman 1985, "Regenerative analysis and steady state distributions for Markov chains"). Rates and
results are lists of scalars, so no array is ever made.

With -Q = L U, `growth` holds the row sums of L⁻¹.
"""

import math
from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import jax.numpy as jnp

from reljax._numerics.addition import total
from reljax._numerics.ctmc.graph import Graph
from reljax._numerics.special.quotients import reciprocal

# Beyond these, compiling the code takes longer than most studies take to run.
_MAX_STATES = 64
_MAX_STATES_RESOLVENT = 24
_MAX_PRODUCTS = 500
# On a path of this many states, weights 1e20 apart cannot overflow.
_MAX_STATES_LIMIT = 16
# Beyond this growth the null vector may overflow, or underflow before it.
_OVERFLOW_GROWTH = 1e100
# The factor by which cancellation may magnify the rounding error of a derivative.
_MAX_CANCELLATION = 1e3

Row = dict[int, Any]
"""A sparse vector: a scalar for each of some states."""


class _Step(NamedTuple):
    """The elimination of one state."""

    state: int
    inward: Row
    """The weights into it from the states that remain."""
    inverse_pivot: Any
    outward: Row
    """The weights from it to those states."""


def can_unroll_null_vector(graph: Graph) -> bool:
    return graph.sink is not None and bool(_order(graph, graph.sink))


def can_unroll_limit(graph: Graph) -> bool:
    return graph.size <= _MAX_STATES_LIMIT and bool(_order(graph, graph.start))


def can_unroll_resolvent(graph: Graph) -> bool:
    return graph.size <= _MAX_STATES_RESOLVENT and bool(_order(graph, graph.start))


def null_vector(
    graph: Graph, weights: Sequence[Any], max_growth: float | None = None
) -> tuple[list[Any], Any]:
    """A multiple of the limiting distribution, and whether it is valid.

    It is invalid if rates of 0 cut a state off from the graph's sink, or if the growth passes
    `max_growth`, which by default only guards against overflow.
    """
    growth: list[Any] = [1.0] * graph.size

    def invert_pivot(state: int, inward: Row, outward: Any) -> Any:
        inverse_pivot = reciprocal(outward)
        for source, weight in inward.items():
            growth[source] += weight * (growth[state] * inverse_pivot)
        return inverse_pivot

    *others, sink = _order(graph, graph.sink)
    steps = _eliminate(graph, others, weights, invert_pivot, kills=False)
    vector = _substitute([*steps, _Step(sink, {}, 1.0, {})], {sink: 1.0})
    isolated = [step.inverse_pivot for step in steps if not step.inward]
    return vector, total([*growth, *isolated]) < (max_growth or _OVERFLOW_GROWTH)


def has_accurate_derivatives(vector: Sequence[Any], weights: Sequence[Any]) -> Any:
    """Whether `null_vector` can be differentiated accurately here.

    A derivative by a rate of 0 loses as many digits as the vector's sum has.
    """
    # Half the work of comparing each with 0. A product that underflows only costs a fallback.
    no_zero_rate = math.prod(weights) > 0
    return (total(vector) < _MAX_CANCELLATION) | no_zero_rate


def limit(graph: Graph, weights: Sequence[Any]) -> list[Any]:
    """The limiting distribution whichever rates are 0. It must not be differentiated.

    Each closed class has a root with a killing rate, as in `frontal`. The terms for leaving a root
    are omitted: they are 0, though their derivatives are not. In return it needs no more divisions
    than `null_vector`, and no fallback.
    """
    growth: list[Any] = [1.0] * graph.size
    inherited: Row = {}
    killing: Row = {}

    def invert_pivot(state: int, inward: Row, outward: Any) -> Any:
        passed_on = inherited.get(state, 0.0)
        killing[state] = jnp.where(outward + passed_on == 0, growth[state], 0.0)
        inverse_pivot = reciprocal(outward + passed_on + killing[state])
        for source, weight in inward.items():
            growth[source] += weight * (growth[state] * inverse_pivot)
            _add(inherited, source, weight * ((passed_on + killing[state]) * inverse_pivot))
        return inverse_pivot

    steps = _eliminate(graph, _order(graph, graph.start), weights, invert_pivot)
    visits = _substitute(steps, {graph.start: 1.0})
    return _substitute(steps, {state: visits[state] * rate for state, rate in killing.items()})


def resolvent(graph: Graph, weights: Sequence[Any]) -> Callable[[Sequence[Any]], list[Any]]:
    """The function p → p (I - Q)⁻¹: the distribution after an exponential time with mean 1."""
    killing: list[Any] = [1.0] * graph.size

    def invert_pivot(state: int, inward: Row, outward: Any) -> Any:
        inverse_pivot = reciprocal(outward + killing[state])
        for source, weight in inward.items():
            killing[source] += weight * (killing[state] * inverse_pivot)
        return inverse_pivot

    steps = _eliminate(graph, _order(graph, graph.start), weights, invert_pivot)
    passed_on = [
        (s.state, target, w * s.inverse_pivot) for s in steps for target, w in s.outward.items()
    ]

    def apply(vector: Sequence[Any]) -> list[Any]:
        right_side = dict(enumerate(vector))
        for state, target, probability in passed_on:
            right_side[target] += right_side[state] * probability
        return _substitute(steps, right_side)

    return apply


@lru_cache(maxsize=64)
def _order(graph: Graph, last: int) -> tuple[int, ...]:
    """An order of elimination with little fill-in, by the rule of Markowitz (1957).

    It is empty if the unrolled code would be too long.
    """
    if graph.size > _MAX_STATES:
        return ()
    after: dict[int, set[int]] = {state: set() for state in range(graph.size)}
    before: dict[int, set[int]] = {state: set() for state in range(graph.size)}
    for source, target in graph.edges:
        after[source].add(target)
        before[target].add(source)
    order, products = [], len(graph.edges)
    while len(after) > 1:
        state = min(after.keys() - {last}, key=lambda k: (len(before[k]) * len(after[k]), k))
        sources, targets = before.pop(state), after.pop(state)
        for source in sources:
            after[source] = (after[source] | targets) - {source, state}
        for target in targets:
            before[target] = (before[target] | sources) - {target, state}
        order.append(state)
        products += len(sources) * (len(targets) + 1)
    return (*order, last) if products <= _MAX_PRODUCTS else ()


def _eliminate(
    graph: Graph,
    order: Sequence[int],
    weights: Sequence[Any],
    invert_pivot: Callable[[int, Row, Any], Any],
    kills: bool = True,
) -> list[_Step]:
    """Eliminate the states in `order`.

    `invert_pivot` gets a state, the rates into it and the sum of those out of it. It returns one
    over the pivot, to which it adds a killing rate if it `kills`.
    """
    rows: dict[int, Row] = {state: {} for state in range(graph.size)}
    for (source, target), weight in zip(graph.edges, weights, strict=True):
        _add(rows[source], target, weight)
    steps = []
    for state in order:
        outward = rows.pop(state)
        inward = {source: row.pop(state) for source, row in rows.items() if state in row}
        inverse_pivot = invert_pivot(state, inward, total(list(outward.values())))
        # The only way out has a probability of 1, whose derivative would be all rounding.
        is_certain = len(outward) == 1 and not kills
        for target, weight in outward.items():
            for source in sorted(inward.keys() - {target}):
                rate = inward[source] if is_certain else inward[source] * (weight * inverse_pivot)
                _add(rows[source], target, rate)
        steps.append(_Step(state, inward, inverse_pivot, outward))
    return steps


def _substitute(steps: Sequence[_Step], right_side: Row) -> list[Any]:
    """Back substitution: the expected time in each state, given the eliminated right side."""
    times: Row = {}
    for state, inward, inverse_pivot, _ in reversed(steps):
        inflow = [times[source] * weight for source, weight in inward.items()]
        inflow += [right_side[state]] if state in right_side else []
        times[state] = total(inflow) * inverse_pivot
    return [times[state] for state in range(len(steps))]


def _add(row: Row, state: int, weight: Any) -> None:
    row[state] = row[state] + weight if state in row else weight
