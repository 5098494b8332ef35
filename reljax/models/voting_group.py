"""Identical channels under a periodic proof test (IEC 61508-6), as a chain with tests."""

from collections.abc import Callable, Iterator
from functools import lru_cache, partial
from itertools import product
from math import comb
from typing import Any, NamedTuple

from reljax._base.errors import StudyError
from reljax._base.expressions import parse
from reljax._core.declaration import Choice, Output, Parameter, Variant
from reljax._core.model import Model
from reljax._core.row import Outcome, Values
from reljax._markov import quick_repairs
from reljax._markov.chain import Chain, Test, Transition
from reljax._markov.instantaneous import with_instantaneous_transitions
from reljax._markov.variant import chain_cost
from reljax._numerics.kernels import FOR_GPU

PARAMETERS = (
    Parameter("hidden_rate", "rate of undetected failures (λDU)", "[0, inf)", example=5e-7),
    Parameter(
        "revealed_rate", "rate of detected failures (λDD)", "[0, inf)", default=0, example=2e-6
    ),
    Parameter(
        "hidden_common_cause", "share of hidden_rate that strikes all channels (β)", "[0, 1]",
        default=0, example=0.1,
    ),
    Parameter(
        "revealed_common_cause", "share of revealed_rate that strikes all channels (βD)", "[0, 1]",
        default=0, example=0.05,
    ),
    Parameter(
        "restore_time", "mean time to repair a detected failure (MTTR)", "[0, inf)", example=8
    ),
    Parameter("period", "time between proof tests (T1)", "(0, inf)", example=8760),
    Parameter(
        "miss_prob", "chance that a test misses a channel's failure", "[0, 1]",
        default=0, example=0.02,
    ),
    Parameter("repair_time", "mean time to repair what a test finds (MRT)", "[0, inf)", example=8),
)  # fmt: skip
OUTPUTS = (
    Output("pfd_avg", "long-run share of time down", complement="availability"),
    Output("availability", "long-run share of time up", complement="pfd_avg"),
    Output("pfh", "long-run rate of the group's failures"),
)
REPAIR_TIMES = "restore_time", "repair_time"
IN_THE_CHAIN = {
    "pfd_avg": "unavailability",
    "availability": "availability",
    "pfh": "failure_frequency",
}
# With more channels, the straight-line code of `quick_repairs` takes too long to compile.
_MAX_UNROLLED = 4


class Group(NamedTuple):
    """How many channels are in each condition."""

    working: int
    hidden: int = 0
    revealed: int = 0
    found: int = 0

    def changed(self, count: int, source: str, target: str) -> "Group":
        """The group after `count` channels have gone from one condition to another."""
        counts = self._asdict()
        return self._replace(**{source: counts[source] - count, target: counts[target] + count})


def transitions(group: Group) -> Iterator[tuple[Group, str]]:
    """The groups that can follow this one between tests, each with its rate."""
    for kind in ("hidden", "revealed") if group.working else ():
        rate, common = f"{kind}_rate", f"{kind}_common_cause"
        yield group.changed(1, "working", kind), f"{group.working} * (1 - {common}) * {rate}"
        yield group.changed(group.working, "working", kind), f"{common} * {rate}"
    if group.revealed:
        yield group.changed(1, "revealed", "working"), f"{group.revealed} / restore_time"
    if group.found:
        yield group.changed(1, "found", "working"), f"{group.found} / repair_time"


def jumps(group: Group) -> Iterator[tuple[Group, str]]:
    """The groups that a test can turn this one into, each with its binomial probability."""
    for found in range(1, group.hidden + 1):
        # Written out, since a power has no second derivative at 0 ** 1 in floating point.
        factors = ["(1 - miss_prob)"] * found + ["miss_prob"] * (group.hidden - found)
        chance = " * ".join([str(comb(group.hidden, found)), *factors])
        yield group.changed(found, "hidden", "found"), chance


def group_chain(channels: int, required: int) -> Chain:
    """The chain whose states count the channels in each condition."""
    failed = (
        counts for counts in product(range(channels + 1), repeat=3) if sum(counts) <= channels
    )
    index = {Group(channels - sum(counts), *counts): i for i, counts in enumerate(failed)}
    rates, chances = (
        tuple(
            Transition(index[a], index[b], parse(text)) for a in index for b, text in successors(a)
        )
        for successors in (transitions, jumps)
    )
    return Chain(
        states=tuple(map(str, index)),
        initial=index[Group(working=channels)],
        up=frozenset(i for group, i in index.items() if group.working >= required),
        transitions=rates,
        test=Test(parse("period"), chances),
    )


def _quickly(*arguments: Any) -> Outcome:
    # XLA's GPU compiler takes many minutes over the reduced chain's unrolled arithmetic.
    method = with_instantaneous_transitions if FOR_GPU.value else quick_repairs.measure
    return method(*arguments)


@lru_cache
def _build(channels: int, required: int) -> Variant:
    if required > channels:
        raise StudyError(f"options.required is {required}, above options.channels, {channels}")
    chain = group_chain(channels, required)

    def evaluate(method: Callable[..., Outcome], values: Values, wanted: frozenset[str]) -> Outcome:
        asked = frozenset(IN_THE_CHAIN[name] for name in wanted)
        found, flags = method(chain, REPAIR_TIMES, values, asked)
        return Outcome({name: found[IN_THE_CHAIN[name]] for name in wanted}, flags)

    fast = partial(evaluate, _quickly) if channels <= _MAX_UNROLLED else None
    return Variant(
        PARAMETERS,
        OUTPUTS,
        partial(evaluate, with_instantaneous_transitions),
        accuracy=1e-9,
        cost=partial(chain_cost, chain),
        fast_path=lambda wanted: fast,
    )


voting_group = Model(
    "voting_group",
    "Identical channels under a periodic proof test, of which some must be working.",
    (
        Choice("channels", "how many channels there are", range(1, 9), example=3),
        Choice("required", "how many must be working", range(1, 9), example=2),
    ),
    _build,
)
