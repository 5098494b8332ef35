"""The text and the fields that `show` gives for a result."""

import textwrap
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from reljax._base.errors import printable
from reljax._base.status import Flag, Status
from reljax._report.criteria import criteria_of
from reljax._report.listings import MAX_LISTED_ROWS, aligned, extreme_lines, row_lines
from reljax._report.reading import (
    MAX_ANSWER_STATUS,
    counted,
    elasticities,
    heading,
    shortfall,
    written,
)
from reljax._report.results import InMemory, Result, read_result
from reljax._report.statistics import Range, Statistics, figure_or_dash, gather
from reljax._report.totals import total_lines
from reljax._results.manifest import Manifest
from reljax._results.parts import parsed_counts
from reljax._results.stored import Stored, UnfinishedScan

MAX_SAMPLED = 250_000
"""Medians are exact up to this many rows, and come from a random sample of that size beyond."""
_MAX_VALUES_HELD = 10_000_000


@dataclass(frozen=True, repr=False)
class Summary:
    """Print it, or read its fields. Ranges cover the rows that are `ok` or `at_bound`."""

    study: dict[str, Any]
    """With its defaults filled in."""
    whole: bool
    rows: int
    statuses: dict[str, int]
    outputs: dict[str, Range]
    """Optimised variables, outputs and derived outputs."""
    elasticities: dict[str, dict[str, Range]]
    """By output, then by parameter, the largest median size first."""
    sobol: dict[str, dict[str, dict[str, Range]]]
    """By output, by parameter with the largest total index first, and by the index's column."""
    _text: str

    def __repr__(self) -> str:
        return self._text


def show(folder: Any) -> Summary:
    """Summarise a result of any size, whole or partial.

    The summary gives the study, the statuses, each output's range and the design at its least and
    greatest, the parameters ranked by elasticity or Sobol index, and the rows of a small result.

    Args:
        folder: The folder or URI of a result, or the DataFrame that `run` returned. The frame may
            have been filtered, sorted or given more columns.

    Returns:
        A summary to print, with the fields `study`, `whole`, `rows`, `statuses`, `outputs`,
        `elasticities` and `sobol`.

    Example:
        >>> summary = reljax.show("results/pumps")
        >>> print(summary)
        >>> summary.outputs["unavailability"].max
    """
    try:
        stored = read_result(folder)
    except UnfinishedScan as unfinished:
        return _of_scan(unfinished.scan)
    manifest = stored.manifest
    elasticity_columns = elasticities(manifest)
    results = manifest.named("variable", "output", "derived") if not manifest.named("index") else []
    columns = [*results, *manifest.named("elasticity")]
    sample_size = min(MAX_SAMPLED, _MAX_VALUES_HELD // max(len(columns), 1))
    statistics, indices = gather(stored, columns, sample_size / max(stored.rows, 1))

    by_status: Counter[str] = Counter()
    for flag, count in sorted(stored.counts.items()):
        by_status[Status(flag.status).name] += count
    outputs = {name: statistics[name].range() for name in results}
    ranked = {
        output: {
            name: statistics[names[name]].range()
            for name in _largest_first({n: statistics[c].median(True) for n, c in names.items()})
        }
        for output, names in elasticity_columns.items()
    }
    sobol = {
        output: {
            name: {column: found.range() for column, found in inputs[name].items()}
            for name in _largest_first({n: t["total_order"].median() for n, t in inputs.items()})
        }
        for output, inputs in indices.items()
    }
    sections = [
        _heading(stored),
        _study_lines(stored),
        _status_lines(stored),
        total_lines(stored),
        _range_lines(stored, "output", {name: statistics[name] for name in results}, digits=4),
        extreme_lines(stored, _extremes({name: statistics[name] for name in results})),
        *(
            _range_lines(
                stored,
                f"elasticity of {output} to",
                {name: statistics[elasticity_columns[output][name]] for name in names},
                digits=3,
            )
            for output, names in ranked.items()
        ),
        *(_sobol_lines(stored, output, inputs) for output, inputs in sobol.items()),
        row_lines(stored),
        list(_footnotes(stored, sample_size)),
    ]
    whole, rows, text = stored.whole, stored.rows, _joined(sections)
    return Summary(manifest.study, whole, rows, dict(by_status), outputs, ranked, sobol, text)


def _of_scan(scan: Stored) -> Summary:
    manifest = scan.manifest
    state = [
        f"{heading(manifest)} in {scan.folder}",
        f"Unfinished selection: {scan.rows:,} of {counted(manifest.swept_rows, 'row')} scanned, "
        "and none stored yet. Run the study again to finish it.",
        f"Planned: {_sweep(manifest)}",
        f"To keep: {criteria_of(manifest)}",
    ]
    text = _joined([state, _study_lines(scan), _status_lines(scan)])
    return Summary(manifest.study, False, 0, {}, {}, {}, {}, text)


def _joined(sections: list[list[str]]) -> str:
    return printable("\n\n".join("\n".join(lines) for lines in sections if lines))


def _extremes(statistics: dict[str, Statistics]) -> dict[tuple[str, str], int]:
    """The rows in which each column that varies is least and greatest."""
    rows = {}
    for name, found in statistics.items():
        if found.low < found.high:
            finite = " finite" * bool(found.infinite)
            rows[name, f"least{finite}"] = found.low_row
            rows[name, f"greatest{finite}"] = found.high_row
    return rows


def _largest_first(sizes: dict[str, float]) -> list[str]:
    return sorted(sizes, key=lambda name: np.inf if np.isnan(sizes[name]) else -sizes[name])


def _sweep(manifest: Manifest) -> str:
    factors = [
        f"{counted(length, 'value')} of {names[0]}"
        if kind == "axis"
        else counted(length, kind.removesuffix("s"))
        for kind, names, length in manifest.dimensions
    ]
    size = counted(manifest.swept_rows, "row") + f", for {' × '.join(factors)}" * bool(factors)
    if "summary" in manifest.study:
        size += f", each a summary of {counted(manifest.study['sampling']['count'], 'draw')}"
    return size


def _heading(stored: Result) -> list[str]:
    manifest = stored.manifest
    size = f"{manifest.rows:,} kept of " * bool(manifest.selection) + _sweep(manifest)
    state = [f"Whole result: {size}"]
    if not stored.whole:
        advice = "" if isinstance(stored, InMemory) else ". Run the study again to finish it."
        state = [shortfall(stored) + advice, f"Planned: {size}"]
    place = "a DataFrame" if isinstance(stored, InMemory) else stored.folder
    return [f"{heading(manifest)} in {place}", *state, *_selection_lines(manifest)]


def _selection_lines(manifest: Manifest) -> Iterator[str]:
    if not (account := manifest.selection):
        return
    yield f"Kept: {criteria_of(manifest)}"
    empty, examples = account["empty_groups"], account["empty_examples"]
    if examples:
        more = f"; and {empty - len(examples):,} more" * (empty > len(examples))
        groups = counted(account["groups"], "group")
        yield f"Left empty: {empty:,} of {groups} ({'; '.join(examples)}{more})"
    elif empty:
        yield "No row is ok or at_bound and meets the conditions."


def _study_lines(stored: Result) -> list[str]:
    study = stored.manifest.study
    rows = [(f"option {name}", choice) for name, choice in study.get("options", {}).items()]
    rows += [(key, study[key]) for key in ("fit", "points") if key in study]
    entries = study.get("parameters", {}) | study.get("derived", {})
    zeros = ", ".join(name for name, entry in entries.items() if entry == 0)
    rows += [(name, entry) for name, entry in entries.items() if entry != 0]
    rows += [("" if k else "set to 0", line) for k, line in enumerate(textwrap.wrap(zeros, 60))]
    optimize = study.get("optimize", {})
    rows += [(key, entry) for key, entry in optimize.items() if entry and key != "over"]
    rows += [(f"over {name}", bounds) for name, bounds in optimize.get("over", {}).items()]
    rows += [("sampling", study["sampling"])] if "sampling" in study else []
    rows += study.get("summary", {}).items()
    return aligned(["study", ""], [(name, written(entry)) for name, entry in rows], "<<")


def _status_lines(stored: Result) -> list[str]:
    if account := stored.manifest.selection:
        return _swept_status_lines(stored, parsed_counts(account["counts"]))
    rows = [(Status(f.status).name, f"{n:,}", f.cause) for f, n in sorted(stored.counts.items())]
    return aligned(["status", "rows", "cause" * any(row[2] for row in rows)], rows, "<><")


def _swept_status_lines(stored: Result, swept: Counter[Flag]) -> list[str]:
    """The kept rows stand beside a status's first cause: a frame does not know their own."""
    kept: Counter[Status] = Counter()
    for flag, count in stored.counts.items():
        kept[flag.status] += count
    rows = [
        (f.status.name, f"{n:,}", f"{kept.pop(f.status):,}" if f.status in kept else "-", f.cause)
        for f, n in sorted(swept.items())
    ]
    rows += [(status.name, "-", f"{n:,}", "a sensitivity") for status, n in kept.items()]
    headers = ["status", "swept", "kept", "cause" * any(row[3] for row in rows)]
    return aligned(headers, rows, "<>><")


def _range_lines(
    stored: Result, title: str, statistics: dict[str, Statistics], digits: int
) -> list[str]:
    def cells(found: Statistics) -> list[str]:
        low, high = figure_or_dash(found.low, digits), figure_or_dash(found.high, digits)
        counts = {"null": found.null, "infinite": found.infinite}
        gaps = ", ".join(f"{count:,} {kind}" for kind, count in counts.items() if count)
        if stored.rows == 1:
            return [low, gaps]
        return [low, found.median_text(digits, _has_draws(stored)), high, gaps]

    if not stored.rows:
        return []
    headers = ["value"] if stored.rows == 1 else ["min", "median", "max"]
    lines = [(name, *cells(found)) for name, found in statistics.items()]
    besides = "besides" * any(line[-1] for line in lines)
    return aligned([title, *headers, besides], lines, "<" + ">" * len(headers) + "<")


def _has_draws(stored: Result) -> bool:
    return bool(stored.manifest.named("draw"))


def _sobol_lines(stored: Result, output: str, inputs: dict[str, dict[str, Range]]) -> list[str]:
    def index(ranges: dict[str, Range], column: str) -> str:
        found, half_width = ranges[column], ranges[f"{column}_conf"].median
        if _has_designs(stored):
            return f"{found.median:z.3f} ({found.min:z.3f} to {found.max:z.3f})"
        return f"{found.median:z.3f} ± {half_width:z.3f}"

    rows = [(name, index(r, "first_order"), index(r, "total_order")) for name, r in inputs.items()]
    return aligned([f"Sobol indices of {output}", "first order", "total order"], rows, "<>>")


def _has_designs(stored: Result) -> bool:
    return any(d.length > 1 for d in stored.manifest.dimensions if d.kind in ("axis", "points"))


def _footnotes(stored: Result, sample_size: int) -> Iterator[str]:
    manifest = stored.manifest
    if not stored.rows:
        return
    if manifest.selection:
        yield "These figures are of the kept rows alone."
    if unanswered := sum(n for flag, n in stored.counts.items() if flag.status > MAX_ANSWER_STATUS):
        yield f"Left out of these figures: {counted(unanswered, 'row')}, neither ok nor at_bound."
        if _has_draws(stored):
            yield "They may be the worst draws, so medians are bounds that allow for them."
    if _has_draws(stored) and not stored.whole:
        yield "These figures are of only the draws that are here, not of the whole sample."
    if manifest.named("elasticity"):
        yield "An elasticity of 0.5: 1% more of the parameter gives 0.5% more of the output."
        if stored.rows > 1:
            yield "Parameters are ranked by the median size of the elasticity, its sign aside."
    elif manifest.named("index"):
        designs = _has_designs(stored)
        yield "Median and range over the designs." if designs else "± gives the 95% half-width."
    else:
        yield 'To rank the parameters, add [sensitivity] with kinds = ["elasticity"] to the study.'
    if stored.rows > sample_size:
        yield f"Medians come from a random sample of about {sample_size:,} rows."
    if stored.rows > MAX_LISTED_ROWS:
        yield "To see the rows, export the result to a .csv or .xlsx file."
