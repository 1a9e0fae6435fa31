"""The estimators of an Itô model from its Euler-Maruyama residuals, after Calatayud and Jornet (2021)."""

from collections.abc import Callable
from typing import NamedTuple, Self

import numpy as np
import pandas as pd
import sympy as sp

from epiuq.calibration.likelihoods.curve import Curve, SumOfSquares
from epiuq.calibration.likelihoods.euler import EulerLikelihood
from epiuq.calibration.optimisers.bounds import Bounds, Box
from epiuq.calibration.optimisers.fisher_scoring import fisher_scoring
from epiuq.calibration.optimisers.least_squares import FAILS_EVERYWHERE, LeastSquares, local_least_squares
from epiuq.calibration.optimisers.multistart import Optimum, multistart
from epiuq.checks import Array, InputError
from epiuq.model.core import Model


def intensities(model: Model, estimate: Bounds) -> dict[str, tuple[float, float]]:
    """Return the parameters that only the noise uses, with their bounds."""
    system = model.system()
    in_drift = sp.Tuple(*system.drift, *system.initial).free_symbols
    only_in_noise = sp.Tuple(*system.noise_terms).free_symbols - in_drift
    names = [name for name in model.parameters if sp.Symbol(name) in only_in_noise]
    return {name: estimate.get(name, (0, np.inf)) for name in names}


class _Objective(NamedTuple):
    """An objective in the drift's unknowns. Every observation restarts the model, so nothing leads a search in."""

    costs: Callable[[Array], Array]
    search: Callable[[Array], Optimum]
    rows: int = 0
    is_parallel: bool = False

    def descend(self, start: Array, rows: int) -> Optimum:
        return self.search(start)

    def rough(self) -> Self:
        return self

    def explain_failure(self, points: Array) -> str:
        return FAILS_EVERYWHERE


class Estimator:
    """The steps from which the six methods are made. Estimates are the drift's unknowns, then the intensities."""

    def __init__(
        self, model: Model, data: pd.DataFrame, estimate: Bounds, substeps: int, starts: int
    ) -> None:
        noise = intensities(model, estimate)
        self.model = model
        self.data = data
        self.starts = starts
        self.drift = Box.of(model, {name: bounds for name, bounds in estimate.items() if name not in noise})
        self.noise = Box.of(model, noise)
        self.names = self.drift.names + self.noise.names
        self.sizes = np.append(self.drift.sizes, self.noise.sizes)
        self.likelihood = EulerLikelihood(model, data, self.names, self.sizes, substeps)

    def _with_trial_noise(self, rates: Array) -> Array:
        return np.append(rates, self.noise.sizes)

    def rates_by_least_squares(self) -> Array:
        """Fit the solution without noise to the data."""
        squares = SumOfSquares(Curve(self.model, self.drift.names, self.drift.sizes), self.data)
        return multistart(LeastSquares(squares, self.drift), self.drift, self.starts)

    def rates_by_moments(self, method: str) -> Array:
        """Solve the moment equations of M2, M3 or M4 in the least-squares sense."""
        equations = 2 * self.data.shape[1]
        if equations < len(self.drift.names):
            raise InputError(
                f"{method} has {equations} equations, too few for {len(self.drift.names)} unknowns; use MLE2"
            )

        def sums(rates: Array) -> Array:
            return self.likelihood.moments(self._with_trial_noise(rates), method)

        objective = _Objective(
            costs=lambda points: np.array([np.sum(sums(rates) ** 2) for rates in points]),
            search=lambda start: local_least_squares(sums, None, self.drift, start),
        )
        # The best points crowd into one end of a long valley, where a cubic may dip without reaching zero.
        return multistart(objective, self.drift, self.starts, also_anywhere=True)

    def with_noise_by_sd(self, rates: Array) -> Array:
        """Add the intensities at which each series' residuals have the model's standard deviation."""
        self.likelihood.find_noisy_observations(self._with_trial_noise(rates))
        if not self.noise.names:
            return rates
        sizes = self.noise.sizes
        with np.errstate(all="ignore"):
            lower, upper = np.log([(self.noise.lower / sizes).clip(1e-300), self.noise.upper / sizes])
        logs = Box(self.noise.names, lower, upper, guess=np.zeros_like(sizes), sizes=np.ones_like(sizes))

        def log_sd_ratios(log_factors: Array) -> Array:
            return self.likelihood.log_sd_ratios(np.append(rates, sizes * np.exp(log_factors)))

        return np.append(rates, sizes * np.exp(local_least_squares(log_sd_ratios, None, logs, logs.guess).x))

    def by_likelihood(self, start: Array, free: list[str]) -> Optimum:
        """Maximise the Euler likelihood over some of the unknowns."""
        if not free:
            return Optimum(start, np.nan)
        lower = np.append(self.drift.lower, self.noise.lower)
        upper = np.append(self.drift.upper, self.noise.upper)
        return fisher_scoring(self.likelihood, lower, upper, start, np.isin(self.names, free))

    def all_by_likelihood(self) -> Array:
        """Maximise the Euler likelihood over the rates and the intensities together."""
        self.likelihood.find_noisy_observations(self._with_trial_noise(self.drift.guess))

        def search(start: Array) -> Optimum:
            return self.by_likelihood(self.with_noise_by_sd(start[: len(self.drift.names)]), self.names)

        if not self.drift.names:
            return search(self.drift.guess).x
        objective = _Objective(
            costs=lambda points: -self.likelihood(np.array(list(map(self._with_trial_noise, points)))),
            search=search,
        )
        return multistart(objective, self.drift, self.starts)
