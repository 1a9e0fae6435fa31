"""Gillespie's direct method (1977) as a formula that repeats in place, with a path in each SIMD lane.

With the total rate a = Σ a_k, the time to the next event is exponential with mean 1/a, and the event is k
with probability a_k/a. Rates that change with time are handled exactly by thinning (Lewis and Shedler,
1979): a is replaced by an upper bound over a short look-ahead, and a candidate event is then dropped with
the probability that the bound overstates. A path that would pass a breakpoint stops there and draws anew,
which is exact because the exponential distribution has no memory.
"""

import math

import numpy as np
import sympy as sp

from epiuq.checks import Array, InputError
from epiuq.engine.codegen.formula import Formula, formula
from epiuq.engine.codegen.machine import aligned
from epiuq.engine.codegen.program import Program, Value, larger
from epiuq.engine.jumps.faults import CheckedRates, checked_rates, describe_fault, place
from epiuq.engine.jumps.intervals import Interval, upper_bounds
from epiuq.engine.ode.step_control import MARGIN
from epiuq.engine.sde.normals import STREAM_ROWS, logarithm, next_bits, seed_streams, uniform
from epiuq.model.algebra import TIME
from epiuq.model.jumps import OUTSIDE, JumpProcess
from epiuq.model.switches import switch_times, with_discontinuities_at
from epiuq.parallel import stop_if_cancelled

MAX_EVENTS = 5e9  # in one run
_NOW, _LOOK_AHEAD, _TOTAL_RATE, _FAULT, _STREAM = range(5)  # the rows that follow the states and counts
_MIDDLE = sp.Symbol("(middle of the interval)")
_CHUNK = 1024  # paths that are stepped together
_STRIDE = _CHUNK + 8  # rows a power of two apart would compete for the same lines of the cache
_CANDIDATES_AHEAD = 4.0  # a look-ahead that holds more than these is halved, which tightens the bound
_SHORTEST_LOOK_AHEAD = 1e-13  # of the time
_QUADRATURE_STEPS = 64  # the least for each interval, where a count integrates a function of time
_GAUSS = ((0.5 - math.sqrt(0.15), 5 / 18), (0.5, 8 / 18), (0.5 + math.sqrt(0.15), 5 / 18))
_FEWEST_REPETITIONS = 8  # between two looks at which paths have arrived
_MOST_REPETITIONS = 512
_BOUND_ROUNDING = 1e-6  # the fraction by which rounding may take a rate above its bound
_ABOVE_BOUND = 2  # as a fault; a faulty rate is one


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
        bits, self.stream = next_bits(self.stream)
        return uniform(bits, 52)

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
            fault = apply("where", apply("logical_and", is_candidate, is_above), _ABOVE_BOUND, fault)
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


class Gillespie:
    """Exact simulation of one process."""

    def __init__(self, process: JumpProcess) -> None:
        self.process = process
        self._step = _Step(process).formula()

    def memory(self, states: Array, time: float) -> Array:
        """Return no rows, since exact paths need to remember nothing."""
        return states[:0]

    def advance(self, x: Array, inputs: Array, start: float, end: float, rng: np.random.Generator) -> str:
        """Carry the paths on as `JumpSimulator.advance` does."""
        size, paths = x.shape
        inputs = np.broadcast_to(inputs, (len(inputs), paths))
        first_fault = ""
        for first in range(0, paths, _CHUNK):
            own = slice(first, first + _CHUNK)
            count = x[:, own].shape[1]
            extra = np.repeat([[start], [end - start], [0.0], [0.0]], count, axis=1)
            rows = np.vstack([x[:, own], extra, seed_streams(rng, count)])
            self._run(rows, inputs[:, own], start, end)
            faulty = np.flatnonzero(rows[size + _FAULT])
            if faulty.size:
                first_fault = first_fault or self._describe(rows[:, faulty[0]], inputs[:, first + faulty[0]])
                rows[:, faulty] = np.nan
            x[:, own] = rows[:size]
        return first_fault

    def _describe(self, path: Array, inputs: Array) -> str:
        size = len(self.process.system.states)
        if path[size + _FAULT] == _ABOVE_BOUND:
            where = place(self.process, path[size + _NOW], path[:size])
            raise InputError(f"exact jumps cannot bound how these rates change with time, {where}; pass dt")
        return describe_fault(self.process, path[size + _NOW], path[:size], inputs)

    def _run(self, rows: Array, inputs: Array, start: float, end: float) -> None:
        """Repeat the step, gathering the paths that have not arrived into the first lanes from time to time."""
        size = len(self.process.system.states)
        lanes = aligned(len(rows), _STRIDE)
        lane_inputs = aligned(len(inputs), _STRIDE)
        running = np.flatnonzero(~np.isnan(rows[0]))
        repetitions = 1
        steps = 0
        while running.size:
            stop_if_cancelled()
            block = lanes[:, : running.size]
            block[:] = rows[:, running]
            lane_inputs[:, : running.size] = inputs[:, running]
            self._step.code(_STRIDE)((repetitions, running.size, start, end), lanes, lane_inputs, lanes)
            rows[:, running] = block
            now, _, total_rate, fault = block[size : size + _STREAM]
            steps += repetitions * max(running.size, 64)
            if steps > MAX_EVENTS:
                raise InputError(
                    f"the exact paths have taken billions of events by t = {now.min():g}; pass dt"
                )
            is_running = (now < end) & (fault == 0)
            running = running[is_running]
            expected = total_rate[is_running] @ (end - now[is_running]) / max(running.size, 1)
            repetitions = int(min(_FEWEST_REPETITIONS + expected, _MOST_REPETITIONS))
