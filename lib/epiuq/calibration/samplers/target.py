"""A posterior as the samplers see it."""

import functools
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Self

import numpy as np

from epiuq.calibration.likelihoods.compiled import Likelihood
from epiuq.calibration.optimisers.transforms import Transform
from epiuq.calibration.samplers.priors import PriorTable, prior_table
from epiuq.checks import Array, InputError
from epiuq.distributions import Distribution
from epiuq.random_inputs import independent

_PRIOR_DRAWS = 512


@dataclass(frozen=True)
class Target:
    """A posterior: a likelihood and its priors. It can be pickled, and so sent to another process."""

    likelihood: Likelihood
    prior: PriorTable | None  # without one, the density is the likelihood alone
    supports: Array  # (unknown, lower or upper)
    prior_draws: Array  # (draw, unknown); without a prior, points that are spread over the supports

    @classmethod
    def of(cls, likelihood: Likelihood, priors: Mapping[str, Distribution], entropy: int) -> Self:
        """Tabulate the priors, and draw Sobol points from them."""
        table = prior_table(priors.values())
        with np.errstate(all="ignore"):
            draws = independent(priors).draw(_PRIOR_DRAWS, "sobol", np.random.default_rng([0, entropy])).T
        draws = draws.clip(table.nodes[table.starts[:-1]], table.nodes[table.starts[1:] - 1])
        return cls(likelihood, table, np.array([prior.support() for prior in priors.values()], float), draws)

    def transform(self) -> Transform:
        """Return the map from unconstrained coordinates to the priors' supports."""
        return Transform.between(*self.supports.T)

    def ranked_prior_draws(self) -> Array:
        """Return the prior draws at which the data are possible, the most likely first."""
        values = self.likelihood(self.prior_draws)
        if not (is_possible := np.isfinite(values)).any():
            cause = self.likelihood.explain_failure(self.prior_draws)
            raise InputError(f"at every draw from the priors, {cause}; check the priors and the error models")
        return self.prior_draws[is_possible][np.argsort(-values[is_possible], kind="stable")]

    @functools.cached_property
    def widths(self) -> Array:
        """About the priors' standard deviations, in the unconstrained coordinates."""
        positions = self.transform().unconstrain(self.prior_draws)
        return np.ptp(np.quantile(positions, [0.16, 0.84], axis=0), axis=0) / 2
