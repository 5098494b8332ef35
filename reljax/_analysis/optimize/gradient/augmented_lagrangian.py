"""A local minimum, roughly, by the augmented Lagrangian method with L-BFGS inside.

For multipliers y and a penalty r, L-BFGS minimises

    f + r / 2 * sum(max(0, c + y / r) ** 2)

over the box, by projection. Then y becomes max(0, y + r c), and r grows if the constraints did not
improve (Birgin and Martínez 2014, Practical Augmented Lagrangian Methods for Constrained
Optimization, chapter 4). Both levels share one loop, in which each turn evaluates the model once,
so that no row waits for another's line search.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from reljax._analysis.optimize.gradient.program import NEGLIGIBLE, Program
from reljax._analysis.optimize.merit import FEASIBLE, INVALID, OFF_BY_FACTOR, choose
from reljax._analysis.optimize.scale import Scale
from reljax._numerics.branching import anywhere

_REMEMBERED_STEPS = 8
_MAX_EVALUATIONS, _MORE_FOR_EACH_VARIABLE = 400, 5
# The penalty, relative to the size of the objective's gradient: at first, its growth, and the
# value at which the constraints are taken to be out of reach.
_FIRST_PENALTY, _PENALTY_GROWTH, _MAX_PENALTY = 10.0, 10.0, 1e12
# The penalty grows unless the constraints' residual has fallen to this share.
_PROGRESS = 0.5
# The multipliers are updated once the gradient is under this share of what that would change.
_INNER_TOLERANCE = 0.5
# The longest step in any coordinate. It shrinks after a step that failed, and grows back.
_MAX_RADIUS, _SHRINK, _GROW = 2.0, 0.4, 3.0
# As multiples of the tolerance: a step that is as good as none, and a violation that is.
_STALLED, _NEARLY_FEASIBLE = 0.01, 10.0
# A variable this near a bound is taken to be on it (Bertsekas 1982, Projected Newton methods for
# optimization problems with simple constraints).
_NEAR_BOUND = 1e-6
# A step is taken to change the derivative along it by at least this share.
_MIN_CURVATURE = 0.01
_ROUNDING = 1e-15


class Estimate(NamedTuple):
    """Of a local minimum. Estimates compare as probes do."""

    u: Array
    multipliers: Array
    tier: Array
    merit: Array
    """The objective, corrected to first order for the constraints; or the violations' norm."""
    error: Array
    """Of the merit, generously."""
    finished: Array
    """Whether the method stopped by itself."""


class _Point(NamedTuple):
    u: Array
    terms: Array
    jacobian: Array
    """(terms, variables)"""

    @property
    def steepness(self) -> Array:
        """The size of each term's gradient."""
        return jnp.abs(self.jacobian).sum(1)


class _Subproblem(NamedTuple):
    multipliers: Array
    relative_penalty: Array
    objective_size: Array
    """That of its gradient, lately."""
    residual: Array
    """How far the constraints were from complementarity when it was set up."""

    @property
    def penalty(self) -> Array:
        return self.relative_penalty * self.objective_size

    def next_multipliers(self, point: _Point) -> Array:
        return jnp.maximum(self.multipliers + self.penalty * point.terms[1:], 0.0)

    def residuals(self, point: _Point) -> Array:
        return jnp.abs(jnp.maximum(point.terms[1:], -self.multipliers / self.penalty))

    def value(self, point: _Point) -> Array:
        shifted = jnp.maximum(point.terms[1:] + self.multipliers / self.penalty, 0.0)
        return point.terms[0] + self.penalty / 2 * (shifted**2).sum()

    def gradient(self, point: _Point) -> Array:
        weights = jnp.append(1.0, self.next_multipliers(point))
        return (weights[:, None] * point.jacobian).sum(0)


class _State(NamedTuple):
    point: _Point
    subproblem: _Subproblem
    unit: Array
    """Of the gradients that L-BFGS sees, whose squares must not underflow."""
    direction: Array
    radius: Array
    valid: Array
    done: Array


def local_minimum(
    program: Program, start: Array, multipliers: Array, tolerance: Array, wanted: Array
) -> Estimate:
    """A row in which it is not `wanted`, or whose start is invalid, gets an invalid estimate."""
    scale, count = program.scale, len(start)
    limit = _MAX_EVALUATIONS + _MORE_FOR_EACH_VARIABLE * count

    def advance(loop: tuple[_State, Any]) -> tuple[_State, Any]:
        state, memory = loop
        first = memory.count == 0
        length = jnp.abs(state.direction).max()
        step = state.direction * jnp.where(length > state.radius, state.radius / length, 1.0)
        u = jnp.clip(state.point.u + step, scale.start, scale.end)
        found, jacobian = program.first_order(u)
        trial = _Point(u, found.terms, jacobian)
        old = choose(first, _begun(state, trial, found.valid), state)

        accepted = found.valid & (old.subproblem.value(trial) < old.subproblem.value(old.point))
        point, other = choose(accepted, (trial, old.point), (old.point, trial))
        length = jnp.minimum(length, old.radius)
        radius = jnp.where(accepted, jnp.maximum(old.radius, _GROW * length), _SHRINK * length)
        stalled = ~first & (length <= _STALLED * tolerance)
        subproblem, solved, converged = _updated(old.subproblem, point, scale, stalled, tolerance)
        radius = jnp.where(first | solved, _MAX_RADIUS, jnp.minimum(radius, _MAX_RADIUS))

        gradient = subproblem.gradient(point) / old.unit
        # An invalid point counts as one from which the way leads back as steeply.
        other_gradient = jnp.where(found.valid, subproblem.gradient(other) / old.unit, -gradient)
        free = _is_free(point, gradient * old.unit, scale)
        direction, memory = _direction(memory, point.u, gradient, other.u, other_gradient, free)
        new = _State(point, subproblem, old.unit, direction, radius, old.valid, converged)
        return choose(old.done, old, new), memory

    zero = 0.0 * start.sum()
    nothing = _Point(
        start, jnp.zeros(1 + len(multipliers)), jnp.zeros((1 + len(multipliers), count))
    )
    subproblem = _Subproblem(multipliers, zero + _FIRST_PENALTY, zero + 1, zero + jnp.inf)
    state = _State(nothing, subproblem, zero + 1, 0 * start, zero + _MAX_RADIUS, wanted, ~wanted)
    state, _ = lax.while_loop(
        lambda loop: anywhere(~loop[0].done) & (loop[1].count < limit),
        advance,
        (state, _lbfgs().init(start)),
    )
    return _estimate(state, tolerance)


def _begun(state: _State, start: _Point, valid: Array) -> _State:
    sizes = start.steepness[0], jnp.abs(start.terms[0])
    size = jnp.maximum(sizes[0], NEGLIGIBLE * sizes[1])
    size = jnp.where(size > 0, size, 1.0)
    return state._replace(
        point=start,
        subproblem=state.subproblem._replace(objective_size=size),
        unit=size,
        valid=state.valid & valid,
        done=state.done | ~valid,
    )


def _updated(
    old: _Subproblem, point: _Point, scale: Scale, stalled: Array, tolerance: Array
) -> tuple[_Subproblem, Array, Array]:
    """The subproblem to go on with, whether the old one is solved, and whether all is done."""
    gradient, steepness = old.gradient(point), point.steepness
    error = jnp.where(_is_free(point, gradient, scale), jnp.abs(gradient), 0.0).sum()
    stationary = stalled | (error <= tolerance * steepness[0])
    residuals = old.residuals(point)
    solved = stationary | (
        error <= _INNER_TOLERANCE * old.penalty * (residuals * steepness[1:]).sum()
    )
    complementary = (residuals <= tolerance * steepness[1:] + _ROUNDING).all()
    done = (stationary & complementary) | (solved & (old.relative_penalty >= _MAX_PENALTY))

    residual = residuals.max(initial=0.0)
    progress = complementary | (residual <= _PROGRESS * old.residual)
    # Near a minimum of the objective alone its gradient fades, and the penalty must not.
    least_size = jnp.where(progress, 1 / _PENALTY_GROWTH, 1.0) * old.objective_size
    new = _Subproblem(
        old.next_multipliers(point),
        old.relative_penalty * jnp.where(progress, 1.0, _PENALTY_GROWTH),
        jnp.maximum(steepness[0], least_size),
        residual,
    )
    return choose(solved, new, old), solved, done


def _is_free(point: _Point, gradient: Array, scale: Scale) -> Array:
    """For each variable, whether no bound stops it from going downhill."""
    noise = NEGLIGIBLE * point.steepness[0]
    on_lower = (point.u <= scale.start + _NEAR_BOUND) & (gradient >= -noise)
    return ~(on_lower | ((point.u >= scale.end - _NEAR_BOUND) & (gradient <= noise)))


def _direction(
    memory: Any,
    u: Array,
    gradient: Array,
    other_u: Array,
    other_gradient: Array,
    free: Array,
) -> tuple[Array, Any]:
    """The L-BFGS step in the free variables, after learning from the last two points.

    L-BFGS takes differences from the last point that it saw. That is restated here, since the step
    may have been rejected, and the subproblem and the free variables may have changed.
    """
    gradient = jnp.where(free, gradient, 0.0)
    s, y = jnp.where(free, u - other_u, 0.0), jnp.where(free, gradient - other_gradient, 0.0)
    # Damping keeps the approximation positive definite where the function is not convex.
    curvature, length = (s * y).sum(), (s * s).sum()
    least = jnp.maximum(_MIN_CURVATURE * jnp.abs((s * gradient).sum()), jnp.abs(curvature))
    y += s * jnp.where(length > 0, (least - curvature) / length, 0.0)
    step, memory = _lbfgs().update(gradient, memory._replace(params=u - s, updates=gradient - y), u)
    return -jnp.where(free, jnp.where(jnp.isfinite(step).all(), step, gradient), 0.0), memory


def _estimate(state: _State, tolerance: Array) -> Estimate:
    point, steepness = state.point, state.point.steepness
    constraints = point.terms[1:]
    feasible = (constraints <= _NEARLY_FEASIBLE * tolerance * steepness[1:] + _ROUNDING).all()
    multipliers = jnp.where(feasible, state.subproblem.multipliers, 0.0)
    corrected = point.terms[0] + (multipliers * constraints).sum()
    merit = jnp.where(feasible, corrected, jnp.sqrt((jnp.maximum(constraints, 0.0) ** 2).sum()))
    return Estimate(
        point.u,
        multipliers,
        tier=jnp.where(state.valid, jnp.where(feasible, FEASIBLE, OFF_BY_FACTOR), INVALID),
        merit=jnp.where(state.valid, merit, 0.0),
        error=_NEARLY_FEASIBLE
        * tolerance
        * (jnp.abs(merit) + jnp.where(feasible, steepness[0], 0.0)),
        finished=state.done,
    )


def _lbfgs() -> Any:
    import optax  # slow to import, and the scan does without

    return optax.scale_by_lbfgs(memory_size=_REMEMBERED_STEPS)
