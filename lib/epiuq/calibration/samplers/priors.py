"""Any scipy prior as a table of log densities, which compiled code can interpolate."""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from epiuq.checks import Array
from epiuq.distributions import Distribution, at_normal_scores
from epiuq.engine import jit

_TOLERANCE = 1e-4  # of the log density
_IMPOSSIBLE = -1e300


class PriorTable(NamedTuple):
    """Log densities at nodes; unknown i has those from starts[i] to starts[i + 1]."""

    nodes: Array
    log_densities: Array
    starts: Array


def _first_nodes(prior: Distribution) -> Array:
    """Return the prior's quantiles, and geometric runs of nodes away from its centre and from each end."""
    low, high = prior.support()
    quantiles = at_normal_scores(prior, np.linspace(-7, 7, 2001))
    centre = prior.ppf(0.5)
    ratios = np.exp(np.arange(-46, 46, 0.01))
    tails = np.clip(prior.ppf(0.75) - prior.ppf(0.25), 1e-100, 1e100) * ratios[ratios > 0.1]
    runs = [low + ratios, high - ratios, centre + tails, centre - tails]
    nodes = np.unique(np.concatenate([[low, high], quantiles, *runs]))
    return nodes[np.isfinite(nodes) & (nodes >= low) & (nodes <= high)]


def _tabulated(prior: Distribution) -> tuple[Array, Array]:
    """Return nodes between which the log density is nearly linear, and its values there."""
    nodes = _first_nodes(prior)
    densities = np.nan_to_num(prior.logpdf(nodes), nan=_IMPOSSIBLE, neginf=_IMPOSSIBLE, posinf=np.inf)
    nodes = nodes[np.isfinite(densities)]
    densities = densities[np.isfinite(densities)]
    for _ in range(6):  # halve the gaps at kinks and in very long tails
        middles = nodes[:-1] / 2 + nodes[1:] / 2
        exact = prior.logpdf(middles)
        inexact = np.abs(exact - densities[:-1] / 2 - densities[1:] / 2) > _TOLERANCE
        divisible = (nodes[:-1] < middles) & (middles < nodes[1:])
        inexact_at = np.flatnonzero(inexact & divisible & (np.abs(exact) < 800))
        if not inexact_at.size:
            break
        nodes = np.insert(nodes, inexact_at + 1, middles[inexact_at])
        densities = np.insert(densities, inexact_at + 1, exact[inexact_at])
    changes = densities[:-1] != densities[1:]
    needed = np.r_[True, changes[:-1] | changes[1:], True]
    return nodes[needed], densities[needed]


def prior_table(priors: Iterable[Distribution]) -> PriorTable:
    with np.errstate(all="ignore"):
        nodes, densities = zip(*map(_tabulated, priors))
    return PriorTable(np.concatenate(nodes), np.concatenate(densities), np.cumsum([0, *map(len, nodes)]))


@jit
def log_prior(table: PriorTable, x: Array, gradient: Array) -> float:
    """Interpolate the log prior density at x, and fill in its gradient."""
    total = 0.0
    for i in range(x.size):
        low = table.starts[i]
        high = table.starts[i + 1] - 1
        if not table.nodes[low] <= x[i] <= table.nodes[high]:
            return -math.inf
        while high - low > 1:
            middle = (low + high) // 2
            if table.nodes[middle] <= x[i]:
                low = middle
            else:
                high = middle
        width = table.nodes[high] - table.nodes[low]
        weight = (x[i] - table.nodes[low]) / width
        total += (1 - weight) * table.log_densities[low] + weight * table.log_densities[high]
        gradient[i] = (table.log_densities[high] - table.log_densities[low]) / width
    return total
