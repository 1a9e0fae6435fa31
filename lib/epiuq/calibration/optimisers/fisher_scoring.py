"""Fisher scoring: Newton's method with the expected information in place of the observed one."""

import numpy as np
from scipy import optimize

from epiuq.calibration.likelihoods.euler import EulerLikelihood
from epiuq.calibration.optimisers.multistart import Optimum
from epiuq.checks import Array

_STEPS = 200
_HALVINGS = 25
_CONVERGED = 5e-12  # a rise in the log likelihood that is not worth another step


def fisher_scoring(
    likelihood: EulerLikelihood, lower: Array, upper: Array, start: Array, is_free: Array
) -> Optimum:
    """Maximise over the free unknowns within their bounds, halving each step until the likelihood rises."""

    def cost_at(point: Array) -> float:
        return -likelihood(point[None]).item()

    x = start.copy()
    cost = cost_at(x)
    for _ in range(_STEPS):
        jacobian = likelihood.information(x)[:, is_free]
        residuals = likelihood.working_residuals(x)
        if not np.isfinite(cost + jacobian.sum()):
            return Optimum(x, np.inf)
        norms = np.linalg.norm(jacobian, axis=0) + np.finfo(float).tiny ** 0.25
        room = (lower - x)[is_free] * norms, (upper - x)[is_free] * norms
        step = np.zeros(len(x))
        step[is_free] = optimize.lsq_linear(jacobian / norms, -residuals, room, "bvls").x / norms
        trials = (np.clip(x + step / 2**halvings, lower, upper) for halvings in range(_HALVINGS))
        x = next((trial for trial in trials if cost_at(trial) < cost), x)
        previous = cost
        cost = cost_at(x)
        if previous - cost < _CONVERGED:
            return Optimum(x, cost)
    return Optimum(x, cost, converged=False)
