"""The bootstrap particle filter (Gordon, Salmond and Smith, 1993), for a model with jumps or noise.

N particles are simulated from one observation to the next. Each gets the weight w = p(y | particle), and N
new particles are drawn in proportion to the weights, by systematic resampling. The product over the
observations of the mean weight is an unbiased estimate of the likelihood. The ancestors of one of the last
particles form a whole path, given all the data.
"""

import functools
import itertools
import math
from collections.abc import Collection, Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
import sympy as sp

from epiuq.calibration.likelihoods.families import family_number
from epiuq.calibration.likelihoods.interface import Collapse, Likelihood, Smoother
from epiuq.calibration.likelihoods.kalman import KalmanLikelihood, initial_deviations
from epiuq.calibration.likelihoods.observed_model import ObservedModel
from epiuq.calibration.likelihoods.ode import OdeLikelihood
from epiuq.calibration.likelihoods.particle_loop import (
    EFFECTIVE,
    LOG_LIKELIHOOD,
    LOST,
    Observations,
    Particles,
    arrive,
    filter_loop,
)
from epiuq.calibration.likelihoods.resampling import new_memo
from epiuq.calibration.likelihoods.smoother import UncertainStart
from epiuq.calibration.likelihoods.timetable import Timetable
from epiuq.checks import Array, collect_warnings, listed
from epiuq.engine import (
    BLOCK,
    PILOT_PATHS,
    STRIDE,
    Formula,
    History,
    MarkovProcess,
    Program,
    aligned,
    draw_keys,
    formula,
    window_grid,
)
from epiuq.model.core import Model
from epiuq.parallel import cancellation_flag, interruptibly, run_tasks, stop_if_cancelled, thread_count
from epiuq.progress import progress
from epiuq.propagation.simulators import Stepping, process_for, with_counts_of

_ATTEMPTS = 20  # of a filter that loses all its particles, before the paths that it owes count as failed
_PILOT_SAMPLES = 1000  # an Itô step is chosen as for so many paths, whatever the number of particles
_MOST_LOST = 0.01  # of the particles, whose paths may fail without a word


class _Data(NamedTuple):
    """What `Observations` holds, apart from its work arrays."""

    formula: Formula
    families: Array
    values: Array
    covariates: Array


class _Run(NamedTuple):
    particles: Particles
    fault: str = ""

    @property
    def log_likelihood(self) -> float:
        # Values at which every path meets a faulty rate, such as a negative one, have no likelihood.
        # If only some do, the model is undefined in states that it can reach.
        if self.fault:
            return -math.inf if np.isnan(self.particles.x[0]).all() else math.nan
        findings = self.particles.findings
        is_unsolved = findings[:, LOST].max() == self.particles.parents.size
        return math.nan if is_unsolved else float(findings[:, LOG_LIKELIHOOD].sum())


@functools.lru_cache(maxsize=64)
def _in_blocks(
    observe: Formula, states: int, inputs: int, covariates: int, bounded: tuple[int, ...]
) -> Formula:
    """Make a formula take as many lanes as are filled, with the data's columns as its first inputs."""
    program = Program()
    *_, time = program.rows("scalar", 3)
    x = program.rows("state", states)
    for row in bounded:
        x[row] = program.apply("maximum", x[row], 0)
    p = program.rows("input", covariates + inputs)
    return Formula(program, observe.inline(time, x, p), repeats=True)


def _process(
    observed: ObservedModel, draws: Mapping[str, Array | float], stepping: Stepping, particles: int
) -> MarkovProcess:
    """Choose the simulator, and for an Itô equation its step, from some draws of the unknowns."""
    pilot = observed.model.input_values(draws)
    if not stepping.jumps:
        pilot = pilot[:, np.arange(PILOT_PATHS) % pilot.shape[1]]
    times = observed.data.index.unique().to_numpy()
    samples = particles if stepping.jumps else _PILOT_SAMPLES
    return process_for(observed.model, list(draws), stepping, times, pilot, samples)


@dataclass(frozen=True)
class ParticleLikelihood:
    """It is estimated, and so noisy, and draws paths given the data."""

    process: MarkovProcess
    stepping: Stepping
    observed: ObservedModel
    typical: Mapping[str, float]  # a value for each unknown
    particles: int
    initial_sd: Mapping[str, float]

    description = "the particle filter's likelihood"
    is_noisy = True
    most_points = 400  # each needs a run of the filter, and then serves several paths

    @classmethod
    def of(
        cls,
        observed: ObservedModel,
        draws: Mapping[str, Array | float],
        stepping: Stepping,
        particles: int,
        initial_sd: Mapping[str, float],
    ) -> Self:
        """Set up the filter, given one or many typical values of each unknown."""
        initial_deviations(observed.model, initial_sd)
        medians = {name: float(np.median(values)) for name, values in draws.items()}
        if stepping.jumps or not draws:
            process = _process(observed, draws, stepping, particles)
        else:
            with collect_warnings():  # the step is judged by `near`, once the unknowns are better known
                process = _process(observed, medians, stepping, particles)
        return cls(process, stepping, observed, medians, particles, initial_sd)

    @property
    def rows(self) -> int:
        return len(self.observed.data)

    def approximation(self) -> Likelihood:
        observed = self.observed
        if self.stepping.jumps:
            return OdeLikelihood.of(replace(observed, model=observed.model.without_noise()), self.typical)
        with collect_warnings():  # it is not trusted anyway
            return KalmanLikelihood.of(observed, self.typical, self.initial_sd)

    def with_particles(self, particles: int) -> Self:
        return replace(self, particles=particles)

    def near(self, points: Array) -> Self:
        if self.stepping.jumps:
            return self
        draws = dict(zip(self.typical, points.T))
        return replace(self, process=_process(self.observed, draws, self.stepping, self.particles))

    @functools.cached_property
    def _data(self) -> _Data:
        observed = self.observed
        system = self.process.compiled.system
        covariates = observed.covariates
        terms = sum(zip(observed.means, observed.scales), ())
        observe = formula(terms, system.states, (*map(sp.Symbol, covariates), *system.inputs))
        sizes = len(system.states), len(system.inputs), covariates.shape[1]
        return _Data(
            formula=_in_blocks(observe, *sizes, tuple(self.process.bounded)),
            families=np.array(list(map(family_number, observed.errors.values()))),
            values=np.array(observed.series, float, order="C"),
            covariates=np.array(covariates, float, order="C"),
        )

    @functools.cached_property
    def _timetable(self) -> Timetable:
        return Timetable.of(self.observed.data.index.to_numpy(), self.process.compiled.windows)

    def _inputs_at(self, point: Array) -> Array:
        return self.observed.model.input_values(dict(zip(self.typical, point)))

    def _observations(self, inputs: Array) -> Observations:
        data = self._data
        columns = data.covariates.shape[1]
        block = aligned(columns + len(inputs), STRIDE)
        block[columns:] = inputs
        return Observations(
            formula=data.formula.address(STRIDE),
            families=data.families,
            values=data.values,
            covariates=data.covariates,
            states=aligned(self.process.compiled.size, STRIDE),
            inputs=block,
            results=aligned(data.formula.size, STRIDE),
            memo=new_memo(self.particles),
        )

    def _new_particles(
        self, inputs: Array, timetable: Timetable, rng: np.random.Generator, keeps_paths: bool
    ) -> Particles:
        start = self.process.start(inputs)
        count = self.particles
        all_rows = np.zeros((len(start) + timetable.counts.size, count))
        all_rows[: len(start)] = start
        states = self.observed.model.states
        for row, sd in enumerate(initial_deviations(self.observed.model, self.initial_sd)):
            all_rows[row] += rng.normal(0, sd, count)
        times = len(timetable.times)
        kept = times if keeps_paths else 0
        return Particles(
            all_rows=all_rows,
            x=all_rows[: len(start)],
            windows=all_rows[len(start) :],
            first_count=len(states),
            inputs=inputs,
            keys=draw_keys(rng, times),
            offsets=rng.random(times),
            predicted=np.empty((self._data.formula.size, count)),
            log_weights=np.empty(count),
            parents=np.empty(count, np.uint32),
            findings=np.zeros((times, LOST + 1)),
            pieces=np.empty((kept, self.process.compiled.size, count)),
            ancestors=np.tile(np.arange(count, dtype=np.uint32), (kept, 1)),
        )

    def _run(self, particles: Particles, timetable: Timetable, rows: int) -> _Run:
        """Run the filter on the first rows of the data. It ends early if no particle is possible."""
        process = self.process
        workspace = process.workspace(particles.inputs, timetable.times)
        observations = self._observations(particles.inputs)
        has_fault = filter_loop(process.entry)(
            workspace, particles, observations, timetable, rows, cancellation_flag()
        )
        stop_if_cancelled()
        return _Run(particles, process.describe_fault(workspace, particles.inputs) if has_fault else "")

    def _move(self, particles: Particles, stop: int, paths: tuple[int, int]) -> str:
        """Carry some of the particles to a stop, and describe their first fault."""
        process = self.process
        times = self._timetable.times
        start = times[stop - 1] if stop else 0.0
        workspace = process.workspace(particles.inputs, times)
        span = start, times[stop], particles.keys[stop], cancellation_flag()
        has_fault = times[stop] > start and process.entry(
            workspace, particles.x, paths, particles.inputs, *span
        )
        return process.describe_fault(workspace, particles.inputs) if has_fault else ""

    def _run_on_all_threads(self, particles: Particles) -> _Run:
        """Give the result of `_run`, for a single run that the user is waiting for."""
        timetable = self._timetable
        observations = self._observations(particles.inputs)
        share = BLOCK * math.ceil(self.particles / BLOCK / thread_count())
        parts = list(itertools.pairwise([*range(0, self.particles, share), self.particles]))
        with ThreadPoolExecutor(len(parts)) as pool, progress("filtering", len(timetable.times)) as stage:
            for stop in range(len(timetable.times)):
                faults = list(run_tasks(functools.partial(self._move, particles, stop), parts, pool, None))
                if any(faults):
                    return _Run(particles, next(filter(None, faults)))
                if not arrive(particles, observations, timetable, stop, self.rows):
                    break
                stage.fractions[stop] = 1.0
        return _Run(particles)

    def __call__(
        self, points: Array, rows: int | None = None, rng: np.random.Generator | None = None
    ) -> Array:
        rng = rng or np.random.default_rng(0)

        def estimate(task: tuple[Array, np.random.Generator]) -> float:
            point, generator = task
            particles = self._new_particles(
                self._inputs_at(point), self._timetable, generator, keeps_paths=False
            )
            return self._run(particles, self._timetable, rows or self.rows).log_likelihood

        if len(points) == 1:
            return np.array([interruptibly(lambda: estimate((points[0], rng)))])
        return np.array(
            list(run_tasks(estimate, list(zip(points, rng.spawn(len(points)))), None, "filtering"))
        )

    def nearest_collapse(self, point: Array, rng: np.random.Generator) -> Collapse:
        particles = self._new_particles(self._inputs_at(point), self._timetable, rng, keeps_paths=False)
        run = self._run_on_all_threads(particles)
        if run.fault:
            return Collapse(math.nan, 0.0, run.fault)
        is_observed = np.diff(self._timetable.first_rows) > 0
        times = self._timetable.times[is_observed]
        findings = run.particles.findings[is_observed]
        if findings[:, LOST].max() > _MOST_LOST * self.particles:
            worst = findings[:, LOST].argmax()
            message = (
                f"the paths of {findings[worst, LOST]:,.0f} of {self.particles:,} particles blow up or become "
                f"undefined before time {times[worst]:g}, and get no weight. Check the equations, or pass a smaller dt"
            )
            return Collapse(run.log_likelihood, 0.0, message)
        worst = findings[:, EFFECTIVE].argmin()
        effective = findings[worst, EFFECTIVE]
        return Collapse(run.log_likelihood, effective, self._describe_collapse(times[worst], effective))

    def _describe_collapse(self, time: float, effective: float) -> str:
        row = self.observed.series.loc[[time]].iloc[-1].dropna()
        observation = f"{listed(f'{name} = {y:g}' for name, y in row.items())} at time {time:g}"
        if effective:
            cause = f"{effective:.2g} of {self.particles:,} particles carry the weight, so its estimate is unreliable"
        else:
            cause = f"no particle can give {observation}"
        return (
            f"the particle filter collapses at {observation}, where {cause}. Check that observation, allow it "
            f"more error, or raise particles"
        )

    def explain_failure(self, points: Array) -> str:
        return self.nearest_collapse(points[-1], np.random.default_rng(0)).message

    def smoother(
        self, variant: Model, varied: Collection[str], times: Array, until: float
    ) -> Smoother | None:
        observed = self.observed.data.index.to_numpy()
        observed = observed[observed <= until]
        system = variant.system(varied)
        if not observed.size:
            deviations = initial_deviations(variant, self.initial_sd)
            return UncertainStart(system, deviations).draw if deviations else None
        timetable = Timetable.of(
            observed, self.process.compiled.windows, window_grid(times, system.windows_by_row)
        )
        extended = replace(self, process=with_counts_of(self.process, variant, varied))
        return functools.partial(extended._draw_history, timetable)

    def _draw_history(
        self, timetable: Timetable, points: Array, inputs: Array, rng: np.random.Generator
    ) -> History:
        """Run the filter once for each run of equal points, and follow some particles back through their ancestors."""
        firsts = np.flatnonzero(np.diff(points, axis=0).any(axis=1)) + 1
        lineages = []
        for paths in np.split(np.arange(len(points)), firsts):
            both = np.vstack([self._inputs_at(points[paths[0]]), inputs[:, paths[:1]]])
            lineages.append(self._lineages(both, timetable, len(paths), rng))
        pieces, memory = (np.concatenate(parts, axis=-1) for parts in zip(*lineages))
        model = self.observed.model
        fitted_counts = len(model.states) + np.arange(len(model.counts))
        return History(timetable.times, np.delete(pieces, fitted_counts, axis=1), memory)

    def _lineages(
        self, inputs: Array, timetable: Timetable, paths: int, rng: np.random.Generator
    ) -> tuple[Array, Array]:
        """Return the pieces along the ancestry of some last particles, and their memory; NaN if none is left."""
        size = self.process.compiled.size
        pieces = np.full((len(timetable.times), size, paths), np.nan)
        for _ in range(_ATTEMPTS):
            particles = self._new_particles(inputs, timetable, rng, keeps_paths=True)
            if not np.isfinite(self._run(particles, timetable, int(timetable.first_rows[-1])).log_likelihood):
                continue
            last = chosen = rng.integers(self.particles, size=paths)
            for stop in reversed(range(len(pieces))):
                chosen = particles.ancestors[stop, chosen]
                pieces[stop] = particles.pieces[stop][:, chosen]
            return pieces, particles.x[size:, last]
        return pieces, np.full((len(particles.x) - size, paths), np.nan)
