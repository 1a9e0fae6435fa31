"""The estimators of an Itô model from its Euler-Maruyama residuals, after Calatayud and Jornet (2021)."""

from typing import Any

import numpy as np
import pandas as pd
import sympy as sp
from scipy import optimize

from epiuq.calibration.likelihoods.euler import Transitions
from epiuq.calibration.likelihoods.residuals import Curve, LeastSquares
from epiuq.calibration.optimisers.multistart import Bounds, Box, local_least_squares, multistart
from epiuq.checks import Array, InputError
from epiuq.model.core import Model

METHODS = ("M1", "M2", "M3", "M4", "MLE1", "MLE2")
_SCORING_STEPS = 200


def intensities(model: Model, estimate: Bounds) -> dict[str, tuple[float, float]]:
    """Return the parameters that only the noise uses, with their bounds."""
    system = model.system()
    in_drift = sp.Tuple(*system.drift, *system.initial).free_symbols
    only_in_noise = sp.Tuple(*system.noise_terms).free_symbols - in_drift
    names = [name for name in model.parameters if sp.Symbol(name) in only_in_noise]
    return {name: estimate.get(name, (0, np.inf)) for name in names}


class Estimator:
    """Estimates are one vector: the drift's unknowns, then the intensities."""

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
        self.intensities = np.where(self.noise.guess > 0, self.noise.guess, 1.0)
        self.transitions = Transitions(model, data, self.names, substeps)

    def by_moments(self, method: str) -> Array:
        """Solve the moment equations of M2, M3 or M4 in the least-squares sense."""

        def sums(x: Array) -> Array:
            return self.transitions.moments(np.append(x, self.intensities), method)

        if (equations := 2 * self.data.shape[1]) < len(self.drift.names):
            raise InputError(
                f"{method} has {equations} equations, too few for {len(self.drift.names)} unknowns; use MLE2"
            )
        anywhere = self.drift.sobol_points(self.starts)

        def search(index: int, promising: Array) -> Any:
            # The best points crowd into one end of a long valley, where a cubic may dip without reaching zero.
            start = anywhere[index // 3] if index % 3 == 2 else promising
            return local_least_squares(sums, "3-point", self.drift, start)

        def costs(points: Array) -> Array:
            return np.array([np.sum(sums(x) ** 2) for x in points])

        return multistart(self.drift, self.starts, costs, search)

    def intensities_by_sd(self, x: Array) -> Array:
        """Find the intensities at which each series' residuals have the model's standard deviation."""
        self.transitions.find_noisy_observations(np.append(x, self.intensities))
        if not self.noise.names:
            return self.intensities
        with np.errstate(all="ignore"):
            lower, upper = np.log([self.noise.lower.clip(1e-300), self.noise.upper])
        logs = Box(self.noise.names, lower, upper, np.log(self.intensities))

        def log_sd_ratios(log_intensities: Array) -> Array:
            return self.transitions.log_sd_ratios(np.append(x, np.exp(log_intensities)))

        return np.exp(local_least_squares(log_sd_ratios, "3-point", logs, logs.guess).x)

    def by_likelihood(self, start: Array, free: Array) -> Any:
        """Maximise the Euler likelihood by Fisher scoring, halving each step until the likelihood rises."""
        lower = np.append(self.drift.lower, self.noise.lower)
        upper = np.append(self.drift.upper, self.noise.upper)
        deviance = self.transitions.deviance
        x = start.copy()
        cost = deviance(x)
        for _ in range(_SCORING_STEPS):
            jacobian = self.transitions.information(x)[:, free]
            score = self.transitions.working_residuals(x)
            if not np.isfinite(cost + jacobian.sum()):
                return optimize.OptimizeResult(x=x, cost=np.inf)
            step = np.zeros(len(x))
            norms = np.linalg.norm(jacobian, axis=0) + 1e-30
            room = (lower - x)[free] * norms, (upper - x)[free] * norms
            step[free] = optimize.lsq_linear(jacobian / norms, -score, room, "bvls").x / norms
            trials = (np.clip(x + step / 2**halvings, lower, upper) for halvings in range(25))
            x = next((trial for trial in trials if deviance(trial) < cost), x)
            previous = cost
            cost = deviance(x)
            if previous - cost < 1e-11:
                return optimize.OptimizeResult(x=x, cost=cost, status=1)
        return optimize.OptimizeResult(x=x, cost=cost, status=0)

    def _all_by_likelihood(self) -> Array:
        self.transitions.find_noisy_observations(np.append(self.drift.guess, self.intensities))

        def deviances(points: Array) -> Array:
            return np.array([self.transitions.deviance(np.append(x, self.intensities)) for x in points])

        def search(_: int, x: Array) -> Any:
            return self.by_likelihood(
                np.append(x, self.intensities_by_sd(x)), free=np.ones(len(self.names), bool)
            )

        return multistart(self.drift, self.starts, deviances, search)

    def run(self, method: str) -> Array:
        """Return the estimates of one method."""
        if method == "MLE2" and self.drift.names:
            return self._all_by_likelihood()
        if method in ("M2", "M3", "M4") and self.drift.names:
            rates = self.by_moments(method)
        else:
            rates = LeastSquares(Curve(self.model, self.drift.names), self.data).minimum(
                self.drift, self.starts
            )
        x = np.append(rates, self.intensities_by_sd(rates))
        if method.startswith("MLE") and self.noise.names:
            return self.by_likelihood(x, free=np.isin(self.names, self.noise.names)).x
        return x
