"""The bootstrap particle filter (Gordon, Salmond and Smith, 1993) for a jump process.

N particles are simulated from one observation to the next. Each gets the weight w = p(y | particle), and N
new particles are drawn in proportion to the weights, by systematic resampling. The product over the
observations of the mean weight is an unbiased estimate of the likelihood.
"""

import copy
import functools
import math
from collections import defaultdict
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
import sympy as sp

from epiuq.calibration.likelihoods.compiled import error_scales
from epiuq.calibration.likelihoods.loop import log_density
from epiuq.calibration.likelihoods.observed_model import ObservedModel
from epiuq.checks import Array, InputError, as_count, as_number, check_memory, listed
from epiuq.engine import Formula, JumpSimulator, formula, jit, jump_simulator, window_grid, window_starts
from epiuq.model.jumps import jump_process
from epiuq.parallel import run_tasks

_PARTICLES_IN_A_TASK = 5000
_MEMO = 509  # slots for weights that have been computed; most particles predict one of a few values


@jit
def _add_log_weights(
    family: int, y: float, means: Array, scales: Array, memo: Array, log_weights: Array
) -> None:
    for slot in range(len(memo)):
        memo[slot, 0] = math.nan
    for i in range(means.size):
        if not abs(means[i]) < 1e15:
            log_weights[i] = -math.inf
            continue
        known = memo[int(abs(means[i]) * 997) % len(memo)]
        if known[0] != means[i] or known[1] != scales[i]:
            known[0] = means[i]
            known[1] = scales[i]
            known[2] = log_density(family, y, means[i], scales[i])
        log_weights[i] += known[2]


@jit
def _resample(log_weights: Array, offset: float, ancestors: Array) -> tuple[float, float]:
    """Fill in the ancestors, and return the log of the mean weight and the effective number of particles."""
    highest = -math.inf
    for value in log_weights:
        highest = max(highest, value)
    if highest == -math.inf:
        return highest, 0.0
    weights = log_weights
    total = squares = 0.0
    for i in range(weights.size):
        weights[i] = math.exp(log_weights[i] - highest)
        total += weights[i]
        squares += weights[i] ** 2
    parent = 0
    cumulative = weights[0]
    for i in range(ancestors.size):
        while cumulative <= (i + offset) * total / ancestors.size and parent < weights.size - 1:
            parent += 1
            cumulative += weights[parent]
        ancestors[i] = parent
    return highest + math.log(total / weights.size), total**2 / squares


class Particles:
    """Paths at one time. Counts are running totals, and `opened` has those totals at each open window's start."""

    def __init__(self, simulator: JumpSimulator, inputs: Array, count: int) -> None:
        self.time = 0.0
        self.size = simulator.process.size
        self.x = np.repeat(simulator.start(inputs), count, axis=1)
        self.opened: dict[float, Array] = {}

    def select(self, chosen: Array) -> "Particles":
        """Return a copy that has these particles."""
        selected = copy.copy(self)
        selected.x = self.x.take(chosen, axis=1)
        selected.opened = {time: totals.take(chosen, axis=1) for time, totals in self.opened.items()}
        return selected

    def advance(self, simulator: JumpSimulator, inputs: Array, end: float, rng: np.random.Generator) -> None:
        """Simulate up to `end`; in parallel if there are many particles."""
        tasks = self.x.shape[1] // _PARTICLES_IN_A_TASK
        if tasks < 2:
            simulator.advance(self.x, inputs, self.time, end, rng)
        else:
            parts = [part.copy() for part in np.array_split(self.x, tasks, axis=1)]

            def advance(task: tuple[Array, np.random.Generator]) -> Array:
                part, own_rng = task
                simulator.advance(part, inputs, self.time, end, own_rng)
                return part

            self.x = np.hstack(
                list(run_tasks(advance, list(zip(parts, rng.spawn(tasks))), None, "filtering"))
            )
        self.time = end

    def open_windows(self, forget_before: float) -> None:
        """Note the running totals now, and forget those of windows that have closed."""
        self.opened = {time: totals for time, totals in self.opened.items() if time >= forget_before}
        self.opened[self.time] = self.x[self.size :].copy()

    def values(self, starts: list[float]) -> Array:
        """Return the states, and each count since the start of its window."""
        values = self.x.copy()
        for count, start in enumerate(starts):
            if start in self.opened:
                values[self.size + count] -= self.opened[start][count]
        return values


class Update(NamedTuple):
    """The filter at one time of its grid, after the observations at that time, if there are any."""

    particles: Particles
    log_likelihood: float  # of these observations, given the earlier ones
    effective: float  # particles


class Timetable:
    """The times at which particles must stop: to be read, or because a window opens."""

    def __init__(self, times: Array, windows: dict[int, float]) -> None:
        self.grid: list[float] = window_grid(times, windows).tolist()
        starts = np.reshape([window_starts(times, length) for length in windows.values()], (-1, len(times)))
        self.starts: dict[float, list[float]] = dict(zip(times.tolist(), starts.T.tolist()))
        self.openings = set(starts[starts > 0].tolist())
        self.longest = max(windows.values(), default=0.0) * (1 + 1e-9)

    def leave(self, particles: Particles) -> None:
        """Before the particles go on, open the windows that start at their time."""
        if particles.time in self.openings:
            particles.open_windows(forget_before=particles.time - self.longest)


@dataclass(frozen=True)
class ParticleFilter:
    """An unbiased estimator of the likelihood, as a function of some unknowns."""

    simulator: JumpSimulator
    observed: ObservedModel
    observe: Formula  # each series' mean and scale, from the states, the inputs and the data's other columns
    inputs: Array
    rows: list[int]  # of the unknowns among the inputs
    particles: int

    @classmethod
    def of(cls, observed: ObservedModel, unknowns: Collection[str], dt: float | None, particles: int) -> Self:
        """Set up the filter for checked data."""
        model = observed.model
        simulator = jump_simulator(jump_process(model, unknowns), dt)
        system = simulator.process.system
        pairs = zip(
            map(model.expression, observed.errors), error_scales(model, observed.data, observed.errors)
        )
        columns = [sp.Symbol(name) for name in observed.data if name not in observed.errors]
        observe = formula(sum(pairs, ()), system.states, (*system.inputs, *columns))
        return cls(
            simulator,
            observed,
            observe,
            model.input_values(),
            list(map(model.inputs.index, unknowns)),
            particles,
        )

    @functools.cached_property
    def timetable(self) -> Timetable:
        """The times at which the filter stops."""
        return Timetable(self.observed.data.index.unique().to_numpy(), self.simulator.compiled.windows)

    @functools.cached_property
    def _observations(self) -> dict[float, list[tuple[list[tuple[int, int, float]], Array]]]:
        """By time, each row of the data: its observations as (series, family, value), and its other columns."""
        families = [int(error.family) for error in self.observed.errors.values()]
        columns = self.observed.data.drop(columns=list(self.observed.errors)).to_numpy()
        by_time = defaultdict(list)
        for (time, *values), own_columns in zip(self.observed.observed.itertuples(), columns):
            seen = [(j, families[j], y) for j, y in enumerate(values) if not math.isnan(y)]
            by_time[time].append((seen, own_columns))
        return dict(by_time)

    def inputs_at(self, points: Array) -> Array:
        """Return the model's inputs, with a column for each of points[point, unknown]."""
        inputs = np.repeat(self.inputs, len(points), axis=1)
        inputs[self.rows] = points.T
        return inputs

    def check(self, points: Array) -> None:
        """Refuse states that are not individuals, and exact paths that would take too long, at typical points."""
        self.simulator.check(self.inputs_at(points), self.timetable.grid[-1], self.particles)

    def updates(self, point: Array, rng: np.random.Generator, timetable: Timetable) -> Iterator[Update]:
        """Run the filter, and yield it at each time of the grid. It ends early if no particle is possible."""
        inputs = self.inputs_at(point[None])
        particles = Particles(self.simulator, inputs, self.particles)
        memo = np.empty((_MEMO, 3))
        ancestors = np.empty(self.particles, np.int64)
        for time in timetable.grid:
            timetable.leave(particles)
            particles.advance(self.simulator, inputs, time, rng)
            if time not in self._observations:
                yield Update(particles, 0.0, self.particles)
                continue
            values = particles.values(timetable.starts[time])
            log_weights = np.zeros(self.particles)
            for seen, columns in self._observations[time]:
                observed = self.observe(time, values, np.append(inputs, columns))
                for j, family, y in seen:
                    _add_log_weights(family, y, observed[2 * j], observed[2 * j + 1], memo, log_weights)
            log_mean_weight, effective = _resample(log_weights, rng.random(), ancestors)
            if not effective:
                yield Update(particles, log_mean_weight, effective)
                return
            particles = particles.select(ancestors)
            yield Update(particles, log_mean_weight, effective)

    def estimate(self, point: Array, rng: np.random.Generator) -> float:
        """Return the log of one estimate of the likelihood."""
        return sum(update.log_likelihood for update in self.updates(point, rng, self.timetable))

    def worst_observation(self, point: Array, rng: np.random.Generator) -> tuple[float, float, str]:
        """Return an estimate, the least effective number of particles, and the observation that left so few."""
        total = 0.0
        least = (math.inf, 0.0)
        for update in self.updates(point, rng, self.timetable):
            total += update.log_likelihood
            if update.particles.time in self._observations:
                least = min(least, (update.effective, update.particles.time))
        effective, time = least
        row = self.observed.observed.loc[[time]].iloc[-1].dropna()
        return total, effective, f"{listed(f'{name} = {y:g}' for name, y in row.items())} at time {time:g}"


def check_jump_options(
    jumps: bool, dt: float | None, particles: int | None
) -> tuple[float | None, int | None]:
    """Check the arguments that only a particle filter takes."""
    if not jumps and (dt is not None or particles is not None):
        raise InputError(
            "dt and particles are for the particle filter; pass jumps=True too, or leave them out"
        )
    if particles is not None:
        particles = as_count(particles, "particles", 2)
        check_memory(400 * particles, "this filter", "ask for fewer particles")
    return None if dt is None else as_number(dt, "dt", positive=True), particles
