"""Records of failures and survivors in groups, and what can be told from them without a law."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

# An age of 0 is taken as this share of the typical one, where a finite density has its limit.
_NEAR_ZERO = 1e-100


@dataclass(frozen=True, eq=False)
class Records:
    """Arrays with an entry for each record. Every count is above 0, but a group may be empty."""

    groups: int
    group: np.ndarray
    time: np.ndarray
    failed: np.ndarray
    entry: np.ndarray
    last_sound: np.ndarray
    """NaN except for a failure that a check found."""
    count: np.ndarray

    def take(self, which: np.ndarray) -> "Records":
        """Some of the records, in the same groups."""
        columns = self.group, self.time, self.failed, self.entry, self.last_sound, self.count
        return Records(self.groups, *(column[which] for column in columns))

    def total(self, values: np.ndarray | float) -> np.ndarray:
        """Each group's sum of count × value."""
        return np.bincount(self.group, self.count * values, self.groups)

    def greatest(self, values: np.ndarray) -> np.ndarray:
        found = np.full(self.groups, -np.inf)
        np.maximum.at(found, self.group, values)
        return found

    @cached_property
    def is_interval(self) -> np.ndarray:
        return ~np.isnan(self.last_sound)

    @cached_property
    def is_exact(self) -> np.ndarray:
        """Whether the record is a failure at a known age."""
        return self.failed & ~self.is_interval

    @cached_property
    def is_informative(self) -> np.ndarray:
        """A suspension that was watched for no time says nothing."""
        return self.failed | (self.time > self.entry)

    @cached_property
    def sound_until(self) -> np.ndarray:
        """The age up to which the unit is known to have worked."""
        return np.where(self.is_interval, self.last_sound, self.time)

    @cached_property
    def failures(self) -> np.ndarray:
        return self.total(self.failed)

    @cached_property
    def suspensions(self) -> np.ndarray:
        return self.total(~self.failed)

    @cached_property
    def oldest(self) -> np.ndarray:
        return self.greatest(self.time * self.is_informative)

    @cached_property
    def typical_age(self) -> np.ndarray:
        """The geometric mean of each group's ages at failure: the unit of time while fitting."""
        counted = self.failed & (self.time > 0)
        number = self.total(counted)
        mean = self.total(np.log(np.where(counted, self.time, 1.0))) / np.maximum(number, 1)
        return np.where(number > 0, np.exp(mean), np.where(self.oldest > 0, self.oldest, 1.0))

    def log_ages(self, ages: np.ndarray, group: np.ndarray) -> np.ndarray:
        """ln(age / typical age), with all its digits where the ages lie close together."""
        unit = self.typical_age[group]
        ratio = np.where(ages > 0, ages / unit, _NEAR_ZERO)
        return np.log1p((ages - unit) / unit, out=np.log(ratio), where=ratio > 0.5)

    @cached_property
    def log_time(self) -> np.ndarray:
        return self.log_ages(self.time, self.group)

    @property
    def has_one_failure_age(self) -> np.ndarray:
        """Whether all of a group's failures can lie at one age, which no unit has outlived."""
        survived = self.sound_until * self.is_informative
        return self.greatest(survived) <= -self.greatest(np.where(self.failed, -self.time, -np.inf))
