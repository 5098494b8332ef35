"""Means under a small generator's exponential, as a Chebyshev series in its resolvent.

The resolvent maps every real decay rate into (0, 1], so one fixed polynomial serves however stiff
the generator is, and each term is one sparse solve. But the series subtracts. It loses a mean that
is far below its terms, and its terms grow where the flow oscillates, so it checks each result.
"""

from collections.abc import Callable, Sequence
from functools import cache
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from reljax.numerics.stochastic.graph import Graph
from reljax.numerics.stochastic.unrolled import resolvent, total

Measure = Callable[[list[Array]], Array]
"""A weighted sum of the nodes' shares."""

# With the resolvent at this fraction of the span, the coefficients fall to rounding soonest.
_FRACTION = 1 / 28
_TERMS = 44
# A term's error over its size: rounding, in step with its coefficient, and what is cut off.
_ROUNDING, _CUT_OFF = 1e-14, 1e-16
# For the sum of those. The errors themselves stay under a tenth of it.
_TOLERANCE = 1e-11
# Near the end of float64's range, a solve could lose some of the flow unseen.
_MOST_MOVES = 1e100


def by_series(
    graph: Graph,
    weights: Sequence[Any],
    span: Array,
    at_end: Sequence[Measure],
    until: Sequence[Measure],
) -> list[Array]:
    """Some measures after `span`, and then the means of others until then. NaN if in doubt."""
    moves = [weight * (span * _FRACTION) for weight in weights]
    advance, measures = resolvent(graph, moves), [*at_end, *until]
    first = [jnp.asarray(node == graph.start, float) for node in range(graph.size)]
    # The coefficients add to 1. Summing changes from the start leaves a span of 0 exact.
    at_start = [measure(first) for measure in measures]
    coefficients = _coefficients()[:, [0] * len(at_end) + [1] * len(until)]

    def following(before: list[Array], term: list[Array]) -> list[Array]:
        return [4 * z - 2 * y - x for x, y, z in zip(before, term, advance(term), strict=True)]

    def two_terms(carry: Any, pair: Any) -> tuple[Any, None]:
        even, odd, sums, errors = carry
        for term, factors in zip((even, odd), pair, strict=True):
            for k, measure in enumerate(measures):
                value = measure(term)
                sums[k] += factors[k] * (value - at_start[k])
                errors[k] += (_ROUNDING * jnp.abs(factors[k]) + _CUT_OFF) * jnp.abs(value)
        even = following(even, odd)
        return (even, following(odd, even), sums, errors), None

    second = [2 * y - x for x, y in zip(first, advance(first), strict=True)]
    zeros = [jnp.zeros(())] * len(measures)
    pairs = coefficients.reshape(-1, 2, len(measures))
    *_, sums, errors = lax.scan(two_terms, (first, second, at_start, zeros), pairs)[0]
    in_range = total(moves) < _MOST_MOVES
    return [
        jnp.where(in_range & (error <= _TOLERANCE * jnp.abs(value)), value, jnp.nan)
        for value, error in zip(sums, errors, strict=True)
    ]


@cache
def _coefficients() -> np.ndarray:
    """A row for each term: its factor in the exponential, and in the exponential's mean."""
    nodes = 8 * _TERMS
    odd = 2 * np.arange(nodes) + 1
    decay = np.tan(odd * np.pi / (4 * nodes)) ** 2 / _FRACTION
    # The angles are reduced as integers, or their rounding would swamp the last coefficients.
    cosines = np.cos(np.outer(np.arange(_TERMS), odd) % (4 * nodes) * (np.pi / (2 * nodes)))
    coefficients = cosines @ np.stack([np.exp(-decay), -np.expm1(-decay) / decay], 1) * (2 / nodes)
    coefficients[0] /= 2
    return coefficients
