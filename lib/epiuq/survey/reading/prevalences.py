"""From the classes that a file has to overweight and obesity, and how well each year was measured."""

import math
import re
import statistics
from collections.abc import Iterable

import numpy as np
import pandas as pd

from epiuq.checks import InputError, listed, quoted, warn
from epiuq.survey.reading.bands import ROUNDING, Bmi, Derived, Labels, Prevalences, combined, derive, recipes
from epiuq.survey.reading.overweight import Statements, includes_obesity
from epiuq.survey.reading.units import Value, by_year, first_known
from epiuq.tables.questions import Question
from epiuq.tables.vocabulary import fold

_MOST_UNDERWEIGHT = 0.04  # files often leave this class out
_Z = 1.959964  # a 95% limit is this many standard errors away
_DOUBTFUL_NO = re.compile(r"no (obes\w*|overweight)")
_BREAK_FLAG = r"\d\s*[a-z]?b[a-z]?$"  # Eurostat's, as in "15.2 b"


def _join_severe_obesity(prevalences: Prevalences, labels: Labels, notes: list[str]) -> None:
    """Add the severely obese to the "obese", if only then do all the classes sum to 100%."""
    overweight = Bmi.OVERWEIGHT if Bmi.OVERWEIGHT in prevalences else Bmi.BARE_OVERWEIGHT
    classes = (Bmi.UNDERWEIGHT, Bmi.NORMAL, overweight, Bmi.OBESE)
    if {*classes, Bmi.OBESE_3} <= prevalences.keys():
        missing = 1 - sum(prevalences[weight] for weight in classes)
        if np.abs(missing - prevalences[Bmi.OBESE_3]).median() < np.abs(missing).median():
            prevalences[Bmi.OBESE] = prevalences[Bmi.OBESE] + prevalences[Bmi.OBESE_3]
            notes.append(f"{quoted(labels[Bmi.OBESE_3])} added to the obese, as the classes then sum to 100%")


def _settle_overweight(prevalences: Prevalences, labels: Labels, said: Statements) -> Prevalences:
    """Return the prevalences with a bare "overweight" under the class that it means."""
    bare = prevalences.pop(Bmi.BARE_OVERWEIGHT, None)
    if bare is not None and Bmi.OVERWEIGHT not in prevalences:
        meant = Bmi.EXCESS_WEIGHT if includes_obesity(bare, prevalences, said) else Bmi.OVERWEIGHT
        labels[meant] = labels.pop(Bmi.BARE_OVERWEIGHT)
        prevalences.pop(meant, None)
        return {meant: bare} | prevalences  # first, so that recipes prefer it
    if said.includes_obesity is False and Bmi.EXCESS_WEIGHT in labels and Bmi.OVERWEIGHT not in labels:
        prevalences[Bmi.OVERWEIGHT] = prevalences.pop(Bmi.EXCESS_WEIGHT)
        labels[Bmi.OVERWEIGHT] = labels.pop(Bmi.EXCESS_WEIGHT)
    return prevalences


def _wanted(prevalences: Prevalences, labels: Labels) -> dict[str, Derived]:
    """Derive overweight and obesity, or else the one class that the file has."""
    names = ("overweight", "obese", "excess_weight")
    found = {name: derived for name in names if (derived := derive(Bmi[name.upper()], prevalences))}
    if "overweight" in found and "obese" in found:
        found.pop("excess_weight", None)
    if not found:
        cause = f"its classes, {listed(map(quoted, labels.values()))}, give neither obesity nor overweight"
        raise Question(f"{cause}; name the right one in `classes`", classes={"obese": [*labels.values()][0]})
    return found


def _check_negations(used: list[str], said: Statements) -> None:
    """Ask about "No obese", in which the first word may deny the second or be short for number."""
    for label in used:
        if (match := _DOUBTFUL_NO.fullmatch(fold(label))) and fold(label) not in said.named_by_user:
            name = "obese" if match[1].startswith("obes") else "overweight"
            cause = f"{quoted(label)} may mean a number, or not {name}; in `classes`, call it {name} or not_{name}"
            raise Question(cause, classes={name: label})


def _check_sums(survey: pd.DataFrame, prevalences: Prevalences) -> None:
    for wrong, cause in (
        (survey["overweight"].to_numpy() < 0, "overweight is below obesity, so it cannot include it"),
        (np.nansum(survey.to_numpy(), axis=1) > 1, "overweight and obesity add up to more than 100%"),
    ):
        if wrong.any():
            cause = f"in {survey.index[wrong][0]}, {cause}; check the values and `includes_obesity`"
            if wrong.mean() < 0.5:
                raise Question(cause, exclude=survey.index[wrong].tolist())
            raise Question(cause, includes_obesity=bool(survey["overweight"].min() >= 0))
    lighter = [weight for weight in prevalences if weight in Bmi.NOT_OVERWEIGHT]
    complete = recipes(Bmi.NOT_OVERWEIGHT, *lighter)
    if ways := complete or recipes(Bmi.NORMAL, *lighter):
        least = 1 - (ROUNDING if complete else _MOST_UNDERWEIGHT)
        sums = (survey.sum(axis=1, skipna=False) + combined(prevalences, ways[0])).dropna()
        if len(off := sums[~sums.between(least, 1 + ROUNDING)]):
            where = listed(f"{year} ({total:.1%})" for year, total in off.items())
            warn(f"the weight classes do not add up to 100% in {where}; `exclude` leaves a year out")


def _account_for(found: dict[str, Derived], labels: Labels, notes: list[str]) -> list[str]:
    """Note where each class comes from, and return the labels that were used."""
    used = []
    for name, derived in found.items():
        sources = [label for weight, label in labels.items() if weight in derived.sources]
        used += sources
        notes.append(f"{name} from {listed(map(quoted, sources))}")
    if "overweight" in found:
        is_apart = found["overweight"].sources == {Bmi.OVERWEIGHT}
        notes.append(f"overweight taken to {'exclude' if is_apart else 'include'} obesity")
    if spare := [label for label in labels.values() if label not in used]:
        notes.append(f"classes read but not needed: {listed(map(quoted, spare))}")
    return used


def _effective_size(value: Value) -> float:
    """Return the size of the simple random sample that would have a value's limits."""
    error = first_known(value.error, (value.upper - value.lower) / (2 * _Z))
    variance = value.value * (1 - value.value)
    return variance / error**2 if error > 0 and variance else math.nan


def _mean(numbers: Iterable[float]) -> float:
    known = [number for number in numbers if not math.isnan(number)]
    return statistics.fmean(known) if known else math.nan


def _add_sample_sizes(survey: pd.DataFrame, values: list[Value], notes: list[str]) -> None:
    """Add each year's effective sample size. Limits reflect the survey's design, so they count first."""
    sizes = {
        year: first_known(_mean(map(_effective_size, of_year)), _mean(value.sample_size for value in of_year))
        for year, of_year in by_year(values).items()
    }
    if not all(map(math.isnan, sizes.values())):
        survey["sample_size"] = pd.Series(sizes)
        has_limits = not all(math.isnan(_effective_size(value)) for value in values)
        notes.append(f"survey error from {'confidence limits' if has_limits else 'sample sizes'}")


def _breaks(values: list[Value], first_year: int) -> list[int]:
    flagged = {value.year for value in values if value.broken or re.search(_BREAK_FLAG, str(value.cell))}
    years = sorted(flagged - {first_year})
    if years:
        warn(f"the file flags a series break in {listed(years)}: earlier values may not be comparable")
    return years


def survey_from(values: list[Value], said: Statements, notes: list[str]) -> pd.DataFrame:
    """Make the survey from a value for each year and class, in fractions."""
    if not values:
        raise InputError("the series has no values")
    years = pd.Index(sorted({value.year for value in values}), name="year")
    labels = {value.weight: value.label for value in values}
    found_at = {(value.weight, value.year): value.value for value in values}
    prevalences = {
        weight: pd.Series([found_at.get((weight, year), np.nan) for year in years], years)
        for weight in labels
    }
    prevalences[Bmi.EVERYONE] = pd.Series(1.0, years)
    _join_severe_obesity(prevalences, labels, notes)
    prevalences = _settle_overweight(prevalences, labels, said)
    found = _wanted(prevalences, labels)
    used = _account_for(found, labels, notes)
    _check_negations(used, said)
    table = np.column_stack([derived.prevalence.to_numpy() for derived in found.values()]).round(12)
    is_known = ~np.isnan(table).all(axis=1)
    survey = pd.DataFrame(table[is_known], years[is_known], list(found))
    if len(found) > 1:
        _check_sums(survey, prevalences)
    values = [value for value in values if value.label in used]
    _add_sample_sizes(survey, values, notes)
    survey.attrs["breaks"] = _breaks(values, first_year=years[0])
    return survey
