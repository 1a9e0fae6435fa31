"""Whole columns as times or dates, where one cell alone would be ambiguous."""

import contextlib
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import epiweeks
import numpy as np
import pandas as pd

from epiuq.checks import InputError, check_choice, quoted
from epiuq.tables.cells import Cell, as_text, is_numeric, is_period, year_of
from epiuq.tables.grid import Grid, bad_cell
from epiuq.tables.vocabulary import is_called, words

_WEEK_SYSTEMS = {"iso": "ISO weeks, which start on Monday", "cdc": "CDC (MMWR) weeks, which start on Sunday"}
_YEAR_AND_PART = re.compile(r"((?:19|20)\d\d)(?:[-/. ]?([WMQ]|SE|KW)|[-/ ]|(?=\d\d$))\s?(\d\d?)", re.I)
_THREE_PARTS = re.compile(r"(\d\d?)([-/.])(\d\d?)\2(\d{4}|\d\d)(?:[T ,]+(.*))?")
_SPREADSHEET_EPOCH = pd.Timestamp("1899-12-30")


@dataclass(frozen=True)
class Calendar:
    """The user's answers to what dates alone cannot settle."""

    dayfirst: bool | None = None
    date_format: str | None = None
    weeks: str | None = None

    def __post_init__(self) -> None:
        if self.weeks is not None:
            check_choice(self.weeks, _WEEK_SYSTEMS, "system of `weeks`:")


def is_time(cell: Cell) -> bool:
    return is_numeric(cell) or is_period(cell)


def is_full_date(cell: Cell) -> bool:
    text = as_text(cell)
    has_three_parts = re.fullmatch(r"\w+\W+\w+\W+\d+\w*(\W.*)?|(19|20)\d\d[01]\d[0-3]\d", text)
    return bool(has_three_parts) and is_period(cell)


def from_weeks(
    years: Sequence[int], weeks: Sequence[int], calendar: Calendar, notes: list[str]
) -> pd.DatetimeIndex:
    """The two systems give a 53rd week to different years, which may tell them apart."""
    found = {}
    for system in [calendar.weeks] if calendar.weeks else _WEEK_SYSTEMS:
        with contextlib.suppress(ValueError):
            found[system] = pd.to_datetime(
                [epiweeks.Week(y, w, system).startdate() for y, w in zip(years, weeks)]
            )
    if not found:
        year, week = max(zip(years, weeks), key=lambda pair: (pair[1] == 0, pair[1]))
        raise InputError(f"the year {year} has no week {week}; check `weeks`, which is 'iso' or 'cdc'")
    best = min(
        found,
        key=lambda system: (np.diff(found[system].unique().sort_values()) > pd.Timedelta(weeks=1)).sum(),
    )
    notes.append(f"weeks read as {_WEEK_SYSTEMS[best]}, and dated by that day; `weeks` chooses the system")
    return found[best]


def _by_year_and_part(
    texts: list[str], column: str, calendar: Calendar, notes: list[str]
) -> pd.DatetimeIndex | None:
    """2020-W52, 2011-11 and 2020Q1. None if they are not, or are periods such as 2011-12 and 2012-13."""
    matches = [match for text in texts if (match := _YEAR_AND_PART.fullmatch(text))]
    if len(matches) < len(texts):
        return None
    years = [int(match[1]) for match in matches]
    parts = [int(match[3]) for match in matches]
    mark = (matches[0][2] or "").upper()
    if mark in ("W", "SE", "KW") or (not mark and re.search(r"week|semana|wk", words(column))):
        return from_weeks(years, parts, calendar, notes)
    if not mark and not is_called(column, "month"):
        spans = [(part - year) % 100 for year, part in zip(years, parts)]
        are_periods = (
            len(set(years)) == len(years) and all(0 < span <= 6 for span in spans) and len(set(spans)) <= 2
        )
        if are_periods or texts[0].isdecimal():
            return None
        if max(parts) > 12:
            return from_weeks(years, parts, calendar, notes)
    months = [3 * part - 2 for part in parts] if mark == "Q" else parts
    notes.append(f"{'quarters' if mark == 'Q' else 'months'} dated by their first day")
    return pd.DatetimeIndex(pd.to_datetime({"year": years, "month": months, "day": 1}, errors="coerce"))


def _by_three_parts(texts: list[str], calendar: Calendar) -> pd.DatetimeIndex | None:
    """Dates such as 01/02/20, in the one order of day, month and year that fits them all."""
    matches = [match for text in texts if (match := _THREE_PARTS.fullmatch(text))]
    if len(matches) < len(texts):
        return None
    short = len(matches[0][4]) == 2
    year = "%y" if short else "%Y"
    orders = {True: f"%d %m {year}", False: f"%m %d {year}"}
    formats = (
        [*orders.values(), *["%y %m %d"] * short]
        if calendar.dayfirst is None
        else [orders[calendar.dayfirst]]
    )
    spaced = [f"{match[1]} {match[3]} {match[4]}" for match in matches]
    tried = {form: pd.to_datetime(spaced, format=form, errors="coerce") for form in formats}
    fewest = min(dates.isna().sum() for dates in tried.values())
    fitting = {form: dates for form, dates in tried.items() if dates.isna().sum() == fewest}
    if "%y %m %d" in fitting and len(fitting) > 1:
        in_order = {
            f: d for f, d in fitting.items() if d.is_monotonic_increasing or d.is_monotonic_decreasing
        }
        if matches[0][2] != "-" or (in_order and "%y %m %d" not in in_order):
            del fitting["%y %m %d"]
        elif len(in_order) == 1:
            fitting = in_order
    first, *others = fitting.values()
    if not all(first.equals(other) for other in others):
        remedy = (
            "`dayfirst`, or `date_format` if the year is first" if "%y %m %d" in fitting else "`dayfirst`"
        )
        raise InputError(
            f"dates such as {quoted(texts[0])} may give the day or the month first; set {remedy}"
        )
    clock = [pd.to_datetime(f"2000-01-01 {match[5] or ''}", errors="coerce") for match in matches]
    return first + (pd.DatetimeIndex(clock).tz_localize(None) - pd.Timestamp("2000-01-01"))


def as_date(text: Any, dayfirst: bool | None = None) -> pd.Timestamp:
    """NaT if it is none."""
    is_day_first = bool(dayfirst and _THREE_PARTS.fullmatch(str(text)))
    return pd.to_datetime(str(text), dayfirst=is_day_first, format="mixed", errors="coerce").tz_localize(None)


def read_dates(
    texts: list[str], column: str, calendar: Calendar, notes: list[str]
) -> pd.DatetimeIndex | None:
    """None if the texts are years or plain numbers."""
    if calendar.date_format:
        return pd.to_datetime(texts, format=calendar.date_format, errors="coerce")
    if is_called(column, "date") and all(re.fullmatch(r"[1-6]\d{4}(\.\d+)?", text) for text in texts):
        notes.append("numbers read as a spreadsheet's dates that have lost their format")
        return _SPREADSHEET_EPOCH + pd.to_timedelta(list(map(float, texts)), unit="D")
    for dates in (_by_year_and_part(texts, column, calendar, notes), _by_three_parts(texts, calendar)):
        if dates is not None:
            return dates
    has_month = any(
        is_full_date(text) or re.match(r"[A-Za-z]{3,9}\W+\d{4}$|\d\d?[-/]\d{4}$", text) for text in texts
    )
    if has_month and not (is_called(column, "year") and len(set(map(year_of, texts))) == len(set(texts))):
        return pd.DatetimeIndex([as_date(text, calendar.dayfirst) for text in texts])
    return None


def read_times(grid: Grid, columns: list[str], calendar: Calendar) -> pd.Index:
    """Dates, or else numbers, from one column or from a year, a week or month, and perhaps a day."""
    lines = grid.cells.index

    def numbers(column: str) -> list[float]:
        return [grid.number(cell, column, line) for line, cell in grid.cells[column].items()]

    column, *finer = columns
    cells = grid.cells[column]
    if finer:
        years, parts, *days = (np.nan_to_num(numbers(name)).astype(int).tolist() for name in columns)
        if is_called(finer[0], "month"):
            fields = {"year": years, "month": parts, "day": days[0] if days else 1}
            times = pd.DatetimeIndex(pd.to_datetime(fields, errors="coerce"))
        else:
            times = from_weeks(years, parts, calendar, grid.notes)
    elif (
        dates := read_dates([as_text(cell).lstrip("'") for cell in cells], column, calendar, grid.notes)
    ) is not None:
        times = dates
    elif all(map(year_of, cells)):
        times = pd.Index(list(map(year_of, cells)), dtype=float)
    else:
        times = pd.Index(numbers(column))
    for line in lines[times.isna()][:1]:
        raise bad_cell(line, cells[line], column, "a time")
    return times
