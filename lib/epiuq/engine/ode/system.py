"""Solving a system for many samples at once.

Arrays of inputs are shaped (input, sample), and results (time, variable, sample).
"""

import functools
import math
from typing import Any

import numpy as np
import sympy as sp

from epiuq.checks import Array
from epiuq.engine.codegen.formula import Formula, cached_formula, formula
from epiuq.engine.codegen.machine import aligned
from epiuq.engine.ode.banded import solve_banded
from epiuq.engine.ode.breakpoints import all_breakpoints
from epiuq.engine.ode.ensemble import Ensemble, integrate
from epiuq.engine.ode.events import Guards
from epiuq.engine.ode.rosenbrock import rosenbrock_step
from epiuq.engine.ode.runge_kutta import runge_kutta_step
from epiuq.engine.ode.step_control import CONTROLLER, NEEDS_ROSENBROCK, STEP_LIMIT, Solver
from epiuq.engine.windows import sum_windows, window_grid
from epiuq.model.guards import guard_values, guarded
from epiuq.model.logarithms import in_logarithms
from epiuq.model.switches import fractional_powers, switch_times
from epiuq.model.system import System
from epiuq.parallel import cancellation_flag

# The SIMD lanes of a block, which has a sample in each. Its row i is at [i * lanes, (i + 1) * lanes).
LANES = 64
WIDE_LANES = 320  # which leaves fewer steps to choose
_FEW_STATES = 16  # a wide block of more would not fit the cache
MAX_STEPS = 5_000_000  # beyond one for each output time
_MANY_STATES = 150  # from here on, compiling whole steps takes longer than a few solutions by LSODA
_TINY = 1e-100  # where one state underflows, those below this go on in logarithms


def _zero_state_scale(starts: Array) -> float:
    """Return the size against which the first step of a state that starts from zero is measured."""
    sizes = np.abs(starts)
    smallest = sizes[sizes > 0].min(initial=np.inf)
    return float(1e-12 * smallest) if smallest < np.inf else 1e-30


class CompiledSystem:
    """A system's formulas and its solver. Only the first `controlled` states have their error controlled."""

    def __init__(self, system: System, controlled: int | None) -> None:
        self.system = system
        self.controlled = controlled
        self.size = len(system.states)
        self.windows = system.windows_by_row
        self.counts = np.isin(np.arange(self.size), list(self.windows))
        self.drift = formula(system.drift, system.states, system.inputs)
        self.initial = formula(system.initial, (), system.inputs)
        self.outputs = formula(system.outputs, system.states, system.inputs)
        switches = switch_times(system.drift + system.noise_terms, system.states)
        self.switches = formula(switches, (), system.inputs)
        self._guarded, self._guards = guarded(system)
        self._modal_drift = formula(self._guarded.drift, system.states, self._guarded.inputs)
        self.needs_rosenbrock = False
        self.lanes = self._lanes()

    def _lanes(self) -> int:
        """Choose the SIMD lanes of a block. One sample's events and kinks would mean short steps for all of them."""
        system = self.system
        if self._guards or fractional_powers(system.drift, system.states):
            return 1
        is_smooth = not self.switches.size and not any(rate.has(sp.Min, sp.Max) for rate in system.drift)
        return WIDE_LANES if is_smooth and self.size <= _FEW_STATES else LANES

    def __reduce__(self) -> tuple[Any, ...]:
        return compile_system, (self.system, self.controlled) if self.controlled else (self.system,)

    @cached_formula
    def _runge_kutta(self) -> Formula:
        return runge_kutta_step(self._guarded, self.controlled or self.size)

    @cached_formula
    def _rosenbrock(self) -> Formula:
        return rosenbrock_step(self._guarded, self.controlled or self.size)

    @cached_formula
    def _guard_values(self) -> Formula:
        return formula(guard_values(self._guarded, self._guards), self.system.states, self._guarded.inputs)

    def start(self, inputs: Array) -> Array:
        return self.initial(0.0, (), inputs)

    def solver(self, starts: Array, horizon: float, rtol: float, lanes: int, max_steps: int) -> Solver:
        """Allocate a solver for one thread. The Rosenbrock step is compiled only once a run has needed it."""
        return Solver(
            drift=self._modal_drift.address(lanes),
            runge_kutta=self._runge_kutta.address(lanes),
            rosenbrock=self._rosenbrock.address(lanes) if self.needs_rosenbrock else 0,
            switches=self.switches.address(lanes) if self.switches.size else 0,
            lanes=lanes,
            size=self.size * lanes,
            rtol=float(rtol),
            zero_state_scale=_zero_state_scale(starts),
            horizon=float(horizon),
            max_steps=max_steps,
            p=aligned(1, len(self._guarded.inputs) * lanes)[0],
            work=aligned(2, self._runge_kutta.size * lanes),
            switch_times=np.zeros(self.switches.size * lanes),
            controller=np.zeros(1, (np.record, CONTROLLER)),
            cancelled=cancellation_flag(),
        )

    def solver_at(self, inputs: Array, starts: Array, horizon: float, rtol: float, max_steps: int) -> Solver:
        """Allocate a solver with a lane for each column of `inputs`, for a loop that drives it by itself."""
        solver = self.solver(starts, horizon, rtol, inputs.shape[1], max_steps)
        solver.p[: inputs.size] = inputs.ravel()
        return solver

    def upgraded(self, solver: Solver) -> Solver | None:
        """Return the solver with the Rosenbrock step if it has stopped for lack of that, and otherwise None."""
        if solver.rosenbrock or not solver.controller["needs_rosenbrock"][0]:
            return None
        self.needs_rosenbrock = True
        return solver._replace(rosenbrock=self._rosenbrock.address(solver.lanes))

    @property
    def has_guards(self) -> bool:
        """Whether the system has switches that must be found by event location."""
        return bool(self._guards)

    def guards(self) -> Guards | None:
        if not (count := len(self._guards)):
            return None
        return Guards(
            evaluate=self._guard_values.address(),
            drift=self._modal_drift.address(),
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
        self, times: Array, inputs: Array, rtol: float, lanes: int = WIDE_LANES, starts: Array | None = None
    ) -> Array:
        """Solve from `starts` or the initial values. Samples that fail are NaN from then on."""
        grid = window_grid(times, self.windows)
        starts = self.start(inputs) if starts is None else starts
        is_large = self.size >= _MANY_STATES and not self._guards and inputs.shape[1] < WIDE_LANES
        if is_large:
            pieces = self._integrate_each(starts, grid, inputs, rtol)
        else:
            pieces = self._integrate(0.0, starts, grid, inputs, rtol, min(lanes, self.lanes))
        return self.with_outputs(sum_windows(pieces, grid, times, self.windows), times, inputs)

    def solve_or_give_up(self, times: Array, inputs: Array, rtol: float, lanes: int, max_steps: int) -> Array:
        """Solve like `solve`, but let a block fail after `max_steps`, and let a state that underflows stay zero."""
        grid = window_grid(times, self.windows)
        run = self._run(0.0, self.start(inputs), grid, inputs, rtol, min(lanes, self.lanes), max_steps)
        return self.with_outputs(sum_windows(run.values, grid, times, self.windows), times, inputs)

    def solve_one(self, times: Array, inputs: Array, rtol: float, start: Array | None = None) -> Array:
        """Solve for a single sample, and return values[time, variable]."""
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

    def breakpoints(self, inputs: Array, end: float) -> Array:
        """Return one sample's breakpoints, with 0 and `end`."""
        return all_breakpoints(self.system, self.switches, inputs, end)

    def _integrate_each(self, starts: Array, times: Array, inputs: Array, rtol: float) -> Array:
        """Solve a large system one sample at a time, by LSODA or, where that fails, by the compiled steps."""
        values = self.allocate(times, inputs.shape[1])
        for sample in range(inputs.shape[1]):
            breakpoints = self.breakpoints(inputs[:, sample], times[-1])
            solved = solve_banded(self.system, starts[:, sample], times, inputs[:, sample], rtol, breakpoints)
            if solved is None:
                own = slice(sample, sample + 1)
                solved = self._integrate(0.0, starts[:, own], times, inputs[:, own], rtol, 1)[
                    :, : self.size, 0
                ]
            values[:, : self.size, sample] = solved
        return values

    def _run(
        self,
        origin: float,
        starts: Array,
        times: Array,
        inputs: Array,
        rtol: float,
        lanes: int,
        max_steps: int = MAX_STEPS,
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
            underflow_time=np.zeros(blocks),
        )
        while True:
            solver = self.solver(starts[:, :WIDE_LANES], times[-1], rtol, lanes, max_steps + len(times))
            integrate(solver, self.guards(), ensemble)
            if NEEDS_ROSENBROCK not in ensemble.outcomes:
                return ensemble
            self.needs_rosenbrock = True

    def _integrate(
        self, origin: float, starts: Array, times: Array, inputs: Array, rtol: float, lanes: int
    ) -> Array:
        """Solve, and go back to the blocks that ran out of steps or of a float's range."""
        run = self._run(origin, starts, times, inputs, rtol, lanes)
        for block in np.flatnonzero((run.outcomes == STEP_LIMIT) | (run.underflow_time < times[-1])):
            own = slice(block * lanes, (block + 1) * lanes)
            if run.outcomes[block] != STEP_LIMIT:
                self._continue_in_logarithms(run, own, run.underflow_time[block], rtol, lanes)
            elif lanes > 1:  # one sample must not take the others with it
                run.values[..., own] = self._integrate(origin, starts[:, own], times, inputs[:, own], rtol, 1)
        return run.values

    def _continue_in_logarithms(
        self, run: Ensemble, own: slice, handover: float, rtol: float, lanes: int
    ) -> None:
        """Solve a block again from `handover`, with its tiny states in logarithms.

        Where that fails, something flows into the tiny states, so how tiny they were does not matter.
        """
        inputs = run.inputs[:, own]
        later = run.times > handover
        earlier = np.append(run.times[~later], handover)
        before = self._run(run.origin, run.starts[:, own], earlier, inputs, rtol, lanes)
        starts = before.values[-1, : self.size]
        tiny = (starts < _TINY).any(axis=1) & ~(starts <= 0).any(axis=1) & ~self.counts
        if not tiny.any():
            return
        starts[tiny] = np.log(starts[tiny])
        logged = compile_system(in_logarithms(self.system, tuple(np.array(self.system.states)[tiny])))
        # The logarithms are in the hundreds, and it is their absolute error that counts.
        tight = max(1e-3 * rtol, 1e-13)
        values = logged._integrate(
            handover, starts, run.times[later], inputs, tight, min(lanes, logged.lanes)
        )
        with np.errstate(all="ignore"):
            values[:, tiny] = np.exp(values[:, tiny])
        plain = run.values[later, : self.size, own]
        run.values[later, : self.size, own] = np.where(np.isfinite(values).all(axis=(0, 1)), values, plain)


@functools.lru_cache(maxsize=128)
def compile_system(system: System, controlled: int | None = None) -> CompiledSystem:
    """Return the compiled form of a system. Models that differ only in their values get the same one."""
    return CompiledSystem(system, controlled)
