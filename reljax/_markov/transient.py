"""Expected rewards at the time t, and their time averages until then.

at t: p(t) r,    until t: (1 / t) ∫ p(s) r ds over [0, t],    p(s) = p(0) exp(Q s)

"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from reljax._core.row import Values
from reljax._markov import periodic
from reljax._markov.chain import Chain, Reward
from reljax._markov.expressions import (
    Means,
    Rewards,
    expected_rewards,
    reward_matrix,
    scalar,
    vector,
    weighted_terms,
)
from reljax._numerics.addition import total
from reljax._numerics.ctmc import resolvent, uniformization, unrolled
from reljax._numerics.ctmc.directions import in_forward_mode
from reljax._numerics.derivatives import by_forward_passes, by_reverse_passes, with_jacobian

# How far the two series may differ in a gradient, as a share of it. One near a change of sign
# may differ by the second share, if that is within the rounding error of an elasticity.
_AGREEMENT, _LOOSE_AGREEMENT, _ELASTICITY_ROUNDING = 1e-10, 1e-7, 1e-13


class Problem(NamedTuple):
    """A chain, the rewards wanted `at` the time and `until` it, and the outputs that they give."""

    chain: Chain
    at: Rewards
    until: Rewards
    outputs: Callable[[Means, Means], Means]

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys((*self.chain.names, "time")))


def solve(problem: Problem, values: Values, may_square: bool = True) -> Means:
    """By squaring or uniformization. Without `may_square`, NaN where squaring would be used."""
    (chain, at, until, outputs), names = problem, problem.names

    def at_point(*point: Array) -> tuple[Means, Means]:
        values = dict(zip(names, point, strict=True))
        rates, rewards = vector(chain.rates, values), reward_matrix(until, chain.size, values)
        if chain.test:
            distribution, means = periodic.transient(chain, rates, rewards, values)
        else:
            distribution, means = uniformization.transient(
                chain.graph, rates, rewards, values["time"], may_square
            )
        return expected_rewards(at, distribution, values), dict(zip(until, means, strict=True))

    return outputs(*in_forward_mode(at_point, chain.size)(*(values[name] for name in names)))


def solve_sparse(problem: Problem, values: Values) -> Means:
    """`solve`, but a large chain gives NaN rather than hold a dense matrix."""
    return solve(problem, values, may_square=not problem.chain.is_large)


def has_series(chain: Chain) -> bool:
    """Whether `solve_by_series` can take this chain, and the one that gives its reliability."""
    graphs = chain.graph, chain.absorbing.graph
    return not chain.test and all(map(unrolled.can_unroll_resolvent, graphs))


def solve_by_series(problem: Problem, values: Values) -> Means:
    """By the Chebyshev series, with NaN for each value or derivative that is inaccurate."""
    checked = with_jacobian(partial(_series, problem, 0), partial(_checked_gradients, problem))
    return checked(*(values[name] for name in problem.names))


def _checked_gradients(
    problem: Problem, perturbed: list[int], point: Sequence[Array]
) -> tuple[Means, Any]:
    """A gradient must come out the same from both series, which share no error."""
    in_rates = {name for rate in problem.chain.rates for name in rate.names}
    # The series has a reverse pass that is quicker than a forward one, and some rewards are pairs.
    few_inputs = 4 * len(perturbed) < len(problem.at) + len(problem.until)
    find = by_forward_passes if few_inputs else by_reverse_passes
    both = lax.map(
        lambda choice: find(partial(_series, problem, choice), perturbed, point),
        jnp.arange(len(resolvent.SHIFTS)),
    )
    found = {name: pair[0] for name, pair in both[0].items()}

    def checked(value: Array, position: int, pair: Array) -> Array:
        name, x, (first, second) = problem.names[position], point[position], pair
        rounding = jnp.where(x != 0, _ELASTICITY_ROUNDING * jnp.abs(value / x), 0.0)
        # The gradient by the time dies out as the chain settles, and no method keeps its digits.
        if name != "time":
            rounding = jnp.minimum(rounding, _LOOSE_AGREEMENT * jnp.abs(first))
        agree = jnp.abs(first - second) <= jnp.maximum(_AGREEMENT * jnp.abs(first), rounding)
        if name in in_rates:
            agree &= first != 0  # both may be what is left of terms that cancel
        return jnp.where(agree, first, jnp.nan)

    return found, {
        name: tuple(map(partial(checked, value), perturbed, both[1][name]))
        for name, value in found.items()
    }


def _series(problem: Problem, choice: Array | int, *point: Array) -> Means:
    (chain, at, until, outputs), values = problem, dict(zip(problem.names, point, strict=True))

    def terms(reward: Reward, distribution: list[Array]) -> list[Array]:
        # The error estimate must see where rewards cancel. Probabilities cannot.
        weighted = weighted_terms(reward, distribution, values)
        return [total(weighted)] if reward.is_indicator else weighted

    def named(rewards: Rewards, means: list[Array]) -> Means:
        # Rounding must not lift a probability over 1.
        return {
            name: mean - lax.stop_gradient(jnp.maximum(mean - 1, 0.0))
            if reward.is_indicator
            else mean
            for (name, reward), mean in zip(rewards.items(), means, strict=True)
        }

    rates = [scalar(rate, values) for rate in chain.rates]
    now, means = ([partial(terms, reward) for reward in some.values()] for some in (at, until))
    found = resolvent.by_series(chain.graph, rates, values["time"], now, means, choice)
    return outputs(named(at, found[0]), named(until, found[1]))
