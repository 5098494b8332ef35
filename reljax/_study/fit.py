"""The [fit] section: each row of the table takes the estimates of its group, under its own law.

Rows whose group has no estimate become branches of their own, for which nothing is computed.
"""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from reljax._analysis.sampling import loading
from reljax._base import arrays
from reljax._base.errors import StudyError, listing, located, unknown, warn
from reljax._base.files import Files
from reljax._base.text import excerpt
from reljax._fitting.estimation import CAUSES, Estimates, estimate
from reljax._fitting.kernels import Compiler, plain_compiler
from reljax._study.inputs import COUNTS, FitColumns
from reljax._study.options import Varying
from reljax._study.records import Grouped, group_headers, groups_of, read_records
from reljax._study.schema import Study
from reljax._study.variants import Chosen, Variants
from reljax._tables import Table
from reljax.laws.catalogue import FIXED, Law
from reljax.laws.slots import Slot

_CAUSES = (*CAUSES, "the records have no such group")
_FEW_FAILURES = 10


@dataclass(frozen=True)
class Fit:
    study: Study
    slot: Slot
    prefix: str
    """Of the fitted parameters: the slot's name, or with a table of causes that of one of them."""
    by: Sequence[str]
    grouped: Grouped

    @classmethod
    def read(cls, study: Study, variants: Variants, files: Files) -> "Fit":
        assert study.fit is not None
        if study.sobol:
            raise StudyError(
                "[sobol] does not work with [fit]: its indices need independent inputs, and the "
                "draws of fitted parameters are correlated. Use [summary] or [sensitivity]"
            )
        slot = _slot(study.fit.slot, variants)
        grouped = read_records(study.fit.records, study.fit.by, files, "records")
        return cls(study, slot, study.fit.slot or slot.name, study.fit.by, grouped)

    def describe(self) -> dict[str, Any]:
        """As the footer records it."""
        assert self.study.fit is not None
        return {"records": self.study.fit.records, "slot": self.prefix, "by": [*self.by]}

    def applied(
        self, table: Table, varying: Varying, chosen: Sequence[Chosen], compiler: Compiler | None
    ) -> tuple[Varying, list[Chosen]]:
        """The choices with their estimates, and split by why some of their rows have none."""
        laws = [self._law(each.options) if each.variant else None for each in chosen]
        distinct_laws = dict.fromkeys(filter(None, laws))
        for fitted in distinct_laws:
            self._refuse_other_settings(fitted, table)
        group = self._groups(table)
        with located("fit"):
            estimates = {
                law: estimate(law, self.grouped.records, compiler or plain_compiler)
                for law in distinct_laws
            }
        if self.study.sampling:
            self._warn_of_few_failures(group, estimates.values())
        by_law = {law: self._columns(found, group) for law, found in estimates.items()}
        columns = [by_law[law] if law else None for law in laws]

        # For each row of the table: its choices, and its cause under each combination of the axes.
        combinations = math.prod(map(len, varying.axes.values()))
        codes = np.zeros((table.rows, 1 + combinations), np.int64)
        codes[:, 0] = varying.table_codes
        for k, (each, law) in enumerate(zip(chosen, laws, strict=True)):
            if law:
                own = slice(None) if each.rows is None else each.rows
                causes = np.append(estimates[law].cause, len(CAUSES))
                codes[own, 1 + k % combinations] = causes[group[own]]
        kinds = np.zeros(table.rows, np.int64)
        for column in codes.T:
            kinds = arrays.first_appearances(arrays.numbers(kinds * (column.max() + 1) + column))[0]
        distinct = codes[np.unique(kinds, return_index=True)[1]].tolist()
        choices = [varying.table_choices[code] for code, *_ in distinct]
        varying = replace(varying, table_choices=choices, table_codes=kinds)

        split = []
        for k, (_, rows) in enumerate(varying):
            code, *causes = distinct[k // combinations]
            old = code * combinations + k % combinations
            fault = chosen[old].fault or _CAUSES[causes[k % combinations]]
            split.append(chosen[old]._replace(rows=rows, fault=fault, fit=columns[old]))
        return varying, split

    def _law(self, options: Mapping[str, Any]) -> Law:
        if (written := options.get(self.slot.name)) is None:
            raise StudyError(f"fit: name the law to fit, as the option '{self.slot.name}'")
        causes = dict(self.slot.choose(written, Files()))
        if self.prefix == self.slot.name and self.prefix not in causes:
            raise StudyError(
                f"fit.slot: '{self.prefix}' has a table of causes, which are not fitted together. "
                f"Name one of {listing(causes)}, and record other failures as suspensions"
            )
        if self.prefix not in causes:
            raise StudyError(f"fit.slot: {unknown('slot', self.prefix, causes)}")
        if causes[self.prefix] is FIXED:
            raise StudyError("fit: a 'fixed' time has no density, and so no likelihood")
        return causes[self.prefix]

    def _parameters(self, law: Law) -> tuple[str, ...]:
        return tuple(f"{self.prefix}_{parameter.name}" for parameter in law.parameters)

    def _refuse_other_settings(self, law: Law, table: Table) -> None:
        parameters, study = self._parameters(law), self.study
        variables = study.optimize.over if study.optimize else ()
        for name in (*COUNTS, *parameters, *(f"{p}_log_sd" for p in parameters), "log_likelihood"):
            others = [f"parameters.{name}"] * (name in study.parameters)
            others += [f"optimize.over.{name}"] * (name in variables)
            if name in parameters and (header := table.find(name)):
                others.append(f"the column '{header}' of {table.name}")
            for other in others:
                raise StudyError(
                    f"'{name}' is set twice: by [fit] and by {other}. Keep one of the two"
                )

    def _groups(self, table: Table) -> np.ndarray:
        """Each row's group; one past the last where the records have none."""
        labels = self.grouped.labels
        if table is labels:
            return np.arange(table.rows)
        with located("fit"):
            headers = group_headers(table, self.by)
        own, firsts, cells = groups_of(table, headers)
        known = self.grouped.names
        positions = {label: k for k, label in enumerate(known)}
        if absent := [k for k, label in enumerate(cells) if label not in positions]:
            warn(
                f"{table.place(firsts[absent[0]], headers[0])}: {labels.name} has no records of "
                f"{_named([cells[k] for k in absent])}, so those rows are invalid"
            )
        if unused := sorted(positions.keys() - {*cells}, key=positions.__getitem__):
            warn(f"{labels.name}: no row of {table.name} uses the records of {_named(unused)}")
        return np.array([positions.get(label, len(known)) for label in cells])[own]

    def _warn_of_few_failures(self, used: np.ndarray, fits: Iterable[Estimates]) -> None:
        failures = self.grouped.records.failures
        is_few = (failures < _FEW_FAILURES) & np.any([each.cause == 0 for each in fits], axis=0)
        if few := np.intersect1d(np.flatnonzero(is_few), used).tolist():
            labels = self.grouped.names
            groups = f": {_named([labels[k] for k in few])}" if self.by else ""
            warn(
                f"fit: with under {_FEW_FAILURES} failures, bounds from the draws miss the truth "
                f"far more often than their level says{groups}"
            )

    def _columns(self, found: Estimates, group: np.ndarray) -> FitColumns:
        def by_row(values: np.ndarray, absent: float = np.nan) -> np.ndarray:
            return np.append(values, absent)[group]

        names, records = self._parameters(found.law), found.records
        counts = by_row(records.failures, 0), by_row(records.suspensions, 0)
        shown: dict[str, np.ndarray] = dict(zip(COUNTS, counts, strict=True))
        shown |= zip(names, map(by_row, found.values.T), strict=True)
        shown |= zip((f"{n}_log_sd" for n in names), map(by_row, found.log_sd.T), strict=True)
        shown["log_likelihood"] = by_row(found.log_likelihood)
        pairs = [(i, j) for i in range(len(names)) for j in range(i + 1) if self.study.sampling]
        loadings = {loading(names[i], j): by_row(found.log_factor[:, i, j]) for i, j in pairs}
        return FitColumns(names, shown, loadings)


def _slot(written: str | None, variants: Variants) -> Slot:
    slots = {name: o for name, o in variants.choosable.items() if isinstance(o, Slot)}
    if not slots:
        raise StudyError(f"fit: the model {variants.model.name} has no slot for a law")
    if written is None and len(slots) > 1:
        raise StudyError(f"fit: the key 'slot' is missing. Choose from: {listing(slots)}")
    owners = [name for name in slots if written is None or f"{written}_".startswith(f"{name}_")]
    if not owners:
        raise StudyError(f"fit.slot: {unknown('slot', str(written), slots)}")
    return slots[max(owners, key=len)]


def _named(labels: Sequence[tuple[str, ...]]) -> str:
    return listing((f"'{excerpt(', '.join(label))}'" for label in labels), most=5)
