"""The compiled log likelihood: from the ODE solution, or from a Kalman filter if the model has noise.

Without noise the observations are independent, so log L = Σ log p(y | m), where m is the solution. With
noise, the continuous-discrete extended Kalman filter carries a mean and a covariance from one observation
to the next, and log L is the sum of the normal log densities of its innovations.
"""

import math
from typing import NamedTuple

from epiuq.calibration.likelihoods.kalman_update import assimilate
from epiuq.checks import Array
from epiuq.engine import DONE, Guards, Solver, advance, call, copy, jit, jitable, restart
from epiuq.error_models import PROBABILITY_ROUNDING, Family

MEAN, SCALE, DERIVATIVES = range(3)  # the columns of `observed`
PREDICTED, ERROR_SCALE, RESIDUAL, VARIANCE, LOG_DENSITY = range(5)  # the fields of `pointwise`
BEFORE, AFTER = range(2)  # the update, in `history`
_LOG_ROOT_TWO_PI = 0.5 * math.log(2 * math.pi)
_POISSON_PHI = 1e9  # beyond this the gamma functions cancel, and the limit is Poisson


class Problem(NamedTuple):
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
    # (series, column, lane). From DERIVATIVES on, a filter has the mean's derivative by each state. With
    # sensitivities, the mean's and the scale's follow, and each lane has those by one unknown.
    observed: Array
    gradient: Array  # empty without sensitivities
    pointwise: Array  # (time, field, series)
    work: Array  # for `assimilate`
    history: Array  # (time, before or after the update, state and covariance)


@jitable
def _normal_log_density(residual: float, sd: float) -> float:
    return -0.5 * (residual / sd) ** 2 - math.log(sd) - _LOG_ROOT_TWO_PI


@jitable
def _binomial_log_density(y: float, probability: float, trials: float) -> float:
    if y > trials or abs(probability - 0.5) > 0.5 + PROBABILITY_ROUNDING:
        return -math.inf
    if probability <= 0 or probability >= 1:
        return 0.0 if y == (0 if probability <= 0 else trials) else -math.inf
    ways = math.lgamma(trials + 1) - math.lgamma(y + 1) - math.lgamma(trials - y + 1)
    return ways + y * math.log(probability) + (trials - y) * math.log1p(-probability)


@jitable
def log_density(family: int, y: float, mean: float, scale: float) -> float:
    """Return log p(y | mean, scale), which is −∞ for an observation that the mean makes impossible."""
    if not scale > 0:  # no error at all, or no trials
        is_certain = scale == 0 and y == (0 if family == Family.BINOMIAL else mean)
        return 0.0 if is_certain else -math.inf
    if family == Family.NORMAL:
        return _normal_log_density(y - mean, scale)
    if family == Family.BINOMIAL:
        return _binomial_log_density(y, mean, scale)
    if mean <= 0:
        return 0.0 if y == 0 else -math.inf
    if family == Family.LOG_NORMAL:
        return _normal_log_density(math.log(y) - math.log(mean), scale) - math.log(y)
    if family == Family.POISSON or scale > _POISSON_PHI:
        return y * math.log(mean) - mean - math.lgamma(y + 1)
    ways = math.lgamma(y + scale) - math.lgamma(scale) - math.lgamma(y + 1)
    return ways + y * (math.log(mean) - math.log(mean + scale)) - scale * math.log1p(mean / scale)


@jitable
def _digamma(x: float) -> float:
    """Return ψ(x), by its recurrence and then its asymptotic series. numba has no such function."""
    total = 0.0
    while x < 10:
        total -= 1 / x
        x += 1
    r = 1 / (x * x)
    return total + math.log(x) - 0.5 / x - r * (1 / 12 - r * (1 / 120 - r * (1 / 252 - r / 240)))


@jitable
def _score(family: int, y: float, mean: float, scale: float) -> tuple[float, float]:
    """Return the derivatives of the log density by the mean and by the scale."""
    if family == Family.NORMAL:
        z = (y - mean) / scale
        return z / scale, (z * z - 1) / scale
    if mean <= 0:  # only y = 0 is possible, and its density is one
        return 0.0, 0.0
    if family == Family.BINOMIAL:
        return ((y - scale * mean) / (mean * (1 - mean)) if mean < 1 else 0.0), 0.0
    if family == Family.LOG_NORMAL:
        z = (math.log(y) - math.log(mean)) / scale
        return z / (scale * mean), (z * z - 1) / scale
    if family == Family.POISSON or scale > _POISSON_PHI:
        return y / mean - 1, 0.0
    by_ways = _digamma(y + scale) - _digamma(scale)
    by_scale = by_ways - math.log1p(mean / scale) + (mean - y) / (mean + scale)
    return (y - mean) / (mean * (1 + mean / scale)), by_scale


@jitable
def _normal_approximation(family: int, y: float, mean: float, scale: float) -> tuple[float, float]:
    """Return the residual and its variance. Lognormal errors are linearised in the logarithm."""
    if family == Family.NORMAL:
        return y - mean, scale * scale
    if mean <= 0 or (family == Family.BINOMIAL and mean >= 1):
        return math.nan, 0.0
    if family == Family.BINOMIAL:
        return y / scale - mean, mean * (1 - mean) / scale
    if family == Family.LOG_NORMAL:
        return mean * (math.log(y) - math.log(mean)), (mean * scale) ** 2
    return y - mean, mean + (mean * mean / scale if family == Family.NEGATIVE_BINOMIAL else 0)


@jitable
def _score_series(problem: Problem, n: int, j: int) -> None:
    """Fill in `pointwise` for one observation as if the states were known, and add to the gradient."""
    family = problem.families[j]
    y = problem.values[n, j]
    observed = problem.observed[j]
    mean = observed[MEAN, 0]
    scale = observed[SCALE, 0]
    record = problem.pointwise[n]
    record[PREDICTED, j] = mean
    record[RESIDUAL, j] = math.nan
    record[ERROR_SCALE, j] = scale
    record[LOG_DENSITY, j] = 0.0 if math.isnan(y) else log_density(family, y, mean, scale)
    if math.isnan(y) or not scale > 0:
        return
    record[RESIDUAL, j], record[VARIANCE, j] = _normal_approximation(family, y, mean, scale)
    if problem.gradient.size:
        by_mean, by_scale = _score(family, y, mean, scale)
        for i in range(problem.gradient.size):
            problem.gradient[i] += by_mean * observed[DERIVATIVES + MEAN, i]
            problem.gradient[i] += by_scale * observed[DERIVATIVES + SCALE, i]


@jitable
def _filter(problem: Problem, n: int, x: Array) -> None:
    """Update the filter on one row of the data, and give each observation the density of its innovation."""
    record = problem.pointwise[n]
    copy(x, problem.history[n, BEFORE])
    assimilate(x, problem.observed[:, DERIVATIVES:, 0], record[RESIDUAL], record[VARIANCE], problem.work)
    copy(x, problem.history[n, AFTER])
    for j in range(problem.families.size):
        if not math.isnan(record[RESIDUAL, j]):
            sd = math.sqrt(record[VARIANCE, j]) if record[VARIANCE, j] > 0 else math.nan
            record[LOG_DENSITY, j] = _normal_log_density(record[RESIDUAL, j], sd)
            if problem.families[j] == Family.LOG_NORMAL:  # the Jacobian of the residual by y
                record[LOG_DENSITY, j] += math.log(record[PREDICTED, j] / problem.values[n, j])
            if problem.families[j] == Family.BINOMIAL:
                record[LOG_DENSITY, j] -= math.log(record[ERROR_SCALE, j])


@jit
def evaluate(problem: Problem, solver: Solver, guards: Guards | None, unknowns: Array, count: int) -> float:
    """Return the log likelihood of the first `count` rows of the data. NaN means that the solver failed."""
    p = solver.p
    for i in range(unknowns.size):
        for lane in range(solver.lanes):
            p[problem.rows[i] * solver.lanes + lane] = unknowns[i]
    for i in range(problem.gradient.size):
        problem.gradient[i] = 0.0
    covariates = p[problem.first_covariate : problem.first_covariate + problem.covariates.shape[1]]
    for i in range(covariates.size):
        covariates[i] = 0.0  # the last evaluation's must not reach the smoother's equations
    call(problem.initial, 0.0, p, p, solver.work[0])
    restart(solver, guards, 0.0)
    total = 0.0
    for n in range(count):
        outcome = advance(solver, guards, problem.times[n])
        x = solver.work[solver.controller[0].current]
        if outcome != DONE or math.isnan(x[0]):
            return math.nan
        copy(problem.covariates[n], covariates)
        call(problem.observe, problem.times[n], x, p, problem.observed)
        for j in range(problem.families.size):
            _score_series(problem, n, j)
        if problem.filters:
            _filter(problem, n, x)
        for j in range(problem.families.size):
            total += problem.pointwise[n, LOG_DENSITY, j]
        for i in range(problem.restarts.shape[1]):
            x[i] = 0.0 if problem.restarts[n, i] else x[i]
    return total
