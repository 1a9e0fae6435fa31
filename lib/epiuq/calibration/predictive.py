"""Paths of a model under posterior draws."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd

from epiuq.calibration.target import Target
from epiuq.checks import Array
from epiuq.compiled.formula import formula
from epiuq.compiled.large import scouting_times
from epiuq.compiled.ode import WIDE, dynamics
from epiuq.compiled.sde import Origin
from epiuq.compiled.step_size import PILOT, Stepping, choose_stepping
from epiuq.compiled.stops import all_stops
from epiuq.model.core import Model
from epiuq.model.system import System

_BATCH = 4 * WIDE


@dataclass(frozen=True)
class SampledModel:
    """A system, and inputs shaped (input, sample)."""

    system: System
    inputs: Array

    @classmethod
    def of(cls, model: Model, points: pd.DataFrame) -> Self:
        """With a sample for each row of `points`."""
        inputs = model.input_values({str(name): column.to_numpy() for name, column in points.items()})
        return cls(model.system(list(points)), np.broadcast_to(inputs, (len(inputs), len(points))))

    def behaviour(self, times: Array, states: Array) -> Array:
        """The first sample's drift and noise at states[state], shaped (term, time)."""
        system = self.system.without_counts()
        terms = formula(system.drift + tuple(system.noise_covariance), system.states, system.inputs)
        return terms(times, states, self.inputs[:, 0])


def solved_paths(sampled: SampledModel, times: Array) -> Array:
    """values[time, variable, sample], without noise."""
    batches = np.array_split(sampled.inputs, math.ceil(sampled.inputs.shape[1] / _BATCH), axis=1)
    return np.concatenate([dynamics(sampled.system).solve(times, batch, 1e-6) for batch in batches], axis=2)


def agree_until(fitted: SampledModel, variant: SampledModel, end: float) -> float:
    """How long a what-if is the model that the data came from. Later observations are not of its world."""
    size = len(fitted.system.without_counts().states)
    starts = [dynamics(one.system).start(one.inputs[:, 0])[:size] for one in (fitted, variant)]
    if not np.array_equal(starts[0], starts[1]):
        return -np.inf
    switches = all_stops(dynamics(variant.system), variant.inputs[:, 0], end)
    stops = scouting_times(switches)
    states = starts[0] + 0.01 * (np.abs(starts[0]) + np.abs(starts[0]).mean())  # so that no term vanishes
    before, after = (one.behaviour((stops[1:] + stops[:-1]) / 2, states) for one in (fitted, variant))
    differs = ~np.isclose(before, after, rtol=1e-12, atol=0, equal_nan=True).all(axis=0)
    return float(stops[:-1][differs].min(initial=np.inf))


def _draw_states(filtered: Array, size: int, rng: np.random.Generator) -> Array:
    """One state from each row's normal distribution, whose covariance may be singular."""
    covariance = np.zeros((len(filtered), size, size))
    covariance[:, *np.triu_indices(size)] = filtered[:, size:]
    variances, axes = np.linalg.eigh(covariance, UPLO="U")
    # The symmetric root is free of the axes' signs, which differ between processors.
    root = axes * np.sqrt(variances.clip(0))[:, None] @ axes.swapaxes(1, 2)
    return (filtered[:, :size] + np.einsum("sij,sj->si", root, rng.standard_normal(variances.shape))).T


def stepping_for(sampled: SampledModel, times: Array, dt: float | None) -> Stepping:
    samples = sampled.inputs.shape[1]
    pilot = sampled.inputs[:, np.arange(PILOT) * samples // PILOT]
    return choose_stepping(sampled.system, times, pilot, samples, None, dt)


def noisy_paths(
    sampled: SampledModel,
    stepping: Stepping,
    target: Target,
    points: Array,
    times: Array,
    until: float,
    rng: np.random.Generator,
) -> Array:
    """Each path goes on from the filter's state at the latest observation up to `until`.

    With counts, that is the latest one before the longest window opens.
    """
    solver = stepping.stepper.dynamics
    size = solver.size - len(solver.windows)
    known_by = np.minimum(times - max(solver.windows.values(), default=0) * (1 - 1e-12), until)
    latest = np.searchsorted(target.times, known_by, side="right") - 1
    needed = np.unique(latest)
    parts = []
    for row, filtered in zip(needed, target.filtered(points, needed).swapaxes(0, 1)):
        states = solver.start(sampled.inputs)
        if row >= 0:
            states[:size] = _draw_states(filtered, len(target.system.states), rng)[:size]
        elif target.initial_sd:
            states[:size] = rng.normal(states[:size], np.array(target.initial_sd)[:, None])
        origin = Origin(target.times[row] if row >= 0 else 0.0, states)
        parts.append(stepping.stepper.paths(times[latest == row], sampled.inputs, stepping.dt, rng, origin))
    return np.concatenate(parts)
