"""The records of a survey's files, and the series that are taken from them."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any, TypeAlias

import pandas as pd

from epiuq.checks import InputError, about_series, collect_warnings, listed, warn
from epiuq.survey.reading.choice import Choice, with_measures
from epiuq.survey.reading.labels import Classes
from epiuq.survey.reading.layout import Layout
from epiuq.survey.reading.overweight import Statements, all_pairs
from epiuq.survey.reading.prevalences import survey_from
from epiuq.survey.reading.records import one_spelling, tidy_records
from epiuq.survey.reading.request import Request
from epiuq.survey.reading.units import as_fractions
from epiuq.tables.footnotes import headings_to_columns
from epiuq.tables.questions import Question, about_file, answered, look_up
from epiuq.tables.table_file import Source, TableFile
from epiuq.tables.vocabulary import fold

Files: TypeAlias = Source | Sequence[Source]
PLAINEST = "year,overweight (not obese) %,obese %\n2011,36.7,17.0\n2014,35.8,16.9"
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
        Classes(request.classes)  # bad keys are refused before any file is read
        grids = []
        with collect_warnings() as self.warnings:
            for file in self.files:
                with about_file(file.name):
                    grids.append(file.grid(request))
        for name, label in request.classes.items():  # each must be in a title, a header or a cell
            if not any(fold(label) in fold(line) for grid in grids for line in grid.all_text):
                with about_file(self.name):
                    look_up(label, [own for grid in grids for own in grid.labels()], "label", "classes", name)
        self.layouts = []
        tables = []
        for number, grid in enumerate(grids):
            with about_file(grid.name):
                headings_to_columns(grid)
                self.layouts.append(Layout(grid, request))
                tables.append(tidy_records(self.layouts[-1]).assign(file=number))
        self.records = with_measures(pd.concat(tables, ignore_index=True))
        self.records["region"] = one_spelling(self.records["region"]).astype("category")  # for speed
        self._rows_by_region = self.records.groupby("region", observed=True).indices
        prose = [line for grid in grids for line in grid.all_text]
        self.said = Statements(None, self.layouts[0].classes.given, prose, all_pairs(self.records))
        self._statement = self.layouts[0].statement
        self._loaded = key

    def _warn_of_absent_years(self, request: Request, present: Collection[int]) -> None:
        if absent := [year for year in request.excluded_years if year not in present]:
            warn(f"there is no survey of {listed(absent)} to leave out; check `exclude`")

    def _survey(self, request: Request, wants_each_region: bool = False) -> pd.DataFrame:
        statement = None if request.states_the_layout else self._statement
        choice = Choice(self.records, self._rows_by_region, statement)
        with collect_warnings() as warnings:
            choice.narrow(request, wants_each_region)
            choice.settle()
            if not wants_each_region:
                self._warn_of_absent_years(request, choice.excluded)
            survey = self._from_choice(choice, request)
        survey.attrs["warnings"] = self.warnings + warnings
        return survey

    def _from_choice(self, choice: Choice, request: Request) -> pd.DataFrame:
        chosen = choice.records
        notes = [note for layout in self.layouts for note in layout.grid.notes] + choice.notes
        values = []
        for number, layout in enumerate(self.layouts):
            of_file = chosen[chosen["file"] == number] if len(self.layouts) > 1 else chosen
            values += as_fractions(layout, of_file, request.unit, notes)
        survey = survey_from(values, self.said._replace(includes_obesity=request.includes_obesity), notes)
        survey.attrs |= {
            "region": chosen["region"].iloc[0] or request.region or "",
            "groups": choice.groups,
            "notes": list(dict.fromkeys(notes)),
            "excluded": choice.excluded,
            "titles": [line for layout in self.layouts for line in layout.grid.titles],
            "labels": list(dict.fromkeys(value.label for value in values)),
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
            survey = self._survey(Request(**options), wants_each_region=True)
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
        self.load(request := Request(**options))
        outcomes = self._outcomes(options)
        failed = {name: error for name, error in outcomes.items() if isinstance(error, InputError)}
        if len(failed) == len(outcomes):
            with about_file(self.name):
                raise next(iter(failed.values()))
        self._warn_of_absent_years(request, set(self.records["year"]))
        if failed:
            warn(about_series(failed, "could not be read"))
        return {name: survey for name, survey in outcomes.items() if name not in failed}
