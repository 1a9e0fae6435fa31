"""A model's breakpoints as a list, for the solvers that do not look for them as they go."""

import numpy as np
import sympy as sp

from epiuq.checks import Array, InputError
from epiuq.engine.codegen.formula import Formula, formula
from epiuq.engine.ode.step_control import MARGIN
from epiuq.model.algebra import TIME
from epiuq.model.switches import implicit_switching_functions
from epiuq.model.system import System

MAX_BREAKPOINTS = 1_000_000
_SCAN = 2048  # points at which a curve's sign is looked at, beside the breakpoints known so far


def explicit_breakpoints(switches: Formula, inputs: Array, start: float, end: float) -> Array:
    """Return the breakpoints that have a closed form, of all samples in `inputs`, with `start` and `end`."""
    breakpoints = [start]
    while breakpoints[-1] < end:
        if len(breakpoints) > MAX_BREAKPOINTS:
            raise InputError(
                f"the equations switch more than {MAX_BREAKPOINTS:,} times by t = {breakpoints[-1]:g}"
            )
        probe = breakpoints[-1] + MARGIN * (breakpoints[-1] + 1e-4 * end)
        times = switches(probe, (), inputs)
        breakpoints.append(times[times >= probe].min(initial=end))
    return np.array(breakpoints)


def _bisect_sign_changes(functions: Formula, inputs: Array, grid: Array) -> Array:
    """Return the times at which any function changes sign, for any of inputs[input, sample]."""
    signs = np.sign(functions(grid[:, None], (), inputs[:, None]))
    rows, indices, samples = np.nonzero(signs[:, :-1] != signs[:, 1:])
    before = signs[rows, indices, samples]
    low = grid[indices]
    high = grid[indices + 1]
    for _ in range(60 if rows.size else 0):
        middle = (low + high) / 2
        unchanged = np.sign(functions(middle, (), inputs[:, samples]))[rows, np.arange(rows.size)] == before
        low = np.where(unchanged, middle, low)
        high = np.where(unchanged, high, middle)
    return high[np.isfinite(before)]


def implicit_breakpoints(system: System, switches: Formula, inputs: Array, end: float) -> Array:
    """Find the breakpoints that have no closed form, of all samples, by bisection between the functions' extrema."""
    functions = implicit_switching_functions(system.drift + system.noise_terms, system.states)
    if not functions:
        return np.empty(0)
    inputs = inputs.reshape(len(inputs), -1)
    is_used = [sp.Tuple(*functions).has(symbol) for symbol in system.inputs]
    _, distinct = np.unique(inputs[is_used], axis=1, return_index=True)
    inputs = inputs[:, distinct if distinct.size else [0]]
    grid = np.union1d(explicit_breakpoints(switches, inputs, 0.0, end), np.linspace(0, end, _SCAN))
    derivatives = formula(tuple(function.diff(TIME) for function in functions), (), system.inputs)
    grid = np.union1d(grid, _bisect_sign_changes(derivatives, inputs, grid))
    return np.unique(_bisect_sign_changes(formula(functions, (), system.inputs), inputs, grid))


def all_breakpoints(system: System, switches: Formula, inputs: Array, end: float) -> Array:
    """Return every breakpoint from 0 to `end`, both included."""
    return np.union1d(
        explicit_breakpoints(switches, inputs, 0.0, end), implicit_breakpoints(system, switches, inputs, end)
    )
