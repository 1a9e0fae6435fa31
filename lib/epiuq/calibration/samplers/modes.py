"""The modes of a posterior, by quasi-Newton searches from many starts, and its Laplace approximation.

NUTS and maximum likelihood begin here. The searches move in unconstrained coordinates (see `transforms`), in which the
log density is log p(data | θ) + log p(θ) + log |dθ/dz|.
"""

import functools
import math
from typing import Any, NamedTuple

import numpy as np

from epiuq.calibration.likelihoods.loop import evaluate
from epiuq.calibration.optimisers.lbfgs import maximise
from epiuq.calibration.optimisers.multistart import LEADING_FRACTIONS
from epiuq.calibration.optimisers.transforms import constrain
from epiuq.calibration.samplers.diagnostics import most_dispersed, negligible_log_density
from epiuq.calibration.samplers.priors import log_prior
from epiuq.calibration.samplers.target import Target
from epiuq.checks import Array
from epiuq.differences import batched, finite_differences
from epiuq.parallel import run_tasks

_STARTS = 12
_MOST_MOVED = 16  # unknowns; two searches for each of more would take longer than the sampling
_FLAT = 0.01  # a search ends where the log density changes by less than this over a prior's width
_STEP = 1e-4  # of finite differences, in units of the priors' widths


class LogPosterior:
    """The log density of unconstrained positions, and its gradient. It belongs to one thread."""

    def __init__(self, target: Target) -> None:
        self.target = target
        self.workspace = target.likelihood.workspace()
        self.transform = target.transform()
        self.rows = len(target.likelihood.times)
        self.failures = 0

    def log_likelihood(self, point: Array) -> float:
        """Return the log likelihood of the first `rows` of the data."""
        value = evaluate(*self.workspace, point, self.rows)
        if math.isnan(value) and self.target.likelihood.must_repeat(self.workspace):
            cancelled = self.workspace.solver.cancelled  # this may be a sampler's thread, which has no flag
            fresh = self.target.likelihood.workspace()
            self.workspace = fresh._replace(solver=fresh.solver._replace(cancelled=cancelled))
            return self.log_likelihood(point)
        return value

    def __call__(self, position: Array) -> tuple[float, Array]:
        """Return the log density and its gradient."""
        transform = self.transform
        value = 0.0
        gradient = np.zeros_like(position)
        log_jacobian = constrain(transform, position)
        if self.target.prior is not None:
            value = log_jacobian + log_prior(self.target.prior, transform.point, gradient)
            gradient = gradient * transform.transform_derivative + transform.log_jacobian_gradient
        if value > -np.inf:
            value += self.log_likelihood(transform.point)
        if not value > -np.inf:
            self.failures += bool(np.isnan(value))
            return -np.inf, np.zeros_like(position)
        by_likelihood = self.workspace.problem.gradient
        if by_likelihood.size and np.isfinite(by_likelihood).all():
            return value, gradient + by_likelihood * transform.transform_derivative
        at_positions = batched(lambda own: self.log_likelihood(transform.constrained(own)))
        gradient += finite_differences(at_positions, position, _STEP * self.target.widths.clip(max=1))
        if not np.isfinite(gradient).all():  # the model fails on both sides, so no sampler could move on
            self.failures += 1
            return -np.inf, np.zeros_like(position)
        return value, gradient


class Mode(NamedTuple):
    """A local maximum. Near it the posterior is about that of position + factor z, for standard normal z."""

    position: Array
    log_density: float
    factor: Array


def search_uphill(target: Target, task: tuple[int, Array]) -> tuple[Array, float]:
    """Go uphill from one start. Every other search first fits leading fractions of the data."""
    index, start = task
    density = LogPosterior(target)
    widths = target.widths

    def scaled(z: Array) -> tuple[float, Array]:
        value, gradient = density(z * widths)
        return value, gradient * widths

    z = density.transform.unconstrain(start) / widths
    for fraction in (*LEADING_FRACTIONS, 1) if index % 2 else (1,):
        density.rows = max(round(fraction * len(target.likelihood.times)), 1)
        z = maximise(scaled, z, gradient_tolerance=_FLAT, maxiter=500 if fraction == 1 else 50)
    return z * widths, scaled(z)[0]


def _laplace_factor(target: Target, position: Array) -> Array:
    """Return a square root of the inverse Hessian, but one that is nowhere much wider than the priors."""
    density = LogPosterior(target)
    widths = target.widths

    def scaled_gradient(z: Array) -> Array:
        value, gradient = density(z * widths)
        return gradient * widths if value > -np.inf else np.full(len(z), np.nan)

    hessian = finite_differences(batched(scaled_gradient), position / widths, np.full(len(widths), _STEP))
    # Where the curvature cannot be had, the priors' width stands in; a sampler's adaptation corrects it.
    hessian = np.where(np.isfinite(hessian), hessian, 0)
    curvatures, axes = np.linalg.eigh((hessian + hessian.T) / 2)
    # The symmetric root is free of the axes' signs, which differ between processors.
    return widths[:, None] * (axes / np.sqrt(np.abs(curvatures).clip(1)) @ axes.T)


def _tail_starts(target: Target, position: Array) -> list[tuple[int, Array]]:
    """Move each unknown in turn from a mode to the ends of its prior, where few draws go and a mode may hide."""
    if target.prior is None or len(position) > _MOST_MOVED:
        return []
    point = target.transform().constrained(position)
    ends = (target.prior_draws.min(axis=0), target.prior_draws.max(axis=0))
    return [
        (0, np.where(is_moved, end, point)) for is_moved in np.eye(len(point), dtype=bool) for end in ends
    ]


def find_modes(target: Target, chains: int, executor: Any) -> list[Mode]:
    """Return a mode for each chain to start from: the highest, and then those furthest from it that count."""
    starts = list(enumerate(target.ranked_prior_draws()[:_STARTS]))
    search = functools.partial(search_uphill, target)
    found = list(run_tasks(search, starts, executor, "finding the posterior"))
    highest, _ = max(found, key=lambda one: one[1])
    found += run_tasks(search, _tail_starts(target, highest), executor, "looking for other modes")
    positions, values = map(np.array, zip(*sorted(found, key=lambda one: -one[1])))
    count = np.count_nonzero(values >= values[0] - negligible_log_density(len(target.widths)))
    chosen = most_dispersed(positions[:count] / target.widths, chains)
    laplace = functools.partial(_laplace_factor, target)
    factors = run_tasks(laplace, list(positions[chosen]), None, "finding the posterior")
    return list(map(Mode, positions[chosen], values[chosen], factors))
