"""The time at which each path first meets a condition, and what the spacing of the reported times loses of it.

The loss is estimated as in Richardson extrapolation, by looking again at only every second time. For a noisy
path, the crossings that go unseen shrink with the square root of the spacing (Broadie, Glasserman and Kou, 1997).
"""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import sympy as sp
from scipy.interpolate import PchipInterpolator

from epiuq.checks import Array, warn
from epiuq.results.events import Event, bisect

_NOISY_GROWTH = math.sqrt(2)  # of the loss, when the spacing doubles
_SMOOTH_GROWTH = 8.0  # the interpolant is of order three
_FEWEST_PATHS = 3  # that are missed, below which chance may explain them
_NEGLIGIBLE = 1e-3  # of the spacing, for times that hardly vary between paths


class Loss(NamedTuple):
    """What the spacing of the times loses, beside the sampling error of the same number."""

    time_error: float  # of the mean time, where a path that never meets the condition counts as the last time
    time_standard_error: float
    missed: float  # the fraction of the paths that meet it unseen
    missed_standard_error: float


def _first_reported(event: Event, times: Array, values: Mapping[str, Array], paths: int) -> Array:
    holds = np.broadcast_to(event.holds(times[:, None], values), (len(times), paths))
    return np.where(holds.any(axis=0), times[holds.argmax(axis=0)], np.inf)


def _interpolated(event: Event, times: Array, values: Mapping[str, Array], paths: int) -> Array:
    """Look wherever one of the comparisons changes sides. A monotone cubic cannot overshoot into a false crossing."""
    first = _first_reported(event, times, values, paths)
    if len(times) < 2:
        return first
    cubics = {name: PchipInterpolator(times, np.nan_to_num(own)).c for name, own in values.items()}
    for part in event.comparisons:
        sides = np.broadcast_to(event.holds(times[:, None], values, part), (len(times), paths))
        cells, columns = np.nonzero(np.diff(sides, axis=0) & (times[:-1, None] < first))

        def holds(now: Array, part: sp.Rel | None, cells: Array = cells, columns: Array = columns) -> Array:
            between = {
                name: np.polyval(own[:, cells, columns], now - times[cells]) for name, own in cubics.items()
            }
            return event.holds(now, between, part)

        before = sides[cells, columns]
        changes = bisect(lambda now: holds(now, part) != before, times[cells], times[cells + 1])  # noqa: B023
        np.minimum.at(first, columns, np.where(holds(changes, None), changes, np.inf))
    return first


def first_times(
    event: Event, times: Array, values: Mapping[str, Array], paths: int, is_smooth: bool
) -> Array:
    """Return each path's first time, or infinity, from the values[name][time, path] that the event uses."""
    return (_interpolated if is_smooth else _first_reported)(event, times, values, paths)


def every_second(times: Array) -> Array:
    """Return the rows of every second time, with the first and the last."""
    return np.union1d(np.arange(0, len(times), 2), len(times) - 1)


def loss(times: Array, found: Array, coarse: Array, is_smooth: bool) -> Loss:
    """Estimate the loss from the first times at all the times, and at every second one."""
    growth = _SMOOTH_GROWTH if is_smooth else _NOISY_GROWTH
    capped = np.minimum(found, times[-1])
    delays = np.minimum(coarse, times[-1]) - capped
    if is_smooth:
        time_error = np.abs(delays).mean() / (growth - 1)
    else:  # waiting for the next reported time costs half a spacing, and so shrinks faster than the rest
        spacings = np.diff(times, prepend=times[0])[np.searchsorted(times, capped)]
        waiting = np.mean(spacings / 2 * np.isfinite(found))
        time_error = waiting + max(delays.mean() - waiting, 0) / (growth - 1)
    met = np.isfinite(found).mean()
    return Loss(
        time_error=float(time_error),
        time_standard_error=float(capped.std() / math.sqrt(len(found))),
        missed=float(min(abs(met - np.isfinite(coarse).mean()) / (growth - 1), 1 - met)),
        missed_standard_error=math.sqrt(met * (1 - met) / len(found)),
    )


def warn_of_loss(lost: Loss, times: Array, paths: int, is_smooth: bool) -> None:
    """Warn if the spacing loses more than sampling does."""
    causes = []
    if lost.time_error > max(lost.time_standard_error, _NEGLIGIBLE * np.ptp(times) / len(times)):
        causes.append(
            f"the first times are {'off' if is_smooth else 'late'} by about {lost.time_error:.2g} on average, where "
            f"their sampling error is {lost.time_standard_error:.2g}"
        )
    if lost.missed > max(lost.missed_standard_error, _FEWEST_PATHS / paths):
        causes.append(f"about {lost.missed:.1%} of the paths meet the condition unseen between two times")
    if len(times) < 3:
        causes = ["with fewer than three times, nothing is known of the paths in between"]
    if causes:
        warn(f"the reported times are too far apart: {', and '.join(causes)}. Ask for more times")
