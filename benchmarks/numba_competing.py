"""Two competing Weibull laws in Numba, by the quadrature that reljax uses.

Numba calls the C library for each exponential unless it finds Intel's SVML, so that is written out,
with a polynomial as short as reljax's. LLVM then vectorises each loop over a block of rows.
"""

import math

import mpmath as mp
import numba
import numpy as np
from numba.extending import intrinsic

from reljax.laws.distribution import LEFT_TAIL_EFOLDS, NEGLIGIBLE_HAZARD
from reljax.laws.families import Weibull

OPTIONS = {"fastmath": True, "error_model": "numpy"}
NODES = Weibull.nodes
BLOCK = 256
BITS, LAST = 1 / math.log(2), math.log(NEGLIGIBLE_HAZARD)
with mp.workdps(40):
    POLYNOMIAL = tuple(map(float, mp.chebyfit(lambda r: 2**r, [-0.5, 0.5], 10)))
ROUNDER = 1.5 * 2**52


@intrinsic
def times_power_of_two(context, x, shifted):
    """x 2^k, where `shifted` is k + ROUNDER, and so has k in its lowest bits."""

    def generate(context, builder, signature, arguments):
        integer = context.get_value_type(numba.int64)
        bits, power = (builder.bitcast(each, integer) for each in arguments)
        return builder.bitcast(
            builder.add(bits, builder.shl(power, integer(52))), arguments[0].type
        )

    return numba.float64(numba.float64, numba.float64), generate


# Full fastmath would cancel the two uses of ROUNDER.
@numba.njit(fastmath={"contract", "nnan", "ninf", "nsz"}, error_model="numpy")
def exp2(x):
    """For x between -1000 and 1000."""
    shifted = x + ROUNDER
    r, found = x - (shifted - ROUNDER), POLYNOMIAL[0]
    for k in range(1, len(POLYNOMIAL)):
        found = found * r + POLYNOMIAL[k]
    return times_power_of_two(found, shifted)


@numba.njit(parallel=True, **OPTIONS)
def two_weibulls(shape1, scale1, shape2, scale2, out):
    """The rows of `out` become the mean time to a failure, and the chance of each cause."""
    for block in numba.prange(len(shape1) // BLOCK):
        # (time and the two hazards, row of the block)
        slopes, at_end, shares, sums = np.zeros((4, 3, BLOCK))
        ratio, growth, weight = np.ones((3, BLOCK))
        for j in range(BLOCK):
            i = block * BLOCK + j
            k1, k2, a1, a2 = shape1[i], shape2[i], math.log(scale1[i]), math.log(scale2[i])
            high, width = min(a1 + LAST / k1, a2 + LAST / k2), 1 / max(k1, k2)
            low = min(a1, a2) - LEFT_TAIL_EFOLDS / min(k1, k2, 1.0)
            step = math.log(1 + (high - low) / width) / NODES
            ratio[j], weight[j] = math.exp(step), step * width
            for k, power, origin in ((0, 1.0, 0.0), (1, k1, a1), (2, k2, a2)):
                slopes[k, j], at_end[k, j] = power * width * BITS, math.exp(power * (high - origin))
        for _ in range(NODES):
            for j in range(BLOCK):
                growth[j] *= ratio[j]
            for k in range(3):
                for j in range(BLOCK):
                    shares[k, j] = exp2(max(slopes[k, j] * (1 - growth[j]), -1000.0))
            for j in range(BLOCK):
                hazard = at_end[1, j] * shares[1, j] + at_end[2, j] * shares[2, j]
                mass = growth[j] * exp2(-BITS * hazard)
                for k in range(3):
                    sums[k, j] += shares[k, j] * mass
        for j in range(BLOCK):
            i = block * BLOCK + j
            for k, power in ((0, 1.0), (1, shape1[i]), (2, shape2[i])):
                out[k, i] = power * at_end[k, j] * sums[k, j] * weight[j]
    return out
