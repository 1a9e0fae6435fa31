"""The likelihood of data under a model and its error models, laid out for the compiled loop."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple, Self, TypeVar

import numpy as np
import pandas as pd
import sympy as sp

from epiuq.calibration.likelihoods.loop import (
    ERROR_SCALE,
    LOG_DENSITY,
    PREDICTED,
    RESIDUAL,
    VARIANCE,
    Problem,
    evaluate,
)
from epiuq.calibration.likelihoods.schedule import Schedule
from epiuq.checks import Array, InputError
from epiuq.engine import (
    CompiledSystem,
    Formula,
    Guards,
    Solver,
    compile_system,
    formula,
    padded_lanes,
)
from epiuq.error_models import ErrorModel
from epiuq.model.core import Model
from epiuq.model.derivatives import (
    stable_jacobian,
    with_covariance,
    with_roots_cut_off,
    with_sensitivities,
    with_tangents,
)
from epiuq.model.lookup import Steps
from epiuq.model.switches import moves_a_discontinuity
from epiuq.model.system import Expressions, Symbols, System
from epiuq.parallel import interruptibly, stop_if_cancelled

R = TypeVar("R")
_RTOL = 1e-6
_FILTER_RTOL = 1e-5  # far below the error of linearising
TIGHT_RTOL = 1e-8  # so that the solver's error does not swamp a finite difference
ACCURATE_RTOL = 1e-10  # for a value that is reported, and for its second derivatives
_MAX_STEPS = 100_000  # beyond a few for each observation and knot


class Workspace(NamedTuple):
    """The first arguments of the compiled likelihood. They hold addresses, and belong to one thread."""

    problem: Problem
    solver: Solver
    guards: Guards | None


class Pointwise(NamedTuple):
    """What the likelihood finds for each observation. Each is shaped (row of the data, series)."""

    predicted: Array
    scale: Array
    residual: Array  # or a filter's innovation
    variance: Array
    log_density: Array

    @property
    def standardised(self) -> Array:
        """The residuals over their standard deviations, which are Pearson's residuals."""
        with np.errstate(all="ignore"):
            return self.residual / np.sqrt(self.variance)


def error_scales(model: Model, data: pd.DataFrame, errors: Mapping[str, ErrorModel]) -> Expressions:
    """Parse each error's scale, which may use the columns of the data that are not observed series."""
    columns = [name for name in data if name not in errors]
    scales = tuple(model.expression(e.scale, f"the error of {name}", columns) for name, e in errors.items())
    for name, scale in zip(errors, scales):
        observed = data[data[name].notna()]
        needed = [column for column in columns if scale.has(sp.Symbol(column))]
        if observed[needed].isna().any(axis=None):
            raise InputError(f"the error of {name} uses a column that is empty where {name} is observed")
    return scales


def filter_equations(system: System, initial_sd: tuple[float, ...]) -> System:
    """Return the equations of the filter's mean and covariance. An update may take a root's argument below zero."""

    def cut_off(terms: Expressions) -> Expressions:
        return tuple(with_roots_cut_off(term, system.states) for term in terms)

    safe = replace(system, drift=cut_off(system.drift), diffusion=tuple(map(cut_off, system.diffusion)))
    return with_covariance(safe, initial_sd)


def with_covariance_restarts(restarts: Array) -> Array:
    """Extend restarts[row, state] to the covariance, whose entries restart with either of their states."""
    first, second = np.triu_indices(restarts.shape[1])
    return np.hstack([restarts, restarts[:, first] | restarts[:, second]])


def observation_formula(system: System, means: Expressions, scales: Expressions) -> Formula:
    """Compile each series' mean and scale and, for a filter, the mean's gradient."""
    observed = sp.Matrix([means, scales]).T
    if system.diffusion:
        observed = observed.row_join(stable_jacobian(means, system.states))
    return formula(tuple(observed), system.states, system.inputs)


@dataclass(frozen=True)
class Likelihood:
    """The log likelihood as a function of some unknowns. It holds no addresses, so it can be pickled."""

    system: System  # before any covariance or sensitivities are added
    series: tuple[str, ...]
    means: Expressions
    scales: Expressions
    unknowns: Symbols
    inputs: Array
    times: Array
    values: Array
    covariates: Array
    families: Array
    initial_sd: tuple[float, ...]
    compiled: CompiledSystem
    observe: Formula
    restarts: Array
    rtol: float
    has_gradient: bool = False
    max_steps: int = _MAX_STEPS

    @classmethod
    def of(
        cls,
        model: Model,
        data: pd.DataFrame,
        errors: Mapping[str, ErrorModel],
        unknowns: Mapping[str, float],
        initial_sd: tuple[float, ...] = (),
    ) -> Self:
        """Set up the likelihood of checked data. `unknowns` gives a typical value for each."""
        declared = model.system(unknowns)
        means = tuple(map(model.expression, errors))
        scales = error_scales(model, data, errors)
        schedule = Schedule.of(declared, data, sp.Tuple(*means, *scales).free_symbols)
        covariates = schedule.table.drop(columns=list(errors))
        system = replace(schedule.system, inputs=(*declared.inputs, *map(sp.Symbol, covariates)))
        means = tuple(mean.xreplace(schedule.counts) for mean in means)
        scales = tuple(scale.xreplace(schedule.counts) for scale in scales)
        return cls(
            system=system,
            series=tuple(errors),
            means=means,
            scales=scales,
            unknowns=tuple(system.inputs[model.inputs.index(name)] for name in unknowns),
            inputs=np.append(model.input_values(unknowns), np.zeros(covariates.shape[1])),
            times=schedule.table.index.to_numpy(),
            values=schedule.table[list(errors)].to_numpy(),
            covariates=covariates.to_numpy(float),
            families=np.array([error.family for error in errors.values()]),
            initial_sd=initial_sd,
            compiled=compile_system(filter_equations(system, initial_sd) if model.noise else system),
            observe=observation_formula(system, means, scales),
            restarts=with_covariance_restarts(schedule.restarts) if model.noise else schedule.restarts,
            rtol=_FILTER_RTOL if model.noise else _RTOL,
        )

    @property
    def data_rows(self) -> Array:
        """Tell which rows come from the data. The others only open the windows of counts."""
        return np.isfinite(self.values).sum(axis=1) > 0

    def for_differences(self) -> Self:
        """Return a copy that is accurate enough for its gradient to be taken by finite differences."""
        return replace(self, rtol=TIGHT_RTOL)

    def with_gradient(self) -> Self:
        """Return a copy that gives its gradient, by the sensitivity equations with a SIMD lane for each unknown.

        That does not work for a filter, for an unknown that moves a discontinuity, or for event location,
        which takes one lane. They are left to finite differences.
        """
        system = self.system
        varying = system.states + self.unknowns
        terms = system.drift + system.initial + self.means
        if system.diffusion or moves_a_discontinuity(terms, varying) or self.compiled.has_guards:
            return self.for_differences()
        extended = with_sensitivities(system, self.unknowns)
        # Steps that suit the states suit their sensitivities, and a gradient need not be exact.
        compiled = compile_system(extended, controlled=len(system.states))
        if compiled.has_guards:
            return self.for_differences()
        observed = [with_tangents(pair, varying) for pair in zip(self.means, self.scales)]
        return replace(
            self,
            compiled=compiled,
            observe=formula(sum(observed, ()), extended.states, extended.inputs),
            restarts=np.tile(self.restarts, 2),
            has_gradient=True,
        )

    def _solver(self, lanes: int) -> Solver:
        inputs = np.repeat(self.inputs[:, None], lanes, axis=1)
        if self.has_gradient:
            inputs = np.vstack([inputs, np.eye(len(self.unknowns), lanes)])
        knots = sum(len(steps.knots) for steps in sp.Tuple(*self.system.drift).atoms(Steps))
        max_steps = self.max_steps + 10 * (len(self.times) + knots)
        starts = self.compiled.start(inputs)[: len(self.system.states)]
        solver = self.compiled.solver(starts, self.times[-1], self.rtol, lanes, max_steps)
        solver.p[: inputs.size] = inputs.ravel()
        return solver

    def workspace(self) -> Workspace:
        """Compile the formulas, and allocate the work arrays for one thread."""
        filters = bool(self.system.diffusion)
        lanes = padded_lanes(len(self.unknowns)) if self.has_gradient else 1
        restarts = self.restarts if self.restarts.any() else self.restarts[:, :0]
        problem = Problem(
            initial=self.compiled.initial.address(lanes),
            observe=self.observe.address(lanes),
            filters=filters,
            rows=np.array([self.system.inputs.index(unknown) for unknown in self.unknowns], np.int64),
            times=np.array(self.times),
            values=np.array(self.values, order="C"),
            families=self.families.copy(),
            first_covariate=lanes * (len(self.inputs) - self.covariates.shape[1]),
            covariates=self.covariates.repeat(lanes, axis=1),
            restarts=restarts.repeat(lanes, axis=1),
            observed=np.zeros((len(self.means), self.observe.size // len(self.means), lanes)),
            gradient=np.zeros(len(self.unknowns) if self.has_gradient else 0),
            pointwise=np.zeros((len(self.times), LOG_DENSITY + 1, len(self.means))),
            work=np.zeros((2, len(self.system.states))),
            history=np.zeros((len(self.times), 2, self.compiled.size if filters else 0)),
        )
        return Workspace(problem, self._solver(lanes), self.compiled.guards())

    def must_repeat(self, workspace: Workspace) -> bool:
        """Tell whether the work met stiff values before the Rosenbrock step was compiled. A new workspace has it."""
        stiff = bool(workspace.solver.controller["needs_rosenbrock"][0])
        self.compiled.needs_rosenbrock |= stiff
        return stiff

    def run(self, work: Callable[[Workspace], R]) -> R:
        """Do some work in a new workspace, and once more if it turns out to need the Rosenbrock step."""

        def attempt() -> R:
            workspace = self.workspace()
            result = work(workspace)
            stop_if_cancelled()
            return attempt() if self.must_repeat(workspace) else result

        return interruptibly(attempt)

    def each(self, points: Array, read: Callable[[Workspace, float], Array | float]) -> Array:
        """Evaluate at each of points[point, unknown], and gather what `read` takes from each evaluation."""

        def at(space: Workspace, point: Array) -> Array:
            stop_if_cancelled()
            return np.array(read(space, evaluate(*space, np.array(point, float), len(self.times))))

        return self.run(lambda space: np.array([at(space, point) for point in points]))

    def __call__(self, points: Array) -> Array:
        """Return the log likelihood at each of points[point, unknown]. NaN means that the solver failed."""
        return self.each(points, lambda _, value: value)

    def pointwise(self, points: Array) -> Pointwise:
        """Return the terms of the likelihood, with a leading axis for the points."""

        def read(space: Workspace, value: float) -> Array:
            records = space.problem.pointwise
            return np.full_like(records, np.nan) if np.isnan(value) else records

        records = self.each(points, read)[:, self.data_rows]
        fields = (PREDICTED, ERROR_SCALE, RESIDUAL, VARIANCE, LOG_DENSITY)
        return Pointwise(*(records[:, :, field] for field in fields))

    def explain_failure(self, points: Array) -> str:
        """Say why the likelihood is zero or undefined at all of the points."""
        terms = self.pointwise(points)
        is_solved = ~np.isnan(terms.log_density).any(axis=(1, 2))
        if not is_solved.any():
            return "the model cannot be solved, or an observed series is undefined"
        is_impossible = np.isneginf(terms.log_density[is_solved]).mean(axis=0)
        row, column = np.unravel_index(is_impossible.argmax(), is_impossible.shape)
        return (
            f"the data are impossible: {self.series[column]} is {self.values[self.data_rows][row, column]:g} at "
            f"time {self.times[self.data_rows][row]:g}, where the model has "
            f"{np.median(terms.predicted[is_solved, row, column]):g} and its error model allows no such value"
        )

    def underflowed(self, point: Array) -> Array:
        """Tell, for each state, whether the likelihood's solver lost it to underflow for good."""

        def lost(space: Workspace, _: float) -> Array:
            (controller,) = space.solver.controller
            return (space.solver.work[controller["current"]] == 0) & np.isfinite(controller["underflow_time"])

        return self.each(point[None], lost)[0]
