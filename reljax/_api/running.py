"""Running a study from Python."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pyarrow as pa

from reljax._base.arrays import LABELS
from reljax._base.errors import StudyError
from reljax._engine.execution.pipeline import Advance
from reljax._engine.planning.physical import PhysicalPlan, lower
from reljax._engine.runner import Report, run_in_memory, run_into
from reljax._engine.xla.compilation import compile_for
from reljax._report.exports import write_stored
from reljax._report.exports.target import Target, names_a_file
from reljax._results.folders import folder_at
from reljax._results.manifest import MANIFEST_KEY
from reljax._results.stored import open_result
from reljax._study.plan import resolve
from reljax._study.schema import Study

if TYPE_CHECKING:
    import pandas as pd


def run(
    study: Study | Mapping[str, Any] | str | Path,
    out: Any = None,
    *,
    overwrite: bool = False,
    device: str | None = None,
    scheduler: Any = None,
    plugins: Sequence[str | Path] = (),
) -> "pd.DataFrame | Any":
    """Run a study, in memory or into a folder or a file.

    Args:
        study: The path of a study file, a dict with the same keys, or a `Study`.
        out: Where to write. A folder or a URI gets Parquet parts, and resumes what it holds. A path
            that ends in .csv or .xlsx gets that one file. By default nothing is written.
        overwrite: Whether to replace the result or the file that `out` already holds.
        device: "cpu", "gpu", or the like of "gpu:0,1". By default every GPU, or else the CPU.
        scheduler: A Dask client or a scheduler's address, to run on its workers. It needs `out`.
        plugins: Python files with models of your own.

    Returns:
        `out` if it is given. Otherwise a pandas DataFrame with a row for each design, which
        `show`, `plot` and `export` take. Its `attrs["causes"]` says why any rows are not ok.

    Raises:
        StudyError: If the input is bad. The message names the cause.

    Example:
        >>> study = {
        ...     "model": "periodic_inspection",
        ...     "parameters": {"hidden_rate": 1e-5, "period": [24, 168, 730]},
        ... }
        >>> frame = reljax.run(study)
        >>> reljax.run(study, out="periods.xlsx")
    """
    plugins = [plugins] if isinstance(plugins, str | Path) else plugins
    physical = lower(resolve(study, plugins, compile_for))
    if names_a_file(out):
        run_into_file(physical, Target.at(out, overwrite), device, scheduler)
        return out
    if out is not None:
        run_into(physical, folder_at(out), overwrite, device, scheduler)
        return out
    if scheduler is not None:
        raise StudyError("a cluster writes its result to a folder: give out=...")
    table, report = run_in_memory(physical, device)
    frame = _as_frame(table)
    causes = sorted(item for item in report.counts.items() if item[0].cause)
    if causes:
        frame.attrs["causes"] = [[flag.status.name, flag.cause, rows] for flag, rows in causes]
    # As text, which pandas compares, copies and stores without trouble.
    frame.attrs[MANIFEST_KEY] = report.manifest.to_json()
    return frame


def _as_frame(table: pa.Table) -> "pd.DataFrame":
    """The same types as a result read back from Parquet, unless those would lose digits."""
    import pandas as pd

    fields = [f.with_type(pa.string()) if f.type == LABELS else f for f in table.schema]
    frame = table.cast(pa.schema(fields)).to_pandas()
    for name, column in zip(table.column_names, table.columns, strict=True):
        # pandas turns whole numbers into floats if one is missing.
        if (
            pa.types.is_integer(column.type)
            and column.null_count
            and frame[name].abs().max() >= 2**53
        ):
            frame[name] = pd.array(column.to_pylist())
    return frame


def check_target(physical: PhysicalPlan, target: Target) -> None:
    """Before any work. How many rows a selection keeps is known only after it."""
    target.check(0 if physical.scan else physical.manifest.rows, len(physical.manifest.columns))


def run_into_file(
    physical: PhysicalPlan,
    target: Target,
    device: str | None,
    scheduler: Any,
    advance: Advance = lambda rows: None,
) -> Report:
    """Run a study into a scratch folder of parts, and export those."""
    check_target(physical, target)
    with target.drafting() as draft:
        parts = draft.with_name("parts")
        report = run_into(physical, folder_at(parts), False, device, scheduler, advance)
        target.check(report.manifest.rows, len(report.manifest.columns))
        write_stored(open_result(parts), target, draft)
    return report
