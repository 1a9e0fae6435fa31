"""Switches in time as a list, for the solvers that do not look for them as they go."""

import numpy as np

from epiuq.checks import Array, InputError
from epiuq.compiled.formula import Formula, formula
from epiuq.compiled.ode import Dynamics
from epiuq.compiled.stepping import MARGIN
from epiuq.model.algebra import TIME
from epiuq.model.switches import curved_switches

MAX_STOPS = 1_000_000
_SCAN = 2048  # points at which a curve's sign is looked at, beside the stops known so far


def known_stops(switches: Formula, inputs: Array, start: float, end: float) -> Array:
    """The switches that have a closed form, of all the samples in `inputs`, with `start` and `end`."""
    stops = [start]
    while stops[-1] < end:
        if len(stops) > MAX_STOPS:
            raise InputError(f"the equations switch more than {MAX_STOPS:,} times by t = {stops[-1]:g}")
        probe = stops[-1] + MARGIN * (stops[-1] + 1e-4 * end)
        times = switches(probe, (), inputs)
        stops.append(times[times >= probe].min(initial=end))
    return np.array(stops)


def _sign_changes(curves: Formula, inputs: Array, grid: Array) -> Array:
    signs = np.sign(curves(grid, (), inputs))
    rows, places = np.nonzero(signs[:, :-1] != signs[:, 1:])
    low = grid[places]
    high = grid[places + 1]
    for _ in range(60 if rows.size else 0):
        middle = (low + high) / 2
        unchanged = np.sign(curves(middle, (), inputs))[rows, np.arange(rows.size)] == signs[rows, places]
        low = np.where(unchanged, middle, low)
        high = np.where(unchanged, high, middle)
    return high[np.isfinite(signs[rows, places])]


def curved_stops(solver: Dynamics, inputs: Array, end: float) -> Array:
    """The switches that have no closed form. A curve is monotone between its turns, so they come first."""
    system = solver.system
    curves = curved_switches(system.drift + system.noise_terms, system.states)
    if not curves:
        return np.empty(0)
    grid = np.union1d(known_stops(solver.switches, inputs, 0.0, end), np.linspace(0, end, _SCAN))
    slopes = formula(tuple(curve.diff(TIME) for curve in curves), (), system.inputs)
    grid = np.union1d(grid, _sign_changes(slopes, inputs, grid))
    return np.unique(_sign_changes(formula(curves, (), system.inputs), inputs, grid))


def all_stops(solver: Dynamics, inputs: Array, end: float) -> Array:
    """From 0 to `end`, both included."""
    return np.union1d(known_stops(solver.switches, inputs, 0.0, end), curved_stops(solver, inputs, end))
