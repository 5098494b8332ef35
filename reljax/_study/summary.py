"""The [summary] section: its statistics, and which names have one value for each design."""

import re
from collections.abc import Collection, Iterable, Mapping
from typing import Any, cast

from reljax._analysis.summary import INVALID_DRAWS, Statistic, Summary
from reljax._base.dependencies import dependencies
from reljax._base.errors import StudyError, listing, located, unknown, warn
from reljax._base.expressions import Expression, parse, parse_inequality
from reljax._base.text import excerpt, parse_number
from reljax._core.declaration import Variant
from reljax._study.inputs import Formula, Inputs
from reljax._study.schema import Study

MAX_DRAWS = 2**24
"""A kernel holds the coordinates and the summarised values of all of a design's draws."""

_KINDS = ("mean", "sd", "quantile", "share")
_EXAMPLES = "mean(x), sd(x), quantile(x, 0.95) or share(x <= 0.01)"


def read_statistics(study: Study) -> dict[str, Statistic]:
    if study.summary is None:
        return {}
    if not study.summary:
        raise StudyError(f"summary: name at least one of {_EXAMPLES}")
    if not study.sampling:
        raise StudyError("[summary] needs [sampling], and a parameter with a distribution or [fit]")
    if study.sobol:
        raise StudyError("[summary] and [sobol] give different rows: use a study for each")
    if study.sampling.count > MAX_DRAWS:
        raise StudyError(f"sampling.count: [summary] takes at most {MAX_DRAWS:,} draws")
    statistics = {}
    for name, written in study.summary.items():
        with located(f"summary.{name}"):
            statistics[name] = _statistic(written)
            if statistics[name].kind == "sd" and study.sampling.count < 2:
                raise StudyError("sd needs at least 2 draws")
    return statistics


def read_summary(
    statistics: Mapping[str, Statistic],
    derived: Mapping[str, Expression],
    inputs: Inputs,
    variant: Variant,
) -> tuple[Summary, dict[str, Expression]]:
    """The summary, and the derived outputs that one draw can give."""
    if INVALID_DRAWS in (*inputs.names, *statistics, *derived):
        raise StudyError(f"with [summary], the name '{INVALID_DRAWS}' is reserved")
    after = {name for name in derived if dependencies([name], derived) & statistics.keys()}
    for name, statistic in statistics.items():
        if nested := sorted({*statistics, *after}.intersection(statistic.names)):
            raise StudyError(f"summary.{name}: '{nested[0]}' is already a summary of the draws")
    random = drawn_names(inputs, variant, derived)
    for name in sorted(after):
        require_summarised(f"derived.{name}", set(derived[name].names) - after, random)
    used = dependencies((n for s in statistics.values() for n in s.names), derived)
    if unused := [name for name in derived if name in random - used]:
        warn(f"derived: {listing(unused)} differs from draw to draw, and [summary] does not use it")

    def with_complement(statistic: Statistic) -> Statistic:
        complement = variant.complements.get(statistic.operands[0].sole_name or "")
        if statistic.kind == "share" or not complement:
            return statistic
        return Statistic(
            statistic.kind, (statistic.operands[0], parse(complement)), statistic.level
        )

    summary = Summary(
        {name: with_complement(statistic) for name, statistic in statistics.items()},
        {name: formula for name, formula in derived.items() if name not in random},
    )
    return summary, {name: formula for name, formula in derived.items() if name not in after}


def drawn_names(inputs: Inputs, variant: Variant, derived: Mapping[str, Expression]) -> set[str]:
    """The parameters and outputs that may differ from draw to draw."""
    sources = {*inputs.drawn, *(output.name for output in variant.outputs)}
    formulas = {**inputs.of_kind(Formula), **derived}
    return sources | {name for name in formulas if dependencies([name], formulas) & sources}


def require_summarised(key: str, names: Iterable[str], random: Collection[str]) -> None:
    for name in sorted(names):
        if name in random:
            raise StudyError(
                f"{key}: '{name}' differs from draw to draw. With [summary], use a name from "
                f'there, such as mean_{name} = "mean({name})"'
            )


def check_differentiable(summary: Summary, of: Iterable[str]) -> None:
    for name in of:
        if shares := shares_in(summary, name):
            raise StudyError(
                f"sensitivity.of: '{shares[0]}' is a share of the draws, which moves in steps and "
                "has no derivative. Use a quantile"
            )


def shares_in(summary: Summary, name: str) -> list[str]:
    used = dependencies([name], summary.derived)
    return [
        n for n, statistic in summary.statistics.items() if n in used and statistic.kind == "share"
    ]


def _statistic(written: Any) -> Statistic:
    call = (
        re.fullmatch(r"\s*(\w+)\s*\((.*)\)\s*", written, re.S) if isinstance(written, str) else None
    )
    if not call or not _is_balanced(call[2]):
        raise StudyError(
            f"{excerpt(repr(written))} must be one of {_EXAMPLES}. "
            "A formula of several goes in [derived]"
        )
    kind, argument = call.groups()
    if kind not in _KINDS:
        raise unknown("statistic", kind, _KINDS)
    if kind == "share":
        _, smaller, larger, strict = parse_inequality(argument)
        return Statistic("share", (smaller, larger), strict=strict)
    if kind != "quantile":
        return Statistic(cast(Any, kind), (parse(argument.strip()),))
    argument, comma, last = argument.rpartition(",")
    if not comma or (level := parse_number(last)) is None or not 0 <= level <= 1:
        raise StudyError("a quantile ends in a level from 0 to 1, as in quantile(x, 0.95)")
    return Statistic("quantile", (parse(argument.strip()),), level)


def _is_balanced(text: str) -> bool:
    """Whether no bracket closes one that was opened before the text."""
    depth = 0
    return all((depth := depth + (c == "(") - (c == ")")) >= 0 for c in text)
