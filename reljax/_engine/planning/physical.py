"""The physical plan: which kernels a study runs, and how its rows are cut into parts."""

import hashlib
import math
from collections import Counter
from dataclasses import dataclass, field, replace
from functools import partial
from importlib import metadata

import numpy as np

from reljax._analysis.reductions.selection import GROUP
from reljax._base.cost import power_of_two
from reljax._base.errors import StudyError
from reljax._base.status import Flag
from reljax._engine.planning.costs import chunk_rows, seconds_a_row
from reljax._engine.planning.nodes import Allocate, Node, Scan
from reljax._engine.planning.passes import batched, quickest, scan
from reljax._engine.xla.devices import GPU_FULL_ROWS, GPU_SPEEDUP, Device, is_gpu
from reljax._results.manifest import Column, Dimension, Manifest
from reljax._results.parts import (
    MAX_PARTS,
    counter_bytes,
    listed_counts,
    part_name,
    repeating_columns,
    scan_name,
)
from reljax._study.logical import Plan
from reljax._study.selection import MAX_KEPT
from reljax._version import __version__

MAX_ROWS = 10**13

_MAX_PART_BYTES = 2**27
_MAX_PART_ROWS = 2**20
# A part is what an interruption can lose, and what a core or a worker takes on.
_MAX_PART_SECONDS = 30
# A small study is cut for the cores too, but not into files of a few rows.
_MIN_PARTS = 16
_MIN_PART_ROWS = 16
# A part of a scan is held in memory, where a filter may pass every row.
_MAX_RANKED_ROWS = 2**26
_MAX_FILTERED_ROWS = 2**22


@dataclass(frozen=True)
class PhysicalPlan:
    """Frozen data that prints, compares and pickles. A cluster's workers get nothing else."""

    logical: Plan = field(repr=False, compare=False)
    root: Node | Scan
    manifest: Manifest = field(repr=False)
    """What each part's footer will say. Before a scan, its rows are the most that can be kept."""
    scan: "PhysicalPlan | None" = None
    """With [select], the pass that is still to find the rows which `root` computes."""
    kept: np.ndarray | None = field(default=None, repr=False, compare=False)
    """After that pass, their numbers."""

    def __str__(self) -> str:
        return f"{self.scan}; then all columns for the rows kept" if self.scan else str(self.root)

    @property
    def batched_root(self) -> Node | Scan:
        """The root, with its kernels sized to a part."""
        return batched(self.root, max(len(self.manifest.span(0)), 1))

    def file_name(self, part: int) -> str:
        return scan_name(part) if isinstance(self.root, Scan) else part_name(part)

    @property
    def estimated_bytes(self) -> int:
        """Computed columns take 8 bytes a row, and inputs that repeat a twentieth or more of it."""
        manifest, row_bytes = self.manifest, counter_bytes(self.manifest)
        repeating = repeating_columns(manifest)
        for name, role in manifest.columns:
            if name in repeating:
                row_bytes += 8 * (0.05 + repeating[name])
            elif role == "carried":
                row_bytes += self.logical.carried[name].nbytes / max(manifest.rows, 1)
            elif role not in ("row", "draw", "label", "option", "status"):
                row_bytes += 8
        return int(row_bytes * manifest.rows) + manifest.parts * (len(manifest.to_json()) + 2000)


def lower(plan: Plan) -> PhysicalPlan:
    """Choose how to compute a logical plan. Nothing is traced or compiled."""
    dimensions = _dimensions(plan)
    rows = math.prod(dimension.length for dimension in dimensions)
    if rows > MAX_ROWS:
        factors = " × ".join(f"{dimension.length:,}" for dimension in dimensions)
        raise StudyError(f"the design has {rows:,} rows ({factors}); the limit is {MAX_ROWS:,}")
    libraries = ("jax", "jaxlib", "optax", "pyarrow", "scipy")
    manifest = Manifest(
        name=plan.name,
        study=plan.study,
        files=plan.files,
        fingerprint=plan.fingerprint,
        versions={"reljax": __version__, **{name: metadata.version(name) for name in libraries}},
        rows=rows,
        part_rows=rows,
        columns=list(plan.columns),
        dimensions=dimensions,
    )
    if plan.budgets:
        return cut_into_parts(PhysicalPlan(plan, Allocate(plan, quickest(plan)), manifest))
    if not plan.selection:
        return cut_into_parts(PhysicalPlan(plan, quickest(plan), manifest))
    criteria = plan.selection.criteria
    most = (
        min(rows, plan.selection.groups * criteria.count) if len(criteria.objectives) == 1 else rows
    )
    if most > MAX_KEPT and len(criteria.objectives) == 1 and not criteria.where:
        raise StudyError(f"select: the groups would keep {most:,} rows; the limit is {MAX_KEPT:,}")
    scanned = replace(
        manifest,
        columns=[Column(n, "row") for n in ("row", GROUP)]
        + [Column(n, "output") for n in criteria.score_names],
    )
    first = PhysicalPlan(plan, scan(plan, [d.length for d in dimensions]), scanned)
    root = quickest(plan.map(partial(replace, selection=None)), gathered=True)
    manifest = replace(manifest, rows=min(most, MAX_KEPT))
    return cut_into_parts(PhysicalPlan(plan, root, manifest, first))


def with_kept_rows(
    physical: PhysicalPlan, kept: np.ndarray, counts: Counter[Flag], empty: int, examples: list[str]
) -> PhysicalPlan:
    """The plan after its scan, which counted every row's flag and left `empty` groups with none."""
    assert physical.logical.selection is not None
    selection = {
        "counts": listed_counts(counts),
        "groups": physical.logical.selection.groups,
        "empty_groups": empty,
        "empty_examples": examples,
        "sha256": hashlib.sha256(kept.astype("<i8").tobytes()).hexdigest(),
    }
    manifest = replace(physical.manifest, rows=len(kept), selection=selection)
    return cut_into_parts(replace(physical, manifest=manifest, scan=None, kept=kept))


def _dimensions(plan: Plan) -> list[Dimension]:
    dimensions = [Dimension("axis", [*axis.names], axis.length) for axis in plan.axes]
    if plan.points:
        # Of a fit's columns only the estimates are inputs, and only if nothing else changes them.
        changed = plan.redrawn or (plan.branches and plan.branches.axes)
        others = {*plan.fit_columns}.difference(() if changed else plan.fitted)
        names = [name for name in plan.points.names if name not in others]
        dimensions.insert(0, Dimension("points", names, plan.points.length))
    if plan.branches:
        options = (Dimension("axis", [name], length) for name, length in plan.branches.axes.items())
        dimensions[bool(plan.points) : bool(plan.points)] = options
    if plan.sobol:
        dimensions.append(Dimension("output", ["output"], len(plan.sobol)))
        dimensions.append(Dimension("parameter", ["parameter"], len(plan.distributions)))
    elif plan.sampling and not plan.summary:
        dimensions.append(Dimension("draws", [*plan.drawn], plan.sampling.count))
    if plan.events:
        dimensions.append(Dimension("component", ["component"], len(plan.events)))
    return dimensions


def cut_into_parts(physical: PhysicalPlan, device: Device | None = None) -> PhysicalPlan:
    """A part is a whole number of the device's chunks, or with None of any CPU's.

    A stored result keeps its parts, whichever device resumes it.
    """
    root, manifest, speedup = physical.root, physical.manifest, GPU_SPEEDUP if is_gpu(device) else 1
    if is_gpu(device):
        for_cores = max(manifest.rows / _MIN_PARTS, GPU_FULL_ROWS)
    else:
        for_cores = manifest.rows / power_of_two(_MIN_PARTS, manifest.rows / _MIN_PART_ROWS)
    limits = [speedup * _MAX_PART_SECONDS / seconds_a_row(root), for_cores]
    if isinstance(root, Scan):
        limits.append(_MAX_RANKED_ROWS if root.reducer.criteria.objectives else _MAX_FILTERED_ROWS)
    else:
        limits += [_MAX_PART_ROWS, _MAX_PART_BYTES / (8 * len(manifest.columns))]
    wanted = max(min(limits), manifest.rows / (MAX_PARTS - 1), 1)
    chunk = chunk_rows(batched(root, wanted), device)
    return replace(
        physical,
        manifest=replace(manifest, part_rows=chunk * math.ceil(wanted / chunk)),
        scan=physical.scan and cut_into_parts(physical.scan, device),
    )
