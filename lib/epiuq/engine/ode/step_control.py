"""Adaptive step size control for a block of samples (Hairer, Nørsett and Wanner, 1993, section II.4).

After a step with the error norm e, the next step is h · 0.9 · e^(−1/order), kept between h/5 and 8h. The
worst sample sets e, so all meet the tolerance. Every hundred steps a stiffness test chooses between the
Runge-Kutta and the Rosenbrock method.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from epiuq.checks import Array
from epiuq.engine.codegen.calls import call, copy, largest
from epiuq.engine.codegen.jit import jitable
from epiuq.engine.ode.events import (
    NONE,
    VALUE,
    Guards,
    accept_guard_values,
    first_event,
    guard_error,
    may_have_crossed_twice,
    time_since_crossing,
    update_event_modes,
)

DONE, NEEDS_ROSENBROCK, STEP_LIMIT = range(3)  # the Rosenbrock step is compiled only on demand
MARGIN = 1e-14  # of t: a formula is evaluated this far from a switch, so that rounding cannot cross it
UNDERFLOW = 1e-250  # a state that falls below this is about to underflow
_MIN_STEP = 4e-15  # of t
_CHECK_EVERY = 100  # steps between checks for stiffness and underflow
_WORTH_SWITCHING = 500  # explicit steps still to go
_NEWTON_TRIES = 12  # to locate an event, before bisection takes over

CONTROLLER = np.dtype(
    [
        ("t", float),
        ("h", float),
        ("explicit_h", float),  # the explicit step when the implicit one took over, or zero
        ("underflow_time", float),  # the last check before a state underflowed, or infinity
        ("check_time", float),
        ("check_steps", np.int64),  # the steps at the last check
        ("steps", np.int64),
        ("needs_rosenbrock", np.int64),  # it has returned NEEDS_ROSENBROCK, in this run or an earlier one
        ("current", np.int64),  # the row of `work` that holds the present state
    ],
    align=True,
)


class Solver(NamedTuple):
    """Addresses of formulas, settings, and work arrays that belong to one thread."""

    drift: int
    runge_kutta: int
    rosenbrock: int
    switches: int
    lanes: int
    size: int  # states × lanes
    rtol: float
    zero_state_scale: float
    horizon: float
    max_steps: int
    p: Array
    work: Array  # two rows, each laid out as a step's results
    switch_times: Array
    controller: Any  # one CONTROLLER
    cancelled: Array  # a flag that another thread may raise


class _Interval(NamedTuple):
    """The time up to the breakpoint `stop`. The equations are smooth, and are evaluated from `first` to `last`."""

    first: float
    last: float
    stop: float


@jitable
def restart(solver: Solver, guards: Guards | None, t: float) -> None:
    """Begin at time t from the states in work[0]."""
    controller = solver.controller[0]
    controller.t = controller.check_time = t
    controller.h = 1e-3 * (solver.horizon - t)
    controller.explicit_h = 0.0
    controller.underflow_time = math.inf
    controller.steps = controller.check_steps = controller.current = 0
    if guards is not None:
        for k in range(len(guards.kinds)):
            guards.before[VALUE, k] = math.nan


@jitable
def set_input(solver: Solver, row: int, value: float) -> None:
    """Give one input this value in every lane."""
    for lane in range(solver.lanes):
        solver.p[row * solver.lanes + lane] = value


@jitable
def start_from(solver: Solver, guards: Guards | None, initial: int) -> None:
    """Begin at t = 0, from the states that the formula at the address `initial` gives."""
    call(initial, 0.0, solver.p, solver.p, solver.work[0])
    restart(solver, guards, 0.0)


@jitable
def read_states(solver: Solver, x: Array) -> None:
    """Copy the states that the solver has reached, with all their lanes."""
    copy(solver.work[solver.controller[0].current], x)


@jitable
def write_states(solver: Solver, x: Array) -> None:
    """Let the solver go on from other states."""
    copy(x, solver.work[solver.controller[0].current, : x.size])


@jitable
def evaluate_at_present(solver: Solver, address: int, out: Array) -> None:
    """Run a formula at the solver's time, states and inputs."""
    controller = solver.controller[0]
    call(address, controller.t, solver.work[controller.current], solver.p, out)


def underflowed(solver: Solver) -> Array:
    """Tell for each state whether the last run lost it to underflow for good."""
    (controller,) = solver.controller
    return (solver.work[controller.current, : solver.size] == 0) & np.isfinite(controller.underflow_time)


@jitable
def _begin_interval(solver: Solver, guards: Guards | None, end: float) -> _Interval:
    """Find the next breakpoint or `end`, and set the modes and derivatives with which the states set out for it."""
    controller = solver.controller[0]
    x = solver.work[controller.current]
    first = controller.t + MARGIN * (controller.t + 1e-4 * end)
    stop = end
    if solver.switches:
        call(solver.switches, first, x, solver.p, solver.switch_times)
    for time in solver.switch_times:
        if first <= time < stop:
            stop = float(time)
    if guards is not None:
        update_event_modes(guards, solver.rtol, first, x, solver.p)
    call(solver.drift, first, x, solver.p, x[solver.size :])
    return _Interval(first=first, last=max(first, stop - MARGIN * stop), stop=stop)


@jitable
def _end_of_step(interval: _Interval, t: float, h: float) -> float:
    return min(max(t + h, interval.first), interval.last)


@jitable
def _try_step(solver: Solver, interval: _Interval, h: float) -> float:
    """Write a step's results to the spare row, and return its error norm."""
    controller = solver.controller[0]
    scheme = solver.rosenbrock if controller.explicit_h else solver.runge_kutta
    scalars = (
        max(controller.t, interval.first),
        _end_of_step(interval, controller.t, h),
        h,
        solver.rtol,
        solver.zero_state_scale,
    )
    y = solver.work[1 - controller.current]
    call(scheme, scalars, solver.work[controller.current], solver.p, y)
    return max(largest(y, 2 * solver.size, solver.lanes), 1e-10)


@jitable
def _handle_step_failure(
    x: Array, y: Array, size: int, lanes: int, h: float, zero_state_scale: float
) -> bool:
    """Deal with samples that fail even the shortest step. Return whether x was changed, and y is void.

    A state that is about to run out, as under x' = −√x, becomes zero. A sample that hardly moves is
    crossing a jump, and may. Any other has blown up or is undefined, and becomes NaN.
    """
    changed = False
    for lane in range(lanes):
        if y[2 * size + lane] <= 1:
            continue
        runs_out = False
        diverges = False
        for i in range(lane, size, lanes):
            if 0 < x[i] < -1e4 * h * x[size + i]:
                x[i] = 0.0
                runs_out = True
            diverges |= not abs(y[i] - x[i]) < 1e-6 * abs(x[i]) + 1e9 * zero_state_scale + 1e-9
        if diverges and not runs_out:
            for i in range(lane, size, lanes):
                x[i] = math.nan
        changed |= runs_out or diverges
    return changed


@jitable
def _flush_underflow(x: Array, size: int) -> bool:
    """Set states that are about to underflow to zero, with those near them. Return whether there were any."""
    has_underflow = False
    for i in range(size):
        has_underflow |= 0 < abs(x[i]) < UNDERFLOW and x[size + i] / x[i] < 0
    for i in range(size if has_underflow else 0):
        x[i] = 0.0 if abs(x[i]) < 1e30 * UNDERFLOW else x[i]
    return has_underflow


@jitable
def _detect_stiffness(controller: Any, change: float, rtol: float, horizon: float) -> None:
    """Switch to the Rosenbrock method if stability, not accuracy, limits the step; switch back if that fails."""
    if controller.explicit_h:
        if controller.h < 2 * controller.explicit_h:
            controller.explicit_h = 0.0
    elif change < 0.1 * rtol**0.2 and horizon - controller.t > _WORTH_SWITCHING * controller.h:
        controller.explicit_h = controller.h
    controller.check_steps = controller.steps
    controller.check_time = controller.t


@jitable
def _locate_event(solver: Solver, guards: Guards, interval: _Interval, h: float) -> tuple[float, float]:
    """Shorten the step just tried so that it ends just past its first event. Return its length and error."""
    controller = solver.controller[0]
    y = solver.work[1 - controller.current]
    tolerance = max(1e-3 * solver.rtol * h, _MIN_STEP * controller.t)
    low = 0.0
    high = h
    watched = 0
    for attempt in range(200):
        error = _try_step(solver, interval, h)
        fired = first_event(guards, _end_of_step(interval, controller.t, h), y, solver.p)
        if fired == NONE:
            low = h
        else:
            high = h
            watched = fired
        late = time_since_crossing(guards, watched, solver.p)
        if fired != NONE and (0 <= late <= tolerance or h - low <= tolerance):
            break
        h += tolerance / 2 - late
        if attempt > _NEWTON_TRIES or not low < h < high:
            h = (low + high) / 2 if high - low > tolerance else high
    return h, error


@jitable
def _integrate_interval(solver: Solver, guards: Guards | None, interval: _Interval) -> int:
    """Take steps until the interval ends, or until a state or a mode jumps so that a new one must begin."""
    controller = solver.controller[0]
    while True:
        if controller.explicit_h and not solver.rosenbrock:
            controller.needs_rosenbrock = 1
            return NEEDS_ROSENBROCK
        controller.steps += 1
        if controller.steps > solver.max_steps or solver.cancelled[0]:
            return STEP_LIMIT
        x = solver.work[controller.current]
        y = solver.work[1 - controller.current]
        min_step = _MIN_STEP * max(controller.t, 1e-6 * interval.stop)
        controller.h = max(controller.h, min_step)
        arrives = controller.t + 1.01 * controller.h >= interval.stop
        h = interval.stop - controller.t if arrives else controller.h

        error = _try_step(solver, interval, h)
        if error > 1 and h <= 1.02 * min_step:
            if _handle_step_failure(x, y, solver.size, solver.lanes, h, solver.zero_state_scale):
                return DONE
            error = 0.01  # it crosses a jump, and longer steps may follow
        order = 4 if controller.explicit_h else 5
        proposed = h * min(max(0.9 * error ** (-1 / order), 0.2), 8.0)
        controller.h = max(controller.h, proposed) if arrives and error <= 1 else proposed
        if error > 1:
            continue

        has_event = False
        if guards is not None:
            has_event = first_event(guards, _end_of_step(interval, controller.t, h), y, solver.p) != NONE
            unresolved = guard_error(guards, h, solver.p)
            controller.h = min(controller.h, 0.9 * h * unresolved ** (-1 / 3))
            is_doubtful = h > 2 * min_step and (unresolved > 1 or may_have_crossed_twice(guards, h, solver.p))
            if has_event and not is_doubtful:
                whole = h
                h, error = _locate_event(solver, guards, interval, h)
                arrives = arrives and h == whole
                is_doubtful = h > 2 * min_step and error > 1  # it ends on a peak that it had missed
            if is_doubtful:
                controller.h = h / 2
                continue
            accept_guard_values(guards)

        controller.t = interval.stop if arrives else controller.t + h
        controller.current = 1 - controller.current
        has_underflow = False
        if controller.steps - controller.check_steps >= _CHECK_EVERY:
            has_underflow = _flush_underflow(y, solver.size)
            if has_underflow:
                controller.underflow_time = min(controller.underflow_time, controller.check_time)
            change = largest(y, 2 * solver.size + solver.lanes, solver.lanes)
            _detect_stiffness(controller, change, solver.rtol, solver.horizon)
        if arrives or has_event or has_underflow:
            return DONE


@jitable
def advance(solver: Solver, guards: Guards | None, end: float) -> int:
    """Carry the present state to `end`. A sample that cannot go on becomes NaN, and the rest continue."""
    outcome = DONE
    while outcome == DONE and solver.controller[0].t < end:
        outcome = _integrate_interval(solver, guards, _begin_interval(solver, guards, end))
    return outcome
