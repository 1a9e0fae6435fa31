"""Where a grid of observations keeps its times: in one column, in several, or across the top."""

import itertools
import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from epiuq.checks import as_list
from epiuq.tables.cells import any_reading, as_text, is_period, year_of
from epiuq.tables.footnotes import set_aside_notes
from epiuq.tables.grid import Grid
from epiuq.tables.questions import look_up
from epiuq.tables.times import is_full_date, is_in_line, is_part_of_a_year, is_time
from epiuq.tables.vocabulary import is_called

CALENDAR = ("year", "calendar_year", "month", "week", "day", "date")
TIME = "time"  # the columns that times in the header, and the numbers below them, become
VALUE = "value"
_LONGEST_TIME = 19  # characters, as in 2020-03-01T00:00:00
_MOST_LETTERS = 9  # as in September
_MOSTLY_CONSECUTIVE = 0.9  # of the steps between weeks; a few reports may be missing
_FEWEST = 4  # numbers whose order shows them to be the time; fewer are often in order by chance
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


def time_columns(grid: Grid, time: str | Sequence[str] | None) -> list[str]:
    """Find the columns of times. Dates and weeks count before numbers, whatever their names and places."""
    if time is not None:
        return [look_up(name, grid.cells, "time column", "time") for name in as_list(time)]
    # A capital T is more often a compartment than the time.
    named = [name for name in grid.called("time", *CALENDAR) if name != "T"]
    if named and is_called(named[0], "time"):
        return [named[0]]
    varying = [name for name in (*named, *grid.cells) if grid.cells[name].nunique() > 1]
    dated = [name for name in varying if grid.is_mostly(name, is_full_date)]
    if found := dated[:1] or _calendar_columns(grid):
        return found
    if coarser := [name for name in varying if grid.is_mostly(name, is_part_of_a_year)] + named:
        return [max(coarser, key=lambda name: grid.cells[name].nunique())]
    numbers = [name for name in grid.cells if grid.is_mostly(name, is_time)]
    distinct = {name: pd.Index(map(any_reading, grid.texts(name))) for name in numbers}
    in_line = [name for name, own in distinct.items() if len(own) >= _FEWEST and is_in_line(own.dropna())]
    return [*in_line, *numbers, *grid.cells][:1]
