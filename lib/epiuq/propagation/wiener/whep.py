"""The Wiener-Hermite expansion with perturbation, WHEP (Cortés et al., 2012).

The solution of an equation with additive white noise is expanded in the Wiener-Hermite polynomials H⁽ⁿ⁾ of
that noise,

    x(t) = x⁽⁰⁾(t) + ∫ x⁽¹⁾(t; t₁) H⁽¹⁾(t₁) dt₁ + ∬ x⁽²⁾(t; t₁, t₂) H⁽²⁾(t₁, t₂) dt₁ dt₂ + …

The polynomials are orthogonal, so the deterministic kernels x⁽ⁿ⁾ give the moments:

    E[x] = x⁽⁰⁾,    Var[x] = Σ_{n ≥ 1} n! ∫ (x⁽ⁿ⁾)².

Projecting the equation on each H⁽ⁿ⁾ gives coupled equations for the kernels. Writing each kernel as a power
series in the size ε of the nonlinear terms makes them linear, and `series` solves them one correction at a
time.
"""

from collections.abc import Sequence

import numpy as np
import sympy as sp
import xarray as xr
from numpy.typing import ArrayLike

from epiuq.checks import Array, as_times, keeps_warnings, listed, warn
from epiuq.engine import dense_times, formula
from epiuq.model.core import Model, is_counted
from epiuq.model.display import Display
from epiuq.model.system import jacobian
from epiuq.propagation.deterministic import negative_floors
from epiuq.propagation.wiener.convergence import check_convergence
from epiuq.propagation.wiener.drift import check_arguments
from epiuq.propagation.wiener.series import Expansion
from epiuq.results.forecast import Forecast
from epiuq.results.labels import labelled

_MOMENTS = ["mean", "variance"]
_ORDER_ERROR = 0.01  # of the standard deviation; a larger error from too low an order gets a warning
_NEARLY_LINEAR = 0.05  # the most that an output's curvature may add to its variance


def _output_moments(model: Model, names: list[str], times: Array, mean: Array, covariance: Array) -> Array:
    """Return the outputs' mean and variance by the second-order delta method, which is exact for linear outputs."""
    system = model.system().without_counts()

    def at_mean(expressions: tuple[sp.Expr, ...]) -> Array:
        return formula(expressions, system.states, system.inputs)(times, mean.T, model.input_values()).T

    outputs = tuple(map(model.expression, names))
    derivatives = tuple(jacobian(outputs, system.states))
    jacobian_at_mean = at_mean(derivatives).reshape(len(times), len(names), len(system.states))
    curvature = (
        at_mean(tuple(jacobian(derivatives, system.states))).reshape(*jacobian_at_mean.shape, -1)
        @ covariance[:, None]
    )
    first_order = np.einsum("toi,tij,toj->to", jacobian_at_mean, covariance, jacobian_at_mean)
    second_order = np.einsum("toij,toji->to", curvature, curvature) / 2
    if (is_nonlinear := ~(second_order <= _NEARLY_LINEAR * np.abs(first_order)).all(axis=0)).any():
        warn(
            f"the output {listed(np.array(names)[is_nonlinear])} is too far from linear for its moments to hold; "
            "use monte_carlo"
        )
    return np.array([at_mean(outputs) + np.einsum("toii->to", curvature) / 2, first_order + second_order])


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

    def __init__(
        self,
        method: str,
        times: Array,
        variables: Sequence[str],
        mean: Array,
        std: Array,
        display: Display,
        *,
        series: xr.Dataset | None = None,
        last_correction: xr.Dataset | None = None,
        order_error: xr.Dataset | None = None,
        converged: bool = True,
        floors: Array | float = -np.inf,
    ) -> None:
        super().__init__(method, times, variables, mean, std, display)
        self.series = series
        self.last_correction = last_correction
        self.order_error = order_error
        self.converged = converged
        self._floors = floors
        if converged:
            self._warn_if_negative(mean[None], "the mean")

    def _warn_if_negative(self, values: Array, what: str) -> None:
        is_negative = ((values < self._floors) & np.isfinite(values)).any(axis=(0, 1))
        if is_negative.any():
            warn(
                f"{what} of {listed(np.array(self.variables)[is_negative])} is negative, since noise of a fixed "
                f"size does not stop at zero. If that is meant, list the state in the model's `signed`."
            )

    def _quantiles(self, q: Array) -> Array:
        quantiles = super()._quantiles(q)
        self._warn_if_negative(quantiles, "a quantile")
        return quantiles


def _report(model: Model, times: Array, stalled: Array, moments: Array, missing: Array, remedy: str) -> None:
    """Warn if the series has stopped shrinking, or if the order leaves out kernels that matter."""
    names = np.array(model.states)
    if stalled.any():
        warn(
            f"the series has stopped shrinking for {listed(names[stalled.any(axis=0)])}, first at "
            f"t = {times[stalled.any(axis=1)][0]:g}, so its mean and variance cannot be trusted; use {remedy}"
        )
    _, variance = np.abs(moments) + np.abs(missing)
    in_mean, in_variance = np.abs(missing)
    # NaN, where there is no variance yet or the error is unknown and has its own warning, compares as false.
    relative_errors = np.maximum(in_mean / np.sqrt(variance), in_variance / (2 * variance))
    if (poor := (relative_errors > _ORDER_ERROR).any(axis=0)).any():
        warn(
            f"this order leaves out kernels that move the moments of {listed(names[poor])} by up to "
            f"{np.nanmax(relative_errors):.0%} of a standard deviation; raise the order"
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
    in the nonlinearity (Cortés et al., 2012). `whep_kernels` shows their equations, but by default it expands
    about "linear", and this function about "solution". They give the same numbers only for the same `about`.

    Examples
    --------
    >>> forecast = eq.whep(eq.load_model("valencia_sis"), [260], about="linear")
    >>> round(forecast.mean["N"].item(), 6)
    0.49512
    """
    order, corrections = check_arguments(model, order, corrections, about)
    times = as_times(times)
    grid = dense_times(times)
    wanted = np.searchsorted(grid, times)
    outputs = [name for name in model.outputs if not is_counted(model, name)]
    if model.counts:
        warn(
            f"WHEP leaves out the count {listed(model.counts)} and outputs that use it; monte_carlo reports them"
        )
    system = model.system().without_counts()
    expansion = Expansion(system, model.input_values()[:, 0], grid, corrections, about)
    with np.errstate(all="ignore"):
        series = expansion.series(order)
        moments = series.terms.sum(axis=1)
        missing = expansion.order_error(order, moments)[:, wanted]
        last, stalled = check_convergence(series.terms, about)
        stalled = stalled[wanted]
        moments = moments[:, wanted]
        remedy = "about='solution' or monte_carlo" if about == "linear" else "monte_carlo"
        _report(model, times, stalled, moments, missing, remedy)
        if outputs:
            covariance = series.covariances.sum(axis=0)[wanted]
            moments = np.dstack([moments, _output_moments(model, outputs, times, moments[0], covariance)])
        mean, variance = moments
        std = np.sqrt(np.where(stalled.any(axis=1, keepdims=True), variance, variance.clip(0)))
    floors = np.append(negative_floors(model, mean.T), np.full(len(outputs), -np.inf))
    coordinates = {"moment": _MOMENTS, "correction": range(corrections + 1)}
    return WhepForecast(
        f"WHEP, order {order}, corrections {corrections}",
        times,
        [*model.states, *outputs],
        mean,
        std,
        model.display,
        series=labelled(series.terms[:, :, wanted], times, model.states, **coordinates),
        last_correction=labelled(last[:, wanted], times, model.states, moment=_MOMENTS),
        order_error=labelled(missing, times, model.states, moment=_MOMENTS),
        converged=not stalled.any(),
        floors=floors,
    )
