"""From all the records of a file to those of one series."""

from collections.abc import Iterable, Mapping

import pandas as pd

from epiuq.checks import InputError, check_choice, listed, quoted, suggestion
from epiuq.tables import labels
from epiuq.tables.grid import fold
from epiuq.tables.records import GROUP, NEEDED

MEASURE = GROUP + "measure"


class Ambiguous(InputError):
    """The file holds several series, and `argument` would pick one of the `choices`."""

    def __init__(self, what: str, argument: str, choices: Iterable[str]) -> None:
        self.argument, self.choices = argument, sorted(set(choices))
        super().__init__(
            f"it has several {what}; choose with `{argument}`: {listed(map(quoted, self.choices), 250)}"
        )


def with_measures(records: pd.DataFrame) -> pd.DataFrame:
    """Add what tells labels of one class apart. A class with a single label goes with every measure."""
    found: dict[str, str | None] = {}
    for _, own in records.groupby("class")["label"]:
        apart = labels.qualifiers([fold(label) for label in own.unique()])
        found |= {label: apart[fold(label)] or "total" if len(apart) > 1 else None for label in own.unique()}
    return records.assign(**{MEASURE: records["label"].map(found)})


def _is(records: pd.DataFrame, column: str, wanted: Iterable[str]) -> pd.DataFrame:
    return records[records[column].isin(list(wanted)) | records[column].isna()]


def _values(records: pd.DataFrame, column: str) -> list[str]:
    return list(records[column].dropna().unique())


def _named(records: pd.DataFrame, column: str, name: object, what: str) -> pd.DataFrame:
    values = _values(records, column)
    if not (
        found := [value for value in values if fold(value).replace("-", " ") == fold(name).replace("-", " ")]
    ):
        raise InputError(f"it has no {what} {quoted(name)}. {suggestion(name, sorted(filter(None, values)))}")
    return _is(records, column, found)


def _holding(records: pd.DataFrame, groups: list[str], label: str, default: str) -> str:
    """The first column that has the label."""
    return next((column for column in groups if fold(label) in map(fold, _values(records, column))), default)


def _region(records: pd.DataFrame, region: str | None, groups: list[str]) -> pd.DataFrame:
    regions = _values(records, "region")
    if region is None:
        if len(set(map(fold, regions))) > 1:
            raise Ambiguous("regions", "region", regions)
        return records
    names = {
        name for name, aliases in set(zip(records["region"], records["aliases"])) if fold(region) in aliases
    }
    if names:
        return _is(records, "region", names)
    # A column of regions may have any name.
    return _named(records, _holding(records, groups, region, "region"), region, "region")


def _sex(records: pd.DataFrame, sex: str, groups: list[str]) -> pd.DataFrame:
    wanted = labels.sex_of(sex) or fold(sex)
    for column in groups:
        values = _values(records, column)
        about_sex = "sex" in fold(column) or labels.names_a_sex(values)
        if about_sex and (
            found := [value for value in values if (labels.sex_of(value) or fold(value)) == wanted]
        ):
            return _is(records, column, found)
    raise InputError(f"it has no rows for the sex {quoted(sex)}")


def _complete_measures(records: pd.DataFrame) -> list[str]:
    """Those that give both obesity and overweight."""
    classes = {m: NEEDED.intersection(_is(records, MEASURE, [m])["class"]) for m in _values(records, MEASURE)}
    return [measure for measure, found in classes.items() if "obese" in found and len(found) > 1]


def _ambiguity(column: str, values: list[str]) -> Ambiguous:
    name = column.removeprefix(GROUP)
    if labels.names_a_sex(values) or fold(name) in ("sex", "sexo"):
        return Ambiguous("sexes", "sex", values)
    if column == MEASURE or fold(name) in ("measure", "medida"):
        return Ambiguous("measures", "measure", values)
    return Ambiguous(f"groups in the column {quoted(name)}", "where", values)


def choose(
    records: pd.DataFrame,
    region: str | None,
    sex: str | None,
    measure: str | None,
    where: Mapping[str, object],
) -> tuple[pd.DataFrame, list[str]]:
    """One series and a note for each choice. Where a group has a total, the total is the default."""
    groups = [column for column in records if column.startswith(GROUP)]
    records, notes = _region(records, region, groups), []
    by_name = {fold(column.removeprefix(GROUP)): column for column in reversed(groups)}
    for name, value in where.items():
        check_choice(fold(name), by_name, "column in `where`:")
        records = _named(records, by_name[fold(name)], value, name)
    if sex is not None:
        records = _sex(records, sex, groups)
    if measure is not None:
        records = _named(records, _holding(records, groups, measure, MEASURE), measure, "measure")
    records = _is(records, MEASURE, _complete_measures(records) or _values(records, MEASURE))

    for column in groups:
        values = _values(records, column)
        if len(values) > 1 and len(totals := [value for value in values if labels.is_total(value)]) == 1:
            records = _is(records, column, totals)
            notes.append(f"{column.removeprefix(GROUP)}: {quoted(totals[0])} taken")
    # Of the columns that say the same thing, the one in words comes first.
    groups.sort(key=lambda column: -max(map(len, _values(records, column)), default=0))
    repeated = records[records.duplicated(["year", "class"], keep=False)]
    for column in groups:
        values = _values(records, column)
        stratum = column == MEASURE or labels.is_stratum(column.removeprefix(GROUP), values)
        if len(values) > 1 and (stratum or (repeated.groupby(["year", "class"])[column].nunique() > 1).any()):
            raise _ambiguity(column, values)
        if stratum and any(values) and not labels.is_total(values[0]):
            notes.append(f"{column.removeprefix(GROUP)}: {quoted(values[0])}")
    if len(repeated):
        lines = repeated.loc[repeated["year"] == (year := repeated["year"].iloc[0]), "line"].unique()
        raise InputError(
            f"the year {year} is repeated, on lines {listed(sorted(lines), 8)}; "
            f"keep one row, or leave the year out with `exclude`"
        )
    return records, notes
