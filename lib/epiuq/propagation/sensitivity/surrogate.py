"""Polynomials of the inputs, fitted to sampled values by least squares, with the order chosen by cross-validation.

The leave-one-out error needs no refitting, since each residual is only divided by one minus its leverage. It is
corrected for the number of terms and for their conditioning, as in Blatman and Sudret (2011).
"""

import functools
import math
from collections.abc import Callable, Iterator, Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import linalg, stats

from epiuq.checks import Array, InputError
from epiuq.distributions import Distribution, is_discrete
from epiuq.parallel import stop_if_cancelled
from epiuq.propagation.chaos.basis import Basis, SampledBasis
from epiuq.propagation.chaos.measures import Empirical
from epiuq.propagation.sensitivity import jackknife
from epiuq.random_inputs import as_random, independent

_MAX_TERMS = 500
_MAX_ORDER = 24
_PATIENCE = 3  # orders without a gain, since a symmetric function gains only at every second one
_GAIN = 0.98  # the factor by which a higher order must lower the error
_ENOUGH = 1e-7  # of the variance, left unexplained
_RIDGE = 1e-12  # keeps a Gram matrix definite if the group that is left out has a rare value


class Candidate(NamedTuple):
    """A kind of basis, and the points[input, path] at which it is evaluated."""

    of_order: Callable[[int], Basis]
    points: Array


class Surrogate(NamedTuple):
    """The best polynomials for some of the quantities. The first axis of an array is the jackknife's."""

    basis: Basis
    columns: Array  # of those quantities
    squares: (
        Array  # (replicate, term, quantity): squared coefficients, less what their own error adds to them
    )
    residual_variance: Array  # (replicate, quantity)
    residuals: Array  # (quantity, path)


def candidates(
    inputs: pd.DataFrame, marginals: Mapping[str, Distribution], are_independent: bool
) -> list[Candidate]:
    """Offer polynomials in the inputs themselves, and in their probabilities, which suit long tails.

    Sobol indices are the same in either, since each input is only relabelled.
    """
    given = {str(name): marginals.get(str(name), Empirical(own.to_numpy())) for name, own in inputs.items()}
    points = inputs.to_numpy().T
    relabelled = dict(given)
    probabilities = points.copy()
    for row, (name, distribution) in enumerate(given.items()):
        if isinstance(distribution, Empirical):
            probabilities[row] = stats.rankdata(points[row])
            relabelled[name] = Empirical(probabilities[row])
        elif not is_discrete(distribution):
            probabilities[row] = distribution.cdf(points[row])
            relabelled[name] = stats.uniform()
    own: Callable[[int], Basis]
    if are_independent:
        own = functools.partial(Basis, independent(given))
    else:
        own = functools.partial(SampledBasis, as_random(inputs, list(given)))
    offered = [
        Candidate(own, points),
        Candidate(functools.partial(Basis, independent(relabelled)), probabilities),
    ]
    is_the_same = np.allclose(stats.zscore(points, axis=1), stats.zscore(probabilities, axis=1))
    return offered[:1] if is_the_same and are_independent else offered


def _terms_at(basis: Basis, points: Array) -> Array:
    """Evaluate the polynomials, without those that inputs which are tied together make zero."""
    values = basis.at(points)
    return values[values.any(axis=1)] if isinstance(basis, SampledBasis) else values


def _cross_validated(terms: Array, quantities: Array) -> Array:
    """Return the corrected leave-one-out error of each of quantities[quantity, path]."""
    size, paths = terms.shape
    factor = linalg.cholesky(terms @ terms.T, lower=True)
    inverse = linalg.solve_triangular(factor, np.eye(size), lower=True)
    orthonormal = inverse @ terms
    leverages = np.einsum("tp,tp->p", orthonormal, orthonormal)
    residuals = quantities - (quantities @ orthonormal.T) @ orthonormal
    correction = paths / (paths - size) * (1 + np.sum(inverse**2))
    return correction * np.mean((residuals / (1 - leverages).clip(1e-12)) ** 2, axis=1)


def _errors_by_order(
    candidate: Candidate, quantities: Array, most_terms: int
) -> Iterator[tuple[Basis, Array]]:
    """Raise the order for as long as that helps any of the quantities."""
    lowest = np.full(len(quantities), np.inf)
    last_gain = 0
    for order in range(1, _MAX_ORDER + 1):
        stop_if_cancelled()
        if order > 1 and math.comb(len(candidate.points) + order, order) > most_terms:
            return
        try:
            basis = candidate.of_order(order)
            errors = _cross_validated(_terms_at(basis, candidate.points), quantities)
        except (
            InputError,
            linalg.LinAlgError,
        ):  # the tails are too heavy, or the draws too few, for this order
            return
        yield basis, errors
        if ((errors < _GAIN * lowest) & (lowest > _ENOUGH)).any():
            last_gain = order
        lowest = np.minimum(lowest, errors)
        if order - last_gain >= _PATIENCE or lowest.max() < _ENOUGH:
            return


def _fitted(basis: Basis, points: Array, quantities: Array, columns: Array, groups: Array) -> Surrogate:
    terms = _terms_at(basis, points)
    y = quantities[columns]
    counts = jackknife.sums(np.ones((1, len(groups))), groups)
    coefficients = []
    squares = []
    variances = []
    for gram, cross, total, count in zip(
        jackknife.products(terms, terms, groups),
        jackknife.products(terms, y, groups),
        jackknife.sums(y**2, groups),
        counts,
    ):
        inverse = np.linalg.inv(gram + _RIDGE * count * np.eye(len(terms)))
        coefficients.append(inverse @ cross)
        variances.append((total - (coefficients[-1] * cross).sum(axis=0)).clip(0) / (count - len(terms)))
        squares.append(coefficients[-1] ** 2 - np.outer(inverse.diagonal(), variances[-1]))
    return Surrogate(basis, columns, np.array(squares), np.array(variances), y - coefficients[0].T @ terms)


def surrogates(offered: list[Candidate], quantities: Array, groups: Array, distinct: int) -> list[Surrogate]:
    """Fit each of the standardised quantities[quantity, path]. `distinct` bounds the independent draws."""
    most_terms = min(_MAX_TERMS, distinct // 3)
    tried = [
        (basis, candidate.points, errors)
        for candidate in offered
        for basis, errors in _errors_by_order(candidate, quantities, most_terms)
    ]
    if not tried:
        raise InputError("no polynomial can be fitted to these draws; sample more paths, or fewer inputs")
    best = np.argmin([errors for *_, errors in tried], axis=0)
    return [
        _fitted(basis, points, quantities, np.flatnonzero(best == number), groups)
        for number, (basis, points, _) in enumerate(tried)
        if number in best
    ]
