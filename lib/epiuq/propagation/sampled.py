"""The result of sampling paths."""

from collections.abc import Sequence

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from epiuq.checks import Array, InputError, listed, warn
from epiuq.model.display import Display
from epiuq.propagation.tally import Tally
from epiuq.results.forecast import Forecast


class SampledForecast(Forecast):
    """A `Forecast` from sampled paths.

    Attributes
    ----------
    standard_error : xarray.Dataset
        The sampling error of `mean`.
    samples, failed, negative : int
        The paths in all, those that blew up and are left out, and those with a negative compartment.
    dt : float or None
        The longest step, if the model has noise.

    Examples
    --------
    >>> eq.monte_carlo(sir, [5], {"beta": stats.uniform(1.5, 0.4)}, samples=100, seed=1).paths.sizes["sample"]
    100
    """

    dt: float | None = None

    def __init__(
        self,
        method: str,
        times: Array,
        variables: Sequence[str],
        tally: Tally,
        display: Display,
        standard_error: Array | None = None,
    ) -> None:
        summary = tally.summary
        self.samples = summary.size + tally.failed
        self.failed = tally.failed
        self.negative = tally.negative
        if summary.size < 2:
            raise InputError(
                f"{self.failed:,} of {self.samples:,} paths failed: they blew up or became NaN. "
                f"Check the equations and the inputs' ranges, or use a smaller dt."
            )
        std = np.sqrt(summary.squares.clip(0) / (summary.size - 1))
        super().__init__(f"{method}, {self.samples:,} samples", times, variables, summary.mean, std, display)
        self._tally = tally
        if standard_error is None:
            standard_error = std / np.sqrt(summary.size)
        self.standard_error = self._label(standard_error)
        self._report()

    def _report(self) -> None:
        names = np.array(self.variables)
        if self.failed:
            warn(
                f"{self.failed:,} of {self.samples:,} paths failed: they blew up or became NaN. They are "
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

    @property
    def paths(self) -> xr.Dataset:
        """Every path that did not fail, over `sample` and `time`."""
        if self._tally.bins:
            raise InputError(
                "this run was too large to keep its paths; pass keep_paths=True or fewer samples"
            )
        values = np.concatenate(self._tally.batches, axis=2).transpose(2, 0, 1)
        return self._label(values, sample=np.arange(len(values)))
