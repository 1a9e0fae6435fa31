"""Whether the extended Kalman filter can be trusted at a result, by comparison with a particle filter.

A particle filter's estimate of the likelihood is unbiased, so by Markov's inequality it is rarely far too high.
It is far too low wherever the particles collapse, and then it says nothing against the Kalman filter.
"""

import math
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
import sympy as sp
from scipy import special

from epiuq.calibration.likelihoods.families import Normal
from epiuq.calibration.likelihoods.observed_model import ObservedModel
from epiuq.calibration.likelihoods.particles import ParticleLikelihood
from epiuq.checks import Array, InputError, collect_warnings, warn
from epiuq.model.system import jacobian
from epiuq.propagation.simulators import Stepping

_MATERIAL = 2.0  # in the log likelihood; it is what bounds a 95% interval
_STANDARD_ERRORS = 3.0
_PARTICLES = (250, 2000, 16_000)  # each only at the points that the one before has left in doubt
_REPEATS = 6
_MOST_UNKNOWNS = 3
_RELIABLE_SD = 1.0  # of a particle filter's estimates; beyond this they are biased downwards
_HOPELESS_SD = 10.0  # beyond this, the next number of particles would collapse too
_MOST_WORK = 1e9  # steps of one state on one particle, which take a few seconds


def is_exact(observed: ObservedModel) -> bool:
    """Tell whether the model is linear and normal, in its dynamics and in its observations."""
    system = observed.model.system()
    if not all(isinstance(error, Normal) for error in observed.errors.values()):
        return False
    linear = sp.Tuple(*system.drift, *observed.means)
    if any(part.has(*system.states) for part in linear.atoms(sp.Function, sp.Piecewise, sp.Min, sp.Max)):
        return False
    constant = sp.Tuple(*jacobian(tuple(linear), system.states), *system.noise_terms, *observed.scales)
    return not constant.has(*system.states)


def most_telling(observed: ObservedModel, unknowns: Sequence[str]) -> list[int]:
    """Choose the unknowns at whose 95% limits to compare, beside the estimate. Those in the noise come first.

    An error that grows towards one limit has moved the estimate away from it, and may be small at the estimate.
    """
    noise = sp.Tuple(*observed.model.system().noise_terms)
    order = sorted(range(len(unknowns)), key=lambda index: not noise.has(sp.Symbol(unknowns[index])))
    return order[:_MOST_UNKNOWNS]


def _compare(likelihood: ParticleLikelihood, points: Array, values: Array) -> tuple[Array, Array]:
    """Return by how much the particle filter is higher at each point, and the scatter of its estimates."""
    estimates = likelihood(np.repeat(points, _REPEATS, axis=0)).reshape(len(points), -1)
    with np.errstate(all="ignore"):
        return special.logsumexp(estimates, axis=1) - math.log(_REPEATS) - values, estimates.std(
            axis=1, ddof=1
        )


def _warn_of(by_kalman: float, by_particles: float) -> None:
    warn(
        f"the Kalman filter is only an approximation for this model, and here it is a poor one: it gives a log "
        f"likelihood of {by_kalman:.1f} where a particle filter gives {by_particles:.1f}. Estimates, intervals and "
        f"comparisons of models may be wrong. Pass particles= to log_likelihood or posterior, such as particles=2000"
    )


def check_kalman_filter(
    observed: ObservedModel,
    points: pd.DataFrame,
    values: Array,
    initial_sd: Mapping[str, float] | None = None,
) -> None:
    """Warn if the Kalman filter's `values` at some points are wrong by enough to change a conclusion."""
    if not observed.model.noise or is_exact(observed):
        return
    at = points.to_numpy(float)[np.isfinite(values)]
    values = values[np.isfinite(values)]
    try:
        with collect_warnings():
            draws = {str(name): column.to_numpy() for name, column in points.items()}
            likelihood = ParticleLikelihood.of(observed, draws, Stepping(), _PARTICLES[0], initial_sd or {})
    except InputError:  # the paths cannot be stepped, so there is nothing to compare with
        return
    process = likelihood.process
    work = observed.data.index[-1] / (process.dt or 1.0) * process.compiled.size * _REPEATS
    for particles in _PARTICLES:
        if not 0 < work * particles * len(at) <= _MOST_WORK:
            return
        gaps, sds = _compare(likelihood.with_particles(particles), at, values)
        errors = _STANDARD_ERRORS * np.fmin(sds, _RELIABLE_SD) / math.sqrt(_REPEATS)
        is_wrong = (gaps > _MATERIAL + errors) | ((gaps < -_MATERIAL - errors) & (sds < _RELIABLE_SD))
        if is_wrong.any():
            worst = np.where(is_wrong, np.abs(gaps), 0).argmax()
            _warn_of(values[worst], values[worst] + gaps[worst])
            return
        is_in_doubt = (np.abs(gaps) + errors >= _MATERIAL) & (sds < _HOPELESS_SD)
        at = at[is_in_doubt]
        values = values[is_in_doubt]
