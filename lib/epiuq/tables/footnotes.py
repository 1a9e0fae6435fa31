"""Rows below the header that hold no data: footnotes, totals over time, and headings."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from epiuq.tables.cells import Cell, Row, as_text, is_error, is_missing, is_numeric, is_period, year_of
from epiuq.tables.grid import Grid, where_true
from epiuq.tables.questions import Question
from epiuq.tables.times import is_time
from epiuq.tables.vocabulary import mentions

_DESCRIBING_CELLS = 2  # a name, and what it stands for
_PROSE = re.compile(r"[^\W\d]{3}.*[:\s]")
_UNIT = re.compile(r"\W*(%|n|no|number|per ?cent(age)?|porcentaje)\W*", re.I)


def is_heading(cells: Sequence[Cell]) -> bool:
    """Tell whether a row has a label in its first cell, and at most units beside it."""
    first, *others = map(as_text, cells)
    has_label = bool(first) and not is_numeric(first) and not is_period(first)
    return has_label and all(not cell or _UNIT.fullmatch(cell) for cell in others)


def set_aside_description(grid: Grid) -> None:
    """Set aside the lines of text that end a table, such as "Last update, 4 March", whatever cells they fill."""
    first_cells = grid.cells.iloc[:, 0]
    first_counts = first_cells.value_counts()
    for line in reversed(grid.cells.index[1:]):
        cells = grid.cells.loc[line]
        key = as_text(first_cells[line])
        if first_counts[first_cells[line]] > 1 or not re.search(r"[^\W\d]{3}", key) or is_time(key):
            break
        figures = [name for name, cell in cells.items() if is_numeric(cell) or is_error(cell)]
        has_marks = any(cell != "" and is_missing(cell) for cell in cells)
        if has_marks or any(map(grid.holds_numbers, figures)) or (cells != "").sum() > _DESCRIBING_CELLS:
            break
        grid.description.insert(0, Row(line, [cell for cell in cells if cell != ""]))
    grid.set_aside(grid.cells.index.isin([row.line for row in grid.description]), "notes, with no values")


def set_aside_notes(grid: Grid, value_columns: list[str], has_time: pd.Series | None = None) -> None:
    """Set aside the rows without a time that are prose or totals. Any such row that is left has numbers.

    There is no `has_time` where the times are in the header.
    """
    rest = grid.cells
    last_timed = 0
    if has_time is not None:
        last_timed = rest.index[has_time & ((rest != "").sum(axis=1) > 1)].max()
        is_prose = where_true(rest.iloc[:, 0], lambda cell: _PROSE.search(as_text(cell)))
        rest = rest[~has_time | (is_prose & (rest.index > last_timed))]  # a footnote may have a date in it
    notes = []
    totals = []
    for line, cells, values in zip(rest.index, rest.to_numpy(), rest[value_columns].to_numpy()):
        is_prose = _PROSE.search(next(filter(None, map(as_text, cells)), ""))
        has_only_words = not any(is_missing(cell) or is_numeric(cell) for cell in values)
        if line < last_timed and len(values) > 1 and has_only_words and not is_prose:
            cause = f"line {line} starts a second table; leave one of them out with `skip`"
            raise Question(cause, skip=[f"{line}-{grid.cells.index[-1]}"])
        figures = [cell for cell in values if is_numeric(cell) or is_error(cell)]
        # A comma in "Source: INE, 2023" puts a year under the values.
        if not figures or (is_prose and all(map(year_of, figures))):
            notes.append(line)
            grid.prose.append(Row(line, cells).text)
        elif has_time is not None and any(mentions(cell, "groups.summary") for cell in cells):
            totals.append(line)
    grid.set_aside(grid.cells.index.isin(notes), "notes, with no values")
    grid.set_aside(grid.cells.index.isin(totals), "totals or averages over time")


def headings_to_columns(grid: Grid) -> None:
    """Turn each heading that is alone in its row, such as "Men", into a label of the rows below it.

    Those directly over the numbers make the column "section", and those over other headings "outer section".
    """
    own = list(grid.cells)
    has_units = grid.cells.iloc[:, 1:].isin(["%", "n"]).any(axis=1)
    for line in grid.cells.index[has_units]:
        if is_heading(grid.cells.loc[line].tolist()):
            grid.cells.loc[line, own[1:]] = ""
    for name in ("section", "outer section"):
        filled = grid.cells[own].to_numpy() != ""
        has_numbers = np.any([where_true(grid.cells[column], is_numeric) for column in own], axis=0)
        is_alone = (filled.sum(axis=1) == 1) & ~has_numbers & np.append(has_numbers[1:], False)
        # A footnote may stand before a heading, but only an outer heading can start the table.
        if not is_alone.any() or name in grid.cells or (name != "section" and not is_alone[0]):
            return
        headings = grid.cells.loc[is_alone, own].apply("".join, axis=1)
        grid.cells[name] = headings.reindex(grid.cells.index, method="ffill").fillna("").astype(object)
        grid.levels[name] = (name,)
        grid.prose += list(headings)
        grid.set_aside(is_alone, f"headings, which make the column {name!r}")
