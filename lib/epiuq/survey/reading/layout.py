"""Where a survey's grid keeps its years, its weight classes and its values."""

import re
from typing import Any

import numpy as np

from epiuq.checks import listed, quoted
from epiuq.survey.reading.labels import Classes, is_total, names_a_sex, sex_of, statistic
from epiuq.tables.cells import any_reading, is_period, readings, year_of
from epiuq.tables.grid import Grid, each
from epiuq.tables.questions import Question, look_up
from epiuq.tables.vocabulary import fold, is_called, matching, mentions, words

_STEM = 4  # letters that the names of a value and its limits share
_LEAST_MERGED = 1 / 3  # of a column's cells are blank if it has merged ones, which span two rows or more


def _year_column(grid: Grid) -> str | None:
    """Find the column of years, or return None if they run across the top."""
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
    raise Question(cause, time=max(grid.cells, key=lambda name: sum(map(is_period, grid.texts(name)))))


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
        raise Question(cause, value=[*grid.cells, *numeric][-1])
    may_have_limits = len(spare) == 3 and len({fold(name)[:_STEM] for name in spare}) == 1
    return _central(grid, spare) if may_have_limits else spare


class Layout:
    """The roles of a grid's columns. `value`, `time` and `sample_size` name those that the user has chosen.

    `class_column` and `year_column` are None where the header, or for the class the `title`, has them.
    `companions` are the columns of limits and sizes, with their kind. `levels` are the headers without years.
    """

    def __init__(self, grid: Grid, classes: Classes, value: Any, time: Any, sample_size: Any) -> None:
        self.grid = grid
        self.classes = classes
        self.year_column = look_up(time, grid.cells, "time column", "time") if time else _year_column(grid)
        self.others = [name for name in grid.cells if name != self.year_column]
        self.levels = {name: list(map(self._without_year, grid.levels[name])) for name in grid.cells}
        sample_size = sample_size and look_up(sample_size, grid.cells, "column", "sample_size")
        self.numeric = [name for name in self.others if grid.holds_numbers(name) and name != sample_size]
        possible = [name for name in self.others if name in self.numeric or grid.is_blank(name)]
        if not self.year_column:
            self.numeric = possible = list(filter(self.year_in_header, possible))
            grid.notes.append("years read from the column names")
        self.class_column: str | None = None
        self.title: str | None = None
        self.values = self._find_values(possible, value)
        given = {sample_size: "sample_size"} if sample_size else {}
        rest = [name for name in self.others if name not in (*self.values, *given)]
        kinds = {name: self._companion(name) for name in rest}
        self.companions = {name: kind for name, kind in kinds.items() if kind} | given
        self.label_columns = [name for name in rest if name not in self.companions and self._has_labels(name)]
        self._account_for([name for name in rest if name not in (*self.companions, *self.label_columns)])
        self._fill_merged_labels()

    def _without_year(self, label: str) -> str:
        if self.year_column:
            return label
        is_only_a_year = is_period(label) and not self.classes.of(label)
        return "" if is_only_a_year else re.sub(r"(19|20)\d\d", "", label).strip(" _")

    def year_in_header(self, column: str) -> int | None:
        return next(filter(None, map(year_of, self.grid.levels[column])), None)

    def class_in_header(self, column: str) -> str | None:
        whole = " ".join(filter(None, self.levels[column]))
        labels = [*reversed(self.levels[column]), whole]
        return next((label for label in labels if self.classes.of(label, whole)), None)

    def _statistic(self, column: str) -> str | None:
        return statistic(" ".join(self.levels[column]))

    def _class_strength(self, column: str) -> tuple[int, int]:
        """Rank a column by the weight classes that it names. Among equals, words beat codes."""
        labels = [label for label in self.grid.texts(column) if self.classes.of(label, column)]
        return self.classes.count(labels, column), sum(map(len, labels))

    def _find_values(self, possible: list[str], value: str | None) -> list[str]:
        """Find the weight classes in a column, the header or the title, and then the columns of values."""
        grid = self.grid
        plain = [name for name in self.others if not self._statistic(name) and not is_called(name, "remark")]
        in_header = {name: label for name in plain if (label := self.class_in_header(name))}
        with_values = [name for name in in_header if name in possible]
        across = self.classes.count([in_header[name] for name in with_values])
        of_text = [name for name in self.others if name not in self.numeric]
        best = max(of_text, key=self._class_strength, default="")
        if best and self.classes.count(grid.texts(best), best) > across:
            self.class_column = best
            grid.notes.append(f"long layout, with weight classes named in {quoted(best)}")
        elif in_header:
            found = with_values if across > 1 else list(in_header)
            return [name for name in found if value and matching(value, grid.levels[name])] or found
        else:
            self.title = self._class_in_title(of_text)
        if self.year_column:
            return _value_columns(grid, self.numeric, value)
        return [name for name in possible if not self._statistic(name)] or _value_columns(grid, [], value)

    def _class_in_title(self, of_text: list[str]) -> str:
        """Find the weight class in the last title line that names one, which is the nearest to the table."""
        grid = self.grid
        for line in reversed(grid.prose):
            given = [label for label in self.classes.given if label in fold(line)]
            if given or self.classes.count([line]):
                title = given[0] if given else line
                grid.notes.append(f"the weight class is read from the title {quoted(title)}")
                return title
        # The heaviest class tends to come last, among several columns of values or else down a column.
        values = _value_columns(grid, self.numeric, None) if self.year_column else [grid.cells.columns[-1]]
        down = [grid.texts(name) for name in of_text if not is_called(name, "region", "stratum", "remark")]
        down = [texts for texts in down if len(texts) > 1 and not any(map(sex_of, texts))]
        candidates = down[-1] if down and len(values) == 1 else values
        labels = listed(map(quoted, grid.labels(most=12)))
        cause = "nothing in it is called overweight or obese; in `classes`, give its own label or column for"
        cause += f" obese, and for overweight or excess_weight if it has one. Its labels are {labels}"
        raise Question(cause, classes={"obese": candidates[-1]})

    def _companion(self, column: str) -> str | None:
        """Tell which limit or size a column holds. Limits at another level than 95% are of no use."""
        kind = "total" if fold(column) == "total" else self._statistic(column)
        is_readable = column in self.numeric or kind == "interval"
        return kind if is_readable and not re.search(r"(?<!\d)(99[._]\d|9[09] ?%)", column) else None

    def _has_labels(self, column: str) -> bool:
        is_group = is_called(column, "region", "stratum", "remark") or self.grid.repeats_few_values(column)
        return is_group or not self.grid.holds_numbers(column)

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
