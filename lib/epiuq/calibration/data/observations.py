"""Data matched to a model's variables."""

from collections.abc import Collection, Sequence
from typing import Any

import numpy as np
import pandas as pd

from epiuq.calendars import origin_of
from epiuq.checks import Array, InputError, as_times, check_choice, listed, quoted, warn
from epiuq.model.core import Model, window_of

_CALENDAR_YEARS = (1500, 2200)
_LONGEST_WINDOW = 3660  # days, for which an earlier origin is still worth naming


def _name_for(column: str, known: list[str]) -> str:
    alike = [name for name in known if name.casefold() == column.casefold().replace(" ", "_")]
    name = alike[0] if len(alike) == 1 else column
    check_choice(name, known, "state, count or output in the columns of data:")
    return name


def _leave_out_early_reports(table: pd.DataFrame, name: str, window: float) -> None:
    """Remove a count's report at t = 0, where the model has counted nothing yet.

    If that report is not zero, counting began before t = 0, and so did every window that reaches back so far.
    """
    reports = table[name]
    if not window or reports[table.index == 0].isna().all():
        return
    is_early = table.index == 0
    if reports[is_early].any():
        is_cut_off = table.index < window * (1 - 1e-9)
        is_early = is_cut_off if reports[~is_cut_off].notna().any() else is_early
        origin = "an origin= that is one window earlier"
        if "origin" in table.attrs and window < _LONGEST_WINDOW:
            origin = f'origin="{pd.Timestamp(table.attrs["origin"]) - pd.Timedelta(days=window):%Y-%m-%d}"'
        which = (
            "report at t = 0 is" if reports[is_early].count() == 1 else f"reports before t = {window:g} are"
        )
        warn(
            f"{name} counts the last {window:g} units of time, but the model starts at t = 0, so its {which} left "
            f"out. To use all reports, start the model earlier: give read_table {origin}, or add {window:g} to "
            f"the times. The initial values then hold at that earlier time."
        )
    table.loc[is_early, name] = np.nan


def observations(model: Model, data: Any, extra: Collection[str] = ()) -> pd.DataFrame:
    """Check data, and return them as floats in order of time, under the model's names or those in `extra`."""
    data = data.to_frame() if isinstance(data, pd.Series) else data
    if not isinstance(data, pd.DataFrame):
        raise InputError(f"data must be a DataFrame indexed by time, as from read_table; got {quoted(data)}")
    if not pd.api.types.is_numeric_dtype(data.index):
        raise InputError("the index of data must hold times as numbers; read_table turns dates into days")
    known = [*model.variables, *extra]
    names = [_name_for(str(column), known) for column in data.columns]
    if len(set(names)) < len(names):
        raise InputError(f"data has the same variable in two columns: {listed(data.columns)}")
    try:
        table = pd.DataFrame(
            data.to_numpy(float, copy=True, na_value=np.nan), data.index.to_numpy(float), names
        )
    except (TypeError, ValueError) as error:
        raise InputError(f"data must hold numbers, with NaN where nothing was observed ({error})") from None
    if np.isinf(table.to_numpy()).any():
        raise InputError("data holds an infinite value")
    origin = origin_of(table, data.attrs, is_stated=bool(model.display.start_date))
    table.attrs = {"origin": origin} if origin else {}
    series = [name for name in names if name in model.variables]
    for name in series:
        _leave_out_early_reports(table, name, window_of(model, name))
    seen = table[series].notna()
    table = table[seen.any(axis=1).to_numpy()].sort_index(kind="stable").rename_axis("time")
    if table.empty:
        raise InputError("data holds no observation")
    as_times(table.index.unique(), "the times of data")
    _check_time_axis(model, table)
    return table


def _check_time_axis(model: Model, table: pd.DataFrame) -> None:
    """Refuse, or warn of, times that are on another scale than the model's."""
    first, last = table.index[[0, -1]]
    year = model.display.start_year
    if year and year > 1000 and first >= year:
        raise InputError(
            f"data is indexed by calendar year, but the model's t = 0 is {year:g}; subtract that"
        )
    may_be_years = model.display.time_unit not in ("day", "days", "week", "month") and not table.attrs
    if may_be_years and _CALENDAR_YEARS[0] <= first < last <= _CALENDAR_YEARS[1] and last - first < first / 5:
        warn(
            f"the times of data look like calendar years, but the initial values hold at t = 0, so the model runs "
            f"for {first:g} years before the first observation. Subtract the year of the initial values from "
            f"the index, or pass it to read_table as origin=."
        )
    if table.attrs and model.display.time_unit in ("week", "month", "year"):
        warn(
            f"data is indexed by days since a date, but the model's unit of time is the {model.display.time_unit}"
        )


def mape(predicted: Array, observed: Array) -> float:
    """Return the mean absolute percentage error. Observed zeros have none, and are left out."""
    usable = np.isfinite(observed) & (observed != 0)
    return float(100 * np.abs(predicted[usable] / observed[usable] - 1).mean()) if usable.any() else np.nan


def check_enough(count: int, unknowns: Sequence[str]) -> None:
    if count <= len(unknowns):
        raise InputError(
            f"too few data: {count} observations cannot fix {len(unknowns)} unknowns ({listed(unknowns)})"
        )
