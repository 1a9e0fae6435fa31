"""Coordinates without bounds, in which a sampler can move freely. A *position* in them stands for a *point*."""

import math
from typing import NamedTuple, Self

import numpy as np
from scipy import special

from epiuq.checks import Array
from epiuq.compiled.cache import jit


class Supports(NamedTuple):
    """Each unknown's bounds, which may be infinite, and work arrays."""

    lower: Array
    upper: Array
    point: Array
    stretch: Array  # d point / d position
    bend: Array  # d log(stretch) / d position

    @classmethod
    def between(cls, lower: Array, upper: Array | float = np.inf) -> Self:
        return cls(
            lower=np.array(lower, float),
            upper=np.full(len(lower), upper, float),
            point=np.zeros(len(lower)),
            stretch=np.zeros(len(lower)),
            bend=np.zeros(len(lower)),
        )

    def position(self, points: Array) -> Array:
        """The inverse of `to_point`, along the last axis."""
        with np.errstate(all="ignore"):
            shares = (points - self.lower) / (self.upper - self.lower)
            two_sided = special.logit(shares.clip(1e-12, 1 - 1e-12))
            one_sided = np.log(np.minimum(points - self.lower, self.upper - points).clip(1e-300))
        sides = np.isfinite(self.lower).astype(int) + np.isfinite(self.upper)
        return np.choose(sides, [points, one_sided, two_sided])


@jit
def to_point(supports: Supports, position: Array) -> float:
    """Fill the work arrays, by the logistic or exponential function. Returns the log of the Jacobian."""
    log_jacobian = 0.0
    for i in range(position.size):
        lower = supports.lower[i]
        upper = supports.upper[i]
        if lower > -math.inf and upper < math.inf:
            share = 1 / (1 + math.exp(-position[i]))
            supports.point[i] = lower + (upper - lower) * share
            supports.stretch[i] = (upper - lower) * share / (1 + math.exp(position[i]))
            supports.bend[i] = 1 - 2 * share
            log_jacobian += np.log(supports.stretch[i])
        elif lower > -math.inf or upper < math.inf:
            supports.stretch[i] = math.exp(position[i]) * (1 if lower > -math.inf else -1)
            supports.point[i] = (lower if lower > -math.inf else upper) + supports.stretch[i]
            supports.bend[i] = 1.0
            log_jacobian += position[i]
        else:
            supports.point[i] = position[i]
            supports.stretch[i] = 1.0
            supports.bend[i] = 0.0
    return log_jacobian
