"""Products of one polynomial for each input, up to a total degree, and points to fit them on."""

import functools
import itertools
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import linalg

from epiuq.checks import Array, InputError, as_count
from epiuq.distributions import Distribution, as_distributions, unit_points
from epiuq.model.core import Model, check_model
from epiuq.propagation.chaos.families import family

MAX_TERMS = 2000
MAX_ORDER = 60
MAX_DESIGN = 40_000_000  # points × terms


def checked(model: Model, random: Any, order: Any) -> tuple[dict[str, Distribution], int]:
    """The arguments that all chaos methods share."""
    check_model(model)
    random, order = as_distributions(random, model.inputs, "random"), as_count(order, "order")
    if not random:
        raise InputError("random must name at least one parameter or state")
    if (terms := math.comb(len(random) + order, order)) > MAX_TERMS or order > MAX_ORDER:
        raise InputError(
            f"{len(random)} inputs at order {order} need {terms:,} terms; the limits are {MAX_TERMS:,} terms "
            f"and order {MAX_ORDER}. Lower the order, fix some inputs, or use monte_carlo with sampling='sobol'"
        )
    return random, order


@dataclass(frozen=True)
class Design:
    """Coefficients are `values @ projector`, for values at `points` shaped (input, point)."""

    name: str
    points: Array
    projector: Array


class Basis:
    """Orthonormal Ψ_i = Π_d ψ_d of degree degrees[i, d]. Ψ_0 = 1, and Ψ_d is linear in the d-th input."""

    def __init__(
        self, random: Mapping[str, Distribution], order: int, nodes: Mapping[str, int] | None = None
    ) -> None:
        """`nodes` asks for Gauss rules longer than order + 1."""
        self.random, self.order = dict(random), order
        self.families = [family(d, name, (nodes or {}).get(name, order + 1)) for name, d in random.items()]
        self.degrees = np.array(
            [
                np.bincount(np.array(chosen, int), minlength=len(random))
                for total in range(order + 1)
                for chosen in itertools.combinations_with_replacement(range(len(random)), total)
            ]
        )

    def __len__(self) -> int:
        return len(self.degrees)

    def at(self, points: Array) -> Array:
        """Shaped (term, point)."""
        values = np.ones((len(self), points.shape[1]))
        for one, theta, degrees in zip(self.families, points, self.degrees.T):
            values[degrees > 0] *= one.values(theta, self.order)[degrees[degrees > 0]]
        return values

    def grid(self, counts: list[int]) -> Design:
        """The tensor product of Gauss rules."""
        nodes, weights = zip(*(one.gauss(count) for one, count in zip(self.families, counts)))
        points = np.array(list(itertools.product(*nodes))).T
        return Design("Gauss grid", points, (self.at(points) * functools.reduce(np.kron, weights)).T)

    def regression(self, count: int) -> Design:
        """Least squares on Gauss nodes drawn in proportion to Σ Ψ², which keeps it well conditioned.

        The weighting is that of Cohen and Migliorati (2017).
        """
        terms = np.arange(count) * len(self) // count
        uniforms = unit_points(len(self.families), count, "sobol", np.random.default_rng(0))
        points = np.empty_like(uniforms)
        for d, one in enumerate(self.families):
            nodes, weights = one.gauss(self.order + 1)
            chances = (one.values(nodes, self.order) ** 2 * weights).cumsum(axis=1)[
                self.degrees[terms, d], :-1
            ]
            points[d] = nodes[(uniforms[d, :, None] > chances).sum(axis=1)]
        values = self.at(points)
        weighted = values / np.einsum("tp,tp->p", values, values)
        gram = weighted @ values.T
        return Design("regression", points, linalg.solve(gram, weighted, assume_a="pos", overwrite_b=True).T)

    @functools.cached_property
    def design(self) -> Design:
        """The Gauss grid while it is small, and otherwise regression."""
        count, sampled = (self.order + 1) ** len(self.families), max(8 * len(self), 4096)
        if count <= max(sampled, 20_000) and count * len(self) <= MAX_DESIGN:
            return self.grid([self.order + 1] * len(self.families))
        return self.regression(sampled)
