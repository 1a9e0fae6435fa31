"""The adaptive Metropolis algorithm (Haario et al., 2001), with the scale adapted as in Andrieu and Thoms (2008).

A step proposes z' = z + s L u, with u standard normal and L Lᵀ the covariance of the chain so far. It is
accepted with probability min(1, p(z')/p(z)).

With an unbiased estimate in place of the likelihood, the same loop is the pseudo-marginal algorithm (Andrieu
and Roberts, 2009). That is exact only if the estimate at the chain's position is kept until the chain moves.
"""

import enum
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from epiuq.calibration.optimisers.transforms import Transform, constrain
from epiuq.calibration.samplers.priors import PriorTable, log_prior
from epiuq.checks import Array
from epiuq.engine import copy, jit, jitable

_REFACTOR = 8  # steps between Cholesky factorisations
DEGREES_OF_FREEDOM = 5  # of an independence proposal, whose tails must be heavier than the posterior's
TUNING = np.dtype(
    [
        ("log_scale", float),
        ("weight", float),
        ("accepted", float),
        ("accepted_independent", float),  # of those, the independence proposals
        ("failed", float),
        ("target_acceptance", float),
        ("log_likelihood", float),
        ("log_density", float),
        ("rows", np.int64),  # of the data, to which those two refer; zero before the first step
    ],
    align=True,
)


class Adapting(enum.IntEnum):
    """What of the proposal may change."""

    NOTHING = 0
    SCALE = 1
    SCALE_AND_COVARIANCE = 2


class Steps(NamedTuple):
    """The random numbers of some steps, and how to take them."""

    normals: Array  # (step, unknown)
    uniforms: Array
    is_independent: (
        Array  # for each step, whether its normals are a draw from Student's t, to be proposed as it is
    )
    adapting: int
    memory: float  # the most positions that count in the covariance
    rows: int  # how many of the data's rows count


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


def new_chain(
    point: Array, lower_bounds: Array, covariance: Array, weight: float, target_acceptance: float
) -> Chain:
    """Start a chain that moves in log(x − lower bound), or in x where that bound is infinite."""
    transform = Transform.between(lower_bounds)
    position = transform.unconstrain(point)
    covariance = covariance + np.diag(1e-12 * np.diag(covariance) + 1e-28 * position**2 + 1e-300)
    tuning = np.zeros(1, (np.record, TUNING))
    tuning["log_scale"] = math.log(2.38 / math.sqrt(len(point)))  # the best for a normal posterior
    tuning["weight"] = weight
    tuning["target_acceptance"] = target_acceptance
    tuning["log_density"] = -math.inf
    return Chain(
        transform=transform,
        position=position,
        mean=position.copy(),
        covariance=covariance,
        factor=np.linalg.cholesky(covariance),
        tuning=tuning,
        proposal=np.zeros_like(position),
        scratch=np.zeros_like(position),
    )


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
def _adapt(chain: Chain, acceptance_probability: float, steps: Steps) -> None:
    """Steer the scale toward the target acceptance, and fold the position into the covariance.

    Recent positions weigh more, and no more than the memory count.
    """
    tuning = chain.tuning[0]
    tuning.weight = min(tuning.weight + 0.5, steps.memory)
    tuning.log_scale += (acceptance_probability - tuning.target_acceptance) / math.sqrt(tuning.weight)
    if steps.adapting == Adapting.SCALE:
        return
    deviation = chain.scratch
    for i in range(deviation.size):
        deviation[i] = chain.position[i] - chain.mean[i]
        chain.mean[i] += deviation[i] / tuning.weight
        for j in range(i + 1):
            chain.covariance[i, j] += (deviation[i] * deviation[j] - chain.covariance[i, j]) / tuning.weight


@jitable
def _student_log_density(squared_distance: float, size: int) -> float:
    return -(DEGREES_OF_FREEDOM + size) / 2 * math.log(DEGREES_OF_FREEDOM + squared_distance)


@jitable
def _log_hastings_ratio(chain: Chain, drawn: Array) -> float:
    """Compare an independence proposal's density at the chain's position with that at its draw (Tierney, 1994)."""
    whitened = chain.scratch
    to_position = to_draw = 0.0
    for i in range(whitened.size):
        rest = chain.position[i] - chain.mean[i]
        for j in range(i):
            rest -= chain.factor[i, j] * whitened[j]
        whitened[i] = rest / chain.factor[i, i]
        to_position += whitened[i] ** 2
        to_draw += drawn[i] ** 2
    return _student_log_density(to_position, whitened.size) - _student_log_density(to_draw, whitened.size)


@jit
def propose(chain: Chain, prior: PriorTable, steps: Steps, n: int) -> float:
    """Put the n-th proposal's point in the chain's transform, and return its log prior density.

    Step −1 has no length, and finds the density where the chain stands.
    """
    centre = chain.position
    scale = 0.0 if n < 0 else math.exp(chain.tuning[0].log_scale)
    if n >= 0 and steps.is_independent[n]:
        centre = chain.mean
        scale = 1.0
    for i in range(centre.size):
        chain.proposal[i] = centre[i]
        for j in range(i + 1):
            chain.proposal[i] += scale * chain.factor[i, j] * steps.normals[n, j]
    return constrain(chain.transform, chain.proposal) + log_prior(prior, chain.transform.point, chain.scratch)


@jit
def decide(
    chain: Chain,
    steps: Steps,
    n: int,
    log_prior_density: float,
    log_likelihood: float,
    kept: Trace,
) -> None:
    """Accept or reject the n-th proposal, adapt, and keep evenly spaced draws. Step −1 is the start."""
    tuning = chain.tuning[0]
    tuning.failed += math.isnan(log_likelihood)
    density = log_prior_density + log_likelihood
    if n < 0:
        tuning.log_likelihood = log_likelihood
        tuning.log_density = density if density > -math.inf else -math.inf
        tuning.rows = steps.rows
        return
    log_ratio = density - tuning.log_density
    if steps.is_independent[n]:
        log_ratio += _log_hastings_ratio(chain, steps.normals[n])
    acceptance_probability = math.exp(min(log_ratio, 0.0)) if density > -math.inf else 0.0
    if steps.uniforms[n] < acceptance_probability:
        tuning.log_likelihood = log_likelihood
        tuning.log_density = density
        tuning.accepted += 1
        tuning.accepted_independent += steps.is_independent[n]
        copy(chain.proposal, chain.position)
    if steps.adapting != Adapting.NOTHING:  # only a step of the random walk tells of its scale
        _adapt(chain, tuning.target_acceptance if steps.is_independent[n] else acceptance_probability, steps)
    if steps.adapting == Adapting.SCALE_AND_COVARIANCE and (n + 1) % _REFACTOR == 0:
        _cholesky(chain.covariance, chain.factor)
    thin = steps.uniforms.size // len(kept.points)
    if (n + 1) % thin == 0:
        constrain(chain.transform, chain.position)
        copy(chain.transform.point, kept.points[n // thin])
        kept.log_likelihood[n // thin] = tuning.log_likelihood
        kept.log_density[n // thin] = tuning.log_density


def chain_loop(log_likelihood: Callable[[Any, Array, int], float]) -> Callable[..., None]:
    """Return the loop of a chain on a likelihood, given as a function of a workspace, a point and the rows."""

    def run_chain(workspace: Any, prior: PriorTable, chain: Chain, steps: Steps, kept: Trace) -> None:
        knows_its_density = chain.tuning[0].rows == steps.rows
        for n in range(0 if knows_its_density else -1, steps.uniforms.size):
            log_prior_density = propose(chain, prior, steps, n)
            value = -math.inf
            if log_prior_density > -math.inf:
                value = log_likelihood(workspace, chain.transform.point, steps.rows)
            decide(chain, steps, n, log_prior_density, value, kept)

    return run_chain


@functools.cache
def compiled_chain_loop(entry: Callable[[Any, Array, int], float]) -> Callable[..., None]:
    """Return the loop on a likelihood's compiled entry, compiled itself."""
    return jit(chain_loop(entry))
