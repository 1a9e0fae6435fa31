"""What future surveys would report, for one series or for a panel of them."""

import functools
import uuid
from collections.abc import Hashable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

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
from epiuq.model.display import Display
from epiuq.propagation.design import Design, Noise
from epiuq.propagation.sampled import SampledForecast, from_paths
from epiuq.propagation.tally import Tally
from epiuq.survey.hierarchical.paths import Paths, sample_paths
from epiuq.survey.waves import (
    EXCESS,
    MIN_WAVES,
    SERIES,
    as_panel,
    as_survey,
    classes_of,
    with_breaks,
    with_breaks_by_name,
)

if TYPE_CHECKING:
    from epiuq.calibration.results.posterior import Posterior

MAX_HORIZON = 100
_FEWEST_EFFECTIVE = 20  # draws of the trends' unknowns
_SCENARIO_PATHS = 4000
# Surveys show net flows. The size of each rate rests on that of the recovery rate that it balances.
_BALANCED_BY = {"beta": "rho", "rho": "rho", "gamma": "epsilon", "epsilon": "epsilon"}
_DISPLAY = Display("year", 0, percent=True)


class PrevalenceForecast(SampledForecast):
    """A `Forecast` by calendar year of the survey's classes: `overweight` and `obese`, or the one that it has.

    Attributes
    ----------
    survey : pandas.DataFrame
        The waves that were used.

    Examples
    --------
    >>> survey = eq.read_survey(eq.bundled("data", "surveys", "spain_prevalence.csv"))
    >>> eq.forecast_prevalence(survey, [2030], seed=1).variables
    ('overweight', 'obese')
    """

    def __init__(
        self,
        method: str,
        survey: pd.DataFrame,
        years: Array,
        paths: Paths,
        seed: int,
        *,
        warnings: Sequence[str] = (),
        panel: Hashable = None,
    ) -> None:
        self.warnings = tuple(warnings)
        self.survey = survey
        self._seed = seed
        self._baseline: dict[float, Any] = {}
        classes = tuple(classes_of(survey))
        observed = slice(-len(classes), None)  # a single class stands in the place of obesity
        tally = Tally(np.zeros(len(classes))).add(paths.prevalences[:, observed])
        design = Design(noise=Noise((seed, panel), "surveys"))
        super().__init__(
            method, years, classes, tally, _DISPLAY, paths.standard_error[:, observed], design=design
        )

    @functools.cached_property
    def posterior(self) -> "Posterior":
        """The posterior of `load_model("prevalence")` for this survey, on which scenarios rest."""
        from epiuq.survey.compartments import calibrate  # the compiler loads only for scenarios

        if self.variables != SERIES:
            raise InputError("scenarios move people between overweight and obesity, so the survey needs both")
        return calibrate(as_survey(self.survey), self._seed)

    @keeps_warnings
    def scenario(self, rate: str, percent: float, start: float) -> SampledForecast:
        """Return the difference from the baseline if one rate changes, and the others keep their paths.

        This is what the compartment model implies. It is not an estimate of any policy's effect.

        Parameters
        ----------
        rate : {"beta", "gamma", "rho", "epsilon"}
            From normal weight to overweight, on to obese, and the two ways back.
        percent : float
            The change, from -100 to 200.
        start : float
            The year in which it begins, no earlier than the last survey.

        Returns
        -------
        SampledForecast
            The difference in the true prevalences.

        Warns
        -----
        TrustWarning
            If its size rests on the priors, as it nearly always does.
        """
        from epiuq.survey.scenario import Baseline, prior_width_left

        check_choice(rate, _BALANCED_BY, "rate")
        if not -100 <= as_number(percent, "percent") <= 200:
            raise InputError(f"percent must lie between -100 and 200, got {percent:g}")
        first, last = self.survey.index[[0, -1]]
        if as_number(start, "start") < last:
            raise InputError(f"a scenario cannot start in {start:g}, before the last survey in {last:g}")
        if start not in self._baseline:  # only the latest is kept, since it is large
            samples = min(self.samples, _SCENARIO_PATHS)
            self._baseline = {
                start: Baseline(self.posterior, self.times - first, start - first, samples, self._seed)
            }
        gaps = self._baseline[start].differences(rate, 1 + percent / 100)
        if (kept := prior_width_left(self.posterior, _BALANCED_BY[rate])) > 0.5:
            warn(
                f"the data cannot identify {rate}: they show net change, not the flows each way, and leave "
                f"{min(kept, 1):.0%} of the prior's width. The size of this difference rests on the prior."
            )
        change = f"Change if {rate} moves {percent:+g}% from {start:g}"
        method = f"{change} (the model's implication, not a causal estimate)"
        baseline = self._baseline[start]
        return from_paths(
            method, self.times, SERIES, gaps, baseline.numbers, _DISPLAY, baseline.design, baseline.samples
        )


def _left_out(survey: pd.DataFrame) -> list[str]:
    if tuple(classes_of(survey)) != SERIES:
        return []
    years = survey.index[survey["obese"].isna() & survey["overweight"].notna()]
    return [f"the waves of {listed(years)} have no value for obesity and are left out"] if len(years) else []


def _forecasts(
    tables: list[pd.DataFrame],
    left_out: list[list[str]],
    years: ArrayLike,
    seed: int | None,
    observation_error: bool,
    samples: int,
    executor: Any,
) -> list[PrevalenceForecast]:
    years = as_times(years, "years")
    seed = as_entropy(seed)
    samples = as_count(samples, "samples", 2)
    panel = as_panel(tables)
    first, last = panel.years[[0, -1]]
    if years[0] < first or years[-1] > last + MAX_HORIZON:
        raise InputError(f"years must lie between the first survey, {first:g}, and {last + MAX_HORIZON:g}")
    if len(panel.years) < MIN_WAVES:
        raise InputError(
            f"a forecast needs waves in at least {MIN_WAVES} years, and there are {len(panel.years)}"
        )
    check_memory(32 * len(tables) * len(years) * samples, "this forecast", "ask for fewer years or samples")
    paths = sample_paths(panel, years, observation_error, samples, seed, executor)
    identity = uuid.uuid4()  # of this call, since only its own series have paths that belong together
    method = "Prevalence forecast"
    if panel.is_pooled:
        method += f", pooled over {len(tables)} series"
    shared = []
    if paths.effective < min(_FEWEST_EFFECTIVE, samples):
        shared = [
            f"the trends' variances rest on {paths.effective:.0f} effective draws, so intervals may be too narrow"
        ]
        warn(*shared)
    return [
        PrevalenceForecast(
            method,
            table,
            years,
            Paths(prevalences, error, paths.effective),
            seed,
            warnings=shared + messages,
            panel=identity,
        )
        for table, prevalences, error, messages in zip(
            tables, paths.prevalences, paths.standard_error, left_out
        )
    ]


@keeps_warnings
def forecast_prevalence(
    survey: pd.DataFrame,
    years: ArrayLike,
    seed: int | None = None,
    *,
    observation_error: bool = True,
    samples: int = 8000,
    executor: Any = None,
    breaks: Sequence[float] | None = None,
) -> PrevalenceForecast:
    """Forecast overweight and obesity, or the one class that was measured, from one series of surveys.

    Parameters
    ----------
    survey : pandas.DataFrame
        At least four waves, as from `read_survey`.
    years : array_like
        Increasing calendar years. Those within the series give its fitted history.
    seed : int, optional
        For a repeatable result.
    observation_error : bool
        Whether to forecast what a survey would report, or the true prevalences.
    samples : int
        The number of paths.
    executor : concurrent.futures.Executor or distributed.Client, optional
        Where to run.
    breaks : sequence of float, optional
        The first years after changes of method. By default they are those in `survey.attrs["breaks"]`, which
        `read_survey` sets and `pandas.concat` loses.

    Returns
    -------
    PrevalenceForecast
        Prevalences, as fractions.

    See Also
    --------
    forecast_panel : More accurate, if there are other regions or groups.

    Examples
    --------
    >>> survey = eq.read_survey(eq.bundled("data", "surveys", "spain_prevalence.csv"))
    >>> forecast = eq.forecast_prevalence(survey, [2030], seed=1)
    >>> round(forecast.mean["obese"].item(), 2)
    0.16
    """
    table = as_survey(with_breaks(survey, breaks))
    left_out = _left_out(survey)
    for message in left_out:
        warn(message)
    (forecast,) = _forecasts([table], [left_out], years, seed, observation_error, samples, executor)
    return forecast


def forecast_panel(
    surveys: Mapping[str, pd.DataFrame],
    years: ArrayLike,
    seed: int | None = None,
    *,
    observation_error: bool = True,
    samples: int = 4000,
    executor: Any = None,
    breaks: Sequence[float] | Mapping[str, Sequence[float]] | None = None,
) -> dict[str, PrevalenceForecast]:
    """Forecast several regions or groups together, so that each learns from the others.

    They share a trend and the errors of whole waves. Each has its own level and survey error, and a trend
    that is shrunk towards the shared one by as much as the panel supports.

    Parameters
    ----------
    surveys : mapping of str to pandas.DataFrame
        As from `read_surveys`. They may differ in years, length and sample size; one wave is enough.
    years, seed, observation_error, samples, executor
        As for `forecast_prevalence`.
    breaks : sequence of float, or mapping of str to one, optional
        As for `forecast_prevalence`: for all the series, or for those that are named.

    Returns
    -------
    dict of str to PrevalenceForecast
        By name. Paths with the same `sample` belong together, so sums of regions are valid, and `a - b` is the gap
        between two.

    Examples
    --------
    >>> spain = eq.read_survey(eq.bundled("data", "surveys", "spain_prevalence.csv"))
    >>> forecasts = eq.forecast_panel({"all": spain, "short": 0.5 * spain.tail(2)}, [2030], seed=1)
    >>> round(forecasts["short"].mean["obese"].item(), 2)
    0.08
    """
    if not isinstance(surveys, Mapping) or not surveys:
        raise InputError("surveys must map at least one name to a survey, as read_surveys does")
    tables = {}
    for name, survey in with_breaks_by_name(surveys, breaks).items():
        try:
            tables[name] = as_survey(survey, least=1)
        except InputError as error:
            raise InputError(f"in {quoted(name)}, {error}") from None
    left_out = {name: _left_out(survey) for name, survey in surveys.items()}
    forecasts: dict[str, PrevalenceForecast] = {}
    for is_excess in (False, True):  # obesity and excess weight do not share a level
        names = [name for name, table in tables.items() if (EXCESS in table) == is_excess]
        if names:
            alike, messages = [tables[name] for name in names], [left_out[name] for name in names]
            made = _forecasts(alike, messages, years, seed, observation_error, samples, executor)
            forecasts.update(zip(names, made))
    with_gaps = [name for name in tables if left_out[name]]
    if with_gaps:
        warn(f"waves without a value for obesity are left out of {listed(map(quoted, with_gaps), 8)}")
    return {name: forecasts[name] for name in tables}
