"""Where each name in a study gets its value."""

from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from numbers import Integral
from typing import Any

import numpy as np

from reljax._analysis.distributions import Distribution, read_distribution
from reljax._base import expressions
from reljax._base.dependencies import dependencies, topological_order
from reljax._base.errors import StudyError, listing, located, unknown, warn
from reljax._base.expressions import Expression
from reljax._base.text import parse_number
from reljax._base.whole import fits_int64, snapped
from reljax._core.declaration import Parameter, Variant
from reljax._core.model import require_parameters
from reljax._study.factors import Listed, Spaced
from reljax._study.headers import match_headers, warn_of_unused
from reljax._study.options import Varying
from reljax._study.schema import Span, as_number
from reljax._tables import Table

Entry = float | Listed | Spaced | Expression | Distribution
Formula = Expression | Distribution

COUNTS = ("failures", "suspensions")
"""The columns of [fit] that are the same under every law."""


@dataclass(frozen=True)
class FitColumns:
    """What [fit] adds to each row of the table."""

    parameters: tuple[str, ...] = ()
    shown: Mapping[str, np.ndarray] = field(default_factory=dict)
    """The parameters' estimates, and the other columns that the result gets."""
    loadings: Mapping[str, np.ndarray] = field(default_factory=dict)
    """With [sampling], the Cholesky factor of the covariance of the parameters' logarithms."""

    @classmethod
    def shared(cls, fits: Sequence["FitColumns"]) -> "FitColumns":
        """The names of them all, with NaN for what depends on the law."""

        def blank(columns: Iterable[Mapping[str, np.ndarray]]) -> dict[str, np.ndarray]:
            every = (item for each in columns for item in each.items())
            return {n: x if n in COUNTS else np.full_like(x, np.nan) for n, x in every}

        parameters = tuple(dict.fromkeys(name for fit in fits for name in fit.parameters))
        return cls(parameters, blank(f.shown for f in fits), blank(f.loadings for f in fits))

    @property
    def columns(self) -> dict[str, np.ndarray]:
        return {**self.shown, **self.loadings}

    @property
    def statistics(self) -> set[str]:
        """The columns that describe the fit, and are no parameters."""
        return self.shown.keys() - self.parameters


@dataclass
class Inputs:
    """The names that a study sets: in [parameters], by a table, by the optimiser or by default."""

    entries: dict[str, Entry]
    """The study's [parameters], in file order."""
    variables: tuple[str, ...]
    """Chosen by the optimiser."""
    table: Table | None
    varying: Varying
    """The options that vary. The table's columns for them are neither numbers nor carried."""
    rows: np.ndarray | None = None
    """Those of the table that `columns` hold; None for all."""
    headers: dict[str, str] = field(default_factory=dict)
    """For each name that the table gives, its header, in table order."""
    columns: dict[str, np.ndarray] = field(default_factory=dict)
    defaults: dict[str, float] = field(default_factory=dict)
    choices: dict[str, float] = field(default_factory=dict)
    """The options whose numbers an expression uses."""
    integers: frozenset[str] = frozenset()
    """The model's whole-number parameters."""
    presets: dict[str, Any] = field(default_factory=dict)
    """Those of `entries` that come from the model's section or file."""
    fit: FitColumns = field(default_factory=FitColumns)
    """For the whole table. `columns` has these too."""

    @property
    def unlisted(self) -> set[str]:
        """The presets that are expressions. They get no column, and no place in the footer."""
        return {name for name, entry in self.presets.items() if isinstance(entry, Expression)}

    def of_kind(self, kind: Any) -> dict[str, Any]:
        return {name: entry for name, entry in self.entries.items() if isinstance(entry, kind)}

    @property
    def given(self) -> list[str]:
        return [*self.headers, *self.fit.shown, *self.entries, *self.variables]

    @property
    def drawn(self) -> set[str]:
        """The parameters that [sampling] draws."""
        return {*self.of_kind(Distribution), *(self.fit.parameters if self.fit.loadings else ())}

    @property
    def names(self) -> list[str]:
        return [*self.given, *self.defaults, *self.choices]

    @property
    def constants(self) -> dict[str, float]:
        return self.of_kind(float) | self.defaults | self.choices

    @property
    def carried(self) -> list[str]:
        """The headers of the columns that the study does not use."""
        used = {*self.headers.values(), *self.varying.headers.values()}
        return [h for h in self.table.headers if h not in used] if self.table else []

    @property
    def points(self) -> Listed | None:
        """The table's numbers, as a factor."""
        if not self.table:
            return None
        count = self.table.rows if self.rows is None else len(self.rows)
        return Listed((*self.columns,), count, [*self.columns.values()])

    def at_rows(self, rows: np.ndarray | None) -> "Inputs":
        """A copy for some rows of the whole table, or with None for all."""
        columns = {name: x if rows is None else x[rows] for name, x in self.columns.items()}
        return replace(self, rows=rows, columns=columns)

    def with_fit(self, fit: FitColumns | None) -> "Inputs":
        """A copy for the whole table, with the estimates under one law."""
        return replace(self, fit=fit, columns=self.columns | fit.columns) if fit else self

    def place(self, row: int, name: str) -> str:
        """Where an entry of `columns` is in the table, for a message."""
        assert self.table is not None
        return self.table.place(row if self.rows is None else self.rows[row], self.headers[name])

    def roots(self, names: Iterable[str]) -> set[str]:
        """The names that these depend on, at any depth, and that are not expressions."""
        formulas = self.of_kind(Expression)
        return dependencies(names, formulas) - formulas.keys()

    def varies(self, name: str) -> bool:
        return bool(self.roots([name]) - self.constants.keys())


def read_entries(written: Mapping[str, Any], variants: Iterable[Variant]) -> dict[str, Entry]:
    """The study's [parameters]."""
    declared = {p.name: p for variant in variants for p in variant.parameters}
    entries = {}
    for name, value in written.items():
        with located(f"parameters.{name}"):
            entries[name] = _read_entry(name, value, declared.get(name))
    return entries


def _read_entry(name: str, written: Any, declared: Parameter | None) -> Entry:
    integer = bool(declared and declared.integer)
    number = _as_integer if integer else as_number
    if isinstance(written, Mapping):
        if "distribution" in written:
            return read_distribution(written, read_formula)
        return Spaced(name, Span.checked(dict(written)), integer)
    if isinstance(written, str):
        formula = read_formula(written)
        if formula.names:
            return formula
        with np.errstate(all="ignore"):
            return number(formula.evaluate({}))
    if isinstance(written, Iterable) and getattr(written, "shape", None) != ():
        values = np.array([number(value) for value in written])
        if not len(values):
            raise StudyError("an axis needs at least one value")
        return Listed((name,), len(values), [values])
    return number(written)


def _as_integer(written: Any) -> float:
    """The value of a whole-number parameter. One that is not whole is left to the range check."""
    value = as_number(written)
    if isinstance(written, Integral) and fits_int64(value) and int(value) != int(written):
        raise StudyError(f"{written} has more digits than float64 holds")
    return value if value.is_integer() else float(snapped(value, np))


def read_formula(written: Any) -> Expression:
    if isinstance(written, str) and parse_number(written) is None:
        return expressions.parse(written)
    return expressions.constant(as_number(written))


def needed_names(
    variant: Variant, uses: Mapping[str, Iterable[str]], formulas: Mapping[str, Formula]
) -> set[str]:
    """All that the variant's parameters and the keys in `uses` are computed from."""
    named = [*(p.name for p in variant.parameters), *(n for names in uses.values() for n in names)]
    return dependencies(named, formulas)


def bind(
    inputs: Inputs,
    variants: Collection[Variant],
    needs: Sequence[tuple[set[str], np.ndarray | None]],
    results: Collection[str],
) -> None:
    """Refuse a setting that nothing needs, and read the table's columns that something does.

    `needs` has each variant's names, and its rows of the table. `results` are the names of the
    outputs, the derived ones and the summaries.
    """
    formulas = inputs.of_kind(Formula)
    topological_order(formulas)
    parameters = {p.name: p for variant in variants for p in variant.parameters}
    needed = set().union(*(names for names, _ in needs))
    for key, name in _settings(inputs):
        if name in inputs.varying.names:
            raise StudyError(f"{key}: '{name}' is an option that varies. Choose another name")
        if name not in needed and (waiting := _outputs_on_request(variants, name)):
            warn(f"{key}: nothing uses it, until 'outputs' names one of: {listing(waiting)}")
        elif name not in needed:
            with located(f"{key}: nothing uses it"):
                raise unknown("parameter", name, [*parameters, *sorted(needed - {*parameters})])
    for name in inputs.entries.keys() & inputs.variables:
        raise StudyError(f"'{name}' is set in [parameters] and also optimised. Keep one of the two")
    if not (table := inputs.table):
        return
    _match_columns(inputs, table, needed.difference(inputs.varying.names), results)
    # Every row takes the same draws, so every row needs what the distributions do.
    drawn = dependencies(inputs.of_kind(Distribution), formulas)
    spare = {header: np.ones(table.rows, bool) for header in inputs.headers.values()}
    for names, rows in needs:
        for name in inputs.headers.keys() & (names | drawn):
            spare[inputs.headers[name]][slice(None) if rows is None else rows] = False
    # A missing parameter is a better message than a bad cell.
    for variant in variants:
        require_parameters(variant, inputs.given)
    numbers = table.numbers(list(spare), may_be_empty=spare)
    for name, header in inputs.headers.items():
        is_integer = name in parameters and parameters[name].integer
        inputs.columns[name] = snapped(numbers[header], np) if is_integer else numbers[header]
    inputs.columns |= inputs.fit.columns


def for_variant(
    shared: Inputs,
    variant: Variant,
    options: Mapping[str, Any],
    rows: np.ndarray | None,
    uses: Mapping[str, Iterable[str]],
) -> Inputs:
    """The inputs of one variant's rows, with its defaults. A name that has no value is refused.

    `uses` gives, for each key outside [parameters], the inputs that it names.
    """
    inputs, given, formulas = shared.at_rows(rows), set(shared.given), shared.of_kind(Formula)
    require_parameters(variant, given)
    inputs.integers = frozenset(p.name for p in variant.parameters if p.integer)
    unset = (p for p in variant.parameters if p.name not in given)
    inputs.defaults = {p.name: float(p.default) for p in unset if p.default is not None}
    missing = needed_names(variant, uses, formulas) - given - inputs.defaults.keys()
    inputs.choices = {
        n: float(x) for n, x in options.items() if n in missing and isinstance(x, int)
    }
    outputs, known = [output.name for output in variant.outputs], set(inputs.names)
    for key, names in (
        {f"parameters.{n}": f.names for n, f in formulas.items()} | {**uses}
    ).items():
        for name in names:
            if name not in known and key.startswith("parameters") and name in outputs:
                raise StudyError(
                    f"{key}: a parameter cannot use the output '{name}'. "
                    f"A table's column of that name is 'input_{name}'"
                )
            if name not in known and name in options:
                raise StudyError(f"{key}: the option '{name}' is not a number")
            if name not in known:
                owner = key.removeprefix("parameters.")
                with located(f"the default of {owner}" if owner in inputs.presets else key):
                    raise unknown("name", name, [*inputs.names, *inputs.carried, *outputs])
    return inputs


def _outputs_on_request(variants: Iterable[Variant], parameter: str) -> list[str]:
    outputs = (o for variant in variants if variant.extended for o in variant.extended.outputs)
    return list(dict.fromkeys(output.name for output in outputs if output.needs == parameter))


def _settings(inputs: Inputs) -> Iterator[tuple[str, str]]:
    yield from ((f"parameters.{name}", name) for name in inputs.entries)
    yield from ((f"optimize.over.{name}", name) for name in inputs.variables)


def _match_columns(inputs: Inputs, table: Table, needed: set[str], results: Iterable[str]) -> None:
    inputs.headers = match_headers(table, needed, {*inputs.variables, *inputs.fit.shown, *results})
    for name in inputs.entries:
        if name in inputs.headers:
            raise StudyError(
                f"'{name}' is set twice: by parameters.{name} and by the column "
                f"'{inputs.headers[name]}' of {table.name}. Keep one of the two"
            )
    stated = set(inputs.given).difference(inputs.presets)
    warn_of_unused(table, inputs.carried, sorted(needed - stated))
