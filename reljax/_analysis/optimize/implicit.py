"""The optimum's Jacobian, by the implicit function theorem.

The optimum u(p) meets the KKT conditions at every value of the inputs p. Differentiating them
gives the system of `kkt`, with b = d2L / du dp and r = dc / dp (Fiacco 1983, Introduction to
Sensitivity and Stability Analysis in Nonlinear Programming, chapter 3). The steps that led to the
optimum play no part.

The merit (see `merit`) and the constraints are expanded to second order at two points, just to
either side of the optimum. Their mean is the expansion at the optimum. A difference in their
gradients shows a kink, which becomes one more active constraint: that its two sides stay equal. A
difference in their values shows a jump, where the optimum has no derivative.

Throughout, x are the continuous variables, u their coordinates (see `scale`), and p the inputs that
are being differentiated by.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from functools import reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from reljax._analysis.optimize.kkt import ActiveSet
from reljax._analysis.optimize.merit import (
    FEASIBLE,
    OFF_BY_FACTOR,
    Probe,
    needed_names,
    objective,
    violation,
)
from reljax._analysis.optimize.problem import Problem, Variable
from reljax._core.row import RowFunction, Values
from reljax._numerics.scalars import entry_by_entry

# Distances in the variables' coordinates: to either side of a kink, and to an active constraint.
_ASIDE, _ACTIVE = 1e-8, 1e-7
# Between the two sides, a scaled term or gradient that is continuous changes by less than this.
_MAX_SMOOTH_CHANGE = 100 * _ASIDE
# The largest scaled gradient of the Lagrangian that still counts as zero.
_STATIONARY = 1e-3
# The rounding error in the logarithm of a ratio near 1.
_ROUNDING = 1e-15
# The least dx/du, relative to x, at which a step aside reaches another float, and the least at
# which floats lie close enough together to place the optimum.
_MIN_DX_DU, _MIN_RESOLVED = 1e-7, 1e-13

Terms = Callable[[list[Array]], list[Array]]
"""The merit and then each constraint's violation, from u followed by p."""


class _Expansion(NamedTuple):
    """The `Terms` and their derivatives. For both sides of the optimum, a first axis is added."""

    value: Array
    """(terms,)"""
    du: Array
    """(terms, variables)"""
    dp: Array
    """(terms, inputs)"""
    du_du: Array
    """(terms, variables, variables)"""
    du_dp: Array
    """(terms, variables, inputs)"""


def optimum_jacobian(
    function: RowFunction,
    problem: Problem,
    inputs: Values,
    optimum: Probe,
    perturbed: Sequence[str],
) -> list[list[Array]]:
    """For each perturbed input, the derivatives of the continuous variables by it.

    They are NaN where the optimum rests on something that has no derivative, such as a jump.
    """
    near = Neighbourhood(function, problem, inputs, optimum, perturbed)
    count, x = len(problem.continuous), near.x
    own_dx_du = [optimum.dx_du[v.name] for v in problem.continuous]
    dx_du = [jnp.maximum(own_dx_du[i], _MIN_DX_DU * jnp.abs(x[i])) for i in range(count)]

    def terms(point: list[Array]) -> list[Array]:
        moved = [x[i] + dx_du[i] * point[i] for i in range(count)]
        return _terms(problem, near.values(moved, point[count:]), optimum.tier)

    # No kink is likely to run along a direction whose components are in irrational ratios.
    aside = [_ASIDE * math.exp(-i / math.pi) * near.free[i] for i in range(count)]
    derivatives = _derivatives(terms, aside, near.p)
    tiers = [violation(problem, c, {**inputs, **optimum.values}).tier for c in problem.constraints]

    def solve() -> list[list[Array]]:
        free = jnp.stack(near.free)
        sides = _expansion(derivatives, free)
        rounding = jnp.where(jnp.stack([FEASIBLE, *tiers]) == OFF_BY_FACTOR, _ROUNDING, 0.0)
        du_dp, merit_dp = _solve_kkt(sides, rounding, optimum.tier == FEASIBLE, problem.accuracy)
        resolved = (~free | (jnp.stack(own_dx_du) >= _MIN_RESOLVED * jnp.abs(jnp.stack(x)))).all()
        dx_dp = jnp.where(resolved, jnp.stack(dx_du)[:, None] * du_dp, jnp.nan)
        jacobian = near.jacobian(dx_dp, merit_dp)
        return [[jacobian[i, k] for i in range(count)] for k in range(len(perturbed))]

    return entry_by_entry(solve)


class Neighbourhood:
    """The row's function around its optimum, in the continuous variables x and the inputs p.

    A variable that rests on a bound that is perturbed moves with it.
    """

    def __init__(
        self,
        function: RowFunction,
        problem: Problem,
        inputs: Values,
        optimum: Probe,
        perturbed: Sequence[str],
    ) -> None:
        self.function, self.problem, self.perturbed = function, problem, list(perturbed)
        self.at = {**inputs, **{v.name: optimum.values[v.name] for v in problem.variables}}
        self.x = [self.at[v.name] for v in problem.continuous]
        self.p = [self.at[name] for name in perturbed]
        self.free = [v.inside(self.at[v.name], self.at) for v in problem.continuous]

    def values(self, x: Iterable[Array], p: Iterable[Array]) -> Values:
        at = {**self.at, **dict(zip(self.perturbed, p, strict=True))}
        for variable, value in zip(self.problem.continuous, x, strict=True):
            for bound in filter(self.perturbed.__contains__, variable.bound_names):
                value += jnp.where(self._rests_on(variable, bound), at[bound] - self.at[bound], 0.0)
            at[variable.name] = value
        return self.function(at, needed_names(self.problem)).values

    def jacobian(self, of_free: Array, merit_dp: Array) -> Array:
        """dx/dp, from that of the free variables and the derivative of the optimal merit by p."""
        jacobian = jnp.where(jnp.stack(self.free)[:, None], of_free, 0.0)
        rows, columns = np.indices(jacobian.shape)
        for i, variable in enumerate(self.problem.continuous):
            low, high = variable.bounds(self.at)
            for bound, is_upper in zip(variable.bound_names, (False, True), strict=True):
                if bound in self.perturbed:
                    k = self.perturbed.index(bound)
                    # Of two equal bounds, it follows the one that it presses against.
                    presses = (low < high) | ((merit_dp[k] < 0) == is_upper)
                    follows = self._rests_on(variable, bound) & presses
                    column = jnp.where(follows, jnp.where(rows == i, 1.0, jacobian), 0.0)
                    jacobian = jnp.where(columns == k, column, jacobian)
        return jacobian

    def _rests_on(self, variable: Variable, bound: str) -> Array:
        return self.at[variable.name] == self.at[bound]


def _terms(problem: Problem, values: Values, tier: Array) -> list[Array]:
    """The merit, then each constraint's violation.

    In an infeasible row, the merit is the worst violation in the optimum's tier.
    """
    merit = objective(problem, values)
    if not problem.constraints:
        return [merit]
    violations = [violation(problem, c, values) for c in problem.constraints]
    worst = reduce(jnp.maximum, (jnp.where(v.tier == tier, v.amount, -jnp.inf) for v in violations))
    return [jnp.where(tier == FEASIBLE, merit, worst), *(v.amount for v in violations)]


def _derivatives(terms: Terms, aside: list[Array], p: list[Array]) -> list[list[Array]]:
    """The terms, their derivatives by u_i, by z_j and by both, where z is u followed by p.

    Forward mode is applied twice. Each array runs through both sides, i and j, in that order. They
    are taken in turn, so that the model is compiled with no axis but that of the rows.
    """
    count, size = len(aside), len(aside) + len(p)

    def step(number: Array) -> list[list[Array]]:
        sign = jnp.where(number < count * size, 1.0, -1.0)
        i, j = lax.rem(lax.div(number, size), count), lax.rem(number, size)
        by_u, by_z = ([jnp.where(axis == k, 1.0, 0.0) for k in range(size)] for axis in (i, j))

        def first_order(z: list[Array]) -> tuple[list[Array], list[Array]]:
            return jax.jvp(lambda u: terms(u + z[count:]), [z[:count]], [by_u[:count]])

        (value, du), (dz, du_dz) = jax.jvp(first_order, [[sign * u for u in aside] + p], [by_z])
        return [value, du, dz, du_dz]

    return lax.map(step, jnp.arange(2 * count * size))


def _expansion(derivatives: list[list[Array]], free: Array) -> _Expansion:
    """Arrange `_derivatives`. A variable on a bound gets zeros, even if its own overflow."""
    count = len(free)
    # Each as [side, term, i, j].
    value, du, dz, du_dz = (
        jnp.stack([term.reshape(2, count, -1) for term in terms], 1) for terms in derivatives
    )
    du_dz = jnp.where(free[None, None, :, None], du_dz, 0.0)
    return _Expansion(
        value=value[:, :, 0, 0],
        du=jnp.where(free[None, None, :], du[:, :, :, 0], 0.0),
        dp=dz[:, :, 0, count:],
        du_du=jnp.where(free[None, None, None, :], du_dz[..., :count], 0.0),
        du_dp=du_dz[..., count:],
    )


def _solve_kkt(
    sides: _Expansion, rounding: Array, feasible: Array, accuracy: float
) -> tuple[Array, Array]:
    """Solve the linearised KKT conditions: du/dp, and dL/dp times a positive factor.

    du/dp is NaN if the point is not stationary or a term jumps there. `rounding` is the absolute
    error of each term.
    """
    objective_dp = sides.dp[:, 0].mean(0)
    sides, unit = _active_and_scaled(sides, rounding, feasible)
    centre = jax.tree.map(lambda x: x.mean(0), sides)
    difference = jax.tree.map(lambda x: x[0] - x[1], sides)
    noise = accuracy * jnp.abs(centre.value)

    # The constraints are the terms after the merit, and the difference across the first kink.
    kinked = jnp.abs(difference.du).sum(1) > _MAX_SMOOTH_CHANGE + noise
    kink = _weighted(
        difference, kinked & ~(np.tri(len(kinked), k=-1, dtype=bool) & kinked[None]).any(1)
    )
    constraints = jax.tree.map(
        lambda x, k: jnp.concatenate([x[1:], k.sum(0, keepdims=True)]), centre, kink
    )
    active = ActiveSet.of(constraints.du)
    multipliers = active.multipliers(centre.du[0])
    hessian = centre.du_du[0] + jnp.tensordot(multipliers, constraints.du_du, 1)
    mixed = centre.du_dp[0] + jnp.tensordot(multipliers, constraints.du_dp, 1)
    du_dp = active.step(hessian, mixed, constraints.dp)

    stationary = jnp.abs(active.null_projector @ centre.du[0]).sum() <= _STATIONARY + noise[0]
    jumps = jnp.abs(difference.value) > _MAX_SMOOTH_CHANGE + 2 * noise + rounding * unit
    merit_dp = jnp.where(unit[0] > 0, centre.dp[0] + multipliers @ constraints.dp, objective_dp)
    return jnp.where(stationary & ~jumps.any(), du_dp, jnp.nan), merit_dp


def _active_and_scaled(
    sides: _Expansion, rounding: Array, feasible: Array
) -> tuple[_Expansion, Array]:
    """The expansion with inactive constraints zeroed and other terms scaled, and the scale factors.

    Each scaled term has derivatives of size 1, so that products neither overflow nor underflow.
    """
    steepness = jnp.abs(sides.du).sum(2).mean(0)
    near = jnp.abs(sides.value.mean(0)) <= _ACTIVE * steepness + rounding * (steepness > 0)
    is_active = (feasible & near) | (np.arange(len(near)) == 0)
    size = jnp.where(is_active, steepness + jnp.abs(sides.du_du).sum((0, 2, 3)), 0.0)
    unit = jnp.where(size > 0, 1 / size, 0.0)
    return jax.vmap(lambda side: _weighted(side, is_active, unit))(sides), unit


def _weighted(expansion: _Expansion, kept: Array, weight: Array | float = 1.0) -> _Expansion:
    """The `kept` terms times their weights, and zeros for the others."""
    weights = jnp.broadcast_to(weight, kept.shape)
    one_term = jax.vmap(lambda x, keep, factor: jnp.where(keep, factor * x, 0.0))
    return jax.tree.map(lambda x: one_term(x, kept, weights), expansion)
