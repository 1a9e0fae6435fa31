"""Lognormal errors."""

import math

import numpy as np

from epiuq.calibration.likelihoods.families.base import (
    Density,
    ErrorModel,
    log_certainty,
    normal_log_density,
)
from epiuq.checks import Array
from epiuq.engine import jitable


@jitable
def _log_density(y: float, mean: float, scale: float) -> float:
    if mean <= 0 or not scale > 0:
        return log_certainty(scale == 0 and y == mean)
    return normal_log_density(math.log(y) - math.log(mean), scale) - math.log(y)


@jitable
def _score(y: float, mean: float, scale: float) -> tuple[float, float]:
    z = (math.log(y) - math.log(mean)) / scale
    return z / (scale * mean), (z * z - 1) / scale


@jitable
def _linearised(y: float, mean: float, scale: float) -> tuple[float, float, float]:
    """Linearise in the logarithm."""
    if mean <= 0 or not scale >= 0:
        return math.nan, 0.0, 0.0
    log_ratio = math.log(y) - math.log(mean)
    return mean * log_ratio, (mean * scale) ** 2, -log_ratio


class LogNormal(ErrorModel):
    """Errors in proportion to the value: log y ~ Normal(log m, σ²), so that m is the median.

    Parameters
    ----------
    sigma : float or str
        About the relative error, as a number or an expression.

    Examples
    --------
    >>> eq.errors.LogNormal(0.1)
    LogNormal(0.1)
    """

    family = Density(_log_density, _score, _linearised)
    needs = "positive values"
    value_range = (0.0, math.inf)

    def __init__(self, sigma: float | str) -> None:
        super().__init__(sigma)

    def allows(self, y: Array) -> Array:
        """Return which of the observations are positive."""
        return y > 0

    def sample(self, mean: Array, scale: Array, rng: np.random.Generator) -> Array:
        """Draw an observation for each of the model's values."""
        return mean * np.exp(scale * rng.standard_normal(mean.shape))
