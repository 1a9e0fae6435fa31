"""Unconstrained coordinates, in which a sampler can move freely (Stan Reference Manual, "Constraint Transforms").

A position z stands for the point a + (b − a) logistic(z) between two bounds, and for a + exp(z) above one.
"""

import math
from typing import NamedTuple, Self

import numpy as np

from epiuq.checks import Array
from epiuq.engine import jit

_ON_A_BOUND = 1e-12  # of the width: how far inside a point on a bound is taken to be


class Transform(NamedTuple):
    """Each unknown's bounds, which may be infinite, and work arrays."""

    lower: Array
    upper: Array
    point: Array
    transform_derivative: Array  # d point / d position
    log_jacobian_gradient: Array  # d log(transform_derivative) / d position

    @classmethod
    def between(cls, lower: Array, upper: Array | float = np.inf) -> Self:
        return cls(
            lower=np.array(lower, float),
            upper=np.full(len(lower), upper, float),
            point=np.zeros(len(lower)),
            transform_derivative=np.zeros(len(lower)),
            log_jacobian_gradient=np.zeros(len(lower)),
        )

    def constrained(self, position: Array) -> Array:
        """Return the point that one position stands for."""
        constrain(self, position)
        return self.point.copy()

    def unconstrain(self, points: Array) -> Array:
        """Map points to their positions, along the last axis. This is the inverse of `constrain`."""
        with np.errstate(all="ignore"):
            width = self.upper - self.lower
            above_lower = np.where(points > self.lower, points - self.lower, _ON_A_BOUND * width)
            below_upper = np.where(points < self.upper, self.upper - points, _ON_A_BOUND * width)
            two_sided = np.log(above_lower / below_upper)
            one_sided = np.log(np.minimum(points - self.lower, self.upper - points).clip(1e-300))
        sides = np.isfinite(self.lower).astype(int) + np.isfinite(self.upper)
        return np.choose(sides, [points, one_sided, two_sided])


@jit
def constrain(transform: Transform, position: Array) -> float:
    """Map a position to its point, filling the work arrays, and return the log of the Jacobian determinant."""
    log_jacobian = 0.0
    for i in range(position.size):
        lower = transform.lower[i]
        upper = transform.upper[i]
        if lower > -math.inf and upper < math.inf:
            fraction = 1 / (1 + math.exp(-position[i]))
            transform.point[i] = lower + (upper - lower) * fraction
            transform.transform_derivative[i] = (upper - lower) * fraction / (1 + math.exp(position[i]))
            transform.log_jacobian_gradient[i] = 1 - 2 * fraction
            log_jacobian += np.log(transform.transform_derivative[i])
        elif lower > -math.inf or upper < math.inf:
            transform.transform_derivative[i] = math.exp(position[i]) * (1 if lower > -math.inf else -1)
            transform.point[i] = (lower if lower > -math.inf else upper) + transform.transform_derivative[i]
            transform.log_jacobian_gradient[i] = 1.0
            log_jacobian += position[i]
        else:
            transform.point[i] = position[i]
            transform.transform_derivative[i] = 1.0
            transform.log_jacobian_gradient[i] = 0.0
    return log_jacobian
