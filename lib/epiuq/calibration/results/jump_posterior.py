"""The posterior of a jump process, whose forecasts go on from the particle filter."""

import functools

import numpy as np
import pandas as pd
import xarray as xr

from epiuq.calibration.likelihoods.compiled import Likelihood
from epiuq.calibration.likelihoods.particles import ParticleFilter, Particles, Timetable
from epiuq.calibration.results.posterior import Posterior
from epiuq.calibration.results.prediction import SampledModel, agree_until
from epiuq.calibration.samplers.diagnostics import Run
from epiuq.checks import Array, InputError
from epiuq.distributions import Distribution
from epiuq.engine import JumpSimulator, jump_simulator
from epiuq.model.core import Model
from epiuq.model.jumps import jump_process
from epiuq.parallel import run_tasks

_FILTERED_DRAWS = 400  # of the unknowns; each needs a run of the filter, and then serves several paths
_ATTEMPTS = 20  # of a filter that loses all its particles


def _forecast_paths(
    particle_filter: ParticleFilter,
    variant: JumpSimulator,
    times: Array,
    until: float,
    task: tuple[Array, Array, np.random.Generator],
) -> Array:
    """Return values[time, state or count, path] for one draw, filtered up to `until` and simulated after it."""
    point, inputs, rng = task
    observed = particle_filter.observed.data.index.unique().to_numpy()
    observed = observed[observed <= min(until, times[-1])]
    timetable = Timetable(np.union1d(observed, times), variant.compiled.windows)
    chosen = rng.integers(particle_filter.particles, size=(inputs.shape[1],))
    values = {}
    particles = Particles(variant, inputs[:, :1], len(chosen))
    for _ in range(_ATTEMPTS if len(observed) else 0):
        for update in particle_filter.updates(point, rng, timetable):
            particles = update.particles.select(chosen)
            if particles.time in timetable.starts:
                values[particles.time] = particles.values(timetable.starts[particles.time])
            if particles.time == observed[-1]:
                break
        if update.effective:
            break
    else:
        if len(observed):
            return np.full((len(times), variant.compiled.size, len(chosen)), np.nan)
    for time in timetable.grid:
        if time > particles.time or not len(observed):
            timetable.leave(particles)
            particles.advance(variant, inputs[:, :1].copy(), time, rng)
            values[time] = particles.values(timetable.starts.get(time, []))
    return np.array([values[time] for time in times.tolist()])


class JumpPosterior(Posterior):
    """A `Posterior` from `posterior(..., jumps=True)`. Its `log_likelihood` holds the filter's estimates.

    Attributes
    ----------
    particles : int
        The number that each estimate used.
    """

    def __init__(
        self,
        particle_filter: ParticleFilter,
        priors: dict[str, Distribution],
        mean_field: Likelihood,
        run: Run,
    ) -> None:
        observed = particle_filter.observed
        super().__init__(
            observed.model, observed.data, priors, observed.errors, mean_field, run, observed.added
        )
        self.particles = particle_filter.particles
        self._filter = particle_filter

    def _draws_for(self, samples: int) -> pd.DataFrame:
        distinct = super()._draws_for(min(samples, _FILTERED_DRAWS))
        return distinct.iloc[np.arange(samples) * len(distinct) // samples]

    def _paths(
        self,
        model: Model,
        sampled: SampledModel,
        points: pd.DataFrame,
        times: Array,
        dt: float | None,
        rng: np.random.Generator,
    ) -> tuple[Array, float | None]:
        windows = [[(name, count.over) for name, count in own.counts.items()] for own in (model, self.model)]
        if model.states != self.model.states or windows[0] != windows[1]:
            raise InputError(
                "with jumps, model must have the same states and counts as the one that was fitted"
            )
        variant = jump_simulator(jump_process(model, sampled.varying), dt or self._filter.simulator.dt)
        variant.check(sampled.inputs, times[-1], len(points))
        fitted = SampledModel.of(self.model, points)
        until = agree_until(fitted, sampled, self.data.index[-1] or 1.0, with_counts=True)
        groups = np.split(np.arange(len(points)), np.flatnonzero(np.diff(points.index)) + 1)
        tasks = [
            (points.iloc[group[0]].to_numpy(), sampled.inputs[:, group], own_rng)
            for group, own_rng in zip(groups, rng.spawn(len(groups)))
        ]
        work = functools.partial(_forecast_paths, self._filter, variant, times, until)
        values = variant.compiled.allocate(times, len(points))
        values[:, : variant.compiled.size] = np.concatenate(
            list(run_tasks(work, tasks, None, "forecasting")), axis=2
        )
        return variant.compiled.with_outputs(values, times, sampled.inputs), variant.dt

    def _pointwise_groups(self) -> dict[str, xr.Dataset]:
        """Return no groups: the observations depend on each other, so leaving one out is not what `loo` does."""
        return {}

    @functools.cached_property
    def bic(self) -> float:
        """Not available, since an optimiser cannot find the maximum of a noisy estimate."""
        raise InputError(
            "with jumps the likelihood is only estimated, so it has no BIC; compare eq.log_likelihood"
        )
