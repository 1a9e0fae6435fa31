"""Residuals of the Euler-Maruyama scheme between observations that have no error.

What is not observed is carried by a Kalman filter. With all states observed, these are the plain residuals.
"""

import math
from typing import NamedTuple

from epiuq.checks import Array
from epiuq.compiled.cache import jit
from epiuq.compiled.calls import call, copy
from epiuq.compiled.kalman import condition

VALUE, VARIANCE, GRADIENT = range(3)  # the columns of `observed`; the gradient takes one for each state


class Residuals(NamedTuple):
    """Each is shaped (time, series)."""

    innovation: Array  # the observation minus its prediction
    variance: Array
    own_innovation: Array  # the same two, given the earlier series at that time
    own_variance: Array
    earlier: Array  # the series' value one observation before


class EulerFilter(NamedTuple):
    initial: int  # the addresses of formulas
    step: int
    observe: int
    times: Array
    values: Array
    substeps: int
    floors: Array  # tiny variances, which let a state without noise follow its observations
    p: Array  # the inputs, and last the step
    x: Array  # the states, and then their covariance
    moved: Array
    observed: Array
    predicted: Array
    gain: Array


@jit
def euler_residuals(run: EulerFilter, out: Residuals) -> None:
    x = run.x
    size = run.floors.size
    t = 0.0
    call(run.initial, t, x, run.p, x)
    for n in range(len(run.times)):
        call(run.observe, t, x, run.p, run.observed)
        for j in range(len(run.observed)):
            out.earlier[n, j] = run.observed[j, VALUE]
        h = run.p[-1] = (run.times[n] - t) / run.substeps
        for k in range(run.substeps):
            call(run.step, t + k * h, x, run.p, run.moved)
            copy(run.moved, x)
        t = run.times[n]
        call(run.observe, t, x, run.p, run.observed)
        copy(x, run.predicted)
        diagonal = size
        for i in range(size):
            x[diagonal] += run.floors[i]
            diagonal += size - i
        for j in range(len(run.observed)):
            innovation = out.innovation[n, j] = run.values[n, j] - run.observed[j, VALUE]
            out.variance[n, j] = run.observed[j, VARIANCE]
            if math.isnan(run.values[n, j]):
                continue
            gradient = run.observed[j, GRADIENT:]
            for i in range(size):
                innovation -= gradient[i] * (x[i] - run.predicted[i])
            out.own_innovation[n, j] = innovation
            out.own_variance[n, j] = condition(x, size, gradient, run.gain, innovation, 0.0)
