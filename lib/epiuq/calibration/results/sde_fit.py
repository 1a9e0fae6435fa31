"""The result of estimating an Itô equation."""

import functools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from epiuq.calibration.data.observations import mape
from epiuq.calibration.optimisers.bounds import Bounds
from epiuq.calibration.results.calibrated import Calibrated, mape_without_each
from epiuq.checks import keeps_warnings
from epiuq.model.core import Model
from epiuq.propagation.monte_carlo import monte_carlo
from epiuq.propagation.sampled import SampledForecast


class SdeEstimation(NamedTuple):
    """What one of the six methods has found."""

    estimates: pd.Series
    standard_errors: pd.Series
    rates: list[str]  # the unknowns of the drift
    refit: Callable[[Model, Bounds], "SdeFit"]


class SdeFit(Calibrated):
    """An estimated Itô model, as `fit_sde` returns it.

    Attributes
    ----------
    estimates : pandas.Series
        The drift's unknowns and the noise intensities.
    standard_errors : pandas.Series
        From the Fisher information, so only MLE2 has them; NaN for the other methods.
    model : Model
        The model at the estimates.

    Examples
    --------
    >>> eq.fit_sde(sir.perturb("beta", 0.1), in_bed, {"beta": (0, 5)}, substeps=8).method
    'MLE2'
    """

    def __init__(
        self,
        model: Model,
        data: pd.DataFrame,
        estimate: Bounds,
        method: str,
        substeps: int,
        starts: int,
        *,
        found: SdeEstimation | None = None,
    ) -> None:
        if found is None:  # this call was released, so it must fit, and import upwards to do so
            from epiuq.calibration.ito import estimated

            found = estimated(model, data, estimate, method, substeps, starts)
        super().__init__(model, data, found.estimates)
        self.method = method
        self.standard_errors = found.standard_errors
        self._estimate = dict(estimate)
        self._found = found

    @keeps_warnings
    def predict(
        self,
        times: ArrayLike,
        *,
        samples: int = 10_000,
        seed: int | None = 0,
        model: Model | None = None,
        fixed: Mapping[str, float] | None = None,
        **options: Any,
    ) -> SampledForecast:
        """Sample the fitted model from t = 0. The bands hold its noise, and not the estimates' error.

        Parameters
        ----------
        times, samples, seed, **options
            As for `monte_carlo`.
        model : Model, optional
            A what-if: a variant from `with_change` or `with_values`. What it does not set keeps its estimate.
        fixed : mapping of str to float, optional
            A what-if that is stated outright: values of parameters or initial values.

        Returns
        -------
        SampledForecast
            The statistics of the paths.
        """
        return monte_carlo(self._variant(model, fixed).model, times, samples=samples, seed=seed, **options)

    @functools.cached_property
    def mape(self) -> float:
        """The mean absolute percentage error of the mean path."""
        mean = self.predict(self.data.index, samples=40_000).mean.to_dataframe()[self.data.columns]
        return mape(mean.to_numpy(), self.data.to_numpy())

    def tail_probabilities(self, samples: int = 10_000, seed: int | None = 0) -> pd.DataFrame:
        """Find how far out each observation after t = 0 lies among the fitted model's paths.

        Parameters
        ----------
        samples, seed
            As for `monte_carlo`.

        Returns
        -------
        pandas.DataFrame
            The fraction of paths that lie beyond each observation, on its nearer side.
        """
        data = self.data[self.data.index > 0]
        paths = self.predict(data.index, samples=samples, seed=seed, keep_paths=True).paths
        fractions = {name: (paths[name].values < data[name].to_numpy()).mean(axis=0) for name in data}
        below = pd.DataFrame(fractions, data.index)
        return np.minimum(below, 1 - below).where(data.notna())

    def removal(self) -> pd.Series:
        """Set each of the drift's unknowns to zero in turn and estimate the rest.

        Returns
        -------
        pandas.Series
            The MAPE without each; NaN, with a warning, if that fails.
        """

        def mape_without(name: str) -> float:
            rest = {other: bounds for other, bounds in self._estimate.items() if other != name}
            return self._found.refit(self.model.with_values({name: 0}), rest).mape

        return mape_without_each(self._found.rates, mape_without)

    def _overview(self) -> tuple[str, pd.DataFrame]:
        table = pd.concat([self.estimates, self.standard_errors], axis=1).dropna(axis=1)
        return f"Itô model estimated by {self.method}", table
