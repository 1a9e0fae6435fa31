"""The variance of counts as a function of their mean, for iteratively reweighted least squares."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import optimize

from epiuq.calibration.likelihoods.curve import SumOfSquares
from epiuq.checks import Array
from epiuq.model.core import is_counted


@dataclass(frozen=True)
class VarianceFunction:
    """variance = Σ_k weights[k] m^k for the mean m: a constant, Poisson's part, and a part in proportion."""

    weights: Array

    def at(self, mean: Array) -> Array:
        return np.polynomial.polynomial.polyval(np.abs(mean), self.weights)

    @classmethod
    def of(cls, fitted: Array, residuals: Array, leverage: Array, is_count: bool) -> Self:
        """Estimate it by pseudo-likelihood, corrected for leverage (Carroll and Ruppert, 1988)."""
        size = np.abs(fitted).max() or 1.0
        squares = (residuals / size) ** 2 + 1e-24
        # A mean far below the least count that can be seen must not earn an observation unlimited weight.
        observed = np.abs(fitted + residuals)
        least = observed.min(initial=size, where=observed > 1e-12 * size) / size
        powers = np.polynomial.polynomial.polyvander(np.abs(fitted) / size + least / 2, 2 if is_count else 0)

        def deviance(logs: Array) -> float:
            variance = powers @ np.exp(logs)
            return float((squares / variance + (1 - leverage) * np.log(variance)).sum())

        start = np.log((squares[:, None] / powers).mean(axis=0) / powers.shape[1])
        coefficients = np.exp(optimize.minimize(deviance, start, bounds=[(-80, 10)] * len(start)).x)
        shifted = np.polynomial.Polynomial(coefficients)(np.polynomial.Polynomial([least / 2, 1 / size]))
        return cls(np.asarray(shifted.coef, float) * size**2)


def reweighted(squares: SumOfSquares, x: Array) -> tuple[SumOfSquares, dict[str, VarianceFunction]]:
    """Fit each series a variance function at x. Return the sum that is weighted by them, and the functions."""
    fitted = squares.as_table(squares.fitted(x))
    jacobian = squares.jacobian(x)
    jacobian = jacobian / (np.linalg.norm(jacobian, axis=0) + 1e-300)
    leverage = squares.as_table(np.einsum("ij,ji->i", jacobian, np.linalg.pinv(jacobian, 1e-9)))
    weights = fitted.copy()
    functions = {}
    for name, observed in squares.data.dropna(axis=1, how="all").items():
        seen = observed.notna().to_numpy()
        curve = fitted[name].to_numpy()
        residuals = observed.to_numpy() - curve
        is_count = is_counted(squares.curve.model, name)
        functions[name] = VarianceFunction.of(
            curve[seen], residuals[seen], leverage[name].to_numpy()[seen], is_count
        )
        weights[name] = functions[name].at(curve) ** -0.5
    return SumOfSquares(squares.curve, squares.data, weights), functions
