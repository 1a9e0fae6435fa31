"""Coordinates without bounds, in which a Hamiltonian sampler can move freely."""

import math
from typing import NamedTuple

from epiuq.checks import Array
from epiuq.compiled.cache import jit


class Supports(NamedTuple):
    """Each unknown's bounds, which may be infinite, and work arrays."""

    lower: Array
    upper: Array
    point: Array
    stretch: Array  # d point / d position
    bend: Array  # d log(stretch) / d position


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
        elif lower > -math.inf or upper < math.inf:
            supports.stretch[i] = math.exp(position[i]) * (1 if lower > -math.inf else -1)
            supports.point[i] = (lower if lower > -math.inf else upper) + supports.stretch[i]
            supports.bend[i] = 1.0
        else:
            supports.point[i] = position[i]
            supports.stretch[i] = 1.0
            supports.bend[i] = 0.0
        log_jacobian += math.log(abs(supports.stretch[i]))
    return log_jacobian
