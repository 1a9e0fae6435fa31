"""The proposal of a random walk, learnt from earlier draws."""

from collections.abc import Callable

import numpy as np

from epiuq.calibration.samplers.exploration import on_log_scale
from epiuq.calibration.samplers.metropolis import Chain, new_chain
from epiuq.calibration.samplers.target import Target
from epiuq.checks import Array

_LEAST_GAIN = 1e-3  # in entropy, for which another unknown changes its scale


def _most_normal_scales(is_bounded: Array, entropy: Callable[[Array], float]) -> Array:
    """Choose greedily which unknowns to take in logarithms, so that a normal distribution fits them best."""
    # Two unknowns on one ridge must change together, so pairs are tried too.
    single = np.eye(len(is_bounded), dtype=bool)
    flips = [(first | second) & is_bounded for i, first in enumerate(single) for second in single[: i + 1]]
    in_logs = min(is_bounded, np.zeros_like(is_bounded), key=entropy)
    while True:
        best_neighbour = min((in_logs ^ flip for flip in flips), key=entropy)
        if not entropy(best_neighbour) < entropy(in_logs) - _LEAST_GAIN:
            return in_logs
        in_logs = best_neighbour


def fitted_chains(
    target: Target, points: Array, weight: float, target_acceptance: float, is_diagonal: bool = False
) -> list[Chain]:
    """Start chains at the ends of points[chain, draw], in whichever of x and log x makes the draws most normal."""
    size = target.size
    points = points[:, points.shape[1] // 4 :]  # before that, the chains still remember their start
    logged = on_log_scale(target, points)
    both = np.concatenate([points, logged], axis=2)
    joint = np.cov((both - both.mean(axis=1, keepdims=True)).reshape(-1, 2 * size).T)
    log_jacobian = logged.mean(axis=(0, 1))

    def covariance(in_logs: Array) -> Array:
        at = np.arange(size) + size * in_logs
        return np.diag(np.diag(joint)[at]) if is_diagonal else joint[np.ix_(at, at)]

    def entropy_of_normal(in_logs: Array) -> float:
        return np.linalg.slogdet(covariance(in_logs)).logabsdet / 2 + log_jacobian[in_logs].sum()

    in_logs = _most_normal_scales(np.isfinite(target.supports[:, 0]), entropy_of_normal)
    lower_bounds = np.where(in_logs, target.supports[:, 0], -np.inf)
    chains = [
        new_chain(end, lower_bounds, covariance(in_logs), weight, target_acceptance) for end in points[:, -1]
    ]
    for chain in chains:  # the centre of its independence proposals
        chain.mean[:] = np.where(in_logs, log_jacobian, points.mean(axis=(0, 1)))
    return chains
