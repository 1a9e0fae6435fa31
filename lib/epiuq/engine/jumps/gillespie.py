"""Gillespie's direct method (1977) as a formula that repeats in place, with a path in each SIMD lane.

With the total rate a = Σ a_k, the time to the next event is exponential with mean 1/a, and the event is k
with probability a_k/a. Rates that change with time are handled exactly by thinning (Lewis and Shedler,
1979): a is replaced by an upper bound over a short look-ahead, and a candidate event is then dropped with
the probability that the bound overstates. A path that would pass a breakpoint stops there and draws anew,
which is exact because the exponential distribution has no memory.
"""

import math
from typing import Any, NamedTuple

import numpy as np
import sympy as sp

from epiuq.checks import Array
from epiuq.engine.blocks import BLOCK, STRIDE, fill, load_block, seed_block
from epiuq.engine.codegen.calls import call
from epiuq.engine.codegen.elementary import logarithm
from epiuq.engine.codegen.formula import Formula, formula
from epiuq.engine.codegen.jit import jit, jitable
from epiuq.engine.codegen.machine import aligned
from epiuq.engine.codegen.program import Program, Value, larger
from epiuq.engine.jumps.faults import (
    ABOVE_BOUND,
    TOO_MANY_EVENTS,
    CheckedRates,
    checked_rates,
    clear_fault,
    has_fault,
    is_fatal,
    new_fault,
    note_fault,
)
from epiuq.engine.jumps.intervals import Interval, upper_bounds
from epiuq.engine.ode.step_control import MARGIN
from epiuq.engine.sde.normals import STREAM_ROWS, next_uniform
from epiuq.model.algebra import TIME
from epiuq.model.jumps import OUTSIDE, JumpProcess
from epiuq.model.switches import switch_times, with_discontinuities_at

MAX_EVENTS = 5e9  # in one run
_NOW, _LOOK_AHEAD, _TOTAL_RATE, _FAULT, _STREAM = range(5)  # the rows that follow the states and counts
_MIDDLE = sp.Symbol("(middle of the interval)")
_CANDIDATES_AHEAD = 4.0  # a look-ahead that holds more than these is halved, which tightens the bound
_SHORTEST_LOOK_AHEAD = 1e-13  # of the time
_QUADRATURE_STEPS = 64  # the least for each interval, where a count integrates a function of time
_GAUSS = ((0.5 - math.sqrt(0.15), 5 / 18), (0.5, 8 / 18), (0.5 + math.sqrt(0.15), 5 / 18))
_FEWEST_REPETITIONS = 2  # between two looks at which paths have arrived
_MOST_REPETITIONS = 512
_BOUND_ROUNDING = 1e-6  # the fraction by which rounding may take a rate above its bound


class _Step:
    """Records one candidate event. The scalars after the first two are the interval's start and end."""

    def __init__(self, process: JumpProcess) -> None:
        self.process = process
        self.program = program = Program()
        self.apply = program.apply
        system = process.system
        *_, self.start, self.end = program.rows("scalar", 4)
        rows = program.rows("state", len(system.states) + _STREAM + STREAM_ROWS)
        self.x = rows[: len(system.states)]
        self.t, self.look_ahead, _, self.fault, *self.stream = rows[len(system.states) :]
        self.first = self.t + MARGIN * (self.t + 1e-4 * self.end)

        terms = process.rates + process.increments
        inputs = program.rows("input", len(system.inputs))
        self.stop = self.end
        for time in formula(switch_times(terms, system.states), (), system.inputs).inline(
            self.first, (), inputs
        ):
            is_next = self.apply("logical_and", self.apply("less_equal", self.first, time), time < self.stop)
            self.stop = self.apply("where", is_next, time, self.stop)
        self.p = [*inputs, 0.5 * (self.first + self.stop)]
        smooth = with_discontinuities_at(_MIDDLE, terms, system.states)
        symbols = (*system.inputs, _MIDDLE)
        self.rates = formula(smooth[: len(process.rates)], system.states, symbols)
        self.increments = formula(smooth[len(process.rates) :], system.states, symbols)
        self.is_thinned = any(term.has(TIME) for term in smooth[: len(process.rates)])
        integrands = [
            term for term, own in zip(smooth[len(process.rates) :], process.counted) if not any(own)
        ]
        self.needs_quadrature = any(term.has(TIME) for term in integrands)

    def _uniform(self) -> Value:
        drawn, self.stream = next_uniform(self.stream)
        return drawn

    def _rates_at(self, time: Value) -> CheckedRates:
        return checked_rates(self.process, self.rates.inline(time, self.x, self.p), self.x)

    def _unless_empty(self, bound: Value, source: int) -> Value:
        """Return the size of a rate's bound, or zero if nobody is there to leave."""
        return abs(bound) if source == OUTSIDE else self.apply("where", self.x[source] < 1, 0, abs(bound))

    def _bound(self) -> tuple[Value, Value]:
        """Return a bound on the total rate, and the time until which it holds."""
        apply = self.apply
        stop = self.stop
        if self.needs_quadrature:
            stop = apply("minimum", stop, self.t + (self.end - self.start) / _QUADRATURE_STEPS)
        present = self.program.combine("add", self._rates_at(self.first).rates)
        if not self.is_thinned:
            return present, stop
        shortest = _SHORTEST_LOOK_AHEAD * self.end
        stop = apply("minimum", stop, self.t + larger(self.look_ahead, shortest))
        bounds = upper_bounds(self.rates, Interval(self.t, stop), self.x, self.p)
        bound = self.program.combine("add", map(self._unless_empty, bounds, self.process.sources))
        span = stop - self.t
        is_tight = bound * span < _CANDIDATES_AHEAD
        is_shortest = self.look_ahead < shortest
        self.look_ahead = apply("where", is_tight, larger(2 * span, self.look_ahead), 0.5 * span)
        # Without a finite bound the path waits for a shorter look-ahead, unless that is the shortest already.
        is_finite = bound < math.inf
        return apply("where", is_finite, bound, present), apply(
            "where", apply("logical_or", is_finite, is_shortest), stop, self.t
        )

    def _counts(self, events: list[Value], then: Value, reached: Value) -> list[Value]:
        """Return the counts after the step: each adds its events, or its rate's integral by Gauss' rule."""
        elapsed = reached - self.t
        at_event = self.increments.inline(then, self.x, self.p)
        rule = _GAUSS if self.needs_quadrature else ((0.5, 1.0),)
        at_nodes = [self.increments.inline(self.t + node * elapsed, self.x, self.p) for node, _ in rule]
        counts = []
        for index, (count, counted) in enumerate(zip(self.x[self.process.size :], self.process.counted)):
            if any(counted):
                happened = self.program.combine("add", (event for event, own in zip(events, counted) if own))
                counts.append(count + self.apply("where", happened > 0, at_event[index], 0))
            else:
                mean = self.program.combine(
                    "add", (own[index] * weight for own, (_, weight) in zip(at_nodes, rule))
                )
                counts.append(count + elapsed * mean)
        return counts

    def formula(self) -> Formula:
        apply = self.apply
        bound, stop = self._bound()
        candidate = self.t - logarithm(self._uniform()) / bound
        reached = apply("where", candidate < stop, candidate, stop)
        then = larger(self.first, apply("minimum", reached, self.stop - MARGIN * self.stop))
        rates, fault = self._rates_at(then)
        if self.is_thinned:  # events would be lost without a sign
            is_above = self.program.combine("add", rates) * (1 - _BOUND_ROUNDING) > bound
            is_candidate = apply("logical_and", candidate < stop, fault < 1)
            fault = apply("where", apply("logical_and", is_candidate, is_above), ABOVE_BOUND, fault)
        is_under_way = apply("logical_and", self.t < self.end, self.fault < 1)
        fault = apply("where", is_under_way, fault, self.fault)
        is_running = apply("logical_and", self.t < self.end, fault < 1)
        has_candidate = apply("where", apply("logical_and", is_running, candidate < stop), 1, 0)

        threshold = self._uniform() * bound
        states = self.x[: self.process.size]
        events = []
        cumulative = has_fired = self.program.value(0)
        for rate, source, target in zip(rates, self.process.sources, self.process.targets):
            cumulative = cumulative + rate
            by_now = apply("where", threshold < cumulative, has_candidate, 0)
            events.append(by_now - has_fired)
            has_fired = by_now
            if source != OUTSIDE:
                states[source] = states[source] - events[-1]
            if target != OUTSIDE:
                states[target] = states[target] + events[-1]
        counts = self._counts(events, then, apply("where", is_running, reached, self.t))
        # A path with a fault stays at the time at which its rates were evaluated, for the message.
        now = apply("where", is_running, reached, apply("where", fault > self.fault, then, self.t))
        return Formula(
            self.program, [*states, *counts, now, self.look_ahead, bound, fault, *self.stream], repeats=True
        )


class _Workspace(NamedTuple):
    """The address of the step's formula, and the arrays of one block."""

    formula: int
    rows: Array
    clock: Array  # the rows that follow the states and counts
    words: Array  # the last of those, as integers
    inputs: Array
    paths: Array  # the one in each lane
    fault: Array


@jitable
def _retire(work: _Workspace, lane: int, last: int, x: Array, moves_inputs: bool) -> None:
    """Store a lane's path, and give the lane to the last one that is running."""
    path = work.paths[lane]
    kind = work.clock[_FAULT, lane]
    note_fault(work.fault, kind, path, work.clock[_NOW, lane], work.rows, lane)
    for row in range(len(x)):
        x[row, path] = math.nan if kind else work.rows[row, lane]
    work.paths[lane] = work.paths[last]
    for row in range(len(work.rows)):
        work.rows[row, lane] = work.rows[row, last]
    for row in range(len(work.inputs) if moves_inputs else 0):
        work.inputs[row, lane] = work.inputs[row, last]


@jitable
def _run_block(
    work: _Workspace, running: int, x: Array, moves_inputs: bool, start: float, end: float, cancelled: Array
) -> None:
    """Repeat the step in bursts. After each, only the paths that have not arrived keep a lane."""
    clock = work.clock
    repetitions = 1.0
    steps = 0.0
    while running and not cancelled[0]:
        call(work.formula, (repetitions, float(running), start, end), work.rows, work.inputs, work.rows)
        steps += repetitions * max(running, 64)
        expected = 0.0
        for lane in range(running - 1, -1, -1):
            if clock[_NOW, lane] < end and not clock[_FAULT, lane]:
                expected += clock[_TOTAL_RATE, lane] * (end - clock[_NOW, lane])
            else:
                running -= 1
                _retire(work, lane, running, x, moves_inputs)
        if running and steps > MAX_EVENTS:
            note_fault(work.fault, TOO_MANY_EVENTS, work.paths[0], clock[_NOW, 0], work.rows, 0)
            return
        half_of_the_rest = 0.5 * expected / max(running, 1)
        is_short = half_of_the_rest < _MOST_REPETITIONS
        repetitions = _FEWEST_REPETITIONS + (np.floor(half_of_the_rest) if is_short else _MOST_REPETITIONS)


@jit
def _advance(
    work: _Workspace,
    x: Array,
    paths: tuple[int, int],
    inputs: Array,
    start: float,
    end: float,
    key: Any,
    cancelled: Array,
) -> bool:
    clear_fault(work.fault)
    for first in range(paths[0], paths[1], BLOCK):
        lanes = min(BLOCK, paths[1] - first)
        load_block(x, first, lanes, work.rows)
        load_block(inputs, first, lanes, work.inputs)
        seed_block(key, first, lanes, work.words)
        fill(work.clock[_LOOK_AHEAD], lanes, end - start)
        fill(work.clock[_FAULT], lanes, 0.0)
        for lane in range(lanes):
            work.paths[lane] = first + lane
            work.clock[_NOW, lane] = end if math.isnan(work.rows[0, lane]) else start
        _run_block(work, lanes, x, inputs.shape[1] > 1, start, end, cancelled)
        if is_fatal(work.fault):
            break
    return has_fault(work.fault)


class Gillespie:
    """Exact simulation of one process."""

    entry = staticmethod(_advance)

    def __init__(self, process: JumpProcess) -> None:
        self.process = process
        self._step = _Step(process).formula()

    def memory(self, states: Array, time: float) -> Array:
        """Return no rows, since exact paths need to remember nothing."""
        return states[:0]

    def new_workspace(self) -> _Workspace:
        system = self.process.system
        rows = aligned(self._step.size, STRIDE)
        return _Workspace(
            formula=self._step.address(STRIDE),
            rows=rows,
            clock=rows[len(system.states) :],
            words=rows[-STREAM_ROWS:].view(np.uint64),
            inputs=aligned(len(system.inputs), STRIDE),
            paths=np.zeros(STRIDE, np.int64),
            fault=new_fault(self.process),
        )
