"""A chain with fast and slow transitions, reduced exactly to a small chain of slow ones.

The fast transitions have no cycle, and lead from each state to one slow state, which has none. With
m slow states, Q has m slow eigenvalues, and the others die out within some tens of fast times:

    Q Y = Y S,    U Q = S U,    U Y = I,    exp(Q t) → Y exp(S t) U

S is an m × m generator. Y and U solve Riccati equations, here by fixed-point iteration, each step
of which gains a factor of a slow rate times a fast time (Kokotović 1975, "A Riccati equation for
block-diagonalization of ill-conditioned systems"). Rewards r are further columns of that iteration,
which give a reward ρ of the small chain and a bias g:

    Q g + r = Y ρ,    ∫ p(s) r ds over [0, t] = p(0) Y ∫ exp(S s) ρ ds + (p(0) - p(t)) g

Y is held as L + Z, where L maps each state to its slow state. Fast rates then enter only through
the small Z, so no derivative by one of them is a difference of large terms.
"""

import math
from collections.abc import Callable
from functools import reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from reljax._numerics.addition import total
from reljax._numerics.ctmc.sparse import Sparse, with_room
from reljax._numerics.derivatives import shares
from reljax._numerics.fixed_point import fixed_point
from reljax._numerics.special.quotients import reciprocal
from reljax._numerics.special.real import log

# After so many of the longest fast holding times, under 1e-13 of a fast transient is left.
_SETTLING_TIMES = 30
# The iteration's relative error, and the most steps in which it must be reached.
_TOLERANCE, _MAX_STEPS = 1e-13, 20
# With at most so many slow transitions in the span, the series leaves out under 1e-15 of an entry.
_MAX_SLOW_TRANSITIONS, _TAYLOR_TERMS, _SQUARINGS = 8, 11, 5


class Reduction(NamedTuple):
    """The small chain, whose states keep their numbers. Reward k is column -1 - k."""

    generator: Sparse
    """S"""
    rewards: Sparse
    """ρ"""
    projection: Sparse
    """Y: (state, slow state)."""
    bias: Sparse
    """g: (state, reward)."""
    distributions: Sparse
    """U: (slow state, state)."""
    valid: Array
    """Whether the iteration has converged, and the span suits both scales."""


def reduced(size: int, fast: Sparse, slow: Sparse, rewards: Sparse, span: Array) -> Reduction:
    """`fast` and `slow` hold the rates off the diagonal. Reward k is column -1 - k of `rewards`."""
    ends, depth = _slow_states(size, fast)

    def is_other(state: int, column: int) -> bool:
        return column != ends[state]

    lumping, kept = Sparse.ones(enumerate(ends)), Sparse.identity(sorted(set(ends)))
    holding, times = _fast_times(fast, depth)
    generator = slow - slow.row_sums()
    source = slow.product(lumping, is_other) + rewards

    contraction = 2 * _largest(slow.row_sums()) * _largest(times.row_sums())
    steps = jnp.ceil(math.log(_TOLERANCE) / log(jnp.minimum(contraction, 0.5)))
    valid = steps <= _MAX_STEPS
    valid &= span * (1 - contraction) > _SETTLING_TIMES * _largest(holding)
    # The first term of the least entry takes a step for each transition on the way to it.
    steps = jnp.where(valid, depth + jnp.maximum(steps, 2), 0)

    def solved(step: Callable[[Any, Sparse], Sparse], *given: Sparse) -> Sparse:
        return fixed_point(step, given, with_room(step, given, Sparse({})), steps)

    def completed(matrix: Sparse) -> Sparse:
        """With the entry of each row's own slow state, which makes the row add up to 0."""
        return matrix - _of_states(matrix).row_sums() @ lumping

    def next_deviation(given: Any, others: Sparse) -> Sparse:
        source, generator, times = given
        deviation = completed(others)
        drift = source + generator.product(deviation, is_other)
        projected = (lumping + _of_states(deviation)).product(completed(kept @ drift), is_other)
        return times @ (drift - projected)

    def normalised(excursions: Sparse, projection: Sparse) -> Sparse:
        return kept + excursions - excursions @ projection

    def next_excursions(given: Any, excursions: Sparse) -> Sparse:
        small, generator, times, projection = given
        distributions = normalised(excursions, projection)
        return (distributions @ generator - small @ distributions) @ times

    # [Z | g], and then the columns of U that belong to fast states.
    deviation = completed(solved(next_deviation, source, generator, times))
    small = completed(kept @ source + (kept @ generator).product(deviation, is_other))
    projection = lumping + _of_states(deviation)
    excursions = solved(next_excursions, _of_states(small), generator, times, projection)
    return Reduction(
        _of_states(small),
        _of_rewards(small),
        projection,
        _of_rewards(deviation),
        normalised(excursions, projection),
        valid & (_largest(_of_states(small) * -span) < _MAX_SLOW_TRANSITIONS),
    )


def over_span(reduction: Reduction, span: Array) -> tuple[Sparse, Sparse]:
    """exp(S t), and the time average of exp(S s) ρ until t: Taylor's series, then squaring."""
    identity = Sparse.identity(reduction.distributions.rows)
    scaled, series = reduction.generator * (span * 0.5**_SQUARINGS), Sparse({})
    for order in range(_TAYLOR_TERMS, 0, -1):
        series = identity * (1 / math.factorial(order)) + scaled @ series
    matrix, sums = identity + scaled @ series, series @ reduction.rewards
    for _ in range(_SQUARINGS):
        matrix, sums = matrix @ matrix, sums + matrix @ sums
    return matrix, sums * 0.5**_SQUARINGS


def _slow_states(size: int, fast: Sparse) -> tuple[list[int], int]:
    """Where the fast transitions lead from each state, and the most of them on the way."""
    after, ends, depth = dict(fast.entries.keys()), list(range(size)), 0
    while any(end in after for end in ends):
        ends, depth = [after.get(end, end) for end in ends], depth + 1
    return ends, depth


def _fast_times(fast: Sparse, depth: int) -> tuple[Sparse, Sparse]:
    """With fast transitions alone: the holding times, and the mean time in each fast state."""

    def probability(rates: dict[int, Any], target: int) -> Any:
        # As rate times holding time, one near 1 would have a derivative that is all rounding.
        others = [rate for other, rate in rates.items() if other != target]
        return shares(rates[target], total(others))[0] if others else 1.0

    rows = fast.rows
    jumps = Sparse({(a, b): probability(rows[a], b) for a, b in fast.entries})
    times = holding = jax.tree.map(reciprocal, fast.row_sums())
    for _ in range(depth - 1):
        times = holding + jumps @ times
    return holding, times


def _largest(matrix: Sparse) -> Array:
    return reduce(jnp.maximum, lax.stop_gradient(list(matrix.entries.values())))


def _of_states(matrix: Sparse) -> Sparse:
    return matrix.where(lambda _, column: column >= 0)


def _of_rewards(matrix: Sparse) -> Sparse:
    return matrix.where(lambda _, column: column < 0)
