"""Gradients and elasticities, by automatic differentiation."""

from dataclasses import dataclass
from functools import partial
from itertools import product
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from reljax.row import Cost, Outcome, RowFunction, Values
from reljax.status import inaccurate

NO_DERIVATIVE = inaccurate("a derivative is not a number")

Gradient = Any
"""An entry for each input: a vector or a list of scalars, whichever costs no copying."""

_VECTOR_ROWS = 64


@dataclass(frozen=True)
class Slopes:
    """Which derivatives a study wants."""

    of: tuple[str, ...]
    to: tuple[str, ...]
    kinds: tuple[str, ...]

    @property
    def groups(self) -> dict[str, tuple[str, str]]:
        """Each kind and output, by the start of its columns' names."""
        return {"__".join(key): key for key in product(self.kinds, self.of)}

    def columns(self, group: str) -> list[str]:
        return [f"{group}__{name}" for name in self.to]

    @property
    def backwards(self) -> bool:
        """A pass backwards gives one output's slopes; a cheaper one forwards, one input's."""
        return len(self.of) < len(self.to)

    def cost(self, cost: Cost) -> Cost:
        passes = 1 + 2 * min(len(self.of), len(self.to))
        return cost._replace(seconds=cost.seconds * passes, memory=cost.memory * passes)


def with_sensitivities(function: RowFunction, slopes: Slopes, cost: Cost) -> RowFunction:
    """Add, under each name of `slopes.groups`, a Gradient. What does not exist is NaN."""

    def evaluate(inputs: Values, wanted: frozenset[str]) -> Outcome:
        asked = wanted.difference(slopes.groups).union(slopes.to)
        outcome, jacobian = differentiate(function, inputs, asked, slopes, cost)
        values, undefined = dict(outcome.values), jnp.asarray(False)
        point = [values[name] for name in slopes.to]
        for group, (kind, output) in slopes.groups.items():
            y, gradient = values[output], jacobian[output]
            exists = jnp.isfinite(y)
            if kind == "elasticity":
                exists &= y != 0
                x = point if isinstance(gradient, list) else jnp.stack(point)
                gradient = jax.tree.map(partial(_elasticity, y), x, gradient)
            values[group] = jax.tree.map(partial(_or_nan, exists), gradient)
            for part in jax.tree.leaves(gradient):
                undefined |= exists & (jnp.isnan(part).any() if part.ndim else jnp.isnan(part))
        return Outcome(values, {**outcome.flags, NO_DERIVATIVE: undefined})

    return evaluate


def differentiate(
    function: RowFunction, inputs: Values, wanted: frozenset[str], slopes: Slopes, cost: Cost
) -> tuple[Outcome, dict[str, Gradient]]:
    """The outcome, and each output's gradient. `cost` is that of `function`."""

    def of_moved(moved: list[Array]) -> tuple[Values, Outcome]:
        moved_inputs = {**inputs, **dict(zip(slopes.to, moved, strict=True))}
        outcome = function(moved_inputs, wanted.union(slopes.of))
        return {name: outcome.values[name] for name in slopes.of}, outcome

    # A computed parameter is no input: what moves is an offset to it.
    point = [inputs.get(name, jnp.zeros(())) for name in slopes.to]
    directions = list(jnp.eye(len(point)))

    def all_at_once() -> tuple[Outcome, dict[str, Gradient]]:
        def along(direction: list[Array]) -> tuple[Any, Outcome]:
            return jax.jvp(of_moved, [point], [direction], has_aux=True)[1:]

        jacobian, outcome = jax.vmap(along, out_axes=(0, None))(directions)
        return outcome, jacobian

    if not slopes.backwards and cost.tile < _VECTOR_ROWS:
        return all_at_once()  # a heavy model then stores no intermediate values
    _, linear, outcome = jax.linearize(of_moved, point, has_aux=True)
    if not slopes.backwards and cost.tile >= Cost().tile:
        # Written out, a closed form's directions share the one loop of its values.
        changes = [linear(list(direction)) for direction in np.eye(len(point))]
        return outcome, {output: [change[output] for change in changes] for output in slopes.of}
    if not slopes.backwards:
        # A light one takes the directions in turn, so that its vectors run along the rows.
        return outcome, lax.map(linear, directions)

    def gradient(output: str) -> Gradient:
        # One output at a time: another that is infinite would turn its zero weight into NaN.
        return jax.linear_transpose(lambda change: linear(change)[output], point)(1.0)[0]

    try:
        return outcome, {output: gradient(output) for output in slopes.of}
    except ValueError as error:
        if "while_loop" not in str(error):
            raise
        return all_at_once()  # a loop of unknown length cannot be run backwards


def _elasticity(y: Array, x: Array, slope: Array) -> Array:
    # An infinite x, as in "never replace", has no effect if the slope is 0.
    return jnp.where(slope == 0, 0.0, x * slope / y)


def _or_nan(exists: Array, value: Array) -> Array:
    return jnp.where(exists, value, jnp.nan)
