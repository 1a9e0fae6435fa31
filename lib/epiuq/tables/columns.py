"""Whole columns as numbers or times, where one cell alone would be ambiguous."""

import math
import re
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from epiuq.checks import Array, InputError, check_choice, quoted
from epiuq.tables.cells import Cell, is_missing, is_numeric, readings
from epiuq.tables.grid import Grid, fold


def _marks_in(cells: set[Cell]) -> set[str]:
    """The decimal marks that some cell proves."""
    return {next(iter(values)) for values in map(readings, cells) if len(values) == 1}


def _decimal_mark(grid: Grid, column: str) -> str:
    """The mark for cells such as 1.234, which read either way."""
    cells = set(grid.columns[column])
    doubtful = sorted(str(cell) for cell in cells if len(set(readings(cell).values())) > 1)
    if not doubtful:
        return "."
    for marks in (_marks_in(cells), _marks_in({cell for other in grid.columns.values() for cell in other})):
        if len(marks) == 1:
            return marks.pop()
    seen = {mark for mark in ".," if any(mark in cell for cell in doubtful)}
    if grid.delimiter == "," or (seen == {"."} and grid.delimiter != ";"):
        return "."
    if len(seen) == 1 and any(re.fullmatch(r"\d{2,3}", str(cell)) for cell in cells):
        return "," if seen == {"."} else "."  # beside counts such as 87, the mark groups thousands
    line = grid.lines[grid.columns[column].index(doubtful[0])]
    raise InputError(
        f"line {line}: {quoted(doubtful[0])} may have decimals or thousands; set `decimal` to '.' or ','"
    )


def numbers(grid: Grid, columns: Sequence[str], decimal: str | None) -> dict[str, Array]:
    """Missing values are NaN; anything else that is not a number is an error."""
    if decimal is not None:
        check_choice(decimal, ".,", "decimal mark")
    found = {}
    for column in columns:
        mark, values = decimal or _decimal_mark(grid, column), []
        for line, cell in zip(grid.lines, grid.columns[column]):
            options = readings(cell)
            value = options.get(mark, next(iter(options.values()), math.nan) if decimal is None else math.nan)
            if not math.isfinite(value) and not is_missing(cell):
                raise InputError(
                    f"line {line}: {quoted(cell)} in the column {quoted(column)} is not a number"
                )
            values.append(value)
        found[column] = np.array(values, float)
    if any("," in _marks_in(set(grid.columns[column])) for column in columns):
        grid.notes.append("commas read as decimal marks")
    return found


def dated_rows(grid: Grid, column: str, understood: Callable[[Cell], Any], what: str) -> Grid:
    """Drop footnotes and summary rows. A row of numbers whose time cannot be read is an error."""
    cells = grid.columns[column]
    rows = [row for row, cell in enumerate(cells) if understood(cell)]
    for row in sorted(set(range(len(cells))).difference(rows)):
        has_numbers = any(is_numeric(other[row]) for other in grid.columns.values())
        first = next((str(other[row]) for other in grid.columns.values() if other[row] != ""), "")
        footnote = bool(rows) and row > rows[-1] and re.search(r"[^\W\d]{3}", first) and len(first) > 3
        if has_numbers and not footnote and fold(cells[row]) not in ("total", "mean", "average", "media"):
            raise InputError(
                f"line {grid.lines[row]}: {quoted(cells[row])} in the column {quoted(column)} is not {what}"
            )
    if not rows:
        raise InputError(f"no row has {what} in the column {quoted(column)}")
    if skipped := len(cells) - len(rows):
        grid.notes.append(f"{skipped} rows of notes or totals skipped")
    return grid.keep(rows)


def dates(cells: list[Cell], dayfirst: bool | None) -> pd.DatetimeIndex:
    """Dates in one format; where day and month could be swapped, `dayfirst` must say."""
    texts = [str(cell) for cell in cells]
    parts = [re.match(r"(\d\d?)[-/.](\d\d?)[-/.]\d", text) for text in texts]
    if dayfirst is None and any(part and part[1] != part[2] for part in parts):
        day_first, month_first = (any(part and int(part[i]) > 12 for part in parts) for i in (1, 2))
        if day_first == month_first:
            raise InputError(
                f"dates such as {quoted(texts[0])} may give the day or the month first; set `dayfirst`"
            )
        dayfirst = day_first
    found = []
    for text, part in zip(texts, parts):
        try:
            found.append(
                pd.to_datetime(text, dayfirst=bool(dayfirst and part), format="mixed").tz_localize(None)
            )
        except ValueError:
            raise InputError(f"{quoted(text)} is not a date") from None
    return pd.DatetimeIndex(found)
