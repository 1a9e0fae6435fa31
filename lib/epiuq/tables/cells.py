"""What one cell says: a number, a year, a date, or nothing."""

import functools
import re

Cell = str | float

_MISSING = re.compile(
    r"[-–—.:…*x?~]*|#?n\.? ?/?[ad]\.?|nan|null|none|nil|missing|s\.? ?/?d\.?|no data|sin datos?", re.I
)
_DECORATED = re.compile(
    r"""([-+]?(?:\d[\d.,]*|[.,]\d+)(?:e[-+]?\d+)?)  %?
        (?: [*†‡¹²³ᵃᵇ]+ | \([a-z0-9]\) | \[[a-z0-9]\] | [bdep] )?  # a footnote mark or a flag""",
    re.I | re.X | re.A,
)
_FORMS = {
    ".": re.compile(r"[-+]?(?:\d*|[1-9]\d{0,2}(?:,\d{2,3})*,\d{3})(?:\.\d*)?(?:e[-+]?\d+)?", re.I),
    ",": re.compile(r"[-+]?(?:\d*|[1-9]\d{0,2}(?:\.\d{3})+)(?:,\d*)?(?:e[-+]?\d+)?", re.I),
}
_YEAR = r"((?:18|19|20|21)\d\d)"
_MARK = r"\s*(?:[*†‡¹²³]+|\(\w\)|\[\w\])?"
_YEAR_FORMS = (
    re.compile(rf"{_YEAR}(?:[.,]0+|\s*[-–/]\s*(?:\d\d|\d{{4}}))?{_MARK}"),
    re.compile(rf"{_YEAR}[-/.]\d\d?[-/.]\d\d?(?:[T ].*)?"),
    re.compile(rf"\d\d?[-/. ](?:\d\d?|[^\W\d]{{3,10}}\.?)[-/. ]{_YEAR}(?: .*)?"),
    re.compile(rf"(?:jan|feb|ma[ry]|apr|ju[nl]|aug|sep|oct|nov|dec)[a-z]*\.?[- ](?:\d\d?,? )?{_YEAR}", re.I),
)


@functools.lru_cache(maxsize=2**14)
def is_missing(cell: Cell) -> bool:
    return isinstance(cell, str) and bool(_MISSING.fullmatch(cell))


@functools.lru_cache(maxsize=2**16)
def readings(cell: Cell) -> dict[str, float]:
    """The cell's value under each decimal mark that makes sense of it."""
    if isinstance(cell, float):
        return {".": cell, ",": cell}
    # A space groups thousands only before exactly three digits.
    bare = re.sub(r"(?<=\d)[\s'’](?=\d{3}(?!\d))|\s(?!\d)|^'|^%\s?", "", cell).replace("−", "-")
    if not (match := _DECORATED.fullmatch(bare)):
        return {}
    return {
        mark: float(match[1].replace("," if mark == "." else ".", "").replace(",", "."))
        for mark, form in _FORMS.items()
        if form.fullmatch(match[1])
    }


def is_numeric(cell: Cell) -> bool:
    return bool(readings(cell))


@functools.lru_cache(maxsize=2**12)
def year_of(cell: Cell) -> int | None:
    """The year of 2011, of a period such as 2011-12 (its first), or of a date."""
    if isinstance(cell, float):
        return int(cell) if cell.is_integer() and 1800 <= cell < 2200 else None
    text = re.sub(r"^([12])[.,\s](\d{3})$", r"\1\2", cell.lstrip("'"))
    return next((int(match[1]) for form in _YEAR_FORMS if (match := form.fullmatch(text))), None)
