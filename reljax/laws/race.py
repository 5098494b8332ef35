"""Two independent laws, of which the first to end wins."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from reljax.laws.distribution import FAINT, Distribution, FirstOf
from reljax.laws.families import Exponential, PowerLaw
from reljax.numerics.derivatives import shares
from reljax.numerics.quadrature import integrate

_NEGLIGIBLE = 1e-20


class Race(NamedTuple):
    mean_time: Array
    first_wins: Array
    second_wins: Array
    failed_check: Array


def race(first: Distribution, second: Distribution, accuracy: float) -> Race:
    """Each result to this relative error, or a chance to 1e-20 if that is looser."""
    if isinstance(first, Exponential) and isinstance(second, Exponential):
        mean_time = 1 / (first.rate + second.rate)
        return Race(mean_time, *shares(first.rate, second.rate), jnp.asarray(False))

    def integrands(log_time: Array) -> list[Array]:
        time = jnp.exp(log_time)
        if isinstance(first, PowerLaw) and isinstance(second, PowerLaw):
            # Their hazards add, which saves an exponential at every node.
            hazards, slopes = zip(*(x.hazard(time, log_time) for x in (first, second)), strict=True)
            both_survive = jnp.exp(-hazards[0] - hazards[1])
            return [factor * both_survive for factor in (time, *slopes)]
        a, b = first.tails(time, log_time), second.tails(time, log_time)
        return [time * a.above * b.above, a.density * b.above, b.density * a.above]

    either = FirstOf((first, second))
    extent = lax.stop_gradient(either).extent()
    time, *wins = integrate(
        integrands,
        extent.middle - jnp.maximum(extent.reach, FAINT),
        extent.end,
        extent.width,
        max(cause.nodes for cause in either.causes()),
        vanishes_at_high=True,
    )
    failed = (
        either.fails_check(time, accuracy)
        | either.fails_check(wins[0], accuracy, _NEGLIGIBLE)
        | either.fails_check(wins[1], accuracy, _NEGLIGIBLE)
        | ~(jnp.abs(wins[0].value + wins[1].value - 1) < accuracy / 10)
    )
    return Race(time.value, *shares(wins[0].value, wins[1].value), failed)
