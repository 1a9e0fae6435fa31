"""Partial rank correlation coefficients (Marino et al., 2008).

Replace all values by their ranks. Regress one input and the quantity on the other inputs, and correlate the two
residuals. With the regression coefficient b of that input, the variance v of its own residual, and the variance
s² that the regression on all inputs leaves, the correlation is b √v / √(b² v + s²).
"""

import numpy as np
from scipy import stats

from epiuq.checks import Array
from epiuq.propagation.sensitivity import jackknife

_TIED = 1e-9  # an input of whose ranks the others leave less than this fraction has no effect of its own
_EXACT = 1e-10  # of the quantity's ranks: what is left to explain is rounding


def _standard_ranks(values: Array) -> Array:
    return (stats.rankdata(values, axis=1) - (values.shape[1] + 1) / 2) / values.shape[1] ** 1.5


def partial_rank_correlations(inputs: Array, quantities: Array, groups: Array) -> Array:
    """Return the jackknife's replicates[replicate, input, quantity], from values[row, path]."""
    x = np.vstack([np.full(len(groups), len(groups) ** -0.5), _standard_ranks(inputs)])
    y = _standard_ranks(quantities)
    replicates = []
    for gram, cross, squares in zip(
        jackknife.products(x, x, groups), jackknife.products(x, y, groups), jackknife.sums(y**2, groups)
    ):
        inverse = np.linalg.inv(gram + _TIED**1.5 * np.eye(len(x)))
        coefficients = inverse @ cross
        own_variance = 1 / inverse.diagonal()[:, None]
        left = (squares - (coefficients * cross).sum(axis=0)).clip(0)
        to_explain = coefficients**2 * own_variance + left
        correlations = coefficients * np.sqrt(own_variance / to_explain.clip(_EXACT))
        replicates.append(np.where(own_variance > _TIED, correlations, np.nan)[1:])
    return np.array(replicates)
