"""The result of sampling paths."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from epiuq.checks import Array, InputError, check_choice, keeps_warnings, listed, quoted, warn
from epiuq.model.display import Display
from epiuq.propagation import first_passage
from epiuq.propagation.design import Design, paired
from epiuq.propagation.tally import Summary, Tally
from epiuq.results.events import Event
from epiuq.results.forecast import Forecast
from epiuq.results.labels import free_name

_SOLVER_ERROR = 1e-6  # relative; two solutions that are this close on every path are the same
_BATCH_VALUES = 2**20


class SampledForecast(Forecast):
    """A `Forecast` from sampled paths.

    If two of them have the same times, seed, samples and sampling, then `a - b` is the forecast of their
    difference, path by path. It has the inputs of both, and leaves out the paths that failed in either.

    Attributes
    ----------
    standard_error : xarray.Dataset
        The sampling error of `mean`.
    samples, failed, negative : int
        The paths in all, those that blew up and are left out, and those with a negative compartment.
    dt : float or None
        The longest step, if the paths were made in steps.

    Examples
    --------
    >>> eq.monte_carlo(sir, [5], {"beta": stats.uniform(1.5, 0.4)}, samples=100, seed=1).paths.sizes["sample"]
    100
    """

    def __init__(
        self,
        method: str,
        times: Array,
        variables: Sequence[str],
        tally: Tally,
        display: Display,
        standard_error: Array | None = None,
        *,
        dt: float | None = None,
        effective_samples: float = np.inf,
        out_of_trials: Sequence[str] = (),
        design: Design | None = None,
    ) -> None:
        summary = tally.summary
        design = design or Design()
        self._design = replace(design, effective_samples=min(design.effective_samples, effective_samples))
        self._is_rounding = np.zeros(
            summary.mean.shape, bool
        )  # where a difference is only the solver's error
        self.dt = dt
        self.samples = summary.size + tally.failed
        self.failed = tally.failed
        self.negative = tally.negative
        if summary.size < 2 and tally.fault:
            raise InputError(tally.fault)
        if summary.size < 2:
            raise InputError(
                f"{self.failed:,} of {self.samples:,} paths failed: they blew up or became NaN. "
                f"Check the equations and the inputs' ranges, or use a smaller dt."
            )
        std = np.sqrt(summary.squares.clip(0) / (summary.size - 1))
        title = f"{method}, {self.samples:,} samples"
        super().__init__(title, times, variables, summary.mean, std, display, out_of_trials=out_of_trials)
        self._tally = tally
        if standard_error is None:
            standard_error = std / np.sqrt(min(summary.size, self._design.effective_samples))
        self.standard_error = self._label(standard_error)
        self._report()

    def _report(self) -> None:
        names = np.array(self.variables)
        if self.failed:
            cause = (
                f"on one of them, {self._tally.fault}" if self._tally.fault else "they blew up or became NaN"
            )
            warn(
                f"{self.failed:,} of {self.samples:,} paths failed: {cause}. They are "
                f"left out at all times, so the statistics describe only the rest."
            )
        if self.negative:
            lowest = self._tally.summary.lowest.min(axis=0)
            below = [name for name, low, floor in zip(names, lowest, self._tally.floors) if low < floor]
            warn(
                f"{self.negative:,} of {self.samples:,} paths make {listed(below)} negative. They are included. "
                f"If that is meant, list the state in the model's `signed`."
            )
        if (undefined := ~np.isfinite(self._mean).all(axis=0)).any():
            warn(
                f"the output {listed(names[undefined])} is infinite or NaN on some paths, and so are its statistics"
            )

    def _quantiles(self, q: Array) -> Array:
        return self._tally.quantiles(q).values

    def quantile_error(self, q: ArrayLike) -> xr.Dataset:
        """Return how far `quantile(q)` can be from the sample's exact quantile.

        Parameters
        ----------
        q : float or array_like
            Probabilities.

        Returns
        -------
        xarray.Dataset
            Zero while paths are kept, and otherwise the width of a histogram's bin.
        """
        return self._at_probabilities(lambda levels: self._tally.quantiles(levels).errors, q)

    def _batches(self) -> list[Array]:
        if self._tally.bins:
            raise InputError(
                "this run was too large to keep its paths; pass keep_paths=True or fewer samples"
            )
        return self._tally.batches

    @property
    def _numbers(self) -> Array:
        """The numbers of the paths that did not fail."""
        self._batches()
        return np.concatenate(self._tally.numbers)

    def _values(self) -> Array:
        return np.concatenate(self._batches(), axis=2)

    @property
    def paths(self) -> xr.Dataset:
        """Every path that did not fail, over `sample` and `time`. Each keeps its number when others fail."""
        return self._label(self._values().transpose(2, 0, 1), sample=self._numbers)

    @property
    def sampled_inputs(self) -> pd.DataFrame:
        """The random inputs of each of `paths`, by `sample`.

        If the two runs of a difference drew an input from different distributions, the second's name ends in "_".
        """
        return self._design.inputs.reindex(pd.Index(self._numbers, name="sample"))

    def _event(self, text: str) -> Event:
        return Event(text, [*self.variables, *self._design.inputs])

    def _named_values(self, names: Sequence[str]) -> Iterator[tuple[dict[str, Array], int]]:
        """Yield values[name][time, path] of some variables or inputs for a batch of paths, and their number."""
        for batch, numbers in zip(self._batches(), self._tally.numbers):
            values = {}
            for name in names:
                if name in self.variables:
                    column = self.variables.index(name)
                    values[name] = np.where(self._is_rounding[:, column, None], 0.0, batch[:, column])
                else:
                    drawn = self._design.inputs[name].to_numpy()[numbers]
                    values[name] = np.broadcast_to(drawn, (len(self.times), len(numbers)))
            yield values, len(numbers)

    def _probabilities(self, text: str) -> Array:
        event = self._event(text)
        counts = [
            np.broadcast_to(event.holds(self.times[:, None], values), (len(self.times), paths)).sum(axis=1)
            for values, paths in self._named_values(event.names)
        ]
        return np.sum(counts, axis=0) / self._tally.summary.size

    def first_time(self, event: str) -> xr.DataArray:
        """Find the time at which each path first meets a condition.

        Parameters
        ----------
        event : str
            As for `probability`.

        Returns
        -------
        xarray.DataArray
            Over `sample`, and infinite where it does not happen by the last time. Smooth paths are interpolated
            between the reported times. With noise, jumps or observation errors it is the first reported time.
            The attribute `time_error` estimates by how much the spacing of the times moves the mean, and `missed`
            the fraction of the paths that meet the condition unseen.

        Warns
        -----
        TrustWarning
            If either loss exceeds the sampling error, or if the condition already holds at a first time after 0.

        Examples
        --------
        >>> forecast = eq.monte_carlo(sir, np.arange(0, 8, 0.25), {"beta": stats.uniform(1.5, 0.4)}, seed=1)
        >>> forecast.first_time("I > 100").median().round(1).item()
        4.1
        """
        parsed = self._event(event)
        times = self.times
        is_a_report = not set(parsed.names).isdisjoint(self._design.reported)
        is_smooth = not (is_a_report or self._design.noise)
        if is_smooth and parsed.equated & {*self.variables, "t"}:
            raise InputError(
                "a smooth path is at one value only for an instant; write the event with >= or <="
            )
        rows = first_passage.every_second(times)
        fine = []
        coarse = []
        for values, paths in self._named_values(parsed.names):
            fine.append(first_passage.first_times(parsed, times, values, paths, is_smooth))
            thinned = {name: own[rows] for name, own in values.items()}
            coarse.append(first_passage.first_times(parsed, times[rows], thinned, paths, is_smooth))
        found = np.concatenate(fine)
        attributes = {}
        if not is_a_report:  # a report exists only at its time, so none can go unseen
            lost = first_passage.loss(times, found, np.concatenate(coarse), is_smooth)
            first_passage.warn_of_loss(lost, times, len(found), is_smooth)
            attributes = {"time_error": lost.time_error, "missed": lost.missed}
            if times[0] > 0 and (early := np.mean(found == times[0])):
                warn(
                    f"{100 * early:.2g}% of the paths meet the condition at the first reported time, {times[0]:g}, "
                    f"and may have met it before. Ask for earlier times"
                )
        return xr.DataArray(found, {self._sample: self._numbers}, name="first time", attrs=attributes)

    @property
    def _sample(self) -> str:
        """The name of the dimension that numbers the paths."""
        return free_name("sample", self.variables)

    def _as_quantity(self, quantity: Any) -> xr.DataArray:
        """Check a number for each path, and label it by the paths' numbers."""
        if isinstance(quantity, str):
            check_choice(quantity, self.variables, "variable")
            values = np.hstack([own[quantity] for own, _ in self._named_values([quantity])])
            return xr.DataArray(values, {"time": self.times, self._sample: self._numbers}, name=quantity)
        if isinstance(quantity, pd.Series):
            quantity = xr.DataArray(quantity.to_numpy(), {self._sample: quantity.index.to_numpy()})
        elif (
            not isinstance(quantity, xr.DataArray | xr.Dataset) and np.shape(quantity) == self._numbers.shape
        ):
            quantity = xr.DataArray(quantity, {self._sample: self._numbers})
        if not isinstance(quantity, xr.DataArray) or self._sample not in quantity.coords or quantity.ndim > 2:
            raise InputError(
                f"the quantity must be a variable's name, or have a number for each of the {len(self._numbers):,} "
                f"paths, as .paths['I'].max('time') does; got {quoted(quantity)}"
            )
        if self._sample not in quantity.dims or not np.isin(quantity[self._sample], self._numbers).all():
            raise InputError("the quantity must be over the `sample` of this forecast's own paths")
        if quantity.isnull().any():
            raise InputError(
                "the quantity is NaN on some paths; give those a value with .fillna, or leave them out with .dropna"
            )
        return quantity.transpose(..., self._sample).astype(float)

    def sensitivity(self, quantity: Any) -> pd.DataFrame | xr.Dataset:
        """Find how much a quantity depends on each random input, from the paths that are already there.

        Parameters
        ----------
        quantity : xarray.DataArray, array_like or str
            A number for each path, such as `.paths["I"].max("time")`, or the name of a variable.

        Returns
        -------
        pandas.DataFrame or xarray.Dataset
            For each input, the partial rank correlation `prcc` and the Sobol indices `first` and `total`, each
            with its standard error, such as `prcc_error`. `unexplained` is the part of the variance that the
            inputs leave, as noise does, and `order` is that of the polynomials. For a variable, it is a Dataset
            over `time` and `input`. All are NaN where the quantity does not vary.

        Warns
        -----
        TrustWarning
            If the polynomials are too rough, or if inputs depend on each other, which leaves them no total index.

        Notes
        -----
        The indices come from polynomials that are fitted to at most 20,000 of the paths. Their order is chosen
        by cross-validation, and the errors are those of a jackknife. A total index leaves out what an input does
        together with the noise, which is part of `unexplained`.

        Examples
        --------
        >>> random = {"beta": stats.uniform(1.5, 0.4), "gamma": stats.uniform(0.4, 0.2)}
        >>> forecast = eq.monte_carlo(sir, np.arange(0, 12, 0.1), random, samples=1000, seed=1)
        >>> forecast.sensitivity(forecast.paths["I"].max("time"))["total"].round(1).to_dict()
        {'beta': 0.3, 'gamma': 0.7}
        """
        from epiuq.propagation.sensitivity.indices import indices  # the chaos bases load only for this

        values = self._as_quantity(quantity)
        design = self._design
        inputs = self.sampled_inputs.drop(columns=list(design.copies)).loc[values[self._sample].values]
        is_a_report = quantity in design.reported if isinstance(quantity, str) else bool(design.reported)
        found = indices(
            inputs, np.atleast_2d(values.values), design, is_a_report or bool(design.noise)
        )._asdict()
        names = pd.Index(inputs.columns, name="input")
        if values.ndim == 1:
            columns = {name: np.broadcast_to(own[..., 0], len(names)) for name, own in found.items()}
            return pd.DataFrame(columns, names)
        axis = values.dims[0]
        variables = {name: ((axis, "input")[: own.ndim], own.T) for name, own in found.items()}
        return xr.Dataset(variables, {axis: values[axis].values, "input": list(names)})

    def plot_sensitivity(self, quantity: Any, ax: Any = None, *, kind: str = "prcc") -> Any:
        """Draw `sensitivity` as a tornado, with the input that matters most on top.

        Parameters
        ----------
        quantity : xarray.DataArray, array_like or str
            As for `sensitivity`. A variable gives a line over time for each input.
        ax : matplotlib.axes.Axes, optional
            Where to draw; by default, in a new figure.
        kind : {"prcc", "first", "total"}
            Which measure to draw. Its error bars reach two standard errors to either side.

        Returns
        -------
        matplotlib.axes.Axes
            The axes.
        """
        from epiuq.results.plots import SENSITIVITIES, plot_lines, plot_tornado  # matplotlib loads only now

        check_choice(kind, SENSITIVITIES, "kind of sensitivity")
        found = self.sensitivity(quantity)
        if isinstance(found, pd.DataFrame):
            return plot_tornado(found, ax, kind)
        lines = found[kind].to_pandas()
        return plot_lines(dict(lines.items()), lines.index.to_numpy(), self.display, ax, SENSITIVITIES[kind])

    def _check_alike(self, other: "SampledForecast") -> None:
        if self.samples != other.samples:
            raise InputError(
                f"these runs are not paired: they have {self.samples:,} and {other.samples:,} samples. "
                f"To pair them, give both the same seed, samples and sampling"
            )
        if self.times.shape != other.times.shape or not np.allclose(self.times, other.times, 1e-12, 0):
            raise InputError(
                "these runs are not paired: their times differ. To pair them, give both the same times"
            )
        if set(self.variables).isdisjoint(other.variables):
            raise InputError(
                f"the runs share no variable: one has {listed(self.variables)}, and the other {listed(other.variables)}"
            )

    def _among(self, names: Sequence[str], numbers: Array) -> Array:
        """Return values[time, variable, path] of some variables and paths."""
        columns = [self.variables.index(name) for name in names]
        parts = zip(self._batches(), self._tally.numbers)
        return np.concatenate([batch[:, columns][..., np.isin(own, numbers)] for batch, own in parts], axis=2)

    @keeps_warnings
    def __sub__(self, other: Any) -> "SampledForecast":
        if not isinstance(other, SampledForecast):
            super().__sub__(other)
        self._check_alike(other)
        numbers = np.intersect1d(self._numbers, other._numbers)
        design = paired(self._design, other._design)
        for message in (*self.warnings, *other.warnings):
            warn(message)
        names = [name for name in self.variables if name in other.variables]
        first = self._among(names, numbers)
        gaps = first - other._among(names, numbers)
        difference = from_paths(
            "Difference", self.times, names, gaps, numbers, self.display, design, self.samples
        )
        difference._out_of_trials = tuple(name for name in self._out_of_trials if name in names)
        difference._is_rounding = (np.abs(gaps) <= _SOLVER_ERROR * np.abs(first)).all(axis=2)
        return difference


def from_paths(
    method: str,
    times: Array,
    variables: Sequence[str],
    values: Array,
    numbers: Array,
    display: Display,
    design: Design,
    samples: int,
) -> SampledForecast:
    """Make a forecast of values[time, variable, path], for the paths with these numbers among all the samples."""
    tally = Tally(np.empty(0))
    tally.failed = samples - len(numbers)
    batch = max(1, _BATCH_VALUES // (len(times) * len(variables)))
    for first in range(0, len(numbers), batch):
        tally.add(values[..., first : first + batch], numbers[first : first + batch])
    replicates = np.split(values, np.searchsorted(numbers, design.replicate_ends[:-1]), axis=2)
    means = [replicate.mean(axis=2) for replicate in replicates if replicate.size]
    standard_error = Summary.of(np.stack(means, axis=2)).standard_error if means else None
    return SampledForecast(method, times, variables, tally, display, standard_error, design=design)
