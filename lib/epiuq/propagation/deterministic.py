"""The solution without uncertainty."""

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from epiuq.checks import Array, InputError, as_number, as_times, check_memory, listed, warn
from epiuq.compiled.ode import dynamics
from epiuq.model.core import Model, check_model
from epiuq.results.forecast import labelled


def as_rtol(rtol: float) -> float:
    if not 1e-13 <= as_number(rtol, "rtol") <= 0.1:
        raise InputError(f"rtol must lie between 1e-13 and 0.1, got {rtol}")
    return float(rtol)


def current_values(model: Model) -> dict[str, float]:
    """Each parameter's value, and each state's initial one."""
    starts = dynamics(model.system()).start(model.input_values()[:, 0])
    return dict(model.parameters) | dict(zip(model.states, starts))


def trajectory(model: Model, times: Array, rtol: float = 1e-9) -> Array:
    """values[time, variable], or an error that says where the solution ends."""
    check_memory(24 * len(times) * len(model.variables), "this solution", "ask for fewer times")
    values = dynamics(model.system()).solve(times, model.input_values(), rtol, lanes=1)[..., 0]
    if (lost := ~np.isfinite(values[:, : len(model.states)]).all(axis=1)).any():
        raise InputError(
            f"the solution blows up or becomes NaN by t = {times[lost][0]:g}; check the equations"
        )
    return values


def solve(model: Model, times: ArrayLike, *, rtol: float = 1e-9) -> xr.Dataset:
    """Solve dx/dt = f(t, x) from t = 0, ignoring noise. The result has a variable per state and output.

    >>> round(eq.solve(sir, [0, 5])["I"].values[-1].item())
    190
    """
    check_model(model)
    times = as_times(times)
    values = trajectory(model, times, as_rtol(rtol))
    if undefined := [
        name for name, column in zip(model.variables, values.T) if not np.isfinite(column).all()
    ]:
        warn(f"the output {listed(undefined)} is infinite or NaN at some times")
    return labelled(values, times, model.variables)


def settling_time(model: Model, start: float) -> float:
    """The first of start, 2 start, 4 start, ... after which the solution no longer moves."""
    for doublings in range(12):
        time = start * 2**doublings
        values = trajectory(model, time * np.array([0, 1, 1.17, 1.41, 1.73, 2]))[:, : len(model.states)]
        if (np.ptp(values[1:], axis=0) <= 1e-6 * np.abs(values).max(axis=0)).all():
            return time
    raise InputError(f"the solution has not settled by t = {time:g}, so it has no long-run value")
