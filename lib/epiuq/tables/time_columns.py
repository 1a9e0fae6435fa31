"""Where a grid of observations keeps its times: in one column, in several, or across the top."""

from collections.abc import Sequence

import pandas as pd

from epiuq.checks import check_choice
from epiuq.tables.cells import Cell, as_text, is_numeric, is_period
from epiuq.tables.footnotes import set_aside_notes
from epiuq.tables.grid import Grid
from epiuq.tables.times import is_full_date, is_time
from epiuq.tables.vocabulary import is_called

CALENDAR = ("year", "calendar_year", "month", "week", "day", "date")
TIME = "time"  # the columns that times in the header, and the numbers below them, become
VALUE = "value"
_LONGEST_TIME = 19  # characters, as in 2020-03-01T00:00:00
_MOST_LETTERS = 9  # as in September


def _time_in_header(grid: Grid, column: str) -> str | None:
    label = next(filter(is_period, grid.levels[column]), "")
    is_plain = len(label) <= _LONGEST_TIME and sum(map(str.isalpha, label)) <= _MOST_LETTERS
    return label if label and is_plain else None


def turn_times_down(grid: Grid) -> bool:
    """Give a table with a column for each time a row for each. Returns whether it was such a table."""
    times = {name: time for name in grid.cells if (time := _time_in_header(grid, name))}
    if len(set(times.values())) < 2:
        return False
    if any(grid.is_mostly(name, is_time) for name in grid.called(*CALENDAR, "time")):
        return False
    set_aside_notes(grid, list(times))
    labels = grid.cells.drop(columns=list(times)).map(as_text)
    parts = [labels.assign(**{TIME: time, VALUE: grid.cells[name]}) for name, time in times.items()]
    grid.cells = pd.concat(parts).astype(object)
    grid.notes.append("times read from the column names")
    return True


def _date_column(grid: Grid, named: list[str]) -> str | None:
    """Dates that nothing calls so do not count beside a first column of numbers, which is then the time."""
    first = grid.cells.columns[0]
    for name in (*named, *grid.cells):
        if grid.is_mostly(name, is_full_date) and grid.cells[name].nunique() > 1:
            return name if named or name == first or not grid.holds_numbers(first) else None
    return None


def _is_part_of_a_year(cell: Cell) -> bool:
    return is_numeric(cell) and len(as_text(cell)) <= 2


def _calendar_columns(grid: Grid) -> list[str]:
    """A year's with a month's and a day's, or with a week's or a month's; empty if there are none."""
    numeric = [name for name in grid.cells if grid.holds_numbers(name)]
    for kinds in (("month", "day"), ("week",), ("month",)):
        found = [[name for name in numeric if is_called(name, kind)] for kind in ("calendar_year", *kinds)]
        if all(found):
            year, part, *day = (names[0] for names in found)
            if grid.is_mostly(part, _is_part_of_a_year):
                return [year, part, *day]
    return []


def time_columns(grid: Grid, time: str | Sequence[str] | None) -> list[str]:
    """`time` is the user's word for them."""
    if time is not None:
        names = [time] if isinstance(time, str) else list(time)
        for name in names:
            check_choice(name, grid.cells, "time column")
        return names
    # A capital T is more often a compartment than the time.
    named = [name for name in grid.called("time", *CALENDAR) if name != "T"]
    if named and is_called(named[0], "time"):
        return [named[0]]
    if dated := _date_column(grid, named):
        return [dated]
    if several := _calendar_columns(grid):
        return several
    if named:
        return [max(named, key=lambda name: grid.cells[name].nunique())]
    return [next((name for name in grid.cells if grid.is_mostly(name, is_time)), grid.cells.columns[0])]
