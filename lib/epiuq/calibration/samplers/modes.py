"""The modes of a posterior, and its Laplace approximation at each, from which the chains of NUTS set out."""

import functools
from typing import Any, NamedTuple

import numpy as np

from epiuq.calibration.optimisers.multistart import search_from_each
from epiuq.calibration.optimisers.surface import STEP, LogDensity
from epiuq.calibration.samplers.diagnostics import most_dispersed, negligible_log_density
from epiuq.calibration.samplers.target import Target
from epiuq.checks import Array, InputError
from epiuq.differences import batched, finite_differences
from epiuq.parallel import run_tasks

_STARTS = 12
_TAILS = (0, 0.005, 0.995, 1)  # of the draws from a prior; the outermost alone may lie beyond a mode
_MOST_MOVED = 16  # unknowns; four searches for each of more would take longer than the sampling


class Mode(NamedTuple):
    """A local maximum. Near it the posterior is about that of position + factor z, for standard normal z."""

    position: Array
    factor: Array


def _laplace_factor(target: Target, position: Array) -> Array:
    """Return a square root of the inverse Hessian, but one that is nowhere much wider than the priors."""
    density = LogDensity(target)
    widths = target.widths

    def scaled_gradient(z: Array) -> Array:
        value, gradient = density(z * widths)
        return gradient * widths if value > -np.inf else np.full(len(z), np.nan)

    hessian = finite_differences(batched(scaled_gradient), position / widths, np.full(len(widths), STEP))
    # Where the curvature cannot be had, the priors' width stands in; a sampler's adaptation corrects it.
    hessian = np.where(np.isfinite(hessian), hessian, 0)
    curvatures, axes = np.linalg.eigh((hessian + hessian.T) / 2)
    # The symmetric root is free of the axes' signs, which differ between processors.
    return widths[:, None] * (axes / np.sqrt(np.abs(curvatures).clip(1)) @ axes.T)


def _tail_starts(target: Target, point: Array) -> list[Array]:
    """Move each unknown in turn from a mode to the tails of its prior, where few draws go and a mode may hide."""
    if target.size > _MOST_MOVED:
        return []
    ends = np.quantile(target.scattered, _TAILS, axis=0)
    return [np.where(is_moved, end, point) for is_moved in np.eye(target.size, dtype=bool) for end in ends]


def find_modes(target: Target, chains: int, executor: Any) -> list[Mode]:
    """Return a mode for each chain to start from: the highest, and then those furthest from it that count."""
    starts = list(target.ranked(target.scattered)[:_STARTS])
    optima = search_from_each(target, starts, executor=executor, label="finding the posterior")
    if not optima:
        raise InputError("the posterior has no gradient at any draw from the priors; use the default sampler")
    tails = _tail_starts(target, optima[0].x)
    optima += search_from_each(target, tails, leads=False, executor=executor, label="looking for other modes")
    optima.sort(key=lambda optimum: optimum.cost)
    highest_cost = optima[0].cost + negligible_log_density(target.size)
    points = np.array([optimum.x for optimum in optima if optimum.cost <= highest_cost])
    positions = target.transform().unconstrain(points)
    chosen = list(positions[most_dispersed(positions / target.widths, chains)])
    factors = run_tasks(functools.partial(_laplace_factor, target), chosen, None, "finding the posterior")
    return list(map(Mode, chosen, factors))
