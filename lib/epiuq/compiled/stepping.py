"""Choosing the steps of a block of samples. The worst sample sets each step, so all meet the tolerance."""

import math
from typing import Any, NamedTuple

import numpy as np

from epiuq.checks import Array
from epiuq.compiled.cache import jitable
from epiuq.compiled.calls import call, largest
from epiuq.compiled.events import (
    GAP,
    NONE,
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
_NEWTON_TRIES = 12  # to locate an event, before bisection takes over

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


class _Stretch(NamedTuple):
    """The time up to `stop`, in which the equations are smooth. They are evaluated from `first` to `last`."""

    first: float
    last: float
    stop: float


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
def _open_stretch(solver: Solver, guards: Guards | None, end: float) -> _Stretch:
    """Find the next switch or `end`, and set the modes and rates with which the states set out for it."""
    clock = solver.clock[0]
    x = solver.work[clock.current]
    first = clock.t + MARGIN * (clock.t + 1e-4 * end)
    stop = end
    if solver.switches:
        call(solver.switches, first, x, solver.p, solver.switch_times)
    for time in solver.switch_times:
        if first <= time < stop:
            stop = float(time)
    if guards is not None:
        settle(guards, solver.rtol, first, x, solver.p)
    call(solver.drift, first, x, solver.p, x[solver.size :])
    return _Stretch(first=first, last=max(first, stop - MARGIN * stop), stop=stop)


@jitable
def _end_of_step(stretch: _Stretch, t: float, h: float) -> float:
    return min(max(t + h, stretch.first), stretch.last)


@jitable
def _try_step(solver: Solver, stretch: _Stretch, h: float) -> float:
    """Write a step's results to the spare row, and return the worst error over its tolerance."""
    clock = solver.clock[0]
    scheme = solver.implicit if clock.explicit_h else solver.explicit
    scalars = (max(clock.t, stretch.first), _end_of_step(stretch, clock.t, h), h, solver.rtol, solver.seed)
    y = solver.work[1 - clock.current]
    call(scheme, scalars, solver.work[clock.current], solver.p, y)
    return max(largest(y, 2 * solver.size, solver.lanes), 1e-10)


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
    clock.reviewed = clock.steps
    clock.reviewed_at = clock.t


@jitable
def _locate(solver: Solver, guards: Guards, stretch: _Stretch, h: float) -> tuple[float, float]:
    """Shorten the step just tried so that it ends just past its first event. Returns its length and error."""
    clock = solver.clock[0]
    y = solver.work[1 - clock.current]
    tolerance = max(1e-3 * solver.rtol * h, _SHORTEST * clock.t)
    low = 0.0
    high = h
    watched = 0
    for attempt in range(200):
        error = _try_step(solver, stretch, h)
        leaver = first_to_leave(guards, _end_of_step(stretch, clock.t, h), y, solver.p)
        if leaver == NONE:
            low = h
        else:
            high = h
            watched = leaver
        late = time_since_crossing(guards, watched, solver.p)
        if leaver != NONE and (0 <= late <= tolerance or h - low <= tolerance):
            break
        h += tolerance / 2 - late
        if attempt > _NEWTON_TRIES or not low < h < high:
            h = (low + high) / 2 if high - low > tolerance else high
    return h, error


@jitable
def _follow(solver: Solver, guards: Guards | None, stretch: _Stretch) -> int:
    """Take steps until the stretch ends, or until a state or a mode jumps so that a new one must open."""
    clock = solver.clock[0]
    while True:
        if clock.explicit_h and not solver.implicit:
            clock.wants_implicit = 1
            return STIFF
        clock.steps += 1
        if clock.steps > solver.budget:
            return EXHAUSTED
        x = solver.work[clock.current]
        y = solver.work[1 - clock.current]
        shortest = _SHORTEST * max(clock.t, 1e-6 * stretch.stop)
        clock.h = max(clock.h, shortest)
        arrives = clock.t + 1.01 * clock.h >= stretch.stop
        h = stretch.stop - clock.t if arrives else clock.h

        error = _try_step(solver, stretch, h)
        if error > 1 and h <= 1.02 * shortest:
            if _rescue(x, y, solver.size, solver.lanes, h, solver.seed):
                return DONE
            error = 0.01  # it crosses a jump, and longer steps may follow
        order = 4 if clock.explicit_h else 5
        proposed = h * min(max(0.9 * error ** (-1 / order), 0.2), 8.0)
        clock.h = max(clock.h, proposed) if arrives and error <= 1 else proposed
        if error > 1:
            continue

        has_event = False
        if guards is not None:
            has_event = first_to_leave(guards, _end_of_step(stretch, clock.t, h), y, solver.p) != NONE
            is_doubtful = h > 2 * shortest and may_have_dipped(guards, h, solver.p)
            if has_event and not is_doubtful:
                whole = h
                h, error = _locate(solver, guards, stretch, h)
                arrives = arrives and h == whole
                is_doubtful = h > 2 * shortest and error > 1  # it ends on a peak that it had missed
            if is_doubtful:
                clock.h = h / 2
                continue
            remember(guards)

        clock.t = stretch.stop if arrives else clock.t + h
        clock.current = 1 - clock.current
        has_sunk = False
        if clock.steps - clock.reviewed >= _REVIEW:
            has_sunk = _flush(y, solver.size)
            if has_sunk:
                clock.sunk_at = min(clock.sunk_at, clock.reviewed_at)
            change = largest(y, 2 * solver.size + solver.lanes, solver.lanes)
            _review(clock, change, solver.rtol, solver.horizon)
        if arrives or has_event or has_sunk:
            return DONE


@jitable
def advance(solver: Solver, guards: Guards | None, end: float) -> int:
    """Carry the present state to `end`. A sample that cannot go on becomes NaN, and the rest continue."""
    outcome = DONE
    while outcome == DONE and solver.clock[0].t < end:
        outcome = _follow(solver, guards, _open_stretch(solver, guards, end))
    return outcome
