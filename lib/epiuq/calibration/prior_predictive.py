"""The prior predictive distribution: the data that a model and its priors expect before any are seen."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from epiuq.calibration.likelihoods.observed_model import names_in_errors
from epiuq.calibration.results.prediction import (
    SampledModel,
    check_prediction,
    discretisation_for,
    predictive_forecast,
    solved_paths,
)
from epiuq.checks import InputError, as_entropy, check_choice, keeps_warnings, quoted
from epiuq.distributions import Distribution, as_priors
from epiuq.engine import jump_simulator
from epiuq.error_models import ErrorModel, Errors
from epiuq.model.core import Model, check_model
from epiuq.model.jumps import jump_process
from epiuq.propagation.sampled import SampledForecast
from epiuq.random_inputs import independent


@keeps_warnings
def prior_predictive(
    model: Model,
    times: ArrayLike,
    priors: Mapping[str, Distribution],
    errors: Errors | None = None,
    seed: int | None = None,
    *,
    samples: int = 4000,
    data: pd.DataFrame | None = None,
    dt: float | None = None,
    jumps: bool = False,
) -> SampledForecast:
    """Simulate observations from the priors alone, to check that they allow what could plausibly happen.

    Parameters
    ----------
    model : Model
        With or without noise.
    times : array_like
        Increasing times at which to report.
    priors : mapping of str to distribution
        As for `posterior`.
    errors : error model, or mapping of str to one, optional
        As for `posterior`. A single one applies to the series in `data`, or else to every variable.
    seed : int, optional
        For a repeatable result.
    samples : int
        The number of draws from the priors.
    data : pandas.DataFrame, optional
        Needed only if an error model uses one of its columns, such as the number of tests.
    dt, jumps
        As for `monte_carlo`.

    Returns
    -------
    SampledForecast
        Observations for the series in `errors`, and true values for the other variables.

    Notes
    -----
    The prior predictive density is p(y) = ∫ p(y | θ) p(θ) dθ (Gabry et al., 2019).

    Examples
    --------
    >>> expected = eq.prior_predictive(sir, [5], {"beta": stats.uniform(1.5, 0.4)}, {"I": eq.errors.Poisson()}, seed=1)
    >>> round(expected.mean["I"].item(), -1)
    190.0
    """
    check_model(model)
    errors = {} if errors is None else errors
    priors = as_priors(priors, [*model.inputs, *sorted(names_in_errors(errors))])
    if not priors:
        raise InputError("priors must name at least one unknown")
    if not isinstance(data, pd.DataFrame | None):
        raise InputError(f"data must be a DataFrame indexed by time, got {quoted(data)}")
    data = pd.DataFrame(index=[0.0]) if data is None else data.sort_index(kind="stable")
    if isinstance(errors, ErrorModel):
        errors = dict.fromkeys([name for name in data if name in model.variables] or model.variables, errors)
    for name in errors:
        check_choice(name, model.variables, "series in errors:")
    model = model.with_parameters({name: 1.0 for name in priors if name not in model.inputs})
    times, samples, dt = check_prediction(model, times, samples, dt)

    rng = np.random.default_rng(as_entropy(seed))
    points = pd.DataFrame(independent(priors).draw(samples, "random", rng).T, columns=list(priors))
    sampled = SampledModel.of(model, points)
    if jumps:
        simulator = jump_simulator(jump_process(model, priors), dt)
        simulator.check(sampled.inputs, times[-1], samples)
        values = simulator.paths(times, sampled.inputs, rng)
    elif model.noise:
        stepper, dt = discretisation_for(sampled, times, dt)
        values = stepper.paths(times, sampled.inputs, dt, rng)
    else:
        values = solved_paths(sampled, times)
    columns = data[sorted((names_in_errors(errors) & set(data)) - {*model.variables, *model.inputs})]
    return predictive_forecast("Prior prediction", model, sampled, values, times, errors, columns, rng)
