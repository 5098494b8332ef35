"""The kinds of component that a study can name: their keys, and the processes of their events."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp

from reljax._base.cost import Cost
from reljax._base.expressions import parse
from reljax._base.status import inaccurate
from reljax._core.declaration import Accompanied, Condition, Parameter
from reljax._core.row import Values
from reljax._numerics.piecewise import Clock
from reljax._systems import processes
from reljax._systems.processes import Process, State, is_one, is_zero, partial_clock, tie_broken
from reljax._systems.system import Component, Prepared, Row
from reljax.laws.costs import cost_at_times
from reljax.laws.distribution import BEYOND_RANGE
from reljax.laws.slots import Causes, LifetimeSlot

LIFETIME = LifetimeSlot("lifetime", "time to failure", typical_time=1e5)

INFINITE_AT_START = inaccurate("time is 0, where a lifetime's density is infinite")

_SHARE, _FROM_ZERO = "[0, 1]", "[0, inf)"


class Share(NamedTuple):
    """The share of a component's failures that an event has, and the rest with all its digits."""

    part: Any
    rest: Any

    def of(self, prob: Any) -> State:
        if is_one(self.part):
            return State(prob, 1 - prob)
        return State(self.part * prob, (1 - prob) + self.rest * prob)


Shares = Callable[[str], Share]
"""By the key of a common-cause factor."""


def copies(name: str, count: int | None) -> list[str]:
    return [name] if count is None else [f"{name}_{k}" for k in range(1, count + 1)]


class Kind(Component):
    """A component whose parameters are `<name>_<key>`. Its copies have a common cause."""

    keys: Sequence[Parameter]
    common_keys: ClassVar[Sequence[Parameter]] = (
        Parameter(
            "common_cause", "share of the failures that strike all copies (β)", _SHARE, default=0
        ),
    )

    def __init__(self, name: str, count: int | None = None) -> None:
        self.name, self.count = name, count
        self.events = [*copies(name, count), *([] if count is None else [f"{name}_common"])]
        keys = [*self.keys, *(() if count is None else self.common_keys)]
        self.defaults = {key.name: key.default for key in keys if key.default is not None}
        self.parameters = [prefixed(name, key) for key in keys]
        self.implicit = [f"{name}_{key}" for key in self.defaults]

    def get(self, values: Values, key: str) -> Any:
        """A default that the study leaves alone is a plain number."""
        return values.get(f"{self.name}_{key}", float(self.defaults.get(key, 0)))

    def processes(self, row: Row) -> Sequence[Process]:
        def common(key: str) -> Share:
            return Share(beta := self.get(row.values, key), 1 - beta)

        own = self.process(row, lambda key: Share(*common(key)[::-1]))
        if self.count is None:
            return [own]
        return [*[own] * self.count, self.process(row, common)]

    def process(self, row: Row, share: Shares) -> Process:
        raise NotImplementedError


class Fixed(Kind):
    keys = (Parameter("prob", "chance to be down", _SHARE, example=1e-3),)
    cost, accuracy = Cost(2e-9), 1e-11
    has_long_run = is_constant = True

    def process(self, row: Row, share: Shares) -> Process:
        return processes.Constant(share("common_cause").of(self.get(row.values, "prob")))


class Repairable(Kind):
    keys = (
        Parameter("rate", "failure rate", _FROM_ZERO, example=1e-4),
        Parameter("repair_time", "mean time to repair", _FROM_ZERO, example=8),
        Parameter("initial_prob", "chance to be down at time 0", _SHARE, default=0),
    )
    has_long_run = True

    def __init__(self, name: str, count: int | None = None) -> None:
        super().__init__(name, count)
        self.kinked = [f"{name}_repair_time"]

    def process(self, row: Row, share: Shares) -> Process:
        rate, repair_time, initial = (self.get(row.values, key.name) for key in self.keys)
        brief = processes.Repairable.brief_for(self.get(row.perturbed, "repair_time"), row.end)
        own = share("common_cause")
        if is_zero(initial):
            return processes.Repairable(_times(own.part, rate), repair_time)
        return processes.Repairable(_times(own.part, rate), repair_time, own.of(initial), brief)


class Nonrepairable(Kind):
    is_lifetime = may_leave_range = True

    def __init__(self, name: str, count: int | None, causes: Causes) -> None:
        self.causes, self.keys = causes, LIFETIME.parameters(causes)
        self.cost = Cost(cost_at_times(100, causes).seconds / 50)
        super().__init__(name, count)

    def law(self, values: Values) -> Any:
        return LIFETIME.bind(self.causes, {k.name: self.get(values, k.name) for k in self.keys})

    def prepare(self, values: Values, wanted: frozenset[str]) -> Prepared:
        law = self.law(values)
        flags = {BEYOND_RANGE: law.rounding_error() > self.accuracy}
        if "interval_failure_frequency" in wanted:
            flags[INFINITE_AT_START] = (values["time"] == 0) & law.initial_hazard_rate()[1]
        return {}, flags

    def process(self, row: Row, share: Shares) -> Process:
        return processes.Lifetime(self.law(row.values), share("common_cause").part)


class Tested(Kind):
    keys = (
        Parameter(
            "hidden_rate", "rate of failures that only a test finds (λDU)", _FROM_ZERO, example=1e-6
        ),
        Parameter("period", "time between proof tests", "(0, inf)", example=8760),
        Parameter(
            "first_test", "time of the first proof test", _FROM_ZERO, example=8760, optional=True
        ),
        Parameter("coverage", "share of hidden_rate that a proof test finds", _SHARE, default=1),
        Parameter(
            "partial_coverage", "share of hidden_rate that a partial test finds", _SHARE, default=0
        ),
        Parameter(
            "partial_tests",
            "partial tests between two proof tests",
            _FROM_ZERO,
            default=0,
            integer=True,
        ),
        Parameter("repair_time", "mean time to repair what a test finds", _FROM_ZERO, default=0),
        Accompanied(
            "revealed_rate",
            "rate of failures that are seen at once (λDD)",
            _FROM_ZERO,
            default=0,
            needs="restore_time",
        ),
        Parameter(
            "restore_time",
            "mean time to repair a revealed failure",
            _FROM_ZERO,
            example=8,
            optional=True,
        ),
    )
    common_keys = tuple(
        Parameter(
            f"{mode}_common_cause",
            f"share of {mode}_rate that strikes all copies",
            _SHARE,
            default=0,
        )
        for mode in ("hidden", "revealed")
    )
    cost = Cost(1.5e-8)

    def __init__(self, name: str, count: int | None = None) -> None:
        super().__init__(name, count)
        self.kinked = [f"{name}_{key}" for key in ("period", "first_test", "repair_time")]
        margin = f"{name}_coverage - {name}_partial_coverage"
        self.conditions = [Condition(Parameter(margin, range=_FROM_ZERO), parse(margin))]

    def has_transients(self, values: Values) -> bool:
        return not all(is_zero(self.get(values, key)) for key in ("repair_time", "revealed_rate"))

    def process(self, row: Row, share: Shares) -> Process:
        def given(key: str) -> Any:
            return self.get(row.values, key)

        hidden = _times(share("hidden_common_cause").part, given("hidden_rate"))
        revealed = _times(share("revealed_common_cause").part, given("revealed_rate"))
        coverage, partial = given("coverage"), given("partial_coverage")
        covered = coverage if is_zero(partial) else coverage - partial
        proof = self._proof_clock(row)
        modes = [self._tested(row, _times(hidden, covered), "proof", proof)]
        if not is_zero(partial):
            clock = partial_clock(proof, given("partial_tests"))
            modes.append(self._tested(row, _times(hidden, partial), "partial", clock))
        modes.append(processes.Hidden(_times(hidden, 1 - coverage)))
        modes.append(processes.Repairable(revealed, given("restore_time")))
        possible = [mode for mode in modes if not is_zero(mode.rate)]
        if not possible:
            return processes.Constant(State(0.0, 1.0))
        return processes.AnyOf(possible, hidden if is_zero(revealed) else hidden + revealed)

    def _proof_clock(self, row: Row) -> Clock:
        keys = "first_test", "period"
        times = [self.get(row.values, key) for key in keys]
        perturbed = [self.get(row.perturbed, key) for key in keys]
        return Clock(*times, *map(tie_broken, times, perturbed))

    def _tested(self, row: Row, rate: Any, test: str, clock: Clock) -> Any:
        number, repair_time = (
            row.number((self.name, test), clock),
            self.get(row.values, "repair_time"),
        )
        if is_zero(perturbed := self.get(row.perturbed, "repair_time")):
            return processes.Tested(rate, clock, number, repair_time)
        is_brief = (repair_time == 0) & (perturbed > 0)
        brief = jnp.where(is_brief, processes.Tested.brief_for(clock, row.end), 0.0)
        mode = processes.Tested(rate, clock, number, repair_time + brief, is_brief)
        return replace(mode, recurrence=row.once(mode.find_recurrence))


def prefixed(name: str, key: Parameter) -> Parameter:
    if isinstance(key, Accompanied):
        key = replace(key, needs=f"{name}_{key.needs}")
    return replace(key, name=f"{name}_{key.name}", meaning=f"{name}: {key.meaning or key.name}")


def _times(a: Any, b: Any) -> Any:
    """A product that leaves out the work for a plain 0 or 1."""
    if is_zero(a) or is_zero(b):
        return 0.0
    return b if is_one(a) else a if is_one(b) else a * b
