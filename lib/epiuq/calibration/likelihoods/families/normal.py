"""Normal errors."""

import math

import numpy as np

from epiuq.calibration.likelihoods.families.base import (
    Density,
    ErrorModel,
    log_certainty,
    normal_log_density,
)
from epiuq.checks import Array, InputError, as_number
from epiuq.engine import jitable


@jitable
def _log_density(y: float, mean: float, scale: float) -> float:
    if not scale > 0:
        return log_certainty(scale == 0 and y == mean)
    return normal_log_density(y - mean, scale)


@jitable
def _score(y: float, mean: float, scale: float) -> tuple[float, float]:
    z = (y - mean) / scale
    return z / scale, (z * z - 1) / scale


@jitable
def _linearised(y: float, mean: float, scale: float) -> tuple[float, float, float]:
    return y - mean if scale >= 0 else math.nan, scale * scale, 0.0


class Normal(ErrorModel):
    """Errors of one size: y ~ Normal(m, σ²).

    Parameters
    ----------
    sigma, variance : float or str
        Give one of the two, as a number or an expression.

    Examples
    --------
    >>> eq.errors.Normal(variance="v")
    Normal('sqrt(v)')
    """

    family = Density(_log_density, _score, _linearised)

    def __init__(self, sigma: float | str | None = None, *, variance: float | str | None = None) -> None:
        if sigma is not None and variance is None:
            super().__init__(sigma)
        elif sigma is not None or variance is None:
            raise InputError("Normal takes either sigma or variance")
        elif isinstance(variance, str):
            super().__init__(f"sqrt({variance})")
        else:
            super().__init__(as_number(variance, "variance", positive=True) ** 0.5)

    def sample(self, mean: Array, scale: Array, rng: np.random.Generator) -> Array:
        """Draw an observation for each of the model's values."""
        return mean + scale * rng.standard_normal(mean.shape)
