"""A date as its numbers, whatever stands between them and in whatever language its month is named."""

import functools
import itertools
import re
from typing import Literal

from epiuq.tables.vocabulary import fold

_LANGUAGES = ("cs", "da", "de", "en", "es", "fi", "fr", "it", "nb", "nl", "pl", "pt", "sv", "tr")
_CONTEXTS: tuple[Literal["stand-alone", "format"], ...] = ("stand-alone", "format")
_WIDTHS: tuple[Literal["wide", "abbreviated"], ...] = ("wide", "abbreviated")
_IN_FIGURES = r"\d{1,4}[/.-]\d\d?[/.-]\d{2,4}"
# In Spanish, French and Italian, "mar" beside a date that has its month already is Tuesday.
_TUESDAY = re.compile(
    rf"^mar\W+(?={_IN_FIGURES}|\d\d?(?:[ ./]|-(?=\w+-)| de )[a-z]{{3}})|(?P<date>{_IN_FIGURES})\W+mar\W*$"
)
_TIME_OF_DAY = r"\d\d?(?:[:h]\d\d[\d:.]*(?: ?[ap]m)?| ?[ap]m)|(?<=-\d\d[t ])\d\d$"
CLOCK = re.compile(rf"(?:^|(?<=\d)\D{{1,4}})({_TIME_OF_DAY})(?:[a-z ]*[-+][\d:]+)?", re.I)  # and its zone
_RUN_TOGETHER = re.compile(r"^'?((?:19|20)\d\d)(\d\d)(\d\d)?$")  # as in 20200309
_TOKEN = re.compile(r"[wq]?\d+|[^\W\d]+|[(\[]\d[)\]]")  # the last is a footnote's mark
_WITHOUT_CENTURY = re.compile(r"\d\d? (m?\d\d? \d\d|m\d\d?)")  # of what `numbers_in` returns


@functools.cache
def _months() -> dict[str, str]:
    """Map each month's name to m1, m2 and so on. Loading the names takes a while, and most files need none."""
    from babel.dates import get_month_names

    months = {}
    # Some languages have one form for a month in a full date, and another for a month that stands alone.
    for context, language, width in itertools.product(_CONTEXTS, _LANGUAGES, _WIDTHS):
        for number, name in get_month_names(width, context, language).items():
            months[fold(name).rstrip(".")] = f"m{number}"
    return months


@functools.lru_cache(maxsize=2**17)
def numbers_in(cell: str | float) -> str:
    """Reduce "Monday, 9 March 2020, 18:00" to "9 m3 2020", 20200309 to "2020 03 09", and Q1/2020 to "2020 q1"."""
    date = _TUESDAY.sub(r"\g<date>", CLOCK.sub("", fold(cell)))
    date = _RUN_TOGETHER.sub(r"\1 \2 \3", date)
    tokens = [_months().get(token, token) if token.isalpha() else token for token in _TOKEN.findall(date)]
    numbers = [token for token in tokens if token[-1].isdigit()]
    if len(numbers) == 2:
        numbers.sort(key=lambda number: (len(number) != 4, not number.isdigit()))
    is_a_span_of_days = len(numbers) == 6  # which counts from its first
    return " ".join(numbers[:3] if is_a_span_of_days else numbers)


def is_short_date(text: str) -> bool:
    """Tell whether a text is a date such as 9/3/20 or 9-Mar. Unlike the band 18.5-25, it has one kind of mark."""
    marks = re.findall(r"\W+", text)
    if not re.match(r"X?\d", text) or set(marks) not in ({"-"}, {"/"}, {"."}):  # R puts an X before a header
        return False
    numbers = numbers_in(text)
    return numbers.count(" ") == len(marks) and bool(_WITHOUT_CENTURY.fullmatch(numbers))
