"""Transient rewards of a small chain, by a Chebyshev series in the resolvent.

    R = (I - h t Q)⁻¹,    p(0) exp(Q t) ≈ Σ_k c[k] p(0) T_k(2 R - I)

This is a rational approximation with one repeated real pole (Andersson 1981, "Approximation of e^-x
by rational functions with concentrated negative poles"). R maps every real eigenvalue of Q into
(0, 1], so one polynomial serves however stiff Q is, and each term is one sparse solve.

But the series subtracts. It loses a result that is far below its terms, and the terms grow if Q has
eigenvalues far from the real axis. So each result's error is estimated.
"""

from collections.abc import Callable, Sequence
from functools import cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from reljax._numerics.addition import total
from reljax._numerics.ctmc.graph import Graph
from reljax._numerics.ctmc.unrolled import resolvent

RewardTerms = Callable[[list[Array]], list[Array]]
"""Maps a vector over the states to the terms of an expected reward. The terms may cancel."""

SHIFTS = 1 / 28, 1 / 31
"""The h at which the coefficients fall to rounding error soonest, and another almost as good."""

_PAIRS_OF_TERMS = 22
# Chebyshev points from which the coefficients are computed.
_SAMPLES_PER_TERM = 8
# The relative error that a result's estimate may reach. Actual errors are about a tenth of it.
_TOLERANCE = 1e-11
# A term's error over its size: rounding, in proportion to its coefficient, and truncation.
_ROUNDING, _TRUNCATION = 1e-14, 1e-16
# Near the ends of float64's range, a solve could lose probability, or a term its digits.
_MAX_SCALED_RATE, _MIN_RESULT = 1e100, 1e-250


def by_series(
    graph: Graph,
    weights: Sequence[Any],
    span: Array,
    at_end: Sequence[RewardTerms],
    until: Sequence[RewardTerms],
    choice: Array | int = 0,
) -> tuple[list[Array], list[Array]]:
    """The expected rewards `at_end` of `span`, and the time averages of those `until` then.

    A result whose estimated error is above the tolerance is NaN. `choice` is the position of h in
    `SHIFTS`.
    """
    scaled_rates = [weight * (span * jnp.array(SHIFTS)[choice]) for weight in weights]
    apply_resolvent, rewards = resolvent(graph, scaled_rates), [*at_end, *until]
    first = [jnp.asarray(state == graph.start, float) for state in range(graph.size)]
    second = [2 * y - x for x, y in zip(first, apply_resolvent(first), strict=True)]
    # The coefficients add to 1. Summing changes from the start leaves a span of 0 exact.
    at_start = [jnp.asarray(total(reward(first)), float) for reward in rewards]

    def next_term(before: list[Array], term: list[Array]) -> list[Array]:
        """Chebyshev's recurrence T_(k+1) = 2 (2 R - I) T_k - T_(k-1)."""
        solved = apply_resolvent(term)
        return [4 * z - 2 * y - x for x, y, z in zip(before, term, solved, strict=True)]

    def added(running: Any, terms: tuple[list[Array], list[Array]], pair: Any) -> Any:
        """Each reward's sum and its threshold for `checked`, with two more terms."""
        sums, thresholds = map(list, running)
        for term, factors in zip(terms, pair, strict=True):
            for k, reward in enumerate(rewards):
                parts, error = reward(term), _ROUNDING * jnp.abs(factors[k]) + _TRUNCATION
                sums[k] += factors[k] * (total(parts) - at_start[k])
                thresholds[k] += (error / _TOLERANCE) * total([jnp.abs(part) for part in parts])
        return sums, thresholds

    # Two at a time, so that each term replaces the last but one and none is copied.
    def two_terms(carry: Any, pair: Any) -> tuple[Any, None]:
        (even, odd), running = carry
        running = added(running, (even, odd), pair)
        even = next_term(even, odd)
        return ((even, next_term(odd, even)), running), None

    def checked(value: Array, threshold: Array) -> Array:
        """`threshold` is the least size at which the value is within the tolerance."""
        size = jnp.abs(value)
        in_range = (total(scaled_rates) < _MAX_SCALED_RATE) & (size < jnp.inf)
        accurate = (size >= jnp.maximum(threshold, _MIN_RESULT)) | (threshold == 0)
        return jnp.where(in_range & accurate, value, jnp.nan)

    columns = [0] * len(at_end) + [1] * len(until)
    coefficients = jnp.array([_coefficients(shift)[:, columns] for shift in SHIFTS])[choice]
    pairs = coefficients.reshape(_PAIRS_OF_TERMS, 2, len(rewards))
    initial = (first, second), (at_start, [jnp.zeros(())] * len(rewards))
    last_terms, running = lax.scan(
        jax.checkpoint(two_terms, prevent_cse=False), initial, pairs[:-1]
    )[0]
    sums, thresholds = added(running, last_terms, pairs[-1])
    found = list(map(checked, sums, thresholds))
    return found[: len(at_end)], found[len(at_end) :]


@cache
def _coefficients(shift: float) -> np.ndarray:
    """(term, 2): the Chebyshev coefficients of exp(-x), and of its mean (1 - exp(-x)) / x."""
    terms = np.arange(2 * _PAIRS_OF_TERMS)
    samples = _SAMPLES_PER_TERM * len(terms)
    odd = 2 * np.arange(samples) + 1
    # At the angle θ the resolvent is cos²(θ / 2), which is 1 / (1 + shift * decay).
    decay = np.tan(odd * np.pi / (4 * samples)) ** 2 / shift
    # The angles are reduced as integers, or their rounding would swamp the last coefficients.
    cosines = np.cos(np.outer(terms, odd) % (4 * samples) * (np.pi / (2 * samples)))
    coefficients = (
        cosines @ np.stack([np.exp(-decay), -np.expm1(-decay) / decay], 1) * (2 / samples)
    )
    coefficients[0] /= 2
    return coefficients
