"""The likelihood of exact observations of an Itô model, as Euler-Maruyama transitions."""

import functools
from typing import NamedTuple

import numpy as np
import pandas as pd
import sympy as sp

from epiuq.calibration.likelihoods.euler_loop import EulerFilter, Residuals, euler_residuals
from epiuq.checks import Array, InputError
from epiuq.differences import batched, finite_differences, relative_steps
from epiuq.engine import Formula, formula
from epiuq.model.core import Model
from epiuq.model.derivatives import jacobian_product, stable_jacobian, with_roots_cut_off
from epiuq.model.system import Expressions, System, covariance_symbols, upper_triangle

_LONG_INTERVAL = 3  # times the median interval between observations
_MAX_PARTS = 10_000
_DETERMINED = 1e-7  # an observation with less of its variance left, given the others, has no density


class _Formulas(NamedTuple):
    initial: Formula  # the mean and covariance
    step: Formula  # one Euler step of them
    observe: Formula  # each series' value, variance and gradient


@functools.lru_cache(maxsize=32)
def _formulas(system: System, series: tuple[sp.Expr, ...]) -> _Formulas:
    h = sp.Symbol("(h)")
    covariance = covariance_symbols(len(system.states))
    means = tuple(
        x + h * with_roots_cut_off(rate, system.states) for x, rate in zip(system.states, system.drift)
    )
    noise = with_roots_cut_off(sp.ImmutableMatrix(system.diffusion), system.states)

    def transformed(functions: Expressions) -> sp.Matrix:
        """Return J P Jᵀ, the covariance of functions whose Jacobian is J."""
        return jacobian_product(
            functions, system.states, jacobian_product(functions, system.states, covariance).T
        )

    propagated = upper_triangle(transformed(means) + h * noise.T * noise)
    gradients = stable_jacobian(series, system.states)
    variances = transformed(series).diagonal()
    observed = sp.Matrix.hstack(sp.Matrix(series), variances.T, gradients)
    states = (*system.states, *upper_triangle(covariance))
    inputs = (*system.inputs, h)
    return _Formulas(
        initial=formula((*system.initial, *[0] * len(propagated)), (), inputs),
        step=formula((*means, *propagated), states, inputs),
        observe=formula(tuple(observed), states, inputs),
    )


def _subdivisions(times: Array) -> Array:
    """Return the number of parts into which to cut the interval before each time: one, unless it is very long.

    One Euler step across a long gap, as from t = 0 to a late first observation, would decide the estimates.
    """
    intervals = np.diff(times, prepend=0.0)
    usual = np.median(intervals[intervals > 0])
    parts = np.where(intervals > _LONG_INTERVAL * usual, np.ceil(intervals / usual), 1)
    return parts.clip(max=_MAX_PARTS).astype(np.int64)


class EulerLikelihood:
    """The data as Euler transitions. Methods take the unknowns' values, in the order of `names`.

    Beside its value it has residuals and a Fisher information, for the estimators. It belongs to one thread.
    """

    description = "the Euler likelihood"
    is_noisy = False

    def __init__(
        self, model: Model, data: pd.DataFrame, names: list[str], sizes: Array, substeps: int
    ) -> None:
        self._sizes = sizes  # typical of the unknowns
        system = model.system(names).without_counts()
        size = len(system.states)
        self._formulas = formulas = _formulas(system, tuple(map(model.expression, data.columns)))
        self.rows = len(data)
        self._unknown_rows = [model.inputs.index(name) for name in names]
        self.times = data.index.to_numpy(copy=True)
        self._filter = EulerFilter(
            initial=formulas.initial.address(),
            step=formulas.step.address(),
            observe=formulas.observe.address(),
            times=self.times,
            values=data.to_numpy().copy(order="C"),
            substeps=substeps * _subdivisions(self.times),
            jitter=(1e-9 * data.abs().max().reindex(model.states).fillna(0).to_numpy()) ** 2,
            p=np.append(model.input_values(), 0.0),
            x=np.zeros(formulas.step.size),
            stepped=np.zeros(formulas.step.size),
            observed=np.zeros(formulas.observe.size).reshape(data.shape[1], -1),
            work=np.zeros((2, size)),
        )
        self._used = data.notna().to_numpy() & (self.times > 0)[:, None]
        self._root_intervals = np.sqrt(np.diff(self.times, prepend=0.0))
        self._noisy = self._random = self._used

    def find_noisy_observations(self, x: Array) -> None:
        """Note which observations have noise of their own."""
        residuals = self._run(x)
        self._noisy = self._used & (residuals.variance > 0)
        self._random = self._noisy & (residuals.conditional_variance > _DETERMINED * residuals.variance)
        if not self._random.any():
            raise InputError(
                "the noise does not reach any observed series between observations; raise substeps"
            )

    def _run(self, x: Array) -> Residuals:
        run = self._filter
        run.p[self._unknown_rows] = x
        residuals = Residuals(*np.zeros((len(Residuals._fields), *run.values.shape)))
        euler_residuals(run, residuals)
        return residuals

    def moments(self, x: Array, method: str) -> Array:
        """Return the sums of u = (Δx − f Δt)/√Δt that a moment method sets to zero."""
        residuals = self._run(x)
        sums = []
        for j, used in enumerate(self._used.T):
            u = residuals.innovation[used, j] / self._root_intervals[used]
            sums.append(u.sum())
            if method == "M2":
                sums += [u[: len(u) // 2].sum(), u[len(u) // 2 :].sum()]
            elif method == "M3":
                sums.append((u**3).sum())
            else:
                sums.append(residuals.previous[used, j] @ u)
        return np.array(sums)

    def log_sd_ratios(self, x: Array) -> Array:
        """Return the log of each series' sample standard deviation, in units of the model's."""
        scores = self.standardised(x)
        by_series = [column[noisy] for column, noisy in zip(scores.T, self._noisy.T)]
        return np.log([series.std(ddof=1) for series in by_series if series.size > 1])

    def standardised(self, x: Array) -> Array:
        """Return each innovation over its standard deviation, shaped like the data; NaN where it has no noise."""
        residuals = self._run(x)
        return residuals.innovation / np.sqrt(np.where(self._noisy, residuals.variance, np.nan))

    def densities(self, x: Array) -> tuple[Array, Array]:
        """Return each observation's innovation and its variance."""
        residuals = self._run(x)
        return residuals.conditional_innovation[self._random], residuals.conditional_variance[self._random]

    def __call__(
        self, points: Array, rows: int | None = None, rng: np.random.Generator | None = None
    ) -> Array:
        """Return the log likelihood at each of points[point, unknown], for all the data or their first rows."""
        count = np.count_nonzero(self._random[:rows])

        def at(x: Array) -> float:
            innovation, variance = (part[:count] for part in self.densities(x))
            return float(-(innovation**2 / variance + np.log(2 * np.pi * variance)).sum() / 2)

        return batched(at)(points)

    def explain_failure(self, points: Array) -> str:
        return "the Euler residuals are zero or undefined"

    def working_residuals(self, x: Array) -> Array:
        """Return r such that the step of Fisher scoring minimises |J step + r|, with J from `information`."""
        innovation, variance = self.densities(x)
        standardised = innovation / np.sqrt(variance)
        return np.concatenate([standardised, (1 - standardised**2) / np.sqrt(2)])

    def scoring_step(self, x: Array) -> Array:
        """Return the step of Fisher scoring from x, without bounds; NaN if the residuals are undefined."""
        jacobian = self.information(x)
        if not np.isfinite(jacobian).all():
            return np.full(len(x), np.nan)
        norms = np.linalg.norm(jacobian, axis=0) + np.finfo(float).tiny
        return np.linalg.lstsq(jacobian / norms, -self.working_residuals(x), 1e-6)[0] / norms

    def information(self, x: Array) -> Array:
        """Return J such that JᵀJ is the Fisher information."""
        _, variance = self.densities(x)

        def parts(point: Array) -> Array:
            innovation, propagated = self.densities(point)
            return np.concatenate([innovation / np.sqrt(variance), np.log(propagated) / np.sqrt(2)])

        return finite_differences(batched(parts), x, relative_steps(x, 1e-5, self._sizes))
