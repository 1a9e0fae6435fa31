"""The particles of a filter, and the times at which they stop."""

import copy

import numpy as np

from epiuq.checks import Array
from epiuq.engine import JumpSimulator, window_grid, window_starts
from epiuq.parallel import run_tasks

_PARTICLES_IN_A_TASK = 5000


class Cloud:
    """Paths at one time. Counts are running totals, and `opened` has those totals at each open window's start."""

    def __init__(self, events: JumpSimulator, inputs: Array, particles: int) -> None:
        self.events = events
        self.inputs = inputs
        self.time = 0.0
        self.x = np.repeat(events.start(inputs), particles, axis=1)
        self.opened: dict[float, Array] = {}

    def select(self, chosen: Array) -> "Cloud":
        """Return a copy that has these particles."""
        selected = copy.copy(self)
        selected.x = self.x.take(chosen, axis=1)
        selected.opened = {time: totals.take(chosen, axis=1) for time, totals in self.opened.items()}
        return selected

    def advance(self, end: float, rng: np.random.Generator) -> str:
        """Simulate up to `end`, in parallel if there are many particles, and describe the first fault."""
        start = self.time
        self.time = end
        count = self.x.shape[1] // _PARTICLES_IN_A_TASK
        if count < 2:
            return self.events.advance(self.x, self.inputs, start, end, rng)
        parts = [part.copy() for part in np.array_split(self.x, count, axis=1)]
        generators = rng.spawn(count)

        def advance(index: int) -> str:
            return self.events.advance(parts[index], self.inputs, start, end, generators[index])

        faults = list(run_tasks(advance, range(count), None, "filtering"))
        self.x = np.hstack(parts)
        return next(filter(None, faults), "")

    def open_windows(self, forget_before: float) -> None:
        """Note the running totals now, and forget those of windows that have closed."""
        self.opened = {time: totals for time, totals in self.opened.items() if time >= forget_before}
        self.opened[self.time] = self.x[self.events.process.size : self.events.compiled.size].copy()

    def values(self, starts: list[float]) -> Array:
        """Return the states, and each count since the start of its window."""
        values = self.x[: self.events.compiled.size].copy()
        for count, start in enumerate(starts):
            if start in self.opened:
                values[self.events.process.size + count] -= self.opened[start][count]
        return values


class Timetable:
    """The times at which particles must stop: to be observed, because a window opens, or at further `stops`."""

    def __init__(self, times: Array, windows: dict[int, float], stops: Array | tuple[()] = ()) -> None:
        self.grid: list[float] = np.union1d(window_grid(times, windows), stops).tolist()
        starts = np.reshape([window_starts(times, length) for length in windows.values()], (-1, len(times)))
        self.starts: dict[float, list[float]] = dict(zip(times.tolist(), starts.T.tolist()))
        self._openings = set(starts[starts > 0].tolist())
        self._longest = max(windows.values(), default=0.0) * (1 + 1e-9)

    def leave(self, cloud: Cloud) -> None:
        """Before the particles go on, open the windows that start at their time."""
        if cloud.time in self._openings:
            cloud.open_windows(forget_before=cloud.time - self._longest)
