"""The result of sampling paths."""

from collections.abc import Sequence

import numpy as np
import sympy as sp
import xarray as xr
from numpy.typing import ArrayLike

from epiuq.checks import Array, InputError, listed, warn
from epiuq.engine import formula
from epiuq.model.algebra import written_out
from epiuq.model.display import Display
from epiuq.model.parser import parse_event, reading
from epiuq.propagation.tally import Tally
from epiuq.results.forecast import Forecast
from epiuq.results.labels import labelled


class SampledForecast(Forecast):
    """A `Forecast` from sampled paths.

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
    ) -> None:
        summary = tally.summary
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
            standard_error = std / np.sqrt(min(summary.size, effective_samples))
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

    def probability(self, event: str) -> xr.DataArray:
        """Estimate the probability of an event at each time, as the fraction of the paths on which it holds.

        Parameters
        ----------
        event : str
            A condition on the variables, such as "I == 0" or "I < 1 and R < 20".

        Returns
        -------
        xarray.DataArray
            Over `time`. Its sampling error is √(p (1 − p) / samples).

        Examples
        --------
        >>> death = eq.Model.from_flows([eq.Flow("I", None, "I")], initial={"I": 1})
        >>> eq.monte_carlo(death, [1], jumps=True, seed=1).probability("I == 0").round(1).item()  # 1 - 1/e
        0.6
        """
        with reading("the event", event):
            indicator = written_out(parse_event(event, [*self.variables, "t"]), {})
        holds = formula((indicator,), tuple(map(sp.Symbol, self.variables)), ())
        on_paths = np.hstack(
            [holds(self.times[:, None], own.swapaxes(0, 1), ())[0] for own in self._batches()]
        )
        return labelled(on_paths.mean(axis=1, keepdims=True), self.times, ["probability"])["probability"]

    def _batches(self) -> list[Array]:
        if self._tally.bins:
            raise InputError(
                "this run was too large to keep its paths; pass keep_paths=True or fewer samples"
            )
        return self._tally.batches

    @property
    def paths(self) -> xr.Dataset:
        """Every path that did not fail, over `sample` and `time`. Each keeps its number when others fail."""
        values = np.concatenate(self._batches(), axis=2).transpose(2, 0, 1)
        return self._label(values, sample=np.concatenate(self._tally.numbers))
