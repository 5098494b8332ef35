"""Leaving out of a kernel what few rows need, and compiling that only if some row does."""

from collections.abc import Iterator
from dataclasses import replace

from reljax.engine.devices import Device
from reljax.engine.job import Chunk, pieces
from reljax.engine.sweep import Sweep
from reljax.row import RowFunction
from reljax.status import Status
from reljax.study.formulas import row_function
from reljax.study.plan import Plan


def can_hasten(plan: Plan) -> bool:
    # A search would steer by the rows that were given up, and not end on one.
    if plan.problem or not plan.variant.hasty:
        return False
    # Outputs in time gain nothing, and are too dear to compute twice.
    return not any(output.needs for output in plan.needed_outputs)


class HastySweep(Sweep):
    """Runs the variant's `hasty` function, and a chunk again in full if it gave up on a row."""

    def __init__(self, plan: Plan) -> None:
        super().__init__(plan)
        self.thorough = Sweep(plan)

    def function(self) -> RowFunction:
        plan = self.plan
        assert plan.variant.hasty
        variant = replace(plan.variant, evaluate=plan.variant.hasty)
        return row_function(variant, plan.expressions, plan.derived)

    def chunks(self, rows: range, device: Device) -> Iterator[Chunk]:
        spans = pieces(rows, self.kernel(device).program.shape.chunk)
        for span, chunk in zip(spans, super().chunks(rows, device), strict=True):
            if any(flag.status == Status.inaccurate for flag in chunk.counts):
                yield from self.thorough.chunks(span, device)
            else:
                yield chunk
