"""What to optimise."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal

from reljax._base.expressions import Expression, Inequality
from reljax._core.declaration import Parameter


@dataclass(frozen=True)
class Variable:
    """An input to choose, between finite bounds or from a list."""

    name: str
    low: float | Expression
    high: float | Expression
    integer: bool = False
    values: tuple[float, ...] | None = None
    parameter: Parameter | None = None
    """Its declaration, against which a bound that is an expression is checked."""
    tried_whole: bool = False
    """Whether all its whole numbers are tried, whatever bounds the inputs give it."""

    @property
    def is_discrete(self) -> bool:
        fixed = self.low == self.high and not self.computed_bounds
        return self.values is not None or self.integer or fixed

    @property
    def bound_names(self) -> tuple[str, str]:
        """Those that its bounds have among a search's inputs. No name in a study holds a space."""
        return f"lower bound of {self.name}", f"upper bound of {self.name}"

    @property
    def computed_bounds(self) -> dict[str, Expression]:
        both = zip(self.bound_names, (self.low, self.high), strict=True)
        return {name: bound for name, bound in both if isinstance(bound, Expression)}

    def bounds(self, inputs: Mapping[str, Any]) -> tuple[Any, Any]:
        """In one row. `inputs` hold the computed ones, and may replace those that are numbers."""
        low, high = self.bound_names
        return inputs.get(low, self.low), inputs.get(high, self.high)

    def bounds_as_written(self, inputs: Mapping[str, Any]) -> tuple[Any, Any]:
        """The same, with no number replaced. Those tell the kind of range while tracing."""
        return self.bounds({name: inputs[name] for name in self.computed_bounds})

    def inside(self, x: Any, inputs: Mapping[str, Any]) -> Any:
        low, high = self.bounds(inputs)
        return (low < x) & (x < high)


@dataclass(frozen=True)
class Problem:
    objective: str
    maximize: bool
    variables: tuple[Variable, ...]
    constraints: tuple[Inequality, ...]
    complements: Mapping[str, str]
    """For an output that is one minus another, that other."""
    accuracy: float
    """The relative error of the model's outputs."""
    method: Literal["scan", "gradient"] = "scan"
    """For the continuous variables."""
    fast_path: Literal["march", "lockstep"] | None = None
    """The first phase of `scan.unimodal`, if that is to take the place of the full scan."""

    @property
    def continuous(self) -> tuple[Variable, ...]:
        return tuple(v for v in self.variables if not v.is_discrete)

    @property
    def discrete(self) -> tuple[Variable, ...]:
        return tuple(v for v in self.variables if v.is_discrete)
