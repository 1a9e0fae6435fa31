"""The log-likelihood of observations: from the ODE solution, or from a Kalman filter if there is noise.

The filter is the continuous-discrete extended one. Between observations the solver carries the mean
and the covariance's upper triangle together; at an observation, each series updates them in turn.
"""

import math
from typing import NamedTuple

from epiuq.checks import Array
from epiuq.compiled.cache import jit
from epiuq.compiled.formula import call
from epiuq.compiled.runge_kutta import STEP_BUDGET, advance

_LOG_ROOT_TWO_PI = 0.5 * math.log(2 * math.pi)


class Likelihood(NamedTuple):
    """Addresses of formulas, the data, and work arrays that belong to one thread."""

    initial: int
    switches: int
    drift: int
    observe: int  # gives each series' mean, then each scale, then for a filter each mean's gradient
    states: int
    control: tuple[float, float, float]
    rows: Array  # where the unknowns go in `inputs`
    times: Array
    values: Array  # (time, series)
    covariates: Array  # (time, column); they go at the end of `inputs`
    families: Array
    inputs: Array
    work: Array
    switch_times: Array
    observed: Array
    scratch: Array  # (2, state)
    history: Array  # (time, state and covariance) after each observation


@jit
def _log_density(family: int, y: float, mean: float, scale: float) -> float:
    if family == 0:
        return -0.5 * ((y - mean) / scale) ** 2 - math.log(scale) - _LOG_ROOT_TWO_PI
    mean = max(mean, 1e-300)
    if family == 1:
        return -0.5 * (math.log(y / mean) / scale) ** 2 - math.log(scale * y) - _LOG_ROOT_TWO_PI
    if family == 2 or scale > 1e9:  # beyond this the gamma functions cancel, and the limit is Poisson
        return y * math.log(mean) - mean - math.lgamma(y + 1)
    ways = math.lgamma(y + scale) - math.lgamma(scale) - math.lgamma(y + 1)
    return ways + y * math.log(mean / (mean + scale)) - scale * math.log1p(mean / scale)


@jit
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


@jit
def _filter_step(
    family: int, y: float, mean: float, scale: float, x: Array, gradient: Array, scratch: Array
) -> float:
    """Lognormal errors are linearised in the logarithm; counts are taken as normal with the same variance."""
    size, predicted = scratch.shape[1], scratch[0]
    innovation, variance, unit = y - mean, scale * scale, 1.0
    if family and not mean > 0:
        return -math.inf
    if family == 1:
        innovation, variance, unit = mean * math.log(y / mean), (mean * scale) ** 2, y / mean
    elif family:
        variance = mean + (family == 3) * mean * mean / scale
    for i in range(size):
        innovation -= gradient[i] * (x[i] - predicted[i])
    variance = condition(x, size, gradient, scratch[1], innovation, variance)
    return -0.5 * (innovation * innovation / variance + math.log(variance * unit * unit)) - _LOG_ROOT_TWO_PI


@jit
def log_likelihood(problem: Likelihood, unknowns: Array, count: int) -> float:
    """Of the first `count` observation times. NaN means that the solver failed."""
    p, x, observed, size = problem.inputs, problem.work[0], problem.observed, problem.states
    series, columns = problem.values.shape[1], problem.covariates.shape[1]
    for i in range(unknowns.size):
        p[problem.rows[i]] = unknowns[i]
    call(problem.initial, 0.0, observed, p, x)
    call(problem.switches, 0.0, x, p, problem.switch_times)
    t, h, budget, total = 0.0, 0.05 * problem.times[-1], STEP_BUDGET, 0.0
    for n in range(count):
        end = problem.times[n]
        h, budget = advance(
            problem.drift, p, problem.work, 1, problem.switch_times, t, end, h, budget, problem.control
        )
        if budget < 0 or math.isnan(x[0]):
            return math.nan
        t = end
        for i in range(columns):
            p[p.size - columns + i] = problem.covariates[n, i]
        call(problem.observe, t, x, p, observed)
        for i in range(size):
            problem.scratch[0, i] = x[i]
        for j in range(series):
            family, y, mean, scale = (
                problem.families[j],
                problem.values[n, j],
                observed[j],
                observed[series + j],
            )
            if math.isnan(y):
                continue
            if not scale > 0:
                return -math.inf
            if x.size > size:
                total += _filter_step(
                    family, y, mean, scale, x, observed[2 * series + j * size :], problem.scratch
                )
            else:
                total += _log_density(family, y, mean, scale)
        for i in range(x.size):
            problem.history[n, i] = x[i]
    return total
