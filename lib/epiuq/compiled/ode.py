"""Solving a system for many samples at once.

Arrays of inputs are shaped (input, sample), and results (time, variable, sample).
"""

import functools
import math
from typing import Any

import numpy as np
import sympy as sp

from epiuq.checks import Array
from epiuq.compiled.blocks import Ensemble, integrate
from epiuq.compiled.events import Guards
from epiuq.compiled.formula import Formula, built_once, formula
from epiuq.compiled.machine import aligned
from epiuq.compiled.schemes import explicit_step, implicit_step
from epiuq.compiled.stepping import CLOCK, EXHAUSTED, STIFF, Solver
from epiuq.compiled.windows import sum_windows, window_grid
from epiuq.model.guards import guarded, readings
from epiuq.model.logarithms import in_logarithms
from epiuq.model.switches import roots_in, switch_times
from epiuq.model.system import System

# Samples in a block, which share their steps. Its row i is at [i * lanes, (i + 1) * lanes), so work vectorises.
LANES = 64
WIDE = 320  # which leaves fewer steps to choose
_FEW_STATES = 16  # a wide block of more would not fit the cache
STEP_BUDGET = 5_000_000  # beyond one for each output time
_TINY = 1e-100  # where one state underflows, those below this go on in logarithms


def _seed(starts: Array) -> float:
    """The size against which the first step of a state that starts from zero is measured."""
    sizes = np.abs(starts)
    smallest = sizes[sizes > 0].min(initial=np.inf)
    return float(1e-12 * smallest) if smallest < np.inf else 1e-30


class Dynamics:
    """A system's formulas and its solver. Only the first `checked` states have their error controlled."""

    def __init__(self, system: System, checked: int | None) -> None:
        self.system = system
        self.checked = checked
        self.size = len(system.states)
        self.windows = system.windows_by_row
        self.counts = np.isin(np.arange(self.size), list(self.windows))
        self.drift = formula(system.drift, system.states, system.inputs)
        self.initial = formula(system.initial, (), system.inputs)
        self.outputs = formula(system.outputs, system.states, system.inputs)
        switches = switch_times(system.drift + system.noise_terms, system.states)
        self.switches = formula(switches, (), system.inputs)
        self._guarded, self._guards = guarded(system)
        self._locked_drift = formula(self._guarded.drift, system.states, self._guarded.inputs)
        self.has_been_stiff = False
        self.lanes = self._lanes()

    def _lanes(self) -> int:
        """A sample's own events, switches and kinks become short steps for all in its block."""
        system = self.system
        if self._guards or roots_in(system.drift, system.states):
            return 1
        is_smooth = not self.switches.size and not any(rate.has(sp.Min, sp.Max) for rate in system.drift)
        return WIDE if is_smooth and self.size <= _FEW_STATES else LANES

    def __reduce__(self) -> tuple[Any, ...]:
        return dynamics, (self.system, self.checked) if self.checked else (self.system,)

    @built_once
    def _explicit(self) -> Formula:
        return explicit_step(self._guarded, self.checked or self.size)

    @built_once
    def _implicit(self) -> Formula:
        return implicit_step(self._guarded, self.checked or self.size)

    @built_once
    def _readings(self) -> Formula:
        return formula(readings(self._guarded, self._guards), self.system.states, self._guarded.inputs)

    def start(self, inputs: Array) -> Array:
        return self.initial(0.0, (), inputs)

    def solver(self, starts: Array, horizon: float, rtol: float, lanes: int, budget: int) -> Solver:
        """The implicit step is left out until a run has needed it, which changes no result."""
        return Solver(
            drift=self._locked_drift.address(lanes),
            explicit=self._explicit.address(lanes),
            implicit=self._implicit.address(lanes) if self.has_been_stiff else 0,
            switches=self.switches.address(lanes) if self.switches.size else 0,
            lanes=lanes,
            size=self.size * lanes,
            rtol=float(rtol),
            seed=_seed(starts),
            horizon=float(horizon),
            budget=budget,
            p=aligned(1, len(self._guarded.inputs) * lanes)[0],
            work=aligned(2, self._explicit.size * lanes),
            switch_times=np.zeros(self.switches.size * lanes),
            clock=np.zeros(1, (np.record, CLOCK)),
        )

    def guards(self) -> Guards | None:
        if not (count := len(self._guards)):
            return None
        return Guards(
            read=self._readings.address(),
            drift=self._locked_drift.address(),
            first_mode=len(self.system.inputs),
            kinds=np.array([guard.kind for guard in self._guards], np.int64),
            zeros=np.zeros(count),
            before=np.zeros((4, count)),
            now=np.zeros((4, count)),
            trial=np.zeros((4, count)),
            below=np.zeros(self.size),
            above=np.zeros(self.size),
        )

    def solve(
        self, times: Array, inputs: Array, rtol: float, lanes: int = WIDE, starts: Array | None = None
    ) -> Array:
        """Solve from `starts` or the initial values. Samples that fail are NaN from then on."""
        grid = window_grid(times, self.windows)
        starts = self.start(inputs) if starts is None else starts
        pieces = self._follow(0.0, starts, grid, inputs, rtol, min(lanes, self.lanes))
        return self.with_outputs(sum_windows(pieces, grid, times, self.windows), times, inputs)

    def solve_one(self, times: Array, inputs: Array, rtol: float, start: Array | None = None) -> Array:
        """For a single sample, shaped (time, variable)."""
        starts = None if start is None else start[:, None]
        return self.solve(times, inputs.reshape(-1, 1), rtol, lanes=1, starts=starts)[..., 0]

    def allocate(self, times: Array, samples: int) -> Array:
        return np.empty((len(times), self.size + self.outputs.size, samples))

    def with_outputs(self, values: Array, times: Array, inputs: Array) -> Array:
        """Fill the rows after the states."""
        if self.outputs.size:
            states = values[:, : self.size].swapaxes(0, 1)
            values[:, self.size :] = self.outputs(times[:, None], states, inputs).swapaxes(0, 1)
        return values

    def _run(
        self, origin: float, starts: Array, times: Array, inputs: Array, rtol: float, lanes: int
    ) -> Ensemble:
        blocks = math.ceil(inputs.shape[1] / lanes)
        ensemble = Ensemble(
            inputs=np.require(inputs, float, ["C", "W"]),
            starts=np.require(starts, float, ["C", "W"]),
            origin=float(origin),
            times=np.array(times, float),
            counts=self.counts,
            values=self.allocate(times, inputs.shape[1]),
            outcomes=np.zeros(blocks, np.int64),
            sunk_at=np.zeros(blocks),
        )
        while True:
            solver = self.solver(starts[:, :WIDE], times[-1], rtol, lanes, STEP_BUDGET + len(times))
            integrate(solver, self.guards(), ensemble)
            if STIFF not in ensemble.outcomes:
                return ensemble
            self.has_been_stiff = True

    def _follow(
        self, origin: float, starts: Array, times: Array, inputs: Array, rtol: float, lanes: int
    ) -> Array:
        """Solve, and go back to the blocks that ran out of steps or of a float's range."""
        run = self._run(origin, starts, times, inputs, rtol, lanes)
        for block in np.flatnonzero((run.outcomes == EXHAUSTED) | (run.sunk_at < times[-1])):
            own = slice(block * lanes, (block + 1) * lanes)
            if run.outcomes[block] != EXHAUSTED:
                self._go_on_in_logarithms(run, own, run.sunk_at[block], rtol, lanes)
            elif lanes > 1:  # one sample must not take the others with it
                run.values[..., own] = self._follow(origin, starts[:, own], times, inputs[:, own], rtol, 1)
        return run.values

    def _go_on_in_logarithms(
        self, run: Ensemble, own: slice, handover: float, rtol: float, lanes: int
    ) -> None:
        """Where that fails, something flows into the tiny states, so how tiny they were does not matter."""
        inputs = run.inputs[:, own]
        later = run.times > handover
        earlier = np.append(run.times[~later], handover)
        before = self._run(run.origin, run.starts[:, own], earlier, inputs, rtol, lanes)
        starts = before.values[-1, : self.size]
        tiny = (starts < _TINY).any(axis=1) & ~(starts <= 0).any(axis=1) & ~self.counts
        if not tiny.any():
            return
        starts[tiny] = np.log(starts[tiny])
        logged = dynamics(in_logarithms(self.system, tuple(np.array(self.system.states)[tiny])))
        # The logarithms are in the hundreds, and it is their absolute error that counts.
        tight = max(1e-3 * rtol, 1e-13)
        values = logged._follow(handover, starts, run.times[later], inputs, tight, min(lanes, logged.lanes))
        with np.errstate(all="ignore"):
            values[:, tiny] = np.exp(values[:, tiny])
        plain = run.values[later, : self.size, own]
        run.values[later, : self.size, own] = np.where(np.isfinite(values).all(axis=(0, 1)), values, plain)


@functools.lru_cache(maxsize=128)
def dynamics(system: System, checked: int | None = None) -> Dynamics:
    return Dynamics(system, checked)
