"""Observations over time, from a file."""

import re
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from epiuq.checks import InputError, as_number, listed, quoted, suggestion
from epiuq.tables.cells import Cell, as_text, is_error
from epiuq.tables.footnotes import set_aside_notes
from epiuq.tables.grid import Grid, about_file, each, notes_on, on_lines, where_true
from epiuq.tables.header import Source, name_of, read_grid
from epiuq.tables.sheets import as_cell
from epiuq.tables.time_columns import CALENDAR, TIME, VALUE, time_columns, turn_times_down
from epiuq.tables.times import Calendar, as_date, is_time, read_times
from epiuq.tables.vocabulary import fold, is_called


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
            choices = sorted(grid.texts(by_name[fold(name)]))
            raise InputError(
                f"the column {quoted(name)} has no {quoted(value)}. {suggestion(value, choices)}"
            )
        grid.set_aside(~matches, f"{name} is not {quoted(value)}")


class _Columns(NamedTuple):
    """What the columns beside the times hold."""

    series: list[str]
    labels: list[str]  # these may tell several series apart
    notes: list[str]


def _is_code(grid: Grid, name: str) -> bool:
    """Whether a column of numbers is called a code or a place, and stays the same for many rows."""
    repeats = 2 * grid.cells[name].nunique() <= max(len(grid.cells), 2)
    return repeats and is_called(name, "identifier", "region")


def _sort_columns(
    grid: Grid, others: list[str], numeric: list[str], is_dated: bool, was_across: bool
) -> _Columns:
    of_the_date = [name for name in others if is_dated and is_called(name, *CALENDAR)]
    unnamed = [name for name in numeric if grid.is_unnamed(name)]
    codes = [name for name in numeric if name != VALUE and (was_across or _is_code(grid, name))]
    blank = [name for name in others if name not in numeric and grid.is_blank(name)]
    text = [name for name in others if name not in (*numeric, *of_the_date, *blank)]
    series = [name for name in numeric if name not in (*of_the_date, *unnamed, *codes)]
    unused = {
        "parts of the date": of_the_date,
        "columns without a name": unnamed,
        "codes and places": codes,
        "columns without numbers": blank,
        "columns of text": text,
    }
    return _Columns(
        series=series,
        labels=[name for name in others if name not in (*series, *of_the_date, *unnamed)],
        notes=[f"{kind} are not series: {listed(names)}" for kind, names in unused.items() if names],
    )


def _from_long_layout(
    grid: Grid, times: pd.Index, columns: _Columns, was_across: bool
) -> pd.DataFrame | None:
    """If one column holds the numbers, and another names their series."""
    varying = [name for name in columns.labels if grid.cells[name].nunique() > 1]
    if times.is_unique or len(columns.series) != 1 or len(varying) != 1:
        return None
    (naming,) = varying
    names = each(grid.cells[naming], as_text).tolist()
    if not all(names) or (was_across and is_called(naming, "region")):
        return None
    long = pd.Series(grid.numbers(columns.series[0]), pd.MultiIndex.from_arrays([times, names]))
    if not long.index.is_unique:
        return None
    grid.notes.append(f"long layout, with series named in {quoted(naming)}")
    return long.unstack()[list(dict.fromkeys(names))]


def _why_repeated(grid: Grid, times: pd.Index, labels: list[str]) -> str:
    repeated = times[times.duplicated()][0]
    rows = grid.cells[times == repeated]
    differing = [name for name in labels if rows[name].nunique() > 1]
    if not differing:
        shown = f"{repeated:%Y-%m-%d}" if isinstance(repeated, pd.Timestamp) else f"{repeated:g}"
        return f"the time {shown} is repeated, on {on_lines(rows.index)}. Keep one row for each"
    best = max(differing, key=lambda name: (not is_called(name, "identifier"), all(grid.texts(name))))
    differing.remove(best)
    choices = listed(map(quoted, sorted(grid.texts(best))), 250)
    question = f"it has several series; choose with `where`, by the column {quoted(best)}: {choices}"
    return f"{question}. The rows also differ in {listed(differing)}" if differing else question


def _keep_the_whole(grid: Grid, times: pd.Index, labels: list[str]) -> pd.Index:
    """Where times repeat, take the rows whose group is blank, or ask which group is meant."""
    for name in labels:
        blank = (grid.cells[name] == "").to_numpy()
        if set(times[blank]) == set(times) and times[blank].is_unique:
            grid.set_aside(~blank, f"parts by {name}, whose blank stands for the whole")
            return times[blank]
    raise InputError(_why_repeated(grid, times, labels))


def _check_names(grid: Grid, series: list[str]) -> None:
    headers = list(grid.levels.values())
    for name in series:
        if headers.count(grid.levels.get(name, ())) > 1:
            raise InputError(f"the header names the column {quoted(name)} twice")


def _read(grid: Grid, time: str | Sequence[str] | None, calendar: Calendar) -> pd.DataFrame:
    was_across = time is None and turn_times_down(grid)
    clock = [TIME] if was_across else time_columns(grid, time)
    others = [name for name in grid.cells if name not in clock]
    numeric = [name for name in others if grid.holds_numbers(name) or all(map(is_error, grid.texts(name)))]
    set_aside_notes(grid, numeric, has_time=where_true(grid.cells[clock[0]], is_time))
    times = read_times(grid, clock, calendar)
    columns = _sort_columns(grid, others, numeric, isinstance(times, pd.DatetimeIndex), was_across)
    if not columns.series:
        raise InputError(f"no column of numbers beside {quoted(clock[0])}")
    _check_names(grid, columns.series)

    table = _from_long_layout(grid, times, columns, was_across)
    if table is None:
        times = times if times.is_unique else _keep_the_whole(grid, times, columns.labels)
        table = pd.DataFrame({name: grid.numbers(name) for name in columns.series}, times)
    grid.notes.append(f"times from {listed(map(quoted, clock))}")
    grid.notes += notes_on(grid.cells[columns.series].to_numpy().ravel())
    grid.notes += columns.notes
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
