"""A model, its data, errors and priors, laid out for the compiled samplers."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple, Self, TypeVar

import numpy as np
import pandas as pd
import sympy as sp

from epiuq.calibration.schedule import Schedule
from epiuq.checks import Array, InputError, listed
from epiuq.compiled.events import Guards
from epiuq.compiled.formula import Formula, formula
from epiuq.compiled.likelihood import Likelihood, log_likelihood
from epiuq.compiled.machine import whole_vectors
from epiuq.compiled.ode import Dynamics, dynamics
from epiuq.compiled.priors import PriorTable, prior_table
from epiuq.compiled.sde_schemes import with_real_roots
from epiuq.compiled.stepping import Solver
from epiuq.distributions import Distribution
from epiuq.error_models import ErrorModel
from epiuq.model.core import Model
from epiuq.model.lookup import Steps
from epiuq.model.sensitivities import with_sensitivities, with_tangents
from epiuq.model.switches import moves_a_jump
from epiuq.model.system import Expressions, Symbols, System, jacobian, with_covariance
from epiuq.random_inputs import independent

R = TypeVar("R")
_RTOL = 1e-6
_FILTER_RTOL = 1e-5  # far below the error of linearising
_DIFFERENCED_RTOL = 1e-8  # so that the solver's error does not swamp a difference
_STEP_BUDGET = 100_000  # beyond a few for each observation and knot


class Workspace(NamedTuple):
    """The first arguments of `log_likelihood`. They hold addresses, and belong to one thread."""

    problem: Likelihood
    solver: Solver
    guards: Guards | None


def _scales(model: Model, data: pd.DataFrame, errors: Mapping[str, ErrorModel]) -> Expressions:
    columns = [name for name in data if name not in errors]
    scales = tuple(model.expression(e.scale, f"the error of {name}", columns) for name, e in errors.items())
    for name, scale in zip(errors, scales):
        observed = data[data[name].notna()]
        needed = [column for column in columns if scale.has(sp.Symbol(column))]
        if observed[needed].isna().any(axis=None):
            raise InputError(f"the error of {name} uses a column that is empty where {name} is observed")
    return scales


@dataclass(frozen=True)
class Target:
    """Unlike a `Workspace`, it holds no addresses, so it can travel to another process."""

    system: System  # before any covariance or sensitivities are added
    means: Expressions
    scales: Expressions
    unknowns: Symbols
    inputs: Array
    times: Array
    values: Array
    covariates: pd.DataFrame
    families: Array
    prior: PriorTable
    initial_sd: tuple[float, ...]
    dynamics: Dynamics
    observe: Formula
    restarts: Array
    rtol: float
    has_gradient: bool = False

    @classmethod
    def of(
        cls,
        model: Model,
        data: pd.DataFrame,
        priors: Mapping[str, Distribution],
        errors: Mapping[str, ErrorModel],
        initial_sd: tuple[float, ...] = (),
    ) -> Self:
        declared = model.system(priors)
        schedule = Schedule.of(declared, data)
        covariates = schedule.table.drop(columns=list(errors))
        system = replace(schedule.system, inputs=(*declared.inputs, *map(sp.Symbol, covariates)))
        means = tuple(model.expression(name).xreplace(schedule.counts) for name in errors)
        scales = tuple(scale.xreplace(schedule.counts) for scale in _scales(model, data, errors))
        used = sp.Tuple(*scales, *system.drift, *system.initial, *declared.outputs, *system.noise_terms)
        if unused := [name for name in priors if name in model.parameters and not used.has(sp.Symbol(name))]:
            raise InputError(f"{listed(unused)} has a prior, but neither the model nor an error uses it")

        observed = sp.Matrix([means, scales]).T
        restarts = schedule.restarts
        solved = system
        if model.noise:
            observed = observed.row_join(jacobian(means, system.states))
            first, second = np.triu_indices(len(system.states))
            restarts = np.hstack([restarts, restarts[:, first] | restarts[:, second]])
            solved = with_covariance(with_real_roots(system), initial_sd)
        medians = {name: prior.ppf(0.5) for name, prior in priors.items()}
        return cls(
            system=system,
            means=means,
            scales=scales,
            unknowns=tuple(system.inputs[model.inputs.index(name)] for name in priors),
            inputs=np.append(model.input_values(medians), np.zeros(covariates.shape[1])),
            times=schedule.table.index.to_numpy(),
            values=schedule.table[list(errors)].to_numpy(),
            covariates=covariates,
            families=np.array([error.family for error in errors.values()]),
            prior=prior_table(priors.values()),
            initial_sd=initial_sd,
            dynamics=dynamics(solved),
            observe=formula(tuple(observed), system.states, system.inputs),
            restarts=restarts,
            rtol=_FILTER_RTOL if model.noise else _RTOL,
        )

    def with_gradient(self) -> Self:
        """By sensitivity equations, a lane for each unknown.

        A filter, an unknown that moves a jump, and guards, which take one lane, are left to differences.
        """
        system = self.system
        changing = system.states + self.unknowns
        if system.diffusion or moves_a_jump(system.drift, changing) or self.dynamics.guards():
            return replace(self, rtol=_DIFFERENCED_RTOL)
        extended = with_sensitivities(system, self.unknowns)
        observed = [with_tangents(pair, changing) for pair in zip(self.means, self.scales)]
        return replace(
            self,
            # Steps that suit the states suit their sensitivities, and a gradient need not be exact.
            dynamics=dynamics(extended, checked=len(system.states)),
            observe=formula(sum(observed, ()), extended.states, extended.inputs),
            restarts=np.tile(self.restarts, 2),
            has_gradient=True,
        )

    def _solver(self, lanes: int) -> Solver:
        inputs = np.repeat(self.inputs[:, None], lanes, axis=1)
        if self.has_gradient:
            inputs = np.vstack([inputs, np.eye(len(self.unknowns), lanes)])
        knots = sum(len(steps.knots) for steps in sp.Tuple(*self.system.drift).atoms(Steps))
        budget = _STEP_BUDGET + 10 * (len(self.times) + knots)
        starts = self.dynamics.start(inputs)[: len(self.system.states)]
        solver = self.dynamics.solver(starts, self.times[-1], self.rtol, lanes, budget)
        solver.p[: inputs.size] = inputs.ravel()
        return solver

    def workspace(self) -> Workspace:
        size = len(self.system.states)
        filters = bool(self.system.diffusion)
        lanes = whole_vectors(len(self.unknowns)) if self.has_gradient else 1
        restarts = self.restarts if self.restarts.any() else self.restarts[:, :0]
        problem = Likelihood(
            initial=self.dynamics.initial.address(lanes),
            observe=self.observe.address(lanes),
            filters=filters,
            rows=np.array([self.system.inputs.index(unknown) for unknown in self.unknowns]),
            times=np.array(self.times),
            values=np.array(self.values, order="C"),
            families=self.families.copy(),
            first_covariate=lanes * (len(self.inputs) - self.covariates.shape[1]),
            covariates=self.covariates.to_numpy(float).repeat(lanes, axis=1),
            restarts=restarts.repeat(lanes, axis=1),
            observed=np.zeros((len(self.means), self.observe.size // len(self.means), lanes)),
            gradient=np.zeros(len(self.unknowns) if self.has_gradient else 0),
            predicted=np.zeros(size),
            gain=np.zeros(size),
            history=np.zeros((len(self.times), self.dynamics.size if filters else 0)),
        )
        return Workspace(problem, self._solver(lanes), self.dynamics.guards())

    def must_repeat(self, workspace: Workspace) -> bool:
        """Whether work in it met stiff values before the implicit step was compiled. A new one has that step."""
        stiff = bool(workspace.solver.clock["wants_implicit"][0])
        self.dynamics.has_been_stiff |= stiff
        return stiff

    def run(self, work: Callable[[Workspace], R]) -> R:
        workspace = self.workspace()
        result = work(workspace)
        return work(self.workspace()) if self.must_repeat(workspace) else result

    def _evaluate(self, space: Workspace, point: Array) -> float:
        return log_likelihood(*space, point.copy(), len(self.times))

    def log_likelihoods(self, points: Array) -> Array:
        """For points shaped (point, unknown)."""

        def each(space: Workspace) -> Array:
            return np.array([self._evaluate(space, point) for point in points])

        return self.run(each)

    def filtered(self, points: Array, rows: Array) -> Array:
        """The filter's means and covariances after the observations in `rows`, shaped (point, row, ...)."""

        def history(space: Workspace, x: Array) -> Array:
            self._evaluate(space, x)
            return space.problem.history[rows]

        return self.run(lambda space: np.array([history(space, x) for x in points]))

    def vanished(self, point: Array) -> Array:
        """For each state, whether the likelihood's solver lost it to underflow for good."""

        def lost(space: Workspace) -> Array:
            self._evaluate(space, point)
            (clock,) = space.solver.clock
            return (space.solver.work[clock["current"]] == 0) & np.isfinite(clock["sunk_at"])

        return self.run(lost)

    def promising(self, priors: Mapping[str, Distribution], count: int, entropy: int) -> tuple[Array, Array]:
        """Draws from the priors shaped (draw, unknown), and the possible ones among them, best first."""
        with np.errstate(all="ignore"):
            points = independent(priors).draw(count, "sobol", np.random.default_rng([0, entropy])).T
        table = self.prior
        points = points.clip(table.nodes[table.starts[:-1]], table.nodes[table.starts[1:] - 1])
        fits = np.nan_to_num(self.log_likelihoods(points), nan=-np.inf, neginf=-np.inf)
        if not np.isfinite(fits).any():
            raise InputError(
                "the data are impossible, or the model cannot be solved, at every draw from the priors; "
                "check the priors and the error models"
            )
        return points, points[np.argsort(-fits, kind="stable")[: np.isfinite(fits).sum()]]
