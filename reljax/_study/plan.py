"""Resolving a study against its model and its files: all that can be checked before any work."""

import hashlib
from collections.abc import Iterable, Mapping, Sequence
from contextlib import nullcontext
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, get_args

from reljax._base.errors import StudyError, located
from reljax._base.expressions import Expression
from reljax._base.files import Files
from reljax._base.status import invalid
from reljax._core.declaration import Variant
from reljax._results.manifest import MODEL_DIGEST, Column, Role, plain
from reljax._study.branch import Branch, plan_branch
from reljax._study.budgets import read_budgets, with_budgets
from reljax._study.columns import framed
from reljax._study.inputs import (
    Entry,
    FitColumns,
    Formula,
    Inputs,
    bind,
    for_variant,
    needed_names,
    read_entries,
)
from reljax._study.logical import Branches, Plan
from reljax._study.options import Varying, with_table
from reljax._study.presets import apply_presets, read_presets
from reljax._study.registry import all_models, model_among
from reljax._study.schema import Study
from reljax._study.sections import Sections
from reljax._study.selection import Selection, read_groups
from reljax._study.variants import Chosen, Variants
from reljax._tables import Table, read_table

if TYPE_CHECKING:
    from reljax._fitting.kernels import Compiler
    from reljax._study.fit import Fit


def resolve(
    source: Study | Mapping[str, Any] | str | Path,
    plugins: Sequence[str | Path] = (),
    compiler: "Compiler | None" = None,
) -> Plan:
    """`compiler` is for the kernels of [fit]. The engine's keeps them on disk."""
    if isinstance(source, Mapping):
        source = Study(**source)
    study = source if isinstance(source, Study) else Study.load(source)
    with located(str(study._path)) if study._path else nullcontext():
        return _resolve(study, plugins, compiler)


def _resolve(study: Study, plugins: Sequence[str | Path], compiler: "Compiler | None") -> Plan:
    files = Files(study._path.parent if study._path else Path())
    # A model that is handed in needs no plug-in, unless its section names one.
    known = all_models(plugins, files) if isinstance(study.model, str) or study.model_extra else {}
    variants = Variants(model_among(study.model, known), study, files, known)
    of_a_row, budgets = read_budgets(study)
    sections = Sections.read(of_a_row)
    varying, table, table_files = variants.axes, None, Files(files.folder)
    fit = _read_fit(study, variants, table_files)
    if study.points is not None:
        likely = _likely_headers(sections, variants).union(fit.by if fit else ())
        table = read_table(study.points, table_files, likely)
    elif fit:
        table = fit.grouped.labels
    if table:
        named = {*study.parameters, *(study.optimize.over if study.optimize else ())}
        varying = with_table(varying, table, variants.choosable, variants.given, named)
    chosen = variants.choose(varying, partial(sections.offered, table=table))
    if fit and table:
        varying, chosen = fit.applied(table, varying, chosen, compiler)
    inputs, branches = _branches(sections, chosen, varying, table)

    is_branched = varying.names or any(each.fault for each in chosen)
    plan = _joined(inputs, varying, chosen, branches) if is_branched else branches[0].plan
    plan = with_budgets(plan, inputs, budgets) if budgets else plan
    columns = framed(inputs, [*(Column(name, "option") for name in varying.names), *plan.columns])
    headers = zip((c.name for c in columns if c.role == "carried"), inputs.carried, strict=True)
    plan = replace(
        plan,
        name=study._path.stem if study._path else variants.model.name,
        columns=columns,
        carried={name: table.carried(header) for name, header in headers} if table else {},
        study=_recorded(study, variants, varying, [*branches.values()], fit),
        files=dict(sorted((files.digests | table_files.digests | _model_digest(chosen)).items())),
    )
    if not (study.select and sections.criteria):
        return plan
    keys = read_groups(study.select.by, inputs, plan.carried, varying, plan.axes)
    return plan.map(partial(replace, selection=Selection(sections.criteria, keys)))


def _read_fit(study: Study, variants: Variants, files: Files) -> "Fit | None":
    if not study.fit:
        return None
    from reljax._study.fit import Fit  # only such a study needs the estimators

    return Fit.read(study, variants, files)


def _likely_headers(sections: Sections, variants: Variants) -> set[str]:
    """The names that the table may give, by which its header row is recognised."""
    entries = read_entries(sections.study.parameters, [])
    likely = [sections.offered(variant, None) for variant in variants.before_the_table()]
    entries = _presets(sections.study, likely) | entries
    formulas = {name: entry for name, entry in entries.items() if isinstance(entry, Formula)}
    needed = (needed_names(variant, sections.input_uses(variant), formulas) for variant in likely)
    return {name for name in variants.choosable if variants.is_missing(name)}.union(*needed)


def _presets(study: Study, variants: Iterable[Variant]) -> dict[str, Entry]:
    presets = {name: preset for variant in variants for name, preset in variant.presets.items()}
    return read_presets(presets, is_sampled=study.sampling is not None)


def _branches(
    sections: Sections, chosen: Sequence[Chosen], varying: Varying, table: Table | None
) -> tuple[Inputs, dict[int, Branch]]:
    """The inputs of the whole study, and a branch for each choice that has a variant."""
    study, variants = sections.study, {k: c.variant for k, c in enumerate(chosen) if c.variant}
    entries = read_entries(study.parameters, variants.values())
    variables = tuple(study.optimize.over if study.optimize else ())
    fits = FitColumns.shared([each.fit for each in chosen if each.fit])
    inputs = Inputs(entries, variables, table, varying, fit=fits)
    uses = {k: sections.input_uses(variant) for k, variant in variants.items()}
    results = {k: sections.results(variant) for k, variant in variants.items()}
    every_result = set().union(*results.values())
    named = {name for k, v in variants.items() for name in needed_names(v, uses[k], {})}
    apply_presets(inputs, _presets(study, variants.values()), named, every_result)
    needed = {k: needed_names(v, uses[k], inputs.of_kind(Formula)) for k, v in variants.items()}
    bind(inputs, variants.values(), [(needed[k], chosen[k].rows) for k in variants], every_result)

    everything, branches = every_result.union(*needed.values()), {}
    for k, variant in variants.items():
        fitted = inputs.with_fit(chosen[k].fit)
        own = for_variant(fitted, variant, chosen[k].options, chosen[k].rows, uses[k])
        foreign = everything - needed[k] - results[k]
        branches[k] = plan_branch(sections, own, variant, chosen[k].structure, foreign)
    return inputs, branches


def _joined(
    inputs: Inputs, varying: Varying, chosen: Sequence[Chosen], branches: Mapping[int, Branch]
) -> Plan:
    """One plan with the columns of all the branches."""
    valid = [branch.plan for branch in branches.values()]
    if len({plan.sobol for plan in valid}) > 1:
        raise StudyError("sobol.of: the options give different outputs, so name some that all have")

    if len({plan.events for plan in valid}) > 1:
        raise StudyError("[importance] has a row for each event, so a 'count' cannot vary with it")

    def plan_of(k: int) -> Plan:
        fault = invalid(chosen[k].fault) if chosen[k].fault else None
        if k in branches:
            return replace(branches[k].plan, fault=fault)
        return replace(valid[0], points=inputs.at_rows(chosen[k].rows).points, fault=fault)

    def position(column: Column) -> tuple[int, bool]:
        """The columns of the table and of every law's fit come before the study's parameters."""
        return get_args(Role).index(column.role), column.name not in inputs.columns

    columns = dict.fromkeys(column for plan in valid for column in plan.columns)
    axes = {name: len(levels) for name, levels in varying.axes.items()}
    plans = tuple(map(plan_of, range(len(chosen))))
    return replace(
        valid[0],
        points=inputs.points,
        columns=tuple(sorted(columns, key=position)),
        integers=frozenset().union(*(plan.integers for plan in valid)),
        fitted=inputs.fit.parameters,
        fit_columns=(*inputs.fit.columns,),
        branches=Branches(plans, varying.columns, axes, varying.table_codes),
    )


def _model_digest(chosen: Sequence[Chosen]) -> dict[str, str]:
    digests = [each.digest for each in chosen if each.digest]
    if len(digests) > 1:
        return {MODEL_DIGEST: hashlib.sha256("".join(digests).encode()).hexdigest()}
    return {MODEL_DIGEST: digests[0]} if digests else {}


def _recorded(
    study: Study,
    variants: Variants,
    varying: Varying,
    branches: Sequence[Branch],
    fit: "Fit | None",
) -> dict[str, Any]:
    """The study with its defaults filled in, as the footer records it."""

    def described(entry: Any) -> Any:
        return entry.text if isinstance(entry, Expression) else entry.describe()

    def union(lists: Iterable[Iterable[str]]) -> list[str]:
        return list(dict.fromkeys(name for names in lists for name in names))

    plan, inputs, _ = branches[0]
    options = {n: x for n, x in variants.written.items() if n not in varying.headers}
    numbers = (inputs.of_kind(float) | branch.inputs.defaults for branch in branches)
    constants = dict(sorted(item for each in numbers for item in each.items()))
    left_out = {*constants, *inputs.unlisted}
    others = {n: described(entry) for n, entry in inputs.entries.items() if n not in left_out}
    requests = [vars(b.plan.sensitivities) for b in branches if b.plan.sensitivities]
    recorded = {
        "model": variants.model.name,
        "outputs": None if plan.summary else union(branch.outputs for branch in branches),
        "fit": fit and fit.describe(),
        "points": study.points,
        "options": {name: choice for name, choice in options.items() if name in variants.choosable},
        **{name: choice for name, choice in options.items() if name not in variants.choosable},
        "parameters": others | constants,
        "derived": study.derived,
        "sensitivity": {k: union(r[k] for r in requests) for k in requests[0]}
        if requests
        else None,
        "optimize": study.optimize and study.optimize.model_dump(by_alias=True, exclude_none=True),
        "sampling": study.sampling and study.sampling.model_dump(),
        "sobol": {"of": plan.sobol} if plan.sobol else None,
        "importance": study.importance and study.importance.model_dump(),
        "summary": study.summary,
        "select": study.select and study.select.model_dump(exclude_none=True),
    }
    return plain({key: value for key, value in recorded.items() if value is not None})
