"""The likelihood of a model without noise: log L = Σ log p(y | m), where m is the solution."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Self

import numpy as np

from epiuq.calibration.likelihoods.compiled import CompiledLikelihood, Layout
from epiuq.calibration.likelihoods.interface import Residuals
from epiuq.calibration.likelihoods.loop import LOG_DENSITY
from epiuq.calibration.likelihoods.observed_model import ObservedModel
from epiuq.checks import Array, warn
from epiuq.engine import compile_system, formula, underflowed
from epiuq.model.derivatives import with_sensitivities, with_tangents
from epiuq.model.switches import moves_a_discontinuity

_RTOL = 1e-6
_RECOVERED = 1e-30  # a state that had underflowed has come back if it ends above this


class OdeLikelihood(CompiledLikelihood):
    """It is differentiable and compiled, and its terms are independent."""

    description = "the likelihood of a differential equation"

    @classmethod
    def of(cls, observed: ObservedModel, unknowns: Mapping[str, float]) -> Self:
        """Set up the likelihood, given a typical value for each unknown."""
        layout = Layout.of(observed, unknowns)
        system = layout.system
        observe = formula(sum(zip(layout.means, layout.scales), ()), system.states, system.inputs)
        return cls(layout, compile_system(system), observe, layout.restarts, _RTOL)

    def with_gradient(self) -> Self:
        """Return a copy that gives its gradient, by the sensitivity equations with a SIMD lane for each unknown.

        That does not work for an unknown that moves a discontinuity, or for event location, which takes one
        lane. They are left to finite differences.
        """
        layout = self.layout
        system = layout.system
        varying = system.states + layout.unknowns
        terms = system.drift + system.initial + layout.means + layout.scales
        if self.has_gradient:
            return self
        if moves_a_discontinuity(terms, varying) or self.compiled.has_guards:
            return super().with_gradient()
        extended = with_sensitivities(system, layout.unknowns)
        # Steps that suit the states suit their sensitivities, and a gradient need not be exact.
        compiled = compile_system(extended, controlled=len(system.states))
        if compiled.has_guards:
            return super().with_gradient()
        observed = [with_tangents(pair, varying) for pair in zip(layout.means, layout.scales)]
        return replace(
            self,
            compiled=compiled,
            observe=formula(sum(observed, ()), extended.states, extended.inputs),
            restarts=np.tile(self.restarts, 2),
            has_gradient=True,
        )

    def pointwise(self, points: Array) -> Array:
        return self._records(points)[LOG_DENSITY]

    def residuals(self, point: Array) -> Residuals:
        """Compare the observations with the solution, and warn if the solver lost a state in a trough."""
        (is_lost,) = self.each(point[None], lambda workspace, _: underflowed(workspace.solver))
        if is_lost.any():
            layout = self.layout
            inputs = layout.inputs.copy()
            inputs[list(map(layout.system.inputs.index, layout.unknowns))] = point
            # This solver goes on in logarithms, and so can follow any trough.
            end = compile_system(layout.system).solve_one(np.unique(layout.times), inputs, _RTOL)[-1]
            if (np.abs(end[: len(is_lost)][is_lost]) > _RECOVERED).any():
                warn(
                    "at the best values a state falls below 1e-250 and comes back, which the likelihood cannot follow"
                )
        return super().residuals(point)
