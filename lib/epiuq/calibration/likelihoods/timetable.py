"""The times at which a filter's particles stop, and the windows that are open between them."""

from typing import NamedTuple, Self

import numpy as np

from epiuq.checks import Array
from epiuq.engine import window_grid, window_starts


class Timetable(NamedTuple):
    """Each open window of a count has a slot, in which a particle adds up the pieces of that count."""

    times: Array
    first_rows: Array  # the rows of the data at times[k] are from first_rows[k] to first_rows[k + 1]
    counts: Array  # for each slot, the row of its count
    restarts: Array  # (time, slot): whether a window opens in that slot, at the time before
    slots: Array  # (time, count): the slot of the window that is observed then

    @classmethod
    def of(cls, observed: Array, windows: dict[int, float], stops: Array | tuple[()] = ()) -> Self:
        """Stop at the times of the data's rows, where their windows open, and at any further `stops`."""
        distinct = np.unique(observed)
        times = np.union1d(window_grid(distinct, windows), stops)
        times = times[times <= distinct[-1]]
        counts: list[int] = []
        openings = []
        slots = np.zeros((len(times), len(windows)), np.int64)
        for count, (row, length) in enumerate(windows.items()):
            starts = window_starts(distinct, length)
            busy_until: dict[int, float] = {}
            for start in np.unique(starts):
                slot = next((slot for slot, end in busy_until.items() if end <= start), len(counts))
                counts += [row] * (slot == len(counts))
                ends = distinct[starts == start]
                busy_until[slot] = ends[-1]
                openings.append((times.searchsorted(start, "right"), slot))
                slots[times.searchsorted(ends), count] = slot
        restarts = np.zeros((len(times) + 1, len(counts)), bool)
        for opening in openings:
            restarts[opening] = True
        first_rows = np.append(observed.searchsorted(times), len(observed))
        return cls(times, first_rows, np.array(counts, np.int64), restarts, slots)
