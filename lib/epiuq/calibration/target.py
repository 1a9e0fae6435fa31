"""A model, its data, errors and priors, laid out for the compiled sampler."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd
import sympy as sp

from epiuq.checks import Array, InputError, listed
from epiuq.compiled.formula import Formula, formula
from epiuq.compiled.likelihood import Likelihood, log_likelihood
from epiuq.compiled.metropolis import PriorTable
from epiuq.compiled.ode import Dynamics, absolute_tolerance, dynamics
from epiuq.compiled.runge_kutta import WORK_ROWS
from epiuq.distributions import Distribution, at_normal_scores
from epiuq.errors import ErrorModel
from epiuq.model.core import Model
from epiuq.model.system import jacobian, with_covariance

_RTOL = 1e-6
_FILTER_RTOL = 1e-5  # far below the error of linearising


def _tabulated(prior: Distribution) -> tuple[Array, Array]:
    """Nodes between which the log density is linear to about 1e-4: its quantiles, and geometric runs."""
    low, high = prior.support()
    quantiles = at_normal_scores(prior, np.linspace(-8, 8, 2001))
    centre, ratios = prior.ppf(0.5), np.exp(np.arange(-46, 46, 0.01))
    reach = np.clip(prior.ppf(0.75) - prior.ppf(0.25), 1e-100, 1e100)
    runs = [low + ratios, high - ratios, centre + reach * ratios[4400:], centre - reach * ratios[4400:]]
    nodes = np.unique(np.concatenate([[low, high], quantiles, *runs]))
    nodes = nodes[np.isfinite(nodes) & (nodes >= low) & (nodes <= high)]
    with np.errstate(all="ignore"):
        densities = np.nan_to_num(prior.logpdf(nodes), nan=-1e300, neginf=-1e300, posinf=np.inf)
    nodes, densities = nodes[np.isfinite(densities)], densities[np.isfinite(densities)]
    for _ in range(6):  # halve the gaps at kinks and in very long tails
        middles = nodes[:-1] / 2 + nodes[1:] / 2
        with np.errstate(all="ignore"):
            exact = prior.logpdf(middles)
        gaps = np.abs(exact - densities[:-1] / 2 - densities[1:] / 2)
        rough = np.flatnonzero(
            (gaps > 1e-4) & (np.abs(exact) < 800) & (nodes[:-1] < middles) & (middles < nodes[1:])
        )
        if not rough.size:
            break
        nodes, densities = (
            np.insert(nodes, rough + 1, middles[rough]),
            np.insert(densities, rough + 1, exact[rough]),
        )
    needed = np.r_[True, (densities[:-2] != densities[1:-1]) | (densities[2:] != densities[1:-1]), True]
    return nodes[needed], densities[needed]


def prior_table(priors: Mapping[str, Distribution]) -> PriorTable:
    nodes, densities = zip(*map(_tabulated, priors.values()))
    return PriorTable(np.concatenate(nodes), np.concatenate(densities), np.cumsum([0, *map(len, nodes)]))


@dataclass(frozen=True)
class Target:
    """Unlike a `Likelihood`, it holds no addresses, so it can travel to another process."""

    dynamics: Dynamics
    observe: Formula
    states: int
    inputs: Array
    rows: Array
    times: Array
    values: Array
    covariates: Array
    families: Array
    prior: PriorTable
    initial_sd: tuple[float, ...]

    @classmethod
    def of(
        cls,
        model: Model,
        data: pd.DataFrame,
        priors: Mapping[str, Distribution],
        errors: Mapping[str, ErrorModel],
        initial_sd: tuple[float, ...] = (),
    ) -> Self:
        system, columns = model.system(priors), [name for name in data if name not in errors]
        means = tuple(model.expression(name) for name in errors)
        scales = tuple(
            model.expression(e.scale, f"the error of {name}", columns) for name, e in errors.items()
        )
        used = sp.Tuple(
            *means, *scales, *system.drift, *system.initial, *system.outputs, *sum(system.diffusion, ())
        )
        if unused := [name for name in priors if name in model.parameters and not used.has(sp.Symbol(name))]:
            raise InputError(f"{listed(unused)} has a prior, but neither the model nor an error uses it")
        for name, scale in zip(errors, scales):
            if (
                data.loc[data[name].notna(), [c for c in columns if scale.has(sp.Symbol(c))]]
                .isna()
                .any(axis=None)
            ):
                raise InputError(f"the error of {name} uses a column that is empty where {name} is observed")
        gradients = tuple(jacobian(means, system.states)) if model.noise else ()
        return cls(
            dynamics(with_covariance(system, initial_sd) if model.noise else system),
            formula(means + scales + gradients, system.states, (*system.inputs, *map(sp.Symbol, columns))),
            len(model.states),
            np.append(
                model.input_values({name: d.ppf(0.5) for name, d in priors.items()}), np.zeros(len(columns))
            ),
            np.array([model.inputs.index(name) for name in priors]),
            data.index.to_numpy(),
            data[list(errors)].to_numpy(),
            data[columns].to_numpy(float),
            np.array([error.family for error in errors.values()]),
            prior_table(priors),
            initial_sd,
        )

    def likelihood(self) -> Likelihood:
        solver, size = self.dynamics, self.dynamics.drift.size
        addresses = (f.address() for f in (solver.initial, solver.switches, solver.drift, self.observe))
        # Every observation is a stop, so smooth forcing needs no further limit on the step.
        longest = np.inf if solver.switches_known else solver.longest_step(self.times[-1])
        rtol = _FILTER_RTOL if size > self.states else _RTOL
        control = (rtol, absolute_tolerance(solver.start(self.inputs), rtol), float(longest))
        data = (self.rows, self.times, self.values, self.covariates, self.families, self.inputs)
        shapes: Any = (
            (WORK_ROWS, size),
            solver.switches.size,
            self.observe.size,
            (2, self.states),
            (len(self.times), size),
        )
        arrays = [*(np.array(part, order="C") for part in data), *map(np.zeros, shapes)]
        return Likelihood._make([*addresses, self.states, control, *arrays])

    def evaluate(self, points: Array, rows: Any = slice(0)) -> tuple[Array, Array]:
        """For points shaped (point, unknown): log-likelihoods, and the states after the observations in `rows`."""
        problem = self.likelihood()
        found = [
            (log_likelihood(problem, x.copy(), len(self.times)), problem.history[rows].copy()) for x in points
        ]
        return np.array([value for value, _ in found]), np.array([history for _, history in found])
