"""The one result type of every propagation method and every `predict`."""

import functools
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike
from scipy import stats

from epiuq.checks import Array, InputError, as_number, check_choice, listed, quoted
from epiuq.model.display import Display
from epiuq.results.events import Event, probability_of_one
from epiuq.results.labels import labelled, tails
from epiuq.results.netcdf import write_netcdf
from epiuq.results.scores import LEVELS, crps
from epiuq.results.shown import Shown

_SAVED_QUANTILES = (0.025, 0.05, 0.25, 0.5, 0.75, 0.95, 0.975)


class Forecast(Shown):
    """The distribution of every state, count and output over time. The methods make one; you need not.

    Attributes
    ----------
    method : str
        How it was made.
    times : numpy.ndarray
        The model's times.
    variables : tuple of str
        The names that it holds.
    warnings : tuple of str
        The reasons, if any, not to trust it.

    Examples
    --------
    >>> forecast = eq.monte_carlo(sir, [0, 5], random={"beta": stats.uniform(1.5, 0.4)}, seed=1)
    >>> round(float(forecast.mean["I"].sel(time=5)), -1)
    190.0
    """

    def __init__(
        self,
        method: str,
        times: Array,
        variables: Sequence[str],
        mean: Array,
        std: Array,
        display: Display,
        *,
        out_of_trials: Sequence[str] = (),
        compartments: Array | bool = False,
    ) -> None:
        self._lowest = np.where(compartments, 0.0, -np.inf)  # an approximate quantile may fall below this
        self._out_of_trials = tuple(out_of_trials)  # the variables that are counts in a sample
        self.method = method
        self.times = times
        self.variables = tuple(variables)
        self.display = display
        self._mean = mean
        self._std = std

    @functools.cached_property
    def mean(self) -> xr.Dataset:
        """The mean, shaped like the result of `solve`."""
        return self._label(self._mean)

    @functools.cached_property
    def std(self) -> xr.Dataset:
        """The standard deviation, shaped like the result of `solve`."""
        return self._label(self._std)

    def _label(self, values: Array, **leading: Any) -> xr.Dataset:
        return labelled(values, self.times, self.variables, **leading)

    @property
    def _score(self) -> Any:
        """The distribution of (x − mean)/std, where a method knows only those two."""
        return stats.norm()

    def _quantiles(self, q: Array) -> Array:
        """Return quantiles shaped (q, time, variable)."""
        return self._mean + self._score.ppf(q)[:, None, None] * self._std

    def _probabilities(self, text: str) -> Array:
        """Return an event's probability at each time, under the distribution that the quantiles have."""
        event = Event(text, self.variables)
        if len(event.names) > 1:
            raise InputError(
                f"this forecast has only each variable's mean and spread, and an event in {listed(event.names)} needs "
                f"their joint distribution. Make it one variable with model.with_outputs, or use monte_carlo"
            )
        column = self.variables.index(event.names[0]) if event.names else 0
        lowest = np.broadcast_to(self._lowest, self._mean.shape)[:, column]
        mean = self._mean[:, column]
        std = self._std[:, column]

        def value(rows: Array, z: Array) -> Array:
            return np.maximum(mean[rows] + z * std[rows], lowest[rows])

        probabilities = probability_of_one(event, self.times, value, self._score)
        return np.where(np.isfinite(mean + std), probabilities, np.nan)

    def probability(self, event: str) -> xr.DataArray:
        """Return the probability of an event at each time.

        Parameters
        ----------
        event : str
            A condition on the variables and t, such as "I == 0" or "I < 1 and R < 20". For sampled paths and
            chaos it may also name random inputs, as in "beta > gamma". A state's name means the variable.

        Returns
        -------
        xarray.DataArray
            Over `time`. From sampled paths it is the fraction on which the event holds, with the sampling
            error √(p (1 − p) / samples). Otherwise it comes from the distribution that `quantile` uses.

        Raises
        ------
        InputError
            If the event has several variables, and the method knows only the mean and spread of each.

        Examples
        --------
        >>> death = eq.Model.from_flows([eq.Flow("I", None, "I")], initial={"I": 1})
        >>> eq.monte_carlo(death, [1], jumps=True, seed=1).probability("I == 0").round(1).item()  # 1 - 1/e
        0.6
        """
        return labelled(self._probabilities(event)[:, None], self.times, ["probability"])["probability"]

    def __sub__(self, other: Any) -> "Forecast":
        raise InputError(
            "a difference is taken path by path, so it needs two sampled forecasts. Draw paths from a chaos result "
            "with .sample(seed=1), and from a fit with eq.monte_carlo(model, times, random=fit, seed=1). "
            "For a difference of means, subtract each .mean"
        )

    def _possible_quantiles(self, q: Array) -> Array:
        """Return the quantiles, of which none makes a compartment negative."""
        return np.maximum(self._quantiles(q), self._lowest)

    def _at_probabilities(self, function: Callable[[Array], Array], q: ArrayLike) -> xr.Dataset:
        levels = np.array([as_number(level, "q") for level in np.ravel(q)])
        if not levels.size or not ((levels >= 0) & (levels <= 1)).all():
            raise InputError(f"q must lie between 0 and 1, such as 0.975; got {quoted(q)}")
        with np.errstate(invalid="ignore"):
            values = function(levels)
        return self._label(values, quantile=levels) if np.ndim(q) else self._label(values[0])

    def quantile(self, q: ArrayLike) -> xr.Dataset:
        """Return the q-quantile at each time.

        Parameters
        ----------
        q : float or array_like
            Probabilities. Several add a dimension `quantile`.

        Returns
        -------
        xarray.Dataset
            Shaped like the result of `solve`.

        Examples
        --------
        >>> forecast = eq.collocation(sir, [3], {"beta": stats.uniform(1.5, 0.4)})
        >>> forecast.quantile([0.025, 0.975])["I"].values.round()
        array([[20.],
               [56.]])
        """
        return self._at_probabilities(self._possible_quantiles, q)

    def to_dataframe(self, level: float = 0.95, *, dates: bool = False) -> pd.DataFrame:
        """Return a tidy table, with a row for each time and variable.

        Parameters
        ----------
        level : float
            The probability between `lower` and `upper`.
        dates : bool
            Whether to add a column `date`, from the calendar of the model or of the data that it was fitted to.

        Returns
        -------
        pandas.DataFrame
            The mean, the standard deviation, the median and the limits.

        Examples
        --------
        >>> list(eq.collocation(sir, [3], {"beta": stats.uniform(1.5, 0.4)}).to_dataframe().columns)
        ['time', 'variable', 'mean', 'std', 'lower', 'median', 'upper']
        """
        low, high = tails(level)
        lower, median, upper = self._possible_quantiles(np.array([low, 0.5, high]))
        columns = {"mean": self._mean, "std": self._std, "lower": lower, "median": median, "upper": upper}
        index = pd.MultiIndex.from_product([self.times, self.variables], names=["time", "variable"])
        table = pd.DataFrame({name: values.ravel() for name, values in columns.items()}, index).reset_index()
        if dates:
            table["date"] = self.display.dates(table["time"].to_numpy())
        return table

    def to_netcdf(self, path: str | Path, quantiles: Sequence[float] = _SAVED_QUANTILES) -> None:
        """Write the mean, the standard deviation and quantiles to a file that xarray opens.

        Parameters
        ----------
        path : str or Path
            Where to write. Each variable is over `statistic` and `time`, and the warnings are an attribute.
        quantiles : sequence of float
            The probabilities to store. They are labelled as "2.5%".

        Examples
        --------
        >>> eq.collocation(sir, [3], {"beta": stats.uniform(1.5, 0.4)}).to_netcdf(folder / "forecast.nc")
        >>> xr.load_dataset(folder / "forecast.nc")["I"].sel(statistic="97.5%").round().item()
        56.0
        """
        limits = self.quantile(np.atleast_1d(quantiles))
        stacked = np.stack([limits[name].values for name in self.variables], axis=-1)
        names = ["mean", "std", *(f"{100 * q:g}%" for q in np.atleast_1d(quantiles))]
        saved = self._label(np.concatenate([[self._mean, self._std], stacked]), statistic=names)
        if self.display.start_date and "date" not in saved:
            saved = saved.assign_coords(date=("time", self.display.dates(self.times)))
        write_netcdf(saved.assign_attrs(method=self.method, warnings="\n".join(self.warnings)), path)

    def _rows_at(self, times: pd.Index) -> Array:
        """Find each time among the forecast's own, from which it may differ by rounding."""
        if not pd.api.types.is_numeric_dtype(times):
            raise InputError(f"data must be indexed by the model's time, got {quoted(times[0])}")
        rows = pd.Index(self.times).get_indexer(times.astype(float), method="nearest")
        if (is_missing := ~np.isclose(self.times[rows], times, rtol=1e-9, atol=1e-12 * self.times[-1])).any():
            raise InputError(f"data has the time {quoted(times[is_missing][0])}, and the forecast does not")
        return rows

    def _scored(self, data: pd.DataFrame, rows: Array, q: Array) -> tuple[pd.DataFrame, Array]:
        """Return the series to score, and quantiles[q, row of the data, variable]. `rows` are among the times."""
        return data, self._possible_quantiles(q)[:, rows]

    def score(self, data: pd.DataFrame, level: float = 0.95) -> pd.DataFrame:
        """Compare the forecast with what was then observed.

        Parameters
        ----------
        data : pandas.DataFrame
            Observations at times of the forecast, with a column for each variable to score. A column that an
            error model uses, such as the number of trials, is used in place of the fitted data's.
        level : float
            The probability of the intervals whose coverage is counted.

        Returns
        -------
        pandas.DataFrame
            For each variable: the mean `crps`, the median's mean absolute `error`, and the `coverage`.

        Notes
        -----
        The continuous ranked probability score is the mean absolute error of a whole distribution, in the
        variable's own unit (Gneiting and Raftery, 2007). Lower is better.

        Examples
        --------
        >>> forecast = eq.collocation(sir, [3, 4], {"beta": stats.uniform(1.5, 0.4)})
        >>> forecast.score(pd.DataFrame({"I": [26, 76]}, [3, 4]))["coverage"].item()
        1.0
        """
        if not isinstance(data, pd.DataFrame) or data.empty:
            raise InputError(f"data must be a DataFrame of observations indexed by time, got {quoted(data)}")
        series, quantiles = self._scored(
            data, self._rows_at(data.index), np.array([*tails(level), 0.5, *LEVELS])
        )
        rows = {}
        for name, column in series.reset_index(drop=True).items():
            check_choice(name, self.variables, "variable")
            observed = column.dropna()
            lower, upper, median, *grid = quantiles[:, observed.index, self.variables.index(str(name))]
            rows[name] = {
                "crps": crps(np.array(grid), observed.to_numpy(float)).mean(),
                "error": (observed - median).abs().mean(),
                "coverage": observed.between(lower, upper).mean(),
            }
        return pd.DataFrame.from_dict(rows, orient="index")

    def plot(
        self,
        variables: Any = None,
        ax: Any = None,
        *,
        level: float | Sequence[float] = 0.95,
        data: pd.DataFrame | None = None,
    ) -> Any:
        """Draw the mean and a central band.

        Parameters
        ----------
        variables : str or sequence of str, optional
            What to draw; by default everything. A pattern such as "I*" stands for all that match it.
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default it is a new figure, where a large model's families of variables, such
            as I1, I2 and so on, get a panel each.
        level : float or sequence of float
            The band's probability. Several give a fan.
        data : pandas.DataFrame, optional
            Observations to draw as points.

        Returns
        -------
        matplotlib.axes.Axes
            The axes, or the first panel's.

        Examples
        --------
        >>> ax = eq.collocation(sir, range(6), {"beta": stats.uniform(1.5, 0.4)}).plot("I", level=[0.5, 0.95])
        """
        from epiuq.results.plots import plot_forecast  # matplotlib loads only when something is drawn

        if hasattr(variables, "fill_between"):
            variables, ax = None, variables
        return plot_forecast(self, variables, ax, np.atleast_1d(level), data, self._out_of_trials)

    def _overview(self) -> tuple[str, pd.DataFrame]:
        last = self.to_dataframe().tail(len(self.variables)).set_index("variable")
        table = last.drop(columns="time")
        return f"{self.method}; at time {self.times[-1]:g}, with 95% limits:", table
