"""What a reader of the report should be told, where the evidence supports it."""

import re
from collections.abc import Iterable

import numpy as np
import pandas as pd
from scipy import stats

from epiuq.checks import listed
from epiuq.survey.report.study import RULES, Study
from epiuq.survey.waves import classes_of

CLASS_NAMES = {"obese": "obesity", "overweight": "overweight", "excess_weight": "excess weight"}
RULE_NAMES = {"last value": "repeating the last survey", "linear trend": "extending a straight line"}
_SIGNIFICANCE = 0.01  # several things are tested in each report, and a false alarm costs the reader's trust
_FEWEST_SERIES = 8  # the errors of one series move together, so only many series can rank two methods
_CLEARLY_BETTER = 0.9  # as a multiple of the forecast's score
# The series share each wave's error, so a small shortfall is chance however many they are.
_POOR_COVERAGE = 0.8
_OUTLYING = 4.0  # standard deviations of the change from one wave to the next
_USUAL_SAMPLE = 7000  # respondents, where the file does not say; the forecast's prior has the same median


def in_plain_words(warning: str) -> str:
    """Make a sentence of a warning, without its advice on arguments, which only the analyst can act on."""
    clauses = re.split(r"(?<=[;.]) (?=[A-Z`a-z])", warning)
    text = " ".join(clause for clause in clauses if "`" not in clause).rstrip(";.")
    return f"{text[:1].upper()}{text[1:]}."


def outlying_waves(survey: pd.DataFrame, name: str) -> list[int]:
    """Find the years whose prevalence is far above, or far below, all the waves next to it.

    The trend is taken out first. The yardstick is the series' usual change between waves, and at least what
    sampling error gives.
    """
    prevalence = survey[name].dropna()
    if len(prevalence) < 5:
        return []
    years = prevalence.index.to_numpy(float)
    gaps = np.diff(years)
    changes = np.diff(prevalence) - stats.theilslopes(prevalence, years).slope * gaps
    sizes = survey.reindex(columns=["sample_size"])["sample_size"].fillna(_USUAL_SAMPLE)[prevalence.index]
    variances = (prevalence.median() * (1 - prevalence.median()) / sizes).to_numpy()
    usual = np.median(np.abs(changes)) / stats.norm.ppf(0.75)
    scale = np.maximum(usual, np.sqrt(variances[1:] + variances[:-1]))
    scores = changes / (scale * np.maximum(gaps / np.median(gaps), 1))
    above_previous = np.append(-scores[0], scores)
    above_next = np.append(-scores, scores[-1])
    is_outlying = (above_previous * above_next > 0) & (
        np.abs([above_previous, above_next]).min(axis=0) > _OUTLYING
    )
    # An outlying second wave would make the first look odd too, and likewise at the end.
    is_outlying[0] &= not is_outlying[1]
    is_outlying[-1] &= not is_outlying[-2]
    return [year for year in prevalence.index[is_outlying] if year not in survey.attrs.get("breaks", ())]


def _about_outliers(study: Study) -> list[str]:
    if study.name is None:
        odd = {name: outlying_waves(survey, study.leading) for name, survey in study.surveys.items()}
        places = [f"{name} in {year}" for name, years in odd.items() for year in years]
        listing = "; ".join(places[:8]) + (f"; and {len(places) - 8} more" if len(places) > 8 else "")
        return (
            [f"Some surveys lie far from the ones next to them, and deserve a check: {listing}."]
            if places
            else []
        )
    survey = study.surveys[study.name]
    return [
        f"The {year} figure for {CLASS_NAMES[name]}, {survey.at[year, name]:.1%}, lies far from the surveys next to "
        "it. It may be an error or a change of method, and it affects the forecast."
        for name in classes_of(survey)
        for year in outlying_waves(survey, name)
    ]


def _about_smooth_series(study: Study) -> list[str]:
    """Name the smooth series among surveys. If most are smooth, the report says so before anything else."""
    if study.is_modelled or not study.smooth:
        return []
    return [
        f"Some series are too smooth to come from surveys, and are probably a model's estimates: "
        f"{listed(study.smooth, 8)}. Their ranges are too narrow for the true prevalence."
    ]


def about_track_record(study: Study, trials: pd.DataFrame | None) -> list[str]:
    """Say what the backtest shows against the forecast, if it is more than chance would explain."""
    if trials is None or not trials["region"].isin(study.shown).any():
        return ["There are too few surveys to test this forecast on the past."]
    found = []
    own = trials[(trials["method"] == study.method) & trials["region"].isin(study.shown)]
    own = own[own["variable"] == study.leading].dropna(subset="crps")
    missed = (~own["observed"].between(own["lower"], own["upper"])).sum()
    if (
        missed > (1 - _POOR_COVERAGE) * len(own)
        and stats.binom.sf(missed - 1, len(own), 0.05) < _SIGNIFICANCE
    ):
        found.append(
            f"When the method was tested on past surveys, {missed} of {len(own)} figures for "
            f"{CLASS_NAMES[study.leading]} fell outside its 95% range, where about one in twenty should. "
            "The range may be too narrow."
        )
    by_series = trials.pivot_table("crps", "region", "method").dropna()
    if len(by_series) >= _FEWEST_SERIES:
        best = by_series[RULES].mean().idxmin()
        test = stats.ttest_rel(by_series[best], by_series[study.method], alternative="less")
        is_better = by_series[best].mean() < _CLEARLY_BETTER * by_series[study.method].mean()
        if is_better and test.pvalue < _SIGNIFICANCE:
            found.append(
                f"On the latest surveys of {len(by_series)} series, simply {RULE_NAMES[best]} would have been "
                "more accurate than this method."
            )
    return found


def cautions(study: Study, trials: pd.DataFrame | None, warnings: Iterable[str]) -> list[str]:
    """Gather every caution, each of them once. `warnings` are those of the forecasts."""
    of_file = study.shared_warnings + (study.reading_warnings if study.name is None else [])
    plain = map(in_plain_words, [*of_file, *warnings])
    record = [sentence.replace("survey", study.noun) for sentence in about_track_record(study, trials)]
    return list(dict.fromkeys([*record, *_about_smooth_series(study), *_about_outliers(study), *plain]))
