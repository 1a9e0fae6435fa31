"""Running many paths in bounded memory: tasks that any machine can run, and the tally of their results.

The inputs, the history and the noise of a task each have a random stream of their own, so a change in one
leaves the draws of the others as they were.
"""

import functools
import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np

from epiuq.checks import Array, InputError, check_memory
from epiuq.engine import LANES, PILOT_PATHS, WIDE_LANES, History, compile_system
from epiuq.model.core import Model
from epiuq.parallel import run_tasks, stop_if_cancelled, thread_count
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

    def of_paths(self, numbers: range, streams: Streams) -> Array:
        """Return the values for one task, shaped (name, path)."""

    def typical(self, count: int, streams: Streams) -> Array:
        """Return values that stand for those of all the paths, shaped (name, count)."""


@dataclass(frozen=True)
class DrawnInputs:
    """Inputs that each task draws for itself."""

    random: RandomInputs
    sampling: str

    @property
    def names(self) -> tuple[str, ...]:
        return self.random.names

    @property
    def is_stratified(self) -> bool:
        return self.sampling != "random"

    def of_paths(self, numbers: range, streams: Streams) -> Array:
        return self.random.draw(len(numbers), self.sampling, streams)

    def typical(self, count: int, streams: Streams) -> Array:
        return self.random.draw(count, "random", streams)


@dataclass(frozen=True)
class ListedInputs:
    """Inputs that are known beforehand: path i has column i of values[name, path]."""

    names: tuple[str, ...]
    values: Array
    is_stratified = False

    def of_paths(self, numbers: range, streams: Streams) -> Array:
        return self.values[:, numbers.start : numbers.stop]

    def typical(self, count: int, streams: Streams) -> Array:
        return self.values[:, np.arange(count) * self.values.shape[1] // count]


class Outcome(NamedTuple):
    tally: Tally
    standard_error: Array | None  # of the mean, if the paths are not independent
    dt: float | None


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
    replicates = means.summary.size
    if replicates < 2:
        return total, None
    return total, np.sqrt(means.summary.squares / (replicates * (replicates - 1)))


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
    return Outcome(*_gather(experiment, tasks, inputs.is_stratified, executor), simulator.dt)
