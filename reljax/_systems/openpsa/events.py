"""Basic events whose chance to be down is an expression, which may change with time."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from reljax._base.cost import Cost
from reljax._base.dependencies import dependencies, topological_order
from reljax._base.errors import StudyError
from reljax._base.expressions import Call, Expression
from reljax._core.declaration import Condition, Parameter
from reljax._numerics import arithmetic
from reljax._numerics.piecewise import ON_TIME, Clock, Moment, snapped
from reljax._numerics.special.decay import decay
from reljax._systems import processes
from reljax._systems.openpsa.expressions import TIME, BuiltIn, Term
from reljax._systems.processes import Process, State, tie_broken
from reljax._systems.system import Component, Row
from reljax.laws.families import Weibull

_FROM_ZERO, _POSITIVE = "[0, inf)", "(0, inf)"
_RATE, _REPAIR_RATE = ("failure rate", _FROM_ZERO), ("repair rate", _FROM_ZERO)
_TESTS = ("time between tests", _POSITIVE), ("time of the first test", _FROM_ZERO)
# The meaning and range of each argument before the time, by the law and its number of arguments.
_ARGUMENTS = {
    ("exponential", 2): (_RATE,),
    ("GLM", 4): (("chance to fail on demand", "[0, 1]"), _RATE, _REPAIR_RATE),
    ("Weibull", 4): (("scale", _POSITIVE), ("shape", _POSITIVE), ("time shift", _FROM_ZERO)),
    ("periodic-test", 4): (_RATE, *_TESTS),
    ("periodic-test", 5): (_RATE, _REPAIR_RATE, *_TESTS),
}
_KINKS, _JUMPS = {"minimum", "maximum", "abs"}, {"sign", "floor", "ceil", "fmod"}
_ONE_MINUS_EXP = Call("expm1", 1), Call("negative", 1)
_NEVER = 1e200
# Nothing is known of plain arithmetic in time, so an integral resolves it down to this share.
_FINEST = 1e-12


class Computed(Component):
    """Events that share one expression. `terms` must hold all the terms that it uses."""

    has_frequency = False
    may_leave_range = True

    def __init__(
        self, events: Sequence[str], chance: Expression, terms: Mapping[str, Term]
    ) -> None:
        self.events, self.chance = events, chance
        used = dependencies(chance.names, terms)
        own = {name: terms[name] for name in sorted(used) if name in terms}
        self.terms = {name: own[name] for name in topological_order(own)}
        names = sorted(used - {*own, TIME})
        self.parameters = [
            Parameter(name, "a parameter of the file", "[-inf, inf]") for name in names
        ]
        self.is_constant = self.has_long_run = not own and TIME not in used
        self.cost = Cost(2e-9 + 1e-8 * len(own))
        self.accuracy = 1e-11 if self.is_constant else 1e-8
        self.laws = [term for term in self.terms.values() if isinstance(term, BuiltIn)]
        self.conditions = [c for law in self.laws for c in self._conditions(law)]
        ticking = [law for law in self.laws if law.law in ("periodic-test", "Weibull")]
        self.kinked = [
            n for law in ticking for x in law.arguments[1:] for n in x.names if n in names
        ]
        for law in ticking:
            if any(map(self.is_timed, law.arguments[:-1])) or self._degree(law.arguments[-1]) > 1:
                raise StudyError(
                    f"{law.place}: only the last argument of <{law.law}> may change with time, "
                    "and only as a multiple of it plus a constant"
                )
        written = [
            chance,
            *(x for t in own.values() for x in (t.arguments if isinstance(t, BuiltIn) else [t])),
        ]
        functions = {function for expression in written for function in self._of_time(expression)}
        self.is_plain = (
            chance.sole_name in own
            and len(own) == 1 == len(self.laws)
            and not functions - {"multiply"}
        )
        self.smoothness = (
            "discontinuous"
            if functions & _JUMPS
            else "kinked"
            if functions & _KINKS
            else "analytic"
        )

    def is_timed(self, expression: Expression) -> bool:
        return any(name == TIME or name in self.terms for name in expression.names)

    def processes(self, row: Row) -> Sequence[Process]:
        laws = {
            name: _Law.of(self, term, row)
            for name, term in self.terms.items()
            if isinstance(term, BuiltIn)
        }
        process: Process = _Formula(self, row, laws)
        if self.is_constant:
            process = processes.Constant(_checked(arithmetic.evaluate(self.chance, row.values)))
        return [process] * len(self.events)

    def _conditions(self, law: BuiltIn) -> Iterator[Condition]:
        ranges = _ARGUMENTS[law.law, len(law.arguments)]
        for (meaning, legal), argument in zip(ranges, law.arguments, strict=False):
            if not self.is_timed(argument):
                name = f"the {meaning} of <{law.law}> ({law.place})"
                yield Condition(Parameter(name, range=legal), argument)

    def _degree(self, expression: Expression) -> float:
        """As a polynomial in time, and infinite if it is none."""
        stack: list[float] = []
        for step in expression.steps:
            if not isinstance(step, Call):
                term = self.terms.get(step) if isinstance(step, str) else None
                inner = self._degree(term) if isinstance(term, Expression) else math.inf
                stack.append(float(step == TIME) if term is None else inner)
                continue
            degrees, function = stack[-step.arity :], step.function
            is_linear = function in ("add", "subtract", "negative") or (
                function == "divide" and not degrees[1]
            )
            other = math.inf if any(degrees) else 0.0
            stack[-step.arity :] = [
                sum(degrees) if function == "multiply" else max(degrees) if is_linear else other
            ]
        return stack[0]

    def _of_time(self, expression: Expression) -> Iterator[str]:
        """The functions that it applies to something that changes with time."""
        stack: list[bool] = []
        for step in expression.steps:
            if isinstance(step, Call):
                stack[-step.arity :] = [any(stack[-step.arity :])]
                yield from [step.function] * stack[-1]
            else:
                stack.append(step == TIME or step in self.terms)

    def at_time(self, expression: Expression, values: Mapping[str, Any], time: Any) -> Any:
        """An expression that uses no law."""
        point = {**values, TIME: time}
        used = dependencies(expression.names, self.terms)
        for name, term in self.terms.items():
            if name in used and isinstance(term, Expression):
                point[name] = arithmetic.evaluate(term, point)
        return jnp.asarray(arithmetic.evaluate(expression, point), float)


@dataclass(frozen=True)
class _Law:
    """A built-in law. One that has tests or a shift runs as a process on its own time."""

    term: BuiltIn
    process: Process | None = None
    offset: Any = 0.0
    speed: Any = 1.0
    """The law's own time is offset + speed × the mission time."""

    @classmethod
    def of(cls, event: Computed, term: BuiltIn, row: Row) -> "_Law":
        if term.law not in ("periodic-test", "Weibull"):
            return cls(term)
        *given, time = term.arguments
        offset, at_one = (event.at_time(time, row.values, t) for t in (0.0, 1.0))
        speed = jnp.where(at_one < offset, jnp.nan, at_one - offset)
        *rates, period, first = (event.at_time(x, row.values, 0.0) for x in given)
        if term.law == "Weibull":
            law, period = Weibull(period, rates[0]), jnp.asarray(_NEVER)
        own = Clock(first, period, lax.stop_gradient(first), lax.stop_gradient(period))
        early, inverse = own.ticks_before(offset, ON_TIME), 1 / jnp.maximum(speed, 1e-100)
        # A time that stands still never passes its next tick, even one that falls on it.
        wait = jnp.where(speed == 0, _NEVER, snapped(own.tick(early) - offset, offset) * inverse)
        times = wait, period * inverse
        names = {name for x in term.arguments[1:] for name in x.names if name in row.perturbed}
        perturbed = reduce(
            jnp.maximum, (row.perturbed[name] for name in sorted(names)), jnp.zeros(())
        )
        key = tuple(x.steps for x in term.arguments[-3:]), term.law
        number = row.number(key, Clock(*times, *(tie_broken(x, perturbed) for x in times)))
        if term.law == "Weibull":
            return cls(term, _Counted(_Shifted(law, first), number, early), offset, speed)
        repair_time = 1 / (rates[1] + 1e-100) if len(rates) > 1 else 0.0
        tested = processes.Tested(rates[0], own, 0, repair_time)
        return cls(term, _Counted(tested, number, early), offset, speed)

    def own(self, moment: Moment) -> Moment:
        return Moment(
            self.offset + self.speed * moment.start, self.speed * moment.elapsed, moment.ticks
        )

    def at(self, moment: Moment, point: Mapping[str, Any]) -> State:
        if self.process:
            return self.process.at(self.own(moment))
        *given, time = (
            jnp.asarray(arithmetic.evaluate(x, point), float) for x in self.term.arguments
        )
        # An argument that changes with time meets no condition, and may leave its range on the way.
        ranges = _ARGUMENTS[self.term.law, len(self.term.arguments)]
        is_legal = time >= 0
        for (meaning, legal), argument in zip(ranges, given, strict=True):
            is_legal &= Parameter(meaning, range=legal).allows(argument)
        time = jnp.where(is_legal, time, jnp.nan)
        if self.term.law == "exponential":
            _, left, lost, _ = decay(given[0] * time)
            return State(lost, left)
        initial, rate, repair_rate = given
        _, left, _, mean = decay((rate + repair_rate) * time)
        return State(
            rate * time * mean + initial * left, repair_rate * time * mean + (1 - initial) * left
        )


@dataclass(frozen=True)
class _Counted(Process):
    """A process with one clock of its own, which had ticked `early` times at mission time 0."""

    process: Process
    number: int
    early: Array

    def at(self, moment: Moment) -> State:
        return self.process.at(moment._replace(ticks=[moment.ticks[self.number] + self.early]))

    def scale(self, moment: Moment, end: Array) -> Any:
        return self.process.scale(
            moment._replace(ticks=[moment.ticks[self.number] + self.early]), end
        )

    def earliest(self, time: Array) -> Any:
        return self.process.earliest(time)


@dataclass(frozen=True)
class _Shifted(Process):
    """A lifetime that begins at its clock's only tick."""

    law: Weibull
    shift: Array

    def at(self, moment: Moment) -> State:
        cdf, sf, *_ = self.law.at(jnp.where(moment.ticks[0] > 0, moment.since(self.shift), 0.0))
        return State(cdf, sf)

    def scale(self, moment: Moment, end: Array) -> Any:
        age = moment._replace(start=moment.since(self.shift))
        scale = processes.Lifetime(self.law).scale(age, end - self.shift)
        return jnp.where(moment.ticks[0] > 0, scale, jnp.inf)

    def earliest(self, time: Array) -> Any:
        reach = processes.Lifetime(self.law).earliest(time - self.shift)
        return jnp.where(reach > 0, self.shift + reach, 0.0)


@dataclass(frozen=True)
class _Formula(Process):
    event: Computed
    row: Row
    laws: Mapping[str, _Law]

    def at(self, moment: Moment) -> State:
        point, states = {**self.row.values, TIME: moment.start + moment.elapsed}, {}
        for name, term in self.event.terms.items():
            if isinstance(term, Expression):
                point[name] = arithmetic.evaluate(term, point)
            else:
                states[name] = self.laws[name].at(moment, point)
                point[name] = states[name].down
        chance = self.event.chance
        down, whole = arithmetic.evaluate(chance, point), chance.sole_name or ""
        if whole in states:
            return _checked(down, states[whole].up)
        written = self.event.terms.get(whole)
        if isinstance(written, Expression) and written.steps[-2:] == _ONE_MINUS_EXP:
            exponent = Expression(written.text, written.steps[:-2])
            return _checked(down, jnp.exp(arithmetic.evaluate(exponent, point)))
        return _checked(down)

    def scale(self, moment: Moment, end: Array) -> Any:
        running = [law for law in self.laws.values() if law.process]
        scales = [
            law.process.scale(law.own(moment), law.offset + law.speed * end) / law.speed
            for law in running
            if law.process
        ]
        if not (self.event.is_plain and running):
            scales.append(moment.start + _FINEST * end)
        return reduce(jnp.fmin, scales)

    def earliest(self, time: Array) -> Any:
        reaches = (
            (law.process.earliest(law.offset + law.speed * time) - law.offset) / law.speed
            for law in self.laws.values()
            if law.process and law.term.law == "Weibull"
        )
        return reduce(jnp.fmax, reaches, jnp.zeros(()))


def _checked(down: Any, up: Any = None) -> State:
    """`up` is given where it is known to more digits than 1 - down has."""
    is_legal = (down >= 0) & (down <= 1 + 1e-14)
    return State(*(jnp.where(is_legal, x, jnp.nan) for x in (down, 1 - down if up is None else up)))
