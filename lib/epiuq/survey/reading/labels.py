"""What a label means: which weight class it names, and what kind of number."""

import functools
import math
import re
from collections.abc import Mapping

from epiuq.checks import InputError, check_choice, quoted
from epiuq.survey.reading.bands import EDGES, Bmi, between
from epiuq.survey.reading.request import CLASS_NAMES
from epiuq.tables.vocabulary import fold, mentions, pattern, words

LIMITS = ("lower", "upper", "error")  # the statistics that say how far a value may be off
_BMI_DECIMALS = re.compile(r"\b(24|29|34|39)[.,]9|\b18[.,]5")
_SHORT_LABEL = 3  # words; one such as "Class II" may name a weight class without a word for weight
_WORDS = ("obese_1", "obese_2", "obese_3", "excess_weight", "overweight", "obese", "underweight", "normal")


def _edge(number: float) -> float | None:
    """Return the edge of a BMI band that a number stands for, as 29 and 29.9 stand for 30."""
    return next((edge for edge in EDGES if edge - 1 <= number <= edge), None)


def _by_range(text: str) -> Bmi | None:
    """Read a range such as "BMI 25 to 29.9" or BMI_GE30. One that is not standard gives no bands."""
    text = pattern("labels.age").sub(" ", text)
    text = re.sub(r"kg ?/ ?m.?2?|95 ?%|(?<!\d)\d{3,}|\(\d\)", " ", text)  # units, years and footnotes
    text = re.sub(r"(?<=\d)[,p](?=\d)", ".", text)
    figures = map(float, re.findall(r"(?<![\d.])\d\d(?:\.\d+)?", text))
    edges = [_edge(figure) for figure in figures if 15 < figure <= 40]
    if not any(edges) or len(edges) > 2:
        return None
    if len(edges) == 2:
        low, high = edges
        return between(low, high) if low and high else Bmi(0)
    (edge,) = filter(None, edges)
    is_floor = re.search(r"\d ?<=? ?(bmi|imc)", text) or re.search(r"(bmi|imc) ?\d\d ?[ac]?$", text)
    if is_floor or (mentions(text, "labels.at_least") and "<" not in text):
        return between(edge, math.inf)
    if mentions(text, "labels.under"):
        return between(0, edge)
    return between(edge, math.inf) if re.search(r"[2-4][05] \w+ \w+\W*$", text) else None  # "30 und mehr"


def _named_in(text: str) -> Bmi:
    """Join the classes that a text has words for. Each word counts once, so "pre-obese" is not obese too."""
    found = Bmi(0)
    for kind in _WORDS:
        text, count = pattern(f"classes.{kind}").subn(" ", text)
        found |= Bmi[kind.upper()] if count else Bmi(0)
    return found


def _by_words(text: str, label: str) -> Bmi | None:
    # Find where "but not obese" begins. The "not" of "not age-adjusted" negates no class.
    negations = pattern("labels.without").finditer(text)
    cuts = (match.start() for match in negations if _named_in(" ".join(text[match.end() :].split()[:3])))
    cut = next(cuts, len(text))
    kept = _named_in(text[:cut])
    dropped = _named_in(text[cut:])
    is_exclusive = mentions(text, "labels.exclusive")
    if dropped and kept in dropped:  # those who are "not overweight" are not obese either
        return (Bmi.NOT_OBESE if Bmi.OVERWEIGHT in dropped and not is_exclusive else Bmi.EVERYONE) & ~dropped
    if kept is Bmi.OVERWEIGHT and not dropped and not is_exclusive:
        return Bmi.EXCESS_WEIGHT if pattern("labels.inclusive").search(label) else Bmi.BARE_OVERWEIGHT
    return kept & ~dropped or None


@functools.lru_cache(maxsize=2**14)
def weight_class(label: str, is_about_bmi: bool = False) -> Bmi | None:
    """Return the class that a label names. `is_about_bmi` lets a bare "25-29.9" be a range of the index."""
    topic, colon, answer = label.rpartition(": ")
    is_long = colon or len(label.split()) > _SHORT_LABEL
    is_about_weight = is_about_bmi or mentions(words(label), "labels.weight") or _BMI_DECIMALS.search(label)
    if is_long and not is_about_weight:  # as "Pain: severe" and "Wellbeing: 9 to 10, extremely high" are
        return None
    if colon and (own := weight_class(answer, is_about_bmi or mentions(topic, "labels.bmi"))):
        return own
    text = fold(re.sub(r"(?<=[a-z])(?=[A-Z][a-z])", " ", label))
    if mentions(text, "classes.unrelated"):
        return None
    by_words = _by_words(text, label)
    is_negation = by_words and not by_words & Bmi.OBESE and Bmi.NORMAL in by_words
    if by_words or is_about_bmi or _BMI_DECIMALS.search(text) or mentions(text, "labels.bmi"):
        by_range = _by_range(text)
        if by_range is not None and not (is_negation and by_range & Bmi.OBESE):
            return by_range or None
    return by_words


class Classes:
    """Reads labels by the user's own word, and otherwise by their meaning."""

    def __init__(self, given: Mapping[str, str]) -> None:
        if not isinstance(given, Mapping):
            raise InputError(f"classes must map overweight and obese to labels, got {quoted(given)}")
        self.given: dict[str, Bmi] = {}
        for name, label in given.items():
            check_choice(name, CLASS_NAMES, "key in `classes`:")
            own = weight_class(str(label))
            overweight = own if own and Bmi.OVERWEIGHT in own else Bmi.BARE_OVERWEIGHT
            self.given[fold(label)] = overweight if name == "overweight" else Bmi[name.upper()]

    def of(self, label: str, column: str = "") -> Bmi | None:
        if fold(label) in self.given:
            return self.given[fold(label)]
        found = weight_class(label, mentions(words(column), "labels.bmi"))
        stated = [own for own in self.given.values() if not own & Bmi.NOT_OVERWEIGHT]
        return None if found and any(found & own for own in stated) else found

    def count(self, labels: list[str], column: str = "") -> int:
        """Count the different classes with excess weight that some labels name."""
        found = {self.of(label, column) or Bmi(0) for label in labels}
        return len({own & Bmi.EVERYONE for own in found if own & Bmi.EXCESS_WEIGHT})


@functools.lru_cache(maxsize=2**12)
def statistic(label: str) -> str | None:
    """Tell which statistic a label names: a limit, an interval, an error, a sample size or a population."""
    text = words(label)
    if re.search(r"(low|high|upper|lower)\w*[- ](\w+[- ])?(income|school|educat|class|secondary)", text):
        return None
    is_range = weight_class(label) and re.search(r"(or|and|o|y) (high|low|up|sup|inf)", text)
    if is_range and not mentions(text, "statistics.interval"):  # as in "BMI 30 or higher"
        return None
    is_share = weight_class(label) or mentions(text, "statistics.percent")  # as in "% of the sample"
    kinds = (*LIMITS, "interval") if is_share else (*LIMITS, "interval", "sample_size", "population")
    return next((kind for kind in kinds if mentions(text, f"statistics.{kind}")), None)


@functools.lru_cache(maxsize=2**12)
def sex_of(label: str) -> str | None:
    found = [sex for sex in ("female", "male") if mentions(label, f"groups.{sex}")]
    if len(found) == 1:
        return found[0]
    return "both" if found or mentions(label, "groups.total") else None


def is_total(label: str) -> bool:
    return sex_of(label) == "both"


def names_a_sex(labels: list[str]) -> bool:
    return any(sex_of(label) in ("male", "female") for label in labels)
