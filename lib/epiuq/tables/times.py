"""Whole columns as times or dates, from the numbers and the month's name in each cell."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from epiuq.checks import InputError, check_choice, quoted
from epiuq.tables.cells import Cell, any_reading, as_text, is_numeric, is_period, year_of
from epiuq.tables.dates import CLOCK, numbers_in
from epiuq.tables.grid import Grid, each, where_true
from epiuq.tables.questions import Question
from epiuq.tables.sheets import FileOptions
from epiuq.tables.vocabulary import is_called, words
from epiuq.tables.weeks import WEEK_SYSTEMS, dates_of_weeks

_WEEK = "week|semana|wk|kw"
_YEAR_LAST = r"([0-3]\d)([0-3]\d)((?:19|20)\d\d)"  # as in 09032020
_UNIX_TIMES = {"s": r"1\d{9}(\.\d+)?", "ms": r"1\d{12}"}  # from 2001 to 2033
_SPANS = {1, 2, 3, 4, 5, 6}  # the years that a period such as 2011-12 may last
# The next four are forms of what `numbers_in` returns. A part is a week, a month or a quarter.
_YEAR_AND_PART = re.compile(r"(?P<year>(?:18|19|20)\d\d) (?P<mark>[mwq]?)(?P<part>\d\d?)")
_MONTH_AND_NUMBER = re.compile(r"\d\d? m(\d|1[0-2])")  # the number is a day or a short year
_CERTAIN = ("%Y %m %d", "%Y m%m %d", "%d m%m %Y", "m%m %d %Y", "%d m%m %y", "m%m %d %y", "%G w%V %u")
_BY_DAYFIRST = {True: ("%d %m %Y", "%d %m %y"), False: ("%m %d %Y", "%m %d %y")}


@dataclass(frozen=True, kw_only=True)
class TableOptions(FileOptions):
    """The further options of `read_table`, which settle what the file alone cannot."""

    origin: Any = None
    dayfirst: bool | None = None
    date_format: str | None = None
    weeks: str | None = None


def is_full_date(cell: Cell) -> bool:
    numbers = numbers_in(cell)
    return numbers.count(" ") == 2 and ("m" in numbers or is_period(CLOCK.sub("", as_text(cell))))


def is_part_of_a_year(cell: Cell) -> bool:
    forms = (_YEAR_AND_PART, _MONTH_AND_NUMBER)
    return any(form.fullmatch(numbers_in(cell)) for form in forms) and not is_numeric(cell)  # as 201912 is


def is_time(cell: Cell) -> bool:
    return is_numeric(cell) or is_period(cell) or is_full_date(cell) or is_part_of_a_year(cell)


def is_in_line(times: pd.Index) -> bool:
    return times.is_monotonic_increasing or times.is_monotonic_decreasing


def as_date(text: Any, dayfirst: bool | None = None) -> pd.Timestamp:
    """Read one date, or return NaT."""
    is_day_first = bool(dayfirst and re.match(r"\d\d?\D", str(text)))
    return pd.to_datetime(str(text), dayfirst=is_day_first, format="mixed", errors="coerce").tz_localize(None)


def _unit(name: str, first: str, parts: pd.DataFrame, system: str | None) -> str | None:
    """Tell whether parts of years without a mark are w, m or q. Periods such as 2011-12 are none of them."""
    if re.search(_WEEK, f"{name} {first}", re.I):
        return "w"
    if re.search(r"\d\W?mm?\d|^m\d", first, re.I) or any(is_called(word, "month") for word in name.split()):
        return "m"
    spans = set((parts["part"] - parts["year"]) % 100)
    are_periods = parts["year"].is_unique and len(spans) <= 2 and spans <= _SPANS
    may_be_weeks = 1 <= parts["part"].median() <= 53
    if are_periods or not may_be_weeks:
        return None
    last = parts["part"].max()
    if system or last > 12:
        return "w"
    if re.fullmatch(r"[\d/-]+", first):  # as 2020-04 is
        return "m"
    if last in (4, 12) and parts["year"].nunique() > 1:
        return "m" if last == 12 else "q"
    raise Question(f"{quoted(first)} may be a week or a month; set `weeks`, or `date_format`", weeks="iso")


def _check_not_short_dates(texts: pd.Series, weeks: str | None) -> None:
    """Ask whether 200309 is week 9 of 2003 or 9 March 2020, unless something says so."""
    is_said = weeks or re.search(_WEEK, str(texts.name), re.I)
    if is_said or not texts.str.fullmatch(r"\d{6}").all():
        return
    if pd.to_datetime(texts, format="%y%m%d", errors="coerce").notna().all():
        cause = f"{quoted(texts.iloc[0])} may be a year and a week, or a date; set `weeks`, or `date_format`"
        raise Question(cause, date_format="%y%m%d")


def _from_year_and_part(texts: pd.Series, numbers: pd.Series, weeks: str | None, notes: list[str]) -> Any:
    parts = numbers.str.extract(f"^{_YEAR_AND_PART.pattern}$")
    known = parts.dropna().astype({"year": int, "part": int})
    unit = known["mark"].iloc[0] or _unit(str(texts.name), texts.iloc[0], known, weeks)
    if not unit:
        return None
    refuse_times(texts, parts["year"].isna())
    if unit == "w":
        _check_not_short_dates(texts, weeks)
        system = weeks or ("cdc" if re.search(r"mmwr|\bcdc\b", words(str(texts.name))) else None)
        return dates_of_weeks(list(zip(known["year"], known["part"])), system, notes)
    notes.append(f"{'quarters' if unit == 'q' else 'months'} dated by their first day")
    months = 3 * known["part"] - 2 if unit == "q" else known["part"]
    return pd.to_datetime(known[["year"]].assign(month=months, day=1), errors="coerce")


def _parsed(numbers: pd.Series, *forms: str) -> pd.DatetimeIndex:
    """Read each date by the one form that fits it."""
    distinct = numbers.unique()
    tried = [pd.to_datetime(distinct, format=form, errors="coerce").as_unit("us") for form in forms]
    by_form = pd.DataFrame(dict(zip(forms, tried)), distinct)
    return pd.DatetimeIndex(by_form.min(axis=1).loc[numbers])


def _from_month_and_number(texts: pd.Series, numbers: pd.Series, origin: Any) -> pd.DatetimeIndex:
    """Read Mar-20, Apr-20 as months, and 9-Mar, 10-Mar as days in the twelve months from that of `origin`."""
    months = _parsed(numbers, "%y m%m")
    if months.notna().all() and np.diff(months.unique().month).all():
        return months
    first = as_date(origin)
    if pd.isna(first):
        cause = f"dates such as {quoted(texts.iloc[0])} have no year; give the first date as `origin`"
        raise Question(cause, origin=str(_parsed(numbers + " 2000", *_CERTAIN)[0]).split()[0])
    this, following = (_parsed(numbers + f" {first.year + later}", *_CERTAIN) for later in (0, 1))
    return this.where(this.month >= first.month, following)


def _from_full_dates(texts: pd.Series, numbers: pd.Series, dayfirst: bool | None) -> pd.DatetimeIndex:
    """Read dates. Those like 01/02/20 are read in the one order of day, month and year that fits the most."""
    orders = [forms for order, forms in _BY_DAYFIRST.items() if dayfirst in (None, order)]
    tried = [_parsed(numbers, *_CERTAIN, *forms) for forms in orders]
    # A short year seldom comes first, except between hyphens, or if only then are the dates in line.
    year_first = _parsed(numbers, "%y %m %d")
    if dayfirst is None and is_in_line(year_first):
        if "-" in texts.iloc[0]:
            tried = [*filter(is_in_line, tried), year_first]
        elif not any(map(is_in_line, tried)):
            tried.append(year_first)
    fewest = min(dates.isna().sum() for dates in tried)
    dates, *others = (dates for dates in tried if dates.isna().sum() == fewest)
    if not all(map(dates.equals, others)):
        cause = f"dates such as {quoted(texts.iloc[0])} may give the day or the month first"
        raise Question(f"{cause}; set `dayfirst`, or `date_format` if the year is first", dayfirst=True)
    times_of_day = texts.str.extract(CLOCK)[0].fillna("")
    clock = pd.DatetimeIndex(each("2000-01-01 " + times_of_day, as_date))
    return dates + (clock - clock.normalize())


def _from_serial_numbers(texts: pd.Series, origin: Any, notes: list[str]) -> Any:
    """Read the numbers by which spreadsheets and Unix keep dates, or return None if these are none."""
    is_called_a_date = re.search("date|fecha|week", words(str(texts.name)))
    if is_called_a_date and texts.str.fullmatch(r"[1-6]\d{4}(\.\d+)?").all():
        notes.append("numbers read as a spreadsheet's dates that have lost their format")
        return pd.to_datetime(texts.astype(float), unit="D", origin="1899-12-30")
    for unit, form in _UNIX_TIMES.items():
        if texts.str.fullmatch(form).all() and not isinstance(origin, int | float):
            notes.append("numbers read as Unix times, in UTC; a number as `origin` keeps them as they are")
            return pd.to_datetime(texts.astype(float), unit=unit)  # type: ignore[call-overload]
    return None


def _dates(texts: pd.Series, options: TableOptions, notes: list[str]) -> Any:
    """Read texts as dates, or return None if they are years or plain numbers."""
    name = words(str(texts.name))
    if options.date_format:
        return pd.to_datetime(texts, format=options.date_format, errors="coerce")
    if (serial := _from_serial_numbers(texts, options.origin, notes)) is not None:
        return serial
    padded = texts.str.zfill(8)  # a spreadsheet drops the leading zero
    if padded.str.fullmatch(_YEAR_LAST).all() and (texts.str.len() > 6).all():
        texts = padded.str.replace(_YEAR_LAST, r"\1/\2/\3", regex=True)
    numbers = texts.map(numbers_in)
    if numbers.str.fullmatch(_MONTH_AND_NUMBER).mean() > 0.5:
        return _from_month_and_number(texts, numbers, options.origin)
    stand_for_years = is_called(name, "year") and texts.map(year_of).nunique() == texts.nunique()
    has_decimals = texts.str.fullmatch(r"\d{4}[.,]\d+").any() and "week" not in name
    may_be_months = texts.str.fullmatch(r"\d{4}[-/](0\d|1[012])").all()
    if has_decimals or (stand_for_years and not may_be_months):
        return None
    if numbers.str.fullmatch(_YEAR_AND_PART).mean() > 0.5:
        return _from_year_and_part(texts, numbers, options.weeks, notes)
    has_dates = where_true(texts, is_full_date).any()
    return _from_full_dates(texts, numbers, options.dayfirst) if has_dates else None


def _without_hours(times: pd.DatetimeIndex, notes: list[str]) -> pd.DatetimeIndex:
    """Drop the time of day from a bulletin that appears once a day, at an hour that varies."""
    days = times.normalize()
    hours = (times - days).unique()
    usual_gap = times.unique().sort_values().diff().median()
    is_daily = days.nunique() > 3 and usual_gap < pd.Timedelta(hours=30)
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
    bad = cells[np.asarray(is_bad)]
    if len(bad):
        cause = f"line {bad.index[0]}: {quoted(as_text(bad.iloc[0]))} in {column} is not a time"
        raise Question(cause, skip=bad.index.unique().tolist())


def read_times(grid: Grid, columns: list[str], options: TableOptions) -> pd.Index:
    """Return dates, or else numbers, from one column or from a year, a week or month, and perhaps a day."""
    check_choice(options.weeks or "iso", WEEK_SYSTEMS, "system of `weeks`:")
    first = grid.cells[columns[0]]
    texts = each(first, as_text).str.lstrip("'").rename(" ".join(columns))
    if len(columns) > 1:  # the parts are joined, and then read like any other date
        whole = grid.cells[columns].map(lambda cell: as_text(any_reading(cell) if is_numeric(cell) else cell))
        texts[:] = list(map(" ".join, whole.to_numpy()))
    if not options.date_format:
        refuse_times(texts, ~where_true(first, is_time))
    dates = _dates(texts, options, grid.notes)
    if dates is not None:
        refuse_times(texts, pd.isna(dates))
        return _without_hours(pd.DatetimeIndex(dates), grid.notes)
    years = list(map(year_of, first))
    times = pd.Index(years if all(years) else grid.numbers(columns[0]), dtype=float)
    steps = set(np.diff(times.unique()))
    starts_again_once = steps == {1, 1 - times.max()}
    if times.max() in (52, 53) and starts_again_once:
        grid.notes.append(f"the weeks of the new year are counted on from {times.max():g}")
        return times.where(times >= times[0], times + times.max())
    return times
