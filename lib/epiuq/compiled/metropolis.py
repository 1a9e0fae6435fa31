"""The random-walk Metropolis loop, with the proposal learnt on the fly (Haario et al., 2001)."""

import math
from typing import NamedTuple

from epiuq.checks import Array
from epiuq.compiled.cache import jit
from epiuq.compiled.likelihood import Likelihood, log_likelihood

TARGET_ACCEPTANCE = 0.25
LOG_SCALE, WEIGHT, ACCEPTED, FAILED = range(4)


class PriorTable(NamedTuple):
    """Log densities at nodes; unknown i has those from starts[i] to starts[i + 1]."""

    nodes: Array
    log_densities: Array
    starts: Array


class Chain(NamedTuple):
    """A chain moves in x, or in log(x − origin) for the unknowns whose origin is not NaN."""

    origins: Array
    position: Array
    mean: Array
    covariance: Array
    factor: Array  # Cholesky factor of the covariance
    tuning: Array  # indexed by LOG_SCALE, WEIGHT, ACCEPTED and FAILED
    scratch: Array  # (2, unknown)


@jit
def log_prior(table: PriorTable, x: Array) -> float:
    total = 0.0
    for i in range(x.size):
        low, high = table.starts[i], table.starts[i + 1] - 1
        if not table.nodes[low] <= x[i] <= table.nodes[high]:
            return -math.inf
        while high - low > 1:
            middle = (low + high) // 2
            if table.nodes[middle] <= x[i]:
                low = middle
            else:
                high = middle
        share = (x[i] - table.nodes[low]) / (table.nodes[high] - table.nodes[low])
        total += (1 - share) * table.log_densities[low] + share * table.log_densities[high]
    return total


@jit
def _learn(chain: Chain, chance: float, memory: float, refactor: bool) -> None:
    """Steer the scale toward the target acceptance, and fold the position into the covariance.

    Recent positions weigh more, and no more than `memory` count. Zero memory keeps the covariance.
    """
    size, tuning, covariance, factor = chain.position.size, chain.tuning, chain.covariance, chain.factor
    tuning[WEIGHT] = min(tuning[WEIGHT] + 0.5, memory if memory else math.inf)
    tuning[LOG_SCALE] += (chance - TARGET_ACCEPTANCE) / math.sqrt(tuning[WEIGHT])
    if not memory:
        return
    weight, gap = 1 / tuning[WEIGHT], chain.scratch[0]
    for i in range(size):
        gap[i] = chain.position[i] - chain.mean[i]
        chain.mean[i] += weight * gap[i]
        for j in range(i + 1):
            covariance[i, j] += weight * (gap[i] * gap[j] - covariance[i, j])
    for i in range(size if refactor else 0):
        for j in range(i + 1):
            rest = covariance[i, j]
            for k in range(j):
                rest -= factor[i, k] * factor[j, k]
            factor[i, j] = (
                rest / factor[j, j] if j < i else math.sqrt(max(rest, 1e-12 * covariance[i, i], 1e-300))
            )


@jit
def run_chain(
    problem: Likelihood,
    prior: PriorTable,
    chain: Chain,
    count: int,
    steps: Array,
    uniforms: Array,
    memory: float,
    out: Array,
) -> None:
    """Take a step for each row of `steps`; a negative `memory` freezes the proposal.

    Evenly spaced rows of `out` get the unknowns, the log-likelihood and the log density.
    """
    size, thin = chain.position.size, len(steps) // len(out)
    proposal, x = chain.scratch[0], chain.scratch[1]
    likelihood = density = -math.inf
    for n in range(-1, len(steps)):  # the first pass evaluates the starting point
        scale, new_density = math.exp(chain.tuning[LOG_SCALE]), 0.0
        for i in range(size):
            proposal[i] = chain.position[i]
            for j in range(i + 1 if n >= 0 else 0):
                proposal[i] += scale * chain.factor[i, j] * steps[n, j]
            x[i] = proposal[i]
            if not math.isnan(chain.origins[i]):
                x[i] = chain.origins[i] + math.exp(proposal[i])
                new_density += proposal[i]
        new_density += log_prior(prior, x)
        new_likelihood = log_likelihood(problem, x, count) if new_density > -math.inf else -math.inf
        chain.tuning[FAILED] += math.isnan(new_likelihood)
        new_density += new_likelihood
        chance = math.exp(min(new_density - density, 0.0)) if new_density > -math.inf else 0.0
        if chance > 0 and (n < 0 or uniforms[n] < chance):
            likelihood, density = new_likelihood, new_density
            chain.tuning[ACCEPTED] += n >= 0
            for i in range(size):
                chain.position[i] = proposal[i]
        if n >= 0 and memory >= 0:
            _learn(chain, chance, memory, n % 8 == 7)
        if n >= 0 and (n + 1) % thin == 0:
            row = out[n // thin]
            for i in range(size):
                u = chain.position[i]
                row[i] = u if math.isnan(chain.origins[i]) else chain.origins[i] + math.exp(u)
            row[size], row[size + 1] = likelihood, density
