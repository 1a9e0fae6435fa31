"""What every error family has: how an observation y scatters around the model's value m.

A scale is a number or an expression. The expression may use the model's names, new parameters that
have a prior, and other columns of the data, such as a known standard error.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, ClassVar, NamedTuple

import numpy as np
import pandas as pd

from epiuq.checks import Array, InputError, as_number
from epiuq.engine import jitable

_LOG_ROOT_TWO_PI = 0.5 * math.log(2 * math.pi)


class Density(NamedTuple):
    """A family's functions of (y, m, scale) for compiled loops. Each is `jitable`."""

    log_density: Callable[[float, float, float], float]  # −∞ where y is impossible
    score: Callable[[float, float, float], tuple[float, float]]  # its derivatives by m and by the scale
    # For a Kalman filter: a residual on the scale of m, its variance, and the log of its derivative by y.
    linearised: Callable[[float, float, float], tuple[float, float, float]]


class ErrorModel:
    """What the error models share."""

    family: ClassVar[Density]
    needs: ClassVar[str] = "finite values"
    value_range: ClassVar[tuple[float, float]] = (-math.inf, math.inf)  # of m
    is_discrete: ClassVar[bool] = False
    has_fixed_variance: ClassVar[bool] = False  # given m, so that the data can be overdispersed
    is_out_of_trials: ClassVar[bool] = False  # y is then a count in a fresh sample, while m is a share
    given: tuple[str, ...] = ()  # the series on whose observations this one's distribution is conditional

    def __init__(self, scale: float | str) -> None:
        self.scale = scale if isinstance(scale, str) else as_number(scale, "an error's scale", positive=True)

    def for_each(self, names: Sequence[str]) -> dict[str, "ErrorModel"]:
        """Return the error model of each of the series that were named together."""
        return dict.fromkeys(names, self)

    def conditional(self, mean: Any, scale: Any, observed: Any, modelled: Any) -> tuple[Any, Any]:
        """Return m and the scale, from the sums of y and of m over the `given` series. They may be symbols."""
        return mean, scale

    def allows(self, y: Array) -> Array:
        """Return which of the observations are possible."""
        return np.isfinite(y)

    def check(self, data: pd.DataFrame, name: str) -> None:
        """Refuse a column of the data that this error model cannot have given."""
        values = data[name].dropna()
        impossible = values[~self.allows(values.to_numpy())]
        if len(impossible):
            raise InputError(
                f"{self!r} needs {self.needs}, but {name} is {impossible.iloc[0]:g} at time {impossible.index[0]:g}"
            )

    def centre(self, mean: Array, scale: Array) -> Array:
        """Return what an observation is compared with: its mean, or for lognormal errors its median."""
        return mean

    def sample(self, mean: Array, scale: Array, rng: np.random.Generator) -> Array:
        """Draw an observation for each of the model's values."""
        raise NotImplementedError

    def observe(self, mean: Array, scale: Array, rng: np.random.Generator) -> Array:
        """Draw observations as `sample` does, but NaN wherever the value or the scale is undefined."""
        is_defined = np.isfinite(mean) & np.isfinite(scale) & (scale >= 0)
        with np.errstate(all="ignore"):
            drawn = self.sample(np.where(is_defined, mean, 0), np.where(is_defined, scale, 1), rng)
        return np.where(is_defined, drawn, np.nan)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.scale!r})"


Errors = Mapping[Any, ErrorModel] | ErrorModel  # for each observed series or tuple of them, or for all


class CountErrors(ErrorModel):
    """What the error models of whole numbers share."""

    needs = "whole numbers that are not negative"
    value_range = (0.0, math.inf)
    is_discrete = True

    def allows(self, y: Array) -> Array:
        """Return which of the observations are counts."""
        return (y >= 0) & (y == np.round(y))


@jitable
def log_certainty(holds: bool) -> float:
    """Return the log probability of what is either certain or impossible."""
    return 0.0 if holds else -math.inf


@jitable
def normal_log_density(residual: float, sd: float) -> float:
    return -0.5 * (residual / sd) ** 2 - math.log(sd) - _LOG_ROOT_TWO_PI


@jitable
def digamma(x: float) -> float:
    """Return ψ(x) for x > 0, by its recurrence and then its asymptotic series. numba has no such function."""
    total = 0.0
    while 0 < x < 10:
        total -= 1 / x
        x += 1
    r = 1 / (x * x)
    return total + np.log(x) - 0.5 / x - r * (1 / 12 - r * (1 / 120 - r * (1 / 252 - r / 240)))
