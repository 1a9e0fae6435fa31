"""Whole paths of an Itô model given the data, by forward filtering, backward sampling (Carter and Kohn, 1994).

The filter runs forward, and also stops at every time of the forecast and wherever a window opens. The last
state is drawn from the filter, and each earlier one given the next:

    x_k | x_{k+1}  ~  N(m_k + G (x_{k+1} − m⁻_{k+1}),  P_k − G Φ P_k),   G = P_k Φᵀ (P⁻_{k+1})⁻¹.

Here m and P are the filter's mean and covariance after an update, m⁻ and P⁻ those before it, and Φ is the
transition matrix from one row to the next. The forecast's counts are carried as further states, each of which
holds the piece that it has gathered since the row before.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
import sympy as sp

from epiuq.calibration.likelihoods.compiled import TIGHT_RTOL, CompiledLikelihood, Layout
from epiuq.calibration.likelihoods.filter_equations import (
    filter_equations,
    observation_formula,
    with_covariance_restarts,
)
from epiuq.calibration.likelihoods.loop import AFTER, BEFORE, Workspace
from epiuq.checks import Array
from epiuq.engine import History, compile_system, window_grid, window_starts
from epiuq.model.derivatives import jacobian_product
from epiuq.model.system import System

_JITTER = 1e-7  # of each variance; it makes a covariance with conserved totals invertible
_NUMBERS_AT_ONCE = 20_000_000  # of the filter's history


def _with_transition(equations: System, system: System) -> System:
    """Add D = Φ − I, which obeys D' = J (I + D) and restarts from zero at each row.

    D is not needed from a start that is certain, where J may be infinite. So its I is switched on by a last input.
    """
    is_on = sp.Symbol("(after the first row)")
    size = len(system.states)
    offset = sp.Matrix(size, size, lambda i, j: sp.Symbol(f"D[{i},{j}]"))
    rates = jacobian_product(equations.drift[:size], system.states, is_on * sp.eye(size) + offset)
    return replace(
        equations,
        states=(*equations.states, *offset),
        inputs=(*equations.inputs, is_on),
        drift=(*equations.drift, *rates),
        initial=equations.initial + (sp.S.Zero,) * size**2,
    )


def _with_stops(layout: Layout, stops: Array, origin: float) -> Layout:
    """Keep the rows up to `origin`, and add an empty one at each of the stops that has none."""
    kept = layout.times <= origin
    stops = np.setdiff1d(stops[stops < origin], layout.times)
    at = np.searchsorted(layout.times, stops)
    return layout._replace(
        times=np.insert(layout.times[kept], at, stops),
        values=np.insert(layout.values[kept], at, np.nan, axis=0),
        covariates=np.insert(layout.covariates[kept], at, 0, axis=0),
        restarts=np.insert(layout.restarts[kept], at, False, axis=0),
    )


def _extended(layout: Layout, initial_sd: tuple[float, ...], variant: System) -> CompiledLikelihood:
    """Return the filter with the pieces and the transition matrix. The variant's inputs join the unknowns."""
    covariates = layout.covariates.shape[1]
    model_inputs = len(layout.inputs) - covariates
    system = layout.system.with_counts_of(variant, covariates)
    restarts = np.pad(layout.restarts, [(0, 0), (0, len(variant.windows))], constant_values=True)
    always = np.ones((len(restarts), len(system.states) ** 2), bool)
    needs_transition = (layout.times > 0) | bool(initial_sd)
    extended = layout._replace(
        system=system,
        unknowns=layout.unknowns + system.inputs[model_inputs : model_inputs + len(variant.inputs)],
        inputs=np.append(np.insert(layout.inputs, model_inputs, np.ones(len(variant.inputs))), 0.0),
        covariates=np.column_stack([layout.covariates, needs_transition]),
        restarts=restarts,
    )
    return CompiledLikelihood(
        layout=extended,
        compiled=compile_system(_with_transition(filter_equations(system, initial_sd), system)),
        observe=observation_formula(extended),
        restarts=np.hstack([with_covariance_restarts(restarts), always]),
        rtol=TIGHT_RTOL,
    )


class _Normal(NamedTuple):
    """A normal distribution for each posterior draw."""

    mean: Array
    covariance: Array

    @classmethod
    def unpacked(cls, rows: Array, size: int) -> "_Normal":
        first, second = np.triu_indices(size)
        covariance = np.empty((len(rows), size, size))
        covariance[:, first, second] = covariance[:, second, first] = rows[:, size : size + len(first)]
        return cls(rows[:, :size], covariance)

    def root(self) -> Array:
        """Return the symmetric square root, which exists for a singular covariance too."""
        variances, axes = np.linalg.eigh(self.covariance)
        return axes * np.sqrt(variances.clip(0))[:, None] @ axes.mT

    def draw(self, rng: np.random.Generator) -> Array:
        return self.mean + _times(self.root(), rng.standard_normal(self.mean.shape))


def _times(matrices: Array, vectors: Array) -> Array:
    return np.einsum("sij,sj->si", matrices, vectors)


class _BackwardStep(NamedTuple):
    """x_k = offset + gain x_{k+1} + root z, for standard normal z."""

    offset: Array
    gain: Array
    root: Array

    @classmethod
    def between(cls, after: Array, before_next: Array, restarts: Array) -> "_BackwardStep":
        size = len(restarts)
        filtered = _Normal.unpacked(after, size)
        predicted = _Normal.unpacked(before_next, size)
        transition = (np.eye(size) + before_next[:, -(size**2) :].reshape(-1, size, size)) * ~restarts
        cross = transition @ filtered.covariance
        variances = predicted.covariance.diagonal(axis1=1, axis2=2)
        sd = np.sqrt(np.where(variances > 0, variances, 1))[..., None]
        correlation = predicted.covariance / (sd * sd.mT) + _JITTER * np.eye(size)
        gain = (np.linalg.solve(correlation, cross / sd) / sd).mT
        remaining = _Normal(filtered.mean, filtered.covariance - gain @ cross)
        return cls(filtered.mean - _times(gain, predicted.mean), gain, remaining.root())


def _filter_history(workspace: Workspace, value: float) -> Array:
    return workspace.problem.history * (np.nan if np.isnan(value) else 1)


@dataclass(frozen=True)
class KalmanSmoother:
    """Draws the past of a variant's paths, from the filter's row `first` to its last."""

    filter: CompiledLikelihood
    variant: System
    first: int
    is_extended: bool

    @classmethod
    def of(
        cls,
        likelihood: CompiledLikelihood,
        initial_sd: tuple[float, ...],
        variant: System,
        times: Array,
        origin: float,
    ) -> Self:
        """Prepare for a forecast at these times, given the data up to `origin`."""
        layout = _with_stops(likelihood.layout, window_grid(times, variant.windows_by_row), origin)
        earliest = min([times[0], *(window_starts(times, length)[0] for _, length in variant.windows)])
        if earliest >= origin:  # only the last state is needed, which the plain filter gives
            plain = replace(likelihood, layout=layout, restarts=with_covariance_restarts(layout.restarts))
            return cls(plain, variant, len(layout.times) - 1, is_extended=False)
        first = int(np.searchsorted(layout.times, earliest))
        return cls(_extended(layout, initial_sd, variant), variant, first, is_extended=True)

    def draw(self, points: Array, inputs: Array, rng: np.random.Generator) -> History:
        """Draw a path for each of points[path, unknown]."""
        times = self.filter.layout.times
        points = np.hstack([points, inputs.T]) if self.is_extended else points
        per_point = 2 * len(times) * self.filter.compiled.size
        batches = np.array_split(points, min(1 + len(points) * per_point // _NUMBERS_AT_ONCE, len(points)))
        drawn = np.concatenate([self._draw_states(batch, rng) for batch in batches], axis=2)
        counts = len(self.variant.windows)
        size = len(self.variant.states) - counts
        pieces = np.zeros((len(drawn), size + counts, len(points)))
        pieces[:, :size] = drawn[:, :size]
        if self.is_extended and counts:
            pieces[:, size:] = drawn[:, -counts:]
        return History(times[self.first :], pieces)

    def _draw_states(self, points: Array, rng: np.random.Generator) -> Array:
        """Return x[row, state of the filter, path]."""
        layout = self.filter.layout
        history = self.filter.each(points, _filter_history)
        has_failed = ~np.isfinite(history).all(axis=(1, 2, 3))
        history[has_failed] = 0  # so that the linear algebra goes through; their paths are marked below
        x = _Normal.unpacked(history[:, -1, AFTER], len(layout.system.states)).draw(rng)
        backwards = [x]
        for row in reversed(range(self.first, len(layout.times) - 1)):
            step = _BackwardStep.between(
                history[:, row, AFTER], history[:, row + 1, BEFORE], layout.restarts[row]
            )
            x = step.offset + _times(step.gain, x) + _times(step.root, rng.standard_normal(x.shape))
            backwards.append(x)
        return np.where(has_failed, np.nan, np.array(backwards[::-1]).mT)


@dataclass(frozen=True)
class UncertainStart:
    """The past of paths on which no data bear: their initial values, with normal errors."""

    variant: System
    initial_sd: tuple[float, ...]

    def draw(self, points: Array, inputs: Array, rng: np.random.Generator) -> History:
        """Draw a start for each column of `inputs`."""
        starts = compile_system(self.variant).start(inputs)
        size = len(self.initial_sd)
        starts[:size] = rng.normal(starts[:size], np.array(self.initial_sd)[:, None])
        return History(np.zeros(1), starts[None])
