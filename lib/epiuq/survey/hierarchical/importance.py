"""Adaptive multiple importance sampling (Cornuet et al., 2012), for a few unknowns with a standard normal prior."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import special, stats

from epiuq.calibration.optimisers.lbfgs import maximise
from epiuq.checks import Array
from epiuq.differences import finite_differences

LogLikelihood = Callable[[Array], Array]

LIMIT = 6  # of the search for the mode, in prior standard deviations
_ROUND = 128  # draws
_MOST_ROUNDS = 30
_TO_ADAPT = 40  # effective draws from which a proposal is fitted
_TAILS = 8  # the proposal's degrees of freedom


class Weighted(NamedTuple):
    points: Array
    weights: Array

    @property
    def effective(self) -> float:
        return float(1 / (self.weights**2).sum())

    @property
    def mean(self) -> Array:
        return self.weights @ self.points

    def resampled(self, count: int, rng: np.random.Generator) -> Array:
        positions = (np.arange(count) + rng.random()) / count
        return self.points[np.searchsorted(np.cumsum(self.weights)[:-1], positions)]

    def proposal(self) -> Any:
        """Fit a Student proposal to the weighted draws. Few draws give poor correlations, so those are shrunk."""
        centred = self.points - self.mean
        covariance = (self.weights * centred.T) @ centred
        shrinkage = len(covariance) / (len(covariance) + self.effective)
        shape = (1 - shrinkage) * covariance + shrinkage * np.diag(covariance.diagonal())
        return stats.multivariate_t(self.mean, shape, df=_TAILS)


def mode(log_likelihood: LogLikelihood, start: Array) -> Array:
    """Find the posterior's mode roughly, which is enough to centre a proposal on."""
    steps = np.full(len(start), 1e-4)

    def log_posterior(points: Array) -> Array:
        return log_likelihood(points) - (points**2).sum(axis=1) / 2

    def with_gradient(point: Array) -> tuple[float, Array]:
        return log_posterior(point[None]).item(), finite_differences(
            log_posterior, point, steps, central=False
        )

    return maximise(with_gradient, start, [(-LIMIT, LIMIT)] * len(start), gradient_tolerance=0.3, maxfun=50)


def laplace(log_likelihood: LogLikelihood, centre: Array) -> Any:
    """Return a Student proposal with the posterior's curvature at its mode, and nowhere wider than the prior."""
    step = 0.05
    shifts = np.vstack([np.zeros_like(centre), step * np.eye(len(centre))])
    pairs = np.triu_indices(len(shifts))
    values = np.empty((len(shifts), len(shifts)))
    values[pairs] = values.T[pairs] = log_likelihood(centre + shifts[pairs[0]] + shifts[pairs[1]])
    curvature = (values[1:, :1] + values[:1, 1:] - values[1:, 1:] - values[0, 0]) / step**2
    curvatures, directions = np.linalg.eigh(curvature)
    return stats.multivariate_t(centre, directions / (1 + curvatures.clip(0)) @ directions.T, df=_TAILS)


def importance_sample(
    log_likelihood: LogLikelihood, dimensions: int, wanted: int, rng: np.random.Generator, start: Any = None
) -> Weighted:
    """Draw until `wanted` effective draws are reached. On the way, the likelihood is tempered."""
    prior = stats.multivariate_normal(np.zeros(dimensions))
    proposals = [start or prior]
    points = np.empty((0, dimensions))
    likelihoods = np.empty(0)
    while True:
        fresh = proposals[-1].rvs(_ROUND, random_state=rng)
        points = np.vstack([points, fresh])
        likelihoods = np.append(likelihoods, log_likelihood(fresh))
        mixture = special.logsumexp([proposal.logpdf(points) for proposal in proposals], axis=0)
        base = prior.logpdf(points) - mixture
        found = Weighted(points, special.softmax(base + likelihoods))
        if found.effective >= wanted or len(proposals) == _MOST_ROUNDS:
            return found
        power = 1.0
        while found.effective < _TO_ADAPT and power > 1e-6:
            power *= 0.7
            found = Weighted(points, special.softmax(power * (base + likelihoods)))
        proposals.append(found.proposal())
