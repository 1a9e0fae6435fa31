"""From all the records of a file to those of one series."""

import re
from collections.abc import Mapping
from typing import Any

import pandas as pd

from epiuq.checks import Array, listed, quoted, warn
from epiuq.survey.reading.bands import Bmi, recipes
from epiuq.survey.reading.labels import is_total, names_a_sex, sex_of
from epiuq.survey.reading.records import GROUP
from epiuq.survey.reading.request import Request
from epiuq.tables.cells import is_missing, is_numeric
from epiuq.tables.grid import each, on_lines, where_true
from epiuq.tables.questions import Loss, Question, choose, column_in_where, look_up
from epiuq.tables.vocabulary import fold, is_called, matching, mentions

MEASURE = GROUP + "measure of the label"
_ASKED = "asked for"
_SLOT = ["year", "weight", "statistic"]  # one series has one number in each


def with_measures(records: pd.DataFrame) -> pd.DataFrame:
    """Add what tells labels of one class apart, such as "measured". A class with one label goes with them all."""
    found = {}
    values = records[records["statistic"] == "value"].drop_duplicates("label")
    for _, labels in values.groupby("weight", sort=False)["label"]:
        own_words = {label: re.findall(r"[\w+-]+|%", fold(label)) for label in labels}
        shared = set.intersection(*map(set, own_words.values()))
        for label in labels if labels.map(fold).nunique() > 1 else []:
            found[label] = " ".join(word for word in own_words[label] if word not in shared) or "total"
    return records.assign(**{MEASURE: each(records["label"], found.get)})


def _name(column: str) -> str:
    return "measure" if column == MEASURE else column.removeprefix(GROUP)


class Choice:
    """Narrows the records down, with a note for each step. `groups` holds the labels that describe the series.

    `statement` has the options that would state the layout as it was read. It is None if the user has stated it,
    and a column then matters only if a year is repeated without it.
    """

    def __init__(
        self, records: pd.DataFrame, rows_by_region: Mapping[str, Array], statement: Mapping[str, Any] | None
    ) -> None:
        self.records = records
        self.excluded: list[int] = []
        self._statement = statement
        self._rows_by_region = rows_by_region
        self._values: dict[tuple[str, int], list[str]] = {}
        self.columns = [column for column in records if column.startswith(GROUP)]
        self.by_name = {_name(column): column for column in reversed(self.columns)}  # as the user knows them
        self.notes: list[str] = []
        self.groups: dict[str, str] = {}

    def values(self, column: str) -> list[str]:
        key = column, len(self.records)  # records are only ever taken away
        if key not in self._values:
            self._values[key] = [label for label in self.records[column].unique() if isinstance(label, str)]
        return list(self._values[key])

    def keep(self, column: str, wanted: list[str], reason: str = _ASKED) -> None:
        is_kept = self.records[column].isin(wanted) | self.records[column].isna()
        self._keep_rows(is_kept.to_numpy().nonzero()[0], column, wanted, reason)

    def _keep_rows(self, rows: Array, column: str, wanted: list[str], reason: str) -> None:
        others = len(self.records) - len(rows)
        if others:
            labels = listed(map(quoted, wanted), 4)
            note = f"{_name(column)}: {labels} {reason}; {others:,} other cells set aside"
            self.notes.append(Loss(note) if reason == _ASKED else note)
            self.records = self.records.take(rows)

    def keep_named(self, column: str, name: object, argument: str, key: str | None = None) -> None:
        """Keep the group that an argument names. `key` is the column's name, if the argument is `where`."""
        label = look_up(name, sorted(self.values(column)), key or argument, argument, key)
        self.keep(column, matching(name, self.values(column)))
        if argument != "region":
            self.groups[_name(column)] = label

    def _holding(self, label: str) -> list[str]:
        return [column for column in self.columns if matching(label, self.values(column))]

    def _keep_region(self, region: str) -> None:
        """Keep a region by its name, or else its code. Failing those, a column of regions may have any name."""
        if isinstance(region, str) and region in self._rows_by_region:  # without a pass over all the records
            self._keep_rows(self._rows_by_region[region], "region", [region], _ASKED)
            return
        holding = [] if matching(region, self.values("region")) else self._holding(region)
        of_codes = [column for column in holding if is_called(_name(column), "region")]
        for column in of_codes or holding[:1] or ["region"]:
            self.keep_named(column, region, "region")

    def _ask_for_region(self) -> Question:
        """Offer first the region that has the most values."""
        has_value = ~where_true(self.records["cell"], is_missing)
        filled = self.records.loc[has_value, "region"].value_counts()
        regions = sorted(self.values("region"), key=lambda name: -filled.get(name, 0))
        return choose("regions", "region", regions)

    def _leave_out(self, years: list[int]) -> None:
        left_out = self.records["year"].isin(years)
        if left_out.any():
            self.excluded = sorted(set(map(int, self.records["year"][left_out])))
            lines = on_lines(self.records["line"][left_out])
            share = f"{self.records['line'][left_out].nunique():,} of {self.records['line'].nunique():,} rows"
            self.notes.append(Loss(f"left out: {listed(self.excluded)}, on {lines} ({share})"))
            self.records = self.records[~left_out]

    def narrow(self, request: Request, wants_each_region: bool) -> None:
        """Keep what the user has asked for."""
        if request.region is not None:
            self._keep_region(request.region)
        elif len(self._rows_by_region) > 1:
            is_one_series = self._statement is None and not wants_each_region and self._repeated().empty
            if not is_one_series:
                raise self._ask_for_region()
        self._leave_out(request.excluded_years)
        by = request.by and self.by_name[look_up(request.by, self.by_name, "column", "by")]
        if by and self.values(by) and request.by not in request.where:  # even if the column has a total
            raise choose("groups", "where", self.values(by), key=request.by)
        for name, value in request.where.items():
            column = self.by_name[column_in_where(name, value, self.by_name)]
            self.keep_named(column, value, "where", name)
        if request.sex is not None:
            self._keep_sex(request.sex)
        if request.measure is not None:
            column = next(iter(self._holding(request.measure)), MEASURE)
            self.keep_named(column, request.measure, "measure")

    def _keep_sex(self, sex: str) -> None:
        """Keep one sex. Of "Female" and "Female: 20-34 years", the word women stands for the first."""
        for column in self.columns:  # rows of other indicators may have labels that no prevalence has
            values = list(self.records.loc[self.records["statistic"] == "value", column].dropna().unique())
            alike = [value for value in values if sex_of(sex) and sex_of(value or "total") == sex_of(sex)]
            plain = [value for value in alike if len(value.split()) == 1]
            found = matching(sex, values) or plain or alike
            if found and ("sex" in fold(column) or names_a_sex(values)):
                self.keep(column, found)
                self.groups["sex"] = found[0]
                return
        raise Question(f"it has no rows for the sex {quoted(sex)}", sex=None)

    def _is_complete(self, measure: str) -> bool:
        measured = self.records[self.records[MEASURE].isna() | (self.records[MEASURE] == measure)]
        classes = [Bmi.EVERYONE, *measured["weight"].dropna().unique()]
        return bool(recipes(Bmi.OBESE, *classes) and recipes(Bmi.OVERWEIGHT, *classes))

    def _is_stratum(self, column: str) -> bool:
        """Tell whether a column divides people into groups, which must never be mixed in one series."""
        return column == MEASURE or is_called(_name(column), "stratum") or names_a_sex(self.values(column))

    def _repeated(self) -> pd.DataFrame:
        slots = set(zip(*(self.records[name].tolist() for name in _SLOT)))
        if len(slots) == len(self.records):  # as in most series, and much the quicker to see
            return self.records.iloc[:0]
        values = self.records[(self.records["statistic"] == "value") & self.records["year"].notna()]
        return values[values.duplicated(_SLOT, keep=False)]

    def _divides(self, column: str) -> bool:
        """Tell whether the records that are left form several series by this column."""
        is_varied = len(self.values(column)) > 1
        if not is_varied or (self._is_stratum(column) and self._statement is not None):
            return is_varied
        repeated = self._repeated()
        return len(repeated.drop_duplicates([*_SLOT, column])) > len(repeated.drop_duplicates(_SLOT))

    def _default(self, column: str) -> str | None:
        """Return the label to take unasked: the one total, percentage or group of all adults, or else the blank."""
        values = self.values(column)
        totals = [value for value in values if is_total(value)]
        plainest = [value for value in totals if len(fold(value).split()) == 1]
        in_percent = [value for value in values if mentions(value, "statistics.percent")]
        has_children = any(mentions(value, "groups.not_adults") for value in values)
        all_adults = [value for value in values if mentions(value, "groups.all_adults") and not has_children]
        for candidates in (totals, plainest, in_percent, all_adults):
            if len(candidates) == 1:
                return candidates[0]
        has_groups = self._is_stratum(column) or len(values) > 2
        return "" if "" in values and has_groups else None

    def _take_defaults(self) -> None:
        complete = list(filter(self._is_complete, self.values(MEASURE)))
        if complete:
            self.keep(MEASURE, complete, "has both classes")
        # Each column gets two turns, as another's default may settle it. A blank is the total only if no
        # other column has one in words, so those come first.
        for column in sorted(self.columns * 2, key=lambda column: self._default(column) == ""):
            default = self._default(column) if self._divides(column) else None
            if default is not None:
                self.keep(column, [default], "taken as the default")

    def _obscurity(self, column: str) -> tuple[bool, int]:
        """Rank a column for a question. One in words is better to ask about than one in codes."""
        longest = max(map(len, self.values(column)), default=0)
        return is_called(_name(column), "identifier") or all(map(is_numeric, self.values(column))), -longest

    def _note_varying(self, column: str) -> None:
        values = self.values(column)
        note = (
            f"the column {quoted(_name(column))} differs between the years: {listed(map(quoted, values), 4)}"
        )
        self.notes.append(note)
        if not all(map(is_numeric, filter(None, values))):
            warn(f"{note}. They are read as one series, as the layout was stated")

    def _note_groups(self) -> None:
        for column in self.columns:
            values = self.values(column)
            is_group = self._is_stratum(column) or is_called(_name(column), "region")
            if is_group and len(values) > 1 and self._statement is None:
                self._note_varying(column)
                continue
            if not self._is_stratum(column):
                continue
            is_told = any(values) and not is_called(_name(column), "identifier")
            if is_told and values[0] not in self.groups.values():
                self.groups.setdefault(_name(column), values[0])
                self.notes.append(f"{_name(column)}: {quoted(values[0])}")

    def settle(self) -> None:
        """Take totals and percentages where nothing was asked for, and ask about what is then left."""
        self._take_defaults()
        for column in sorted(self.columns, key=self._obscurity):
            if self._divides(column):
                raise self._question(column)
        self._note_groups()
        repeated = self._repeated()
        if len(repeated):
            years = sorted(set(repeated["year"]))
            lines = sorted(repeated.loc[repeated["year"] == years[0], "line"].unique())
            cause = f"the year {years[0]} is repeated, on lines {listed(lines, 8)}; use `skip` or `exclude`"
            if 2 * len(years) <= self.records["year"].nunique() or len(lines) == 1:
                raise Question(cause, exclude=years)
            raise Question(cause, skip=repeated.loc[repeated.duplicated(_SLOT), "line"].unique().tolist())

    def _question(self, column: str) -> Question:
        years = self.records.groupby(column, sort=False)["year"].nunique()
        values = sorted(self.values(column), key=lambda value: -years[value])
        name = _name(column)
        keeps_few_years = 2 * years.max() < self.records["year"].nunique()
        if keeps_few_years and self._statement and self._repeated().empty:
            cause = (
                f"the column {quoted(name)} differs from year to year: {listed(map(quoted, values), 6)}. Choose a "
                f"group with `where`, or else state the layout, and all the years are read as one series"
            )
            return Question(cause, **self._statement)
        if (names_a_sex(values) or fold(name) in ("sex", "sexo")) and "sex" not in self.groups:
            return choose("sexes", "sex", values)
        if fold(name) in ("measure", "medida") and name not in self.groups:
            return choose("measures", "measure", values)
        if name == "header" and self.records["label"].nunique() > 1:
            return choose("columns of values", "value", values)
        return choose(f"groups in the column {quoted(name)}", "where", values, key=name)
