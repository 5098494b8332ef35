"""The long run of a tested chain whose repairs are over well before each test.

Repairs are the fast transitions of `ctmc.two_scales`, in whose symbols the small chain's
distribution just before a test follows the matrix U J Y exp(S T). See `periodic` for J.
"""

from collections.abc import Iterable, Sequence
from functools import cache, partial

import jax.numpy as jnp
from jax import Array, lax

from reljax._core.row import Outcome, Values
from reljax._markov.chain import Chain, Reward, Transition
from reljax._markov.expressions import Means, Rewards, scalar
from reljax._markov.outputs import BEYOND_FLOAT64
from reljax._numerics.addition import total
from reljax._numerics.ctmc import two_scales, unrolled
from reljax._numerics.ctmc.graph import Graph
from reljax._numerics.ctmc.pivoting import MAX_GROWTH
from reljax._numerics.ctmc.sparse import Sparse
from reljax._numerics.derivatives import via_reverse_mode
from reljax._numerics.special.quotients import reciprocal

# The share of the period that stands for a repair time of 0. Derivatives square its inverse.
_INSTANT = 1e-80
# A smaller mean could show that share, or have lost terms to underflow.
_MIN_MEAN_IF_INSTANT, _MIN_MEAN = 1e-55, 1e-200
# A derivative loses as many digits as the sum of the small chain's null vector has.
_MAX_NULL_VECTOR = 1e3
# The availability is 1 minus the unavailability, which leaves a smaller one too few digits.
_MIN_AVAILABILITY = 0.01


def measure(chain: Chain, times: Sequence[str], values: Values, wanted: frozenset[str]) -> Outcome:
    """The wanted long-run outputs. A row for which the method does not hold is called inaccurate.

    Repairs are the transitions whose rates use the `times`, which may be 0. No jump of a test may
    be a failure.
    """
    rewards = {"unavailability": Reward.indicator(chain.down)}
    if "failure_frequency" in wanted:
        rewards["failure_frequency"] = chain.failures(chain.transitions)
    method = via_reverse_mode(partial(_means, chain, times, rewards))
    found = method(*(values[name] for name in chain.names))
    found["availability"] = 1 - found["unavailability"]
    return Outcome(found, {BEYOND_FLOAT64: ~(found["availability"] > _MIN_AVAILABILITY)})


def _means(chain: Chain, times: Sequence[str], rewards: Rewards, *point: Array) -> Means:
    """The long-run expected rewards at the values of `Chain.names`, or else all NaN."""
    values = dict(zip(chain.names, point, strict=True))
    assert chain.test is not None
    period, least = scalar(chain.test.period, values), jnp.asarray(_MIN_MEAN)
    for name in times:
        least = jnp.where(values[name] == 0, _MIN_MEAN_IF_INSTANT, least)
        values[name] += jnp.where(values[name] == 0, _INSTANT * lax.stop_gradient(period), 0.0)
    value_of = cache(partial(scalar, values=values))

    def matrix(edges: Iterable[Transition]) -> Sparse:
        return Sparse.of(((source, target), value_of(weight)) for source, target, weight in edges)

    def is_repair(edge: Transition) -> bool:
        return any(name in times for name in edge.weight.names)

    repairs = matrix(filter(is_repair, chain.transitions))
    failures = matrix(edge for edge in chain.transitions if not is_repair(edge))
    rates = Sparse.of(
        ((state, -1 - k), value_of(weight))
        for k, reward in enumerate(rewards.values())
        for state, weight in zip(*reward, strict=True)
    )
    small = two_scales.reduced(chain.size, repairs, failures, rates, period)
    columns, valid = _long_run(small, matrix(chain.jumps), period, chain.initial)
    means = {name: columns[-1 - k] for k, name in enumerate(rewards)}
    for name, reward in rewards.items():
        valid &= means[name] * (1.0 if reward.is_indicator else period) > least
    return {name: jnp.where(valid, x, jnp.nan) for name, x in means.items()}


def _long_run(
    small: two_scales.Reduction, jumps: Sparse, period: Array, start: int
) -> tuple[dict[int, Array], Array]:
    """The long-run mean of each column of rewards, and whether they are valid."""
    between, mean = two_scales.over_span(small, period)
    states = list(between.rows)
    by_test = small.distributions @ (jumps - jumps.row_sums())
    after_test = Sparse.identity(states) + by_test @ small.projection
    cycle = (after_test @ between).where(lambda source, target: source != target)
    edges = tuple((states.index(source), states.index(target)) for source, target in cycle.entries)
    graph = Graph(len(states), states.index(start), edges)
    null_vector, valid = unrolled.null_vector(graph, list(cycle.entries.values()), MAX_GROWTH)
    before_test = Sparse({(0, state): x for state, x in zip(states, null_vector, strict=True)})
    means = before_test @ after_test @ mean + before_test @ by_test @ small.bias * (1 / period)
    scale = total(null_vector)
    return (means * reciprocal(scale)).rows[0], valid & small.valid & (scale < _MAX_NULL_VECTOR)
