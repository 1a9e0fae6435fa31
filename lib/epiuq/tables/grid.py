"""From a file's bytes to a header and rows of cells."""

import csv
import datetime
import functools
import io
import re
import unicodedata
import zipfile
from collections import Counter
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import charset_normalizer
import openpyxl

from epiuq.checks import InputError, check_choice, listed, quoted
from epiuq.tables.cells import Cell, is_missing, is_numeric, year_of

MAX_BYTES = 50_000_000
_MAX_CELLS = 10_000_000
_DELIMITERS = {"\t": "tabs", ";": "semicolons", ",": "commas", "|": "bars"}
Row = tuple[int, list[Cell]]


@functools.lru_cache(maxsize=2**14, typed=True)
def fold(text: object) -> str:
    """Lower case without accents or underscores, for comparing labels."""
    plain = "".join(c for c in unicodedata.normalize("NFKD", str(text)) if not unicodedata.combining(c))
    return " ".join(plain.casefold().replace("_", " ").split())


@dataclass
class Grid:
    """Cells by column, the line that each row came from, and how the file was read."""

    name: str
    columns: dict[str, list[Cell]]
    lines: list[int]
    delimiter: str
    notes: list[str]

    def keep(self, rows: list[int]) -> "Grid":
        columns = {name: [cells[row] for row in rows] for name, cells in self.columns.items()}
        return Grid(self.name, columns, [self.lines[row] for row in rows], self.delimiter, self.notes)

    def named(self, pattern: str) -> list[str]:
        """The columns whose whole folded name matches."""
        return [name for name in self.columns if re.fullmatch(pattern, fold(name))]

    def holds_numbers(self, column: str) -> bool:
        counts = Counter(
            {cell: n for cell, n in Counter(self.columns[column]).items() if not is_missing(cell)}
        )
        return 2 * sum(count for cell, count in counts.items() if is_numeric(cell)) >= max(counts.total(), 1)


def _decode(content: bytes) -> tuple[str, str]:
    if content[:2] in (b"\xff\xfe", b"\xfe\xff"):
        encoding = "UTF-16"
    elif (head := content[:1000]).count(0) > len(head) // 4:
        encoding = "UTF-16-LE" if head[1::2].count(0) > head[::2].count(0) else "UTF-16-BE"
    else:
        encoding = "UTF-8"
    try:
        text = content.decode(encoding)
    except UnicodeDecodeError:
        # Detection is unreliable on a few accents, so it decides only where Windows-1252 gives nonsense.
        encoding, text = "Windows-1252", content.decode("cp1252", "replace")
        nonsense = re.search(r"\ufffd|[a-z][–—¤¢¡‡][a-z]|[^\x00-\x7f]{4}", text)
        if nonsense and (guess := charset_normalizer.from_bytes(content).best()):
            encoding, text = f"{guess.encoding} (a guess)", str(guess)
    if "\0" in text:
        raise InputError("this is not a text table; save it as CSV or xlsx")
    return text.lstrip("\ufeff").rstrip("\x1a"), encoding


def _split(lines: list[str], delimiter: str) -> list[Row]:
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=delimiter != "\t")
    try:
        return [(reader.line_num, [cell.strip() for cell in cells]) for cells in reader]
    except csv.Error as error:
        raise InputError(f"line {reader.line_num}: {error}") from None


def _text_rows(content: bytes) -> tuple[list[Row], str, str]:
    text, encoding = _decode(content)
    lines = [
        "\n" if re.match(r"\s*(#|//|sep=.\s*$)", line) else line for line in io.StringIO(text, newline=None)
    ]

    def numbers_found(delimiter: str) -> int:
        rows = [cells for _, cells in _split(lines[:300], delimiter) if len(cells) > 1]
        return sum(is_numeric(cell) or year_of(cell) is not None for cells in rows for cell in cells)

    delimiter = max(_DELIMITERS, key=numbers_found)
    return _split(lines, delimiter), delimiter, f"{encoding} text, separated by {_DELIMITERS[delimiter]}"


def _sheet_cell(value: Any) -> Cell:
    if isinstance(value, datetime.date):
        return value.isoformat()
    return float(value) if type(value) in (int, float) else "" if value is None else str(value).strip()


def _sheet_rows(content: bytes, sheet: str | None) -> tuple[list[Row], str, str]:
    sheets: dict[str, list[Row]] = {}
    try:
        if sum(part.file_size for part in zipfile.ZipFile(io.BytesIO(content)).infolist()) > 4 * MAX_BYTES:
            raise InputError(
                f"unpacked, the workbook is larger than the limit of {4 * MAX_BYTES // 10**6} MB"
            )
        cells = 0
        for page in openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True).worksheets:
            page.reset_dimensions()  # some programs store a wrong size
            sheets[page.title] = []
            for line, values in enumerate(page.iter_rows(values_only=True), start=1):
                if (cells := cells + 1 + len(values)) > _MAX_CELLS:
                    raise InputError(f"the workbook has more than the limit of {_MAX_CELLS:,} cells")
                sheets[page.title].append((line, [_sheet_cell(value) for value in values]))
    except InputError:
        raise
    except Exception as error:  # a damaged workbook fails in the zip, XML or openpyxl layer alike
        raise InputError(f"this is not a readable xlsx workbook ({error})") from None
    if sheet is None:
        tables = [name for name, rows in sheets.items() if sum(any(map(is_numeric, c)) for _, c in rows) > 1]
        if len(tables) > 1:
            raise InputError(f"several sheets hold numbers; choose one with `sheet`: {listed(tables)}")
        sheet = (tables or list(sheets) or [""])[0]
    check_choice(sheet, sheets, "sheet")
    rows = [row for row in sheets[sheet] if not (row[1] and str(row[1][0]).startswith("#"))]
    return rows, "", f"workbook, sheet {quoted(sheet)}"


def _find_header(rows: list[Row]) -> int:
    """The row of labels that stands over the largest block of numbers."""
    scores, below = {}, 0
    for index in reversed(range(min(len(rows), 300))):
        filled = [cell for cell in rows[index][1] if cell != ""]
        numbers = [cell for cell in filled if is_numeric(cell) or year_of(cell) is not None]
        years_across = len(set(numbers)) >= 3 and all(year_of(cell) for cell in numbers)
        if len(filled) > 1 and (not numbers or years_across):
            scores[index] = below * len(filled)
        below += bool(numbers) and len(filled) > 1
    if not any(scores.values()):
        raise InputError("no table found: it needs a row of column names, and rows of numbers below it")
    return max(sorted(scores, reverse=True), key=scores.__getitem__)


def read_grid(path: Path, sheet: str | None = None) -> Grid:
    """Raises InputError without the file's name, which callers add."""
    if not path.is_file():
        raise InputError("no such file")
    if path.stat().st_size > MAX_BYTES:
        raise InputError(
            f"it is larger than the limit of {MAX_BYTES // 10**6} MB; export only the rows you need"
        )
    content = path.read_bytes()
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError("this is an old or protected Excel file; save it as xlsx or CSV")
    rows, delimiter, form = (
        _sheet_rows(content, sheet) if content.startswith(b"PK\3\4") else _text_rows(content)
    )
    rows = [row for row in rows if any(cell != "" for cell in row[1])]
    start = _find_header(rows)
    line, labels = rows[start]
    header = [f"{label:g}" if isinstance(label, float) else " ".join(label.split()) for label in labels]
    if twice := [name for name, count in Counter(filter(None, header)).items() if count > 1]:
        raise InputError(f"line {line} names the column {quoted(twice[0])} twice")
    body = [row for row in rows[start + 1 :] if row[1] != labels]
    width = len("".join("x" if name else " " for name in header).rstrip())
    for number, cells in body:
        if any(map(is_numeric, cells[width:])) and any(map(is_numeric, cells[:2])):
            raise InputError(
                f"line {number} has more values than the header has names; is a decimal comma unquoted?"
            )
    columns = {
        name or f"column {i + 1}": [cells[i] if i < len(cells) else "" for _, cells in body]
        for i, name in enumerate(header[:width])
    }
    notes = [f"{path.name}: {form}; column names on line {line}"]
    return Grid(
        path.name,
        {k: v for k, v in columns.items() if any(c != "" for c in v)},
        [n for n, _ in body],
        delimiter,
        notes,
    )
