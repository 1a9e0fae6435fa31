"""Finite differences, for the derivatives that cannot be had in closed form."""

from collections.abc import Callable
from typing import Any

import numpy as np

from epiuq.checks import Array

Batched = Callable[[Array], Array]  # from points[point, coordinate] to values[point, ...]
_ALL_BUT_ZERO = 1e-10  # of a typical size; an optimiser stops about this far from a bound
_SIZE_AT_ZERO = 1e-2  # of a typical size


def batched(function: Callable[[Array], Any]) -> Batched:
    """Turn a function of one point into a function of many."""
    return lambda points: np.array([function(point) for point in points])


def relative_steps(x: Array, fraction: float, sizes: Array) -> Array:
    """Return steps in proportion to x, or to its typical size where it is all but zero."""
    return fraction * np.where(np.abs(x) > _ALL_BUT_ZERO * sizes, np.abs(x), _SIZE_AT_ZERO * sizes)


def finite_differences(function: Batched, x: Array, steps: Array, *, central: bool = True) -> Array:
    """Estimate the Jacobian at x, with a last axis for the coordinates.

    The central difference (f(x + h) − f(x − h))/2h has an error of order h². Where the function is not finite
    on one side, as at the edge of its domain, the one-sided difference on the other side is used. With
    `central=False` all differences are forward ones, which have an error of order h and cost half as much.
    """
    shifts = np.diag(steps)
    points = np.vstack([x + shifts, x - shifts if central else x])
    values = np.moveaxis(function(points), 0, -1)
    above, below = np.split(values, [len(x)], axis=-1)
    with np.errstate(all="ignore"):
        jacobian = (above - below) / (2 * steps if central else steps)
        if not central or np.isfinite(jacobian).all():
            return jacobian
        centre = function(x[None])[0][..., None]
        one_sided = np.where(np.isfinite(above), above - centre, centre - below) / steps
    return np.where(np.isfinite(jacobian), jacobian, one_sided)
