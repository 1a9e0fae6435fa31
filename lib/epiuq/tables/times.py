"""Whole columns as times or dates, where one cell alone would be ambiguous."""

import itertools
import re
from dataclasses import dataclass, replace
from typing import Any

import epiweeks
import numpy as np
import pandas as pd

from epiuq.checks import InputError, check_choice, quoted
from epiuq.tables.cells import Cell, any_reading, as_text, is_numeric, is_period, year_of
from epiuq.tables.grid import Grid, each, where_true
from epiuq.tables.questions import Question
from epiuq.tables.sheets import FileOptions
from epiuq.tables.vocabulary import is_called, words

_WEEK_SYSTEMS = {"iso": "ISO weeks, which start on Monday", "cdc": "CDC (MMWR) weeks, which start on Sunday"}
_YEAR_AND_PART = re.compile(
    r"(?P<year>(?:19|20)\d\d)(?:[-/. ]?(?P<mark>[WMQ]|SE|KW|WEEK)|[-/ ]|(?=\d\d$))\s?(?P<part>\d\d?)", re.I
)
_THREE_PARTS = re.compile(r"(?P<date>\d\d?(?P<mark>[-/.])\d\d?\2(?P<last>\d{4}|\d\d))(?P<clock>[T ,].*|)")
_YEAR_FIRST = "%y %m %d"
_SPANS = {1, 2, 3, 4, 5, 6}  # the years that a period such as 2011-12 may last
_SPREADSHEET_EPOCH = pd.Timestamp("1899-12-30")


@dataclass(frozen=True, kw_only=True)
class TableOptions(FileOptions):
    """The further options of `read_table`, which settle what the dates alone cannot."""

    origin: Any = None
    dayfirst: bool | None = None
    date_format: str | None = None
    weeks: str | None = None


def is_time(cell: Cell) -> bool:
    return is_numeric(cell) or is_period(cell)


def year_and_part(cell: Cell) -> re.Match[str] | None:
    """Take apart a week, a month or a quarter such as 2020-W52, 202004 or Q1 2020."""
    return _YEAR_AND_PART.fullmatch(re.sub(r"^(.*\d)[-/ ](\d{4})$", r"\2 \1", as_text(cell)))


def is_full_date(cell: Cell) -> bool:
    has_three_parts = re.fullmatch(r"\w+\W+\w+\W+\d+\w*(\W.*)?|(19|20)\d\d[01]\d[0-3]\d", as_text(cell))
    return bool(has_three_parts) and is_period(cell)


def as_date(text: Any, dayfirst: bool | None = None) -> pd.Timestamp:
    """Read one date, or return NaT."""
    is_day_first = bool(dayfirst and _THREE_PARTS.fullmatch(str(text)))
    return pd.to_datetime(str(text), dayfirst=is_day_first, format="mixed", errors="coerce").tz_localize(None)


def _week_starts(weeks: list[tuple[int, int]], system: str) -> pd.DatetimeIndex:
    """Date each year and week. A week 53 may open a calendar year, and a week 1 may close one."""
    runs = [list(run) for _, run in itertools.groupby(weeks)]
    starts = []
    for place, run in enumerate(runs):
        year, week = run[0]
        beside = {other for (own, other), *_ in runs[max(place - 1, 0) : place + 2] if own == year} - {week}
        if week >= 52 and beside == {1}:
            year -= 1
        elif week == 1 and beside in ({52}, {53}) and (year, 51) in weeks:
            year += 1
        exists = 1 <= week <= epiweeks.Year(year, system).totalweeks()
        starts += [epiweeks.Week(year, week, system).startdate() if exists else None] * len(run)
    return pd.to_datetime(starts)


def _from_weeks(weeks: list[tuple[int, int]], system: str | None, notes: list[str]) -> pd.DatetimeIndex:
    """Date numbered weeks. The two systems give a 53rd week to different years, which may tell them apart."""
    found = {own: _week_starts(weeks, own) for own in ([system] if system else _WEEK_SYSTEMS)}
    gaps = {own: (np.diff(dates.sort_values()) > pd.Timedelta(weeks=1)).sum() for own, dates in found.items()}
    best = min(found, key=lambda own: (found[own].isna().sum(), gaps[own]))
    notes.append(f"weeks read as {_WEEK_SYSTEMS[best]}, and dated by that day; `weeks` chooses the system")
    return found[best]


def _from_year_and_part(
    matches: list[re.Match[str]], columns: list[str], system: str | None, notes: list[str]
) -> pd.DatetimeIndex | None:
    """Date weeks, months or quarters. Return None for periods such as 2011-12 and 2012-13, which are years."""
    years = np.array([int(match["year"]) for match in matches])
    parts = np.array([int(match["part"]) for match in matches])
    unit = (matches[0]["mark"] or "").upper()
    if not unit and re.search("week|semana|wk", words(columns[-1])):
        unit = "W"
    elif not unit and is_called(columns[-1], "month"):
        unit = "M"
    elif not unit:
        spans = set((parts - years) % 100)
        are_periods = len(set(years)) == len(years) and len(spans) <= 2 and spans <= _SPANS
        if are_periods or (matches[0].string.isdecimal() and not set(parts) <= set(range(1, 54))):
            return None
        unit = "W" if system or parts.max() > 12 else "M"
        if unit == "M" and len(columns) > 1 and (parts.max() < 12 or len(set(years)) == 1):
            cause = f"{quoted(columns[-1])} may hold weeks or months"
            raise Question(f"{cause}; set `weeks`, or `date_format` to '%Y %m'", weeks="iso")
    if unit not in ("M", "Q"):
        return _from_weeks(list(zip(years.tolist(), parts.tolist())), system, notes)
    notes.append(f"{'quarters' if unit == 'Q' else 'months'} dated by their first day")
    months = 3 * parts - 2 if unit == "Q" else parts
    return pd.DatetimeIndex(pd.to_datetime({"year": years, "month": months, "day": 1}, errors="coerce"))


def _from_three_parts(matches: list[re.Match[str]], dayfirst: bool | None) -> pd.DatetimeIndex:
    """Read dates such as 01/02/20 in the one order of day, month and year that fits the most of them."""
    spaced = [match["date"].replace(match["mark"], " ") for match in matches]
    year = "%y" if len(matches[0]["last"]) == 2 else "%Y"
    orders = {f"%d %m {year}": True, f"%m %d {year}": False, _YEAR_FIRST: None}
    allowed = [order for order, own in orders.items() if dayfirst in (None, own)]
    tried = {order: pd.to_datetime(spaced, format=order, errors="coerce") for order in allowed}
    fewest = min(dates.isna().sum() for dates in tried.values())
    fitting = {order: dates for order, dates in tried.items() if dates.isna().sum() == fewest}
    # A short year may be first if only then are the dates in line; between hyphens, unless they then are not.
    in_line = {order for order, dates in fitting.items() if _is_in_line(dates)}
    has_hyphens = matches[0]["mark"] == "-"
    if in_line == {_YEAR_FIRST}:
        fitting = {_YEAR_FIRST: tried[_YEAR_FIRST]} if has_hyphens else fitting
    elif len(fitting) > 1 and (not has_hyphens or (in_line and _YEAR_FIRST not in in_line)):
        fitting.pop(_YEAR_FIRST, None)
    dates, *others = fitting.values()
    if not all(map(dates.equals, others)):
        cause = f"dates such as {quoted(matches[0].string)} may give the day or the month first"
        raise Question(f"{cause}; set `dayfirst`, or `date_format` if the year is first", dayfirst=True)
    clock = pd.DatetimeIndex([as_date(f"2000-01-01 {match['clock'][1:]}") for match in matches])
    return dates + (clock - clock.normalize())


def _is_in_line(dates: pd.DatetimeIndex) -> bool:
    return dates.is_monotonic_increasing or dates.is_monotonic_decreasing


def _dates(texts: pd.Series, columns: list[str], options: TableOptions, notes: list[str]) -> Any:
    """Read texts as dates, or return None if they are years or plain numbers."""
    if options.date_format:
        return pd.to_datetime(texts, format=options.date_format, errors="coerce")
    if re.search("date|fecha|week", words(columns[0])) and texts.str.fullmatch(r"[1-6]\d{4}(\.\d+)?").all():
        notes.append("numbers read as a spreadsheet's dates that have lost their format")
        return _SPREADSHEET_EPOCH + pd.to_timedelta(texts.astype(float), unit="D")
    if (matches := each(texts, year_and_part)).notna().mean() > 0.5:
        dates = _from_year_and_part(matches.dropna().tolist(), columns, options.weeks, notes)
        if dates is not None:
            refuse_times(texts, matches.isna())
        return dates
    if all(matches := each(texts, _THREE_PARTS.fullmatch).tolist()):
        return _from_three_parts(matches, options.dayfirst)
    has_month = where_true(texts, is_full_date) | texts.str.fullmatch(r"[A-Za-z]{3,9}\W+\d{4}|\d\d?[-/]\d{4}")
    stand_for_years = is_called(columns[-1], "year") and texts.map(year_of).nunique() == texts.nunique()
    if len(columns) > 1 or (has_month.any() and not stand_for_years):
        return each(texts, lambda text: as_date(text, options.dayfirst))
    return None


def _without_hours(times: pd.DatetimeIndex, notes: list[str]) -> pd.DatetimeIndex:
    """Drop the time of day from a bulletin that appears once a day, at an hour that varies."""
    days = times.normalize()
    hours = (times - days).unique()
    is_daily = days.nunique() > 3 and days.unique().sort_values().diff().median() == pd.Timedelta(days=1)
    is_bulletin = is_daily or hours.max() - hours.min() < pd.Timedelta(hours=6)
    if len(hours) == 1 or days.nunique() < times.nunique() or not is_bulletin:
        return times
    notes.append("one report a day, so the time of day is ignored")
    return days


def refuse_times(cells: pd.Series, is_bad: Any, remedy: str = ", or give `date_format`") -> None:
    """Offer to skip the lines whose time cannot be read, unless they are most of the column."""
    column = f"the column {quoted(cells.name)}"
    if cells.empty or is_bad.mean() > 0.5:
        raise InputError(f"{column} has no times in a known form; name another with `time`{remedy}")
    if len(bad := cells[np.asarray(is_bad)]):
        cause = f"line {bad.index[0]}: {quoted(as_text(bad.iloc[0]))} in {column} is not a time"
        raise Question(cause, skip=bad.index.unique().tolist())


def read_times(grid: Grid, columns: list[str], options: TableOptions) -> pd.Index:
    """Return dates, or else numbers, from one column or from a year, a week or month, and perhaps a day."""
    check_choice(options.weeks or "iso", _WEEK_SYSTEMS, "system of `weeks`:")
    if not options.weeks and re.search(r"mmwr|\bcdc\b", words(" ".join(columns))):
        options = replace(options, weeks="cdc")
    first = grid.cells[columns[0]]
    texts = each(first, as_text).str.lstrip("'").rename(" ".join(columns))
    if len(columns) > 1:  # the parts are joined, and then read like any other date
        whole = grid.cells[columns].map(lambda cell: as_text(any_reading(cell) if is_numeric(cell) else cell))
        texts[:] = list(map(" ".join, whole.to_numpy()))
    if not options.date_format:
        refuse_times(texts, ~where_true(first, is_time))
    if (dates := _dates(texts, columns, options, grid.notes)) is None:
        years = list(map(year_of, first))
        return pd.Index(years if all(years) else grid.numbers(columns[0]), dtype=float)
    refuse_times(texts, pd.isna(dates))
    return _without_hours(pd.DatetimeIndex(dates), grid.notes)
