"""A density at one point from draws, also at the edge of their support."""

import numpy as np
from scipy import optimize, special

from epiuq.checks import Array


def bandwidth(draws: Array, effective: float) -> float:
    spread = min(draws.std(), np.ptp(np.quantile(draws, [0.25, 0.75])) / 1.349)
    return float(1.3 * spread * effective ** (-1 / 7))


def density_at(draws: Array, point: float, support: tuple[float, float], width: float) -> float:
    """Estimate a density by local likelihood (Loader, 1996), fitting exp(a + bz + cz²) to the draws near the point.

    The fit integrates over the support only. A plain kernel estimate would halve the density at an edge, and
    reflecting the draws would be biased wherever the density has a slope.
    """
    z = (draws - point) / width
    weights = np.exp(-(z**2) / 2)
    low, high = np.clip((np.array(support) - point) / width, -12, 12)
    nodes, spans = np.polynomial.legendre.leggauss(200)
    grid = low + (high - low) * (nodes + 1) / 2
    spans = spans * (high - low) / 2
    moments = np.array([weights @ z, weights @ z**2]) / weights.sum()

    def log_mass(shape: Array) -> float:
        slope, curvature = shape
        return special.logsumexp(slope * grid + (curvature - 0.5) * grid**2, b=spans)

    shape = optimize.minimize(lambda shape: log_mass(shape) - shape @ moments, np.zeros(2)).x
    return float(weights.mean() / width * np.exp(-log_mass(shape)))
