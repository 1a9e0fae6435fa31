"""The result of a fit: the estimates, and what large-sample theory says about them."""

import functools
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike
from scipy import optimize, stats

from epiuq.calibration.data import assumptions
from epiuq.calibration.data.observations import check_enough, mape
from epiuq.calibration.likelihoods.residuals import Curve, LeastSquares
from epiuq.calibration.likelihoods.variance_function import VarianceFunction
from epiuq.calibration.optimisers.multistart import Bounds, Box, local_least_squares, unscaled_covariance
from epiuq.calibration.results.calibrated import Calibrated, mape_without_each
from epiuq.calibration.results.derived import derived_quantities
from epiuq.checks import (
    Array,
    InputError,
    as_times,
    check_choice,
    collect_warnings,
    keeps_warnings,
    listed,
    warn,
)
from epiuq.differences import finite_differences, relative_steps
from epiuq.model.core import Model, is_counted
from epiuq.propagation.deterministic import trajectory, warn_of_negative_states
from epiuq.results.forecast import Forecast
from epiuq.results.labels import labelled, tails

_REWEIGHTINGS = 5
_COLLINEAR = 1000  # a variance this many times what it would be if the other unknowns were known


class _StudentForecast(Forecast):
    """`.std` is the scale of a Student distribution, as is usual for regression bands."""

    freedom: int

    def _quantiles(self, q: Array) -> Array:
        return self._mean + stats.t.ppf(q, self.freedom)[:, None, None] * self._std


class Refit(NamedTuple):
    """A fit with one unknown fixed. `statistic` is how much worse it is, on the scale of a chi-squared."""

    estimates: dict[str, float]
    statistic: float
    mape: float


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

    def __init__(self, model: Model, data: pd.DataFrame, estimate: Bounds, starts: int) -> None:
        self._estimate = estimate
        self._starts = starts
        self._variances: dict[str, VarianceFunction] = {}
        self._weights: pd.DataFrame | None = None
        box = Box.of(model, estimate)
        problem = LeastSquares(Curve(model, box.names), data)
        check_enough(problem.observed.size, box.names)
        x = problem.minimum(box, starts)
        has_counts = any(is_counted(model, name) for name in data)
        for _ in range(_REWEIGHTINGS if has_counts else 0):
            problem = self._reweighted(problem, x)
            x = local_least_squares(problem.residuals, problem.jacobian, box, x).x
        self._adopt(model, data, pd.Series(x, box.names, name="estimate"))

        fitted = problem.fitted(x)
        self.residuals = problem.as_table(problem.observed - fitted)
        shapes = sum(len(function.weights) - 1 for function in self._variances.values())
        self.freedom = max(fitted.size - len(x) - shapes, 1)
        self.sigma2 = float((problem.residuals(x) ** 2).sum() / self.freedom)
        self.mape = mape(fitted, problem.observed)
        mean_square = max(self.sigma2 * self.freedom / fitted.size, np.finfo(float).tiny)
        self.log_likelihood = float(
            np.log(problem.weights).sum() - fitted.size / 2 * (np.log(2 * np.pi * mean_square) + 1)
        )
        variances = shapes + max(len(self._variances), 1)
        self.aic = 2 * (len(x) + variances) - 2 * self.log_likelihood
        self._degrees_of_t: float = self.freedom
        self._assess(
            box, x, problem.jacobian(x), max(self.sigma2, 1e-300)
        )  # exact data still have correlations
        self._check_assumptions(problem.as_table(fitted))

    def _check_assumptions(self, fitted: pd.DataFrame) -> None:
        weighted = assumptions.inexact(self._weighted_residuals(), self.data, fitted)
        assumptions.warn_of_running_totals(self.model, self.data, fitted)
        assumptions.warn_of_overlapping_windows(self.model, weighted)
        if self._weights is None:
            remedy = "Give each series an error model with a scale of its own, through errors=."
            assumptions.warn_of_unequal_variances(weighted, remedy)

    def _weighted_residuals(self) -> pd.DataFrame:
        return self.residuals if self._weights is None else self.residuals * self._weights.to_numpy()

    def _reweighted(self, problem: LeastSquares, x: Array) -> LeastSquares:
        """Large counts scatter more than small ones, so each series gets a variance function."""
        model = problem.curve.model
        fitted = problem.as_table(problem.fitted(x))
        jacobian = problem.jacobian(x)
        jacobian = jacobian / (np.linalg.norm(jacobian, axis=0) + 1e-300)
        leverage = problem.as_table(np.einsum("ij,ji->i", jacobian, np.linalg.pinv(jacobian, 1e-9)))
        self._weights = fitted.copy()
        for name, observed in problem.data.dropna(axis=1, how="all").items():
            seen = observed.notna().to_numpy()
            curve = fitted[name].to_numpy()
            is_count = is_counted(model, name)
            residuals = observed.to_numpy() - curve
            function = VarianceFunction.of(
                curve[seen], residuals[seen], leverage[name].to_numpy()[seen], is_count
            )
            self._variances[str(name)] = function
            self._weights[name] = function.at(curve) ** -0.5
        return LeastSquares(problem.curve, problem.data, self._weights)

    def _assess(self, box: Box, x: Array, jacobian: Array, variance: float) -> None:
        """Set the covariance to variance · (JᵀJ)⁻¹, and warn of estimates that it cannot describe."""
        self._jacobian = jacobian
        self._error_variance = variance
        unscaled = unscaled_covariance(jacobian, box.names)
        self.covariance = pd.DataFrame(variance * unscaled, box.names, box.names)
        errors = np.sqrt(np.diag(self.covariance))
        self.standard_errors = pd.Series(errors, box.names, name="standard error")
        self.correlation = self.covariance / np.outer(errors, errors)
        box.report_bounds(x, np.maximum(errors, 1e-6 * np.abs(x)))
        with np.errstate(invalid="ignore"):
            inflation = np.diag(unscaled) * (jacobian**2).sum(axis=0)
        if (collinear := np.isfinite(errors) & (inflation > _COLLINEAR) & (errors > 0.25 * np.abs(x))).any():
            warn(
                f"the data can hardly separate {listed(np.array(box.names)[collinear])}: they fix a combination "
                f"far better than each one. See .correlation and .profile()."
            )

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
        half_width = stats.t.ppf(upper_tail, self._degrees_of_t) * table["standard error"]
        limits = {"lower": estimates - half_width, "upper": estimates + half_width}
        return table.assign(**limits, t=t, p=2 * stats.t.sf(t.abs(), self._degrees_of_t))

    def _delta_method(self, derived: Mapping[str, str]) -> pd.DataFrame:
        """Give each function of the unknowns the variance g Σ gᵀ, where g is its gradient."""
        x = self.estimates.to_numpy()

        def values(points: Array) -> Array:
            return derived_quantities(
                self.model, derived, pd.DataFrame(points, columns=self.estimates.index)
            ).to_numpy()

        gradients = finite_differences(values, x, relative_steps(x, 1e-6, size_at_zero=1e-2))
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
        weighted = self._weighted_residuals()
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
        inverse = np.linalg.pinv(self._jacobian.T @ self._jacobian, 1e-12)
        return pd.DataFrame(self._error_variance * inverse, names, names)

    @keeps_warnings
    def predict(
        self, times: ArrayLike, *, observation_error: bool = True, model: Model | None = None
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

        Returns
        -------
        Forecast
            Its quantiles are Student's.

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
        model, estimated = self._variant(model)
        mean = trajectory(model, times)
        warn_of_negative_states(model, times, mean[..., None])
        jacobian = Curve(model, estimated).jacobian(self.estimates[estimated].to_numpy(), times)
        covariance = self._usable_covariance().loc[estimated, estimated].to_numpy()
        variance = np.einsum("tvi,ij,tvj->tv", jacobian, covariance, jacobian).clip(0)
        for row, name in enumerate(model.variables):
            if observation_error and name in self.data:
                scatter = self._variances[name].at(mean[:, row]) if name in self._variances else 1
                variance[:, row] += self.sigma2 * scatter
        method = f"Linearised {'prediction' if observation_error else 'confidence'} band"
        forecast = _StudentForecast(method, times, model.variables, mean, np.sqrt(variance), model.display)
        forecast.freedom = self.freedom
        return forecast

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
        jacobian = Curve(self.model, list(self.estimates.index)).jacobian(x, times)
        if relative:
            values = trajectory(self.model, times)[..., None]
            jacobian = jacobian * x / np.where(values == 0, np.nan, values)
        by_input = jacobian.transpose(2, 0, 1)
        return labelled(by_input, times, self.model.variables, input=list(self.estimates.index))

    def _remaining_box(self, model: Model, fixed: str) -> Box:
        return Box.of(model, {name: bounds for name, bounds in self._estimate.items() if name != fixed})

    def _refit(self, model: Model, fixed: str, starts: int) -> Refit:
        """Estimate the unknowns again, except for one that keeps its value in `model`."""
        box = self._remaining_box(model, fixed)
        problem = LeastSquares(Curve(model, box.names), self.data, self._weights)
        x = problem.minimum(box, starts)
        statistic = float((problem.residuals(x) ** 2).sum()) / self._error_variance - self.freedom
        return Refit(dict(zip(box.names, x)), statistic, mape(problem.fitted(x), problem.observed))

    def removal(self) -> pd.Series:
        """Set each parameter to zero in turn and refit the rest.

        Returns
        -------
        pandas.Series
            The MAPE without each; NaN, with a warning, if the model then fails.
        """

        def mape_without(name: str) -> float:
            return self._refit(self.model.with_values({name: 0}), name, self._starts).mape

        return mape_without_each([name for name in self._estimate if name not in self._added], mape_without)

    def _profile_point(self, name: str, value: float) -> dict[str, float]:
        # Starting along the linearised ridge keeps the search in the same valley.
        ridge = (self.covariance[name] / self.covariance[name][name]).fillna(0)
        start = self.estimates + ridge * (value - self.estimates[name])
        with collect_warnings():
            refit = self._refit(self.model.with_values({**start, name: value}), name, 3)
        return {"statistic": refit.statistic, **refit.estimates}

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
        check_choice(name, self._estimate, "estimated parameter")
        if values is None:
            best = self.estimates[name]
            half_width = 5 * min(self.standard_errors[name], 10 * abs(best) or np.inf)
            low, high = np.clip([best - half_width, best + half_width], *self._estimate[name])
            values = np.linspace(low, high, 21)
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
        check_choice(name, self._estimate, "estimated parameter")
        _, upper_tail = tails(level)
        limit = stats.t.ppf(upper_tail, self._degrees_of_t) ** 2
        best = self.estimates[name]
        step = min(self.standard_errors[name], abs(best) or 1.0)
        excess = functools.cache(lambda value: self._profile_point(name, value)["statistic"] - limit)

        def end(sign: int) -> float:
            trials = np.clip(best + sign * step * 2.0 ** np.arange(1, 12), *self._estimate[name])
            outside = next((value for value in trials if excess(value) > 0), None)
            if outside is not None:
                return float(optimize.brentq(excess, best, outside, xtol=1e-5 * step))
            warn(f"the data do not limit {name} from {'above' if sign > 0 else 'below'} within its bounds")
            return float(trials[-1])

        return end(-1), end(1)

    def _overview(self) -> tuple[str, pd.DataFrame]:
        return f"Least squares: MAPE {self.mape:.3g}%, σ² = {self.sigma2:.4g}", self.summary()
