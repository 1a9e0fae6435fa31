"""Where a survey's grid keeps its years, its weight classes and its values."""

import re
from typing import Any, NoReturn

import numpy as np

from epiuq.checks import InputError, listed, quoted
from epiuq.survey.reading.bands import Bmi
from epiuq.survey.reading.labels import Classes, is_total, names_a_sex, sex_of, statistic
from epiuq.survey.reading.request import Request
from epiuq.tables.cells import (
    any_reading,
    as_text,
    is_missing,
    is_numeric,
    is_period,
    readings,
    unit_beside_year,
    year_of,
)
from epiuq.tables.grid import Grid, each
from epiuq.tables.questions import Question, look_up
from epiuq.tables.sheets import HEADERS
from epiuq.tables.vocabulary import fold, is_called, matching, mentions, words

_MOST_CLASSES = 10  # labels in a column that may name weight classes
_STEM = 4  # letters that the names of a value and its limits share
_LEAST_MERGED = 1 / 3  # of a column's cells are blank if it has merged ones, which span two rows or more


def _year_column(grid: Grid, time: str | None) -> str | None:
    """Find the column of years, or return None if they run across the top."""
    if time == HEADERS and HEADERS not in grid.cells:
        if not any(year_of(label) for name in grid.cells for label in grid.levels[name]):
            raise InputError(f"no header names a year: {listed(map(quoted, grid.cells))}")
        return None
    if time:
        return look_up(time, grid.cells, "time column", "time")
    labels = (label for name in grid.cells if grid.holds_numbers(name) for label in grid.levels[name])
    years_across = set(filter(None, map(year_of, labels)))
    named = grid.called("year") + grid.called("time", "date")
    others = [name for name in grid.cells if not statistic(name) and not is_called(name, "remark")]
    candidates = named if len(years_across) > 1 else named + others
    found = [name for name in candidates if grid.is_mostly(name, is_period)]

    def is_likely(name: str) -> bool:
        """A date of publication has the same year in every row, so it comes last."""
        return is_called(name, "year") or len(set(map(year_of, grid.texts(name)))) > 1

    if found:
        return max(found, key=is_likely)
    if years_across:
        return None
    if named:
        return named[0]
    cause = f"no column of years among {listed(grid.cells)}; name it with `time`"
    likeliest = max(grid.cells, key=lambda name: sum(map(is_period, grid.texts(name))))
    raise Question(cause, time=likeliest)


def _central(grid: Grid, names: list[str]) -> list[str]:
    """Return the one of three columns that always lies between the other two; failing that, all three."""
    table = np.array([each(grid.cells[name], any_reading) for name in names], float)
    table = table[:, np.isfinite(table).all(axis=0)]
    order = np.argsort(table.sum(axis=1))
    is_nested = table.size and (np.diff(table[order], axis=0) >= 0).all()
    return [names[order[1]]] if is_nested else names


def _value_columns(grid: Grid, numeric: list[str], value: str | None) -> list[str]:
    """Choose the columns of values where no header names a class. Several are groups, such as men and women."""
    if value is not None:
        return [look_up(value, grid.cells, "column", "value")]
    spare = [name for name in numeric if not is_called(name, "identifier", "year", "region")]
    spare = [name for name in spare if not statistic(name)]
    spare = [name for name in spare if not grid.is_unnamed(name)] or spare
    if names_a_sex(spare):
        return [name for name in spare if names_a_sex([name]) or is_total(name)]
    called = (
        [name for name in spare if is_called(name, "value")]
        or [name for name in spare if mentions(words(name), "statistics.percent")]
        or [name for name in spare if mentions(words(name), "statistics.count")]
    )
    # Columns with the same numbers, as FactValueNumeric and Value have, count once.
    by_content = {str(each(grid.cells[name], readings).tolist()): name for name in reversed(called)}
    spare = list(by_content.values()) or spare
    spare.sort(key=grid.repeats_few_values)  # so that a question does not suggest a column of groups
    if not spare:
        cause = f"no column holds values; name one with `value`: {listed(map(quoted, grid.cells))}"
        measured = [name for name in numeric if not is_called(name, "identifier")]
        raise Question(cause, value=measured[-1]) if measured else InputError(cause)
    may_have_limits = len(spare) == 3 and len({fold(name)[:_STEM] for name in spare}) == 1
    return _central(grid, spare) if may_have_limits else spare


class Layout:
    """The roles of a grid's columns. Whatever the request states of them is final.

    `class_column` and `year_column` are None where the header, or for the class the `title`, has them.
    `companions` are the columns of limits and sizes, with their kind. `levels` are the headers without years.
    """

    def __init__(self, grid: Grid, request: Request) -> None:
        self.grid = grid
        self.request = request
        stated = request.weight_class
        self.classes = Classes({stated: stated} if stated else request.classes)
        self.year_column = _year_column(grid, request.time)
        self.others = [name for name in grid.cells if name != self.year_column]
        self.levels = {name: list(map(self._without_year, grid.levels[name])) for name in grid.cells}
        self.class_column: str | None = None
        self.title: str | None = None
        sample_size = request.sample_size and look_up(
            request.sample_size, grid.cells, "column", "sample_size"
        )
        self.numeric = [name for name in self.others if grid.holds_numbers(name) and name != sample_size]
        possible = [name for name in self.others if name in self.numeric or grid.is_blank(name)]
        if not self.year_column:
            self.numeric = possible = list(filter(self.year_in_header, possible))
            grid.notes.append("years read from the column names")
        self.values = self._find_values(possible)
        self._sort_the_rest({sample_size: "sample_size"} if sample_size else {})
        self._fill_merged_labels()

    def _sort_the_rest(self, stated: dict[str, str]) -> None:
        """Divide the other columns into companions, labels, and those that are of no use."""
        rest = [name for name in self.others if name not in (*self.values, *stated)]
        kinds = {name: self._companion(name) for name in rest}
        self.companions = {name: kind for name, kind in kinds.items() if kind} | stated
        rest = [name for name in rest if name not in self.companions]
        self.label_columns = list(filter(self._has_labels, rest))
        self._account_for([name for name in rest if name not in self.label_columns])

    @property
    def statement(self) -> dict[str, Any]:
        """Options that state this layout. They are empty if no single option would name the values."""
        time = self.year_column or HEADERS
        if self.request.classes or self.request.weight_class or self.request.value:
            return {"time": time}
        if self.year_column and len(self.values) == 1:
            return {"time": time, "value": self.values[0]}
        labels = (
            self.grid.texts(self.class_column)
            if self.class_column
            else map(self.class_in_header, self.values)
        )
        obese = [label for label in labels if label and self.classes.of(label) is Bmi.OBESE]
        return {"time": time, "classes": {"obese": obese[0]}} if obese else {}

    def _without_year(self, label: str) -> str:
        if self.year_column:
            return label
        is_only_a_year = is_period(label) and not self.classes.of(label)
        return unit_beside_year(label) if is_only_a_year else re.sub(r"(19|20)\d\d", "", label).strip(" _")

    def year_in_header(self, column: str) -> int | None:
        return next(filter(None, map(year_of, self.grid.levels[column])), None)

    def class_in_header(self, column: str) -> str | None:
        if self.request.weight_class:
            return None
        whole = " ".join(filter(None, self.levels[column]))
        labels = [*reversed(self.levels[column]), whole]
        return next((label for label in labels if self.classes.of(label, whole)), None)

    def _statistic(self, column: str) -> str | None:
        return statistic(" ".join(self.levels[column]))

    def _class_strength(self, column: str) -> tuple[int, int]:
        """Rank a column by the weight classes that it names. Among equals, words beat codes."""
        labels = [label for label in self.grid.texts(column) if self.classes.of(label, column)]
        return self.classes.count(labels, column), sum(map(len, labels))

    def _classes_in_headers(self) -> dict[str, str]:
        """Return the label of each column whose header names a class. A stated column of values stands alone."""
        plain = [name for name in self.others if not self._statistic(name) and not is_called(name, "remark")]
        named = [name for name in self.others if fold(name) in self.classes.given]
        labels = {name: self.class_in_header(name) for name in self.others if name in plain + named}
        in_header = {name: label for name, label in labels.items() if label}
        value = self.request.value
        if not value or not self.year_column:
            return in_header
        chosen = [name for name in in_header if matching(value, [name, *self.grid.levels[name]])]
        return in_header if chosen or not matching(value, self.grid.cells) else {}

    def _stated_among(self, columns: list[str]) -> list[str]:
        """Return those of some columns that `value` names, by their whole name or by one row of their header."""
        value = self.request.value
        return [
            name
            for name in columns
            if value and matching(value, [name, *self.levels[name], *self.grid.levels[name]])
        ]

    def _find_values(self, possible: list[str]) -> list[str]:
        """Find the weight classes in a column, the header or the title, and then the columns of values."""
        grid = self.grid
        in_header = self._classes_in_headers()
        with_values = [name for name in in_header if name in possible]
        across = self.classes.count([in_header[name] for name in with_values])
        of_text = [name for name in self.others if name not in self.numeric]
        best = max(of_text, key=self._class_strength, default="")
        names_a_column = any(fold(in_header[name]) in self.classes.given for name in with_values)
        if self.request.weight_class:
            self.title = self.request.weight_class
            grid.notes.append(f"every value is of the class {self.title}, as stated")
        elif best and not names_a_column and self.classes.count(grid.texts(best), best) > across:
            self.class_column = best
            grid.notes.append(f"long layout, with weight classes named in {quoted(best)}")
        elif in_header:
            found = with_values if across > 1 else list(in_header)
            return self._stated_among(found) or found
        else:
            self.title = self._class_in_text() or self._ask_for_class(of_text)
        if self.year_column:
            return _value_columns(grid, self.numeric, self.request.value)
        plain = [name for name in possible if not self._statistic(name)]
        return self._stated_among(possible) or plain or _value_columns(grid, [], self.request.value)

    def _label_in(self, line: str) -> str | None:
        """Return the user's label if a line of text has it, or else the line if it names a class."""
        given = [label for label in self.classes.given if label in fold(line)]
        return given[0] if given else line if self.classes.count([line]) else None

    def _class_in_text(self) -> str | None:
        """Find the class in the title line that is nearest to the table, or in a description beneath it."""
        grid = self.grid
        for label in filter(None, map(self._label_in, reversed(grid.prose))):
            grid.notes.append(f"the weight class is read from the title {quoted(label)}")
            return label
        described = [
            row
            for row in grid.description
            if is_called(str(row.cells[0]), "description") or self.classes.given
        ]
        labels = list(filter(None, (self._label_in(as_text(row.cells[-1])) for row in described)))
        if len(set(map(self.classes.of, labels))) != 1:
            return None
        grid.notes.append(f"the weight class is read from the description {quoted(labels[0])}")
        return labels[0]

    def _ask_for_class(self, of_text: list[str]) -> NoReturn:
        grid = self.grid
        values = _value_columns(grid, self.numeric, self.request.value) if self.year_column else []
        unexplained = [
            name for name in of_text if not is_called(name, "region", "stratum", "remark", "identifier")
        ]
        down = [texts for texts in map(grid.texts, unexplained) if 1 < len(texts) <= _MOST_CLASSES]
        down = [texts for texts in down if not any(map(sex_of, texts)) and not all(map(is_numeric, texts))]
        cause = (
            "nothing in it is called overweight or obese. If all its values are of one class, say which with "
            "`weight_class`. Otherwise, in `classes`, give its own label or column for obese, and for overweight or "
            f"excess_weight if it has one. Its labels are {listed(map(quoted, grid.labels(most=12)))}"
        )
        # The heaviest class tends to come last, among several columns of values or else down a column.
        candidates = down[-1] if down and len(values) <= 1 else values
        if candidates and not names_a_sex(candidates):
            raise Question(cause, classes={"obese": candidates[-1]})
        raise Question(cause, weight_class="obese")

    def _companion(self, column: str) -> str | None:
        """Tell which limit or size a column holds. Limits at another level than 95% are of no use."""
        kind = "total" if fold(column) == "total" else self._statistic(column)
        is_readable = column in self.numeric or kind == "interval"
        if (
            kind and kind != "interval" and self.request.states_the_layout
        ):  # a bad cell must then stop nothing
            is_readable &= all(is_numeric(cell) or is_missing(cell) for cell in self.grid.texts(column))
        has_other_level = re.search(r"(?<!\d)(99[._]\d|9[09] ?%)", column)
        return kind if is_readable and not has_other_level else None

    def _has_labels(self, column: str) -> bool:
        grid = self.grid
        if not grid.holds_numbers(column) or is_called(column, "remark") or grid.repeats_few_values(column):
            return True
        is_measured = grid.has_decimals(column) and 2 * len(grid.texts(column)) > len(grid.cells)
        return is_called(column, "region", "stratum") and not is_measured

    def _account_for(self, unused: list[str]) -> None:
        if unused:
            self.grid.notes.append(f"columns of other numbers set aside: {listed(unused)}")
        labels = [name for name in self.label_columns if name != self.class_column]
        if labels:
            self.grid.notes.append(f"columns read as labels and remarks: {listed(labels)}")
        if self.year_column:
            values = listed(map(quoted, self.values), 12)
            self.grid.notes.append(f"years from {quoted(self.year_column)}, values from {values}")

    def _fill_merged_labels(self) -> None:
        """Copy a merged cell's label down its rows, unless the blanks stand for totals and would then repeat."""
        cells = self.grid.cells
        has_value = np.any([cells[name] != "" for name in self.values], axis=0)
        labels = [name for name in self.label_columns if not is_called(name, "remark")]
        keys = [name for name in cells if name in (self.year_column, *labels)]
        body = cells.loc[has_value, keys]
        blank = body == ""
        is_ever_repeated = ((body == body.shift()) & ~blank).any()
        looks_merged = blank.any() & ~blank.head(1).any() & ~is_ever_repeated
        if self.year_column and blank[self.year_column].mean() < _LEAST_MERGED:
            looks_merged[self.year_column] = False  # a row of totals has no year either
        before_values = cells.columns[: cells.columns.get_loc(self.values[0])]
        merged = [name for name in keys if looks_merged[name] and name in before_values]
        while merged:
            filled = body.assign(**{name: body[name].mask(blank[name]).ffill() for name in merged})
            if not filled.duplicated().any():
                cells.loc[has_value, merged] = filled[merged]
                self.grid.notes.append(f"blank cells in {listed(merged)} take the label above them")
                return
            merged.pop()
