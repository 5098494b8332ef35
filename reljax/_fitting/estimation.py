"""The maximum likelihood estimate of a law for each group, with its observed information."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import numpy as np

from reljax._fitting.coordinates import Start
from reljax._fitting.kernels import Compiler, Kernels, kernels_of, on_the_cpu
from reljax._fitting.likelihood import Likelihood, Terms, at_one_age
from reljax._fitting.newton import Ending, Search, maximize
from reljax._fitting.records import Records
from reljax.laws.catalogue import Law

NO_FAILURE = "the records hold no failure"
ONE_AGE = "the likelihood has no finite maximum: all failures can lie at the one oldest age"
NO_SURVIVAL = "the likelihood has no finite maximum: no unit is known to have survived any time"
AGE_ZERO = "a failure at age 0, where the law's density may be 0 or infinite"
NO_MAXIMUM = "the likelihood has no finite maximum: it levels off towards a limit of the law"
NOT_FOUND = "no maximum of the likelihood was found"
OUT_OF_RANGE = "an estimate is too large or too small for a float"
CAUSES = ("", NO_FAILURE, AGE_ZERO, ONE_AGE, NO_SURVIVAL, NO_MAXIMUM, NOT_FOUND, OUT_OF_RANGE)
"""Why a group has no estimate. The first stands for a group that has one."""

_MAX_SEARCHES = 4
# Two searches that end this close in value, relatively, have found the same thing.
_SAME_VALUE = 1e-10


@dataclass(frozen=True, eq=False)
class Estimates:
    """Arrays with a first axis for the groups. They hold NaN for a group with no estimate."""

    law: Law
    records: Records
    cause: np.ndarray
    """Positions in `CAUSES`."""
    log_likelihood: np.ndarray
    values: np.ndarray
    """By group and parameter."""
    log_factor: np.ndarray
    """By group, the lower triangle L for which L Lᵀ is the covariance of the parameters' logs."""
    kernels: Kernels
    maximum: Start
    factor: np.ndarray
    """A matrix F for which F Fᵀ is the covariance of the coordinates."""

    @property
    def log_sd(self) -> np.ndarray:
        return np.linalg.norm(self.log_factor, axis=2)

    @property
    def aicc(self) -> np.ndarray:
        """Akaike's criterion with the correction of Hurvich and Tsai (1989) for few units."""
        k, units = len(self.law.parameters), self.records.failures + self.records.suspensions
        spare = units - k - 1
        correction = np.where(spare > 0, 2 * k * (k + 1) / np.maximum(spare, 1), np.inf)
        return 2 * k - 2 * self.log_likelihood + correction

    def cumulative_hazard(self, group: int, ages: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """-ln S at positive ages, and the standard error of its log by the delta method."""
        count = len(ages)
        log_ages = self.records.log_ages(ages, np.full(count, group))
        terms = Terms.of(at_one_age, np.arange(count), -np.ones(count), log_ages, np.zeros(count))
        points = (np.tile(x[group], (count, 1)) for x in self.maximum)
        with on_the_cpu():
            sums = terms.sums(self.kernels, np.ones(count, bool), *points)
            hazard, gradient = sums[:, 0], sums[:, 2 : 2 + len(self.law.parameters)]
            return hazard, np.linalg.norm(gradient / hazard[:, None] @ self.factor[group], axis=1)


def estimate(law: Law, records: Records, compiler: Compiler) -> Estimates:
    kernels = kernels_of(law, compiler)
    coordinates, size = kernels.coordinates, len(law.parameters)
    with on_the_cpu():
        likelihood = Likelihood(records)
        hopeless = {
            NO_FAILURE: records.failures == 0,
            AGE_ZERO: not coordinates.allows_age_zero
            and records.total(records.failed & (records.time == 0)) > 0,
            ONE_AGE: coordinates.has_width and records.has_one_failure_age,
            NO_SURVIVAL: coordinates.allows_age_zero
            and records.total(records.sound_until > records.entry) == 0,
        }
        asked = _first_cause(hopeless) == 0
        search, units = _best_search(kernels, records, likelihood, asked)
        found = search.ending == Ending.maximum
        information = np.where(found[:, None, None], -search.best.hessian, np.eye(size))
        curvature, axes = np.linalg.eigh(information)
        factor = axes / np.sqrt(curvature)[:, None]
        jacobian, (logs, signs) = kernels.log_parameters(search.point, units)
        values = signs * np.exp(logs)
        # By QR and not by Cholesky, which fails where the correlation rounds to 1.
        root = np.linalg.qr(np.nan_to_num(jacobian @ factor).mT).R.mT
        root *= np.where(root.diagonal(0, 1, 2) < 0, -1, 1)[:, None]
        is_normal = np.isfinite(values) & (np.abs(values) >= np.finfo(float).tiny)
    cause = _first_cause(
        hopeless
        | {
            NO_MAXIMUM: search.ending == Ending.level,
            NOT_FOUND: ~found,
            OUT_OF_RANGE: ~is_normal.all(1),
        }
    )
    log_likelihood = search.best.value + likelihood.constant
    for array in (log_likelihood, values, root, factor, search.point):
        array[cause > 0] = np.nan
    maximum = Start(search.point, units)
    return Estimates(law, records, cause, log_likelihood, values, root, kernels, maximum, factor)


def _first_cause(applies: dict[str, Any]) -> np.ndarray:
    return np.select([*applies.values()], [*map(CAUSES.index, applies)])


def _best_search(
    law: Kernels, records: Records, likelihood: Likelihood, asked: np.ndarray
) -> tuple[Search, np.ndarray]:
    """For each group, the search that got highest, and its units.

    So a maximum does not count if another search has passed it on the way to no maximum.
    """
    starts = [*law.coordinates.starts(records)]
    if len(starts) > _MAX_SEARCHES:
        values = np.full((len(starts), records.groups), -np.inf)
        for row, (point, units) in zip(values, starts, strict=True):
            there = likelihood(law, units, point, asked)
            row[asked] = np.where(np.isfinite(there.total), there.value, -np.inf)
        ranked = np.argsort(-values, axis=0, kind="stable")[:_MAX_SEARCHES]
        starts = [_chosen(starts, choice) for choice in ranked]
    searches = [
        maximize(partial(likelihood, law, units), law.advance, point, asked)
        for point, units in starts
    ]
    choice = np.argmax([*map(_merit, searches)], axis=0)
    return _chosen(searches, choice), _chosen(starts, choice).units


def _merit(search: Search) -> np.ndarray:
    favoured = search.best.value + _SAME_VALUE * (abs(search.best.value) + 1)
    return np.where(search.ending == Ending.maximum, favoured, search.best.least)


def _chosen(candidates: list[Any], choice: np.ndarray) -> Any:
    """For each group, its entries in the candidate at its position in `choice`."""
    groups = np.arange(len(choice))
    return jax.tree.map(lambda *each: np.stack(each)[choice, groups], *candidates)
