"""Statistics over a design's draws, as a function of the design.

The draws are the same for every design and at every point that a search tries: the sample average
approximation (Shapiro, Dentcheva and Ruszczyński 2009, Lectures on Stochastic Programming,
chapter 5). So an optimum is one decision for all draws, and a derivative is that of the sample.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any, Literal

import jax
import jax.numpy as jnp
from jax import Array, lax

from reljax._analysis.sensitivity import LARGEST_OUTPUT
from reljax._base.cost import Cost, power_of_two
from reljax._base.dependencies import dependencies, topological_order
from reljax._base.expressions import Expression
from reljax._base.status import Status, inaccurate, invalid
from reljax._core.row import Outcome, RowFunction, Values, raised
from reljax._numerics import arithmetic
from reljax._numerics.derivatives import via_forward_mode
from reljax._numerics.kernels import FOR_GPU
from reljax._numerics.quantiles import common_value, sample_quantile

INVALID_DRAWS = "invalid_draws"
SOME_INVALID = inaccurate("some draws are invalid, and the summary comes from the rest")
ALL_INVALID = invalid("the draws are invalid, or give no number")

_COMPLEMENT = "__complement"
_QUANTILE_SECONDS = 4e-8
# Of the draws that are mapped together.
_MAX_GPU_TILE_BYTES = 2**28
_MAX_TILE_BYTES = 2**28


@dataclass(frozen=True)
class Statistic:
    kind: Literal["mean", "sd", "quantile", "share"]
    operands: tuple[Expression, ...]
    """The argument and its complement, if it has one. For a share, the smaller and larger side."""
    level: float = 0.0
    """Of a quantile."""
    strict: bool = False
    """Whether a share counts only the draws on which the sides differ."""

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(name for operand in self.operands for name in operand.names))

    @property
    def complement(self) -> "Statistic | None":
        """The statistic that is one minus this one, from the complement of its argument."""
        if self.kind not in ("mean", "quantile") or len(self.operands) == 1:
            return None
        return replace(self, operands=self.operands[::-1], level=1 - self.level)

    def __call__(self, operands: list[Array], usable: Array) -> Array:
        """From each operand's values in all the draws."""
        match self.kind:
            case "mean":
                return _mean(operands[0], usable)
            case "quantile":
                return sample_quantile(operands[0], usable, self.level)
            case "share":
                return _mean((jnp.less if self.strict else jnp.less_equal)(*operands), usable)
        # A probability near 1 has the spread of its complement, which has the digits.
        near_one = _mean(operands[0], usable) > _mean(operands[-1], usable)
        return _sd(jnp.where(near_one, operands[-1], operands[0]), usable)


@dataclass(frozen=True)
class Summary:
    statistics: Mapping[str, Statistic]
    derived: Mapping[str, Expression]
    """The derived outputs that have one value for each design."""

    @property
    def complements(self) -> dict[str, str]:
        """For a statistic that is one minus another, that other, which no column shows."""
        return {name: name + _COMPLEMENT for name, s in self.statistics.items() if s.complement}

    @property
    def every_statistic(self) -> dict[str, Statistic]:
        others = {name + _COMPLEMENT: s.complement for name, s in self.statistics.items()}
        return {**self.statistics, **{name: s for name, s in others.items() if s}}

    @property
    def operands(self) -> dict[str, Expression]:
        """What each draw must give, as further derived outputs."""
        every = self.statistics.values()
        return {_operand_name(operand): operand for s in every for operand in s.operands}

    def cost(self, draw: Cost, count: int) -> Cost:
        """That of a design, from that of one of its draws."""
        quantiles = sum(s.kind == "quantile" for s in self.statistics.values())
        return Cost(
            count * (draw.seconds + quantiles * _QUANTILE_SECONDS),
            draws_a_tile(draw, count) * draw.memory + 8 * count * (len(self.operands) + 1),
            power_of_two(draw.tile / count),
        )


def draws_a_tile(draw: Cost, count: int) -> int:
    if FOR_GPU.value:  # a study has few designs, so the draws must fill it
        return min(power_of_two(_MAX_GPU_TILE_BYTES / draw.memory), count)
    return min(power_of_two(draw.tile, _MAX_TILE_BYTES / draw.memory), count)


def with_summary(
    draw: RowFunction, design: RowFunction, summary: Summary, tile: int
) -> RowFunction:
    """The function of a design. Its inputs that are vectors hold a coordinate for each draw.

    `draw` is the function of one draw, and `design` gives what no draw changes.
    """
    statistics = summary.every_statistic

    def evaluate(inputs: Values, wanted: frozenset[str]) -> Outcome:
        needed = dependencies(wanted, summary.derived)
        asked = {name: s for name, s in statistics.items() if name in needed}
        values, flags = _over_draws(draw, asked, inputs, tile)
        fixed = design(inputs, frozenset(needed - values.keys() - summary.derived.keys()))
        values = {**fixed.values, **values}
        for name in filter(needed.__contains__, topological_order(summary.derived)):
            values[name] = jnp.asarray(arithmetic.evaluate(summary.derived[name], values), float)
        return Outcome(values, {**flags, **fixed.flags})

    return evaluate


def _over_draws(
    draw: RowFunction, statistics: Mapping[str, Statistic], inputs: Values, tile: int
) -> Outcome:
    if not statistics:
        return Outcome({INVALID_DRAWS: jnp.zeros(())})
    operands = {name: [*map(_operand_name, s.operands)] for name, s in statistics.items()}
    used = sorted({operand for names in operands.values() for operand in names})

    # In reverse mode, every draw's intermediate values would be stored, and one that is invalid
    # would turn the whole derivative into NaN.
    @via_forward_mode
    def summarised(*point: Array) -> Any:
        wanted = frozenset([*used, *(name + LARGEST_OUTPUT for name in used)])
        found, flags = _each_draw(draw, dict(zip(inputs, point, strict=True)), wanted, tile)
        unusable = raised(flags, Status.invalid)
        usable = ~reduce(jnp.logical_or, (jnp.isnan(found[name]) for name in used), unusable)
        values = {INVALID_DRAWS: (~usable).sum()}
        for name, statistic in statistics.items():
            values[name] = statistic([found[operand] for operand in operands[name]], usable)
            if (largest := found.get(operands[name][0] + LARGEST_OUTPUT)) is not None:
                values[name + LARGEST_OUTPUT] = jnp.where(usable, largest, 0.0).max()
        applies = {
            flag: (x & usable).any() if flag.status < Status.invalid else x.all()
            for flag, x in flags.items()
        }
        applies[SOME_INVALID] = ~usable.all()
        applies[ALL_INVALID] = ~usable.any() & ~raised(applies, Status.invalid)
        return jax.tree.map(lambda x: x.astype(float), (values, applies))

    values, applies = summarised(*(jnp.asarray(x, float) for x in inputs.values()))
    return Outcome(values, {flag: x > 0 for flag, x in applies.items()})


def _each_draw(draw: RowFunction, inputs: Values, wanted: frozenset[str], tile: int) -> Outcome:
    """The outcome with a vector in place of each scalar, computed `tile` draws at a time."""
    coordinates = {name: x for name, x in inputs.items() if x.ndim}
    (count,) = {len(x) for x in coordinates.values()}

    def one(point: Values) -> Outcome:
        return draw({**inputs, **point}, wanted)

    if tile == 1:  # with no vmap, `lax.cond` really branches
        return lax.map(one, coordinates)
    tiles = jax.tree.map(
        lambda x: jnp.pad(x, (0, -count % tile), "edge").reshape(-1, tile), coordinates
    )
    return jax.tree.map(lambda x: x.ravel()[:count], lax.map(jax.vmap(one), tiles))


def _operand_name(operand: Expression) -> str:
    return f"operand {operand.text}"  # no name of a user's holds a space


def _mean(values: Array, usable: Array) -> Array:
    return jnp.where(usable, values, 0.0).sum() / usable.sum()


def _sd(values: Array, usable: Array) -> Array:
    # From one of the values, equal ones differ by exactly 0. The scale keeps squares in range.
    shifted = values - values[jnp.argmax(usable)]
    deviations = jnp.where(usable, shifted - _mean(shifted, usable), 0.0)
    scale = lax.stop_gradient(jnp.abs(deviations).max())
    constant = scale == 0
    squares = jnp.square(deviations * (1 / jnp.where(constant, 1.0, scale))).sum()
    spread = scale * jnp.sqrt(jnp.where(constant, 1.0, squares) / (usable.sum() - 1))
    # At 0 it has a kink, unless all the values move together.
    shared = common_value(values, usable & constant)
    return jnp.where(constant, shared - shared, spread)
