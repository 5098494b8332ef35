"""A chain's outputs, each as an expected reward or a quotient of two.

This is the Markov reward model of Trivedi and Bobbio 2017, "Reliability and Availability
Engineering". Availability and unavailability are separate sums, so the smaller keeps its digits.
"""

from collections.abc import Iterator
from functools import lru_cache

import jax.numpy as jnp
from jax import Array, lax

from reljax._base.status import inaccurate
from reljax._core.declaration import Output
from reljax._core.row import Flags, Outcome, Values
from reljax._markov import transient
from reljax._markov.chain import Chain, Reward
from reljax._markov.expressions import Means, scalar
from reljax._markov.long_run import Problem
from reljax._markov.periodic import FAILURES
from reljax._markov.solvers import Solvers
from reljax._numerics.addition import total
from reljax._numerics.derivatives import shares
from reljax._numerics.special.quotients import ratio, reciprocal

BEYOND_FLOAT64 = inaccurate("the chain's probabilities lie too far apart for float64")
# Stored results hold this text.
DISCONTINUOUS = inaccurate(
    "a long-run output leaps as a rate or probability leaves 0: no derivative"
)

# No reward or state can have these as its output's name.
_UP, _DOWN = "<up>", "<down>"

_NUMERATORS = {"mean_up_time": "availability", "mean_down_time": "unavailability"}
_MEAN_TIMES = set(_NUMERATORS)
_LONG_RUN = {"availability", "unavailability", "failure_frequency", *_MEAN_TIMES}


def _pair(first: str, meaning: str, second: str, opposite: str, needs: str | None) -> list[Output]:
    """Two outputs that add to 1."""
    return [
        Output(first, meaning, complement=second, needs=needs),
        Output(second, opposite, complement=first, needs=needs),
    ]


@lru_cache(maxsize=16)
def declared_outputs(chain: Chain) -> tuple[Output, ...]:
    rewards = [name for name, _ in chain.rewards]
    return (
        *_pair(
            "availability", "long-run share of time up",
            "unavailability", "long-run share of time down", None,
        ),
        Output("failure_frequency", "long-run rate of transitions from up to down"),
        Output("mean_up_time", "availability over failure_frequency", may_be_null=True),
        Output("mean_down_time", "unavailability over failure_frequency", may_be_null=True),
        Output("mttf", "mean time from the start to the first down state"),
        *(Output(name, "long-run mean of this reward") for name in rewards),
        *_pair(
            "point_availability", "chance of being up at `time`",
            "point_unavailability", "chance of being down at `time`", "time",
        ),
        *_pair(
            "interval_availability", "mean share of time up until `time`",
            "interval_unavailability", "mean share of time down until `time`", "time",
        ),
        *_pair(
            "reliability", "chance of no failure by `time`",
            "unreliability", "chance of some failure by `time`", "time",
        ),
        *(Output(f"point_{name}", "its mean at `time`", needs="time") for name in rewards),
        *(Output(f"total_{name}", "its integral until `time`", needs="time") for name in rewards),
        *(
            Output(f"prob_{state}", "long-run share of time in this state", by_default=False)
            for state in chain.states
        ),
        *(
            Output(f"point_prob_{state}", "its chance at `time`", by_default=False, needs="time")
            for state in chain.states
        ),
    )  # fmt: skip


def needs_time(chain: Chain, wanted: frozenset[str]) -> bool:
    return any(output.needs for output in declared_outputs(chain) if output.name in wanted)


def numerators(chain: Chain) -> tuple[tuple[str, str], ...]:
    """The mean times that are computed as quotients, each with its numerator."""
    return tuple(pair for pair in _NUMERATORS.items() if pair[0] not in _sole_states(chain))


def measure(chain: Chain, values: Values, wanted: frozenset[str], solvers: Solvers) -> Outcome:
    """The wanted outputs. A problem is solved only if one of them needs it."""
    found: Means = {}
    inaccurate = jnp.asarray(False)
    for problem in _long_run_problems(chain, wanted):
        outputs, is_inaccurate = solvers.long_run(problem, values)
        found |= outputs
        inaccurate |= is_inaccurate
    for name, state in _sole_states(chain).items():
        if name in found:
            found[name] = _holding_time(chain, state, values, found[name])
    if chain.initial not in chain.up:
        found["mttf"] = jnp.zeros(())
    found |= _transient(chain, values, wanted, solvers)
    found |= _reliability(chain, values, wanted, solvers)
    found = {name: value for name, value in found.items() if name in wanted}
    for name in sorted(found.keys() - _MEAN_TIMES):
        inaccurate |= jnp.isnan(found[name])
    return Outcome(found, {BEYOND_FLOAT64: inaccurate})


def discontinuity_flags(
    chain: Chain, values: Values, wanted: frozenset[str], solvers: Solvers
) -> Flags:
    """Under differentiation, whether a wanted long-run output has no derivative."""
    discontinuous = jnp.asarray(False)
    for problem in _long_run_problems(chain, wanted):
        discontinuous |= solvers.is_discontinuous(problem.chain, values)
    return {DISCONTINUOUS: discontinuous}


def _long_run_problems(chain: Chain, wanted: frozenset[str]) -> Iterator[Problem]:
    if wanted & _LONG_RUN or _named_rewards(chain, "", wanted):
        yield _steady_state(chain, wanted)
    if "mttf" in wanted and chain.initial in chain.up:
        yield _mean_time_to_failure(chain)


def _steady_state(chain: Chain, wanted: frozenset[str]) -> Problem:
    named, rewards = _named_rewards(chain, "", wanted), _up_and_down(chain)
    if wanted & {"failure_frequency", *_MEAN_TIMES}:
        rewards[FAILURES] = chain.failures(chain.transitions)

    def outputs(means: Means) -> Means:
        up, down = means[_UP], means[_DOWN]
        scale = reciprocal(up + down)
        found = _normalised("availability", "unavailability", means)
        if FAILURES in means:
            found["failure_frequency"] = means[FAILURES] * scale
            found["mean_up_time"] = ratio(up, means[FAILURES])
            found["mean_down_time"] = ratio(down, means[FAILURES])
        found |= {name: means[name] * scale for name in named}
        return {name: value for name, value in found.items() if name in wanted}

    quotient_terms = (_UP, _DOWN, FAILURES) if wanted & _MEAN_TIMES else ()
    return Problem(chain, rewards | named, outputs, quotient_terms)


def _sole_states(chain: Chain) -> dict[str, int]:
    """The mean times that are spent in a single state, with that state."""
    sets = {} if chain.test else {"mean_up_time": chain.up, "mean_down_time": chain.down}
    return {name: min(states) for name, states in sets.items() if len(states) == 1}


def _holding_time(chain: Chain, state: int, values: Values, quotient: Array) -> Array:
    """The quotient as 1 / exit rate, whose derivatives cannot cancel, if the state recurs."""
    exits = [rate for source, target, rate in chain.transitions if source == state != target]
    exit_rate = total([scalar(rate, values) for rate in exits])
    recurs = jnp.isfinite(quotient)
    holding_time = reciprocal(jnp.where(recurs, exit_rate, 1.0))
    return jnp.where(recurs, holding_time, lax.stop_gradient(quotient))


def _mean_time_to_failure(chain: Chain) -> Problem:
    """By the renewal-reward theorem: the time up for each failure, if each failure restarts it."""
    renewed = chain.renewed
    rewards = {_UP: Reward.indicator(renewed.up), FAILURES: renewed.failures(renewed.transitions)}

    def outputs(means: Means) -> Means:
        return {"mttf": ratio(means[_UP], means[FAILURES])}

    return Problem(renewed, rewards, outputs, quotient_terms=(FAILURES,))


def _transient(chain: Chain, values: Values, wanted: frozenset[str], solvers: Solvers) -> Means:
    point = "point_availability", "point_unavailability"
    interval = "interval_availability", "interval_unavailability"
    at = _named_rewards(chain, "point_", wanted)
    until = {f"total_{name}": each for name, each in chain.rewards if f"total_{name}" in wanted}
    at |= {} if wanted.isdisjoint(point) else _up_and_down(chain)
    until |= {} if wanted.isdisjoint(interval) else _up_and_down(chain)
    if not at and not until:
        return {}

    def outputs(now: Means, means: Means) -> Means:
        found = now | means | _normalised(*point, now) | _normalised(*interval, means)
        return {name: value for name, value in found.items() if name in wanted}

    found = solvers.transient(transient.Problem(chain, at, until, outputs), values)
    return {name: x * values["time"] if name in until else x for name, x in found.items()}


def _reliability(chain: Chain, values: Values, wanted: frozenset[str], solvers: Solvers) -> Means:
    """The point availability of the chain in which failure is absorbing."""
    if wanted.isdisjoint(("reliability", "unreliability")):
        return {}

    def outputs(now: Means, _: Means) -> Means:
        found = _normalised("reliability", "unreliability", now)
        return {name: value for name, value in found.items() if name in wanted}

    stopped = chain.absorbing
    return solvers.transient(transient.Problem(stopped, _up_and_down(stopped), {}, outputs), values)


def _up_and_down(chain: Chain) -> dict[str, Reward]:
    return {_UP: Reward.indicator(chain.up), _DOWN: Reward.indicator(chain.down)}


def _named_rewards(chain: Chain, prefix: str, wanted: frozenset[str]) -> dict[str, Reward]:
    """The rewards and the states that are asked for by name."""
    states = ((f"prob_{state}", Reward.indicator([i])) for i, state in enumerate(chain.states))
    named = ((prefix + name, reward) for name, reward in (*chain.rewards, *states))
    return {name: reward for name, reward in named if name in wanted}


def _normalised(first: str, second: str, means: Means) -> Means:
    """The means of up and down over their sum, under these two names, if they were computed."""
    if _UP not in means:
        return {}
    return dict(zip((first, second), shares(means[_UP], means[_DOWN]), strict=True))
