"""The solution without uncertainty."""

from collections.abc import Mapping

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from epiuq.checks import Array, InputError, as_number, as_times, check_memory, listed, warn
from epiuq.engine import compile_system
from epiuq.model.core import Model, check_model
from epiuq.results.labels import labelled

_SETTLED = 1e-6  # of a state's size
_SETTLED_BAND = 0.01  # of its width
_MAX_DOUBLINGS = 12


def as_rtol(rtol: float) -> float:
    if not 1e-13 <= as_number(rtol, "rtol") <= 0.1:
        raise InputError(f"rtol must lie between 1e-13 and 0.1, got {rtol}")
    return float(rtol)


def current_values(model: Model) -> dict[str, float]:
    """Return each parameter's value and each state's initial value, by name."""
    starts = compile_system(model.system()).start(model.input_values()[:, 0])
    return dict(model.parameters) | dict(zip(model.states, starts))


def negative_floors(model: Model, values: Array) -> Array:
    """Return for each state the value below which it is negative beyond doubt, judging by values[state, ...]."""
    rows = np.abs(values[: len(model.states)]).reshape(len(model.states), -1)
    sizes = rows.max(axis=1, initial=0, where=np.isfinite(rows))
    own = np.where(sizes > 0, sizes, sizes.min(initial=1, where=sizes > 0))
    # The first term is the solver's error, and the second the rounding of the largest state.
    return np.where(np.isin(model.states, model.signed), -np.inf, -1e-8 * own - 1e-14 * sizes.max())


def compartments_among(model: Model, values: Array) -> Array:
    """Tell for each variable whether it cannot be negative, judging by solutions[time, variable, ...].

    That holds for a state that is not signed, and for a count, unless the solutions say otherwise.
    """
    rows = values.swapaxes(0, 1).reshape(len(model.variables), -1)
    floors = np.zeros(len(rows))
    floors[: len(model.states)] = negative_floors(model, rows)
    is_unsigned = np.isin(model.variables, [*model.states, *model.counts]) & ~np.isin(
        model.variables, model.signed
    )
    return is_unsigned & ~(rows < floors[:, None]).any(axis=1)


def trajectory(model: Model, times: Array, rtol: float = 1e-9) -> Array:
    """Return the solution as values[time, variable], or raise an error that says where it ends."""
    check_memory(24 * len(times) * len(model.variables), "this solution", "ask for fewer times")
    solver = compile_system(model.system())
    values = solver.solve_one(times, model.input_values(), rtol)
    if (lost := ~np.isfinite(values[:, : solver.size]).all(axis=1)).any():
        raise InputError(
            f"the solution blows up, becomes NaN or takes millions of steps by t = {times[lost][0]:g}; "
            f"check the equations"
        )
    return values


def warn_of_negative_states(model: Model, times: Array, values: Array) -> None:
    """Warn if a compartment is negative anywhere in values[time, variable, sample]."""
    floors = negative_floors(model, values.swapaxes(0, 1))
    negative = (values[:, : len(floors)] < floors[:, None]).any(axis=2)
    if negative.any():
        warn(
            f"the solution makes {listed(np.array(model.states)[negative.any(axis=0)])} negative, by "
            f"t = {times[np.any(negative, axis=1)][0]:g}. If that is meant, list the state in the model's `signed`."
        )


def solve(model: Model, times: ArrayLike, *, rtol: float = 1e-9) -> xr.Dataset:
    """Solve dx/dt = f(t, x) from t = 0, ignoring noise.

    Parameters
    ----------
    model : Model
        The equations and their values.
    times : array_like
        Increasing times at which to report. They do not affect the solution beyond the tolerance.
    rtol : float
        The error allowed in a step, relative to each state's own size, however small that is.

    Returns
    -------
    xarray.Dataset
        A variable for each state, count and output, over `time`.

    Raises
    ------
    InputError
        If the solution blows up or becomes undefined.

    Warns
    -----
    TrustWarning
        If a compartment is negative or an output undefined.

    Examples
    --------
    >>> round(eq.solve(sir, [0, 5])["I"].values[-1].item())
    190
    """
    check_model(model)
    times = as_times(times)
    values = trajectory(model, times, as_rtol(rtol))
    warn_of_negative_states(model, times, values[..., None])
    if (undefined := ~np.isfinite(values).all(axis=0)).any():
        warn(f"the output {listed(np.array(model.variables)[undefined])} is infinite or NaN at some times")
    return labelled(values, times, model.variables)


def settling_time(model: Model, start: float) -> float:
    """Return the first of start, 2 start, 4 start, ... after which the solution no longer moves."""
    for doublings in range(_MAX_DOUBLINGS):
        time = start * 2**doublings
        # Irregular times, so that no period of the model's can hide between them.
        values = trajectory(model, time * np.array([0, 1, 1.17, 1.41, 1.73, 2]))[:, : len(model.states)]
        if (np.ptp(values[1:], axis=0) <= _SETTLED * np.abs(values).max(axis=0)).all():
            return time
    raise InputError(f"the solution has not settled by t = {time:g}, so it has no long-run value")


def settling_time_of_draws(model: Model, draws: Mapping[str, Array], start: float) -> float:
    """Return the first of start, 2 start, 4 start, ... after which the spread of these solutions no longer moves.

    A draw near a threshold settles very slowly, so it is their quantiles that are judged, and not each of them.
    """
    solver = compile_system(model.system(draws))
    inputs = model.input_values(draws)
    size = len(model.states)
    for doublings in range(_MAX_DOUBLINGS):
        time = start * 2**doublings
        values = solver.solve(time * np.array([0, 1, 1.41, 4]), inputs, 1e-6)[:, :size]
        values = values[..., np.isfinite(values).all(axis=(0, 1))]
        if not values.size:
            return time  # the prediction reports the failure
        quantiles = np.quantile(values[1:], [0.025, 0.5, 0.975], axis=2)
        lower, _, upper = quantiles
        tolerance = _SETTLED_BAND * (upper - lower).max(axis=0) + 1e-4 * np.abs(values).max(axis=(0, 2))
        if (np.ptp(quantiles, axis=1) <= tolerance).all():
            return time
    warn(f"some draws have not settled by t = {time:g}, so these limits are not those of the long run")
    return time
