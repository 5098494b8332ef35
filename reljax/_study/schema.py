"""The shape of a study file. What its names mean is settled later, against the model."""

from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Annotated, Any, Literal, Self, TypeVar, get_args

import numpy as np
from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, PrivateAttr, ValidationError

from reljax._base.errors import StudyError, located, unknown
from reljax._base.text import parse_number, read_toml
from reljax._base.whole import snapped

# Compiling takes minutes well before these, and its time grows faster than they do.
MAX_PARAMETERS = 20_000
MAX_EXPRESSIONS = 5_000
MAX_CHARACTERS = 500_000
MAX_SENSITIVITIES = 20_000

_MAX_REPORTED = 5


def check_limit(count: int, what: str, limit: int) -> None:
    if count > limit:
        raise StudyError(f"the study has {count:,} {what}; the limit is {limit:,}")


def as_number(value: Any) -> float:
    """A Python or NumPy number, or one in quotes. Truth values and NaN are refused."""
    if getattr(value, "shape", None) == ():
        value = value.item()
    is_plain = isinstance(value, int | float | str) and not isinstance(value, bool)
    if not is_plain or (number := parse_number(str(value))) is None:
        raise StudyError(f"{value!r:.80} is not a number")
    return number


def _as_whole(value: Any) -> int:
    if isinstance(value, int) and not isinstance(value, bool):
        return value
    number = float(snapped(as_number(value), np))
    if not number.is_integer():
        raise StudyError(f"{value!r} is not a whole number")
    return int(number)


def _as_list(value: Any) -> Any:
    is_many = isinstance(value, Iterable) and not isinstance(value, str | Mapping)
    return list(value) if is_many else [value]


T = TypeVar("T")
Number = Annotated[float, BeforeValidator(as_number)]
Whole = Annotated[int, BeforeValidator(_as_whole)]
Many = Annotated[list[T], BeforeValidator(_as_list)]


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, defer_build=True)

    @classmethod
    def checked(cls, written: Any) -> Self:
        try:
            return cls.model_validate(written)
        except ValidationError as error:
            raise _explained(cls, error) from None


class Span(Section):
    start: Number = Field(alias="from")
    stop: Number = Field(alias="to")
    count: Whole = Field(ge=1, lt=2**63)
    spacing: Literal["linear", "log"] = "linear"


def _as_bound(value: Any) -> float | str:
    is_expression = isinstance(value, str) and parse_number(value) is None
    return value if is_expression else as_number(value)


class Bounds(Section):
    start: Annotated[float | str, BeforeValidator(_as_bound)] | None = Field(None, alias="from")
    stop: Annotated[float | str, BeforeValidator(_as_bound)] | None = Field(None, alias="to")
    values: Many[Number] | None = Field(None, min_length=1)


class Optimize(Section):
    minimize: str | None = None
    maximize: str | None = None
    subject_to: Many[str] = []
    over: dict[str, Bounds] = Field(min_length=1)
    method: Literal["scan", "gradient"] | None = None


class Sensitivity(Section):
    of: Many[str] | None = Field(None, min_length=1)
    to: Many[str] | None = Field(None, min_length=1)
    kinds: Many[Literal["gradient", "elasticity"]] = Field(["elasticity"], min_length=1)


class Sampling(Section):
    count: Whole = Field(ge=1, le=2**30)
    method: Literal["sobol", "lhs", "random"] = "sobol"
    seed: Whole = Field(0, ge=0, lt=2**63)


class Sobol(Section):
    of: Many[str] | None = Field(None, min_length=1)


class Select(Section):
    where: Many[str] = []
    by: Many[str] = []
    minimize: Many[str] = []
    maximize: Many[str] = []
    count: Whole | None = Field(None, ge=1)


class Importance(Section):
    of: str = "unavailability"


class Fit(Section):
    records: Any
    slot: str | None = None
    by: Many[str] = []


def _one_fit(written: Any) -> Any:
    if isinstance(written, list | tuple):
        raise StudyError("a study fits one slot, so write [fit] once, and not [[fit]]")
    return written


class Study(Section):
    """What to compute: the keys of a study file, as keyword arguments.

    From Python, `model` may be a model itself, a table a DataFrame and an axis any sequence.
    """

    # A model may bring a section of its own, such as [chain].
    model_config = ConfigDict(extra="allow")

    model: Any
    outputs: Many[str] | None = None
    points: Any = None
    options: dict[str, Any] = {}
    parameters: dict[str, Any] = {}
    derived: dict[str, Any] = {}
    sensitivity: Sensitivity | None = None
    optimize: Optimize | None = None
    sampling: Sampling | None = None
    sobol: Sobol | None = None
    summary: dict[str, Any] | None = None
    select: Select | None = None
    importance: Importance | None = None
    fit: Annotated[Fit | None, BeforeValidator(_one_fit)] = None

    _path: Path | None = PrivateAttr(None)

    def __init__(self, /, **keys: Any) -> None:
        try:
            super().__init__(**keys)
        except ValidationError as error:
            raise _explained(Study, error) from None
        self._check_size()

    def _check_size(self) -> None:
        written = (entry for entry in self.parameters.values() if isinstance(entry, str))
        texts = [
            *(text for text in written if parse_number(text) is None),
            *map(str, self.derived.values()),
            *(self.optimize.subject_to if self.optimize else ()),
            *map(str, (self.summary or {}).values()),
            *(self.select.where if self.select else ()),
        ]
        where = "in all its sections"
        check_limit(len(texts), f"expressions {where}", MAX_EXPRESSIONS)
        check_limit(sum(map(len, texts)), f"characters of expressions {where}", MAX_CHARACTERS)
        check_limit(len(self.parameters), "names in [parameters]", MAX_PARAMETERS)

    @classmethod
    def load(cls, path: str | Path) -> Self:
        """Read a study file. Paths in it are relative to it."""
        written = read_toml(Path(path))
        with located(str(path)):
            study = cls(**written)
        study._path = Path(path)
        return study


def _explained(section: type[Section], error: ValidationError) -> StudyError:
    # A misspelt key is also a missing one, and the misspelling is the better message.
    faults = sorted(error.errors(), key=lambda fault: fault["type"] != "extra_forbidden")
    return StudyError("\n".join(_one_fault(section, fault) for fault in faults[:_MAX_REPORTED]))


def _one_fault(section: type[Section], fault: Any) -> str:
    path = [key for key in fault["loc"] if isinstance(key, str)]
    match fault["type"]:
        case "extra_forbidden":
            name = path.pop()
            reason = str(unknown("key", name, _keys(section, path)))
        case "missing":
            reason = f"the key '{path.pop()}' is missing"
        case "value_error":
            reason = str(fault["ctx"]["error"])
        case "model_type" | "dict_type":
            reason = f"must be a table, not {fault['input']!r:.80}"
        case "too_short":
            reason = "must not be empty"
        case _:
            reason = f"{fault['msg'].replace('Input should', 'must')}, not {fault['input']!r:.80}"
    return f"{'.'.join(path)}: {reason}" if path else reason


def _keys(section: type[Section], path: list[str]) -> list[str]:
    for key in path:
        if field := section.model_fields.get(key):
            inner = (kind for kind in get_args(field.annotation) if isinstance(kind, type))
            section = next((kind for kind in inner if issubclass(kind, Section)), section)
    return [field.alias or name for name, field in section.model_fields.items()]
