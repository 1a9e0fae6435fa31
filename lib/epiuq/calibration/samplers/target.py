"""A posterior as the samplers see it, and what they are asked for."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from epiuq.calibration.likelihoods.interface import Likelihood
from epiuq.calibration.optimisers.surface import Surface
from epiuq.calibration.optimisers.transforms import Transform
from epiuq.calibration.samplers.priors import PriorTable, log_prior, prior_table
from epiuq.checks import Array, InputError
from epiuq.distributions import Distribution
from epiuq.random_inputs import independent
from epiuq.streams import Streams

_PRIOR_DRAWS = 512


class Request(NamedTuple):
    """The arguments of `posterior` that a sampler takes."""

    chains: int
    draws: int
    streams: Streams
    thin: int | None = None
    executor: Any = None
    tunes_particles: bool = True


def prior_draws(priors: Mapping[str, Distribution], streams: Streams) -> Array:
    """Draw Sobol points from the priors, shaped (draw, unknown)."""
    with np.errstate(all="ignore"):
        return independent(priors).draw(_PRIOR_DRAWS, "sobol", streams.branch("priors")).T


@dataclass(frozen=True)
class Target(Surface):
    """A likelihood and its priors. The scattered points are draws from the priors."""

    prior: PriorTable

    @classmethod
    def of(cls, likelihood: Likelihood, priors: Mapping[str, Distribution], draws: Array) -> "Target":
        """Tabulate the priors."""
        table = prior_table(priors.values())
        draws = draws.clip(table.nodes[table.starts[:-1]], table.nodes[table.starts[1:] - 1])
        return cls(likelihood, np.array([prior.support() for prior in priors.values()], float), draws, table)

    @property
    def size(self) -> int:
        """The number of unknowns."""
        return len(self.supports)

    def log_prior(self, transform: Transform, log_jacobian: float, gradient: Array) -> float:
        """Return log p(θ) + log |dθ/dz| at the transform's point, and fill in its gradient by the position z."""
        value = log_jacobian + log_prior(self.prior, transform.point, gradient)
        gradient *= transform.transform_derivative
        gradient += transform.log_jacobian_gradient
        return value

    def ranked(self, points: Array, rng: np.random.Generator | None = None) -> Array:
        """Return those of some draws from the priors at which the data are possible, the most likely first."""
        values = self.likelihood(points, rng=rng)
        is_possible = np.isfinite(values)
        if not is_possible.any():
            cause = self.likelihood.explain_failure(points)
            raise InputError(f"at every draw from the priors, {cause}; check the priors and the error models")
        return points[is_possible][np.argsort(-values[is_possible], kind="stable")]
