"""The series of a file that a report is about, with their forecasts and backtests."""

import contextlib
import functools
import statistics
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from epiuq.checks import InputError, about_series, collect_warnings
from epiuq.survey.backtest import POOLED, backtest
from epiuq.survey.forecast import MAX_HORIZON, PrevalenceForecast, forecast_panel, forecast_prevalence
from epiuq.survey.reading.download import PLAINEST, Download, Files
from epiuq.survey.reading.labels import is_total
from epiuq.survey.reading.request import Request
from epiuq.survey.report.smoothness import is_too_smooth
from epiuq.survey.report.text import as_cell
from epiuq.survey.waves import MIN_WAVES, as_survey, classes_of, complete_waves
from epiuq.tables.questions import with_advice
from epiuq.tables.vocabulary import mentions

RULES = ["last value", "linear trend"]


def population(survey: pd.DataFrame, totals: bool = True) -> dict[str, str]:
    """Say whom a series describes, in the file's own words. What the file does not state is empty.

    Without `totals`, a label of one word such as "Total" or "Persons" is left out, since it says nothing.
    """
    groups = dict(survey.attrs.get("groups", {}))
    if not totals:
        groups = {name: label for name, label in groups.items() if " " in label or not is_total(label)}
    sex = groups.pop("sex", "")
    measure = groups.pop("measure", "")
    others = "; ".join(f"{column}: {label}" for column, label in groups.items())
    return {"region": survey.attrs.get("region", ""), "sex": sex, "group": others, "measure": measure}


def waves_in(survey: pd.DataFrame) -> int:
    return len(complete_waves(survey))


def leading_class(survey: pd.DataFrame) -> str:
    """Return the class that a report is mainly about: obesity, or else excess weight."""
    return classes_of(survey)[-1]


def _neighbours(download: Download, options: Mapping[str, Any]) -> dict[str, pd.DataFrame]:
    """Read all regions; failing those, all groups of the one column that `where` picks from."""
    options = {name: value for name, value in options.items() if name != "region"}
    found = download.every_series(**options)
    if len(found) == len(columns := list(options.pop("where", {}))) == 1:
        return download.every_series(by=columns[0], **options)
    return found


def _is_same(first: pd.DataFrame, second: pd.DataFrame) -> bool:
    return first.attrs["region"] == second.attrs["region"] and first.equals(second)


def _totals_among(surveys: Mapping[str, pd.DataFrame]) -> list[str]:
    """Return the names of the series that are the whole of which the others are parts."""
    regions = {name: survey.attrs["region"] for name, survey in surveys.items()}
    labels = regions if len(set(regions.values())) > 1 else {name: name for name in surveys}
    totals = [name for name, label in labels.items() if mentions(label, "groups.whole")]
    return totals if len(totals) < len(surveys) else []


class Study:
    """The series of a download. `name` is that of the chosen one among `surveys`, or None for a report on all.

    `parts` are the series that are no total of others, and only they are pooled. `lead` is the series that the
    report opens with: the chosen one, or else the total.
    """

    def __init__(self, files: Files, region: str | None, options: Mapping[str, Any], pool: bool) -> None:
        download = Download(files)
        self.file_name = download.name
        read = functools.partial(self._read, download, pool)
        focus, others = with_advice(read, "read_survey", files, {"region": region, **options}, PLAINEST)
        self.name = None
        if focus is not None:
            as_survey(focus, least=1)
            same = [name for name, survey in others.items() if _is_same(survey, focus)]
            self.name = same[0] if same else focus.attrs["region"]
            others[self.name] = focus
        # Obesity and excess weight cannot be pooled, or drawn on one scale.
        self.leading = statistics.mode(map(leading_class, others.values() if focus is None else [focus]))
        least = 1 if pool else MIN_WAVES
        self.surveys = {
            name: survey
            for name, survey in others.items()
            if name == self.name or (waves_in(survey) >= least and leading_class(survey) == self.leading)
        }
        if not self.surveys:
            raise InputError(f"no series has {least} or more waves with a value for obesity or excess weight")
        if short := len(others) - len(self.surveys):
            self.reading_warnings.append(
                f"{short} series have too few waves of this weight class, and are left out"
            )
        self.totals = _totals_among(self.surveys)
        self.parts = [name for name in self.surveys if name not in self.totals]
        self.lead = self.name if self.name is not None else next(iter(self.totals), None)
        self.pools_parts = pool and len(self.parts) > 1
        self.is_pooled = self.pools_parts and self.name not in self.totals
        self.method = POOLED if self.is_pooled else "epiuq"
        self.shown = [self.name] if self.name is not None else list(self.surveys)
        self.last = max(self.surveys[name][self.leading].last_valid_index() for name in self.shown)
        self.smooth = [name for name in self.shown if is_too_smooth(self.surveys[name], self.leading)]
        self._sort_warnings()

    def _sort_warnings(self) -> None:
        """Find the warnings that all the series shown have in common, and summarise the rest by series."""
        of_series = {name: survey.attrs["warnings"] for name, survey in self.surveys.items()}
        first, *others = (of_series[name] for name in self.shown)
        self.shared_warnings = [message for message in first if all(message in own for own in others)]
        further = {
            name: next((message for message in own if message not in self.shared_warnings), None)
            for name, own in of_series.items()
        }
        if warned := {name: message for name, message in further.items() if message}:
            self.reading_warnings.append(about_series(warned, "have warnings"))

    def _read(self, download: Download, pool: bool, **options: Any) -> tuple[Any, dict[str, pd.DataFrame]]:
        """Return the chosen series, or None if several regions are left, and the other series."""
        download.load(Request(**options))
        self.prose = download.said.prose
        is_chosen = "region" in options or download.records["region"].nunique() <= 1
        focus = download.one_series(**options) if is_chosen else None
        others = {}
        with collect_warnings() as self.reading_warnings:
            if focus is None:
                others = _neighbours(download, options)
            elif pool:
                with contextlib.suppress(InputError):  # the chosen series can do without them
                    others = _neighbours(download, options)
        return focus, others

    @property
    def is_modelled(self) -> bool:
        """Whether most of the series shown are too smooth to come from surveys."""
        return 2 * len(self.smooth) > len(self.shown)

    @property
    def noun(self) -> str:
        """What to call one year's figure."""
        return "estimate" if self.is_modelled else "survey"

    @property
    def labels(self) -> list[str]:
        """The file's own names for the classes that were read."""
        return list(
            dict.fromkeys(label for name in self.shown for label in self.surveys[name].attrs["labels"])
        )

    @property
    def people(self) -> str:
        """Whom the percentages are of, as far as the file says: adults, children, or else the population."""
        survey = self.surveys[self.shown[0]]
        for texts in (survey.attrs["groups"].values(), self.labels, survey.attrs["titles"]):
            has_adults = any(mentions(text, "groups.adults") for text in texts)
            has_children = any(mentions(text, "labels.children") for text in texts)
            if has_adults != has_children:
                return "adults" if has_adults else "children"
        return "the population"

    @property
    def allows_scenarios(self) -> bool:
        """Whether one series was chosen, and it has enough waves of both classes to fit flows between them."""
        if self.name is None:
            return False
        return len(classes_of(self.surveys[self.name])) > 1 and waves_in(self.surveys[self.name]) >= MIN_WAVES

    def forecast(self, until: int, seed: int) -> dict[str, PrevalenceForecast]:
        """Forecast each series from the first wave on, so that the result holds the fitted history."""
        if not self.last < until <= self.last + MAX_HORIZON:
            limit = f"within {MAX_HORIZON} years after the last survey, {self.last}"
            raise InputError(f"`until` is {until}, but must be {limit}")

        def years(surveys: list[pd.DataFrame]) -> np.ndarray:
            return np.arange(min(survey[self.leading].first_valid_index() for survey in surveys), until + 1)

        forecasts = {}
        if self.pools_parts:
            parts = {name: self.surveys[name] for name in self.parts}
            samples = 4000 if len(parts) < 100 else 2000
            forecasts = forecast_panel(parts, years(list(parts.values())), seed, samples=samples)
        return {
            name: forecasts[name] if name in forecasts else forecast_prevalence(survey, years([survey]), seed)
            for name, survey in self.surveys.items()
        }

    def table(self, forecasts: Mapping[str, PrevalenceForecast], names: list[str]) -> pd.DataFrame:
        """Tabulate the years after each series' last wave, with text made safe for spreadsheets."""
        tables = []
        for name in names:
            survey = self.surveys[name]
            table = forecasts[name].to_dataframe().rename(columns={"time": "year"}).astype({"year": int})
            labels = {column: as_cell(str(label)) for column, label in population(survey).items()}
            pooled = len(self.parts) if self.pools_parts and name in self.parts else 1
            tables.append(
                table[table["year"] > forecasts[name].survey.index[-1]].assign(**labels, series_pooled=pooled)
            )
        return pd.concat(tables)

    def backtest(self, holdout: int, seed: int) -> pd.DataFrame | None:
        """Forecast as many of the last `holdout` waves as the longest series shown allows, if it allows any."""
        held = min(holdout, max(waves_in(self.surveys[name]) for name in self.shown) - MIN_WAVES)
        if held < 1 <= holdout:
            return None
        groups = (
            {POOLED: self.parts, "epiuq": self.totals} if self.pools_parts else {"epiuq": list(self.surveys)}
        )
        trials = []
        for method, names in groups.items():
            surveys = {name: self.surveys[name] for name in names}
            if max(map(waves_in, surveys.values()), default=0) - MIN_WAVES < held:
                continue
            with collect_warnings():  # the tables show what was left out
                found = backtest(surveys, held, seed, methods=[method, *RULES], detail=True)
            trials.append(found.replace({"method": {method: self.method}}))
        return pd.concat(trials, ignore_index=True)
