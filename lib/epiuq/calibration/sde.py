"""Estimating an Itô model from its Euler-Maruyama residuals, after Calatayud and Jornet (2021)."""

import functools
from typing import Any

import numpy as np
import pandas as pd
import sympy as sp
from numpy.typing import ArrayLike
from scipy import optimize

from epiuq.calibration.curve import Curve, Misfit
from epiuq.calibration.observations import check_enough, mape, observations
from epiuq.calibration.regression import Calibrated
from epiuq.calibration.search import Bounds, Box, best_of, descend, unscaled_covariance
from epiuq.calibration.transitions import Transitions
from epiuq.checks import Array, InputError, as_count, check_choice, collect_warnings, keeps_warnings, warn
from epiuq.model.core import Model, check_model
from epiuq.propagation.monte_carlo import monte_carlo
from epiuq.propagation.tally import SampledForecast

METHODS = ("M1", "M2", "M3", "M4", "MLE1", "MLE2")


def _intensities(model: Model, estimate: Bounds) -> dict[str, tuple[float, float]]:
    """The parameters that only the noise uses, with their bounds."""
    system = model.system()
    in_noise, elsewhere = (
        sp.Tuple(*part).free_symbols for part in (sum(system.diffusion, ()), system.drift + system.initial)
    )
    return {
        name: estimate.get(name, (0, np.inf))
        for name in model.parameters
        if sp.Symbol(name) in in_noise - elsewhere
    }


class _Estimator:
    """Estimates are one vector: the drift's unknowns, then the intensities."""

    def __init__(
        self, model: Model, data: pd.DataFrame, estimate: Bounds, substeps: int, starts: int
    ) -> None:
        noise = _intensities(model, estimate)
        self.model, self.data, self.starts = model, data, starts
        self.drift = Box.of(model, {name: bounds for name, bounds in estimate.items() if name not in noise})
        self.noise = Box.of(model, noise)
        self.names = self.drift.names + self.noise.names
        self.intensities = np.where(self.noise.guess > 0, self.noise.guess, 1.0)
        self.transitions = Transitions(model, data, self.names, substeps)

    def by_moments(self, method: str) -> Array:
        def sums(x: Array) -> Array:
            return self.transitions.moments(np.append(x, self.intensities), method)

        if (equations := 2 * self.data.shape[1]) < len(self.drift.names):
            raise InputError(
                f"{method} has {equations} equations, too few for {len(self.drift.names)} unknowns; use MLE2"
            )
        return best_of(
            self.drift,
            self.starts,
            lambda points: np.array([np.sum(sums(x) ** 2) for x in points]),
            lambda _, x: descend(sums, "3-point", self.drift, x),
        )

    def spreads(self, x: Array) -> Array:
        """Intensities at which each series' residuals have the model's standard deviation."""
        self.transitions.settle(np.append(x, self.intensities))
        if not self.noise.names:
            return self.intensities
        with np.errstate(all="ignore"):
            ends = np.log([self.noise.lower.clip(1e-300), self.noise.upper])
            logs = Box(self.noise.names, ends[0], ends[1], np.log(self.intensities))
        found = descend(
            lambda u: self.transitions.log_spreads(np.append(x, np.exp(u))), "3-point", logs, logs.guess
        )
        return np.exp(found.x)

    def by_likelihood(self, start: Array, free: Array) -> Any:
        """Fisher scoring: Newton steps on the expected information, halved until the likelihood rises."""
        lower, upper = (
            np.append(self.drift.lower, self.noise.lower),
            np.append(self.drift.upper, self.noise.upper),
        )
        x, deviance = start.copy(), self.transitions.deviance
        cost = deviance(x)
        for _ in range(200):
            slopes = self.transitions.information(x)[:, free]
            innovation, variance = self.transitions.densities(x)
            score = np.concatenate(
                [innovation / np.sqrt(variance), (1 - innovation**2 / variance) / np.sqrt(2)]
            )
            if not np.isfinite(cost + slopes.sum()):
                return optimize.OptimizeResult(x=x, cost=np.inf)
            step, norms = np.zeros(len(x)), np.linalg.norm(slopes, axis=0) + 1e-30
            room = (lower - x)[free] * norms, (upper - x)[free] * norms
            step[free] = optimize.lsq_linear(slopes / norms, -score, room, "bvls").x / norms
            trials = (np.clip(x + step / 2**halvings, lower, upper) for halvings in range(25))
            x = next((trial for trial in trials if deviance(trial) < cost), x)
            previous, cost = cost, deviance(x)
            if previous - cost < 1e-11:
                return optimize.OptimizeResult(x=x, cost=cost, status=1)
        return optimize.OptimizeResult(x=x, cost=cost, status=0)

    def run(self, method: str) -> Array:
        is_noise = np.isin(self.names, self.noise.names)
        if method == "MLE2" and self.drift.names:
            self.transitions.settle(np.append(self.drift.guess, self.intensities))
            return best_of(
                self.drift,
                self.starts,
                lambda points: np.array(
                    [self.transitions.deviance(np.append(x, self.intensities)) for x in points]
                ),
                lambda _, x: self.by_likelihood(np.append(x, self.spreads(x)), np.ones_like(is_noise)),
            )
        if method in ("M2", "M3", "M4") and self.drift.names:
            x = self.by_moments(method)
        else:
            x = Misfit(Curve(self.model, self.drift.names), self.data).minimum(self.drift, self.starts)
        x = np.append(x, self.spreads(x))
        return self.by_likelihood(x, is_noise).x if method.startswith("MLE") and is_noise.any() else x


class SdeFit(Calibrated):
    """An estimated Itô model: `.estimates`, intensities included, `.standard_errors`, `.mape` and `.model`.

    Standard errors come from the Fisher information, so only MLE2 has them; they are NaN for the others.
    """

    def __init__(
        self, model: Model, data: pd.DataFrame, estimate: Bounds, method: str, substeps: int, starts: int
    ) -> None:
        self.data, self.method, self._options = data, method, (substeps, starts)
        estimator = _Estimator(model, data, estimate, substeps, starts)
        self._estimate, self._rates = estimate, estimator.drift.names
        check_enough(int(data[data.index > 0].count().sum()), estimator.names)
        with np.errstate(all="ignore"):
            x = estimator.run(method)
            slopes = estimator.transitions.information(x)
        if not np.isfinite(slopes).all():
            raise InputError(
                "the Euler residuals are zero or undefined at the estimates, so they give no noise level"
            )
        errors = np.sqrt(np.diag(unscaled_covariance(slopes, estimator.names)))
        estimator.drift.report_bounds(x[: len(self._rates)], errors[: len(self._rates)])
        estimator.noise.report_bounds(x[len(self._rates) :], errors[len(self._rates) :])
        self.estimates = pd.Series(x, estimator.names, name="estimate")
        self.standard_errors = pd.Series(
            errors if method == "MLE2" else np.nan, estimator.names, name="standard error"
        )
        self.model = model.with_values(self.estimates)

    def predict(
        self, times: ArrayLike, *, samples: int = 10_000, seed: int | None = 0, **options: Any
    ) -> SampledForecast:
        """`monte_carlo` on the fitted model from t = 0. The bands hold its noise, not the estimates' error."""
        return monte_carlo(self.model, times, samples=samples, seed=seed, **options)

    @functools.cached_property
    def mape(self) -> float:
        """Of the mean path against the observations."""
        mean = self.predict(self.data.index, samples=40_000).mean.to_dataframe()[self.data.columns]
        return mape(mean.to_numpy(), self.data.to_numpy())

    def tail_probabilities(self, samples: int = 10_000, seed: int | None = 0) -> pd.DataFrame:
        """For each observation after t = 0, the share of paths that lie beyond it on its nearer side."""
        data = self.data[self.data.index > 0]
        paths = self.predict(data.index, samples=samples, seed=seed, keep_paths=True).paths
        below = pd.DataFrame(
            {name: (paths[name].values < data[name].to_numpy()).mean(axis=0) for name in data}, data.index
        )
        return np.minimum(below, 1 - below).where(data.notna())

    def removal(self) -> pd.Series:
        """The MAPE after setting each drift parameter to zero and estimating the rest; NaN if that fails."""
        found = {}
        for name in self._rates:
            rest = {other: bounds for other, bounds in self._estimate.items() if other != name}
            try:
                with collect_warnings():
                    found[name] = SdeFit(
                        self.model.with_values({name: 0}), self.data, rest, self.method, *self._options
                    ).mape
            except InputError:
                found[name] = np.nan
                warn(f"the model cannot be estimated or simulated with {name} = 0")
        return pd.Series(found, name="MAPE without it")

    def _overview(self) -> tuple[str, pd.DataFrame]:
        table = pd.concat([self.estimates, self.standard_errors], axis=1).dropna(axis=1)
        return f"Itô model estimated by {self.method}", table


@keeps_warnings
def fit_sde(
    model: Model,
    data: pd.DataFrame,
    estimate: Bounds,
    method: str = "MLE2",
    *,
    substeps: int = 1,
    starts: int = 12,
) -> SdeFit:
    """Estimate the parameters in `estimate`, and the noise intensities, from u = (Δx − f Δt)/√Δt.

    M1 and MLE1 take the drift from least squares. M2, M3 and M4 set Σu to zero, together with its two
    halves, Σu³ or Σxu. MLE2 maximises the Euler likelihood over everything. Intensities come from the
    standard deviation of u (M1 to M4) or from that likelihood. `substeps` divides each Δt, which
    removes the scheme's bias when observations are far apart.

    >>> data = eq.read_table(eq.bundled("data", "surveys", "spain_adults.csv"), origin=1987)[["S", "O"]]
    >>> rates = dict.fromkeys(["beta", "gamma", "epsilon", "rho"], (0, 1))
    >>> eq.fit_sde(eq.load_model("spain_adults"), data, rates).estimates.round(3).tolist()
    [0.345, 0.026, 0.047, 0.227, 0.02, 0.014]
    """
    check_model(model)
    check_choice(method, METHODS, "method")
    if not model.noise:
        raise InputError("the model has no noise; add it with noise= or perturb, or use fit")
    if not Box.of(model, estimate).names and not _intensities(model, estimate):
        raise InputError("estimate must name at least one parameter")
    data = observations(model, data)
    if data.index.has_duplicates:
        raise InputError(
            "data repeats a time, but these methods take observations to be exact; use posterior"
        )
    return SdeFit(
        model, data, dict(estimate), method, as_count(substeps, "substeps"), as_count(starts, "starts")
    )
