"""Paths of a model under posterior draws."""

import numpy as np
import pandas as pd

from epiuq.calibration.target import Target
from epiuq.checks import Array, as_number
from epiuq.compiled.formula import LANES
from epiuq.compiled.ode import dynamics
from epiuq.compiled.sde import stepper
from epiuq.model.core import Model


def _draw_states(filtered: Array, size: int, rng: np.random.Generator) -> Array:
    """One state from each row's normal distribution, whose covariance may be singular."""
    covariance = np.zeros((len(filtered), size, size))
    covariance[:, *np.triu_indices(size)] = filtered[:, size:]
    variances, axes = np.linalg.eigh(covariance, UPLO="U")
    root = (
        axes * np.sqrt(variances.clip(0))[:, None] @ axes.swapaxes(1, 2)
    )  # symmetric, so free of the axes' signs
    return (filtered[:, :size] + np.einsum("sij,sj->si", root, rng.standard_normal(variances.shape))).T


def paths_from(
    model: Model,
    target: Target,
    points: pd.DataFrame,
    inputs: Array,
    times: Array,
    rng: np.random.Generator,
    dt: float | None,
) -> tuple[Array, float | None]:
    """values[time, variable, sample], and the step if the model has noise."""
    system = model.system(list(points))
    if not model.noise:
        batches = np.array_split(inputs, -(-inputs.shape[1] // 1024), axis=1)
        return np.concatenate([dynamics(system).solve(times, batch, 1e-6) for batch in batches], axis=2), None
    solver, pilot = stepper(system), inputs[:, :: max(1, inputs.shape[1] // LANES)][:, :LANES]
    dt = solver.choose_step(times[-1], pilot, None if dt is None else as_number(dt, "dt", positive=True))
    latest = np.searchsorted(target.times, times, side="right") - 1
    needed = np.unique(latest)
    filtered = target.evaluate(points.to_numpy(), needed)[1]
    parts = []
    origin: tuple[float, Array] | None
    for row, states in zip(needed, filtered.swapaxes(0, 1)):
        if row >= 0:
            origin = target.times[row], _draw_states(states, len(model.states), rng)
        elif target.initial_sd:
            origin = 0.0, rng.normal(solver.dynamics.start(inputs), np.array(target.initial_sd)[:, None])
        else:
            origin = None
        parts.append(solver.paths(times[latest == row], inputs, dt, rng, origin))
    return np.concatenate(parts), dt
