"""Sample quantiles without a sort, which XLA runs slowly on a CPU.

An order statistic is found bit by bit, from the top: a radix selection, after the radix exchange
sort in Knuth, The Art of Computer Programming, volume 3. Each of its 64 passes is one vectorised
count.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from reljax._numerics.kernels import FOR_GPU

_EQUAL_TANGENTS = 1e-12  # relative
_DIGIT_BITS = 4
_BITS = 64
_LAST_KEY = np.uint64(2**_BITS - 1)
_SIGN = np.uint64(2 ** (_BITS - 1))


def sample_quantile(values: Array, usable: Array, level: float) -> Array:
    """The quantile of the usable values by NumPy's default rule, type 7 of Hyndman and Fan (1996).

    Its derivative is that of the one or two values which it interpolates.
    """
    keys = jnp.where(usable, _ordered_keys(lax.stop_gradient(values)), _LAST_KEY)
    position = (usable.sum() - 1) * level
    rank = jnp.floor(position)
    lower_key = _order_statistic(keys, rank.astype(int))
    next_key = jnp.where(keys > lower_key, keys, _LAST_KEY).min()
    # The lower value serves twice if it is repeated, or if the next has no weight.
    upper_key = jnp.where(
        ((keys <= lower_key).sum() > rank + 1) | (position == rank), lower_key, next_key
    )
    lower, upper = (common_value(values, keys == key) for key in (lower_key, upper_key))
    weight = position - rank
    return jnp.where(lower_key == upper_key, lower, (1 - weight) * lower + weight * upper)


@jax.custom_jvp
def common_value(values: Array, tied: Array) -> Array:
    """The value that some equal entries share.

    If their tangents differ, a statistic of their order has a kink, and the tangent is NaN. That
    rule is not linear, so it serves forward mode only.
    """
    return values[jnp.argmax(tied)]


@common_value.defjvp
def _common_value_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    (values, tied), changes = primals, tangents[0]
    first = changes[jnp.argmax(tied)]
    parts = tied & (jnp.abs(changes - first) > _EQUAL_TANGENTS * jnp.abs(first))
    return common_value(values, tied), jnp.where(parts.any(), jnp.nan, first)


def _ordered_keys(values: Array) -> Array:
    """Unsigned integers in the same order as the floats."""
    bits = lax.bitcast_convert_type(values, jnp.uint64)
    return jnp.where(bits >= _SIGN, ~bits, bits | _SIGN)


def _order_statistic(keys: Array, rank: Array) -> Array:
    """The largest key that has at most `rank` keys below it."""
    if FOR_GPU.value:
        return _by_digits(keys, rank)

    def refine(step: Array, found: Array) -> Array:
        trial = found | (jnp.uint64(1) << (_BITS - 1 - step).astype(jnp.uint64))
        return jnp.where((keys < trial).sum() <= rank, trial, found)

    return lax.fori_loop(jnp.int32(0), jnp.int32(_BITS), refine, jnp.uint64(0))


def _by_digits(keys: Array, rank: Array) -> Array:
    """The same, several bits at a time: more comparisons, but fewer passes over the keys."""
    digits, found = jnp.arange(1, 2**_DIGIT_BITS, dtype=jnp.uint64), jnp.uint64(0)
    for shift in reversed(range(0, _BITS, _DIGIT_BITS)):
        below = (keys[None] < (found | (digits << shift))[:, None]).sum(axis=1, dtype=jnp.int32)
        found |= (below <= rank).sum().astype(jnp.uint64) << shift
    return found
