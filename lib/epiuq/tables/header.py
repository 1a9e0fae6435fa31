"""Finding the header, which may have several rows, and naming the columns by it."""

import itertools

import pandas as pd

from epiuq.checks import InputError, quoted
from epiuq.tables.cells import Cell, Row, as_text, is_error, is_missing, is_numeric, is_period
from epiuq.tables.footnotes import is_heading, set_aside_description
from epiuq.tables.grid import Grid, on_lines
from epiuq.tables.questions import Question
from epiuq.tables.sheets import HEADERS, SEARCHED_ROWS, FileOptions, Sheet
from epiuq.tables.vocabulary import fold, mentions

_NEAR = 5  # rows; a header has fewer


def _figures(row: Row) -> list[Cell]:
    dates = [cell for cell in row.cells if is_period(cell) and str(cell)[0].isdigit()]
    return dates + [cell for cell in row.cells if is_numeric(cell) or is_error(cell)]


def _could_be_header(row: Row) -> bool:
    """Tell whether a row has only words, or words and a run of times."""
    figures = _figures(row)
    return not figures or (len(set(figures)) > 1 and all(map(is_period, figures)))


def _stated_row(rows: list[Row], options: FileOptions) -> int | None:
    """Find the first row that has every column which the user has named, and numbers soon below it."""
    names = set(map(fold, options.named_columns))
    for index, row in enumerate(rows[:SEARCHED_ROWS] if names else ()):
        has_names = names <= set(map(fold, row.cells)) and sum(cell != "" for cell in row.cells) > 1
        if has_names and any(map(_figures, rows[index + 1 : index + _NEAR])):
            return index
    return None


def _main_row(rows: list[Row], options: FileOptions) -> int:
    """Find the row of labels that stands over the largest block of numbers, unless the user has named another."""
    stated = _stated_row(rows, options)
    scores = {}
    below = 0
    for index in reversed(range(min(len(rows), SEARCHED_ROWS))):
        filled = sum(not is_missing(cell) or cell.isalpha() for cell in map(as_text, rows[index].cells))
        if filled > 1 and _could_be_header(rows[index]):
            scores[index] = below * filled
        below += filled > 1 and bool(_figures(rows[index]))
    if any(scores.values()):
        likeliest = max(scores, key=scores.__getitem__)
        is_same_header = (
            stated is None
            or _stated_row(rows[max(likeliest - _NEAR, 0) : likeliest + _NEAR], options) is not None
        )
        return likeliest if is_same_header or stated is None else stated
    if stated is not None:
        return stated
    # Columns may be numbered, as in "week,1,2,3". A word above the first time then shows the header.
    for index, (row, after) in enumerate(zip(rows, rows[1:SEARCHED_ROWS])):
        has_times_below = after.cells[0] in _figures(after)
        has_times_across = options.time == HEADERS and len(_figures(row)) > 1
        if has_times_across or (any(row.cells[1:]) and str(row.cells[0]).isalpha() and has_times_below):
            return index
    raise InputError("no table found: it needs a row of column names, and rows of numbers below it")


class _Header:
    """The main row, and those next to it that say more about the columns of numbers."""

    def __init__(self, rows: list[Row], options: FileOptions) -> None:
        self.rows = rows
        self.first = self.last = _main_row(rows, options)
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


def named_grid(name: str, levels: list[tuple[str, ...]], rows: list[Row]) -> Grid:
    by_name: dict[str, tuple[str, ...]] = {}
    for place, own in enumerate(levels, start=1):
        column = " ".join(dict.fromkeys(filter(None, own))) or f"column {place}"
        by_name[column if column not in by_name else f"{column} (column {place})"] = own
    cells = pd.DataFrame([row.cells for row in rows], [row.line for row in rows], list(by_name), dtype=object)
    return Grid(name, cells, by_name)


def _take_first_heading(header: list[Row], body: list[Row]) -> None:
    """Move a heading such as "Men" into the body, if it shares the header's last row with the columns' units."""
    *above, last = header
    label = as_text(last.cells[0])
    if not above or not body or not is_heading(last.cells) or is_heading(body[0].cells):
        return
    is_a_group = any(mentions(label, f"groups.{group}") for group in ("male", "female", "total"))
    has_a_name = any(row.cells[0] != "" for row in above)
    has_successor = any(is_heading(row.cells) and _figures(after) for row, after in itertools.pairwise(body))
    if has_successor and (is_a_group or has_a_name):
        header[-1] = Row(last.line, ["", *last.cells[1:]])
        body.insert(0, Row(last.line, [label, *[""] * (len(last.cells) - 1)]))


def _check_width(header: list[Row], body: list[Row]) -> None:
    named_width = max(i + 1 for row in header for i, cell in enumerate(row.cells) if cell != "")
    beyond = [row for row in body if any(map(is_numeric, row.cells[named_width:]))]
    lines = [row.line for row in beyond if any(map(is_numeric, row.cells[:named_width]))]
    if lines:
        cause = f"line {lines[0]} has more values than the header has names; is a decimal comma unquoted?"
        raise Question(cause, skip=lines)


def grid_of_sheet(name: str, sheet: Sheet, options: FileOptions) -> Grid:
    """Put a sheet's rows under their column names, and set aside the text above and beneath them."""
    found = _Header(options.kept(sheet.rows), options)
    titles = found.rows[: found.first]
    header = found.own_rows
    below = found.rows[found.last + 1 :]
    header_cells = [row.cells for row in header]
    repeats = [row for row in below if row.cells in header_cells]
    body = [row for row in below if row.cells not in header_cells]
    _take_first_heading(header, body)
    _check_width(header, body)
    grid = named_grid(name, _levels(header), body)
    grid.delimiter = sheet.delimiter
    grid.notes.append(f"{name}: {sheet.form}; column names on {on_lines(row.line for row in header)}")
    for rows, reason in ((titles, "titles"), (sheet.comments, "comments"), (repeats, "the header again")):
        if rows:
            where = on_lines(row.line for row in rows)
            grid.notes.append(f"{where} set aside: {reason}, such as {quoted(rows[0].text, 60)}")
    grid.titles = [row.text for row in titles]
    grid.prose = [row.text for row in titles + sheet.comments]
    set_aside_description(grid)
    return grid
