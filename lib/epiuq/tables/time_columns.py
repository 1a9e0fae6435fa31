"""Where a grid of observations keeps its times: in one column, in several, or across the top."""

import functools
import itertools
import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from epiuq.checks import InputError, as_list, listed, quoted, warn
from epiuq.tables.cells import Cell, any_reading, as_text, is_period, unit_beside_year, year_of
from epiuq.tables.dates import numbers_in
from epiuq.tables.footnotes import set_aside_notes
from epiuq.tables.grid import Grid, each, where_true
from epiuq.tables.questions import choose, look_up
from epiuq.tables.sheets import HEADERS
from epiuq.tables.times import as_date, is_full_date, is_in_line, is_part_of_a_year, is_time
from epiuq.tables.vocabulary import fold, is_called

CALENDAR = ("year", "calendar_year", "month", "week", "day", "date")
TIME = "time"  # the columns that times in the header, and the numbers below them, become
VALUE = "value"
HEADER = "header"  # and the column of whatever else their headers say
_PART_IN_HEADER = re.compile(r"(?P<kind>[mqw])\d\d?")
_FEWEST_PARTS = {"m": 6, "q": 4, "w": 12}  # fewer may be compartments with such names
_LONGEST_TIME = 19  # characters, as in 2020-03-01T00:00:00
_MOST_LETTERS = 9  # as in September
_MOSTLY_CONSECUTIVE = 0.9  # of the steps between weeks; a few reports may be missing
_FEWEST = 4  # numbers whose order shows them to be the time; fewer are often in order by chance
_ROW_NUMBERS = re.compile(r"X|\.\.\.1|Unnamed: 0")  # what R and pandas call them on reading a file back
_COMPARED_DATES = 40
_MONTHS_DIFFER = pd.Timedelta(days=3)
_PART = re.compile(r"(W|Week )?\d\d?|[a-z]{3,9}", re.I)  # of a year, such as 7, W07 or July


def _stack(grid: Grid, times: dict[str, Any], how: str) -> None:
    """Turn the columns in `times` into one of values, beside one of their times and one of what else they say."""
    labels = grid.cells.drop(columns=list(times)).map(as_text)
    parts = [labels.assign(**{TIME: time, VALUE: grid.cells[name]}) for name, time in times.items()]
    if _repeats_a_time(times):
        parts = [part.assign(**{HEADER: _beside_time(grid, name)}) for part, name in zip(parts, times)]
    grid.cells = pd.concat(parts).astype(object)
    grid.notes.append(how)


def _repeats_a_time(times: dict[str, Any]) -> bool:
    labels = [time for time in times.values() if isinstance(time, str)]
    return len(set(labels)) < len(labels)


def _beside_time(grid: Grid, name: str) -> str:
    """Return what a header says apart from its time, as the n of "2012 (n)" does."""
    parts = [unit_beside_year(label) if is_period(label) else label for label in grid.levels[name]]
    return " ".join(filter(None, parts))


def _time_in_header(levels: tuple[str, ...], is_stated: bool) -> str:
    """Return the time that a column's header names, if any. Only a stated layout makes one of any number."""
    label = next(filter(is_period, levels), "")
    if unit := unit_beside_year(label):
        label = label.replace(unit, "").strip(" _,()[]")
    if label and len(label) <= _LONGEST_TIME and sum(map(str.isalpha, label)) <= _MOST_LETTERS:
        return label
    for label in levels if is_stated else ():
        numbers = re.findall(r"\d+(?:\.\d+)?", label)
        if is_time(label) or len(numbers) == 1:
            return label if is_time(label) else numbers[0]
    return ""


def _turn_parts_of_years_down(grid: Grid) -> bool:
    """Do the same for a table with a row for each year, and a column for each month, quarter or week."""
    kinds = {
        name: _PART_IN_HEADER.fullmatch(numbers_in(name) if name.strip(".").isalpha() else fold(name))
        for name in grid.cells
    }
    parts = {name: found["kind"] for name, found in kinds.items() if found}
    if len(set(parts.values())) != 1 or len(parts) < _FEWEST_PARTS[next(iter(parts.values()))]:
        return False
    candidates = [name for name in (*grid.called("year"), *grid.cells) if name not in parts]
    year = next((name for name in candidates if grid.is_mostly(name, _is_plain_year)), None)
    if year is None:
        return False
    set_aside_notes(grid, list(parts), has_time=where_true(grid.cells[year], _is_plain_year))
    years = each(grid.cells.pop(year), as_text)
    times = {name: years + f" {name}" for name in parts}
    _stack(grid, times, f"years read from {quoted(year)}, and their parts from the column names")
    return True


def _is_plain_year(cell: Cell) -> bool:
    return bool(year_of(cell)) and " " not in numbers_in(cell)


def turn_times_down(grid: Grid, time: Any) -> bool:
    """Give a table with a column for each time a row for each. Returns whether it was such a table."""
    is_stated = time == HEADERS and HEADERS not in grid.cells
    if time is not None and not is_stated:
        return False
    if _turn_parts_of_years_down(grid):
        return True
    labels = {name: _time_in_header(grid.levels[name], is_stated) for name in grid.cells}
    times = {name: label for name, label in labels.items() if label}
    if is_stated and not times:
        raise InputError(f"no header names a time: {listed(map(quoted, grid.cells))}")
    has_time_column = any(grid.is_mostly(name, is_time) for name in grid.called(*CALENDAR, "time"))
    if not is_stated and (len(set(times.values())) < 2 or has_time_column):
        return False
    set_aside_notes(grid, list(times))
    _stack(grid, times, "times read from the column names")
    return True


def _counts_through(grid: Grid, columns: Sequence[str]) -> bool:
    """Tell whether the last column counts up and starts again: as weeks or months in a year, or days in a month."""
    rows = np.unique(grid.cells[list(columns)].map(any_reading).dropna().to_numpy(float), axis=0)
    parts = rows[:, -1]
    is_new = np.diff(rows[:, :-1], axis=0).any(axis=1)
    restarts = np.isin(parts[:-1], (12, 52, 53) if len(columns) == 2 else range(28, 32)) & (parts[1:] == 1)
    steps = np.diff(parts)[~is_new]
    is_steady = steps.size > 1 and (steps == 1).mean() >= _MOSTLY_CONSECUTIVE
    return bool(is_steady and restarts[is_new].all() and (len(columns) == 2 or is_new.any()))


def _calendar_columns(grid: Grid) -> list[str]:
    """Return a year's column with a month's and a day's, or with a week's or a month's; else an empty list."""
    numeric = [name for name in grid.cells if grid.holds_numbers(name)]
    years = [name for name in numeric if is_called(name, "calendar_year")]
    parts = [name for name in grid.cells if grid.is_mostly(name, lambda cell: _PART.fullmatch(as_text(cell)))]
    for kinds in (("month", "day"), ("week",), ("month",)):
        found = [[name for name in parts if is_called(name, kind)] for kind in kinds]
        if years and all(found):
            return [years[0], *(names[0] for names in found)]
    years = years or [name for name in numeric if grid.is_mostly(name, year_of)]
    finer = [*itertools.pairwise(parts), *itertools.pairwise(parts[::-1]), *zip(parts)]
    return next(([year, *own] for year in years for own in finer if _counts_through(grid, [year, *own])), [])


def _column_of_dates(grid: Grid, dated: list[str]) -> str:
    """Choose among columns of dates. The first will do if it is called the date, or if all keep in step with it."""
    first, *others = dated = list(dict.fromkeys(dated))
    if not others or [name for name in dated if is_called(name, *CALENDAR)] == [first]:
        return first
    sample = grid.cells[dated].head(_COMPARED_DATES).map(as_text)
    for dayfirst in (False, True):
        dates = sample.map(functools.partial(as_date, dayfirst=dayfirst)).apply(pd.to_datetime).dropna()
        gaps = dates[others].sub(dates[first], axis=0)
        if len(dates) and ((gaps.max() - gaps.min()) <= _MONTHS_DIFFER).all():  # as the ends of periods do
            return first
    raise choose("columns of dates", "time", sorted(dated, key=lambda name: -grid.cells[name].nunique()))


def _beside_row_numbers(grid: Grid, in_line: dict[str, pd.Index]) -> list[str]:
    """Return the column of times, if a first one without a name only numbers the rows."""
    first = grid.cells.columns[0]
    rivals = [
        name for name in grid.cells.columns[1:-1] if name in in_line and in_line[name].is_monotonic_increasing
    ]
    if first not in in_line or not (grid.is_unnamed(first) or _ROW_NUMBERS.fullmatch(first)) or not rivals:
        return []
    numbers = in_line[first]
    times = in_line[rivals[0]]
    may_number_rows = len(numbers) > 1 and numbers[0] in (0, 1) and not (numbers % 1).any()
    if not may_number_rows or len(times) != len(numbers):
        return []
    steps = np.diff(times) / np.diff(numbers)
    if np.allclose(steps, steps[0]):
        return rivals[:1]
    warn(
        f"the first column has no name, and is taken for the time. If it only numbers the rows, pass "
        f"time={rivals[0]!r}, and otherwise time={first!r}"
    )
    return []


def time_columns(grid: Grid, time: str | Sequence[str] | None) -> list[str]:
    """Find the columns of times. Dates and weeks count before numbers, whatever their names and places."""
    if time is not None:
        return [look_up(name, grid.cells, "time column", "time") for name in as_list(time)]
    # A capital T is more often a compartment than the time.
    named = [name for name in grid.called("time", *CALENDAR) if name != "T"]
    if named and is_called(named[0], "time"):
        return [named[0]]
    varying = [name for name in (*named, *grid.cells) if grid.cells[name].nunique() > 1]
    if dated := [name for name in varying if grid.is_mostly(name, is_full_date)]:
        return [_column_of_dates(grid, dated)]
    if found := _calendar_columns(grid):
        return found
    if coarser := [name for name in varying if grid.is_mostly(name, is_part_of_a_year)] + named:
        return [max(coarser, key=lambda name: grid.cells[name].nunique())]
    numbers = [name for name in grid.cells if grid.is_mostly(name, is_time)]
    distinct = {name: pd.Index(map(any_reading, grid.texts(name))).dropna() for name in numbers}
    in_line = {
        name: own for name, own in distinct.items() if len(grid.texts(name)) >= _FEWEST and is_in_line(own)
    }
    return [*_beside_row_numbers(grid, in_line), *in_line, *numbers, *grid.cells][:1]
