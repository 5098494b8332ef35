"""The integrals of `competing_risks` for two laws whose cumulative hazards are powers of time.

The rule is that of `_numerics.quadrature`. At a distance d in log time below its upper limit, time
and both hazards are their values there times a power of exp(-d). So nothing overflows, and each
node takes four exponentials that need few checks. It has no derivatives.
"""

import jax.numpy as jnp
from jax import Array

from reljax._numerics.quadrature import Integral, integrate_node_by_node
from reljax._numerics.special.range_reduction import (
    EXPONENT_BIAS,
    LOG2_E,
    nearest_whole,
    whole_power_of_two,
)
from reljax._numerics.special.real import split_polynomial
from reljax.laws.families import PowerLaw

# (2^r - 1) / r, highest power first: mpmath.chebyfit on ±1/2 with 9 terms.
_POWER_OF_TWO = (
    1.0203121063391729e-07, 1.3255224878668817e-06, 1.525268684626772e-05,
    0.00015403455852453838, 0.0013333558179043112, 0.009618129159402558,
    0.055504108664760424, 0.2402265069581299, 0.6931471805599453,
)  # fmt: skip


def competing_integrals(
    first: PowerLaw, second: PowerLaw, low: Array, high: Array, width: Array
) -> list[Integral]:
    """The mean time and the two probabilities. Neither hazard may be over 300 at `high`."""
    end = jnp.exp(high)
    hazards = [law.hazard(end, high)[0] for law in (first, second)]
    exponents = [-LOG2_E * power for power in (1.0, first.power, second.power)]

    def integrands(distance: Array) -> list[Array]:
        shares = [_power_of_two(exponent * distance) for exponent in exponents]
        exponent = shares[1] * (hazards[0] * -LOG2_E) + shares[2] * (hazards[1] * -LOG2_E)
        both_survive = _normal_power_of_two(exponent)
        return [share * both_survive for share in shares]

    integrals = integrate_node_by_node(integrands, high - low, width, PowerLaw.nodes)
    # The mean may be finite where the upper limit is not, and the NaN then flags the row.
    end = jnp.where(end < jnp.inf, end, jnp.nan)
    factors = end, hazards[0] * first.power, hazards[1] * second.power
    return [
        Integral(*(part * factor for part in integral))
        for integral, factor in zip(integrals, factors, strict=True)
    ]


def _power_of_two(x: Array) -> Array:
    """2^x for any x up to 1023."""
    return _normal_power_of_two(jnp.where(x < -EXPONENT_BIAS, -EXPONENT_BIAS, x))


def _normal_power_of_two(x: Array) -> Array:
    """2^x to 4e-14, for x from -1023, where it is 0, up to 1023."""
    whole = nearest_whole(x)
    return split_polynomial((*_POWER_OF_TWO, 1.0), x - whole) * whole_power_of_two(whole)
