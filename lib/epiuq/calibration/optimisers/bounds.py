"""The unknowns of a fit, and the box in which they are sought."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Self

import numpy as np

from epiuq.checks import Array, InputError, check_choice, quoted, warn
from epiuq.distributions import fixed_points
from epiuq.model.core import Model, check_not_assigned
from epiuq.propagation.deterministic import current_values

Bounds = Mapping[str, tuple[float, float]]
_MANY_DECADES = 1e4
_REACH = 20  # typical sizes, over which an unknown without a bound is searched


def _checked_ends(name: str, bounds: tuple[float, float]) -> tuple[float, float]:
    try:
        low, high = map(float, bounds)
    except (TypeError, ValueError):
        low = high = np.nan
    if not low < high:
        raise InputError(f"the bounds of {name} must be (lower, upper) with lower < upper, got {bounds!r}")
    return low, high


def _typical_size(guess: float, low: float, high: float) -> float:
    """Take a size from the first of these that has one, so that it changes with the unknown's unit."""
    sizes = (abs(guess), high - low, abs(low), abs(high))
    return next((size for size in sizes if 0 < size < np.inf), 1.0)


@dataclass(frozen=True)
class Box:
    """The unknowns, their bounds, the model's own values as a first guess, and a typical size of each."""

    names: list[str]
    lower: Array
    upper: Array
    guess: Array
    sizes: Array

    @classmethod
    def of(cls, model: Model, estimate: Bounds) -> Self:
        if not isinstance(estimate, Mapping):
            raise InputError(
                f"estimate must map names to bounds, such as {{'beta': (0, 5)}}; got {quoted(estimate)}"
            )
        check_not_assigned(model, estimate)
        for name in estimate:
            check_choice(name, model.inputs, "parameter or state in estimate:")
        lower, upper = np.reshape([_checked_ends(*item) for item in estimate.items()], (-1, 2)).T
        values = current_values(model)
        guess = np.clip([values[name] for name in estimate], lower, upper)
        return cls(
            list(estimate), lower, upper, guess, np.array(list(map(_typical_size, guess, lower, upper)))
        )

    def without(self, name: str, model: Model) -> "Box":
        """Return the box of the other unknowns, with a model's values as the guess."""
        kept = np.array(self.names) != name
        names = [other for other in self.names if other != name]
        values = current_values(model)
        guess = np.clip([values[other] for other in names], self.lower[kept], self.upper[kept])
        return Box(names, self.lower[kept], self.upper[kept], guess, self.sizes[kept])

    @property
    def is_logarithmic(self) -> Array:
        """For each unknown, whether its bounds are positive and span so many decades that logarithms suit it."""
        return (self.lower > 0) & (self.upper >= _MANY_DECADES * self.lower) & np.isfinite(self.upper)

    def to_search_scale(self, x: Array) -> Array:
        """Divide the unknowns by their sizes, and take the logarithms of those that are searched in them."""
        relative = x / self.sizes
        return np.log(relative, out=relative, where=self.is_logarithmic)

    def from_search_scale(self, u: Array) -> Array:
        """Undo `to_search_scale`."""
        relative = np.exp(u, out=np.array(u, float), where=self.is_logarithmic)
        return (relative * self.sizes).clip(self.lower, self.upper)

    def sobol_points(self, count: int) -> Array:
        """Spread points[count, unknown] over the box; half of them over decades, since rates are often near zero."""
        low = np.where(np.isfinite(self.lower), self.lower, self.guess - _REACH * self.sizes)
        high = np.where(np.isfinite(self.upper), self.upper, self.guess + _REACH * self.sizes)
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
        """Warn of each estimate whose distance from a bound is negligible beside the box and beside its error."""
        span = self.upper - self.lower
        width = np.where(np.isfinite(span), span, np.maximum(np.abs(x), self.sizes))
        width = np.where(self.is_logarithmic, 1e3 * x, width)
        nearest = np.where(x - self.lower < self.upper - x, self.lower, self.upper)
        is_near = np.abs(x - nearest) <= np.minimum(1e-7 * width, 1e-3 * errors)
        for name, bound in zip(np.array(self.names)[is_near], nearest[is_near]):
            warn(
                f"the estimate of {name} is on a bound ({bound:.4g}), so its error and intervals do not "
                f"hold; widen the bounds or fix it"
            )
