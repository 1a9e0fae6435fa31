"""From the classes that a file has to overweight and obesity, and how well each year was measured."""

import re

import numpy as np
import pandas as pd

from epiuq.checks import InputError, listed, quoted, warn
from epiuq.survey.reading.bands import ROUNDING, Bmi, Derived, Labels, Prevalences, combined, derive, recipes
from epiuq.survey.reading.overweight import Statements, includes_obesity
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
        (survey["overweight"] < 0, "overweight is below obesity, so it cannot include it"),
        (survey.sum(axis=1) > 1, "overweight and obesity add up to more than 100%"),
    ):
        if wrong.any():
            cause = f"in {wrong.idxmax()}, {cause}; check the values and `includes_obesity`"
            if wrong.mean() < 0.5:
                raise Question(cause, exclude=wrong.index[wrong].tolist())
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


def _add_sample_sizes(survey: pd.DataFrame, values: pd.DataFrame, notes: list[str]) -> None:
    """Add each year's effective sample size. Limits reflect the survey's design, so they count first."""
    error = values["error"].fillna((values["upper"] - values["lower"]) / (2 * _Z))
    effective = (values["value"] * (1 - values["value"]) / error.where(error > 0) ** 2).replace(0, np.nan)
    stated = values.groupby("year")["sample_size"].mean()
    sizes = effective.groupby(values["year"]).mean().fillna(stated)
    if sizes.notna().any():
        survey["sample_size"] = sizes
        source = "confidence limits" if effective.notna().any() else "sample sizes"
        notes.append(f"survey error from {source}")


def _breaks(values: pd.DataFrame, first_year: int) -> list[int]:
    is_flagged = values["broken"] | values["cell"].astype(str).str.contains(_BREAK_FLAG)
    if years := sorted(set(values.loc[is_flagged, "year"]) - {first_year}):
        warn(f"the file flags a series break in {listed(years)}: earlier values may not be comparable")
    return years


def survey_from(values: pd.DataFrame, said: Statements, notes: list[str]) -> pd.DataFrame:
    """Make the survey from `values`, which has a row for each year and class, in fractions."""
    if values.empty:
        raise InputError("the series has no values")
    values = values.astype({"year": int})
    years = pd.Index(sorted(values["year"].unique()), name="year")
    labels = dict(zip(values["weight"], values["label"]))
    by_class = values.set_index("year").groupby("weight", sort=False)["value"]
    prevalences = {weight: own.reindex(years) for weight, own in by_class}
    prevalences[Bmi.EVERYONE] = pd.Series(1.0, years)
    _join_severe_obesity(prevalences, labels, notes)
    prevalences = _settle_overweight(prevalences, labels, said)
    found = _wanted(prevalences, labels)
    used = _account_for(found, labels, notes)
    _check_negations(used, said)
    survey = pd.DataFrame({name: own.prevalence for name, own in found.items()}).dropna(how="all").round(12)
    if len(found) > 1:
        _check_sums(survey, prevalences)
    values = values[values["label"].isin(used)]
    _add_sample_sizes(survey, values, notes)
    survey.attrs["breaks"] = _breaks(values, first_year=years[0])
    return survey
