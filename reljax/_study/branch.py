"""The plan of the rows that share one choice of options: the whole study's, if none varies."""

from collections.abc import Collection
from dataclasses import replace
from typing import NamedTuple

from reljax._analysis.distributions import Distribution
from reljax._analysis.optimize.problem import Problem
from reljax._analysis.sensitivity import Sensitivities
from reljax._analysis.summary import Summary
from reljax._base.dependencies import dependencies
from reljax._base.errors import StudyError, listing, located, warn
from reljax._base.expressions import Expression
from reljax._core.declaration import Variant
from reljax._core.model import available_outputs, require_companions
from reljax._markov.mission_time import warn_of_indirect_time
from reljax._study import importance
from reljax._study.columns import check_names, index_columns, result_columns, summary_columns
from reljax._study.factors import Listed, Spaced
from reljax._study.inputs import COUNTS, Formula, Inputs
from reljax._study.logical import Plan
from reljax._study.ranges import check_ranges
from reljax._study.requests import check_bounds, problem_names, read_problem, read_sensitivities
from reljax._study.sections import Sections
from reljax._study.summary import (
    check_differentiable,
    drawn_names,
    read_summary,
    require_summarised,
    shares_in,
)
from reljax._study.uncertainty import check_sampling, read_sobol


class Branch(NamedTuple):
    plan: Plan
    """Its columns lack those that frame every result, and it has no name, study or files yet."""
    inputs: Inputs
    outputs: tuple[str, ...]
    """The model's, that the study asks for."""


def plan_branch(
    sections: Sections,
    inputs: Inputs,
    variant: Variant,
    structure: str | None,
    foreign: Collection[str],
) -> Branch:
    """`foreign` are the parameters and outputs that only other branches have."""
    study, derived = sections.study, sections.derived
    check_ranges(inputs, variant)
    check_sampling(study, inputs, variant)
    formulas = inputs.of_kind(Formula)
    warn_of_indirect_time(variant, lambda name: dependencies([name], formulas))
    check_names(inputs, [output.name for output in variant.outputs], derived, sections.statistics)

    outputs = _asked_outputs(sections, inputs, variant, foreign)
    problem = read_problem(study.optimize, variant) if study.optimize else None
    measures = importance.measure_names(study, variant)
    for key, names in problem_names(problem).items() if problem else ():
        importance.require_of_design(key, names, measures, derived)
    if problem:
        check_bounds(problem, inputs)
    summary = None
    if sections.statistics:
        summary, derived = read_summary(sections.statistics, derived, inputs, variant)
        problem = _summarised(sections, summary, problem, inputs, variant)
        written = results = [*inputs.variables, *summary.statistics, *summary.derived]
    else:
        written = [*inputs.variables, *outputs, *derived]
        results = [*written, *available_outputs(variant, inputs.given, None, everything=True)]
    if not (written or foreign or (study.sobol and study.sobol.of)):
        needs = {o.needs for o in variant.outputs if o.needs and o.needs not in inputs.given}
        hint = f" without {listing(sorted(needs))}" if needs and study.outputs is None else ""
        raise StudyError(f"outputs: there is nothing to compute{hint}")
    sensitivities = _sensitivities(
        sections, summary, problem, inputs, variant, written, results, foreign
    )
    sobol = read_sobol(study, written, dict.fromkeys(results))

    if sobol:
        columns = index_columns(inputs)
    elif summary:
        columns = summary_columns(inputs, summary, sensitivities)
    else:
        columns = result_columns(
            inputs, outputs, derived, sensitivities, [importance.LABEL] if measures else []
        )
    plan = Plan(
        name="",
        variant=variant,
        constants=_constants(sections, inputs, variant, sensitivities),
        points=inputs.points,
        carried={},
        axes=tuple(inputs.of_kind(Listed | Spaced).values()),
        expressions=inputs.of_kind(Expression),
        derived=derived,
        problem=problem,
        sensitivities=sensitivities,
        distributions=inputs.of_kind(Distribution),
        fitted=inputs.fit.parameters,
        fit_columns=(*inputs.fit.columns,),
        sampling=study.sampling,
        summary=summary,
        sobol=sobol,
        selection=None,
        columns=columns,
        integers=inputs.integers.union(inputs.fit.shown.keys() & COUNTS),
        study={},
        files={},
        structure=structure,
        events=variant.importance.events if measures and variant.importance else (),
    )
    return Branch(plan, inputs, outputs)


def _constants(
    sections: Sections, inputs: Inputs, variant: Variant, request: Sensitivities | None
) -> dict[str, float]:
    """Without the defaults that the model applies itself, unless something else reads them."""
    used = {name for formula in inputs.of_kind(Formula).values() for name in formula.names}
    used.update(*sections.uses(variant).values(), request.to if request else ())
    idle = (variant.implicit - used).intersection(inputs.defaults)
    return {name: value for name, value in inputs.constants.items() if name not in idle}


def _asked_outputs(
    sections: Sections, inputs: Inputs, variant: Variant, foreign: Collection[str]
) -> tuple[str, ...]:
    """Those in `outputs`, or the model's usual ones, and then the objectives of a selection."""
    declared = {output.name for output in variant.outputs}
    listed, skipped = sections.study.outputs, {*sections.derived, *sections.statistics, *foreign}
    if section := sections.study.importance:
        with located("importance.of"):
            available_outputs(variant, inputs.given, [section.of])
        listed = [*importance.measure_names(sections.study, variant), *(listed or ())]
    with located("outputs"):
        asked = listed and [name for name in listed if name not in skipped]
        outputs = available_outputs(variant, inputs.given, asked)
    for key, names in sections.uses(variant).items():
        with located(key):
            available_outputs(variant, inputs.given, declared.intersection(names))
    objectives = sections.criteria.objectives if sections.criteria else ()
    return tuple(dict.fromkeys([*outputs, *(name for name, _ in objectives if name in declared)]))


def _summarised(
    sections: Sections, summary: Summary, problem: Problem | None, inputs: Inputs, variant: Variant
) -> Problem | None:
    """Check that what follows the summary uses no single draw, and adapt the problem to it."""
    per_draw = {n: f for n, f in sections.derived.items() if n not in summary.derived}
    random = drawn_names(inputs, variant, per_draw)
    used = dependencies((n for each in summary.statistics.values() for n in each.names), per_draw)
    if unused := [
        name for name in sections.study.outputs or () if name in random - used - per_draw.keys()
    ]:
        warn(f"outputs: [summary] takes the place of the draws, and does not use {listing(unused)}")
    random.difference_update(inputs.fit.parameters)  # beside a summary, they mean their estimates
    require_summarised("select", sections.criteria.names if sections.criteria else (), random)
    if not problem:
        return None
    for key, names in problem_names(problem).items():
        require_summarised(key, names, random)
    if problem.continuous and (shares := shares_in(summary, problem.objective)):
        raise StudyError(
            f"optimize: '{shares[0]}' is a share of the draws, which moves in steps. As an "
            "objective it suits only listed and whole variables. Use a quantile"
        )
    return replace(problem, complements=summary.complements)


def _sensitivities(
    sections: Sections,
    summary: Summary | None,
    problem: Problem | None,
    inputs: Inputs,
    variant: Variant,
    written: list[str],
    results: list[str],
    foreign: Collection[str],
) -> Sensitivities | None:
    if not (section := sections.study.sensitivity):
        return None
    drawn = drawn_names(inputs, variant, {}) - {*inputs.fit.parameters} if summary else set()
    if summary:
        written = [name for name in written if not shares_in(summary, name)] or written
        require_summarised(
            "sensitivity.of",
            section.of or (),
            drawn | sections.derived.keys() - summary.derived.keys(),
        )
        for name in drawn.intersection(section.to or ()):
            raise StudyError(
                f"sensitivity.to: '{name}' differs from draw to draw. Give a number in its "
                "distribution a name, and use that"
            )
    measures = importance.measure_names(sections.study, variant)
    if ranked := sections.study.importance:
        written = importance.of_design(written, measures, sections.derived) or [ranked.of]
    request = read_sensitivities(
        section, variant, problem, inputs, written, dict.fromkeys(results), sorted(foreign)
    )
    importance.require_of_design("sensitivity.of", request.of, measures, sections.derived)
    require_companions(variant, {*inputs.given, *request.to})
    if summary:
        check_differentiable(summary, request.of)
    of = tuple(name for name in request.of if name not in foreign)
    to = tuple(name for name in request.to if name not in foreign and name not in drawn)
    if not to and not foreign:
        raise StudyError("sensitivity.to: the study gives no continuous parameter a number")
    return replace(request, of=of, to=to) if of and to else None
