"""The result of a chaos method: its moments, Sobol indices and truncation error."""

import functools
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from epiuq.checks import (
    Array,
    InputError,
    as_count,
    as_entropy,
    check_choice,
    check_memory,
    keeps_warnings,
    listed,
    warn,
)
from epiuq.distributions import fixed_points
from epiuq.engine import CompiledSystem, compile_system
from epiuq.model.core import Model
from epiuq.propagation.chaos.basis import Basis, SampledBasis
from epiuq.propagation.deterministic import compartments_among, warn_of_negative_states
from epiuq.propagation.experiment import DrawnInputs, design_without_paths
from epiuq.propagation.sampled import SampledForecast, from_paths
from epiuq.results.events import Event
from epiuq.results.forecast import Forecast
from epiuq.results.labels import over
from epiuq.streams import Streams

RTOL = 1e-9
CHECK_POINTS = 256
QUANTILE_POINTS = 2**14
_SECOND_SAMPLE = 2**14
_SAMPLING_ERROR = 0.05  # of the standard deviation; a light-tailed sample stays well within it
TOLERATED_ERROR = 0.1  # of the standard deviation, which is 1% of the variance


def sobol_points(basis: Basis, count: int) -> Array:
    return basis.random.at(fixed_points(basis.random.dimension, count), np.random.default_rng(0))


@dataclass(frozen=True)
class Problem:
    """A model whose inputs in `basis` are random."""

    model: Model
    basis: Basis

    @functools.cached_property
    def solver(self) -> CompiledSystem:
        return compile_system(self.model.system(self.basis.random.names))

    def inputs(self, points: Array) -> Array:
        """Return all the model's inputs, with the random ones taken from points[input, point]."""
        return self.model.input_values(dict(zip(self.basis.random.names, points)))

    def initial_coefficients(self) -> Array:
        """Project the initial values onto the basis, and return them as [state or count, term]."""
        design = self.basis.design
        return self.solver.start(self.inputs(design.points)) @ design.projector

    def solve(self, times: Array, points: Array) -> Array:
        """Solve the model itself at the points, and return values[time, variable, point]."""
        size = 24 * len(times) * len(self.model.variables) * points.shape[1]
        check_memory(size, "this expansion", "ask for fewer times")
        return self.solver.solve(times, self.inputs(points), RTOL)


def _resolution(problem: Problem, times: Array, mean: Array) -> Array:
    """Return the standard deviation below which a variable is constant up to the solver's and rounding errors."""
    solver = problem.solver
    resolution = 10 * RTOL * np.abs(mean)
    if solver.outputs.size:
        inputs = problem.inputs(problem.basis.design.points.mean(axis=1, keepdims=True))
        scales = solver.outputs.rounding_error_formula(solver.size, len(inputs))(times, mean.T, inputs).T
        resolution[:, solver.size :] += 1e-14 * np.where(np.isfinite(scales), scales, 0)
    return resolution


class ChaosForecast(Forecast):
    """A `Forecast` from x(t, θ) ≈ Σ x_i(t) Ψ_i(θ), in an orthonormal basis.

    Its quantiles and probabilities come from 16,384 values of the expansion. One that would make a
    compartment negative is zero.

    Attributes
    ----------
    inputs : tuple of str
        The random inputs θ.
    converged : bool
        Whether `truncation_error` stays under a tenth of the standard deviation.

    Examples
    --------
    >>> eq.galerkin(sir, [3], {"beta": stats.uniform(1.5, 0.4)}).converged
    True
    """

    def __init__(self, method: str, problem: Problem, times: Array, coefficients: Array) -> None:
        model = problem.model
        self._basis = basis = problem.basis
        self._coefficients = coefficients  # shaped (time, variable, term)
        self.inputs = basis.random.names
        mean = coefficients[..., 0]
        std = np.hypot.reduce(coefficients[..., 1:], axis=2, initial=0)  # squares would underflow in a trough
        self._resolution = _resolution(problem, times, mean)
        constant = std <= self._resolution
        coefficients[constant, 1:] = std[constant] = 0
        title = f"{method}, order {basis.order}, {len(basis)} terms"
        points = sobol_points(basis, CHECK_POINTS)
        exact = problem.solve(times, points)
        is_a_compartment = compartments_among(model, exact)
        super().__init__(
            title, times, model.variables, mean, std, model.display, compartments=is_a_compartment
        )
        if model.noise:
            warn(
                "the model's noise is left out; use monte_carlo to include it, or pass model.without_noise()"
            )
        with np.errstate(all="ignore"):
            self._check(problem, points, exact)
            self._check_sign(is_a_compartment)
            if isinstance(basis, SampledBasis) and not basis.is_exhaustive:
                self._check_sample()

    def _check_sign(self, is_a_compartment: Array) -> None:
        """Warn of a negative mean, which is wrong however small it is beside the variable's earlier spread."""
        is_negative = is_a_compartment & (self._mean < -1e-6 * np.abs(self._mean).max(axis=0))
        if is_negative.any() and self.converged:
            warn(
                f"the expansion makes the mean of {listed(np.array(self.variables)[is_negative.any(axis=0)])} "
                f"negative, which the model does not. Raise the order, or use monte_carlo."
            )

    def _check_sample(self) -> None:
        """Warn if the moments, which rest on one sample of a joint distribution, do not hold on another."""
        values = self._basis.at(self._basis.random.draw(_SECOND_SAMPLE, "sobol", Streams(2)))
        mean = self._coefficients @ values.mean(axis=1)
        variance = np.einsum("tvi,ij,tvj->tv", self._coefficients, np.cov(values), self._coefficients)
        gaps = np.maximum(np.abs(mean - self._mean), np.abs(np.sqrt(variance.clip(0)) - self._std))
        is_unsettled = gaps > _SAMPLING_ERROR * self._std + 1000 * self._resolution
        if is_unsettled.any():
            warn(
                f"the moments of {listed(np.array(self.variables)[is_unsettled.any(axis=0)])} rest on a sample of "
                f"{listed(self._basis.random.dependent)}, and another sample moves them by up to "
                f"{np.nanmax(gaps[is_unsettled] / self._std[is_unsettled]):.0%} of a standard deviation; "
                f"use monte_carlo"
            )

    def _check(self, problem: Problem, points: Array, exact: Array) -> None:
        error = np.sqrt(((self._coefficients @ self._basis.at(points) - exact) ** 2).mean(axis=2))
        self._error = error
        warn_of_negative_states(problem.model, self.times, exact)
        # While a variable has hardly begun to vary, a small error is no failure.
        sd = exact.std(axis=2)
        sd = np.fmax(sd, 0.05 * np.fmax.reduce(sd, axis=0)) + 1000 * self._resolution
        inaccurate = ~(error <= TOLERATED_ERROR * sd)
        unchecked = self._std > 2 * sd
        self.converged = not (inaccurate.any() or unchecked.any())
        if self.converged:
            return
        bad = inaccurate if inaccurate.any() else unchecked
        if not np.isfinite(error).all():
            cause = "the model itself is infinite or NaN for some inputs"
        elif inaccurate.any():
            cause = f"its truncation error reaches {np.nanmax(error / sd):.0%} of the standard deviation"
        else:
            cause = "most of its variance lies in the inputs' far tails, where it cannot be checked"
        warn(
            f"the expansion has not converged for {listed(np.array(self.variables)[bad.any(axis=0)])}, first at "
            f"t = {self.times[bad.any(axis=1)][0]:g}: {cause}. Raise the order, or use monte_carlo."
        )

    @property
    def truncation_error(self) -> xr.Dataset:
        """The root mean square distance from true solutions, at 256 quasi-random inputs."""
        return self._label(self._error)

    @property
    def coefficients(self) -> xr.Dataset:
        """The x_i, over `term` and `time`."""
        return self._label(np.moveaxis(self._coefficients, 2, 0), term=np.arange(len(self._basis)))

    @property
    def terms(self) -> pd.DataFrame:
        """Each Ψ_i's degree in each input."""
        self._check_independent("a term has no degree in each")
        return pd.DataFrame(self._basis.degrees, columns=list(self.inputs)).rename_axis("term")

    def _check_independent(self, consequence: str) -> None:
        if dependent := self._basis.random.dependent:
            raise InputError(f"{listed(dependent)} are drawn together and may be dependent, so {consequence}")

    @functools.cached_property
    def _sampled_basis(self) -> Array:
        return self._basis.at(sobol_points(self._basis, QUANTILE_POINTS))

    def _quantiles(self, q: Array) -> Array:
        by_time = [np.quantile(now @ self._sampled_basis, q, axis=1) for now in self._coefficients]
        return np.stack(by_time, axis=1)

    def _probabilities(self, text: str) -> Array:
        event = Event(text, [*self.variables, *self.inputs])
        inputs = dict(zip(self.inputs, sobol_points(self._basis, QUANTILE_POINTS)))
        probabilities = []
        for time, now, lowest in zip(
            self.times, self._coefficients, np.broadcast_to(self._lowest, self._mean.shape)
        ):
            values = np.maximum(now @ self._sampled_basis, lowest[:, None])
            probabilities.append(event.holds(time, inputs | dict(zip(self.variables, values))).mean())
        return np.array(probabilities)

    @keeps_warnings
    def sample(
        self, samples: int = 10_000, seed: int | None = None, sampling: str = "random"
    ) -> SampledForecast:
        """Draw paths from the expansion, without solving the model again.

        Parameters
        ----------
        samples, seed, sampling
            As for `monte_carlo`, whose draws of the inputs are the same.

        Returns
        -------
        SampledForecast
            It has this result's warnings. A value that would make a compartment negative is zero.

        Examples
        --------
        >>> chaos = eq.galerkin(sir, [3], {"beta": stats.uniform(1.5, 0.4)})
        >>> chaos.sample(1000, seed=1).sampled_inputs.shape
        (1000, 1)
        """
        samples = as_count(samples, "samples", 2)
        size = 8 * samples * (2 * self._mean.size + len(self._basis))
        check_memory(size, "this sample", "ask for fewer samples")
        streams = Streams(as_entropy(seed))
        inputs = DrawnInputs.of(self._basis.random, sampling, samples, streams)
        design = design_without_paths(inputs, samples, streams)
        for message in self.warnings:
            warn(message)
        values = self._coefficients @ self._basis.at(design.inputs.to_numpy().T)
        np.maximum(values, self._lowest[..., None], out=values)
        return from_paths(
            self.method, self.times, self.variables, values, np.arange(samples), self.display, design, samples
        )

    def sobol(self, kind: str = "first") -> xr.Dataset:
        """Return the fractions of the variance that each input causes.

        Parameters
        ----------
        kind : {"first", "total", "interaction"}
            "first" is an input's part alone, and "total" includes its interactions. "interaction" gives the
            part of each group of inputs, labelled as "beta:gamma"; with "first", these sum to one.

        Returns
        -------
        xarray.Dataset
            Over `time` and `input`; NaN where there is no variance.

        Raises
        ------
        InputError
            If the inputs are dependent: their parts then overlap, and have no unique meaning.

        Examples
        --------
        >>> random = {"beta": stats.uniform(1.5, 0.4), "gamma": stats.uniform(0.4, 0.2)}
        >>> eq.galerkin(sir, [3], random).sobol("total")["I"].values.round(2)
        array([[0.79, 0.23]])
        """
        check_choice(kind, ("first", "total", "interaction"), "kind of Sobol index")
        self._check_independent(
            "their parts of the variance overlap, and Sobol indices have no unique meaning; "
            "give each a distribution of its own"
        )
        involved = self._basis.degrees > 0
        names = list(self.inputs)
        if kind == "interaction":
            if len(names) < 2 or self._basis.order < 2:
                raise InputError("interactions need at least two inputs and order 2")
            groups = np.array(list(dict.fromkeys(tuple(row) for row in involved if row.sum() > 1)))
            names = [":".join(np.array(names)[group]) for group in groups]
            members = np.array([(involved == group).all(axis=1) for group in groups]).T
        else:
            members = involved & (involved.sum(axis=1, keepdims=True) == 1) if kind == "first" else involved
        with np.errstate(all="ignore"):
            indices = (self._coefficients / self._std[..., None]) ** 2 @ members
        return over(indices.swapaxes(1, 2), self.variables, time=self.times, input=names)

    def plot_sobol(self, variable: str, ax: Any = None, *, kind: str = "first") -> Any:
        """Draw one variable's Sobol indices over time.

        Parameters
        ----------
        variable : str
            A state, count or output.
        ax : matplotlib.axes.Axes, optional
            Where to draw; by default, in a new figure.
        kind : {"first", "total", "interaction"}
            As for `sobol`.

        Returns
        -------
        matplotlib.axes.Axes
            The axes.
        """
        from epiuq.results.plots import plot_lines  # matplotlib loads only when something is drawn

        check_choice(variable, self.variables, "variable")
        indices = self.sobol(kind)[variable].to_pandas()
        ax = plot_lines(dict(indices.items()), self.times, self.display, ax, f"Sobol index, {kind}")
        ax.set_title(self.display.label(variable))
        return ax
