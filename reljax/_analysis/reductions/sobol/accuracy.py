"""How large the numerical error of a study's outputs can be.

A model states a relative accuracy, but a difference of its outputs may keep none of it. So the
errors are carried through the study's expressions to first order: a running error analysis
(Higham 2002, Accuracy and Stability of Numerical Algorithms, section 3.3).
"""

import sys
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from reljax._analysis.optimize.problem import Problem
from reljax._base.dependencies import dependencies, topological_order
from reljax._base.expressions import Expression
from reljax._core.declaration import Variant
from reljax._core.row import Values
from reljax._numerics.arithmetic import plain_function
from reljax._numerics.derivatives import of_perturbed

_ROUNDING = sys.float_info.epsilon
# The relative width to which the search encloses an optimum.
_OPTIMUM_ACCURACY = 1e-9
# An optimum at 0 has no relative accuracy. Its error is taken as this share of its range.
_OPTIMUM_AT_ZERO = 1e-12


class _Bounded(NamedTuple):
    value: Array
    error: Array


@dataclass(frozen=True)
class ErrorBounds:
    variant: Variant
    formulas: Mapping[str, Expression]
    """The computed parameters and the derived outputs."""
    problem: Problem | None

    def operands(self, names: Sequence[str]) -> frozenset[str]:
        """The inputs, variables, bounds and model outputs that these names are computed from."""
        variables = self.problem.continuous if self.problem else ()
        bounds = {name for variable in variables for name in variable.bound_names}
        return frozenset(dependencies(names, self.formulas) - self.formulas.keys() | bounds)

    def of(self, names: Sequence[str], values: Values) -> list[Array]:
        """A bound on the absolute error of each name, from the values of their `operands`."""
        known = {n: _Bounded(values[n], self._error(n, values)) for n in self.operands(names)}
        needed = dependencies(names, self.formulas)
        for name in filter(needed.__contains__, topological_order(self.formulas)):
            result = self.formulas[name].fold(lambda _, operand: known[operand], _bounded)
            known[name] = result if isinstance(result, _Bounded) else _bounded("positive")(result)
        return [known[name].error for name in names]

    def _error(self, name: str, values: Values) -> Array:
        value = values[name]
        searched = {v.name: v for v in self.problem.continuous} if self.problem else {}
        accuracy = self.variant.accuracy + (_OPTIMUM_ACCURACY if searched else 0.0)
        size = jnp.abs(value)
        rounding = _ROUNDING * size
        if variable := searched.get(name):
            low, high = variable.bounds(values)
            width = jnp.where((low < 0) & (high > 0), high - low, 0.0)
            return rounding + accuracy * size + _OPTIMUM_AT_ZERO * width
        if name in self.variant.complements:
            return rounding + accuracy * jnp.minimum(size, jnp.abs(1 - value))
        if any(name == output.name for output in self.variant.outputs):
            return rounding + accuracy * size
        return rounding


def _bounded(name: str) -> Callable[..., _Bounded]:
    """A function of `jax.numpy`, on values with error bounds. Plain numbers are exact."""
    function = plain_function(name)

    def bounded(*operands: _Bounded | float) -> _Bounded:
        point: list[Any] = [x.value if isinstance(x, _Bounded) else x for x in operands]
        value = function(*point)
        error = _ROUNDING * jnp.abs(value)
        for k, operand in enumerate(operands):
            if isinstance(operand, _Bounded):
                derivative = jax.grad(of_perturbed([k], function, point))(operand.value)
                passed_on = jnp.abs(derivative) * operand.error
                # An infinite derivative, as of a root at 0, gives no first-order bound.
                error += jnp.where(jnp.isfinite(passed_on), passed_on, 0.0)
        return _Bounded(value, error)

    return bounded
