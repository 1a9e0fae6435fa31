"""One interface to scipy.stats distributions, and points drawn from them."""

import warnings
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from scipy import special, stats

from epiuq.checks import Array, InputError, check_choice, quoted

Distribution = Any
SAMPLINGS = ("random", "lhs", "sobol")


class _Classic:
    """scipy's newer random variables, such as `stats.Normal()`, under the frozen distributions' names."""

    def __init__(self, variable: Any) -> None:
        self.ppf, self.isf, self.logpdf = variable.icdf, variable.iccdf, variable.logpdf
        self.support, self.std = variable.support, variable.standard_deviation


def as_distribution(value: Any, name: str) -> Distribution:
    if isinstance(value, stats.rv_continuous) and not value.numargs:
        value = value()
    if hasattr(value, "icdf") and np.all(value.pdf(value.median()) < np.inf):
        value = _Classic(value)
    if not isinstance(value, _Classic) and not isinstance(getattr(value, "dist", None), stats.rv_continuous):
        raise InputError(
            f"{name!r} needs a continuous scipy.stats distribution with its arguments, such as "
            f"stats.uniform(1.5, 0.4); got {quoted(type(getattr(value, 'dist', value)).__name__)}"
        )
    with np.errstate(all="ignore"):
        median = value.ppf(0.5)
    if np.ndim(median) or not np.isfinite(median):
        raise InputError(f"the distribution of {name!r} has invalid arguments; it needs one positive scale")
    return value


def as_distributions(given: Any, known: Iterable[str], what: str) -> dict[str, Distribution]:
    if not isinstance(given, Mapping):
        raise InputError(f"{what} must map names to scipy.stats distributions, got {quoted(given)}")
    known = list(known)
    for name in given:
        check_choice(name, known, f"name in {what}:")
    return {name: as_distribution(value, name) for name, value in given.items()}


def unit_points(dimension: int, count: int, sampling: str, rng: np.random.Generator) -> Array:
    """Points strictly inside the unit cube, shaped (dimension, count)."""
    if sampling == "random" or not dimension:
        points = rng.random((count, dimension))
    elif sampling == "lhs":
        points = stats.qmc.LatinHypercube(dimension, rng=rng).random(count)
    else:
        points = stats.qmc.Sobol(dimension, bits=52, rng=rng).random_base2((count - 1).bit_length())[:count]
    return np.clip(points.T, 2**-53, 1 - 2**-53)


def draw(
    distributions: Mapping[str, Distribution], count: int, sampling: str, rng: np.random.Generator
) -> Array:
    """Draws shaped (distribution, count)."""
    points = unit_points(len(distributions), count, sampling, rng)
    return np.array([d.ppf(u) for d, u in zip(distributions.values(), points)]).reshape(points.shape)


def at_normal_scores(distribution: Distribution, scores: Array) -> Array:
    """The quantiles at probabilities Φ(scores), accurate in both tails; NaN where scipy cannot tell."""
    tail = special.ndtr(-np.abs(scores))
    with np.errstate(all="ignore"), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return np.concatenate([distribution.ppf(tail[scores < 0]), distribution.isf(tail[scores >= 0])])
