"""Bounded least squares from many starts, and the checks that its answer needs."""

from collections.abc import Callable, Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from scipy import optimize

from epiuq.checks import Array, InputError, check_choice, listed, quoted, warn
from epiuq.distributions import fixed_points
from epiuq.model.core import Model
from epiuq.parallel import run_tasks, stop_if_cancelled
from epiuq.propagation.deterministic import current_values

Bounds = Mapping[str, tuple[float, float]]
Function = Callable[[Array], Array]
# Fitting only the first part of the data at first leads an oscillating model into the right phase.
LEADING_FRACTIONS = (0.15, 0.3, 0.6)
_MANY_DECADES = 1e4


@dataclass(frozen=True)
class Box:
    """The unknowns, their bounds, and the model's own values as a first guess."""

    names: list[str]
    lower: Array
    upper: Array
    guess: Array

    @classmethod
    def of(cls, model: Model, estimate: Bounds) -> Self:
        if not isinstance(estimate, Mapping):
            raise InputError(
                f"estimate must map names to bounds, such as {{'beta': (0, 5)}}; got {quoted(estimate)}"
            )
        ends = []
        for name, bounds in estimate.items():
            check_choice(name, model.inputs, "parameter or state in estimate:")
            try:
                low, high = map(float, bounds)
            except (TypeError, ValueError):
                low = high = np.nan
            if not low < high:
                raise InputError(
                    f"the bounds of {name} must be (lower, upper) with lower < upper, got {bounds!r}"
                )
            ends.append((low, high))
        values = current_values(model)
        lower, upper = np.reshape(ends, (-1, 2)).T
        return cls(list(estimate), lower, upper, np.clip([values[name] for name in estimate], lower, upper))

    @property
    def is_logarithmic(self) -> Array:
        """For each unknown, whether its bounds are positive and span so many decades that logarithms suit it."""
        return (self.lower > 0) & (self.upper >= _MANY_DECADES * self.lower) & np.isfinite(self.upper)

    def to_search_scale(self, x: Array) -> Array:
        """Take the logarithms of the unknowns that are searched in them."""
        return np.log(x, out=np.array(x, float), where=self.is_logarithmic)

    def from_search_scale(self, u: Array) -> Array:
        """Undo `to_search_scale`."""
        return np.exp(u, out=np.array(u, float), where=self.is_logarithmic).clip(self.lower, self.upper)

    def sobol_points(self, count: int) -> Array:
        """Spread points[count, unknown] over the box; half of them over decades, since rates are often near zero."""
        span_if_unbounded = 20 * np.maximum(np.abs(self.guess), 1)
        low = np.where(np.isfinite(self.lower), self.lower, self.guess - span_if_unbounded)
        high = np.where(np.isfinite(self.upper), self.upper, self.guess + span_if_unbounded)
        fractions = fixed_points(len(self.names), count).T.copy()
        to_guess = np.where(self.guess > low, self.guess - low, high - low)
        decades = (1 + np.log10((high - low) / to_guess)).clip(3, 12)
        log_uniform = self.from_search_scale(
            (1 - fractions) * self.to_search_scale(low) + fractions * self.to_search_scale(high)
        )
        later = fractions[count // 2 :]
        later[:] = np.where(low >= 0, 10 ** (-decades * later), later)
        return np.where(self.is_logarithmic, log_uniform, low + (high - low) * fractions)

    def report_bounds(self, x: Array, errors: Array | float = np.inf) -> None:
        span = self.upper - self.lower
        width = np.where(np.isfinite(span), span, np.maximum(np.abs(x), 1))
        width = np.where(self.is_logarithmic, 1e3 * x, width)
        near = np.minimum(x - self.lower, self.upper - x) <= np.minimum(1e-7 * width, 1e-3 * errors)
        for name, value in zip(np.array(self.names)[near], x[near]):
            warn(
                f"the estimate of {name} is on a bound ({round(value, 9):.4g}), so its error and intervals do not "
                f"hold; widen the bounds or fix it"
            )


def local_least_squares(
    residuals: Function,
    jacobian: Function | str,
    box: Box,
    start: Array,
    tolerance: float = 1e-12,
    **options: Any,
) -> Any:
    """Run one trust-region reflective search. Its cost is infinite if the model fails at the start."""
    is_logarithmic = box.is_logarithmic

    def scaled_residuals(u: Array) -> Array:
        stop_if_cancelled()
        return residuals(box.from_search_scale(u))

    def scaled_jacobian(u: Array) -> Array:
        x = box.from_search_scale(u)
        return jacobian(x) * np.where(is_logarithmic, x, 1)  # type: ignore[operator]

    start = np.clip(start, box.lower, box.upper)
    bounds = box.to_search_scale(box.lower), box.to_search_scale(box.upper)
    # Logarithms are on one scale already. Scaling by the Jacobian would send a rate without effect to a bound.
    options |= {
        "x_scale": 1.0 if is_logarithmic.all() else "jac",
        "ftol": tolerance,
        "xtol": tolerance,
        "gtol": None,
    }
    derivative = scaled_jacobian if callable(jacobian) else jacobian
    with np.errstate(all="ignore"):
        try:
            found = optimize.least_squares(
                scaled_residuals, box.to_search_scale(start), derivative, bounds, **options
            )
        except (ValueError, np.linalg.LinAlgError):  # scipy's way of saying that a value was not finite
            return optimize.OptimizeResult(x=start, cost=np.inf)
    found.x = box.from_search_scale(found.x)
    return found


def promising_starts(box: Box, starts: int, costs: Function) -> list[Array]:
    """Screen the box by `costs`, and return the guess and the most promising points."""
    points = box.sobol_points(32 * starts)
    with np.errstate(all="ignore"):
        ranked = points[np.argsort(costs(points), kind="stable")]  # NaN sorts last
    # The very best tend to lie in one basin, so later starts reach further down the ranking.
    return [box.guess, *ranked[np.arange(starts - 1).cumsum() % len(ranked)]]


def search_from_each(starts: list[Array], search: Callable[[int, Array], Any], threads: int = 1) -> list[Any]:
    """Run a local search from each start, and return the results that have a finite cost, best first."""
    pool = ThreadPoolExecutor(threads)
    try:
        results = list(run_tasks(lambda task: search(*task), list(enumerate(starts)), pool, "searching"))
    finally:
        pool.shutdown(wait=False)
    if not (finite := [result for result in results if np.isfinite(result.cost)]):
        raise InputError(
            "the model fails at every start within the bounds; check the equations and the bounds"
        )
    return sorted(finite, key=lambda result: result.cost)


def best_estimate(results: list[Any]) -> Array:
    """Return the first of the searches' results, with a warning if its search did not converge."""
    if results[0].status == 0:
        warn("the optimiser stopped before it converged; narrow the bounds or estimate fewer parameters")
    return results[0].x


def multistart(box: Box, starts: int, costs: Function, search: Callable[[int, Array], Any]) -> Array:
    """Return the best result of local searches from the guess and from the most promising points of the box."""
    return best_estimate(search_from_each(promising_starts(box, starts, costs), search))


def unscaled_covariance(jacobian: Array, names: list[str]) -> Array:
    """Return (JᵀJ)⁻¹. Unknowns that can change without changing the fit get a warning and infinite variance."""
    if (undefined := ~np.isfinite(jacobian).all(axis=0)).any():
        raise InputError(
            f"the fit has no derivative by {listed(np.array(names)[undefined])} at the estimates, so it has no "
            f"standard errors; narrow the bounds to where the model is defined"
        )
    norms = np.linalg.norm(jacobian, axis=0)
    norms[norms == 0] = 1
    _, singular_values, directions = np.linalg.svd(np.linalg.qr(jacobian / norms, mode="r"))
    singular_values = np.pad(singular_values, (0, len(names) - len(singular_values)))
    flat = singular_values < 1e-6
    covariance = (
        (directions[~flat].T / singular_values[~flat] ** 2) @ directions[~flat] / np.outer(norms, norms)
    )
    unidentified = np.abs(directions[flat]).max(axis=0, initial=0) > 1e-3
    if unidentified.any():
        verb = "separate" if unidentified.sum() > 1 else "identify"
        warn(
            f"the data cannot {verb} {listed(np.array(names)[unidentified])}: "
            f"other values fit equally well, so these estimates are arbitrary"
        )
    return np.where(np.diag(unidentified), np.inf, covariance)
