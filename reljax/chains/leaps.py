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
from reljax.numerics.stochastic.closure import drains, roots
from reljax.row import Values


def leaps(chain: Chain, values: Values) -> Array:
    """Whether they leap along a parameter that is being differentiated. If none is, they do not."""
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

        def along_any() -> Array:
            is_root, moved = roots(graph, is_open), jnp.stack([point[k] for k in moving])
            slopes = jax.jacfwd(lambda x: of_moving(moving, weights, point)(*x))(moved)
            return lax.map(
                lambda slope: drains(graph, is_open, is_root, slope != 0), slopes.T
            ).any()

        leaping = lax.cond(anywhere(~is_open), along_any, lambda: jnp.asarray(False))
        return leaping.astype(float), jnp.zeros(())

    found.defjvp(rule, symbolic_zeros=True)
    return found(*(values[name] for name in chain.names)) > 0 if moves else jnp.asarray(False)
