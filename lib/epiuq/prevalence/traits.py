"""What sets a series apart in a panel: more survey error, a path of its own, or a break that nobody flagged."""

import itertools
from typing import NamedTuple

import numpy as np
from scipy import special

from epiuq.checks import Array
from epiuq.prevalence import evidence, trends
from epiuq.prevalence.evidence import Information
from epiuq.prevalence.trends import Departure, Scales
from epiuq.prevalence.waves import Panel, Waves

# Logs of the multiples of the panel's variances that a series may have.
_NOISE, _MOTION = np.array(list(itertools.product(np.arange(-3, 3.1, 0.75), np.arange(-2, 4.1, 1.0)))).T
_WIDTHS = (0.3, 0.5, 0.8, 1.2, 1.8)  # how unlike the series may be, as the sd of those logs
_ODD_ONE_OUT = 0.02  # the prior share of series that may be anywhere on the grid


class _Options(NamedTuple):
    years: Array
    log_evidence: Array  # shaped (multiples, place of a break)


class _Common(NamedTuple):
    """What is the same for every series."""

    departure: Departure
    shared_mean: Array
    shared_prior: Array
    total: Information


def _common(scales: Scales, panel: Panel) -> _Common:
    times = panel.years - panel.years[-1]
    prior = evidence.shared_prior(scales, panel.years)
    # Without the freedom to break, the shared path would leave a common break to each series.
    prior += trends.BREAK_RATE * trends.break_covariance(scales, panel.years, panel.years)
    return _Common(
        departure=trends.departure(scales, times),
        shared_mean=trends.shared_mean(scales, times),
        shared_prior=prior,
        total=evidence.from_all_series(scales, panel),
    )


def _options(scales: Scales, panel: Panel, waves: Waves, common: _Common) -> _Options:
    """The likelihood of one series, given what the others say about the shared path."""
    residuals = waves.odds - common.shared_mean[:, waves.places]

    def covariance(waves: Waves) -> Array:
        own = evidence.own_covariance(scales, panel.years, common.departure, waves)
        return evidence.observed_covariance(scales, own, waves)

    others = Information(*(part.copy() for part in common.total))
    evidence.add_to(others, evidence.information(covariance(waves), residuals), waves.places, sign=-1)
    prior = common.shared_prior
    shared = np.linalg.solve(np.eye(prior.shape[-1]) + prior @ others.precision, prior)
    centre = evidence.apply(shared, others.score)[:, waves.places]
    variants = [waves._replace(noise=noise, motion=motion) for noise, motion in np.exp([_NOISE, _MOTION]).T]
    covariances = np.concatenate([covariance(variant) for variant in variants])
    of_shared = shared[:, waves.places[:, None], waves.places]
    known = evidence.information(covariances + of_shared, residuals - centre)
    own_years, ranks = np.unique(waves.places // 2, return_inverse=True)
    years = panel.years[own_years]
    if len(years) == 1:
        return _Options(years, known.log_likelihood[:, None])
    return _Options(years, evidence.with_a_break(scales, known, years, 2 * ranks + waves.places % 2))


def _log_prior(noise_width: float, motion_width: float) -> Array:
    usual = special.softmax(-((_NOISE / noise_width) ** 2 + (_MOTION / motion_width) ** 2) / 2)
    return np.log((1 - _ODD_ONE_OUT) * usual + _ODD_ONE_OUT / len(usual))[:, None]


def with_traits(scales: Scales, panel: Panel) -> Panel:
    """Give each series the traits that one draw of `scales` suggests, shrunk by how alike the panel is."""
    common = _common(scales, panel)
    options = [_options(scales, panel, waves, common) for waves in panel.series]
    priors = [_log_prior(*widths) for widths in itertools.product(_WIDTHS, repeat=2)]
    without_place = np.array([special.logsumexp(own.log_evidence, axis=1) for own in options])
    fits = [special.logsumexp(without_place + prior.T, axis=1).sum() for prior in priors]
    prior = special.logsumexp(priors, b=special.softmax(fits)[:, None, None], axis=0)
    series = []
    for waves, own in zip(panel.series, options):
        chances = special.softmax(prior + own.log_evidence)
        place = chances.sum(axis=0).argmax()
        weights = chances[:, place] / chances[:, place].sum()
        series.append(
            waves._replace(
                noise=weights @ np.exp(_NOISE),
                motion=weights @ np.exp(_MOTION),
                breaks=(*waves.breaks, own.years[place]) if place else waves.breaks,
            )
        )
    return panel._replace(series=series)
