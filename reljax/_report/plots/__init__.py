"""Pictures of a result of any size. Nothing here needs JAX or touches pyplot."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from matplotlib import rc_context
from matplotlib.figure import Figure

from reljax._base.errors import StudyError
from reljax._report.outline import Branch
from reljax._report.plots import bars, canvas, curves, heatmap, histogram, kept, tradeoff, tree
from reljax._report.plots.choice import choose
from reljax._report.plots.conditions import Where, read_conditions
from reljax._report.plots.request import Request
from reljax._report.plots.selection import Selection
from reljax._report.reading import require_outside_results
from reljax._report.results import InMemory, read_result

__all__ = ["plot"]

_PAINTERS = {
    "best": kept.best,
    "curves": curves.draw,
    "front": kept.front,
    "heatmap": heatmap.draw,
    "histogram": histogram.draw,
    "importance": bars.importance,
    "ranking": bars.ranking,
    "sobol": bars.sobol,
    "tornado": bars.tornado,
    "tradeoff": tradeoff.draw,
}
_DOTS_AN_INCH = 150
_METADATA: dict[str, dict[str, Any]] = {".png": {}, ".svg": {"Date": None}}


def plot(
    folder: Any,
    *,
    x: str | None = None,
    y: str | Sequence[str] | None = None,
    by: str | None = None,
    where: Where = None,
    kind: str | None = None,
    out: str | Path | None = None,
) -> Figure:
    """Draw a result, in a picture chosen to suit it and whatever is asked for.

    Args:
        folder: The folder or URI of a result, or the DataFrame that `run` returned. The frame may
            have been filtered, sorted or given more columns.
        x: The column on the x axis. A column of text gives a ranking.
        y: The column or columns to draw. Of a tornado or of Sobol bars, the outputs.
        by: A column with a line or colour for each value. Of a heat map, the y axis.
        where: The rows to use: {"period": 730}, "mtbf > 1e4", or a list of such conditions.
        kind: "best", "curves", "front", "heatmap", "histogram", "importance", "ranking", "sobol",
            "tornado" or "tradeoff".
        out: A .png or .svg file to save the picture in. By default nothing is written.

    Returns:
        A matplotlib Figure.

    Example:
        >>> reljax.plot("results/pumps", x="period", y="pfd_avg", by="site", out="pumps.png")
    """
    stored = read_result(folder)
    if not stored.rows:
        raise StudyError("there is nothing to draw: [select] kept no row")
    if isinstance(stored, InMemory):
        stored = replace(stored, table=stored.table.sort_by("row"))
    path = None if out is None else checked_path(out)
    selection = Selection(stored, read_conditions(stored, where))
    request = choose(selection, Request(kind, x, [y] if isinstance(y, str) else [*(y or ())], by))
    with rc_context(canvas.STYLE):
        picture, rows = _PAINTERS[str(request.kind)](selection, request)
        canvas.finish(picture, selection, rows)
        if path:
            _save(picture, path)
    return picture


def plot_tree(root: Branch, out: Path) -> None:
    path = checked_path(out)
    with rc_context(canvas.STYLE):
        _save(tree.draw(root), path)


def plot_fits(title: str, age: str, laws: Sequence[str], panels: Sequence[Any], path: Path) -> None:
    from reljax._report.plots import probability  # SciPy is slow to import

    with rc_context(canvas.STYLE):
        _save(probability.draw(title, age, laws, panels), path)


def _save(picture: Figure, path: Path) -> None:
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        picture.savefig(path, dpi=_DOTS_AN_INCH, metadata=_METADATA[path.suffix.lower()])
    except OSError as error:
        raise StudyError(f"cannot write {path}: {error.strerror or error}") from None


def checked_path(written: str | Path, key: str = "out") -> Path:
    path = Path(written).expanduser()
    if path.suffix.lower() not in _METADATA:
        raise StudyError(f"{key}: '{path}' must end in .png or .svg")
    require_outside_results(path)
    return path
