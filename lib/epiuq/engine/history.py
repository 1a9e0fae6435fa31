"""Paths that are known up to some time, and the record in which a simulator continues them."""

from typing import NamedTuple

import numpy as np

from epiuq.checks import Array
from epiuq.engine.ode.system import CompiledSystem
from epiuq.engine.windows import sum_windows, window_grid


class History(NamedTuple):
    """The past of some paths. Its times include every report and every opening of a window up to the last."""

    times: Array
    pieces: Array  # (time, state or count, path); a count has what it gathered since the time before
    memory: Array | None = None  # (row, path): a step that was under way at the last time


class Recording:
    """The pieces of paths that start from their initial values, or go on from a history.

    `ahead` has the times at which the simulator must stop, and `pieces` a row for it to fill at each.
    """

    def __init__(self, compiled: CompiledSystem, times: Array, paths: int, history: History | None) -> None:
        self._windows = compiled.windows
        self._times = times
        grid = window_grid(times, compiled.windows)
        past = history.times if history else np.empty(0)
        self.origin = float(past.max(initial=0))
        self.ahead = grid[grid > past.max(initial=-np.inf)]
        self._grid = np.append(past, self.ahead)
        self._all = compiled.allocate(self._grid, paths)
        self.pieces = self._all[len(past) :, : compiled.size]
        if history:
            self._all[: len(past), : compiled.size] = history.pieces

    def values(self) -> Array:
        """Return values[time, variable, path], with the rows of the outputs still to be filled."""
        return sum_windows(self._all, self._grid, self._times, self._windows)
