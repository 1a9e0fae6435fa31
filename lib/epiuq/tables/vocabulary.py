"""The words in data/vocabulary.toml, and the plain form of text that they are tried on."""

import functools
import html
import re
import tomllib
import unicodedata
from collections.abc import Collection

from epiuq.resources import bundled

_SIGNS = str.maketrans({"≥": ">=", "≤": "<=", "–": "-", "—": "-", "−": "-", "_": " "})
_BOUNDARY = r"(?:(?<![a-z])|(?![a-z]))"
_ENTRIES = tomllib.loads(bundled("data", "vocabulary.toml").read_text(encoding="utf-8"))


@functools.lru_cache(maxsize=2**16, typed=True)
def fold(text: object) -> str:
    """Put text into lower case without accents or underscores, so that labels can be compared."""
    text = html.unescape(f"{text:.15g}" if isinstance(text, float) else str(text)).translate(_SIGNS)
    plain = "".join(c for c in unicodedata.normalize("NFKD", text) if not unicodedata.combining(c))
    return " ".join(plain.casefold().split())


def words(name: str) -> str:
    """Fold a column's name, and split FactValue or low95 into two words."""
    return fold(re.sub(r"(?<=[a-z])(?=[A-Z]|95)", " ", name))


@functools.cache
def pattern(entry: str) -> re.Pattern[str]:
    """Compile an entry such as "groups.total". A match neither starts nor ends inside a word."""
    section, kind = entry.split(".")
    return re.compile(f"{_BOUNDARY}(?:{'|'.join(_ENTRIES[section][kind])}){_BOUNDARY}")


def mentions(text: object, entry: str) -> bool:
    return bool(pattern(entry).search(fold(text)))


def is_called(name: str, *kinds: str) -> bool:
    """Tell whether a column's whole name is of one of these kinds."""
    forms = {words(name), fold(name), re.sub(r" ?[(\[].*", "", words(name))}
    return any(pattern(f"columns.{kind}").fullmatch(form) for kind in kinds for form in forms)


def comparable(label: object) -> str:
    """Fold a label further, so that the code 06 is the number 6, and "self-reported" is "self reported"."""
    return re.sub(r"^0+(?=\d)|(?<=\d)\.0$", "", re.sub(r"(?<=\w)-", " ", fold(label)))


def matching(name: object, known: Collection[str]) -> list[str]:
    """Return the known labels that the user's word stands for. Those spelled the same way stand alone."""
    alike = [own for own in known if fold(own) == fold(name)]
    return alike or [own for own in known if comparable(own) == comparable(name)]
