"""The date of t = 0 of a table that was read with dates, and whether it still holds after the user's edits.

The date rides in the table's `attrs`, which pandas copies whatever is done to the index. So some of the table's
cells ride along. Where they are found again at other times, the index has been shifted, and by how much is known.
"""

import base64
from collections import Counter
from typing import Any, Self

import numpy as np
import pandas as pd

from epiuq.checks import Array, warn

_MOST_CELLS = 20_000
_FOUND_AGAIN = 0.9  # of a column's cells; a few may have been corrected


class _Cells(str):
    """Pairs of a time and a value, as text so that `attrs` can still be saved as JSON."""

    @classmethod
    def of(cls, table: pd.DataFrame) -> Self:
        values = table.to_numpy(float).T[: max(1, _MOST_CELLS // len(table))]
        pairs = np.column_stack([np.tile(table.index, len(values)), values.ravel()])
        return cls(base64.b64encode(pairs[np.isfinite(pairs[:, 1])].tobytes()).decode())

    def __eq__(self, other: object) -> bool:
        return isinstance(
            other, _Cells
        )  # pandas keeps the attrs of tables that it joins only if they are equal

    def __hash__(self) -> int:
        return 0

    def __deepcopy__(self, _: Any) -> Self:
        return self

    def __repr__(self) -> str:
        return "'...'"


def attach_calendar(table: pd.DataFrame, origin: pd.Timestamp) -> None:
    """Note the date of t = 0 of a table that is indexed by days, and what will show whether it is still true."""
    days = table.index.to_numpy()
    table.attrs["origin"] = _as_text(origin)
    table.attrs["days"] = float(days[0]), float(days[-1])
    table.attrs["step"] = float(np.diff(days).min(initial=np.inf))
    table.attrs["cells"] = _Cells.of(table)


def _as_text(date: pd.Timestamp) -> str:
    return date.isoformat().removesuffix("T00:00:00")


def _shift(original: Array, column: pd.Series) -> float | None:
    """Return how much earlier a column's values now stand, or None if they are not among the original pairs."""
    column = column.dropna()
    times_of: dict[float, list[float]] = {}
    for time, value in original.tolist():
        times_of.setdefault(value, []).append(time)
    rarest = sorted(column.items(), key=lambda cell: len(times_of.get(cell[1], ())))[:20]
    votes = Counter(round(then - now, 6) for now, value in rarest for then in times_of.get(value, ()))
    cells = {(round(time, 6), value) for time, value in original.tolist()}
    for shift in [0.0, *(shift for shift, _ in votes.most_common(3))] if column.nunique() > 1 else ():
        if (
            np.mean([(round(now + shift, 6), value) in cells for now, value in column.items()])
            >= _FOUND_AGAIN
        ):
            return shift
    return None


def origin_of(table: pd.DataFrame, attrs: dict[Any, Any], is_stated: bool) -> str | None:
    """Return the date of t = 0 of a table of floats, from the attrs that it had. None if it cannot be known.

    If the user has stated a date too, only one that the cells confirm is returned.
    """
    if "origin" not in attrs:
        return None
    original = np.frombuffer(base64.b64decode(attrs.get("cells", ""))).reshape(-1, 2)
    shifts = {_shift(original, column) for _, column in table.items()} - {None}
    if shifts:
        shift = min(shifts, key=abs)  # type: ignore[arg-type]
        return _as_text(pd.Timestamp(attrs["origin"]) + pd.Timedelta(days=shift))
    first, last = attrs.get("days", (np.inf, -np.inf))
    if is_stated or table.index.min() < first or table.index.max() > last:
        return None
    if (np.diff(np.unique(table.index)) < attrs["step"] * (1 - 1e-9)).any():  # the times have been rescaled
        return None
    if table.index.min() == first and table.index.max() < last:
        warn(
            f"the data's values and rows have changed since they were read, so t = 0 may no longer be "
            f"{attrs['origin']}. State the date with the start_date of the model's Display"
        )
    return attrs["origin"]
