"""The report's sentences and tables."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from epiuq.results.labels import tails
from epiuq.survey.backtest import scores
from epiuq.survey.forecast import PrevalenceForecast
from epiuq.survey.report.cautions import RULE_NAMES, about_track_record
from epiuq.survey.report.findings import finding
from epiuq.survey.report.study import Study, leading_class
from epiuq.survey.report.text import ScrolledTable, SortableTable, Text
from epiuq.survey.waves import classes_of

_YEARS_IN_A_ROW = 10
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
        rows[name] = latest | end | {"rise": np.mean(paths > surveyed.iloc[-1])}
    return pd.DataFrame.from_dict(rows, orient="index")


def headline(study: Study, forecasts: Mapping[str, PrevalenceForecast]) -> str:
    """State the finding of these forecasts."""
    return finding(study, at_the_end(forecasts))


def track_record(study: Study, trials: pd.DataFrame | None) -> str:
    """Say what the backtest shows against the forecast, if anything."""
    return " ".join(about_track_record(study, trials))


def pooling(study: Study) -> str:
    """Say which series the forecast learns from."""
    if study.is_pooled:
        total = " Their total is forecast by itself, since it holds the same people." if study.totals else ""
        return f"The forecast pools the file's {len(study.parts)} series, so that each learns from the others.{total}"
    if study.name in study.totals:
        return "This series is the total of the file's others, so it is forecast by itself."
    return "The forecast uses no other region or group."


def scenario_label(rate: str, percent: float) -> str:
    """Name a change by what its rate means."""
    return f"{_RATE_NAMES[rate]} {percent:+g}%"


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


def plain_scores(trials: pd.DataFrame, noun: str = "survey") -> pd.DataFrame:
    """Format each method's record for a reader who knows no statistics."""
    summary = scores(trials).dropna()
    counts = trials.dropna(subset="crps").groupby("method").size()
    inside = [
        f"{round(coverage * counts[method])} of {counts[method]}"
        for method, coverage in summary["coverage"].items()
    ]
    columns = {
        "Method": [
            RULE_NAMES.get(method, "this forecast").replace("survey", noun).capitalize()
            for method in summary.index
        ],
        "Average miss, in percentage points": summary["error"].map("{:.1f}".format).tolist(),
        "Figures inside the 95% range": inside,
    }
    return pd.DataFrame(columns)


def all_series(forecasts: Mapping[str, PrevalenceForecast]) -> SortableTable:
    """Tabulate the ends of these forecasts."""
    return table_of_ends(at_the_end(forecasts))


def table_of_ends(ends: pd.DataFrame, noun: str = "survey") -> SortableTable:
    """Tabulate every series' last survey and last forecast, in percent. `ends` is from `at_the_end`."""
    columns = {
        "Series": ends.index,
        f"{noun.capitalize()}s": ends["waves"],
        f"Last {noun}": ends["last"],
        "Found then, %": 100 * ends["latest"],
        f"Expected in {ends['time'].iloc[0]:g}, %": 100 * ends["mean"],
        "95% range from": 100 * ends["lower"],
        "to": 100 * ends["upper"],
    }
    return SortableTable(pd.DataFrame(columns).round(1))
