"""Nonlinear regression (Calatayud, 2021), by least squares or by maximum likelihood.

The observations are taken to be y_i = m_i(θ) + e_i, where m is the model's solution. Least squares
minimises Σ (y_i − m_i(θ))², which maximises the likelihood if the errors are normal with one variance σ².
Linearising m at the estimate, with the Jacobian J = ∂m/∂θ, gives the estimates' covariance

    Cov(θ̂) = σ² (JᵀJ)⁻¹.

With other error models, the log likelihood ℓ(θ) is maximised instead, and the covariance is the inverse of
the observed information −∂²ℓ/∂θ².
"""

import pandas as pd

from epiuq.calibration.data.observations import observations
from epiuq.calibration.optimisers.multistart import Bounds, Box
from epiuq.calibration.results.fit import Fit
from epiuq.checks import InputError, as_count, keeps_warnings
from epiuq.error_models import Errors
from epiuq.model.core import Model, check_model


@keeps_warnings
def fit(
    model: Model, data: pd.DataFrame, estimate: Bounds, *, starts: int = 12, errors: Errors | None = None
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

    Returns
    -------
    Fit
        The estimates, their errors, and `predict`.

    Warns
    -----
    TrustWarning
        If an estimate is on a bound, the data cannot separate unknowns, or the residuals contradict the
        assumed errors.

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
    starts = as_count(starts, "starts")
    if errors is not None:
        from epiuq.calibration.results.likelihood_fit import (
            MaximumLikelihoodFit,  # least squares starts without it
        )

        return MaximumLikelihoodFit(model, data, estimate, starts, errors)
    if not Box.of(model, estimate).names:
        raise InputError("estimate must name at least one parameter")
    return Fit(model, observations(model, data), dict(estimate), starts)
