"""The report as one page, for a reader who will not see the code or the file."""

import base64
import functools
import hashlib
import io
import math
import re
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import jinja2
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

from epiuq import __version__
from epiuq.checks import InputError, as_number, collect_warnings, warn
from epiuq.results.labels import tails
from epiuq.style import use_style
from epiuq.survey.forecast import PrevalenceForecast
from epiuq.survey.report import figures, findings, heading, wording
from epiuq.survey.report.cautions import CLASS_NAMES, cautions
from epiuq.survey.report.findings import Target
from epiuq.survey.report.study import Study
from epiuq.writing import write_together

_MOST_DRAWN = 3 * figures.MOST_PANELS
_USUAL_SCENARIOS = (("beta", -20), ("gamma", -20), ("rho", 20), ("epsilon", 20))
_OCCASIONAL_FILE = re.compile(
    r"all_series\.csv|your_survey_(fan_chart|all_series|ranking|scenarios)(_\d+)?\.png"
)
_YEARS_IN_A_ROW = 6  # more would not fit a telephone's screen
_DPI = {"wide": 130, "narrow": 160}
_MOST_NOTES = 40  # each series of a large file has its own, which say much the same


class Report:
    """Builds the page section by section. `files` gathers everything that is to be written, by name."""

    def __init__(self, study: Study, until: int, seed: int) -> None:
        use_style()
        self.study = study
        self.until = until
        self.seed = seed
        self.files: dict[str, bytes] = {}
        with collect_warnings() as self.warnings:
            self.forecasts = study.forecast(until, seed)
        self.ends = wording.at_the_end(self.forecasts)

    def _pictures(self, draw: Callable[[figures.Style], None], name: str, number: int = 0) -> dict[str, str]:
        """Draw a figure for wide screens and for narrow ones, as text for the page. The first is kept as a file too."""
        pictures = {}
        for screen in ("wide", "narrow"):
            draw(figures.Style(self.study.people, self.study.noun, is_narrow=screen == "narrow"))
            picture = io.BytesIO()
            plt.gcf().savefig(picture, format="png", dpi=_DPI[screen], metadata={"Software": None})
            plt.close()
            pictures[screen] = picture.getvalue()
        self.files[f"figures/your_survey_{name}{f'_{number + 1}' if number else ''}.png"] = pictures["wide"]
        return {screen: base64.b64encode(content).decode() for screen, content in pictures.items()}

    def _spreadsheet(self, file_name: str, names: list[str]) -> None:
        table = self.study.table(self.forecasts, names)
        self.files[file_name] = table.to_csv(index=False, float_format="%.5f").encode()

    def _by_year(self, forecast: PrevalenceForecast, population: float | None) -> list[pd.DataFrame]:
        """Tabulate every fifth year: each class and both together, and then the number of people."""
        last = int(forecast.survey.index[-1])
        years = [
            year
            for year in range(last + 1, self.until + 1)
            if year % 5 == 0 or year in (last + 1, self.until)
        ]

        def column(name: str, form: Callable[[float], str]) -> list[str]:
            cells = []
            for year in years:
                paths = findings.paths_in(forecast, name, year)
                lower, upper = np.quantile(paths, tails(0.95))
                cells.append(f"{form(paths.mean())} ({form(lower)} to {form(upper)})")
            return cells

        table = pd.DataFrame({"Year": years})
        for name in forecast.variables[::-1]:
            table[CLASS_NAMES[name].capitalize()] = column(name, "{:.1%}".format)
        if "overweight" in forecast.variables:
            table["Both together"] = column("excess_weight", "{:.1%}".format)
        if not population:
            return [table]
        label = f"People who are {findings.ADJECTIVES[self.study.leading]}, out of {population:,.0f}"
        people = column(self.study.leading, lambda share: findings.as_people(population * share))
        return [table, pd.DataFrame({"Year": years, label: people})]

    def lead(self, name: str, population: float | None) -> dict[str, Any]:
        """Make the chart and the table of the series that the report opens with."""
        forecast = self.forecasts[name]
        chart = self._pictures(functools.partial(figures.fan_chart, forecast), "fan_chart")
        return {"fan_chart": chart, "by_year": self._by_year(forecast, population)}

    def answers(self, targets: Sequence[Target], population: float | None) -> list[str]:
        """Return the sentences that follow the finding."""
        study = self.study
        sentences = [findings.about_target(study, self.forecasts, target) for target in targets]
        if study.lead is not None:
            forecast = self.forecasts[study.lead]
            if population:
                sentences.append(findings.about_people(study, forecast, self.until, population))
            sentences.append(findings.about_both_classes(study, forecast, self.until))
        return list(filter(None, sentences))

    def spreadsheets(self) -> None:
        """Add the forecast of every year, for the series shown and for any others."""
        self._spreadsheet("forecast.csv", self.study.shown)
        if len(self.forecasts) > len(self.study.shown):
            self._spreadsheet("all_series.csv", list(self.forecasts))

    def many_series(self, targets: Sequence[Target]) -> dict[str, Any]:
        """Make the charts and the table of all the series."""
        study = self.study
        ends = self.ends.sort_values("mean", ascending=False)
        longest = ends["waves"].nlargest(_MOST_DRAWN).index
        drawn = [name for name in ends.index if name in longest]
        parts: dict[str, Any] = {"panels": [], "rankings": [], "undrawn": len(ends) - len(drawn)}
        for number, first in enumerate(range(0, len(drawn), figures.MOST_PANELS)):
            forecasts = {name: self.forecasts[name] for name in drawn[first : first + figures.MOST_PANELS]}
            parts["panels"].append(
                self._pictures(functools.partial(figures.small_multiples, forecasts), "all_series", number)
            )
        table = wording.table_of_ends(self.ends.loc[study.totals + study.parts], study.noun).table
        for target in targets:
            chances = [target.chance(self.forecasts[name], study.leading) for name in table["Series"]]
            table[f"Chance of {target.percent:g}% or less in {target.year}, %"] = [
                round(100 * own) for own in chances
            ]
        for number, rows in enumerate(
            _in_parts(len(ends), 2 * figures.MOST_ROWS) if study.name is None else ()
        ):
            draw = functools.partial(figures.ranking_chart, ends.iloc[rows], study.leading)
            parts["rankings"].append(self._pictures(draw, "ranking", number))
        return parts | {
            "by_series": table,
            "gap": findings.about_gap(study, self.forecasts, self.ends, self.seed),
        }

    def track_record(self, trials: pd.DataFrame | None) -> dict[str, Any]:
        """Tabulate the backtest of the series shown, and of the whole panel if that is more."""
        if trials is None:
            return {}
        is_shown = trials["region"].isin(self.study.shown)
        if not is_shown.any():
            return {}
        noun = self.study.noun
        held = trials[is_shown].groupby("region")["year"].nunique().max()
        parts: dict[str, Any] = {
            "record": wording.plain_scores(trials[is_shown], noun),
            "held": f"{held} {noun}s" if held > 1 else noun,
        }
        if (
            self.study.is_modelled
        ):  # its ranges are not those of a survey, so how often they hold proves nothing
            return parts | {"record": parts["record"].iloc[:, :2]}
        return parts if is_shown.all() else parts | {"panel_record": wording.plain_scores(trials, noun)}

    def scenarios(self, changes: Sequence[tuple[str, float]], start: int | None) -> dict[str, Any]:
        """Make the chart and the table of the differences that changed rates would make."""
        if self.study.name is None or not self.study.allows_scenarios:
            warn(
                "scenarios need one series, with four surveys of both overweight and obesity, so they are left out"
            )
            return {}
        start = start or self.study.last
        forecast = self.forecasts[self.study.name]
        with collect_warnings():  # the section's own text says that the sizes rest on the priors
            differences = [forecast.scenario(rate, percent, start) for rate, percent in changes]
        self.warnings += forecast.posterior.warnings
        labels = [wording.scenario_label(rate, percent) for rate, percent in changes]
        ends = 100 * pd.concat([change.to_dataframe().tail(2) for change in differences]).set_index(
            "variable"
        )
        chart = self._pictures(
            functools.partial(figures.scenario_chart, ends, labels, self.until), "scenarios"
        )
        table = pd.DataFrame({"Change in the rate of": labels})
        for name in ("obese", "overweight"):
            table[f"{CLASS_NAMES[name].capitalize()}, points"] = wording.with_interval(
                ends.loc[[name]], "mean", "+z.1f"
            )
        return {"scenario_chart": chart, "scenarios": table, "start": start}

    def appendix(self) -> dict[str, Any]:
        """Tabulate what was read, in parts that are narrow enough to print, with the reader's notes."""
        study = self.study
        tables = {name: wording.as_text(study.surveys[name]) for name in study.shown}
        whole = pd.concat(tables).sort_index(axis=1).fillna("")
        whole.index = [kind if study.name is not None else f"{name}, {kind}" for name, kind in whole.index]
        parts = [whole.iloc[:, years] for years in _in_parts(whole.shape[1], _YEARS_IN_A_ROW)]
        notes = list(
            dict.fromkeys(note for name in study.shown for note in study.surveys[name].attrs["notes"])
        )
        if study.name is None:
            notes = [note for note in notes if not note.startswith("region: ")][:_MOST_NOTES]
        elif study.is_pooled:
            notes += [f"among the other series: {message}" for message in study.reading_warnings]
        return {
            "as_read": [part[(part != "").any(axis=1)].reset_index(names="") for part in parts],
            "notes": notes,
        }


def _in_parts(count: int, most: int) -> list[np.ndarray]:
    return np.array_split(np.arange(count), math.ceil(count / most))


def _render(parts: Mapping[str, Any]) -> bytes:
    folder = Path(__file__).parent
    script = (folder / "sorting.js").read_text(encoding="utf-8")
    script_hash = base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()
    environment = jinja2.Environment(autoescape=True, trim_blocks=True)
    template = environment.from_string((folder / "page.html").read_text(encoding="utf-8"))
    absent = dict.fromkeys(["record", "panel_record", "by_series", "by_year"])
    return template.render(absent | dict(parts), script=script, script_hash=script_hash).encode()


def report_files(
    study: Study,
    *,
    until: int,
    holdout: int,
    seed: int,
    title: str | None = None,
    scenarios: Sequence[tuple[str, float]] | None = None,
    start: int | None = None,
    targets: Sequence[Target] = (),
    population: float | None = None,
    announce: Callable[[str], None] = lambda step: None,
) -> dict[str, bytes]:
    """Return report.html, forecast.csv and the figures, by name.

    Without `scenarios`, a report on one series shows the usual four if it can. `announce` is told of each
    step as it begins. The forecast runs to `until`, or to a later target.
    """
    for target in targets:
        target.check(study)
        until = max(until, target.year)
    if population is not None:
        population = as_number(population, "population", positive=True)
        if study.lead is None:
            raise InputError(
                "`population` is for one series, and the file has no total; choose one with `region`"
            )
    announce("the forecast")
    report = Report(study, until, seed)
    parts: dict[str, Any] = {}
    if scenarios is None and study.allows_scenarios:
        scenarios = _USUAL_SCENARIOS
    if scenarios:
        announce("the scenarios")
        parts |= report.scenarios(scenarios, start)
    announce("the test on past surveys")
    trials = study.backtest(holdout, seed)
    announce("the page")
    report.spreadsheets()
    if study.lead is not None:
        parts |= report.lead(study.lead, population)
    if len(study.surveys) > 1 or study.name is None:
        parts |= report.many_series(targets)
    parts |= report.track_record(trials) | report.appendix()
    parts |= {
        "title": title or heading.title(study),
        "basis": heading.what_was_read(study),
        "notices": list(filter(None, [heading.about_smoothness(study), heading.what_was_left_out(study)])),
        "definition": heading.definition(study),
        "finding": findings.finding(study, report.ends),
        "answers": report.answers(targets, population),
        "cautions": cautions(study, trials, report.warnings),
        "pooling": wording.pooling(study),
        "study": study,
        "noun": study.noun,
        "until": until,
        "seed": seed,
        "version": __version__,
    }
    return report.files | {"report.html": _render(parts)}


def write_report(out: Path, files: Mapping[str, bytes]) -> None:
    """Write all of a report's files or none, and remove those of an earlier report that this one lacks."""
    written = {out / name: content for name, content in files.items()}
    write_together(written)
    for path in [*out.glob("*.csv"), *out.glob("figures/*.png")]:
        if _OCCASIONAL_FILE.fullmatch(path.name) and path not in written:
            path.unlink()
