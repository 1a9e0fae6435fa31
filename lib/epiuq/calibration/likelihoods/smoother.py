"""The states at the latest observation, and what each count's window has gathered by then, given the data.

A window that opened before the latest observation is partly in the past, and the data since then say
something about that part. So each count is cut into pieces between the rows of the data, and the pieces
are drawn by forward filtering, backward sampling (Carter and Kohn, 1994):

    x_k | x_{k+1}  ~  N(m_k + G (x_{k+1} − m⁻_{k+1}),  P_k − G Φ P_k),   G = P_k Φᵀ (P⁻_{k+1})⁻¹.

Here m and P are the filter's mean and covariance after an update, m⁻ and P⁻ those before it, and Φ is the
transition matrix from one row to the next.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import sympy as sp

from epiuq.calibration.likelihoods.compiled import (
    TIGHT_RTOL,
    Likelihood,
    filter_equations,
    observation_formula,
    with_covariance_restarts,
)
from epiuq.calibration.likelihoods.loop import AFTER, BEFORE
from epiuq.checks import Array
from epiuq.engine import compile_system, window_starts
from epiuq.model.derivatives import jacobian_product
from epiuq.model.system import Expressions, System

_JITTER = 1e-7  # of each variance; it makes a covariance with conserved totals invertible
_NUMBERS_AT_ONCE = 20_000_000  # of the filter's history


def _with_pieces(system: System, variant: System, covariates: int) -> System:
    """Add the counts of `variant` as states. Its inputs, which a what-if may have changed, get new names."""
    renamed = {symbol: sp.Symbol(f"({symbol} in the forecast)") for symbol in variant.inputs}
    rows = list(variant.windows_by_row)

    def of_counts(terms: Expressions) -> Expressions:
        return tuple(sp.S(terms[row]).xreplace(renamed) for row in rows)

    no_noise = (sp.S.Zero,) * len(variant.states)
    columns = zip(system.diffusion, (*variant.diffusion, *[no_noise] * len(system.diffusion)))
    own_inputs = len(system.inputs) - covariates
    return replace(
        system,
        states=system.states + tuple(sp.Symbol(f"(piece of {variant.states[row]})") for row in rows),
        inputs=(*system.inputs[:own_inputs], *renamed.values(), *system.inputs[own_inputs:]),
        drift=system.drift + of_counts(variant.drift),
        initial=system.initial + (sp.S.Zero,) * len(rows),
        diffusion=tuple(own + of_counts(other) for own, other in columns),
    )


def _with_transition(equations: System, system: System) -> System:
    """Add D = Φ − I, which obeys D' = J (I + D) and restarts from zero at each row.

    D is not needed before the first row, where J may be infinite. So its I is switched on by a last input.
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


def _extended(likelihood: Likelihood, variant: System, openings: Array) -> Likelihood:
    """Return the filter with the pieces, the transition matrix and an empty row wherever a window opens."""
    covariates = likelihood.covariates.shape[1]
    system = _with_pieces(likelihood.system, variant, covariates)
    size = len(likelihood.system.states)
    own_inputs = len(likelihood.inputs) - covariates
    openings = np.setdiff1d(openings[(openings > 0) & (openings < likelihood.times[-1])], likelihood.times)
    at = np.searchsorted(likelihood.times, openings)
    restarts = np.insert(likelihood.restarts[:, :size], at, False, axis=0)
    restarts = np.pad(restarts, [(0, 0), (0, len(variant.windows))], constant_values=True)
    always = np.ones((len(restarts), len(system.states) ** 2), bool)
    equations = _with_transition(filter_equations(system, likelihood.initial_sd), system)
    return replace(
        likelihood,
        system=system,
        unknowns=likelihood.unknowns + system.inputs[own_inputs : own_inputs + len(variant.inputs)],
        inputs=np.append(np.insert(likelihood.inputs, own_inputs, np.ones(len(variant.inputs))), 0.0),
        times=np.insert(likelihood.times, at, openings),
        values=np.insert(likelihood.values, at, np.nan, axis=0),
        covariates=np.column_stack([np.insert(likelihood.covariates, at, 0, axis=0), np.ones(len(restarts))]),
        compiled=compile_system(equations),
        observe=observation_formula(system, likelihood.means, likelihood.scales),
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


class Smoother:
    """Draws, for each posterior draw, the point from which a forecast of `variant` goes on."""

    def __init__(self, likelihood: Likelihood, variant: System, times: Array) -> None:
        starts = [window_starts(times, length) for _, length in variant.windows]
        self.window_starts = np.reshape(starts, (len(starts), len(times))).T  # (time, count)
        self.counts = len(starts)
        self.filter = _extended(likelihood, variant, self.window_starts) if starts else likelihood
        self.size = len(self.filter.system.states)

    def draw(
        self, points: Array, inputs: Array, origins: Array, rng: np.random.Generator
    ) -> tuple[dict[float, Array], Array]:
        """Return states[sample, state] for each origin, and counted[time, count, sample].

        `origins` gives, for each time of the forecast, the time of the latest observation that it may use.
        """
        points = np.hstack([points, inputs.T]) if self.counts else points
        per_point = 2 * len(self.filter.times) * self.filter.compiled.size
        batches = np.array_split(points, 1 + len(points) * per_point // _NUMBERS_AT_ONCE)
        states, counted = zip(*(self._draw_batch(batch, origins, rng) for batch in batches if len(batch)))
        joined = {origin: np.concatenate([own[origin] for own in states]) for origin in states[0]}
        return joined, np.concatenate(counted, axis=2)

    def _draw_batch(
        self, points: Array, origins: Array, rng: np.random.Generator
    ) -> tuple[dict[float, Array], Array]:
        times = self.filter.times
        history = self.filter.each(
            points, lambda space, value: space.problem.history * (np.nan if np.isnan(value) else 1)
        )
        has_failed = ~np.isfinite(history).all(axis=(1, 2, 3))
        history[has_failed] = 0  # so that the linear algebra goes through; their paths are marked below
        steps: dict[int, _BackwardStep] = {}
        states = {}
        counted = np.zeros((len(origins), self.counts, len(points)))
        for origin in np.unique(origins[np.isfinite(origins)]):
            last = int(np.searchsorted(times, origin, side="right")) - 1
            x = states[origin] = _Normal.unpacked(history[:, last, AFTER], self.size).draw(rng)
            is_served = origins == origin
            starts = self.window_starts[is_served]
            for row in range(last, -1, -1):
                if not (is_inside := times[row] > starts * (1 + 1e-12)).any():
                    break
                if row < last:
                    if row not in steps:
                        restarts = self.filter.restarts[row, : self.size]
                        steps[row] = _BackwardStep.between(
                            history[:, row, AFTER], history[:, row + 1, BEFORE], restarts
                        )
                    offset, gain, root = steps[row]
                    x = offset + _times(gain, x) + _times(root, rng.standard_normal(x.shape))
                counted[is_served] += is_inside[..., None] * x[:, self.size - self.counts :].T
            states[origin][has_failed] = np.nan
        return states, counted
