"""Where a grid of observations keeps its times: in one column, in several, or across the top."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from epiuq.tables.cells import Cell, any_reading, as_text, is_period, year_of
from epiuq.tables.footnotes import set_aside_notes
from epiuq.tables.grid import Grid
from epiuq.tables.questions import as_list, look_up
from epiuq.tables.times import is_full_date, is_time, year_and_part
from epiuq.tables.vocabulary import is_called

CALENDAR = ("year", "calendar_year", "month", "week", "day", "date")
TIME = "time"  # the columns that times in the header, and the numbers below them, become
VALUE = "value"
_LONGEST_TIME = 19  # characters, as in 2020-03-01T00:00:00
_MOST_LETTERS = 9  # as in September
_MOSTLY_CONSECUTIVE = 0.9  # of the steps between weeks; a few reports may be missing
_PART = re.compile(r"(W|Week )?\d\d?|[a-z]{3,9}", re.I)  # of a year, such as 7, W07 or July


def turn_times_down(grid: Grid) -> bool:
    """Give a table with a column for each time a row for each. Returns whether it was such a table."""
    periods = {name: next(filter(is_period, grid.levels[name]), "") for name in grid.cells}
    short = {name: label for name, label in periods.items() if 0 < len(label) <= _LONGEST_TIME}
    times = {name: label for name, label in short.items() if sum(map(str.isalpha, label)) <= _MOST_LETTERS}
    has_time_column = any(grid.is_mostly(name, is_time) for name in grid.called(*CALENDAR, "time"))
    if len(set(times.values())) < 2 or has_time_column:
        return False
    set_aside_notes(grid, list(times))
    labels = grid.cells.drop(columns=list(times)).map(as_text)
    parts = [labels.assign(**{TIME: time, VALUE: grid.cells[name]}) for name, time in times.items()]
    grid.cells = pd.concat(parts).astype(object)
    grid.notes.append("times read from the column names")
    return True


def _is_week_or_month(cell: Cell) -> bool:
    return bool(year_and_part(cell)) and not as_text(cell).isdecimal()  # 201912 may as well be a count


def _counts_through(grid: Grid, year: str, part: str) -> bool:
    """Tell whether a column counts up within each year as weeks and months do, and starts again in the next."""
    pairs = grid.cells[[year, part]].map(any_reading).dropna()
    years, parts = np.unique(pairs.to_numpy(float), axis=0).T
    is_new_year = np.diff(years) != 0
    restarts = np.isin(parts[:-1], (12, 52, 53)) & (parts[1:] == 1)
    steps = np.diff(parts)[~is_new_year]
    return steps.size > 1 and restarts[is_new_year].all() and (steps == 1).mean() >= _MOSTLY_CONSECUTIVE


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
    pairs = ([year, part] for year in years for part in parts if _counts_through(grid, year, part))
    return next(pairs, [])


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
        return dated[:1]
    if several := _calendar_columns(grid):
        return several
    if coarser := [name for name in varying if grid.is_mostly(name, _is_week_or_month)] + named:
        return [max(coarser, key=lambda name: grid.cells[name].nunique())]
    return [next((name for name in grid.cells if grid.is_mostly(name, is_time)), grid.cells.columns[0])]
