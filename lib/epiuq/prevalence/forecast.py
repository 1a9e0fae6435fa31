"""What a future survey would report, with process noise, survey error and uncertain rates together."""

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import special, stats

from epiuq.calibration.bayes import posterior
from epiuq.calibration.posterior_draws import Posterior
from epiuq.checks import (
    Array,
    InputError,
    as_count,
    as_entropy,
    as_number,
    as_times,
    check_choice,
    keeps_warnings,
    listed,
    quoted,
    warn,
)
from epiuq.errors import Normal
from epiuq.model.display import Display
from epiuq.model.files import load_model
from epiuq.prevalence.scenario import STEP, differences
from epiuq.propagation.sampled import SampledForecast
from epiuq.propagation.tally import Tally

SERIES = ("overweight", "obese")
MIN_WAVES = 4
MAX_HORIZON = 100
# docs/forecasts.md gives the reasons for these.
PRIORS = {
    "rho": stats.lognorm(0.7, scale=0.03),
    "epsilon": stats.lognorm(0.7, scale=0.02),
    "shock": stats.lognorm(0.8, scale=0.012),
    "drift": stats.lognorm(0.8, scale=0.002),
    "kappa": stats.lognorm(0.8, scale=0.012),
}
INITIAL_SD = {"w": 0.3, "q": 0.3, "b": 0.02, "g": 0.012}
_ERRORS = {
    "obese_odds": Normal(variance="(inverse_n + kappa^2)/(obese*(1 - obese))"),
    "overweight_odds": Normal(variance="(inverse_n + kappa^2)*(1/overweight + 1/normal)"),
}
# Surveys show net flows. The size of each rate rests on that of the recovery rate that it balances.
_BALANCED_BY = {"beta": "rho", "rho": "rho", "gamma": "epsilon", "epsilon": "epsilon"}
_SMALLEST_SHARE = 5e-4  # half of what rounds to 0.1%
_DISPLAY = Display("year", 0, percent=True)


def as_survey(survey: Any) -> pd.DataFrame:
    """The waves in order of year. One without a value for obesity cannot be used."""
    if not isinstance(survey, pd.DataFrame) or not set(SERIES) <= set(survey.columns):
        raise InputError(
            "survey must be a DataFrame with the columns overweight and obese, as from read_survey"
        )
    try:
        table = (
            survey.reindex(columns=[*SERIES, "sample_size"]).astype(float).dropna(subset="obese").sort_index()
        )
    except (TypeError, ValueError) as error:
        raise InputError(f"survey must hold numbers ({error})") from None
    shares = table[list(SERIES)]
    if (shares < 0).any(axis=None) or (shares.sum(axis=1) > 1).any() or (table["sample_size"] < 1).any():
        raise InputError(
            "survey must hold fractions that add up to at most 1, and sample sizes of at least 1"
        )
    if len(table.dropna(subset="overweight")) < MIN_WAVES:
        raise InputError(
            f"a forecast needs at least {MIN_WAVES} waves with both overweight and obesity, and there are "
            f"{len(table.dropna(subset='overweight'))}"
        )
    if not pd.api.types.is_numeric_dtype(table.index) or not 1800 <= table.index[0] <= table.index[-1] < 2200:
        raise InputError(f"survey must be indexed by calendar year, got {quoted(table.index[0])}")
    as_times(table.index, "the years of survey")
    return table


def _calibrate(survey: pd.DataFrame, seed: int, executor: Any) -> Posterior:
    overweight, obese = (survey[name].clip(_SMALLEST_SHARE, 0.99) for name in SERIES)
    normal = (1 - overweight - obese).clip(lower=_SMALLEST_SHARE)
    sizes = survey["sample_size"]
    data = pd.DataFrame(
        {
            "obese_odds": special.logit(obese),
            "overweight_odds": np.log(overweight / normal),
            "inverse_n": 1 / sizes.fillna(sizes.median() if sizes.notna().any() else np.inf),
        }
    ).set_axis(survey.index - survey.index[0])
    # The first wave only centres a wide prior on the initial state.
    start = {"S0": min(overweight.dropna().iloc[0], 0.995 - obese.iloc[0]), "O0": obese.iloc[0]}
    model = load_model("prevalence").with_values(start)
    return posterior(model, data, PRIORS, _ERRORS, 2000, seed, initial_sd=INITIAL_SD, executor=executor)


class PrevalenceForecast(SampledForecast):
    """A Forecast of `overweight` and `obese` by calendar year, with its `.survey` and `.posterior`."""

    def __init__(
        self,
        survey: pd.DataFrame,
        years: Array,
        calibrated: Posterior,
        observation_error: bool,
        samples: int,
        seed: int,
    ) -> None:
        self.survey, self.posterior, self._seed = survey, calibrated, seed
        options: Any = {"observation_error": observation_error, "samples": samples, "seed": seed, "dt": STEP}
        paths = calibrated.predict(years - survey.index[0], **options).paths
        obese, rest = (special.expit(paths[name].values.T) for name in _ERRORS)
        tally = Tally(np.zeros(2)).add(np.stack([(1 - obese) * rest, obese], axis=1))
        super().__init__("Prevalence forecast", years, SERIES, tally, _DISPLAY)
        self.standard_error = self.std / np.sqrt(min(samples, calibrated.summary()["ess_bulk"].min()))

    @keeps_warnings
    def scenario(self, rate: str, percent: float, start: float) -> SampledForecast:
        """The difference from the baseline if `rate` changes by `percent` from the year `start` on.

        The rates are "beta" (normal weight to overweight), "gamma" (on to obese), and "rho" and "epsilon"
        (back again). This is what the model implies. It is not an estimate of any policy's effect.
        The other rates keep their baseline paths.
        """
        check_choice(rate, _BALANCED_BY, "rate")
        if not -100 <= as_number(percent, "percent") <= 200:
            raise InputError(f"percent must lie between -100 and 200, got {percent:g}")
        if as_number(start, "start") < (last := self.survey.index[-1]):
            raise InputError(f"a scenario cannot start in {start:g}, before the last survey in {last:g}")
        first, samples = self.survey.index[0], min(self.samples, 4000)
        gaps = differences(
            self.posterior, self.times - first, rate, 1 + percent / 100, start - first, samples, self._seed
        )
        name = _BALANCED_BY[rate]
        before = np.ptp(np.log(PRIORS[name].ppf([0.05, 0.95])))
        if (kept := np.ptp(np.log(self.posterior.draws[name].quantile([0.05, 0.95]).values)) / before) > 0.5:
            warn(
                f"the data cannot identify {rate}: they show net change, not the flows each way, and leave "
                f"{min(kept, 1):.0%} of the prior's width. The size of this difference rests on the prior."
            )
        method = f"Change if {rate} moves {percent:+g}% from {start:g} (the model's implication, not a causal estimate)"
        return SampledForecast(method, self.times, SERIES, Tally(np.full(2, -np.inf)).add(gaps), _DISPLAY)


@keeps_warnings
def forecast_prevalence(
    survey: pd.DataFrame,
    years: ArrayLike,
    seed: int | None = None,
    *,
    observation_error: bool = True,
    samples: int = 8000,
    executor: Any = None,
) -> PrevalenceForecast:
    """Forecast what a survey in each of the `years` would report; without `observation_error`, the true shares.

    A year within the series uses the waves up to that year. The model is `load_model("prevalence")`.

    >>> survey = eq.read_survey(eq.bundled("data", "surveys", "spain_prevalence.csv"))
    >>> forecast = eq.forecast_prevalence(survey, [2030], seed=1)
    >>> round(forecast.mean["obese"].item(), 2)
    0.16
    """
    table, years, seed = as_survey(survey), as_times(years, "years"), as_entropy(seed)
    first, last = table.index[[0, -1]]
    if years[0] < first or years[-1] > last + MAX_HORIZON:
        raise InputError(f"years must lie between the first survey, {first:g}, and {last + MAX_HORIZON:g}")
    if len(unused := survey.dropna(subset="overweight").index.difference(table.index)):
        warn(f"the waves of {listed(unused)} have no value for obesity and are left out")
    samples = as_count(samples, "samples", 2)
    return PrevalenceForecast(
        table, years, _calibrate(table, seed, executor), observation_error, samples, seed
    )
