"""Draws from a posterior, and what follows from them."""

import functools
from collections.abc import Collection, Mapping
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from epiuq.calibration.data.observations import mape
from epiuq.calibration.likelihoods.compiled import Likelihood
from epiuq.calibration.optimisers.lbfgs import maximise
from epiuq.calibration.results.calibrated import Calibrated
from epiuq.calibration.results.density import bandwidth, density_at
from epiuq.calibration.results.derived import derived_quantities
from epiuq.calibration.results.inference_data import pointwise_groups
from epiuq.calibration.results.prediction import (
    SampledModel,
    check_prediction,
    conditioned_paths,
    predictive_forecast,
)
from epiuq.calibration.samplers.diagnostics import Run, diagnose
from epiuq.checks import (
    Array,
    InputError,
    as_entropy,
    as_number,
    check_choice,
    keeps_warnings,
    warn,
)
from epiuq.differences import finite_differences
from epiuq.distributions import Distribution
from epiuq.error_models import Binomial, ErrorModel
from epiuq.model.core import Model
from epiuq.propagation.sampled import SampledForecast
from epiuq.results.labels import free_name, tails
from epiuq.results.netcdf import write_netcdf

_DIMENSIONS = ("chain", "draw")
_FEWEST_NEAR = 20  # effective draws near a value, for its density to be estimated


class Posterior(Calibrated):
    """Draws from a posterior, as `posterior` returns them.

    Attributes
    ----------
    draws : xarray.Dataset
        A variable for each unknown over `chain` and `draw`, which ArviZ plots as it is. An unknown that is
        itself called chain or draw gets an underscore.
    log_likelihood : xarray.DataArray
        Of all the data, at each draw.
    estimates, standard_errors : pandas.Series
        The posterior means and standard deviations.
    model : Model
        The model at those means.
    converged : bool
        Whether every R-hat is at most 1.01, and every effective sample size at least 400.
    divergences : int
        The draws of NUTS whose path diverged.
    thin : int
        The steps taken for each kept draw.
    acceptance : float
        The fraction of them that were accepted.

    Examples
    --------
    >>> post = eq.posterior(sir, in_bed, {"beta": stats.uniform(0, 5)}, eq.errors.Normal(30), seed=1)
    >>> post.draws["beta"].shape
    (4, 5000)
    """

    def __init__(
        self,
        model: Model,
        data: pd.DataFrame,
        priors: dict[str, Distribution],
        errors: dict[str, ErrorModel],
        target: Likelihood,
        run: Run,
        added: Collection[str] = (),
    ) -> None:
        self.priors = priors
        self.errors = errors
        self.thin = run.thin
        self.acceptance = run.acceptance
        self.converged = not run.diagnostics.poor.any()
        self.divergences = int(run.diverging.sum())
        self._likelihood = target
        self._run = run
        self._added = tuple(added)
        self._points = pd.DataFrame(run.points.reshape(-1, len(priors)), columns=list(priors))
        self._adopt(model, data, self._points.mean().rename("mean"))
        self.standard_errors = self._points.std().rename("sd")
        coordinates = dict(zip(_DIMENSIONS, map(np.arange, run.log_likelihood.shape)))
        names = [free_name(name, [*_DIMENSIONS, *priors]) if name in _DIMENSIONS else name for name in priors]
        columns = zip(names, np.moveaxis(run.points, 2, 0))
        self.draws = xr.Dataset({name: (_DIMENSIONS, column) for name, column in columns}, coordinates)
        self.log_likelihood = xr.DataArray(run.log_likelihood, coordinates, name="log_likelihood")

    def input_draws(self, known: Collection[str]) -> pd.DataFrame:
        """Return the draws as `random=` takes them, less an error model's unknowns that are not `known`."""
        return self._points.drop(columns=[name for name in self._added if name not in known])

    def summary(self, level: float = 0.95, *, derived: Mapping[str, str] | None = None) -> pd.DataFrame:
        """Summarise each unknown.

        Parameters
        ----------
        level : float
            The probability between `lower` and `upper`.
        derived : mapping of str to expression, optional
            Functions of the unknowns to summarise too, such as {"R0": "beta/gamma"}. They may use the other
            parameters, and a state's name stands for its initial value.

        Returns
        -------
        pandas.DataFrame
            The mean, sd and central interval, the mean's Monte Carlo error, the effective sample sizes and R-hat.

        Examples
        --------
        >>> post = eq.posterior(sir, in_bed, {"beta": stats.uniform(0, 5)}, eq.errors.Normal(30), seed=1)
        >>> post.summary(derived={"R0": "beta/gamma"})["mean"].round().to_dict()
        {'beta': 2.0, 'R0': 3.0}
        """
        points = self._points
        diagnostics = self._run.diagnostics
        if derived:
            points = points.join(derived_quantities(self.model, derived, points))
            diagnostics = diagnose(points.to_numpy().reshape(*self.log_likelihood.shape, -1))
        lower, upper = points.quantile(tails(level)).to_numpy()
        return pd.DataFrame({"mean": points.mean(), "sd": points.std()}).assign(
            lower=lower,
            upper=upper,
            mcse=points.std() / np.sqrt(diagnostics.ess_bulk),
            ess_bulk=diagnostics.ess_bulk,
            ess_tail=diagnostics.ess_tail,
            r_hat=diagnostics.r_hat,
        )

    def to_netcdf(self, path: str | Path) -> None:
        """Write the draws to a file that ArviZ and xarray open.

        Parameters
        ----------
        path : str or Path
            Where to write. The groups are `posterior`, `sample_stats`, `observed_data`, `log_likelihood` and
            `posterior_predictive`, so that ArviZ's `loo`, `compare` and `plot_ppc` work on the file.

        Examples
        --------
        >>> post = eq.posterior(sir, in_bed, {"beta": stats.uniform(0, 5)}, eq.errors.Normal(30), seed=1)
        >>> post.to_netcdf(folder / "posterior.nc")
        >>> xr.load_dataset(folder / "posterior.nc", group="posterior")["beta"].shape
        (4, 5000)
        """
        own = {"diverging": self._run.diverging, **self._run.statistics}
        statistics = {name: (_DIMENSIONS, values) for name, values in own.items()}
        observed = {name: ("time", column.to_numpy()) for name, column in self.data.items()}
        groups = {
            "posterior": self.draws.assign_attrs(warnings="\n".join(self.warnings)),
            "sample_stats": xr.Dataset(statistics).assign(total_log_likelihood=self.log_likelihood),
            "observed_data": xr.Dataset(observed, {"time": self.data.index.to_numpy()}),
        }
        groups |= self._pointwise_groups()
        write_netcdf(xr.DataTree.from_dict(groups), path)

    @keeps_warnings
    def predict(
        self,
        times: ArrayLike,
        *,
        observation_error: bool = True,
        samples: int = 8000,
        seed: int | None = 0,
        model: Model | None = None,
        dt: float | None = None,
    ) -> SampledForecast:
        """Sample the posterior predictive distribution.

        With noise or jumps, each path goes on from the filter's state at the latest observation. A
        count whose window opened before then includes what the data say about that earlier part.

        Parameters
        ----------
        times : array_like
            Increasing times at which to report.
        observation_error : bool
            Whether to predict observations, or the true values. An error that uses a column of the data
            takes that column's latest value at each time.
        samples : int
            The number of paths.
        seed : int, optional
            With the same `seed` and `dt`, a what-if has the same noise as the baseline.
        model : Model, optional
            A what-if: a variant from `with_change` or `with_values`. An unknown that it sets has that value
            on every path, and the others keep their draws. Observations after it departs are not used.
        dt : float, optional
            With noise or jumps, as for `monte_carlo`.

        Returns
        -------
        SampledForecast
            The statistics of the paths.

        Examples
        --------
        >>> post = eq.posterior(sir, in_bed, {"beta": stats.uniform(0, 5)}, eq.errors.Normal(30), seed=1)
        >>> fewer_contacts = post.predict([6], model=post.model.with_change("beta", 0.7))
        >>> fewer_contacts.mean["I"].item() < post.predict([6]).mean["I"].item()
        True
        """
        model, estimated = self._variant(model)
        times, samples, dt = check_prediction(model, times, samples, dt)
        rng = np.random.default_rng(as_entropy(seed))
        points = self._draws_for(samples)
        sampled = SampledModel.of(model, points[estimated])
        values, dt = self._paths(model, sampled, points, times, dt, rng)
        if not self.converged:
            warn("this prediction rests on chains that have not converged")
        errors = self.errors if observation_error else {}
        columns = self.data.drop(columns=list(self.errors))
        forecast = predictive_forecast(
            "Posterior prediction", model, sampled, values, times, errors, columns, rng
        )
        # Paths reuse correlated draws, so their number overstates the precision.
        effective = min(points.index.nunique(), self._run.diagnostics.ess_bulk.min())
        forecast.standard_error = forecast.std / np.sqrt(effective)
        forecast.dt = dt
        return forecast

    def _draws_for(self, samples: int) -> pd.DataFrame:
        return self._points.iloc[np.arange(samples) * len(self._points) // samples]

    def _paths(
        self,
        model: Model,
        sampled: SampledModel,
        points: pd.DataFrame,
        times: Array,
        dt: float | None,
        rng: np.random.Generator,
    ) -> tuple[Array, float | None]:
        return conditioned_paths(self.model, model, sampled, self._likelihood, points, times, dt, rng)

    def _pointwise_groups(self) -> dict[str, xr.Dataset]:
        return pointwise_groups(self._likelihood, self.errors, self._run.points)

    @functools.cached_property
    def mape(self) -> float:
        """The mean absolute percentage error of the posterior mean path."""
        has_trials = any(isinstance(error, Binomial) for error in self.errors.values())
        mean = self.predict(self.data.index.unique(), observation_error=has_trials).mean.to_dataframe()
        series = list(self.errors)
        return mape(mean.loc[self.data.index, series].to_numpy(), self.data[series].to_numpy())

    @functools.cached_property
    def bic(self) -> float:
        """Schwarz's criterion k log n − 2 log L, at the likelihood's maximum within the priors' supports."""
        best = self._points.to_numpy()[self.log_likelihood.values.argmax()]
        covariance = self._points.cov() + np.diag(1e-12 * self._points.var() + 1e-300)
        factor = np.linalg.cholesky(np.atleast_2d(covariance))
        lower, upper = np.array([prior.support() for prior in self.priors.values()]).T

        likelihood = self._likelihood.for_differences()

        def values(z: Array) -> Array:
            return likelihood(np.clip(best + z @ factor.T, lower, upper))

        def with_gradient(z: Array) -> tuple[float, Array]:
            return values(z[None]).item(), finite_differences(values, z, np.full(len(z), 1e-3))

        (highest,) = values(maximise(with_gradient, np.zeros(len(best)), ftol=1e-9)[None])
        observed = self.data[list(self.errors)].count().sum()
        return float(len(best) * np.log(observed) - 2 * highest)

    def savage_dickey(self, name: str, value: float = 0.0) -> float:
        """Compute the Bayes factor for an unknown having one value, against its prior.

        Parameters
        ----------
        name : str
            The unknown.
        value : float
            The value to test, which may be on the edge of the prior.

        Returns
        -------
        float
            The posterior over the prior density there (Dickey, 1971). Above one favours the value.

        Warns
        -----
        TrustWarning
            If the chains hardly visit the value; the result is then an upper bound.
        """
        check_choice(name, self.priors, "unknown")
        value = as_number(value, "value")
        prior = self.priors[name]
        draws = self._points[name].to_numpy()
        if not 0 < (prior_density := float(np.exp(prior.logpdf(value)))) < np.inf:
            raise InputError(f"the prior of {name} needs a finite, positive density at {value:g}")
        effective = min(self.summary()["ess_bulk"][name], len(draws))
        width = bandwidth(draws, effective)
        if (near := np.mean(np.abs(draws - value) < width) * effective) < _FEWEST_NEAR:
            warn(
                f"too few draws of {name} are near {value:g}, so its Savage-Dickey ratio is only an upper bound"
            )
            distance = max(width, np.abs(draws - value).min())
            return float((near + 2 * np.sqrt(near) + 3) / (effective * distance) / prior_density)
        return density_at(draws, value, prior.support(), width) / prior_density

    def _overview(self) -> tuple[str, pd.DataFrame]:
        chains, draws = self.log_likelihood.shape
        return f"Posterior: {chains} chains of {draws:,} draws", self.summary()
