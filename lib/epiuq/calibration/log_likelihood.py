"""The log likelihood of data at a model's own values."""

from dataclasses import replace

import numpy as np
import pandas as pd

from epiuq.calibration.likelihoods.compiled import ACCURATE_RTOL
from epiuq.calibration.likelihoods.observed_model import ObservedModel
from epiuq.calibration.likelihoods.particles import ParticleFilter, check_jump_options
from epiuq.calibration.samplers.pseudo_marginal import collapse_message
from epiuq.checks import InputError, as_entropy, warn
from epiuq.error_models import Errors
from epiuq.model.core import Model
from epiuq.progress import progress

_PARTICLES = 10_000
_COLLAPSED = 3  # effective particles; the log of their mean weight is then uncertain by about one


def _estimated(particle_filter: ParticleFilter, entropy: int) -> float:
    particle_filter.check(np.empty((1, 0)))
    with progress("filtering"):
        value, effective, observation = particle_filter.worst_observation(
            np.empty(0), np.random.default_rng(entropy)
        )
    if effective < _COLLAPSED:
        warn(collapse_message(particle_filter.particles, effective, observation))
    return value


def log_likelihood(
    model: Model,
    data: pd.DataFrame,
    errors: Errors,
    *,
    jumps: bool = False,
    dt: float | None = None,
    particles: int | None = None,
    seed: int | None = None,
) -> float:
    """Compute log p(data | model) at the model's parameters, with all constants included.

    Parameters
    ----------
    model : Model
        Its noise, if it has any, is integrated out by a Kalman filter.
    data : pandas.DataFrame
        Indexed by time, with columns that name states, counts or outputs. NaN is not observed.
    errors : error model, or mapping of str to one
        As for `posterior`. A name in a scale must be a parameter of the model or a column of the data.
    jumps : bool
        Whether the model's flows are chance events among individuals. The result is then an estimate, by a
        bootstrap particle filter.
    dt : float, optional
        With `jumps`, the length of Euler-multinomial steps. Without it the particles follow exact paths.
    particles : int, optional
        With `jumps`; 10,000 by default.
    seed : int, optional
        With `jumps`, for a repeatable estimate.

    Returns
    -------
    float
        The log likelihood, which can be compared with that of other programs.

    Warns
    -----
    TrustWarning
        If an observation is impossible, so that the result is −∞, or if the particle filter collapses.

    Examples
    --------
    >>> round(eq.log_likelihood(sir, in_bed, eq.errors.NegativeBinomial(10)), 1)
    -44.0
    """
    dt, particles = check_jump_options(jumps, dt, particles)
    observed = ObservedModel.of(model, data, errors, unknowns=())
    if jumps:
        return _estimated(ParticleFilter.of(observed, (), dt, particles or _PARTICLES), as_entropy(seed))
    likelihood = observed.likelihood({})
    likelihood = replace(likelihood, rtol=ACCURATE_RTOL, max_steps=50 * likelihood.max_steps)
    no_unknowns = np.empty((1, 0))
    value = likelihood(no_unknowns).item()
    if np.isnan(value):
        raise InputError(f"{likelihood.explain_failure(no_unknowns)}; check the equations")
    if value == -np.inf:
        warn(likelihood.explain_failure(no_unknowns))
    return value
