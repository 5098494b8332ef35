"""Reading a table of failure records, and dividing it into groups."""

import re
import unicodedata
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from reljax._base import arrays
from reljax._base.errors import StudyError, closest, listing, unknown, warn
from reljax._base.files import Files
from reljax._base.text import excerpt, parse_number
from reljax._core.declaration import Parameter, shown
from reljax._fitting.records import Records
from reljax._study.headers import QUANTITY, warn_of_unused
from reljax._tables import Table, normalized, read_table

_NUMBERS = {
    p.name: p
    for p in (
        Parameter("time", range="[0, inf)"),
        Parameter("entry", range="[0, inf)", default=0),
        Parameter("last_sound", range="[0, inf)"),
        Parameter("count", range="[0, inf)", default=1, integer=True),
    )
}
_NAMES = ("event", *_NUMBERS)
_REQUIRED = {"time": "each unit's age", "event": "whether it had failed by then"}
_EVENTS = {
    **dict.fromkeys(("true", "yes", "y", "f", "failed", "failure"), 1),
    **dict.fromkeys(("false", "no", "n", "s", "suspended", "suspension"), 0),
}
_EVENT_RULE = "1/0, true/false, yes/no, F/S or failed/suspended"
# What other programs call the optional columns. Leaving one out would change the fit unseen.
_SYNONYMS = {
    "entry": r"(left_?)?trunc.*|start(_?(age|time))?|.*\bentry\b.*|age_at_(entry|start)",
    "last_sound": r"last_?(insp|check|good|ok|seen|work).*|lower|left",
    "count": r"n|qty|quantity|units|freq|frequency|weights?|number(_of_.*|_in_state)?",
}
_MAX_REPORTED = 8

_Fault = tuple[str, np.ndarray, Callable[[int], str]]
"""A header, the rows that are wrong under it, and what is wrong with a row."""


class Grouped(NamedTuple):
    records: Records
    labels: Table
    """A row for each group, in order of first appearance, with the columns that name it."""
    names: list[tuple[str, ...]]
    """The same cells, as text."""
    time_header: str


def read_records(source: Any, by: Sequence[str], files: Files, key: str) -> Grouped:
    """`key` is the setting that names the table, for messages."""
    table = read_table(source, files, {*_NAMES, *by}, key)
    headers = {name: header for name in _NAMES if (header := table.find(name))}
    grouping = group_headers(table, by)
    _check_headers(table, headers, grouping, by)

    columns = {name: header for name, header in headers.items() if name in _NUMBERS}
    spare = {h: np.ones(table.rows, bool) for name, h in columns.items() if name == "last_sound"}
    numbers = table.numbers(columns.values(), may_be_empty=spare)
    time, entry, last_sound, count = (
        numbers[headers[name]] if name in headers else np.full(table.rows, p.default, float)
        for name, p in _NUMBERS.items()
    )
    _check_numbers(
        table, headers, dict(zip(_NUMBERS, (time, entry, last_sound, count), strict=True))
    )
    failed = _events(table, headers["event"])
    group, firsts, names = groups_of(table, grouping)
    last_sound = np.where(failed, last_sound, np.nan)
    records = Records(len(firsts), group, time, failed, entry, last_sound, count)
    named = {name: header for name, header in table.named.items() if header in grouping}
    labels = replace(table, source=replace(table.source, columns=named)).take(firsts, grouping)
    return Grouped(
        records if count.all() else records.take(count > 0), labels, names, headers["time"]
    )


def group_headers(table: Table, by: Sequence[str]) -> list[str]:
    headers = []
    for name in by:
        if (header := table.find(name)) is None:
            fault = unknown("column", name, map(table.name_of, table.headers))
            raise StudyError(f"by: {table.name}: {fault}")
        if header in headers:
            raise StudyError(f"by: the column '{header}' is named twice")
        headers.append(header)
    return headers


def groups_of(
    table: Table, headers: Sequence[str]
) -> tuple[np.ndarray, np.ndarray, list[tuple[str, ...]]]:
    """Each row's group, and each group's first row and cells, in order of first appearance."""
    group, columns = np.zeros(table.rows, np.int64), []
    for header in headers:
        codes, words = table.words(header)
        if "" in words:
            empty = np.flatnonzero(codes == words.index(""))
            _refuse(
                table, [(header, empty, lambda row: "the cell is empty, and a group is needed")]
            )
        _warn_of_spellings(table, header, words)
        group = arrays.first_appearances(arrays.numbers(group * len(words) + codes))[0]
        columns.append((codes, words))
    firsts = np.flatnonzero(np.diff(np.maximum.accumulate(group), prepend=-1))
    cells = [[words[code] for code in codes[firsts].tolist()] for codes, words in columns]
    return group, firsts, [*zip(*cells, strict=True)] or [()]


def _warn_of_spellings(table: Table, header: str, words: Sequence[str]) -> None:
    seen: dict[str, str] = {}
    for word in words:
        plain = re.sub(r"^0+(?=\d)|[.,]0*$", "", normalized(unicodedata.normalize("NFKC", word)))
        if (other := seen.setdefault(plain, word)) != word:
            warn(
                f"{table.name}, column '{header}': '{excerpt(other)}' and '{excerpt(word)}' are "
                "two groups, although they differ only in case, spacing or the like"
            )
            return


def _check_headers(
    table: Table, headers: dict[str, str], grouping: Sequence[str], by: Sequence[str]
) -> None:
    for name in sorted(table.named.keys() - {*_NAMES, *by}):
        raise StudyError(f"{table.source.key}.columns: {unknown('name', name, [*_NAMES, *by])}")
    unused = [h for h in table.headers if h not in (*headers.values(), *grouping)]
    for name in (name for name in _REQUIRED if name not in headers):
        likely = next((h for h in unused if name in normalized(h)), None) or closest(name, unused)
        raise StudyError(
            f"{table.name} has no column '{name}', for {_REQUIRED[name]}. Its headers are: "
            f"{listing(map(excerpt, table.headers))}. To use one of them, "
            + table.source.how_to_name(likely or "HEADER", name)
        )
    if len({*headers.values()}) < len(headers):
        raise StudyError(f"{table.source.key}.columns: a header is given two names")
    if re.search("censor|suspen|surviv", headers["event"], re.IGNORECASE):
        warn(f"{table.name}, column '{headers['event']}': 1, true and yes are read as a failure")
    unset = [name for name in _SYNONYMS if name not in headers]
    for header in unused:
        plain = normalized(re.sub(r"[(\[].*", "", header)).strip("_.")
        meant = next((name for name in unset if re.fullmatch(_SYNONYMS[name], plain)), None)
        if meant and table.columns[header].any_like(QUANTITY):
            advice = table.source.how_to_name(header, meant)
            warn(f"{table.name}: nothing uses the column '{header}'. If it is '{meant}', {advice}")
        else:
            warn_of_unused(table, [header], unset)


def _check_numbers(table: Table, headers: dict[str, str], x: dict[str, np.ndarray]) -> None:
    def out_of_range(name: str) -> _Fault:
        with np.errstate(invalid="ignore"):
            wrong = ~_NUMBERS[name].allows(x[name]) & ~np.isnan(x[name])
        return (
            headers[name],
            np.flatnonzero(wrong),
            lambda row: _NUMBERS[name].refusal(x[name][row]),
        )

    def out_of_order(name: str, relation: str, other: str, wrong: np.ndarray) -> _Fault:
        def reason(row: int) -> str:
            return f"{name}, {shown(x[name][row])}, is {relation} {other}, {shown(x[other][row])}"

        return headers.get(name, name), np.flatnonzero(wrong), reason

    _refuse(table, [out_of_range(name) for name in x if name in headers])
    _refuse(
        table,
        [
            out_of_order("entry", "after", "time", x["entry"] > x["time"]),
            out_of_order("last_sound", "before", "entry", x["last_sound"] < x["entry"]),
            out_of_order("last_sound", "not before", "time", x["last_sound"] >= x["time"]),
        ],
    )


def _events(table: Table, header: str) -> np.ndarray:
    def meaning(word: str) -> float | None:
        number = parse_number(re.sub(r"^([01]),(0{1,2})$", r"\1", word))
        return _EVENTS.get(word.lower(), number)

    def reason(row: int) -> str:
        word = words[codes[row]]
        fault = f"'{excerpt(word)}' is no event" if word else "the cell is empty"
        return f"{fault}. Write {_EVENT_RULE}"

    codes, words = table.words(header)
    events = np.array([*map(meaning, words)], float)[codes]
    _refuse(table, [(header, np.flatnonzero((events != 0) & (events != 1)), reason)])
    if events.all() and {"f", "true"} <= {word.lower() for word in words}:
        warn(f"{table.name}, column '{header}': F is read as a failure, and not as false")
    return events == 1


def _refuse(table: Table, faults: Iterable[_Fault]) -> None:
    faults = list(faults)
    cells = [(r, h, reason(r)) for h, rows, reason in faults for r in rows[:_MAX_REPORTED].tolist()]
    lines = [f"{table.place(r, h)}: {reason}" for r, h, reason in sorted(cells)[:_MAX_REPORTED]]
    if more := sum(len(rows) for _, rows, _ in faults) - len(lines):
        lines.append(f"and {more:,} more")
    if lines:
        raise StudyError("\n".join(lines))
