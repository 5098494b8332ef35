"""The best test period by Brent's search, compiled by Numba for all cores.

The search is that of Brent 1973, Algorithms for Minimization without Derivatives, chapter 5, in the
logarithm of the period. It is local, and stops at 1e-5.
"""

import math

import numba

OPTIONS = {"fastmath": True, "error_model": "numpy"}
GOLDEN, TOLERANCE = (3 - math.sqrt(5)) / 2, 1e-5


@numba.njit(inline="always", **OPTIONS)
def unavailability(log_period, unit):
    hidden, revealed, false_alarm, miss, check, false_repair, repair = unit
    period = math.exp(log_period)
    a_lost, b_lost = -math.expm1(-(hidden + revealed) * period), -math.expm1(-revealed * period)
    a, b = 1 - a_lost, 1 - b_lost
    working = 1 / (a_lost + false_alarm * a)
    begun = working * (1 + (a_lost - b_lost) * miss / (1 - miss * b))
    false = working * a * false_alarm
    cycle = begun * (b_lost / revealed + b * check) + false * false_repair + (1 - false) * repair
    return 1 - working * a_lost / ((hidden + revealed) * cycle)


@numba.njit(**OPTIONS)
def minimum(unit, low, high):
    best = second = third = low + GOLDEN * (high - low)
    at_best = at_second = at_third = unavailability(best, unit)
    step = earlier_step = 0.0
    while True:
        middle, least = (low + high) / 2, TOLERANCE / 3 + 1.5e-8 * abs(best)
        if abs(best - middle) <= 2 * least - (high - low) / 2:
            return best
        by_second = (best - second) * (at_best - at_third)
        by_third = (best - third) * (at_best - at_second)
        rise = (best - third) * by_third - (best - second) * by_second
        run = 2 * (by_third - by_second)
        rise, run = -rise if run > 0 else rise, abs(run)
        shrinks = abs(earlier_step) > least and abs(rise) < abs(run * earlier_step / 2)
        if shrinks and run * (low - best) < rise < run * (high - best):
            earlier_step, step = step, rise / run
            if min(best + step - low, high - best - step) < 2 * least:
                step = math.copysign(least, middle - best)
        else:
            earlier_step = (low if best >= middle else high) - best
            step = GOLDEN * earlier_step
        new = best + math.copysign(max(abs(step), least), step)
        at_new = unavailability(new, unit)
        if at_new <= at_best:
            low, high = (best, high) if new >= best else (low, best)
            third, second, best = second, best, new
            at_third, at_second, at_best = at_second, at_best, at_new
            continue
        low, high = (new, high) if new < best else (low, new)
        if at_new <= at_second or second == best:
            third, second, at_third, at_second = second, new, at_second, at_new
        elif at_new <= at_third or third in (best, second):
            third, at_third = new, at_new


@numba.njit(parallel=True, **OPTIONS)
def best_periods(units, low, high, out):
    for i in numba.prange(len(out)):
        u = units[i]
        unit = u[0], u[1], u[2], u[3], u[4], u[5], u[6]
        out[i] = math.exp(minimum(unit, math.log(low), math.log(high)))
    return out
