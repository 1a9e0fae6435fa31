"""The log likelihood of data at a model's own values."""

import numpy as np
import pandas as pd

from epiuq.calibration.likelihoods.choice import PARTICLES, filter_options, likelihood_for
from epiuq.calibration.likelihoods.families.base import Errors
from epiuq.calibration.likelihoods.interface import Differentiable, Estimated
from epiuq.calibration.likelihoods.kalman_check import check_kalman_filter
from epiuq.calibration.likelihoods.observed_model import ObservedModel
from epiuq.checks import InputError, as_entropy, warn
from epiuq.model.core import Model

_COLLAPSED = 10  # effective particles; with fewer, values that no particle reached may outweigh them all
_NO_UNKNOWNS = np.empty((1, 0))


def _estimate(likelihood: Estimated, rng: np.random.Generator) -> float:
    value, effective, message = likelihood.nearest_collapse(_NO_UNKNOWNS[0], rng)
    if np.isnan(value):
        raise InputError(message)
    if effective < _COLLAPSED:
        warn(message)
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
        Its noise, if it has any, is integrated out by a Kalman filter, or with `particles` by a particle filter.
    data : pandas.DataFrame
        Indexed by time, with columns that name states, counts or outputs. NaN is not observed.
    errors : error model, or mapping of str to one
        As for `posterior`. A name in a scale must be a parameter of the model or a column of the data.
    jumps : bool
        Whether the model's flows are chance events among individuals. The result is then an estimate, by a
        bootstrap particle filter. White noise on a rate then becomes gamma noise, and needs `dt`.
    dt : float, optional
        With `jumps`, the length of Euler-multinomial steps. Without it the particles follow exact paths.
        With noise and `particles` alone, the length of Euler-Maruyama steps, which by default is chosen.
    particles : int, optional
        The size of a particle filter. With `jumps` it is 10,000 by default.
    seed : int, optional
        For a repeatable estimate by a particle filter.

    Returns
    -------
    float
        The log likelihood, which can be compared with that of other programs.

    Warns
    -----
    TrustWarning
        If an observation is impossible, so that the result is −∞, if the particle filter collapses, or if the
        Kalman filter is far from a particle filter.

    Examples
    --------
    >>> round(eq.log_likelihood(sir, in_bed, eq.errors.NegativeBinomial(10)), 1)
    -44.0
    """
    stepping, particles = filter_options(model, jumps, dt, particles)
    rng = np.random.default_rng(as_entropy(seed))
    observed = ObservedModel.of(model, data, errors, unknowns=())
    likelihood = likelihood_for(observed, {}, stepping, particles or PARTICLES)
    if isinstance(likelihood, Estimated):
        return _estimate(likelihood, rng)
    if isinstance(likelihood, Differentiable):
        likelihood = likelihood.accurate()
    value = likelihood(_NO_UNKNOWNS, rng=rng).item()
    if np.isnan(value):
        cause = likelihood.explain_failure(_NO_UNKNOWNS)
        raise InputError(cause if model.noise else f"{cause}; check the equations")
    if value == -np.inf:
        warn(likelihood.explain_failure(_NO_UNKNOWNS))
    else:
        check_kalman_filter(observed, pd.DataFrame(_NO_UNKNOWNS), np.array([value]))
    return value
