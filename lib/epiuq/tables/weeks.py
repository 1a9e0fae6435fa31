"""Numbered weeks as dates, in the system that leaves no week out."""

import datetime
import itertools

import epiweeks
import numpy as np
import pandas as pd

from epiuq.checks import warn

WEEK_SYSTEMS = {
    "iso": "ISO weeks, which start on Monday",
    "cdc": "CDC (MMWR) weeks, which start on Sunday",
    "january": "spans of seven days from 1 January",
}
_MOST_WEEKS = 53

Week = tuple[int, int]  # a year, and a week's number


def _start(year: int, week: int, system: str) -> datetime.date | None:
    """Return a week's first day, or None if the year has no such week."""
    if system == "january":
        exists = 1 <= week <= _MOST_WEEKS
        return datetime.date(year, 1, 1) + datetime.timedelta(weeks=week - 1) if exists else None
    exists = 1 <= week <= epiweeks.Year(year, system).totalweeks()
    return epiweeks.Week(year, week, system).startdate() if exists else None


def _week_starts(weeks: list[Week], system: str) -> pd.DatetimeIndex:
    """Date each year and week. A week 53 may open a calendar year, and a week 1 may close one."""
    runs = [list(run) for _, run in itertools.groupby(weeks)]
    starts = []
    for place, run in enumerate(runs):
        year, week = run[0]
        neighbours = [neighbour[0] for neighbour in runs[max(place - 1, 0) : place + 2]]
        beside = {other_week for other_year, other_week in neighbours if other_year == year} - {week}
        if week >= 52 and beside == {1}:
            year -= 1
        elif week == 1 and beside in ({52}, {53}) and (year, 51) in weeks:
            year += 1
        starts += [_start(year, week, system)] * len(run)
    return pd.to_datetime(starts)


def dates_of_weeks(weeks: list[Week], system: str | None, notes: list[str]) -> pd.DatetimeIndex:
    """Date numbered weeks. The systems give a 53rd week to different years, which may tell them apart."""
    found = {name: _week_starts(weeks, name) for name in ([system] if system else WEEK_SYSTEMS)}

    def flaws(name: str) -> tuple[int, bool, int]:
        dates = found[name]
        gaps = np.diff(dates.sort_values()) > pd.Timedelta(weeks=1)
        is_last_resort = name == "january"
        return dates.isna().sum(), is_last_resort, gaps.sum()

    best = min(found, key=flaws)
    notes.append(f"weeks read as {WEEK_SYSTEMS[best]}, and dated by that day; `weeks` chooses the system")
    if best == "january" and not system:
        warn(
            "a week 53 stands in a year that has none by ISO's rule or the CDC's, so the weeks are counted from "
            "1 January. That last week is then only a day or two long. Pass weeks='january' to confirm this"
        )
    return found[best]
