"""From the classes that a file has to overweight and obesity, and how well each year was measured."""

import re
from dataclasses import dataclass

import numpy as np
import pandas as pd

from epiuq.checks import InputError, listed, quoted, warn
from epiuq.tables.layout import ADVICE
from epiuq.tables.meaning import (
    EVERYONE,
    EXCESS,
    NORMAL,
    OBESE,
    OVERWEIGHT,
    SEVERE,
    Bands,
    WeightClass,
    recipes,
    weight_class,
)
from epiuq.tables.vocabulary import fold, mentions

_BARE = WeightClass(OVERWEIGHT, is_certain=False)
_ROUNDING = 0.016  # of a sum of shares that are each rounded to whole percent
_UNDERWEIGHT = 0.04  # at most; files often leave this class out
_USUAL_MOST = 0.5  # BMI 25 to 30 alone hardly ever passes this share
_Z = 1.959964  # a 95% limit is this many standard errors away
_ASK = "set `includes_obesity` to true or false"


@dataclass
class Reading:
    """What the user and the file's prose say about a bare "overweight"."""

    includes_obesity: bool | None
    is_named_by_user: bool
    prose: list[str]


def _combined(table: dict[Bands, pd.Series], recipe: dict[Bands, int]) -> pd.Series:
    return sum((sign * table[bands] for bands, sign in recipe.items()), start=0 * table[EVERYONE])


def _share(table: dict[Bands, pd.Series], wanted: Bands) -> tuple[pd.Series, set[Bands]] | None:
    """By the shortest recipe. Others fill its gaps if they agree with it elsewhere."""
    if not (ways := recipes(wanted, list(table))):
        return None
    share = _combined(table, ways[0])
    used = set(ways[0])
    for recipe in ways[1:]:
        other = _combined(table, recipe)
        if not ((share - other).abs() > _ROUNDING).any() and (share.isna() & other.notna()).any():
            share = share.fillna(other)
            used |= set(recipe)
    return share, used


def _stated_in(prose: list[str]) -> bool | None:
    """By a note such as "Overweight is a BMI of 25 or more"."""
    for line in prose:
        for clause in re.findall(
            r"(?:overweight|sobrepeso)(?:(?:incl|excl|not)\w* (?:\w+ ){0,3}obes|(?!obes|\. |;).)*", fold(line)
        ):
            says_how = mentions(clause, "labels.bmi") or "obes" in clause
            if (
                says_how
                and (own := weight_class(clause))
                and own.is_certain
                and own.bands in (OVERWEIGHT, EXCESS)
            ):
                return own.bands == EXCESS
    return None


def _shown_by_numbers(bare: pd.Series, table: dict[Bands, pd.Series], obese: pd.Series) -> bool | None:
    if (bare < obese).any():
        return False
    if (bare + obese > 1).any():
        return True
    with_underweight = (
        table
        if any(min(bands) == 0 for bands in table.keys() - {EVERYONE})
        else table | {EVERYONE - NORMAL - EXCESS: 0 * bare}
    )
    if (known := _share(with_underweight, EXCESS)) is None:
        return None
    excess, _ = known
    gaps = {True: (bare - excess).abs().median(), False: (bare + obese - excess).abs().median()}
    best = min(gaps, key=gaps.__getitem__)
    return best if gaps[best] < obese.median() / 2 else None


def _includes_obesity(
    bare: pd.Series, table: dict[Bands, pd.Series], obese: pd.Series, reading: Reading
) -> bool:
    for answer in (
        reading.includes_obesity,
        _shown_by_numbers(bare, table, obese),
        _stated_in(reading.prose),
    ):
        if answer is not None:
            return answer
    if bare.max() > _USUAL_MOST:
        raise InputError(
            f"overweight reaches {bare.max():.1%}, "
            f"so it may include obesity (BMI 25 and over) or not (25 to 30); {_ASK}"
        )
    if not reading.is_named_by_user:
        warn(f"the file does not say whether overweight includes obesity, and it is taken not to; {_ASK}")
    return False


def _check_sums(survey: pd.DataFrame, table: dict[Bands, pd.Series]) -> None:
    for wrong, cause in (
        (survey["overweight"] < 0, "overweight is below obesity, so it cannot include it"),
        (survey.sum(axis=1) > 1, "overweight and obesity add up to more than 100%"),
    ):
        if wrong.any():
            raise InputError(f"in {wrong.idxmax()}, {cause}; check the values and `includes_obesity`")
    rest = {bands: share for bands, share in table.items() if not bands & EXCESS}
    for lighter, slack in ((EVERYONE - EXCESS, _ROUNDING), (NORMAL, _UNDERWEIGHT)):
        if ways := recipes(lighter, list(rest)):
            sums = (survey.sum(axis=1, skipna=False) + _combined(table, ways[0])).dropna()
            if len(off := sums[~sums.between(1 - slack, 1 + _ROUNDING)]):
                where = listed(f"{year} ({total:.1%})" for year, total in off.items())
                warn(f"the weight classes do not add up to 100% in {where}; `exclude` leaves a year out")
            return


def _severe_is_apart(table: dict[Bands, pd.Series], bare: pd.Series | None) -> bool:
    """Whether all classes add up to 100% only with the severely obese beside the "obese"."""
    overweight = table.get(OVERWEIGHT, bare)
    if overweight is None or not {NORMAL, OBESE, SEVERE, EVERYONE - NORMAL - EXCESS} <= table.keys():
        return False
    missing = 1 - overweight - table[NORMAL] - table[OBESE] - table[EVERYONE - NORMAL - EXCESS]
    return bool((missing - table[SEVERE]).abs().median() < missing.abs().median())


def _sample_sizes(values: pd.DataFrame, notes: list[str]) -> pd.Series:
    """A confidence interval reflects the survey's design, so it counts before the number of respondents."""
    error = values["error"].fillna((values["upper"] - values["lower"]) / (2 * _Z))
    effective = (values["value"] * (1 - values["value"]) / error.where(error > 0) ** 2).replace(0, np.nan)
    sizes = effective.groupby(values["year"]).mean().fillna(values.groupby("year")["sample_size"].mean())
    if sizes.notna().any():
        notes.append(
            f"survey error from {'confidence limits' if effective.notna().any() else 'sample sizes'}"
        )
    return sizes


def shares(values: pd.DataFrame, reading: Reading, notes: list[str]) -> pd.DataFrame:
    values = values.astype({"year": int})
    years = pd.Index(sorted(values["year"].unique()), name="year")
    by_class = {
        w: own.set_index("year")["value"].reindex(years) for w, own in values.groupby("weight", sort=False)
    }
    labels = dict(zip(values["weight"], values["label"]))
    bare = by_class.pop(_BARE, None)
    table = {weight.bands: share for weight, share in by_class.items()} | {EVERYONE: pd.Series(1.0, years)}
    if _severe_is_apart(table, bare):
        table[OBESE] = table[OBESE] + table[SEVERE]
        notes.append(
            f"{quoted(labels[WeightClass(SEVERE)])} added to the obese, since the classes then sum to 100%"
        )
    if (found := _share(table, OBESE)) is None:
        raise InputError(
            f"it has no values for obesity; if they are in a second file, give both files, or {ADVICE}"
        )
    obese, used = found
    if bare is not None and OVERWEIGHT not in table:
        bands = EXCESS if _includes_obesity(bare, table, obese, reading) else OVERWEIGHT
        table = {bands: bare} | {other: share for other, share in table.items() if other != bands}
        labels[WeightClass(bands)] = labels.pop(_BARE)
    elif reading.includes_obesity is False and EXCESS in table and OVERWEIGHT not in table:
        table[OVERWEIGHT] = table.pop(EXCESS)
        labels[WeightClass(OVERWEIGHT)] = labels.pop(WeightClass(EXCESS))
    if (found := _share(table, OVERWEIGHT)) is None:
        raise InputError(
            f"it has no values for overweight; if they are in a second file, give both files, or {ADVICE}"
        )
    overweight, for_overweight = found
    survey = pd.DataFrame({"overweight": overweight, "obese": obese}).dropna(how="all").round(12)
    _check_sums(survey, table)

    def named(classes: set[Bands]) -> list[str]:
        return [label for weight, label in labels.items() if weight.is_certain and weight.bands in classes]

    notes.append(
        f"obese from {listed(map(quoted, named(used)))}; overweight from {listed(map(quoted, named(for_overweight)))}"
    )
    is_direct = for_overweight == {OVERWEIGHT}
    notes.append(
        "overweight taken to exclude obesity"
        if is_direct
        else "overweight taken to include obesity, which is subtracted"
    )
    if spare := [label for label in labels.values() if label not in named(used | for_overweight)]:
        notes.append(f"classes read but not needed: {listed(map(quoted, spare))}")
    own = values[values["label"].isin(named(used | for_overweight))]
    if (sizes := _sample_sizes(own, notes)).notna().any():
        survey["sample_size"] = sizes
    is_flagged = own["broken"] | own["cell"].astype(str).str.contains(r"\d\s*[a-z]?b[a-z]?$")
    if breaks := sorted(set(own.loc[is_flagged, "year"]) - {years[0]}):
        warn(f"the file flags a series break in {listed(breaks)}: earlier values may not be comparable")
    survey.attrs["breaks"] = breaks
    return survey
