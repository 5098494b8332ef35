"""The mesh of one step of the adaptive integration, and the control of its size.

Time is counted in periods, so a check falls on each integer. A step has `BLOCK_NODES` cells, and
each cell is integrated by Gauss-Lobatto quadrature in log time. There are two kinds of step:

- in a fine step the cells are contiguous, and each is an interval between checks or a part of one;
- in a block the cells are unit intervals placed at the nodes of a Gauss rule for sums, so that
  their weighted sum approximates the sum over any number of intervals.

The size is set by the elementary controller of Hairer, Nørsett and Wanner, Solving Ordinary
Differential Equations I, section II.4:

    next size = size * safety * (error / tolerance)^(-1 / order)
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from reljax._numerics.kernels import FOR_GPU
from reljax._numerics.summation import BLOCK_NODES, Block, block, cell_rule

# Each error estimate grows as this power of the length.
_CELL_ORDER, _BLOCK_ORDER = 7, 13
_CELL_SAFETY, _BLOCK_SAFETY = 0.85, 0.9
# Limits on the change of a length from one step to the next.
_MIN_FACTOR, _MAX_FACTOR = 0.25, 3.0
_MAX_CELL_SIZE, _MAX_BLOCK_SIZE = 4.0, 15.0
# Block lengths are rounded down to half octaves. This growth after an accepted block offsets that.
_GROWTH_AFTER_BLOCK = 1.2
# Fine steps give no estimate for a block, so its size is raised until one is tried again.
_GROWTH_AFTER_FINE_STEP, _MAX_UNTRIED_BLOCK_SIZE = 1.3, 3.0


class StepSize(NamedTuple):
    """The lengths of the next cell and the next block, relative to the time already covered."""

    cell: Array
    block: Array


class Cells(NamedTuple):
    """The cells of the step from `begin` to `end`. Vectors have an entry for each cell."""

    begin: Array
    end: Array
    starts: Array
    widths: Array
    """The widths in log time, in which a power of time is as smooth as an exponential."""
    intervals: Array
    """The number of checks before each cell. In a block it is not an integer."""
    closes: Array
    """Whether each cell ends with a check."""
    weights: Array
    """The weight of each cell in the step's sum: 1 in a fine step."""
    block: Block
    is_block: Array

    def log_nodes(self) -> Array:
        """The log time of every quadrature node, as [cell, node]."""
        return jnp.log(self.starts)[:, None] + self.widths[:, None] * cell_rule().nodes[None]

    def recur(self, start: Array, kept: Array, added: Array) -> tuple[Array, Array]:
        """Solve the recurrence y[k + 1] = kept (y[k] + added[k]) over the cells, from `start`.

        A cell that no check ends has kept = 1.
        Returns y at the start of each cell, and at the end of the step.
        """

        def over_cell(before: Array, cell: tuple[Array, Array]) -> tuple[Array, Array]:
            cell_added, cell_kept = cell
            return (before + cell_added) * cell_kept, before

        after, each = lax.scan(
            over_cell, start, (added, jnp.where(self.closes, kept, 1.0)), unroll=FOR_GPU.value
        )
        each_in_block, after_block = self.block.recur(start, kept, added)
        return (
            jnp.where(self.is_block, each_in_block, each),
            jnp.where(self.is_block, after_block, after),
        )


def next_cells(position: Array, size: StepSize, first_event: Array) -> Cells:
    """The cells of the step that starts at `position`.

    Cells long before `first_event`, the typical time of the first failure or check, add little
    to the sums and are made wider.
    """

    def cell_from(start: Array, _: None) -> tuple[Array, tuple[Array, Array]]:
        widening = jnp.maximum(jnp.sqrt(jnp.sqrt(first_event / start)), 1.0)
        end = jnp.minimum(start * (1 + size.cell * widening), jnp.floor(start) + 1)
        return end, (start, end)

    last, (starts, ends) = lax.scan(cell_from, position, length=BLOCK_NODES, unroll=FOR_GPU.value)
    rule = block(position * size.block)
    whole_intervals = (position == jnp.floor(position)) & (position * size.cell >= 1)
    is_block = whole_intervals & (rule.length > BLOCK_NODES)
    chosen = jnp.where(is_block, position + rule.nodes, starts)
    return Cells(
        begin=position,
        end=jnp.where(is_block, position + rule.length, last),
        starts=chosen,
        widths=jnp.log1p(jnp.where(is_block, 1.0, ends - starts) / chosen),
        intervals=jnp.where(is_block, chosen, jnp.floor(starts)),
        closes=is_block | (ends == jnp.floor(starts) + 1),
        weights=jnp.where(is_block, rule.weights, 1.0),
        block=rule,
        is_block=is_block,
    )


def next_step_size(cells: Cells, size: StepSize, cell_ratio: Array, block_ratio: Array) -> StepSize:
    """The size after a step. Each ratio is a rule's estimated error over its tolerance."""
    cell_factor = _factor(cell_ratio, _CELL_SAFETY, _CELL_ORDER)
    block_factor = _factor(block_ratio, _BLOCK_SAFETY, _BLOCK_ORDER)
    # Checks may have cut the cells far shorter than their size, so shrink from the actual width.
    widest = jnp.where(cell_factor < 1, jnp.expm1(jnp.max(cells.widths)), jnp.inf)
    cell = jnp.minimum(jnp.minimum(size.cell, widest) * cell_factor, _MAX_CELL_SIZE)
    # A rejected block gave its cells wrong inputs, so their error estimate means nothing.
    cell = jnp.where(block_ratio > 1, size.cell, cell)
    after_block = cells.block.length / cells.begin * block_factor
    after_block *= jnp.where(block_ratio > 1, 1, _GROWTH_AFTER_BLOCK)
    after_fine_step = jnp.minimum(_GROWTH_AFTER_FINE_STEP * size.block, _MAX_UNTRIED_BLOCK_SIZE)
    return StepSize(
        cell, jnp.where(cells.is_block, jnp.minimum(after_block, _MAX_BLOCK_SIZE), after_fine_step)
    )


def _factor(error_ratio: Array, safety: float, order: int) -> Array:
    return jnp.clip(safety * error_ratio ** (-1 / order), _MIN_FACTOR, _MAX_FACTOR)
