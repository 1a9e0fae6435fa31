"""Particle-marginal Metropolis-Hastings (Andrieu, Doucet and Holenstein, 2010).

It is the adaptive random walk, mixed with independence proposals, with a particle filter's estimate in place
of the likelihood. Because that estimate is unbiased, the chains have the exact posterior as their target for
any number of particles. The number only sets the efficiency, which is best where the log of the estimate has
a standard deviation of about 1.2 (Doucet et al., 2015).
"""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from epiuq.calibration.likelihoods.interface import Estimated, require
from epiuq.calibration.samplers.diagnostics import Sampled
from epiuq.calibration.samplers.exploration import FINDING, TARGET_ACCEPTANCE, explore, explorers
from epiuq.calibration.samplers.metropolis import Chain
from epiuq.calibration.samplers.proposals import fitted_chains
from epiuq.calibration.samplers.random_walk import Effort, RandomWalk
from epiuq.calibration.samplers.rounds import Rounds, Stage
from epiuq.calibration.samplers.target import Request, Target
from epiuq.checks import Array, InputError, collect_warnings, warn

SCREENING_PARTICLES = 256
_BEST_VARIANCE = 1.2**2
_TOLERATED_VARIANCE = 2.0**2
_FEWEST_PARTICLES = 128  # fewer would cost just as much time
_MOST_PARTICLES = 10_000
_REPEATS = 48  # estimates from which their variance is found
_TUNING_POINTS = 4
_TUNING_ROUNDS = 4
_SCREENED_DRAWS = 128
_APPROXIMATE_DRAWS = 200  # in each chain
_EXPLORING_DRAWS = 100
_DISTRUST = 2.0  # the factor by which the approximation's spread is widened, for the first proposals
_EFFORT = Effort(
    target_acceptance=0.12,  # the noise of the estimate rejects many proposals at any scale
    goal_ess=900,
    burn_in_draws=300,
    scaling_steps=50,
    least_independent_acceptance=0,  # it rejects those too, whatever the posterior's shape
    is_costly=True,
)


def _estimated(target: Target) -> Any:
    return require(target.likelihood, Estimated, "particle MCMC", "use an exact likelihood")


def _approximate_draws(target: Target, request: Request) -> Array:
    """Return points[chain, draw, unknown] from the posterior of the cheap approximation."""
    cheap = replace(target, likelihood=_estimated(target).approximation())
    chains = fitted_chains(cheap, explore(cheap, request), 10.0 * target.size, TARGET_ACCEPTANCE)
    stage = Stage(_APPROXIMATE_DRAWS, thin=target.size, rows=target.rows)
    rounds = Rounds(request.streams.branch("approximation"), request.executor)
    return rounds.run(cheap, chains, [[stage]] * len(chains), FINDING)[1].points


def _guided_chains(target: Target, request: Request) -> list[Chain]:
    """Start chains in the approximation's posterior, with its shape; none if it or the filter fails there."""
    try:
        points = _approximate_draws(target, request)
    except InputError:  # the data may be possible only by chance events
        return []
    values = target.likelihood(points[:, -1], rng=request.streams.generator("approximation"))
    chains = fitted_chains(target, points, 5.0 * target.size, _EFFORT.target_acceptance)
    for chain in chains:
        chain.covariance[:] *= _DISTRUST**2
        chain.factor[:] *= _DISTRUST
    return [chain for chain, value in zip(chains, values) if np.isfinite(value)]


def _starts(target: Target, request: Request) -> Array:
    """Run short chains from the approximation's posterior and from the best prior draws, and keep the best."""
    chains = _guided_chains(target, request)
    try:
        ranked = target.ranked(target.scattered[:_SCREENED_DRAWS], request.streams.generator("screening"))
        chains += explorers(target, ranked[: 2 * request.chains - len(chains)], _EFFORT.target_acceptance)
    except InputError:
        if not chains:
            raise
    stage = Stage(
        _EXPLORING_DRAWS, thin=max(1, target.size // 2), rows=target.rows, memory=50.0 * target.size
    )
    rounds = Rounds(request.streams.branch("noisy exploration"), request.executor)
    _, trace = rounds.run(target, chains, [[stage]] * len(chains), FINDING)
    best = np.argsort(-trace.log_density[:, stage.draws // 2 :].mean(axis=1), kind="stable")[: request.chains]
    return trace.points[np.resize(best, request.chains)]


def _some_of(points: Array) -> Array:
    """Pick the latest few of points[chain, draw, unknown], well apart."""
    return points[:, :: -max(1, points.shape[1] // 16)][:, :8].reshape(-1, points.shape[2])


class _ParticleTuner:
    """Chooses the number of particles between rounds. The variance is about inversely proportional to it."""

    def __init__(self, request: Request) -> None:
        self.variance = math.nan
        self._is_fixed = not request.tunes_particles
        self._rng = request.streams.generator("particles")

    def _variance_at(self, likelihood: Estimated, points: Array) -> float:
        """Estimate the variance of the log likelihood's estimate, pooled over some points of the posterior."""
        estimates = likelihood(np.repeat(points, _REPEATS // len(points) + 1, axis=0), rng=self._rng)
        if not np.isfinite(estimates).all():
            return math.inf
        return float(estimates.reshape(len(points), -1).var(axis=1, ddof=1).mean())

    def __call__(self, target: Target, points: Array) -> Target:
        with collect_warnings():  # the step is judged once, at the end
            likelihood = _estimated(target).near(_some_of(points))
        for _ in range(_TUNING_ROUNDS):
            self.variance = self._variance_at(likelihood, points[:_TUNING_POINTS, -1])
            factor = np.clip(self.variance / _BEST_VARIANCE, 1 / 2, 3)
            particles = int(np.clip(factor * likelihood.particles, _FEWEST_PARTICLES, _MOST_PARTICLES))
            if self._is_fixed or particles == likelihood.particles or 2 / 3 < factor < 4 / 3:
                break
            likelihood = likelihood.with_particles(particles)
        return replace(target, likelihood=likelihood)

    def warn_of_collapse(self, likelihood: Any, point: Array) -> None:
        """Warn if the estimates stayed too noisy, and name the observation that the particles miss most."""
        is_at_limit = self._is_fixed or likelihood.particles == _MOST_PARTICLES
        if is_at_limit and self.variance > _TOLERATED_VARIANCE:
            warn(likelihood.nearest_collapse(point, self._rng).message)


def sample_pseudo_marginal(target: Target, request: Request, is_diagonal: bool) -> Sampled:
    """Run the random walk on a noisy likelihood."""
    tuner = _ParticleTuner(request)
    walk = RandomWalk(target, request, _EFFORT._replace(is_diagonal=is_diagonal), between_rounds=tuner)
    sampled = walk.sample(_starts(target, request))
    _estimated(target).near(_some_of(sampled.run.points))
    if sampled.run.diagnostics.poor.any():  # converged chains are exact, however noisy the estimates
        tuner.warn_of_collapse(sampled.likelihood, sampled.run.points[0, -1])
    return sampled
