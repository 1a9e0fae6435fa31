"""Cells under named columns, with the notes on how they were read."""

import math
import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from epiuq.checks import listed, quoted
from epiuq.tables.cells import (
    Cell,
    Row,
    any_reading,
    as_text,
    is_error,
    is_missing,
    is_numeric,
    parts,
    readings,
)
from epiuq.tables.questions import Loss, Question
from epiuq.tables.vocabulary import is_called

_MOST_GROUPS = 25
_SAMPLE = 2000  # distinct cells that decide what a column holds


def each(column: pd.Series, function: Callable[[Any], Any]) -> pd.Series:
    """Apply a function to every cell, computing it once for each distinct one."""
    codes, distinct = pd.factorize(column.to_numpy(object), use_na_sentinel=False)
    results = np.fromiter(map(function, distinct), object, len(distinct))
    return pd.Series(results[codes], column.index, dtype=object)


def where_true(column: pd.Series, test: Callable[[Any], Any]) -> pd.Series:
    return each(column, test).astype(bool)


def on_lines(lines: Iterable[int]) -> str:
    numbers = sorted(set(lines))
    if len(numbers) > 6:
        return f"{len(numbers):,} lines from {numbers[0]} to {numbers[-1]}"
    return f"lines {listed(numbers)}" if len(numbers) > 1 else f"line {listed(numbers)}"


def _marks_in(cells: Iterable[Cell]) -> set[str]:
    """Return the decimal marks that are the only possible reading of some cell."""
    return {next(iter(values)) for values in map(readings, cells) if len(values) == 1}


@dataclass
class Grid:
    """`cells` is indexed by line. A header of several rows gives each column several `levels`."""

    name: str
    cells: pd.DataFrame
    levels: dict[str, tuple[str, ...]]
    notes: list[str] = field(default_factory=list)
    prose: list[str] = field(default_factory=list)  # titles, comments and footnotes
    titles: list[str] = field(default_factory=list)
    description: list[Row] = field(default_factory=list)  # the lines of text beneath the table
    delimiter: str = ""
    decimal: str | None = None
    _marks: dict[str, str] = field(default_factory=dict)

    @property
    def all_text(self) -> list[str]:
        """The lines of text above, within and beneath the table."""
        return self.prose + [row.text for row in self.description]

    def called(self, *kinds: str) -> list[str]:
        return [name for name in self.cells if is_called(name, *kinds)]

    def _fraction_passing(self, column: str, test: Callable[[Cell], Any]) -> float:
        """Return the fraction of a column's cells that pass a test, leaving out the missing ones."""
        counts = self.cells[column].value_counts().head(_SAMPLE)
        present = {cell: n for cell, n in counts.items() if not is_missing(cell) and not is_error(cell)}
        return sum(n for cell, n in present.items() if test(cell)) / max(sum(present.values()), 1)

    def is_mostly(self, column: str, test: Callable[[Cell], Any]) -> bool:
        return self._fraction_passing(column, test) > 0.5

    def holds_numbers(self, column: str) -> bool:
        return self._fraction_passing(column, is_numeric) >= 0.5

    def repeats_few_values(self, column: str) -> bool:
        """Tell whether a column has a small set of repeated labels or whole numbers, as one of groups has."""
        is_few = len(self.texts(column)) <= min(_MOST_GROUPS, len(self.cells) / 2)
        return is_few and not self.has_decimals(column)

    def has_decimals(self, column: str) -> bool:
        return any(re.fullmatch(r"-?\d*[.,]\d+%?", text) for text in self.texts(column))

    def is_blank(self, column: str) -> bool:
        return all(map(is_missing, self.cells[column].unique()))

    def is_unnamed(self, column: str) -> bool:
        return not any(self.levels.get(column, [column]))

    def texts(self, column: str) -> list[str]:
        """Return a column's distinct cells, as text."""
        return list(map(as_text, self.cells[column].unique()))

    def labels(self, most: int | None = None) -> list[str]:
        """Return the words in the cells, or in each column's first few, and those in the header."""
        texts = [text for name in self.cells for text in self.texts(name)[:most] if not is_numeric(text)]
        header = [label for name in self.cells for label in (name, *self.levels[name])]
        return list(dict.fromkeys(filter(None, texts + header)))

    def set_aside(self, rows: ArrayLike, reason: str, is_asked: bool = False) -> None:
        """Leave rows out, with a note. `is_asked` says that an option did so, though they may have values."""
        rows = np.asarray(rows, bool)
        if rows.any():
            note = f"{on_lines(self.cells.index[rows])} set aside: {reason}"
            self.notes.append(Loss(f"{note} ({rows.sum():,} of {rows.size:,} rows)") if is_asked else note)
            self.cells = self.cells[~rows]

    def _decimal_mark(self, column: str) -> str:
        """Decide the decimal mark for cells such as 1.234, which can be read either way."""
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
        cause = f"{quoted(doubtful[0])} may have decimals or thousands; set `decimal` to '.' or ','"
        raise Question(f"line {line}: {cause}", decimal=",")

    def number(self, cell: Cell, column: str, line: int) -> float:
        """Read a cell as a number. A missing one is NaN, and anything else is an error."""
        options = readings(cell)
        mark = self.decimal
        if not mark and len(set(options.values())) > 1:
            mark = self._marks[column] = self._marks.get(column) or self._decimal_mark(column)
        value = options.get(mark, math.nan) if mark else any_reading(cell)
        if not math.isfinite(value) and not is_missing(parts(cell)["value"]):
            cause = f"line {line}: {quoted(as_text(cell))} in the column {quoted(column)} is not a number"
            if options and self.decimal and self.decimal not in _marks_in(self.cells[column]):
                raise Question(f"{cause} with that `decimal`", decimal=None)
            others = {text for text in self.texts(column) if not is_numeric(text) and not is_missing(text)}
            raise Question(cause, missing=sorted({as_text(cell), *others}))
        return value

    def numbers(self, column: str) -> list[float]:
        return [self.number(cell, column, line) for line, cell in self.cells[column].items()]


def notes_on(cells: Iterable[Cell]) -> list[str]:
    """Say how the cells that became numbers were spelled, where that needed a decision."""
    distinct = set(cells)
    notes = ["commas read as decimal marks"] if "," in _marks_in(distinct) else []
    if marks := sorted(str(cell) for cell in distinct if cell != "" and is_missing(cell)):
        notes.append(f"read as missing: {listed(map(quoted, marks), 12)}")
    return notes
