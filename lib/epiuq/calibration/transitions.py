"""Observations of an Itô model as Euler-Maruyama transitions."""

import functools

import numpy as np
import pandas as pd
import sympy as sp

from epiuq.checks import Array, InputError
from epiuq.compiled.formula import Formula, formula
from epiuq.compiled.innovations import euler_innovations
from epiuq.compiled.ode import dynamics
from epiuq.model.core import Model
from epiuq.model.system import System, covariance_symbols, jacobian, upper_triangle


@functools.lru_cache(maxsize=32)
def _formulas(system: System, series: tuple[sp.Expr, ...]) -> tuple[Formula, Formula]:
    """One Euler step of the mean and covariance; and each series' value, variance and gradient."""
    h, covariance = sp.Symbol("(h)"), covariance_symbols(len(system.states))
    carry = sp.eye(len(system.states)) + h * jacobian(system.drift, system.states)
    moved = upper_triangle(carry * covariance * carry.T + h * system.noise_covariance)
    gradients = jacobian(series, system.states)
    states, inputs = (*system.states, *upper_triangle(covariance)), (*system.inputs, h)
    step = (*(x + h * rate for x, rate in zip(system.states, system.drift)), *moved)
    observe = (*series, *(gradients * covariance * gradients.T).diagonal(), *gradients)
    return formula(step, states, inputs), formula(observe, states, inputs)


class Transitions:
    """The data as Euler transitions. Methods take the unknowns' values, in the order of `names`."""

    def __init__(self, model: Model, data: pd.DataFrame, names: list[str], substeps: int) -> None:
        system = model.system(names)
        step, observe = _formulas(system, tuple(model.expression(name) for name in data.columns))
        self._addresses, self._start, self._substeps = (
            (step.address(), observe.address()),
            dynamics(system).start,
            substeps,
        )
        self._inputs, self._rows = (
            np.append(model.input_values(), 0.0),
            [model.inputs.index(n) for n in names],
        )
        self.times, self._values = data.index.to_numpy(copy=True), data.to_numpy().copy(order="C")
        self._x, self._work = np.zeros(step.size), np.zeros((4, max(step.size, observe.size)))
        sizes = data.abs().max().reindex(model.states).fillna(0).to_numpy()
        self._floors = (1e-9 * sizes) ** 2
        self._used = np.isfinite(self._values) & (self.times > 0)[:, None]
        self._root_gaps = np.sqrt(np.diff(self.times, prepend=0.0))
        self._noisy = self._random = self._used

    def settle(self, x: Array) -> None:
        """Note which observations have noise of their own. One that the others determine has no density."""
        _, variance, _, conditional, _ = self._run(x)
        self._noisy = self._used & (variance > 0)
        self._random = self._noisy & (conditional > 1e-7 * variance)
        if not self._random.any():
            raise InputError(
                "the noise does not reach any observed series between observations; raise substeps"
            )

    def _run(self, x: Array) -> Array:
        self._inputs[self._rows] = x
        self._x[:] = 0
        self._x[: self._floors.size] = self._start(self._inputs)
        out = np.zeros((*self._values.shape, 5))
        arguments = (
            self._inputs,
            self._x,
            self.times,
            self._values,
            self._substeps,
            self._floors,
            self._work,
            out,
        )
        euler_innovations(*self._addresses, *arguments)
        return out.transpose(2, 0, 1)

    def moments(self, x: Array, method: str) -> Array:
        """Sums of u = (Δx − f Δt)/√Δt that are zero on average."""
        innovation, *_, earlier = self._run(x)
        sums = []
        for j, used in enumerate(self._used.T):
            u = innovation[used, j] / self._root_gaps[used]
            half = len(u) // 2
            others = {
                "M2": [u[:half].sum(), u[half:].sum()],
                "M3": [(u**3).sum()],
                "M4": [earlier[used, j] @ u],
            }
            sums += [u.sum(), *others[method]]
        return np.array(sums)

    def log_spreads(self, x: Array) -> Array:
        """The log of each series' sample standard deviation, in units of the model's."""
        innovation, variance, *_ = self._run(x)
        scores = [
            innovation[at, j] / np.sqrt(variance[at, j]) for j, at in enumerate(self._noisy.T) if at.sum() > 1
        ]
        return np.log([series.std(ddof=1) for series in scores])

    def densities(self, x: Array) -> tuple[Array, Array]:
        """Each observation's innovation and variance."""
        _, _, innovation, variance, _ = self._run(x)
        return innovation[self._random], variance[self._random]

    def deviance(self, x: Array) -> float:
        """−2 log L, without its constant."""
        innovation, variance = self.densities(x)
        return float((innovation**2 / variance + np.log(variance)).sum())

    def information(self, x: Array) -> Array:
        """J such that JᵀJ is the Fisher information."""
        _, variance = self.densities(x)

        def parts(ratios: Array) -> Array:
            innovation, spread = self.densities(x + scale * ratios)
            return np.concatenate([innovation / np.sqrt(variance), np.log(spread) / np.sqrt(2)])

        scale = np.where(np.abs(x) > 1e-9, np.abs(x), 1e-3)
        return np.array([parts(step) - parts(-step) for step in 1e-5 * np.eye(len(x))]).T / (2e-5 * scale)
