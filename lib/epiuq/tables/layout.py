"""Where a survey's grid keeps its years, its weight classes and its values."""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from epiuq.checks import InputError, check_choice, listed, quoted
from epiuq.tables.cells import as_text, is_missing, is_numeric, is_period, readings, year_of
from epiuq.tables.grid import Grid, each, where_true
from epiuq.tables.meaning import (
    OBESE,
    OVERWEIGHT,
    WeightClass,
    is_total,
    names_a_sex,
    statistic,
    weight_class,
)
from epiuq.tables.vocabulary import fold, is_called, mentions, words

SECTION = "section"  # the column for headings that stand in rows of their own
ADVICE = 'name them with `classes`, as in {"overweight": label, "obese": label}'


class Classes:
    """Reads labels by the user's own word, and otherwise by their meaning."""

    def __init__(self, given: Any) -> None:
        if not isinstance(given, Mapping):
            raise InputError(
                f"classes must map overweight and obese to the file's labels, got {quoted(given)}"
            )
        self.given: dict[str, WeightClass] = {}
        for name, label in given.items():
            check_choice(name, ("overweight", "obese"), "key in `classes`:")
            own = weight_class(str(label))
            keeps_its_meaning = name == "overweight" and own and own.is_certain and own.bands >= OVERWEIGHT
            stated = WeightClass(OBESE) if name == "obese" else WeightClass(OVERWEIGHT, is_certain=False)
            self.given[fold(label)] = own if own and keeps_its_meaning else stated

    def of(self, label: str, column: str = "") -> WeightClass | None:
        if fold(label) in self.given:
            return self.given[fold(label)]
        found = weight_class(label, mentions(words(column), "labels.bmi"))
        is_replaced = found and any(found.bands & stated.bands for stated in self.given.values())
        return None if is_replaced else found

    def strength(self, labels: list[str], column: str = "") -> tuple[int, int]:
        """How many classes with excess weight the labels name, and in how many letters: words beat codes."""
        found = {label: own for label in labels if (own := self.of(label, column))}
        return len({own.bands for own in found.values() if own.bands & (OVERWEIGHT | OBESE)}), sum(
            map(len, found)
        )


@dataclass
class Layout:
    """`class_column` and `year_column` are None where the header, or for the class the title, has them."""

    grid: Grid
    classes: Classes
    year_column: str | None = None
    class_column: str | None = None
    title: str = ""
    values: list[str] = field(default_factory=list)
    companions: dict[str, str] = field(default_factory=dict)  # columns of limits and sizes, with their kind

    def year_in_header(self, column: str) -> int | None:
        return next(filter(None, map(year_of, self.grid.levels[column])), None)

    def header_labels(self, column: str) -> list[str]:
        """The column's labels, less any year in them."""
        if self.year_column:
            return list(self.grid.levels[column])
        return ["" if is_period(label) and not self.classes.of(label) else re.sub(r"(19|20)\d\d", "", label).strip(" _")
                for label in self.grid.levels[column]]  # fmt: skip

    def class_in_header(self, column: str) -> str | None:
        labels = self.header_labels(column)
        whole = " ".join(filter(None, labels))
        return next((label for label in (*reversed(labels), whole) if self.classes.of(label, whole)), None)

    @property
    def label_columns(self) -> list[str]:
        grid = self.grid
        others = [
            name for name in grid.cells if name not in (self.year_column, *self.values, *self.companions)
        ]
        return [
            name
            for name in others
            if is_called(name, "region", "stratum", "remark") or not grid.holds_numbers(name)
        ]


def _year_column(grid: Grid) -> str | None:
    named = [*grid.called("year"), *grid.called("time", "date")]
    across = {
        year
        for name in grid.cells
        if grid.holds_numbers(name)
        for year in map(year_of, grid.levels[name])
        if year
    }
    unnamed = [name for name in grid.cells if not statistic(name) and not is_called(name, "remark")]
    for name in (*named, *(unnamed if len(across) < 2 else ())):
        if grid.share(name, is_period) > 0.5:
            return name
    if across:
        return None
    if not named:
        raise InputError(f"no column of years among {listed(grid.cells)}")
    return named[0]


def _add_sections(grid: Grid) -> None:
    """A heading alone in its row, such as "Men", belongs to the rows below it."""
    filled = grid.cells.to_numpy() != ""
    has_numbers = np.any([where_true(column, is_numeric) for _, column in grid.cells.items()], axis=0)
    is_heading = (filled.sum(axis=1) == 1) & ~has_numbers & np.append(has_numbers[1:], False)
    if is_heading.any() and SECTION not in grid.cells:
        headings = pd.Series(
            grid.cells.to_numpy()[np.arange(len(filled)), filled.argmax(axis=1)], grid.cells.index
        )
        grid.cells[SECTION] = headings.where(is_heading).ffill().fillna("").astype(object)
        grid.levels[SECTION] = (SECTION,)
        grid.prose += list(headings[is_heading])
        grid.set_aside(
            pd.Series(is_heading, grid.cells.index), f"headings, which make the column {SECTION!r}"
        )


def _central(grid: Grid, names: list[str]) -> list[str]:
    """Of three columns, the one that always lies between the other two."""
    table = np.array(
        [each(grid.cells[n], lambda c: next(iter(readings(c).values()), math.nan)) for n in names], float
    )
    table = table[:, np.isfinite(table).all(axis=0)]
    order = np.argsort(table.sum(axis=1))
    return (
        [names[order[1]]]
        if len(names) == 3 and table.size and (np.diff(table[order], axis=0) >= 0).all()
        else names
    )


def _value_columns(grid: Grid, numeric: list[str], value: str | None) -> list[str]:
    """Where the classes are not in the header. Several columns are groups, such as men and women."""
    if value is not None:
        by_name = {fold(name): name for name in grid.cells}
        check_choice(fold(value), by_name, "column in `value`:")
        return [by_name[fold(value)]]
    spare = [
        name
        for name in numeric
        if not statistic(name) and not is_called(name, "identifier", "year", "region")
    ]
    spare = [name for name in spare if not grid.is_unnamed(name)] or spare
    if names_a_sex(spare):
        return [name for name in spare if names_a_sex([name]) or is_total(name)]
    for is_value in (
        lambda name: is_called(name, "value"),
        lambda name: mentions(words(name), "statistics.percent"),
        lambda name: mentions(words(name), "statistics.count"),
    ):
        if found := list(filter(is_value, spare)):
            # FactValueNumeric and Value hold the same numbers.
            firsts = {
                tuple(each(grid.cells[name], lambda cell: str(readings(cell)))): name
                for name in reversed(found)
            }
            spare = list(firsts.values())
            break
    if not spare:
        raise InputError(f"no column holds values; name one with `value`: {listed(map(quoted, grid.cells))}")
    stems = [name for name in spare if all(fold(other)[:4] == fold(name)[:4] for other in spare)]
    return _central(grid, spare) if stems else spare


def _fill_merged_labels(layout: Layout) -> None:
    """A merged cell gives its label on its first row alone. A blank that means the total makes no repeats."""
    cells = layout.grid.cells
    has_value = np.any([~where_true(cells[name], lambda cell: cell == "") for name in layout.values], axis=0)
    keys = [
        name
        for name in cells
        if name in (layout.year_column, *layout.label_columns) and not is_called(name, "remark")
    ]
    body = cells.loc[has_value, keys]
    blank = body == ""
    is_merged = blank.any() & ~blank.head(1).any() & ~((body == body.shift()) & ~blank).any()
    merged = [
        name
        for name in keys
        if is_merged[name] and list(cells).index(name) < list(cells).index(layout.values[0])
    ]
    while merged:
        filled = body.assign(**{name: body[name].mask(blank[name]).ffill() for name in merged})
        if not filled.duplicated().any():
            cells.loc[has_value, merged] = filled[merged]
            layout.grid.notes.append(f"blank cells in {listed(merged)} take the label above them")
            return
        merged.pop()


def find_layout(grid: Grid, classes: Classes, value: str | None) -> Layout:
    _add_sections(grid)
    layout = Layout(grid, classes, _year_column(grid))
    others = [name for name in grid.cells if name != layout.year_column]
    numeric = [name for name in others if grid.holds_numbers(name)]
    could_be_values = [
        name for name in others if name in numeric or where_true(grid.cells[name], is_missing).all()
    ]
    if not layout.year_column:
        numeric = could_be_values = [name for name in could_be_values if layout.year_in_header(name)]
        grid.notes.append("years read from the column names")
    kinds = {name: statistic(" ".join(layout.header_labels(name))) for name in others}
    wide = [
        name
        for name in others
        if layout.class_in_header(name) and not kinds[name] and not is_called(name, "remark")
    ]
    texts = {name: list(map(as_text, grid.cells[name].unique())) for name in others if name not in numeric}
    strengths = {name: classes.strength(labels, name) for name, labels in texts.items()}
    long = max(strengths, key=strengths.__getitem__, default=None)
    in_header = classes.strength(
        [str(layout.class_in_header(name)) for name in wide if name in could_be_values]
    )
    if long and strengths[long][0] > in_header[0] - (in_header[0] == 1 < strengths[long][0]):
        layout.class_column = long
        grid.notes.append(f"long layout, with weight classes named in {quoted(long)}")
    elif wide:
        layout.values = [name for name in wide if name in could_be_values] if in_header[0] > 1 else wide
    else:
        layout.title = _class_in_title(grid, classes)
    if not layout.values:
        across = [name for name in could_be_values if not kinds[name]]
        layout.values = _value_columns(grid, numeric, value) if layout.year_column else across
    elif value is not None:
        layout.values = [
            name for name in layout.values if fold(value) in map(fold, grid.levels[name])
        ] or layout.values
    for name in others:
        is_denominator = fold(name) == "total" and name in numeric
        if (
            name not in layout.values
            and (kinds[name] or is_denominator)
            and (name in numeric or kinds[name] == "interval")
        ):
            layout.companions[name] = kinds[name] or "total"
    _fill_merged_labels(layout)
    return layout


def _class_in_title(grid: Grid, classes: Classes) -> str:
    """The last title line that names a class is the nearest to the table."""
    titles = [
        line
        for line in grid.prose
        if classes.strength([line])[0] or any(k in fold(line) for k in classes.given)
    ]
    if not titles:
        raise InputError(
            f"nothing in it is called overweight or obese; {ADVICE}. Its columns are {listed(grid.cells)}"
        )
    title = next((label for label in classes.given if label in fold(titles[-1])), titles[-1])
    grid.notes.append(f"the weight class is read from the title {quoted(title)}")
    return title
