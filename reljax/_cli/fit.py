"""`reljax fit`."""

from collections.abc import Sequence
from pathlib import Path

from reljax._api.fitting import Ranking, rank
from reljax._base.errors import StudyError
from reljax._cli import terminal
from reljax._engine.xla.compilation import announcing
from reljax._fitting.estimation import CAUSES, Estimates

_MAX_GROUPS = 200
_HOW_TO_SET = (
    "On the command line, these keys are --column NAME=HEADER, --sheet, --decimal and --encoding"
)


def print_fits(
    source: dict[str, str | None],
    columns: Sequence[str],
    by: Sequence[str],
    laws: Sequence[str],
    plot: Path | None,
) -> None:
    """`source` has the keys of a study's `points`, but for `columns`."""
    try:
        with announcing(terminal.compiling):
            ranking = rank({**source, "columns": _headers(columns)}, by, [*laws] or None, plot)
    except StudyError as error:
        if "records = {" in str(error):
            error.add_note(_HOW_TO_SET)
        raise
    groups = len(ranking.labels)
    for group in range(min(groups, _MAX_GROUPS)):
        _print_group(ranking, group)
    if groups > _MAX_GROUPS:
        terminal.say(
            f"and {groups - _MAX_GROUPS:,} more groups. A study with [fit] stores them all."
        )
    terminal.say("The least AICc fits best. In brackets: the standard error of the logarithm.")
    if plot:
        terminal.say(f"Wrote {plot}")


def _headers(assignments: Sequence[str]) -> dict[str, str]:
    headers: dict[str, str] = {}
    for assignment in assignments:
        name, _, header = (piece.strip() for piece in assignment.partition("="))
        if not (name and header):
            raise StudyError(f"--column: '{assignment}' is not of the form NAME=HEADER")
        if headers.setdefault(name, header) != header:
            raise StudyError(f"--column: '{name}' is given twice")
    return headers


def _print_group(ranking: Ranking, group: int) -> None:
    terminal.say(": ".join(filter(None, (ranking.labels[group], ranking.counts(group)))))
    fits = ranking.best_first(group)
    if len(causes := {CAUSES[each.cause[group]] for each in fits}) == 1 and all(causes):
        terminal.say(f"invalid: {causes.pop()}")
    else:
        rows = [_row(each, group) for each in fits]
        terminal.table(["law", "AICc>", "log likelihood>", "parameters"], rows)
    terminal.say()


def _row(found: Estimates, group: int) -> tuple[str, ...]:
    if cause := CAUSES[found.cause[group]]:
        return found.law.name, "-", "-", f"invalid: {cause}"
    each = zip(found.law.parameters, found.values[group], found.log_sd[group], strict=True)
    parameters = ", ".join(f"{p.name} {value:.6g} ({sd:.2g})" for p, value, sd in each)
    numbers = f"{found.aicc[group]:.2f}", f"{found.log_likelihood[group]:.3f}"
    return found.law.name, *numbers, parameters
