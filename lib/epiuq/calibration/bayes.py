"""Bayesian inference for models with and without noise."""

import functools
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import sympy as sp
import xarray as xr
from numpy.typing import ArrayLike
from scipy import optimize

from epiuq.calibration.density import bandwidth, density_at
from epiuq.calibration.observations import mape, observations
from epiuq.calibration.predictive import paths_from
from epiuq.calibration.regression import Calibrated
from epiuq.calibration.sampler import MAX_R_HAT, MIN_ESS, Run, Sampler
from epiuq.calibration.target import Target
from epiuq.checks import (
    Array,
    InputError,
    as_count,
    as_entropy,
    as_number,
    as_times,
    check_choice,
    check_memory,
    keeps_warnings,
    listed,
    quoted,
    warn,
)
from epiuq.compiled.formula import formula
from epiuq.distributions import Distribution, as_distributions
from epiuq.errors import ErrorModel
from epiuq.model.core import Model, check_model
from epiuq.model.parser import NAME
from epiuq.propagation.monte_carlo import negative_floors
from epiuq.propagation.tally import SampledForecast, Tally
from epiuq.results.forecast import tails

SAMPLERS = ("adaptive", "metropolis")


class Posterior(Calibrated):
    """Draws from a posterior.

    `.draws` has a variable for each unknown over (chain, draw), which ArviZ plots as it is. `.estimates`
    and `.standard_errors` are posterior means and standard deviations, and `.model` has those means.
    `.thin` steps were taken for each kept draw, and `.acceptance` of them were accepted.
    """

    def __init__(
        self,
        model: Model,
        data: pd.DataFrame,
        priors: dict[str, Distribution],
        errors: dict[str, ErrorModel],
        target: Target,
        run: Run,
    ) -> None:
        self.data, self.priors, self.errors, self._target, self._run = data, priors, errors, target, run
        self.thin, self.acceptance, self.converged = run.thin, run.acceptance, not run.poor.any()
        coordinates = {"chain": np.arange(run.rows.shape[0]), "draw": np.arange(run.rows.shape[1])}
        self.draws = xr.Dataset(
            {k: (("chain", "draw"), run.rows[..., i]) for i, k in enumerate(priors)}, coordinates
        )
        self.log_likelihood = xr.DataArray(run.rows[..., -1], coordinates, name="log_likelihood")
        self._points = pd.DataFrame(run.rows[..., :-1].reshape(-1, len(priors)), columns=list(priors))
        self.estimates, self.standard_errors = (
            self._points.mean().rename("mean"),
            self._points.std().rename("sd"),
        )
        self.model = model.with_values(self.estimates)
        if not self.converged:
            warn(
                f"the chains have not converged for {listed(self.estimates.index[run.poor])}: R-hat is up to "
                f"{run.r_hat.max():.3f} (at most {MAX_R_HAT} is wanted) and the effective sample size down to "
                f"{min(run.ess_bulk.min(), run.ess_tail.min()):.0f} (at least {MIN_ESS}). Raise draws or thin; "
                f"if that does not help, the posterior may have several modes."
            )
        if run.failed:
            warn(
                f"the model could not be solved at {run.failed:,} proposals; the posterior leaves those values out"
            )

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """Mean, sd, central interval, Monte Carlo error of the mean, effective sample sizes and R-hat."""
        run, (lower, upper) = self._run, self._points.quantile(tails(level)).to_numpy()
        table = pd.concat([self.estimates, self.standard_errors], axis=1).assign(lower=lower, upper=upper)
        error = self.standard_errors / np.sqrt(run.ess_bulk)
        return table.assign(mcse=error, ess_bulk=run.ess_bulk, ess_tail=run.ess_tail, r_hat=run.r_hat)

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
        """The posterior predictive distribution; without `observation_error`, that of the true values.

        With noise, each path starts from the filter's state at the latest observation. An error that uses
        a column of the data takes its latest value. `model` runs a variant, as from `with_change`, on the
        same draws, and the same `seed` and `dt` give it the same noise.
        """
        times, samples, rng = (
            as_times(times),
            as_count(samples, "samples", 2),
            np.random.default_rng(as_entropy(seed)),
        )
        model = model or self.model
        if model.states != self.model.states or not set(self.priors) <= set(model.inputs):
            raise InputError(
                "model must be a variant of this posterior's .model, with the same states and unknowns"
            )
        check_memory(
            32 * samples * len(times) * len(model.variables),
            "this prediction",
            "ask for fewer times or samples",
        )
        points = self._points.iloc[np.arange(samples) * len(self._points) // samples]
        inputs = model.input_values({name: column.to_numpy() for name, column in points.items()})
        values, dt = paths_from(model, self._target, points, inputs, times, rng, dt)
        floors = negative_floors(model, values[0, : len(model.states)])
        if observation_error:
            self._add_errors(model, values, times, inputs, rng)
            floors[np.isin(model.states, list(self.errors))] = -np.inf
        if not self.converged:
            warn("this prediction rests on chains that have not converged")
        forecast = SampledForecast(
            "Posterior prediction", times, model.variables, Tally(floors).add(values), model.display
        )
        # Paths reuse correlated draws, so their number overstates the precision.
        forecast.standard_error = forecast.std / np.sqrt(min(samples, self._run.ess_bulk.min()))
        forecast.dt = dt
        return forecast

    def _add_errors(
        self, model: Model, values: Array, times: Array, inputs: Array, rng: np.random.Generator
    ) -> None:
        system, known = model.system(), self.data.drop(columns=list(self.errors)).ffill().iloc[-1]
        scales = tuple(model.expression(error.scale, extra=known.index) for error in self.errors.values())
        rows = np.vstack([inputs, np.outer(known.to_numpy(float), np.ones(inputs.shape[1]))])
        sizes = formula(scales, system.states, (*system.inputs, *map(sp.Symbol, known.index)))
        for (name, error), scale in zip(
            self.errors.items(), sizes(times[:, None], values.swapaxes(0, 1), rows)
        ):
            true = values[:, model.variables.index(name)]
            true[:] = np.where(
                np.isfinite(true), error.sample(true, np.nan_to_num(scale, nan=1.0), rng), np.nan
            )

    @functools.cached_property
    def mape(self) -> float:
        """Of the posterior mean path against the observations."""
        mean = self.predict(self.data.index.unique(), observation_error=False).mean.to_dataframe()
        return mape(
            mean.loc[self.data.index, list(self.errors)].to_numpy(), self.data[list(self.errors)].to_numpy()
        )

    @functools.cached_property
    def bic(self) -> float:
        """k log n − 2 log L, at the maximum of the likelihood within the priors' supports."""
        best = self._points.to_numpy()[self.log_likelihood.values.argmax()]
        spread = np.linalg.cholesky(
            np.atleast_2d(self._points.cov() + np.diag(1e-12 * self._points.var() + 1e-300))
        )
        lower, upper = np.array([prior.support() for prior in self.priors.values()]).T

        def deviance(z: Array) -> float:
            value = self._target.evaluate(np.clip(best + spread @ z, lower, upper)[None])[0][0]
            return -2 * value if np.isfinite(value) else 1e300

        simplex = np.eye(len(best) + 1, len(best), k=-1) / 2
        found = optimize.minimize(
            deviance, simplex[0], method="Nelder-Mead", options={"initial_simplex": simplex}
        )
        return float(len(best) * np.log(self.data[list(self.errors)].count().sum()) + found.fun)

    def savage_dickey(self, name: str, value: float = 0.0) -> float:
        """The Bayes factor for `name` = `value` against its prior: posterior over prior density there.

        Where the chains hardly visit the value, it warns and returns an upper bound.
        """
        check_choice(name, self.priors, "unknown")
        prior, draws, value = self.priors[name], self._points[name].to_numpy(), as_number(value, "value")
        if not 0 < (before := float(np.exp(prior.logpdf(value)))) < np.inf:
            raise InputError(f"the prior of {name} needs a finite, positive density at {value:g}")
        effective = min(self._run.ess_bulk[list(self.priors).index(name)], len(draws))
        width = bandwidth(draws, effective)
        if (near := np.mean(np.abs(draws - value) < width) * effective) < 20:
            warn(
                f"too few draws of {name} are near {value:g}, so its Savage-Dickey ratio is only an upper bound"
            )
            reach = max(width, np.abs(draws - value).min())
            return float((near + 2 * np.sqrt(near) + 3) / (effective * reach) / before)
        return density_at(draws, value, prior.support(), width) / before

    def _overview(self) -> tuple[str, pd.DataFrame]:
        chains, draws = self.log_likelihood.shape
        return f"Posterior: {chains} chains of {draws:,} draws", self.summary()


def _error_models(model: Model, data: pd.DataFrame, errors: Any) -> dict[str, ErrorModel]:
    series = [name for name in data if name in model.variables]
    errors = dict.fromkeys(series, errors) if isinstance(errors, ErrorModel) else errors
    for name in errors:
        check_choice(name, series, "observed series in errors:")
    for name in series:
        if name not in errors:
            raise InputError(
                f"data has {name}, but errors does not; give it an error model or drop the column"
            )
        values = data[name].dropna()
        if not (fine := errors[name].allows(values.to_numpy())).all():
            raise InputError(
                f"{errors[name]!r} needs {errors[name].needs}, but {name} is "
                f"{values[~fine].iloc[0]:g} at time {values.index[~fine][0]:g}"
            )
        if model.noise and errors[name].family > 1 and values.min() < 10:
            warn(
                f"with noise in the model, counts are treated as normal, which is rough for those of {name} below 10"
            )
    return {name: errors[name] for name in series}


def _initial_sd(model: Model, given: Mapping[str, float]) -> tuple[float, ...]:
    if given and not model.noise:
        raise InputError("initial_sd needs a model with noise; without it, give the state a prior")
    for state, value in given.items():
        check_choice(state, model.states, "state in initial_sd:")
        as_number(value, f"initial_sd of {state}", positive=True)
    return tuple(float(given.get(state, 0)) for state in model.states) if given else ()


@keeps_warnings
def posterior(
    model: Model,
    data: pd.DataFrame,
    priors: Mapping[str, Distribution],
    errors: Mapping[str, ErrorModel] | ErrorModel,
    draws: int = 5000,
    seed: int | None = None,
    *,
    chains: int = 4,
    sampler: str = "adaptive",
    thin: int | None = None,
    initial_sd: Mapping[str, float] | None = None,
    executor: Any = None,
) -> Posterior:
    """Sample p(θ | data) ∝ p(data | θ) p(θ), with `draws` kept in each of the `chains`.

    `priors` covers parameters, initial values and the errors' own parameters. `errors` gives each observed
    series an error model, or one for all. A model's noise is process noise, integrated out by a Kalman
    filter, as are normal errors in the initial values with the standard deviations in `initial_sd`.
    `sampler` is "adaptive", which learns the posterior's covariance, or plain "metropolis", which steps
    each unknown independently. Unless `thin` is given, enough steps are taken to converge.

    >>> data = pd.DataFrame({"I": [3, 8, 26, 76, 225, 298, 258, 233, 189, 128]}, index=range(1, 11))
    >>> priors = {"beta": stats.uniform(0, 5), "gamma": stats.uniform(0, 1), "sigma": stats.halfnorm(0, 20)}
    >>> eq.posterior(sir, data, priors, {"I": eq.errors.Normal("sigma")}, seed=1).estimates["beta"].round(1).item()
    1.6
    """
    check_model(model)
    check_choice(sampler, SAMPLERS, "sampler")
    draws, chains = as_count(draws, "draws", 10), as_count(chains, "chains")
    given = list(errors.values()) if isinstance(errors, Mapping) else [errors]
    if not all(isinstance(error, ErrorModel) for error in given):
        raise InputError(
            f"errors must map series to error models such as eq.errors.Normal(1.0), got {quoted(errors)}"
        )
    in_errors = {name for error in given for name in NAME.findall(str(error.scale))}
    priors = as_distributions(priors, [*model.inputs, *sorted(in_errors)], "priors")
    if not priors:
        raise InputError("priors must name at least one unknown")
    check_memory(64 * chains * draws * (len(priors) + 2), "these chains", "ask for fewer draws")
    model = model.with_parameters({name: 1.0 for name in priors if name not in model.inputs})
    data = observations(model, data, sorted(in_errors - set(model.inputs)))
    errors = _error_models(model, data, errors)
    target = Target.of(model, data, priors, errors, _initial_sd(model, initial_sd or {}))
    if (count := int(data[list(errors)].count().sum())) <= len(priors):
        warn(
            f"too few data: with {count} observations for {len(priors)} unknowns, the priors decide much of the result"
        )
    thin = None if thin is None else as_count(thin, "thin")
    run = Sampler(target, priors, as_entropy(seed), executor).sample(
        chains, draws, thin, sampler == "adaptive"
    )
    return Posterior(model, data, priors, errors, target, run)
