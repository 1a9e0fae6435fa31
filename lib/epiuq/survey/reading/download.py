"""The records of a survey's files, and the series that are taken from them."""

from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import pandas as pd

from epiuq.checks import InputError, about_series, collect_warnings, warn
from epiuq.survey.reading.choice import Choice, Request, with_measures
from epiuq.survey.reading.labels import Classes
from epiuq.survey.reading.layout import Layout
from epiuq.survey.reading.overweight import Statements, all_pairs
from epiuq.survey.reading.prevalences import survey_from
from epiuq.survey.reading.records import one_spelling, tidy_records
from epiuq.survey.reading.units import as_fractions
from epiuq.tables.footnotes import headings_to_columns
from epiuq.tables.header import Source, TableFile
from epiuq.tables.questions import Question, about_file, answered, look_up
from epiuq.tables.vocabulary import fold

Files: TypeAlias = Source | Sequence[Source]
_CHOOSING = {"region", "sex", "measure", "where", "unit", "includes_obesity", "exclude", "by"}


class Download:
    """One file, or several that belong together. Each is parsed once."""

    def __init__(self, files: Files) -> None:
        self.files = list(map(TableFile, files if isinstance(files, list | tuple) else [files]))
        if not self.files:
            raise InputError("no file was given")
        self.name = " and ".join(file.name for file in self.files)
        self._loaded = ""

    def load(self, request: Request) -> None:
        """Make the records. That is done again only if an option about the whole file has changed."""
        key = repr([value for name, value in vars(request).items() if name not in _CHOOSING])
        if key == self._loaded:
            return
        self._loaded = ""
        classes = Classes(request.classes)
        grids = []
        with collect_warnings() as self.warnings:
            for file in self.files:
                with about_file(file.name):
                    grids.append(file.grid(request))
        for name, label in request.classes.items():  # each must be in a title, a header or a cell
            if not any(fold(label) in fold(line) for grid in grids for line in grid.prose):
                with about_file(self.name):
                    look_up(label, [own for grid in grids for own in grid.labels()], "label", "classes", name)
        self.layouts = []
        tables = []
        for number, grid in enumerate(grids):
            with about_file(grid.name):
                headings_to_columns(grid)
                self.layouts.append(Layout(grid, classes, request.value, request.time, request.sample_size))
                tables.append(tidy_records(self.layouts[-1]).assign(file=number))
        self.records = with_measures(pd.concat(tables, ignore_index=True))
        self.records["region"] = one_spelling(self.records["region"]).astype("category")  # for speed
        self._rows_by_region = self.records.groupby("region", observed=True).indices
        prose = [line for grid in grids for line in grid.prose]
        self.said = Statements(None, classes.given, prose, all_pairs(self.records))
        self._loaded = key

    def _survey(self, request: Request) -> pd.DataFrame:
        choice = Choice(self.records, self._rows_by_region)
        choice.narrow(request)
        choice.settle()
        chosen = choice.records
        notes = [note for layout in self.layouts for note in layout.grid.notes] + choice.notes
        values = []
        for number, layout in enumerate(self.layouts):
            of_file = chosen[chosen["file"] == number] if len(self.layouts) > 1 else chosen
            values += as_fractions(layout, of_file, request.unit, notes)
        with collect_warnings() as warnings:
            survey = survey_from(values, self.said._replace(includes_obesity=request.includes_obesity), notes)
        survey.attrs |= {
            "region": chosen["region"].iloc[0] or request.region or "",
            "groups": choice.groups,
            "notes": list(dict.fromkeys(notes)),
            "warnings": self.warnings + warnings,
        }
        return survey

    def one_series(self, **options: Any) -> pd.DataFrame:
        self.load(request := Request(**options))
        with about_file(self.name):
            survey = self._survey(request)
        for message in survey.attrs["warnings"]:
            warn(message)
        return survey

    def _outcomes(self, options: Mapping[str, Any], name: str = "") -> dict[str, Any]:
        """Answer the questions of region, measure and `by` in every way. Return each series, or its error."""
        dividing = {"region", "measure", options.get("by", "")} - {*options, *options.get("where", ())}
        try:
            survey = self._survey(Request(**options))
            return {name or survey.attrs["region"] or self.name: survey}
        except InputError as error:
            if not isinstance(error, Question) or error.subject not in dividing:
                return {name: error}
            outcomes: dict[str, Any] = {}
            for label, answer in error.choices.items():
                outcomes |= self._outcomes(answered(options, answer), f"{name}, {label}".removeprefix(", "))
            return outcomes

    def every_series(self, **options: Any) -> dict[str, pd.DataFrame]:
        """Return a series for each region, measure and group in the column `by`, and warn of those that fail."""
        self.load(Request(**options))
        outcomes = self._outcomes(options)
        failed = {name: error for name, error in outcomes.items() if isinstance(error, InputError)}
        if len(failed) == len(outcomes):
            with about_file(self.name):
                raise next(iter(failed.values()))
        if failed:
            warn(about_series(failed, "could not be read"))
        return {name: survey for name, survey in outcomes.items() if name not in failed}
