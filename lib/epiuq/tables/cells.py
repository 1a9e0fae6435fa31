"""What one cell says: a number, a period, or nothing."""

import datetime
import functools
import numbers
import re
from typing import Any, NamedTuple

import pandas as pd

from epiuq.tables.dates import is_short_date
from epiuq.tables.vocabulary import fold, pattern

Cell = str | float
_DECORATED = re.compile(
    r"""( [-+]? (?: \d[\d.,]* | [.,]\d+ ) (?: e[-+]?\d+ )? ) %?
        (?: [*†‡¹²³ᵃᵇ]+ | \([a-z0-9]\) | \[[a-z0-9]\] | [bcdefpru]{1,2} )?  # a footnote mark or a flag""",
    re.I | re.X | re.A,
)
_WITH_INTERVAL = re.compile(
    r"(?P<value>[^(\[]*?)\s*[(\[](?:95\s?%\s?)?(?:[CI]{2}\W*)?"
    r"(?P<lower>\d[\d.,]*?)\s?%?\s*(?:[-–—;]|,\s|to|,(?=\d+\.))\s*(?P<upper>\d[\d.,]*)\s?%?[)\]]\W*"
)
_WITH_ERROR = re.compile(r"(?P<value>[^(\[]+?)\s*\((?P<error>\d+[.,]\d+)\)\W*")
_WITH_MARGIN = re.compile(r"(?P<value>[^(\[]+?)\s*\(?(?:±|\+/-)\s*[\d.,]+\s?%?\)?")
_FORMS = {
    ".": re.compile(r"[-+]?(?:\d*|[1-9]\d{0,2}(?:,\d{2,3})*,\d{3})(?:\.\d*)?(?:e[-+]?\d+)?", re.I),
    ",": re.compile(r"[-+]?(?:\d*|[1-9]\d{0,2}(?:\.\d{3})+)(?:,\d*)?(?:e[-+]?\d+)?", re.I),
}
_YEAR = re.compile(
    r"""(?<![\d.,]) (?:18|19|20|21)\d\d (?! \d | [.,]\d*[1-9](?![\d./-]) )  # not a part of another number
      | (?<=\d\.) (?:19|20)\d\d $                                        # or the end of 1.2.2020""",
    re.X,
)
_YEAR_AND_UNIT = re.compile(r"\D*\d{4}([-–/]\d+)?(?!%)\D*")  # as in "2012 (%)"
_SPREADSHEET_ERROR = re.compile(r"#(N/[AD]|(DIV/0|REF|VALUE|NUM|NULL|SPILL|CALC|¡\w+/?\d?)!|(NAME|¿\w+)\?)")
_LONGEST_PERIOD = 45  # characters; a longer text with a year in it is prose
NO_STORED_VALUE = "a formula without a stored value"


class Percent(float):
    """A workbook's number that is shown with a percent sign, and has the value shown."""


class Row(NamedTuple):
    line: int
    cells: list[Cell]

    @property
    def text(self) -> str:
        return ", ".join(filter(None, map(as_text, self.cells)))


def as_cell(value: Any) -> Cell:
    if pd.api.types.is_scalar(value) and pd.isna(value):
        return ""
    if isinstance(value, datetime.date):
        return value.isoformat()
    is_number = isinstance(value, numbers.Real) and not isinstance(value, bool)
    return float(value) if is_number else str(value).strip()


def as_text(cell: Cell) -> str:
    return f"{cell:.15g}" if isinstance(cell, float) else cell


def is_error(cell: Cell) -> bool:
    return cell == NO_STORED_VALUE or bool(_SPREADSHEET_ERROR.fullmatch(as_text(cell)))


@functools.lru_cache(maxsize=2**14)
def is_missing(cell: Cell) -> bool:
    return isinstance(cell, str) and bool(pattern("marks.missing").fullmatch(fold(cell)))


def parts(cell: Cell) -> dict[str, Cell]:
    """Take apart a cell such as 23.8 [21.0-26.5] or 23.8 (1.4): its value, and lower and upper or error."""
    matches = (form.fullmatch(str(cell)) for form in (_WITH_INTERVAL, _WITH_ERROR, _WITH_MARGIN))
    return next((match.groupdict() for match in matches if match), {"value": cell})


@functools.lru_cache(maxsize=2**16)
def readings(cell: Cell) -> dict[str, float]:
    """Return the cell's value under each decimal mark that makes sense of it."""
    if isinstance(cell, float):
        return {".": float(cell), ",": float(cell)}
    # A space groups thousands only before exactly three digits.
    bare = re.sub(r"(?<=\d)[\s'’](?=\d{3}(?!\d))|\s(?!\d)|^'|^%\s?", "", str(parts(cell)["value"]))
    if not (match := _DECORATED.fullmatch(bare.replace("−", "-"))):
        return {}
    plain = {".": match[1].replace(",", ""), ",": match[1].replace(".", "").replace(",", ".")}
    return {mark: float(plain[mark]) for mark, form in _FORMS.items() if form.fullmatch(match[1])}


def any_reading(cell: Cell) -> float:
    """Return the cell's value under the first decimal mark that makes sense of it, or NaN."""
    return next(iter(readings(cell).values()), float("nan"))


def is_numeric(cell: Cell) -> bool:
    return bool(readings(cell))


@functools.lru_cache(maxsize=2**12)
def year_of(cell: Cell) -> int | None:
    """Return the first year of 2011, 2011-12, a date, "2023 (provisional)" or "2017–March 2020"."""
    if isinstance(cell, float):
        return int(cell) if cell.is_integer() and 1800 <= cell < 2200 else None
    text = re.sub(r"^([12])[.,\s](\d{3})$", r"\1\2", cell.lstrip("'"))  # 2,011
    text = re.sub(r"^(\d{4})[01]\d[0-3]\d$", r"\1", text)  # 20110301
    match = _YEAR.search(text) if len(text) <= _LONGEST_PERIOD else None
    is_a_note = re.match(r"\D+:\s", text)  # as "Source: INE 2023" is
    has_a_percentage = "%" in text and not _YEAR_AND_UNIT.fullmatch(text)
    if not match or is_a_note or has_a_percentage:
        return None
    return int(match[0])


def unit_beside_year(label: str) -> str:
    """Return the % of "2012 (%)" or the n of "n 2012", or nothing if the year stands without such a word."""
    rest = re.sub(r"\d{4}([-–/]\d+)?", "", label).strip(" _,()[]")
    kinds = ("percent", "count", "sample_size", "lower", "upper", "error", "interval")
    return rest if any(pattern(f"statistics.{kind}").search(fold(rest)) for kind in kinds) else ""


@functools.lru_cache(maxsize=2**12)
def is_period(cell: Cell) -> bool:
    """Tell whether a cell is a year or a date with hardly any other words, as in a header of times."""
    is_dated = year_of(cell) is not None and len(re.findall(r"[^\W\d]{4,}", as_text(cell))) <= 2
    return is_dated or is_short_date(as_text(cell))
