"""What a sampler returns, and whether it can be trusted."""

import functools
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from arviz_stats.base import array_stats

from epiuq.calibration.likelihoods.interface import Likelihood
from epiuq.checks import Array, listed, warn

MAX_R_HAT = 1.01
MIN_ESS = 400
_CHAIN_ESS = 10  # a chain with fewer effective draws may be apart from the others only because it is slow
_SHOWN_UNKNOWNS = 3


class Diagnostics(NamedTuple):
    """Rank-normalised, for each unknown (Vehtari et al., 2021)."""

    r_hat: Array
    ess_bulk: Array
    ess_tail: Array

    @property
    def least_ess(self) -> float:
        return float(min(self.ess_bulk.min(), self.ess_tail.min()))

    @property
    def poor(self) -> Array:
        return ~((self.r_hat <= MAX_R_HAT) & (np.minimum(self.ess_bulk, self.ess_tail) >= MIN_ESS))


def diagnose(points: Array) -> Diagnostics:
    """Compute the diagnostics of points[chain, draw, unknown]. A single chain is compared half against half."""
    chains, draws, unknowns = points.shape
    series = points.transpose(2, 0, 1)
    compared = series if chains > 1 else series[..., : draws // 2 * 2].reshape(unknowns, 2, -1)
    axes = {"chain_axis": 1, "draw_axis": 2}
    with np.errstate(all="ignore"):
        return Diagnostics(
            r_hat=np.nan_to_num(array_stats.rhat(compared, **axes), nan=np.inf, posinf=np.inf),
            ess_bulk=array_stats.ess(series, **axes),
            ess_tail=array_stats.ess(series, method="tail", prob=(0.05, 0.95), **axes),
        )


@dataclass(frozen=True)
class Run:
    points: Array  # (chain, draw, unknown)
    log_likelihood: Array  # (chain, draw)
    diverging: Array  # (chain, draw)
    thin: int
    acceptance: float
    failed: int
    statistics: Mapping[str, Array] = field(default_factory=dict)  # the sampler's own, under ArviZ's names

    @functools.cached_property
    def diagnostics(self) -> Diagnostics:
        return diagnose(self.points)

    @property
    def needs_more_steps(self) -> bool:
        """Whether it has not converged, though it keeps enough draws to do so."""
        has_enough_draws = self.log_likelihood.size >= MIN_ESS
        return has_enough_draws and bool(self.diagnostics.poor.any()) and len(self.separate_groups) == 1

    @functools.cached_property
    def separate_groups(self) -> list[list[int]]:
        """The chains, grouped by the mode that they stay in.

        Two chains are in different modes if, in some unknown, each has mixed by itself and their ranges are apart.
        """
        lower, upper = np.quantile(self.points, [0.025, 0.975], axis=1)
        is_above = lower[:, None] > upper[None]
        if is_above.any():  # which is rare, and the test is costly
            by_chain = self.points.transpose(0, 2, 1)[:, :, None]
            with np.errstate(all="ignore"):
                has_mixed = array_stats.ess(by_chain, chain_axis=2, draw_axis=3) >= _CHAIN_ESS
            is_above &= has_mixed[:, None] & has_mixed[None]
        is_apart = (is_above | is_above.swapaxes(0, 1)).any(axis=2)
        groups: list[list[int]] = []
        for chain in range(len(self.points)):
            compatible = [group for group in groups if not is_apart[chain, group].any()]
            if compatible:
                compatible[0].append(chain)
            else:
                groups.append([chain])
        return groups


class Sampled(NamedTuple):
    """What a sampler returns."""

    run: Run
    likelihood: Likelihood  # as the sampler has tuned it


def negligible_log_density(unknowns: int) -> float:
    """Return how far a mode's log density must lie below the best for the mode not to count."""
    return 6.0 + unknowns


def most_dispersed(positions: Array, count: int) -> Array:
    """Choose the first of positions[candidate, unknown] and those furthest away, so that R-hat can see two modes."""
    chosen = [0]
    while len(chosen) < min(count, len(positions)):
        distances = np.linalg.norm(positions[:, None] - positions[chosen], axis=2)
        chosen.append(int(distances.min(axis=1).argmax()))
    return np.resize(chosen, count)


def _modes_in_words(run: Run, names: list[str]) -> str:
    """Say where each group of chains is, by the unknowns that tell the groups apart best."""
    groups = run.separate_groups
    draws = [run.points[group].reshape(-1, len(names)) for group in groups]
    medians = np.array([np.median(points, axis=0) for points in draws])
    separation = np.ptp(medians, axis=0) / np.sum([points.std(axis=0) for points in draws], axis=0)
    shown = np.argsort(-separation)[:_SHOWN_UNKNOWNS]
    places = [
        f"{len(group)} near {listed(f'{names[i]} = {median[i]:.3g}' for i in shown)} "
        f"(log likelihood {run.log_likelihood[group].mean():.1f})"
        for group, median in zip(groups, medians)
    ]
    return "; ".join(places)


def warn_of_poor_chains(run: Run, names: list[str], suggests_nuts: bool) -> None:
    """Warn of separate modes, of chains that have not converged, of divergences and of failed solutions."""
    diagnostics = run.diagnostics
    if len(run.separate_groups) > 1:
        warn(
            f"the posterior has several modes, so the chains have not converged: they "
            f"stay apart, with {_modes_in_words(run, names)}. The summary mixes the modes with arbitrary weights. "
            f"Choose a prior that excludes any mode that is implausible, or sample each under a prior of its own."
        )
    elif diagnostics.poor.any():
        remedy = "Raise draws or thin, or use sampler='nuts'" if suggests_nuts else "Raise draws or thin"
        warn(
            f"the chains have not converged for {listed(np.array(names)[diagnostics.poor])}: R-hat is up to "
            f"{diagnostics.r_hat.max():.3f} (at most {MAX_R_HAT} is wanted) and the effective sample size down to "
            f"{diagnostics.least_ess:.0f} (at least {MIN_ESS}). {remedy}; "
            f"if that does not help, the posterior may have several modes."
        )
    if run.diverging.any():
        warn(
            f"{run.diverging.sum():,} of {run.diverging.size:,} draws had divergences, so a narrow part of the "
            f"posterior may be missing. Narrow the priors, or write the model in unknowns that are less correlated."
        )
    if run.failed:
        warn(
            f"the model could not be solved at {run.failed:,} proposals; the posterior leaves those values out"
        )
