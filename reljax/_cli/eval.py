"""`reljax eval`."""

import json
import tomllib
from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

from reljax._api.evaluation import Evaluation, evaluate
from reljax._base.errors import StudyError
from reljax._cli import terminal
from reljax._engine.xla.compilation import announcing
from reljax._results.manifest import plain
from reljax._study.registry import find_model

_STRONGEST = 3


def print_evaluation(
    model: str,
    assignments: Sequence[str],
    outputs: Sequence[str] | None,
    as_json: bool,
    plugins: Sequence[Path],
) -> None:
    with announcing(terminal.compiling):
        result = evaluate(find_model(model, plugins), _values(assignments), outputs)
    if as_json:
        print(json.dumps(plain(asdict(result)), indent=2))
        return
    if outputs:
        _print_in_full(result)
    else:
        _print_strongest(result)
    terminal.say()
    terminal.say(f"status: {result.status}" + (f" ({result.cause})" if result.cause else ""))


def _values(assignments: Sequence[str]) -> dict[str, Any]:
    values: dict[str, Any] = {}
    for assignment in assignments:
        name, equals, text = (piece.strip() for piece in assignment.partition("="))
        if not (name and equals):
            raise StudyError(f"'{assignment}' is not of the form name=value")
        # permanent.sudden=exponential sets one cause of a slot, as it would in TOML.
        name, _, key = name.partition(".")
        table = values.setdefault(name, {}) if key else values
        if not isinstance(table, dict) or (key or name) in table:
            raise StudyError(f"'{name}' is given twice")
        table[key or name] = _value(text)
    return values


def _value(text: str) -> Any:
    try:
        return tomllib.loads(f"value = {text}")["value"]
    except (ValueError, RecursionError):
        return text


def _print_strongest(result: Evaluation) -> None:
    def strongest(output: str) -> str:
        ranked = list(result.elasticities[output].items())[:_STRONGEST]
        return ", ".join(f"{name} {value:+.3g}" for name, value in ranked if value)

    rows = [(name, _number(value), strongest(name)) for name, value in result.outputs.items()]
    terminal.table(["output", "value>", "largest elasticities (--of OUTPUT lists all)"], rows)


def _print_in_full(result: Evaluation) -> None:
    for k, (output, value) in enumerate(result.outputs.items()):
        terminal.say("\n" * bool(k) + f"{output} = {_number(value)}")
        if ranked := result.elasticities[output]:
            rows = [(n, _number(result.parameters[n]), f"{e:+.4g}") for n, e in ranked.items()]
            terminal.table(["parameter", "value>", "elasticity>"], rows)


def _number(value: float | None) -> str:
    return "null" if value is None else f"{value:.10g}"
