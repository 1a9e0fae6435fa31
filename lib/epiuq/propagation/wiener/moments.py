"""Mean and variance by the Wiener-Hermite expansion with perturbation."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import sympy as sp
import xarray as xr
from numpy.typing import ArrayLike

from epiuq.checks import Array, InputError, as_times, check_memory, keeps_warnings, listed, warn
from epiuq.compiled.formula import formula
from epiuq.compiled.large import LargeSystem, scouting_times
from epiuq.compiled.ode import dynamics
from epiuq.compiled.stops import all_stops
from epiuq.model.core import Model, is_counted
from epiuq.model.system import System, jacobian
from epiuq.propagation.wiener.convergence import appraise
from epiuq.propagation.wiener.diagrams import pair
from epiuq.propagation.wiener.drift import checked, powers_of
from epiuq.propagation.wiener.integrals import Integrals, integrals
from epiuq.results.forecast import Forecast
from epiuq.results.labels import labelled

_MOMENTS = ["mean", "variance"]
_ORDER_ERROR = 0.01  # of the standard deviation; a larger error from too low an order gets a warning
_NEARLY_LINEAR = 0.05  # the most that an output's curvature may add to its variance


class _Series(NamedTuple):
    means: Array  # (correction, time, state)
    covariances: Array  # (correction, time, state, state)

    @property
    def terms(self) -> Array:
        """Shaped (moment, correction, time, state)."""
        return np.array([self.means, np.einsum("ktii->kti", self.covariances)])


@dataclass(frozen=True)
class _Expansion:
    system: System
    inputs: Array
    times: Array
    corrections: int
    about: str

    def _solve(self, unknowns: Integrals, sizes: Array, spreads: Array, rtol: float) -> Array:
        solver = dynamics(self.system)
        check_memory(
            16 * len(self.times) * unknowns.size, "this expansion", "ask for fewer times or corrections"
        )
        others = unknowns.size - unknowns.states
        solved = LargeSystem(
            rate=lambda t, x: unknowns.rate(t, x, self.inputs),
            start=np.append(solver.start(self.inputs), np.zeros(others)),
            stops=all_stops(solver, self.inputs, self.times[-1]),
            sizes=np.fmax(unknowns.scales(sizes, spreads), 1e-120),
            leading=np.arange(unknowns.states),
            scout=solver.solve(self.times, self.inputs[:, None], 1e-6, lanes=1)[..., 0],
            counts=np.empty(0, int),
        ).solve(self.times, rtol)
        if (lost := ~np.isfinite(solved).all(axis=1)).any():
            raise InputError(
                f"the expansion blows up or becomes NaN by t = {self.times[lost][0]:g}; "
                f"check the equations, or use monte_carlo"
            )
        return solved

    def series(self, order: int) -> _Series:
        full = integrals(self.system, order, self.corrections, self.about)
        leading = integrals(self.system, order, 0, self.about)
        solver = dynamics(self.system)
        starts = np.abs(solver.start(self.inputs))
        guess = np.where(starts > 0, starts, starts.max() or 1e-6)
        # A rough pass finds the sizes that the tolerances of the real one are relative to.
        rough = self._solve(leading, guess, 1e-3 * guess, 1e-5)
        spreads = np.sqrt(np.abs(leading.of(pair(0, 0, 1), rough)).max(axis=0).diagonal())
        sizes = np.fmax(np.abs(rough[:, : full.states]).max(axis=0) + spreads, guess)
        solved = self._solve(full, sizes, np.fmax(spreads, 1e-6 * sizes), 1e-10)

        means = np.zeros((self.corrections + 1, len(self.times), full.states))
        covariances = np.zeros((*means.shape, full.states))
        means[0] = solved[:, : full.states]
        for k, diagram in full.hierarchy.means.items():
            means[k] = full.of(diagram, solved)
        for j, k, n in full.hierarchy.pairs:
            part = math.factorial(n) * full.of(pair(j, k, n), solved)
            covariances[j + k] += part if j == k else part + part.swapaxes(1, 2)
        return _Series(means, covariances)

    def complete_order(self) -> int:
        """No kernel of a higher degree reaches the moments: its arguments could not all be paired off."""
        degree = max((sum(powers) for rate in powers_of(self.system) for powers in rate), default=1)
        return 1 + self.corrections * max(degree - 1, 0) // 2

    def order_error(self, order: int, moments: Array) -> Array:
        """What the kernels beyond `order` would add to moments[moment, time, state]."""
        if order >= self.complete_order():
            return np.zeros_like(moments)
        try:
            return self.series(self.complete_order()).terms.sum(axis=1) - moments
        except InputError:
            warn(
                f"order {order} leaves kernels out, and there are too many to tell their effect; use monte_carlo"
            )
            return np.full_like(moments, np.nan)


def _output_moments(model: Model, names: list[str], times: Array, mean: Array, covariance: Array) -> Array:
    """To second order about the mean, which is exact for outputs that are linear in the states."""
    system = model.system().without_counts()

    def at_mean(expressions: tuple[sp.Expr, ...]) -> Array:
        return formula(expressions, system.states, system.inputs)(times, mean.T, model.input_values()).T

    outputs = tuple(map(model.expression, names))
    slopes = tuple(jacobian(outputs, system.states))
    slope = at_mean(slopes).reshape(len(times), len(names), len(system.states))
    bend = at_mean(tuple(jacobian(slopes, system.states))).reshape(*slope.shape, -1) @ covariance[:, None]
    straight = np.einsum("toi,tij,toj->to", slope, covariance, slope)
    curved = np.einsum("toij,toji->to", bend, bend) / 2
    if (rough := ~(curved <= _NEARLY_LINEAR * np.abs(straight)).all(axis=0)).any():
        warn(
            f"the output {listed(np.array(names)[rough])} is too far from linear for its moments to hold; "
            "use monte_carlo"
        )
    return np.array([at_mean(outputs) + np.einsum("toii->to", bend) / 2, straight + curved])


class WhepForecast(Forecast):
    """A `Forecast` whose mean and variance are series. Its quantiles are those of a normal distribution.

    Attributes
    ----------
    series : xarray.Dataset
        The states' terms, over `moment`, `correction` and `time`.
    last_correction : xarray.Dataset
        The last term that is not zero throughout.
    order_error : xarray.Dataset
        What the kernels beyond `order` would add to each moment; zero if the order leaves none out.
    converged : bool
        Whether the terms still shrink.

    Examples
    --------
    >>> eq.whep(eq.load_model("valencia_sis"), [260]).converged
    True
    """

    series: xr.Dataset
    last_correction: xr.Dataset
    order_error: xr.Dataset
    converged: bool


def _report(model: Model, times: Array, stalled: Array, moments: Array, missing: Array, remedy: str) -> None:
    names = np.array(model.states)
    if stalled.any():
        warn(
            f"the series has stopped shrinking for {listed(names[stalled.any(axis=0)])}, first at "
            f"t = {times[stalled.any(axis=1)][0]:g}, so its mean and variance cannot be trusted; use {remedy}"
        )
    _, variance = np.abs(moments) + np.abs(missing)
    in_mean, in_variance = np.abs(missing)
    shares = np.nan_to_num(np.maximum(in_mean / np.sqrt(variance), in_variance / (2 * variance)))
    if (poor := (shares > _ORDER_ERROR).any(axis=0)).any():
        warn(
            f"this order leaves out kernels that move the moments of {listed(names[poor])} by up to "
            f"{shares.max():.0%} of a standard deviation; raise the order"
        )


@keeps_warnings
def whep(
    model: Model, times: ArrayLike, order: int = 2, corrections: int = 1, about: str = "solution"
) -> WhepForecast:
    """Compute the mean and variance under additive white noise, as series in the nonlinearity.

    Parameters
    ----------
    model : Model
        Its drift must be polynomial, and its noise must not depend on the states. Counts are left out.
    times : array_like
        Increasing times at which to report.
    order : int
        The highest Wiener-Hermite degree.
    corrections : int
        The terms of the series after the leading one.
    about : {"solution", "linear"}
        Expand around the path without noise, or treat every term of degree two and more as small.

    Returns
    -------
    WhepForecast
        The moments and the terms of their series.

    Warns
    -----
    TrustWarning
        If the terms stop shrinking, or `order` is too low for the corrections.

    Notes
    -----
    The solution is x = Σ_n ∫ x⁽ⁿ⁾(t; t_1, …, t_n) H⁽ⁿ⁾ for n up to `order`, and each kernel x⁽ⁿ⁾ is a series
    in the nonlinearity (Cortés et al., 2012). `whep_kernels` shows their equations.

    Examples
    --------
    >>> forecast = eq.whep(eq.load_model("valencia_sis"), [260], about="linear")
    >>> round(forecast.mean["N"].item(), 6)
    0.49512
    """
    order, corrections = checked(model, order, corrections, about)
    times = as_times(times)
    grid = scouting_times(times)
    wanted = np.searchsorted(grid, times)
    outputs = [name for name in model.outputs if not is_counted(model, name)]
    if model.counts:
        warn(
            f"WHEP leaves out the count {listed(model.counts)} and outputs that use it; monte_carlo reports them"
        )
    expansion = _Expansion(
        model.system().without_counts(), model.input_values()[:, 0], grid, corrections, about
    )
    with np.errstate(all="ignore"):
        series = expansion.series(order)
        moments = series.terms.sum(axis=1)
        missing = expansion.order_error(order, moments)[:, wanted]
        last, stalled = appraise(series.terms, about)
        stalled = stalled[wanted]
        moments = moments[:, wanted]
        remedy = "about='solution' or monte_carlo" if about == "linear" else "monte_carlo"
        _report(model, times, stalled, moments, missing, remedy)
        if outputs:
            covariance = series.covariances.sum(axis=0)[wanted]
            moments = np.dstack([moments, _output_moments(model, outputs, times, moments[0], covariance)])
        mean, variance = moments
        std = np.sqrt(np.where(stalled.any(axis=1, keepdims=True), variance, variance.clip(0)))
    method = f"WHEP, order {order}, corrections {corrections}"
    forecast = WhepForecast(method, times, [*model.states, *outputs], mean, std, model.display)
    coordinates = {"moment": _MOMENTS, "correction": range(corrections + 1)}
    forecast.series = labelled(series.terms[:, :, wanted], times, model.states, **coordinates)
    forecast.last_correction = labelled(last[:, wanted], times, model.states, moment=_MOMENTS)
    forecast.order_error = labelled(missing, times, model.states, moment=_MOMENTS)
    forecast.converged = not stalled.any()
    return forecast
