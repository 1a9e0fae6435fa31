"""Observations over time, from a file."""

import functools
import re
from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import pandas as pd

from epiuq.calendars import attach_calendar
from epiuq.checks import InputError, as_list, as_number, listed, quoted, warn
from epiuq.tables.cells import as_cell, as_text, is_error
from epiuq.tables.footnotes import set_aside_notes
from epiuq.tables.grid import Grid, each, notes_on, on_lines, where_true
from epiuq.tables.questions import Question, about_file, choose, column_in_where, look_up, with_advice
from epiuq.tables.table_file import Source, TableFile
from epiuq.tables.time_columns import CALENDAR, HEADER, TIME, VALUE, time_columns, turn_times_down
from epiuq.tables.times import TableOptions, as_date, is_time, read_times
from epiuq.tables.vocabulary import comparable, is_called

_PLAINEST = "time,cases,deaths\n2020-03-01,12,0\n2020-03-02,17,1"
_MOST_UNDATED = 0.25  # of the rows; more of them mean that the column is not the time


def _is_group(grid: Grid, name: str, times: pd.Index) -> bool:
    """Tell whether a column of numbers labels the rows: the same few come back each time, or it is called a code."""
    column = grid.cells[name]
    times_with_value = pd.Series(times).groupby(column.to_numpy(), sort=False).nunique()
    comes_back = len(times_with_value) > 1 and times_with_value.min() > max(times.nunique() / 2, 1)
    repeats = 2 * column.nunique() <= max(len(column), 2)
    return comes_back or (repeats and is_called(name, "identifier", "region"))


def _role(grid: Grid, name: str, numeric: list[str], times: pd.Index, was_across: bool) -> str:
    """Tell what a column beside the times holds."""
    if isinstance(times, pd.DatetimeIndex) and is_called(name, *CALENDAR):
        return "parts of the date"
    if name not in numeric:
        return "columns without numbers" if grid.is_blank(name) else "columns of text"
    if grid.is_unnamed(name):
        return "columns without a name"
    return "codes and places" if name != VALUE and (was_across or _is_group(grid, name, times)) else "series"


def _from_long_layout(grid: Grid, times: pd.Index, values: str, naming: str) -> pd.DataFrame | None:
    """Spread out a table in which one column holds the values and another names their series."""
    names = each(grid.cells[naming], as_text)
    index = pd.MultiIndex.from_arrays([times, names.tolist()])
    if times.is_unique or not all(names) or not index.is_unique:
        return None
    grid.notes.append(f"long layout, with series named in {quoted(naming)}")
    return pd.Series(grid.numbers(values), index).unstack()[names.unique()]


def _keep_the_whole(grid: Grid, times: pd.Index, labels: list[str]) -> pd.Index:
    """Where times repeat, take the rows whose group is blank, or ask which group is meant."""
    for name in labels:
        blank = (grid.cells[name] == "").to_numpy()
        if set(times[blank]) == set(times) and times[blank].is_unique:
            grid.set_aside(~blank, f"parts by {name}, whose blank stands for the whole")
            return times[blank]
    repeated = times[times.duplicated()][0]
    rows = grid.cells[times == repeated]
    if differing := [name for name in labels if rows[name].nunique() > 1]:
        best = max(differing, key=lambda name: (not grid.holds_numbers(name), all(grid.texts(name))))
        raise choose(f"series by the column {quoted(best)}", "where", grid.texts(best), key=best)
    shown = f"{repeated:%Y-%m-%d}" if isinstance(repeated, pd.Timestamp) else f"{repeated:g}"
    cause = f"the time {shown} is repeated, on {on_lines(rows.index)}. Keep one row for each"
    if times.duplicated().mean() > 0.5:  # leaving most of the table out is no answer
        raise InputError(f"{cause}, or name all the columns of the time, such as year and week, with `time`")
    raise Question(cause, skip=grid.cells.index[times.duplicated()].unique().tolist())


def _set_aside_undated(grid: Grid, clock: str) -> None:
    """Leave out, with a warning, the few rows whose time is blank or a word such as "Unknown"."""
    undated = where_true(grid.cells[clock], lambda cell: not re.search(r"[\d#]", as_text(cell)))
    if undated.any() and undated.mean() <= _MOST_UNDATED:
        warn(f"the numbers on {on_lines(grid.cells.index[undated])} have no time, and are left out")
        grid.set_aside(undated, "no time")


def _columns_by_role(
    grid: Grid, others: list[str], numeric: list[str], times: pd.Index, stated: list[str], was_across: bool
) -> dict[str, list[str]]:
    """Sort the columns beside the times. If the user has named the series, every other column can only be a label."""
    by_role = defaultdict(list)
    for name in others:
        role = _role(grid, name, numeric, times, was_across)
        if name not in stated:
            by_role["other columns of numbers" if stated and role == "series" else role].append(name)
    by_role["series"] += stated
    return by_role


def _stated_series(grid: Grid, value: str | Sequence[str] | None, clock: list[str]) -> list[str]:
    columns = [name for name in grid.cells if name not in clock]
    return [] if value is None else [look_up(name, columns, "column", "value") for name in as_list(value)]


def _keep_rows(grid: Grid, where: Mapping[str, object]) -> None:
    for name, value in where.items():
        column = column_in_where(name, value, grid.cells)
        label = look_up(as_text(as_cell(value)), sorted(grid.texts(column)), name, "where", key=name)
        matches = each(grid.cells[column], comparable) == comparable(label)
        grid.set_aside(~matches, f"{name} is not {quoted(value)}", is_asked=True)


def _read(grid: Grid, options: TableOptions) -> pd.DataFrame:
    # With times across the top, the rest of their headers becomes a column, which `where` may name too.
    later = {
        name: value for name, value in options.where.items() if name == HEADER and name not in grid.cells
    }
    _keep_rows(grid, {name: value for name, value in options.where.items() if name not in later})
    was_across = turn_times_down(grid, options.time)
    _keep_rows(grid, later)
    clock = [TIME] if was_across else time_columns(grid, options.time)
    stated = _stated_series(grid, options.value, clock)
    others = [name for name in grid.cells if name not in clock]
    numeric = [name for name in others if grid.holds_numbers(name) or all(map(is_error, grid.texts(name)))]
    set_aside_notes(grid, stated or numeric, has_time=where_true(grid.cells[clock[0]], is_time))
    _set_aside_undated(grid, clock[0])
    times = read_times(grid, clock, options)
    by_role = _columns_by_role(grid, others, numeric, times, stated, was_across)
    if not (series := by_role.pop("series")):
        raise _no_series(clock[0], [name for name in numeric if name in grid.cells])
    if twice := [name for name in series if re.search(r".\(column \d+\)$", name)]:
        warn(f"the header has a name twice, so a second column is called {quoted(twice[0])}")

    labels = [*by_role["columns of text"], *by_role["codes and places"], *by_role["columns without numbers"]]
    varying = [name for name in labels if grid.cells[name].nunique() > 1]
    may_be_long = len(series) == len(varying) == 1 and not (was_across and is_called(varying[0], "region"))
    if not may_be_long or (table := _from_long_layout(grid, times, series[0], varying[0])) is None:
        times = times if times.is_unique else _keep_the_whole(grid, times, labels)
        table = pd.DataFrame({name: grid.numbers(name) for name in series}, times)
    grid.notes.append(f"times from {listed(map(quoted, clock))}")
    grid.notes += notes_on(grid.cells[series].to_numpy().ravel())
    grid.notes += [f"{role} are not series: {listed(names)}" for role, names in by_role.items() if names]
    return table.sort_index()


def _no_series(clock: str, numeric: list[str]) -> InputError:
    cause = f"no column of numbers beside {quoted(clock)}"
    candidates = [name for name in numeric if not is_called(name, "identifier", *CALENDAR)]
    if not candidates:
        return InputError(cause)
    return Question(f"{cause} looks like a series; name the series with `value`", value=candidates[-1])


def _counted_from(table: pd.DataFrame, options: TableOptions, notes: list[str]) -> pd.DataFrame:
    origin = options.origin
    if not isinstance(table.index, pd.DatetimeIndex):
        return table.set_axis(table.index - (0 if origin is None else as_number(origin, "origin")))
    first = table.index[0] if origin is None else as_date(origin, options.dayfirst)
    if pd.isna(first):
        raise InputError(f"the times are dates, so origin must be one too; got {quoted(origin)}")
    days = ((table.index - first) / pd.Timedelta(days=1)).to_numpy(float)
    notes.append(f"dates read as days since {first:%Y-%m-%d}")
    table = table.set_axis(days)
    attach_calendar(table, first)
    return table


def _read_with(file: TableFile, **given: Any) -> pd.DataFrame:
    with about_file(file.name):
        options = TableOptions(**given)
        grid = file.grid(options)
        table = _counted_from(_read(grid, options), options, grid.notes)
    table.attrs["notes"] = grid.notes
    return table.rename_axis("time")


def read_table(
    path: Source,
    *,
    time: str | Sequence[str] | None = None,
    value: str | Sequence[str] | None = None,
    origin: Any = None,
    sheet: str | None = None,
    decimal: str | None = None,
    dayfirst: bool | None = None,
    where: Mapping[str, object] | None = None,
    date_format: str | None = None,
    weeks: str | None = None,
    encoding: str | None = None,
    member: str | None = None,
    skip: Collection[int | str] | None = None,
    missing: Collection[str] | None = None,
) -> pd.DataFrame:
    """Read observations over time. If an option is needed, an `InputError` ends with the call to make.

    Parameters
    ----------
    path : str, Path or pandas.DataFrame
        CSV, TSV, xlsx, xls or ods, perhaps inside .gz or .zip, with times down a column or across the top.
    time : str or sequence of str, optional
        The column of times, or those of the year and the week. "headers" says that the times are the columns'
        names, and "sheets" that they are the sheets' names. By default they are found by name or content.
    value : str or sequence of str, optional
        The columns that are series, whatever they look like. By default, all columns of measured numbers.
    origin : float or date, optional
        The time of t = 0. By default, dates count from the first, and numbers stay as they are.
    sheet, member : str, optional
        The sheet to read in a workbook, and the file to read in a zip archive.
    decimal : {".", ","}, optional
        The decimal mark.
    dayfirst : bool, optional
        Whether 01/02/2020 is in February.
    where : mapping of str to str, optional
        The value to keep in a column, such as a region's name.
    date_format : str, optional
        The dates' form for `strptime`, such as "%y-%m-%d".
    weeks : {"iso", "cdc", "january"}, optional
        The system of numbered weeks; the last counts from 1 January. By default it is the one that leaves no
        gap, or else ISO's.
    encoding : str, optional
        A text file's encoding, such as "cp1250".
    skip : list of int or str, optional
        Lines to leave out, as numbers or as spans such as "40-90".
    missing : list of str, optional
        Further cells that stand for a missing value.

    Returns
    -------
    pandas.DataFrame
        Indexed by time, with NaN where nothing was observed. Dates, weeks and months become days, and
        `.attrs["origin"]` is the date of t = 0. `.attrs["notes"]` accounts for every row and column.

    Raises
    ------
    InputError
        If the file cannot be read with these options. The message ends with a call that works and says what that
        call leaves out, or else with a layout that is always read.

    Warns
    -----
    TrustWarning
        If rows without a time are left out, or the times had to be guessed.

    Examples
    --------
    >>> eq.read_table(eq.bundled("data", "surveys", "spain_adults.csv"), origin=1987).loc[30, "O"].item()
    0.66659
    """
    options = {name: value for name, value in locals().items() if name != "path"}
    return with_advice(functools.partial(_read_with, TableFile(path)), "read_table", path, options, _PLAINEST)
