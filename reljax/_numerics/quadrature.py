"""The trapezoidal rule after an exponential change of variable, with a fixed number of nodes.

    x = high - width (exp(s) - 1),    ∫ f(x) dx = width ∫ f(x(s)) exp(s) ds,    s evenly spaced.

The nodes thin out geometrically below the upper limit. This suits an integrand whose sharp features
all lie within a few tens of their own widths of that limit. For an analytic integrand the error
falls exponentially with the number of nodes: Trefethen and Weideman, "The exponentially convergent
trapezoidal rule", SIAM Review 56 (2014).
"""

from collections.abc import Callable, Sequence
from functools import cache, partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from reljax._numerics.addition import total
from reljax._numerics.branching import with_shortcut
from reljax._numerics.kernels import FOR_GPU
from reljax._numerics.special.real import log

# Where the integrand does not vanish at the upper limit, this many extra nodes cluster there.
_CLUSTERED_NODES = 24
# The step of the change of variable that clusters them, and where the clustering sets in.
_CLUSTER_STEP, _CLUSTER_OFFSET = 0.25, 2.25
# A block fills a vector register. Only the cheap integrands, with few nodes, gain by blocks.
_BLOCK, _MAX_IN_BLOCKS = 8, 96
_PASSES, _NODES_PER_PASS = 12, 64
# With fewer a CPU waits on one node's long chain of products, and more spill its registers.
_NODES_PER_STEP = 4


class Integral(NamedTuple):
    """The value of an integral, with two absolute error estimates."""

    value: Array
    coarse_error: Array
    """The error of the rule on every other node. Halving the step about squares a relative one."""
    truncation_error: Array
    """The size of the first and last terms, which estimates what lies beyond the limits."""


def integrate(
    integrands: Callable[[Array], Sequence[Array]],
    low: Array,
    high: Array,
    width: Array,
    nodes: int,
    *,
    vanishes_at_high: bool,
) -> list[Integral]:
    """Integrate functions that are negligible at `low`. Steps grow from `width` below `high`.

    `integrands` maps the nodes to each function's values there. Derivatives are those of the
    integrands and of `high`: the spacing of the nodes is held fixed.
    """
    abscissas, steps = _unit_rule(nodes, vanishes_at_high)
    width = lax.stop_gradient(width)
    span = lax.stop_gradient(log(1 + (high - low) / width))
    in_blocks = vanishes_at_high and nodes <= _MAX_IN_BLOCKS and nodes % _BLOCK == 0
    in_blocks &= not FOR_GPU.value  # whose compiler takes many minutes over the blocks' slices
    growth = _geometric(span, abscissas) if in_blocks else jnp.exp(span * abscissas)
    sums: Callable[[Array], list[Array]] = partial(_sums, steps=steps)
    if in_blocks:
        sums = with_shortcut(partial(_sums_by_blocks, step=steps[0]), sums)
    integrals = []
    for values in integrands(high - width * (growth - 1)):
        value, *errors = (x * (width * span) for x in sums(values * growth))
        coarse, first, last = map(jnp.abs, errors)
        integrals.append(Integral(value, coarse, first + last))
    return integrals


def integrate_node_by_node(
    integrands: Callable[[Array], Sequence[Array]], length: Array, width: Array, nodes: int
) -> list[Integral]:
    """The rule of `integrate` as a loop, for cheap functions that vanish at both limits.

    `integrands` takes one distance below the upper limit, and `length` is that of the lower. No
    array of nodes is made, so under vmap the work stays in registers. It is not for derivatives.
    """
    assert nodes % _NODES_PER_STEP == 0
    step = log(1 + length / width) / nodes
    ratio = jnp.exp(step)

    def terms(growth: Array) -> list[Array]:
        return [growth * value for value in integrands(width * growth - width)]

    def add_nodes(_: int, state: tuple[Array, list[Array], list[Array]]) -> Any:
        growth, these, others = state
        for _ in range(_NODES_PER_STEP):
            growth *= ratio
            these, others = others, [*map(jnp.add, these, terms(growth))]
        return growth, these, others

    first = terms(ratio)
    zeros = [*map(jnp.zeros_like, first)]
    start = jnp.ones_like(ratio), zeros, zeros
    growth, odd, even = lax.fori_loop(0, nodes // _NODES_PER_STEP, add_nodes, start)
    return [
        Integral(*(width * step * x for x in (a + b, jnp.abs(a - b), jnp.abs(c) + jnp.abs(d))))
        for a, b, c, d in zip(odd, even, first, terms(growth), strict=True)
    ]


def integrate_in_passes(
    integrands: Callable[[Array], Sequence[Array]], low: Array, high: Array, width: Array
) -> Array:
    """The rule of `integrate` on many more nodes, for functions negligible at both limits.

    The nodes are taken a few at a time, to bound the memory, and are held fixed under
    differentiation.
    """
    low, high, width = lax.stop_gradient((low, high, width))
    span = log(1 + (high - low) / width)
    abscissas, steps = _unit_rule(_PASSES * _NODES_PER_PASS, vanishes_at_zero=True)

    def one_pass(abscissas: Array) -> Array:
        growth = jnp.exp(span * abscissas)
        return jnp.stack(integrands(high - width * (growth - 1))) @ growth

    return lax.map(one_pass, abscissas.reshape(_PASSES, -1)).sum(axis=0) * (steps[0] * width * span)


def _geometric(rate: Array, abscissas: np.ndarray) -> Array:
    """exp(rate * places) for even steps, as each block's last entry times a shared pattern."""
    lasts = jnp.exp(rate * abscissas[_BLOCK - 1 :: _BLOCK])
    pattern = jnp.exp(rate * (abscissas[:_BLOCK] - abscissas[_BLOCK - 1]))
    return jnp.concatenate([lasts[k] * pattern for k in range(len(lasts))])


def _sums(terms: Array, steps: np.ndarray) -> list[Array]:
    """The weighted sum, the same with alternating signs, and its first and last terms."""
    # One product with a constant matrix is faster on a CPU than separate sums.
    weights = np.zeros((len(steps), 4))  # [node, result]
    weights[:, 0], weights[:, 1] = steps, steps * (-1.0) ** np.arange(len(steps))
    weights[0, 2], weights[-1, 3] = steps[0], steps[-1]
    return list(terms @ weights)


def _sums_by_blocks(terms: Array, step: float) -> list[Array]:
    """`_sums` for even steps. It is faster, except in reverse mode."""
    lanes = total(terms[k : k + _BLOCK] for k in range(0, len(terms), _BLOCK))
    even, odd = (total(lanes[k] for k in range(first, _BLOCK, 2)) for first in (0, 1))
    return [step * x for x in (even + odd, even - odd, terms[0], terms[-1])]


@cache
def _unit_rule(nodes: int, vanishes_at_zero: bool) -> tuple[np.ndarray, np.ndarray]:
    """Nodes and weights on (0, 1]. Extra nodes cluster at 0, unless the integrand is 0 there."""
    if vanishes_at_zero:
        return np.arange(1, nodes + 1) / nodes, np.full(nodes, 1 / nodes)
    # Softplus of a double exponential: even steps on the right, 1e-14 of a step on the left.
    s = _CLUSTER_STEP * np.arange(1 - _CLUSTERED_NODES, nodes + 1)
    inner = s - np.exp(-s - _CLUSTER_OFFSET)
    abscissas = np.logaddexp(0, inner)
    steps = _CLUSTER_STEP * (1 + np.exp(-s - _CLUSTER_OFFSET)) / (1 + np.exp(-inner))
    return abscissas / abscissas[-1], steps / abscissas[-1]
