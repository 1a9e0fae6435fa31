"""Poisson errors."""

import math

import numpy as np

from epiuq.calibration.likelihoods.families.base import (
    CountErrors,
    Density,
    log_certainty,
)
from epiuq.checks import Array
from epiuq.engine import jitable

_LARGEST_POISSON = 1e18


@jitable
def poisson_log_density(y: float, mean: float, scale: float) -> float:
    if mean <= 0:
        return log_certainty(y == 0)
    return y * math.log(mean) - mean - math.lgamma(y + 1)


@jitable
def poisson_score(y: float, mean: float, scale: float) -> tuple[float, float]:
    return y / mean - 1 if mean > 0 else 0.0, 0.0


@jitable
def poisson_linearised(y: float, mean: float, scale: float) -> tuple[float, float, float]:
    return y - mean if mean > 0 else math.nan, mean, 0.0


class Poisson(CountErrors):
    """Counts of independent events: y ~ Poisson(m).

    Examples
    --------
    >>> eq.errors.Poisson()
    Poisson()
    """

    family = Density(poisson_log_density, poisson_score, poisson_linearised)
    has_fixed_variance = True

    def __init__(self) -> None:
        super().__init__(1.0)

    def sample(self, mean: Array, scale: Array, rng: np.random.Generator) -> Array:
        """Draw an observation for each of the model's values."""
        is_huge = ~(mean < _LARGEST_POISSON)  # where the scatter is negligible, and NumPy cannot draw it
        return np.where(is_huge, mean, rng.poisson(np.where(is_huge, 0, mean.clip(0))))

    def __repr__(self) -> str:
        return "Poisson()"
