"""Bounded least squares, by scipy's trust-region reflective method."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import optimize

from epiuq.calibration.likelihoods.curve import SumOfSquares
from epiuq.calibration.optimisers.bounds import Box
from epiuq.calibration.optimisers.multistart import Optimum
from epiuq.checks import Array
from epiuq.parallel import stop_if_cancelled

Function = Callable[[Array], Array]
FAILS_EVERYWHERE = "the model fails at every start within the bounds; check the equations and the bounds"
_TOLERANCE = 1e-12
_ROUGH_TOLERANCE = 1e-5
_LEADING_TOLERANCE = 1e-3
_ROUGH_EVALUATIONS = 60


def local_least_squares(
    residuals: Function,
    jacobian: Function | None,
    box: Box,
    start: Array,
    tolerance: float = _TOLERANCE,
    evaluations: int | None = None,
) -> Optimum:
    """Run one search. Without a Jacobian, it takes central differences."""
    is_logarithmic = box.is_logarithmic

    def scaled_residuals(u: Array) -> Array:
        stop_if_cancelled()
        return residuals(box.from_search_scale(u))

    def scaled_jacobian(u: Array) -> Array:
        x = box.from_search_scale(u)
        return jacobian(x) * np.where(is_logarithmic, x, box.sizes)  # type: ignore[misc]

    start = np.clip(start, box.lower, box.upper)
    with np.errstate(all="ignore"):
        try:
            found = optimize.least_squares(
                scaled_residuals,
                box.to_search_scale(start),
                scaled_jacobian if jacobian else "3-point",
                (box.to_search_scale(box.lower), box.to_search_scale(box.upper)),
                # Logarithms are on one scale already. Scaling by the Jacobian would send a rate without effect
                # to a bound.
                x_scale=1.0 if is_logarithmic.all() else "jac",
                ftol=tolerance,
                xtol=tolerance,
                gtol=None,
                max_nfev=evaluations,
            )
        except (ValueError, np.linalg.LinAlgError):  # scipy's way of saying that a value was not finite
            return Optimum(start, np.inf)
    return Optimum(box.from_search_scale(found.x), found.cost, converged=found.status != 0)


@dataclass(frozen=True)
class LeastSquares:
    """A sum of squares as the objective of a multistart."""

    squares: SumOfSquares
    box: Box

    @property
    def rows(self) -> int:
        return len(self.squares.data)

    @property
    def is_parallel(self) -> bool:
        """Only over decades is the solver slow enough to outweigh the Python around it."""
        return bool(self.box.is_logarithmic.any())

    def costs(self, points: Array) -> Array:
        return self.squares.costs(points)

    def descend(self, start: Array, rows: int) -> Optimum:
        is_rough = self.squares.curve.is_rough
        squares = self.squares
        tolerance = _ROUGH_TOLERANCE if is_rough else _TOLERANCE
        if rows < self.rows:
            squares = squares.of_first(rows)
            tolerance = _LEADING_TOLERANCE
        evaluations = _ROUGH_EVALUATIONS if is_rough else None
        return local_least_squares(
            squares.residuals, squares.jacobian, self.box, start, tolerance, evaluations
        )

    def rough(self) -> Self:
        return replace(self, squares=self.squares.rough())

    def explain_failure(self, points: Array) -> str:
        return FAILS_EVERYWHERE
