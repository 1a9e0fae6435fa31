"""How data scatter about a fitted curve: the variance of counts, and the signs of a running total."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd
import sympy as sp
from scipy import optimize, special

from epiuq.checks import Array, warn
from epiuq.model.core import Model
from epiuq.model.system import gradient
from epiuq.propagation.equilibria import running_totals

_EXACT = 1e-6  # residuals below this share of a series are the solver's own
_FEWEST_RISES = 5
_UNLIKELY = 0.01


@dataclass(frozen=True)
class VarianceLaw:
    """variance = Σ_k weights[k] m^k for the mean m: a constant, Poisson's part, and a part in proportion."""

    weights: Array

    def at(self, mean: Array) -> Array:
        return np.polynomial.polynomial.polyval(np.abs(mean), self.weights)

    @classmethod
    def of(cls, fitted: Array, residuals: Array, leverage: Array, is_count: bool) -> Self:
        """By the normal likelihood of the residuals, less what the fit has absorbed (Carroll and Ruppert, 1988)."""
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
        shares = np.exp(optimize.minimize(deviance, start, bounds=[(-80, 10)] * len(start)).x)
        shifted = np.polynomial.Polynomial(shares)(np.polynomial.Polynomial([least / 2, 1 / size]))
        return cls(np.asarray(shifted.coef, float) * size**2)


def _is_a_total(model: Model, name: str) -> bool:
    """Whether a variable gathers what has happened, as a state that feeds nothing or N − S does."""
    system = model.system().without_counts()
    totals = running_totals(system)
    slopes = gradient(model.expression(name), system.states)
    if totals.all() or sp.Tuple(*slopes.values()).has(*system.states):
        return False
    gathers = any(totals[system.states.index(state)] for state in slopes)
    return gathers or any(slope.could_extract_minus_sign() for slope in slopes.values())


def warn_of_running_totals(model: Model, data: pd.DataFrame, fitted: pd.DataFrame) -> None:
    """Each value of a running total holds the errors of all before it, so they are not independent."""
    for name in fitted.columns.difference(list(model.counts)):
        begun = (data[name].notna() & (data[name] != 0)).to_numpy()
        observed = data[name].to_numpy()[begun]
        curve = fitted[name].to_numpy()[begun]
        gaps = np.abs(observed - curve)
        rises = np.diff(observed)
        if (rises < 0).any() or (rises > 0).sum() < _FEWEST_RISES or gaps.max() < _EXACT * np.ptp(observed):
            continue
        error = np.sqrt(2) * np.maximum(gaps[1:], gaps[:-1]) + 1e-300
        chance_of_no_fall = special.ndtr(np.diff(curve) / error).prod()
        if _is_a_total(model, name) or chance_of_no_fall < _UNLIKELY:
            warn(
                f"{name} only rises, like a running total, whose errors are not independent: the intervals are "
                f"then far too narrow. Fit its differences to an eq.Count instead."
            )
