"""Paths of a jump process, exact or in steps, with the checks that its input needs."""

import functools
import itertools
import threading
from dataclasses import replace
from typing import Any

import numpy as np
import sympy as sp

from epiuq.checks import Array, InputError, listed
from epiuq.engine.blocks import draw_keys
from epiuq.engine.history import History, Recording
from epiuq.engine.jumps.euler_multinomial import LARGEST, EulerMultinomial
from epiuq.engine.jumps.faults import describe_fault
from epiuq.engine.jumps.gillespie import MAX_EVENTS, Gillespie
from epiuq.engine.ode.system import compile_system
from epiuq.engine.sde.step_size import check_step_count
from epiuq.model.jumps import AS_INDIVIDUALS, JumpProcess, are_shares
from epiuq.parallel import cancellation_flag, interruptibly, stop_if_cancelled

_SCOUTS = 8  # samples whose mean-field solution estimates the number of events


class JumpSimulator:
    """One process, simulated exactly if dt is None and otherwise in Euler-multinomial steps.

    It is a `MarkovProcess`. A path that meets a faulty rate becomes NaN.
    """

    def __init__(self, process: JumpProcess, dt: float | None) -> None:
        if process.noises and dt is None:
            raise InputError(
                "with jumps=True, white noise on a rate becomes gamma noise, which is drawn in steps. Pass dt, or "
                "pass model.without_noise() for exact jumps"
            )
        self.process = process
        self.dt = dt
        self.bounded: list[int] = []
        self.compiled = compile_system(process.system)
        self._method = Gillespie(process) if dt is None else EulerMultinomial(process, dt)
        self.entry = self._method.entry
        self._local = threading.local()

    def __reduce__(self) -> tuple[Any, ...]:
        return jump_simulator, (self.process, self.dt)

    def start(self, inputs: Array, history: History | None = None) -> Array:
        """Return the paths at t = 0, rounded to whole individuals, or else at the end of their history."""
        size = self.process.size
        if history is None:
            states = self.compiled.start(inputs)[:size]
            individuals = states[self.process.is_moved] = np.round(states[self.process.is_moved])
            states[:, ~(individuals >= 0).all(axis=0)] = np.nan
        else:
            states = history.pieces[-1, :size]
        memory = self._method.memory(states, history.times[-1] if history else 0.0)
        if history and history.memory is not None and history.memory.shape == memory.shape:
            memory = history.memory
        return np.vstack([states, np.zeros((len(self.process.counted), states.shape[1])), memory])

    def check(self, inputs: Array, end: float, paths: int) -> None:
        """Refuse states that are not individuals, and a run that would take too long. `inputs` is a pilot."""
        self._check_starts(self.compiled.start(inputs)[: self.process.size])
        if self.dt is not None:
            check_step_count(end, self.dt)
        elif (events := max(paths, 64) * self._mean_field_events(inputs, end)) > MAX_EVENTS:
            raise InputError(
                f"an exact run would take about {events:.1g} events, and the limit is {MAX_EVENTS:.0g}. Pass dt for "
                f"Euler-multinomial steps, whose cost does not grow with the population, or ask for fewer paths"
            )

    def _check_starts(self, starts: Array) -> None:
        names = np.array(self.process.system.states[: self.process.size])[self.process.is_moved]
        starts = starts[self.process.is_moved]
        if (is_impossible := ~(np.round(starts) >= 0).any(axis=1)).any():
            raise InputError(f"the initial value of {listed(names[is_impossible])} is negative or undefined")
        is_fractional = (np.abs(starts - np.round(starts)) > 1e-9).any(axis=1)
        vanishes = is_fractional & (np.round(starts) == 0).all(axis=1)
        is_refused = is_fractional if are_shares(starts) else vanishes
        if is_refused.any():
            shown = (f"{name} = {x:.6g}" for name, x in zip(names[is_refused], starts[is_refused, 0]))
            raise InputError(
                f"with jumps the states are whole numbers of individuals, but at the start {listed(shown)}. "
                f"{AS_INDIVIDUALS}"
            )

    def _mean_field_events(self, inputs: Array, end: float) -> float:
        """Integrate the total rate along the differential equation. Where that fails, the run itself will tell."""
        system = self.process.system.without_counts()
        counting = replace(
            system,
            states=(*system.states, sp.Symbol("(events)")),
            drift=(*system.drift, sp.Add(*self.process.rates)),
            initial=(*system.initial, sp.S.Zero),
        )
        times = np.linspace(0, end, 9)
        events = compile_system(counting).solve_or_give_up(times, inputs[:, :_SCOUTS], 1e-3, 8, 10_000)[:, -1]
        return float(events.max(axis=0, initial=0, where=np.isfinite(events)).mean())

    def workspace(self, inputs: Array, stops: Array) -> Any:
        """Return this thread's work arrays."""
        if not hasattr(self._local, "workspace"):
            self._local.workspace = self._method.new_workspace()
        return self._local.workspace

    def describe_fault(self, workspace: Any, inputs: Array) -> str:
        """Describe the fault of the last advance."""
        return describe_fault(self.process, workspace.fault, inputs)

    def _fill(self, recording: Recording, x: Array, inputs: Array, rng: np.random.Generator) -> str:
        """Carry the paths through the recording's times, and describe the first fault if there is one."""
        size = self.process.size
        moved = np.flatnonzero(self.process.is_moved)
        workspace = self.workspace(inputs, recording.ahead)
        intervals = itertools.pairwise([recording.origin, *recording.ahead.tolist()])
        fault = ""
        for piece, (start, end), key in zip(
            recording.pieces, intervals, draw_keys(rng, len(recording.ahead))
        ):
            if end > start and self.entry(
                workspace, x, (0, x.shape[1]), inputs, start, end, key, cancellation_flag()
            ):
                described = self.describe_fault(workspace, inputs)
                fault = fault or described
            stop_if_cancelled()
            has_blown_up = (x[moved] >= LARGEST).any(axis=0)
            if has_blown_up.any():
                x[:, has_blown_up] = np.nan
                fault = (
                    fault or f"a state has grown beyond what can be counted by t = {end:g}; check the rates"
                )
            piece[:] = x[: self.compiled.size]
            x[size : self.compiled.size] = 0
        return fault

    def paths(
        self, times: Array, inputs: Array, rng: np.random.Generator, history: History | None = None
    ) -> tuple[Array, str]:
        """Simulate a path for each column of `inputs`. Return values[time, variable, sample] and the first fault."""
        compiled = self.compiled
        inputs = np.require(inputs, float, ["C", "W"])
        recording = Recording(compiled, times, inputs.shape[1], history)
        x = np.ascontiguousarray(self.start(inputs, history))
        fault = interruptibly(lambda: self._fill(recording, x, inputs, rng))
        return compiled.with_outputs(recording.values(), times, inputs), fault


@functools.lru_cache(maxsize=64)
def jump_simulator(process: JumpProcess, dt: float | None) -> JumpSimulator:
    """Return the simulator of a process. Models that differ only in their values get the same one."""
    return JumpSimulator(process, dt)
