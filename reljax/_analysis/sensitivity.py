"""Gradients and elasticities, by automatic differentiation."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial, reduce
from itertools import product
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from reljax._analysis.sparsity import with_structural_zeros
from reljax._base.cost import Cost
from reljax._base.status import inaccurate
from reljax._core.row import Outcome, RowFunction, Values
from reljax._core.saturation import MIN_ACCURATE, THROUGH_INFINITY, saturates
from reljax._numerics.derivatives import along_each_axis

NO_DERIVATIVE = inaccurate("a derivative is not a number")
OVERFLOW = inaccurate("a derivative is infinite, or too large for float64")
UNDERFLOW = inaccurate("an output or its gradient is too small for float64 to give an elasticity")
CANCELLED = inaccurate(
    "a mean time's gradient by a zero or negligible parameter is lost to rounding"
)

LARGEST_OUTPUT = "__largest_output"
"""After a name, this asks a row function for the largest perturbed output that it derives from."""

Gradient = Any
"""An entry for each input: a vector or a list of scalars, whichever costs no copying."""

_VECTOR_ROWS = 64

# The relative error of each term of the quotient rule, and what their difference may have.
_TERM_ERROR, _GRADIENT_TOLERANCE = 1e-15, 1e-7
# A parameter is negligible if the numerator's elasticity by it is this small, or it is itself.
_NEGLIGIBLE_ELASTICITY, _NEGLIGIBLE_VALUE = 1e-3, 1e-12


@dataclass(frozen=True)
class Sensitivities:
    """Which derivatives a study wants."""

    of: tuple[str, ...]
    to: tuple[str, ...]
    kinds: tuple[str, ...]
    flags_faults: ClassVar[bool] = True
    """Whether a derivative that is missing or overflows flags its row."""

    @property
    def groups(self) -> dict[str, tuple[str, str]]:
        """Each kind and output, by the start of its columns' names."""
        return {"__".join(key): key for key in product(self.kinds, self.of)}

    def columns(self, group: str) -> list[str]:
        return [f"{group}__{name}" for name in self.to]

    @property
    def reverse_mode(self) -> bool:
        """A reverse pass gives one output's derivatives, and a cheaper forward pass one input's."""
        return len(self.of) < len(self.to)

    def cost(self, cost: Cost) -> Cost:
        passes = 1 + 2 * min(len(self.of), len(self.to))
        return cost._replace(seconds=cost.seconds * passes, memory=cost.memory * passes)


def with_sensitivities(
    function: RowFunction,
    request: Sensitivities,
    cost: Cost,
    numerators: Mapping[str, str],
    fast_path: bool = False,
) -> RowFunction:
    """Add, under each name of `request.groups`, a Gradient. What does not exist is NaN.

    The mean times in `numerators` have their gradients checked for cancellation. A `fast_path`
    flags any derivative that is not finite, and leaves it to the fallback to tell the cases apart.
    """
    checked = (*numerators, *numerators.values())

    def evaluate(inputs: Values, wanted: frozenset[str]) -> Outcome:
        asked = wanted.difference(request.groups).union(request.to)
        asked |= {output + LARGEST_OUTPUT for output in request.of}
        outcome, jacobian = differentiate(function, inputs, asked, request, cost, checked)
        values, flags = dict(outcome.values), dict(outcome.flags)
        point = [values[name] for name in request.to]
        for name, numerator in numerators.items():
            x = point if isinstance(jacobian[name], list) else jnp.stack(point)
            cancels = partial(_cancels, values[name], values[numerator])
            lost = jax.tree.map(cancels, x, jacobian[name], jacobian[numerator])
            flags[CANCELLED] = flags.get(CANCELLED, False) | _any(lost)
        for group, (kind, output) in request.groups.items():
            y, gradient = values[output], jacobian[output]
            x = point if isinstance(gradient, list) else jnp.stack(point)
            exists, faults = jnp.isfinite(y), {}
            if kind == "elasticity":
                exists &= y != 0
                faults[UNDERFLOW] = jax.tree.map(partial(_underflows, y), x, gradient)
                gradient = jax.tree.map(partial(_elasticity, y), x, gradient)
            values[group] = jax.tree.map(partial(_or_nan, exists), gradient)
            if fast_path:
                faults[OVERFLOW] = _is_not_finite(gradient)
            else:
                faults[NO_DERIVATIVE] = jax.tree.map(jnp.isnan, gradient)
                faults[OVERFLOW] = _is_not_finite(jax.tree.map(_unless_at_zero, x, gradient))
            if (largest := values.get(output + LARGEST_OUTPUT)) is not None:
                faults[THROUGH_INFINITY] = saturates(y, largest)
            for flag, entries in faults.items():
                flags[flag] = flags.get(flag, False) | (exists & _any(entries))
        return Outcome(values, flags if request.flags_faults else outcome.flags)

    return evaluate


def with_cancellation_flag(
    function: RowFunction, to: tuple[str, ...], cost: Cost, numerators: Mapping[str, str]
) -> RowFunction:
    """Check the gradients in a pass of their own, where the caller's are not those of one row."""
    check = with_sensitivities(function, Sensitivities(tuple(numerators), to, ()), cost, numerators)

    def evaluate(inputs: Values, wanted: frozenset[str]) -> Outcome:
        values, flags = function(inputs, wanted)
        lost = check(lax.stop_gradient(inputs), frozenset()).flags[CANCELLED]
        return Outcome(values, {**flags, CANCELLED: lost})

    return evaluate


def differentiate(
    function: RowFunction,
    inputs: Values,
    wanted: frozenset[str],
    request: Sensitivities,
    cost: Cost,
    also: tuple[str, ...] = (),
) -> tuple[Outcome, dict[str, Gradient]]:
    """The outcome, and the gradients of `request.of` and `also`. `cost` is that of `function`."""
    request = replace(request, of=tuple(dict.fromkeys((*request.of, *also))))

    def of_perturbed(perturbed: list[Array]) -> tuple[Values, Outcome]:
        perturbed_inputs = {**inputs, **dict(zip(request.to, perturbed, strict=True))}
        outcome = function(perturbed_inputs, wanted.union(request.of))
        return {name: outcome.values[name] for name in request.of}, outcome

    # A computed parameter is no input: what is perturbed is an offset to it.
    point = [inputs.get(name, jnp.zeros(())) for name in request.to]

    def all_at_once() -> tuple[Outcome, dict[str, Gradient]]:
        def along(direction: list[Array]) -> tuple[Outcome, Any]:
            _, changes, outcome = jax.jvp(of_perturbed, [point], [direction], has_aux=True)
            return outcome, changes

        return along_each_axis(with_structural_zeros(along, len(point)), len(point))

    if not request.reverse_mode and cost.tile < _VECTOR_ROWS:
        return all_at_once()  # a heavy model then stores no intermediate values
    _, linear, outcome = jax.linearize(of_perturbed, point, has_aux=True)
    if not request.reverse_mode:
        forward = with_structural_zeros(linear, len(point))
        if cost.tile < Cost().tile:
            # A light model takes the directions in turn, so that its vectors run along the rows.
            return outcome, lax.map(forward, list(jnp.eye(len(point))))
        # Written out, a closed form's directions share the one loop of its values.
        changes = [forward(list(direction)) for direction in np.eye(len(point))]
        return outcome, {output: [change[output] for change in changes] for output in request.of}

    def gradient(output: str) -> Gradient:
        # One output at a time: another that is infinite would turn its zero weight into NaN.
        return jax.linear_transpose(lambda change: linear(change)[output], point)(1.0)[0]

    try:
        return outcome, {output: gradient(output) for output in request.of}
    except ValueError as error:
        if "while_loop" not in str(error):
            raise
        return all_at_once()  # a loop of unknown length has no reverse mode


def _elasticity(y: Array, x: Array, derivative: Array) -> Array:
    # Beside a huge y, x * derivative could overflow. A power of 2 changes no digit.
    scale = jnp.where(jnp.abs(y) > 2.0**512, 2.0**-256, 1.0)
    # An infinite x, as in "never replace", has no effect if the derivative is 0. And a share
    # of 0 is no change, however large the derivative.
    return jnp.where((derivative == 0) | (x == 0), 0.0, x * (derivative * scale) / (y * scale))


def _underflows(y: Array, x: Array, derivative: Array) -> Array:
    """Whether terms of y or its derivative that were flushed to 0 could show in the elasticity."""
    size = jnp.abs(y)
    in_derivative = (jnp.abs(derivative) < MIN_ACCURATE) & (size < MIN_ACCURATE * jnp.abs(x))
    return (x != 0) & jnp.isfinite(x) & (in_derivative | (size < MIN_ACCURATE))


def _cancels(
    time: Array, numerator: Array, x: Array, derivative: Array, of_numerator: Array
) -> Array:
    """Whether rounding spoils d(time) = time * (d(numerator) / numerator - d(count) / count).

    A derivative near 0 is judged by its natural size: time² by a rate, time by a probability, and
    time / x unless x is negligible.
    """
    term = jnp.abs(of_numerator / numerator)
    size = jnp.maximum(jnp.abs(derivative) / time, jnp.minimum(time, 1.0))
    negligible = (jnp.abs(x) * term < _NEGLIGIBLE_ELASTICITY) | (jnp.abs(x) < _NEGLIGIBLE_VALUE)
    return jnp.isfinite(time) & negligible & (_TERM_ERROR * term > _GRADIENT_TOLERANCE * size)


def _unless_at_zero(x: Array, derivative: Array) -> Array:
    """An infinite derivative is accepted only at x = 0, where roots and logarithms have one."""
    return jnp.where(x == 0, 0.0, derivative)


def _is_not_finite(gradient: Gradient) -> Array:
    # One test of a sum is cheaper than a test of each entry.
    return ~jnp.isfinite(
        reduce(jnp.add, gradient) if isinstance(gradient, list) else gradient.sum()
    )


def _any(entries: Gradient) -> Array:
    parts = jax.tree.leaves(entries)
    return reduce(jnp.logical_or, (part.any() if part.ndim else part for part in parts))


def _or_nan(exists: Array, value: Array) -> Array:
    return jnp.where(exists, value, jnp.nan)
