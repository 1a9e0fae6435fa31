"""The Dormand-Prince 5(4) pair on a block of samples that share their steps.

The worst sample sets the step, so each one meets the tolerance.
"""

import math
from typing import Any

import numpy as np

from epiuq.checks import Array
from epiuq.compiled.cache import jit
from epiuq.compiled.formula import call

WORK_ROWS = 10
STEP_BUDGET = 20_000  # steps short of an output time; a problem that needs more is treated as stiff


@jit
def _attempt(
    drift: int, p: Array, work: Array, t: float, h: float, first: float, last: float, rtol: float, atol: float
) -> None:
    """One step from work[0] into work[1], with each error over its tolerance in work[9].

    Stage times stay in [first, last], on one side of any switch.
    """
    x, y, error = work[0], work[1], work[9]
    k1, k2, k3, k4, k5, k6, k7 = work[2], work[3], work[4], work[5], work[6], work[7], work[8]
    for i in range(x.size):
        y[i] = x[i] + h * (k1[i] * 0.2)
    call(drift, max(t + 0.2 * h, first), y, p, k2)
    for i in range(x.size):
        y[i] = x[i] + h * (3 / 40 * k1[i] + 9 / 40 * k2[i])
    call(drift, max(t + 0.3 * h, first), y, p, k3)
    for i in range(x.size):
        y[i] = x[i] + h * (44 / 45 * k1[i] - 56 / 15 * k2[i] + 32 / 9 * k3[i])
    call(drift, min(t + 0.8 * h, last), y, p, k4)
    for i in range(x.size):
        y[i] = x[i] + h * (
            19372 / 6561 * k1[i] - 25360 / 2187 * k2[i] + 64448 / 6561 * k3[i] - 212 / 729 * k4[i]
        )
    call(drift, min(t + 8 / 9 * h, last), y, p, k5)
    for i in range(x.size):
        early = 9017 / 3168 * k1[i] - 355 / 33 * k2[i] + 46732 / 5247 * k3[i]
        y[i] = x[i] + h * (early + 49 / 176 * k4[i] - 5103 / 18656 * k5[i])
    call(drift, min(t + h, last), y, p, k6)
    for i in range(x.size):
        early = 35 / 384 * k1[i] + 500 / 1113 * k3[i] + 125 / 192 * k4[i]
        y[i] = x[i] + h * (early - 2187 / 6784 * k5[i] + 11 / 84 * k6[i])
    call(drift, min(t + h, last), y, p, k7)
    for i in range(x.size):
        early = 71 / 57600 * k1[i] - 71 / 16695 * k3[i] + 71 / 1920 * k4[i]
        estimate = h * (early - 17253 / 339200 * k5[i] + 22 / 525 * k6[i] - 1 / 40 * k7[i])
        ratio = abs(estimate) / (atol + rtol * max(abs(x[i]), abs(y[i])))
        error[i] = ratio if ratio < 1e10 else (1e10 if x[i] == x[i] else 0.0)


@jit
def _largest(values: Array) -> float:
    """Of floats that are not negative. Their bits sort the same way, and an integer maximum vectorises."""
    top: Any = 0
    for i in range(values.size):
        top = max(top, np.float64(values[i]).view(np.int64))
    return np.int64(top).view(np.float64)


@jit
def advance(
    drift: int,
    p: Array,
    work: Array,
    lanes: int,
    switches: Array,
    t: float,
    end: float,
    h: float,
    budget: int,
    control: tuple[float, float, float],
) -> tuple[float, int]:
    """Carry work[0] from t to `end`; return the next step and the budget left, negative if it ran out.

    `control` is (rtol, atol, longest step). A sample that cannot go on becomes NaN and the rest continue.
    """
    rtol, atol, longest = control
    x, y, slope, next_slope, error = work[0], work[1], work[2], work[8], work[9]
    while t < end:
        stop = end
        for i in range(switches.size):
            if t < switches[i] < stop:
                stop = switches[i]
        first, last = t + 1e-15 * stop, stop - 1e-15 * stop
        call(drift, first, x, p, slope)
        while t < stop:
            h = min(h, longest)
            arrives = t + 1.01 * h >= stop
            step = stop - t if arrives else h
            budget -= not arrives
            if budget < 0:
                return h, budget
            _attempt(drift, p, work, t, step, first, last, rtol, atol)
            worst = max(_largest(error), 1e-10)
            if worst > 1 and step < 4e-15 * max(t, 1e-6 * stop):
                # No smaller step exists. Crossing a jump moves a sample very little; a blow-up does not.
                for i in range(x.size):
                    if error[i] > 1 and not abs(y[i] - x[i]) < 1e3 * atol / rtol:
                        for row in range(x.size // lanes):
                            y[row * lanes + i % lanes] = math.nan
                worst = 0.01
            proposed = step * min(max(0.9 * worst**-0.2, 0.2), 8.0)
            h = max(h, proposed) if arrives and worst <= 1 else proposed
            if worst <= 1:
                t = stop if arrives else t + step
                for i in range(x.size):
                    x[i], slope[i] = y[i], next_slope[i]
    return h, budget


@jit
def integrate_blocks(
    drift: int,
    inputs: Array,
    starts: Array,
    switches: Array,
    times: Array,
    control: tuple[float, float, float],
    work: Array,
    out: Array,
    finished: Array,
) -> None:
    """Fill out[time, state, sample] block by block. times[0] is the start and has no row in `out`."""
    lanes = out.shape[2] // len(inputs)
    x = work[0]
    for block in range(len(inputs)):
        for i in range(x.size):
            x[i] = starts[block, i]
        h, budget = 1e-3 * (times[-1] - times[0]), STEP_BUDGET
        for n in range(len(out)):
            h, budget = advance(
                drift, inputs[block], work, lanes, switches[block], times[n], times[n + 1], h, budget, control
            )
            if budget < 0:
                break
            store(x, out[n], block * lanes, lanes)
        finished[block] = budget >= 0


@jit
def store(x: Array, out: Array, first: int, lanes: int) -> None:
    for row in range(x.size // lanes):
        source, target = x[row * lanes :], out[row, first:]
        for j in range(lanes):
            target[j] = source[j]
