"""Nonlinear regression (Calatayud, 2021), by least squares or by maximum likelihood.

The observations are taken to be y_i = m_i(θ) + e_i, where m is the model's solution. Least squares
minimises Σ (y_i − m_i(θ))², which maximises the likelihood if the errors are normal with one variance σ².
Linearising m at the estimate, with the Jacobian J = ∂m/∂θ, gives the estimates' covariance

    Cov(θ̂) = σ² (JᵀJ)⁻¹.

With other error models, the log likelihood ℓ(θ) is maximised instead, and the covariance is the inverse of
the observed information −∂²ℓ/∂θ².
"""

import functools
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from epiuq.calibration.data import assumptions
from epiuq.calibration.data.observations import check_enough, mape, observations
from epiuq.calibration.likelihoods.choice import likelihood_for
from epiuq.calibration.likelihoods.curve import Curve, SumOfSquares
from epiuq.calibration.likelihoods.families.base import Errors
from epiuq.calibration.likelihoods.interface import Differentiable, Likelihood, require
from epiuq.calibration.likelihoods.kalman_check import check_kalman_filter, most_telling
from epiuq.calibration.likelihoods.observed_model import ObservedModel, with_error_scales
from epiuq.calibration.likelihoods.variance_function import reweighted
from epiuq.calibration.optimisers.bounds import Bounds, Box
from epiuq.calibration.optimisers.covariance import checked_covariance
from epiuq.calibration.optimisers.least_squares import LeastSquares, local_least_squares
from epiuq.calibration.optimisers.multistart import as_starts, multistart
from epiuq.calibration.optimisers.newton import maximum
from epiuq.calibration.results.fit import Estimation, Fit
from epiuq.calibration.results.likelihood_fit import MaximumLikelihoodFit
from epiuq.calibration.results.profiles import Refit
from epiuq.checks import Array, InputError, keeps_warnings
from epiuq.model.core import Model, check_model, is_counted

_REWEIGHTINGS = 5
_PLAUSIBLE = 5.0  # a fall in the log likelihood; a normal one falls by 2 at a 95% limit


def _unknowns(model: Model, estimate: Bounds) -> Box:
    box = Box.of(model, estimate)
    if not box.names:
        raise InputError("estimate must name at least one parameter")
    return box


def least_squares(model: Model, data: pd.DataFrame, estimate: Bounds, starts: int) -> Estimation:
    """Minimise the sum of squares, and linearise at the minimum."""
    box = _unknowns(model, estimate)
    squares = SumOfSquares(Curve(model, box.names, box.sizes), data)
    count = squares.observed.size
    check_enough(count, box.names)
    x = multistart(LeastSquares(squares, box), box, starts)

    # Large counts scatter more than small ones, so they are weighted by a variance that is fitted in turn.
    variances: Mapping[str, Any] = {}
    for _ in range(_REWEIGHTINGS if any(is_counted(model, name) for name in data) else 0):
        squares, variances = reweighted(squares, x)
        x = local_least_squares(squares.residuals, squares.jacobian, box, x).x

    residuals = squares.residuals(x)
    shapes = sum(len(function.weights) - 1 for function in variances.values())
    freedom = max(count - len(x) - shapes, 1)
    sigma2 = max(residuals @ residuals / freedom, 1e-300)  # exact data still have correlations
    jacobian = squares.jacobian(x)
    covariance = checked_covariance(box, x, jacobian, sigma2)
    log_likelihood = np.log(squares.weights).sum() - count / 2 * (
        np.log(2 * np.pi * sigma2 * freedom / count) + 1
    )

    fitted = squares.as_table(squares.fitted(x))
    weighted = squares.as_table(-residuals)
    assumptions.check_least_squares(model, data, fitted, weighted, has_one_variance=not variances)
    return Estimation(
        box=box,
        x=x,
        covariance=covariance,
        information_root=jacobian / np.sqrt(sigma2),
        fitted=fitted,
        weighted_residuals=weighted,
        freedom=freedom,
        degrees_of_t=freedom,
        log_likelihood=float(log_likelihood),
        parameters=len(x) + shapes + max(len(variances), 1),
        statistic=functools.partial(_rise_in_squares, squares, sigma2, freedom),
        refit=functools.partial(_refit_squares, squares, sigma2, freedom),
        variances=variances,
    )


def _rise_in_squares(squares: SumOfSquares, sigma2: float, freedom: int, points: Array) -> Array:
    with np.errstate(over="ignore"):
        return squares.costs(points) / sigma2 - freedom


def _refit_squares(
    full: SumOfSquares, sigma2: float, freedom: int, model: Model, box: Box, starts: int
) -> Refit:
    squares = SumOfSquares(Curve(model, box.names, box.sizes), full.data, full.weight_table)
    x = multistart(LeastSquares(squares, box), box, starts)
    statistic = float((squares.residuals(x) ** 2).sum()) / float(sigma2) - freedom
    return Refit(dict(zip(box.names, x)), statistic, mape(squares.fitted(x), squares.observed))


def _differentiable(observed: ObservedModel, box: Box) -> Any:
    likelihood = likelihood_for(observed, dict(zip(box.names, box.guess)))
    return require(likelihood, Differentiable, "maximum likelihood", "use posterior")


def maximum_likelihood(model: Model, data: Any, estimate: Bounds, starts: int, errors: Errors) -> Fit:
    """Maximise the likelihood that `posterior` samples, and invert the observed information there."""
    box = _unknowns(with_error_scales(model, estimate, errors), estimate)
    observed = ObservedModel.of(model, data, errors, box.names)
    check_enough(observed.count, box.names)
    likelihood = _differentiable(observed, box)
    best = maximum(likelihood, box, starts)
    root = best.information_root(box)
    covariance = checked_covariance(box, best.x, root, variance=1.0)

    residuals = likelihood.accurate().residuals(best.x)
    freedom = observed.count - len(box.names)
    observed.check_residuals(residuals)
    observed.check_dispersion(residuals, freedom)
    if model.noise:
        _check_kalman_filter(observed, likelihood, box, best.x, covariance)
    found = Estimation(
        box=box,
        x=best.x,
        covariance=covariance,
        information_root=root,
        fitted=observed.as_table(residuals.expected),
        weighted_residuals=observed.as_table(residuals.standardised),
        freedom=freedom,
        degrees_of_t=np.inf,
        log_likelihood=best.value,
        parameters=len(box.names),
        statistic=functools.partial(_deviance, likelihood, best.value),
        refit=functools.partial(_refit_likelihood, observed, best.value),
        added=observed.added,
    )
    return MaximumLikelihoodFit(observed, estimate, starts, found, likelihood)


def _check_kalman_filter(
    observed: ObservedModel, likelihood: Likelihood, box: Box, best: Array, covariance: Array
) -> None:
    """Compare at the estimate, and at some unknowns' 95% limits if the likelihood there is still high."""
    telling = most_telling(observed, box.names)
    with np.errstate(all="ignore"):
        reaches = 2 * covariance[telling] / np.sqrt(np.diag(covariance)[telling, None])
    reaches = reaches[np.isfinite(reaches).all(axis=1)]
    points = np.vstack([best, best + reaches, best - reaches]).clip(box.lower, box.upper)
    values = likelihood(points)
    is_high = values > values[0] - _PLAUSIBLE
    check_kalman_filter(observed, pd.DataFrame(points[is_high], columns=list(box.names)), values[is_high])


def _deviance(likelihood: Likelihood, highest: float, points: Array) -> Array:
    return 2 * (highest - likelihood(points))


def _refit_likelihood(observed: ObservedModel, highest: float, model: Model, box: Box, starts: int) -> Refit:
    likelihood = _differentiable(replace(observed, model=model), box)
    best = maximum(likelihood, box, starts)
    error = mape(likelihood.residuals(best.x).expected, observed.series.to_numpy())
    return Refit(dict(zip(box.names, best.x)), 2 * (highest - best.value), error)


@keeps_warnings
def fit(
    model: Model,
    data: pd.DataFrame,
    estimate: Bounds,
    *,
    starts: int = 12,
    errors: Errors | None = None,
    jumps: bool = False,
    dt: float | None = None,
    particles: int | None = None,
) -> Fit:
    """Estimate parameters or initial values within bounds, by least squares or by maximum likelihood.

    Parameters
    ----------
    model : Model
        Its values are the first guess. Least squares ignores its noise; with `errors`, a Kalman filter
        integrates that out.
    data : pandas.DataFrame
        Indexed by time, with columns that name states, counts or outputs. NaN is not observed.
    estimate : mapping of str to (float, float)
        The bounds of each unknown. A state's name stands for its initial value. Positive bounds that span
        four decades or more are searched in logarithms.
    starts : int
        The number of local searches.
    errors : error model, or mapping of str to one, optional
        As for `posterior`. The likelihood is then maximised, and the errors' scales may be among the unknowns.
    jumps, dt, particles
        Refused, because a particle filter's likelihood is too noisy to maximise. Use `posterior`.

    Returns
    -------
    Fit
        The estimates, their errors, and `predict`.

    Warns
    -----
    TrustWarning
        If an estimate is on a bound, the data cannot separate unknowns, or the residuals contradict the
        assumed errors, or if the Kalman filter is far from a particle filter.

    Notes
    -----
    Without `errors` it minimises Σ (model − observed)². If the data hold a count, each term is divided by its variance,
    a + b m + c m² for a count of mean m and a constant for any other series, estimated from the residuals.

    Examples
    --------
    >>> eq.fit(sir, in_bed, estimate={"beta": (0, 5), "gamma": (0, 1)}).estimates.round(1).to_dict()
    {'beta': 1.6, 'gamma': 0.4}
    >>> round(eq.fit(sir, in_bed, {"beta": (0, 5), "gamma": (0, 1)}, errors=eq.errors.Poisson()).aic)
    79
    """
    check_model(model)
    if jumps or dt is not None or particles is not None:
        raise InputError(
            "fit takes no jumps, dt or particles, because a particle filter's likelihood is too noisy to maximise. "
            "Pass them to posterior, with a prior for each unknown, or to log_likelihood"
        )
    starts = as_starts(starts)
    if errors is not None:
        return maximum_likelihood(model, data, estimate, starts, errors)
    _unknowns(model, estimate)
    data = observations(model, data)
    return Fit(model, data, estimate, starts, found=least_squares(model, data, estimate, starts))
