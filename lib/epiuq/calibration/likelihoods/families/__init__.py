"""The error families, a file for each, and the functions through which compiled loops reach any of them.

`log_density`, `score` and `linearised` take a family's number, and then the arguments of its `Density`.
"""

from collections.abc import Callable, Sequence
from typing import Any

from epiuq.calibration.likelihoods.families.base import ErrorModel
from epiuq.calibration.likelihoods.families.binomial import Binomial
from epiuq.calibration.likelihoods.families.lognormal import LogNormal
from epiuq.calibration.likelihoods.families.multinomial import Multinomial
from epiuq.calibration.likelihoods.families.negative_binomial import NegativeBinomial
from epiuq.calibration.likelihoods.families.normal import Normal
from epiuq.calibration.likelihoods.families.poisson import Poisson
from epiuq.engine import jitable

FAMILIES = (Normal, LogNormal, Poisson, NegativeBinomial, Binomial, Multinomial)
_DENSITIES = [error.family for error in FAMILIES]


def family_number(error: ErrorModel) -> int:
    """Return the number by which compiled loops know an error model's family."""
    return _DENSITIES.index(error.family)


def _by_number(functions: Sequence[Callable[..., Any]]) -> Callable[..., Any]:
    """Join functions into one that chooses among them. Compiled code cannot index a list of functions."""
    first, *others = functions
    later = _by_number(others) if others else None

    def last(number: int, y: float, mean: float, scale: float) -> Any:
        return first(y, mean, scale)

    def chosen(number: int, y: float, mean: float, scale: float) -> Any:
        return first(y, mean, scale) if number == 0 else later(number - 1, y, mean, scale)  # type: ignore[misc]

    joined = chosen if others else last
    # numba names machine code after its function, so each needs a name of its own.
    joined.__qualname__ = f"from_{first.__module__.rpartition('.')[2]}_{first.__name__}"
    return jitable(joined)


log_density = _by_number([density.log_density for density in _DENSITIES])
score = _by_number([density.score for density in _DENSITIES])
linearised = _by_number([density.linearised for density in _DENSITIES])
