"""A date as its numbers, whatever stands between them and in whatever language its month is named."""

import functools
import re

from epiuq.tables.vocabulary import fold

_LANGUAGES = ("cs", "da", "de", "en", "es", "fi", "fr", "it", "nb", "nl", "pl", "pt", "sv", "tr")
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
    for language in _LANGUAGES:
        for width in ("wide", "abbreviated"):
            for number, name in get_month_names(width, locale=language).items():
                months[fold(name).rstrip(".")] = f"m{number}"
    return months


@functools.lru_cache(maxsize=2**17)
def numbers_in(cell: str | float) -> str:
    """Reduce "Monday, 9 March 2020, 18:00" to "9 m3 2020", 20200309 to "2020 03 09", and Q1/2020 to "2020 q1"."""
    date = _RUN_TOGETHER.sub(r"\1 \2 \3", CLOCK.sub("", fold(cell)))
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
