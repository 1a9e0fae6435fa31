"""The report as one page, for a reader who will not see the code or the file."""

import base64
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
from epiuq.checks import collect_warnings, warn
from epiuq.style import use_style
from epiuq.survey.forecast import PrevalenceForecast
from epiuq.survey.report import figures, wording
from epiuq.survey.report.cautions import CLASS_NAMES, cautions
from epiuq.survey.report.study import Study
from epiuq.writing import write_together

_MOST_DRAWN = 3 * figures.MOST_PANELS
_USUAL_SCENARIOS = (("beta", -20), ("gamma", -20), ("rho", 20), ("epsilon", 20))
_OCCASIONAL_FILE = re.compile(
    r"all_series\.csv|your_survey_(fan_chart|all_series|ranking|scenarios)(_\d+)?\.png"
)
_YEARS_IN_A_ROW = 10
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

    def _picture(self, name: str, number: int = 0) -> str:
        """Keep the current figure as a file, and return it as text for the page."""
        picture = io.BytesIO()
        plt.gcf().savefig(picture, format="png", dpi=130, metadata={"Software": None})
        plt.close()
        self.files[f"figures/your_survey_{name}{f'_{number + 1}' if number else ''}.png"] = picture.getvalue()
        return base64.b64encode(picture.getvalue()).decode()

    def _spreadsheet(self, file_name: str, names: list[str]) -> pd.DataFrame:
        table = self.study.table(self.forecasts, names)
        self.files[file_name] = table.to_csv(index=False, float_format="%.5f").encode()
        return table

    def one_series(self, forecast: PrevalenceForecast) -> dict[str, Any]:
        """Make the opening chart and the table of a report on one series."""
        table = self._spreadsheet("forecast.csv", self.study.shown)
        shown = table[(table["year"] % 5 == 0) | table["year"].isin([self.study.last + 1, self.until])]
        shown = shown.assign(text=wording.with_interval(shown, "mean", ".1%"))
        by_year = shown.pivot(index="year", columns="variable", values="text").reset_index()
        by_year = by_year.rename(columns=lambda name: str(CLASS_NAMES.get(name, name)).capitalize())
        figures.fan_chart(forecast)
        return {"fan_chart": self._picture("fan_chart"), "figures": by_year}

    def many_series(self) -> dict[str, Any]:
        """Make the charts and the table of all the series."""
        ends = self.ends.sort_values("mean", ascending=False)
        longest = ends["waves"].nlargest(_MOST_DRAWN).index
        drawn = [name for name in ends.index if name in longest]
        parts: dict[str, Any] = {"panels": [], "rankings": [], "undrawn": len(ends) - len(drawn)}
        for number, first in enumerate(range(0, len(drawn), figures.MOST_PANELS)):
            figures.small_multiples(
                {name: self.forecasts[name] for name in drawn[first : first + figures.MOST_PANELS]}
            )
            parts["panels"].append(self._picture("all_series", number))
        table = wording.table_of_ends(self.ends).table
        if self.study.name is not None:
            self._spreadsheet("all_series.csv", list(self.forecasts))
            return parts | {"others": table}
        self._spreadsheet("forecast.csv", self.study.shown)
        for number, rows in enumerate(_in_parts(len(ends), 2 * figures.MOST_ROWS)):
            figures.ranking_chart(ends.iloc[rows], self.study.leading)
            parts["rankings"].append(self._picture("ranking", number))
        return parts | {"figures": table}

    def track_record(self, trials: pd.DataFrame | None) -> dict[str, Any]:
        """Tabulate the backtest of the series shown, and of the whole panel if that is more."""
        if trials is None:
            return {}
        is_shown = trials["region"].isin(self.study.shown)
        if not is_shown.any():
            return {}
        held = trials[is_shown].groupby("region")["year"].nunique().max()
        parts = {
            "record": wording.plain_scores(trials[is_shown]),
            "held": f"{held} surveys" if held > 1 else "survey",
        }
        return parts if is_shown.all() else parts | {"panel_record": wording.plain_scores(trials)}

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
        figures.scenario_chart(ends, labels, self.until)
        table = pd.DataFrame({"Change in the rate of": labels})
        for name in ("obese", "overweight"):
            table[f"{CLASS_NAMES[name].capitalize()}, points"] = wording.with_interval(
                ends.loc[[name]], "mean", "+z.1f"
            )
        return {"scenario_chart": self._picture("scenarios"), "scenarios": table, "start": start}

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
    absent = dict.fromkeys(["record", "panel_record", "others"])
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
    announce: Callable[[str], None] = lambda step: None,
) -> dict[str, bytes]:
    """Return report.html, forecast.csv and the figures, by name.

    Without `scenarios`, a report on one series shows the usual four if it can. `announce` is told of each
    step as it begins.
    """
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
    if study.name is not None:
        parts |= report.one_series(report.forecasts[study.name])
    if len(study.surveys) > 1 or study.name is None:
        parts |= report.many_series()
    parts |= report.track_record(trials) | report.appendix()
    parts |= {
        "title": title or wording.title(study),
        "basis": wording.what_was_read(study),
        "finding": wording.finding(study, report.ends),
        "cautions": cautions(study, trials, report.warnings),
        "pooling": wording.pooling(study),
        "leading": study.leading,
        "has_overweight": study.name is not None and "overweight" in report.forecasts[study.name].variables,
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
