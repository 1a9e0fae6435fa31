"""Monte Carlo for random inputs, Itô noise, or both."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from epiuq.checks import (
    Array,
    InputError,
    as_count,
    as_entropy,
    as_number,
    as_times,
    check_choice,
    check_memory,
    keeps_warnings,
)
from epiuq.compiled.formula import LANES
from epiuq.compiled.ode import Dynamics, dynamics
from epiuq.compiled.sde import SCHEMES, Stepper, stepper
from epiuq.distributions import SAMPLINGS, Distribution, as_distributions, draw
from epiuq.model.core import Model, check_model
from epiuq.parallel import run_tasks, stop_if_cancelled, thread_count
from epiuq.propagation.deterministic import as_rtol
from epiuq.propagation.tally import Bins, SampledForecast, Tally

REPLICATES = 16
MAX_SAMPLES = 2**32 - 1
PATH_BYTES = 400e6  # beyond this, histograms stand in for the paths
_HISTOGRAM_BYTES = 32e6
_TASK_SAMPLES = 2**15


@dataclass(frozen=True)
class _Job:
    """All that a task needs. Its random numbers depend on the seed and its index, never on who runs it."""

    solver: Dynamics | Stepper
    times: Array
    fixed: Array
    rows: list[int]
    random: dict[str, Distribution]
    sampling: str
    entropy: int
    accuracy: float  # rtol for an ODE, dt for an SDE
    floors: Array
    batch: int = LANES
    bins: Bins | None = None

    def generator(self, index: int) -> np.random.Generator:
        return np.random.default_rng([index, self.entropy])

    def inputs(self, draws: Array) -> Array:
        inputs = np.repeat(self.fixed, draws.shape[1], axis=1)
        inputs[self.rows] = draws
        return inputs

    def pilot(self, count: int) -> Array:
        return self.inputs(draw(self.random, count, "random", self.generator(0)))

    def simulate(self, inputs: Array, rng: np.random.Generator) -> Array:
        if isinstance(self.solver, Stepper):
            return self.solver.paths(self.times, inputs, self.accuracy, rng)
        return self.solver.solve(self.times, inputs, self.accuracy)

    def __call__(self, task: tuple[int, int]) -> Tally:
        index, count = task
        rng, tally = self.generator(index), Tally(self.floors, self.bins)
        draws = draw(self.random, count, self.sampling, rng)
        for first in range(0, count, self.batch):
            stop_if_cancelled()
            tally.add(self.simulate(self.inputs(draws[:, first : first + self.batch]), rng))
        return tally


def negative_floors(model: Model, starts: Array) -> Array:
    """Values below which a state is negative by more than the solver's error."""
    size = np.abs(starts[np.isfinite(starts)]).max(initial=0) or 1.0
    return np.array([-np.inf if state in model.signed else -1e-9 * size for state in model.states])


@keeps_warnings
def monte_carlo(
    model: Model,
    times: ArrayLike,
    random: Mapping[str, Distribution] | None = None,
    samples: int = 10_000,
    seed: int | None = None,
    dt: float | None = None,
    sampling: str = "random",
    executor: Any = None,
    *,
    scheme: str = "euler",
    rtol: float = 1e-6,
    keep_paths: bool | None = None,
) -> SampledForecast:
    """Sample the model under `random` parameters and initial values, and under its own noise.

    `sampling` is "random", "lhs" (Latin hypercube) or "sobol". Without noise, paths are solved to `rtol`.
    With noise, `scheme` is "euler" or "milstein", with steps of at most `dt`, chosen if not given.
    `executor` is a `concurrent.futures` executor or a Dask client; the result does not depend on it.

    >>> decay = eq.Model({"x": "-k*x"}, {"k": 1}, {"x": 1})
    >>> forecast = eq.monte_carlo(decay, [1], {"k": stats.uniform(0, 1)}, sampling="sobol", seed=1)
    >>> round(forecast.mean["x"].item(), 3)  # 1 - 1/e
    0.632
    """
    check_model(model)
    times, samples = as_times(times), as_count(samples, "samples", 2)
    random = as_distributions({} if random is None else random, model.inputs, "random")
    check_choice(sampling, SAMPLINGS, "sampling")
    check_choice(scheme, SCHEMES, "scheme")
    dt = None if dt is None else as_number(dt, "dt", positive=True)
    if not random and not model.noise:
        raise InputError("nothing is random: pass random=, give the model noise, or use solve")
    if samples > MAX_SAMPLES:
        raise InputError(f"samples is {samples:,}; the limit is {MAX_SAMPLES:,}")

    cells = len(times) * len(model.variables)
    keep = 8 * cells * samples <= PATH_BYTES if keep_paths is None else keep_paths
    bins = int(np.clip(_HISTOGRAM_BYTES / (4 * cells), 256, 4096))
    in_flight = cells * (2 * thread_count() + 2) * (16 * LANES + 4 * bins * (not keep))
    check_memory(
        in_flight + 8 * cells * samples * keep, "this run", "ask for fewer times, or do not keep paths"
    )

    system, fixed = model.system(random), model.input_values()
    rows = [model.inputs.index(name) for name in random]
    solver = stepper(system, scheme) if model.noise else dynamics(system)
    job = _Job(solver, times, fixed, rows, random, sampling, as_entropy(seed), as_rtol(rtol), np.empty(0))
    pilot = job.pilot(LANES)
    job = replace(job, floors=negative_floors(model, dynamics(system).start(pilot)))
    # A batch fits the processor's cache, and is short enough for an interrupt to be felt.
    batch = min(2**18 / cells, 2048)
    if isinstance(solver, Stepper):
        job = replace(job, accuracy=solver.choose_step(times[-1], pilot, dt))
        batch = min(batch, 2e8 / (len(model.states) * (1 + times[-1] / job.accuracy)))
    job = replace(job, batch=LANES * max(1, int(batch // LANES)))
    if not keep:
        job = replace(
            job, bins=Bins.around(job.simulate(job.pilot(max(job.batch, 128)), job.generator(0)), bins)
        )

    tasks = max(min(REPLICATES, samples), -(-samples // _TASK_SAMPLES))
    sizes = [(samples + index) // tasks for index in range(tasks)]
    total, replicates = Tally(job.floors, job.bins), Tally(np.empty(0))
    for tally in run_tasks(job, list(enumerate(sizes, start=1)), executor, "Monte Carlo"):
        total.merge(tally)
        if tally.count and sampling != "random":
            replicates.add(tally.mean[..., None]).batches.clear()
    # Stratified points are not independent, but the tasks' separately randomised designs are.
    error = (
        np.sqrt(replicates.squares / (replicates.count * (replicates.count - 1)))
        if replicates.count > 1
        else None
    )
    forecast = SampledForecast("Monte Carlo", times, model.variables, total, model.display, error)
    forecast.dt = job.accuracy if model.noise else None
    return forecast
