"""Euler-multinomial steps (Bretó et al., 2009), whose cost does not grow with the population.

The rates are held fixed over a step h. If the flows out of a compartment of n individuals have the rates
a_k, then each individual leaves with probability 1 − exp(−h Σ a_k/n), by a flow that is chosen in proportion
to a_k. That multinomial is drawn as a binomial for each flow in turn. A flow from outside brings a Poisson
number. So no compartment ever goes negative. A rate with noise of the relative intensity s is first multiplied
by a gamma variate of mean one and variance s²/h.

The step is part of the model. Steps end at the multiples of dt and at each path's own switches, and nowhere
else. A time within a step is reached by drawing that step in parts. Each part has the rates of the step's
start, and takes from those who were present then and have not yet left. The parts add up to the whole step's
distribution, so a path does not depend on when it is looked at.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import sympy as sp

from epiuq.checks import Array
from epiuq.engine.blocks import BLOCK, STRIDE, load_block, seed_block, store_block
from epiuq.engine.codegen.calls import call
from epiuq.engine.codegen.elementary import expm1
from epiuq.engine.codegen.formula import Formula, formula
from epiuq.engine.codegen.jit import jit, jitable
from epiuq.engine.codegen.machine import aligned
from epiuq.engine.codegen.program import UNFUSED, Program, Value, larger
from epiuq.engine.jumps.faults import (
    FAULTY_RATE,
    checked_rates,
    clear_fault,
    has_fault,
    new_fault,
    note_fault,
)
from epiuq.engine.jumps.variates import POISSON_TRIALS, Variates, draw_binomials, draw_gammas, new_variates
from epiuq.engine.ode.step_control import MARGIN
from epiuq.model.jumps import OUTSIDE, JumpProcess
from epiuq.model.switches import switch_times

LARGEST = 2.0**53  # individuals; a float cannot count beyond this, so such a path has blown up
_SAME_TIME = 1e-7  # of a step: two times that are closer differ only by rounding
_NOT_DRAWN = -1.0  # in place of a noise's multiplier, at the start of a step
_SHAPES = (1e-100, 1e24)  # beyond these, a gamma variate of mean one is zero or one
_FAULT, _STEP_END, _PART_END, _CHANCES = range(4)  # the rows of a plan, as `_Step.plan` lists them


class _Step:
    """Records one part of a step. A block's rows are a path's, and then its present time.

    A path remembers its states at the step's start, the time of that start, those in each state who were there
    then and have not left, and each noise's multiplier.
    """

    def __init__(self, process: JumpProcess, dt: float) -> None:
        self.process = process
        self.dt = dt
        self.program = program = Program()
        self.apply = program.apply
        *_, self.end = program.rows("scalar", 3)
        size = process.size
        lengths = [size, len(process.counted), size, 1, size, len(process.noises), 1]
        rows = iter(program.rows("state", sum(lengths)))
        parts = [[next(rows) for _ in range(length)] for length in lengths]
        self.states, self.counts, self.opening, (self.start,), self.staying, self.multipliers, (self.now,) = (
            parts
        )
        self.first = self.start + (_SAME_TIME * dt + MARGIN * self.start)

    def _at_opening(self, expressions: Sequence[sp.Expr]) -> list[Value]:
        system = self.process.system
        own = formula(tuple(expressions), system.states[: self.process.size], system.inputs)
        return own.inline(self.first, self.opening, self.program.rows("input", len(system.inputs)))

    def _step_end(self) -> Value:
        apply = self.apply
        process = self.process
        end = (apply("floor", self.first / self.dt) + 1) * self.dt
        terms = process.rates + tuple(noise.variance for noise in process.noises)
        for time in self._at_opening(switch_times(terms, process.system.states[: process.size])):
            is_next = apply("logical_and", apply("less_equal", self.first, time), time < end)
            end = apply("where", is_next, time, end)
        return end

    def shapes(self) -> Formula:
        """Record the shape of each noise's gamma variate, or zero where the step has its multiplier."""
        apply = self.apply
        length = self._step_end() - self.start
        variances = self._at_opening([noise.variance for noise in self.process.noises])
        shapes = []
        for variance, multiplier in zip(variances, self.multipliers):
            shape = apply("minimum", larger(length / variance, self.program.value(_SHAPES[0])), _SHAPES[1])
            is_wanted = apply("logical_and", multiplier < 0, self.now < self.end)
            shapes.append(apply("where", is_wanted, shape, 0))
        return Formula(self.program, shapes, repeats=True)

    def _with_noise(self) -> list[Value]:
        """Return the rates and then the increments, each with its noisy parts multiplied."""
        terms = self._at_opening(self.process.rates + self.process.increments)
        for noise, multiplier in zip(self.process.noises, self.multipliers):
            parts = noise.rates + noise.increments
            for index, part in enumerate(self._at_opening(parts)):
                if parts[index] != 0:
                    terms[index] = (
                        self.apply("subtract", terms[index], part, detail=UNFUSED) + part * multiplier
                    )
        return terms

    def _weights(self, rates: list[Value], span: Value) -> list[tuple[Value, Value]]:
        """Return the odds for and against each flow, for someone whom the earlier flows have not taken."""
        sources = self.process.sources
        weights = []
        for event, (rate, source) in enumerate(zip(rates, sources)):
            if source == OUTSIDE:
                weights.append(
                    (self.apply("minimum", rate * span, LARGEST), self.program.value(POISSON_TRIALS))
                )
                continue
            rivals = [other for other, own in enumerate(sources) if own == source]
            total = self.program.combine("add", (rates[other] for other in rivals))
            of_staying = total / expm1(total * span / self.opening[source])
            later = (rates[other] for other in rivals if other > event)
            weights.append((rate, self.program.combine("add", [of_staying, *later])))
        return weights

    def plan(self) -> Formula:
        """Record the fault, the ends of the step and of this part, two rows for each flow, and the increments.

        A flow has the chance of its rarer outcome, and whether that outcome is to stay.
        """
        apply = self.apply
        flows = len(self.process.rates)
        terms = self._with_noise()
        rates, fault = checked_rates(self.process, terms[:flows], self.opening)
        fault = apply("where", self.now < self.end, fault, 0)
        step_end = self._step_end()
        part_end = apply("where", step_end < self.end - _SAME_TIME * self.dt, step_end, self.end)
        part_end = apply("where", fault > 0, self.end, larger(part_end, self.now))
        span = apply("where", fault > 0, 0, part_end - self.now)
        chances = []
        mirrored = []
        for rate, (leaving, staying) in zip(rates, self._weights(rates, span)):
            is_possible = rate * span > 0
            chance = apply("minimum", leaving, staying) / (leaving + staying)
            chances.append(apply("where", is_possible, chance, 0))
            mirrored.append(apply("where", apply("logical_and", is_possible, leaving > staying), 1, 0))
        return Formula(
            self.program, [fault, step_end, part_end, *chances, *mirrored, *terms[flows:]], repeats=True
        )

    def _counts_after(self, events: list[Value], increments: list[Value], span: Value) -> list[Value]:
        counts = []
        for count, counted, increment in zip(self.counts, self.process.counted, increments):
            amounts = [number for number, own in zip(events, counted) if own] or [span]
            amount = self.program.combine("add", amounts)
            counts.append(count + self.apply("where", amount > 0, amount * increment, 0))
        return counts

    def update(self) -> Formula:
        """Record the block's rows after the part. Its inputs are the plan, and then each flow's events."""
        apply = self.apply
        process = self.process
        flows = len(process.rates)
        given = self.program.rows("input", _CHANCES + 3 * flows + len(self.counts))
        fault, step_end, part_end = given[:_CHANCES]
        events = given[-flows:]
        states = list(self.states)
        for number, source, target in zip(events, process.sources, process.targets):
            if source != OUTSIDE:
                states[source] = states[source] - number
            if target != OUTSIDE:
                states[target] = states[target] + number
        counts = self._counts_after(events, given[_CHANCES + 2 * flows : -flows], part_end - self.now)
        is_over = apply("less_equal", step_end - _SAME_TIME * self.dt, part_end)
        remembered = [*self.opening, self.start, *self.staying, *self.multipliers]
        fresh = [*states, part_end, *states, *[self.program.value(_NOT_DRAWN)] * len(self.multipliers)]
        memory = [apply("where", is_over, new, old) for new, old in zip(fresh, remembered)]
        path = [apply("where", fault > 0, math.nan, row) for row in (*states, *counts, *memory)]
        return Formula(self.program, [*path, part_end], repeats=True)


class _Workspace(NamedTuple):
    """The addresses of the step's formulas, and the arrays of one block."""

    shapes_formula: int
    plan_formula: int
    update_formula: int
    sources: Array
    rows: Array
    opening: Array  # this and the next three are parts of `rows`
    staying: Array
    multipliers: Array
    now: Array
    inputs: Array
    shapes: Array
    plan: Array
    events: Array  # the last rows of `plan`
    outside: Array  # the trials of a flow from outside
    variates: Variates
    fault: Array


@jitable
def _draw_events(work: _Workspace, lanes: int) -> None:
    flows = work.sources.size
    for flow in range(flows):
        source = work.sources[flow]
        trials = work.outside if source == OUTSIDE else work.staying[source]
        events = work.events[flow]
        draw_binomials(work.variates, trials, work.plan[_CHANCES + flow], lanes, events)
        is_mirrored = work.plan[_CHANCES + flows + flow]
        for lane in range(0 if source == OUTSIDE else lanes):
            events[lane] = trials[lane] - events[lane] if is_mirrored[lane] else events[lane]
            trials[lane] -= events[lane]


@jitable
def _take_part(work: _Workspace, first: int, lanes: int, end: float) -> bool:
    """Take each path to the end of its step, or to `end`. Return whether any has further to go."""
    scalars = (1.0, float(lanes), end)
    if len(work.shapes):
        call(work.shapes_formula, scalars, work.rows, work.inputs, work.shapes)
    for noise in range(len(work.shapes)):
        draw_gammas(work.variates, work.shapes[noise], lanes, work.multipliers[noise])
    call(work.plan_formula, scalars, work.rows, work.inputs, work.plan)
    faults = going_on = 0
    for lane in range(lanes):
        faults += work.plan[_FAULT, lane] > 0
        going_on += work.plan[_PART_END, lane] < end
    for lane in range(lanes if faults else 0):
        if work.plan[_FAULT, lane]:
            note_fault(work.fault, FAULTY_RATE, first + lane, work.opening[-1, lane], work.opening, lane)
    _draw_events(work, lanes)
    call(work.update_formula, scalars, work.rows, work.plan, work.rows)
    return going_on > 0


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
        seed_block(key, first, lanes, work.variates.words)
        for lane in range(lanes):
            work.now[lane] = end if math.isnan(work.rows[0, lane]) else start
        while not cancelled[0] and _take_part(work, first, lanes, end):
            pass
        store_block(work.rows, first, lanes, x)
    return has_fault(work.fault)


class EulerMultinomial:
    """Simulation of one process in steps of dt."""

    entry = staticmethod(_advance)

    def __init__(self, process: JumpProcess, dt: float) -> None:
        self.process = process
        step = _Step(process, dt)
        self._shapes = step.shapes()
        self._plan = step.plan()
        self._update = step.update()

    def memory(self, states: Array, time: float) -> Array:
        """Return the rows that remember a step which begins now."""
        paths = states.shape[1]
        return np.vstack(
            [states, np.full(paths, time), states, np.full((self._shapes.size, paths), _NOT_DRAWN)]
        )

    def new_workspace(self) -> _Workspace:
        process = self.process
        flows = len(process.rates)
        rows = aligned(self._update.size, STRIDE)
        ends = np.cumsum([len(process.system.states), process.size + 1, process.size, len(process.noises)])
        _, opening, staying, multipliers, (now,) = np.split(rows, ends)
        plan = aligned(self._plan.size + flows, STRIDE)
        return _Workspace(
            shapes_formula=self._shapes.address(STRIDE) if process.noises else 0,
            plan_formula=self._plan.address(STRIDE),
            update_formula=self._update.address(STRIDE),
            sources=np.array(process.sources),
            rows=rows,
            opening=opening,
            staying=staying,
            multipliers=multipliers,
            now=now,
            inputs=aligned(len(process.system.inputs), STRIDE),
            shapes=aligned(len(process.noises), STRIDE),
            plan=plan,
            events=plan[-flows:],
            outside=np.full(STRIDE, POISSON_TRIALS),
            variates=new_variates(),
            fault=new_fault(process),
        )
