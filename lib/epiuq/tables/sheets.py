"""From a text file or a workbook to rows of cells."""

import csv
import io
import itertools
import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from epiuq.checks import InputError, as_list, check_choice, listed, quoted
from epiuq.tables.cells import Row, as_text, is_error, is_numeric, year_of
from epiuq.tables.containers import check_cell_count, is_workbook, read_limited, unpack, worksheets
from epiuq.tables.encodings import decode
from epiuq.tables.questions import choose, look_up

SEARCHED_ROWS = 300  # for the delimiter, and for the header
# Eurostat's bulk files pack all labels into the first cell, whose header ends in \TIME_PERIOD.
_PACKED_HEADER = re.compile(r"(\w+,)*\w+\\\w+")
_WIDEST_GAP = 50  # empty columns
_DELIMITERS = {"\t": "tabs", ";": "semicolons", ",": "commas", "|": "bars", " ": "spaces"}


@dataclass(frozen=True, kw_only=True)
class FileOptions:
    """The options that every reader has. `read_table` describes them."""

    sheet: str | None = None
    member: str | None = None
    encoding: str | None = None
    decimal: str | None = None
    skip: Collection[int | str] = ()
    missing: Collection[str] = ()
    time: Any = None
    where: Mapping[str, object] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if not isinstance(self.where, Mapping):
            raise InputError(f"where must map columns to values, got {quoted(self.where)}")
        check_choice(self.decimal or ".", ".,", "decimal mark")

    def kept(self, rows: list[Row]) -> list[Row]:
        """Return the rows whose lines are not in `skip`, as numbers or in spans such as "40-90"."""
        for entry in as_list(self.skip):
            if not (span := re.fullmatch(r"(\d+)(?:-(\d+))?", str(entry))):
                raise InputError(f"`skip` must list lines, or spans such as '40-90'; got {quoted(entry)}")
            lines = range(int(span[1]), int(span[2] or span[1]) + 1)
            rows = [row for row in rows if row.line not in lines]
        return rows


@dataclass
class Sheet:
    rows: list[Row]
    form: str
    delimiter: str = ""
    comments: list[Row] = field(default_factory=list)


def _is_comment(start: str) -> bool:
    """Tell whether a line is a comment. A spreadsheet's error value starts with # too, and is not one."""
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
    others = _DELIMITERS.keys() - {delimiter, ",", " "}
    return sum(is_numeric(cell) or (year_of(cell) is not None and others.isdisjoint(cell)) for cell in cells)


def _text_sheet(content: bytes, encoding: str | None) -> Sheet:
    text, encoding = decode(content, encoding)
    lines = list(io.StringIO(text, newline=None))
    comments = [Row(number, [line.strip()]) for number, line in enumerate(lines, 1) if _is_comment(line)]
    for comment in comments:
        lines[comment.line - 1] = "\n"

    found = {delimiter: _numbers_found(lines[:SEARCHED_ROWS], delimiter) for delimiter in _DELIMITERS}
    delimiter = max(
        found, key=lambda mark: min(found[mark], 1) if mark == " " else found[mark]
    )  # a last resort
    rows = [row for row in _split(lines, delimiter) if row.cells]
    if rows and _PACKED_HEADER.fullmatch(str(rows[0].cells[0])):
        for row in rows:
            row.cells[:1] = str(row.cells[0]).partition("\\")[0].split(",")
    return Sheet(rows, f"{encoding} text, separated by {_DELIMITERS[delimiter]}", delimiter, comments)


def _workbook_sheet(content: bytes, name: str | None) -> Sheet:
    pages = worksheets(content)
    heads = {title: list(itertools.islice(pages[title], SEARCHED_ROWS)) for title in pages if not name}
    tables = [title for title, head in heads.items() if sum(any(map(is_numeric, row)) for row in head) > 1]
    if len(tables) > 1:
        raise choose("sheets with numbers", "sheet", sorted(tables, key=lambda title: -len(heads[title])))
    name = look_up(name or [*tables, *pages][0], pages, "sheet", "sheet")
    sheet = Sheet([], f"workbook, sheet {quoted(name)}")
    if others := [title for title in pages if title != name]:
        sheet.form += f" (not read: {listed(map(quoted, others), 8)})"
    count = 0
    for line, cells in enumerate(itertools.chain(heads.get(name, ()), pages[name]), start=1):
        count += 1 + len(cells)
        check_cell_count(count)
        is_comment = cells and _is_comment(as_text(cells[0]))
        (sheet.comments if is_comment else sheet.rows).append(Row(line, cells))
    return sheet


def _of_equal_width(rows: list[Row]) -> list[Row]:
    """Pad the rows to one width. A wide gap is narrowed, so that one far note does not widen every row."""
    filled = sorted({place for row in rows for place, cell in enumerate(row.cells) if cell != ""})
    places: list[int] = []
    for before, place in itertools.pairwise([-1, *filled]):
        places += range(max(before + 1, place - _WIDEST_GAP), place + 1)
    check_cell_count(len(rows) * len(places))
    return [Row(row.line, [row.cells[i] if i < len(row.cells) else "" for i in places]) for row in rows]


def read_sheet(path: Path, member: str | None, name: str | None, encoding: str | None) -> Sheet:
    """Parse a file into rows. Errors lack the file's name, which callers add."""
    if not path.is_file():
        raise InputError("no such file")
    with path.open("rb") as stream:
        content = read_limited(stream)
    try:
        content = unpack(content, member)
        sheet = _workbook_sheet(content, name) if is_workbook(content) else None
    except InputError:
        raise
    except Exception as error:  # damage shows in the zip, XML or workbook layer alike
        raise InputError(f"this is not a readable workbook or archive ({error})") from None
    sheet = sheet or _text_sheet(content, encoding)
    sheet.rows = _of_equal_width([row for row in sheet.rows if any(cell != "" for cell in row.cells)])
    return sheet
