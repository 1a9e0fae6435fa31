"""A solution linearised in the unknowns, and the check that its band can be trusted."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from epiuq.calibration.likelihoods.curve import Curve
from epiuq.calibration.optimisers.bounds import Box
from epiuq.calibration.results.what_if import Variant
from epiuq.checks import Array, listed, warn
from epiuq.model.core import Model
from epiuq.propagation.deterministic import trajectory, warn_of_negative_states
from epiuq.results.forecast import Forecast

_CHECKED_CELLS = 48  # pairs of a time and a variable, towards whose limits the unknowns are moved
_DISTANCES = (-1.0, -0.6, 0.6, 1.0)  # of the way to those limits
_TOO_FAR = 2.0  # half-widths of the 95% band, from its centre
_NEGLIGIBLE = 0.01  # of a variable's greatest size


class StudentForecast(Forecast):
    """`.std` is the scale of a Student distribution, as is usual for regression bands."""

    def __init__(
        self,
        method: str,
        times: Array,
        model: Model,
        mean: Array,
        std: Array,
        freedom: int,
        is_a_compartment: Array,
    ) -> None:
        super().__init__(
            method, times, model.variables, mean, std, model.display, compartments=is_a_compartment
        )
        self.freedom = freedom

    @property
    def _score(self) -> Any:
        return stats.t(self.freedom)


class Linearisation:
    """The solution of a variant at the estimates, and its Jacobian[time, variable, unknown]."""

    def __init__(
        self, variant: Variant, times: Array, estimates: pd.Series, covariance: pd.DataFrame, box: Box
    ) -> None:
        self._model, estimated = variant
        self._times = times
        self._x = estimates.to_numpy()
        self._box = box
        self._covariance = covariance.to_numpy()
        self._is_used = estimates.index.isin(estimated)
        self._curve = Curve(self._model, estimated, box.sizes[self._is_used])
        self.mean = trajectory(self._model, times)
        warn_of_negative_states(self._model, times, self.mean[..., None])
        self.jacobian = np.zeros((*self.mean.shape, len(estimates)))
        self.jacobian[..., self._is_used] = self._curve.jacobian(self._x[self._is_used], times)

    @property
    def variance(self) -> Array:
        """The variance g Σ gᵀ of each value, whose gradient is g."""
        return np.einsum("tvi,ij,tvj->tv", self.jacobian, self._covariance, self.jacobian).clip(0)

    def _extremes(self, reach: float) -> Array:
        """Return points[point, unknown] at which, by the linear model, some values are at the band's limits."""
        gradients = self.jacobian.reshape(-1, len(self._x))
        gradients = gradients[np.isfinite(gradients).all(axis=1) & gradients.any(axis=1)]
        gradients = gradients[
            np.linspace(0, len(gradients) - 1, min(len(gradients), _CHECKED_CELLS), dtype=int)
        ]
        gradients /= np.abs(gradients).max(axis=1, keepdims=True)  # they may be tiny, as after an extinction
        directions = gradients @ self._covariance
        variances = np.vecdot(directions, gradients)
        shifts = reach * directions[variances > 0] / np.sqrt(variances[variances > 0, None])
        points = self._x + np.concatenate([distance * shifts for distance in _DISTANCES])
        return points.clip(self._box.lower, self._box.upper)

    def check(self, variance: Array, statistic: Callable[[Array], Array], degrees: float) -> None:
        """Warn if values of the unknowns that the data allow give a solution far outside the band.

        `variance` is that of the band, and `statistic` says how much worse points fit, as a chi-squared.
        """
        reach = stats.t.ppf(0.975, degrees)
        points = self._extremes(reach)
        if len(points):
            points = points[statistic(points) <= reach**2]
        if not len(points):
            return
        times = np.union1d(self._times, 0)
        values = self._curve.values(points[:, self._is_used], times, 1e-6)
        sizes = np.fmax.reduce(np.abs(values), axis=(0, 2))
        distances = np.abs(values[-len(self._times) :] - self.mean[..., None])
        tolerated = _TOO_FAR * reach * np.sqrt(variance) + _NEGLIGIBLE * sizes
        is_outside = (distances > tolerated[..., None]).any(axis=2)
        if is_outside.any():
            time, variable = np.argwhere(is_outside)[0]
            furthest = values[time - len(self._times), variable, np.nanargmax(distances[time, variable])]
            names = np.array(self._model.variables)
            warn(
                f"the band of {listed(names[is_outside.any(axis=0)])} is too narrow, because the model is far from "
                f"linear in the unknowns: at t = {self._times[time]:g}, values that fit the data give "
                f"{names[variable]} = {furthest:.3g} in place of {self.mean[time, variable]:.3g}. Use posterior"
            )
