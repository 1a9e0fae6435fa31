"""Paths of an Itô equation in fixed steps, on chunks of SIMD lanes.

Inputs are shaped (input, sample), and results (time, variable, sample).
"""

import functools
import itertools
import math
from typing import Any

import numpy as np

from epiuq.checks import Array
from epiuq.engine.codegen.formula import Formula, formula
from epiuq.engine.codegen.machine import aligned
from epiuq.engine.history import History, Recording
from epiuq.engine.ode.breakpoints import explicit_breakpoints, implicit_breakpoints
from epiuq.engine.ode.step_control import MARGIN
from epiuq.engine.ode.system import compile_system
from epiuq.engine.sde.normals import STREAM_ROWS, seed_streams
from epiuq.engine.sde.schemes import bounded_states, sde_steps
from epiuq.model.system import System
from epiuq.parallel import stop_if_cancelled

_MARGIN = 1e-7  # of a step; no error control would notice a stage on the wrong side of a switch
_CHUNK = 1024  # paths that are stepped together
_OPERATIONS_AT_ONCE = 2**29  # a fraction of a second's work, after which an interrupt is felt
_STRIDE = _CHUNK + 8  # rows a power of two apart would compete for the same lines of the cache


class _Chunk:
    """Paths on their way, each with its random stream."""

    def __init__(self, states: Array, inputs: Array, rng: np.random.Generator) -> None:
        self.size, self.paths = states.shape
        self._x = aligned(self.size + STREAM_ROWS, _STRIDE)
        self._x[:, : self.paths] = np.vstack([states, seed_streams(rng, self.paths)])
        self._p = aligned(len(inputs), _STRIDE)
        self._p[:, : self.paths] = inputs
        self.states = self._x[: self.size, : self.paths]

    def repeat(self, steps: Formula, count: int, t: float, span: float, h: float, margin: float) -> None:
        """Run a formula `count` times from time t, where each run covers `span` in steps of h."""
        at_once = max(1, _OPERATIONS_AT_ONCE // (len(steps.operations) * _CHUNK))
        for done in range(0, count, at_once):
            stop_if_cancelled()
            scalars = (min(at_once, count - done), self.paths, t + done * span, h, margin)
            steps.code(_STRIDE)(scalars, self._x, self._p, self._x)


class Stepper:
    """One scheme for one system."""

    def __init__(self, system: System, scheme: str) -> None:
        self.system = system
        self.scheme = scheme
        self.compiled = compile_system(system)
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
        history: History | None = None,
    ) -> Array:
        """Simulate paths from the initial values or on from their history, and add the outputs."""
        values = self.raw_paths(times, inputs, dt, rng, history)
        self._project_to_zero(values, times, inputs)
        return self.compiled.with_outputs(values, times, inputs)

    def raw_paths(
        self,
        times: Array,
        inputs: Array,
        dt: float,
        rng: np.random.Generator,
        history: History | None = None,
        split: int | None = None,
    ) -> Array:
        """Simulate paths without outputs, leaving in place whatever a step has overshot zero by.

        From one state of `rng`, a `split` of 1 and of 2 follow the same noise in steps of dt and dt/2.
        """
        solver = self.compiled
        recording = Recording(solver, times, inputs.shape[1], history)
        origin = recording.origin
        starts = history.pieces[-1].copy() if history else solver.start(inputs)
        starts[solver.counts] = 0
        rows = {time: row for row, time in enumerate(recording.ahead.tolist())}
        for first in range(0, inputs.shape[1] if rows else 0, _CHUNK):
            own = slice(first, first + _CHUNK)
            chunk = _Chunk(starts[:, own], inputs[:, own], rng)
            known = explicit_breakpoints(solver.switches, inputs[:, own], origin, times[-1])
            implicit = implicit_breakpoints(self.system, solver.switches, inputs[:, own], times[-1])
            switches = np.union1d(implicit, known)
            breakpoints = np.union1d(recording.ahead, switches[switches > origin]).tolist()
            for start, end in itertools.pairwise([origin, *breakpoints]):
                self._advance(chunk, start, end, dt, split)
                if end in rows:
                    recording.pieces[rows[end], :, own] = chunk.states
                    chunk.states[solver.counts] = 0
        return recording.values()

    def iterates(self, steps: Array, inputs: Array, dt: float) -> Array:
        """Return the states after each of these numbers of whole steps, for a system whose noise is zero."""
        starts = self.compiled.start(inputs)
        iterates = np.empty((len(steps), *starts.shape))
        for first in range(0, inputs.shape[1], _CHUNK):
            own = slice(first, first + _CHUNK)
            chunk = _Chunk(starts[:, own], inputs[:, own], np.random.default_rng(0))
            for row, (done, wanted) in enumerate(itertools.pairwise([0, *steps])):
                chunk.repeat(self._one, int(wanted - done), done * dt, dt, dt, _MARGIN * dt)
                iterates[row, :, own] = chunk.states
        return iterates

    def _advance(self, chunk: _Chunk, start: float, end: float, dt: float, split: int | None) -> None:
        """Go from `start` to `end` in equal steps. Two at a time use both normals of a Box-Muller pair."""
        steps = math.ceil((end - start) / dt * (1 - 1e-12)) * (split or 1)
        h = (end - start) / max(steps, 1)
        margin = _MARGIN * h + MARGIN * end
        pairs = 0 if split == 1 else steps // 2
        chunk.repeat(self._two, pairs, start, 2 * h, h, margin)
        chunk.repeat(self._one, steps - 2 * pairs, start + 2 * pairs * h, h, h, margin)

    def _project_to_zero(self, values: Array, times: Array, inputs: Array) -> None:
        """Take back what a last step overshot, from the states that the noise gave it to, so totals hold."""
        system = self.system
        size = len(system.states)
        for row in self.bounded:
            at, sample = np.nonzero(values[:, row] < 0)
            if not at.size:
                continue
            x = values[at, :size, sample].T
            covariances = tuple(sum(g[row] * g[other] for g in system.diffusion) for other in range(size))
            inside = x.copy()
            inside[self.bounded] = np.abs(x[self.bounded])
            covariance = formula(covariances, system.states, system.inputs)(
                times[at], inside, inputs[:, sample]
            )
            with np.errstate(all="ignore"):
                regression = covariance / covariance[row]
            # Where a state has no noise of its own, it was the drift that overshot, and nothing is handed back.
            x -= x[row] * np.where(np.isfinite(regression), regression, 0)
            values[at, :size, sample] = x.T
        for row in self.bounded:
            values[:, row] = values[:, row].clip(0)


@functools.lru_cache(maxsize=128)
def stepper(system: System, scheme: str = "euler") -> Stepper:
    return Stepper(system, scheme)
