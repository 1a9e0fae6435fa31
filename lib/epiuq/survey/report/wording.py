"""The report's sentences and tables."""

import math
import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from epiuq.results.labels import tails
from epiuq.survey.backtest import scores
from epiuq.survey.forecast import PrevalenceForecast
from epiuq.survey.report.cautions import CLASS_NAMES, RULE_NAMES, about_track_record
from epiuq.survey.report.study import Study, leading_class, population
from epiuq.survey.report.text import ScrolledTable, SortableTable, Text
from epiuq.survey.waves import classes_of

_YEARS_IN_A_ROW = 10
_SOURCE = re.compile(r"^(sources?|fuente|quelle|bron|fonte)\W+(?P<name>.+)", re.I)
_LONGEST_SOURCE = 140  # characters; a longer line is a footnote
_ADJECTIVES = {"obese": "obese", "overweight": "overweight", "excess_weight": "overweight or obese"}
_RATE_NAMES = {
    "beta": "becoming overweight",
    "gamma": "going from overweight to obese",
    "rho": "returning to normal weight",
    "epsilon": "going from obese to overweight",
}


def as_text(survey: pd.DataFrame) -> pd.DataFrame:
    """Format a survey for reading, with the years across."""
    table = survey[classes_of(survey)].map("{:.1%}".format, na_action="ignore")
    if "sample_size" in survey:
        table["effective sample"] = survey["sample_size"].map("{:,.0f}".format, na_action="ignore")
    return table.astype(object).fillna("").rename_axis(None).T


def as_read(study: Study) -> list[Any]:
    """Return what a notebook shows of the file: the table, the notes on its reading, and any warnings."""
    surveys = {name: study.surveys[name] for name in study.shown}
    if study.name is None:
        table = pd.concat({name: as_text(survey) for name, survey in surveys.items()}).sort_index(axis=1)
        shown: list[Any] = [ScrolledTable(table.fillna(""))]
    else:
        table = as_text(surveys[study.name])
        rows = math.ceil(table.shape[1] / _YEARS_IN_A_ROW)
        shown = [table[years] for years in np.array_split(table.columns.to_numpy(), rows)]
    notes = dict.fromkeys(note for survey in surveys.values() for note in survey.attrs["notes"])
    shown.append(Text(*notes, folded_under="How each row and column was used"))
    if study.name is None:
        return shown + [Text(f"Warning: {message}") for message in study.reading_warnings]
    if study.reading_warnings:
        shown.append(Text(*study.reading_warnings, folded_under="Warnings about the file's other series"))
    return shown + [Text(f"Warning: {message}") for message in surveys[study.name].attrs["warnings"]]


def with_interval(rows: pd.DataFrame, centre: str, form: str) -> list[str]:
    """Format each row as its centre, with the interval in brackets."""
    return [
        f"{row[centre]:{form}} ({row['lower']:{form}} to {row['upper']:{form}})" for _, row in rows.iterrows()
    ]


def at_the_end(forecasts: Mapping[str, PrevalenceForecast]) -> pd.DataFrame:
    """Tabulate each series' last survey and its forecast for the last year, of obesity or else excess weight."""
    rows = {}
    for name, forecast in forecasts.items():
        leading = leading_class(forecast.survey)
        paths = forecast.paths[leading].isel(time=-1).values
        lower, upper = np.quantile(paths, tails(0.95))
        end = {"time": forecast.times[-1], "mean": paths.mean(), "lower": lower, "upper": upper}
        surveyed = forecast.survey[leading]
        latest = {"waves": len(surveyed), "last": surveyed.index[-1], "latest": surveyed.iloc[-1]}
        rows[name] = latest | end
    return pd.DataFrame.from_dict(rows, orient="index")


def source(study: Study) -> str:
    """Name the source as the file does, in a line "Source: ..." or in one about a survey; else by the file's name."""
    lines = [line.strip("#/ .") for line in study.prose if len(line) <= _LONGEST_SOURCE]
    of_survey = [line for line in lines if re.search("survey (of|for|in)|health survey|encuesta", line, re.I)]
    stated = [match["name"] for line in lines if (match := _SOURCE.match(line))]
    names = [_SOURCE.sub(r"\g<name>", line) for line in of_survey] + stated + [study.file_name]
    return names[0]


def who(study: Study) -> str:
    """Name the population in the file's own words, or return nothing if it has none."""
    labels = [population(study.surveys[name], totals=False) for name in study.shown]
    shared = [label for key, label in labels[0].items() if label and all(own[key] == label for own in labels)]
    if study.name is None:
        shared.insert(0, f"{len({own['region'] for own in labels})} areas")
    return ", ".join(shared)


def title(study: Study) -> str:
    """Make the report's title, which names the classes, the population and the source."""
    classes = " and ".join(
        CLASS_NAMES[name] for name in classes_of(study.surveys[study.shown[0]])
    ).capitalize()
    subject = f"{classes} in {who(study)}" if population(study.surveys[study.shown[0]])["region"] else classes
    if subject == classes and who(study):
        subject += f" ({who(study)})"
    return f"{subject}: a forecast from {source(study)}"


def what_was_read(study: Study) -> str:
    """Say in one line what the forecast rests on."""
    years = sorted({year for name in study.shown for year in study.surveys[name].index})
    span = f"from {years[0]} to {years[-1]}" if len(years) > 1 else f"in {years[0]}"
    if study.name is None:
        return f"Based on {len(study.shown)} series of surveys {span}, read from {study.file_name}."
    others = f", with {len(study.surveys) - 1} other series from the same file" if study.is_pooled else ""
    return (
        f"Based on {len(years)} survey{'s' * (len(years) > 1)} {span}, read from {study.file_name}{others}."
    )


def headline(study: Study, forecasts: Mapping[str, PrevalenceForecast]) -> str:
    """State the finding of these forecasts."""
    return finding(study, at_the_end(forecasts))


def finding(study: Study, ends: pd.DataFrame) -> str:
    """State the finding in two sentences. `ends` is from `at_the_end`."""
    ends = ends.loc[study.shown]
    adjective = _ADJECTIVES[study.leading]
    if study.name is None:
        lowest, highest = (
            f"{end['mean']:.1%} in {end.name} (95% range {end['lower']:.1%} to {end['upper']:.1%})"
            for end in (ends.loc[ends["mean"].idxmin()], ends.loc[ends["mean"].idxmax()])
        )
        return (
            f"In {ends['time'].iloc[0]:g}, the proportion who are {adjective} is expected to run from {lowest} to "
            f"{highest}. It is expected to be higher than at the last survey in {(ends['mean'] > ends['latest']).sum()}"
            f" of the {len(ends)} series, and in {(ends['lower'] > ends['latest']).sum()} the whole range is higher."
        )
    end = ends.iloc[0]
    if end["lower"] > end["latest"] or end["upper"] < end["latest"]:
        direction = f"a {'rise' if end['mean'] > end['latest'] else 'fall'} is very likely"
    else:
        direction = "it could rise or fall"
    return (
        f"A survey in {end['time']:g} is expected to find {end['mean']:.1%} {adjective}, against {end['latest']:.1%} "
        f"in {end['last']:g}. There is a 95% chance that it finds between {end['lower']:.1%} and {end['upper']:.1%}, "
        f"so {direction}."
    )


def track_record(study: Study, trials: pd.DataFrame | None) -> str:
    """Say what the backtest shows against the forecast, if anything."""
    return " ".join(about_track_record(study, trials))


def pooling(study: Study) -> str:
    if study.is_pooled:
        return (
            f"The forecast pools the file's {len(study.surveys)} series, so that each learns from the others."
        )
    return "The forecast uses no other region or group."


def scenario_label(rate: str, percent: float) -> str:
    return f"{_RATE_NAMES[rate]} ({rate}) {percent:+g}%"


def score_table(trials: pd.DataFrame) -> pd.DataFrame:
    """Format each method's scores for an analyst."""
    summary = scores(trials).dropna().rename_axis(None)
    columns = {
        "CRPS": summary["crps"].map("{:.2f}".format),
        "error": summary["error"].map("{:.1f}".format),
        "coverage": summary["coverage"].map("{:.0%}".format),
        "fit gave a warning": (summary["warned"] > 0).map({False: "no", True: "yes"}),
    }
    return pd.DataFrame(columns)


def plain_scores(trials: pd.DataFrame) -> pd.DataFrame:
    """Format each method's record for a reader who knows no statistics."""
    summary = scores(trials).dropna()
    counts = trials.dropna(subset="crps").groupby("method").size()
    inside = [
        f"{round(coverage * counts[method])} of {counts[method]}"
        for method, coverage in summary["coverage"].items()
    ]
    columns = {
        "Method": [RULE_NAMES.get(method, "this forecast").capitalize() for method in summary.index],
        "Average miss, in percentage points": summary["error"].map("{:.1f}".format).tolist(),
        "Figures inside the 95% range": inside,
    }
    return pd.DataFrame(columns)


def all_series(forecasts: Mapping[str, PrevalenceForecast]) -> SortableTable:
    """Tabulate the ends of these forecasts."""
    return table_of_ends(at_the_end(forecasts))


def table_of_ends(ends: pd.DataFrame) -> SortableTable:
    """Tabulate every series' last survey and last forecast, in percent. `ends` is from `at_the_end`."""
    columns = {
        "Series": ends.index,
        "Surveys": ends["waves"],
        "Last survey": ends["last"],
        "Found then, %": 100 * ends["latest"],
        f"Expected in {ends['time'].iloc[0]:g}, %": 100 * ends["mean"],
        "95% range from": 100 * ends["lower"],
        "to": 100 * ends["upper"],
    }
    return SortableTable(pd.DataFrame(columns).round(1))
