"""The particles' weights, and systematic resampling."""

import math

import numpy as np

from epiuq.calibration.likelihoods.families import FAMILIES, Multinomial, log_density
from epiuq.checks import Array
from epiuq.engine import jitable

_ROUNDING = 4e-15
_MOST_SLOTS = 2**13
_MULTINOMIAL = FAMILIES.index(Multinomial)
_MEAN, _SCALE, _LOG_WEIGHT = range(3)  # the columns of the memo


def new_memo(particles: int) -> Array:
    """Allocate slots for the weights that have been computed. Many particles predict the same number of events."""
    return np.empty((min(2 ** (particles - 1).bit_length(), _MOST_SLOTS), _LOG_WEIGHT + 1))


@jitable
def _is_same(first: float, second: float) -> bool:
    """Allow for rounding, by which the same number of events gives different sums of their fractions."""
    return abs(first - second) <= _ROUNDING * abs(second)


@jitable
def add_log_weights(
    family: int, y: float, means: Array, scales: Array, memo: Array, log_weights: Array
) -> None:
    """Add each particle's log density of one observation."""
    mask = np.uint64(len(memo) - 1)
    for slot in range(len(memo)):
        memo[slot, _MEAN] = math.nan
    for i in range(means.size):
        # A sample with no trials left needs no mean, which may then be 0/0.
        mean = 0.0 if math.isnan(means[i]) and scales[i] == 0 and family == _MULTINOMIAL else means[i]
        if not abs(mean) < math.inf:
            log_weights[i] = -math.inf
            continue
        known = memo[np.uint64(min(abs(mean), 1e15) * 997) & mask]
        if not (_is_same(known[_MEAN], mean) and _is_same(known[_SCALE], scales[i])):
            known[_MEAN] = mean
            known[_SCALE] = scales[i]
            value = log_density(family, y, mean, scales[i])
            known[_LOG_WEIGHT] = -math.inf if math.isnan(value) else value
        log_weights[i] += known[_LOG_WEIGHT]


@jitable
def resample(log_weights: Array, offset: float, ancestors: Array) -> tuple[float, float]:
    """Fill in the ancestors, and return the log of the mean weight and the effective number of particles."""
    highest = -math.inf
    for value in log_weights:
        highest = max(highest, value)
    if highest == -math.inf:
        return highest, 0.0
    weights = log_weights
    total = squares = 0.0
    for i in range(weights.size):
        weights[i] = math.exp(log_weights[i] - highest)
        total += weights[i]
        squares += weights[i] ** 2
    # Each parent marks the place of its first child. That needs no branch, which could not be predicted.
    for i in range(ancestors.size):
        ancestors[i] = 0
    spacing = ancestors.size / total
    cumulative = 0.0
    for parent in range(weights.size):
        first_child = math.ceil(cumulative * spacing - offset)
        if first_child < ancestors.size and weights[parent]:
            ancestors[first_child] = parent
        cumulative += weights[parent]
    for i in range(1, ancestors.size):
        ancestors[i] = max(ancestors[i], ancestors[i - 1])
    return highest + math.log(total / weights.size), total**2 / squares
