"""What the likelihoods of the compiled loop share: their data laid out for it, and a workspace for each thread."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self, TypeVar

import numpy as np
import pandas as pd
import sympy as sp

from epiuq.calibration.likelihoods.families import family_number
from epiuq.calibration.likelihoods.families.base import ErrorModel
from epiuq.calibration.likelihoods.interface import Residuals
from epiuq.calibration.likelihoods.loop import (
    ERROR_SCALE,
    LOG_DENSITY,
    PREDICTED,
    RESIDUAL,
    VARIANCE,
    Problem,
    Workspace,
    evaluate,
)
from epiuq.calibration.likelihoods.observed_model import ObservedModel
from epiuq.calibration.likelihoods.schedule import Schedule
from epiuq.checks import Array
from epiuq.engine import CompiledSystem, Formula, padded_lanes
from epiuq.model.lookup import Steps
from epiuq.model.system import Expressions, Symbols, System
from epiuq.parallel import interruptibly, stop_if_cancelled

R = TypeVar("R")
TIGHT_RTOL = 1e-8  # so that the solver's error does not swamp a finite difference
ROUGH_MAX_STEPS = 5000  # a rough search treats values that need more steps as hopeless
_ACCURATE_RTOL = 1e-10
_MAX_STEPS = 100_000  # beyond a few for each observation and knot
_ACCURATE_MAX_STEPS = 5_000_000


class Layout(NamedTuple):
    """A model and its data as the loop reads them. Its rows are the data's, and empty ones where windows open."""

    system: System  # before any covariance or sensitivities are added
    errors: dict[str, ErrorModel]
    means: Expressions
    scales: Expressions
    unknowns: Symbols
    inputs: Array  # the covariates come last
    times: Array
    values: Array  # (row, series)
    covariates: Array  # (row, column)
    restarts: Array  # (row, state)

    @classmethod
    def of(cls, observed: ObservedModel, unknowns: Mapping[str, float]) -> Self:
        """Lay out checked data. `unknowns` gives a typical value for each."""
        model = observed.model
        declared = model.system(unknowns)
        means = observed.means
        scales = observed.scales
        data = pd.concat([observed.series, observed.covariates], axis=1)
        schedule = Schedule.of(declared, data, sp.Tuple(*means, *scales).free_symbols)
        covariates = schedule.table.drop(columns=list(observed.errors))
        return cls(
            system=replace(schedule.system, inputs=(*declared.inputs, *map(sp.Symbol, covariates))),
            errors=observed.errors,
            means=tuple(mean.xreplace(schedule.counts) for mean in means),
            scales=tuple(scale.xreplace(schedule.counts) for scale in scales),
            unknowns=tuple(declared.inputs[model.inputs.index(name)] for name in unknowns),
            inputs=np.append(model.input_values(unknowns), np.zeros(covariates.shape[1])),
            times=schedule.table.index.to_numpy(),
            values=schedule.table[list(observed.errors)].to_numpy(),
            covariates=covariates.to_numpy(float),
            restarts=schedule.restarts,
        )

    @property
    def data_rows(self) -> Array:
        """The numbers of the rows that come from the data."""
        return np.flatnonzero(np.isfinite(self.values).any(axis=1))


class _Evaluator:
    """Evaluates one point after another in one workspace."""

    def __init__(self, likelihood: "CompiledLikelihood") -> None:
        self._compiled = likelihood.compiled
        self._workspace = likelihood.workspace()

    def __call__(self, point: Array, rows: int) -> float:
        value = evaluate(self._workspace, point, rows)
        if np.isnan(value) and (solver := self._compiled.upgraded(self._workspace.solver)):
            self._workspace = self._workspace._replace(solver=solver)
            return self(point, rows)
        return value

    @property
    def gradient(self) -> Array | None:
        gradient = self._workspace.problem.gradient
        return gradient if gradient.size and np.isfinite(gradient).all() else None


@dataclass(frozen=True)
class CompiledLikelihood:
    """The base of the ODE's and Kalman's likelihoods. It holds no addresses, so it can be pickled."""

    layout: Layout
    compiled: CompiledSystem  # the equations that the solver follows
    observe: Formula
    restarts: Array  # (row, state of `compiled`)
    rtol: float
    has_gradient: bool = False
    max_steps: int = _MAX_STEPS

    is_noisy = False

    @property
    def rows(self) -> int:
        return len(self.layout.data_rows)

    @property
    def entry(self) -> Any:
        return evaluate

    def with_gradient(self) -> Self:
        """Return a copy that is accurate enough for its gradient to be taken by finite differences."""
        return replace(self, rtol=min(self.rtol, TIGHT_RTOL))

    def rough(self) -> Self:
        return replace(self, max_steps=ROUGH_MAX_STEPS)

    def accurate(self) -> Self:
        return replace(self, rtol=_ACCURATE_RTOL, max_steps=_ACCURATE_MAX_STEPS)

    def evaluator(self) -> _Evaluator:
        return _Evaluator(self)

    def workspace(self, records: bool = False) -> Workspace:
        """Compile the formulas, and allocate the work arrays for one thread."""
        layout = self.layout
        filters = bool(layout.system.diffusion)
        lanes = padded_lanes(len(layout.unknowns)) if self.has_gradient else 1
        series = len(layout.errors)
        restarts = self.restarts if self.restarts.any() else self.restarts[:, :0]
        problem = Problem(
            initial=self.compiled.initial.address(lanes),
            observe=self.observe.address(lanes),
            filters=filters,
            records=records,
            unknown_rows=np.array(list(map(layout.system.inputs.index, layout.unknowns)), np.int64),
            times=np.array(layout.times),
            ends=np.append(np.append(0, layout.data_rows + 1)[:-1], len(layout.times)),
            values=np.array(layout.values, order="C"),
            families=np.array(list(map(family_number, layout.errors.values()))),
            first_covariate=len(layout.inputs) - layout.covariates.shape[1],
            covariates=np.array(layout.covariates, order="C"),
            restarts=restarts.repeat(lanes, axis=1),
            observed=np.zeros((series, self.observe.size // series, lanes)),
            gradient=np.zeros(len(layout.unknowns) if self.has_gradient else 0),
            pointwise=np.zeros((len(layout.times), LOG_DENSITY + 1, series)),
            states=np.zeros(self.compiled.size * lanes),
            scratch=np.zeros((2, len(layout.system.states))),
            history=np.zeros((len(layout.times), 2, self.compiled.size if filters else 0)),
        )
        inputs = np.repeat(layout.inputs[:, None], lanes, axis=1)
        if self.has_gradient:
            inputs = np.vstack([inputs, np.eye(len(layout.unknowns), lanes)])
        knots = sum(len(steps.knots) for steps in sp.Tuple(*layout.system.drift).atoms(Steps))
        max_steps = self.max_steps + 10 * (len(layout.times) + knots)
        starts = self.compiled.start(inputs)[: len(layout.system.states)]
        solver = self.compiled.solver_at(inputs, starts, layout.times[-1], self.rtol, max_steps)
        return Workspace(problem, solver, self.compiled.guards())

    def run(self, work: Callable[[Workspace], R], records: bool = False) -> R:
        """Do some work in a new workspace, and once more if it turns out to need the Rosenbrock step."""

        def attempt() -> R:
            workspace = self.workspace(records)
            result = work(workspace)
            stop_if_cancelled()
            return attempt() if self.compiled.upgraded(workspace.solver) else result

        return interruptibly(attempt)

    def each(
        self,
        points: Array,
        read: Callable[[Workspace, float], Array | float],
        rows: int | None = None,
        records: bool = False,
    ) -> Array:
        """Evaluate at each of points[point, unknown], and gather what `read` takes from each evaluation."""
        count = self.rows if rows is None else rows

        def at(workspace: Workspace, point: Array) -> Array:
            stop_if_cancelled()
            return np.array(read(workspace, evaluate(workspace, np.array(point, float), count)))

        return self.run(lambda workspace: np.array([at(workspace, point) for point in points]), records)

    def __call__(
        self, points: Array, rows: int | None = None, rng: np.random.Generator | None = None
    ) -> Array:
        return self.each(points, lambda _, value: value, rows)

    def _records(self, points: Array) -> Array:
        """Return what the loop finds for each observation, shaped (field, point, row of the data, series)."""

        def read(workspace: Workspace, value: float) -> Array:
            records = workspace.problem.pointwise
            return np.full_like(records, np.nan) if np.isnan(value) else records

        return np.moveaxis(self.each(points, read, records=True)[:, self.layout.data_rows], 2, 0)

    def residuals(self, point: Array) -> Residuals:
        records = self._records(point[None])[:, 0]
        columns = zip(self.layout.errors.values(), records[PREDICTED].T, records[ERROR_SCALE].T)
        expected = np.column_stack([error.centre(mean, scale) for error, mean, scale in columns])
        with np.errstate(all="ignore"):
            return Residuals(expected, records[RESIDUAL] / np.sqrt(records[VARIANCE]))

    def explain_failure(self, points: Array) -> str:
        records = self._records(points)
        is_solved = ~np.isnan(records[LOG_DENSITY]).any(axis=(1, 2))
        if not is_solved.any():
            return "the model cannot be solved, or an observed series is undefined"
        is_impossible = np.isneginf(records[LOG_DENSITY, is_solved]).mean(axis=0)
        data_row, column = np.unravel_index(is_impossible.argmax(), is_impossible.shape)
        layout = self.layout
        row = layout.data_rows[data_row]
        predicted = np.median(records[PREDICTED, is_solved, data_row, column])
        return (
            f"the data are impossible: {list(layout.errors)[column]} is {layout.values[row, column]:g} at "
            f"time {layout.times[row]:g}, where the model has {predicted:g} and its error model allows no such value"
        )
