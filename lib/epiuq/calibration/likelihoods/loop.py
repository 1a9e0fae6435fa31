"""The compiled loop of the likelihoods that follow a differential equation from one observation to the next.

Without noise the observations are independent, so log L = Σ log p(y | m), where m is the solution. With
noise, the equation is that of a Kalman filter's mean and covariance, which each observation updates.
"""

import math
from typing import NamedTuple

from epiuq.calibration.likelihoods.families import linearised, log_density, score
from epiuq.calibration.likelihoods.families.base import normal_log_density
from epiuq.calibration.likelihoods.kalman_update import assimilate
from epiuq.checks import Array
from epiuq.engine import (
    DONE,
    Guards,
    Solver,
    advance,
    copy,
    evaluate_at_present,
    jit,
    jitable,
    read_states,
    set_input,
    start_from,
    write_states,
)

MEAN, SCALE, DERIVATIVES = range(3)  # the columns of `observed`
PREDICTED, ERROR_SCALE, RESIDUAL, VARIANCE, LOG_JACOBIAN, LOG_DENSITY = range(6)  # the fields of `pointwise`
BEFORE, AFTER = range(2)  # the update, in `history`


class Problem(NamedTuple):
    """The data, addresses of formulas, and work arrays."""

    initial: int
    observe: int
    filters: bool
    records: bool  # whether residuals are wanted even without a filter
    unknown_rows: Array  # among the solver's inputs
    times: Array  # of the data's rows, and of empty rows at which windows open
    ends: Array  # for each number of the data's rows, how many of those times it takes
    values: Array  # (time, series)
    families: Array
    first_covariate: int  # among the solver's inputs
    covariates: Array  # (time, column)
    restarts: Array  # (time, state and lane): what is set to zero after that time, as a count's window opens
    # (series, column, lane). From DERIVATIVES on, a filter has the mean's derivative by each state. With
    # sensitivities, the mean's and the scale's follow, and each lane has those by one unknown.
    observed: Array
    gradient: Array  # empty without sensitivities
    pointwise: Array  # (time, field, series)
    states: Array
    scratch: Array  # for `assimilate`
    history: Array  # (time, before or after the update, state and covariance)


class Workspace(NamedTuple):
    """All that the loop needs. It holds addresses, and belongs to one thread."""

    problem: Problem
    solver: Solver
    guards: Guards | None


@jitable
def _record_residuals(problem: Problem, n: int) -> None:
    """Fill in what a normal approximation needs, for each series at one time."""
    record = problem.pointwise[n]
    for j in range(problem.families.size):
        y = problem.values[n, j]
        mean = record[PREDICTED, j] = problem.observed[j, MEAN, 0]
        scale = record[ERROR_SCALE, j] = problem.observed[j, SCALE, 0]
        if math.isnan(y):
            record[RESIDUAL, j] = math.nan
        else:
            residual, variance, log_jacobian = linearised(problem.families[j], y, mean, scale)
            record[RESIDUAL, j] = residual
            record[VARIANCE, j] = variance
            record[LOG_JACOBIAN, j] = log_jacobian


@jitable
def _filter(problem: Problem, n: int, x: Array) -> None:
    """Update the filter on one row of the data, which turns its residuals into innovations."""
    record = problem.pointwise[n]
    copy(x, problem.history[n, BEFORE])
    assimilate(x, problem.observed[:, DERIVATIVES:, 0], record[RESIDUAL], record[VARIANCE], problem.scratch)
    copy(x, problem.history[n, AFTER])


@jitable
def _log_density(problem: Problem, n: int, j: int) -> float:
    """Return the log density of one observation, given the earlier ones, and add its score to the gradient."""
    y = problem.values[n, j]
    if math.isnan(y):
        return 0.0
    if problem.filters and not math.isnan(problem.pointwise[n, RESIDUAL, j]):
        record = problem.pointwise[n]
        if record[VARIANCE, j] != 0:  # or else neither the state nor the error has any
            sd = math.sqrt(record[VARIANCE, j]) if record[VARIANCE, j] > 0 else math.nan
            return normal_log_density(record[RESIDUAL, j], sd) + record[LOG_JACOBIAN, j]
    mean = problem.observed[j, MEAN, 0]
    scale = problem.observed[j, SCALE, 0]
    value = log_density(problem.families[j], y, mean, scale)
    if problem.gradient.size and scale > 0 and value > -math.inf:
        by_mean, by_scale = score(problem.families[j], y, mean, scale)
        for i in range(problem.gradient.size):
            problem.gradient[i] += by_mean * problem.observed[j, DERIVATIVES + MEAN, i]
            problem.gradient[i] += by_scale * problem.observed[j, DERIVATIVES + SCALE, i]
    return value


@jitable
def _evaluate(problem: Problem, solver: Solver, guards: Guards | None, unknowns: Array, rows: int) -> float:
    for i in range(unknowns.size):
        set_input(solver, problem.unknown_rows[i], unknowns[i])
    for i in range(problem.gradient.size):
        problem.gradient[i] = 0.0
    for i in range(problem.covariates.shape[1]):
        set_input(solver, problem.first_covariate + i, 0.0)  # the last run's must not reach the smoother
    start_from(solver, guards, problem.initial)
    x = problem.states
    total = 0.0
    for n in range(problem.ends[rows]):
        outcome = advance(solver, guards, problem.times[n])
        read_states(solver, x)
        if outcome != DONE or math.isnan(x[0]):
            return math.nan
        for i in range(problem.covariates.shape[1]):
            set_input(solver, problem.first_covariate + i, problem.covariates[n, i])
        evaluate_at_present(solver, problem.observe, problem.observed)
        if problem.filters or problem.records:
            _record_residuals(problem, n)
        if problem.filters:
            _filter(problem, n, x)
        for j in range(problem.families.size):
            term = problem.pointwise[n, LOG_DENSITY, j] = _log_density(problem, n, j)
            total += term
        for i in range(problem.restarts.shape[1]):
            x[i] = 0.0 if problem.restarts[n, i] else x[i]
        write_states(solver, x)
    return total


@jit
def evaluate(workspace: Workspace, unknowns: Array, rows: int) -> float:
    """Return the log likelihood of the first rows of the data. NaN means that the solver failed."""
    # numba drops the code for guards only where they are an argument of their own.
    return _evaluate(workspace.problem, workspace.solver, workspace.guards, unknowns, rows)
