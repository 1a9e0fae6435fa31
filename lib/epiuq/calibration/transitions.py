"""Observations of an Itô model as Euler-Maruyama transitions."""

import functools
from typing import NamedTuple

import numpy as np
import pandas as pd
import sympy as sp

from epiuq.checks import Array, InputError
from epiuq.compiled.formula import Formula, formula
from epiuq.compiled.innovations import EulerFilter, Residuals, euler_residuals
from epiuq.compiled.sde_schemes import with_real_roots
from epiuq.model.core import Model
from epiuq.model.system import System, covariance_symbols, jacobian, upper_triangle

_DETERMINED = 1e-7  # an observation with less of its variance left, given the others, has no density


class _Formulas(NamedTuple):
    initial: Formula  # the mean and covariance
    step: Formula  # one Euler step of them
    observe: Formula  # each series' value, variance and gradient


@functools.lru_cache(maxsize=32)
def _formulas(system: System, series: tuple[sp.Expr, ...]) -> _Formulas:
    h = sp.Symbol("(h)")
    covariance = covariance_symbols(len(system.states))
    carry = sp.eye(len(system.states)) + h * jacobian(system.drift, system.states)
    means = [x + h * rate for x, rate in zip(system.states, system.drift)]
    spread = upper_triangle(carry * covariance * carry.T + h * with_real_roots(system).noise_covariance)
    gradients = jacobian(series, system.states)
    variances = (gradients * covariance * gradients.T).diagonal()
    observed = sp.Matrix.hstack(sp.Matrix(series), variances.T, gradients)
    states = (*system.states, *upper_triangle(covariance))
    inputs = (*system.inputs, h)
    return _Formulas(
        initial=formula((*system.initial, *[0] * len(spread)), (), inputs),
        step=formula((*means, *spread), states, inputs),
        observe=formula(tuple(observed), states, inputs),
    )


class Transitions:
    """The data as Euler transitions. Methods take the unknowns' values, in the order of `names`."""

    def __init__(self, model: Model, data: pd.DataFrame, names: list[str], substeps: int) -> None:
        system = model.system(names).without_counts()
        size = len(system.states)
        self._formulas = formulas = _formulas(system, tuple(map(model.expression, data.columns)))
        self._rows = [model.inputs.index(name) for name in names]
        self.times = data.index.to_numpy(copy=True)
        self._filter = EulerFilter(
            initial=formulas.initial.address(),
            step=formulas.step.address(),
            observe=formulas.observe.address(),
            times=self.times,
            values=data.to_numpy().copy(order="C"),
            substeps=substeps,
            floors=(1e-9 * data.abs().max().reindex(model.states).fillna(0).to_numpy()) ** 2,
            p=np.append(model.input_values(), 0.0),
            x=np.zeros(formulas.step.size),
            moved=np.zeros(formulas.step.size),
            observed=np.zeros(formulas.observe.size).reshape(data.shape[1], -1),
            predicted=np.zeros(size),
            gain=np.zeros(size),
        )
        self._used = data.notna().to_numpy() & (self.times > 0)[:, None]
        self._root_gaps = np.sqrt(np.diff(self.times, prepend=0.0))
        self._noisy = self._random = self._used

    def settle(self, x: Array) -> None:
        """Note which observations have noise of their own."""
        residuals = self._run(x)
        self._noisy = self._used & (residuals.variance > 0)
        self._random = self._noisy & (residuals.own_variance > _DETERMINED * residuals.variance)
        if not self._random.any():
            raise InputError(
                "the noise does not reach any observed series between observations; raise substeps"
            )

    def _run(self, x: Array) -> Residuals:
        run = self._filter
        run.p[self._rows] = x
        residuals = Residuals(*np.zeros((len(Residuals._fields), *run.values.shape)))
        euler_residuals(run, residuals)
        return residuals

    def moments(self, x: Array, method: str) -> Array:
        """Sums of u = (Δx − f Δt)/√Δt that are zero on average."""
        residuals = self._run(x)
        sums = []
        for j, used in enumerate(self._used.T):
            u = residuals.innovation[used, j] / self._root_gaps[used]
            sums.append(u.sum())
            if method == "M2":
                sums += [u[: len(u) // 2].sum(), u[len(u) // 2 :].sum()]
            elif method == "M3":
                sums.append((u**3).sum())
            else:
                sums.append(residuals.earlier[used, j] @ u)
        return np.array(sums)

    def log_spreads(self, x: Array) -> Array:
        """The log of each series' sample standard deviation, in units of the model's."""
        residuals = self._run(x)
        scores = residuals.innovation / np.sqrt(residuals.variance)
        by_series = [own[noisy] for own, noisy in zip(scores.T, self._noisy.T)]
        return np.log([own.std(ddof=1) for own in by_series if own.size > 1])

    def densities(self, x: Array) -> tuple[Array, Array]:
        """Each observation's innovation and variance."""
        residuals = self._run(x)
        return residuals.own_innovation[self._random], residuals.own_variance[self._random]

    def deviance(self, x: Array) -> float:
        """−2 log L, without its constant."""
        innovation, variance = self.densities(x)
        return float((innovation**2 / variance + np.log(variance)).sum())

    def information(self, x: Array) -> Array:
        """J such that JᵀJ is the Fisher information."""
        _, variance = self.densities(x)
        steps = 1e-5 * np.where(np.abs(x) > 1e-9, np.abs(x), 1e-3)

        def parts(point: Array) -> Array:
            innovation, spread = self.densities(point)
            return np.concatenate([innovation / np.sqrt(variance), np.log(spread) / np.sqrt(2)])

        return np.array([parts(x + step) - parts(x - step) for step in np.diag(steps)]).T / (2 * steps)
