"""Overweight and obesity by year, from a file as its publisher gives it."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, TypeAlias

import pandas as pd

from epiuq.checks import (
    InputError,
    as_count,
    check_choice,
    collect_warnings,
    listed,
    quoted,
    suggestion,
    warn,
)
from epiuq.resources import bundled
from epiuq.tables.cells import as_text, is_numeric
from epiuq.tables.choice import Ambiguous, Choice, with_measures
from epiuq.tables.grid import about_file, on_lines
from epiuq.tables.header import Source, name_of, read_grid
from epiuq.tables.layout import Classes, find_layout
from epiuq.tables.records import tidy_records
from epiuq.tables.shares import Reading, shares
from epiuq.tables.units import UNITS, as_fractions
from epiuq.tables.vocabulary import fold

Files: TypeAlias = Source | Sequence[Source]
# Programs read the bundled files with pandas too, so their footnote cannot stand in them.
_ABOUT_BUNDLED = "Overweight is a BMI from 25 to 30."


@dataclass(frozen=True)
class _Request:
    region: str | None = None
    sex: str | None = None
    measure: str | None = None
    where: Mapping[str, object] | None = field(default_factory=dict)
    unit: str | None = None
    includes_obesity: bool | None = None
    exclude: Any = ()

    def __post_init__(self) -> None:
        if self.unit is not None:
            check_choice(self.unit, UNITS, "unit")
        if self.includes_obesity not in (None, True, False):
            raise InputError(f"includes_obesity must be true or false, got {quoted(self.includes_obesity)}")
        if not isinstance(self.where or {}, Mapping):
            raise InputError(f"where must map columns to values, got {quoted(self.where)}")

    @property
    def excluded(self) -> list[int]:
        years = self.exclude if pd.api.types.is_list_like(self.exclude) else [self.exclude]
        return [as_count(year, "a year to exclude") for year in years]


class _Download:
    """The records of one file, or of several that belong together."""

    def __init__(
        self, files: Files, sheet: str | None, decimal: str | None, classes: Any, value: str | None
    ) -> None:
        sources = list(files) if isinstance(files, list | tuple) else [files]
        if not sources:
            raise InputError("no file was given")
        self.name = " and ".join(map(name_of, sources))
        self.classes = Classes(classes or {})
        grids = []
        for source in sources:
            with about_file(name_of(source)):
                grids.append(read_grid(source, sheet, decimal))
            if (
                isinstance(source, str | Path)
                and Path(source).resolve().parent == bundled("data", "surveys").resolve()
            ):
                grids[-1].prose.append(_ABOUT_BUNDLED)
        self.files = []
        with about_file(self.name):
            self._check_classes(grids, classes or {})
        for grid in grids:
            with about_file(grid.name):
                self.files.append(tidy_records(find_layout(grid, self.classes, value)))
        tables = [one.table.assign(file=number) for number, one in enumerate(self.files)]
        self.records = with_measures(pd.concat(tables, ignore_index=True))

    @staticmethod
    def _check_classes(grids: list[Any], classes: Mapping[str, str]) -> None:
        for label in classes.values():
            texts = [level for grid in grids for name in grid.cells for level in (name, *grid.levels[name])]
            texts += [
                as_text(c)
                for grid in grids
                for c in pd.unique(grid.cells.to_numpy().ravel())
                if not is_numeric(c)
            ]
            in_title = any(fold(label) in fold(line) for grid in grids for line in grid.prose)
            if fold(label) not in map(fold, texts) and not in_title:
                raise InputError(
                    f"it has no label {quoted(label)}. {suggestion(label, dict.fromkeys(filter(None, texts)))}"
                )

    def survey(self, request: _Request, records: pd.DataFrame) -> pd.DataFrame:
        choice = Choice(records)
        choice.region(request.region)
        if len(records) < len(self.records):
            choice.notes.append(
                f"region: {quoted(request.region)}; {len(self.records) - len(records):,} other cells set aside"
            )
        if (left_out := choice.records["year"].isin(request.excluded)).any():
            choice.notes.append(
                f"left out: {listed(request.excluded)}, on {on_lines(choice.records['line'][left_out])}"
            )
            choice.records = choice.records[~left_out]
        choice.where(request.where or {})
        if request.sex is not None:
            choice.sex(request.sex)
        if request.measure is not None:
            choice.measure(request.measure)
        choice.settle()

        notes = [note for one in self.files for note in one.grid.notes] + choice.notes
        by_file = [choice.records[choice.records["file"] == number] for number in range(len(self.files))]
        values = pd.concat(
            as_fractions(one, own, request.unit, notes) for one, own in zip(self.files, by_file)
        )
        prose = [line for one in self.files for line in one.grid.prose]
        with collect_warnings() as warnings:
            survey = shares(values, Reading(request.includes_obesity, bool(self.classes.given), prose), notes)
        survey.attrs |= {
            "region": choice.records["region"].iloc[0] or request.region or "",
            "groups": choice.groups,
            "notes": list(dict.fromkeys(notes)),
            "warnings": warnings,
        }
        return survey

    def surveys(
        self,
        request: _Request,
        records: pd.DataFrame,
        skipped: dict[str, str],
        by: str | None,
        name: str = "",
    ) -> Iterator[tuple[str, pd.DataFrame]]:
        """One for each answer to the questions about region, measure and the column `by`."""
        try:
            if by is not None:
                choice = Choice(records)
                choice.region(request.region)
                raise Ambiguous("groups", "where", choice.values(choice.column_called(by, "`by`")), by)
            survey = self.survey(request, records)
            yield name or survey.attrs["region"] or self.name, survey
        except Ambiguous as question:
            is_asked = (
                question.argument in ("region", "measure") and getattr(request, question.argument) is None
            )
            if not is_asked and not (by and question.column == by):
                skipped[name] = str(question)
                return
            regions = dict(list(records.groupby("region"))) if question.argument == "region" else {}
            for answer in question.choices:
                given: Any = (
                    {question.argument: answer}
                    if is_asked
                    else {"where": {**(request.where or {}), by: answer}}
                )
                own = regions.get(answer, records)
                longer = f"{name}, {answer}".removeprefix(", ")
                yield from self.surveys(
                    replace(request, **given), own, skipped, by if is_asked else None, longer
                )
        except InputError as error:
            skipped[name] = str(error)


def read_survey(
    path: Files,
    region: str | None = None,
    *,
    sex: str | None = None,
    measure: str | None = None,
    where: Mapping[str, object] | None = None,
    unit: str | None = None,
    includes_obesity: bool | None = None,
    exclude: Collection[int] = (),
    sheet: str | None = None,
    decimal: str | None = None,
    classes: Mapping[str, str] | None = None,
    value: str | None = None,
) -> pd.DataFrame:
    """Read one series of overweight and obesity. An error says when one of the options is needed.

    Parameters
    ----------
    path : str, Path, pandas.DataFrame, or a list of them
        CSV, TSV or xlsx. Several are joined, as when each class has a file of its own.
    region, sex, measure : str, optional
        Which series to take, by the file's own names or codes. Totals are the default.
    where : mapping of str to str, optional
        The value to keep in any other column.
    unit : {"percent", "fraction", "count"}, optional
        What the values are.
    includes_obesity : bool, optional
        Whether a plain "overweight" means BMI 25 and over.
    exclude : collection of int
        Years to leave out.
    sheet : str, optional
        The workbook's sheet.
    decimal : {".", ","}, optional
        The decimal mark.
    classes : mapping of str to str, optional
        The file's labels for "overweight" and "obese", in any language.
    value : str, optional
        The column that holds the values.

    Returns
    -------
    pandas.DataFrame
        Indexed by year, with `overweight` (BMI 25 to 30) and `obese` as fractions, and `sample_size` if the
        file gives sizes or confidence limits. `.attrs["notes"]` accounts for every row and column.

    Raises
    ------
    InputError
        If a cell of the series cannot be read, or the file holds several series.

    Warns
    -----
    TrustWarning
        If nothing says whether overweight includes obesity, the classes do not add up, or a break is flagged.

    Examples
    --------
    >>> eq.read_survey(eq.bundled("data", "surveys", "spain_prevalence.csv")).loc[2023].to_dict()
    {'overweight': 0.398, 'obese': 0.152}
    """
    request = _Request(
        region, sex, measure, where, unit=unit, includes_obesity=includes_obesity, exclude=exclude
    )
    download = _Download(path, sheet, decimal, classes, value)
    with about_file(download.name):
        survey = download.survey(request, download.records)
    for message in survey.attrs["warnings"]:
        warn(message)
    return survey


def read_surveys(
    path: Files,
    region: str | None = None,
    *,
    sheet: str | None = None,
    decimal: str | None = None,
    classes: Mapping[str, str] | None = None,
    value: str | None = None,
    by: str | None = None,
    **options: Any,
) -> dict[str, pd.DataFrame]:
    """Read every region and measure of a file.

    Parameters
    ----------
    path, region, sheet, decimal, classes, value, **options
        As for `read_survey`.
    by : str, optional
        A further column, such as that of age groups, each of whose values gives a series.

    Returns
    -------
    dict of str to pandas.DataFrame
        Each series by name, as from `read_survey`.

    Warns
    -----
    TrustWarning
        If some series cannot be read, or have warnings of their own.

    Examples
    --------
    >>> list(eq.read_surveys(eq.bundled("data", "surveys", "spain_prevalence.csv")))
    ['spain_prevalence.csv']
    """
    download = _Download(path, sheet, decimal, classes, value)
    skipped: dict[str, str] = {}
    found = dict(download.surveys(_Request(region, **options), download.records, skipped, by))
    if not found:
        raise InputError(f"{download.name}: {next(iter(skipped.values()))}")
    if skipped:
        first, cause = next(iter(skipped.items()))
        warn(
            f"{len(skipped)} series could not be read: {listed(map(quoted, skipped), 8)}. In {quoted(first)}, {cause}"
        )
    if flagged := {
        name: survey.attrs["warnings"] for name, survey in found.items() if survey.attrs["warnings"]
    }:
        first, (cause, *_) = next(iter(flagged.items()))
        warn(
            f"{len(flagged)} series have warnings: {listed(map(quoted, flagged), 8)}. In {quoted(first)}, {cause}"
        )
    return found
