"""Paths of an Itô equation in fixed steps, on chunks of SIMD lanes.

Inputs are shaped (input, sample), and results (time, variable, sample).
"""

import functools
import itertools
from typing import Any

import numpy as np

from epiuq.checks import Array
from epiuq.engine.codegen.formula import Formula, formula
from epiuq.engine.codegen.machine import aligned
from epiuq.engine.history import History, Recording
from epiuq.engine.ode.breakpoints import explicit_breakpoints, implicit_breakpoints
from epiuq.engine.ode.system import compile_system
from epiuq.engine.sde.normals import STREAM_ROWS, seed_streams
from epiuq.engine.sde.schedule import STEP_MARGIN, StepRun, step_runs
from epiuq.engine.sde.schemes import bounded_states, sde_steps
from epiuq.model.system import System
from epiuq.parallel import stop_if_cancelled

_MIXER = np.uint64(0x9E3779B97F4A7C15)  # odd, so that multiplying by it turns a seed into another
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
        self._second: Array | None = None

    def repeat(self, steps: Formula, count: int, t: float, span: float, h: float, margin: float) -> None:
        """Run a formula `count` times from time t, where each run covers `span` in steps of h."""
        at_once = max(1, _OPERATIONS_AT_ONCE // (len(steps.operations) * _CHUNK))
        for done in range(0, count, at_once):
            stop_if_cancelled()
            scalars = (min(at_once, count - done), self.paths, t + done * span, h, margin)
            steps.code(_STRIDE)(scalars, self._x, self._p, self._x)

    def take(self, run: StepRun, steps: Formula) -> None:
        """Take a run of steps. Extra ones draw from a second stream, and leave the first where it was."""
        stream = self._x[self.size :, : self.paths].view(np.uint64)
        if run.is_extra:
            if self._second is None:
                self._second = stream * _MIXER
            first = stream.copy()
            stream[:] = self._second
        self.repeat(steps, run.repeats, run.start, run.h * (1 + run.in_pairs), run.h, run.margin)
        if run.is_extra:
            self._second = stream.copy()
            stream[:] = first


class Stepper:
    """One scheme for one system."""

    def __init__(self, system: System, scheme: str) -> None:
        self.system = system
        self.scheme = scheme
        self.compiled = compile_system(system)
        self.one_step, self.two_steps = sde_steps(system, scheme)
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
        intervals = list(itertools.pairwise([origin, *recording.ahead.tolist()]))
        for first in range(0, inputs.shape[1] if intervals else 0, _CHUNK):
            own = slice(first, first + _CHUNK)
            chunk = _Chunk(starts[:, own], inputs[:, own], rng)
            known = explicit_breakpoints(solver.switches, inputs[:, own], origin, times[-1])
            implicit = implicit_breakpoints(self.system, solver.switches, inputs[:, own], times[-1])
            switches = np.union1d(implicit, known)
            for piece, (start, end) in zip(recording.pieces, intervals):
                within = switches[switches.searchsorted(start, "right") : switches.searchsorted(end)]
                for run in step_runs(start, end, within, dt, split):
                    chunk.take(run, self.two_steps if run.in_pairs else self.one_step)
                piece[:, own] = chunk.states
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
                chunk.repeat(self.one_step, int(wanted - done), done * dt, dt, dt, STEP_MARGIN * dt)
                iterates[row, :, own] = chunk.states
        return iterates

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
