"""The one place where a model and its options become a likelihood."""

from collections.abc import Mapping

import numpy as np

from epiuq.calibration.likelihoods.interface import Likelihood
from epiuq.calibration.likelihoods.kalman import KalmanLikelihood
from epiuq.calibration.likelihoods.observed_model import ObservedModel
from epiuq.calibration.likelihoods.ode import OdeLikelihood
from epiuq.calibration.likelihoods.particles import ParticleLikelihood
from epiuq.checks import Array, InputError, as_count, check_memory
from epiuq.model.core import Model, check_model
from epiuq.propagation.simulators import Stepping

PARTICLES = 10_000


def filter_options(
    model: Model, jumps: bool, dt: float | None, particles: int | None
) -> tuple[Stepping | None, int | None]:
    """Check the arguments that only a particle filter takes. The stepping is None unless they ask for one."""
    check_model(model)
    if not jumps and not model.noise and (dt is not None or particles is not None):
        raise InputError(
            "dt and particles are for the particle filter, and this model has no noise; pass jumps=True too, "
            "or leave them out"
        )
    if not jumps and particles is None:
        if dt is not None:
            raise InputError(
                "dt is for the particle filter; pass particles or jumps=True too, or leave it out"
            )
        return None, None
    if particles is not None:
        particles = as_count(particles, "particles", 2)
        check_memory(400 * particles, "this filter", "ask for fewer particles")
    return Stepping.checked(jumps, dt), particles


def likelihood_for(
    observed: ObservedModel,
    typical: Mapping[str, Array | float],
    stepping: Stepping | None = None,
    particles: int = PARTICLES,
    initial_sd: Mapping[str, float] | None = None,
) -> Likelihood:
    """Choose the likelihood of the unknowns in `typical`, which has one or many typical values of each.

    It is a particle filter's if there is a `stepping` for the particles.
    """
    if stepping:
        if initial_sd and stepping.jumps:
            raise InputError(
                "initial_sd is for a model with white noise, and not for jumps; give the state a prior"
            )
        return ParticleLikelihood.of(observed, typical, stepping, particles, initial_sd or {})
    medians = {name: float(np.median(values)) for name, values in typical.items()}
    if observed.model.noise:
        return KalmanLikelihood.of(observed, medians, initial_sd or {})
    if initial_sd:
        raise InputError("initial_sd needs a model with noise; without it, give the state a prior")
    return OdeLikelihood.of(observed, medians)
