"""The coordinates in which each law's likelihood is maximised, and where the search starts.

With few failures among many survivors, the likelihood is a narrow, curved ridge in the logs of a
shape and a scale. It is nearly round in u, the log of the law's width in log time, and v, its
distance from the typical age at failure in such widths (the stable parameters of Meeker and
Escobar 1998, Statistical Methods for Reliability Data).

Beside a point, each group has a vector of `units`, of which the first is its typical age.
"""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from reljax._base.errors import StudyError
from reljax._core.declaration import Parameter
from reljax._fitting.records import Records
from reljax.laws import log_tails
from reljax.laws.catalogue import LAWS, TIME_POWERS, Law
from reljax.laws.custom import Custom
from reljax.laws.log_tails import LogTails

MAX_PARAMETERS = 6
"""Of a user's law. Up to four starting values of each are tried, in every combination."""


class Start(NamedTuple):
    """Arrays of the shape (groups, coordinates) and (groups, units). NaN skips a group."""

    point: np.ndarray
    units: np.ndarray


class Coordinates(Protocol):
    @property
    def has_width(self) -> bool:
        """Whether the law is known to be able to shrink onto a single age."""

    @property
    def allows_age_zero(self) -> bool:
        """Whether its density at age 0 is known to be finite and positive."""

    def log_tails(self, point: Array, units: Array, log_time: Array) -> LogTails:
        """The law at some times, which are in typical ages."""

    def log_parameters(self, point: Array, units: Array) -> tuple[Array, Array]:
        """The logs of the parameters' sizes, and their signs."""

    def starts(self, records: Records) -> Iterator[Start]: ...


@dataclass(frozen=True)
class BuiltIn:
    law: Law
    function: Callable[..., LogTails]
    logs: Callable[..., Sequence[Array]]
    """The logs of the parameters, in typical ages, from the coordinates."""
    start: Callable[[np.ndarray, np.ndarray], Sequence[np.ndarray]]
    """The coordinates, from a guess of the width and one of the log of the mean life."""
    allows_age_zero: bool = False

    @property
    def has_width(self) -> bool:
        return len(self.law.parameters) > 1

    def log_tails(self, point: Array, units: Array, log_time: Array) -> LogTails:
        return self.function(log_time, *self.logs(*point))

    def log_parameters(self, point: Array, units: Array) -> tuple[Array, Array]:
        powers = np.array([TIME_POWERS.get(p.name, 0) for p in self.law.parameters])
        return jnp.stack(self.logs(*point)) + powers * jnp.log(units[0]), jnp.ones_like(point)

    def starts(self, records: Records) -> Iterator[Start]:
        failures, unit = np.maximum(records.failures, 1), records.typical_age
        squares = records.total(
            np.where(records.failed & (records.time > 0), records.log_time**2, 0)
        )
        # So wide that the oldest unit is not far out in the tail, where Newton's method crawls.
        reach = records.log_ages(records.oldest, np.arange(records.groups)) / 2
        width = np.maximum(np.sqrt(squares / failures), reach)
        log_mean = np.log(np.maximum(records.total(records.time) / failures / unit, 1))
        point = np.stack(self.start(np.where(width > 0, width, 1.0), log_mean), axis=1)
        yield Start(point, unit[:, None])
        # Late entry with intervals can give several maxima, so other widths are tried too.
        is_mixed = (records.total(records.entry > 0) > 0) & (records.total(records.is_interval) > 0)
        if self.has_width and is_mixed.any():
            u, v = np.where(is_mixed, point.T, np.nan)
            for other in (u - 2, np.maximum(u + 1, 0), np.maximum(u + 3, 2)):
                yield Start(np.stack([other, v], axis=1), unit[:, None])


def _gamma(u: Array, v: Array) -> tuple[Array, Array]:
    # At a large shape the ridge keeps the mean. At a small one it keeps the scale under late entry,
    # and shape × ln(scale) under heavy censoring, and the sinh makes both of those straight.
    return -2 * u, jax.nn.log_sigmoid(2 * u) + jnp.sinh(v) * jnp.sqrt(jax.nn.sigmoid(2 * u))


def _gamma_start(width: np.ndarray, log_mean: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    inverse_shape = 2 * width**2 / (1 + np.sqrt(1 + 4 * width**2))
    return np.log(inverse_shape) / 2, np.arcsinh(log_mean + np.log1p(inverse_shape))


def _inverse_gaussian(u: Array, v: Array) -> tuple[Array, Array]:
    log_mean = v * jax.nn.sigmoid(u)
    return log_mean, u + log_mean / 2


_BUILT_IN = (
    BuiltIn(
        LAWS["exponential"],
        log_tails.exponential,
        lambda v: (-v,),
        lambda width, log_mean: (log_mean,),
        allows_age_zero=True,
    ),
    BuiltIn(
        LAWS["weibull"],
        log_tails.weibull,
        lambda u, v: (-u, v * jnp.exp(u)),
        lambda width, log_mean: (np.log(width), 0.5 + log_mean / (1 + width)),
    ),
    BuiltIn(
        LAWS["lognormal"],
        log_tails.lognormal,
        lambda u, v: (v * jnp.exp(u), u),
        lambda width, log_mean: (np.log(width), np.sqrt(log_mean / (1 + width))),
    ),
    BuiltIn(LAWS["gamma"], log_tails.gamma, _gamma, _gamma_start),
    BuiltIn(
        LAWS["truncated_normal"],
        log_tails.truncated_normal,
        lambda u, v: (v * jax.nn.sigmoid(u), u),
        lambda width, log_mean: (np.log(np.expm1(2 * width) / 2), 2 * width),
        allows_age_zero=True,
    ),
    BuiltIn(
        LAWS["inverse_gaussian"],
        log_tails.inverse_gaussian,
        _inverse_gaussian,
        lambda width, log_mean: (np.log(2 * np.sinh(width / 2)), log_mean),
    ),
)


@dataclass(frozen=True)
class Own:
    """A user's law. Each coordinate maps the real line onto a parameter's range.

    Nothing says whether a parameter is a time, a rate or a pure number, so each is tried as all.
    """

    law: Law
    has_width = allows_age_zero = False

    def log_tails(self, point: Array, units: Array, log_time: Array) -> LogTails:
        names = (parameter.name for parameter in self.law.parameters)
        law = self.law.bind(**dict(zip(names, self._values(point, units), strict=True)))
        return log_tails.from_hazard(*cast(Custom, law).hazard(units[0] * jnp.exp(log_time)))

    def log_parameters(self, point: Array, units: Array) -> tuple[Array, Array]:
        values = jnp.stack(self._values(point, units))
        return jnp.log(jnp.abs(values)), jnp.sign(values)

    def starts(self, records: Records) -> Iterator[Start]:
        age = np.where(records.oldest > 0, records.oldest, 1.0)
        for units in itertools.product(*(_guesses(p, age) for p in self.law.parameters)):
            yield Start(
                np.zeros((len(age), len(units))), np.stack([records.typical_age, *units], 1)
            )

    def _values(self, point: Array, units: Array) -> list[Array]:
        return [*map(_in_range, self.law.parameters, point, units[1:])]


def _in_range(parameter: Parameter, x: Array, unit: Array) -> Array:
    low, high, *_ = parameter.interval
    if math.isfinite(high - low):
        return low + (high - low) * jax.nn.sigmoid(x + jnp.log(unit))
    if math.isfinite(low) or math.isfinite(high):
        return low + unit * jnp.exp(x) if math.isfinite(low) else high - unit * jnp.exp(x)
    return unit * jnp.sinh(x + math.asinh(1))


def _guesses(parameter: Parameter, age: np.ndarray) -> list[np.ndarray]:
    """The units with which a coordinate of 0 means 1, the age, its inverse and the example."""
    low, high, *_ = parameter.interval
    units = [np.ones_like(age), age, 1 / age]
    example = parameter.default if parameter.example is None else parameter.example
    if example and low < example < high:
        ends = [abs(example - end) for end in (low, high) if math.isfinite(end)] or [example]
        units.append(np.full_like(age, ends[0] / ends[1] if len(ends) == 2 else ends[0]))
    return units


def coordinates_of(law: Law) -> Coordinates:
    for known in _BUILT_IN:
        if known.law.bind is law.bind:
            return known
    if not 0 < len(law.parameters) <= MAX_PARAMETERS:
        raise StudyError(
            f"the law {law.name} has {len(law.parameters)} parameters, and a fit takes from 1 to "
            f"{MAX_PARAMETERS}"
        )
    for parameter in law.parameters:
        if parameter.integer:
            raise StudyError(f"the law {law.name}: a whole number, {parameter.name}, has no fit")
    return Own(law)
