"""Paths of a panel's shares, drawn given its waves."""

import functools
import math
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from epiuq.checks import Array
from epiuq.parallel import run_tasks, stop_if_cancelled
from epiuq.prevalence import evidence, trends
from epiuq.prevalence.importance import LogLikelihood, Weighted, importance_sample, laplace, mode
from epiuq.prevalence.traits import with_traits
from epiuq.prevalence.trends import Scales
from epiuq.prevalence.waves import Panel, Waves, places_in, shares_of, variance_per_respondent

_SCALE_DRAWS = 100
_NUMBERS_AT_ONCE = 200_000  # in a batch of covariance matrices, so that it stays in the cache


class Paths(NamedTuple):
    shares: Array  # shaped (series, year, class, sample)
    standard_error: Array  # of their mean
    effective: float  # draws of the unknowns


def _learn(panel: Panel, rng: np.random.Generator, executor: Any) -> tuple[Panel, Weighted]:
    batch = int(np.clip(_NUMBERS_AT_ONCE / (2 * len(panel.years)) ** 2, 1, 64))

    def likelihood_of(panel: Panel) -> LogLikelihood:
        def in_batches(normals: Array) -> Array:
            batches = np.array_split(normals, math.ceil(len(normals) / batch))
            of_batch = functools.partial(evidence.log_likelihood, panel=panel)
            return np.concatenate(list(run_tasks(of_batch, batches, executor, "trends")))

        return in_batches

    count = trends.unknown_count(panel.is_pooled)
    if not panel.is_pooled:
        return panel, importance_sample(likelihood_of(panel), count, 2 * _SCALE_DRAWS, rng)
    rough = mode(likelihood_of(panel), np.zeros(count))
    panel = with_traits(trends.scales_at(rough[None]), panel)
    refined = likelihood_of(panel)
    return panel, importance_sample(refined, count, _SCALE_DRAWS, rng, laplace(refined, mode(refined, rough)))


def _root(covariance: Array) -> Array:
    jitter = 1e-11 * (1 + covariance.max())
    return np.linalg.cholesky(covariance + jitter * np.eye(len(covariance)))


class _Simulated(NamedTuple):
    """One series as the model alone would have it."""

    places: Array  # of its waves in the grid
    departure: Array  # from the shared path, in the years asked for
    misses: Array  # its waves less the simulated ones
    precision: Array  # of its waves, given the shared path
    gain: Array  # from misses to a correction of the departure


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

    def _simulate(self, covariance: Array) -> Array:
        return _root(covariance) @ self.rng.standard_normal((len(covariance), self.count))

    def _series(self, waves: Waves, departure: trends.Departure, reported: Array) -> _Simulated:
        """`reported` is the simulated shared path, with the errors of whole waves."""
        places = places_in(self.grid, self.panel.years)[waves.places]
        covariances = evidence.own_covariance(self.scales, self.grid, departure, waves)
        (observed,) = evidence.observed_covariance(self.scales, covariances, waves._replace(places=places))
        (covariance,) = covariances
        own = self._simulate(covariance)
        error_sd = np.sqrt(trends.error_variance(self.scales, waves)).T
        errors = error_sd * self.rng.standard_normal((len(places), self.count))
        precision = np.linalg.inv(observed)
        return _Simulated(
            places=places,
            departure=own[self.asked],
            misses=waves.odds[:, None] - (reported + own)[places] - errors,
            precision=precision,
            gain=covariance[np.ix_(self.asked, places)] @ precision,
        )

    def shared_break(self) -> Array:
        """The year of a break that all series share, or none, drawn by its probability."""
        (log_chances,) = evidence.by_shared_break(self.scales, self.panel)
        place = self.rng.choice(len(log_chances), p=special.softmax(log_chances))
        return self.panel.years[[place] if place else []]

    def true_odds(self, shared_break: Array) -> list[Array]:
        """For each series, shaped (year, class, path)."""
        scales = self.scales
        times = self.times
        of_break = trends.break_covariance(scales, self.grid, shared_break)
        (smooth,) = trends.shared_covariance(scales, times) + of_break
        (by_wave,) = trends.wave_covariance(scales, times)
        shared = trends.shared_mean(scales, times).T + self._simulate(smooth)
        reported = shared + self._simulate(by_wave)
        departure = trends.departure(scales, times)
        series = [self._series(waves, departure, reported) for waves in self.panel.series]

        precision = np.zeros_like(smooth)
        score = np.zeros_like(shared)
        for one in series:
            precision[np.ix_(one.places, one.places)] += one.precision
            score[one.places] += one.precision @ one.misses
        weights = np.linalg.solve(np.eye(len(smooth)) + precision @ (smooth + by_wave), score)
        corrected = (shared + smooth @ weights)[self.asked]
        explained = (smooth + by_wave) @ weights
        found = [
            corrected + one.departure + one.gain @ (one.misses - explained[one.places]) for one in series
        ]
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
        per_respondent = trends.error_per_respondent(self.scales, inverse_size)
        variance = waves.noise * per_respondent * variance_per_respondent(odds)
        return np.sqrt(variance) * self.rng.standard_normal(odds.shape)


def _standard_error(shares: Array, groups: list[Array], effective: float) -> Array:
    """Each group of paths has one draw of the unknowns, out of a weighted sample of `effective` size."""
    means = np.array([shares[..., group].mean(axis=-1) for group in groups])
    between = means.var(axis=0, ddof=1)
    within = shares.var(axis=-1) / len(groups[0])
    return np.sqrt(between / len(groups) + (between - within).clip(0) / effective)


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
        draw = _Draw(scales, panel, years, len(group), own_rng)
        found = draw.true_odds(draw.shared_break())
        if observation_error:
            shared = draw.shared_errors()
            found = [odds + shared + draw.own_errors(waves, odds) for waves, odds in zip(panel.series, found)]
        shares[..., group] = [shares_of(odds) for odds in found]
    error = _standard_error(shares, groups, learnt.effective)
    return Paths(shares, standard_error=error, effective=min(learnt.effective, len(groups)))
