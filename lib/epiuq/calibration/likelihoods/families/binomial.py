"""Binomial errors. The model's value is a probability, and the scale is the number of trials."""

import math

import numpy as np
import pandas as pd

from epiuq.calibration.likelihoods.families.base import (
    CountErrors,
    Density,
    digamma,
    log_certainty,
)
from epiuq.checks import Array, InputError, as_count
from epiuq.engine import jitable

_ROUNDING = 1e-6  # how far the solver's error may take a probability outside [0, 1]


@jitable
def _log_density(y: float, mean: float, scale: float) -> float:
    if y > scale or not scale >= 0 or abs(mean - 0.5) > 0.5 + _ROUNDING:
        return -math.inf
    if mean <= 0 or mean >= 1:
        return log_certainty(y == (0 if mean <= 0 else scale))
    ways = math.lgamma(scale + 1) - math.lgamma(y + 1) - math.lgamma(scale - y + 1)
    return ways + y * math.log(mean) + (scale - y) * math.log1p(-mean)


@jitable
def _score(y: float, mean: float, scale: float) -> tuple[float, float]:
    if mean <= 0 or mean >= 1:
        return 0.0, 0.0
    by_trials = digamma(scale + 1) - digamma(scale - y + 1) + math.log1p(-mean)
    return (y - scale * mean) / (mean * (1 - mean)), by_trials


@jitable
def _linearised(y: float, mean: float, scale: float) -> tuple[float, float, float]:
    if mean <= 0 or mean >= 1 or not scale > 0:
        return math.nan, 0.0, 0.0
    return y / scale - mean, mean * (1 - mean) / scale, -math.log(scale)


class Binomial(CountErrors):
    """Positive results among n tests: y ~ Binomial(n, m), where the model's value m is a probability.

    Parameters
    ----------
    n : int or str
        The number tested, or the name of the column of the data that holds it.

    Examples
    --------
    >>> eq.errors.Binomial("tested")
    Binomial('tested')
    """

    family = Density(_log_density, _score, _linearised)
    value_range = (0.0, 1.0)
    has_fixed_variance = True
    is_out_of_trials = True

    def __init__(self, n: int | str) -> None:
        self.scale = n if isinstance(n, str) else as_count(n, "n, the number of trials,")

    def check(self, data: pd.DataFrame, name: str) -> None:
        """Refuse more successes than trials, and trials that are not whole."""
        super().check(data, name)
        if isinstance(self.scale, str) and self.scale not in data:
            return  # an expression, which is checked where it is parsed
        trials = data[self.scale] if isinstance(self.scale, str) else self.scale
        rows = pd.DataFrame({"positive": data[name], "tested": trials})
        for time, positive, tested in rows.dropna().itertuples():
            if positive > tested or tested % 1:
                raise InputError(
                    f"{name} is {positive:g} out of {tested:g} trials at time {time:g}; {self!r} needs a whole "
                    f"number of trials, and no more successes than that"
                )

    def centre(self, mean: Array, scale: Array) -> Array:
        """Return the expected number of successes."""
        return mean * scale

    def sample(self, mean: Array, scale: Array, rng: np.random.Generator) -> Array:
        """Draw an observation for each of the model's values; NaN where that is above one."""
        # Noise can take a value below zero. That gives no positives, as it does with the other counts.
        drawn = rng.binomial(np.round(scale).astype(np.int64), mean.clip(0, 1))
        return np.where(mean <= 1 + _ROUNDING, drawn, np.nan)
