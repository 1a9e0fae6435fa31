"""Statistics of sampled paths, gathered a batch at a time."""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from epiuq.checks import Array
from epiuq.propagation.histograms import count_into

BLOWN_UP = 1e100


@dataclass(frozen=True)
class Bins:
    """Histogram bins for each (time, variable): narrow near a pilot's median, wider in the tails."""

    centre: Array
    scale: Array
    count: int

    @classmethod
    def around(cls, pilot: Array, count: int) -> Self:
        finite = np.where(np.abs(pilot) < BLOWN_UP, pilot, 0.0)
        low, centre, high = np.quantile(finite, [0.05, 0.5, 0.95], axis=2)
        return cls(centre.ravel(), (high - low + 1e-9 * np.abs(centre) + 1e-100).ravel() / 2, count)

    def edge(self, index: Array) -> Array:
        compressed = 2 * index / self.count - 1
        with np.errstate(divide="ignore"):
            return self.centre + self.scale * compressed / (1 - np.abs(compressed))


class Summary(NamedTuple):
    """Of `size` paths; each array is shaped (time, variable)."""

    size: int
    mean: Array
    squares: Array  # the sum of squared deviations from the mean
    lowest: Array
    highest: Array

    @classmethod
    def of(cls, values: Array) -> Self:
        size = values.shape[2]
        lowest = values.min(axis=2)
        highest = values.max(axis=2)
        with np.errstate(all="ignore"):
            mean = np.where(lowest == highest, lowest, values.sum(axis=2) / size)
            squares = np.vecdot(values, values) - size * mean**2
            # That difference is quick, but cancels where the spread is small beside the mean.
            narrow = ~(squares > 1e-6 * size * mean**2)
            squares[narrow] = ((values[narrow] - mean[narrow, None]) ** 2).sum(axis=1)
        return cls(size, mean, squares, lowest, highest)

    @property
    def standard_error(self) -> Array | None:
        """That of the mean of independent values, if there are several."""
        return np.sqrt(self.squares / (self.size * (self.size - 1))) if self.size > 1 else None

    def pooled(self, other: "Summary") -> "Summary":
        """Merge two summaries by the pairwise update of Chan, Golub and LeVeque (1983), which does not cancel."""
        if not self.size or not other.size:
            return self if self.size else other
        weight = other.size / (self.size + other.size)
        with np.errstate(all="ignore"):
            difference = other.mean - self.mean
            return Summary(
                size=self.size + other.size,
                mean=self.mean + difference * weight,
                squares=self.squares + other.squares + difference**2 * (self.size * weight),
                lowest=np.minimum(self.lowest, other.lowest),
                highest=np.maximum(self.highest, other.highest),
            )


class Quantiles(NamedTuple):
    """Each is shaped (q, time, variable)."""

    values: Array
    errors: Array  # a bound on their distance from the sample's own


class Tally:
    """A summary, and either the paths or their histograms."""

    def __init__(self, floors: Array, bins: Bins | None = None) -> None:
        """Start empty. `floors` has an entry for each state: below it, that state counts as negative."""
        self.floors = floors
        self.bins = bins
        self.failed = 0
        self.negative = 0
        self.summary = Summary(0, *np.zeros((4, 0, 0)))
        self.fault = ""  # why the first path failed, where that is known
        self.batches: list[Array] = []
        self.numbers: list[Array] = []  # of the paths in each batch
        self.inputs: list[Array] = []  # (input, path) for each task, with the paths that failed
        self.counts = np.zeros((bins.centre.size, bins.count) if bins else (0, 0), np.uint32)

    def add(self, values: Array, numbers: Array | None = None, fault: str = "") -> Self:
        """Take in values[time, variable, sample]. A path that fails is left out, and the rest keep their numbers."""
        if numbers is None:
            numbers = self.summary.size + self.failed + np.arange(values.shape[2])
        self.fault = self.fault or fault
        states = slice(len(self.floors))
        summary = Summary.of(values)
        if not (np.maximum(-summary.lowest, summary.highest)[:, states] < BLOWN_UP).all():
            finite = (np.abs(values[:, states]) < BLOWN_UP).all(axis=(0, 1))
            self.failed += int((~finite).sum())
            return self.add(values[..., finite], numbers[finite]) if finite.any() else self
        if (summary.lowest[:, states] < self.floors).any():
            self.negative += int((values[:, states] < self.floors[:, None]).any(axis=(0, 1)).sum())
        self.summary = self.summary.pooled(summary)
        if self.bins:
            rows = np.ascontiguousarray(values, float).reshape(-1, summary.size)
            count_into(self.counts, rows, self.bins.centre, self.bins.scale)
        else:
            self.batches.append(values)
            self.numbers.append(numbers)
        return self

    def merge(self, other: "Tally") -> None:
        self.summary = self.summary.pooled(other.summary)
        self.failed += other.failed
        self.negative += other.negative
        self.fault = self.fault or other.fault
        self.batches += other.batches
        self.numbers += other.numbers
        self.inputs += other.inputs
        self.counts += other.counts

    def quantiles(self, q: Array) -> Quantiles:
        return self._from_paths(q) if self.bins is None else self._from_histograms(q, self.bins)

    def _from_paths(self, q: Array) -> Quantiles:
        by_time = []
        for n in range(len(self.summary.mean)):
            values = np.concatenate([batch[n] for batch in self.batches], axis=1)
            values.sort()  # NumPy selects from sorted values much faster
            by_time.append(np.quantile(values, q, axis=1, overwrite_input=True))
        exact = np.stack(by_time, axis=1)
        return Quantiles(exact, errors=np.zeros_like(exact))

    def _from_histograms(self, q: Array, bins: Bins) -> Quantiles:
        cumulative = self.counts.cumsum(axis=1, dtype=np.uint32)
        rows = np.arange(len(self.counts))
        extremes = self.summary.lowest.ravel(), self.summary.highest.ravel()
        values = []
        errors = []
        for rank in q * (self.summary.size - 1):
            first = (cumulative <= rank).sum(axis=1).clip(max=bins.count - 1)
            last = (cumulative <= np.ceil(rank)).sum(axis=1).clip(max=bins.count - 1)
            low = bins.edge(first).clip(*extremes)
            high = bins.edge(last + 1).clip(*extremes)
            before = cumulative[rows, first] - self.counts[rows, first]
            within = cumulative[rows, last] - before
            values.append(low + (high - low) * (rank + 0.5 - before) / within)
            errors.append(high - low)
        shape = (len(q), *self.summary.mean.shape)
        return Quantiles(np.reshape(values, shape), np.reshape(errors, shape))
