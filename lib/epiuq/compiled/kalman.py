"""The update of a Kalman filter. Its x holds the mean, and then the covariance's upper triangle by rows."""

from epiuq.checks import Array
from epiuq.compiled.cache import jitable


@jitable
def condition(x: Array, size: int, gradient: Array, gain: Array, innovation: float, variance: float) -> float:
    """Update mean and covariance in x on one observation with error `variance`; return the total variance."""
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
