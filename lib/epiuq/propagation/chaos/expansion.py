"""The result of a chaos method: its moments, Sobol indices and truncation error."""

import functools
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from epiuq.checks import Array, InputError, check_choice, check_memory, listed, warn
from epiuq.compiled.ode import dynamics
from epiuq.distributions import draw
from epiuq.model.core import Model
from epiuq.propagation.chaos.basis import Basis
from epiuq.results.forecast import Forecast

RTOL = 1e-9
CHECK_POINTS = 256
QUANTILE_POINTS = 2**14
TOLERATED_ERROR = 0.1  # of the standard deviation, which is 1% of the variance


def solve_at(model: Model, times: Array, basis: Basis, points: Array) -> Array:
    """True solutions, shaped (time, variable, point)."""
    check_memory(
        24 * len(times) * len(model.variables) * points.shape[1], "this expansion", "ask for fewer times"
    )
    inputs = model.input_values(dict(zip(basis.random, points)))
    return dynamics(model.system(basis.random)).solve(times, inputs, RTOL)


def sobol_points(basis: Basis, count: int) -> Array:
    return draw(basis.random, count, "sobol", np.random.default_rng(0))


class ChaosForecast(Forecast):
    """A Forecast from x(t, θ) ≈ Σ x_i(t) Ψ_i(θ), in an orthonormal basis.

    `.coefficients` holds the x_i, and `.terms` each Ψ_i's degree in each input. `.truncation_error` is the
    root mean square distance from true solutions at 256 quasi-random inputs, and `.converged` says that
    it stays under a tenth of the standard deviation. Quantiles come from 16,384 values of the expansion.
    """

    def __init__(self, method: str, model: Model, times: Array, basis: Basis, coefficients: Array) -> None:
        """`coefficients` is shaped (time, variable, term)."""
        self._basis, self._coefficients, self.inputs = basis, coefficients, tuple(basis.random)
        mean, std = coefficients[..., 0], np.sqrt((coefficients[..., 1:] ** 2).sum(axis=2))
        # An output that is a difference of states carries their rounding error.
        sizes = np.fmax.reduce(np.abs(mean) + std, axis=0)
        sizes[len(model.states) :] += sizes[: len(model.states)].max() / 100
        self._resolution = 10 * RTOL * np.abs(mean) + 1e-13 * sizes
        constant = std <= self._resolution
        coefficients[constant, 1:] = std[constant] = 0
        super().__init__(
            f"{method}, order {basis.order}, {len(basis)} terms",
            times,
            model.variables,
            mean,
            std,
            model.display,
        )
        if model.noise:
            warn(
                "the model's noise is left out; use monte_carlo to include it, or pass model.without_noise()"
            )
        with np.errstate(all="ignore"):
            self._check(model)

    def _check(self, model: Model) -> None:
        points = sobol_points(self._basis, CHECK_POINTS)
        exact = solve_at(model, self.times, self._basis, points)
        error = np.sqrt(((self._coefficients @ self._basis.at(points) - exact) ** 2).mean(axis=2))
        self.truncation_error = self._label(error)
        # While a variable has hardly begun to vary, a small error is no failure.
        spread = exact.std(axis=2)
        spread = np.fmax(spread, 0.05 * np.fmax.reduce(spread, axis=0)) + 1000 * self._resolution
        rough, unchecked = ~(error <= TOLERATED_ERROR * spread), self._std > 2 * spread
        self.converged = not (rough.any() or unchecked.any())
        if self.converged:
            return
        bad = rough if rough.any() else unchecked
        if not np.isfinite(error).all():
            cause = "the model itself is infinite or NaN for some inputs"
        elif rough.any():
            cause = f"its truncation error reaches {np.nanmax(error / spread):.0%} of the standard deviation"
        else:
            cause = "most of its variance lies in the inputs' far tails, where it cannot be checked"
        warn(
            f"the expansion has not converged for {listed(np.array(self.variables)[bad.any(axis=0)])}, first at "
            f"t = {self.times[bad.any(axis=1)][0]:g}: {cause}. Raise the order, or use monte_carlo."
        )

    @property
    def coefficients(self) -> xr.Dataset:
        return self._label(np.moveaxis(self._coefficients, 2, 0), term=np.arange(len(self._basis)))

    @property
    def terms(self) -> pd.DataFrame:
        return pd.DataFrame(self._basis.degrees, columns=list(self.inputs)).rename_axis("term")

    @functools.cached_property
    def _sampled_basis(self) -> Array:
        return self._basis.at(sobol_points(self._basis, QUANTILE_POINTS))

    def _quantiles(self, q: Array) -> Array:
        return np.stack(
            [np.quantile(at @ self._sampled_basis, q, axis=1) for at in self._coefficients], axis=1
        )

    def sobol(self, kind: str = "first") -> xr.Dataset:
        """Shares of the variance over `time` and `input`; NaN where there is no variance.

        "first" is an input's share alone, and "total" includes its interactions. "interaction" gives the
        share of each group of inputs, labelled as "beta:gamma"; with "first", these sum to one.

        >>> random = {"beta": stats.uniform(1.5, 0.4), "gamma": stats.uniform(0.4, 0.2)}
        >>> eq.galerkin(sir, [3], random).sobol("total")["I"].values.round(2)
        array([[0.79, 0.23]])
        """
        check_choice(kind, ("first", "total", "interaction"), "kind of Sobol index")
        involved, names = self._basis.degrees > 0, list(self.inputs)
        if kind == "interaction":
            if len(names) < 2 or self._basis.order < 2:
                raise InputError("interactions need at least two inputs and order 2")
            groups = np.array(list(dict.fromkeys(tuple(row) for row in involved if row.sum() > 1)))
            names = [":".join(np.array(names)[group]) for group in groups]
            members = np.array([(involved == group).all(axis=1) for group in groups]).T
        else:
            members = involved & (involved.sum(axis=1, keepdims=True) == 1) if kind == "first" else involved
        with np.errstate(all="ignore"):
            shares = self._coefficients**2 @ members / self._std[..., None] ** 2
        return self._label(np.moveaxis(shares, 2, 0), input=names).transpose("time", "input")

    def plot_sobol(self, variable: str, ax: Any = None, *, kind: str = "first") -> Any:
        """Draw one variable's Sobol indices over time, and return the axes."""
        from epiuq.results.plots import plot_lines  # matplotlib loads only when something is drawn

        check_choice(variable, self.variables, "variable")
        shares = self.sobol(kind)[variable].to_pandas()
        ax = plot_lines(dict(shares.items()), self.times, self.display, ax, f"Sobol index, {kind}")
        ax.set_title(self.display.label(variable))
        return ax
