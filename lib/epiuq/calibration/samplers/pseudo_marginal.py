"""Particle-marginal Metropolis-Hastings (Andrieu, Doucet and Holenstein, 2010).

It is the adaptive random walk, mixed with independence proposals, with a particle filter's estimate in place
of the likelihood. Because that estimate is unbiased, the chains have the exact posterior as their target for
any number of particles. The number only sets the efficiency, which is best where the log of the estimate has
a standard deviation of about 1.2 (Doucet et al., 2015).
"""

import contextlib
import math
from dataclasses import replace
from typing import Any

import numpy as np

from epiuq.calibration.likelihoods.particles import ParticleFilter
from epiuq.calibration.samplers.metropolis import Chain
from epiuq.calibration.samplers.random_walk import RandomWalk, Stage, after_warm_up, new_chain
from epiuq.calibration.samplers.target import Target
from epiuq.checks import Array, InputError, warn
from epiuq.parallel import run_tasks

SCREENING_PARTICLES = 256
_BEST_VARIANCE = 1.2**2
_TOLERATED_VARIANCE = 2.0**2
_PARTICLES = (150, 10_000)  # the fewest and the most that are chosen; fewer would cost just as much time
_REPEATS = 48  # estimates from which their variance is found
_SCREENED_DRAWS = 256


class ParticleWalk(RandomWalk):
    """Chains on the posterior of a jump process. The target's own likelihood only helps to find the start."""

    target_acceptance = 0.12  # the noise of the estimate rejects many proposals at any scale
    goal_ess = 900
    scaling_steps = 200

    def __init__(
        self, target: Target, particle_filter: ParticleFilter, is_fixed: bool, entropy: int, executor: Any
    ) -> None:
        super().__init__(target, entropy, executor)
        self.filter = particle_filter
        self.is_fixed = is_fixed
        self.variance = math.nan
        self.rng = np.random.default_rng([2, entropy])

    def _estimates(self, points: Array, label: str) -> Array:
        tasks = list(zip(points, self.rng.spawn(len(points))))
        return np.array(list(run_tasks(lambda task: self.filter.estimate(*task), tasks, None, label)))

    def _explore(self, chains: int) -> Array:
        """Run short chains from the best of some prior draws and of the differential equation's posterior."""
        candidates = self.target.prior_draws[:_SCREENED_DRAWS]
        with contextlib.suppress(InputError):  # the data may be possible only by chance events
            mean_field = RandomWalk(self.target, self.entropy, self.executor)._explore(chains)
            candidates = np.vstack([candidates, mean_field[:, -1]])
        estimates = self._estimates(candidates, "finding the posterior")
        if not np.isfinite(estimates).any():
            *_, observation = self.filter.worst_observation(candidates[-1], self.rng)
            raise InputError(
                f"the particle filter collapses at every draw from the priors: no particle can give {observation}. "
                f"Check the priors and the error models, or raise particles"
            )
        starts = candidates[
            np.argsort(-estimates, kind="stable")[: min(2 * chains, np.isfinite(estimates).sum())]
        ]
        quartiles = np.quantile(self.to_log_scale(self.target.prior_draws), [0.25, 0.75], axis=0)
        covariance = np.diag((np.ptp(quartiles, axis=0) / 10) ** 2)
        explorers = [
            new_chain(x, self.lower_bounds, covariance, 5.0 * self.size, self.target_acceptance)
            for x in starts
        ]
        self.estimate = self.filter.estimate
        stage = Stage(draws=100, thin=self.size, memory=50.0 * self.size, rows=self.rows)
        _, trace = self._round(explorers, [[stage]] * len(starts), "finding the posterior")
        best = np.argsort(-trace.log_density[:, 50:].mean(axis=1), kind="stable")[:chains]
        return trace.points[np.resize(best, chains)]

    def _with_proposal(self, points: Array, weight: float, diagonal: bool = False) -> list[Chain]:
        """Centre each chain's independence proposal on the mean of all the chains."""
        chains = super()._with_proposal(points, weight, diagonal)
        for chain in chains:
            chain.mean[:] = chain.transform.unconstrain(after_warm_up(points)).mean(axis=(0, 1))
        return chains

    def _variance_at(self, points: Array) -> float:
        """Estimate the variance of the log likelihood's estimate, pooled over some points of the posterior."""
        estimates = self._estimates(
            np.repeat(points, _REPEATS // len(points) + 1, axis=0), "choosing the particles"
        )
        if not np.isfinite(estimates).all():
            return math.inf
        return float(estimates.reshape(len(points), -1).var(axis=1, ddof=1).mean())

    def _prepare_round(self, points: Array) -> None:
        """Choose the number of particles. The variance is about inversely proportional to it."""
        self.typical = points[:4, -1]
        for _ in range(4):
            self.variance = self._variance_at(self.typical)
            factor = np.clip(self.variance / _BEST_VARIANCE, 1 / 2, 3)
            particles = int(np.clip(factor * self.filter.particles, *_PARTICLES))
            if self.is_fixed or particles == self.filter.particles or 2 / 3 < factor < 4 / 3:
                break
            self.filter = replace(self.filter, particles=particles)
        self.estimate = self.filter.estimate

    def warn_of_collapse(self) -> None:
        """Warn if the estimates stayed too noisy, and name the observation that the particles miss most."""
        is_at_limit = self.is_fixed or self.filter.particles == _PARTICLES[1]
        if is_at_limit and self.variance > _TOLERATED_VARIANCE:
            _, effective, observation = self.filter.worst_observation(self.typical[0], self.rng)
            warn(collapse_message(self.filter.particles, effective, observation))


def collapse_message(particles: int, effective: float, observation: str) -> str:
    """Describe a collapse of the filter, and its remedies."""
    return (
        f"the particle filter collapses at {observation}, where {effective:.2g} of {particles:,} particles carry the "
        f"weight, so its estimate of the likelihood is unreliable. Check that observation, allow it more error, "
        f"or raise particles"
    )
