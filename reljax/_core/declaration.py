"""The pieces that declare a model. Validation, help and the docs' tables all come from them."""

import math
import re
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

from reljax._base.cost import Cost
from reljax._base.errors import StudyError, listing, unknown
from reljax._base.expressions import Expression
from reljax._base.files import Files
from reljax._base.whole import TOO_LARGE, fits_int64
from reljax._core.row import Outcome, RowFunction, Values


def shown(value: float, digits: int = 15) -> str:
    """A number for a message: short, but never rounded to another that might look legal."""
    short = f"{value:.{digits}g}"
    return short if float(short) == value else repr(float(value)).removesuffix(".0")


class Interval(NamedTuple):
    low: float
    high: float
    includes_low: bool
    includes_high: bool

    @classmethod
    def parse(cls, text: str) -> "Interval":
        match = re.fullmatch(r"([\[(])([^,]+),([^,]+)([\])])", text.strip())
        try:
            if match and float(match[2]) <= float(match[3]):
                return cls(float(match[2]), float(match[3]), match[1] == "[", match[4] == "]")
        except ValueError:
            pass
        raise StudyError(f"'{text}' is not a range. Write it like '[0, 1]' or '(0, inf)'")

    def holds(self, x: Any) -> Any:
        """Elementwise, for floats, NumPy and JAX arrays. NaN is in no interval."""
        above = x >= self.low if self.includes_low else x > self.low
        below = x <= self.high if self.includes_high else x < self.high
        return above & below

    def __str__(self) -> str:
        low, high = shown(self.low, digits=6), shown(self.high, digits=6)
        if self.includes_low and self.includes_high and math.isfinite(self.high - self.low):
            return f"from {low} to {high}"
        terms = []
        if math.isfinite(self.low):
            terms.append(f"{'at least' if self.includes_low else 'above'} {low}")
        if math.isfinite(self.high):
            terms.append(f"{'at most' if self.includes_high else 'below'} {high}")
        elif not self.includes_high:
            terms.append("finite")
        return " and ".join(terms) or "a number"


@dataclass(frozen=True)
class Parameter:
    """An input of a model.

    Args:
        name: The function's argument, and the key in a study.
        meaning: A few words, for help and for messages.
        range: The legal values, as an interval such as "[0, 1]" or "(0, inf)".
        default: Its value if none is given. With None the parameter is required.
        example: A typical value, for `reljax new`.
        integer: Whether it takes only whole numbers. They arrive as floats, with no derivative.
        optional: Whether it may be left out with no default, and with it the outputs that need it.
    """

    name: str
    meaning: str = ""
    range: str = "(-inf, inf)"
    _: KW_ONLY
    default: float | None = None
    example: float | None = None
    integer: bool = False
    optional: bool = False

    def __post_init__(self) -> None:
        Interval.parse(self.range)
        if self.default is not None and not self.allows(self.default):
            raise StudyError(f"the default of {self.refusal(self.default)}")

    @cached_property
    def interval(self) -> Interval:
        return Interval.parse(self.range)

    @property
    def required(self) -> bool:
        return self.default is None and not self.optional

    @property
    def rule(self) -> str:
        """The legal values, in words that follow "must be"."""
        return f"a whole number, {self.interval}" if self.integer else str(self.interval)

    def allows(self, x: Any) -> Any:
        """Elementwise, for floats, NumPy and JAX arrays."""
        inside = self.interval.holds(x)
        return inside & (x % 1 == 0) & fits_int64(x) if self.integer else inside

    def refusal(self, value: float) -> str:
        """Why a value that it does not allow is refused."""
        if self.integer and self.interval.holds(value) and not fits_int64(value):
            return f"{self.name} = {shown(value)} {TOO_LARGE}"
        return f"{self.name} must be {self.rule}, not {shown(value)}"


@dataclass(frozen=True)
class OnRequest(Parameter):
    """A parameter that, like the outputs that need it, exists only once one of those is named.

    Until then a study may use all these names for values of its own.
    """

    _: KW_ONLY
    optional: bool = True


@dataclass(frozen=True)
class Accompanied(Parameter):
    """A parameter that may be given only together with the optional one that it `needs`."""

    _: KW_ONLY
    needs: str


@dataclass(frozen=True)
class Output:
    """A result of a model.

    Args:
        name: Its key in the function's dict, and its column.
        meaning: A few words, for help.
        by_default: Whether a study without `outputs` writes it.
        complement: The output that is one minus this one. Near 1 that is used, for its digits.
        needs: The optional parameter without which it does not exist.
        may_be_null: Whether NaN is a right answer, as for the length of outages that never happen.
    """

    name: str
    meaning: str = ""
    _: KW_ONLY
    by_default: bool = True
    complement: str | None = None
    needs: str | None = None
    may_be_null: bool = False


@dataclass(frozen=True)
class Option:
    """A choice of structure, the same for all rows. Subclasses say what can be chosen."""

    name: str
    meaning: str
    _: KW_ONLY
    default: Any = None
    """As a user would write it. With None the option is required."""
    example: Any = None
    """As a user would write it, for `reljax new` and `reljax models`."""
    section: bool = False
    """Whether a study gives it as a table of its own, [name], and not under [options]."""
    replaces: str | None = None
    """The parameter whose place its own take. It may then be left out, which chooses None."""

    @property
    def rule(self) -> str:
        """What can be chosen, in words."""
        raise NotImplementedError

    def choose(self, written: Any, files: Files) -> Any:
        """Check what the user wrote, and return the choice in the form the model needs."""
        raise NotImplementedError

    def linked(self, written: Any, plugins: Mapping[str, Any]) -> Any:
        """What the user wrote, with each plug-in's model in place of its name."""
        return written

    def inner(self, written: Any) -> tuple["Option", ...]:
        """Of a section, the choices within it that are options too. It gives their defaults."""
        return ()

    def with_inner(self, written: Any, choices: Mapping[str, Any]) -> Any:
        """The section with these choices of its inner options."""
        return written

    def parameters(self, choice: Any) -> tuple[Parameter, ...]:
        """The parameters that this choice brings."""
        return ()

    def bind(self, choice: Any, values: Values) -> Any:
        """The argument that the model's function gets for this option."""
        return choice


@dataclass(frozen=True)
class Choice(Option):
    """One of a few words, numbers or truth values."""

    choices: Sequence[str | int | bool]

    @property
    def rule(self) -> str:
        return listing(str(c).lower() if isinstance(c, bool) else c for c in self.choices)

    def choose(self, written: Any, files: Files) -> Any:
        for choice in self.choices:
            # True == 1 in Python, but `channels = true` is a mistake.
            if isinstance(written, bool) == isinstance(choice, bool) and written == choice:
                return choice
            if isinstance(written, str) and written.strip().lower() == str(choice).lower():
                return choice
        if isinstance(written, str) and isinstance(self.choices[0], str):
            raise unknown("choice", written, map(str, self.choices))
        raise StudyError(f"{written!r} is not one of {self.rule}")


class Condition(NamedTuple):
    """An expression of the parameters that must stay in a range, such as a chain's rate."""

    quantity: Parameter
    """Its name is what messages call the expression."""
    expression: Expression

    @classmethod
    def own_range(cls, parameter: Parameter) -> "Condition":
        return cls(parameter, Expression(parameter.name, (parameter.name,)))


class Draw(NamedTuple):
    """A distribution, by the names that a study would use for it and for its arguments."""

    family: str
    arguments: Mapping[str, Expression]


class Preset(NamedTuple):
    """A value that a model's section or file gives a name. A study may override it."""

    value: Expression
    sampled: Draw | Expression | None = None
    """Takes its place under [sampling]."""

    @property
    def names(self) -> tuple[str, ...]:
        return self.value.names


class Importance(NamedTuple):
    """How a model ranks its events by what one of its outputs owes to each."""

    of: tuple[str, ...]
    """The outputs for which it can."""
    events: tuple[str, ...]
    measures: tuple[Output, ...]
    evaluate: Callable[[str, Values], Outcome]
    """Gives, for one of those outputs, each measure as a vector over the events."""
    cost: Callable[[str], Cost]


@dataclass(frozen=True, eq=False)
class Variant:
    """A model with its options chosen: all that the engine knows of it."""

    parameters: tuple[Parameter, ...]
    outputs: tuple[Output, ...]
    evaluate: RowFunction
    accuracy: float
    """The relative error of the outputs."""
    cost: Callable[[frozenset[str]], Cost] = lambda wanted: Cost()
    conditions: tuple[Condition, ...] = ()
    """Checked before any work where one value is at fault. `evaluate` flags the other rows."""
    fast_path: Callable[[frozenset[str]], RowFunction | None] = lambda wanted: None
    """A quicker `evaluate` for these outputs, if there is one.

    It flags as inaccurate the rows that it cannot do, and the engine falls back on `evaluate`.
    """
    numerators: tuple[tuple[str, str], ...] = ()
    """Each mean time whose gradient can cancel in the quotient rule, with the output on top."""
    presets: Mapping[str, Preset] = field(default_factory=dict)
    """For parameters, and for further names that other presets use."""
    implicit: frozenset[str] = frozenset()
    """The parameters whose defaults `evaluate` knows. Without them it may do less work."""
    importance: Importance | None = None
    extended: "Variant | None" = None
    """The same with its `OnRequest` parameters and their outputs, if it has any."""

    def offering(self, names: Collection[str]) -> "Variant":
        """The extended variant if one of these names is an output that only it has, else this."""
        if self.extended and any(
            output.name in names for output in self.extended.outputs if output not in self.outputs
        ):
            return self.extended
        return self

    @property
    def complements(self) -> dict[str, str]:
        """For an output that is one minus another, that other."""
        return {output.name: output.complement for output in self.outputs if output.complement}
