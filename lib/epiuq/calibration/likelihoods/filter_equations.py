"""The equations that a Kalman filter follows between observations, and those by which it sees them."""

from dataclasses import replace

import numpy as np
import sympy as sp

from epiuq.calibration.likelihoods.compiled import Layout
from epiuq.checks import Array
from epiuq.engine import Formula, formula
from epiuq.model.derivatives import stable_jacobian, with_covariance, with_roots_cut_off
from epiuq.model.system import Expressions, System


def filter_equations(system: System, initial_sd: tuple[float, ...]) -> System:
    """Return the equations of the filter's mean and covariance. An update may take a root's argument below zero."""

    def cut_off(terms: Expressions) -> Expressions:
        return tuple(with_roots_cut_off(term, system.states) for term in terms)

    safe = replace(system, drift=cut_off(system.drift), diffusion=tuple(map(cut_off, system.diffusion)))
    return with_covariance(safe, initial_sd)


def with_covariance_restarts(restarts: Array) -> Array:
    """Extend restarts[row, state] to the covariance, whose entries restart with either of their states."""
    first, second = np.triu_indices(restarts.shape[1])
    return np.hstack([restarts, restarts[:, first] | restarts[:, second]])


def observation_formula(layout: Layout) -> Formula:
    """Compile each series' mean and scale, and the mean's gradient."""
    system = layout.system
    observed = sp.Matrix([layout.means, layout.scales]).T.row_join(
        stable_jacobian(layout.means, system.states)
    )
    return formula(tuple(observed), system.states, system.inputs)
