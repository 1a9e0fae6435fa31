"""The bootstrap particle filter (Gordon, Salmond and Smith, 1993) for a jump process.

N particles are simulated from one observation to the next. Each gets the weight w = p(y | particle), and N
new particles are drawn in proportion to the weights, by systematic resampling. The product over the
observations of the mean weight is an unbiased estimate of the likelihood. The ancestors of one of the last
particles form a whole path, given all the data.
"""

import functools
import math
from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
import sympy as sp

from epiuq.calibration.likelihoods.families import family_number
from epiuq.calibration.likelihoods.interface import Collapse, Smoother
from epiuq.calibration.likelihoods.observed_model import ObservedModel
from epiuq.calibration.likelihoods.ode import OdeLikelihood
from epiuq.calibration.likelihoods.particle_cloud import Cloud, Timetable
from epiuq.calibration.likelihoods.resampling import MEMO_SHAPE, add_log_weights, resample
from epiuq.checks import Array, listed
from epiuq.engine import Formula, History, JumpSimulator, formula, jump_simulator, window_grid
from epiuq.model.core import Model
from epiuq.model.jumps import jump_process
from epiuq.parallel import run_tasks, stop_if_cancelled

_ATTEMPTS = 20  # of a filter that loses all its particles, before the paths that it owes count as failed


class _Observation(NamedTuple):
    series: int
    family: int
    value: float


class _Row(NamedTuple):
    observations: list[_Observation]
    columns: Array  # of the data, which the errors' scales may use


class _Update(NamedTuple):
    """The filter at one time of its grid, after the observations at that time, if there are any."""

    cloud: Cloud
    log_likelihood: float  # of these observations, given the earlier ones
    effective: float  # particles
    ancestors: Array | None = None  # each particle's place before the resampling
    fault: str = ""


@dataclass(frozen=True)
class ParticleLikelihood:
    """It is estimated, and so noisy, and draws paths given the data."""

    events: JumpSimulator
    observed: ObservedModel
    typical: Mapping[str, float]  # a value for each unknown
    particles: int

    description = "the particle filter's likelihood of a jump process"
    is_noisy = True
    most_points = 400  # each needs a run of the filter, and then serves several paths

    @property
    def rows(self) -> int:
        return len(self.observed.data)

    @property
    def approximation(self) -> OdeLikelihood:
        return OdeLikelihood.of(self.observed, self.typical)

    def with_particles(self, particles: int) -> Self:
        return replace(self, particles=particles)

    @functools.cached_property
    def _observe(self) -> Formula:
        """Each series' mean and scale, from the states, the inputs and the data's other columns."""
        system = self.events.process.system
        pairs = zip(self.observed.means, self.observed.scales)
        return formula(
            sum(pairs, ()), system.states, (*system.inputs, *map(sp.Symbol, self.observed.covariates))
        )

    @functools.cached_property
    def _timetable(self) -> Timetable:
        return Timetable(self.observed.data.index.unique().to_numpy(), self.events.compiled.windows)

    @functools.cached_property
    def _rows_by_time(self) -> dict[float, dict[int, _Row]]:
        """The rows of the data at each time, by their number."""
        families = list(map(family_number, self.observed.errors.values()))
        columns = self.observed.covariates.to_numpy()
        by_time: dict[float, dict[int, _Row]] = defaultdict(dict)
        for number, (time, *values) in enumerate(self.observed.series.itertuples()):
            seen = [_Observation(j, families[j], y) for j, y in enumerate(values) if not math.isnan(y)]
            by_time[time][number] = _Row(seen, columns[number])
        return dict(by_time)

    def _inputs_at(self, point: Array) -> Array:
        return self.observed.model.input_values(dict(zip(self.typical, point)))

    def _log_weights(self, cloud: Cloud, starts: list[float], rows: list[_Row]) -> Array:
        values = cloud.values(starts)
        memo = np.empty(MEMO_SHAPE)
        log_weights = np.zeros(self.particles)
        for row in rows:
            observed = self._observe(cloud.time, values, np.append(cloud.inputs, row.columns))
            means = observed[::2]
            scales = observed[1::2]
            for series, family, y in row.observations:
                add_log_weights(family, y, means[series], scales[series], memo, log_weights)
        return log_weights

    def _updates(
        self, inputs: Array, rows: int, timetable: Timetable, rng: np.random.Generator
    ) -> Iterator[_Update]:
        """Run the filter on the first rows, and yield it at each time. It ends early if no particle is possible."""
        cloud = Cloud(self.events, inputs, self.particles)
        end = self.observed.data.index[rows - 1]
        for time in timetable.grid:
            if time > end:
                return
            stop_if_cancelled()
            timetable.leave(cloud)
            fault = cloud.advance(time, rng)
            if fault:
                # Values at which every path meets a faulty rate, such as a negative one, have no likelihood.
                # If only some do, the model is undefined in states that it can reach.
                is_impossible = np.isnan(cloud.x[0]).all()
                yield _Update(cloud, -math.inf if is_impossible else math.nan, 0.0, fault=fault)
                return
            if time not in self._rows_by_time:
                yield _Update(cloud, 0.0, self.particles)
                continue
            used = [row for number, row in self._rows_by_time[time].items() if number < rows]
            log_weights = self._log_weights(cloud, timetable.starts[time], used)
            ancestors = np.empty(self.particles, np.int64)
            log_mean_weight, effective = resample(log_weights, rng.random(), ancestors)
            if not effective:
                yield _Update(cloud, log_mean_weight, effective)
                return
            cloud = cloud.select(ancestors)
            yield _Update(cloud, log_mean_weight, effective, ancestors)

    def __call__(
        self, points: Array, rows: int | None = None, rng: np.random.Generator | None = None
    ) -> Array:
        rng = rng or np.random.default_rng(0)

        def estimate(task: tuple[Array, np.random.Generator]) -> float:
            point, generator = task
            updates = self._updates(self._inputs_at(point), rows or self.rows, self._timetable, generator)
            return sum(update.log_likelihood for update in updates)

        if len(points) == 1:
            return np.array([estimate((points[0], rng))])
        return np.array(
            list(run_tasks(estimate, list(zip(points, rng.spawn(len(points)))), None, "filtering"))
        )

    def nearest_collapse(self, point: Array, rng: np.random.Generator) -> Collapse:
        total = 0.0
        effective_by_time = {}
        for update in self._updates(self._inputs_at(point), self.rows, self._timetable, rng):
            total += update.log_likelihood
            if update.fault:
                return Collapse(math.nan, 0.0, update.fault)
            if update.cloud.time in self._rows_by_time:
                effective_by_time[update.cloud.time] = update.effective
        time = min(effective_by_time, key=effective_by_time.__getitem__)
        effective = effective_by_time[time]
        row = self.observed.series.loc[[time]].iloc[-1].dropna()
        observation = f"{listed(f'{name} = {y:g}' for name, y in row.items())} at time {time:g}"
        if effective:
            cause = f"{effective:.2g} of {self.particles:,} particles carry the weight, so its estimate is unreliable"
        else:
            cause = f"no particle can give {observation}"
        message = (
            f"the particle filter collapses at {observation}, where {cause}. Check that observation, allow it "
            f"more error, or raise particles"
        )
        return Collapse(total, effective, message)

    def explain_failure(self, points: Array) -> str:
        return self.nearest_collapse(points[-1], np.random.default_rng(0)).message

    def smoother(
        self, variant: Model, varied: Collection[str], times: Array, until: float
    ) -> Smoother | None:
        observed = self.observed.data.index
        rows = int(observed.searchsorted(until, side="right"))
        if not rows:
            return None
        forecast = jump_process(variant, varied)
        events = jump_simulator(self.events.process.with_counts_of(forecast), self.events.dt)
        stops = window_grid(times, forecast.system.windows_by_row)
        timetable = Timetable(observed.unique().to_numpy(), self.events.compiled.windows, stops)
        return functools.partial(replace(self, events=events)._draw_history, rows, timetable)

    def _draw_history(
        self, rows: int, timetable: Timetable, points: Array, inputs: Array, rng: np.random.Generator
    ) -> History:
        """Run the filter once for each run of equal points, and follow some particles back through their ancestors."""
        times = np.array([time for time in timetable.grid if time <= self.observed.data.index[rows - 1]])
        firsts = np.flatnonzero(np.diff(points, axis=0).any(axis=1)) + 1
        lineages = []
        for paths in np.split(np.arange(len(points)), firsts):
            both = np.vstack([self._inputs_at(points[paths[0]]), inputs[:, paths[:1]]])
            lineages.append(self._lineages(both, rows, timetable, len(times), len(paths), rng))
        x = np.concatenate(lineages, axis=2)
        size = self.events.process.size
        totals = x[:, size + len(self.observed.model.counts) : self.events.compiled.size]
        pieces = np.hstack([x[:, :size], np.diff(totals, axis=0, prepend=0)])
        return History(times, pieces, memory=x[-1, self.events.compiled.size :])

    def _lineages(
        self, inputs: Array, rows: int, timetable: Timetable, times: int, paths: int, rng: np.random.Generator
    ) -> Array:
        """Return x[time, row, path] along the ancestry of some of the last particles; NaN if there are none."""
        for _ in range(_ATTEMPTS):
            generations = [
                (update.cloud.x.copy(), update.ancestors)
                for update in self._updates(inputs, rows, timetable, rng)
                if update.effective
            ]
            if len(generations) < times:
                continue
            chosen = rng.integers(self.particles, size=paths)
            backwards = []
            for x, ancestors in reversed(generations):
                backwards.append(x[:, chosen])
                chosen = chosen if ancestors is None else ancestors[chosen]
            return np.array(backwards[::-1])
        return np.full((times, len(self.events.start(inputs)), paths), np.nan)
