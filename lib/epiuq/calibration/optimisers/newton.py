"""The maximum of a likelihood: searches by L-BFGS, finished by Newton's method, which also gives the information."""

import functools
from typing import NamedTuple

import numpy as np

from epiuq.calibration.likelihoods.interface import Differentiable
from epiuq.calibration.optimisers.bounds import Box
from epiuq.calibration.optimisers.multistart import UNCONVERGED, multistart
from epiuq.calibration.optimisers.surface import Surface
from epiuq.checks import Array, warn
from epiuq.differences import finite_differences
from epiuq.parallel import interruptibly, stop_if_cancelled

_NEWTON_STEPS = 30
_HALVINGS = 8
_CONVERGED = 1e-7  # a rise in the log likelihood that is not worth another step
_STEP_IN_SDS = 0.03  # of finite differences; small for a quadratic, and yet far above the solver's error
_SMALL_CHANGE = 0.01  # in the log likelihood, over the first step of a finite difference
_LONGEST_STEP = 1e-3  # of an unknown's size
_SINGULAR = 1e-7  # an eigenvalue of the scaled information that cannot be told from zero
_SCATTERED = 256  # points, whose spread gives the searches their units


class Expansion(NamedTuple):
    """The log likelihood to second order around x."""

    x: Array
    value: float
    gradient: Array
    information: Array  # minus the Hessian

    def is_held_by_a_bound(self, box: Box) -> Array:
        return ((self.x <= box.lower) & ~(self.gradient > 0)) | ((self.x >= box.upper) & ~(self.gradient < 0))

    def information_root(self, box: Box) -> Array:
        """Factorise the information. An unknown on a bound cannot move, so it is cut loose from the others."""
        is_free = ~self.is_held_by_a_bound(box)
        # On a bound the log likelihood falls off linearly, over a distance of about 1/gradient.
        information = np.where(np.outer(is_free, is_free), self.information, np.diag(self.gradient**2))
        return _root(information) if np.isfinite(information).all() else information


def _gradients(likelihood: Differentiable, steps: Array, points: Array) -> Array:
    def exact() -> Array | None:
        evaluate = likelihood.evaluator()
        found = []
        for point in points:
            stop_if_cancelled()
            if not np.isfinite(evaluate(np.array(point), likelihood.rows)) or evaluate.gradient is None:
                return None
            found.append(evaluate.gradient.copy())
        return np.array(found)

    gradients = interruptibly(exact)
    if gradients is None:
        return np.array([finite_differences(likelihood, point, steps) for point in points])
    return gradients


def _expand(likelihood: Differentiable, x: Array, steps: Array) -> Expansion:
    gradients = functools.partial(_gradients, likelihood, steps)
    hessian = finite_differences(gradients, x, steps)
    return Expansion(x, likelihood(x[None]).item(), gradients(x[None])[0], -(hessian + hessian.T) / 2)


def _root(information: Array) -> Array:
    """Return R with RᵀR = |information|, in which the directions that are flat up to rounding are exactly so."""
    scales = np.sqrt(np.abs(information.diagonal()))
    scales[scales == 0] = 1
    eigenvalues, axes = np.linalg.eigh(information / np.outer(scales, scales))
    sizes = np.where(np.abs(eigenvalues) > _SINGULAR, np.abs(eigenvalues), 0)
    return np.sqrt(sizes)[:, None] * axes.T * scales


def _first_steps(likelihood: Differentiable, box: Box, x: Array, longest: Array) -> Array:
    """Shorten each step until it changes the log likelihood little, whatever the unknown's unit."""
    value = likelihood(x[None]).item()
    inwards = np.where(x + longest <= box.upper, 1, -1)
    steps = longest / 10
    for _ in range(_HALVINGS):
        is_small = np.abs(likelihood(x + np.diag(inwards * steps)) - value) < _SMALL_CHANGE
        if is_small.all():
            break
        steps = np.where(is_small, steps, steps / 10)
    return steps


def _newton(likelihood: Differentiable, box: Box, x: Array) -> Expansion:
    """Finish a search by projected Newton steps, which also reach a maximum that lies on a bound."""
    longest = _LONGEST_STEP * np.maximum(
        np.abs(x), np.where(box.is_logarithmic, 0, _LONGEST_STEP * box.sizes)
    )
    at = _expand(likelihood, x, _first_steps(likelihood, box, x, longest))
    for _ in range(_NEWTON_STEPS):
        is_free = ~at.is_held_by_a_bound(box)
        information = at.information[np.ix_(is_free, is_free)]
        if not np.isfinite(information).all():
            return at
        root = _root(information)
        norms = np.linalg.norm(root, axis=0) + np.finfo(float).tiny
        inverse = np.linalg.pinv(root / norms) / norms[:, None]
        step = np.zeros(len(x))
        step[is_free] = inverse @ (inverse.T @ at.gradient[is_free])
        trials = np.clip(at.x + step / 2.0 ** np.arange(_HALVINGS)[:, None], box.lower, box.upper)
        values = np.fmax(likelihood(trials), -np.inf)
        rise = values.max() - at.value
        with np.errstate(divide="ignore"):
            steps = np.fmin(_STEP_IN_SDS / np.sqrt(np.abs(at.information.diagonal())), longest)
        at = _expand(likelihood, trials[values.argmax()] if rise > 0 else at.x, steps)
        if not rise > _CONVERGED:
            return at
    warn(UNCONVERGED)
    return at


def maximum(likelihood: Differentiable, box: Box, starts: int) -> Expansion:
    """Find the highest point within the box."""
    if not box.names:
        return Expansion(box.guess, likelihood(box.guess[None]).item(), np.empty(0), np.empty((0, 0)))
    surface = Surface(likelihood, np.column_stack([box.lower, box.upper]), box.sobol_points(_SCATTERED))
    return _newton(surface.differentiable.accurate(), box, multistart(surface, box, starts))
