"""The covariance of estimates, and the warnings for those that it cannot describe."""

import numpy as np

from epiuq.calibration.optimisers.bounds import Box
from epiuq.checks import Array, InputError, listed, warn

_COLLINEAR = 1000  # a variance this many times what it would be if the other unknowns were known


def unscaled_covariance(jacobian: Array, names: list[str]) -> Array:
    """Return (JᵀJ)⁻¹. Unknowns that can change without changing the fit get a warning and infinite variance."""
    undefined = ~np.isfinite(jacobian).all(axis=0)
    if undefined.any():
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


def checked_covariance(box: Box, x: Array, jacobian: Array, variance: float) -> Array:
    """Return variance · (JᵀJ)⁻¹, and warn of estimates that are on a bound or can hardly be told apart."""
    unscaled = unscaled_covariance(jacobian, box.names)
    errors = np.sqrt(variance * unscaled.diagonal())
    box.report_bounds(x, np.maximum(errors, 1e-6 * np.abs(x)))
    with np.errstate(invalid="ignore"):
        inflation = unscaled.diagonal() * (jacobian**2).sum(axis=0)
    is_collinear = np.isfinite(errors) & (inflation > _COLLINEAR) & (errors > 0.25 * np.abs(x))
    if is_collinear.any():
        warn(
            f"the data can hardly separate {listed(np.array(box.names)[is_collinear])}: they fix a combination "
            f"far better than each one. See .correlation and .profile()."
        )
    return variance * unscaled
