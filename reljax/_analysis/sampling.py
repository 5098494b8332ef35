"""Drawing parameters: coordinates in the unit cube become values, by their quantiles."""

import itertools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import ndtri

from reljax._analysis.distributions import Distribution
from reljax._base.cost import Cost
from reljax._base.status import invalid
from reljax._core.declaration import Parameter
from reljax._core.row import Flags, Outcome, RowFunction, Values
from reljax._numerics import arithmetic

_QUANTILE_SECONDS = {"beta": 1e-5, "gamma": 1e-5, "inverse_gaussian": 3e-6}


def coordinate(name: str, sample: str = "a") -> str:
    """The input that holds a drawn parameter's place in the unit cube."""
    return f"{name}__{sample}"


def loading(name: str, position: int) -> str:
    """The input that says how much of a fitted parameter's log comes from one normal score."""
    return f"{name}__{position}"


@dataclass(frozen=True)
class Sampler:
    distributions: Mapping[str, Distribution]
    declared: Mapping[str, Parameter]
    formulas: RowFunction
    """Gives the names that the distributions use."""

    def quantiles(self, inputs: Values) -> tuple[dict[str, Callable[[Array], Array]], Flags]:
        used = frozenset(name for d in self.distributions.values() for name in d.names)
        values = self.formulas(inputs, used).values
        quantiles: dict[str, Callable[[Array], Array]] = {}
        flags = {}
        for name, distribution in self.distributions.items():
            family = distribution.family
            arguments = {
                key: jnp.asarray(arithmetic.evaluate(expression, values), float)
                for key, expression in distribution.arguments.items()
            }
            quantiles[name] = partial(family.quantile, **arguments)
            legal = [p.allows(arguments[p.name]) for p in family.parameters]
            legal += [arguments[a] <= arguments[b] for a, b in itertools.pairwise(family.ascending)]
            flags[invalid(f"the distribution of {name} makes no sense")] = ~jnp.stack(legal).all()
            for limit in family.limits:
                cause = f"to draw {name}, {limit.name} must be {limit.rule}"
                flags[invalid(cause)] = ~limit.allows(arguments[limit.name])
        return quantiles, flags

    def out_of_range(self, drawn: Values) -> Flags:
        """A draw can still round onto a bound that it may not take, or overflow."""
        checked = (self.declared[name] for name in drawn if name in self.declared)
        flags = {invalid(f"{p.name} must be {p.rule}"): ~p.allows(drawn[p.name]) for p in checked}
        for name in drawn:
            if name not in self.declared:
                flags[invalid(f"a draw of {name} is not finite")] = ~jnp.isfinite(drawn[name])
        return flags


def cost_with_draws(cost: Cost, distributions: Mapping[str, Distribution]) -> Cost:
    seconds = sum(_QUANTILE_SECONDS.get(d.kind, 3e-8) for d in distributions.values())
    return cost._replace(seconds=cost.seconds + seconds)


def with_draws(function: RowFunction, sampler: Sampler) -> RowFunction:
    """As with an expression, an input named like a drawn parameter is added to it."""

    def evaluate(inputs: Values, wanted: frozenset[str]) -> Outcome:
        quantiles, flags = sampler.quantiles(inputs)
        drawn = {
            name: quantile(inputs[coordinate(name)]) + inputs.get(name, 0.0)
            for name, quantile in quantiles.items()
        }
        outcome = function({**inputs, **drawn}, wanted)
        return Outcome(outcome.values, {**outcome.flags, **flags, **sampler.out_of_range(drawn)})

    return evaluate


def with_fitted_draws(function: RowFunction, parameters: Sequence[Parameter]) -> RowFunction:
    """Replace the inputs that are estimates by a draw, which is jointly normal in their logs."""

    def evaluate(inputs: Values, wanted: frozenset[str]) -> Outcome:
        scores = [ndtri(inputs[coordinate(p.name)]) for p in parameters]
        drawn, flags = {}, {}
        for k, p in enumerate(parameters):
            shift = sum(inputs[loading(p.name, j)] * scores[j] for j in range(k + 1))
            drawn[p.name] = inputs[p.name] * jnp.exp(shift)
            flags[invalid(f"{p.name} must be {p.rule}")] = ~p.allows(drawn[p.name])
        outcome = function({**inputs, **drawn}, wanted)
        return Outcome(outcome.values, {**outcome.flags, **flags})

    return evaluate if parameters else function
