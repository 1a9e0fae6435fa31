"""Maximum likelihood, on the same likelihood that `posterior` samples."""

import functools
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import stats

from epiuq.calibration.data.observations import check_enough, mape
from epiuq.calibration.likelihoods.compiled import ACCURATE_RTOL, Likelihood
from epiuq.calibration.likelihoods.observed_model import ObservedModel, names_in_errors
from epiuq.calibration.likelihoods.residuals import ROUGH_MAX_STEPS, Curve
from epiuq.calibration.optimisers.multistart import Bounds, Box, promising_starts
from epiuq.calibration.results.fit import Fit, Refit
from epiuq.calibration.results.prediction import (
    SampledModel,
    check_prediction,
    conditioned_paths,
    predictive_forecast,
)
from epiuq.calibration.samplers.modes import search_uphill
from epiuq.calibration.samplers.target import Target
from epiuq.checks import Array, InputError, check_choice, keeps_warnings, warn
from epiuq.differences import finite_differences
from epiuq.error_models import Errors, Family
from epiuq.model.core import Model
from epiuq.parallel import run_tasks
from epiuq.propagation.deterministic import trajectory
from epiuq.results.forecast import Forecast

_NEWTON_STEPS = 30
_CONVERGED = 1e-7  # a rise in the log likelihood that is not worth another step
_STEP_IN_SDS = 0.03  # of finite differences; small for a quadratic, and yet far above the solver's error
_SINGULAR = 1e-7  # an eigenvalue of the scaled information that cannot be told from zero
_INSIDE = 1e-4  # of the range: how far inside its bounds a search starts, since it could not leave them
_PATHS = 8000
_OVERDISPERSED = 2.0  # the dispersion from which standard errors are 30% too small


class _Expansion(NamedTuple):
    """The log likelihood to second order around x."""

    x: Array
    value: float
    gradient: Array
    information: Array  # minus the Hessian
    steps: Array  # of the finite differences


def _gradients(likelihood: Likelihood, steps: Array, points: Array) -> Array:
    if likelihood.has_gradient:
        exact = likelihood.each(
            points, lambda space, value: space.problem.gradient * (1 if np.isfinite(value) else np.nan)
        )
        if np.isfinite(exact).all():
            return exact
    return np.array([finite_differences(likelihood, point, steps) for point in points])


def _expand(likelihood: Likelihood, x: Array, steps: Array) -> _Expansion:
    gradients = functools.partial(_gradients, likelihood, steps)
    hessian = finite_differences(gradients, x, steps)
    return _Expansion(x, likelihood(x[None]).item(), gradients(x[None])[0], -(hessian + hessian.T) / 2, steps)


def _information_root(information: Array) -> Array:
    """Return R with RᵀR = |information|, in which the directions that are flat up to rounding are exactly so."""
    scales = np.sqrt(np.abs(information.diagonal()))
    scales[scales == 0] = 1
    eigenvalues, axes = np.linalg.eigh(information / np.outer(scales, scales))
    sizes = np.where(np.abs(eigenvalues) > _SINGULAR, np.abs(eigenvalues), 0)
    return np.sqrt(sizes)[:, None] * axes.T * scales


def _is_held_by_a_bound(box: Box, at: _Expansion) -> Array:
    return ((at.x <= box.lower) & ~(at.gradient > 0)) | ((at.x >= box.upper) & ~(at.gradient < 0))


def _newton(likelihood: Likelihood, box: Box, x: Array) -> _Expansion:
    """Finish a search by projected Newton steps, which also reach a maximum that lies on a bound."""
    largest_steps = 1e-3 * np.maximum(
        np.abs(x), 1e-3 * np.where(box.is_logarithmic, x, (box.upper - box.lower).clip(max=1))
    )
    at = _expand(likelihood, x, largest_steps / 10)
    for _ in range(_NEWTON_STEPS):
        is_free = ~_is_held_by_a_bound(box, at)
        information = at.information[np.ix_(is_free, is_free)]
        if not np.isfinite(information).all():
            return at
        root = _information_root(information)
        norms = np.linalg.norm(root, axis=0) + np.finfo(float).tiny
        inverse = np.linalg.pinv(root / norms) / norms[:, None]
        step = np.zeros(len(x))
        step[is_free] = inverse @ (inverse.T @ at.gradient[is_free])
        trials = np.clip(at.x + step / 2.0 ** np.arange(8)[:, None], box.lower, box.upper)
        values = np.fmax(likelihood(trials), -np.inf)
        rise = values.max() - at.value
        with np.errstate(divide="ignore"):
            steps = np.fmin(_STEP_IN_SDS / np.sqrt(np.abs(at.information.diagonal())), largest_steps)
        at = _expand(likelihood, trials[values.argmax()] if rise > 0 else at.x, steps)
        if not rise > _CONVERGED:
            return at
    warn("the optimiser stopped before it converged; narrow the bounds or estimate fewer parameters")
    return at


def _maximum(likelihood: Likelihood, box: Box, starts: int) -> _Expansion:
    """Search from several starts by L-BFGS, and finish the best result by Newton's method."""
    if not box.names:
        return _Expansion(box.guess, likelihood(box.guess[None]).item(), *[np.empty(0)] * 3)
    rough = replace(likelihood, max_steps=ROUGH_MAX_STEPS) if box.is_logarithmic.any() else likelihood
    points = np.array(promising_starts(box, starts, lambda own: -rough(own)))
    if not np.isfinite(rough(points)).any():
        rough = likelihood
    span = np.where(box.is_logarithmic, box.lower, np.fmin(box.upper - box.lower, 1))
    points = points.clip(box.lower + _INSIDE * span, box.upper - _INSIDE * span)
    if not (is_possible := np.isfinite(rough(points))).any():
        raise InputError(f"at every start within the bounds, {rough.explain_failure(points)}")
    target = Target(
        rough.with_gradient(), None, np.column_stack([box.lower, box.upper]), box.sobol_points(256)
    )
    tasks = list(enumerate(points[is_possible]))
    position, _ = max(
        run_tasks(functools.partial(search_uphill, target), tasks, None, "searching"), key=lambda own: own[1]
    )
    accurate = replace(likelihood.with_gradient(), rtol=ACCURATE_RTOL, max_steps=10 * likelihood.max_steps)
    return _newton(accurate, box, target.transform().constrained(position))


def _with_error_scales(model: Model, estimate: Any, errors: Errors) -> Model:
    """Add the unknowns that only the errors have. Their first guess is 1, or as near as their bounds allow."""
    names = estimate if isinstance(estimate, Mapping) else ()
    for name in names:
        check_choice(
            name, [*model.inputs, *sorted(names_in_errors(errors))], "parameter or state in estimate:"
        )
    return model.with_parameters({name: 1.0 for name in names if name not in model.inputs})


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
        self, model: Model, data: pd.DataFrame, estimate: Bounds, starts: int, errors: Errors
    ) -> None:
        box = Box.of(_with_error_scales(model, estimate, errors), estimate)
        if not box.names:
            raise InputError("estimate must name at least one parameter")
        self._observed = observed = ObservedModel.of(model, data, errors, box.names)
        count = int(observed.observed.count().sum())
        check_enough(count, box.names)
        self._estimate = dict(estimate)
        self._starts = starts
        self._added = observed.added
        self._degrees_of_t = np.inf
        self._likelihood = observed.likelihood(dict(zip(box.names, box.guess)))
        best = _maximum(self._likelihood, box, starts)
        self._adopt(observed.model, observed.data, pd.Series(best.x, box.names, name="estimate"))

        terms = self._likelihood.for_differences().pointwise(best.x[None])
        fitted = observed.expected(terms)
        self._standardised = observed.as_table(terms.standardised[0])
        self.errors = observed.errors
        self.residuals = observed.observed - fitted.to_numpy()
        self.freedom = count - len(box.names)
        self.sigma2 = float((self._standardised**2).sum().sum() / self.freedom)
        self.mape = mape(fitted.to_numpy(), observed.observed.to_numpy())
        self.log_likelihood = best.value
        self.aic = 2 * len(box.names) - 2 * best.value
        self._assess(box, best.x, self._root_of(box, best), variance=1.0)
        observed.check_residuals(terms)
        self._check_dispersion()

    def _root_of(self, box: Box, best: _Expansion) -> Array:
        """Factorise the information. An unknown on a bound cannot move, so it is cut loose from the others."""
        is_free = ~_is_held_by_a_bound(box, best)
        # On a bound the log likelihood falls off linearly, over a distance of about 1/gradient.
        information = np.where(np.outer(is_free, is_free), best.information, np.diag(best.gradient**2))
        return _information_root(information) if np.isfinite(information).all() else information

    def _check_dispersion(self) -> None:
        is_unlikely = stats.chi2.sf(self.sigma2 * self.freedom, self.freedom) < 1e-3
        has_fixed_variance = all(
            error.family in (Family.POISSON, Family.BINOMIAL) for error in self.errors.values()
        )
        if has_fixed_variance and self.sigma2 > _OVERDISPERSED and is_unlikely:
            warn(
                f"the data are overdispersed: they scatter {np.sqrt(self.sigma2):.2g} times as much as the error "
                f"model allows, so the standard errors are too small. For counts, use eq.errors.NegativeBinomial."
            )

    def _weighted_residuals(self) -> pd.DataFrame:
        return self._standardised

    def _refit(self, model: Model, fixed: str, starts: int) -> Refit:
        box = self._remaining_box(model, fixed)
        observed = replace(self._observed, model=model)
        likelihood = observed.likelihood(dict(zip(box.names, box.guess)))
        best = _maximum(likelihood, box, starts)
        fitted = observed.expected(likelihood.pointwise(best.x[None]))
        statistic = 2 * (self.log_likelihood - best.value)
        return Refit(
            dict(zip(box.names, best.x)), statistic, mape(fitted.to_numpy(), observed.observed.to_numpy())
        )

    @keeps_warnings
    def predict(
        self, times: ArrayLike, *, observation_error: bool = True, model: Model | None = None
    ) -> Forecast:
        """Forecast with the estimates' normal uncertainty, and with observations drawn from the error models.

        Without noise, the solution is linearised in the unknowns as for least squares. With noise, paths
        go on from the filter's state as for a posterior.

        Parameters
        ----------
        times, observation_error, model
            As for `Fit.predict`.

        Returns
        -------
        SampledForecast
            The statistics of the paths.
        """
        model, estimated = self._variant(model)
        times, samples, _ = check_prediction(model, times, _PATHS, None)
        rng = np.random.default_rng(0)
        covariance = self._usable_covariance().to_numpy()
        sds = np.sqrt(covariance.diagonal()).clip(np.finfo(float).tiny ** 0.25)
        normals = rng.multivariate_normal(
            0 * sds, covariance / np.outer(sds, sds), samples // 2, method="eigh"
        )
        shifts = pd.DataFrame(np.vstack([normals, -normals]) * sds, columns=self.estimates.index)
        box = Box.of(self.model, self._estimate)
        points = (shifts + self.estimates).clip(box.lower, box.upper, axis=1)
        if model.noise:
            sampled = SampledModel.of(model, points[estimated])
            values, _ = conditioned_paths(
                self.model, model, sampled, self._likelihood, points, times, None, rng
            )
        else:
            sampled = SampledModel.of(model, (0 * shifts + self.estimates)[estimated])
            jacobian = Curve(model, estimated).jacobian(self.estimates[estimated].to_numpy(), times)
            values = self._linearised(
                model, trajectory(model, times), jacobian @ shifts[estimated].to_numpy().T
            )
        errors = self.errors if observation_error else {}
        columns = self.data.drop(columns=list(self.errors))
        return predictive_forecast(
            "Maximum likelihood prediction", model, sampled, values, times, errors, columns, rng
        )

    def _linearised(self, model: Model, mean: Array, changes: Array) -> Array:
        """Add changes[time, variable, sample] to the solution, keeping compartments and probabilities in range."""
        values = mean[..., None] + changes
        for row, name in enumerate(model.variables):
            family = self.errors[name].family if name in self.errors else Family.NORMAL
            is_compartment = name in (*model.states, *model.counts) and name not in model.signed
            if (is_compartment and (mean[:, row] >= 0).all()) or family != Family.NORMAL:
                values[:, row] = values[:, row].clip(0, 1 if family == Family.BINOMIAL else None)
        return values

    def _overview(self) -> tuple[str, pd.DataFrame]:
        return f"Maximum likelihood: log L = {self.log_likelihood:.2f}, AIC = {self.aic:.2f}", self.summary()
