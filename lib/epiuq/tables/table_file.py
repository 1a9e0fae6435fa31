"""A file or a DataFrame, as a grid of cells under their column names."""

import functools
from pathlib import Path
from typing import Any, TypeAlias

import pandas as pd

from epiuq.checks import InputError, as_list, listed, quoted
from epiuq.tables.cells import Row, as_cell, as_text, is_numeric
from epiuq.tables.encodings import decode
from epiuq.tables.frames import with_index_as_columns
from epiuq.tables.grid import Grid
from epiuq.tables.header import grid_of_sheet, named_grid
from epiuq.tables.questions import Loss
from epiuq.tables.sheets import SHEETS, FileOptions, Sheet, read_every_sheet, read_sheet
from epiuq.tables.times import is_time

Source: TypeAlias = str | Path | pd.DataFrame


def _has_numbers(row: Row) -> bool:
    return any(map(is_numeric, row.cells))


def _note_skipped(grid: Grid, rows: list[Row], options: FileOptions) -> None:
    if options.skip:
        lost = sum(map(_has_numbers, rows)) - sum(map(_has_numbers, options.kept(rows)))
        count = "1 row" if lost == 1 else f"{lost:,} rows"
        grid.notes.append(
            Loss(f"lines skipped as asked: {listed(as_list(options.skip))}, with numbers in {count}")
        )


def _from_frame(frame: pd.DataFrame, options: FileOptions) -> Grid:
    """Make a grid of a DataFrame. Its rows are numbered as in its CSV export, where the header is line 1."""
    frame = with_index_as_columns(frame, is_time_given=options.time is not None)
    labels = [label if isinstance(label, tuple) else (label,) for label in frame.columns]
    levels = [tuple(as_text(as_cell(part)) for part in label) for label in labels]
    rows = [Row(line, list(map(as_cell, own))) for line, own in enumerate(frame.to_numpy(object), start=2)]
    if not rows:
        raise InputError("it has no rows")
    grid = named_grid("DataFrame", levels, options.kept(rows))
    grid.notes.append("a DataFrame; its first row counts as line 2")
    _note_skipped(grid, rows, options)
    return grid


def _from_sheets(name: str, sheets: dict[str, Sheet], options: FileOptions) -> Grid:
    """Join the sheets whose names are times. Each row with numbers gets its sheet's name, in a first column."""
    dated = {title: sheet for title, sheet in sheets.items() if is_time(title) and sheet.rows}
    if not dated:
        raise InputError(f"no sheet has a year or a date for its name: {listed(map(quoted, sheets), 8)}")
    joined = Grid(name, pd.DataFrame(), {SHEETS: (SHEETS,)})
    parts = []
    for title, sheet in dated.items():
        try:
            grid = grid_of_sheet(name, sheet, options)
        except InputError as error:
            error.args = (f"sheet {quoted(title)}: {error}",)
            raise
        has_numbers = grid.cells.map(is_numeric).any(axis=1)
        parts.append(has_numbers.map({True: title, False: ""}).to_frame(SHEETS).join(grid.cells))
        joined.levels |= grid.levels
        joined.notes += grid.notes
        joined.prose += grid.prose
        joined.titles = grid.titles
        joined.description += grid.description
    columns = list(dict.fromkeys(column for part in parts for column in part))
    joined.cells = pd.concat(part.reindex(columns=columns, fill_value="") for part in parts).astype(object)
    if others := [title for title in sheets if title not in dated]:
        joined.notes.append(
            f"sheets not read, since their names are no times: {listed(map(quoted, others), 8)}"
        )
    _note_skipped(joined, [row for sheet in dated.values() for row in sheet.rows], options)
    return joined


def _mark_missing(grid: Grid, options: FileOptions) -> None:
    if marks := set(map(as_text, as_list(options.missing))):
        is_marked = grid.cells.map(lambda cell: as_text(cell) in marks)
        grid.cells = grid.cells.mask(is_marked, "NA").astype(object)
        count = is_marked.any(axis=1).sum()
        rows = "1 row" if count == 1 else f"{count:,} rows"
        grid.notes.append(Loss(f"read as missing, as asked: {listed(map(quoted, sorted(marks)))}, in {rows}"))


def _drop_empty_columns(grid: Grid) -> None:
    empty = [name for name, column in grid.cells.items() if (column.to_numpy() == "").all()]
    if named := [name for name in empty if not grid.is_unnamed(name)]:
        grid.notes.append(f"empty columns: {', '.join(named)}")
    grid.cells = grid.cells.drop(columns=empty)


class TableFile:
    """A file or a DataFrame. The file is parsed once, however many options are tried on it."""

    def __init__(self, source: Any) -> None:
        if not isinstance(source, str | Path | pd.DataFrame):
            raise InputError(f"expected a path or a DataFrame, got {quoted(source)}")
        self.source = source if isinstance(source, pd.DataFrame) else Path(source)
        self.name = self.source.name if isinstance(self.source, Path) else "DataFrame"
        self._read_sheet = functools.cache(read_sheet)
        self._read_every_sheet = functools.cache(read_every_sheet)

    def _from_file(self, path: Path, options: FileOptions) -> Grid:
        if options.time == SHEETS and (sheets := self._read_every_sheet(path, options.member)):
            if options.sheet is not None:
                raise InputError(
                    f"`sheet` chooses one sheet, and `time` asks for all {SHEETS}; give one of the two"
                )
            grid = _from_sheets(self.name, sheets, options)
        else:
            sheet = self._read_sheet(path, options.member, options.sheet, options.encoding)
            grid = grid_of_sheet(self.name, sheet, options)
            _note_skipped(grid, sheet.rows, options)
        if (sidecar := path.with_suffix(".notes.txt")).is_file():
            grid.prose += decode(sidecar.read_bytes())[0].splitlines()
            grid.notes.append(f"footnotes read from {sidecar.name}")
        return grid

    def grid(self, options: FileOptions) -> Grid:
        """Return the cells under their column names, without the lines and marks that the options leave out."""
        if isinstance(self.source, pd.DataFrame):
            grid = _from_frame(self.source, options)
        else:
            grid = self._from_file(self.source, options)
        grid.decimal = options.decimal
        _mark_missing(grid, options)
        _drop_empty_columns(grid)
        return grid
