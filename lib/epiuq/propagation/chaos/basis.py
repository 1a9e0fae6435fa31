"""Products of one polynomial for each input, up to a total degree, and points to fit them on."""

import functools
import itertools
import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from epiuq.checks import Array, InputError, as_count
from epiuq.distributions import fixed_points
from epiuq.model.core import Model, check_model, check_not_assigned
from epiuq.propagation.chaos.families import family
from epiuq.random_inputs import Random, RandomInputs, as_random
from epiuq.streams import Streams

MAX_TERMS = 2000
MAX_ORDER = 60
MAX_DESIGN = 40_000_000  # points × terms
_MAX_GRID = 20_000
_SAMPLED_POINTS = 2**13


def check_arguments(model: Model, random: Random, order: int) -> tuple[RandomInputs, int]:
    """Check the arguments that all chaos methods take."""
    check_model(model)
    check_not_assigned(model, random if isinstance(random, Mapping) else ())
    inputs = as_random(random, model.inputs)
    order = as_count(order, "order")
    if not inputs.names:
        raise InputError("random must name at least one parameter or state")
    if (terms := math.comb(len(inputs.names) + order, order)) > MAX_TERMS or order > MAX_ORDER:
        raise InputError(
            f"{len(inputs.names)} inputs at order {order} need {terms:,} terms; the limits are {MAX_TERMS:,} terms "
            f"and order {MAX_ORDER}. Lower the order, fix some inputs, or use monte_carlo with sampling='sobol'"
        )
    return inputs, order


@dataclass(frozen=True)
class Design:
    """Coefficients are `values @ projector`, for values at `points` shaped (input, point)."""

    name: str
    points: Array
    projector: Array


@functools.lru_cache(maxsize=16)
def _degrees(inputs: int, order: int) -> Array:
    choices = (itertools.combinations_with_replacement(range(inputs), total) for total in range(order + 1))
    return np.array([[chosen.count(d) for d in range(inputs)] for chosen in itertools.chain(*choices)])


class Basis:
    """Orthonormal Ψ_i = Π_d ψ_d of degree degrees[i, d]. Ψ_0 = 1, and Ψ_d is linear in the d-th input."""

    def __init__(self, random: RandomInputs, order: int, nodes: Mapping[str, int] | None = None) -> None:
        """Build the basis of total degree `order`. `nodes` asks for Gauss rules longer than order + 1."""
        self.random = random
        self.order = order
        lengths = dict.fromkeys(random.names, order + 1) | dict(nodes or {})
        self.families = [family(one, name, lengths[name]) for name, one in random.marginals.items()]
        degrees = _degrees(len(random.names), order)
        self.degrees = degrees[(degrees < [len(one.recurrence) for one in self.families]).all(axis=1)]

    def __len__(self) -> int:
        return len(self.degrees)

    def at(self, points: Array) -> Array:
        """Evaluate every polynomial at points[input, point], and return values[term, point]."""
        values = np.ones((len(self), points.shape[1]))
        for one, theta, degrees in zip(self.families, points, self.degrees.T):
            involved = degrees > 0
            values[involved] *= one.values(theta, self.order)[degrees[involved]]
        return values

    @functools.cached_property
    def tree(self) -> list[Array]:
        """For each input, children[node, degree], which is −1 outside the basis.

        A node stands for the degrees in the inputs so far, and bears the number of the first term that has them.
        """
        levels = []
        nodes = np.zeros(len(self), int)
        for degrees in self.degrees.T:
            children = np.full((len(self), self.order + 1), -1)
            for term in reversed(range(len(self))):
                children[nodes[term], degrees[term]] = term
            nodes = children[nodes, degrees]
            levels.append(children)
        return levels

    def grid(self, counts: list[int]) -> Design:
        """Return the tensor product of Gauss rules with these numbers of nodes."""
        nodes, weights = zip(*(one.gauss(count) for one, count in zip(self.families, counts)))
        points = np.array([axis.ravel() for axis in np.meshgrid(*nodes, indexing="ij")])
        products = functools.reduce(np.multiply.outer, weights).ravel()
        return Design("Gauss grid", points, projector=(self.at(points) * products).T)

    def regression(self, count: int) -> Design:
        """Return a weighted least-squares design, on Gauss nodes that are drawn in proportion to Σ Ψ².

        That weighting keeps the problem well conditioned (Cohen and Migliorati, 2017).
        """
        terms = np.arange(count) * len(self) // count
        uniforms = fixed_points(len(self.families), count)
        points = np.empty_like(uniforms)
        for d, one in enumerate(self.families):
            nodes, weights = one.gauss(self.order + 1)
            cumulative = (one.values(nodes, self.order) ** 2 * weights).cumsum(axis=1)
            cumulative_weights = cumulative[self.degrees[terms, d], :-1]
            points[d] = nodes[(uniforms[d, :, None] > cumulative_weights).sum(axis=1)]
        values = self.at(points)
        weighted = values / np.einsum("tp,tp->p", values, values)
        gram = weighted @ values.T
        return Design("regression", points, linalg.solve(gram, weighted, assume_a="pos", overwrite_b=True).T)

    @functools.cached_property
    def design(self) -> Design:
        """The Gauss grid while it is small, and otherwise regression."""
        count = (self.order + 1) ** len(self.families)
        sampled = max(8 * len(self), 4096)
        if count <= max(sampled, _MAX_GRID) and count * len(self) <= MAX_DESIGN:
            return self.grid([self.order + 1] * len(self.families))
        return self.regression(sampled)


class SampledBasis(Basis):
    """For dependent inputs: polynomials that are made orthonormal on a sample of them."""

    def __init__(self, random: RandomInputs, order: int) -> None:
        self.random = random
        self.order = order
        self.degrees = _degrees(len(random.names), order)
        points = random.rows
        self.is_exhaustive = points is not None and points.shape[1] <= _MAX_GRID  # its moments are then exact
        if points is None or not self.is_exhaustive:
            points = random.draw(_SAMPLED_POINTS, "sobol", Streams(1))
        if points.shape[1] < 2 * len(self):
            raise InputError(
                f"{points.shape[1]} draws cannot fix the {len(self)} terms of order {order}; use monte_carlo"
            )
        self._centre = points.mean(axis=1, keepdims=True)
        self._scale = points.std(axis=1, keepdims=True) + 1e-300
        products = self._products(points)
        self._means = products[1:].mean(axis=1, keepdims=True)
        # Inputs that are tied together, as fractions that sum to one are, make some polynomials the same.
        axes, sizes, _ = linalg.svd((products[1:] - self._means) / math.sqrt(points.shape[1]), False)
        distinct = sizes > 1e-7 * sizes[0]
        self._rotation = np.divide(axes, sizes, out=np.zeros_like(axes), where=distinct).T
        self.design = Design("sampled inputs", points, self.at(points).T / points.shape[1])

    def _products(self, points: Array) -> Array:
        standard = (points - self._centre) / self._scale
        hermite = np.polynomial.hermite_e.hermevander(standard, self.order)
        return math.prod(own[:, degrees].T for own, degrees in zip(hermite, self.degrees.T))  # type: ignore[return-value]

    def at(self, points: Array) -> Array:
        products = self._products(points)
        return np.vstack([products[:1], self._rotation @ (products[1:] - self._means)])


def basis_for(random: RandomInputs, order: int, nodes: Mapping[str, int] | None = None) -> Basis:
    return SampledBasis(random, order) if random.dependent else Basis(random, order, nodes)
