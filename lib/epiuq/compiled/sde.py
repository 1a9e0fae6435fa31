"""Paths of an Itô equation. Arrays are shaped as in `ode`."""

import functools
import itertools
import math
from typing import Any, NamedTuple

import numpy as np

from epiuq.checks import Array
from epiuq.compiled.formula import Formula, formula
from epiuq.compiled.machine import aligned
from epiuq.compiled.normals import STREAM_ROWS, seed_streams
from epiuq.compiled.ode import dynamics
from epiuq.compiled.sde_schemes import bounded_states, sde_steps
from epiuq.compiled.stops import MARGIN, curved_stops, known_stops
from epiuq.compiled.windows import sum_windows, window_grid
from epiuq.model.system import System

_MARGIN = 1e-7  # of a step; no error control would notice a stage on the wrong side of a switch
_CHUNK = 1024  # paths that are stepped together
_STRIDE = _CHUNK + 8  # rows a power of two apart would compete for the same lines of the cache


class Origin(NamedTuple):
    time: float
    states: Array


class _Chunk:
    """Paths on their way, each with its random stream."""

    def __init__(self, states: Array, inputs: Array, rng: np.random.Generator) -> None:
        self.size, self.paths = states.shape
        self._x = aligned(self.size + STREAM_ROWS, _STRIDE)
        self._x[:, : self.paths] = np.vstack([states, seed_streams(rng, self.paths)])
        self._p = aligned(len(inputs), _STRIDE)
        self._p[:, : self.paths] = inputs
        self.states = self._x[: self.size, : self.paths]

    def repeat(self, steps: Formula, count: int, t: float, h: float, margin: float) -> None:
        if count:
            steps.code(_STRIDE)((count, self.paths, t, h, margin), self._x, self._p, self._x)


class Stepper:
    """One scheme for one system."""

    def __init__(self, system: System, scheme: str) -> None:
        self.system = system
        self.scheme = scheme
        self.dynamics = dynamics(system)
        self._one, self._two = sde_steps(system, scheme)
        self.bounded = bounded_states(system)

    def __reduce__(self) -> tuple[Any, ...]:
        return stepper, (self.system, self.scheme)

    def paths(
        self,
        times: Array,
        inputs: Array,
        dt: float,
        rng: np.random.Generator,
        origin: Origin | None = None,
    ) -> Array:
        """Paths from the initial values, or from `origin`."""
        values = self.raw_paths(times, inputs, dt, rng, origin)
        self._return_to_zero(values, times, inputs)
        return self.dynamics.with_outputs(values, times, inputs)

    def raw_paths(
        self,
        times: Array,
        inputs: Array,
        dt: float,
        rng: np.random.Generator,
        origin: Origin | None = None,
        split: int | None = None,
    ) -> Array:
        """Without outputs, and with what steps have overshot zero.

        From one state of `rng`, a `split` of 1 and of 2 follow the same noise in steps of dt and dt/2.
        """
        solver = self.dynamics
        origin = origin or Origin(0.0, solver.start(inputs))
        grid = window_grid(times, solver.windows, origin.time)
        curved = curved_stops(solver, inputs[:, 0], times[-1])
        pieces = solver.allocate(grid, inputs.shape[1])
        rows = {time: row for row, time in enumerate(grid.tolist())}
        for first in range(0, inputs.shape[1], _CHUNK):
            own = slice(first, first + _CHUNK)
            chunk = _Chunk(origin.states[:, own], inputs[:, own], rng)
            known = known_stops(solver.switches, inputs[:, own], origin.time, times[-1])
            switches = np.union1d(curved, known)
            stops = np.union1d(grid, switches[switches >= origin.time]).tolist()
            for start, end in itertools.pairwise([origin.time, *stops]):
                self._cross(chunk, start, end, dt, split)
                if end in rows:
                    pieces[rows[end], : solver.size, own] = chunk.states
                    chunk.states[solver.counts] = 0
        return sum_windows(pieces, grid, times, solver.windows)

    def _cross(self, chunk: _Chunk, start: float, end: float, dt: float, split: int | None) -> None:
        """In equal steps. Two at a time take both normals of a pair."""
        steps = math.ceil((end - start) / dt * (1 - 1e-12)) * (split or 1)
        h = (end - start) / max(steps, 1)
        margin = _MARGIN * h + MARGIN * end
        pairs = 0 if split == 1 else steps // 2
        chunk.repeat(self._two, pairs, start, h, margin)
        chunk.repeat(self._one, steps - 2 * pairs, start + 2 * pairs * h, h, margin)

    def _return_to_zero(self, values: Array, times: Array, inputs: Array) -> None:
        """Take back what a last step overshot, from the states that the noise gave it to, so totals hold."""
        system = self.system
        size = len(system.states)
        for row in self.bounded:
            at, sample = np.nonzero(values[:, row] < 0)
            if not at.size:
                continue
            x = values[at, :size, sample].T
            shared = tuple(sum(g[row] * g[other] for g in system.diffusion) for other in range(size))
            inside = x.copy()
            inside[self.bounded] = np.abs(x[self.bounded])
            covariance = formula(shared, system.states, system.inputs)(times[at], inside, inputs[:, sample])
            with np.errstate(all="ignore"):
                x -= x[row] * np.nan_to_num(covariance / covariance[row], posinf=0, neginf=0)
            values[at, :size, sample] = x.T
        for row in self.bounded:
            values[:, row] = values[:, row].clip(0)


@functools.lru_cache(maxsize=128)
def stepper(system: System, scheme: str = "euler") -> Stepper:
    return Stepper(system, scheme)
