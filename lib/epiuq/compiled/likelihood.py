"""The log-likelihood of observations: from the ODE solution, or from a Kalman filter if there is noise.

The filter is the continuous-discrete extended one. Between observations the solver carries the mean
and the covariance together; at an observation, each series updates them in turn.
"""

import math
from typing import NamedTuple

from epiuq.checks import Array
from epiuq.compiled.cache import jit, jitable
from epiuq.compiled.calls import call, copy
from epiuq.compiled.events import Guards
from epiuq.compiled.kalman import condition
from epiuq.compiled.stepping import DONE, Solver, advance, restart
from epiuq.error_models import Family

MEAN, SCALE, SLOPES = range(3)  # the columns of `observed`
_LOG_ROOT_TWO_PI = 0.5 * math.log(2 * math.pi)
_POISSON_PHI = 1e9  # beyond this the gamma functions cancel, and the limit is Poisson
_LEAST_MEAN = 1e-300


class Likelihood(NamedTuple):
    """The data, addresses of formulas, and work arrays that belong to one thread."""

    initial: int
    observe: int
    filters: bool
    rows: Array  # where the unknowns go in the solver's inputs
    times: Array
    values: Array  # (time, series)
    families: Array
    first_covariate: int  # where a row of `covariates` goes in the inputs
    covariates: Array  # (time, column and lane)
    restarts: Array  # (time, state and lane): what is set to zero after that time, as a count's window opens
    # (series, column, lane). From SLOPES on, a filter has the mean's derivative by each state. With
    # sensitivities, the mean's and the scale's follow, and each lane has those by one unknown.
    observed: Array
    gradient: Array  # empty without sensitivities
    predicted: Array
    gain: Array
    history: Array  # (time, state and covariance) after each observation


@jitable
def _log_density(family: int, y: float, mean: float, scale: float) -> float:
    if family == Family.NORMAL:
        return -0.5 * ((y - mean) / scale) ** 2 - math.log(scale) - _LOG_ROOT_TWO_PI
    mean = max(mean, _LEAST_MEAN)
    if family == Family.LOG_NORMAL:
        return -0.5 * (math.log(y / mean) / scale) ** 2 - math.log(scale * y) - _LOG_ROOT_TWO_PI
    if family == Family.POISSON or scale > _POISSON_PHI:
        return y * math.log(mean) - mean - math.lgamma(y + 1)
    ways = math.lgamma(y + scale) - math.lgamma(scale) - math.lgamma(y + 1)
    return ways + y * math.log(mean / (mean + scale)) - scale * math.log1p(mean / scale)


@jitable
def _add_gradient(family: int, y: float, derivatives: Array, gradient: Array) -> None:
    """By the chain rule, from one series' row of `observed`."""
    mean = derivatives[MEAN, 0]
    scale = derivatives[SCALE, 0]
    if family == Family.NORMAL:
        by_mean = (y - mean) / scale**2
    elif mean <= _LEAST_MEAN:
        by_mean = 0.0
    elif family == Family.LOG_NORMAL:
        by_mean = math.log(y / mean) / (scale**2 * mean)
    else:
        by_mean = (y - mean) / (mean * (1 + (mean / scale if family == Family.NEGATIVE_BINOMIAL else 0)))
    # A difference, since numba has no digamma function.
    step = 1e-4 * scale
    rise = _log_density(family, y, mean, scale + step) - _log_density(family, y, mean, scale - step)
    by_scale = rise / (2 * step)
    for i in range(gradient.size):
        gradient[i] += by_mean * derivatives[SLOPES + MEAN, i] + by_scale * derivatives[SLOPES + SCALE, i]


@jitable
def _filter_step(family: int, y: float, observed: Array, x: Array, predicted: Array, gain: Array) -> float:
    """Lognormal errors are linearised in the logarithm; counts are taken as normal with the same variance."""
    mean = observed[MEAN, 0]
    scale = observed[SCALE, 0]
    slopes = observed[SLOPES:, 0]
    innovation = y - mean
    variance = scale * scale
    unit = 1.0
    if family != Family.NORMAL and not mean > 0:
        return -math.inf
    if family == Family.LOG_NORMAL:
        innovation = mean * math.log(y / mean)
        variance = (mean * scale) ** 2
        unit = y / mean
    elif family != Family.NORMAL:
        variance = mean + (mean * mean / scale if family == Family.NEGATIVE_BINOMIAL else 0)
    for i in range(predicted.size):
        innovation -= slopes[i] * (x[i] - predicted[i])
    variance = condition(x, predicted.size, slopes, gain, innovation, variance)
    return -0.5 * (innovation * innovation / variance + math.log(variance * unit * unit)) - _LOG_ROOT_TWO_PI


@jit
def log_likelihood(
    problem: Likelihood, solver: Solver, guards: Guards | None, unknowns: Array, count: int
) -> float:
    """Of the first `count` rows. NaN means that the solver failed."""
    p = solver.p
    for i in range(unknowns.size):
        for lane in range(solver.lanes):
            p[problem.rows[i] * solver.lanes + lane] = unknowns[i]
    for i in range(problem.gradient.size):
        problem.gradient[i] = 0.0
    call(problem.initial, 0.0, p, p, solver.work[0])
    restart(solver, guards, 0.0)
    covariates = p[problem.first_covariate : problem.first_covariate + problem.covariates.shape[1]]
    total = 0.0
    for n in range(count):
        outcome = advance(solver, guards, problem.times[n])
        x = solver.work[solver.clock[0].current]
        if outcome != DONE or math.isnan(x[0]):
            return math.nan
        copy(problem.covariates[n], covariates)
        call(problem.observe, problem.times[n], x, p, problem.observed)
        copy(x, problem.predicted)
        for j in range(problem.families.size):
            y = problem.values[n, j]
            observed = problem.observed[j]
            if math.isnan(y):
                continue
            if not observed[SCALE, 0] > 0:
                return -math.inf
            if problem.filters:
                total += _filter_step(problem.families[j], y, observed, x, problem.predicted, problem.gain)
                continue
            total += _log_density(problem.families[j], y, observed[MEAN, 0], observed[SCALE, 0])
            if problem.gradient.size:
                _add_gradient(problem.families[j], y, observed, problem.gradient)
        copy(x, problem.history[n])
        for i in range(problem.restarts.shape[1]):
            x[i] = 0.0 if problem.restarts[n, i] else x[i]
    return total
