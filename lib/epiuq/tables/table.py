"""Observations over time, from a file."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from epiuq.checks import Array, InputError, as_number, check_choice, listed, quoted
from epiuq.tables.cells import Cell, is_missing, is_numeric, year_of
from epiuq.tables.columns import dated_rows, dates, numbers
from epiuq.tables.grid import Grid, read_grid

YEAR_HEADER = r"(survey )?(years?|yr|anos?|anio|year ?start|period|periodo|time period|wave)( ?\(.*\))?"
TIME_HEADER = r"(time|t|tiempo|days?|dias?|weeks?|semanas?|months?|mes|date|fecha)( ?\(.*\))?"


@contextmanager
def about_file(name: str) -> Iterator[None]:
    """Say which file an error is about."""
    try:
        yield
    except (InputError, OSError) as error:
        raise InputError(f"{name}: {getattr(error, 'strerror', None) or error}") from None


def _is_time(cell: Cell) -> bool:
    return (
        is_numeric(cell)
        or year_of(cell) is not None
        or bool(re.fullmatch(r"\d\d?[-/.]\d\d?[-/.]\d\d", str(cell)))
    )


def _times(grid: Grid, column: str, origin: Any, decimal: str | None, dayfirst: bool | None) -> Array:
    cells = grid.columns[column]
    if column in grid.named("date|fecha") and all(
        re.fullmatch(r"[1-6]\d{4}(\.0)?", str(cell)) for cell in cells
    ):
        # A spreadsheet's dates that have lost their format.
        cells = [str(pd.Timestamp("1899-12-30") + pd.Timedelta(days=float(cell))) for cell in cells]
    years = [year_of(cell) for cell in cells]
    periods = not any(re.search(r"\d+\D+\w+\D+\d+|[a-z]{3}", str(cell), re.I) for cell in cells)
    if all(years) and (column in grid.named(YEAR_HEADER) or periods):
        times = np.array(years, float)
    elif all(map(is_numeric, cells)):
        times = numbers(grid, [column], decimal)[column]
    else:
        days = dates(cells, dayfirst)
        first = days.min() if origin is None else dates([str(origin)], dayfirst)[0]
        grid.notes.append(f"dates read as days since {first:%Y-%m-%d}")
        return ((days - first) / pd.Timedelta(days=1)).to_numpy(float)
    return times - (0 if origin is None else as_number(origin, "origin"))


def _series(grid: Grid, column: str, times: Array, decimal: str | None) -> pd.DataFrame:
    others = [name for name in grid.columns if name != column and not re.fullmatch(r"column \d+", name)]
    numeric = [name for name in others if grid.holds_numbers(name)]
    text = [name for name in others if name not in numeric and not all(map(is_missing, grid.columns[name]))]
    if not numeric:
        raise InputError(f"no column of numbers beside {quoted(column)}")
    table = pd.DataFrame(numbers(grid, numeric, decimal), pd.Index(times, name="time"))
    varying = [name for name in text if len(set(grid.columns[name])) > 1]
    if table.index.has_duplicates and len(numeric) == len(varying) == 1:
        long = table.set_index(pd.Index(map(str, grid.columns[varying[0]])), append=True)[numeric[0]]
        if long.index.is_unique:
            grid.notes.append(f"long layout, with series named in {quoted(varying[0])}")
            return long.unstack()[long.index.unique(1)]
    if table.index.has_duplicates:
        repeated = times[table.index.duplicated()][0]
        lines = [line for line, time in zip(grid.lines, times) if time == repeated]
        hint = f"; the rows differ in {listed(varying)}" if varying else ""
        raise InputError(
            f"the time {repeated:g} is repeated, on lines {listed(lines, 6)}{hint}. Keep one row for each"
        )
    if text:
        grid.notes.append(f"columns of text left out: {listed(text)}")
    return table


def read_table(
    path: str | Path,
    *,
    time: str | None = None,
    origin: Any = None,
    sheet: str | None = None,
    decimal: str | None = None,
    dayfirst: bool | None = None,
) -> pd.DataFrame:
    """Read a CSV, TSV or xlsx file as a DataFrame indexed by time, with NaN where nothing was observed.

    `time` names the time column; by default it is found by its name, or is the first. `origin` is the
    year, time or date of t = 0. Dates become days. `.attrs["notes"]` tells how the file was read.

    >>> eq.read_table(eq.bundled("data", "surveys", "spain_adults.csv"), origin=1987).loc[30, "O"].item()
    0.66659
    """
    path = Path(path)
    with about_file(path.name):
        grid = read_grid(path, sheet)
        named = grid.named(f"{TIME_HEADER}|{YEAR_HEADER}")
        # A capital T is more often a compartment than the time.
        column = time or ([name for name in named if name != "T"] or list(grid.columns))[0]
        check_choice(column, grid.columns, "time column")
        grid = dated_rows(grid, column, _is_time, "a time")
        table = _series(grid, column, _times(grid, column, origin, decimal, dayfirst), decimal).sort_index()
    table.attrs["notes"] = grid.notes
    return table
