"""Rows of a result as aligned text: all of a small result, or those at an output's extremes."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pyarrow as pa
from rich.cells import cell_len

from reljax._base.text import excerpt
from reljax._report.reading import counted, figure
from reljax._report.results import Result, is_numeric

MAX_LISTED_ROWS = 50
_MAX_LISTED_COLUMNS = 24
_MAX_CARRIED_IN_DESIGN = 2
_MAX_LINES = 100
_MAX_CELL_WIDTH = 40
_LINE_WIDTH = 100
_GAP = "  "
_DIGITS = 6
_FIT_STATISTIC = re.compile(r"failures|suspensions|log_likelihood|\w+_log_sd")


def row_lines(result: Result) -> list[str]:
    """Every row of a small result. Columns that do not fit on a line follow in further blocks."""
    if not 0 < result.rows <= MAX_LISTED_ROWS:
        return []
    names = [name for name, role in result.manifest.columns if role not in ("row", "status")]
    # Of a wide result, the sensitivities go first, and then all but the first carried columns.
    spare = result.manifest.named("carried")[_MAX_CARRIED_IN_DESIGN:]
    spare += result.manifest.named("gradient", "elasticity")
    omitted = set(spare[::-1][: max(len(names) - _MAX_LISTED_COLUMNS, 0)])
    shown = [name for name in names if name not in omitted]
    table = pa.concat_tables(result.batches(["row", *shown, "status"]))
    lines = _blocks(table)
    if omitted:
        lines.append(f"Not shown: {counted(len(omitted), 'column')}. Export the result to see all.")
    return lines


def extreme_lines(result: Result, extremes: Mapping[tuple[str, str], int]) -> list[str]:
    """The design in each of these rows, which are given by output and by "least" or "greatest"."""
    if not extremes:
        return []
    manifest = result.manifest
    design = manifest.named("carried")[:_MAX_CARRIED_IN_DESIGN]
    design += manifest.named("option", "draw", "parameter", "variable", "label")
    if "fit" in manifest.study:  # How good a fit is, is no part of a design.
        design = [name for name in design if not _FIT_STATISTIC.fullmatch(name)]
    names = list(dict.fromkeys(["row", *design, *(output for output, _ in extremes)]))
    table = result.take(names, np.unique(list(extremes.values())))
    records = {record["row"]: record for record in table.to_pylist()}
    # Where options vary, a null is a parameter that the row's options do not use.
    unused = manifest.named("parameter", "variable") if manifest.named("option") else []

    def settings(record: dict[str, Any], output: str) -> str:
        used = (n for n in design if n != output and not (record[n] is None and n in unused))
        return ", ".join(f"{_cell(name)} = {_cell(record[name])}" for name in used)

    lines = [
        (
            f"{end} {_cell(output)}",
            _cell(records[row][output]),
            str(row),
            settings(records[row], output),
        )
        for (output, end), row in extremes.items()
    ]
    return aligned(["extreme", "value", "row", "design"], lines, "<>><")


def aligned(headers: Sequence[str], rows: Sequence[Sequence[str]], sides: str) -> list[str]:
    """Lines of a table. `sides` has "<" or ">" for each column, to align it left or right."""
    if not rows:
        return []
    table = [headers, *rows[:_MAX_LINES]]
    widths = [max(map(cell_len, column)) for column in zip(*table, strict=True)]

    def padded(cell: str, width: int, side: str) -> str:
        room = " " * (width - cell_len(cell))
        return cell + room if side == "<" else room + cell

    lines = [_GAP.join(map(padded, row, widths, sides)).rstrip() for row in table]
    return lines + [f"and {len(rows) - _MAX_LINES:,} more"] * (len(rows) > _MAX_LINES)


def _blocks(table: pa.Table) -> list[str]:
    """The table in blocks that fit a line, each of which starts with the column `row`."""
    cells = {name: [*map(_cell, table[name].to_pylist())] for name in table.column_names}
    headers = {name: excerpt(name, _LINE_WIDTH) for name in cells}
    widths = {name: max(map(cell_len, [headers[name], *cells[name]])) + len(_GAP) for name in cells}
    blocks = [["row"]]
    for name in table.column_names[1:]:
        if len(blocks[-1]) > 1 and sum(widths[n] for n in [*blocks[-1], name]) > _LINE_WIDTH:
            blocks.append(["row"])
        blocks[-1].append(name)
    lines = []
    for block in blocks:
        sides = "".join(">" if is_numeric(table[name].type) else "<" for name in block)
        rows = list(zip(*(cells[name] for name in block), strict=True))
        lines += ["", *aligned([headers[name] for name in block], rows, sides)]
    return lines[1:]


def _cell(value: Any) -> str:
    return excerpt(figure(value, _DIGITS), _MAX_CELL_WIDTH)
