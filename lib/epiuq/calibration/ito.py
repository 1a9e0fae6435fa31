"""Estimating an Itô equation from observations that have no error (Calatayud and Jornet, 2021).

Over the interval Δt between two observations, one Euler-Maruyama step of dx = f(x, θ) dt + σ dW gives

    u = (Δx − f(x, θ) Δt)/√Δt  ~  N(0, σ²),   independently for each interval.

The moment methods choose θ so that sums of the residuals u, which are zero on average, are exactly zero. The
maximum likelihood methods maximise the product of their normal densities.
"""

import functools

import numpy as np
import pandas as pd

from epiuq.calibration.data.assumptions import warn_of_unequal_variances
from epiuq.calibration.data.observations import check_enough, observations
from epiuq.calibration.likelihoods.euler import EulerLikelihood
from epiuq.calibration.optimisers.bounds import Bounds, Box
from epiuq.calibration.optimisers.covariance import unscaled_covariance
from epiuq.calibration.optimisers.multistart import as_starts
from epiuq.calibration.optimisers.sde_estimators import Estimator, intensities
from epiuq.calibration.results.sde_fit import SdeEstimation, SdeFit
from epiuq.checks import Array, InputError, as_count, check_choice, keeps_warnings, listed, warn
from epiuq.model.core import Model, check_model, is_counted
from epiuq.model.jumps import warn_of_demographic_noise_on_shares
from epiuq.propagation.deterministic import current_values

METHODS = ("M1", "M2", "M3", "M4", "MLE1", "MLE2")
_FINER = 8  # times as many Euler steps, with which the estimates are checked
_TOLERATED_BIAS = 0.1  # of an estimate


def _by_method(estimator: Estimator, method: str) -> Array:
    """Return the rates and then the intensities."""
    if method == "MLE2":
        return estimator.all_by_likelihood()
    if method in ("M1", "MLE1") or not estimator.drift.names:
        rates = estimator.rates_by_least_squares()
    else:
        rates = estimator.rates_by_moments(method)
    x = estimator.with_noise_by_sd(rates)
    return estimator.by_likelihood(x, free=estimator.noise.names).x if method == "MLE1" else x


def _check_step(estimator: Estimator, substeps: int, x: Array, errors: pd.Series) -> None:
    """Warn if shorter Euler steps would move the rates far, judging by one step of Fisher scoring."""
    finer = EulerLikelihood(
        estimator.model, estimator.data, estimator.names, estimator.sizes, _FINER * substeps
    )
    finer.find_noisy_observations(x)
    shift = np.abs(finer.scoring_step(x) - estimator.likelihood.scoring_step(x))
    is_biased = (
        (shift > 2 * errors)
        & (shift > _TOLERATED_BIAS * np.abs(x))
        & errors.index.isin(estimator.drift.names)
    )
    if is_biased.any():
        warn(
            f"the observations are too far apart for {substeps} Euler step(s) between them, which "
            f"biases {listed(errors.index[is_biased])}; pass substeps={_FINER * substeps}"
        )


def estimated(
    model: Model, data: pd.DataFrame, estimate: Bounds, method: str, substeps: int, starts: int
) -> SdeEstimation:
    """Apply one method, and assess its estimates by the Fisher information of the Euler likelihood."""
    check_enough(int(data[data.index > 0].count().sum()), list(intensities(model, estimate) | dict(estimate)))
    estimator = Estimator(model, data, estimate, substeps, starts)
    with np.errstate(all="ignore"):
        x = _by_method(estimator, method)
        jacobian = estimator.likelihood.information(x)
    if not np.isfinite(jacobian).all():
        raise InputError(
            "the Euler residuals are zero or undefined at the estimates, so they give no noise level"
        )
    estimates = pd.Series(x, estimator.names, name="estimate")
    variances = unscaled_covariance(jacobian, estimator.names).diagonal()
    errors = pd.Series(np.sqrt(variances), estimator.names, name="standard error")

    for box in (estimator.drift, estimator.noise):
        box.report_bounds(estimates[box.names].to_numpy(), errors[box.names].to_numpy())
    with np.errstate(all="ignore"):
        standardised = pd.DataFrame(estimator.likelihood.standardised(x), data.index, data.columns)
        warn_of_unequal_variances(standardised, "Give each series a noise intensity of its own.")
        _check_step(estimator, substeps, x, errors)
    refit = functools.partial(_fitted, data=data, method=method, substeps=substeps, starts=starts)
    return SdeEstimation(
        estimates, errors if method == "MLE2" else errors * np.nan, estimator.drift.names, refit
    )


def _fitted(
    model: Model, estimate: Bounds, *, data: pd.DataFrame, method: str, substeps: int, starts: int
) -> SdeFit:
    found = estimated(model, data, estimate, method, substeps, starts)
    return SdeFit(model, data, estimate, method, substeps, starts, found=found)


@keeps_warnings
def fit_sde(
    model: Model,
    data: pd.DataFrame,
    estimate: Bounds,
    method: str = "MLE2",
    *,
    substeps: int = 1,
    starts: int = 12,
) -> SdeFit:
    """Estimate an Itô model's rates and noise intensities from exact observations.

    Parameters
    ----------
    model : Model
        A model with noise. The parameters that only the noise uses are always estimated.
    data : pandas.DataFrame
        Indexed by time, with columns that name states or outputs. NaN is not observed.
    estimate : mapping of str to (float, float)
        The bounds of each unknown.
    method : {"M1", "M2", "M3", "M4", "MLE1", "MLE2"}
        See the notes.
    substeps : int
        Euler steps between observations. More remove the scheme's bias when they are far apart. An
        interval over three times as long as the usual one gets more steps in proportion.
    starts : int
        The number of local searches.

    Returns
    -------
    SdeFit
        The estimates and `predict`.

    Warns
    -----
    TrustWarning
        If an estimate is on a bound, the data cannot separate unknowns, or `substeps` is too low.

    Notes
    -----
    The methods of Calatayud and Jornet (2021) use the residuals u = (Δx − f Δt)/√Δt. M1 and MLE1 take the
    drift from least squares. M2, M3 and M4 set Σu to zero, together with its two halves, Σu³ or Σxu. MLE2
    maximises the Euler likelihood over everything. Intensities come from the standard deviation of u
    (M1 to M4) or from that likelihood.

    Examples
    --------
    >>> data = eq.read_table(eq.bundled("data", "surveys", "spain_adults.csv"), origin=1987)[["S", "O"]]
    >>> rates = dict.fromkeys(["beta", "gamma", "epsilon", "rho"], (0, 1))
    >>> eq.fit_sde(eq.load_model("spain_adults"), data, rates).estimates.round(3).tolist()
    [0.345, 0.026, 0.047, 0.227, 0.02, 0.014]
    """
    check_model(model)
    check_choice(method, METHODS, "method")
    if not model.noise:
        raise InputError("the model has no noise; add it with noise= or perturb, or use fit")
    if not Box.of(model, estimate).names and not intensities(model, estimate):
        raise InputError("estimate must name at least one parameter")
    data = observations(model, data)
    if data.index.has_duplicates:
        raise InputError(
            "data repeats a time, but these methods take observations to be exact; use posterior"
        )
    counted = [name for name in data if is_counted(model, name)]
    if counted:
        raise InputError(
            f"{listed(counted)} is a count, but these methods need the states themselves; use posterior"
        )
    values = current_values(model)
    warn_of_demographic_noise_on_shares(model, np.array([[values[state]] for state in model.states]))
    substeps = as_count(substeps, "substeps")
    return _fitted(model, estimate, data=data, method=method, substeps=substeps, starts=as_starts(starts))
