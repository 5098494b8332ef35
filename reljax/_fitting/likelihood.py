"""The log likelihood of many groups of records, with its exact gradient and Hessian.

A record adds count × ln(L / S(entry)), where L is S(time), f(time) or S(last_sound) - S(time).
These terms are laid out in short tiles, each within one group, and a kernel of a fixed shape maps
over the tiles. So a group is padded by less than a tile whatever the sizes of the others, and only
the groups that are asked for are computed.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from reljax._fitting.kernels import Kernels
from reljax._fitting.newton import Quadratic
from reljax._fitting.records import Records
from reljax._numerics.special.real import log, one_minus_exp

_TILE = 16
_MANY_TILES = 4096
# An interval is narrow if it holds under this share of its tail, and is this short in log time.
_NARROW_SHARE, _NARROW_WIDTH, _NARROW_NODES = 1e-3, 0.1, 3


def at_one_age(law: Callable[[Array], Any], log_time: Array, is_failure: Array) -> Array:
    now = law(log_time)
    return jnp.where(is_failure > 0, now.log_density, now.log_sf)


def between_ages(law: Callable[[Array], Any], log_time: Array, width: Array) -> Array:
    """ln(S(a) - S(b)), from ln b and the width ln(b / a), which is infinite where a is 0."""
    nodes, weights = np.polynomial.legendre.leggauss(_NARROW_NODES)
    from_zero = jnp.isinf(width)
    # Arrays have a first axis for the interval's end, its start and the nodes of the rule.
    shares = np.array([0, 1, *(1 + nodes) / 2])[:, None]
    log_cdf, log_sf, log_density = law(
        log_time[None] - shares * jnp.where(from_zero, 0, width)[None]
    )
    is_late = log_sf[1] < log_cdf[0]
    tail = jnp.where(is_late, log_sf[1], log_cdf[0])
    gap = tail - jnp.where(is_late, log_sf[0], log_cdf[1])
    # An end whose tail has underflowed has no derivative, and adds nothing.
    wide = tail + jnp.where(jnp.exp(-gap) == 0, 0.0, log(one_minus_exp(gap)))
    # The tails at the ends of a narrow interval would cancel, so the density is integrated.
    mean = (weights[:, None] / 2 * jnp.exp(log_density[2:] - log_density[2:3])).sum(axis=0)
    is_narrow = (gap < _NARROW_SHARE) & (width < _NARROW_WIDTH)
    found = jnp.where(is_narrow, log_density[2] + log(width * mean), wide)
    return jnp.where(from_zero, log_cdf[0], found)


class Terms(NamedTuple):
    """Terms of one kind, in tiles that are ordered by their groups."""

    term: Callable[..., Array]
    group: np.ndarray
    columns: list[np.ndarray]
    """The weights and then the term's arguments, each of the shape (tiles, terms)."""

    @classmethod
    def of(cls, term: Callable[..., Array], group: np.ndarray, *columns: np.ndarray) -> "Terms":
        """A group's last tile is filled up with its last term, at a weight of 0."""
        order, sizes = np.argsort(group, kind="stable"), np.bincount(group)
        tiles, ends = -(-sizes // _TILE), np.cumsum(sizes)
        owner = np.repeat(np.arange(len(sizes)), tiles)
        offsets = ends - sizes - _TILE * (np.cumsum(tiles) - tiles)
        places = np.arange(len(owner) * _TILE).reshape(-1, _TILE) + offsets[owner, None]
        last = ends[owner, None] - 1
        sources = order[np.minimum(places, last)]
        weight, *arguments = (column[sources].astype(float, copy=False) for column in columns)
        return cls(term, owner, [np.where(places > last, 0.0, weight), *arguments])

    def sums(self, law: Kernels, asked: np.ndarray, *points: np.ndarray) -> np.ndarray:
        """For each group that the mask `asked` marks, the sums over its tiles."""
        size = points[0].shape[1]
        found = np.zeros((len(asked), 2 + size + size**2))
        if (needed := asked[self.group]).any():
            group, *columns = (
                x if needed.all() else x[needed] for x in (self.group, *self.columns)
            )
            is_long = len(group) > _MANY_TILES
            by_tile = law.tile_sums(self.term, is_long, *(x[group] for x in points), *columns)
            firsts = np.flatnonzero(np.diff(group, prepend=-1))
            found[group[firsts]] = np.add.reduceat(by_tile, firsts)
        return found[asked]


class Likelihood:
    """Of the logs of the ages at failure. `constant` turns it into that of the ages themselves."""

    def __init__(self, records: Records) -> None:
        self.failures = records.failures
        group, count, log_time = records.group, records.count, records.log_time
        single = records.is_informative & ~records.is_interval
        late, found = records.is_informative & (records.entry > 0), records.is_interval
        log_entry = records.log_ages(records.entry[late], group[late])
        ages = (group[single], count[single], log_time[single], records.failed[single])
        entries = (group[late], -count[late], log_entry, np.zeros(late.sum(), bool))
        start = records.last_sound[found]
        with np.errstate(divide="ignore", over="ignore"):
            width = np.log1p((records.time[found] - start) / np.abs(start))
        self.terms = (
            Terms.of(at_one_age, *map(np.concatenate, zip(ages, entries, strict=True))),
            Terms.of(between_ages, group[found], count[found], log_time[found], width),
        )
        log_unit = np.log(records.typical_age)[group]
        self.constant = -records.total(np.where(records.is_exact, log_time + log_unit, 0))

    def __call__(
        self, law: Kernels, units: np.ndarray, point: np.ndarray, asked: np.ndarray
    ) -> Quadratic:
        """At each group's point, for the groups that the mask `asked` marks."""
        sums = np.sum([terms.sums(law, asked, point, units) for terms in self.terms], axis=0)
        size = point.shape[1]
        rounding = np.finfo(float).eps * (sums[:, 1] + self.failures[asked])
        hessian = sums[:, 2 + size :].reshape(-1, size, size)
        return Quadratic(sums[:, 0], rounding, sums[:, 2 : 2 + size], hessian)
