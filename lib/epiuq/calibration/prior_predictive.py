"""The prior predictive distribution: the data that a model and its priors expect before any are seen."""

from collections.abc import Mapping

import pandas as pd
from numpy.typing import ArrayLike

from epiuq.calibration.likelihoods.families.base import Errors
from epiuq.calibration.likelihoods.observed_model import by_series, checked_priors, names_in_errors
from epiuq.calibration.results.prediction import ReportForecast, check_prediction, simulated
from epiuq.calibration.results.reports import Reports
from epiuq.calibration.results.what_if import Variant
from epiuq.checks import InputError, as_entropy, check_choice, keeps_warnings, quoted
from epiuq.distributions import Distribution
from epiuq.model.core import Model, check_model
from epiuq.progress import progress
from epiuq.propagation.sampled import SampledForecast
from epiuq.propagation.simulators import Stepping
from epiuq.random_inputs import independent
from epiuq.streams import Streams


@keeps_warnings
@progress("predicting")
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
        As for `posterior`. Without any, the reports are those of the model at its own values.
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
    priors = checked_priors(model, priors, errors)
    if not (priors or errors or model.noise or jumps):
        raise InputError("nothing is random: give priors or errors, pass jumps=True, or use solve")
    if not isinstance(data, pd.DataFrame | None):
        raise InputError(f"data must be a DataFrame indexed by time, got {quoted(data)}")
    data = pd.DataFrame(index=[0.0]) if data is None else data.sort_index(kind="stable")
    errors = by_series(errors, [name for name in data if name in model.variables] or model.variables)
    for name in errors:
        check_choice(name, model.variables, "series in errors:")
    model = model.with_parameters({name: 1.0 for name in priors if name not in model.inputs})
    times, samples = check_prediction(model, times, samples)
    stepping = Stepping.checked(jumps, dt)

    streams = Streams(as_entropy(seed))
    points = pd.DataFrame(independent(priors).draw(samples, "random", streams).T, columns=list(priors))
    columns = data[sorted((names_in_errors(errors) & set(data)) - {*model.variables, *model.inputs})]
    reports = Reports.of(model, errors, points, columns)
    truth = simulated(Variant(model, list(priors)), points, times, stepping, streams, priors=priors)
    return ReportForecast("Prior prediction", times, truth, reports, streams)
