"""Draws from a posterior, and what follows from them."""

import functools
from collections.abc import Callable, Collection, Mapping, Sequence
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from epiuq.calibration.data.observations import mape
from epiuq.calibration.likelihoods.families.base import ErrorModel
from epiuq.calibration.likelihoods.interface import Conditioning, Estimated, Independent, Likelihood
from epiuq.calibration.results.calibrated import Calibrated
from epiuq.calibration.results.density import bandwidth, density_at
from epiuq.calibration.results.derived import derived_quantities
from epiuq.calibration.results.inference_data import (
    DIMENSIONS,
    by_time,
    log_likelihood_group,
    predictive_group,
)
from epiuq.calibration.results.prediction import Evidence, ReportForecast, check_prediction, simulated
from epiuq.calibration.results.reports import Reports
from epiuq.calibration.results.what_if import Variant
from epiuq.calibration.samplers.diagnostics import Run, diagnose
from epiuq.checks import (
    Array,
    InputError,
    as_entropy,
    as_number,
    check_choice,
    check_memory,
    collect_warnings,
    keeps_warnings,
    warn,
)
from epiuq.distributions import Distribution
from epiuq.model.core import Model
from epiuq.progress import progress
from epiuq.propagation.deterministic import settling_time_of_draws
from epiuq.propagation.sampled import SampledForecast
from epiuq.propagation.simulators import Stepping
from epiuq.results.labels import free_name, tails
from epiuq.results.netcdf import write_netcdf
from epiuq.streams import Streams

_SMOOTHED_DRAWS = 4000  # for a MAPE or a file, where each draw needs a path given the data
_SETTLING_DRAWS = 640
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
    particles : int or None
        With a particle filter, the number that each estimate in `log_likelihood` used.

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
        *,
        stepping: Stepping | None = None,
        highest_log_likelihood: Callable[[], float] | None = None,
    ) -> None:
        self._points = pd.DataFrame(run.points.reshape(-1, len(priors)), columns=list(priors))
        super().__init__(model, data, self._points.mean().rename("mean"), added)
        self.priors = priors
        self.errors = errors
        self.thin = run.thin
        self.acceptance = run.acceptance
        self.converged = not run.diagnostics.poor.any()
        self.divergences = int(run.diverging.sum())
        self.particles = target.particles if isinstance(target, Estimated) else None
        self._evidence = Evidence(self.model, target, data.index[-1])
        self._stepping = stepping or Stepping()
        self._highest_log_likelihood = highest_log_likelihood
        self._run = run
        self.standard_errors = self._points.std().rename("sd")
        coordinates = dict(zip(DIMENSIONS, map(np.arange, run.log_likelihood.shape)))
        names = [free_name(name, [*DIMENSIONS, *priors]) if name in DIMENSIONS else name for name in priors]
        columns = zip(names, np.moveaxis(run.points, 2, 0))
        self.draws = xr.Dataset({name: (DIMENSIONS, column) for name, column in columns}, coordinates)
        self.log_likelihood = xr.DataArray(run.log_likelihood, coordinates, name="log_likelihood")

    def input_draws(self, known: Collection[str]) -> pd.DataFrame:
        """Return the draws as `random=` takes them, less an error model's unknowns that are not `known`."""
        return self._points[list(self.input_names(known))]

    def joint_distribution(self, names: Sequence[str]) -> pd.DataFrame:
        """Return the draws of some of the unknowns, as `random=` takes them."""
        self._check_unknowns(names)
        if not self.converged:
            warn("these inputs come from chains that have not converged")
        return self._points[list(names)]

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
            Where to write. The groups are `posterior`, `sample_stats`, `observed_data` and
            `posterior_predictive`, and `constant_data` has the columns that only an error model uses. Without
            noise or jumps there is also `log_likelihood`, for ArviZ's `loo` and `compare`.

        Examples
        --------
        >>> post = eq.posterior(sir, in_bed, {"beta": stats.uniform(0, 5)}, eq.errors.Normal(30), seed=1)
        >>> post.to_netcdf(folder / "posterior.nc")
        >>> xr.load_dataset(folder / "posterior.nc", group="posterior")["beta"].shape
        (4, 5000)
        """
        likelihood = self._evidence.likelihood
        series = self.data[list(self.errors)]
        columns = self.data.drop(columns=list(self.errors))
        check_memory(160 * len(self._points) * series.size, "this file", "sample fewer draws")
        by_draw = {"diverging": self._run.diverging, **self._run.statistics}
        statistics = {name: (DIMENSIONS, values) for name, values in by_draw.items()}
        groups = {
            "posterior": self.draws.assign_attrs(warnings="\n".join(self.warnings)),
            "sample_stats": xr.Dataset(statistics).assign(total_log_likelihood=self.log_likelihood),
            "observed_data": by_time(series),
            "posterior_predictive": predictive_group(series, *self._at_the_data(draws_reports=True)),
        }
        if not columns.empty:
            groups["constant_data"] = by_time(columns)
        if isinstance(likelihood, Independent):
            terms = likelihood.pointwise(self._points.to_numpy())
            given = {name: error.given for name, error in self.errors.items()}
            groups["log_likelihood"] = log_likelihood_group(
                series, terms.reshape(*self.log_likelihood.shape, *series.shape), given
            )
        write_netcdf(xr.DataTree.from_dict(groups), path)

    def _at_the_data(self, draws_reports: bool) -> tuple[Array, Array]:
        """Return reports or their expected values, shaped (chain, draw, row, series), and those draws' numbers."""
        chains, draws = self.log_likelihood.shape
        likelihood = self._evidence.likelihood
        affordable = (
            min(likelihood.most_points, _SMOOTHED_DRAWS) if isinstance(likelihood, Conditioning) else np.inf
        )
        count = int(np.clip(affordable / chains, 1, draws))
        chosen = np.arange(count) * draws // count
        points = pd.DataFrame(
            self._run.points[:, chosen].reshape(chains * count, -1), columns=self._points.columns
        )
        times, rows = np.unique(self.data.index, return_inverse=True)
        streams = Streams(0)
        with collect_warnings():  # the posterior has already given them
            truth = simulated(
                self._variant(None, None), points, times, self._stepping, streams, self._evidence
            ).tally
        reports = Reports.of(self.model, self.errors, points, self.data.drop(columns=list(self.errors)))
        found = np.full((len(points), len(rows), len(self.errors)), np.nan)
        observed = [self.model.variables.index(name) for name in self.errors]
        for values, numbers in zip(truth.batches, truth.numbers):
            if draws_reports:
                by_series = reports.drawn(values[rows], numbers, reports.columns, streams)[:, observed]
            else:
                terms = reports.terms(values[rows], numbers, reports.columns)
                by_series = np.stack([error.centre(true, scale) for _, error, true, scale in terms], axis=1)
            found[numbers] = by_series.transpose(2, 0, 1)
        return found.reshape(chains, count, *found.shape[1:]), chosen

    @keeps_warnings
    @progress("predicting")
    def predict(
        self,
        times: ArrayLike,
        *,
        observation_error: bool = True,
        samples: int = 8000,
        seed: int | None = 0,
        model: Model | None = None,
        dt: float | None = None,
        fixed: Mapping[str, float] | None = None,
    ) -> SampledForecast:
        """Sample the posterior predictive distribution.

        Each path is one whole trajectory. With noise or jumps it is drawn given all the data, at the times before
        the last observation too, and goes on from there.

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
        fixed : mapping of str to float, optional
            A what-if that is stated outright: these parameters or initial values hold on every path, whether
            they were estimated or not.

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
        variant = self._variant(model, fixed)
        times, samples = check_prediction(variant.model, times, samples)
        stepping = Stepping.checked(self._stepping.jumps, self._stepping.dt if dt is None else dt)
        streams = Streams(as_entropy(seed))
        points = self._draws_for(samples)
        truth = simulated(variant, points, times, stepping, streams, self._evidence)
        if not self.converged:
            warn("this prediction rests on chains that have not converged")
        errors = self.errors if observation_error else {}
        columns = self.data.drop(columns=list(self.errors))
        reports = Reports.of(variant.model, errors, points[variant.estimated], columns)
        # Paths reuse correlated draws, so their number overstates the precision.
        effective = min(points.index.nunique(), self._run.diagnostics.ess_bulk.min())
        return ReportForecast("Posterior prediction", times, truth, reports, streams, effective)

    def _settling_time(self, variant: Variant) -> float:
        points = self._points.iloc[np.linspace(0, len(self._points) - 1, _SETTLING_DRAWS, dtype=int)]
        draws = {name: points[name].to_numpy() for name in variant.estimated}
        return settling_time_of_draws(variant.model, draws, super()._settling_time(variant))

    def _draws_for(self, samples: int) -> pd.DataFrame:
        """Choose a draw for each path, evenly through the chains."""
        likelihood = self._evidence.likelihood
        distinct = (
            int(min(samples, likelihood.most_points)) if isinstance(likelihood, Conditioning) else samples
        )
        return self._points.iloc[np.arange(samples) * distinct // samples * len(self._points) // distinct]

    @functools.cached_property
    def mape(self) -> float:
        """The mean absolute percentage error of the posterior mean path."""
        expected, _ = self._at_the_data(draws_reports=False)
        series = self.data[list(self.errors)].to_numpy()
        return mape(np.nanmean(np.where(np.isnan(series), 0, expected), axis=(0, 1)), series)

    @functools.cached_property
    def bic(self) -> float:
        """Schwarz's criterion k log n − 2 log L, at the likelihood's maximum within the priors' supports."""
        if self._highest_log_likelihood is None:
            raise InputError(
                "with jumps the likelihood is only estimated, so it has no BIC; compare eq.log_likelihood"
            )
        observed = self.data[list(self.errors)].count().sum()
        return float(len(self.priors) * np.log(observed) - 2 * self._highest_log_likelihood())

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
        prior_density = float(np.exp(prior.logpdf(value)))
        if not 0 < prior_density < np.inf:
            raise InputError(f"the prior of {name} needs a finite, positive density at {value:g}")
        effective = min(self.summary()["ess_bulk"][name], len(draws))
        width = bandwidth(draws, effective)
        near = np.mean(np.abs(draws - value) < width) * effective
        if near < _FEWEST_NEAR:
            warn(
                f"too few draws of {name} are near {value:g}, so its Savage-Dickey ratio is only an upper bound"
            )
            distance = max(width, np.abs(draws - value).min())
            return float((near + 2 * np.sqrt(near) + 3) / (effective * distance) / prior_density)
        return density_at(draws, value, prior.support(), width) / prior_density

    def _overview(self) -> tuple[str, pd.DataFrame]:
        chains, draws = self.log_likelihood.shape
        return f"Posterior: {chains} chains of {draws:,} draws", self.summary()
