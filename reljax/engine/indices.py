"""The job of a study with [sobol]: all of a design's draws become a few rows of indices."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import cached_property
from typing import Any

import jax
import numpy as np
import pyarrow as pa

from reljax.analysis.sampling import coordinate
from reljax.analysis.sensitivity import NO_DERIVATIVE, Slopes
from reljax.analysis.sobol import Moments, trials
from reljax.engine.design import odometer
from reljax.engine.devices import Device, cpu_shape
from reljax.engine.job import OK, Chunk, Job, coded, pieces
from reljax.errors import warn
from reljax.results import arrays
from reljax.results.record import Dimension
from reljax.row import Cost, Values
from reljax.status import Flag, Status, inaccurate, invalid
from reljax.study.draws import Draws
from reljax.study.factors import Listed
from reljax.study.plan import Plan

CONSTANT = Flag(Status.constant, "the output does not vary")
DROWNED = inaccurate("the output varies by little more than its rounding")
SOME_INVALID = inaccurate("some draws are invalid, and the indices come from the rest")
ALL_INVALID = invalid("the draws are invalid, or give no finite output")

# Standard deviations, relative to the mean.
_ONLY_ROUNDING = 1e-15
_MOSTLY_ROUNDING = 1e-14


class SobolIndices(Job):
    def __init__(self, plan: Plan) -> None:
        assert plan.sampling is not None
        self.uncertain = tuple(plan.distributions)
        self.rows_a_design = len(plan.sobol) * len(self.uncertain)
        super().__init__(plan, [*plan.designs, Listed((), self.rows_a_design, [])])
        names = tuple(coordinate(name, sample) for sample in "ab" for name in self.uncertain)
        self.draws = Draws(names, plan.sampling)
        self.kernel_wheels = odometer([*plan.designs, self.draws])
        # An availability has the indices of its unavailability, and the smaller has the digits.
        complements = plan.variant.complements
        twins = [complements.get(name, name) for name in plan.sobol]
        self.outputs = tuple(dict.fromkeys([*plan.sobol, *twins]))
        self.twins = [self.outputs.index(name) for name in twins]

    @property
    def dimensions(self) -> list[Dimension]:
        return [
            *super().dimensions,
            Dimension("output", ["output"], len(self.plan.sobol)),
            Dimension("parameter", ["parameter"], len(self.uncertain)),
        ]

    @cached_property
    def cost(self) -> Cost:
        once = self.cost_of(self.outputs)
        cost = Slopes(self.outputs, self.uncertain, ()).cost(once)
        cost = cost._replace(seconds=cost.seconds + once.seconds * (len(self.uncertain) + 2))
        return self.sampler().cost(cost)

    @property
    def kernel_columns(self) -> int:
        return len(self.plan.columns) + 2 * (len(self.outputs) + 1) * (len(self.uncertain) + 1)

    @property
    def seconds_a_row(self) -> float:
        return self.cost.seconds * self.draws.length / self.rows_a_design

    @property
    def grain(self) -> int:
        chunk = cpu_shape(self.cost, self.kernel_columns).chunk
        return self.rows_a_design * max(chunk // self.draws.length, 1)

    def row(self) -> Callable[[Values], Any]:
        sampler = self.sampler()
        trial = trials(self.function(), sampler, self.outputs, self.cost)

        def with_design(inputs: Values) -> Any:
            outcome, flags = trial(inputs)
            design = sampler.formulas(inputs, frozenset(self.plan.named("parameter"))).values
            return tuple(outcome), design, coded(flags)

        return with_design

    def chunks(self, rows: range, device: Device) -> Iterator[Chunk]:
        designs = range(rows.start // self.rows_a_design, rows.stop // self.rows_a_design)
        together = max(self.kernel(device).program.shape.chunk // self.draws.length, 1)
        for group in pieces(designs, together):
            yield from self._group(group, device)

    def review(self, read: Callable[[list[str]], Iterable[pa.Table]]) -> None:
        result = read(["invalid_draws"])
        counted = sum(int(table["invalid_draws"].to_numpy().sum()) for table in result)
        if lost := -(-counted // self.rows_a_design):
            draws = self.rows // self.rows_a_design * self.draws.length
            warn(
                f"{lost:,} of {draws:,} draws are invalid or give no finite output, and are left "
                "out of the indices. The column invalid_draws counts them for each row"
            )

    def _group(self, designs: range, device: Device) -> Iterator[Chunk]:
        kernel, count = self.kernel(device), self.draws.length
        moments, worst = None, np.zeros(len(designs), int)
        evaluations = range(designs.start * count, designs.stop * count)
        for piece in pieces(evaluations, kernel.program.shape.chunk):

            def by_design(array: Any, rows: int = len(piece)) -> np.ndarray:
                split = np.asarray(array)[..., :rows].reshape(*array.shape[:-1], len(designs), -1)
                return np.moveaxis(split, -2, 0)

            (values, slopes), design, status = jax.tree.map(by_design, kernel(piece))
            ((flags, codes),) = status.items()
            is_valid = np.array([flag.status != Status.invalid for flag in flags])[codes]
            worst = np.maximum(worst, np.where(is_valid, codes, 0).max(-1))
            with np.errstate(all="ignore"):
                if moments is None:
                    chosen = self._smaller_twins(values, is_valid)
                values, slopes = values[chosen], slopes[chosen]
                usable = is_valid[:, None] & np.isfinite(values).all(-2)
                moments = moments or Moments(values, usable)
                moments.add(values, slopes, usable)
            if piece.stop < evaluations.stop:
                yield self.no_rows()  # a design can take long, and this lets the run be stopped
        assert moments is not None
        yield self._rows(designs, moments, design, [flags[code] for code in worst])

    def _smaller_twins(self, values: np.ndarray, is_valid: np.ndarray) -> tuple[Any, ...]:
        """An index that picks, for each design and output, the output or its complement."""
        size = np.where(is_valid[:, None], np.abs(values[:, :, 0]), 0).sum(-1)
        own = np.arange(len(self.twins))
        picked = np.where(size[:, self.twins] < size[:, own], self.twins, own)
        return np.arange(len(values))[:, None], picked

    def _rows(
        self, designs: range, moments: Moments, design: dict[str, np.ndarray], worst: Sequence[Flag]
    ) -> Chunk:
        rows = range(designs.start * self.rows_a_design, designs.stop * self.rows_a_design)
        with np.errstate(all="ignore"):
            indices, spread = moments.indices(), moments.relative_sd
        lost = self.draws.length - moments.count.astype(np.int64)
        applies = {
            **{flag: np.array([f == flag for f in worst])[:, None] for flag in set(worst)},
            CONSTANT: spread <= _ONLY_ROUNDING,
            DROWNED: (spread > _ONLY_ROUNDING) & (spread <= _MOSTLY_ROUNDING),
            NO_DERIVATIVE: np.isnan(moments.squared_slopes).any(-1) & (spread > _ONLY_ROUNDING),
            SOME_INVALID: lost > 0,
            ALL_INVALID: moments.count < 2,
        }
        flags, codes = sorted({OK, *applies}), np.zeros(lost.shape, int)
        for flag in sorted(applies):
            codes = np.where(applies[flag], flags.index(flag), codes)

        def each_row(array: np.ndarray) -> np.ndarray:
            return np.repeat(array.ravel(), len(rows) // array.size)

        void = each_row(applies[CONSTANT] | applies[ALL_INVALID])
        output, parameter = np.divmod(
            np.arange(len(rows)) % self.rows_a_design, len(self.uncertain)
        )
        columns = {
            **{
                n: arrays.nullable(each_row(x[:, 0]), n in self.plan.integers)
                for n, x in design.items()
            },
            **self.design_columns(rows),
            "output": arrays.labels(output, self.plan.sobol),
            "parameter": arrays.labels(parameter, self.uncertain),
            **{
                n: arrays.nullable(np.where(void, np.nan, x.ravel()))
                for n, x in indices._asdict().items()
            },
            "invalid_draws": arrays.numbers(each_row(lost)),
        }
        return self.chunk(rows, columns, each_row(codes), flags)
