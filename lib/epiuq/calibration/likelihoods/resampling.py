"""The compiled parts of a particle filter: the particles' weights, and systematic resampling."""

import math

from epiuq.calibration.likelihoods.families import log_density
from epiuq.checks import Array
from epiuq.engine import jit

MEMO_SHAPE = (509, 3)  # slots for weights that have been computed; most particles predict one of a few values
_MEAN, _SCALE, _LOG_WEIGHT = range(3)  # the columns of the memo


@jit
def add_log_weights(
    family: int, y: float, means: Array, scales: Array, memo: Array, log_weights: Array
) -> None:
    """Add each particle's log density of one observation."""
    for slot in range(len(memo)):
        memo[slot, _MEAN] = math.nan
    for i in range(means.size):
        if not abs(means[i]) < 1e15:
            log_weights[i] = -math.inf
            continue
        known = memo[int(abs(means[i]) * 997) % len(memo)]
        if known[_MEAN] != means[i] or known[_SCALE] != scales[i]:
            known[_MEAN] = means[i]
            known[_SCALE] = scales[i]
            known[_LOG_WEIGHT] = log_density(family, y, means[i], scales[i])
        log_weights[i] += known[_LOG_WEIGHT]


@jit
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
    parent = 0
    cumulative = weights[0]
    for i in range(ancestors.size):
        while cumulative <= (i + offset) * total / ancestors.size and parent < weights.size - 1:
            parent += 1
            cumulative += weights[parent]
        ancestors[i] = parent
    return highest + math.log(total / weights.size), total**2 / squares
