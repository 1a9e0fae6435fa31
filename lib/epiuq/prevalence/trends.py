"""The Gaussian model of a panel's log odds: a path that all series share, and each one's departure from it.

docs/forecasts.md gives the reasons for the priors. Time is counted from the panel's last wave.
"""

from typing import NamedTuple

import numpy as np

from epiuq.checks import Array
from epiuq.prevalence.waves import Waves

USUAL_SLOPE = 0.02  # of the log odds of obesity, per year
BREAK_RATE = 0.01  # changes of method per year
BREAK_SD = 0.15
_LEVEL_SD = 2.0


class Scales(NamedTuple):
    """The model's unknowns. Each has an entry for each of several draws."""

    slope: Array  # the sd of the lasting trend about the usual one
    lifetime: Array  # the years in which that trend falls by a factor e
    swing: Array  # the sd of a passing trend
    swing_years: Array  # and how long it lasts
    walk: Array  # the sd of lasting shocks, per root year
    wave: Array  # the sd of an error that a whole wave shares
    link: Array  # how far the odds of overweight follow those of obesity
    apart: Array  # and how far they move alone
    kappa: Array  # survey error beyond the sample size's: 1/kappa^2 respondents would give as much
    design: Array  # the design effect on a stated sample size
    own_level: Array
    own_slope: Array
    own_swing: Array
    own_walk: Array


class LogNormal(NamedTuple):
    median: float
    log_sd: float


PRIORS = {
    "slope": LogNormal(0.014, 0.6),
    "lifetime": LogNormal(60, 0.8),
    "swing": LogNormal(0.008, 0.7),
    "swing_years": LogNormal(6, 0.7),
    "walk": LogNormal(0.01, 0.8),
    "wave": LogNormal(0.008, 0.8),
    "link": LogNormal(0.45, 0.4),
    "apart": LogNormal(0.5, 0.4),
    "kappa": LogNormal(0.012, 0.9),
    "design": LogNormal(1.2, 0.4),
    "own_level": LogNormal(0.25, 1.0),
    "own_slope": LogNormal(0.006, 0.8),
    "own_swing": LogNormal(0.004, 0.9),
    "own_walk": LogNormal(0.008, 0.9),
}


def scales_at(normals: Array) -> Scales:
    """From standard normals shaped (draw, unknown). Unknowns beyond their number are zero."""
    found = dict.fromkeys(PRIORS, np.zeros(len(normals)))
    for (name, prior), column in zip(PRIORS.items(), normals.T):
        found[name] = prior.median * np.exp(prior.log_sd * column.clip(-7, 7))
    return Scales(**found)


def unknown_count(is_pooled: bool) -> int:
    return sum(is_pooled or not name.startswith("own_") for name in PRIORS)


def between_classes(scales: Scales) -> Array:
    """The covariance of a move of the two log odds, shaped (draw, 2, 2)."""
    rows = [[np.ones_like(scales.link), scales.link], [scales.link, scales.link**2 + scales.apart**2]]
    return np.moveaxis(np.array(rows), -1, 0)


def _for_both(in_time: Array, classes: Array) -> Array:
    """The Kronecker product, for each draw."""
    product = in_time[..., :, None, :, None] * classes[..., None, :, None, :]
    return product.reshape(len(product), 2 * in_time.shape[-1], -1)


def _trend(scales: Scales, times: Array) -> Array:
    """The path of a lasting trend whose slope is one at time zero."""
    lifetime = scales.lifetime[:, None]
    return -lifetime * np.expm1(np.minimum(-times / lifetime, 5))


def _motion(scales: Scales, times: Array, slope: Array, swing: Array, walk: Array) -> Array:
    """The covariance of a lasting trend, an integrated Ornstein-Uhlenbeck process and a random walk."""
    slope, swing, walk, years = (values[:, None, None] for values in (slope, swing, walk, scales.swing_years))

    def variance_over(span: Array) -> Array:
        span = np.abs(span)
        return 2 * (swing * years) ** 2 * (span / years + np.expm1(-span / years)) + walk**2 * span

    wandering = variance_over(times[:, None]) + variance_over(times) - variance_over(times[:, None] - times)
    trend = _trend(scales, times)
    lasting = slope**2 * trend[:, :, None] * trend[:, None, :]
    return _for_both(lasting + wandering / 2, between_classes(scales))


def shared_mean(scales: Scales, times: Array) -> Array:
    of_obesity = USUAL_SLOPE * _trend(scales, times)
    return (of_obesity[:, :, None] * between_classes(scales)[:, None, 0]).reshape(len(of_obesity), -1)


def shared_covariance(scales: Scales, times: Array) -> Array:
    level = np.kron(np.ones((len(times), len(times))), _LEVEL_SD**2 * np.eye(2))
    return level + _motion(scales, times, scales.slope, scales.swing, scales.walk)


def wave_covariance(scales: Scales, times: Array) -> Array:
    return _for_both(scales.wave[:, None, None] ** 2 * np.eye(len(times)), between_classes(scales))


def break_covariance(scales: Scales, times: Array, breaks: Array) -> Array:
    """Each break shifts all that came before it."""
    before = 1.0 * (times[:, None] < breaks)
    return _for_both(BREAK_SD**2 * (before @ before.T)[None], between_classes(scales))


class Departure(NamedTuple):
    """The two parts of the covariance of a series' departure from the shared path."""

    level: Array
    motion: Array


def departure(scales: Scales, times: Array) -> Departure:
    level = scales.own_level[:, None, None] ** 2 * np.ones((len(times), len(times)))
    return Departure(
        level=_for_both(level, between_classes(scales)),
        motion=_motion(scales, times, scales.own_slope, scales.own_swing, scales.own_walk),
    )


def error_per_respondent(scales: Scales, inverse_size: Array) -> Array:
    """What stands for 1/n. Where n is stated, less is left for kappa to explain."""
    kappa = scales.kappa[:, None] * np.where(inverse_size > 0, 0.4, 1.0)
    return scales.design[:, None] * inverse_size + kappa**2


def error_variance(scales: Scales, waves: Waves) -> Array:
    return waves.noise * waves.per_respondent * error_per_respondent(scales, waves.inverse_size)
