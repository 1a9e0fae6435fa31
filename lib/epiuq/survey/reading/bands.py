"""Weight classes as sets of bands of the body mass index, and the sums that lead from some to another."""

import enum
import functools
import itertools
import math
from typing import NamedTuple

import pandas as pd

EDGES = (0, 18.5, 25, 30, 35, 40, math.inf)
ROUNDING = 0.016  # of a sum of prevalences that are each rounded to whole percent
_MOST_TERMS = 4


class Bmi(enum.Flag):
    """A weight class. The first six are the bands between the `EDGES`, and the others are unions."""

    UNDERWEIGHT = enum.auto()
    NORMAL = enum.auto()
    OVERWEIGHT = enum.auto()
    OBESE_1 = enum.auto()
    OBESE_2 = enum.auto()
    OBESE_3 = enum.auto()
    PERHAPS_OBESE = enum.auto()
    BARE_OVERWEIGHT = OVERWEIGHT | PERHAPS_OBESE  # the word alone may or may not include obesity
    OBESE = OBESE_1 | OBESE_2 | OBESE_3
    EXCESS_WEIGHT = OVERWEIGHT | OBESE
    NOT_OVERWEIGHT = UNDERWEIGHT | NORMAL
    NOT_OBESE = NOT_OVERWEIGHT | OVERWEIGHT
    EVERYONE = NOT_OBESE | OBESE


Recipe = dict[Bmi, int]  # each class that is added, or with −1 subtracted
Prevalences = dict[Bmi, pd.Series]  # by year; it always has EVERYONE
Labels = dict[Bmi, str]  # the file's own


def between(low: float, high: float) -> Bmi:
    return Bmi(sum(2**band for band in range(EDGES.index(low), EDGES.index(high))))


@functools.cache
def recipes(wanted: Bmi, *classes: Bmi) -> list[Recipe]:
    """List the ways to add and subtract the classes so that `wanted` is left, the shortest first."""

    def gives_wanted(recipe: Recipe) -> bool:
        counts = {band: sum(sign for own, sign in recipe.items() if band in own) for band in Bmi.EVERYONE}
        return all(count == (band in wanted) for band, count in counts.items())

    candidates = (
        dict(zip(chosen, signs))
        for size in range(1, _MOST_TERMS + 1)
        for chosen in itertools.combinations(classes, size)
        for signs in itertools.product((1, -1), repeat=size)
    )
    return list(filter(gives_wanted, candidates))


def combined(prevalences: Prevalences, recipe: Recipe) -> pd.Series:
    total = sum(sign * prevalences[weight].to_numpy() for weight, sign in recipe.items())
    return pd.Series(total, prevalences[next(iter(recipe))].index)


class Derived(NamedTuple):
    prevalence: pd.Series
    sources: set[Bmi]


def derive(wanted: Bmi, prevalences: Prevalences) -> Derived | None:
    """Compute a class by the shortest recipe. Other recipes fill its gaps if they agree with it elsewhere."""
    found = None
    for recipe in recipes(wanted, *prevalences):
        other = combined(prevalences, recipe)
        found = found or Derived(other, set(recipe))
        if not found.prevalence.hasnans:
            break
        disagrees = ((found.prevalence - other).abs() > ROUNDING).any()
        if not disagrees and (found.prevalence.isna() & other.notna()).any():
            found = Derived(found.prevalence.fillna(other), found.sources | set(recipe))
    return found
