"""A log likelihood in unconstrained coordinates (see `transforms`), and the search for its peaks by L-BFGS."""

import functools
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from epiuq.calibration.likelihoods.interface import Differentiable, Likelihood, require
from epiuq.calibration.optimisers.lbfgs import maximise
from epiuq.calibration.optimisers.multistart import Optimum
from epiuq.calibration.optimisers.transforms import Transform, constrain
from epiuq.checks import Array
from epiuq.differences import batched, finite_differences

STEP = 1e-4  # of finite differences, in units of the widths
_FLAT = 0.01  # a search ends where the log density changes by less than this over a width
_INSIDE = 1e-4  # of the way to a typical point: how far a start moves off a bound, which it could not leave
_ITERATIONS = 500
_LEADING_ITERATIONS = 50


@dataclass(frozen=True)
class Surface:
    """A likelihood within bounds, as the objective of a multistart. It can be pickled."""

    likelihood: Likelihood
    supports: Array  # (unknown, lower or upper)
    scattered: Array  # (point, unknown), spread over the supports

    is_parallel = True

    @property
    def rows(self) -> int:
        return self.likelihood.rows

    @functools.cached_property
    def differentiable(self) -> Any:
        """The likelihood, with its gradient."""
        return require(self.likelihood, Differentiable, "an optimiser", "use posterior").with_gradient()

    def transform(self) -> Transform:
        """Return the map from unconstrained coordinates to the supports."""
        return Transform.between(*self.supports.T)

    @functools.cached_property
    def widths(self) -> Array:
        """About the standard deviations of the scattered points, in the unconstrained coordinates."""
        positions = self.transform().unconstrain(self.scattered)
        return np.ptp(np.quantile(positions, [0.16, 0.84], axis=0), axis=0) / 2

    def log_prior(self, transform: Transform, log_jacobian: float, gradient: Array) -> float:
        """Return what a prior adds at the transform's point, and fill in its gradient. Here there is none."""
        return 0.0

    def costs(self, points: Array) -> Array:
        return -self.likelihood(points)

    def descend(self, start: Array, rows: int) -> Optimum:
        density = LogDensity(self, rows)

        def scaled(z: Array) -> tuple[float, Array]:
            value, gradient = density(z * self.widths)
            return value, gradient * self.widths

        is_on_a_bound = (start[:, None] == self.supports).any(axis=1)
        start = start + is_on_a_bound * _INSIDE * (np.median(self.scattered, axis=0) - start)
        iterations = _ITERATIONS if rows == self.rows else _LEADING_ITERATIONS
        z = density.transform.unconstrain(start) / self.widths
        z = maximise(scaled, z, gradient_tolerance=_FLAT, maxiter=iterations)
        return Optimum(density.transform.constrained(z * self.widths), -scaled(z)[0])

    def rough(self) -> Self:
        return replace(self, likelihood=require(self.likelihood, Differentiable, "a rough pass", "").rough())

    def explain_failure(self, points: Array) -> str:
        return f"at every start within the bounds, {self.likelihood.explain_failure(points)}"


class LogDensity:
    """A surface's log density at unconstrained positions, and its gradient. It belongs to one thread."""

    def __init__(self, surface: Surface, rows: int | None = None) -> None:
        self.surface = surface
        self.transform = surface.transform()
        self.failures = 0
        self._evaluate = surface.differentiable.evaluator()
        self._rows = surface.rows if rows is None else rows
        self._is_bounded = np.isfinite(surface.supports).any(axis=1)

    def _steps(self, position: Array) -> Array:
        """Choose steps for differences. A vague prior is wide, so they are also kept small beside the point."""
        widths = self.surface.widths
        sizes = np.where(self._is_bounded, 1, np.maximum(np.abs(position), 1e-3 * widths))
        return STEP * np.minimum(widths, sizes)

    def __call__(self, position: Array) -> tuple[float, Array]:
        """Return the log density and its gradient."""
        transform = self.transform
        gradient = np.zeros_like(position)
        value = self.surface.log_prior(transform, constrain(transform, position), gradient)
        if value > -np.inf:
            value += self._evaluate(transform.point, self._rows)
        if not value > -np.inf:
            self.failures += bool(np.isnan(value))
            return -np.inf, np.zeros_like(position)
        by_likelihood = self._evaluate.gradient
        if by_likelihood is not None:
            return value, gradient + by_likelihood * transform.transform_derivative
        at_positions = batched(lambda moved: self._evaluate(transform.constrained(moved), self._rows))
        gradient += finite_differences(at_positions, position, self._steps(position))
        if not np.isfinite(gradient).all():  # the model fails on both sides, so no sampler could move on
            self.failures += 1
            return -np.inf, np.zeros_like(position)
        return value, gradient
