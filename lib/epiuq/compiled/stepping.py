"""Choosing the steps of a block of samples. The worst sample sets each step, so all meet the tolerance."""

import math
from typing import Any, NamedTuple

import numpy as np

from epiuq.checks import Array
from epiuq.compiled.cache import jitable
from epiuq.compiled.calls import call, largest
from epiuq.compiled.events import (
    GAP,
    Guards,
    first_to_leave,
    may_have_dipped,
    remember,
    settle,
    time_since_crossing,
)

DONE, STIFF, EXHAUSTED = range(3)  # STIFF: it needs the implicit step, which has not been compiled
MARGIN = 1e-14  # of t: a formula is evaluated this far from a switch, so that rounding cannot cross it
SUNK = 1e-250  # a state that falls below this is about to underflow
_SHORTEST = 4e-15  # of t
_REVIEW = 100  # steps between looks at stiffness and underflow
_WORTH_SWITCHING = 500  # explicit steps still to go

CLOCK = np.dtype(
    [
        ("t", float),
        ("h", float),
        ("explicit_h", float),  # the explicit step when the implicit one took over, or zero
        ("sunk_at", float),  # the last review before a state underflowed, or infinity
        ("reviewed_at", float),
        ("reviewed", np.int64),  # the steps at the last review
        ("steps", np.int64),
        ("wants_implicit", np.int64),  # it has returned STIFF, in this run or an earlier one
        ("current", np.int64),  # the row of `work` that holds the present state
    ],
    align=True,
)


class Solver(NamedTuple):
    """Addresses of formulas, settings, and work arrays that belong to one thread."""

    drift: int
    explicit: int
    implicit: int
    switches: int
    lanes: int
    size: int  # states × lanes
    rtol: float
    seed: float
    horizon: float
    budget: int
    p: Array
    work: Array  # two rows, each laid out as a step's results
    switch_times: Array
    clock: Any  # one CLOCK


@jitable
def restart(solver: Solver, guards: Guards | None, t: float) -> None:
    """Begin at time t from the states in work[0]."""
    clock = solver.clock[0]
    clock.t = clock.reviewed_at = t
    clock.h = 1e-3 * (solver.horizon - t)
    clock.explicit_h = 0.0
    clock.sunk_at = math.inf
    clock.steps = clock.reviewed = clock.current = 0
    if guards is not None:
        for k in range(len(guards.kinds)):
            guards.before[GAP, k] = math.nan


@jitable
def _next_switch(switches: int, t: float, end: float, p: Array, times: Array) -> float:
    """The first switch from t on, or `end`."""
    if times.size:
        call(switches, t, p, p, times)
    for time in times:
        if t <= time < end:
            end = time
    return end


@jitable
def _rescue(x: Array, y: Array, size: int, lanes: int, h: float, seed: float) -> bool:
    """Deal with samples that fail even the shortest step. Return whether x was changed, and y is void.

    A state that is about to run out, as under x' = −√x, becomes zero. A sample that hardly moves is
    crossing a jump, and may. Any other has blown up or is undefined, and becomes NaN.
    """
    changed = False
    for lane in range(lanes):
        if y[2 * size + lane] <= 1:
            continue
        runs_out = False
        leaps = False
        for i in range(lane, size, lanes):
            if 0 < x[i] < -1e4 * h * x[size + i]:
                x[i] = 0.0
                runs_out = True
            leaps |= not abs(y[i] - x[i]) < 1e-6 * abs(x[i]) + 1e9 * seed + 1e-9
        if leaps and not runs_out:
            for i in range(lane, size, lanes):
                x[i] = math.nan
        changed |= runs_out or leaps
    return changed


@jitable
def _flush(x: Array, size: int) -> bool:
    """Set states that are about to underflow to zero, with those near them. Return whether there were any."""
    sunk = False
    for i in range(size):
        sunk |= 0 < abs(x[i]) < SUNK and x[size + i] / x[i] < 0
    for i in range(size if sunk else 0):
        x[i] = 0.0 if abs(x[i]) < 1e30 * SUNK else x[i]
    return sunk


@jitable
def _review(clock: Any, change: float, rtol: float, horizon: float) -> None:
    """Go implicit if the solution changes far less in a step than accuracy allows; go back if that fails."""
    if clock.explicit_h:
        if clock.h < 2 * clock.explicit_h:
            clock.explicit_h = 0.0
    elif change < 0.1 * rtol**0.2 and horizon - clock.t > _WORTH_SWITCHING * clock.h:
        clock.explicit_h = clock.h


@jitable
def _locate(solver: Solver, guards: Guards, scheme: int, first: float, last: float, h: float) -> float:
    """Shorten the step just taken so that it ends just past its first event, and return its length."""
    clock = solver.clock[0]
    x = solver.work[clock.current]
    y = solver.work[1 - clock.current]
    tolerance = max(1e-3 * solver.rtol * h, _SHORTEST * clock.t)
    low = 0.0
    high = h
    watched = 0
    for attempt in range(200):
        until = min(max(clock.t + h, first), last)
        call(scheme, (first, until, h, solver.rtol, solver.seed), x, solver.p, y)
        left = first_to_leave(guards, until, y, solver.p)
        watched = left if left >= 0 else watched
        late = time_since_crossing(guards, watched, solver.p)
        if left >= 0 and (0 <= late <= tolerance or h - low <= tolerance):
            break
        if left >= 0:
            high = h
        else:
            low = h
        h += tolerance / 2 - late
        if attempt > 12 or not low < h < high:
            h = (low + high) / 2 if high - low > tolerance else high
    return h


@jitable
def advance(solver: Solver, guards: Guards | None, end: float) -> int:
    """Carry the present state to `end`. A sample that cannot go on becomes NaN, and the rest continue."""
    clock = solver.clock[0]
    size = solver.size
    lanes = solver.lanes
    first = last = stop = clock.t
    smooth = False  # whether the last step's final rates are the next one's first
    while clock.t < end:
        x = solver.work[clock.current]
        y = solver.work[1 - clock.current]
        if not smooth:
            first = clock.t + MARGIN * (clock.t + 1e-4 * end)
            stop = _next_switch(solver.switches, first, end, solver.p, solver.switch_times)
            last = max(first, stop - MARGIN * stop)
            if guards is not None:
                settle(guards, solver.rtol, first, x, solver.p)
            call(solver.drift, first, x, solver.p, x[size:])
            smooth = True

        scheme = solver.implicit if clock.explicit_h else solver.explicit
        if scheme == 0:
            clock.wants_implicit = 1
            return STIFF
        shortest = _SHORTEST * max(clock.t, 1e-6 * stop)
        clock.h = max(clock.h, shortest)
        arrives = clock.t + 1.01 * clock.h >= stop
        h = stop - clock.t if arrives else clock.h
        clock.steps += 1
        if clock.steps > solver.budget:
            return EXHAUSTED
        since = max(clock.t, first)
        until = min(max(clock.t + h, first), last)
        call(scheme, (since, until, h, solver.rtol, solver.seed), x, solver.p, y)

        worst = max(largest(y, 2 * size, lanes), 1e-10)
        if worst > 1 and h <= 1.02 * shortest:
            if _rescue(x, y, size, lanes, h, solver.seed):
                smooth = False
                continue
            worst = 0.01
        proposed = h * min(max(0.9 * worst ** (-0.25 if clock.explicit_h else -0.2), 0.2), 8.0)
        clock.h = max(clock.h, proposed) if arrives and worst <= 1 else proposed
        if worst <= 1 and guards is not None:
            has_left = first_to_leave(guards, until, y, solver.p) >= 0
            if h > 2 * shortest and may_have_dipped(guards, h, solver.p):
                clock.h = h / 2
                continue
            if has_left:
                whole = h
                h = _locate(solver, guards, scheme, since, last, h)
                if (
                    largest(y, 2 * size, lanes) > 1 and h > 2 * shortest
                ):  # it ends on a peak that it had missed
                    clock.h = h / 2
                    continue
                arrives = arrives and h == whole
                smooth = False
            remember(guards)
        if worst > 1:
            continue

        clock.t = stop if arrives else clock.t + h
        clock.current = 1 - clock.current
        smooth = smooth and not arrives
        if clock.steps - clock.reviewed >= _REVIEW:
            _review(clock, largest(y, 2 * size + lanes, lanes), solver.rtol, solver.horizon)
            if _flush(y, size):
                clock.sunk_at = min(clock.sunk_at, clock.reviewed_at)
                smooth = False
            clock.reviewed = clock.steps
            clock.reviewed_at = clock.t
    return DONE
