"""Multinomial errors. The model's values are the shares of classes, and the scale is the size of the sample.

A multinomial is a chain of binomials. Given the counts y_1 … y_(k−1) of the earlier classes,

    y_k ~ Binomial(n − y_1 − … − y_(k−1),  m_k / (1 − m_1 − … − m_(k−1))).
"""

import copy
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from epiuq.calibration.likelihoods.families.base import Density, ErrorModel, log_certainty
from epiuq.calibration.likelihoods.families.binomial import Binomial
from epiuq.checks import Array, InputError, listed
from epiuq.engine import jitable

_ROUNDING = 1e-6  # a class whose share is this close to all that is left is the last one
_LINEARISED = 1e-3  # how far a linearised forecast may take such a share beyond one
_binomial_density, _binomial_score, _binomial_linearised = Binomial.family


@jitable
def _share(mean: float) -> float:
    return 1.0 if abs(mean - 1) < _ROUNDING else mean


@jitable
def _log_density(y: float, mean: float, scale: float) -> float:
    if scale == 0 or math.isnan(mean):  # the earlier classes have taken the whole sample, or all of the share
        return log_certainty(y == 0)
    return _binomial_density(y, _share(mean), scale)


@jitable
def _score(y: float, mean: float, scale: float) -> tuple[float, float]:
    return _binomial_score(y, _share(mean), scale)


@jitable
def _linearised(y: float, mean: float, scale: float) -> tuple[float, float, float]:
    return _binomial_linearised(y, _share(mean), scale)


class Multinomial(Binomial):
    """Counts in the classes of one sample: y ~ Multinomial(n, m), where the model's values m are their shares.

    Name the classes together, as in `errors={("S", "O"): Multinomial("n")}`. Whoever is in none of them is in
    a last class, which is implied. A class that is not observed at some time joins that one.

    Parameters
    ----------
    n : int or str
        The size of the sample, or the name of the column of the data that holds it.

    Examples
    --------
    >>> eq.errors.Multinomial("n")
    Multinomial('n')
    """

    family = Density(_log_density, _score, _linearised)
    _is_placed = False  # whether it knows its place among the classes

    def for_each(self, names: Sequence[str]) -> dict[str, ErrorModel]:
        """Make each class conditional on those before it."""
        if len(names) == 1 and not self._is_placed:
            raise InputError(
                f"Multinomial needs the classes of a sample named together, as in {{({names[0]!r}, ...): {self!r}}}; "
                f"for one class, use Binomial"
            )
        if len(names) == 1:
            return {names[0]: self}
        classes: dict[str, ErrorModel] = {}
        for name in names:
            placed = copy.copy(self)
            placed.given = tuple(classes)
            placed._is_placed = True
            classes[name] = placed
        return classes

    def conditional(self, mean: Any, scale: Any, observed: Any, modelled: Any) -> tuple[Any, Any]:
        """Return the share among those who are in no earlier class, and their number."""
        return mean / (1 - modelled), scale - observed

    def check(self, data: pd.DataFrame, name: str) -> None:
        """Refuse counts that add up to more than the sample."""
        if missing := [earlier for earlier in self.given if earlier not in data]:
            raise InputError(f"Multinomial names {listed(missing)}, which data does not have")
        super().check(data, name)
        classes = [*self.given, name]
        total = " + ".join(classes)
        super().check(data.assign(**{total: data[classes].sum(axis=1, min_count=1)}), total)

    def observe(self, mean: Array, scale: Array, rng: np.random.Generator) -> Array:
        """Draw the counts of one class; NaN where the shares add up to more than one."""
        mean = np.where(np.abs(mean - 1) < np.where(mean > 1, _LINEARISED, _ROUNDING), 1, mean)
        return super().observe(np.where(scale == 0, 0, mean), scale, rng)
