"""The solvers behind a chain's outputs: one set for any row, and the sets of the fast paths.

A fast path leaves out code that few rows need. It flags those rows as inaccurate, and the engine
solves them again with the general set.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from reljax._core.row import Values
from reljax._markov import discontinuity, long_run, transient
from reljax._markov.chain import Chain
from reljax._markov.expressions import Means


class Solvers(NamedTuple):
    """One choice of method for each of the three tasks that a chain's outputs need."""

    long_run: Callable[[long_run.Problem, Values], tuple[Means, Array]]
    is_discontinuous: Callable[[Chain, Values], Array]
    transient: Callable[[transient.Problem, Values], Means]


GENERAL = Solvers(long_run.solve, discontinuity.is_discontinuous, transient.solve)


def fast_solvers(chain: Chain, needs_time: bool) -> Solvers | None:
    """The fast path for this chain, if there is one."""
    fast = Solvers(long_run.solve_fast, _is_discontinuous_unless_unrolled, transient.solve_sparse)
    if not needs_time:
        return fast if long_run.is_unrolled(chain) else None
    if chain.is_large:
        return None if chain.test else fast
    if transient.has_series(chain):
        return fast._replace(transient=transient.solve_by_series)
    return None


def _is_discontinuous_unless_unrolled(chain: Chain, values: Values) -> Array:
    # Unrolled code rejects a row with several closed classes, and only those can be discontinuous.
    if long_run.is_unrolled(chain):
        return jnp.asarray(False)
    return discontinuity.is_discontinuous(chain, values)
