"""Paths of a panel's shares, drawn given its waves."""

import functools
import math
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from epiuq.checks import Array
from epiuq.parallel import run_tasks, stop_if_cancelled
from epiuq.prevalence import evidence, trends
from epiuq.prevalence.importance import Weighted, importance_sample, laplace, mode
from epiuq.prevalence.traits import with_traits
from epiuq.prevalence.trends import Scales
from epiuq.prevalence.waves import Panel, Waves, places_in, shares_of, variance_per_respondent

_SCALE_DRAWS = 100
_NUMBERS_AT_ONCE = 200_000  # in a batch of covariance matrices, so that it stays in the cache


class Paths(NamedTuple):
    shares: Array  # shaped (series, year, class, sample)
    effective: float  # draws of the unknowns


def _learn(panel: Panel, rng: np.random.Generator, executor: Any) -> tuple[Panel, Weighted]:
    batch = int(np.clip(_NUMBERS_AT_ONCE / (2 * len(panel.years)) ** 2, 1, 64))

    def log_likelihood(panel: Panel, normals: Array) -> Array:
        batches = np.array_split(normals, math.ceil(len(normals) / batch))
        of_batch = functools.partial(evidence.log_likelihood, panel=panel)
        return np.concatenate(list(run_tasks(of_batch, batches, executor, "trends")))

    count = trends.unknown_count(panel.is_pooled)
    if not panel.is_pooled:
        return panel, importance_sample(
            functools.partial(log_likelihood, panel), count, 2 * _SCALE_DRAWS, rng
        )
    rough = mode(functools.partial(log_likelihood, panel), np.zeros(count))
    panel = with_traits(trends.scales_at(rough[None]), panel)
    refined = functools.partial(log_likelihood, panel)
    return panel, importance_sample(refined, count, _SCALE_DRAWS, rng, laplace(refined, mode(refined, rough)))


class _Draw:
    """Paths for one draw of the unknowns, by Matheron's rule: simulate the model, and correct by the waves' misses."""

    def __init__(
        self, scales: Scales, panel: Panel, years: Array, count: int, rng: np.random.Generator
    ) -> None:
        self.scales = scales
        self.panel = panel
        self.years = years
        self.count = count
        self.rng = rng
        self.grid = np.union1d(panel.years, years)
        self.times = self.grid - panel.years[-1]
        self.asked = places_in(self.grid, years)

    def root(self, covariance: Array) -> Array:
        size = covariance.shape[-1]
        return np.linalg.cholesky(covariance + 1e-11 * (1 + covariance.max()) * np.eye(size))

    def simulate(self, root: Array) -> Array:
        return root @ self.rng.standard_normal((len(root), self.count))

    def true_odds(self, shared_break: Array) -> list[Array]:
        scales = self.scales
        times = self.times
        smooth = (
            trends.shared_covariance(scales, times) + trends.break_covariance(scales, self.grid, shared_break)
        )[0]
        by_wave = trends.wave_covariance(scales, times)[0]
        shared = trends.shared_mean(scales, times).T + self.simulate(self.root(smooth))
        reported = shared + self.simulate(self.root(by_wave))
        departure = trends.departure(scales, times)
        on_grid = places_in(self.grid, self.panel.years)
        precision = np.zeros_like(smooth)
        score = np.zeros_like(shared)
        parts = []
        for waves in self.panel.series:
            places = on_grid[waves.places]
            covariance = evidence.own_covariance(scales, self.grid, departure, waves)
            inverse = np.linalg.inv(
                evidence.observed_covariance(scales, covariance, waves._replace(places=places))[0]
            )
            own = self.simulate(self.root(covariance[0]))
            errors = np.sqrt(trends.error_variance(scales, waves)).T * self.rng.standard_normal(
                (len(places), self.count)
            )
            misses = waves.odds[:, None] - (reported + own)[places] - errors
            precision[np.ix_(places, places)] += inverse
            score[places] += inverse @ misses
            parts.append(
                (places, own[self.asked], misses, covariance[0][np.ix_(self.asked, places)] @ inverse)
            )
        weights = np.linalg.solve(np.eye(len(smooth)) + precision @ (smooth + by_wave), score)
        shared = (shared + smooth @ weights)[self.asked]
        explained = (smooth + by_wave) @ weights
        found = [shared + own + gain @ (misses - explained[places]) for places, own, misses, gain in parts]
        return [odds.reshape(-1, 2, self.count) for odds in found]

    def moves(self, sd: Array | float) -> Array:
        """Independent for each year and path, with the two classes moving together."""
        root = np.linalg.cholesky(trends.between_classes(self.scales)[0])
        return sd * (root @ self.rng.standard_normal((len(self.years), 2, self.count)))

    def shared_errors(self) -> Array:
        """Errors of whole waves, and breaks yet to come."""
        spans = np.diff(np.maximum(self.years, self.panel.years[-1]), prepend=self.panel.years[-1])
        breaks = self.rng.poisson(trends.BREAK_RATE * spans[:, None, None], (len(spans), 1, self.count))
        return self.moves(self.scales.wave) + self.moves(trends.BREAK_SD * np.sqrt(breaks)).cumsum(axis=0)

    def own_errors(self, waves: Waves, odds: Array) -> Array:
        """Those of a sample as large as the latest ones."""
        inverse_size = np.median(waves.inverse_size[-6:], keepdims=True)
        variance = (
            waves.noise
            * trends.error_per_respondent(self.scales, inverse_size)
            * variance_per_respondent(odds)
        )
        return np.sqrt(variance) * self.rng.standard_normal(odds.shape)


def sample_paths(
    panel: Panel, years: Array, observation_error: bool, samples: int, seed: int, executor: Any
) -> Paths:
    rng = np.random.default_rng(seed)
    panel, learnt = _learn(panel, rng, executor)
    groups = np.array_split(rng.permutation(samples), min(_SCALE_DRAWS, samples))
    shares = np.empty((len(panel.series), len(years), 2, samples))
    for normals, group, own_rng in zip(learnt.resampled(len(groups), rng), groups, rng.spawn(len(groups))):
        stop_if_cancelled()
        scales = trends.scales_at(normals[None])
        place = own_rng.choice(
            len(panel.years), p=special.softmax(evidence.by_shared_break(scales, panel)[0])
        )
        draw = _Draw(scales, panel, years, len(group), own_rng)
        found = draw.true_odds(shared_break=panel.years[[place]] if place else np.empty(0))
        if observation_error:
            shared = draw.shared_errors()
            found = [odds + shared + draw.own_errors(waves, odds) for waves, odds in zip(panel.series, found)]
        shares[..., group] = [shares_of(odds) for odds in found]
    return Paths(shares, min(learnt.effective, len(groups)))
