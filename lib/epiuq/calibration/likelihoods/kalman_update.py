"""The measurement update of the extended Kalman filter (Särkkä and Solin, 2019, section 10.6).

The vector x holds the mean m, and then the upper triangle of the covariance P by rows. An observation
y = h(x) + e, whose error e has the variance r and whose gradient is H, updates them by

    v = y − h(m),   S = H P Hᵀ + r,   m ← m + P Hᵀ v/S,   P ← P − P Hᵀ H P/S.

v is the innovation and S its variance. Several series at one time are taken in turn, so that no matrix
has to be inverted.
"""

import math

from epiuq.checks import Array
from epiuq.engine import copy, jitable


@jitable
def _update(x: Array, gradient: Array, gain: Array, innovation: float, variance: float) -> float:
    """Condition the mean and covariance on one observation, and return the variance of its innovation."""
    size = gain.size
    for i in range(size):
        gain[i] = 0.0
    cell = size
    for i in range(size):
        for j in range(i, size):
            gain[i] += x[cell] * gradient[j]
            if j > i:
                gain[j] += x[cell] * gradient[i]
            cell += 1
    for i in range(size):
        variance += gradient[i] * gain[i]
    if variance > 0:
        cell = size
        for i in range(size):
            x[i] += gain[i] * innovation / variance
            for j in range(i, size):
                x[cell] -= gain[i] * gain[j] / variance
                cell += 1
    return variance


@jitable
def assimilate(x: Array, jacobian: Array, residuals: Array, variances: Array, work: Array) -> None:
    """Update x on all the series that are observed at one time, whose gradients are the rows of `jacobian`.

    `residuals` comes in as y − h(m), or NaN for a series that is not observed, and `variances` as the
    errors' variances. They go out as the innovations and their variances, given the earlier series.
    `work` has two rows as long as the state.
    """
    predicted = work[0]
    copy(x, predicted)
    for j in range(residuals.size):
        if math.isnan(residuals[j]):
            continue
        for i in range(predicted.size):
            residuals[j] -= jacobian[j, i] * (x[i] - predicted[i])
        variances[j] = _update(x, jacobian[j], work[1], residuals[j], variances[j])
