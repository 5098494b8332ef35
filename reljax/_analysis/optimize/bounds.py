"""Bounds that are expressions. Each becomes one more input of the search, with its own name."""

import jax.numpy as jnp
from jax import Array, lax

from reljax._analysis.optimize.problem import Problem, Variable
from reljax._base.expressions import Expression
from reljax._base.status import Flag, invalid
from reljax._base.whole import snapped
from reljax._core.declaration import Parameter
from reljax._core.row import Outcome, RowFunction, Values
from reljax._numerics import arithmetic

_ROUNDING = 1e-15


def computed_bounds(function: RowFunction, problem: Problem, inputs: Values) -> Outcome:
    """Their values in this row, and the flags of those that make no sense."""
    variables = [variable for variable in problem.variables if variable.computed_bounds]
    if not variables:
        return Outcome({})
    names = (
        name for v in variables for bound in v.computed_bounds.values() for name in bound.names
    )
    values, used_flags = function(inputs, frozenset(names))
    bounds: dict[str, Array] = {}
    flags = dict(used_flags)
    for variable in variables:
        own, own_flags = _checked(variable, inputs, values)
        bounds.update(own)
        flags.update(own_flags)
    return Outcome(bounds, flags)


def _checked(variable: Variable, inputs: Values, values: Values) -> Outcome:
    def computed(bound: float | Array | Expression) -> Array:
        value = arithmetic.evaluate(bound, values) if isinstance(bound, Expression) else bound
        value = jnp.asarray(value, float)
        return lax.stop_gradient(snapped(value, jnp)) if variable.integer else value

    ends = variable.bounds(inputs)
    name, low, high = variable.name, *map(computed, ends)
    parameter = variable.parameter or Parameter(name, integer=variable.integer)
    finite = jnp.isfinite(high - low)
    allowed = parameter.allows(low) & parameter.allows(high)
    # Two formulas for one number may differ by rounding.
    ordered = low - high <= _ROUNDING * jnp.abs(low)
    flags: dict[Flag, Array] = {
        invalid(f"a bound of {name} is not a finite number"): ~finite,
        invalid(f"each bound of {name} must be {parameter.rule}"): finite & ~allowed,
        invalid(f"the lower bound of {name} is above its upper bound"): finite & allowed & ~ordered,
    }
    # The search of an invalid row gets a single point, so that it keeps no other row waiting.
    sensible = finite & allowed & ordered
    point = next((end for end in ends if not isinstance(end, Expression)), 1.0)
    if isinstance(variable.high, Expression):
        high = jnp.where(low > high, low, high)
    else:
        low = jnp.where(low > high, high, low)
    both = zip(variable.bound_names, (low, high), strict=True)
    bounds = {
        key: jnp.where(sensible, x, point) for key, x in both if key in variable.computed_bounds
    }
    # Computed twice, a bound could be rounded in two ways, and an optimum on it be taken as inside.
    return Outcome(lax.optimization_barrier(bounds), flags)
