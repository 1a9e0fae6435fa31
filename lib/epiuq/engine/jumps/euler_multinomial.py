"""Euler-multinomial steps (Bretó et al., 2009), whose cost does not grow with the population.

The rates are held fixed over a step h. If the flows out of a compartment of n individuals have the rates
a_k, then each individual leaves with probability 1 − exp(−h Σ a_k/n). The number who leave is binomial,
and is divided among the flows in proportion to a_k. A flow from outside brings a Poisson number. So no
compartment ever goes negative.

The step is part of the model. Steps end at the multiples of dt and at each path's own switches, and nowhere
else. A time within a step is reached by drawing that step in parts. Each part has the rates of the step's
start, and takes from those who were present then and have not yet left. The parts add up to the whole step's
distribution, so a path does not depend on when it is looked at.
"""

import math
import threading
from typing import Any, NamedTuple

import numpy as np

from epiuq.checks import Array
from epiuq.engine.codegen.calls import call, copy, load
from epiuq.engine.codegen.formula import Formula, formula
from epiuq.engine.codegen.jit import jit, jitable
from epiuq.engine.codegen.machine import aligned
from epiuq.engine.codegen.program import Program
from epiuq.engine.jumps.faults import checked_rates, describe_fault
from epiuq.engine.jumps.variates import binomial, leavers, poisson
from epiuq.engine.ode.step_control import MARGIN
from epiuq.model.jumps import OUTSIDE, JumpProcess
from epiuq.model.switches import switch_times
from epiuq.parallel import cancellation_flag, interruptibly, stop_if_cancelled

_LANES = 64
_LARGEST = 2.0**53  # individuals; a float cannot count beyond this, so such a path has blown up
_SAME_TIME = 1e-7  # of a step: two times that are closer differ only by rounding
_WORK_AT_ONCE = 2**24  # steps of one flow on one path; an interrupt must be able to stop more
_STEP_END, _FAULT, _RATES = range(3)  # the rows of a step's formula; the counts' increments come last


class _Flows(NamedTuple):
    """The flows in order of their source. Those of one source are from firsts[i] to firsts[i + 1]."""

    formula: int  # the address of `_step_formula`
    firsts: Array
    sources: Array
    targets: Array
    counted: Array  # (count, flow)
    integrates: Array  # for each count, whether it integrates a rate instead of counting events
    dt: float


class _Block(NamedTuple):
    """Work arrays for one block of paths. The first five share their memory."""

    flat: Array
    rows: Array
    x: Array  # the states and counts
    opening: Array  # the states at the start of the present step, and last the time of that start
    staying: Array  # those in each state who were there at that start
    p: Array
    step: Array  # the results of `_step_formula`
    now: Array
    span: Array  # of the part that is being drawn
    events: Array  # (flow, lane)
    first_fault: Array  # the column of `opening` at which a path first failed, and last that path's number


def _step_formula(process: JumpProcess, order: Array, dt: float) -> Formula:
    """Record when a step ends, whether its rates are faulty, the rates in this order, and the increments."""
    program = Program()
    apply = program.apply
    system = process.system
    states = system.states[: process.size]
    *x, start = program.rows("state", process.size + 1)
    p = program.rows("input", len(system.inputs))
    first = start + (_SAME_TIME * dt + MARGIN * start)
    end = (apply("floor", first / dt) + 1) * dt
    for time in formula(switch_times(process.rates, states), (), system.inputs).inline(first, (), p):
        end = apply("where", apply("logical_and", apply("less_equal", first, time), time < end), time, end)
    rates, fault = checked_rates(
        process, formula(process.rates, states, system.inputs).inline(first, x, p), x
    )
    increments = formula(process.increments, states, system.inputs).inline(first, x, p)
    return Formula(program, [end, fault, *(rates[k] for k in order), *increments])


@jitable
def _plan_parts(flows: _Flows, block: _Block, first: int, lanes: int, end: float) -> bool:
    """Set the span that each path draws next, and end the faulty ones. Return whether any path goes on."""
    goes_on = False
    for lane in range(lanes):
        if block.step[_FAULT, lane] and block.now[lane] < end:
            if block.first_fault[-1] < 0 and not math.isnan(block.x[0, lane]):
                copy(block.opening[:, lane], block.first_fault[:-1])
                block.first_fault[-1] = first + lane
            for row in range(len(block.rows)):
                block.rows[row, lane] = math.nan
            block.now[lane] = end
        stop = block.step[_STEP_END, lane]
        stop = stop if stop < end - _SAME_TIME * flows.dt else end
        block.span[lane] = stop - block.now[lane] if block.now[lane] < end else 0.0
        block.now[lane] = max(stop, block.now[lane])
        goes_on |= block.span[lane] > 0
    return goes_on


@jitable
def _draw_events(flows: _Flows, block: _Block, group: int, lanes: int, rng: Any) -> None:
    """Draw how many leave one source, and then divide them among its flows."""
    first = flows.firsts[group]
    last = flows.firsts[group + 1] - 1
    source = flows.sources[first]
    rates = block.step[_RATES:]
    for lane in range(lanes):
        total = 0.0
        for k in range(first, last + 1):
            total += rates[k, lane]
        expected = total * block.span[lane]
        left = 0.0
        if expected > 0 and source == OUTSIDE:
            left = poisson(rng, min(expected, _LARGEST))
        elif expected > 0:
            left = leavers(rng, block.staying[source, lane], expected / block.opening[source, lane])
            block.staying[source, lane] -= left
        for k in range(first, last):
            rate = rates[k, lane]
            block.events[k, lane] = binomial(rng, left, rate / total) if left > 0 and rate > 0 else 0.0
            left -= block.events[k, lane]
            total = max(total - rate, 0.0)
        block.events[last, lane] = left


@jitable
def _add_multiple(total: Array, factor: float, values: Array, lanes: int) -> None:
    for lane in range(lanes):
        total[lane] += factor * values[lane]


@jitable
def _add_products(total: Array, amounts: Array, increments: Array, lanes: int) -> None:
    for lane in range(lanes):
        total[lane] += amounts[lane] * increments[lane] if amounts[lane] else 0.0


@jitable
def _apply_events(flows: _Flows, block: _Block, lanes: int) -> None:
    """Move the individuals, and add to the counts."""
    for k in range(flows.sources.size):
        if flows.sources[k] != OUTSIDE:
            _add_multiple(block.x[flows.sources[k]], -1.0, block.events[k], lanes)
        if flows.targets[k] != OUTSIDE:
            _add_multiple(block.x[flows.targets[k]], 1.0, block.events[k], lanes)
    for count in range(flows.integrates.size):
        total = block.x[len(block.staying) + count]
        increment = block.step[_RATES + flows.sources.size + count]
        if flows.integrates[count]:
            _add_products(total, block.span, increment, lanes)
        for k in range(flows.sources.size):
            if flows.counted[count, k]:
                _add_products(total, block.events[k], increment, lanes)


@jitable
def _open_steps(flows: _Flows, block: _Block, lanes: int) -> None:
    """Begin a new step on each path that has finished one."""
    size = len(block.staying)
    for lane in range(lanes):
        if block.now[lane] >= block.step[_STEP_END, lane] - _SAME_TIME * flows.dt:
            block.opening[size, lane] = block.now[lane]
            for row in range(size):
                block.opening[row, lane] = block.staying[row, lane] = block.x[row, lane]


@jit
def _take_steps(
    flows: _Flows,
    block: _Block,
    x: Array,
    inputs: Array,
    start: float,
    end: float,
    rng: Any,
    cancelled: Array,
) -> None:
    """Carry all paths from `start` to `end`."""
    block.first_fault[-1] = -1
    for first in range(0, x.shape[1], _LANES):
        lanes = min(_LANES, x.shape[1] - first)
        load(x, first, _LANES, block.flat)
        load(inputs, first if inputs.shape[1] > 1 else 0, _LANES, block.p)
        for lane in range(lanes):
            block.now[lane] = start
        while not cancelled[0]:
            call(flows.formula, 0.0, block.opening, block.p, block.step)
            if not _plan_parts(flows, block, first, lanes, end):
                break
            for group in range(flows.firsts.size - 1):
                _draw_events(flows, block, group, lanes, rng)
            _apply_events(flows, block, lanes)
            _open_steps(flows, block, lanes)
        for row in range(len(x)):
            copy(block.rows[row], x[row, first : first + lanes])


class EulerMultinomial:
    """Simulation of one process in steps of dt."""

    def __init__(self, process: JumpProcess, dt: float) -> None:
        self.process = process
        order = np.argsort(process.sources, kind="stable")
        sources = np.array(process.sources)[order]
        counted = np.array(process.counted, float).reshape(-1, len(order))
        self._step = _step_formula(process, order, dt)
        self._flows = _Flows(
            formula=self._step.address(_LANES),
            firsts=np.append(np.unique(sources, return_index=True)[1], len(order)),
            sources=sources,
            targets=np.array(process.targets)[order],
            counted=np.ascontiguousarray(counted[:, order]),
            integrates=counted.sum(axis=1) == 0,
            dt=dt,
        )
        self._local = threading.local()

    def memory(self, states: Array, time: float) -> Array:
        """Return the rows that remember a step which begins now: `opening` and `staying`."""
        return np.vstack([states, np.full(states.shape[1], time), states])

    def _block(self) -> _Block:
        if not hasattr(self._local, "block"):
            system = self.process.system
            size = self.process.size
            rows = aligned(len(system.states) + 2 * size + 1, _LANES)
            x, opening, staying = np.split(rows, [len(system.states), len(rows) - size])
            self._local.block = _Block(
                flat=rows.reshape(-1),
                rows=rows,
                x=x,
                opening=opening,
                staying=staying,
                p=aligned(len(system.inputs), _LANES).reshape(-1),
                step=aligned(self._step.size, _LANES),
                now=np.zeros(_LANES),
                span=np.zeros(_LANES),
                events=aligned(len(self.process.rates), _LANES),
                first_fault=np.zeros(size + 2),
            )
        return self._local.block

    def advance(self, x: Array, inputs: Array, start: float, end: float, rng: np.random.Generator) -> str:
        """Carry the paths on as `JumpSimulator.advance` does."""
        block = self._block()

        def work() -> None:
            _take_steps(self._flows, block, x, inputs, start, end, rng, cancellation_flag())

        if (end - start) / self._flows.dt * x.shape[1] * len(block.events) > _WORK_AT_ONCE:
            interruptibly(work)
        else:
            work()
        stop_if_cancelled()
        *states, time, path = block.first_fault
        fault = ""
        if path >= 0:
            own_inputs = inputs[:, min(int(path), inputs.shape[1] - 1)]
            fault = describe_fault(self.process, time, np.array(states), own_inputs)
        has_blown_up = (x[: self.process.size] >= _LARGEST).any(axis=0)
        if has_blown_up.any():
            x[:, has_blown_up] = np.nan
            fault = fault or f"a state has grown beyond what can be counted by t = {end:g}; check the rates"
        return fault
