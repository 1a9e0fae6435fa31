"""Residuals of the Euler-Maruyama scheme between observations that have no error."""

import math

from epiuq.checks import Array
from epiuq.compiled.cache import jit
from epiuq.compiled.formula import call
from epiuq.compiled.likelihood import condition


@jit
def euler_innovations(
    step: int,
    observe: int,
    p: Array,
    x: Array,
    times: Array,
    values: Array,
    substeps: int,
    floors: Array,
    work: Array,
    out: Array,
) -> None:
    """Fill out[time, series] with five numbers, for x holding the states and then their covariance.

    They are the observation minus its prediction and the variance of that; the same two given the earlier
    series at that time; and the series' value one observation before. What is not observed is carried by
    a Kalman filter, and with all states observed these are the plain Euler residuals. `floors` are tiny
    variances that let a state without noise follow its observations.
    """
    size, series = floors.size, values.shape[1]
    moved, observed, predicted, gain = work[0], work[1], work[2], work[3]
    t = 0.0
    for n in range(len(times)):
        call(observe, t, x, p, observed)
        for j in range(series):
            out[n, j, 4] = observed[j]
        p[-1] = (times[n] - t) / substeps
        for k in range(substeps):
            call(step, t + k * p[-1], x, p, moved)
            for i in range(x.size):
                x[i] = moved[i]
        t = times[n]
        call(observe, t, x, p, observed)
        cell = size
        for i in range(size):
            predicted[i] = x[i]
            x[cell] += floors[i]
            cell += size - i
        for j in range(series):
            out[n, j, 0], out[n, j, 1] = values[n, j] - observed[j], observed[series + j]
            if not math.isnan(values[n, j]):
                gradient, innovation = observed[2 * series + j * size :], out[n, j, 0]
                for i in range(size):
                    innovation -= gradient[i] * (x[i] - predicted[i])
                out[n, j, 2], out[n, j, 3] = innovation, condition(x, size, gradient, gain, innovation, 0.0)
