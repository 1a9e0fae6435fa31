"""The orthogonal polynomials of one distribution, held as their three-term recurrence."""

import functools
import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import sympy as sp
from scipy import linalg

from epiuq.checks import Array, InputError
from epiuq.distributions import (
    Distribution,
    arguments_of,
    at_normal_scores,
    is_discrete,
    shape_names,
    without_shift,
)

Recurrence = tuple[tuple[Any, Any], ...]
_MAX_VALUES = 2_000_000  # of a discrete distribution


class Rule(NamedTuple):
    nodes: Array
    weights: Array


@dataclass(frozen=True)
class Family:
    """For an input θ = loc + scale ξ: monic π_{k+1} = (ξ − a_k) π_k − b_k π_{k−1}, with b_0 = 1.

    `recurrence` holds (a_k, b_k), as exact rationals for the classical families. A distribution on n values
    has only n polynomials; those of higher degree are zero.
    """

    loc: float
    scale: float
    recurrence: Recurrence

    @property
    def mean_and_std(self) -> tuple[float, float]:
        a, root_b = _jacobi_matrix(self.recurrence)
        return float(self.loc + self.scale * a[0]), float(self.scale * root_b[1])

    def values(self, theta: Array, degree: int) -> Array:
        """Evaluate the orthonormal polynomials up to `degree`, shaped (degree, point)."""
        return _standard_values(self.recurrence, (theta - self.loc) / self.scale, degree)

    def gauss(self, count: int) -> Rule:
        """Return the Gauss rule with `count` nodes, which is exact to degree 2 count − 1."""
        standard = _standard_rule(self.recurrence, count)
        return Rule(self.loc + self.scale * standard.nodes, standard.weights)


@functools.lru_cache(maxsize=256)
def _jacobi_matrix(recurrence: Recurrence) -> tuple[Array, Array]:
    """Return the diagonal a_k of the Jacobi matrix, and the √b_k beside it."""
    a, b = np.array(recurrence, float).T
    return a, np.sqrt(b)


def _standard_values(recurrence: Recurrence, xi: Array, degree: int) -> Array:
    a, root_b = _jacobi_matrix(recurrence)
    values = np.zeros((degree + 1, len(xi)))
    values[0] = 1
    for k in range(min(degree, len(a) - 1)):
        before = values[k - 1] if k else 0
        values[k + 1] = ((xi - a[k]) * values[k] - root_b[k] * before) / root_b[k + 1]
    return values


@functools.lru_cache(maxsize=256)
def _standard_rule(recurrence: Recurrence, count: int) -> Rule:
    """Return the Gauss rule by the method of Golub and Welsch. Christoffel's formula keeps tiny weights accurate."""
    a, root_b = _jacobi_matrix(recurrence)
    nodes = linalg.eigvalsh_tridiagonal(a[:count], root_b[1:count])
    with np.errstate(over="ignore"):
        return Rule(nodes, weights=1 / (_standard_values(recurrence, nodes, count - 1) ** 2).sum(axis=0))


def _jacobi(p: Any, q: Any, k: int) -> tuple[Any, Any]:
    """Return the recurrence coefficients of the Jacobi polynomials, for the beta(p, q) distribution on (0, 1)."""
    s = 2 * k + p + q - 2
    if k == 0:
        return p / (p + q), 1
    # At k = 1 the general ratio is 0/0 when p + q = 1.
    ratio = 1 if k == 1 else k * (k + p + q - 2) / (s - 1)
    a = (1 + (p - q) * (p + q - 2) / (s * (s + 2))) / 2
    return a, ratio * (k + p - 1) * (k + q - 1) / (s**2 * (s + 1))


_CLASSICAL: dict[str, Any] = {
    "uniform": lambda k: _jacobi(sp.S.One, sp.S.One, k),  # Legendre
    "norm": lambda k: (0, k or 1),  # Hermite
    "expon": lambda k: (2 * k + 1, k**2 or 1),  # Laguerre
    "gamma": lambda shape, k: (2 * k + shape, k * (k + shape - 1) or 1),  # Laguerre
    "beta": _jacobi,  # Jacobi
}


@functools.lru_cache(maxsize=256)
def _classical(kind: str, shapes: tuple[float, ...], count: int) -> Recurrence:
    exact = [sp.Rational(repr(shape)) for shape in shapes]
    return tuple(tuple(map(sp.S, _CLASSICAL[kind](*exact, k))) for k in range(count))


class _Measure(NamedTuple):
    """A distribution as weights on the standardised points ξ."""

    loc: float
    scale: float
    xi: Array
    sqrt_weights: Array
    cut_off: Array  # the points at which a tail was cut off


def _on_quantiles(distribution: Distribution) -> _Measure:
    """Discretise a continuous distribution on quantiles that reach far into both tails."""
    reach = 1.75 if np.isfinite(distribution.support()).all() else 3.2
    u = np.linspace(-reach, reach, 3001)
    scores = 3 * np.sinh(u)
    lower, median, upper = distribution.ppf([0.25, 0.5, 0.75])
    with np.errstate(all="ignore"):
        xi = (at_normal_scores(distribution, scores) - median) / (upper - lower)
        # Far out, some of scipy's quantiles overflow or stop rising.
        broken = np.flatnonzero(~((np.diff(xi) > -1e-6) & (np.abs(xi[1:]) + np.abs(xi[:-1]) < 1e100)))
    middle = len(u) // 2
    first = broken[broken < middle].max(initial=-1) + 1
    kept = slice(first, broken[broken >= middle].min(initial=len(u)) + 1)
    sqrt_weights = np.sqrt(np.cosh(u[kept])) * np.exp(-(scores[kept] ** 2) / 4)
    return _Measure(
        loc=float(median),
        scale=float(upper - lower),
        xi=xi[kept],
        sqrt_weights=sqrt_weights,
        cut_off=np.r_[:10, -10:0],
    )


def _on_values(distribution: Distribution, name: str) -> _Measure:
    """Take a discrete distribution's own values as the measure, out to a hundred standard deviations."""
    distribution, shift = without_shift(distribution)
    median = float(distribution.ppf(0.5))
    std = float(distribution.std())
    if not 0 < std < _MAX_VALUES / 200:
        raise InputError(
            f"{name} has the standard deviation {std:g}, which a discrete basis cannot have; use monte_carlo"
        )
    if hasattr(getattr(distribution, "dist", None), "xk"):
        values = distribution.dist.xk
    else:
        values = median + np.arange(-round(100 * std) - 100, round(100 * std) + 101)
    weights = distribution.pmf(values)
    is_cut = np.isin(values, values[[0, -1]]) & ~np.isin(values, distribution.support())
    possible = weights > 0
    xi = (values[possible] - median) / std
    return _Measure(
        median + shift, std, xi, np.sqrt(weights[possible]), cut_off=np.flatnonzero(is_cut[possible])
    )


def _stieltjes(measure: _Measure, name: str, count: int) -> Family:
    """Compute the recurrence of a discrete measure by Lanczos' form of Stieltjes' procedure (Gautschi, 2004)."""
    xi = measure.xi
    following = measure.sqrt_weights / linalg.norm(measure.sqrt_weights)
    vectors: list[Array] = []
    recurrence = []
    for _ in range(min(count, len(xi))):
        b = float(following @ following)
        vectors.append(following / math.sqrt(b))
        if not (vectors[-1] ** 2 * (1 + np.abs(xi)))[measure.cut_off].sum() < 1e-6:
            raise InputError(
                f"the tails of {name} are too heavy: this order needs {2 * count - 1} finite moments. "
                f"Lower the order, truncate the distribution or use monte_carlo"
            )
        following = xi * vectors[-1]
        recurrence.append((float(following @ vectors[-1]), b))
        for _ in range(2):  # the second pass removes the first one's rounding error
            following -= (np.array(vectors) @ following) @ vectors
    return Family(measure.loc, measure.scale, tuple(recurrence))


def family(distribution: Distribution, name: str, count: int) -> Family:
    """Return a distribution's orthogonal polynomials, with enough of their recurrence for `count` Gauss nodes."""
    kind = getattr(getattr(distribution, "dist", None), "name", None)
    if is_discrete(distribution):
        return _stieltjes(_on_values(distribution, name), name, count)
    if kind not in _CLASSICAL:
        return _stieltjes(_on_quantiles(distribution), name, count)
    given = {"loc": 0, "scale": 1} | arguments_of(distribution)
    shapes = tuple(float(given[shape]) for shape in shape_names(distribution))
    return Family(float(given["loc"]), float(given["scale"]), _classical(kind, shapes, count))
