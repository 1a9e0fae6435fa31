"""Whether a file's bare "overweight" includes obesity."""

import re
from typing import NamedTuple

import pandas as pd

from epiuq.checks import warn
from epiuq.survey.reading.bands import Bmi, Prevalences, derive
from epiuq.survey.reading.labels import weight_class
from epiuq.survey.reading.records import GROUP
from epiuq.tables.cells import any_reading
from epiuq.tables.grid import each, where_true
from epiuq.tables.questions import Question
from epiuq.tables.vocabulary import fold, mentions

_USUAL_MOST = 0.5  # BMI 25 to 30 alone hardly ever passes this prevalence
_ASK = "set `includes_obesity` to true or false"
_CLAUSE = re.compile(
    r"""(?:overweight|sobrepeso)
        (?: (?:incl|excl|not)\w*\ (?:\w+\ ){0,3}obes  # obesity, where it is said to be in or out
          | (?!obes|\.\ |;).                          # or anything before it or the sentence's end
        )*""",
    re.X,
)


class Statements(NamedTuple):
    """What the user, the file's prose and the file's other series say."""

    includes_obesity: bool | None
    named_by_user: dict[str, Bmi]  # by folded label
    prose: list[str]
    pairs: pd.DataFrame  # as from `all_pairs`


def all_pairs(records: pd.DataFrame) -> pd.DataFrame:
    """Set each bare overweight of a file beside the obesity of the same year and group, in all its series."""
    groups = list(records.filter(like=GROUP))
    values = records[records["statistic"] == "value"]
    for column in groups:
        values = values[~where_true(values[column], lambda label: mentions(label, "statistics.count"))]
    values = values.assign(number=each(values["cell"], any_reading).astype(float))
    bare = values[values["weight"].isin([Bmi.BARE_OVERWEIGHT])]
    obese = values[values["weight"].isin([Bmi.OBESE])]
    keys = ["region", "year", *(name for name in groups if set(bare[name].dropna()) & set(obese[name]))]
    bare, obese = (own.drop_duplicates(keys, keep=False).set_index(keys)["number"] for own in (bare, obese))
    pairs = pd.concat({"bare": bare, "obese": obese}, axis=1, join="inner").dropna()
    return pairs if pairs["bare"].max() <= 1 else pairs[pairs["bare"] <= 100] / 100


def _stated_in(prose: list[str]) -> bool | None:
    """Decide by a note such as "Overweight is a BMI of 25 or more", or return None."""
    for clause in (clause for line in prose for clause in _CLAUSE.findall(fold(line))):
        is_a_definition = mentions(clause, "labels.bmi") or "obes" in clause
        if is_a_definition and weight_class(clause) in (Bmi.OVERWEIGHT, Bmi.EXCESS_WEIGHT):
            return weight_class(clause) is Bmi.EXCESS_WEIGHT
    return None


def _shown_by_limits(bare: pd.Series, obese: pd.Series) -> bool | None:
    """Decide by what is impossible: a class that is smaller than its part, or two that add up to over 100%."""
    is_smaller = (bare < obese).any()
    exceeds_all = (bare + obese > 1).any()
    return None if is_smaller == exceeds_all else bool(exceeds_all)


def _shown_by_other_classes(bare: pd.Series, obese: pd.Series, prevalences: Prevalences) -> bool | None:
    if not any(Bmi.UNDERWEIGHT in weight for weight in prevalences.keys() - {Bmi.EVERYONE}):
        prevalences = prevalences | {Bmi.UNDERWEIGHT: 0 * bare}
    if (excess := derive(Bmi.EXCESS_WEIGHT, prevalences)) is None:
        return None
    gap_if_included = (bare - excess.prevalence).abs().median()
    gap_if_apart = (bare + obese - excess.prevalence).abs().median()
    is_clear = min(gap_if_included, gap_if_apart) < obese.median() / 2
    return bool(gap_if_included <= gap_if_apart) if is_clear else None


def includes_obesity(bare: pd.Series, prevalences: Prevalences, said: Statements) -> bool:
    """Decide for the whole column: by the user's word, then the numbers of all series, then the file's prose."""
    answers = [said.includes_obesity, _shown_by_limits(said.pairs["bare"], said.pairs["obese"])]
    if obese := derive(Bmi.OBESE, prevalences):
        answers.append(_shown_by_limits(bare, obese.prevalence))
        answers.append(_shown_by_other_classes(bare, obese.prevalence, prevalences))
    for answer in (*answers, _stated_in(said.prose)):
        if answer is not None:
            return answer
    column = said.pairs["bare"] if len(said.pairs) else bare
    if obese is None or column.quantile(0.9) > _USUAL_MOST:
        cause = f"overweight reaches {column.max():.1%}, and may include obesity (BMI 25 and over) or not (25 to 30)"
        raise Question(f"{cause}; {_ASK}", includes_obesity=True)
    if not said.named_by_user:
        warn(f"the file does not say whether overweight includes obesity, and it is taken not to; {_ASK}")
    return False
