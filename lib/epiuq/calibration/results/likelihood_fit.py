"""The result of maximum likelihood, whose forecasts draw their reports from the error models."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from epiuq.calibration.likelihoods.interface import Likelihood
from epiuq.calibration.likelihoods.observed_model import ObservedModel
from epiuq.calibration.optimisers.bounds import Bounds
from epiuq.calibration.results.fit import Estimation, Fit
from epiuq.calibration.results.prediction import (
    Evidence,
    ReportForecast,
    check_prediction,
    fitted_design,
    simulated,
)
from epiuq.calibration.results.reports import Reports
from epiuq.calibration.results.what_if import Variant
from epiuq.checks import Array, keeps_warnings
from epiuq.model.core import Model
from epiuq.progress import progress
from epiuq.propagation.deterministic import compartments_among, negative_floors
from epiuq.propagation.experiment import Outcome
from epiuq.propagation.simulators import Stepping
from epiuq.propagation.tally import Tally
from epiuq.results.forecast import Forecast
from epiuq.streams import Streams

_PATHS = 8000


class MaximumLikelihoodFit(Fit):
    """A `Fit` by maximum likelihood. Its intervals are normal ones, and its profiles likelihood ratios.

    Attributes
    ----------
    errors : dict of str to error model
        For each observed series.
    sigma2 : float
        The dispersion: the sum of squared Pearson residuals over `freedom`. It is about one if the errors fit.
    """

    def __init__(
        self,
        observed: ObservedModel,
        estimate: Bounds,
        starts: int,
        found: Estimation,
        likelihood: Likelihood,
    ) -> None:
        super().__init__(observed.model, observed.data, estimate, starts, found=found)
        self.errors = observed.errors
        self._evidence = Evidence(self.model, likelihood, observed.data.index[-1])

    @keeps_warnings
    @progress("predicting")
    def predict(
        self,
        times: ArrayLike,
        *,
        observation_error: bool = True,
        model: Model | None = None,
        fixed: Mapping[str, float] | None = None,
    ) -> Forecast:
        """Forecast with the estimates' normal uncertainty, and with observations drawn from the error models.

        Without noise, the solution is linearised in the unknowns as for least squares. With noise, whole paths
        are drawn given the data, as for a posterior.

        Parameters
        ----------
        times, observation_error, model, fixed
            As for `Fit.predict`.

        Returns
        -------
        SampledForecast
            The statistics of the paths.
        """
        variant = self._variant(model, fixed)
        times, samples = check_prediction(variant.model, times, _PATHS)
        streams = Streams(0)
        shifts = self._normal_shifts(samples, streams.generator("estimates"))
        errors = self.errors if observation_error else {}
        points = self.estimates.to_frame().T.iloc[np.zeros(samples, int)]
        if variant.model.noise:
            box = self._found.box
            points = (points + shifts).clip(box.lower, box.upper, axis=1)
            truth = simulated(variant, points, times, Stepping(), streams, self._evidence)
        else:
            truth = self._linearised(variant, times, shifts)
        columns = self.data.drop(columns=list(self.errors))
        reports = Reports.of(variant.model, errors, points[variant.estimated], columns)
        return ReportForecast("Maximum likelihood prediction", times, truth, reports, streams)

    def _normal_shifts(self, samples: int, rng: np.random.Generator) -> Array:
        """Draw errors[sample, unknown] of the estimates, in antithetic pairs."""
        covariance = self._usable_covariance().to_numpy()
        sds = np.sqrt(covariance.diagonal()).clip(np.finfo(float).tiny ** 0.25)
        normals = rng.multivariate_normal(
            0 * sds, covariance / np.outer(sds, sds), samples // 2, method="eigh"
        )
        return np.vstack([normals, -normals]) * sds

    def _linearised(self, variant: Variant, times: Array, shifts: Array) -> Outcome:
        """Move the solution along its Jacobian, keeping compartments and probabilities in range."""
        model = variant.model
        linear = self._linearisation(variant, times)
        linear.check(linear.variance, self._found.statistic, self._found.degrees_of_t)
        values = linear.mean[..., None] + linear.jacobian @ shifts.T
        is_a_compartment = compartments_among(model, linear.mean)
        for row, name in enumerate(model.variables):
            lowest, highest = self.errors[name].value_range if name in self.errors else (-np.inf, np.inf)
            values[:, row] = values[:, row].clip(0 if is_a_compartment[row] else lowest, highest)
        tally = Tally(negative_floors(model, values[0])).add(values)
        points = pd.DataFrame(self.estimates.to_numpy() + shifts, columns=self.estimates.index)
        return Outcome(tally, standard_error=None, dt=None, design=fitted_design(points[variant.estimated]))

    def _overview(self) -> tuple[str, pd.DataFrame]:
        return f"Maximum likelihood: log L = {self.log_likelihood:.2f}, AIC = {self.aic:.2f}", self.summary()
