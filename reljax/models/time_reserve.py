"""A task with checkpoints and a reserve of time against failures (Kononova and Tykhonov 2024)."""

import math
from operator import itemgetter

import jax
import jax.numpy as jnp
from jax import Array, lax

from reljax._base.cost import Cost
from reljax._base.errors import StudyError
from reljax._base.status import inaccurate, invalid
from reljax._core.declaration import Choice, Output, Parameter
from reljax._core.model import model
from reljax._core.row import Outcome
from reljax._numerics.special.decay import decay
from reljax._numerics.special.real import exp_or_infinity, polynomial
from reljax._solvers import lost_time
from reljax.laws.distribution import BEYOND_RANGE, NOT_A_LAW, Distribution
from reljax.laws.families import Exponential
from reljax.laws.slots import Causes, RepairSlot, is_exponential

ALL_MASKED = invalid("masking_time is not below task_time")
NOT_RESOLVED = inaccurate("the chance of missing the deadline could not be resolved")
_CLOSED_FORMS = {"unmasked_prob", "mean_completion_time", "reserve_use"}
# P is also accepted within these absolute errors.
_FREE_FLOOR, _CHARGED_FLOOR = 1e-12, 1e-7
# The relative rounding error within which the slack counts as a whole number of stages.
_SLACK_ROUNDING = 1e-15
# Below this, the closed form of the repeated work would cancel.
_SERIES_BELOW = 0.1
# A charged repair that is longer than this many deadlines is as good as endless.
_ENDLESS_REPAIR = 1e9


def _accuracy(repair_uses_reserve: bool, repair: Causes | None = None) -> float:
    """That of the method for these options. They are refused if there is none."""
    if repair_uses_reserve and repair and not is_exponential(repair):
        raise StudyError(
            "options.repair: with repair_uses_reserve = true the repair must be exponential, "
            f"not {repair[0][1].name}"
        )
    return lost_time.CHARGED_ACCURACY if repair_uses_reserve else lost_time.FREE_ACCURACY


def _cost(repair_uses_reserve: bool, repair: Causes | None, wanted: frozenset[str]) -> Cost:
    if wanted <= _CLOSED_FORMS:
        return Cost()
    return Cost(4e-5, 2**14, tile=1) if repair_uses_reserve else Cost(8e-6, 2**13, tile=1)


def _repeated_share(restarts: Array) -> Array:
    """(exp(ρ) - 1) / ρ - 1, the mean work repeated in a stage over its length."""
    small = restarts < _SERIES_BELOW
    low, high = jnp.where(small, restarts, 0.0), jnp.where(small, 1.0, restarts)
    series = low * polynomial([1 / math.factorial(k) for k in range(11, 1, -1)], low)
    return jnp.where(small, series, jnp.expm1(high) / high - 1)


def _log_unmasked(repair: Distribution | None, mean_repair_time: Array, masking: Array) -> Array:
    """The log of the chance that a repair outlasts the masking time."""
    if repair:
        return repair.at(masking).log_sf
    instant = mean_repair_time == 0
    exponent = -masking / jnp.where(instant, 1.0, mean_repair_time)
    return jnp.where(instant, jnp.where(masking > 0, -jnp.inf, 0.0), exponent)


def _snap_to_integer(x: Array, rounding: Array) -> Array:
    """Round x to an integer if it is one up to `rounding`, and keep its derivative.

    0.3 / 0.1 is meant to be 3, with the derivatives on the right of the kink there.
    """
    fixed = lax.stop_gradient(x)
    whole = jnp.round(fixed)
    return jnp.where(jnp.abs(fixed - whole) <= rounding, whole + (x - fixed), x)


@model(
    options=[
        Choice(
            "repair_uses_reserve",
            "whether repairs are charged to the reserve, as repeated work always is",
            choices=(False, True),
            default=False,
        ),
        RepairSlot(
            "repair",
            "time to repair, in place of mean_repair_time",
            default=None,
            example="lognormal",
            replaces="mean_repair_time",
            typical_time=0.5,
        ),
    ],
    parameters=[
        Parameter("task_time", "work that the task needs", "(0, inf)", example=100),
        Parameter("reserve_time", "how late the task may finish", "[0, inf)", example=45),
        Parameter("failure_rate", "rate of failures", "[0, inf)", example=0.01),
        Parameter("mean_repair_time", "mean of the exponential repair", "[0, inf)", example=0.5),
        Parameter(
            "masking_time", "a shorter repair does no harm", "[0, inf)", default=0, example=0.1
        ),
        Parameter(
            "preserve_prob",
            "chance that a harmful failure keeps the work done",
            "[0, 1]",
            default=0,
            example=0.3,
        ),
        Parameter(
            "stages",
            "equal stages, each ending in a checkpoint",
            "[1, inf)",
            default=1,
            example=10,
            integer=True,
        ),
        Parameter("checkpoint_time", "time for a checkpoint", "[0, inf)", default=0, example=0.1),
    ],
    outputs=[
        Output("unmasked_prob", "chance that a failure is harmful (q)"),
        Output("success_prob", "chance of meeting the deadline (P)", complement="failure_prob"),
        Output("failure_prob", "chance of missing the deadline (Q)", complement="success_prob"),
        Output("reserve_gain", "Q with no reserve and no masking, over Q (W_Q)"),
        Output("stage_gain", "P over P with one stage (W_p)", by_default=False),
        Output("mean_completion_time", "mean time to finish, with no deadline"),
        Output("reserve_use", "mean delay over task_time (δ)"),
    ],
    accuracy=_accuracy,
    cost=_cost,
)
def time_reserve(
    *,
    repair_uses_reserve: bool,
    repair: Distribution | None,
    task_time: Array,
    reserve_time: Array,
    failure_rate: Array,
    mean_repair_time: Array,
    masking_time: Array,
    preserve_prob: Array,
    stages: Array,
    checkpoint_time: Array,
    wanted: frozenset[str],
) -> Outcome:
    """A task with checkpoints that must finish within a reserve of time, despite failures."""
    log_unmasked = _log_unmasked(repair, mean_repair_time, masking_time)
    harmful_rate = failure_rate * jnp.exp(log_unmasked)
    exposed = jnp.where(masking_time < task_time, task_time - masking_time, task_time)
    charged_repair_time, never_finishes = mean_repair_time, jnp.asarray(False)
    if repair_uses_reserve and isinstance(repair, Exponential):
        # The inversion needs a finite mean. Shifting the rate keeps its derivative.
        shift = jnp.maximum(1 / (_ENDLESS_REPAIR * (task_time + reserve_time)) - repair.rate, 0.0)
        charged_repair_time = 1 / (repair.rate + lax.stop_gradient(shift))
        mean_repair_time = 1 / jnp.where(repair.rate > 0, repair.rate, 1.0)
        never_finishes = repair.never_ends() & (harmful_rate > 0)

    def lateness(n: Array) -> tuple[lost_time.Lateness, Array]:
        """The lateness with n stages, and whether the reserve covers their checkpoints."""
        length = exposed / n + checkpoint_time
        rounding = _SLACK_ROUNDING * (reserve_time / length) * (task_time / exposed)
        slack = _snap_to_integer((reserve_time - n * checkpoint_time) / length, rounding)
        fits = slack >= 0
        slack, rate = jnp.where(fits, slack, 0.0), harmful_rate * length
        if repair_uses_reserve:
            mean = charged_repair_time / length
            return lost_time.with_charged_repairs(slack, n, rate, preserve_prob, mean), fits
        return lost_time.with_free_repairs(slack, n, (1 - preserve_prob) * rate), fits

    stage = exposed / stages + checkpoint_time
    repeated = _repeated_share((1 - preserve_prob) * harmful_rate * stage)
    repairing = harmful_rate * mean_repair_time if repair_uses_reserve else 0.0
    delay = stages * (checkpoint_time + stage * (repeated * (1 + repairing) + repairing))
    if repair:
        delay = jnp.where(never_finishes, jnp.inf, delay)
    outputs = {
        "unmasked_prob": jnp.exp(log_unmasked),
        "mean_completion_time": task_time + delay,
        "reserve_use": delay / task_time,
    }
    flags = {ALL_MASKED: masking_time >= task_time}
    if repair:
        flags[NOT_A_LAW] = jnp.isnan(log_unmasked)
        flags[BEYOND_RANGE] = repair.rounding_error() > lost_time.FREE_ACCURACY
    if wanted <= _CLOSED_FORMS:
        return Outcome(outputs, flags)

    if "stage_gain" in wanted:
        both = lax.map(lateness, jnp.stack([stages, jnp.ones_like(stages)]))
        (found, fits), (single, _) = (jax.tree.map(itemgetter(k), both) for k in (0, 1))
    else:
        found, fits = lateness(stages)
    outputs["failure_prob"] = jnp.where(fits, found.late, 1.0)
    outputs["success_prob"] = jnp.where(fits, jnp.exp(found.log_on_time), 0.0)
    # Both probabilities in W_Q are taken per unit of failure_rate, which gives its limit at 0.
    unprotected = decay(failure_rate * task_time)
    counted = jnp.ones_like(preserve_prob) if repair_uses_reserve else 1 - preserve_prob
    log_gain = (
        jnp.log(unprotected.mean * task_time / (stage * jnp.where(counted > 0, counted, 1.0)))
        - log_unmasked
        - found.log_late_per_rate
    )
    gain = exp_or_infinity(jnp.where(counted > 0, log_gain, jnp.inf))
    outputs["reserve_gain"] = jnp.where(fits, gain, unprotected.lost)

    accuracy = _accuracy(repair_uses_reserve)
    floor = _CHARGED_FLOOR if repair_uses_reserve else _FREE_FLOOR
    accurate = {
        "failure_prob": (found.late_error <= accuracy) | (harmful_rate == 0),
        "reserve_gain": found.late_error <= accuracy,
        "success_prob": (found.on_time_error <= accuracy)
        | (found.on_time_error * outputs["success_prob"] <= floor),
    }
    if repair_uses_reserve:
        # With every failure masked the gain is infinite, whatever the inversion makes of Q.
        accurate["reserve_gain"] |= jnp.isneginf(log_unmasked)
    if "stage_gain" in wanted:
        ratio = exp_or_infinity(found.log_on_time - single.log_on_time)
        outputs["stage_gain"] = jnp.where(stages == 1, 1.0, jnp.where(fits, ratio, 0.0))
        accurate["stage_gain"] = found.on_time_error + single.on_time_error <= accuracy
    flags[NOT_RESOLVED] = (
        fits & ~jnp.array([accurate[n] for n in sorted(wanted & accurate.keys())]).all()
    )
    return Outcome(outputs, flags)
