"""The answers that the report opens with: the level, the chance of a rise, a target, and the gap between areas."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from epiuq.checks import Array, InputError
from epiuq.results.labels import tails
from epiuq.survey.forecast import PrevalenceForecast
from epiuq.survey.report.study import Study

ADJECTIVES = {"obese": "obese", "overweight": "overweight", "excess_weight": "overweight or obese"}
_VERY_LIKELY = 0.95
_UNDECIDED = (0.25, 0.75)  # chances between which neither direction is to be expected


class Target(NamedTuple):
    """A prevalence that is not to be exceeded in some year."""

    percent: float
    year: int

    def check(self, study: Study) -> None:
        if not 1 <= self.percent < 100:
            raise InputError(
                f"a target is a percentage from 1 to under 100, such as 25; got {self.percent:g}"
            )
        if self.year <= study.last:
            raise InputError(
                f"the target's year is {self.year}, but must be after the last {study.noun}, {study.last}"
            )

    def chance(self, forecast: PrevalenceForecast, name: str) -> float:
        return float(np.mean(paths_in(forecast, name, self.year) <= self.percent / 100))


def paths_in(forecast: PrevalenceForecast, name: str, year: int) -> Array:
    """Return a class's paths in one year. Excess weight is the sum of the other two, where it is not a class."""
    paths = forecast.paths.sel(time=year)
    return (paths[name] if name in paths else paths["overweight"] + paths["obese"]).values


def as_chance(probability: float) -> str:
    """Format a chance. Neither the paths nor the model can vouch for the last percent."""
    return "under 1%" if probability < 0.01 else "over 99%" if probability > 0.99 else f"{probability:.0%}"


def as_people(count: float) -> str:
    """Format a number of people to three digits, which is more than a forecast can know."""
    rounded = float(f"{count:.3g}")
    return f"{rounded / 1e6:#.3g}".rstrip(".") + " million" if 1e6 <= rounded < 1e9 else f"{rounded:,.0f}"


def _of_one(study: Study, end: pd.Series) -> str:
    expected = (
        f"{end['mean']:.1%} {ADJECTIVES[study.leading]}, against {end['latest']:.1%} in {end['last']:g}"
    )
    limits = f"between {end['lower']:.1%} and {end['upper']:.1%}"
    if study.is_modelled:
        level = (
            f"If the estimates go on as they have, that for {end['time']:g} will be {expected}. "
            f"Its 95% range is {limits}."
        )
    else:
        level = (
            f"A survey in {end['time']:g} is expected to find {expected}. "
            f"There is a 95% chance that it finds {limits}."
        )
    direction, chance = ("rise", end["rise"]) if end["rise"] >= 0.5 else ("fall", 1 - end["rise"])
    return f"{level} The chance of a {direction} is {as_chance(chance)}."


def _of_many(study: Study, ends: pd.DataFrame) -> str:
    lowest, highest = (
        f"{end['mean']:.1%} in {end.name} (95% range {end['lower']:.1%} to {end['upper']:.1%})"
        for end in (ends.loc[ends["mean"].idxmin()], ends.loc[ends["mean"].idxmax()])
    )

    def how_many(count: int) -> str:
        return {0: "none", len(ends): "all"}.get(count, str(count))

    likely = (ends["rise"] > 0.5).sum()
    very_likely = (ends["rise"] >= _VERY_LIKELY).sum()
    rises = (
        f"A rise since the last {study.noun} is more likely than not "
        f"in {how_many(likely)} of the {len(ends)} series"
    )
    if very_likely == len(ends):
        rises = f"In each of the {len(ends)} series, a rise since the last {study.noun} has a chance of 95% or more"
    elif likely:
        rises += f", and has a chance of 95% or more in {how_many(very_likely)} of them"
    return (
        f"In {ends['time'].iloc[0]:g}, the proportion of {study.people} who are {ADJECTIVES[study.leading]} "
        f"is expected to run from {lowest} to {highest}. {rises}."
    )


def finding(study: Study, ends: pd.DataFrame) -> str:
    """State the finding. `ends` is from `wording.at_the_end`."""
    if study.name is not None:
        return _of_one(study, ends.loc[study.name])
    of_parts = _of_many(study, ends.loc[study.parts])
    return (
        of_parts if study.lead is None else f"{study.lead}: {_of_one(study, ends.loc[study.lead])} {of_parts}"
    )


def about_both_classes(study: Study, forecast: PrevalenceForecast, year: int) -> str:
    """Give overweight and obesity together, if both are known."""
    if "overweight" not in forecast.variables:
        return ""
    paths = paths_in(forecast, "excess_weight", year)
    lower, upper = np.quantile(paths, tails(0.95))
    surveyed = (forecast.survey["overweight"] + forecast.survey["obese"]).dropna()
    then = f", against {surveyed.iloc[-1]:.1%} in {surveyed.index[-1]:g}" if len(surveyed) else ""
    return (
        f"Taken together, {paths.mean():.1%} of {study.people} are expected to be overweight or obese in {year} "
        f"(95% range {lower:.1%} to {upper:.1%}){then}."
    )


def about_people(study: Study, forecast: PrevalenceForecast, year: int, population: float) -> str:
    """Turn the forecast into people, for a population that stays as large as it is."""
    people = population * paths_in(forecast, study.leading, year)
    lower, upper = np.quantile(people, tails(0.95))
    surveyed = forecast.survey[study.leading].dropna()
    return (
        f"In a population that stays at {population:,.0f}, about {as_people(people.mean())} people would be "
        f"{ADJECTIVES[study.leading]} in {year} (95% range {as_people(lower)} to {as_people(upper)}), against "
        f"{as_people(population * surveyed.iloc[-1])} in {surveyed.index[-1]:g}."
    )


def about_target(study: Study, forecasts: Mapping[str, PrevalenceForecast], target: Target) -> str:
    """Give the chance that a target is met, by the leading series and by each of many."""
    aim = f"at or under {target.percent:g}% {ADJECTIVES[study.leading]} in {target.year}"
    sentences = []
    if study.lead is not None:
        chance = as_chance(target.chance(forecasts[study.lead], study.leading))
        whose = "" if study.name is not None else f" for {study.lead}"
        sentences.append(f"The chance of being {aim} is {chance}{whose}.")
    if study.name is None:
        count = sum(target.chance(forecasts[name], study.leading) > 0.5 for name in study.parts)
        sentences.append(
            f"Being {aim} is more likely than not in {count or 'none'} of the {len(study.parts)} series; "
            "the table has the chance of each."
        )
    return " ".join(sentences)


def about_gap(
    study: Study, forecasts: Mapping[str, PrevalenceForecast], ends: pd.DataFrame, seed: int
) -> str:
    """Say whether the gap between the highest and the lowest series is expected to widen."""
    if len(study.parts) < 2:
        return ""
    year = int(ends["time"].iloc[0])
    paths = np.array([paths_in(forecasts[name], study.leading, year) for name in study.parts])
    if not study.pools_parts:  # such forecasts share their seed, and nothing else
        paths = np.random.default_rng(seed).permuted(paths, axis=1)
    gaps = np.ptp(paths, axis=0)
    present = np.ptp(ends.loc[study.parts, "latest"].to_numpy())
    chance = np.mean(gaps > present)
    verdict = (
        "is expected to widen"
        if chance > _UNDECIDED[1]
        else "is expected to narrow"
        if chance < _UNDECIDED[0]
        else "may widen or narrow"
    )
    return (
        f"The gap between the highest and the lowest series {verdict}. It is {100 * present:.1f} points in the latest "
        f"{study.noun}s, and is forecast at {100 * gaps.mean():.1f} in {year}. "
        f"The chance that it is wider then is {as_chance(chance)}."
    )
