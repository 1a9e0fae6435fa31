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
    shape_names,
)
from epiuq.propagation.chaos.measures import Measure, measures

Recurrence = tuple[tuple[Any, Any], ...]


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


def _stieltjes(measure: Measure, count: int) -> Family | None:
    """Compute the recurrence of a discrete measure by Lanczos' form of Stieltjes' procedure (Gautschi, 2004).

    Return None if it depends on where the tails were cut off.
    """
    xi = measure.xi
    following = measure.sqrt_weights / linalg.norm(measure.sqrt_weights)
    vectors: list[Array] = []
    recurrence = []
    for _ in range(min(count, len(xi))):
        b = float(following @ following)
        vectors.append(following / math.sqrt(b))
        if not (vectors[-1] ** 2 * (1 + np.abs(xi)))[measure.cut_off].sum() < 1e-6:
            return None
        following = xi * vectors[-1]
        recurrence.append((float(following @ vectors[-1]), b))
        for _ in range(2):  # the second pass removes the first one's rounding error
            following -= (np.array(vectors) @ following) @ vectors
    return Family(measure.loc, measure.scale, tuple(recurrence))


def family(distribution: Distribution, name: str, count: int) -> Family:
    """Return a distribution's orthogonal polynomials, with enough of their recurrence for `count` Gauss nodes."""
    kind = getattr(getattr(distribution, "dist", None), "name", None)
    if kind not in _CLASSICAL:
        for measure in measures(distribution, name):
            found = _stieltjes(measure, count)
            if found:
                return found
        raise InputError(
            f"the tails of {name} are too heavy, or beyond scipy's reach: this order needs {2 * count - 1} finite "
            f"moments. Lower the order, truncate the distribution or use monte_carlo"
        )
    given = {"loc": 0, "scale": 1} | arguments_of(distribution)
    shapes = tuple(float(given[shape]) for shape in shape_names(distribution))
    return Family(float(given["loc"]), float(given["scale"]), _classical(kind, shapes, count))
