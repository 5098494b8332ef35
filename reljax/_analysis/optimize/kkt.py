"""The Karush-Kuhn-Tucker (KKT) conditions, linearised and solved.

At a minimum of f, with the active constraints c = 0 and their multipliers y, the Lagrangian
L = f + y c is stationary. With its Hessian H and the constraints' Jacobian A, the step du that
cancels a change b in the Lagrangian's gradient and a change r in the constraints solves

    H du + A' dy = -b
    A du         = -r

This is the null-space method (Nocedal and Wright 2006, Numerical Optimization, section 16.2),
with projectors in place of bases, so that no shape depends on which constraints are active.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

# A pivot under this share of its diagonal entry belongs to a row that depends on earlier ones.
_DEPENDENT = 1e-12
_MAX_UNROLLED = 6


class ActiveSet(NamedTuple):
    """The geometry of the active constraints. One that is not active has a gradient of zeros."""

    pseudo_inverse: Array
    """The pseudo-inverse of A: (variables, constraints)."""
    null_projector: Array
    """Projects onto the null space of A, the steps that keep c = 0: (variables, variables)."""
    range_projector: Array
    """Projects onto the span of the constraints' gradients: (variables, variables)."""

    @classmethod
    def of(cls, jacobian: Array) -> "ActiveSet":
        """The active set with this Jacobian A: (constraints, variables)."""
        pseudo_inverse = jacobian.T @ _inverse(jacobian @ jacobian.T)[0]
        range_projector = pseudo_inverse @ jacobian
        return cls(pseudo_inverse, _identity(jacobian.shape[1]) - range_projector, range_projector)

    def multipliers(self, gradient: Array) -> Array:
        """The y that brings `gradient` + A' y nearest to zero."""
        return -gradient @ self.pseudo_inverse

    def step(self, hessian: Array, gradient_change: Array, constraint_change: Array) -> Array:
        """The solution du for H, b and r. A second axis of b and r holds several systems."""
        return self.step_and_concavity(hessian, gradient_change, constraint_change)[0]

    def step_and_concavity(
        self, hessian: Array, gradient_change: Array, constraint_change: Array
    ) -> tuple[Array, Array]:
        """du, and a number that is 0 if H is positive semidefinite along the constraints."""
        null = self.null_projector
        # The projected Hessian is singular on the range space, so the identity is added there.
        reduced_inverse, remainder = _inverse(null @ hessian @ null + self.range_projector)
        range_step = -self.pseudo_inverse @ constraint_change
        reduced_gradient = null @ (gradient_change + hessian @ range_step)
        return range_step - null @ (reduced_inverse @ reduced_gradient), jnp.abs(remainder).max()


def _identity(size: int) -> Array:
    """A constant, where `jnp.eye` would be traced."""
    return jnp.asarray(np.eye(size))


def _inverse(matrix: Array) -> tuple[Array, Array]:
    """Invert a positive semidefinite matrix by Gaussian elimination, leaving out dependent rows.

    So a repeated or inactive constraint restricts nothing, and a variable with no effect stays put.
    The second result is what could not be eliminated, which is 0 for such a matrix.
    """
    size = len(matrix)

    def eliminate(k: Array | int, state: tuple[Array, ...]) -> tuple[Array, ...]:
        reduced, basis, inverse = state
        pivot = reduced[k, k]
        weight = jnp.where(pivot > _DEPENDENT * jnp.abs(matrix[k, k]), 1 / pivot, 0.0)
        factors = weight * reduced[:, k]
        return (
            reduced - jnp.outer(factors, reduced[k]),
            basis - jnp.outer(factors, basis[k]),
            inverse + weight * jnp.outer(basis[k], basis[k]),
        )

    state: tuple[Array, ...] = matrix, _identity(size), jnp.zeros_like(matrix)
    if size > _MAX_UNROLLED:
        state = lax.fori_loop(0, size, eliminate, state)
    else:
        for k in range(size):
            state = eliminate(k, state)
    return state[2], state[0]
