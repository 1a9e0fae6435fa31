"""A model without noise as a difference equation, such as x_{n+1} = x_n + dt f(n dt, x_n).

The step is part of that model, so neither reports nor switches shorten it. Between two steps, a path is a
straight line.
"""

from dataclasses import replace

import numpy as np
import sympy as sp

from epiuq.checks import Array
from epiuq.engine.ode.system import compile_system
from epiuq.engine.sde.paths import stepper
from epiuq.engine.windows import sum_windows, window_grid
from epiuq.model.system import System

_SAME_TIME = 1e-9  # of a step


def difference_paths(system: System, scheme: str, dt: float, times: Array, inputs: Array) -> Array:
    """Iterate the scheme for each column of `inputs`, and return values[time, variable, sample]."""
    compiled = compile_system(system)
    grid = window_grid(times, compiled.windows)
    before = np.floor(grid / dt + _SAME_TIME)
    after = np.ceil(grid / dt - _SAME_TIME)
    steps = np.union1d(before, after)
    silent = replace(system, diffusion=((sp.S.Zero,) * compiled.size,))
    iterates = stepper(silent, scheme).iterates(steps, inputs, dt)
    earlier = iterates[np.searchsorted(steps, before)]
    later = iterates[np.searchsorted(steps, after)]
    pieces = compiled.allocate(grid, inputs.shape[1])
    states = pieces[:, : compiled.size]
    with np.errstate(invalid="ignore"):
        states[:] = earlier + (grid / dt - before)[:, None, None] * (later - earlier)
        states[:, compiled.counts] = np.diff(states[:, compiled.counts], axis=0, prepend=0)
    return compiled.with_outputs(sum_windows(pieces, grid, times, compiled.windows), times, inputs)
