"""Estimating an Itô equation from observations that have no error (Calatayud and Jornet, 2021).

Over the interval Δt between two observations, one Euler-Maruyama step of dx = f(x, θ) dt + σ dW gives

    u = (Δx − f(x, θ) Δt)/√Δt  ~  N(0, σ²),   independently for each interval.

The moment methods choose θ so that sums of the residuals u, which are zero on average, are exactly zero. The
maximum likelihood methods maximise the product of their normal densities. `estimators` has all six.
"""

import functools
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from epiuq.calibration.data.assumptions import warn_of_unequal_variances
from epiuq.calibration.data.observations import check_enough, mape, observations
from epiuq.calibration.likelihoods.euler import Transitions
from epiuq.calibration.optimisers.multistart import Bounds, Box, unscaled_covariance
from epiuq.calibration.optimisers.sde_estimators import METHODS, Estimator, intensities
from epiuq.calibration.results.calibrated import Calibrated, mape_without_each
from epiuq.checks import InputError, as_count, check_choice, keeps_warnings, listed, warn
from epiuq.model.core import Model, check_model, is_counted
from epiuq.propagation.monte_carlo import monte_carlo
from epiuq.propagation.sampled import SampledForecast

_FINER = 8  # times as many Euler steps, with which the estimates are checked
_TOLERATED_BIAS = 0.1  # of an estimate


class SdeFit(Calibrated):
    """An estimated Itô model, as `fit_sde` returns it.

    Attributes
    ----------
    estimates : pandas.Series
        The drift's unknowns and the noise intensities.
    standard_errors : pandas.Series
        From the Fisher information, so only MLE2 has them; NaN for the other methods.
    model : Model
        The model at the estimates.

    Examples
    --------
    >>> eq.fit_sde(sir.perturb("beta", 0.1), in_bed, {"beta": (0, 5)}, substeps=8).method
    'MLE2'
    """

    def __init__(
        self, model: Model, data: pd.DataFrame, estimate: Bounds, method: str, substeps: int, starts: int
    ) -> None:
        check_enough(
            int(data[data.index > 0].count().sum()), list(intensities(model, estimate) | dict(estimate))
        )
        estimator = Estimator(model, data, estimate, substeps, starts)
        self.method = method
        self._estimate = estimate
        self._substeps = substeps
        self._starts = starts
        self._rates = estimator.drift.names
        with np.errstate(all="ignore"):
            x = estimator.run(method)
            jacobian = estimator.transitions.information(x)
        if not np.isfinite(jacobian).all():
            raise InputError(
                "the Euler residuals are zero or undefined at the estimates, so they give no noise level"
            )
        self._adopt(model, data, pd.Series(x, estimator.names, name="estimate"))
        variances = np.diag(unscaled_covariance(jacobian, estimator.names))
        errors = pd.Series(np.sqrt(variances), estimator.names, name="standard error")
        for box in (estimator.drift, estimator.noise):
            box.report_bounds(self.estimates[box.names].to_numpy(), errors[box.names].to_numpy())
        self.standard_errors = errors if method == "MLE2" else errors * np.nan
        with np.errstate(all="ignore"):
            standardised = pd.DataFrame(estimator.transitions.standardised(x), data.index, data.columns)
            warn_of_unequal_variances(standardised, "Give each series a noise intensity of its own.")
            self._check_step(estimator, errors)

    def _check_step(self, estimator: Estimator, errors: pd.Series) -> None:
        """Warn if shorter Euler steps would move the rates far, judging by one step of Fisher scoring."""
        x = self.estimates.to_numpy()
        finer = Transitions(self._declared, self.data, estimator.names, _FINER * self._substeps)
        finer.find_noisy_observations(x)
        shift = np.abs(finer.scoring_step(x) - estimator.transitions.scoring_step(x))
        is_biased = (
            (shift > 2 * errors) & (shift > _TOLERATED_BIAS * np.abs(x)) & errors.index.isin(self._rates)
        )
        if is_biased.any():
            warn(
                f"the observations are too far apart for {self._substeps} Euler step(s) between them, which "
                f"biases {listed(errors.index[is_biased])}; pass substeps={_FINER * self._substeps}"
            )

    def predict(
        self,
        times: ArrayLike,
        *,
        samples: int = 10_000,
        seed: int | None = 0,
        model: Model | None = None,
        **options: Any,
    ) -> SampledForecast:
        """Sample the fitted model from t = 0. The bands hold its noise, and not the estimates' error.

        Parameters
        ----------
        times, samples, seed, **options
            As for `monte_carlo`.
        model : Model, optional
            A what-if: a variant from `with_change` or `with_values`. What it does not set keeps its estimate.

        Returns
        -------
        SampledForecast
            The statistics of the paths.
        """
        return monte_carlo(self._variant(model).model, times, samples=samples, seed=seed, **options)

    @functools.cached_property
    def mape(self) -> float:
        """The mean absolute percentage error of the mean path."""
        mean = self.predict(self.data.index, samples=40_000).mean.to_dataframe()[self.data.columns]
        return mape(mean.to_numpy(), self.data.to_numpy())

    def tail_probabilities(self, samples: int = 10_000, seed: int | None = 0) -> pd.DataFrame:
        """Find how far out each observation after t = 0 lies among the fitted model's paths.

        Parameters
        ----------
        samples, seed
            As for `monte_carlo`.

        Returns
        -------
        pandas.DataFrame
            The fraction of paths that lie beyond each observation, on its nearer side.
        """
        data = self.data[self.data.index > 0]
        paths = self.predict(data.index, samples=samples, seed=seed, keep_paths=True).paths
        fractions = {name: (paths[name].values < data[name].to_numpy()).mean(axis=0) for name in data}
        below = pd.DataFrame(fractions, data.index)
        return np.minimum(below, 1 - below).where(data.notna())

    def removal(self) -> pd.Series:
        """Set each of the drift's unknowns to zero in turn and estimate the rest.

        Returns
        -------
        pandas.Series
            The MAPE without each; NaN, with a warning, if that fails.
        """

        def mape_without(name: str) -> float:
            rest = {other: bounds for other, bounds in self._estimate.items() if other != name}
            model = self.model.with_values({name: 0})
            return SdeFit(model, self.data, rest, self.method, self._substeps, self._starts).mape

        return mape_without_each(self._rates, mape_without)

    def _overview(self) -> tuple[str, pd.DataFrame]:
        table = pd.concat([self.estimates, self.standard_errors], axis=1).dropna(axis=1)
        return f"Itô model estimated by {self.method}", table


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
    if counted := [name for name in data if is_counted(model, name)]:
        raise InputError(
            f"{listed(counted)} is a count, but these methods need the states themselves; use posterior"
        )
    return SdeFit(
        model, data, dict(estimate), method, as_count(substeps, "substeps"), as_count(starts, "starts")
    )
