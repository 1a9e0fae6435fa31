"""The deterministic solution as a function of the unknowns, with its derivatives."""

import numpy as np
import pandas as pd
import sympy as sp

from epiuq.calibration.search import Box, best_of, descend
from epiuq.checks import Array
from epiuq.compiled.ode import dynamics
from epiuq.model.algebra import floor
from epiuq.model.core import Model
from epiuq.model.system import with_sensitivities

_RTOL = 1e-10
# Fitting a short stretch first leads an oscillating model into the right phase.
HORIZONS = (0.15, 0.3, 0.6)


class Curve:
    def __init__(self, model: Model, names: list[str]) -> None:
        self.model, self.names = model.without_noise(), names
        self._system = self.model.system(names)
        self._symbols = tuple(self._system.inputs[model.inputs.index(name)] for name in names)
        jumps = [
            part for rate in self._system.drift for part in rate.atoms(sp.core.relational.Relational, floor)
        ]
        # The sensitivity equations miss the effect of moving a jump.
        self._moves_a_jump = any(jump.has(*self._symbols, *self._system.states) for jump in jumps)

    def _inputs(self, points: Array) -> Array:
        return self.model.input_values(dict(zip(self.names, np.atleast_2d(points).T)))

    def values(self, points: Array, times: Array, rtol: float = _RTOL) -> Array:
        """Shaped (time, variable, point)."""
        return dynamics(self._system).solve(times, self._inputs(points), rtol, lanes=1)

    def slopes(self, x: Array, times: Array) -> Array:
        """∂variable/∂unknown, shaped (time, variable, unknown)."""
        if self._moves_a_jump:
            steps = 1e-5 * np.where(x == 0, 1e-2, np.abs(x))
            above, below = (self.values(x + sign * np.diag(steps), times, 1e-12) for sign in (1, -1))
            return (above - below) / (2 * steps)
        states, outputs = len(self._system.states), len(self._system.outputs)
        solved = dynamics(with_sensitivities(self._system, self._symbols)).solve(
            times, self._inputs(x), 1e-8, lanes=1
        )
        split = states * (1 + len(x))
        return np.hstack([solved[:, states:split], solved[:, split + outputs :]]).reshape(
            len(times), -1, len(x)
        )


class Misfit:
    """The curve minus the observations, as one vector."""

    def __init__(self, curve: Curve, data: pd.DataFrame) -> None:
        self.curve, self.data = curve, data
        self.times, at = np.unique(data.index.to_numpy(), return_inverse=True)
        self.cells = np.nonzero(data.notna().to_numpy())
        columns = np.array([curve.model.variables.index(name) for name in data.columns])
        self.observed = data.to_numpy()[self.cells]
        self._at = at[self.cells[0]], columns[self.cells[1]]

    def residuals(self, x: Array) -> Array:
        return self.curve.values(x, self.times)[..., 0][self._at] - self.observed

    def slopes(self, x: Array) -> Array:
        return np.nan_to_num(self.curve.slopes(x, self.times)[self._at])

    def costs(self, points: Array) -> Array:
        return ((self.curve.values(points, self.times, 1e-5)[self._at].T - self.observed) ** 2).sum(axis=1)

    def minimum(self, box: Box, starts: int) -> Array:
        if not box.names:
            return box.guess
        counts = [max(int(share * len(self.data)), len(box.names)) + 1 for share in HORIZONS]
        stretches = [Misfit(self.curve, self.data.iloc[:count]) for count in sorted(set(counts))]

        def search(index: int, x: Array) -> object:
            for stretch in stretches if index % 2 else ():
                x = descend(stretch.residuals, stretch.slopes, box, x, 1e-3).x
            return descend(self.residuals, self.slopes, box, x)

        return best_of(box, starts, self.costs, search)
