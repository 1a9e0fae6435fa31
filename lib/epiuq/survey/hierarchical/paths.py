"""Posterior paths of a panel's prevalences, by Matheron's rule for conditioning a Gaussian process.

If (x̃, ỹ) is a draw of the path and the data from the prior, then x̃ + Cov(x, y) Var(y)⁻¹ (y − ỹ) is a draw
of the path given the data y (Wilson et al., 2021).
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from epiuq.checks import Array
from epiuq.parallel import run_tasks, stop_if_cancelled
from epiuq.survey.hierarchical import covariances, marginal
from epiuq.survey.hierarchical.covariances import Hyperparameters
from epiuq.survey.hierarchical.heterogeneity import with_series_effects
from epiuq.survey.hierarchical.importance import Weighted, importance_sample, laplace, mode
from epiuq.survey.waves import Panel, Waves, places_in, prevalences_of, variance_per_respondent

_HYPERPARAMETER_DRAWS = 100
_NUMBERS_AT_ONCE = 200_000  # in a batch of covariance matrices, so that it stays in the cache


class Paths(NamedTuple):
    prevalences: Array  # shaped (series, year, class, sample)
    standard_error: Array  # of their mean
    effective: float  # draws of the unknowns


def _in_batches(function: Callable[..., Array], panel: Panel, executor: Any) -> Callable[[Array], Array]:
    """Return `function(normals, panel)` as a function of the rows of `normals`, which it takes in batches."""
    batch = int(np.clip(_NUMBERS_AT_ONCE / (2 * len(panel.years)) ** 2, 1, 64))

    def of_all(normals: Array) -> Array:
        batches = np.array_split(normals, math.ceil(len(normals) / batch))
        of_batch = functools.partial(function, panel=panel)
        return np.concatenate(list(run_tasks(of_batch, batches, executor, "trends")))

    return of_all


def _sample_hyperparameters(panel: Panel, rng: np.random.Generator, executor: Any) -> tuple[Panel, Weighted]:
    likelihood_of = functools.partial(_in_batches, marginal.log_likelihood, executor=executor)
    count = covariances.unknown_count(panel.is_pooled)
    if not panel.is_pooled:
        return panel, importance_sample(likelihood_of(panel), count, 2 * _HYPERPARAMETER_DRAWS, rng)
    rough = mode(likelihood_of(panel), np.zeros(count))
    panel = with_series_effects(covariances.hyperparameters_at(rough[None]), panel)
    refined = likelihood_of(panel)
    return panel, importance_sample(
        refined, count, _HYPERPARAMETER_DRAWS, rng, laplace(refined, mode(refined, rough))
    )


def _root(covariance: Array) -> Array:
    jitter = 1e-11 * (1 + covariance.max())
    return np.linalg.cholesky(covariance + jitter * np.eye(len(covariance)))


class _Simulated(NamedTuple):
    """One series as the model alone would have it."""

    indices: Array  # of its waves in the grid
    departure: Array  # from the shared path, in the years asked for
    residuals: Array  # its waves less the simulated ones
    precision: Array  # of its waves, given the shared path
    gain: Array  # from misses to a correction of the departure


class _Draw:
    """Paths for one draw of the hyperparameters."""

    def __init__(
        self,
        hyperparameters: Hyperparameters,
        panel: Panel,
        years: Array,
        count: int,
        rng: np.random.Generator,
    ) -> None:
        self.hyperparameters = hyperparameters
        self.panel = panel
        self.years = years
        self.count = count
        self.rng = rng
        self.grid = np.union1d(panel.years, years)
        self.times = self.grid - panel.years[-1]
        self.asked = places_in(self.grid, years)

    def _simulate(self, covariance: Array) -> Array:
        return _root(covariance) @ self.rng.standard_normal((len(covariance), self.count))

    def _series(self, waves: Waves, departure: covariances.Departure, reported: Array) -> _Simulated:
        """Simulate one series from the prior. `reported` is the common path with the errors of whole waves."""
        indices = places_in(self.grid, self.panel.years)[waves.indices]
        matrices = marginal.own_covariance(self.hyperparameters, self.grid, departure, waves)
        (observed,) = marginal.observed_covariance(
            self.hyperparameters, matrices, waves._replace(indices=indices)
        )
        (covariance,) = matrices
        own = self._simulate(covariance)
        error_sd = np.sqrt(covariances.error_variance(self.hyperparameters, waves)).T
        errors = error_sd * self.rng.standard_normal((len(indices), self.count))
        precision = np.linalg.inv(observed)
        return _Simulated(
            indices=indices,
            departure=own[self.asked],
            residuals=waves.odds[:, None] - (reported + own)[indices] - errors,
            precision=precision,
            gain=covariance[np.ix_(self.asked, indices)] @ precision,
        )

    def shared_break(self, log_probabilities: Array) -> Array:
        """Draw the year of a break that is common to all series, or none, by its posterior probability."""
        place = self.rng.choice(len(log_probabilities), p=special.softmax(log_probabilities))
        return self.panel.years[[place] if place else []]

    def true_odds(self, shared_break: Array) -> Array:
        """Draw each series' true log odds, shaped (series, year, class, path)."""
        hyperparameters = self.hyperparameters
        times = self.times
        of_break = covariances.break_covariance(hyperparameters, self.grid, shared_break)
        (smooth,) = covariances.shared_covariance(hyperparameters, times) + of_break
        (by_wave,) = covariances.wave_covariance(hyperparameters, times)
        shared = covariances.shared_mean(hyperparameters, times).T + self._simulate(smooth)
        reported = shared + self._simulate(by_wave)
        departure = covariances.departure(hyperparameters, times)
        series = [self._series(waves, departure, reported) for waves in self.panel.series]

        precision = np.zeros_like(smooth)
        score = np.zeros_like(shared)
        for one in series:
            precision[np.ix_(one.indices, one.indices)] += one.precision
            score[one.indices] += one.precision @ one.residuals
        weights = np.linalg.solve(np.eye(len(smooth)) + precision @ (smooth + by_wave), score)
        corrected = (shared + smooth @ weights)[self.asked]
        explained = (smooth + by_wave) @ weights
        found = [
            corrected + one.departure + one.gain @ (one.residuals - explained[one.indices]) for one in series
        ]
        return np.reshape(found, (len(series), -1, 2, self.count))

    def correlated_shifts(self, sd: Array | float) -> Array:
        """Draw shifts that are independent between years and paths, and correlated between the classes."""
        root = np.linalg.cholesky(covariances.between_classes(self.hyperparameters)[0])
        return sd * (root @ self.rng.standard_normal((len(self.years), 2, self.count)))

    def shared_errors(self) -> Array:
        """Draw the errors of whole waves, and the breaks that are yet to come."""
        spans = np.diff(np.maximum(self.years, self.panel.years[-1]), prepend=self.panel.years[-1])
        breaks = self.rng.poisson(covariances.BREAK_RATE * spans[:, None, None], (len(spans), 1, self.count))
        return self.correlated_shifts(self.hyperparameters.wave) + self.correlated_shifts(
            covariances.BREAK_SD * np.sqrt(breaks)
        ).cumsum(axis=0)

    def own_errors(self, odds: Array, inverse_sizes: Array) -> Array:
        """Draw the sampling errors of each series' surveys, given the inverse of their size."""
        noise = np.array([waves.noise for waves in self.panel.series])
        (per_respondent,) = covariances.error_per_respondent(self.hyperparameters, inverse_sizes)
        variance = _by_series(variance_per_respondent, odds) * (noise * per_respondent)[:, None, None, None]
        return np.sqrt(variance) * self.rng.standard_normal(odds.shape)


def _by_series(function: Callable[[Array], Array], odds: Array) -> Array:
    """Apply a function of odds[year, class, path] to all the series at once."""
    return function(odds.reshape(-1, *odds.shape[2:])).reshape(odds.shape)


def _standard_error(prevalences: Array, groups: list[Array], effective: float) -> Array:
    """Estimate the mean's Monte Carlo error. Each group of paths has one draw of the hyperparameters."""
    means = np.array([prevalences[..., group].mean(axis=-1) for group in groups])
    between = means.var(axis=0, ddof=1)
    within = prevalences.var(axis=-1) / len(groups[0])
    return np.sqrt(between / len(groups) + (between - within).clip(0) / effective)


def sample_paths(
    panel: Panel, years: Array, observation_error: bool, samples: int, seed: int, executor: Any
) -> Paths:
    rng = np.random.default_rng(seed)
    panel, sampled = _sample_hyperparameters(panel, rng, executor)
    groups = np.array_split(rng.permutation(samples), min(_HYPERPARAMETER_DRAWS, samples))
    prevalences = np.empty((len(panel.series), len(years), 2, samples))
    draws = sampled.resampled(len(groups), rng)
    by_break = _in_batches(marginal.by_shared_break, panel, executor)(draws)
    # A future survey is taken to be as large as the latest ones.
    inverse_sizes = np.array([np.median(waves.inverse_size[-6:]) for waves in panel.series])
    for normals, log_probabilities, group, own_rng in zip(draws, by_break, groups, rng.spawn(len(groups))):
        stop_if_cancelled()
        draw = _Draw(covariances.hyperparameters_at(normals[None]), panel, years, len(group), own_rng)
        odds = draw.true_odds(draw.shared_break(log_probabilities))
        if observation_error:
            odds = odds + draw.shared_errors() + draw.own_errors(odds, inverse_sizes)
        prevalences[..., group] = _by_series(prevalences_of, odds)
    error = _standard_error(prevalences, groups, sampled.effective)
    return Paths(prevalences, standard_error=error, effective=min(sampled.effective, len(groups)))
