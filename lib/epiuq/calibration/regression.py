"""Nonlinear least squares, and what linear theory says about it."""

import functools
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike
from scipy import optimize, stats

from epiuq.calibration.curve import Curve, Misfit
from epiuq.calibration.observations import check_enough, mape, observations
from epiuq.calibration.search import Bounds, Box, unscaled_covariance
from epiuq.checks import (
    Array,
    InputError,
    as_count,
    as_times,
    check_choice,
    collect_warnings,
    keeps_warnings,
    listed,
    warn,
)
from epiuq.model.core import Model, check_model
from epiuq.propagation.deterministic import settling_time, trajectory
from epiuq.results.forecast import Forecast, Shown, labelled, tails


class _StudentForecast(Forecast):
    """`.std` is the scale of a Student distribution, as is usual for regression bands."""

    freedom: int

    def _quantiles(self, q: Array) -> Array:
        return self._mean + stats.t.ppf(q, self.freedom)[:, None, None] * self._std


class Calibrated(Shown):
    """What every calibration offers: `.model` at the estimates, `.data`, `predict` and `long_run`."""

    model: Model
    data: pd.DataFrame

    def predict(self, times: ArrayLike) -> Forecast:
        raise NotImplementedError

    def long_run(self, level: float = 0.95, **options: Any) -> pd.DataFrame:
        """`predict` at a time by which the fitted model has settled, one row for each variable."""
        time = settling_time(self.model, float(self.data.index[-1]) or 1.0)
        return self.predict([time], **options).to_dataframe(level).drop(columns="time").set_index("variable")


class Fit(Calibrated):
    """A least-squares fit: `.estimates`, `.standard_errors`, `.covariance`, `.correlation`, `.sigma2`,
    `.residuals` (observed minus fitted), `.mape` and `.model`.
    """

    def __init__(self, model: Model, data: pd.DataFrame, estimate: Bounds, starts: int) -> None:
        self.data, self._estimate, self._starts = data, estimate, starts
        box, self._curve = Box.of(model, estimate), Curve(model, list(estimate))
        misfit = Misfit(self._curve, data)
        check_enough(misfit.observed.size, box.names)
        x = misfit.minimum(box, starts)
        self.estimates = pd.Series(x, box.names, name="estimate")
        self.model = model.with_values(self.estimates)
        residuals = misfit.residuals(x)
        table = np.full(data.shape, np.nan)
        table[misfit.cells] = -residuals
        self.residuals = pd.DataFrame(table, data.index, data.columns)
        self.freedom = residuals.size - len(x)
        self.sigma2 = float(residuals @ residuals / self.freedom)
        self.mape = mape(misfit.observed + residuals, misfit.observed)

        slopes = misfit.slopes(x)
        unscaled = unscaled_covariance(slopes, box.names)
        self.covariance = pd.DataFrame(max(self.sigma2, 1e-300) * unscaled, box.names, box.names)
        errors = np.sqrt(np.diag(self.covariance))
        self.standard_errors = pd.Series(errors, box.names, name="standard error")
        self.correlation = self.covariance / np.outer(errors, errors)
        box.report_bounds(x, np.maximum(errors, 1e-6 * np.abs(x)))
        with np.errstate(invalid="ignore"):
            inflation = np.diag(unscaled) * (slopes**2).sum(axis=0)
        if (tangled := np.isfinite(errors) & (inflation > 1000) & (errors > 0.25 * np.abs(x))).any():
            warn(
                f"the data can hardly separate {listed(np.array(box.names)[tangled])}: they fix a combination "
                f"far better than each one. See .correlation and .profile()."
            )

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """Estimates with their confidence limits, and t-tests of whether each is zero."""
        t = self.estimates / self.standard_errors
        reach = stats.t.ppf(tails(level)[1], self.freedom) * self.standard_errors
        limits = {"lower": self.estimates - reach, "upper": self.estimates + reach}
        table = pd.concat([self.estimates, self.standard_errors], axis=1)
        return table.assign(**limits, t=t, p=2 * stats.t.sf(t.abs(), self.freedom))

    def residual_tests(self) -> pd.DataFrame:
        """Tests of normal errors and of equal variance: between series, or between one series' halves."""
        groups = [column.dropna().to_numpy() for _, column in self.residuals.items() if column.notna().any()]
        pooled = np.concatenate(groups)
        if pooled.size < 6:
            raise InputError(f"residual tests need at least 6 observations, got {pooled.size}")
        results = {
            "Shapiro-Wilk": stats.shapiro(pooled),
            "Kolmogorov-Smirnov": stats.kstest(pooled, stats.norm(0, self.sigma2**0.5).cdf),
            "Levene": stats.levene(*(groups if len(groups) > 1 else np.array_split(pooled, 2))),
        }
        return pd.DataFrame(
            [(r.statistic, r.pvalue) for r in results.values()], list(results), ["statistic", "p"]
        )

    @keeps_warnings
    def predict(self, times: ArrayLike, *, observation_error: bool = True) -> Forecast:
        """Bands from the variance g Σ gᵀ + σ², where g is the gradient in the parameters.

        σ² is added for observed series, giving prediction bands. Without it they are confidence bands.
        """
        times, covariance = as_times(times), self.covariance.to_numpy()
        mean, slopes = trajectory(self.model, times), self._curve.slopes(self.estimates.to_numpy(), times)
        if np.isinf(covariance).any():
            warn("some parameters are not identified, so the bands hold only for what the data do fix")
            fitted = Misfit(self._curve, self.data).slopes(self.estimates.to_numpy())
            covariance = self.sigma2 * np.linalg.pinv(fitted.T @ fitted, 1e-12)
        variance = np.einsum("tvi,ij,tvj->tv", slopes, covariance, slopes).clip(0)
        variance += self.sigma2 * observation_error * np.isin(self.model.variables, self.data.columns)
        method = f"Linearised {'prediction' if observation_error else 'confidence'} band"
        forecast = _StudentForecast(
            method, times, self.model.variables, mean, np.sqrt(variance), self.model.display
        )
        forecast.freedom = self.freedom
        return forecast

    def sensitivities(self, times: ArrayLike, *, relative: bool = False) -> xr.Dataset:
        """∂x/∂θ at the estimates, or the elasticities (θ/x) ∂x/∂θ, over `input` and `time`."""
        times, x = as_times(times), self.estimates.to_numpy()
        slopes = self._curve.slopes(x, times)
        if relative:
            values = trajectory(self.model, times)[..., None]
            slopes = slopes * x / np.where(values == 0, np.nan, values)
        return labelled(
            slopes.transpose(2, 0, 1), times, self.model.variables, input=list(self.estimates.index)
        )

    def _refit(self, model: Model, fixed: str, starts: int) -> tuple[dict[str, float], Array, Misfit]:
        box = Box.of(model, {name: bounds for name, bounds in self._estimate.items() if name != fixed})
        misfit = Misfit(Curve(model, box.names), self.data)
        x = misfit.minimum(box, starts)
        return dict(zip(box.names, x)), misfit.residuals(x), misfit

    def removal(self) -> pd.Series:
        """The MAPE after setting each parameter to zero and refitting the rest; NaN if the model then fails."""
        found = {}
        for name in self._estimate:
            try:
                with collect_warnings():
                    _, residuals, misfit = self._refit(self.model.with_values({name: 0}), name, self._starts)
                found[name] = mape(misfit.observed + residuals, misfit.observed)
            except InputError:
                found[name] = np.nan
                warn(f"the model cannot be solved with {name} = 0")
        return pd.Series(found, name="MAPE without it")

    def _profile_point(self, name: str, value: float) -> dict[str, float]:
        # Starting along the linearised ridge keeps the search in the same valley.
        along = (self.covariance[name] / self.covariance[name][name]).fillna(0)
        start = self.estimates + along * (value - self.estimates[name])
        with collect_warnings():
            others, residuals, _ = self._refit(self.model.with_values({**start, name: value}), name, 3)
        return {"statistic": float(residuals @ residuals) / self.sigma2 - self.freedom, **others}

    def profile(self, name: str, values: ArrayLike | None = None) -> pd.DataFrame:
        """Fix one parameter at each value and refit the rest.

        `statistic` is the rise in the sum of squares over σ². For a linear model it is t².
        """
        check_choice(name, self._estimate, "estimated parameter")
        if values is None:
            reach = np.array([-5, 5]) * min(
                self.standard_errors[name], 10 * abs(self.estimates[name]) or np.inf
            )
            low, high = np.clip(self.estimates[name] + reach, *self._estimate[name])
            values = np.linspace(low, high, 21)
        index = pd.Index(np.ravel(values), name=name, dtype=float)
        return pd.DataFrame([self._profile_point(name, value) for value in index], index)

    def profile_interval(self, name: str, level: float = 0.95) -> tuple[float, float]:
        """The values that the profile does not reject. Unlike the t interval, it follows a curved valley."""
        check_choice(name, self._estimate, "estimated parameter")
        limit, best = stats.t.ppf(tails(level)[1], self.freedom) ** 2, self.estimates[name]
        excess = functools.cache(lambda value: self._profile_point(name, value)["statistic"] - limit)
        step, ends = min(self.standard_errors[name], abs(best) or 1.0), []
        for sign in (-1, 1):
            trials = np.clip(best + sign * step * 2.0 ** np.arange(1, 12), *self._estimate[name])
            outside = next((value for value in trials if excess(value) > 0), None)
            if outside is None:
                warn(
                    f"the data do not limit {name} from {'above' if sign > 0 else 'below'} within its bounds"
                )
            ends.append(
                trials[-1] if outside is None else optimize.brentq(excess, best, outside, xtol=1e-5 * step)
            )
        return float(ends[0]), float(ends[1])

    def _overview(self) -> tuple[str, pd.DataFrame]:
        return f"Least squares: MAPE {self.mape:.3g}%, σ² = {self.sigma2:.4g}", self.summary()


@keeps_warnings
def fit(model: Model, data: pd.DataFrame, estimate: Bounds, *, starts: int = 12) -> Fit:
    """Minimise Σ (model − observed)² over the parameters or initial values in `estimate`, within their bounds.

    `data` is indexed by time, and its columns name states or outputs. The model's noise is ignored.

    >>> data = pd.DataFrame({"I": [3, 8, 26, 76, 225, 298, 258, 233, 189, 128]}, index=range(1, 11))
    >>> eq.fit(sir, data, estimate={"beta": (0, 5), "gamma": (0, 1)}).estimates.round(1).to_dict()
    {'beta': 1.6, 'gamma': 0.4}
    """
    check_model(model)
    if not Box.of(model, estimate).names:
        raise InputError("estimate must name at least one parameter")
    return Fit(model, observations(model, data), dict(estimate), as_count(starts, "starts"))
