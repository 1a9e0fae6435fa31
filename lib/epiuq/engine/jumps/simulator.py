"""Paths of a jump process, exact or in steps, with the checks that its input needs."""

import functools
import itertools
from dataclasses import replace
from typing import Any

import numpy as np
import sympy as sp

from epiuq.checks import Array, InputError, listed
from epiuq.engine.history import History, Recording
from epiuq.engine.jumps.euler_multinomial import EulerMultinomial
from epiuq.engine.jumps.gillespie import MAX_EVENTS, Gillespie
from epiuq.engine.ode.system import compile_system
from epiuq.engine.sde.step_size import check_step_count
from epiuq.model.jumps import AS_INDIVIDUALS, JumpProcess, are_shares

_SCOUTS = 8  # samples whose mean-field solution estimates the number of events


class JumpSimulator:
    """One process, simulated exactly if dt is None and otherwise in Euler-multinomial steps.

    Paths under way are an array x[row, path]. Its rows are the states, the counts, and the method's memory.
    A path that meets a faulty rate becomes NaN.
    """

    def __init__(self, process: JumpProcess, dt: float | None) -> None:
        self.process = process
        self.dt = dt
        self.compiled = compile_system(process.system)
        self._method = Gillespie(process) if dt is None else EulerMultinomial(process, dt)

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

    def advance(self, x: Array, inputs: Array, start: float, end: float, rng: np.random.Generator) -> str:
        """Carry paths from `start` to `end` in place, and describe the first fault if there is one.

        `inputs` has one column, or one for each path. The counts gather what happens.
        """
        return self._method.advance(x, inputs, start, end, rng) if end > start else ""

    def paths(
        self, times: Array, inputs: Array, rng: np.random.Generator, history: History | None = None
    ) -> tuple[Array, str]:
        """Simulate a path for each column of `inputs`. Return values[time, variable, sample] and the first fault."""
        compiled = self.compiled
        inputs = np.require(inputs, float, ["C", "W"])
        recording = Recording(compiled, times, inputs.shape[1], history)
        x = self.start(inputs, history)
        faults = []
        intervals = itertools.pairwise([recording.origin, *recording.ahead.tolist()])
        for piece, (start, end) in zip(recording.pieces, intervals):
            faults.append(self.advance(x, inputs, start, end, rng))
            piece[:] = x[: compiled.size]
            x[self.process.size : compiled.size] = 0
        return compiled.with_outputs(recording.values(), times, inputs), next(filter(None, faults), "")


@functools.lru_cache(maxsize=64)
def jump_simulator(process: JumpProcess, dt: float | None) -> JumpSimulator:
    """Return the simulator of a process. Models that differ only in their values get the same one."""
    return JumpSimulator(process, dt)
