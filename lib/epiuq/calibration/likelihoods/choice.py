"""The one place where a model and its options become a likelihood."""

from collections.abc import Mapping

import numpy as np

from epiuq.calibration.likelihoods.interface import Likelihood
from epiuq.calibration.likelihoods.kalman import KalmanLikelihood
from epiuq.calibration.likelihoods.observed_model import ObservedModel
from epiuq.calibration.likelihoods.ode import OdeLikelihood
from epiuq.calibration.likelihoods.particles import ParticleLikelihood
from epiuq.checks import Array, InputError, as_count, check_memory
from epiuq.propagation.simulators import JumpPaths, Stepping, simulator_for

PARTICLES = 10_000


def filter_options(jumps: bool, dt: float | None, particles: int | None) -> tuple[Stepping, int | None]:
    """Check the arguments that only a particle filter takes."""
    if not jumps and (dt is not None or particles is not None):
        raise InputError(
            "dt and particles are for the particle filter; pass jumps=True too, or leave them out"
        )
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
    """Choose the likelihood of the unknowns in `typical`, which has one or many typical values of each."""
    model = observed.model
    medians = {name: float(np.median(values)) for name, values in typical.items()}
    if stepping and stepping.jumps:
        if initial_sd:
            raise InputError("initial_sd is for the Kalman filter, and not for jumps; give the state a prior")
        times = observed.data.index.unique().to_numpy()
        simulator = simulator_for(
            model, list(typical), stepping, times, model.input_values(typical), particles
        )
        assert isinstance(simulator, JumpPaths)
        return ParticleLikelihood(simulator.events, observed, medians, particles)
    if model.noise:
        return KalmanLikelihood.of(observed, medians, initial_sd or {})
    if initial_sd:
        raise InputError("initial_sd needs a model with noise; without it, give the state a prior")
    return OdeLikelihood.of(observed, medians)
