"""Mean and variance by the Wiener-Hermite expansion with perturbation."""

import math

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from epiuq.checks import Array, InputError, as_times, check_memory, keeps_warnings, listed, warn
from epiuq.compiled import stiff
from epiuq.compiled.formula import formula
from epiuq.compiled.ode import dynamics
from epiuq.model.core import Model
from epiuq.model.system import jacobian
from epiuq.propagation.wiener.diagrams import pair
from epiuq.propagation.wiener.drift import checked
from epiuq.propagation.wiener.integrals import Integrals, integrals
from epiuq.results.forecast import Forecast, labelled

_MOMENTS = ["mean", "variance"]


def _solve(model: Model, system: Integrals, times: Array, scales: Array, rtol: float) -> Array:
    solver, inputs = dynamics(model.system()), model.input_values()[:, 0]
    check_memory(16 * len(times) * system.size, "this expansion", "ask for fewer times or corrections")
    solved = stiff.integrate(
        lambda t, x: system.rate(t, x, inputs),
        np.append(solver.start(inputs), np.zeros(system.size - system.states)),
        np.append(0.0, times),
        solver.switches(0.0, (), inputs),
        rtol=rtol,
        atol=np.fmax(1e-3 * rtol * scales, 1e-140),
        # Noise may be switched on and off even where the drift is steady.
        max_step=min(solver.longest_step(times[-1]), times[-1] / 50) or np.inf,
    )
    if (lost := ~np.isfinite(solved).all(axis=1)).any():
        raise InputError(
            f"the expansion blows up or becomes NaN by t = {times[lost][0]:g}; check the equations, or use monte_carlo"
        )
    return solved


def _series(model: Model, times: Array, order: int, corrections: int, about: str) -> tuple[Array, Array]:
    """Each correction to the mean, shaped (correction, time, state), and to the covariance."""
    full, leading = (integrals(model.system(), order, count, about) for count in (corrections, 0))
    # A rough pass finds the sizes that the tolerances of the real one are relative to.
    starts = np.abs(dynamics(model.system()).start(model.input_values()[:, 0]))
    guess = np.where(starts > 0, starts, starts.max() or 1e-6)
    rough = _solve(model, leading, times, leading.scales(guess, 1e-3 * guess), 1e-5)
    spreads = np.sqrt(np.abs(leading.of(pair(0, 0, 1), rough)).max(axis=0).diagonal())
    sizes = np.fmax(np.abs(rough[:, : full.states]).max(axis=0) + spreads, guess)
    solved = _solve(model, full, times, full.scales(sizes, np.fmax(spreads, 1e-6 * sizes)), 1e-10)

    means = np.zeros((corrections + 1, len(times), full.states))
    covariances = np.zeros((*means.shape, full.states))
    means[0] = solved[:, : full.states]
    for k, diagram in full.hierarchy.means.items():
        means[k] = full.of(diagram, solved)
    for j, k, n in full.hierarchy.pairs:
        part = math.factorial(n) * full.of(pair(j, k, n), solved)
        covariances[j + k] += part if j == k else part + part.swapaxes(1, 2)
    return means, covariances


def _output_moments(model: Model, times: Array, mean: Array, covariance: Array) -> tuple[Array, Array]:
    """To second order about the mean, which is exact for outputs that are linear in the states."""
    system, shape = model.system(), (len(times), len(model.outputs), len(model.states))
    slopes = tuple(jacobian(system.outputs, system.states))
    value, slope, bend = (
        formula(part, system.states, system.inputs)(times, mean.T, model.input_values()).T
        for part in (system.outputs, slopes, tuple(jacobian(slopes, system.states)))
    )
    slope, bend = slope.reshape(shape), bend.reshape(*shape, shape[2]) @ covariance[:, None]
    straight, curved = (
        np.einsum("toi,tij,toj->to", slope, covariance, slope),
        np.einsum("toij,toji->to", bend, bend) / 2,
    )
    if (rough := ~(curved <= 0.05 * np.abs(straight)).all(axis=0)).any():
        names = listed(np.array(list(model.outputs))[rough])
        warn(f"the output {names} is too far from linear for its moments to hold; use monte_carlo")
    return value + np.einsum("toii->to", bend) / 2, straight + curved


def _last_term(corrections: Array, lead: Array) -> tuple[Array, Array]:
    """The last of corrections[k, time] that is not zero throughout, and where the series no longer shrinks.

    Each is taken at its largest so far, because one may pass through zero.
    """
    present = corrections[corrections.any(axis=1)]
    if not len(present):
        return np.zeros_like(lead), np.zeros(lead.shape, bool)
    peaks = np.maximum.accumulate(np.abs([lead, *present]), axis=1)
    lead, before, last = peaks[[0, -2, -1]]
    # Were the series geometric from here, its remainder would be last² / (before − last).
    slow = last**2 > (before - last) * lead / 4
    return present[-1], slow & (last > 1e-3 * lead + 1e-6 * lead[-1])


def _appraise(means: Array, variances: Array, about: str) -> tuple[Array, Array]:
    """For one state's terms: the last corrections, shaped (moment, time), and where they cannot be trusted."""
    # A state that only the perturbation makes random has its leading variance further on.
    lead, *rest = variances[variances.any(axis=1).argmax() :]
    spread = np.sqrt(np.abs(lead))
    scale = spread + np.abs(means[0]) if about == "linear" or not spread.any() else spread
    last, stalled = zip(_last_term(means[1:], scale), _last_term(np.reshape(rest, (-1, len(lead))), lead))
    return np.array(last), np.any(stalled, axis=0) | (variances.sum(axis=0) < -1e-9 * lead.max())


class WhepForecast(Forecast):
    """A Forecast whose mean and variance are series. Its quantiles are those of a normal with these moments.

    For the states, `.series` holds the terms over `moment` and `correction`, and `.last_correction` the
    last that is not zero throughout. `.converged` says that the terms still shrink.
    """

    series: xr.Dataset
    last_correction: xr.Dataset
    converged: bool


@keeps_warnings
def whep(
    model: Model, times: ArrayLike, order: int = 2, corrections: int = 1, about: str = "solution"
) -> WhepForecast:
    """Mean and variance under additive white noise, from x = Σ_n ∫ x⁽ⁿ⁾(t; t_1, …, t_n) H⁽ⁿ⁾ for n ≤ `order`.

    Each kernel is a series in the nonlinearity, and both moments are cut after `corrections` terms of it.
    `about` is "solution", to expand around the path without noise, or "linear", to treat every term of
    degree two and more as small. For a quadratic drift, order = corrections + 1 leaves no kernel out.

    >>> forecast = eq.whep(eq.load_model("valencia_sis"), [260], about="linear")
    >>> round(forecast.mean["N"].item(), 6), round(forecast.last_correction["N"].sel(moment="mean").item(), 3)
    (0.49512, 0.048)
    """
    order, corrections = checked(model, order, corrections, about)
    times = as_times(times)
    grid = np.union1d(times, np.linspace(0, times[-1], 65))
    wanted = np.searchsorted(grid, times)
    with np.errstate(all="ignore"):
        means, covariances = _series(model, grid, order, corrections, about)
        terms = np.array([means, np.einsum("ktii->kti", covariances)])
        verdicts = [_appraise(own[0], own[1], about) for own in np.moveaxis(terms, 3, 0)]
        last, failed = (np.stack(part, axis=-1)[..., wanted, :] for part in zip(*verdicts))
        mean, variance = terms.sum(axis=1)[:, wanted]
        if model.outputs:
            extra = _output_moments(model, times, mean, covariances.sum(axis=0)[wanted])
            mean, variance = np.hstack([mean, extra[0]]), np.hstack([variance, extra[1]])
        std = np.sqrt(np.where(failed.any(axis=1, keepdims=True), variance, variance.clip(0)))
    method = f"WHEP, order {order}, corrections {corrections}"
    forecast = WhepForecast(method, times, model.variables, mean, std, model.display)
    forecast.series = labelled(
        terms[:, :, wanted], times, model.states, moment=_MOMENTS, correction=range(corrections + 1)
    )
    forecast.last_correction = labelled(last, times, model.states, moment=_MOMENTS)
    forecast.converged = not failed.any()
    if failed.any():
        remedy = "about='solution' or monte_carlo" if about == "linear" else "monte_carlo"
        warn(
            f"the series has stopped shrinking for {listed(np.array(model.states)[failed.any(axis=0)])}, first at "
            f"t = {times[failed.any(axis=1)][0]:g}, so its mean and variance cannot be trusted; use {remedy}"
        )
    return forecast
