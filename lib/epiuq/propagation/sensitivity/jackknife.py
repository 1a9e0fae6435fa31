"""Sampling errors by the grouped jackknife: compute a statistic again without each of a few groups of paths."""

from collections.abc import Iterator

import numpy as np

from epiuq.checks import Array

GROUPS = 16  # as many as a stratified run has designs, so that each of those is left out whole


def products(left: Array, right: Array, groups: Array) -> Iterator[Array]:
    """Yield left @ right.T for rows over the paths: first for all paths, and then without each group."""
    whole = left @ right.T
    yield whole
    for group in np.unique(groups):
        yield whole - left[:, groups == group] @ right[:, groups == group].T


def sums(values: Array, groups: Array) -> Array:
    """Sum values[row, path] over all paths and then without each group, shaped (replicate, row)."""
    return np.array(list(products(values, np.ones((1, len(groups))), groups)))[..., 0]


def standard_error(replicates: Array) -> Array:
    """Return the error of replicates[0], from the scatter of the others."""
    return np.sqrt((len(replicates) - 2) * replicates[1:].var(axis=0))
