"""The forecasts that a backtest compares. Each gives quantiles shaped (level, year, series)."""

import functools
from collections.abc import Callable

import numpy as np
import pandas as pd
from scipy import stats

from epiuq.calibration.bayes import posterior
from epiuq.calibration.ito import fit_sde
from epiuq.calibration.regression import fit
from epiuq.checks import Array
from epiuq.errors import Normal
from epiuq.model.files import load_model
from epiuq.propagation.monte_carlo import monte_carlo
from epiuq.results.forecast import Forecast
from epiuq.results.scores import LEVELS
from epiuq.survey.forecast import forecast_prevalence
from epiuq.survey.waves import complete_waves

_RATES = dict.fromkeys(["beta", "gamma", "epsilon", "rho"], (0.0, 1.0))


def quantiles_of(forecast: Forecast) -> Array:
    """Return the quantiles of a forecast's first two variables, which are overweight and obesity in both models."""
    quantiles = forecast.quantile(LEVELS)
    return np.stack([quantiles[name].values for name in forecast.variables[:2]], axis=-1)


def _epiuq(past: pd.DataFrame, years: Array, seed: int) -> Array:
    return quantiles_of(forecast_prevalence(past, years, seed, samples=4000))


def _last_value(past: pd.DataFrame, years: Array, seed: int) -> Array:
    """Forecast by a random walk, with the variance per year of the changes so far."""
    prevalences = complete_waves(past)
    t = prevalences.index.to_numpy()
    y = prevalences.to_numpy()
    variance = (np.diff(y, axis=0) ** 2 / np.diff(t)[:, None]).mean(axis=0)
    return y[-1] + stats.norm.ppf(LEVELS)[:, None, None] * np.sqrt(np.outer(years - t[-1], variance))


def _linear_trend(past: pd.DataFrame, years: Array, seed: int) -> Array:
    """Forecast by a least-squares line, with Student's prediction interval."""
    prevalences = complete_waves(past)
    t = prevalences.index.to_numpy()
    y = prevalences.to_numpy()
    ahead = years - t.mean()
    t = t - t.mean()
    slope = t @ y / (t @ t)
    variance = ((y - y.mean(axis=0) - np.outer(t, slope)) ** 2).sum(axis=0) / (len(t) - 2)
    spread = np.sqrt(np.outer(1 + 1 / len(t) + ahead**2 / (t @ t), variance))
    return y.mean(axis=0) + np.outer(ahead, slope) + stats.t.ppf(LEVELS, len(t) - 2)[:, None, None] * spread


def _paper(method: str, past: pd.DataFrame, years: Array, seed: int) -> Array:
    """Forecast by the papers' model for a population of one. Its Itô forms go on from the last wave."""
    prevalences = complete_waves(past)
    data = prevalences.set_axis(["S", "O"], axis=1).set_axis(prevalences.index - prevalences.index[0])
    ahead = years - prevalences.index[0]
    model = load_model("spain_adults").with_values({"K": 1, "T0": 1, "mu": 0, **data.iloc[0]})
    if method in ("M1", "MLE2"):
        latest = fit_sde(model, data, _RATES, method).model.with_values(data.iloc[-1])
        return quantiles_of(monte_carlo(latest, ahead - data.index[-1], samples=8000, seed=seed, dt=0.05))
    if method == "regression":
        return quantiles_of(fit(model, data, _RATES).predict(ahead))
    priors = dict.fromkeys(_RATES, stats.uniform(0, 1)) | {"sigma": stats.loguniform(1e-4, 0.1)}
    sampled = posterior(model.without_noise(), data, priors, Normal("sigma"), draws=1000, seed=seed)
    return quantiles_of(sampled.predict(ahead, seed=seed))


METHODS: dict[str, Callable[[pd.DataFrame, Array, int], Array]] = {
    "epiuq": _epiuq,
    "last value": _last_value,
    "linear trend": _linear_trend,
    "papers' regression": functools.partial(_paper, "regression"),
    "papers' Bayesian": functools.partial(_paper, "Bayesian"),
    "papers' M1": functools.partial(_paper, "M1"),
    "papers' MLE2": functools.partial(_paper, "MLE2"),
}
