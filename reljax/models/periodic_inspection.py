"""A unit with hidden and revealed failures under imperfect periodic checks (Machalin 2012)."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from reljax._base.cost import Cost
from reljax._base.status import inaccurate, invalid
from reljax._core.declaration import Output, Parameter
from reljax._core.model import model
from reljax._core.row import Flags, Outcome
from reljax._numerics.derivatives import shares
from reljax._numerics.special.decay import decay, faster_decay
from reljax._numerics.special.quotients import reciprocal
from reljax._solvers.inspection.adaptive import inspection_sums
from reljax.laws.costs import cost_at_times
from reljax.laws.distribution import BEYOND_RANGE, Distribution
from reljax.laws.families import Exponential
from reljax.laws.slots import Causes, LifetimeSlot, is_exponential

SUM_ACCURACY = 1e-7
NEVER_ENDS = invalid("the cycle never ends: nothing fails, or no failure is ever found")
SUM_FAILED = inaccurate("the error check of the sum over checks failed")
# The cost of a row of the adaptive integration, beside that of evaluating its laws.
_TYPICAL_STEPS, _TIMES_PER_STEP, _STEP_SECONDS, _STEP_BYTES = 30, 130, 1.5e-5, 32768


class Cycle(NamedTuple):
    """Means from installation to removal."""

    operable_time: Array
    hidden_time: Array
    checks: Array
    false_removal_prob: Array
    detected_prob: Array
    revealed_prob: Array
    pfd_avg: Array
    """The share of the time in operation that has a hidden failure."""


def exponential_cycle(
    hidden_rate: Array, revealed_rate: Array, period: Array, false_alarm: Array, miss: Array
) -> Cycle:
    """The closed form for constant failure rates, as geometric series over the intervals."""
    hidden, revealed = decay(hidden_rate * period), decay(revealed_rate * period)
    either, hidden_share = faster_decay(revealed, hidden)
    fails_unseen = revealed.remaining * hidden.lost
    # The probabilities that an interval begun working, or with a missed failure, is the last such.
    working_ends = either.lost + false_alarm * either.remaining
    missed_ends = (1 - miss) + miss * revealed.lost
    # The rest is per interval begun working. Their number multiplies last, so nothing waits for
    # its division, and it stays out of the ratio, where its derivative would cancel.
    begun_working = reciprocal(working_ends)
    begun_missed = fails_unseen * miss * reciprocal(jnp.where(missed_ends > 0, missed_ends, 1.0))
    hidden_share = hidden_share + begun_missed * revealed.mean
    found = fails_unseen + begun_missed * revealed.remaining
    return Cycle(
        operable_time=begun_working * either.mean * period,
        hidden_time=begun_working * hidden_share * period,
        checks=begun_working * ((1 + begun_missed) * revealed.remaining),
        false_removal_prob=begun_working * (either.remaining * false_alarm),
        detected_prob=begun_working * ((1 - miss) * found),
        revealed_prob=begun_working * ((1 + begun_missed) * revealed.lost),
        pfd_avg=shares(hidden_share, either.mean)[0],
    )


def mean_cycle(
    hidden: Distribution, revealed: Distribution, period: Array, false_alarm: Array, miss: Array
) -> tuple[Cycle, Flags]:
    """The means of a cycle for any two laws, and the row's flags."""
    never_ends = revealed.never_ends() & jnp.where(hidden.never_ends(), false_alarm == 0, miss == 1)
    if isinstance(hidden, Exponential) and isinstance(revealed, Exponential):
        cycle = exponential_cycle(hidden.rate, revealed.rate, period, false_alarm, miss)
        return cycle, {NEVER_ENDS: never_ends}
    sums, is_inaccurate = inspection_sums(hidden, revealed, period, false_alarm, miss, never_ends)
    cycle = Cycle(
        operable_time=sums.operable_time,
        hidden_time=sums.hidden_time,
        checks=sums.working_checks + sums.failed_checks,
        false_removal_prob=sums.working_checks * false_alarm,
        detected_prob=sums.failed_checks * (1 - miss),
        revealed_prob=sums.revealed_prob,
        pfd_avg=shares(sums.hidden_time, sums.operable_time)[0],
    )
    beyond_range = hidden.rounding_error() + revealed.rounding_error() > SUM_ACCURACY
    return cycle, {NEVER_ENDS: never_ends, SUM_FAILED: is_inaccurate, BEYOND_RANGE: beyond_range}


def _accuracy(hidden: Causes, revealed: Causes) -> float:
    return 1e-11 if is_exponential(hidden, revealed) else SUM_ACCURACY


def _cost(hidden: Causes, revealed: Causes) -> Cost:
    if is_exponential(hidden, revealed):
        return Cost()
    # Rows differ too much in their number of steps to share a loop.
    step = cost_at_times(_TIMES_PER_STEP, hidden, revealed)
    return Cost(_TYPICAL_STEPS * (_STEP_SECONDS + step.seconds), _STEP_BYTES + step.memory, tile=1)


def _amount(name: str, meaning: str, example: float) -> Parameter:
    return Parameter(name, meaning, "[0, inf)", default=0, example=example)


def _probability(name: str, meaning: str, example: float) -> Parameter:
    return Parameter(name, meaning, "[0, 1]", default=0, example=example)


@model(
    options=[
        LifetimeSlot("hidden", "time to a hidden failure", typical_time=1e5),
        LifetimeSlot("revealed", "time to a revealed failure", typical_time=1e6, default_rate=0),
    ],
    parameters=[
        Parameter("period", "operating time between checks", "(0, inf)", example=100),
        _probability("false_alarm_prob", "chance that a check rejects a working unit", 0.005),
        _probability("miss_prob", "chance that a check passes a failed unit", 0.02),
        _amount("check_time", "duration of a check", 0.25),
        _amount("removal_time", "time to remove the unit", 0.5),
        _amount("install_time", "time to install the unit", 0.5),
        _amount("false_repair_time", "time in the shop for a working unit", 2),
        _amount("repair_time", "time in the shop for a failed unit", 8),
        _amount("check_cost", "cost of a check", 20),
        _amount("false_repair_cost", "cost of a working unit's visit to the shop", 300),
        _amount("repair_cost", "cost of a repair", 2000),
        _amount("hidden_cost_rate", "cost per unit time of running with a hidden failure", 400),
        _amount("downtime_cost_rate", "cost per unit time of being out of operation", 15),
    ],
    outputs=[
        Output("operable_time_per_cycle", "mean time in operation and working (MS1)"),
        Output("hidden_time_per_cycle", "mean time in operation with a hidden failure (MS2)"),
        Output("checks_per_cycle", "mean number of checks"),
        Output("check_time_per_cycle", "mean time under checks (MS3)"),
        Output("false_removal_prob", "chance that a false alarm ends the cycle"),
        Output("detected_prob", "chance that a check finds a hidden failure"),
        Output("revealed_prob", "chance that a revealed failure ends the cycle"),
        Output("false_repair_time_per_cycle", "mean time in the shop while working (MS5)"),
        Output("repair_time_per_cycle", "mean time in the shop while failed (MS6)"),
        Output("mtbur", "mean time between unscheduled removals"),
        Output("cycle_time", "mean time from one installation to the next"),
        Output(
            "availability", "share of time in operation and working", complement="unavailability"
        ),
        Output("unavailability", "share of all other time", complement="availability"),
        Output("pfd_avg", "share of operating time with a hidden failure"),
        Output("cost_rate", "long-run cost per unit time"),
    ],
    accuracy=_accuracy,
    cost=_cost,
)
def periodic_inspection(
    *,
    hidden: Distribution,
    revealed: Distribution,
    period: Array,
    false_alarm_prob: Array,
    miss_prob: Array,
    check_time: Array,
    removal_time: Array,
    install_time: Array,
    false_repair_time: Array,
    repair_time: Array,
    check_cost: Array,
    false_repair_cost: Array,
    repair_cost: Array,
    hidden_cost_rate: Array,
    downtime_cost_rate: Array,
) -> Outcome:
    """A unit with hidden and revealed failures, under imperfect periodic checks."""
    cycle, flags = mean_cycle(hidden, revealed, period, false_alarm_prob, miss_prob)
    failed_prob = cycle.detected_prob + cycle.revealed_prob
    checking = cycle.checks * check_time
    false_repair = cycle.false_removal_prob * false_repair_time
    repair = failed_prob * repair_time
    stopped = checking + false_repair + repair + (removal_time + install_time)
    running = cycle.operable_time + cycle.hidden_time
    availability, unavailability = shares(cycle.operable_time, cycle.hidden_time + stopped)
    cost = (
        cycle.checks * check_cost
        + cycle.false_removal_prob * false_repair_cost
        + failed_prob * repair_cost
        + cycle.hidden_time * hidden_cost_rate
        + stopped * downtime_cost_rate
    )
    outputs = {
        "operable_time_per_cycle": cycle.operable_time,
        "hidden_time_per_cycle": cycle.hidden_time,
        "checks_per_cycle": cycle.checks,
        "check_time_per_cycle": checking,
        "false_removal_prob": cycle.false_removal_prob,
        "detected_prob": cycle.detected_prob,
        "revealed_prob": cycle.revealed_prob,
        "false_repair_time_per_cycle": false_repair,
        "repair_time_per_cycle": repair,
        "mtbur": running + checking,
        "cycle_time": running + stopped,
        "availability": availability,
        "unavailability": unavailability,
        "pfd_avg": cycle.pfd_avg,
        "cost_rate": cost / (running + stopped),
    }
    return Outcome(outputs, flags)
