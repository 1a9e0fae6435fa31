"""A fit with one unknown held fixed, and the values of that unknown which the data allow."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import optimize

from epiuq.checks import InputError, warn

_DOUBLINGS = 11
_REJECTED = 1e6  # the excess of a value at which the model fails, or the data are impossible


class Refit(NamedTuple):
    """A fit with one unknown fixed. `statistic` is how much worse it is, on the scale of a chi-squared."""

    estimates: dict[str, float]
    statistic: float
    mape: float


def profile_limit(
    excess: Callable[[float], float], name: str, best: float, step: float, bound: float
) -> float:
    """Go from the estimate towards a bound in doubling steps, and find where the profile's excess turns positive."""

    def finite_excess(value: float) -> float:
        try:
            return min(excess(value), _REJECTED)
        except InputError:
            return _REJECTED

    trials = best + step * 2.0 ** np.arange(1, _DOUBLINGS + 1)
    trials = trials[(bound - trials) * step > 0]
    inside = best
    for trial in [*trials, bound] if np.isfinite(bound) else trials:
        if finite_excess(trial) > 0:
            return float(optimize.brentq(finite_excess, inside, trial, xtol=1e-6 * abs(trial - inside)))
        inside = trial
    warn(f"the data do not limit {name} from {'above' if step > 0 else 'below'} within its bounds")
    return float(inside)
