"""Overweight and obesity by year, from a file as its publisher gives it."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, TypeAlias

import pandas as pd

from epiuq.checks import InputError, as_count, check_choice, collect_warnings, listed, quoted, warn
from epiuq.tables.choose import Ambiguous, choose, with_measures
from epiuq.tables.records import read_records
from epiuq.tables.shares import UNITS, shares
from epiuq.tables.table import about_file

Files: TypeAlias = str | Path | Sequence[str | Path]


class _Source:
    def __init__(self, path: Files, sheet: str | None = None, decimal: str | None = None) -> None:
        paths = [Path(one) for one in ([path] if isinstance(path, str | Path) else path)]
        if not paths:
            raise InputError("no file was given")
        self.name, self.notes, parts = " and ".join(one.name for one in paths), [], []
        for one in paths:
            with about_file(one.name):
                records, notes = read_records(one, sheet, decimal)
            parts.append(records)
            self.notes += notes
        self.records = with_measures(pd.concat(parts, ignore_index=True))

    def survey(
        self,
        region: str | None = None,
        sex: str | None = None,
        measure: str | None = None,
        where: Mapping[str, object] | None = None,
        unit: str | None = None,
        includes_obesity: bool | None = None,
        exclude: Collection[int] = (),
    ) -> pd.DataFrame:
        if unit is not None:
            check_choice(unit, UNITS, "unit")
        if includes_obesity not in (None, True, False):
            raise InputError(f"includes_obesity must be true or false, got {quoted(includes_obesity)}")
        exclude = [
            as_count(year, "a year to exclude")
            for year in (exclude if pd.api.types.is_list_like(exclude) else [exclude])
        ]
        records, notes = choose(
            self.records[~self.records["year"].isin(exclude)], region, sex, measure, where or {}
        )
        with collect_warnings() as warnings:
            survey = shares(records, unit, includes_obesity, notes)
        notes += [f"left out: {listed(exclude)}"] if exclude else []
        name = records["region"].iloc[0] or region or ""
        survey.attrs = {
            "region": name,
            "notes": list(dict.fromkeys(self.notes + notes)),
            "warnings": warnings,
        }
        return survey

    def surveys(
        self, options: dict[str, Any], skipped: dict[str, str], name: str = ""
    ) -> Iterator[tuple[str, pd.DataFrame]]:
        try:
            survey = self.survey(**options)
            yield name or survey.attrs["region"] or self.name, survey
        except InputError as error:
            if (
                isinstance(error, Ambiguous)
                and error.argument in ("region", "measure")
                and options.get(error.argument) is None
            ):
                for choice in error.choices:
                    yield from self.surveys(
                        options | {error.argument: choice}, skipped, f"{name}, {choice}".lstrip(", ")
                    )
            else:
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
) -> pd.DataFrame:
    """Read one series from a file, or from several: `overweight` (BMI 25 to 30) and `obese` by year, as fractions.

    A column `sample_size` is added if the file has sample sizes or confidence limits. `region`, `sex`,
    `measure` and `where` (column to value) pick the series; totals are the default. `unit` and
    `includes_obesity` are needed only if an error asks for them. `.attrs["notes"]` tells how it was read.

    >>> eq.read_survey(eq.bundled("data", "surveys", "spain_prevalence.csv")).loc[2023].to_dict()
    {'overweight': 0.398, 'obese': 0.152}
    """
    source = _Source(path, sheet, decimal)
    with about_file(source.name):
        survey = source.survey(region, sex, measure, where, unit, includes_obesity, exclude)
    for message in survey.attrs["warnings"]:
        warn(message)
    return survey


def read_surveys(
    path: Files,
    region: str | None = None,
    *,
    sheet: str | None = None,
    decimal: str | None = None,
    **options: Any,
) -> dict[str, pd.DataFrame]:
    """Every region and measure of a file, by name, each as from `read_survey` with the same options.

    >>> list(eq.read_surveys(eq.bundled("data", "surveys", "spain_prevalence.csv")))
    ['spain_prevalence.csv']
    """
    source, skipped = _Source(path, sheet, decimal), dict[str, str]()
    found = dict(source.surveys(options | {"region": region}, skipped))
    if not found:
        raise InputError(f"{source.name}: {next(iter(skipped.values()))}")
    if skipped:
        first, cause = next(iter(skipped.items()))
        warn(
            f"{len(skipped)} series could not be read: {listed(map(quoted, skipped), 8)}. In {quoted(first)}, {cause}"
        )
    if flagged := [name for name, survey in found.items() if survey.attrs["warnings"]]:
        warn(
            f"{len(flagged)} series have breaks or shares that do not add up: {listed(map(quoted, flagged), 8)}"
        )
    return found
