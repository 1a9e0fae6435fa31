"""The one local search for the maximum of a log density."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import optimize

from epiuq.checks import Array
from epiuq.differences import Batched, finite_differences
from epiuq.parallel import stop_if_cancelled

WithGradient = Callable[[Array], tuple[float, Array]]

_IMPOSSIBLE = 1e3  # a cost above that of any finite log density


def maximise(
    log_density: WithGradient,
    start: Array,
    bounds: Any = None,
    gradient_tolerance: float = 0,
    **options: float,
) -> Array:
    """Find a local maximum by the quasi-Newton method L-BFGS-B (Byrd et al., 1995). The `options` are scipy's.

    Far from the data a log density can be −10¹⁰⁰. So the search minimises arsinh(−log density), which has
    the same optimum and grows only like a logarithm.
    """
    is_flat = False

    def cost(x: Array) -> tuple[float, Array]:
        nonlocal is_flat
        stop_if_cancelled()
        value, gradient = log_density(x)
        if not value > -np.inf:
            return _IMPOSSIBLE, np.zeros_like(x)
        is_flat = np.abs(gradient).max() < gradient_tolerance
        return np.arcsinh(-value), -gradient / np.hypot(1, value)

    def stop_if_flat(_: Array) -> None:
        if is_flat:
            raise StopIteration

    options = {"ftol": 1e-11, "gtol": 0, "maxcor": 30} | options
    settings = {"method": "L-BFGS-B", "bounds": bounds, "options": options, "callback": stop_if_flat}
    return optimize.minimize(cost, start, jac=True, **settings).x


def highest_near(log_likelihood: Batched, start: Array, draws: Array, supports: Array) -> float:
    """Return the maximum within supports[unknown, end], searching in units of the spread of draws[draw, unknown]."""
    covariance = np.atleast_2d(np.cov(draws.T)) + np.diag(1e-12 * draws.var(axis=0) + 1e-300)
    factor = np.linalg.cholesky(covariance)

    def values(z: Array) -> Array:
        return log_likelihood(np.clip(start + z @ factor.T, *supports.T))

    def with_gradient(z: Array) -> tuple[float, Array]:
        return values(z[None]).item(), finite_differences(values, z, np.full(len(z), 1e-3))

    return values(maximise(with_gradient, np.zeros(len(start)), ftol=1e-9)[None]).item()
