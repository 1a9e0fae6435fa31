"""The deterministic solution as a function of the unknowns, with its derivatives."""

import numpy as np
import pandas as pd

from epiuq.calibration.search import Box, best_of, descend
from epiuq.checks import Array
from epiuq.compiled.machine import whole_vectors
from epiuq.compiled.ode import dynamics
from epiuq.model.core import Model
from epiuq.model.sensitivities import with_sensitivities
from epiuq.model.switches import moves_a_jump

_RTOL = 1e-10
_MANY_STATES = 50  # deriving and compiling the sensitivities of more takes longer than differences do
# Fitting a short stretch first leads an oscillating model into the right phase.
HORIZONS = (0.15, 0.3, 0.6)


class Curve:
    def __init__(self, model: Model, names: list[str]) -> None:
        self.model = model.without_noise()
        self.names = names
        self._system = self.model.system(names)
        self._symbols = tuple(self._system.inputs[model.inputs.index(name)] for name in names)
        self._jumps = moves_a_jump(self._system.drift, self._symbols + self._system.states)

    def _inputs(self, points: Array) -> Array:
        return self.model.input_values(dict(zip(self.names, np.atleast_2d(points).T)))

    def values(self, points: Array, times: Array, rtol: float = _RTOL) -> Array:
        """Shaped (time, variable, point)."""
        return dynamics(self._system).solve(times, self._inputs(points), rtol, lanes=1)

    def slopes(self, x: Array, times: Array) -> Array:
        """∂variable/∂unknown, shaped (time, variable, unknown)."""
        states = len(self._system.states)
        if not x.size:
            return np.zeros((len(times), len(self.model.variables), 0))
        if self._jumps or states > _MANY_STATES:
            steps = 1e-5 * np.where(x == 0, 1e-2, np.abs(x))
            above, below = (self.values(x + sign * np.diag(steps), times, 1e-12) for sign in (1, -1))
            return (above - below) / (2 * steps)
        extended = dynamics(with_sensitivities(self._system, self._symbols))
        inputs = np.vstack([np.repeat(self._inputs(x), len(x), axis=1), np.eye(len(x))])
        solved = extended.solve(times, inputs, 1e-8, whole_vectors(len(x)))
        of_states = solved[:, states : extended.size]
        of_outputs = solved[:, extended.size + len(self._system.outputs) :]
        return np.hstack([of_states, of_outputs])


class Misfit:
    """The curve minus the observations as one vector, each difference times its weight."""

    def __init__(self, curve: Curve, data: pd.DataFrame, weights: pd.DataFrame | None = None) -> None:
        self.curve = curve
        self.data = data
        self.times, time_of_row = np.unique(data.index.to_numpy(), return_inverse=True)
        self.cells = np.nonzero(data.notna().to_numpy())
        self.observed = data.to_numpy()[self.cells]
        self.weights = np.ones_like(self.observed) if weights is None else weights.to_numpy()[self.cells]
        rows, columns = self.cells
        variables = np.array([curve.model.variables.index(name) for name in data.columns])
        self._at = time_of_row[rows], variables[columns]

    def fitted(self, x: Array) -> Array:
        return self.curve.values(x, self.times)[..., 0][self._at]

    def as_table(self, values: Array) -> pd.DataFrame:
        """A value for each observation, laid out like the data."""
        table = np.full(self.data.shape, np.nan)
        table[self.cells] = values
        return pd.DataFrame(table, self.data.index, self.data.columns)

    def residuals(self, x: Array) -> Array:
        return (self.fitted(x) - self.observed) * self.weights

    def slopes(self, x: Array) -> Array:
        return np.nan_to_num(self.curve.slopes(x, self.times)[self._at]) * self.weights[:, None]

    def costs(self, points: Array) -> Array:
        gaps = self.curve.values(points, self.times, 1e-5)[self._at].T - self.observed
        return ((gaps * self.weights) ** 2).sum(axis=1)

    def minimum(self, box: Box, starts: int) -> Array:
        if not box.names:
            return box.guess
        lengths = {max(int(share * len(self.data)), len(box.names)) + 1 for share in HORIZONS}
        stretches = [Misfit(self.curve, self.data.iloc[:length]) for length in sorted(lengths)]

        def search(index: int, x: Array) -> object:
            for stretch in stretches if index % 2 else ():
                x = descend(stretch.residuals, stretch.slopes, box, x, 1e-3).x
            return descend(self.residuals, self.slopes, box, x)

        return best_of(box, starts, self.costs, search)
