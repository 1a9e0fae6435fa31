"""What a download comes wrapped in: gzip, a zip archive, or a workbook."""

import gzip
import io
import itertools
import re
import zipfile
from collections.abc import Iterator
from typing import IO, Any

import openpyxl
from python_calamine import CalamineWorkbook

from epiuq.checks import InputError
from epiuq.tables.cells import NO_STORED_VALUE, Cell, Percent, as_cell
from epiuq.tables.questions import choose, look_up

MAX_BYTES = 50_000_000  # of a table, once it is unpacked
MAX_CELLS = 10_000_000
_MAX_XML = 4 * MAX_BYTES  # a workbook's markup takes several times as much room as its table
_GZIP = b"\x1f\x8b"
_ZIP = b"PK\3\4"
_OLD_EXCEL = b"\xd0\xcf\x11\xe0"
_WORKBOOK_PARTS = {"[Content_Types].xml", "content.xml"}  # of xlsx and of ods
_TABLE_FILE = re.compile(r"(?!.*(metadata|readme|__macosx)).*\.(csv|tsv|txt|xlsx?|ods)", re.I)
_UNSTORED_FORMULA = re.compile(rb"(</f>|<f [^>]*/>)\s*(<v ?/>|<v></v>)?\s*</c>")
# Text in quotes or brackets, and one character after \\ (itself), _ (a blank as wide) or * (as filling).
_NO_FORMAT_CODE = re.compile(r'"[^"]*"|\[[^]]*]|[\\_*].')
_STRICT = b"http://purl.oclc.org/ooxml/"
_TRANSITIONAL = b"http://schemas.openxmlformats.org/"
_NAMESPACES = {
    _STRICT + b"spreadsheetml/main": _TRANSITIONAL + b"spreadsheetml/2006/main",
    _STRICT + b"officeDocument/relationships": _TRANSITIONAL + b"officeDocument/2006/relationships",
}


def read_limited(stream: IO[bytes] | gzip.GzipFile) -> bytes:
    """Read a stream, and stop as soon as it proves too large."""
    if len(content := stream.read(MAX_BYTES + 1)) > MAX_BYTES:
        raise InputError(f"it is larger than the limit of {MAX_BYTES // 10**6} MB; pass a DataFrame instead")
    return content


def _sizes(content: bytes) -> dict[str, int]:
    """Return the unpacked size of each file in a zip archive. Of two with one name, the larger counts."""
    files = zipfile.ZipFile(io.BytesIO(content)).infolist() if content.startswith(_ZIP) else []
    return {file.filename: file.file_size for file in sorted(files, key=lambda file: file.file_size)}


def is_workbook(content: bytes) -> bool:
    return content.startswith(_OLD_EXCEL) or not _WORKBOOK_PARTS.isdisjoint(_sizes(content))


def unpack(content: bytes, member: str | None) -> bytes:
    """Return the file inside a gzip file or a zip archive. Any other content is returned as it is."""
    if content.startswith(_GZIP):
        return read_limited(gzip.GzipFile(fileobj=io.BytesIO(content)))
    if not (sizes := _sizes(content)) or is_workbook(content):
        return content
    tables = list(filter(_TABLE_FILE.fullmatch, sizes)) or list(sizes)
    if member is None and len(tables) > 1:
        raise choose("files", "member", sorted(tables, key=sizes.__getitem__, reverse=True))
    member = look_up(member or tables[0], sizes, "file", "member")
    return read_limited(zipfile.ZipFile(io.BytesIO(content)).open(member))


def _shows_percent(number_format: str, value: float) -> bool:
    """Tell whether a number is shown as a percentage. A format's second section is for negative numbers."""
    sections = _NO_FORMAT_CODE.sub("", number_format).split(";")
    return "%" in sections[1 if value < 0 and len(sections) > 1 else 0]


def _as_transitional(content: bytes) -> bytes:
    """Give a Strict Open XML workbook the usual namespaces, which are the only ones that openpyxl knows."""
    original = zipfile.ZipFile(io.BytesIO(content))
    if _STRICT not in original.read("xl/workbook.xml"):
        return content
    rewritten = io.BytesIO()
    with zipfile.ZipFile(rewritten, "w") as archive:
        for name in dict.fromkeys(original.namelist()):
            part = original.read(name)
            for strict, transitional in _NAMESPACES.items():
                part = part.replace(strict, transitional)
            archive.writestr(name, part)
    return rewritten.getvalue()


def check_cell_count(count: int) -> None:
    if count > MAX_CELLS:
        raise InputError(f"the sheet has more than the limit of {MAX_CELLS:,} cells")


def _xlsx_cell(stored: Any, written: Any) -> Cell:
    if stored.value is None and written and written.data_type == "f" and stored.data_type != "str":
        return NO_STORED_VALUE
    cell = as_cell(stored.value)
    if isinstance(cell, float) and _shows_percent(stored.number_format or "", cell):
        return Percent(f"{100 * cell:.15g}")
    return cell


def _xlsx_rows(stored: Any, written: Any) -> Iterator[list[Cell]]:
    for sheet in filter(None, (stored, written)):
        sheet.reset_dimensions()  # some programs store a wrong size
    for cells, sources in zip(stored.iter_rows(), written.iter_rows() if written else itertools.repeat(())):
        yield list(itertools.starmap(_xlsx_cell, itertools.zip_longest(cells, sources)))


def _calamine_rows(book: CalamineWorkbook, name: str) -> Iterator[list[Cell]]:
    sheet = book.get_sheet_by_name(name)
    check_cell_count(sheet.total_height * sheet.total_width)
    for row in sheet.to_python(skip_empty_area=False):
        yield list(map(as_cell, row))


def worksheets(content: bytes) -> dict[str, Iterator[list[Cell]]]:
    """Return each sheet's rows by its name. A row is parsed only when it is asked for."""
    sizes = _sizes(content)
    if sum(sizes.values()) > _MAX_XML:
        raise InputError(f"unpacked, the workbook is larger than the limit of {_MAX_XML // 10**6} MB")
    if "xl/workbook.xml" not in sizes:
        book = CalamineWorkbook.from_filelike(io.BytesIO(content))
        return {name: _calamine_rows(book, name) for name in book.sheet_names}
    content = _as_transitional(content)
    # Unlike calamine, openpyxl tells of percent formats, error values and formulas that were never computed.
    values = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
    needs_formulas = any(map(_UNSTORED_FORMULA.search, map(zipfile.ZipFile(io.BytesIO(content)).read, sizes)))
    formulas = openpyxl.load_workbook(io.BytesIO(content), read_only=True) if needs_formulas else None
    return {sheet.title: _xlsx_rows(sheet, formulas and formulas[sheet.title]) for sheet in values.worksheets}
