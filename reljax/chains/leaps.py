"""Finding where a chain's long-run outputs have no derivative.

If a weight of 0 is all that keeps the flow in a closed class, then the least weight above 0 lets
all of it out in the end. The long-run probabilities leap there.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from reljax.chains.chain import Chain
from reljax.chains.terms import vector
from reljax.numerics.branching import anywhere
from reljax.numerics.derivatives import moving_places, of_moving
from reljax.numerics.stochastic.closure import drains
from reljax.row import Values


def leaps(chain: Chain, values: Values) -> Array:
    """Whether they leap as the parameters that are being differentiated move, if there are any."""
    moves = (*chain.transitions, *chain.jumps)
    graph = chain.graph_of(moves)

    def weights(*point: Array) -> Array:
        return vector([move.weight for move in moves], dict(zip(chain.names, point, strict=True)))

    @jax.custom_jvp
    def found(*point: Array) -> Array:
        return jnp.zeros(())

    def rule(point: tuple[Array, ...], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
        point, moving = lax.stop_gradient(point), moving_places(tangents)
        is_open = weights(*point) > 0

        def drained() -> Array:
            # Each is nudged by an amount of its own, so that a - b leaves 0 too.
            nudged = [point[k] * (1 - 1e-9 * (k + 1)) + 1e-30 * (k + 1) for k in moving]
            return drains(graph, is_open, of_moving(moving, weights, point)(*nudged) != 0)

        leaping = lax.cond(anywhere(~is_open), drained, lambda: jnp.asarray(False))
        return leaping.astype(float), jnp.zeros(())

    found.defjvp(rule, symbolic_zeros=True)
    return found(*(values[name] for name in chain.names)) > 0 if moves else jnp.asarray(False)
