"""A chain as the engine sees it: parameters, outputs, conditions and costs."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import lru_cache, partial

import jax.numpy as jnp

from reljax._base.cost import Cost
from reljax._base.expressions import Expression
from reljax._base.status import invalid
from reljax._core.declaration import Condition, Parameter, Variant
from reljax._core.row import Flags, Outcome, RowFunction, Values
from reljax._markov.chain import PERIOD, PROBABILITY, RATE, REWARD, SUM_TOLERANCE, Chain
from reljax._markov.expressions import scalar, vector
from reljax._markov.mission_time import TIME
from reljax._markov.outputs import (
    declared_outputs,
    discontinuity_flags,
    measure,
    needs_time,
    numerators,
)
from reljax._markov.periodic import no_jump_probabilities
from reljax._markov.solvers import GENERAL, Solvers, fast_solvers
from reljax._numerics.ctmc import costs

OUT_OF_RANGE = {
    RATE: invalid("a transition rate is negative or not finite"),
    PROBABILITY: invalid("a jump probability is not between 0 and 1"),
    PERIOD: invalid("the test period is not above 0 and finite"),
    REWARD: invalid("a reward is not finite"),
}
TOO_MANY_JUMPS = invalid("the jump probabilities out of one state add to more than 1")

# More conditions than this are checked as one array, to keep the code short.
_MAX_ONE_BY_ONE = 64


@lru_cache(maxsize=16)
def chain_variant(
    chain: Chain,
    described: tuple[Parameter, ...] = (),
    examples: tuple[tuple[str, float], ...] = (),
) -> Variant:
    """The model variant that solves this chain.

    A parameter in `described` replaces the one inferred from the expressions, and `examples` gives
    typical values by name.
    """
    uses = list(_uses(chain))
    parameters = tuple(
        replace(parameter, example=dict(examples).get(parameter.name, parameter.example))
        for parameter in _parameters(chain, uses, described)
    )
    ranges = {parameter.name: parameter.range for parameter in parameters}
    # Where a parameter's own range says the same, the caller has checked it.
    unchecked = [
        (kind, expression, name)
        for kind, expression, name in uses
        if ranges.get(expression.sole_name or "") != kind.range
    ]
    checks = {kind: [e for k, e, _ in unchecked if k is kind] for kind in OUT_OF_RANGE}

    def evaluate(solvers: Solvers, values: Values, wanted: frozenset[str]) -> Outcome:
        found, flags = measure(chain, values, wanted, solvers)
        discontinuous = discontinuity_flags(chain, values, wanted, solvers)
        return Outcome(found, {**flags, **discontinuous, **_range_flags(chain, checks, values)})

    def fast_path(wanted: frozenset[str]) -> RowFunction | None:
        solvers = fast_solvers(chain, needs_time(chain, wanted))
        return partial(evaluate, solvers) if solvers else None

    return Variant(
        parameters,
        declared_outputs(chain),
        partial(evaluate, GENERAL),
        accuracy=1e-9,
        cost=partial(chain_cost, chain),
        conditions=tuple(Condition(replace(k, name=name), e) for k, e, name in unchecked),
        fast_path=fast_path,
        numerators=numerators(chain),
    )


def chain_cost(chain: Chain, wanted: frozenset[str]) -> Cost:
    """The estimated cost of these outputs for one row."""
    if chain.test:
        # The long run, the state at `time` and the reliability may hold their matrices at once.
        cost = costs.of_squaring(chain.size)
        return cost._replace(memory=3 * cost.memory)
    parts = [costs.of_limit(chain.graph)]
    parts += [costs.of_transient(chain.graph)] if needs_time(chain, wanted) else []
    return costs.in_sequence(parts)


def _uses(chain: Chain) -> Iterator[tuple[Parameter, Expression, str]]:
    """Each expression with a parameter in it: its kind, itself, and what messages call it."""
    edges = [(RATE, m) for m in chain.transitions] + [(PROBABILITY, m) for m in chain.jumps]
    places: dict[tuple[Parameter, Expression], str] = {}
    for kind, (source, target, weight) in edges:
        if weight.names:
            places.setdefault((kind, weight), f"of {chain.states[source]} → {chain.states[target]}")
    if chain.test:
        places[PERIOD, chain.test.period] = "of the test"
    for name, reward in chain.rewards:
        places |= {(REWARD, weight): name for weight in reward.weights}
    for (kind, expression), place in places.items():
        if expression.names:
            yield kind, expression, f"{kind.name} {place} ({expression.text})"


def _parameters(
    chain: Chain, uses: Sequence[tuple[Parameter, Expression, str]], described: Sequence[Parameter]
) -> tuple[Parameter, ...]:
    """The chain's parameters. One that is itself a rate, say, gets the range of a rate."""
    found = {name: Parameter(name, "a name in the chain's expressions") for name in chain.names}
    for wide_to_narrow in (REWARD, RATE, PERIOD, PROBABILITY):
        for kind, expression, _ in uses:
            if kind is wide_to_narrow and (name := expression.sole_name):
                found[name] = replace(kind, name=name)
    found["time"] = replace(TIME, optional="time" not in found)
    given = {parameter.name: parameter for parameter in described if parameter.name in found}
    return (*given.values(), *(found[name] for name in found if name not in given))


def _range_flags(chain: Chain, checks: dict[Parameter, list[Expression]], values: Values) -> Flags:
    """Flag a row whose rates, probabilities, period or rewards are out of range."""
    flags = {}
    for kind, expressions in checks.items():
        if len(expressions) > _MAX_ONE_BY_ONE:
            flags[OUT_OF_RANGE[kind]] = ~kind.allows(vector(expressions, values)).all()
        elif expressions:
            legal = jnp.asarray(True)
            for expression in expressions:
                legal &= kind.allows(scalar(expression, values))
            flags[OUT_OF_RANGE[kind]] = ~legal
    if chain.test:
        flags[TOO_MANY_JUMPS] = jnp.any(no_jump_probabilities(chain, values) < -SUM_TOLERANCE)
    return flags
