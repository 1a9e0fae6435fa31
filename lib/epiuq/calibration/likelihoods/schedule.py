"""Counts inside a likelihood, which sees the solution at one time only.

Each count gets as many copies as it has windows open at once. A copy restarts from zero when its window
opens and is read when it closes, so the filter and the sensitivities treat it like any other state.
"""

from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd
import sympy as sp

from epiuq.checks import Array
from epiuq.engine import window_grid, window_starts
from epiuq.model.system import System


@dataclass(frozen=True)
class Schedule:
    system: System  # with the copies in place of the counts
    table: pd.DataFrame  # the data, with empty rows where windows open, and columns that pick the copies
    restarts: Array  # (row, state)
    counts: dict[sp.Symbol, sp.Expr]  # each count in terms of its copies and those columns

    @classmethod
    def of(cls, system: System, data: pd.DataFrame, used: Collection[sp.Symbol]) -> Self:
        """Lay out the counts that are `used` by an observed series. The others are left out."""
        windows = {row: over for row, over in system.windows_by_row.items() if system.states[row] in used}
        times = data.index.unique().to_numpy()
        opening = np.setdiff1d(window_grid(times, windows), times)
        table = pd.concat([data, pd.DataFrame(np.nan, opening, data.columns)]).sort_index(kind="stable")
        is_last_at_its_time = ~table.index.duplicated(keep="last")
        plain = system.without_counts()
        rows = list(range(len(plain.states)))
        states = list(plain.states)
        restarts = [np.zeros(len(table), bool)] * len(states)
        counts = {}
        for row, length in windows.items():
            count = system.states[row]
            starts, window = np.unique(window_starts(times, length), return_inverse=True)
            # A window that closes at a time needs its copy while all that start before that time open.
            copies = max(1, (np.searchsorted(starts, times) - window).max())
            counts[count] = sp.S.Zero
            for copy in range(copies):
                indicator = f"({count} is read from {copy})"
                table[indicator] = table.index.isin(times[window % copies == copy]).astype(float)
                rows.append(row)
                states.append(sp.Symbol(f"{count}({copy})"))
                restarts.append(table.index.isin(starts[copy::copies]) & is_last_at_its_time)
                counts[count] += sp.Symbol(indicator) * states[-1]
        copied = replace(
            plain,
            states=tuple(states),
            drift=tuple(system.drift[row] for row in rows),
            initial=tuple(system.initial[row] for row in rows),
            diffusion=tuple(tuple(column[row] for row in rows) for column in system.diffusion),
        )
        return cls(copied, table, np.transpose(restarts), counts)
