"""Any distribution of one number as weights on points, from which its orthogonal polynomials are computed."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from epiuq.checks import Array, InputError
from epiuq.distributions import Distribution, at_normal_scores, is_discrete, without_shift

_MAX_VALUES = 2_000_000  # of a discrete distribution
_POINTS = 3001
_FARTHEST = 1e100  # in interquartile ranges
_ENDS = np.r_[:10, -10:0]
# How far the weights of a density may be from adding up to 1, if it is smooth and if it has kinks.
_SMOOTH = 1e-10
_KINKED = 1e-4


class Measure(NamedTuple):
    """A distribution as weights on the standardised points ξ."""

    loc: float
    scale: float
    xi: Array
    sqrt_weights: Array
    cut_off: Array  # the points at which a tail was cut off


class Empirical(NamedTuple):
    """The distribution that gives each of some draws the same weight."""

    draws: Array


def _empirical(draws: Array) -> Iterator[Measure]:
    values, counts = np.unique(draws, return_counts=True)
    xi = (values - draws.mean()) / draws.std()
    yield Measure(draws.mean(), draws.std(), xi, np.sqrt(counts), cut_off=np.empty(0, int))


def _around_the_middle(is_broken: Array) -> slice:
    """Return the longest run of sound points that holds the middle one."""
    broken = np.flatnonzero(is_broken)
    middle = len(is_broken) // 2
    return slice(
        broken[broken < middle].max(initial=-1) + 1, broken[broken >= middle].min(initial=len(is_broken))
    )


def _on_quantiles(distribution: Distribution, median: float, spread: float) -> Measure:
    """Weigh quantiles that reach far into both tails. This suits bounded supports, kinks and poles."""
    is_bounded = np.isfinite(distribution.support())
    reach = 1.75 if is_bounded.all() else 3.2
    u = np.linspace(-reach, reach, _POINTS)
    scores = 3 * np.sinh(u)
    with np.errstate(all="ignore"):
        xi = (at_normal_scores(distribution, scores) - median) / spread
        # Far out, some of scipy's quantiles overflow or stop rising.
        least_rise = np.where(np.where(u < 0, *is_bounded), -1e-6, 0)
        outward = np.where(u < 0, np.diff(xi, append=0), np.diff(xi, prepend=0))
        kept = _around_the_middle(~((outward > least_rise) & (np.abs(xi) < _FARTHEST)))
    sqrt_weights = np.sqrt(np.cosh(u[kept])) * np.exp(-(scores[kept] ** 2) / 4)
    return Measure(median, spread, xi[kept], sqrt_weights, _ENDS)


def _on_density(distribution: Distribution, median: float, spread: float) -> Measure:
    """Weigh the density by a double exponential rule. scipy's densities reach farther out than its quantiles."""
    u, step = np.linspace(-5.4, 5.4, _POINTS, retstep=True)
    ends = [end for end in distribution.support() if np.isfinite(end)]
    with np.errstate(all="ignore"):
        if ends:
            distance = median - ends[0]
            width = min(spread / abs(distance), 1)
            points = ends[0] + distance * np.exp(width * np.sinh(u))
            slopes = np.abs(points - ends[0]) * width * np.cosh(u)
        else:
            points = median + spread * np.sinh(np.sinh(u))
            slopes = spread * np.cosh(np.sinh(u)) * np.cosh(u)
        log_weights = distribution.logpdf(points) + np.log(slopes * step)
    kept = _around_the_middle(~(np.abs(log_weights) < 1400) | (log_weights > 0))
    return Measure(median, spread, (points[kept] - median) / spread, np.exp(log_weights[kept] / 2), _ENDS)


def _continuous(distribution: Distribution) -> Iterator[Measure]:
    lower, median, upper = map(float, distribution.ppf([0.25, 0.5, 0.75]))
    if np.isfinite(distribution.support()).all():
        yield _on_quantiles(distribution, median, upper - lower)
        return
    on_density = _on_density(distribution, median, upper - lower)
    error = abs(np.sum(on_density.sqrt_weights**2) - 1)
    if error < _SMOOTH:
        yield on_density
    yield _on_quantiles(distribution, median, upper - lower)
    if _SMOOTH <= error < _KINKED:
        yield on_density


def _discrete(distribution: Distribution, name: str) -> Iterator[Measure]:
    """Take the distribution's own values, out to a hundred standard deviations, and then as far as can be."""
    distribution, shift = without_shift(distribution)
    median = float(distribution.ppf(0.5))
    std = float(distribution.std())
    if not 0 < std < _MAX_VALUES / 200:
        raise InputError(
            f"{name} has the standard deviation {std:g}, which a discrete basis cannot have; use monte_carlo"
        )
    listed_values = getattr(getattr(distribution, "dist", None), "xk", None)
    for reach in (round(100 * std) + 100, _MAX_VALUES // 2):
        values = median + np.arange(-reach, reach + 1) if listed_values is None else listed_values
        weights = distribution.pmf(values)
        is_cut = np.isin(values, values[[0, -1]]) & ~np.isin(values, distribution.support())
        possible = weights > 0
        xi = (values[possible] - median) / std
        yield Measure(median + shift, std, xi, np.sqrt(weights[possible]), np.flatnonzero(is_cut[possible]))


def measures(distribution: Distribution, name: str) -> Iterator[Measure]:
    """Yield measures that stand for a distribution, the best first. A later one may reach farther into a tail."""
    if isinstance(distribution, Empirical):
        return _empirical(distribution.draws)
    return _discrete(distribution, name) if is_discrete(distribution) else _continuous(distribution)
