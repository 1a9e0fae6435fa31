"""Paths of an Itô equation: a compiled loop repeats one scheme's step. Arrays are shaped as in `ode`."""

import functools
import math
from typing import Any, NamedTuple

import numpy as np

from epiuq.checks import Array
from epiuq.compiled.cache import jit
from epiuq.compiled.calls import call
from epiuq.compiled.formula import LANES, formula
from epiuq.compiled.normals import fill_normals, seed_streams
from epiuq.compiled.ode import aligned, dynamics
from epiuq.compiled.sde_schemes import bounded_states, sde_step
from epiuq.compiled.stepping import MARGIN, load, next_switch, store
from epiuq.compiled.stops import curved_stops
from epiuq.compiled.windows import sum_windows, window_grid
from epiuq.model.system import System


class Origin(NamedTuple):
    time: float
    states: Array


class _March(NamedTuple):
    step: int
    switches: int
    dt: float
    draws: int  # normals summed in each increment
    split: int  # steps into which each step is divided; with `draws` the other way round, paths pair up
    noises: int
    inputs: Array
    starts: Array
    streams: Array
    grid: Array  # the origin, and then where the paths stop
    rows: Array  # where each stop is stored in `values`, or −1
    counts: Array
    values: Array
    p: Array
    work: Array
    switch_times: Array


@jit
def _march(run: _March) -> None:
    """Cross each stretch between stops and switches in equal steps."""
    increments = run.p[len(run.inputs) * LANES :]
    for block in range(len(run.streams)):
        x = run.work[0]
        y = run.work[1]
        load(run.inputs, block * LANES, LANES, run.p)
        load(run.starts, block * LANES, LANES, x)
        t = run.grid[0]
        for n in range(run.rows.size):
            end = run.grid[n + 1]
            while t < end:
                margin = MARGIN * (t + 1e-4 * end)
                stop = next_switch(run.switches, t + margin, end, run.p, run.switch_times)
                steps = math.ceil((stop - t) / run.dt * (1 - 1e-12)) * run.split
                h = (stop - t) / steps
                scale = math.sqrt(h / run.draws)
                for k in range(steps):
                    for draw in range(run.draws * run.noises):
                        row = increments[draw % run.noises * LANES :]
                        fill_normals(run.streams[block], scale, draw >= run.noises, row)
                    times = (t + k * h + margin, (t + (k + 1) * h) * (1 - MARGIN), h)
                    call(run.step, times, x, run.p, y)
                    x, y = y, x
                t = stop
            if run.rows[n] >= 0:
                store(x, block * LANES, LANES, run.counts, run.values[run.rows[n]])


class Stepper:
    """One scheme for one system."""

    def __init__(self, system: System, scheme: str) -> None:
        self.system = system
        self.scheme = scheme
        self.dynamics = dynamics(system)
        self.step = sde_step(system, scheme)
        self._bounded = bounded_states(system)

    def __reduce__(self) -> tuple[Any, ...]:
        return stepper, (self.system, self.scheme)

    def paths(
        self,
        times: Array,
        inputs: Array,
        dt: float,
        rng: np.random.Generator,
        origin: Origin | None = None,
        *,
        draws: int = 1,
        split: int = 1,
    ) -> Array:
        """From one `rng` state, `draws=2` and `split=2` follow the same noise in steps of dt and dt/2."""
        solver = self.dynamics
        origin = origin or Origin(0.0, solver.start(inputs))
        stored = window_grid(times, solver.windows, origin.time)
        curved = curved_stops(solver, inputs[:, 0], times[-1])
        stops = np.union1d(stored, curved[curved > origin.time])
        noises = len(self.system.diffusion)
        run = _March(
            step=self.step.address(LANES),
            switches=solver.switches.address(LANES),
            dt=float(dt),
            draws=draws,
            split=split,
            noises=noises,
            inputs=np.require(inputs, float, "CW"),
            starts=np.require(origin.states, float, "CW"),
            streams=seed_streams(rng, -(-inputs.shape[1] // LANES)),
            grid=np.append(origin.time, stops),
            rows=np.where(np.isin(stops, stored), np.searchsorted(stored, stops), -1),
            counts=solver.counts,
            values=solver.allocate(stored, inputs.shape[1]),
            p=aligned(1, (len(inputs) + noises) * LANES)[0],
            work=aligned(2, solver.size * LANES),
            switch_times=np.zeros(solver.switches.size * LANES),
        )
        _march(run)
        values = sum_windows(run.values, stored, times, solver.windows)
        self._return_to_zero(values, times, inputs)
        return solver.with_outputs(values, times, inputs)

    def _return_to_zero(self, values: Array, times: Array, inputs: Array) -> None:
        """Take back what a last step overshot, from the states that the noise gave it to, so totals hold."""
        system = self.system
        size = len(system.states)
        for row in self._bounded:
            at, sample = np.nonzero(values[:, row] < 0)
            if not at.size:
                continue
            x = values[at, :size, sample].T
            shared = tuple(sum(g[row] * g[other] for g in system.diffusion) for other in range(size))
            inside = x.copy()
            inside[self._bounded] = np.abs(x[self._bounded])
            covariance = formula(shared, system.states, system.inputs)(times[at], inside, inputs[:, sample])
            with np.errstate(all="ignore"):
                x -= x[row] * np.nan_to_num(covariance / covariance[row], posinf=0, neginf=0)
            values[at, :size, sample] = x.T
        for row in self._bounded:
            values[:, row] = values[:, row].clip(0)


@functools.lru_cache(maxsize=128)
def stepper(system: System, scheme: str = "euler") -> Stepper:
    return Stepper(system, scheme)
