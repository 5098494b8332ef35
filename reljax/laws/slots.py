"""The options through which a model takes its laws."""

import re
from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any

from reljax._base.errors import StudyError, listing, located, unknown
from reljax._base.files import Files
from reljax._core.declaration import Option, Parameter
from reljax._core.row import Values
from reljax.laws.catalogue import FIXED, LAWS, TIME_POWERS, Law
from reljax.laws.distribution import Distribution, FirstOf
from reljax.laws.families import Exponential

# Each cause is traced apart, and the compiler's time and memory grow faster than their number.
MAX_CAUSES = 500

Causes = tuple[tuple[str, Law], ...]
"""A slot's choice: for each cause, the prefix of its parameters and its law."""


@dataclass(frozen=True)
class Slot(Option):
    """An option that takes a law, and adds the law's parameters as `<slot>_<name>`."""

    _: KW_ONLY
    default: Any = "exponential"
    typical_time: float = 1.0
    """The time to which the examples of the parameters are scaled."""
    default_rate: float | None = None
    """The default of `<slot>_rate` when the law is exponential."""

    def parameters(self, choice: Causes) -> tuple[Parameter, ...]:
        return tuple(
            self._slot_parameter(prefix, law, p) for prefix, law in choice for p in law.parameters
        )

    def bind(self, choice: Causes, values: Values) -> Distribution:
        causes = tuple(
            law.bind(**{p.name: values[f"{prefix}_{p.name}"] for p in law.parameters})
            for prefix, law in choice
        )
        return causes[0] if len(causes) == 1 else FirstOf(causes)

    def _slot_parameter(self, prefix: str, law: Law, parameter: Parameter) -> Parameter:
        cause = prefix.removeprefix(self.name).removeprefix("_")
        meaning = f"{self.meaning}{f' ({cause})' if cause else ''}: "
        renamed = replace(
            parameter,
            name=f"{prefix}_{parameter.name}",
            meaning=meaning + (parameter.meaning or parameter.name),
        )
        if law in (*LAWS.values(), FIXED) and parameter.example is not None:
            example = parameter.example * self.typical_time ** TIME_POWERS.get(parameter.name, 0)
            renamed = replace(renamed, example=float(f"{example:.3g}"))
        if law.bind is Exponential and not cause:
            renamed = replace(renamed, default=self.default_rate)
        return renamed


class LifetimeSlot(Slot):
    """A continuous law, or a table of independent causes of which the first ends the life."""

    @property
    def rule(self) -> str:
        return f"{listing(LAWS)}, or a table of causes"

    def choose(self, written: Any, files: Files) -> Causes:
        if not isinstance(written, Mapping):
            return ((self.name, continuous_law(written)),)
        if not written:
            raise StudyError("the table of causes is empty")
        if len(written) > MAX_CAUSES:
            raise StudyError(
                f"the table has {len(written):,} causes, and the limit is {MAX_CAUSES}. "
                "Exponential causes can be joined into one, whose rate is the sum of theirs"
            )
        causes = []
        for cause, name in written.items():
            if not re.fullmatch(r"[A-Za-z0-9]+(_[A-Za-z0-9]+)*", str(cause)):
                raise StudyError(
                    f"the cause {cause!r} becomes part of parameter names, so it can hold only "
                    "Latin letters, digits and single underscores between them"
                )
            with located(str(cause)):
                causes.append((f"{self.name}_{cause}", continuous_law(name)))
        names = [p.name for p in self.parameters(tuple(causes))]
        if repeated := {name for name in names if names.count(name) > 1}:
            raise StudyError(f"two causes bring {listing(sorted(repeated))}. Rename one")
        return tuple(causes)


class RepairSlot(Slot):
    """A single law, which may be `fixed`."""

    @property
    def rule(self) -> str:
        return listing([*LAWS, FIXED.name])

    def choose(self, written: Any, files: Files) -> Causes:
        if isinstance(written, Mapping):
            raise StudyError(
                f"a repair has one law, not a table of causes. Choose from: {self.rule}"
            )
        return ((self.name, _named(written, LAWS | {FIXED.name: FIXED})),)


def is_exponential(*choices: Causes) -> bool:
    """Whether each of these slots holds a single exponential law."""
    # By its class, since on a cluster's worker the law itself is a copy.
    return all(len(choice) == 1 and choice[0][1].bind is Exponential for choice in choices)


def continuous_law(written: Any) -> Law:
    if isinstance(written, str) and written.strip().lower() == FIXED.name:
        raise StudyError(f"'fixed' is for repairs only. Choose from: {listing(LAWS)}")
    return _named(written, LAWS)


def _named(written: Any, laws: Mapping[str, Law]) -> Law:
    if isinstance(written, Law):
        return written
    if callable(written):
        raise StudyError("declare a law of your own with the decorator reljax.laws.law")
    if not isinstance(written, str):
        raise StudyError(f"{written!r} is not the name of a law. Choose from: {listing(laws)}")
    if (name := written.strip().lower()) not in laws:
        raise unknown("law", name, laws)
    return laws[name]
