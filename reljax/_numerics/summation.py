"""Gauss-Lobatto quadrature for short integrals, and Gauss quadrature for long sums.

A sum of smooth terms is an integral over a discrete measure, so it has a Gauss rule:

    f(0) + f(1) + ... + f(N - 1) ≈ Σ w_k f(x_k),

where the x_k are the zeros of a Gram (discrete Legendre) polynomial. Nodes and weights come from
the Jacobi matrix: Golub and Welsch, "Calculation of Gauss quadrature rules", Mathematics of
Computation 23 (1969).

Each rule estimates its error by the two highest coefficients of the polynomial through its nodes.
It is exact to about twice that degree, so the true error for a smooth function is far smaller.
"""

from functools import cache
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.polynomial import legendre

from reljax._numerics.kernels import FOR_GPU

CELL_NODES = 8
BLOCK_NODES = 16
# Block lengths rise by half octaves. Past this many the scaled rule changes by under 1e-13.
_TABULATED = 96


class CellRule(NamedTuple):
    """The Gauss-Lobatto rule on [0, 1], whose first and last nodes are the ends.

    Its methods take the integrand's values along the last axis.
    """

    nodes: np.ndarray
    running: np.ndarray
    """The matrix from values to the integrals from 0 to each node, as [value, upper limit]."""
    highest: np.ndarray
    """The matrix from values to the two highest Legendre coefficients, as [node, 2]."""

    def integral(self, values: Array) -> Array:
        return values @ self.running[:, -1]

    def running_integral(self, values: Array) -> Array:
        return values @ self.running

    def error_estimate(self, values: Array) -> Array:
        return jnp.abs(values @ self.highest).sum(axis=-1)


@cache
def cell_rule() -> CellRule:
    inner = np.sort(legendre.legroots(legendre.legder(np.eye(CELL_NODES)[-1])).real)
    nodes = np.concatenate([[-1.0], inner, [1.0]])
    to_coefficients = np.linalg.inv(legendre.legvander(nodes, CELL_NODES - 1))
    running = legendre.legval(nodes, legendre.legint(to_coefficients, lbnd=-1)) / 2
    running[:, 0] = 0
    return CellRule((nodes + 1) / 2, running, to_coefficients[-2:].T)


class Block(NamedTuple):
    """The Gauss rule for a sum over i = 0, 1, ..., length - 1. Its nodes are not integers.

    The basis is that of the Gram polynomials, which are orthonormal over those points.
    """

    length: Array
    nodes: Array
    weights: Array
    basis: Array
    """The value of each polynomial at each node, as [degree, node]."""
    basis_at_end: Array
    """The value of each polynomial at i = length."""
    coupling: Array
    """The off-diagonal of the running mean, which is tridiagonal in this basis."""

    def coefficients(self, terms: Array) -> Array:
        return (terms * jnp.broadcast_to(self.weights / self.length, terms.shape)) @ self.basis.T

    def error_estimate(self, terms: Array) -> Array:
        """The error estimate for one term. That for the sum is `length` times as large."""
        return jnp.abs(self.coefficients(terms)[..., -2:]).sum(axis=-1)

    def recur(self, start: Array, kept: Array, added: Array) -> tuple[Array, Array]:
        """Solve y(i + 1) = kept (y(i) + added(i)) for y at the nodes and at the end.

        This is the discrete form of Radau collocation: stable for any `kept` from 0 to 1 and any
        length, and exact at the end to twice the degree.
        """
        off, corner = self.length * self.coupling[:-1], self.length * self.coupling[-1]
        diagonal = jnp.full(BLOCK_NODES, -0.5).at[0].add(self.length / 2).at[-1].add(corner)
        source = kept * self.coefficients(added)
        right = diagonal * source + jnp.pad(off * source[:-1], (1, 0))
        right = (right - jnp.pad(off * source[1:], (0, 1))).at[0].add(start)
        found = _solve_skew(1 + (1 - kept) * diagonal, (1 - kept) * off, right)
        return found @ self.basis, found @ self.basis_at_end


def block(at_most: Array) -> Block:
    """The rule for the longest tabulated length up to `at_most`, and at least `BLOCK_NODES`."""
    level = jnp.maximum(jnp.floor(2 * jnp.log2(at_most / BLOCK_NODES)), 0.0)
    length = jnp.round(BLOCK_NODES * jnp.exp2(level / 2))
    rule = jnp.asarray(_scaled_rules())[jnp.minimum(level, _TABULATED - 1).astype(int)]
    nodes, weights, at_end, coupling = rule[:4]
    places = (length - 1) / 2 + length * nodes
    return Block(length, places, length * weights, rule[4:], at_end, coupling)


@cache
def _scaled_rules() -> np.ndarray:
    """The Golub-Welsch rules on points scaled into (-1/2, 1/2), as [level, row, node].

    The rows are the nodes, the weights, `basis_at_end`, `coupling`, and then the rows of `basis`.
    """
    n = np.arange(1, BLOCK_NODES)
    rules = []
    for level in range(_TABULATED):
        length = round(BLOCK_NODES * 2 ** (level / 2))
        jacobi = n / 2 * np.sqrt((1 - (n / length) ** 2) / (4 * n**2 - 1))
        nodes, vectors = np.linalg.eigh(np.diag(jacobi, -1))
        end = 0.5 + 0.5 / length
        at_end = [1.0, end / jacobi[0]]
        for k in n[:-1]:
            at_end.append((end * at_end[k] - jacobi[k - 1] * at_end[k - 1]) / jacobi[k])
        # The first polynomial beyond the basis is replaced by the last one, matched at the end.
        corner = end - jacobi[-1] * at_end[-2] / at_end[-1]
        coupling = np.append(jacobi / n, corner / BLOCK_NODES)
        rules.append(np.vstack([nodes, vectors[0] ** 2, at_end, coupling, vectors / vectors[0]]))
    return np.array(rules)


def _solve_skew(diagonal: Array, below: Array, right: Array) -> Array:
    """Solve a tridiagonal system by the Thomas algorithm.

    The subdiagonal is `below` and the superdiagonal is minus that. With a positive diagonal, such a
    system needs no pivoting.
    """

    def eliminate(last: Array, row: Array) -> tuple[Array, Array]:
        reduced = jnp.stack([row[3], row[2] - row[1] * last[1]]) / (row[0] + row[1] * last[0])
        return reduced, reduced

    def substitute(later: Array, row: Array) -> tuple[Array, Array]:
        found = row[1] + row[0] * later
        return found, found

    rows = jnp.stack([diagonal, jnp.pad(below, (1, 0)), right, jnp.pad(below, (0, 1))], axis=1)
    reduced = lax.scan(eliminate, jnp.zeros(2), rows, unroll=FOR_GPU.value)[1]
    return lax.scan(substitute, jnp.zeros(()), reduced, reverse=True, unroll=FOR_GPU.value)[1]
