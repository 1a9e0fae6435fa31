"""Paths of a model under posterior draws."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd
import sympy as sp
from numpy.typing import ArrayLike

from epiuq.calibration.likelihoods.compiled import Likelihood
from epiuq.calibration.likelihoods.smoother import Smoother
from epiuq.checks import Array, InputError, as_count, as_number, as_times, check_memory
from epiuq.engine import (
    PILOT_PATHS,
    WIDE_LANES,
    Discretisation,
    Origin,
    choose_discretisation,
    compile_system,
    dense_times,
    formula,
)
from epiuq.error_models import ErrorModel
from epiuq.model.core import Model
from epiuq.model.derivatives import with_roots_cut_off
from epiuq.model.system import System
from epiuq.propagation.deterministic import negative_floors
from epiuq.propagation.sampled import SampledForecast
from epiuq.propagation.tally import Tally

_BATCH = 4 * WIDE_LANES


@dataclass(frozen=True)
class SampledModel:
    """A system, and inputs shaped (input, sample). `varying` names those that differ between samples."""

    system: System
    inputs: Array
    varying: tuple[str, ...]

    @classmethod
    def of(cls, model: Model, points: pd.DataFrame) -> Self:
        """Make a sample of each row of `points`."""
        inputs = model.input_values({str(name): column.to_numpy() for name, column in points.items()})
        varying = tuple(points)
        return cls(model.system(varying), np.broadcast_to(inputs, (len(inputs), len(points))), varying)

    def coefficients(self, times: Array, states: Array, with_counts: bool) -> Array:
        """Evaluate the first sample's drift and noise covariance at states[state], shaped (term, time)."""
        system = self.system if with_counts else self.system.without_counts()
        states = np.pad(states, (0, len(system.states) - len(states)))
        terms = formula(system.drift + tuple(system.noise_covariance), system.states, system.inputs)
        return terms(times, states, self.inputs[:, 0])


def solved_paths(sampled: SampledModel, times: Array) -> Array:
    """Solve the model without noise for each sample, and return values[time, variable, sample]."""
    batches = np.array_split(sampled.inputs, math.ceil(sampled.inputs.shape[1] / _BATCH), axis=1)
    return np.concatenate(
        [compile_system(sampled.system).solve(times, batch, 1e-6) for batch in batches], axis=2
    )


def agree_until(fitted: SampledModel, variant: SampledModel, end: float, with_counts: bool = False) -> float:
    """Return the time until which a what-if is the model that the data came from. Later data do not apply to it."""
    size = len(fitted.system.without_counts().states)
    starts = [compile_system(one.system).start(one.inputs[:, 0])[:size] for one in (fitted, variant)]
    if not np.array_equal(starts[0], starts[1]):
        return -np.inf
    switches = compile_system(variant.system).breakpoints(variant.inputs[:, 0], end)
    probes = dense_times(switches)
    states = starts[0] + 0.01 * (np.abs(starts[0]) + np.abs(starts[0]).mean())  # so that no term vanishes
    before, after = (
        one.coefficients((probes[1:] + probes[:-1]) / 2, states, with_counts) for one in (fitted, variant)
    )
    differs = ~np.isclose(before, after, rtol=1e-12, atol=0, equal_nan=True).all(axis=0)
    return float(probes[:-1][differs].min(initial=np.inf))


def discretisation_for(sampled: SampledModel, times: Array, dt: float | None) -> Discretisation:
    samples = sampled.inputs.shape[1]
    pilot = sampled.inputs[:, np.arange(PILOT_PATHS) * samples // PILOT_PATHS]
    return choose_discretisation(sampled.system, times, pilot, samples, None, dt)


def noisy_paths(
    sampled: SampledModel,
    discretisation: Discretisation,
    likelihood: Likelihood,
    points: Array,
    times: Array,
    until: float,
    rng: np.random.Generator,
) -> Array:
    """Simulate each time from the filter's state at the latest observation, using none later than `until`."""
    stepper, dt = discretisation
    size = stepper.compiled.size - len(stepper.compiled.windows)
    observed = np.append(-np.inf, likelihood.times[likelihood.data_rows])
    origins = observed[np.searchsorted(observed, np.minimum(times * (1 + 1e-12), until), side="right") - 1]
    filtered: dict[float, Array] = {}
    counted = np.zeros((len(times), len(stepper.compiled.windows), 1))
    if np.isfinite(origins).any():
        smoother = Smoother(likelihood, sampled.system, times)
        filtered, counted = smoother.draw(points, sampled.inputs, origins, *rng.spawn(1))
    parts = []
    for origin in np.unique(origins):
        is_served = origins == origin
        states = stepper.compiled.start(sampled.inputs)
        if origin in filtered:
            states[:size] = filtered[origin].T[:size]
        elif likelihood.initial_sd:
            states[:size] = rng.normal(states[:size], np.array(likelihood.initial_sd)[:, None])
        start = Origin(np.clip(origin, 0, times[is_served][0]), states, counted[is_served])
        parts.append(stepper.paths(times[is_served], sampled.inputs, dt, rng, start))
    return np.concatenate(parts)


def conditioned_paths(
    fitted: Model,
    variant: Model,
    sampled: SampledModel,
    likelihood: Likelihood,
    points: pd.DataFrame,
    times: Array,
    dt: float | None,
    rng: np.random.Generator,
) -> tuple[Array, float | None]:
    """Return a variant's paths for draws of the unknowns, given the data, and their step if there is noise."""
    if (fitted.noise or variant.noise) and variant.states != fitted.states:
        raise InputError("with noise, model must have the same states as the one that was fitted")
    if not variant.noise:
        return solved_paths(sampled, times), None
    until = -np.inf
    if fitted.noise:
        until = agree_until(SampledModel.of(fitted, points), sampled, likelihood.times[-1] or 1.0)
    discretisation = discretisation_for(sampled, times, dt)
    return noisy_paths(
        sampled, discretisation, likelihood, points.to_numpy(), times, until, rng
    ), discretisation.dt


def predictive_forecast(
    method: str,
    model: Model,
    sampled: SampledModel,
    values: Array,
    times: Array,
    errors: Mapping[str, ErrorModel],
    columns: pd.DataFrame,
    rng: np.random.Generator,
) -> SampledForecast:
    """Add observation errors to values[time, variable, sample], and sum the paths up.

    `columns` has the data that the errors' scales may use. Each holds its value until its next one.
    """
    errors = {name: error for name, error in errors.items() if name in model.variables}
    floors = negative_floors(model, values[0])
    floors[np.isin(model.states, list(errors))] = -np.inf
    known = columns.groupby(level=0).last().ffill().bfill().reindex(times, method="ffill")
    known = known.fillna(columns.bfill().iloc[0]) if len(columns) else known
    states = sampled.system.states
    scales = (model.expression(error.scale, f"the error of {name}", known) for name, error in errors.items())
    expressions = tuple(with_roots_cut_off(scale, states) for scale in scales)
    # The columns vary with time as the states do, so they go in as further states.
    scales_at = formula(expressions, (*states, *map(sp.Symbol, known)), sampled.system.inputs)
    repeated = np.broadcast_to(
        known.to_numpy(float).T[..., None], (known.shape[1], len(times), values.shape[2])
    )
    rows = (
        np.concatenate([values.swapaxes(0, 1)[: len(states)], repeated])
        if known.size
        else values.swapaxes(0, 1)
    )
    for (name, error), scale in zip(errors.items(), scales_at(times[:, None], rows, sampled.inputs)):
        true = values[:, model.variables.index(name)]
        true[:] = error.observe(true, scale, rng)
    return SampledForecast(method, times, model.variables, Tally(floors).add(values), model.display)


def check_prediction(
    model: Model, times: ArrayLike, samples: int, dt: float | None
) -> tuple[Array, int, float | None]:
    """Check the arguments that all sampled predictions take, and that the paths fit in memory."""
    times = as_times(times)
    samples = as_count(samples, "samples", 2)
    size = 32 * samples * len(times) * len(model.variables)
    check_memory(size, "this prediction", "ask for fewer times or samples")
    return times, samples, None if dt is None else as_number(dt, "dt", positive=True)
