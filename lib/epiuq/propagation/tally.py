"""Statistics of sampled paths, gathered a batch at a time."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from epiuq.checks import Array, InputError, listed, warn
from epiuq.compiled.summaries import count_into, describe_rows
from epiuq.results.display import Display
from epiuq.results.forecast import Forecast

BLOWN_UP = 1e100


@dataclass(frozen=True)
class Bins:
    """Histogram bins for each (time, variable): narrow near a pilot's median, wider in the tails."""

    centre: Array
    scale: Array
    count: int

    @classmethod
    def around(cls, pilot: Array, count: int) -> Self:
        sound = np.where(np.abs(pilot) < BLOWN_UP, pilot, 0.0)
        low, centre, high = np.quantile(sound, [0.05, 0.5, 0.95], axis=2)
        return cls(centre.ravel(), (high - low + 1e-9 * np.abs(centre) + 1e-100).ravel() / 2, count)

    def edge(self, index: Array) -> Array:
        squashed = 2 * index / self.count - 1
        with np.errstate(divide="ignore"):
            return self.centre + self.scale * squashed / (1 - np.abs(squashed))


class Tally:
    """Moments and extremes by (time, variable), and either the paths or their histograms."""

    def __init__(self, floors: Array, bins: Bins | None = None) -> None:
        """`floors` has an entry for each state: below it, that state counts as negative."""
        self.floors, self.bins = floors, bins
        self.count = self.failed = self.negative = 0
        self.mean = self.squares = np.zeros(())
        self.lowest, self.highest = np.array(np.inf), np.array(-np.inf)
        self.batches: list[Array] = []
        self.counts = np.zeros((bins.centre.size, bins.count) if bins else (0, 0), np.uint32)

    def add(self, values: Array) -> Self:
        """Take in values[time, variable, sample]. A path that fails is left out at all times."""
        states = len(self.floors)
        rows, found = (
            np.ascontiguousarray(values, float).reshape(-1, values.shape[2]),
            np.empty((4, *values.shape[:2])),
        )
        describe_rows(rows, found.reshape(4, -1))
        lowest, highest, mean, squares = found
        if not (np.maximum(-lowest, highest)[:, :states] < BLOWN_UP).all():
            sound = (np.abs(values[:, :states]) < BLOWN_UP).all(axis=(0, 1))
            self.failed += int((~sound).sum())
            return self.add(values[..., sound]) if sound.any() else self
        if (lowest[:, :states] < self.floors).any():
            self.negative += int((values[:, :states] < self.floors[:, None]).any(axis=(0, 1)).sum())
        with np.errstate(all="ignore"):
            self._pool(values.shape[2], mean, squares, lowest, highest)
        if self.bins:
            count_into(self.counts, rows, self.bins.centre, self.bins.scale)
        else:
            self.batches.append(values)
        return self

    def _pool(self, count: int, mean: Array, squares: Array, lowest: Array, highest: Array) -> None:
        """The pairwise update of Chan, Golub and LeVeque, which does not cancel."""
        gap, share = mean - self.mean, count / (self.count + count)
        self.squares = self.squares + squares + gap**2 * (self.count * share)
        self.mean = self.mean + gap * share
        self.lowest, self.highest = np.minimum(self.lowest, lowest), np.maximum(self.highest, highest)
        self.count += count

    def merge(self, other: "Tally") -> None:
        if other.count:
            with np.errstate(all="ignore"):
                self._pool(other.count, other.mean, other.squares, other.lowest, other.highest)
        self.failed += other.failed
        self.negative += other.negative
        self.batches += other.batches
        self.counts += other.counts

    def quantiles(self, q: Array) -> tuple[Array, Array]:
        """Quantiles shaped (q, time, variable), and a bound on their distance from the sample's own."""
        if self.bins is None:
            by_time = (
                np.concatenate([batch[n] for batch in self.batches], axis=1) for n in range(len(self.mean))
            )
            exact = np.stack([np.quantile(values, q, axis=1) for values in by_time], axis=1)
            return exact, np.zeros_like(exact)
        below, rows = self.counts.cumsum(axis=1, dtype=np.uint32), np.arange(len(self.counts))
        found = []
        for rank in q * (self.count - 1):
            first, last = (
                (below <= r).sum(axis=1).clip(max=self.bins.count - 1) for r in (rank, np.ceil(rank))
            )
            low, high = (
                self.bins.edge(i).clip(self.lowest.ravel(), self.highest.ravel()) for i in (first, last + 1)
            )
            before = below[rows, first] - self.counts[rows, first]
            found.append(
                (low + (high - low) * (rank + 0.5 - before) / (below[rows, last] - before), high - low)
            )
        estimates, widths = np.reshape(found, (len(q), 2, *self.mean.shape)).swapaxes(0, 1)
        return estimates, widths


class SampledForecast(Forecast):
    """A Forecast from sampled paths.

    It adds `.standard_error` of the mean, the counts `.samples`, `.failed` and `.negative`, the step
    `.dt` of a model with noise, `.paths` and `.quantile_error(q)`.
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
        self.samples, self.failed, self.negative = tally.count + tally.failed, tally.failed, tally.negative
        if tally.count < 2:
            raise InputError(
                f"{self.failed:,} of {self.samples:,} paths failed: they blew up or became NaN. "
                f"Check the equations and the inputs' ranges, or use a smaller dt."
            )
        std = np.sqrt(tally.squares / (tally.count - 1))
        super().__init__(f"{method}, {self.samples:,} samples", times, variables, tally.mean, std, display)
        self._tally = tally
        self.standard_error = self._label(
            std / np.sqrt(tally.count) if standard_error is None else standard_error
        )
        self._report()

    def _report(self) -> None:
        tally = self._tally
        if self.failed:
            warn(
                f"{self.failed:,} of {self.samples:,} paths failed: they blew up or became NaN. They are "
                f"left out at all times, so the statistics describe only the rest."
            )
        if self.negative:
            names = [
                name
                for name, low, floor in zip(self.variables, tally.lowest.T, tally.floors)
                if min(low) < floor
            ]
            warn(
                f"{self.negative:,} of {self.samples:,} paths make {listed(names)} negative. They are included. "
                f"If that is meant, list the state in the model's `signed`."
            )
        if undefined := [
            name for name, mean in zip(self.variables, tally.mean.T) if not np.isfinite(mean).all()
        ]:
            warn(
                f"the output {listed(undefined)} is infinite or NaN on some paths, and so are its statistics"
            )

    def _quantiles(self, q: Array) -> Array:
        return self._tally.quantiles(q)[0]

    def quantile_error(self, q: ArrayLike) -> xr.Dataset:
        """How far `.quantile(q)` can be from the sample's exact quantile; zero while paths are kept."""
        return self._at_probabilities(lambda levels: self._tally.quantiles(levels)[1], q)

    @property
    def paths(self) -> xr.Dataset:
        """Every path that did not fail, over `sample` and `time`."""
        if self._tally.bins:
            raise InputError(
                "this run was too large to keep its paths; pass keep_paths=True or fewer samples"
            )
        values = np.concatenate(self._tally.batches, axis=2).transpose(2, 0, 1)
        return self._label(values, sample=np.arange(len(values)))
