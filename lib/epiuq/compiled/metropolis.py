"""The random-walk Metropolis loop, with the proposal learnt on the fly (Haario et al., 2001)."""

import math
from typing import NamedTuple

import numpy as np

from epiuq.checks import Array
from epiuq.compiled.cache import jit, jitable
from epiuq.compiled.calls import copy
from epiuq.compiled.events import Guards
from epiuq.compiled.likelihood import Likelihood, log_likelihood
from epiuq.compiled.priors import PriorTable, log_prior
from epiuq.compiled.stepping import Solver
from epiuq.compiled.unbounded import Supports, to_point

TARGET_ACCEPTANCE = 0.25
FROZEN = -1.0  # as a memory: the proposal does not change
SCALE_ONLY = 0.0  # as a memory: its covariance does not
_REFACTOR = 8  # steps between Cholesky factorisations
TUNING = np.dtype(
    [("log_scale", float), ("weight", float), ("accepted", float), ("failed", float)], align=True
)


class Chain(NamedTuple):
    """A walker and its proposal, in the coordinates that `supports` gives."""

    supports: Supports
    position: Array
    mean: Array
    covariance: Array
    factor: Array  # Cholesky factor of the covariance
    tuning: Array  # one TUNING
    proposal: Array
    spare: Array


class Trace(NamedTuple):
    """Kept draws. Each array's leading axes are (draw) for one chain, and (chain, draw) for several."""

    points: Array
    log_likelihood: Array
    log_density: Array


@jitable
def _factorise(covariance: Array, factor: Array) -> None:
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
def _learn(chain: Chain, chance: float, memory: float) -> None:
    """Steer the scale toward the target acceptance, and fold the position into the covariance.

    Recent positions weigh more, and no more than `memory` count.
    """
    tuning = chain.tuning[0]
    tuning.weight = min(tuning.weight + 0.5, math.inf if memory == SCALE_ONLY else memory)
    tuning.log_scale += (chance - TARGET_ACCEPTANCE) / math.sqrt(tuning.weight)
    if memory == SCALE_ONLY:
        return
    gap = chain.spare
    for i in range(gap.size):
        gap[i] = chain.position[i] - chain.mean[i]
        chain.mean[i] += gap[i] / tuning.weight
        for j in range(i + 1):
            chain.covariance[i, j] += (gap[i] * gap[j] - chain.covariance[i, j]) / tuning.weight


@jitable
def _propose(chain: Chain, normals: Array, scale: float) -> None:
    for i in range(chain.position.size):
        chain.proposal[i] = chain.position[i]
        for j in range(i + 1):
            chain.proposal[i] += scale * chain.factor[i, j] * normals[j]


class Moves(NamedTuple):
    """The random numbers of some steps, and how to take them."""

    normals: Array  # (step, unknown)
    uniforms: Array
    memory: float
    rows: int  # how many of the data's rows count


@jit
def run_chain(
    problem: Likelihood,
    solver: Solver,
    guards: Guards | None,
    prior: PriorTable,
    chain: Chain,
    moves: Moves,
    kept: Trace,
) -> None:
    """Take the steps, and keep evenly spaced draws."""
    tuning = chain.tuning[0]
    point = chain.supports.point
    thin = moves.uniforms.size // len(kept.points)
    likelihood = density = -math.inf
    for n in range(-1, moves.uniforms.size):
        is_start = n < 0  # a step of no length, which finds the density where the chain stands
        _propose(chain, moves.normals[n], 0.0 if is_start else math.exp(tuning.log_scale))
        new_density = to_point(chain.supports, chain.proposal) + log_prior(prior, point, chain.spare)
        new_likelihood = -math.inf
        if new_density > -math.inf:
            new_likelihood = log_likelihood(problem, solver, guards, point, moves.rows)
        tuning.failed += math.isnan(new_likelihood)
        new_density += new_likelihood
        chance = math.exp(min(new_density - density, 0.0)) if new_density > -math.inf else 0.0
        if chance > 0 and (is_start or moves.uniforms[n] < chance):
            likelihood = new_likelihood
            density = new_density
            tuning.accepted += not is_start
            copy(chain.proposal, chain.position)
        if is_start:
            continue
        if moves.memory != FROZEN:
            _learn(chain, chance, moves.memory)
        if moves.memory > SCALE_ONLY and (n + 1) % _REFACTOR == 0:
            _factorise(chain.covariance, chain.factor)
        if (n + 1) % thin == 0:
            to_point(chain.supports, chain.position)
            copy(point, kept.points[n // thin])
            kept.log_likelihood[n // thin] = likelihood
            kept.log_density[n // thin] = density
