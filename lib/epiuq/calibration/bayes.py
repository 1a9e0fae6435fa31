"""Bayesian inference for a model's unknowns θ (Calatayud, 2021).

Bayes' theorem gives the posterior density up to a constant,

    p(θ | data) ∝ p(data | θ) p(θ).

The likelihood p(data | θ) is the product of the error models' densities around the solution, or comes from a
filter if the model has noise or jumps. Markov chains find the posterior and draw from it, and R-hat
and the effective sample size then tell whether they have converged.
"""

import functools
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from epiuq.calibration.likelihoods.choice import filter_options, likelihood_for
from epiuq.calibration.likelihoods.families.base import ErrorModel
from epiuq.calibration.likelihoods.interface import Differentiable, Predictive
from epiuq.calibration.likelihoods.kalman_check import check_kalman_filter, most_telling
from epiuq.calibration.likelihoods.observed_model import ObservedModel, checked_priors
from epiuq.calibration.optimisers.lbfgs import highest_near
from epiuq.calibration.results.posterior import Posterior
from epiuq.calibration.samplers.choice import SAMPLERS, checked_request
from epiuq.calibration.samplers.diagnostics import Sampled, warn_of_poor_chains
from epiuq.calibration.samplers.pseudo_marginal import SCREENING_PARTICLES
from epiuq.calibration.samplers.target import Request, Target, prior_draws
from epiuq.checks import InputError, keeps_warnings, warn
from epiuq.distributions import Distribution
from epiuq.model.core import Model
from epiuq.progress import progress
from epiuq.propagation.simulators import Stepping
from epiuq.results.labels import tails


def sample_posterior(
    observed: ObservedModel,
    priors: dict[str, Distribution],
    sample: Callable[[Target, Request], Sampled],
    request: Request,
    initial_sd: Mapping[str, float] | None = None,
    stepping: Stepping | None = None,
    particles: int = SCREENING_PARTICLES,
) -> Posterior:
    """Multiply the likelihood by the priors, run the chains on that, and check them and their fit to the data."""
    draws = prior_draws(priors, request.streams)
    likelihood = likelihood_for(observed, dict(zip(priors, draws.T)), stepping, particles, initial_sd)
    target = Target.of(likelihood, priors, draws)
    with progress("compiling"):
        run, likelihood = sample(target, request)

    has_gradient = isinstance(likelihood, Differentiable)
    warn_of_poor_chains(run, list(priors), suggests_nuts=has_gradient and not run.statistics)
    points = run.points.reshape(-1, len(priors))
    best = points[run.log_likelihood.argmax()]
    if isinstance(likelihood, Predictive):
        observed.check_residuals(likelihood.residuals(best))
    highest = None
    if isinstance(likelihood, Differentiable):
        highest = functools.partial(highest_near, likelihood.accurate(), best, points, target.supports)
    return Posterior(
        observed.model,
        observed.data,
        priors,
        observed.errors,
        likelihood,
        run,
        observed.added,
        stepping=stepping,
        highest_log_likelihood=highest,
    )


def _check_kalman_filter(
    result: Posterior, observed: ObservedModel, initial_sd: Mapping[str, float] | None
) -> None:
    """Compare at the best draw, and at the draws that mark some unknowns' 95% limits."""
    columns = [draws.values.ravel() for draws in result.draws.values()]
    points = pd.DataFrame(dict(zip(result.priors, columns)))
    values = result.log_likelihood.values.ravel()
    limits = (np.array(tails(0.95)) * len(values)).astype(int)
    chosen = [values.argmax()]
    for unknown in most_telling(observed, list(result.priors)):
        chosen += list(columns[unknown].argsort()[limits])
    check_kalman_filter(observed, points.iloc[chosen], values[chosen], initial_sd)


@keeps_warnings
def posterior(
    model: Model,
    data: pd.DataFrame,
    priors: Mapping[str, Distribution],
    errors: Mapping[str, ErrorModel] | ErrorModel,
    draws: int | None = None,
    seed: int | None = None,
    *,
    chains: int = 4,
    sampler: str = "adaptive",
    thin: int | None = None,
    initial_sd: Mapping[str, float] | None = None,
    executor: Any = None,
    jumps: bool = False,
    dt: float | None = None,
    particles: int | None = None,
) -> Posterior:
    """Sample the posterior distribution of a model's unknowns.

    Parameters
    ----------
    model : Model
        Its noise, if it has any, is process noise, which a Kalman filter integrates out, or with
        `particles` a particle filter.
    data : pandas.DataFrame
        Indexed by time, with columns that name states, counts or outputs. NaN is not observed.
    priors : mapping of str to distribution
        A continuous scipy.stats distribution for each parameter, initial value or error's own parameter.
    errors : error model, or mapping of str to one
        From `eq.errors`, for each observed series or for all.
    draws : int, optional
        The draws kept in each chain: by default 5,000, and 1,000 with NUTS or a particle filter.
    seed : int, optional
        Within one release, the same seed gives the same draws wherever the work runs.
    chains : int
        The number of chains.
    sampler : {"adaptive", "metropolis", "nuts"}
        A random walk that learns the posterior's covariance, one that steps each unknown independently,
        or the No-U-Turn sampler. The first suits up to about ten unknowns, and the last many more.
    thin : int, optional
        The steps for each kept draw. By default it is raised if the chains would not converge.
    initial_sd : mapping of str to float, optional
        With noise, the standard deviations of normal errors in the initial values.
    executor : concurrent.futures.Executor or distributed.Client, optional
        Where to run the chains; by default, on this machine's threads.
    jumps : bool
        Whether the model's flows are chance events among individuals. White noise on a rate then becomes gamma
        noise, and needs `dt`.
    dt : float, optional
        With `jumps`, the length of Euler-multinomial steps. Without it the particles follow exact paths.
        With noise and `particles` alone, the length of Euler-Maruyama steps, which by default is chosen.
    particles : int, optional
        The size of a particle filter. With `jumps`, it is by default chosen from the variance of the filter's
        estimate. With either, the sampler is particle-marginal Metropolis-Hastings.

    Returns
    -------
    Posterior
        The draws, their diagnostics, and `predict`.

    Warns
    -----
    TrustWarning
        If the chains have not converged, NUTS has divergences, the residuals contradict the error models, or
        the Kalman filter is far from a particle filter.

    Notes
    -----
    The posterior is p(θ | data) ∝ p(data | θ) p(θ). The random walk is that of Haario et al. (2001), and
    NUTS that of Hoffman and Gelman (2014) in nutpie, with gradients from the sensitivity equations.

    Examples
    --------
    >>> priors = {"beta": stats.uniform(0, 5), "gamma": stats.uniform(0, 1), "sigma": stats.halfnorm(0, 20)}
    >>> post = eq.posterior(sir, in_bed, priors, {"I": eq.errors.Normal("sigma")}, seed=1)
    >>> post.estimates["beta"].round(1).item()
    1.6
    """
    stepping, particles = filter_options(model, jumps, dt, particles)
    priors = checked_priors(model, priors, errors)
    if not priors:
        raise InputError("priors must name at least one unknown")
    request = checked_request(
        sampler, len(priors), chains, draws, thin, seed, executor, bool(stepping), particles
    )
    observed = ObservedModel.of(model, data, errors, priors)
    if observed.count <= len(priors):
        warn(
            f"too few data: with {observed.count} observations for {len(priors)} unknowns, the priors decide much "
            f"of the result"
        )
    sample = SAMPLERS[sampler].sample
    result = sample_posterior(
        observed, priors, sample, request, initial_sd, stepping, particles or SCREENING_PARTICLES
    )
    if not stepping and model.noise:
        _check_kalman_filter(result, observed, initial_sd)
    return result
