"""The result of a fit: the estimates, and what large-sample theory says about them."""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike
from scipy import stats

from epiuq.calibration.data.observations import mape
from epiuq.calibration.likelihoods.curve import Curve
from epiuq.calibration.likelihoods.variance_function import VarianceFunction
from epiuq.calibration.optimisers.bounds import Bounds, Box
from epiuq.calibration.results.calibrated import Calibrated, mape_without_each
from epiuq.calibration.results.derived import derived_quantities
from epiuq.calibration.results.linearised import Linearisation, StudentForecast
from epiuq.calibration.results.profiles import Refit, profile_limit
from epiuq.calibration.results.what_if import Variant
from epiuq.checks import Array, InputError, as_times, check_choice, collect_warnings, keeps_warnings, warn
from epiuq.differences import finite_differences, relative_steps
from epiuq.model.core import Model
from epiuq.propagation.deterministic import compartments_among, trajectory
from epiuq.results.forecast import Forecast
from epiuq.results.labels import labelled, tails

_PROFILE_STARTS = 3
_TOLERATED_OUTSIDE = 0.01  # of the draws from the normal approximation, beyond an unknown's bounds


class Estimation(NamedTuple):
    """What a method of fitting has found."""

    box: Box
    x: Array
    covariance: Array
    information_root: Array  # R, where RᵀR is the inverse of the covariance
    fitted: pd.DataFrame  # each observed series, laid out like the data
    weighted_residuals: pd.DataFrame
    freedom: int
    degrees_of_t: float  # of the intervals; infinite for normal ones
    log_likelihood: float
    parameters: int  # the unknowns, and the variances that were estimated beside them
    statistic: Callable[[Array], Array]  # how much worse points[point, unknown] fit, as a chi-squared
    refit: Callable[[Model, Box, int], Refit]  # of the unknowns in a box, from so many starts
    variances: Mapping[str, VarianceFunction] = {}
    added: tuple[str, ...] = ()


class Fit(Calibrated):
    """A fit, as `fit` returns it.

    Attributes
    ----------
    estimates, standard_errors : pandas.Series
        By unknown.
    covariance, correlation : pandas.DataFrame
        Of the estimates.
    residuals : pandas.DataFrame
        Observed minus fitted.
    sigma2 : float
        The residuals' variance. With counts in the data they are weighted first, so it is about one.
    freedom : int
        The observations less the unknowns, those of the counts' variances included.
    mape : float
        The mean absolute percentage error.
    log_likelihood, aic : float
        The maximised log likelihood, and Akaike's criterion 2k − 2 log L for k unknowns. For least squares
        the errors are normal, and their variances count among the k.
    model : Model
        The model at the estimates.

    Examples
    --------
    >>> eq.fit(sir, in_bed, {"beta": (0, 5), "gamma": (0, 1)}).freedom
    8
    """

    def __init__(
        self,
        model: Model,
        data: pd.DataFrame,
        estimate: Bounds,
        starts: int,
        *,
        found: Estimation | None = None,
    ) -> None:
        if found is None:  # this call was released, so it must fit, and import upwards to do so
            from epiuq.calibration.regression import least_squares

            found = least_squares(model, data, estimate, starts)
        names = found.box.names
        super().__init__(model, data, pd.Series(found.x, names, name="estimate"), found.added)
        self._found = found
        self._starts = starts
        self.covariance = pd.DataFrame(found.covariance, names, names)
        errors = np.sqrt(found.covariance.diagonal())
        self.standard_errors = pd.Series(errors, names, name="standard error")
        self.correlation = self.covariance / np.outer(errors, errors)
        observed = data[found.fitted.columns]
        self.residuals = observed - found.fitted.to_numpy()
        self.freedom = found.freedom
        self.sigma2 = float(np.nansum(found.weighted_residuals**2) / found.freedom)
        self.mape = mape(found.fitted.to_numpy(), observed.to_numpy())
        self.log_likelihood = found.log_likelihood
        self.aic = 2 * found.parameters - 2 * found.log_likelihood

    def summary(self, level: float = 0.95, *, derived: Mapping[str, str] | None = None) -> pd.DataFrame:
        """Return the estimates with their confidence limits, and t-tests of whether each is zero.

        Parameters
        ----------
        level : float
            The confidence of the limits.
        derived : mapping of str to expression, optional
            Functions of the unknowns to report too, such as {"R0": "beta/gamma"}, by the delta method.

        Returns
        -------
        pandas.DataFrame
            A row for each unknown.
        """
        _, upper_tail = tails(level)
        table = pd.concat([self.estimates, self.standard_errors], axis=1)
        if derived:
            table = pd.concat([table, self._delta_method(derived)])
        estimates = table["estimate"]
        t = estimates / table["standard error"]
        half_width = stats.t.ppf(upper_tail, self._found.degrees_of_t) * table["standard error"]
        limits = {"lower": estimates - half_width, "upper": estimates + half_width}
        return table.assign(**limits, t=t, p=2 * stats.t.sf(t.abs(), self._found.degrees_of_t))

    def _delta_method(self, derived: Mapping[str, str]) -> pd.DataFrame:
        """Give each function of the unknowns the variance g Σ gᵀ, where g is its gradient."""
        x = self.estimates.to_numpy()

        def values(points: Array) -> Array:
            return derived_quantities(
                self.model, derived, pd.DataFrame(points, columns=self.estimates.index)
            ).to_numpy()

        gradients = finite_differences(values, x, relative_steps(x, 1e-6, self._found.box.sizes))
        with np.errstate(invalid="ignore"):
            terms = gradients[:, :, None] * self.covariance.to_numpy() * gradients[:, None]
        is_used = (gradients[:, :, None] != 0) & (gradients[:, None] != 0)
        errors = np.sqrt(terms.sum(axis=(1, 2), where=is_used))
        return pd.DataFrame({"estimate": values(x[None])[0], "standard error": errors}, list(derived))

    def residual_tests(self) -> pd.DataFrame:
        """Test for normal errors and for equal variance: between series, or between one series' halves.

        Returns
        -------
        pandas.DataFrame
            The `statistic` and `p` of the Shapiro-Wilk, Kolmogorov-Smirnov and Levene tests.
        """
        weighted = self._found.weighted_residuals
        groups = [column.dropna().to_numpy() for _, column in weighted.items() if column.notna().any()]
        pooled = np.concatenate(groups)
        if pooled.size < 6:
            raise InputError(f"residual tests need at least 6 observations, got {pooled.size}")
        results = {
            "Shapiro-Wilk": stats.shapiro(pooled),
            "Kolmogorov-Smirnov": stats.kstest(pooled, stats.norm(0, self.sigma2**0.5).cdf),
            "Levene": stats.levene(*(groups if len(groups) > 1 else np.array_split(pooled, 2))),
        }
        rows = {name: {"statistic": result.statistic, "p": result.pvalue} for name, result in results.items()}
        return pd.DataFrame.from_dict(rows, orient="index")

    def _usable_covariance(self) -> pd.DataFrame:
        if np.isfinite(self.covariance).all(axis=None):
            return self.covariance
        warn("some parameters are not identified, so the bands hold only for what the data do fix")
        names = self.estimates.index
        root = self._found.information_root
        norms = np.linalg.norm(root, axis=0)
        norms[norms == 0] = 1
        inverse = np.linalg.pinv((root / norms).T @ (root / norms), 1e-12) / np.outer(norms, norms)
        return pd.DataFrame(inverse, names, names)

    def joint_distribution(self, names: Sequence[str]) -> Any:
        """Return the normal approximation of some of the estimates, as `random=` takes it."""
        self._check_unknowns(names)
        names = list(names)
        covariance = self.covariance.loc[names, names].to_numpy()
        if not np.isfinite(covariance).all():
            raise InputError(
                "the data do not identify all of this fit's unknowns, so it has no normal approximation to draw "
                "from; fix some of them, or pass the result of posterior"
            )
        box = self._found.box
        each = stats.norm(self.estimates, self.standard_errors.clip(lower=np.finfo(float).tiny))
        outside = pd.Series(each.cdf(box.lower) + each.sf(box.upper), box.names)[names]
        if outside.max() > _TOLERATED_OUTSIDE:
            warn(
                f"the fit's normal approximation puts {outside.max():.0%} of the draws of {outside.idxmax()} outside "
                f"its bounds; pass the result of posterior, which keeps within its priors"
            )
        return stats.multivariate_normal(self.estimates[names].to_numpy(), covariance, allow_singular=True)

    def _linearisation(self, variant: Variant, times: Array) -> Linearisation:
        return Linearisation(variant, times, self.estimates, self._usable_covariance(), self._found.box)

    @keeps_warnings
    def predict(
        self,
        times: ArrayLike,
        *,
        observation_error: bool = True,
        model: Model | None = None,
        fixed: Mapping[str, float] | None = None,
    ) -> Forecast:
        """Forecast with bands from the linearised model.

        Parameters
        ----------
        times : array_like
            Increasing times at which to report.
        observation_error : bool
            Whether the observed series get prediction bands, with the data's own scatter, or confidence bands.
        model : Model, optional
            A what-if: a variant from `with_change` or `with_values`. An estimated value that it sets is
            taken as exact, and the others keep their estimates.
        fixed : mapping of str to float, optional
            A what-if that is stated outright: these parameters or initial values are taken as exact.

        Returns
        -------
        Forecast
            Its quantiles are Student's.

        Warns
        -----
        TrustWarning
            If values that fit the data give a solution far outside the band, as they can near a threshold.

        Notes
        -----
        The variance is g Σ gᵀ + σ², where g is the gradient in the unknowns (Seber and Wild, 1989, section 5.1).

        Examples
        --------
        >>> fit = eq.fit(sir, in_bed, {"beta": (0, 5), "gamma": (0, 1)})
        >>> closed = fit.predict([6], model=fit.model.with_change("beta", 0.7, start=3))
        >>> closed.mean["I"].item() < fit.predict([6]).mean["I"].item()
        True
        """
        times = as_times(times)
        variant = self._variant(model, fixed)
        model = variant.model
        if model.noise and model.noise != self.model.noise:
            warn(
                "least squares leaves noise out, so the what-if's noise is not used; give its model to monte_carlo"
            )
        linear = self._linearisation(variant, times)
        variance = linear.variance
        observed = [name for name in model.variables if observation_error and name in self.data]
        for name in observed:
            row = model.variables.index(name)
            function = self._found.variances.get(name)
            variance[:, row] += self.sigma2 * (function.at(linear.mean[:, row]) if function else 1)
        linear.check(variance, self._found.statistic, self._found.degrees_of_t)
        method = f"Linearised {'prediction' if observation_error else 'confidence'} band"
        is_a_compartment = compartments_among(model, linear.mean) & ~np.isin(model.variables, observed)
        return StudentForecast(
            method, times, model, linear.mean, np.sqrt(variance), self.freedom, is_a_compartment
        )

    def sensitivities(self, times: ArrayLike, *, relative: bool = False) -> xr.Dataset:
        """Return ∂x/∂θ at the estimates.

        Parameters
        ----------
        times : array_like
            Increasing times at which to report.
        relative : bool
            Whether to give the elasticities (θ/x) ∂x/∂θ instead.

        Returns
        -------
        xarray.Dataset
            Over `input` and `time`.
        """
        times = as_times(times)
        x = self.estimates.to_numpy()
        jacobian = Curve(self.model, list(self.estimates.index), self._found.box.sizes).jacobian(x, times)
        if relative:
            values = trajectory(self.model, times)[..., None]
            jacobian = jacobian * x / np.where(values == 0, np.nan, values)
        by_input = jacobian.transpose(2, 0, 1)
        return labelled(by_input, times, self.model.variables, input=list(self.estimates.index))

    def _refit(self, model: Model, fixed: str, starts: int) -> Refit:
        """Estimate the unknowns again, except for one that keeps its value in `model`."""
        return self._found.refit(model, self._found.box.without(fixed, model), starts)

    def removal(self) -> pd.Series:
        """Set each parameter to zero in turn and refit the rest.

        Returns
        -------
        pandas.Series
            The MAPE without each; NaN, with a warning, if the model then fails.
        """

        def mape_without(name: str) -> float:
            return self._refit(self.model.with_values({name: 0}), name, self._starts).mape

        return mape_without_each(
            [name for name in self.estimates.index if name not in self._added], mape_without
        )

    def _profile_point(self, name: str, value: float) -> dict[str, float]:
        # Starting along the linearised ridge keeps the search in the same valley.
        ridge = (self.covariance[name] / self.covariance[name][name]).fillna(0)
        start = self.estimates + ridge * (value - self.estimates[name])
        with collect_warnings():
            refit = self._refit(self.model.with_values({**start, name: value}), name, _PROFILE_STARTS)
        return {"statistic": refit.statistic, **refit.estimates}

    def _reach(self, name: str) -> tuple[float, float, float]:
        """Return an unknown's bounds, and a distance over which its profile can be expected to change."""
        box = self._found.box
        at = box.names.index(name)
        size = max(abs(self.estimates[name]), box.sizes[at])
        error = self.standard_errors[name]
        return (
            box.lower[at],
            box.upper[at],
            min(error, box.upper[at] - box.lower[at]) if np.isfinite(error) else size,
        )

    def profile(self, name: str, values: ArrayLike | None = None) -> pd.DataFrame:
        """Fix one unknown at each of several values and refit the rest.

        Parameters
        ----------
        name : str
            The unknown to fix.
        values : array_like, optional
            By default, 21 values within five standard errors.

        Returns
        -------
        pandas.DataFrame
            The other estimates, and as `statistic` the rise in the sum of squares over σ², or twice the
            fall in the log likelihood. For a linear model that is t².
        """
        check_choice(name, self.estimates.index, "estimated parameter")
        if values is None:
            lower, upper, step = self._reach(name)
            estimate = self.estimates[name]
            values = np.linspace(max(estimate - 5 * step, lower), min(estimate + 5 * step, upper), 21)
        index = pd.Index(np.ravel(values), name=name, dtype=float)
        return pd.DataFrame([self._profile_point(name, value) for value in index], index)

    def profile_interval(self, name: str, level: float = 0.95) -> tuple[float, float]:
        """Find the values that the profile does not reject. Unlike the t interval, it follows a curved valley.

        Parameters
        ----------
        name : str
            The unknown.
        level : float
            The confidence.

        Returns
        -------
        tuple of float
            The lower and upper limit.

        Warns
        -----
        TrustWarning
            If the data set no limit within the bounds.
        """
        check_choice(name, self.estimates.index, "estimated parameter")
        _, upper_tail = tails(level)
        limit = stats.t.ppf(upper_tail, self._found.degrees_of_t) ** 2
        lower, upper, step = self._reach(name)
        best = self.estimates[name]

        @functools.cache
        def excess(value: float) -> float:
            return self._profile_point(name, value)["statistic"] - limit

        return profile_limit(excess, name, best, -step, lower), profile_limit(excess, name, best, step, upper)

    def _overview(self) -> tuple[str, pd.DataFrame]:
        return f"Least squares: MAPE {self.mape:.3g}%, σ² = {self.sigma2:.4g}", self.summary()
