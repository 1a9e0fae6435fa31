"""Finding the header, which may have several rows, and naming the columns by it."""

import functools
from pathlib import Path
from typing import Any, TypeAlias

import pandas as pd

from epiuq.checks import InputError, as_list, listed, quoted
from epiuq.tables.cells import Cell, Row, as_cell, as_text, is_error, is_missing, is_numeric, is_period
from epiuq.tables.encodings import decode
from epiuq.tables.frames import with_index_as_columns
from epiuq.tables.grid import Grid, on_lines
from epiuq.tables.questions import Question
from epiuq.tables.sheets import SEARCHED_ROWS, FileOptions, Sheet, read_sheet

Source: TypeAlias = str | Path | pd.DataFrame


def _figures(row: Row) -> list[Cell]:
    dates = [cell for cell in row.cells if is_period(cell) and str(cell)[0].isdigit()]
    return dates + [cell for cell in row.cells if is_numeric(cell) or is_error(cell)]


def _could_be_header(row: Row) -> bool:
    """Tell whether a row has only words, or words and a run of times."""
    figures = _figures(row)
    return not figures or (len(set(figures)) > 1 and all(map(is_period, figures)))


def _main_row(rows: list[Row]) -> int:
    """Find the row of labels that stands over the largest block of numbers."""
    scores = {}
    below = 0
    for index in reversed(range(min(len(rows), SEARCHED_ROWS))):
        filled = sum(not is_missing(cell) or cell.isalpha() for cell in map(as_text, rows[index].cells))
        if filled > 1 and _could_be_header(rows[index]):
            scores[index] = below * filled
        below += filled > 1 and bool(_figures(rows[index]))
    if any(scores.values()):
        return max(scores, key=scores.__getitem__)
    # Columns may be numbered, as in "week,1,2,3". A word above the first time then shows the header.
    for index, (row, after) in enumerate(zip(rows, rows[1:SEARCHED_ROWS])):
        if any(row.cells[1:]) and str(row.cells[0]).isalpha() and after.cells[0] in _figures(after):
            return index
    raise InputError("no table found: it needs a row of column names, and rows of numbers below it")


class _Header:
    """The main row, and those next to it that say more about the columns of numbers."""

    def __init__(self, rows: list[Row]) -> None:
        self.rows = rows
        self.first = self.last = _main_row(rows)
        sample = rows[self.last + 1 : self.last + SEARCHED_ROWS]
        self.numeric = {i for row in sample for i, cell in enumerate(row.cells) if i and is_numeric(cell)}
        while self._goes_on_below():
            self.last += 1
        while self.first and self._goes_on_above():
            self.first -= 1

    @property
    def own_rows(self) -> list[Row]:
        return self.rows[self.first : self.last + 1]

    def _over_numbers(self, row: Row) -> list[str]:
        return [as_text(row.cells[i]) for i in sorted(self.numeric)]

    def _adds_labels(self, row: Row, neighbour: Row) -> bool:
        labels = self._over_numbers(row)
        says_something = any(label in ("%", "n") or not is_missing(label) for label in labels)
        return abs(row.line - neighbour.line) == 1 and says_something and all(map(is_period, _figures(row)))

    def _goes_on_below(self) -> bool:
        row = self.rows[self.last + 1]
        # Below a row of years, a labelled row of numbers that look like years is data.
        is_data = _figures(row) and row.cells[0] != "" and any(map(_figures, self.own_rows))
        is_header = _could_be_header(row) and not is_data and not is_period(row.cells[0])
        return is_header and self._adds_labels(row, self.rows[self.last])

    def _goes_on_above(self) -> bool:
        row = self.rows[self.first - 1]
        names = list(zip(*map(self._over_numbers, self.own_rows)))
        # A title with commas in it has cells too, but it starts at the left, and the columns do not need it.
        is_title = row.cells[0] != "" and len(set(names)) == len(names) and all(map(any, names))
        return self._adds_labels(row, self.rows[self.first]) and not is_title


def _levels(header: list[Row]) -> list[tuple[str, ...]]:
    """Return each column's labels from the top down. A merged cell has its label in its first column alone."""
    table = [[" ".join(as_text(cell).split()) for cell in row.cells] for row in header]
    starts_a_group = [False] * len(table[0])
    for depth, labels in enumerate(table[:-1]):
        for i in range(1, len(labels)):
            if labels[i]:
                starts_a_group[i] = True
            elif i > 1 and not starts_a_group[i] and any(lower[i] for lower in table[depth + 1 :]):
                labels[i] = labels[i - 1]
    return list(zip(*table))


def _named(name: str, levels: list[tuple[str, ...]], rows: list[Row]) -> Grid:
    by_name: dict[str, tuple[str, ...]] = {}
    for place, own in enumerate(levels, start=1):
        column = " ".join(dict.fromkeys(filter(None, own))) or f"column {place}"
        by_name[column if column not in by_name else f"{column} (column {place})"] = own
    cells = pd.DataFrame([row.cells for row in rows], [row.line for row in rows], list(by_name), dtype=object)
    return Grid(name, cells, by_name)


def _from_file(path: Path, sheet: Sheet, options: FileOptions) -> Grid:
    found = _Header(options.kept(sheet.rows))
    titles = found.rows[: found.first]
    header = found.own_rows
    below = found.rows[found.last + 1 :]
    header_cells = [row.cells for row in header]
    repeats = [row for row in below if row.cells in header_cells]
    body = [row for row in below if row.cells not in header_cells]
    named_width = max(i + 1 for row in header for i, cell in enumerate(row.cells) if cell != "")
    beyond = [row for row in body if any(map(is_numeric, row.cells[named_width:]))]
    if lines := [row.line for row in beyond if any(map(is_numeric, row.cells[:named_width]))]:
        cause = f"line {lines[0]} has more values than the header has names; is a decimal comma unquoted?"
        raise Question(cause, skip=lines)
    grid = _named(path.name, _levels(header), body)
    grid.delimiter = sheet.delimiter
    grid.notes.append(f"{path.name}: {sheet.form}; column names on {on_lines(row.line for row in header)}")
    for rows, reason in ((titles, "titles"), (sheet.comments, "comments"), (repeats, "the header again")):
        if rows:
            where = on_lines(row.line for row in rows)
            grid.notes.append(f"{where} set aside: {reason}, such as {quoted(rows[0].text, 60)}")
    grid.prose = [row.text for row in titles + sheet.comments]
    if (sidecar := path.with_suffix(".notes.txt")).is_file():
        grid.prose += decode(sidecar.read_bytes())[0].splitlines()
        grid.notes.append(f"footnotes read from {sidecar.name}")
    return grid


def _from_frame(frame: pd.DataFrame, options: FileOptions) -> Grid:
    """Make a grid of a DataFrame. Its rows are numbered as in its CSV export, where the header is line 1."""
    frame = with_index_as_columns(frame, is_time_given=options.time is not None)
    labels = [label if isinstance(label, tuple) else (label,) for label in frame.columns]
    levels = [tuple(as_text(as_cell(part)) for part in label) for label in labels]
    rows = [Row(line, list(map(as_cell, own))) for line, own in enumerate(frame.to_numpy(object), start=2)]
    if not rows:
        raise InputError("it has no rows")
    grid = _named("DataFrame", levels, options.kept(rows))
    grid.notes.append("a DataFrame; its first row counts as line 2")
    return grid


class TableFile:
    """A file or a DataFrame. The file is parsed once, however many options are tried on it."""

    def __init__(self, source: Any) -> None:
        if not isinstance(source, str | Path | pd.DataFrame):
            raise InputError(f"expected a path or a DataFrame, got {quoted(source)}")
        self.source = source if isinstance(source, pd.DataFrame) else Path(source)
        self.name = self.source.name if isinstance(self.source, Path) else "DataFrame"
        self._read_sheet = functools.cache(read_sheet)

    def grid(self, options: FileOptions) -> Grid:
        """Return the cells under their column names, without the lines and marks that the options leave out."""
        if isinstance(self.source, pd.DataFrame):
            grid = _from_frame(self.source, options)
        else:
            sheet = self._read_sheet(self.source, options.member, options.sheet, options.encoding)
            grid = _from_file(self.source, sheet, options)
        grid.decimal = options.decimal
        if options.skip:
            grid.notes.append(f"lines skipped as asked: {listed(as_list(options.skip))}")
        if marks := set(map(as_text, as_list(options.missing))):
            grid.cells = grid.cells.map(lambda cell: "NA" if as_text(cell) in marks else cell).astype(object)
            grid.notes.append(f"read as missing, as asked: {listed(map(quoted, sorted(marks)))}")
        empty = [name for name, column in grid.cells.items() if (column.to_numpy() == "").all()]
        if named := [name for name in empty if not grid.is_unnamed(name)]:
            grid.notes.append(f"empty columns: {', '.join(named)}")
        grid.cells = grid.cells.drop(columns=empty)
        return grid
