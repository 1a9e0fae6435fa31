"""The one result type of every propagation method and every `predict`."""

import html
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike
from scipy import special

from epiuq.checks import Array, InputError, as_number, quoted
from epiuq.results.display import Display


def labelled(values: Array, times: Array, variables: Sequence[str], **leading: Any) -> xr.Dataset:
    """values[..., time, variable] as a Dataset; `leading` gives the coordinates of the other axes."""
    dims = (*leading, "time")
    if clash := set(leading) & set(variables):
        raise InputError(f"this result has a dimension called {clash.pop()!r}; rename that variable")
    return xr.Dataset(
        {v: (dims, values[..., i]) for i, v in enumerate(variables)}, {**leading, "time": times}
    )


def tails(level: float) -> list[float]:
    """The probabilities that bound a central interval."""
    if not 0 < as_number(level, "level") < 1:
        raise InputError(f"level must lie between 0 and 1, such as 0.95; got {level}")
    return [(1 - level) / 2, (1 + level) / 2]


class Shown:
    """A result that shows as a title, a table and its warnings."""

    warnings: tuple[str, ...] = ()

    def _overview(self) -> tuple[str, pd.DataFrame]:
        raise NotImplementedError

    def __repr__(self) -> str:
        title, table = self._overview()
        notes = [f"Warning: {message}" for message in self.warnings]
        return "\n".join([title, table.to_string(float_format="{:.4g}".format), *notes])

    def _repr_html_(self) -> str:
        title, table = self._overview()
        notes = "".join(f"<p><b>Warning:</b> {html.escape(message)}</p>" for message in self.warnings)
        return f"<p>{html.escape(title)}</p>{table.to_html(float_format='{:.4g}'.format, border=0)}{notes}"


class Forecast(Shown):
    """The distribution of every state and output over time.

    `.mean`, `.std` and `.quantile(q)` are Datasets shaped like the result of `solve`.

    >>> forecast = eq.monte_carlo(sir, [0, 5], random={"beta": stats.uniform(1.5, 0.4)}, seed=1)
    >>> round(float(forecast.mean["I"].sel(time=5)))
    190
    >>> list(forecast.to_dataframe().columns)
    ['time', 'variable', 'mean', 'std', 'lower', 'median', 'upper']
    """

    def __init__(
        self,
        method: str,
        times: Array,
        variables: Sequence[str],
        mean: Array,
        std: Array,
        display: Display,
    ) -> None:
        self.method, self.times, self.variables, self.display = method, times, tuple(variables), display
        self._mean, self._std = mean, std
        self.mean, self.std = self._label(mean), self._label(std)

    def _label(self, values: Array, **leading: Any) -> xr.Dataset:
        return labelled(values, self.times, self.variables, **leading)

    def _quantiles(self, q: Array) -> Array:
        """Shaped (q, time, variable). Normal, unless a method knows better."""
        return self._mean + special.ndtri(q)[:, None, None] * self._std

    def _at_probabilities(self, function: Callable[[Array], Array], q: ArrayLike) -> xr.Dataset:
        levels = np.array([as_number(level, "q") for level in np.ravel(q)])
        if not levels.size or not ((levels >= 0) & (levels <= 1)).all():
            raise InputError(f"q must lie between 0 and 1, such as 0.975; got {quoted(q)}")
        with np.errstate(invalid="ignore"):
            values = function(levels)
        return self._label(values, quantile=levels) if np.ndim(q) else self._label(values[0])

    def quantile(self, q: ArrayLike) -> xr.Dataset:
        """The q-quantile at each time. Several q add a dimension `quantile`."""
        return self._at_probabilities(self._quantiles, q)

    def to_dataframe(self, level: float = 0.95) -> pd.DataFrame:
        """One row for each time and variable, with the median and the central `level` interval."""
        low, high = tails(level)
        lower, median, upper = self._quantiles(np.array([low, 0.5, high]))
        columns = {"mean": self._mean, "std": self._std, "lower": lower, "median": median, "upper": upper}
        index = pd.MultiIndex.from_product([self.times, self.variables], names=["time", "variable"])
        return pd.DataFrame({name: values.ravel() for name, values in columns.items()}, index).reset_index()

    def plot(
        self,
        variables: Any = None,
        ax: Any = None,
        *,
        level: float | Sequence[float] = 0.95,
        data: pd.DataFrame | None = None,
    ) -> Any:
        """Draw the mean and the central band, or a fan of several, with `data` as points. Returns the axes."""
        from epiuq.results.plots import plot_forecast  # matplotlib loads only when something is drawn

        if hasattr(variables, "fill_between"):
            variables, ax = None, variables
        return plot_forecast(self, variables, ax, np.atleast_1d(level), data)

    def _overview(self) -> tuple[str, pd.DataFrame]:
        table = self.to_dataframe().tail(len(self.variables)).set_index("variable").drop(columns="time")
        return f"{self.method}; at time {self.times[-1]:g}, with 95% limits:", table
