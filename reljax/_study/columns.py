"""The result's columns, and the names that users may not give theirs."""

from collections import Counter
from collections.abc import Collection, Iterable, Iterator, Sequence
from typing import cast

from reljax._analysis.distributions import Distribution
from reljax._analysis.reductions.sobol import Indices
from reljax._analysis.sensitivity import Sensitivities
from reljax._analysis.summary import INVALID_DRAWS, Summary
from reljax._base.dependencies import topological_order
from reljax._base.errors import StudyError
from reljax._base.expressions import NAME, Expression
from reljax._results.manifest import Column, Role
from reljax._study.headers import carried_names
from reljax._study.inputs import Inputs
from reljax._study.schema import MAX_SENSITIVITIES, check_limit

_RESERVED = ("row", "draw", "status", "pi")


def result_columns(
    inputs: Inputs,
    outputs: Iterable[str],
    derived: Iterable[str],
    sensitivities: Sensitivities | None,
    labels: Collection[str] = (),
) -> tuple[Column, ...]:
    """The columns of a result with a row for each design and draw, and for each label's values."""
    for name in {*inputs.names, *derived}.intersection(labels):
        raise StudyError(f"'{name}' cannot be a parameter or derived: the result needs that name")
    return (
        *([Column("draw", "draw")] if inputs.drawn else []),
        *(Column(name, "parameter") for name in _varying(inputs)),
        *(Column(name, "variable") for name in inputs.variables),
        *(Column(name, "label") for name in labels),
        *(Column(name, "output") for name in outputs),
        *(Column(name, "derived") for name in derived),
        *(_sensitivities(sensitivities) if sensitivities else ()),
    )


def summary_columns(
    inputs: Inputs, summary: Summary, sensitivities: Sensitivities | None
) -> tuple[Column, ...]:
    """The columns of a result with a row for each design, in place of its draws."""
    # A fitted parameter's column holds its estimate.
    drawn, fitted = inputs.drawn, inputs.fit.parameters
    every = result_columns(inputs, summary.statistics, summary.derived, sensitivities)
    fixed = (c for c in every if c.name in fitted or not inputs.roots([c.name]) & drawn)
    kept = (column for column in fixed if column.role != "draw")
    return *kept, Column(INVALID_DRAWS, "count")


def index_columns(inputs: Inputs) -> tuple[Column, ...]:
    """The columns of a result of Sobol indices."""
    within_design = {*inputs.of_kind(Distribution), *inputs.variables}
    design = [name for name in _varying(inputs) if not inputs.roots([name]) & within_design]
    own = [
        *(Column(name, "label") for name in ("output", "parameter")),
        *(Column(name, "index") for name in (*Indices._fields, INVALID_DRAWS)),
    ]
    for name in {column.name for column in own}.intersection(design):
        raise StudyError(f"'{name}' cannot be a parameter: with [sobol] that name is reserved")
    return *(Column(name, "parameter") for name in design), *own


def _sensitivities(sensitivities: Sensitivities) -> Iterator[Column]:
    count = len(sensitivities.kinds) * len(sensitivities.of) * len(sensitivities.to)
    check_limit(count, "sensitivities ('kinds' times 'of' times 'to')", MAX_SENSITIVITIES)
    for group, (kind, _) in sensitivities.groups.items():
        yield from (Column(name, cast(Role, kind)) for name in sensitivities.columns(group))


def _varying(inputs: Inputs) -> list[str]:
    """The inputs that differ from row to row."""
    fixed, formulas = inputs.constants.keys() - inputs.varying.names, inputs.of_kind(Expression)
    for name in topological_order(formulas):
        if fixed.issuperset(formulas[name].names):
            fixed.add(name)
    fixed |= inputs.unlisted
    names = (*inputs.headers, *inputs.fit.shown, *inputs.entries)
    return [name for name in names if name not in fixed]


def framed(inputs: Inputs, columns: Sequence[Column]) -> tuple[Column, ...]:
    """The columns with `row` and the carried ones before them, and `status` after them."""
    names = ["row", "status", *(column.name for column in columns)]
    spellings = Counter(name.casefold() for name in names)
    for name, role in columns:
        if role == "derived" and spellings[name.casefold()] > 1:
            raise StudyError(f"derived.{name}: another column differs from it only in case")
        if (
            role == "output"
            and spellings[name.casefold()] > 1
            and Column(INVALID_DRAWS, "count") in columns
        ):
            raise StudyError(f"summary.{name}: another column differs from it only in case")
        if role == "option" and spellings[name.casefold()] > 1:
            raise StudyError(f"'{name}' is an option that varies, and names another column too")
    carried = (Column(name, "carried") for name in _carried(inputs, names))
    return (Column("row", "row"), *carried, *columns, Column("status", "status"))


def _carried(inputs: Inputs, others: Iterable[str]) -> list[str]:
    if (table := inputs.table) is None:
        return []
    names = [*carried_names(table, inputs.carried, [*others, *inputs.variables]).values()]
    if "pi" in names:
        raise StudyError(
            f"{table.name}, column 'pi': in an expression, pi is 3.14159. Rename the column"
        )
    return names


def check_names(
    inputs: Inputs,
    model_outputs: Collection[str],
    derived: Collection[str],
    summaries: Collection[str],
) -> None:
    taken = dict.fromkeys(_RESERVED, "reserved") | dict.fromkeys(model_outputs, "an output")
    for kind, names in (
        ("a parameter", inputs.names),
        ("a derived output", derived),
        ("a summary", summaries),
    ):
        for name in names:
            if name in taken:
                raise StudyError(f"'{name}' cannot be {kind}: that name is {taken[name]}")
            if "__" in name or not NAME.fullmatch(name):
                raise StudyError(
                    f"'{name}' cannot be {kind}: a name is letters, digits and single "
                    "underscores, and does not start with a digit"
                )
            taken[name] = kind
