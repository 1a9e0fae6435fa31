"""Running many paths in bounded memory: tasks that any machine can run, and the tally of their results.

The inputs, the history and the noise of a task each have a random stream of their own, so a change in one
leaves the draws of the others as they were.
"""

import functools
import itertools
import math
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Protocol, Self

import numpy as np
import pandas as pd

from epiuq.checks import Array, InputError, check_choice, check_memory
from epiuq.distributions import SAMPLINGS
from epiuq.engine import LANES, PILOT_PATHS, WIDE_LANES, History, compile_system
from epiuq.model.core import Model
from epiuq.parallel import run_tasks, stop_if_cancelled, thread_count
from epiuq.propagation.design import Design, Noise
from epiuq.propagation.deterministic import negative_floors
from epiuq.propagation.simulators import Simulator, Stepping, simulator_for
from epiuq.propagation.tally import Bins, Tally
from epiuq.random_inputs import RandomInputs
from epiuq.streams import Streams

REPLICATES = 16  # separately randomised designs, whose scatter gives a stratified mean's error
PATH_BYTES = 400e6  # beyond this, histograms stand in for the paths
_HISTOGRAM_BYTES = 32e6
_SMALLEST_TASK = 2 * WIDE_LANES  # samples
_LARGEST_TASK = 2**15

# From the paths' numbers and their inputs[input, path] to a past that is conditioned on data.
DrawHistory = Callable[[Array, Array, np.random.Generator], History]


class Inputs(Protocol):
    """The values of the inputs that differ between paths."""

    @property
    def names(self) -> tuple[str, ...]:
        """The inputs that differ."""

    @property
    def is_stratified(self) -> bool:
        """Whether each task is a design of its own, whose paths are not independent."""

    @property
    def design(self) -> Design:
        """What is known of them before they are drawn."""

    def of_paths(self, numbers: range, streams: Streams) -> Array:
        """Return the values for one task, shaped (name, path)."""

    def typical(self, count: int, streams: Streams) -> Array:
        """Return values that stand for those of all the paths, shaped (name, count)."""


@dataclass(frozen=True)
class DrawnInputs:
    """Inputs that each task draws for itself."""

    random: RandomInputs
    sampling: str
    table_orders: list[Array | None]

    @classmethod
    def of(cls, random: RandomInputs, sampling: str, samples: int, streams: Streams) -> Self:
        """Prepare the draws of so many paths."""
        check_choice(sampling, SAMPLINGS, "sampling")
        return cls(random, sampling, random.table_orders(samples, streams.branch("tables")))

    @property
    def design(self) -> Design:
        tabled = tuple(self.random.tabled)
        axes = [name for name in self.names if name not in tabled and self.sampling == "sobol"]
        return Design(marginals=self.random.marginals, tabled=tabled, sobol_axes=tuple(axes))

    @property
    def names(self) -> tuple[str, ...]:
        return self.random.names

    @property
    def is_stratified(self) -> bool:
        return self.sampling != "random"

    def of_paths(self, numbers: range, streams: Streams) -> Array:
        return self.random.of_paths(numbers, self.sampling, self.table_orders, streams)

    def typical(self, count: int, streams: Streams) -> Array:
        return self.random.draw(count, "random", streams)


@dataclass(frozen=True)
class ListedInputs:
    """Inputs that are known beforehand: path i has column i of values[name, path]."""

    names: tuple[str, ...]
    values: Array
    design: Design = field(default_factory=Design)
    is_stratified = False

    def of_paths(self, numbers: range, streams: Streams) -> Array:
        return self.values[:, numbers.start : numbers.stop]

    def typical(self, count: int, streams: Streams) -> Array:
        return self.values[:, np.arange(count) * self.values.shape[1] // count]


class Outcome(NamedTuple):
    tally: Tally
    standard_error: Array | None  # of the mean, if the paths are not independent
    dt: float | None
    design: Design


@dataclass(frozen=True)
class _Draws:
    """One task's values of the inputs, drawn when they are needed.

    Its pickle holds the values and no distribution, so another process cannot use a different one. scipy, for
    one, unpickles every `Normal` as the standard normal.
    """

    values: Callable[[], Array]

    def __reduce__(self) -> tuple[Any, ...]:
        return _Draws, (functools.partial(np.asarray, self.values()),)


class _Task(NamedTuple):
    paths: range
    draws: _Draws
    streams: Streams


@dataclass(frozen=True)
class _Experiment:
    """All that a task needs, on any machine."""

    times: Array
    fixed: Array  # the model's own inputs, shaped (input, 1)
    rows: list[int]  # of the inputs that differ
    simulator: Simulator
    draw_history: DrawHistory | None
    floors: Array
    bins: Bins | None

    def run(self, task: _Task) -> Tally:
        drawn = task.draws.values()
        past = task.streams.generator("history")
        noise = task.streams.generator("noise")
        tally = Tally(self.floors, self.bins)
        tally.inputs += [] if self.bins else [drawn]
        batch = self.simulator.batch(self.times)
        for first in range(0, len(task.paths), batch):
            stop_if_cancelled()
            inputs = _filled(self.fixed, self.rows, drawn[:, first : first + batch])
            numbers = task.paths.start + first + np.arange(inputs.shape[1])
            history = self.draw_history(numbers, inputs, past) if self.draw_history else None
            values, fault = self.simulator.paths(self.times, inputs, noise, history)
            if fault and not self.rows:  # no bad draw is to blame, so the model is
                raise InputError(fault)
            tally.add(values, numbers, fault)
        return tally


def _filled(fixed: Array, rows: list[int], drawn: Array) -> Array:
    inputs = np.repeat(fixed, drawn.shape[1], axis=1)
    inputs[rows] = drawn
    return inputs


def histogram_bins(cells: int, samples: int, keep_paths: bool | None) -> int:
    """Return the bins of each histogram, or zero if the paths are kept. Refuse a run that cannot fit."""
    keep = 8 * cells * samples <= PATH_BYTES if keep_paths is None else keep_paths
    bins = 0 if keep else int(np.clip(_HISTOGRAM_BYTES / (4 * cells), 256, 4096))
    in_flight = cells * (2 * thread_count() + 2) * (16 * WIDE_LANES + 4 * bins)
    kept = 8 * cells * samples if keep else 0
    check_memory(in_flight + kept, "this run", "ask for fewer times, or do not keep paths")
    return bins


def _tasks(inputs: Inputs, samples: int, has_history: bool, streams: Streams) -> list[_Task]:
    """Cut the paths into tasks. A history is costly, so then even a few paths are worth a task."""
    worthwhile = samples if inputs.is_stratified or has_history else math.ceil(samples / _SMALLEST_TASK)
    count = max(min(REPLICATES, worthwhile), math.ceil(samples / _LARGEST_TASK))
    ends = [samples * index // count for index in range(count + 1)]
    tasks = []
    for number, span in enumerate(itertools.pairwise(ends), start=1):  # the pilot has the streams of number 0
        paths, branch = range(*span), streams.branch(number)
        draws = _Draws(functools.partial(inputs.of_paths, paths, branch.branch("inputs")))
        tasks.append(_Task(paths, draws, branch))
    return tasks


def _designed(inputs: Inputs, tasks: list[_Task], drawn: list[Array]) -> Design:
    """Add to the inputs' design what the tasks drew, if that was kept."""
    ends = tuple(task.paths.stop for task in tasks) if inputs.is_stratified else ()
    table = pd.DataFrame(np.hstack(drawn).T, columns=list(inputs.names)) if drawn else pd.DataFrame()
    return replace(inputs.design, inputs=table, replicate_ends=ends)


def design_without_paths(inputs: Inputs, samples: int, streams: Streams) -> Design:
    """Draw the inputs that `run_experiment` would, for paths that are made in some other way."""
    tasks = _tasks(inputs, samples, False, streams)
    return _designed(inputs, tasks, [task.draws.values() for task in tasks])


def _gather(
    experiment: _Experiment, tasks: list[_Task], is_stratified: bool, executor: Any
) -> tuple[Tally, Array | None]:
    """Run the tasks and merge their tallies. Stratified points get a standard error from the tasks' scatter."""
    total = Tally(experiment.floors, experiment.bins)
    means = Tally(np.empty(0))
    for tally in run_tasks(experiment.run, tasks, executor, "simulating"):
        total.merge(tally)
        if tally.summary.size and is_stratified:
            means.add(tally.summary.mean[..., None]).batches.clear()
    return total, means.summary.standard_error


def _noise(
    model: Model, stepping: Stepping, dt: float | None, times: Array, tasks: list[_Task]
) -> Noise | None:
    if not (model.noise or stepping.jumps):
        return None
    source = stepping.jumps, dt is None, tuple(model.noise), len(tasks)
    steps: Hashable = dt
    if dt and not stepping.jumps:  # Itô steps divide each interval evenly
        steps = tuple(np.ceil(np.diff(times, prepend=0) / dt * (1 - 1e-12)))
    return Noise(tasks[0].streams.entropy, source, steps, dt, is_dt_given=stepping.dt is not None)


def run_experiment(
    model: Model,
    times: Array,
    inputs: Inputs,
    stepping: Stepping,
    samples: int,
    streams: Streams,
    *,
    draw_history: DrawHistory | None = None,
    bin_count: int = 0,
    executor: Any = None,
) -> Outcome:
    """Simulate all the samples, and tally them in histograms of `bin_count` bins or else keep their paths."""
    fixed = model.input_values()
    rows = [model.inputs.index(name) for name in inputs.names]
    pilot_streams = streams.branch(0)

    def pilot(count: int) -> Array:
        return _filled(fixed, rows, inputs.typical(count, pilot_streams))

    typical = pilot(PILOT_PATHS)
    simulator = simulator_for(model, inputs.names, stepping, times, typical, samples)
    bins = None
    if bin_count:
        count = max(simulator.batch(times), 2 * LANES)
        trial = simulator.paths(times, pilot(count), pilot_streams.generator("noise"), None)
        bins = Bins.around(trial.values, bin_count)
    floors = negative_floors(model, compile_system(model.system(inputs.names)).start(typical))
    experiment = _Experiment(times, fixed, rows, simulator, draw_history, floors, bins)
    tasks = _tasks(inputs, samples, draw_history is not None, streams)
    tally, standard_error = _gather(experiment, tasks, inputs.is_stratified, executor)
    design = _designed(inputs, tasks, tally.inputs)
    tally.inputs.clear()
    noise = _noise(model, stepping, simulator.dt, times, tasks)
    return Outcome(tally, standard_error, simulator.dt, replace(design, noise=noise))
