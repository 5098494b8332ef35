"""The [sampling] and [sobol] sections, and distributions checked against their parameters."""

import itertools
import math
from collections.abc import Collection, Sequence
from dataclasses import replace

import numpy as np

from reljax._analysis.distributions import Distribution
from reljax._base.errors import StudyError, listing, located
from reljax._core.declaration import Condition, Variant
from reljax._study.inputs import Inputs
from reljax._study.ranges import Known, evaluate, known_values, out_of_range
from reljax._study.requests import among
from reljax._study.schema import Study

# Beyond this many combinations a bad one is left to make its own rows invalid.
_MAX_CHECKED = 2 * 10**7


def check_sampling(study: Study, inputs: Inputs, variant: Variant) -> None:
    distributions: dict[str, Distribution] = inputs.of_kind(Distribution)
    if not distributions:
        if (study.sampling or study.sobol) and not study.fit:
            section = "sobol" if study.sobol else "sampling"
            raise StudyError(f"[{section}] needs a parameter with a distribution")
        return
    if not study.sampling:
        raise StudyError(f"{listing(distributions)}: a distribution needs [sampling] with a count")
    known = known_values(inputs)
    own = [Condition.own_range(p) for p in variant.parameters]
    for name, distribution in distributions.items():
        conditions = [c for c in (*own, *variant.conditions) if c.expression.names == (name,)]
        if name in inputs.presets:
            # Files give probabilities lognormal deviates. The rare draw above 1 is an invalid row.
            conditions = []
        with located(f"parameters.{name}"):
            _check_distribution(name, distribution, conditions, inputs, known)


def read_sobol(study: Study, written: Sequence[str], results: Collection[str]) -> tuple[str, ...]:
    """The outputs to find indices for; none without [sobol]."""
    if not (study.sobol and study.sampling):
        return ()
    if study.sensitivity:
        raise StudyError("[sobol] and [sensitivity] give different rows: use a study for each")
    if study.sampling.count < 2:
        raise StudyError("sampling.count: [sobol] needs at least 2 draws")
    with located("sobol.of"):
        return among("output", study.sobol.of or written, results)


def _check_distribution(
    name: str,
    distribution: Distribution,
    conditions: Sequence[Condition],
    inputs: Inputs,
    known: dict[str, Known],
) -> None:
    if any(condition.quantity.integer for condition in conditions):
        raise StudyError("a whole number cannot have a continuous distribution")
    roots = inputs.roots(distribution.names)
    if unknown_yet := sorted(roots - known.keys()):
        raise StudyError(
            f"a distribution cannot depend on {listing(unknown_yet)}, which is drawn or optimised"
        )
    # The table's rows lie along the first dimension, and each axis along one of its own.
    axes = sorted(root for root in roots if root not in inputs.columns and inputs.varies(root))
    grid = {}
    for root in roots:
        shape = [1] * (len(axes) + 1)
        shape[axes.index(root) + 1 if root in axes else 0] = -1
        grid[root] = known[root].values.reshape(shape)
    combinations = np.broadcast_shapes((1,), *(values.shape for values in grid.values()))
    if math.prod(combinations) > _MAX_CHECKED:
        return
    family = distribution.family
    arguments = {
        key: np.broadcast_to(evaluate(inputs, expression, grid), combinations)
        for key, expression in distribution.arguments.items()
    }

    def first_fault(wrong: np.ndarray) -> tuple[tuple[np.intp, ...], str]:
        index = np.unravel_index(np.argmax(wrong), combinations)
        column = min(roots & inputs.columns.keys(), default=None)
        return index, f"{known[column].place(int(index[0]))}: " if column else ""

    for parameter in (*family.parameters, *family.limits):
        if (wrong := ~parameter.allows(arguments[parameter.name])).any():
            index, place = first_fault(wrong)
            raise StudyError(place + out_of_range(parameter, arguments[parameter.name][index]))
    for lower, upper in itertools.pairwise(family.ascending):
        if (wrong := arguments[lower] > arguments[upper]).any():
            raise StudyError(f"{first_fault(wrong)[1]}{lower} must not be above {upper}")
    low, high = (np.broadcast_to(arguments.get(str(e), e), combinations) for e in family.support)
    for (quantity, expression), end in itertools.product(conditions, (low, high)):
        # No draw is at an end, so an end may touch a bound that is not itself legal.
        interval = quantity.interval
        closed = replace(quantity, range=f"[{interval.low}, {interval.high}]")
        at_end = evaluate(inputs, expression, {name: end})
        if (wrong := ~closed.allows(at_end) & ~np.isnan(at_end)).any():
            index, place = first_fault(wrong)
            raise StudyError(
                f"{place}the {distribution.kind} distribution runs from {low[index]:.15g} to "
                f"{high[index]:.15g}, but {quantity.name} must be {quantity.rule}"
            )
