"""Checks of the residuals against what a fit assumes: that errors are independent, and of the stated size."""

import numpy as np
import pandas as pd
import sympy as sp
from scipy import linalg, special, stats

from epiuq.checks import Array, warn
from epiuq.model.core import Model, window_of
from epiuq.model.system import gradient
from epiuq.propagation.newton import running_totals

_EXACT = 1e-6  # residuals below this fraction of a series are the solver's own
_FEWEST_RISES = 5
_MOST_REVISIONS = 0.25  # the fraction of a running total's changes that may be downward
_SMALL_REVISION = 0.5  # of the largest rise
_GROWTH = 10  # from the first value to the last; a prevalence that creeps up grows less
_UNLIKELY = 0.01
_SD_RATIO = 3  # between two series; a smaller one changes standard errors little
_MOST_COMPARED = 400  # observations, for the cost of a Cholesky factorisation
_OVERDISPERSED = 2.0  # the dispersion from which standard errors are 30% too small
_UNSHARED = 0.1  # the part of an error's variance that overlapping windows are taken not to share


def _is_a_total(model: Model, name: str) -> bool:
    """Tell whether a variable gathers what has happened, as a state that feeds nothing or N − S does."""
    system = model.system().without_counts()
    totals = running_totals(system)
    derivatives = gradient(model.expression(name), system.states)
    if totals.all() or sp.Tuple(*derivatives.values()).has(*system.states):
        return False
    gathers = any(totals[system.states.index(state)] for state in derivatives)
    return gathers or any(derivative.could_extract_minus_sign() for derivative in derivatives.values())


def _is_like_a_random_walk(residuals: Array) -> bool:
    """Apply von Neumann's test. Its ratio is 2 ± 2/√n for independent errors, and near 0 for summed ones."""
    ratio = (np.diff(residuals) ** 2).sum() / (residuals**2).sum()
    return bool(ratio < 2 + special.ndtri(_UNLIKELY) * 2 / np.sqrt(len(residuals)))


def _looks_cumulative(observed: Array, curve: Array, is_a_total: bool) -> bool:
    """Tell whether a series rises like a running total, apart from a few downward revisions."""
    residuals = observed - curve
    changes = np.diff(observed)
    falls = np.count_nonzero(changes < 0)
    if np.count_nonzero(changes > 0) < _FEWEST_RISES or falls > _MOST_REVISIONS * len(changes):
        return False
    if np.abs(residuals).max() < _EXACT * np.ptp(observed):
        return False
    sd_of_change = np.sqrt(2) * np.maximum(np.abs(residuals[1:]), np.abs(residuals[:-1]))
    with np.errstate(all="ignore"):
        probability_of_fall = np.where(sd_of_change > 0, special.ndtr(-np.diff(curve) / sd_of_change), 0)
    if not falls:
        return is_a_total or bool((1 - probability_of_fall).prod() < _UNLIKELY)
    has_too_few_falls = stats.binom.cdf(falls, len(changes), probability_of_fall.mean()) < _UNLIKELY
    is_unrevised = observed >= np.maximum.accumulate(observed)
    # Errors that grow with the series can pass for a random walk, but not once they are made relative.
    relative = residuals / np.maximum(np.abs(curve), np.abs(observed))
    is_smooth = any(
        _is_like_a_random_walk(residuals[rows]) and _is_like_a_random_walk(relative[rows])
        for rows in (slice(None), is_unrevised)
    )
    never_falls_far = (
        changes.min() > -_SMALL_REVISION * changes.max() and observed[-1] > _GROWTH * observed[0]
    )
    return is_smooth and (is_a_total or has_too_few_falls or never_falls_far)


def warn_of_running_totals(model: Model, data: pd.DataFrame, fitted: pd.DataFrame) -> None:
    """Warn of a cumulative series. Each of its values holds the errors of all before it."""
    for name in fitted.columns.difference(list(model.counts)):
        begun = (data[name].notna() & (data[name] != 0)).to_numpy()
        observed = data[name].to_numpy()[begun]
        if _looks_cumulative(observed, fitted[name].to_numpy()[begun], _is_a_total(model, name)):
            how = "only rises" if (np.diff(observed) >= 0).all() else "rises with only a few revisions"
            warn(
                f"{name} {how}, like a running total, whose errors are not independent: the intervals are "
                f"then far too narrow. Fit its differences to an eq.Count instead."
            )


def _have_common_errors(times: Array, window: float, residuals: Array) -> bool:
    """Tell whether errors that are correlated as the windows overlap explain the residuals better than none."""
    starts = (times - window).clip(0)
    overlap = (np.minimum.outer(times, times) - np.maximum.outer(starts, starts)).clip(0)
    correlation = overlap / np.sqrt(np.outer(times - starts, times - starts))
    if not (np.triu(correlation, 1) > _UNSHARED).any():
        return False
    factor = linalg.cholesky((1 - _UNSHARED) * correlation + _UNSHARED * np.eye(len(times)), lower=True)
    whitened = linalg.solve_triangular(factor, residuals, lower=True)
    # Each side is the negative log likelihood, with the variance at its best value.
    if_shared = len(times) / 2 * np.log(whitened @ whitened) + np.log(factor.diagonal()).sum()
    return bool(if_shared < len(times) / 2 * np.log(residuals @ residuals))


def warn_of_overlapping_windows(model: Model, standardised: pd.DataFrame) -> None:
    """Warn of counts whose windows overlap, as seven-day totals reported daily do, and which share errors."""
    for name, column in standardised.items():
        residuals = (
            column.dropna().groupby(level=0).mean().loc[lambda means: means.index > 0].tail(_MOST_COMPARED)
        )
        window = window_of(model, str(name))
        if (
            window
            and residuals.any()
            and _have_common_errors(residuals.index.to_numpy(), window, residuals.to_numpy())
        ):
            step = np.median(np.diff(residuals.index))
            warn(
                f"the windows of {name} overlap: each is {window:g} long, but they are {step:g} apart. Reports then "
                f"have errors in common, and the intervals are too narrow. Keep one report in each {window:g} units "
                f"of time, or fit the new events of each period to a count with over={step:g}."
            )


def warn_of_unequal_variances(standardised: pd.DataFrame, remedy: str) -> None:
    """Warn if series that are taken to have one error variance plainly do not, by an F test."""
    counts = standardised.count()
    variances = (standardised**2).mean()[counts > 2]
    if len(variances) < 2 or not variances.max() > _SD_RATIO**2 * variances.min() > 0:
        return
    wide = variances.idxmax()
    narrow = variances.idxmin()
    ratio = variances[wide] / variances[narrow]
    if stats.f.sf(ratio, counts[wide] - 1, counts[narrow] - 1) < _UNLIKELY / len(variances) ** 2:
        warn(
            f"the residuals of {wide} are {np.sqrt(ratio):.3g} times as large as those of {narrow}, yet both are "
            f"given one variance, so {narrow} hardly counts and the intervals do not hold. {remedy}"
        )


def inexact(standardised: pd.DataFrame, data: pd.DataFrame, fitted: pd.DataFrame) -> pd.DataFrame:
    """Keep the series that have errors. The residuals of exact data are the solver's, and say nothing."""
    observed = data[fitted.columns].to_numpy()
    has_errors = np.abs(observed - fitted.to_numpy()) > _EXACT * np.abs(observed)
    return standardised.loc[:, has_errors.any(axis=0)]


def warn_of_overdispersion(standardised: pd.DataFrame, freedom: int) -> None:
    """Warn if Pearson's statistic is far above its degrees of freedom."""
    statistic = np.nansum(standardised**2)
    if statistic > _OVERDISPERSED * freedom and stats.chi2.sf(statistic, freedom) < 1e-3:
        warn(
            f"the data are overdispersed: they scatter {np.sqrt(statistic / freedom):.2g} times as much as the error "
            f"model allows, so the standard errors are too small. For counts, use eq.errors.NegativeBinomial."
        )


def check_least_squares(
    model: Model, data: pd.DataFrame, fitted: pd.DataFrame, weighted: pd.DataFrame, has_one_variance: bool
) -> None:
    """Warn if the weighted residuals contradict what least squares assumes."""
    weighted = inexact(weighted, data, fitted)
    warn_of_running_totals(model, data, fitted)
    warn_of_overlapping_windows(model, weighted)
    if has_one_variance:
        warn_of_unequal_variances(
            weighted, "Give each series an error model with a scale of its own, through errors=."
        )
