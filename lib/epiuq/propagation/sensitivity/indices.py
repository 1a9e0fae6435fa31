"""Sobol indices from the coefficients of fitted polynomials (Sudret, 2008), beside partial rank correlations.

For a quantity Y, the first-order index of the input X is Var E[Y | X] / Var Y: the part of the variance that
learning X would remove. Its total index is the part that would be left if all the other inputs were learnt. In
an orthonormal basis of independent inputs, each is a sum of squared coefficients.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import spatial, stats

from epiuq.checks import Array, InputError, listed, warn
from epiuq.propagation.design import Design
from epiuq.propagation.sensitivity import jackknife
from epiuq.propagation.sensitivity.rank_correlation import partial_rank_correlations
from epiuq.propagation.sensitivity.surrogate import Surrogate, candidates, surrogates

MOST_PATHS = 20_000  # to which polynomials are fitted
_PATHS_FOR_EACH_INPUT = 4
_MANY_ROWS = 100  # of a table, from which on they are taken for a sample, and not for a few exact values
_BY_CHANCE = 4.0  # standard errors, within which a correlation proves nothing
_WEAK = 0.05  # a correlation that changes no index by more than about as much
_TOO_ROUGH = 0.05  # of the variance, which depends on the inputs and which the polynomials miss
_NEIGHBOURS = 4000  # paths among which nearest neighbours are sought
_FEW_MISSING = 0.01  # of the paths, whose absence hardly changes the inputs' distribution
_CONSTANT = 1e-9  # the relative range of a quantity that varies only by rounding


class Indices(NamedTuple):
    """Each is shaped (input, quantity), but for the last two, which have a value for each quantity."""

    prcc: Array
    prcc_error: Array
    first: Array
    first_error: Array
    total: Array
    total_error: Array
    unexplained: Array
    order: Array


class _Shares(NamedTuple):
    """Parts of the variance, whose first axis is the jackknife's and whose last is the quantities'."""

    first: Array
    total: Array
    unexplained: Array
    order: Array
    residuals: Array  # (quantity, path)


def _table_rows(inputs: pd.DataFrame, design: Design) -> Array:
    """Number the distinct draws. Paths that share a row of a long table are one draw."""
    tabled = [name for name in design.tabled if name in inputs]
    if tabled:
        _, rows = np.unique(inputs[tabled].to_numpy(), axis=0, return_inverse=True)
        if rows.max() >= _MANY_ROWS or len(tabled) == inputs.shape[1]:
            return rows.ravel()
    return np.arange(len(inputs))


def _groups(inputs: pd.DataFrame, design: Design) -> Array:
    """Keep together the paths that are alike: neighbours in a chain or a design, and those that share a row."""
    rows = _table_rows(inputs, design)
    if design.is_fitted or not design.tabled:
        return np.arange(len(inputs)) * jackknife.GROUPS // len(inputs)
    if rows.max() < _MANY_ROWS:
        rows = np.arange(len(inputs))
    return np.random.default_rng(0).permutation(rows.max() + 1)[rows] % jackknife.GROUPS


def _dependent(inputs: pd.DataFrame, suspects: list[str], distinct: int) -> list[str]:
    """Find the inputs whose ranks, or distances from the middle rank, go together with another's."""
    if len(suspects) < 2:
        return []
    ranks = stats.zscore(stats.rankdata(inputs[suspects], axis=0))
    with np.errstate(all="ignore"):  # an input with two values has only one distance
        correlations = np.corrcoef(np.hstack([ranks, (ranks**2).round(9)]), rowvar=False)
    strongest = (
        np.nan_to_num(np.abs(correlations)).reshape(2, len(suspects), 2, len(suspects)).max(axis=(0, 2))
    )
    np.fill_diagonal(strongest, 0)
    limit = np.clip(_BY_CHANCE / np.sqrt(distinct), _WEAK, 0.5)
    return [name for name, own in zip(suspects, strongest) if own.max() > limit]


class _Regression:
    """Standardised quantities[quantity, path], to be explained by some or all of the inputs."""

    def __init__(self, inputs: pd.DataFrame, quantities: Array, design: Design, is_whole: bool) -> None:
        rows = np.arange(min(len(inputs), MOST_PATHS)) * len(inputs) // min(len(inputs), MOST_PATHS)
        self.inputs = inputs.iloc[rows]
        self._quantities = stats.zscore(quantities, axis=1)[:, rows]
        self._marginals = design.marginals if is_whole else {}
        self._groups = _groups(self.inputs, design)
        self._distinct = int(_table_rows(self.inputs, design).max()) + 1
        suspects = [name for name in inputs if name not in self._marginals]
        self.dependent = _dependent(self.inputs, suspects, self._distinct)

    def _surrogates(self, names: list[str]) -> list[Surrogate]:
        are_independent = len(set(names) & set(self.dependent)) < 2
        offered = candidates(self.inputs[names], self._marginals, are_independent)
        return surrogates(offered, self._quantities, self._groups, self._distinct)

    def _unexplained(self, fitted: list[Surrogate]) -> Array:
        """Return the residual variance as a part of the sample's own."""
        counts = jackknife.sums(np.ones((1, len(self._groups))), self._groups)
        means = jackknife.sums(self._quantities, self._groups) / counts
        variances = (jackknife.sums(self._quantities**2, self._groups) - counts * means**2) / (counts - 1)
        left = np.empty_like(variances)
        for surrogate in fitted:
            left[:, surrogate.columns] = surrogate.residual_variance
        return left / variances

    def shares(self) -> _Shares:
        """Split the variance. Dependent inputs have no orthogonal parts, so each gets a regression of its own."""
        names = list(self.inputs)
        fitted = self._surrogates(names)
        unexplained = self._unexplained(fitted)
        first, total = np.full((2, len(unexplained), len(names), len(self._quantities)), np.nan)
        order = np.empty(len(self._quantities))
        residuals = np.empty_like(self._quantities)
        for basis, columns, squares, residual_variance, own_residuals in fitted:
            order[columns] = basis.order
            residuals[columns] = own_residuals
            if not self.dependent:
                involved = (basis.degrees > 0).T
                variance = squares[:, 1:].sum(axis=1) + residual_variance
                first[..., columns] = (involved & (involved.sum(axis=0) == 1)) @ squares / variance[:, None]
                total[..., columns] = involved @ squares / variance[:, None]
                unexplained[:, columns] = residual_variance / variance
        for row, name in enumerate(names if self.dependent else []):
            first[:, row] = 1 - self._unexplained(self._surrogates([name]))
            if name not in self.dependent:
                others = [other for other in names if other != name]
                total[:, row] = self._unexplained(self._surrogates(others)) - unexplained
        return _Shares(first, total, unexplained, order, residuals)


def _missed(inputs: pd.DataFrame, residuals: Array) -> Array:
    """Bound from below the part of the residuals that depends on the inputs. Unlike noise, neighbours share it."""
    rows = np.arange(min(len(inputs), _NEIGHBOURS)) * len(inputs) // min(len(inputs), _NEIGHBOURS)
    points = stats.rankdata(inputs.iloc[rows], axis=0)
    _, nearest = spatial.KDTree(points).query(points, k=2)
    neighbours = np.where(nearest[:, 0] == np.arange(len(rows)), nearest[:, 1], nearest[:, 0])
    shared = residuals[:, rows] * residuals[:, rows[neighbours]]
    return shared.mean(axis=1) - _BY_CHANCE * shared.std(axis=1) / np.sqrt(len(rows))


def _warn_of_limits(regression: _Regression, shares: _Shares, has_noise: bool) -> None:
    if regression.dependent:
        warn(
            f"{listed(regression.dependent)} depend on each other, so their parts of the variance overlap. Their total "
            f"indices have no unique meaning, and are NaN. Each first-order index is what learning that input alone "
            f"would remove, so these may add up to more than one. The partial rank correlations hold"
        )
    missed = _missed(regression.inputs, shares.residuals) if has_noise else shares.unexplained[0]
    if missed.max() > _TOO_ROUGH:
        warn(
            f"the polynomials are too rough: they miss {'at least' if has_noise else 'up to'} {missed.max():.0%} "
            f"of the variance, which is not noise, and the Sobol indices may be too low by as much. Sample more "
            f"paths, or choose a quantity that changes more smoothly with the inputs"
        )


def indices(inputs: pd.DataFrame, quantities: Array, design: Design, has_noise: bool) -> Indices:
    """Analyse quantities[quantity, path], for the paths whose inputs are given. What does not vary gets NaN."""
    varies = (inputs.max() > inputs.min()).to_numpy()
    if not varies.any():
        raise InputError(
            "a sensitivity needs random inputs, and this forecast has none; pass random= to monte_carlo"
        )
    if len(inputs) < (least := jackknife.GROUPS + _PATHS_FOR_EACH_INPUT * varies.sum()):
        raise InputError(
            f"the sensitivity to these inputs needs at least {least} paths, and there are {len(inputs)}"
        )
    by_input = np.full((6, len(varies), len(quantities)), np.nan)
    found = Indices(*by_input, *np.full((2, len(quantities)), np.nan))
    inputs = inputs.loc[:, varies]
    with np.errstate(invalid="ignore"):
        sizes = np.abs(quantities).max(axis=1, initial=0, where=np.isfinite(quantities))
        is_ranked = np.ptp(quantities, axis=1) > _CONSTANT * sizes
    is_finite = np.isfinite(quantities).all(axis=1)

    def store(values: Array, errors: Array, replicates: Array, columns: Array, lowest: float) -> None:
        values[:, columns] = errors[:, columns] = 0
        values[np.ix_(varies, columns)] = replicates[0].clip(lowest, 1)
        errors[np.ix_(varies, columns)] = jackknife.standard_error(replicates)

    if is_ranked.any():
        correlations = partial_rank_correlations(
            inputs.to_numpy().T, quantities[is_ranked], _groups(inputs, design)
        )
        store(found.prcc, found.prcc_error, correlations, is_ranked, lowest=-1)
    if (is_ranked & ~is_finite).any():
        warn(
            "the quantity is infinite on some paths, so it has ranks but no variance; cap it to get Sobol indices"
        )
    if (is_fitted := is_ranked & is_finite).any():
        is_whole = len(inputs) >= (1 - _FEW_MISSING) * len(design.inputs)
        regression = _Regression(inputs, quantities[is_fitted], design, is_whole)
        with np.errstate(all="ignore"):  # a group may hold all the paths on which a rare quantity is not zero
            shares = regression.shares()
        store(found.first, found.first_error, shares.first, is_fitted, lowest=0)
        store(found.total, found.total_error, shares.total, is_fitted, lowest=0)
        found.unexplained[is_fitted] = shares.unexplained[0].clip(0, 1)
        found.order[is_fitted] = shares.order
        _warn_of_limits(regression, shares, has_noise)
    return found
