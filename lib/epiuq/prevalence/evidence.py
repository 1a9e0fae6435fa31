"""The likelihood of a panel, with every path integrated out.

Given the shared path, the series are independent. So each adds its information about that path to a sum,
and the cost grows in line with their number.
"""

from typing import NamedTuple

import numpy as np
from scipy import special
from scipy.linalg import lapack

from epiuq.checks import Array
from epiuq.parallel import stop_if_cancelled
from epiuq.prevalence import trends
from epiuq.prevalence.trends import Departure, Scales
from epiuq.prevalence.waves import Panel, Waves


class Information(NamedTuple):
    """The log likelihood of a shift x of the path is log_likelihood + score.x - x.precision.x/2, for each draw."""

    log_likelihood: Array
    score: Array
    precision: Array


def apply(matrices: Array, vectors: Array) -> Array:
    return (matrices @ vectors[..., None])[..., 0]


def own_covariance(scales: Scales, years: Array, departure: Departure, waves: Waves) -> Array:
    """Of one series' true log odds in all the `years`, given the shared path."""
    covariance = departure.level + waves.motion * departure.motion
    if waves.breaks:
        covariance += trends.break_covariance(scales, years, np.array(waves.breaks))
    return covariance


def observed_covariance(scales: Scales, own: Array, waves: Waves) -> Array:
    covariance = own.take(waves.places, axis=1).take(waves.places, axis=2)
    diagonal = np.arange(len(waves.places))
    covariance[:, diagonal, diagonal] += trends.error_variance(scales, waves)
    return covariance


def information(covariance: Array, residuals: Array) -> Information:
    factors = np.linalg.cholesky(covariance)
    log_root = np.log(factors.diagonal(axis1=1, axis2=2)).sum(axis=1)
    inverses = np.array([lapack.dtrtri(factor.T)[0] for factor in factors])
    precision = inverses @ inverses.mT
    score = apply(precision, residuals)
    return Information(-log_root - (residuals * score).sum(axis=1) / 2, score, precision)


def add_to(total: Information, part: Information, places: Array, sign: int = 1) -> None:
    total.log_likelihood[:] += sign * part.log_likelihood
    total.score[:, places] += sign * part.score
    if len(places) == total.score.shape[1]:  # the usual case, and much quicker
        total.precision[:] += sign * part.precision
    else:
        total.precision[:, places[:, None], places] += sign * part.precision


def from_all_series(scales: Scales, panel: Panel) -> Information:
    """About the shared path, counted from its prior mean."""
    times = panel.years - panel.years[-1]
    mean = trends.shared_mean(scales, times)
    departure = trends.departure(scales, times)
    total = Information(np.zeros(len(mean)), np.zeros_like(mean), np.zeros_like(departure.level))
    for waves in panel.series:
        stop_if_cancelled()
        covariance = observed_covariance(scales, own_covariance(scales, panel.years, departure, waves), waves)
        add_to(total, information(covariance, waves.odds - mean[:, waves.places]), waves.places)
    return total


def shared_prior(scales: Scales, years: Array) -> Array:
    times = years - years[-1]
    return trends.shared_covariance(scales, times) + trends.wave_covariance(scales, times)


def integrated(known: Information, prior: Array) -> Information:
    """Average over a shift whose covariance is `prior`, which may be singular."""
    widened = np.eye(prior.shape[-1]) + known.precision @ prior
    solved = np.linalg.solve(widened, np.concatenate([known.score[..., None], known.precision], axis=-1))
    score = solved[..., 0]
    gain = (known.score * apply(prior, score)).sum(axis=-1) - np.linalg.slogdet(widened).logabsdet
    return Information(known.log_likelihood + gain / 2, score, solved[..., 1:])


def with_a_break(scales: Scales, known: Information, years: Array, places: Array) -> Array:
    """Log of prior times likelihood, shaped (draw, year): for no break, and then for one before each later year."""
    is_before = np.arange(len(years))[:, None] < np.arange(1, len(years))
    steps = np.kron(is_before, np.eye(2))[places].reshape(len(places), -1, 2).swapaxes(0, 1)
    about_step = Information(
        log_likelihood=known.log_likelihood[:, None],
        score=np.einsum("dp,bpc->dbc", known.score, steps),
        precision=steps.mT @ known.precision[:, None] @ steps,
    )
    broken = integrated(about_step, trends.BREAK_SD**2 * trends.between_classes(scales)[:, None])
    odds = trends.BREAK_RATE * np.diff(years)
    return np.column_stack([known.log_likelihood, broken.log_likelihood + np.log(odds)])


def by_shared_break(scales: Scales, panel: Panel) -> Array:
    known = integrated(from_all_series(scales, panel), shared_prior(scales, panel.years))
    return with_a_break(scales, known, panel.years, np.arange(2 * len(panel.years)))


def log_likelihood(normals: Array, panel: Panel) -> Array:
    """Up to a constant, at each row of unknowns on the scale where their prior is standard normal."""
    return special.logsumexp(by_shared_break(trends.scales_at(normals), panel), axis=1)
