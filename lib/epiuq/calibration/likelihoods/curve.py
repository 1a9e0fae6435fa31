"""The deterministic solution as a function of the unknowns, and its distance from the observations."""

import copy
from typing import Self

import numpy as np
import pandas as pd

from epiuq.calibration.likelihoods.compiled import ROUGH_MAX_STEPS
from epiuq.checks import Array
from epiuq.differences import finite_differences, relative_steps
from epiuq.engine import CompiledSystem, compile_system, padded_lanes
from epiuq.model.core import Model
from epiuq.model.derivatives import with_sensitivities
from epiuq.model.switches import moves_a_discontinuity

_RTOL = 1e-10
_ROUGH_RTOL = 1e-6
_DIFFERENCED_RTOL = 1e-12
_MANY_STATES = 50  # deriving and compiling the sensitivities of more takes longer than differences do


class Curve:
    """The solution without noise. A rough curve is less accurate, and gives up where the solver needs many steps."""

    def __init__(self, model: Model, names: list[str], sizes: Array, is_rough: bool = False) -> None:
        self.sizes = sizes  # typical of the unknowns
        self.is_rough = is_rough
        self.model = model.without_noise()
        self.names = names
        self._system = self.model.system(names)
        self._symbols = tuple(self._system.inputs[model.inputs.index(name)] for name in names)
        terms = self._system.drift + self._system.initial + self._system.outputs
        self._has_moving_discontinuity = moves_a_discontinuity(terms, self._symbols + self._system.states)

    def _inputs(self, points: Array) -> Array:
        return self.model.input_values(dict(zip(self.names, np.atleast_2d(points).T)))

    def values(self, points: Array, times: Array, rtol: float = _RTOL) -> Array:
        """Solve at each of the points, and return values[time, variable, point]."""
        return self._solve(compile_system(self._system), times, self._inputs(points), rtol, lanes=1)

    def _solve(self, system: CompiledSystem, times: Array, inputs: Array, rtol: float, lanes: int) -> Array:
        if self.is_rough:
            return system.solve_or_give_up(times, inputs, max(rtol, _ROUGH_RTOL), lanes, ROUGH_MAX_STEPS)
        return system.solve(times, inputs, rtol, lanes)

    def jacobian(self, x: Array, times: Array) -> Array:
        """Return ∂variable/∂unknown, shaped (time, variable, unknown).

        It comes from the sensitivity equations where they apply and are finite, and otherwise from differences.
        """
        if not x.size:
            return np.zeros((len(times), len(self.model.variables), 0))
        if self._has_moving_discontinuity or len(self._system.states) > _MANY_STATES:
            return self._by_differences(x, times)
        exact = self._by_sensitivities(x, times)
        is_finite = np.isfinite(exact)
        return exact if is_finite.all() else np.where(is_finite, exact, self._by_differences(x, times))

    def _by_differences(self, x: Array, times: Array) -> Array:
        def solutions(points: Array) -> Array:
            return np.moveaxis(self.values(points, times, _DIFFERENCED_RTOL), 2, 0)

        return finite_differences(
            solutions, x, relative_steps(x, 1e-3 if self.is_rough else 1e-5, self.sizes)
        )

    def _by_sensitivities(self, x: Array, times: Array) -> Array:
        controlled = len(self._system.states) if self.is_rough else None
        extended = compile_system(with_sensitivities(self._system, self._symbols), controlled)
        inputs = np.vstack([np.repeat(self._inputs(x), len(x), axis=1), np.eye(len(x))])
        solved = self._solve(extended, times, inputs, 1e-8, padded_lanes(len(x)))
        of_states = solved[:, len(self._system.states) : extended.size]
        of_outputs = solved[:, extended.size + len(self._system.outputs) :]
        return np.hstack([of_states, of_outputs])


class SumOfSquares:
    """The curve minus the observations as one vector, each difference times its weight."""

    def __init__(self, curve: Curve, data: pd.DataFrame, weights: pd.DataFrame | None = None) -> None:
        self.curve = curve
        self.data = data
        self.times, time_of_row = np.unique(data.index.to_numpy(), return_inverse=True)
        self.weight_table = weights
        self.cells = np.nonzero(data.notna().to_numpy())
        self.observed = data.to_numpy()[self.cells]
        self.weights = np.ones_like(self.observed) if weights is None else weights.to_numpy()[self.cells]
        rows, columns = self.cells
        variables = np.array([curve.model.variables.index(name) for name in data.columns])
        self._at = time_of_row[rows], variables[columns]

    def fitted(self, x: Array) -> Array:
        return self.curve.values(x, self.times)[..., 0][self._at]

    def as_table(self, values: Array) -> pd.DataFrame:
        """Lay out a value for each observation like the data."""
        table = np.full(self.data.shape, np.nan)
        table[self.cells] = values
        return pd.DataFrame(table, self.data.index, self.data.columns)

    def residuals(self, x: Array) -> Array:
        return (self.fitted(x) - self.observed) * self.weights

    def jacobian(self, x: Array) -> Array:
        return self.curve.jacobian(x, self.times)[self._at] * self.weights[:, None]

    def costs(self, points: Array) -> Array:
        differences = self.curve.values(points, self.times, 1e-5)[self._at].T - self.observed
        return ((differences * self.weights) ** 2).sum(axis=1)

    def of_first(self, rows: int) -> "SumOfSquares":
        """Return the sum over the first rows of the data."""
        weights = None if self.weight_table is None else self.weight_table.iloc[:rows]
        return SumOfSquares(self.curve, self.data.iloc[:rows], weights)

    def rough(self) -> Self:
        """Return the sum on a rough curve."""
        rough = copy.copy(self)
        rough.curve = Curve(self.curve.model, self.curve.names, self.curve.sizes, is_rough=True)
        return rough
