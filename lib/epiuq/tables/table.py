"""Observations over time, from a file."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from epiuq.checks import InputError, as_number, check_choice, listed, quoted, suggestion
from epiuq.tables.cells import Cell, as_text, is_error, is_missing, is_numeric, is_period
from epiuq.tables.grid import Grid, about_file, bad_cell, each, notes_on, on_lines, where_true
from epiuq.tables.header import Source, name_of, read_grid
from epiuq.tables.sheets import as_cell
from epiuq.tables.times import Calendar, as_date, is_full_date, is_time, read_times
from epiuq.tables.vocabulary import fold, is_called

_CALENDAR = ("year", "calendar_year", "month", "week", "day", "date")
_ACROSS = "time"  # the column that times in the header become
_VALUE = "value"


def _comparable(cell: Cell) -> str:
    """The code 06 is the number 6."""
    return re.sub(r"^0+(?=\d)|(?<=\d)\.0$", "", fold(cell))


def _keep(grid: Grid, where: Mapping[str, object]) -> None:
    if not isinstance(where, Mapping):
        raise InputError(f"where must map columns to values, got {quoted(where)}")
    by_name = {fold(name): name for name in grid.cells}
    for name, value in where.items():
        if fold(name) not in by_name:
            raise InputError(f"unknown column in `where`: {quoted(name)}. {suggestion(name, grid.cells)}")
        column = grid.cells[by_name[fold(name)]]
        matches = each(column, _comparable) == _comparable(as_cell(value))
        if not matches.any():
            choices = sorted(map(as_text, column.unique()))
            raise InputError(
                f"the column {quoted(name)} has no {quoted(value)}. {suggestion(value, choices)}"
            )
        grid.set_aside(~matches, f"{name} is not {quoted(value)}")


def _turn_times_down(grid: Grid) -> bool:
    """Give a table with a column for each time a row for each. Returns whether it was such a table."""
    times = {name: next(filter(is_period, grid.levels[name]), None) for name in grid.cells}
    across = [
        name for name, time in times.items() if time and len(time) < 20 and sum(map(str.isalpha, time)) < 10
    ]
    if len(set(map(times.get, across))) < 2 or any(
        grid.share(name, is_time) > 0.5 for name in grid.called(*_CALENDAR, "time")
    ):
        return False
    grid.set_aside_notes(pd.Series(False, grid.cells.index), across, totals=False)
    labels = grid.cells.drop(columns=across).map(as_text)
    parts = [labels.assign(**{_ACROSS: times[name], _VALUE: grid.cells[name]}) for name in across]
    grid.cells = pd.concat(parts).astype(object)
    grid.notes.append("times read from the column names")
    return True


def _time_columns(grid: Grid, time: str | Sequence[str] | None) -> list[str]:
    if time is not None:
        names = [time] if isinstance(time, str) else list(time)
        for name in names:
            check_choice(name, grid.cells, "time column")
        return names
    # A capital T is more often a compartment than the time.
    named = [name for name in grid.called("time", *_CALENDAR) if name != "T"]
    dated = [
        name
        for name in (*named, *grid.cells)
        if grid.share(name, is_full_date) > 0.5 and grid.cells[name].nunique() > 1
    ]
    if named and is_called(named[0], "time"):
        return named[:1]
    if dated and (
        named or dated[0] == grid.cells.columns[0] or not grid.holds_numbers(grid.cells.columns[0])
    ):
        return dated[:1]
    year, week, month, day = (
        [name for name in grid.called(kind) if grid.holds_numbers(name)][:1]
        for kind in ("calendar_year", "week", "month", "day")
    )
    for parts in ([*month, *day] if month and day else [], week, month):
        if (
            year
            and parts
            and grid.share(parts[0], lambda cell: is_numeric(cell) and len(as_text(cell)) <= 2) > 0.5
        ):
            return [*year, *parts]
    finest = sorted(named, key=lambda name: -grid.cells[name].nunique())
    return (finest or [name for name in grid.cells if grid.share(name, is_time) > 0.5] or list(grid.cells))[
        :1
    ]


def _is_label(grid: Grid, name: str) -> bool:
    """Whether a column of numbers is a code or a place: it is called so, and stays the same for many rows."""
    return is_called(name, "identifier", "region") and 2 * grid.cells[name].nunique() <= max(
        len(grid.cells), 2
    )


def _one_series(grid: Grid, times: pd.Index, labels: list[str]) -> pd.Index:
    """Take the rows whose group is blank, which stands for the whole, or ask which group is meant."""
    for name in labels:
        blank = (grid.cells[name] == "").to_numpy()
        if times.has_duplicates and set(times[blank]) == set(times) and not times[blank].has_duplicates:
            grid.set_aside(
                pd.Series(~blank, grid.cells.index), f"parts by {name}, whose blank stands for the whole"
            )
            return times[blank]
    if not times.has_duplicates:
        return times
    repeated = times[times.duplicated()][0]
    rows = grid.cells[times == repeated]
    differing = [name for name in labels if rows[name].nunique() > 1]
    if not differing:
        shown = f"{repeated:%Y-%m-%d}" if isinstance(repeated, pd.Timestamp) else f"{repeated:g}"
        raise InputError(f"the time {shown} is repeated, on {on_lines(rows.index)}. Keep one row for each")
    best = max(
        differing, key=lambda name: (not is_called(name, "identifier"), (grid.cells[name] != "").all())
    )
    choices = listed(map(quoted, sorted(map(as_text, grid.cells[best].unique()))), 250)
    others = f". The rows also differ in {listed(n for n in differing if n != best)}" * (len(differing) > 1)
    raise InputError(
        f"it has several series; choose with `where`, by the column {quoted(best)}: {choices}{others}"
    )


def _series(
    grid: Grid, times: pd.Index, numeric: list[str], labels: list[str], was_across: bool
) -> pd.DataFrame:
    def numbers(name: str) -> list[float]:
        return [grid.number(cell, name, line) for line, cell in grid.cells[name].items()]

    varying = [name for name in labels if grid.cells[name].nunique() > 1]
    names_series = len(numeric) == len(varying) == 1 and not (was_across and is_called(varying[0], "region"))
    if times.has_duplicates and names_series and (grid.cells[varying[0]] != "").all():
        names = each(grid.cells[varying[0]], as_text).tolist()
        long = pd.Series(numbers(numeric[0]), pd.MultiIndex.from_arrays([times, names]))
        if long.index.is_unique:
            grid.notes.append(f"long layout, with series named in {quoted(varying[0])}")
            return long.unstack()[list(dict.fromkeys(names))]
    times = _one_series(grid, times, labels)
    return pd.DataFrame({name: numbers(name) for name in numeric}, times)


def _read(grid: Grid, time: str | Sequence[str] | None, calendar: Calendar) -> pd.DataFrame:
    was_across = time is None and _turn_times_down(grid)
    clock = [_ACROSS] if was_across else _time_columns(grid, time)
    others = [name for name in grid.cells if name not in clock]
    numeric = [
        name for name in others if grid.holds_numbers(name) or where_true(grid.cells[name], is_error).all()
    ]
    has_time = where_true(grid.cells[clock[0]], is_time)
    grid.set_aside_notes(has_time, numeric)
    for line, cell in grid.cells[clock[0]][~where_true(grid.cells[clock[0]], is_time)].head(1).items():
        raise bad_cell(line, cell, clock[0], "a time")
    if grid.cells.empty:
        raise InputError(f"no row has a time in the column {quoted(clock[0])}; name another with `time`")
    times = read_times(grid, clock, calendar)

    is_dated = isinstance(times, pd.DatetimeIndex)
    set_aside = {
        "parts of the date": [name for name in others if is_dated and is_called(name, *_CALENDAR)],
        "columns without a name": [name for name in numeric if grid.is_unnamed(name)],
        "codes and places": [
            name for name in numeric if name != _VALUE and (was_across or _is_label(grid, name))
        ],
        "columns without numbers": [
            name for name in others if where_true(grid.cells[name], is_missing).all() and name not in numeric
        ],
    }
    series = [name for name in numeric if not any(name in names for names in set_aside.values())]
    labels = [
        name
        for name in others
        if name not in (*series, *set_aside["parts of the date"], *set_aside["columns without a name"])
    ]
    set_aside["columns of text"] = [
        name for name in labels if not any(name in names for names in set_aside.values())
    ]
    if not series:
        raise InputError(f"no column of numbers beside {quoted(clock[0])}")
    if twice := [
        name
        for name in series
        if grid.levels.get(name) and list(grid.levels.values()).count(grid.levels[name]) > 1
    ]:
        raise InputError(f"the header names the column {quoted(twice[0])} twice")
    table = _series(grid, times, series, labels, was_across)
    grid.notes += [
        f"times from {listed(map(quoted, clock))}",
        *notes_on(grid.cells[series].to_numpy().ravel()),
    ]
    grid.notes += [f"{kind} are not series: {listed(names)}" for kind, names in set_aside.items() if names]
    return table.sort_index()


def _counted_from(table: pd.DataFrame, origin: Any, calendar: Calendar, notes: list[str]) -> pd.DataFrame:
    if not isinstance(table.index, pd.DatetimeIndex):
        shift = 0 if origin is None else as_number(origin, "origin")
        return table.set_axis(pd.Index(table.index - shift, name="time"))
    first = table.index[0] if origin is None else as_date(origin, calendar.dayfirst)
    if pd.isna(first):
        raise InputError(f"the times are dates, so origin must be one too; got {quoted(origin)}")
    days = ((table.index - first) / pd.Timedelta(days=1)).to_numpy(float)
    notes.append(f"dates read as days since {first:%Y-%m-%d}")
    table = table.set_axis(pd.Index(days, name="time"))
    table.attrs["origin"] = first.isoformat().removesuffix("T00:00:00")
    # A fit shows dates only while the index still fits these, and so has not been shifted or rescaled.
    table.attrs["days"] = float(days[0]), float(days[-1])
    table.attrs["step"] = float(np.diff(days).min(initial=np.inf))
    return table


def read_table(
    path: Source,
    *,
    time: str | Sequence[str] | None = None,
    origin: Any = None,
    sheet: str | None = None,
    decimal: str | None = None,
    dayfirst: bool | None = None,
    where: Mapping[str, object] | None = None,
    date_format: str | None = None,
    weeks: str | None = None,
) -> pd.DataFrame:
    """Read observations over time. An error says when one of the options is needed.

    Parameters
    ----------
    path : str, Path or pandas.DataFrame
        CSV, TSV or xlsx, with times down a column or across the top.
    time : str or sequence of str, optional
        The column of times, or those of the year and the week. By default they are found by name or content.
    origin : float or date, optional
        The time of t = 0. By default, dates count from the first, and numbers stay as they are.
    sheet : str, optional
        The workbook's sheet.
    decimal : {".", ","}, optional
        The decimal mark.
    dayfirst : bool, optional
        Whether 01/02/2020 is in February.
    where : mapping of str to str, optional
        The value to keep in a column, such as a region's name.
    date_format : str, optional
        The dates' form for `strptime`, such as "%y-%m-%d".
    weeks : {"iso", "cdc"}, optional
        The system of numbered weeks. By default it is the one that leaves no gap, or else ISO's.

    Returns
    -------
    pandas.DataFrame
        Indexed by time, with NaN where nothing was observed. Dates, weeks and months become days, and
        `.attrs["origin"]` is the date of t = 0. `.attrs["notes"]` accounts for every row and column.

    Raises
    ------
    InputError
        If a cell cannot be read, or the file holds several regions or groups.

    Examples
    --------
    >>> eq.read_table(eq.bundled("data", "surveys", "spain_adults.csv"), origin=1987).loc[30, "O"].item()
    0.66659
    """
    calendar = Calendar(dayfirst, date_format, weeks)
    with about_file(name_of(path)):
        grid = read_grid(path, sheet, decimal)
        _keep(grid, where or {})
        table = _counted_from(_read(grid, time, calendar), origin, calendar, grid.notes)
    table.attrs["notes"] = grid.notes
    return table
