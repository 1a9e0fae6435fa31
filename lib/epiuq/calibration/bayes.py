"""Bayesian inference for a model's unknowns θ (Calatayud, 2021).

Bayes' theorem gives the posterior density up to a constant,

    p(θ | data) ∝ p(data | θ) p(θ).

The likelihood p(data | θ) is the product of the error models' densities around the solution, or comes from a
Kalman filter if the model has noise. Markov chains find the posterior and draw from it, and R-hat
and the effective sample size then tell whether they have converged.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from epiuq.calibration.likelihoods.compiled import Likelihood
from epiuq.calibration.likelihoods.observed_model import ObservedModel, names_in_errors
from epiuq.calibration.likelihoods.particles import ParticleFilter, check_jump_options
from epiuq.calibration.results.jump_posterior import JumpPosterior
from epiuq.calibration.results.posterior import Posterior
from epiuq.calibration.samplers.diagnostics import Run, warn_of_poor_chains
from epiuq.calibration.samplers.nuts import sample_nuts
from epiuq.calibration.samplers.pseudo_marginal import SCREENING_PARTICLES, ParticleWalk
from epiuq.calibration.samplers.random_walk import RandomWalk
from epiuq.calibration.samplers.target import Target
from epiuq.checks import (
    Array,
    InputError,
    as_count,
    as_entropy,
    check_choice,
    check_memory,
    keeps_warnings,
    warn,
)
from epiuq.distributions import Distribution, as_priors
from epiuq.engine import compile_system
from epiuq.error_models import ErrorModel
from epiuq.model.core import Model, check_model
from epiuq.progress import progress

DEFAULT_DRAWS = {"adaptive": 5000, "metropolis": 5000, "nuts": 1000}
_RECOVERED = 1e-30  # a state that had underflowed has come back if it ends above this
_DRAWS_WITH_JUMPS = 1000
_MAX_THIN = 100_000


def _check_underflow(post: Posterior, likelihood: Likelihood, best: Array) -> None:
    """Compare with the solver that can follow any trough, if the likelihood's solver lost a state in one."""
    states = len(post.model.states)
    if post.model.noise or not (is_lost := likelihood.underflowed(best)[:states]).any():
        return
    model = post.model.with_values(dict(zip(post.priors, best)))
    solver = compile_system(model.system(post.priors))
    end = solver.solve_one(post.data.index.unique().to_numpy(), model.input_values(), 1e-6)[-1, :states]
    if (np.abs(end[is_lost]) > _RECOVERED).any():
        warn("at the best draw a state falls below 1e-250 and comes back, which the likelihood cannot follow")


def checked_posterior(
    observed: ObservedModel, priors: dict[str, Distribution], likelihood: Likelihood, run: Run
) -> Posterior:
    """Make the result from finished chains, and warn if the best draw fits the data badly."""
    post = Posterior(observed.model, observed.data, priors, observed.errors, likelihood, run, observed.added)
    best = run.points.reshape(-1, len(priors))[run.log_likelihood.argmax()]
    observed.check_residuals(likelihood.pointwise(best[None]))
    _check_underflow(post, likelihood, best)
    return post


def _sample(
    target: Target, sampler: str, chains: int, draws: int, thin: int | None, entropy: int, executor: Any
) -> Run:
    if sampler == "nuts":
        return sample_nuts(target, chains, draws, thin, entropy, executor)
    return RandomWalk(target, entropy, executor).sample(chains, draws, thin, adaptive=sampler == "adaptive")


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
        Its noise, if it has any, is process noise, which a Kalman filter integrates out.
    data : pandas.DataFrame
        Indexed by time, with columns that name states, counts or outputs. NaN is not observed.
    priors : mapping of str to distribution
        A continuous scipy.stats distribution for each parameter, initial value or error's own parameter.
    errors : error model, or mapping of str to one
        From `eq.errors`, for each observed series or for all.
    draws : int, optional
        The draws kept in each chain: by default 5,000, and 1,000 with NUTS.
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
        Whether the model's flows are chance events among individuals. The sampler is then particle-marginal
        Metropolis-Hastings, which keeps 1,000 draws in each chain by default.
    dt : float, optional
        With `jumps`, the length of Euler-multinomial steps. Without it the particles follow exact paths.
    particles : int, optional
        With `jumps`. By default the number is chosen from the variance of the filter's estimate.

    Returns
    -------
    Posterior
        The draws, their diagnostics, and `predict`.

    Warns
    -----
    TrustWarning
        If the chains have not converged, NUTS has divergences, or the residuals contradict the error models.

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
    check_model(model)
    check_choice(sampler, DEFAULT_DRAWS, "sampler")
    dt, particles = check_jump_options(jumps, dt, particles)
    if jumps and (sampler == "nuts" or initial_sd):
        raise InputError(
            "with jumps the likelihood is only estimated, so neither NUTS nor initial_sd applies"
        )
    draws = as_count(
        (_DRAWS_WITH_JUMPS if jumps else DEFAULT_DRAWS[sampler]) if draws is None else draws, "draws", 10
    )
    chains = as_count(chains, "chains")
    thin = None if thin is None else as_count(thin, "thin")
    if thin and thin > _MAX_THIN:
        raise InputError(f"thin is {thin:,}; the limit is {_MAX_THIN:,} steps for each kept draw")
    priors = as_priors(priors, [*model.inputs, *sorted(names_in_errors(errors))])
    if not priors:
        raise InputError("priors must name at least one unknown")
    stored = draws * (thin or 1) if sampler == "nuts" else draws
    check_memory(64 * chains * stored * (len(priors) + 2), "these chains", "ask for fewer draws")
    observed = ObservedModel.of(model, data, errors, priors)
    if (count := int(observed.observed.count().sum())) <= len(priors):
        warn(
            f"too few data: with {count} observations for {len(priors)} unknowns, the priors decide much of the result"
        )

    entropy = as_entropy(seed)
    particle_filter = (
        ParticleFilter.of(observed, priors, dt, particles or SCREENING_PARTICLES) if jumps else None
    )
    likelihood = observed.likelihood({name: prior.ppf(0.5) for name, prior in priors.items()}, initial_sd)
    target = Target.of(likelihood, priors, entropy)
    if particle_filter:
        particle_filter.check(target.prior_draws)
        walk = ParticleWalk(target, particle_filter, particles is not None, entropy, executor)
        with progress("compiling"):
            run = walk.sample(chains, draws, thin, adaptive=sampler == "adaptive")
        walk.warn_of_collapse()
        warn_of_poor_chains(run, list(priors), suggests_nuts=False)
        return JumpPosterior(walk.filter, priors, likelihood, run)

    with progress("compiling"):
        run = _sample(target, sampler, chains, draws, thin, entropy, executor)
    warn_of_poor_chains(run, list(priors), suggests_nuts=sampler != "nuts")
    return checked_posterior(observed, priors, likelihood, run)
