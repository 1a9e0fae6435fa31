"""From a text file or a workbook to rows of cells."""

import csv
import datetime
import io
import numbers
import re
import zipfile
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import openpyxl
import pandas as pd

from epiuq.checks import InputError, check_choice, listed, quoted
from epiuq.tables.cells import NO_STORED_VALUE, Cell, Percent, as_text, is_error, is_numeric, year_of
from epiuq.tables.encodings import decode

MAX_BYTES = 50_000_000
_MAX_CELLS = 10_000_000
_SNIFFED_LINES = 300
# Eurostat's bulk files pack all labels into the first cell, whose header ends in \TIME_PERIOD.
_PACKED_HEADER = re.compile(r"(\w+,)*\w+\\\w+")
_DELIMITERS = {"\t": "tabs", ";": "semicolons", ",": "commas", "|": "bars"}


class Row(NamedTuple):
    line: int
    cells: list[Cell]

    @property
    def text(self) -> str:
        return ", ".join(as_text(cell) for cell in self.cells if cell != "")


@dataclass
class Sheet:
    """Empty rows are left out."""

    rows: list[Row]
    form: str
    delimiter: str = ""
    comments: list[Row] = field(default_factory=list)


def as_cell(value: Any) -> Cell:
    if pd.api.types.is_scalar(value) and pd.isna(value):
        return ""
    if isinstance(value, datetime.date):
        return value.isoformat()
    is_number = isinstance(value, numbers.Real) and not isinstance(value, bool)
    return float(value) if is_number else str(value).strip()


def _is_comment(start: str) -> bool:
    """A spreadsheet's error value starts with # too."""
    first = re.split(r"[,;\t|]", start.strip())[0]
    return bool(re.match(r"\s*(#|//|sep=.\s*$)", start)) and not is_error(first)


def _split(lines: list[str], delimiter: str) -> list[Row]:
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=delimiter != "\t")
    try:
        return [Row(reader.line_num, [cell.strip() for cell in cells]) for cells in reader]
    except csv.Error as error:
        raise InputError(f"line {reader.line_num}: {error}") from None


def _numbers_found(lines: list[str], delimiter: str) -> int:
    cells = [str(cell) for row in _split(lines, delimiter) if len(row.cells) > 1 for cell in row.cells]
    others = _DELIMITERS.keys() - {delimiter, ","}
    return sum(is_numeric(cell) or (year_of(cell) is not None and others.isdisjoint(cell)) for cell in cells)


def _unpacked(row: Row) -> Row:
    first, *rest = row.cells
    labels, _, _ = str(first).partition("\\")
    return Row(row.line, [*labels.split(","), *rest])


def _text_sheet(content: bytes) -> Sheet:
    text, encoding = decode(content)
    lines = list(io.StringIO(text, newline=None))
    comments = [Row(number, [line.strip()]) for number, line in enumerate(lines, 1) if _is_comment(line)]
    for comment in comments:
        lines[comment.line - 1] = "\n"

    delimiter = max(_DELIMITERS, key=lambda delimiter: _numbers_found(lines[:_SNIFFED_LINES], delimiter))
    rows = [row for row in _split(lines, delimiter) if row.cells]
    if rows and _PACKED_HEADER.fullmatch(str(rows[0].cells[0])):
        rows = list(map(_unpacked, rows))
    return Sheet(rows, f"{encoding} text, separated by {_DELIMITERS[delimiter]}", delimiter, comments)


def _workbook_cell(stored: Any, written: Any) -> Cell:
    if stored.value is None and written.data_type == "f" and stored.data_type != "str":
        return NO_STORED_VALUE
    cell = as_cell(stored.value)
    if isinstance(cell, float) and "%" in re.sub(r'"[^"]*"|\\.', "", stored.number_format or ""):
        return Percent(f"{100 * cell:.15g}")
    return cell


def _pages(content: bytes) -> dict[str, list[Row]]:
    if sum(part.file_size for part in zipfile.ZipFile(io.BytesIO(content)).infolist()) > 4 * MAX_BYTES:
        raise InputError(f"unpacked, the workbook is larger than the limit of {4 * MAX_BYTES // 10**6} MB")
    values = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
    formulas = openpyxl.load_workbook(io.BytesIO(content), read_only=True)
    pages: dict[str, list[Row]] = {}
    count = 0
    for stored, written in zip(values.worksheets, formulas.worksheets):
        for page in (stored, written):
            page.reset_dimensions()  # some programs store a wrong size
        rows = pages[stored.title] = []
        for line, (cells, sources) in enumerate(zip(stored.iter_rows(), written.iter_rows()), start=1):
            if (count := count + 1 + len(cells)) > _MAX_CELLS:
                raise InputError(f"the workbook has more than the limit of {_MAX_CELLS:,} cells")
            rows.append(Row(line, list(map(_workbook_cell, cells, sources))))
    return pages


def _has_table(rows: list[Row]) -> bool:
    return sum(any(map(is_numeric, row.cells)) for row in rows) > 1


def _workbook_sheet(content: bytes, name: str | None) -> Sheet:
    try:
        pages = _pages(content)
    except InputError:
        raise
    except Exception as error:  # a damaged workbook fails in the zip, XML or openpyxl layer alike
        raise InputError(f"this is not a readable xlsx workbook ({error})") from None
    if name is None:
        tables = [title for title, rows in pages.items() if _has_table(rows)]
        if len(tables) > 1:
            raise InputError(f"several sheets hold numbers; choose one with `sheet`: {listed(tables)}")
        name = (tables or list(pages) or [""])[0]
    check_choice(name, pages, "sheet")
    form = f"workbook, sheet {quoted(name)}"
    if others := [title for title in pages if title != name]:
        form += f" (not read: {listed(map(quoted, others), 8)})"
    comments = [row for row in pages[name] if row.cells and _is_comment(as_text(row.cells[0]))]
    return Sheet([row for row in pages[name] if row not in comments], form, comments=comments)


def read_sheet(path: Path, name: str | None) -> Sheet:
    """Raises InputError without the file's name, which callers add."""
    if not path.is_file():
        raise InputError("no such file")
    if path.stat().st_size > MAX_BYTES:
        raise InputError(
            f"it is larger than the limit of {MAX_BYTES // 10**6} MB; pass the rows you need as a DataFrame"
        )
    content = path.read_bytes()
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError("this is an old or protected Excel file; save it as xlsx or CSV")
    sheet = _workbook_sheet(content, name) if content.startswith(b"PK\3\4") else _text_sheet(content)
    sheet.rows = [row for row in sheet.rows if any(cell != "" for cell in row.cells)]
    return sheet
