"""Cells under named columns, with the notes on how they were read."""

import math
import re
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from epiuq.checks import InputError, check_choice, listed, quoted
from epiuq.tables.cells import Cell, as_text, is_error, is_missing, is_numeric, parts, readings, year_of
from epiuq.tables.vocabulary import is_called, mentions

_SAMPLE = 2000  # distinct cells that decide what a column holds


@contextmanager
def about_file(name: str) -> Iterator[None]:
    """Say which file an error is about."""
    try:
        yield
    except (InputError, OSError) as error:
        raise InputError(f"{name}: {getattr(error, 'strerror', None) or error}") from None


def each(column: pd.Series, function: Callable[[Any], Any]) -> pd.Series:
    """The function of each cell, computed once for each distinct one."""
    codes, distinct = pd.factorize(column.to_numpy(object), use_na_sentinel=False)
    results = np.fromiter(map(function, distinct), object, len(distinct))
    return pd.Series(results[codes], column.index, dtype=object)


def where_true(column: pd.Series, test: Callable[[Any], Any]) -> pd.Series:
    return each(column, test).astype(bool)


def on_lines(lines: Iterable[int]) -> str:
    numbers = sorted(set(lines))
    if len(numbers) > 6:
        return f"{len(numbers):,} lines from {numbers[0]} to {numbers[-1]}"
    return f"line{'s' * (len(numbers) > 1)} {listed(numbers)}"


def bad_cell(line: int, cell: Cell, column: str, what: str) -> InputError:
    if is_error(cell):
        return InputError(
            f"line {line}: the column {quoted(column)} has {cell} where {what} belongs; "
            f"mend it in the spreadsheet and save that again"
        )
    return InputError(f"line {line}: {quoted(as_text(cell))} in the column {quoted(column)} is not {what}")


def _marks_in(cells: Iterable[Cell]) -> set[str]:
    """The decimal marks that some cell proves."""
    return {next(iter(values)) for values in map(readings, cells) if len(values) == 1}


@dataclass
class Grid:
    """`cells` is indexed by line. A header of several rows gives each column several `levels`."""

    name: str
    cells: pd.DataFrame
    levels: dict[str, tuple[str, ...]]
    notes: list[str]
    prose: list[str] = field(default_factory=list)  # titles, comments and footnotes
    delimiter: str = ""
    decimal: str | None = None
    _marks: dict[str, str] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if self.decimal is not None:
            check_choice(self.decimal, ".,", "decimal mark")

    def called(self, *kinds: str) -> list[str]:
        return [name for name in self.cells if is_called(name, *kinds)]

    def share(self, column: str, test: Callable[[Cell], Any]) -> float:
        """Of the column's cells that are not missing, the share that passes the test."""
        counts = self.cells[column].value_counts().head(_SAMPLE)
        present = {
            cell: count for cell, count in counts.items() if not is_missing(cell) and not is_error(cell)
        }
        return sum(count for cell, count in present.items() if test(cell)) / max(sum(present.values()), 1)

    def holds_numbers(self, column: str) -> bool:
        return self.share(column, is_numeric) >= 0.5

    def is_unnamed(self, column: str) -> bool:
        return not any(self.levels.get(column, [column]))

    def set_aside(self, rows: pd.Series, reason: str) -> None:
        if rows.any():
            self.notes.append(f"{on_lines(self.cells.index[rows])} set aside: {reason}")
            self.cells = self.cells[~rows.to_numpy()]

    def set_aside_notes(self, has_time: pd.Series, values: list[str], totals: bool = True) -> None:
        """Of the rows without a time, those that are prose or totals. Any that is left has numbers."""
        rest = self.cells[~has_time.to_numpy()]
        first = rest.apply(
            lambda row: next((as_text(cell) for cell in row if cell != ""), ""), axis=1, result_type="reduce"
        )
        is_sentence = first.astype(str).str.contains(r"[^\W\d]{3}.*[:\s]")
        # A comma in "Source: INE, 2023" puts a year under the values.
        has_value = rest[values].map(lambda cell: is_numeric(cell) or is_error(cell))
        only_years = (~has_value | rest[values].map(year_of).notna()).all(axis=1)
        is_note = ~has_value.any(axis=1) | (is_sentence & only_years)
        has_words = rest[values].map(lambda cell: not is_missing(cell) and not is_numeric(cell)).all(axis=1)
        is_header = has_words & ~is_sentence & (rest.index < has_time[has_time].index.max())
        if len(values) > 1 and is_header.any():
            raise InputError(f"line {is_header.idxmax()} starts a second table; keep one table in a sheet")
        is_total = rest.map(lambda cell: mentions(cell, "groups.summary")).any(axis=1) & ~is_note & totals
        self.prose += [", ".join(filter(None, map(as_text, row))) for row in rest[is_note].to_numpy()]
        for rows, reason in ((is_note, "notes, with no values"), (is_total, "totals or averages over time")):
            self.set_aside(pd.Series(self.cells.index.isin(rows.index[rows]), self.cells.index), reason)

    def _decimal_mark(self, column: str) -> str:
        """The mark for cells such as 1.234, which read either way."""
        cells = set(self.cells[column])
        doubtful = sorted(str(cell) for cell in cells if len(set(readings(cell).values())) > 1)
        for marks in map(_marks_in, (cells, set(self.cells.to_numpy().ravel()))):
            if len(marks) == 1:
                return marks.pop()
        seen = {mark for mark in ".," if any(mark in cell for cell in doubtful)}
        if self.delimiter == "," or (seen == {"."} and self.delimiter != ";"):
            return "."
        if len(seen) == 1 and any(re.fullmatch(r"\d{2,3}", str(cell)) for cell in cells):
            return "," if seen == {"."} else "."  # beside counts such as 87, the mark groups thousands
        line = (self.cells[column] == doubtful[0]).idxmax()
        raise InputError(
            f"line {line}: {quoted(doubtful[0])} may have decimals or thousands; set `decimal` to '.' or ','"
        )

    def number(self, cell: Cell, column: str, line: int) -> float:
        """NaN if it is missing; anything else that is not a number is an error."""
        options = readings(cell)
        if self.decimal:
            value = options.get(self.decimal, math.nan)
        elif len(set(options.values())) > 1:
            if column not in self._marks:
                self._marks[column] = self._decimal_mark(column)
            value = options[self._marks[column]]
        else:
            value = next(iter(options.values()), math.nan)
        if not math.isfinite(value) and not is_missing(parts(cell).value):
            raise bad_cell(line, cell, column, "a number")
        return value


def notes_on(cells: Iterable[Cell]) -> list[str]:
    """How the cells that became numbers were spelled, where that needed a decision."""
    distinct = set(cells)
    notes = ["commas read as decimal marks"] * ("," in _marks_in(distinct))
    if marks := sorted(str(cell) for cell in distinct if cell != "" and is_missing(cell)):
        notes.append(f"read as missing: {listed(map(quoted, marks), 12)}")
    return notes
