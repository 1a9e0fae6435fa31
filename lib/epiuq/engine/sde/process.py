"""An Itô equation as a Markov process: the steps of `Stepper`, taken from within compiled code."""

import itertools
import threading
from typing import Any, NamedTuple

import numpy as np
import sympy as sp

from epiuq.checks import Array
from epiuq.engine.blocks import BLOCK, STRIDE, load_block, seed_block, store_block
from epiuq.engine.codegen.calls import call
from epiuq.engine.codegen.jit import jit
from epiuq.engine.codegen.machine import aligned
from epiuq.engine.ode.breakpoints import all_breakpoints
from epiuq.engine.sde.normals import STREAM_ROWS
from epiuq.engine.sde.schedule import step_runs
from epiuq.engine.sde.step_size import Discretisation
from epiuq.model.switches import implicit_switching_functions, switch_times

_STEPS_AT_ONCE = 2**14  # after which an interrupt is felt
_INTERVAL, _START, _H, _REPEATS, _IN_PAIRS, _MARGIN = range(6)  # the columns of the runs


class _Workspace(NamedTuple):
    one_step: int  # this and the next are the addresses of formulas
    two_steps: int
    runs: Array  # each `StepRun`, after the start of the interval that it belongs to
    intervals: Array  # that first column
    rows: Array
    words: Array  # the last of those, as integers
    inputs: Array


@jit
def _advance(
    work: _Workspace,
    x: Array,
    paths: tuple[int, int],
    inputs: Array,
    start: float,
    end: float,
    key: Any,
    cancelled: Array,
) -> bool:
    first_run = np.searchsorted(work.intervals, start)
    for first in range(paths[0], paths[1], BLOCK):
        lanes = min(BLOCK, paths[1] - first)
        load_block(x, first, lanes, work.rows)
        load_block(inputs, first, lanes, work.inputs)
        seed_block(key, first, lanes, work.words)
        for run in work.runs[first_run:]:
            if run[_INTERVAL] >= end:
                break
            steps = work.two_steps if run[_IN_PAIRS] else work.one_step
            span = run[_H] * (1 + run[_IN_PAIRS])
            for done in range(0, int(run[_REPEATS]), _STEPS_AT_ONCE):
                if cancelled[0]:
                    return False
                repeats = min(run[_REPEATS] - done, _STEPS_AT_ONCE)
                scalars = (repeats, float(lanes), run[_START] + done * span, run[_H], run[_MARGIN])
                call(steps, scalars, work.rows, work.inputs, work.rows)
        store_block(work.rows, first, lanes, x)
    return False


class ItoProcess:
    """It is a `MarkovProcess` whose paths all have the same inputs. A path that fails becomes infinite or NaN."""

    entry = staticmethod(_advance)

    def __init__(self, discretisation: Discretisation) -> None:
        self.discretisation = discretisation
        self.dt = discretisation.dt
        self.compiled = discretisation.stepper.compiled
        self.bounded = discretisation.stepper.bounded
        system = self.compiled.system
        terms = system.drift + system.noise_terms
        timing = sp.Tuple(
            *switch_times(terms, system.states), *implicit_switching_functions(terms, system.states)
        )
        self._moves_a_switch = np.array([timing.has(symbol) for symbol in system.inputs], bool)
        self._local = threading.local()

    def __reduce__(self) -> tuple[Any, ...]:
        return ItoProcess, (self.discretisation,)

    def start(self, inputs: Array) -> Array:
        """Return the paths at t = 0."""
        return self.compiled.start(inputs)

    def workspace(self, inputs: Array, stops: Array) -> _Workspace:
        """Return this thread's work arrays. The steps are planned anew only if a switch or a stop has moved."""
        plan = inputs[self._moves_a_switch].tobytes(), stops.tobytes()
        if getattr(self._local, "plan", None) != plan:
            self._local.workspace = self._new_workspace(inputs, stops)
            self._local.plan = plan
        return self._local.workspace

    def _new_workspace(self, inputs: Array, stops: Array) -> _Workspace:
        stepper, dt = self.discretisation
        switches = all_breakpoints(stepper.system, self.compiled.switches, inputs, stops[-1])
        planned = []
        for start, end in itertools.pairwise([0.0, *stops.tolist()]):
            within = switches[(switches > start) & (switches < end)]
            for run in step_runs(start, end, within, dt):
                planned.append((start, run.start, run.h, run.repeats, run.in_pairs, run.margin))
        runs = np.array(planned, float).reshape(-1, _MARGIN + 1)
        rows = aligned(self.compiled.size + STREAM_ROWS, STRIDE)
        return _Workspace(
            one_step=stepper.one_step.address(STRIDE),
            two_steps=stepper.two_steps.address(STRIDE),
            runs=runs,
            intervals=runs[:, _INTERVAL].copy(),
            rows=rows,
            words=rows[-STREAM_ROWS:].view(np.uint64),
            inputs=aligned(len(inputs), STRIDE),
        )

    def describe_fault(self, workspace: Any, inputs: Array) -> str:
        """Return nothing, since no step reports a fault."""
        return ""
