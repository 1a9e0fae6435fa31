"""The likelihood of an Itô model, by the continuous-discrete extended Kalman filter.

The filter carries a mean and a covariance from one observation to the next, by the linear noise approximation.
log L is the sum of the normal log densities of its innovations.
"""

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Self

import numpy as np

from epiuq.calibration.likelihoods.compiled import CompiledLikelihood, Layout
from epiuq.calibration.likelihoods.filter_equations import (
    filter_equations,
    observation_formula,
    with_covariance_restarts,
)
from epiuq.calibration.likelihoods.interface import Smoother
from epiuq.calibration.likelihoods.observed_model import ObservedModel
from epiuq.calibration.likelihoods.smoother import KalmanSmoother, UncertainStart
from epiuq.checks import Array, as_number, check_choice, warn
from epiuq.engine import compile_system
from epiuq.model.core import Model
from epiuq.model.jumps import warn_of_demographic_noise_on_shares

_RTOL = 1e-5  # far below the error of linearising
_FEW = 10  # counts below this are far from normal


def initial_deviations(model: Model, initial_sd: Mapping[str, float]) -> tuple[float, ...]:
    """Check `initial_sd`, and return a value for each state, or none if it is empty."""
    for state, value in initial_sd.items():
        check_choice(state, model.states, "state in initial_sd:")
        as_number(value, f"initial_sd of {state}", positive=True)
    return tuple(float(initial_sd.get(state, 0)) for state in model.states) if initial_sd else ()


@dataclass(frozen=True)
class KalmanLikelihood(CompiledLikelihood):
    """It is differentiable and compiled, and draws paths given the data. Its terms depend on each other."""

    initial_sd: tuple[float, ...] = ()

    description = "the Kalman filter's likelihood"
    most_points = math.inf

    @classmethod
    def of(
        cls, observed: ObservedModel, unknowns: Mapping[str, float], initial_sd: Mapping[str, float]
    ) -> Self:
        """Set up the filter, given a typical value for each unknown."""
        for name, error in observed.errors.items():
            if error.is_discrete and observed.data[name].min() < _FEW:
                warn(
                    f"with noise in the model, counts are treated as normal, which is rough for {name} below "
                    f"{_FEW}. Pass particles= for a filter that takes them as they are. If the noise "
                    f"stands for chance among few individuals, declare the model by its flows and pass jumps=True."
                )
        deviations = initial_deviations(observed.model, initial_sd)
        layout = Layout.of(observed, unknowns)
        compiled = compile_system(filter_equations(layout.system, deviations))
        warn_of_demographic_noise_on_shares(observed.model, compiled.start(layout.inputs[:, None]))
        return cls(
            layout=layout,
            compiled=compiled,
            observe=observation_formula(layout),
            restarts=with_covariance_restarts(layout.restarts),
            rtol=_RTOL,
            initial_sd=deviations,
        )

    def explain_failure(self, points: Array) -> str:
        is_broken = np.isnan(self(points)).all()
        cause = "the model cannot be solved" if is_broken else super().explain_failure(points)
        return (
            f"by the Kalman filter, {cause}. Its normal approximation can take a state to where the model or an "
            f"error is undefined, as below zero with lognormal errors. Pass particles= to log_likelihood or "
            f"posterior for a filter that needs no such approximation"
        )

    def smoother(
        self, variant: Model, varied: Collection[str], times: Array, until: float
    ) -> Smoother | None:
        observed = self.layout.times[self.layout.data_rows]
        origin = observed[observed <= until].max(initial=-np.inf)
        if origin >= 0:
            return KalmanSmoother.of(self, self.initial_sd, variant.system(varied), times, origin).draw
        return UncertainStart(variant.system(varied), self.initial_sd).draw if self.initial_sd else None
