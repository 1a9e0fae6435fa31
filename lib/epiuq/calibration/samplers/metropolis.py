"""The adaptive Metropolis algorithm (Haario et al., 2001), with the scale adapted as in Andrieu and Thoms (2008).

A step proposes z' = z + s L u, with u standard normal and L Lᵀ the covariance of the chain so far. It is
accepted with probability min(1, p(z')/p(z)).
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from epiuq.calibration.likelihoods.loop import Problem, evaluate
from epiuq.calibration.optimisers.transforms import Transform, constrain
from epiuq.calibration.samplers.priors import PriorTable, log_prior
from epiuq.checks import Array
from epiuq.engine import Guards, Solver, copy, jit, jitable

FROZEN = -1.0  # as a memory: the proposal does not change
SCALE_ONLY = 0.0  # as a memory: its covariance does not
_REFACTOR = 8  # steps between Cholesky factorisations
_DEGREES_OF_FREEDOM = 5  # of an independence proposal, whose tails must be heavier than the posterior's
TUNING = np.dtype(
    [
        ("log_scale", float),
        ("weight", float),
        ("accepted", float),
        ("failed", float),
        ("target_acceptance", float),
        ("log_likelihood", float),
        ("log_density", float),
    ],
    align=True,
)


class Chain(NamedTuple):
    """A walker and its proposal, in the coordinates that `transform` gives."""

    transform: Transform
    position: Array
    mean: Array
    covariance: Array
    factor: Array  # Cholesky factor of the covariance
    tuning: Array  # one TUNING
    proposal: Array
    scratch: Array


class Trace(NamedTuple):
    """Kept draws. Each array's leading axes are (draw) for one chain, and (chain, draw) for several."""

    points: Array
    log_likelihood: Array
    log_density: Array


@jitable
def _cholesky(covariance: Array, factor: Array) -> None:
    for i in range(len(covariance)):
        for j in range(i + 1):
            rest = covariance[i, j]
            for k in range(j):
                rest -= factor[i, k] * factor[j, k]
            if j < i:
                factor[i, j] = rest / factor[j, j]
            else:
                factor[i, j] = math.sqrt(max(rest, 1e-12 * covariance[i, i], 1e-300))


@jitable
def _adapt(chain: Chain, acceptance_probability: float, memory: float) -> None:
    """Steer the scale toward the target acceptance, and fold the position into the covariance.

    Recent positions weigh more, and no more than `memory` count.
    """
    tuning = chain.tuning[0]
    tuning.weight = min(tuning.weight + 0.5, math.inf if memory == SCALE_ONLY else memory)
    tuning.log_scale += (acceptance_probability - tuning.target_acceptance) / math.sqrt(tuning.weight)
    if memory == SCALE_ONLY:
        return
    deviation = chain.scratch
    for i in range(deviation.size):
        deviation[i] = chain.position[i] - chain.mean[i]
        chain.mean[i] += deviation[i] / tuning.weight
        for j in range(i + 1):
            chain.covariance[i, j] += (deviation[i] * deviation[j] - chain.covariance[i, j]) / tuning.weight


@jit
def propose(chain: Chain, prior: PriorTable, normals: Array, is_start: bool) -> float:
    """Put a proposal's point in the chain's transform, and return its log prior density.

    At the start the proposal is a step of no length, which finds the density where the chain stands.
    """
    scale = 0.0 if is_start else math.exp(chain.tuning[0].log_scale)
    for i in range(chain.position.size):
        chain.proposal[i] = chain.position[i]
        for j in range(i + 1):
            chain.proposal[i] += scale * chain.factor[i, j] * normals[j]
    return constrain(chain.transform, chain.proposal) + log_prior(prior, chain.transform.point, chain.scratch)


class Steps(NamedTuple):
    """The random numbers of some steps, and how to take them."""

    normals: Array  # (step, unknown)
    uniforms: Array
    memory: float
    rows: int  # how many of the data's rows count


@jit
def decide(
    chain: Chain,
    steps: Steps,
    n: int,
    log_prior_density: float,
    log_likelihood: float,
    log_hastings: float,
    kept: Trace,
) -> None:
    """Accept or reject the n-th proposal, adapt, and keep evenly spaced draws. Step −1 is the start.

    `log_hastings` is the log of the Hastings ratio of the proposal's densities, which is 0 for a random walk.
    """
    tuning = chain.tuning[0]
    tuning.failed += math.isnan(log_likelihood)
    density = log_prior_density + log_likelihood
    if n < 0:
        tuning.log_likelihood = log_likelihood
        tuning.log_density = density if density > -math.inf else -math.inf
        return
    log_ratio = density - tuning.log_density + log_hastings
    acceptance_probability = math.exp(min(log_ratio, 0.0)) if density > -math.inf else 0.0
    if steps.uniforms[n] < acceptance_probability:
        tuning.log_likelihood = log_likelihood
        tuning.log_density = density
        tuning.accepted += 1
        copy(chain.proposal, chain.position)
    if steps.memory != FROZEN:  # only a step of the random walk tells of its scale
        _adapt(chain, tuning.target_acceptance if log_hastings else acceptance_probability, steps.memory)
    if steps.memory > SCALE_ONLY and (n + 1) % _REFACTOR == 0:
        _cholesky(chain.covariance, chain.factor)
    thin = steps.uniforms.size // len(kept.points)
    if (n + 1) % thin == 0:
        constrain(chain.transform, chain.position)
        copy(chain.transform.point, kept.points[n // thin])
        kept.log_likelihood[n // thin] = tuning.log_likelihood
        kept.log_density[n // thin] = tuning.log_density


@jit
def run_chain(
    problem: Problem,
    solver: Solver,
    guards: Guards | None,
    prior: PriorTable,
    chain: Chain,
    steps: Steps,
    kept: Trace,
) -> None:
    """Take the steps with the exact likelihood."""
    for n in range(-1, steps.uniforms.size):
        log_prior_density = propose(chain, prior, steps.normals[n], n < 0)
        log_likelihood = -math.inf
        if log_prior_density > -math.inf:
            log_likelihood = evaluate(problem, solver, guards, chain.transform.point, steps.rows)
        decide(chain, steps, n, log_prior_density, log_likelihood, 0.0, kept)


def _independence_step(chain: Chain, rng: np.random.Generator) -> tuple[Array, float]:
    """Draw from Student's t about the chain's mean, wherever the chain is (Tierney, 1994).

    Return the u with which `propose` steps to that draw, and the log of the Hastings ratio.
    """
    degrees = _DEGREES_OF_FREEDOM
    present = np.linalg.solve(chain.factor, chain.position - chain.mean)
    drawn = rng.standard_normal(present.size) / math.sqrt(rng.chisquare(degrees) / degrees)
    ratio = (degrees + drawn @ drawn) / (degrees + present @ present)
    normals = (drawn - present) / math.exp(chain.tuning["log_scale"][0])
    return normals, (degrees + present.size) / 2 * math.log(ratio)


def run_pseudo_marginal_chain(
    estimate: Callable[[Array, np.random.Generator], float],
    rng: np.random.Generator,
    prior: PriorTable,
    chain: Chain,
    steps: Steps,
    kept: Trace,
) -> None:
    """Take the steps with an unbiased estimate of the likelihood (Andrieu and Roberts, 2009).

    The chain is exact only if the estimate at its position is kept until it moves, and never made afresh.
    An estimate is costly, so once the posterior has been found, every other proposal is an independence
    proposal. That can cross the posterior in one step, where a random walk needs dozens.
    """
    has_estimate = np.isfinite(chain.tuning["log_density"][0])
    is_found = steps.memory in (math.inf, FROZEN)
    for n in range(0 if has_estimate else -1, steps.uniforms.size):
        is_independent = is_found and n % 2 == 0
        normals, log_hastings = _independence_step(chain, rng) if is_independent else (steps.normals[n], 0.0)
        log_prior_density = propose(chain, prior, normals, n < 0)
        is_possible = log_prior_density > -math.inf
        log_likelihood = estimate(chain.transform.point, rng) if is_possible else -math.inf
        decide(chain, steps, n, log_prior_density, log_likelihood, log_hastings, kept)
