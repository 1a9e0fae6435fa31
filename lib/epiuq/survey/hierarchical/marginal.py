"""The marginal likelihood of a panel's hyperparameters, with every path integrated out.

Given the common path, the series are independent and normal. So each adds its score and precision about that
path to a sum (the information form of a normal likelihood), and the cost grows in line with their number.
"""

from typing import NamedTuple

import numpy as np
from scipy import special
from scipy.linalg import lapack

from epiuq.checks import Array
from epiuq.parallel import stop_if_cancelled
from epiuq.survey.hierarchical import covariances
from epiuq.survey.hierarchical.covariances import Departure, Hyperparameters
from epiuq.survey.waves import Panel, Waves


class Information(NamedTuple):
    """The log likelihood of a shift x of the path is log_likelihood + score.x - x.precision.x/2, for each draw."""

    log_likelihood: Array
    score: Array
    precision: Array


def apply(matrices: Array, vectors: Array) -> Array:
    return (matrices @ vectors[..., None])[..., 0]


def own_covariance(
    hyperparameters: Hyperparameters, years: Array, departure: Departure, waves: Waves
) -> Array:
    """Return the covariance of one series' true log odds in all the `years`, given the common path."""
    covariance = departure.level + waves.variation * departure.variation
    if waves.breaks:
        covariance += covariances.break_covariance(hyperparameters, years, np.array(waves.breaks))
    return covariance


def observed_covariance(hyperparameters: Hyperparameters, own: Array, waves: Waves) -> Array:
    covariance = own.take(waves.indices, axis=1).take(waves.indices, axis=2)
    diagonal = np.arange(len(waves.indices))
    covariance[:, diagonal, diagonal] += covariances.error_variance(hyperparameters, waves)
    return covariance


def information(covariance: Array, residuals: Array) -> Information:
    factors = np.linalg.cholesky(covariance)
    log_root = np.log(factors.diagonal(axis1=1, axis2=2)).sum(axis=1)
    inverses = np.array([lapack.dtrtri(factor.T)[0] for factor in factors])
    precision = inverses @ inverses.mT
    score = apply(precision, residuals)
    return Information(-log_root - (residuals * score).sum(axis=1) / 2, score, precision)


def add_to(total: Information, part: Information, indices: Array, sign: int = 1) -> None:
    total.log_likelihood[:] += sign * part.log_likelihood
    total.score[:, indices] += sign * part.score
    if len(indices) == total.score.shape[1]:  # the usual case, and much quicker
        total.precision[:] += sign * part.precision
    else:
        total.precision[:, indices[:, None], indices] += sign * part.precision


def panel_information(hyperparameters: Hyperparameters, panel: Panel) -> Information:
    """Sum what all series say about the common path, counted from its prior mean."""
    times = panel.years - panel.years[-1]
    mean = covariances.shared_mean(hyperparameters, times)
    departure = covariances.departure(hyperparameters, times)
    total = Information(np.zeros(len(mean)), np.zeros_like(mean), np.zeros_like(departure.level))
    for waves in panel.series:
        stop_if_cancelled()
        covariance = observed_covariance(
            hyperparameters, own_covariance(hyperparameters, panel.years, departure, waves), waves
        )
        add_to(total, information(covariance, waves.odds - mean[:, waves.indices]), waves.indices)
    return total


def shared_prior(hyperparameters: Hyperparameters, years: Array) -> Array:
    times = years - years[-1]
    return covariances.shared_covariance(hyperparameters, times) + covariances.wave_covariance(
        hyperparameters, times
    )


def marginalised(known: Information, prior: Array) -> Information:
    """Average over a shift whose covariance is `prior`, which may be singular."""
    widened = np.eye(prior.shape[-1]) + known.precision @ prior
    solved = np.linalg.solve(widened, np.concatenate([known.score[..., None], known.precision], axis=-1))
    score = solved[..., 0]
    gain = (known.score * apply(prior, score)).sum(axis=-1) - np.linalg.slogdet(widened).logabsdet
    return Information(known.log_likelihood + gain / 2, score, solved[..., 1:])


def break_posterior(
    hyperparameters: Hyperparameters, known: Information, years: Array, indices: Array
) -> Array:
    """Return log(prior × likelihood), shaped (draw, year): for no break, then for one before each later year."""
    is_before = np.arange(len(years))[:, None] < np.arange(1, len(years))
    steps = np.kron(is_before, np.eye(2))[indices].reshape(len(indices), -1, 2).swapaxes(0, 1)
    about_step = Information(
        log_likelihood=known.log_likelihood[:, None],
        score=np.einsum("dp,bpc->dbc", known.score, steps),
        precision=steps.mT @ known.precision[:, None] @ steps,
    )
    broken = marginalised(
        about_step, covariances.BREAK_SD**2 * covariances.between_classes(hyperparameters)[:, None]
    )
    odds = covariances.BREAK_RATE * np.diff(years)
    return np.column_stack([known.log_likelihood, broken.log_likelihood + np.log(odds)])


def by_shared_break(normals: Array, panel: Panel) -> Array:
    """Return `break_posterior` for the whole panel, at each row of standardised hyperparameters."""
    hyperparameters = covariances.hyperparameters_at(normals)
    known = marginalised(
        panel_information(hyperparameters, panel), shared_prior(hyperparameters, panel.years)
    )
    return break_posterior(hyperparameters, known, panel.years, np.arange(2 * len(panel.years)))


def log_likelihood(normals: Array, panel: Panel) -> Array:
    """Return the log marginal likelihood, up to a constant, at each row of standardised hyperparameters."""
    return special.logsumexp(by_shared_break(normals, panel), axis=1)
