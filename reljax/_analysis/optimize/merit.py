"""How good one point is: the objective and the constraints, in the form that searches compare.

There is no penalty. A feasible point beats an infeasible one, and two infeasible points compare by
their violations (Deb 2000, An efficient constraint handling method for genetic algorithms).
"""

from collections.abc import Callable
from functools import reduce
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from reljax._analysis.optimize.problem import Problem
from reljax._base.expressions import Expression, Inequality
from reljax._base.status import Status
from reljax._core.row import RowFunction, Values, raised
from reljax._numerics import arithmetic
from reljax._numerics.special.real import log

T = TypeVar("T")

# The tiers, best first. A constraint whose sides differ in sign is missed by more than any factor.
FEASIBLE, OFF_BY_FACTOR, OFF_BY_SIGN, INVALID = 0.0, 1.0, 2.0, 3.0

CLEARANCE = 1e-11
"""How far inside a constraint the optimum stays, so that other rounding finds it met too."""

_ROUNDING = 4e-16
# Two sides are equal if a few roundings could explain their relative difference.
_EQUAL_WITHIN = 4 * 2.0**-52
_HALF_SPACING_BELOW_ONE = 2.0**-54
# The square of a smaller divisor, which a derivative needs, would underflow.
_MIN_PROBABILITY = 1e-150
HUGE = 1e300
"""Merits and derivatives that overflow are cut to this size."""


class Probe(NamedTuple):
    """A point as a search sees it. Of two, the better has the lower tier, then the lower merit."""

    tier: Array
    merit: Array
    """The objective, turned so that less is better; if infeasible, the worst violation."""
    gradient: tuple[Array, ...] = ()
    """Of the merit, by the coordinate of each continuous variable not yet optimised."""
    max_steps: tuple[Array, ...] = ()
    """Downhill along each of those, the estimated distance to the first constraint."""
    values: Values = {}  # noqa: RUF012 (never changed)
    """The variables optimised so far, and the outputs on which the constraints were judged."""
    converged: Array | None = None
    """Whether every inner search passed its test of optimality; None if there is none."""
    dx_du: Values = {}  # noqa: RUF012 (never changed)
    """For each continuous variable optimised so far, its change per unit of its coordinate."""
    exhausted: Array | None = None
    """Whether any inner search ran out of evaluations, even one that lost; None as above."""
    multipliers: Array | None = None
    """From the gradient method: 1, or NaN if it did not converge, and then each constraint's."""
    units: Array | None = None
    """From the gradient method: those of the constraints, to which the multipliers refer."""

    def with_nan_as_level(self) -> "Probe":
        """A derivative along the innermost variable that is not a number points neither way."""
        *outer, own = self.gradient
        return self._replace(gradient=(*outer, jnp.where(jnp.isnan(own), 0.0, own)))

    def or_exhausted(self, also: Array) -> Array:
        return also if self.exhausted is None else self.exhausted | also

    def and_converged(self, also: Array) -> Array:
        return also if self.converged is None else self.converged & also


class Violation(NamedTuple):
    """By how much a constraint is broken. It is negative where the constraint has slack."""

    amount: Array
    """The log of the ratio of the two sides if they have one sign, and else their difference."""
    tier: Array
    """The tier of a point that breaks it."""
    met: Array
    """Whether it holds, with sides that differ only by rounding taken as equal."""


def choose(condition: Array, chosen: T, otherwise: T) -> T:
    return jax.tree.map(lambda x, y: jnp.where(condition, x, y), chosen, otherwise)


def worse(first: Probe, second: Probe, tolerance: float | Array = 0.0) -> Array:
    """Whether the first is worse than the second, by more than a relative tolerance."""
    higher = first.merit > second.merit + tolerance * jnp.abs(second.merit)
    return (first.tier > second.tier) | ((first.tier == second.tier) & higher)


def relative_noise(accuracy: float) -> float:
    """The relative difference of two merits that means nothing. Inner searches add to it."""
    return max(2 * accuracy, 1e-9)


def better_of(probe: Probe, incumbent: Probe | None) -> Probe:
    """The tier and merit of the better."""
    own = Probe(probe.tier, probe.merit)
    return (
        own
        if incumbent is None
        else choose(worse(own, incumbent), Probe(incumbent.tier, incumbent.merit), own)
    )


def merit_to_beat(tier: Array, best: Probe) -> Array:
    """The merit under which a point of this tier may win. A violation has to fall to zero."""
    return jnp.where(tier == best.tier, best.merit, 0.0)


def constrained_names(problem: Problem) -> frozenset[str]:
    written = [side for c in problem.constraints for side in (c.smaller, c.larger)]
    complements = (problem.complements.get(side.sole_name or "") for side in written)
    return frozenset(name for side in written for name in side.names) | {*filter(None, complements)}


def needed_names(problem: Problem) -> frozenset[str]:
    return constrained_names(problem) | {
        problem.objective,
        _odds_against(problem) or problem.objective,
    }


def objective(problem: Problem, values: Values) -> Array:
    """What to minimise. For a probability to maximise it is the odds against it.

    The odds keep all their digits whether that probability is 1e-12 or 1 - 1e-12.
    """
    value = values[problem.objective]
    if complement := _odds_against(problem):
        return values[complement] / jnp.maximum(value, _MIN_PROBABILITY)
    return -value if problem.maximize else value


def violation(problem: Problem, constraint: Inequality, values: Values) -> Violation:
    smaller, larger, limit_rounding = sides(problem, constraint, values)
    sign = jnp.sign(larger)
    one_sign = jnp.sign(smaller) * sign > 0
    log_ratio = _log_ratio(jnp.where(one_sign, smaller, 1.0), jnp.where(one_sign, larger, 1.0))
    amount = jnp.where(one_sign, sign * log_ratio, smaller - larger)
    both_infinite = jnp.isinf(smaller) & (smaller == larger)
    tier = jnp.where(one_sign, OFF_BY_FACTOR, OFF_BY_SIGN)
    equal = smaller == larger
    if not _compares_given_numbers(problem, constraint):
        whole = (smaller == jnp.floor(smaller)) & (larger == jnp.floor(larger))
        tolerance = _EQUAL_WITHIN * jnp.minimum(jnp.abs(smaller), jnp.abs(larger)) + limit_rounding
        equal |= one_sign & ~whole & (jnp.abs(smaller - larger) < tolerance)
    met = (smaller < larger) & ~equal if constraint.strict else (smaller < larger) | equal
    return Violation(jnp.where(both_infinite, -1.0, amount), tier, met)


def assess(
    function: RowFunction, problem: Problem, inputs: Values, point: Values, dx_du: Values
) -> Probe:
    """Evaluate at one point. This is the only place where a search traces the model.

    `dx_du` holds the change of each continuous variable per unit of its coordinate.
    """
    variables = problem.continuous

    def terms(*perturbed: Array) -> tuple[list[Array], tuple[list[Violation], Values, Array]]:
        at = {**inputs, **point, **{v.name: x for v, x in zip(variables, perturbed, strict=True)}}
        values, flags = function(at, needed_names(problem))
        violations = [violation(problem, c, values) for c in problem.constraints]
        judged = {name: values[name] for name in constrained_names(problem) - at.keys()}
        amounts = [objective(problem, values), *(e.amount for e in violations)]
        return amounts, (violations, judged, raised(flags, Status.invalid))

    at = [point[v.name] for v in variables]
    tangents = [dx_du[v.name] for v in variables]
    amounts, gradients, (violations, judged, invalid) = _with_gradients(terms, at, tangents)
    invalid = reduce(jnp.logical_or, map(jnp.isnan, amounts), invalid)
    best_case = Probe(jnp.asarray(FEASIBLE), _finite(amounts[0]), gradients[0])
    free = [v.inside(point[v.name], inputs) for v in variables]
    probe = _constrained(best_case, violations, jax.tree.map(_finite, gradients[1:]), free)
    nonsense = jax.tree.map(jnp.zeros_like, probe)._replace(tier=jnp.asarray(INVALID))
    return choose(invalid, nonsense, probe)._replace(values=judged)


def placeholder_probe(problem: Problem, inputs: Values, outer: set[str]) -> Probe:
    """An invalid probe, shaped like those that a search gets when the `outer` variables are set."""
    variables = {v.name for v in problem.variables}
    names = (constrained_names(problem) - inputs.keys() | variables) - outer
    # Made from the inputs, so that under vmap it differs by row whenever one of them does.
    zero = sum((jnp.isnan(x).any() * 0.0 for x in inputs.values()), jnp.zeros(()))
    gradient = tuple(zero for v in problem.continuous if v.name in outer)
    max_steps = gradient if problem.constraints else ()
    converged, exhausted = (
        (jnp.asarray(True), jnp.asarray(False)) if variables - outer else (None, None)
    )
    values = dict.fromkeys(names, zero)
    probe = Probe(zero + INVALID, zero, gradient, max_steps, values, converged, exhausted=exhausted)
    if problem.method == "gradient":
        zeros = zero + jnp.zeros(1 + len(problem.constraints))
        return probe._replace(multipliers=zeros, units=zeros[1:])
    return probe._replace(dx_du={v.name: zero for v in problem.continuous if v.name not in outer})


def _constrained(
    probe: Probe, violations: list[Violation], gradients: list[tuple[Array, ...]], free: list[Array]
) -> Probe:
    """The probe of the worst broken constraint, or if none is broken that of the objective."""
    if not violations:
        return probe
    downhill = [-jnp.sign(derivative) for derivative in probe.gradient]
    max_steps = [jnp.asarray(jnp.inf)] * len(free)
    for (amount, tier, met), gradient in zip(violations, gradients, strict=True):
        # Only what can move keeps clear: a bound or a whole number may meet a constraint exactly.
        steepness = sum(jnp.abs(d) * is_free for d, is_free in zip(gradient, free, strict=True))
        rounding = jnp.where((steepness > 0) & (tier == OFF_BY_FACTOR), _ROUNDING, 0.0)
        merit = _finite(amount) + CLEARANCE * steepness + rounding
        broken = Probe(tier, jnp.maximum(merit, 0.0), gradient)
        is_broken = jnp.where(steepness > 0, (merit > 0) | (~met & (amount >= 0)), ~met)
        probe = choose(is_broken & worse(broken, probe), broken, probe)
        for i, derivative in enumerate(gradient):
            approach = derivative * downhill[i]
            max_steps[i] = jnp.minimum(
                max_steps[i], jnp.where(approach > 0, -merit / approach, jnp.inf)
            )
    return probe._replace(max_steps=tuple(max_steps))


def _with_gradients(
    terms: Callable[..., tuple[list[Array], T]], at: list[Array], dx_du: list[Array]
) -> tuple[list[Array], list[tuple[Array, ...]], T]:
    def along(direction: Array) -> tuple[list[Array], list[Array], T]:
        tangents = [direction[i] * dx_du for i, dx_du in enumerate(dx_du)]
        return jax.jvp(terms, at, tangents, has_aux=True)

    if not at:
        amounts, rest = terms()
        return amounts, [()] * len(amounts), rest
    if len(at) == 1:
        amounts, derivatives, rest = along(jnp.ones(1))
        return amounts, [(_clipped(derivative),) for derivative in derivatives], rest
    amounts, derivatives, rest = jax.vmap(along, out_axes=(None, 0, None))(jnp.eye(len(at)))
    return amounts, [tuple(_clipped(gradient)) for gradient in derivatives], rest


@jax.custom_jvp
def _log_ratio(numerator: Array, denominator: Array) -> Array:
    """The derivative of a plain quotient squares the denominator, which underflows at 1e-154."""
    return log(numerator / denominator)


_log_ratio.defjvps(
    lambda change, _, numerator, denominator: change / numerator,
    lambda change, _, numerator, denominator: -change / denominator,
)


def _compares_given_numbers(problem: Problem, constraint: Inequality) -> bool:
    """Whether each side is a bare variable or a number, so that no arithmetic has rounded it."""
    variables = {v.name for v in problem.variables}
    written = (constraint.smaller, constraint.larger)
    return all(len(side.steps) == 1 and variables.issuperset(side.names) for side in written)


def sides(problem: Problem, constraint: Inequality, values: Values) -> tuple[Array, Array, Array]:
    """The smaller and the larger side; near 1, those of the same constraint on the complements.

    The third result is the absolute error that a complement inherits from a limit near 1.
    """

    def side(expression: Expression) -> tuple[Array, Array, bool]:
        value = jnp.asarray(arithmetic.evaluate(expression, values), float)
        complement = problem.complements.get(expression.sole_name or "")
        return value, values[complement] if complement else 1 - value, bool(complement)

    smaller, above_smaller, smaller_is_exact = side(constraint.smaller)
    larger, above_larger, larger_is_exact = side(constraint.larger)
    if not (smaller_is_exact or larger_is_exact):
        return smaller, larger, jnp.zeros(())
    limit = larger if smaller_is_exact else smaller
    complements = (above_larger, above_smaller, jnp.asarray(_HALF_SPACING_BELOW_ONE))
    return choose(limit > 0.5, complements, (smaller, larger, jnp.zeros(())))


def _odds_against(problem: Problem) -> str | None:
    return problem.complements.get(problem.objective) if problem.maximize else None


def _clipped(x: Array) -> Array:
    return jnp.clip(x, -HUGE, HUGE)


def _finite(x: Array) -> Array:
    return jnp.where(jnp.isnan(x), 0.0, _clipped(x))
