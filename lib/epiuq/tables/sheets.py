"""From a text file or a workbook to rows of cells."""

import csv
import io
import itertools
import re
from collections.abc import Collection, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from epiuq.checks import InputError, as_list, check_choice, listed, quoted
from epiuq.tables.cells import Cell, Row, as_text, is_error, is_numeric, is_period, year_of
from epiuq.tables.containers import check_cell_count, is_workbook, read_limited, unpack, worksheets
from epiuq.tables.encodings import decode
from epiuq.tables.questions import Question, choose, look_up
from epiuq.tables.vocabulary import is_called

SEARCHED_ROWS = 300  # for the delimiter, and for the header
# Eurostat's bulk files pack all labels into the first cell, whose header ends in \TIME_PERIOD.
_PACKED_HEADER = re.compile(r"(\w+,)*\w+\\\w+")
HEADERS = "headers"  # this and the next are what `time` may say in place of a column
SHEETS = "sheets"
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
    value: Any = None
    where: Mapping[str, object] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if not isinstance(self.where, Mapping):
            raise InputError(f"where must map columns to values, got {quoted(self.where)}")
        check_choice(self.decimal or ".", ".,", "decimal mark")

    @property
    def named_columns(self) -> list[str]:
        """The columns of times and values that the user has named."""
        named = [name for given in (self.time, self.value) if given is not None for name in as_list(given)]
        return [str(name) for name in named if name not in (HEADERS, SHEETS)]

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


def _delimiter(lines: list[str]) -> str:
    """Choose the mark that sets the most numbers apart. Spaces are a last resort."""
    found = {delimiter: _numbers_found(lines[:SEARCHED_ROWS], delimiter) for delimiter in _DELIMITERS}
    found[" "] = min(found[" "], 1)
    return max(found, key=found.__getitem__)


def _has_row_names(rows: list[Row], lines: list[str], delimiter: str) -> bool:
    """Tell whether each row starts with a name for which the header has no place, as R's write.table has it."""
    header, *body = rows
    if len(header.cells) < 2 or not body or any(len(row.cells) != len(header.cells) + 1 for row in body):
        return False
    names = [str(row.cells[0]) for row in body]
    if len(set(names)) < len(names) or not any(row.cells[-1] for row in body):
        return False
    are_quoted = [lines[row.line - 1].lstrip().startswith('"') for row in body]
    if all(are_quoted) and lines[header.line - 1].lstrip().startswith('"'):
        return True
    if names != [str(number + 1) for number in range(len(names))]:
        return False
    if delimiter == "," and not any(is_numeric(row.cells[-1]) for row in body):
        raise InputError("every row has one cell more than the header has names; give each column a name")
    return delimiter != ","  # where the further cell may come from a decimal comma


def _text_sheet(content: bytes, encoding: str | None) -> Sheet:
    text, encoding = decode(content, encoding)
    lines = list(io.StringIO(text, newline=None))
    comments = [Row(number, [line.strip()]) for number, line in enumerate(lines, 1) if _is_comment(line)]
    for comment in comments:
        lines[comment.line - 1] = "\n"
    delimiter = _delimiter(lines)
    form = f"{encoding} text, separated by {_DELIMITERS[delimiter]}"
    rows = [row for row in _split(lines, delimiter) if row.cells]
    if rows and _PACKED_HEADER.fullmatch(str(rows[0].cells[0])):
        for row in rows:
            row.cells[:1] = str(row.cells[0]).partition("\\")[0].split(",")
    elif rows and _has_row_names(rows, lines, delimiter):
        rows[0].cells.insert(0, "")
        form += ", with row names as R writes them"
    return Sheet(rows, form, delimiter, comments)


def _sheet_of(page: Iterable[list[Cell]], form: str) -> Sheet:
    sheet = Sheet([], form)
    count = 0
    for line, cells in enumerate(page, start=1):
        count += 1 + len(cells)
        check_cell_count(count)
        is_comment = cells and _is_comment(as_text(cells[0]))
        (sheet.comments if is_comment else sheet.rows).append(Row(line, cells))
    return sheet


def _which_sheet(heads: Mapping[str, list[list[Cell]]]) -> Question:
    """Ask for one of several sheets with numbers, or else whether each holds one time."""
    question = choose("sheets with numbers", "sheet", sorted(heads, key=lambda title: -len(heads[title])))
    dated = list(filter(is_period, heads))
    labels = (as_text(cell) for title in dated[:1] for row in heads[title] for cell in row)
    has_own_times = any(is_called(label, "time", "year", "date", "day", "week", "month") for label in labels)
    if len(dated) < 2 or has_own_times:
        return question
    joined = Question(f"{question}. If their names are the times, set `time` to {SHEETS!r}", time=SHEETS)
    joined.fallback = question.answer
    return joined


def _workbook_sheet(content: bytes, name: str | None) -> Sheet:
    pages = worksheets(content)
    heads = {title: list(itertools.islice(pages[title], SEARCHED_ROWS)) for title in pages if not name}
    tables = [title for title, head in heads.items() if sum(any(map(is_numeric, row)) for row in head) > 1]
    dated = [
        title for title, head in heads.items() if is_period(title) and any(map(is_numeric, sum(head, [])))
    ]
    if len(tables) > 1 or (len(dated) > 1 and not tables):
        raise _which_sheet({title: heads[title] for title in heads if title in tables + dated})
    name = look_up(name or [*tables, *pages][0], pages, "sheet", "sheet")
    form = f"workbook, sheet {quoted(name)}"
    if others := [title for title in pages if title != name]:
        form += f" (not read: {listed(map(quoted, others), 8)})"
    return _sheet_of(itertools.chain(heads.get(name, ()), pages[name]), form)


def _of_equal_width(rows: list[Row]) -> list[Row]:
    """Pad the rows to one width. A wide gap is narrowed, so that one far note does not widen every row."""
    filled = sorted({place for row in rows for place, cell in enumerate(row.cells) if cell != ""})
    places: list[int] = []
    for before, place in itertools.pairwise([-1, *filled]):
        places += range(max(before + 1, place - _WIDEST_GAP), place + 1)
    check_cell_count(len(rows) * len(places))
    return [Row(row.line, [row.cells[i] if i < len(row.cells) else "" for i in places]) for row in rows]


def _without_blanks(sheet: Sheet) -> Sheet:
    sheet.rows = _of_equal_width([row for row in sheet.rows if any(cell != "" for cell in row.cells)])
    return sheet


@contextmanager
def _opened(path: Path, member: str | None) -> Iterator[bytes]:
    """Give a file's unpacked content. Errors lack the file's name, which callers add."""
    if not path.is_file():
        raise InputError("no such file")
    with path.open("rb") as stream:
        content = read_limited(stream)
    try:
        yield unpack(content, member)
    except InputError:
        raise
    except Exception as error:  # damage shows in the zip, XML or workbook layer alike
        raise InputError(f"this is not a readable workbook or archive ({error})") from None


def read_sheet(path: Path, member: str | None, name: str | None, encoding: str | None) -> Sheet:
    """Parse a text file, or one sheet of a workbook, into rows."""
    with _opened(path, member) as content:
        sheet = _workbook_sheet(content, name) if is_workbook(content) else None
    return _without_blanks(sheet or _text_sheet(content, encoding))


def read_every_sheet(path: Path, member: str | None) -> dict[str, Sheet]:
    """Parse each sheet of a workbook, by name; none if it is a text file. The lines are counted on through them."""
    sheets = {}
    lines = cells = 0
    with _opened(path, member) as content:
        for name, page in (worksheets(content) if is_workbook(content) else {}).items():
            sheet = _without_blanks(_sheet_of(page, f"workbook, sheet {quoted(name)}, from line {lines + 1}"))
            cells += sum(len(row.cells) for row in sheet.rows)
            check_cell_count(cells)
            for rows in (sheet.rows, sheet.comments):
                rows[:] = [Row(lines + row.line, row.cells) for row in rows]
            lines = max((row.line for row in sheet.rows + sheet.comments), default=lines)
            sheets[name] = sheet
    return sheets
