"""A system as it was read: its structure, and its components with their parameters."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, ClassVar

from jax import Array

from reljax._base.cost import Cost
from reljax._base.errors import StudyError
from reljax._core.declaration import Condition, Parameter, Preset
from reljax._core.row import Flags, Values
from reljax._numerics.bdd.cache import diagram_of
from reljax._numerics.bdd.construction import Diagram
from reljax._numerics.piecewise import Clock
from reljax._systems.processes import Process
from reljax._systems.structure import Formula, logic_of

Prepared = tuple[dict[str, Array], Flags]


@dataclass
class Row:
    """One row's values, on which the components build their processes."""

    values: Values
    perturbed: Values = field(default_factory=dict)
    """In an integral over time: 1 for each of the `kinked` values that is being differentiated."""
    end: Any = 0.0
    """The end of that integral."""
    invariants: list[Any] = field(default_factory=list)
    """What `once` has computed, in the order of the calls. The panels of an integral share it."""
    clocks: dict[Any, Clock] = field(default_factory=dict)
    calls: int = 0

    def once(self, compute: Callable[[], Any]) -> Any:
        """Something that does not depend on time, so that an integral keeps it out of its loop."""
        if self.calls == len(self.invariants):
            self.invariants.append(compute())
        self.calls += 1
        return self.invariants[self.calls - 1]

    def number(self, key: Any, clock: Clock) -> int:
        """Register a clock, and return its place among a moment's ticks. Equal keys share one."""
        self.clocks.setdefault(key, clock)
        return list(self.clocks).index(key)


class Component:
    """A source of one or more independent events. Subclasses say how these go down."""

    events: Sequence[str]
    parameters: Sequence[Parameter] = ()
    implicit: Sequence[str] = ()
    """The parameters whose defaults it applies itself, which lets it leave work out."""
    conditions: Sequence[Condition] = ()
    kinked: Sequence[str] = ()
    """The parameters that need care in an integral if they are differentiated."""
    cost: Cost = Cost(1e-8)
    """Of its events at one time."""
    accuracy: float = 1e-8

    has_long_run: bool = False
    has_frequency: ClassVar[bool] = True
    has_cost_rate: bool = False
    is_constant: bool = False
    may_leave_range: bool = False
    """Whether a user's formula can give it a chance outside [0, 1], which then becomes NaN."""
    is_lifetime: ClassVar[bool] = False
    is_model: ClassVar[bool] = False
    smoothness: str = "analytic"
    """Between its clocks' ticks: "analytic", "kinked" or "discontinuous"."""

    def prepare(self, values: Values, wanted: frozenset[str]) -> Prepared:
        """Once for each row: further values for `processes`, and what is wrong with the row."""
        return {}, {}

    def processes(self, row: Row) -> Sequence[Process]:
        """One for each event. Copies share one object, which is then evaluated once."""
        raise NotImplementedError

    def cost_rate(self, values: Values) -> Array:
        raise NotImplementedError

    def has_transients(self, values: Values) -> bool:
        """Whether it may change much faster than its tests come."""
        return not self.is_constant


@dataclass(frozen=True, eq=False)
class System:
    top: Formula
    gates: Mapping[str, Formula]
    components: Sequence[Component]
    presets: Mapping[str, Preset]

    @cached_property
    def events(self) -> tuple[str, ...]:
        return tuple(event for component in self.components for event in component.events)

    @cached_property
    def is_coherent(self) -> bool:
        """Whether no failure can bring it up."""
        parts = (part for formula in (self.top, *self.gates.values()) for part in formula.walk())
        return not any(isinstance(p, Formula) and p.connective in ("not", "xor") for p in parts)

    @cached_property
    def diagram(self) -> Diagram:
        return diagram_of(logic_of(self.top, self.gates, self.events))


class Names:
    """Refuses a name that two things would get."""

    def __init__(self, taken: Mapping[str, str] | None = None) -> None:
        self.owners = dict(taken or {})

    def claim(self, name: str, owner: str) -> str:
        if name in self.owners:
            raise StudyError(
                f"{self.owners[name]} and {owner} would both be named '{name}'. Rename one"
            )
        self.owners[name] = owner
        return name
