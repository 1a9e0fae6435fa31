"""Negative binomial errors."""

import math

import numpy as np

from epiuq.calibration.likelihoods.families.base import (
    CountErrors,
    Density,
    digamma,
)
from epiuq.calibration.likelihoods.families.poisson import Poisson, poisson_log_density, poisson_score
from epiuq.checks import Array
from epiuq.engine import jitable

_POISSON_PHI = 1e9  # beyond this the gamma functions cancel, and the limit is Poisson


@jitable
def _log_density(y: float, mean: float, scale: float) -> float:
    if not scale > 0:
        return -math.inf
    if mean <= 0 or scale > _POISSON_PHI:
        return poisson_log_density(y, mean, scale)
    ways = math.lgamma(y + scale) - math.lgamma(scale) - math.lgamma(y + 1)
    return ways + y * (math.log(mean) - math.log(mean + scale)) - scale * math.log1p(mean / scale)


@jitable
def _score(y: float, mean: float, scale: float) -> tuple[float, float]:
    if mean <= 0 or scale > _POISSON_PHI:
        return poisson_score(y, mean, scale)
    by_ways = digamma(y + scale) - digamma(scale)
    by_scale = by_ways - math.log1p(mean / scale) + (mean - y) / (mean + scale)
    return (y - mean) / (mean * (1 + mean / scale)), by_scale


@jitable
def _linearised(y: float, mean: float, scale: float) -> tuple[float, float, float]:
    if mean <= 0 or not scale > 0:
        return math.nan, 0.0, 0.0
    return y - mean, mean + mean * mean / scale, 0.0


class NegativeBinomial(CountErrors):
    """Counts that scatter more than Poisson's: y has mean m and variance m + m²/φ.

    Parameters
    ----------
    phi : float or str
        The φ of Stan's neg_binomial_2, as a number or an expression. Small is noisy.

    Examples
    --------
    >>> eq.errors.NegativeBinomial("phi")
    NegativeBinomial('phi')
    """

    family = Density(_log_density, _score, _linearised)

    def __init__(self, phi: float | str) -> None:
        super().__init__(phi)

    def sample(self, mean: Array, scale: Array, rng: np.random.Generator) -> Array:
        """Draw an observation for each of the model's values."""
        return Poisson().sample(mean * rng.gamma(scale, 1 / scale, mean.shape), scale, rng)
