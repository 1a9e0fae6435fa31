"""Surveys as log odds on one grid of years.

The two log odds are those of obesity, and of overweight against normal weight, whose sampling errors are
independent. A vector holds both for the first year, then both for the second, and so on. A survey of one class,
obesity or excess weight, has that class's log odds in the first place and nothing in the second.
"""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from epiuq.checks import Array, InputError, as_list, as_number, as_times, check_choice, quoted

SERIES = ("overweight", "obese")
EXCESS = "excess_weight"
MIN_WAVES = 4
_SMALLEST_PREVALENCE = 5e-4  # half of what rounds to 0.1%


def classes_of(survey: pd.DataFrame) -> list[str]:
    """Return the columns that a forecast of this survey has. The last is the one that every wave needs."""
    present = [name for name in (*SERIES, EXCESS) if name in survey and survey[name].notna().any()]
    if "obese" in present:
        return [name for name in SERIES if name in present]
    return [EXCESS] if EXCESS in present else list(SERIES)


def complete_waves(survey: pd.DataFrame) -> pd.DataFrame:
    """Return the prevalences of the waves that have every class."""
    return survey.reindex(columns=classes_of(survey)).dropna()


def as_survey(survey: Any, least: int = MIN_WAVES) -> pd.DataFrame:
    """Check a survey, and return its waves in order of year. One without a value for obesity is dropped."""
    if not isinstance(survey, pd.DataFrame) or not ("obese" in survey or EXCESS in survey):
        raise InputError(
            "survey must be a DataFrame with the columns overweight and obese, or with obese or "
            "excess_weight alone, as from read_survey"
        )
    classes = classes_of(survey)
    try:
        table = survey.reindex(columns=[*classes, "sample_size"]).astype(float)
    except (TypeError, ValueError) as error:
        raise InputError(f"survey must hold numbers ({error})") from None
    table = table.dropna(subset=classes[-1]).sort_index()
    prevalences = table[classes]
    are_fractions = not (prevalences < 0).any(axis=None) and (prevalences.sum(axis=1) <= 1).all()
    if not are_fractions or (table["sample_size"] < 1).any():
        raise InputError(
            "survey must hold fractions that add up to at most 1, and sample sizes of at least 1"
        )
    if (complete := len(prevalences.dropna())) < least:
        needed = f"{least} waves" if least > 1 else "one wave"
        needed += " with both overweight and obesity" if len(classes) > 1 else ""
        raise InputError(f"a forecast needs at least {needed}, and there are {complete}")
    if not pd.api.types.is_numeric_dtype(table.index) or not 1800 <= table.index[0] <= table.index[-1] < 2200:
        raise InputError(f"survey must be indexed by calendar year, got {quoted(table.index[0])}")
    as_times(table.index, "the years of survey")
    return table


def with_breaks(survey: Any, breaks: Any) -> Any:
    """Return a survey that has the stated changes of method in place of those that its file marked."""
    if breaks is None or not isinstance(survey, pd.DataFrame):
        return survey
    stated = survey.copy()
    stated.attrs["breaks"] = [as_number(year, "a year in breaks") for year in as_list(breaks)]
    return stated


def with_breaks_by_name(surveys: Mapping[str, Any], breaks: Any) -> dict[str, Any]:
    """State the breaks of all series at once, or by a mapping for those that it names."""
    if not isinstance(breaks, Mapping):
        breaks = dict.fromkeys(surveys, breaks)
    for name in breaks:
        check_choice(name, surveys, "series in breaks:")
    return {name: with_breaks(survey, breaks.get(name)) for name, survey in surveys.items()}


def inverse_sizes(survey: pd.DataFrame) -> Array:
    """Return 1/n for each wave, with the median n where one is lacking, and zero if all are."""
    sizes = survey["sample_size"]
    return 1 / sizes.fillna(sizes.median() if sizes.notna().any() else np.inf).to_numpy()


def log_odds(survey: pd.DataFrame) -> Array:
    """Return the log odds, shaped (wave, 2). A prevalence of zero counts as half a respondent."""
    least = np.clip(inverse_sizes(survey) / 2, _SMALLEST_PREVALENCE, 0.05)
    columns = survey.rename(columns={EXCESS: "obese"}).reindex(columns=SERIES)
    overweight, obese = (np.clip(columns[name].to_numpy(), least, 0.99) for name in SERIES)
    normal = np.maximum(1 - overweight - obese, least)
    return np.column_stack([special.logit(obese), np.log(overweight / normal)])


def prevalences_of(odds: Array) -> Array:
    """Turn log odds back into overweight and obesity, along the second axis."""
    obese = special.expit(odds[:, 0])
    return np.stack([(1 - obese) * special.expit(odds[:, 1]), obese], axis=1)


def variance_per_respondent(odds: Array) -> Array:
    """Return the multinomial variance of the log odds, times the sample size."""
    overweight, obese = np.moveaxis(prevalences_of(odds).clip(_SMALLEST_PREVALENCE, 0.99), 1, 0)
    normal = np.maximum(1 - overweight - obese, _SMALLEST_PREVALENCE)
    return np.stack([1 / (obese * (1 - obese)), 1 / overweight + 1 / normal], axis=1)


class Waves(NamedTuple):
    """One series. Each array has an entry for each log odds that was observed."""

    indices: Array  # in the panel's vector
    odds: Array
    per_respondent: Array
    inverse_size: Array
    breaks: tuple[float, ...]  # the first years after changes of method
    noise: float = 1.0  # its survey error's variance, as a multiple of the panel's
    variation: float = 1.0  # the same for its departures from the shared trend


class Panel(NamedTuple):
    years: Array
    series: list[Waves]

    @property
    def is_pooled(self) -> bool:
        return len(self.series) > 1


def places_in(grid: Array, years: Array) -> Array:
    return (2 * np.searchsorted(grid, years)[:, None] + np.arange(2)).ravel()


def _waves(survey: pd.DataFrame, years: Array) -> Waves:
    odds = log_odds(survey)
    # A variance taken from a wave's own value would favour the waves that came out high.
    smooth = pd.DataFrame(odds).rolling(5, center=True, min_periods=1).mean().ffill().bfill().to_numpy()
    first, last = survey.index[[0, -1]]
    seen = np.isfinite(odds).ravel()
    return Waves(
        indices=places_in(years, survey.index.to_numpy(float))[seen],
        odds=odds.ravel()[seen],
        per_respondent=variance_per_respondent(smooth).ravel()[seen],
        inverse_size=inverse_sizes(survey).repeat(2)[seen],
        breaks=tuple(year for year in survey.attrs.get("breaks", ()) if first < year <= last),
    )


def as_panel(surveys: Sequence[pd.DataFrame]) -> Panel:
    years = np.unique(np.concatenate([survey.index.to_numpy(float) for survey in surveys]))
    return Panel(years, [_waves(survey, years) for survey in surveys])
