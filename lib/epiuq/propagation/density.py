"""The density of a solution, by the transformation of random variables.

Hold all inputs fixed but a continuous one, θ. The solution at one time is then a function x(θ), whose density is

    f(y) = Σ p(θ) / |x'(θ)|,   summed over all θ with x(θ) = y.

Averaging that over the other inputs gives the density of the solution. To find every such θ, the model is solved
at nodes along θ, and the probability between two nodes is spread evenly between their solutions. The nodes are
shifted at random from line to line, so the steps that this leaves average out.
"""

import functools
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike
from scipy import special

from epiuq.checks import (
    Array,
    InputError,
    as_entropy,
    as_times,
    check_choice,
    check_memory,
    listed,
    quoted,
    warn,
)
from epiuq.distributions import unit_points
from epiuq.engine import CompiledSystem, compile_system, jit, jitable
from epiuq.model.core import Model, check_model, check_not_assigned
from epiuq.parallel import run_tasks, stop_if_cancelled
from epiuq.random_inputs import Random, RandomInputs, as_random
from epiuq.streams import Streams

_RTOL = 1e-9
_FLAT = 10 * _RTOL  # a relative change between two nodes that may be the solver's error
_REACH = 5.0  # normal scores; the probability beyond them is under one in a million
_REPLICATES = 8
_PILOT_POINTS = 512
_FIRST_NODES = 64
_FIRST_LINES = 128  # in each replicate
_LINES_OF_ONE_INPUT = 2  # they differ only by their shifts, so nodes are worth more
_MOST_NODES = 2**15
_PLATEAU = 1 / 512  # of the nodes, over which a solution must be flat to sit at one value
_MOST_SOLUTIONS = 2**21
_BATCH_VALUES = 2**21
_GOAL = 0.003  # for each of the two errors, as a fraction of the peak
_TOLERATED = 0.02
_NEGLIGIBLE = 1e-3  # a probability
_FEWEST_VALUES = 401
_MOST_VALUES = 2001
_AT_ONE_VALUE, _FAILED = range(2)  # the columns of the probability that has no density


@jitable
def _add_evenly(mass: float, start: float, end: float, values: Array, density: Array, place: int) -> int:
    """Spread a probability between two solutions. `place` is an index into `values` near them, and is returned."""
    low = min(start, end)
    high = max(start, end)
    while place > 0 and values[place - 1] >= low:
        place -= 1
    while place < values.size and values[place] < high:
        density[place] += mass / (high - low) if values[place] >= low else 0.0
        place += 1
    return place


@jitable
def _is_on_plateau(x: Array, node: int, stride: int) -> bool:
    """Tell whether a cell is flat, and stays so on one side. Beside an extremum, a narrow cell only seems flat."""
    reach = int(_PLATEAU * x.size)
    tolerance = _FLAT * abs(x[node])
    before = x[max(node - reach, 0)]
    after = x[min(node + reach, x.size - 1)]
    stays_flat = min(abs(before - x[node]), abs(after - x[node])) <= tolerance
    return stays_flat and abs(x[node + stride] - x[node]) <= tolerance


@jitable
def _add_line(
    x: Array, probabilities: Array, stride: int, values: Array, density: Array, lost: Array
) -> None:
    """Add the solutions x along one line. A cell in which they turn is split at the vertex of a parabola."""
    place = 0
    for node in range(0, x.size - stride, stride):
        start = x[node]
        end = x[node + stride]
        mass = probabilities[node + stride] - probabilities[node]
        rise_before = start - x[max(node - stride, 0)]
        rise_after = x[min(node + 2 * stride, x.size - 1)] - end
        curvature = (rise_after - rise_before) / 4
        vertex = 0.5 - (end - start) / (2 * curvature) if rise_before * rise_after < 0 else 0.0
        if not abs(end - start) < np.inf:
            lost[_FAILED] += mass
        elif 0 < vertex < 1 and abs(curvature) > _FLAT * abs(start):
            extreme = start - curvature * vertex**2
            place = _add_evenly(mass * vertex, start, extreme, values, density, place)
            place = _add_evenly(mass * (1 - vertex), extreme, end, values, density, place)
        elif _is_on_plateau(x, node, stride):
            lost[_AT_ONE_VALUE] += mass
        else:
            place = _add_evenly(mass, start, end, values, density, place)


@jit
def _spread(
    solutions: Array, probabilities: Array, stride: int, values: Array, density: Array, lost: Array
) -> None:
    """Add the lines of solutions[time, line, node] to density[time, value], using every `stride`-th node."""
    for time in range(solutions.shape[0]):
        for line in range(solutions.shape[1]):
            _add_line(solutions[time, line], probabilities[line], stride, values, density[time], lost[time])


class _Estimate(NamedTuple):
    density: Array  # (time, value)
    coarse: Array  # the same from every second node
    lost: Array  # (time, cause)


@dataclass(frozen=True)
class _Map:
    """From the unit cube of the inputs to one variable at some times."""

    model: Model
    random: RandomInputs
    variable: str
    times: Array

    @functools.cached_property
    def _solver(self) -> CompiledSystem:
        return compile_system(self.model.system(self.random.names))

    def at(self, points: Array) -> Array:
        """Solve at points[input, point], and return the variable shaped (time, point)."""
        inputs = self.model.input_values(dict(zip(self.random.names, points)))
        return self._solver.solve(self.times, inputs, _RTOL)[:, self.model.variables.index(self.variable)]

    def along(self, axis: int, lines: int, nodes: int, values: Array, streams: Streams) -> _Estimate:
        """Average over lines along one axis. A line's own coordinate on that axis shifts its nodes."""
        rng = streams.generator("lines")
        uniforms = unit_points(self.random.dimension, lines, "sobol", rng)
        shape = len(self.times), len(values)
        found = _Estimate(np.zeros(shape), np.zeros(shape), lost=np.zeros((len(self.times), 2)))
        at_once = max(1, _BATCH_VALUES // (nodes * len(self.times) * len(self.model.variables)))
        for first in range(0, lines, at_once):
            stop_if_cancelled()
            own = uniforms[:, first : first + at_once]
            shifted = np.arange(-2, nodes + 1) + 2 * own[axis, :, None]
            probabilities = special.ndtr(_REACH * (2 * shifted / nodes - 1).clip(-1, 1))
            points = self.random.along(axis, own, probabilities, rng)
            solutions = self.at(points.reshape(len(points), -1)).reshape(-1, *probabilities.shape)
            solutions = np.ascontiguousarray(solutions)
            _spread(solutions, probabilities, 1, values, found.density, found.lost)
            _spread(solutions, probabilities, 2, values, found.coarse, np.zeros_like(found.lost))
        return _Estimate(*(part / lines for part in found))


def _best_axes(whole: _Map, streams: Streams) -> tuple[Array, Array]:
    """Choose for each time the axis that moves the solution most. Also return a pilot's solutions[time, point].

    The mean is geometric, so an axis that often has no effect at all comes last.
    """
    random = whole.random
    uniforms = unit_points(random.dimension, _PILOT_POINTS, "sobol", streams.generator("pilot"))
    axes = np.array(list(random.continuous_axes))
    effects = []
    for axis in axes:
        positions = np.column_stack([uniforms[axis], (uniforms[axis] + 0.5) % 1])
        points = random.along(axis, uniforms, positions, streams.generator("others"))
        pairs = whole.at(points.reshape(len(points), -1)).reshape(-1, _PILOT_POINTS, 2)
        with np.errstate(invalid="ignore"):
            changes = np.abs(pairs[..., 1] - pairs[..., 0])
            effects.append(
                np.log(np.where(changes > _FLAT * np.abs(pairs[..., 0]), changes, 1e-300)).mean(axis=1)
            )
    # Each axis needs solutions of its own, so one that is nearly as good serves as many times as it can.
    is_good = np.array(effects) >= np.max(effects, axis=0) - np.log(1.5)
    chosen = np.full(len(whole.times), -1)
    while (is_open := chosen < 0).any():
        best = is_good[:, is_open].sum(axis=1).argmax()
        chosen[is_open & is_good[best]] = axes[best]
    return chosen, pairs[..., 0]


def _default_values(pilot: Array) -> Array:
    """Cover the solutions at all times, finely enough for the narrowest of their densities if that can be done."""
    is_finite = np.isfinite(pilot)
    if not is_finite.any(axis=1).all():
        raise InputError("the solution blows up or is undefined for all inputs; check the equations")
    low, lower, upper, high = np.nanquantile(np.where(is_finite, pilot, np.nan), [0, 0.25, 0.75, 1], axis=1)
    margins = np.maximum(0.2 * (high - low), 0.0 if (high > low).any() else 0.1 * np.abs(high).max() or 1.0)
    first = (low - margins).min()
    last = (high + margins).max()
    narrowest = (upper - lower).min(initial=np.inf, where=upper - lower > 1e3 * _FLAT * np.abs(upper))
    return np.linspace(
        first, last, int(np.clip(25 * (last - first) / narrowest, _FEWEST_VALUES, _MOST_VALUES))
    )


class _Result(NamedTuple):
    density: Array  # (time, value)
    standard_error: Array
    lost: Array  # (time, cause)
    worst_error: Array  # at each time, over the peak


def _refined(
    whole: _Map, axis: int, rows: Array, values: Array, heights: Array, streams: Streams, found: _Result
) -> None:
    """Fill in some rows of the times, adding lines or nodes for as long as their errors are too large.

    `heights` has a typical height of the density at each time, in case the values miss its peak.
    """
    is_alone = whole.random.dimension == 1
    lines = _LINES_OF_ONE_INPUT if is_alone else _FIRST_LINES
    nodes = _FIRST_NODES * 32 if is_alone else _FIRST_NODES
    while rows.size and nodes <= _MOST_NODES and _REPLICATES * lines * nodes <= _MOST_SOLUTIONS:
        task = functools.partial(replace(whole, times=whole.times[rows]).along, axis, lines, nodes, values)
        replicates = run_tasks(task, [streams.branch(n) for n in range(_REPLICATES)], None, "transforming")
        densities, coarse, lost = map(np.array, zip(*replicates))
        found.density[rows] = densities.mean(axis=0)
        found.standard_error[rows] = densities.std(axis=0, ddof=1) / np.sqrt(_REPLICATES)
        found.lost[rows] = lost.mean(axis=0)
        # Halving the nodes makes their error four times as large. Only what chance cannot explain counts.
        gaps = coarse - densities
        bias = (np.abs(gaps.mean(axis=0)) - 3 * gaps.std(axis=0) / np.sqrt(_REPLICATES)).clip(0) / 3
        peaks = np.maximum(found.density[rows].max(axis=1), heights[rows])
        of_lines = found.standard_error[rows].max(axis=1) / peaks
        of_nodes = bias.max(axis=1) / peaks
        found.worst_error[rows] = np.maximum(of_lines, of_nodes)
        rows = rows[found.worst_error[rows] > _GOAL]
        if is_alone or of_nodes.max() > of_lines.max():
            nodes *= 4
        else:
            lines *= 4


def _warn_of_lost_probability(variable: str, times: Array, lost: Array) -> None:
    causes = {
        _AT_ONE_VALUE: f"sits at one value of {variable}, or at a few, and so has no density",
        _FAILED: "belongs to inputs for which the solution blows up or is undefined",
    }
    for column, cause in causes.items():
        if (is_lost := lost[:, column] > _NEGLIGIBLE).any():
            when = listed((f"{time:g}" for time in times[is_lost]), 5)
            warn(
                f"at t = {when}, up to {lost[:, column].max():.1%} of the probability {cause}. It is left out"
            )


def _as_values(values: ArrayLike) -> Array:
    try:
        numbers = np.array(values, float, ndmin=1)
    except (TypeError, ValueError):
        numbers = np.array([np.nan])
    if numbers.ndim != 1 or not numbers.size or not np.isfinite(numbers).all():
        raise InputError(f"values must be a flat, non-empty list of finite numbers, got {quoted(values)}")
    return numbers


def density(
    model: Model,
    times: ArrayLike,
    random: Random,
    variable: str,
    values: ArrayLike | None = None,
    seed: int | None = None,
) -> xr.DataArray:
    """Compute the probability density of one variable under random inputs, with its edges, kinks and modes.

    Parameters
    ----------
    model : Model
        Without noise.
    times : array_like
        Increasing times at which to report.
    random : mapping or Fit
        As for `monte_carlo`. At least one input must have a continuous distribution of its own, or be normal.
    variable : str
        A state, count or output.
    values : array_like, optional
        Where to evaluate the density; by default, on an even grid that covers all the times.
    seed : int, optional
        For a repeatable result.

    Returns
    -------
    xarray.DataArray
        Over `time` and `value`. Its coordinate `standard_error` is the sampling error, `point_mass` the
        probability that sits at single values, and `input` the input whose variable was changed.

    Warns
    -----
    TrustWarning
        If part of the probability has no density, as at t = 0 for a fixed start, or the error stays large.

    Notes
    -----
    With the other inputs fixed, f(y) = Σ p(θ) / abs(∂x/∂θ) over all θ at which the solution is y. That is averaged
    over the other inputs at Sobol points, which are added until the error is under 0.3% of the peak.

    Examples
    --------
    >>> decay = eq.Model({"x": "-k*x"}, {"k": 1}, {"x": 1})
    >>> eq.density(decay, [1], {"k": stats.uniform(0, 1)}, "x", [0.4, 0.5], seed=1).round(2).values  # 1/x
    array([[2.5, 2. ]])
    """
    check_model(model)
    times = as_times(times)
    check_choice(variable, model.variables, "variable")
    histogram = f"Draw a histogram of eq.monte_carlo(...).paths[{variable!r}]"
    if model.noise:
        raise InputError(f"density is for a model without noise. {histogram}, or pass model.without_noise()")
    check_not_assigned(model, random if isinstance(random, Mapping) else ())
    inputs = as_random(random, model.inputs)
    if not inputs.continuous_axes:
        raise InputError(
            f"density needs an input with a continuous distribution, which draws do not have. {histogram}"
        )
    streams = Streams(as_entropy(seed))
    whole = _Map(model, inputs, variable, times)
    axes, pilot = _best_axes(whole, streams)
    values = _default_values(pilot) if values is None else _as_values(values)
    grid, places = np.unique(values, return_inverse=True)
    check_memory(64 * _REPLICATES * len(times) * len(grid), "this density", "ask for fewer times or values")
    with np.errstate(all="ignore"):
        heights = np.nan_to_num(0.25 / np.std(np.nan_to_num(pilot), axis=1), nan=1.0)

    shape = len(times), len(grid)
    found = _Result(np.empty(shape), np.empty(shape), np.empty((len(times), 2)), np.empty(len(times)))
    for axis in np.unique(axes):
        _refined(whole, axis, np.flatnonzero(axes == axis), grid, heights, streams, found)
    _warn_of_lost_probability(variable, times, found.lost)
    if (worst := found.worst_error.max()) > _TOLERATED:
        warn(
            f"the density is uncertain by up to {worst:.0%} of its peak, as beside a pole; see its standard_error"
        )
    coordinates = {
        "time": times,
        "value": values,
        "standard_error": (("time", "value"), found.standard_error[:, places]),
        "point_mass": ("time", found.lost[:, _AT_ONE_VALUE].round(5)),
        "input": ("time", [inputs.continuous_axes[axis] for axis in axes]),
    }
    return xr.DataArray(
        found.density[:, places], coordinates, ("time", "value"), name=f"density of {variable}"
    )
