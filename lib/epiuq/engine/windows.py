"""Counts over trailing windows.

A solver restarts each count from zero at every time of a grid, and a window is the sum of its pieces.
The difference of two running totals would lose a small count late in a large epidemic.
"""

import numpy as np

from epiuq.checks import Array


def window_starts(times: Array, length: float) -> Array:
    """Return the time at which each window opens. One within rounding of one of the times is moved onto it."""
    starts = (times - length).clip(0)
    following = times[np.searchsorted(times, starts * (1 - 1e-12))]
    return np.where(following - starts <= 1e-12 * starts, following, starts)


def window_grid(times: Array, windows: dict[int, float]) -> Array:
    """Return the times, together with the starts of their windows after t = 0."""
    for_counts = [window_starts(times, length) for length in windows.values()]
    starts = np.concatenate([[], *for_counts])
    return np.union1d(times, starts[starts > 0]) if windows else times


def sum_windows(pieces: Array, grid: Array, times: Array, windows: dict[int, float]) -> Array:
    """Take values shaped (grid, row, ...) to the times, summing each count's pieces over its window."""
    if not windows and np.array_equal(grid, times):
        return pieces
    ends = np.searchsorted(grid, times)
    values = pieces[ends]
    for row, length in windows.items():
        firsts = np.searchsorted(grid, window_starts(times, length), side="right")
        for n, (first, end) in enumerate(zip(firsts, ends)):
            values[n, row] = pieces[first : end + 1, row].sum(axis=0)
    return values
