"""Whether a DataFrame's index holds its times, or only the row numbers that filtering and sorting left behind."""

from typing import Any

import pandas as pd
from pandas.api.types import is_integer_dtype, is_numeric_dtype

from epiuq.checks import quoted, warn
from epiuq.tables.cells import as_cell, is_period
from epiuq.tables.time_columns import CALENDAR
from epiuq.tables.times import is_full_date, is_in_line
from epiuq.tables.vocabulary import fold, is_called

_YEARS = (1800, 2200)


def _tells_the_time(label: Any, column: pd.Series) -> bool:
    name = str(label)
    is_named = name != "T" and is_called(name, "time", *CALENDAR)
    cells = [as_cell(cell) for cell in column.dropna().head(1)]
    is_dated = not is_numeric_dtype(column) and any(is_full_date(cell) or is_period(cell) for cell in cells)
    return is_named or is_dated or is_period(as_cell(label))


def _rival(frame: pd.DataFrame) -> str | None:
    """Return the name of a first column of numbers that rises as times do, in the rows' order or the index's."""
    numbers = frame.select_dtypes("number")
    if numbers.shape[1] < 2:
        return None
    first = numbers.iloc[:, 0]
    rises = first.is_monotonic_increasing or first.sort_index().is_monotonic_increasing
    return str(first.name) if first.is_unique and (rises or not frame.index.is_unique) else None


def _index_may_be_the_time(frame: pd.DataFrame, is_time_given: bool) -> bool:
    index = frame.index
    if any(index.names) or not is_integer_dtype(index):
        return True
    is_range = isinstance(index, pd.RangeIndex)
    if is_range and index.equals(pd.RangeIndex(len(index))):
        return False
    if is_time_given or any(_tells_the_time(label, column) for label, column in frame.items()):
        return not is_range
    rival = _rival(frame)
    if rival is None or index.to_series().between(*_YEARS).all():
        return True
    if "age" in fold(rival).replace("_", " ").split() or not is_in_line(index):
        return False
    taken = f"the column {quoted(rival)}" if is_range else "the index"
    warn(
        f"the index may hold the times, or row numbers beside times in {quoted(rival)}, and {taken} is taken. "
        f'Say which, with time={rival!r} or with rename_axis("time")'
    )
    return not is_range


def with_index_as_columns(frame: pd.DataFrame, is_time_given: bool) -> pd.DataFrame:
    """Return the frame with its index as its first columns, unless that is row numbers or a column already."""
    if not _index_may_be_the_time(frame, is_time_given):
        # Times that are found by their order must get that order back from a sort by another column.
        is_shuffled = frame.index.is_unique and not is_in_line(frame.index)
        return frame.sort_index() if is_shuffled and not is_time_given else frame
    repeated = [level for level, name in enumerate(frame.index.names) if name and name in frame.columns]
    if len(repeated) == frame.index.nlevels:
        return frame
    frame = frame.droplevel(repeated) if repeated else frame
    return frame.reset_index(names=[name or "" for name in frame.index.names], allow_duplicates=True)
