"""Conditions such as "I > 100 and t < 30": where they hold, and how likely they are for a bell-shaped variable."""

from collections.abc import Callable, Collection, Mapping
from typing import Any

import numpy as np
import sympy as sp

from epiuq.checks import Array
from epiuq.engine import formula
from epiuq.model.algebra import TIME, written_out
from epiuq.model.parser import as_value, parse_event, reading

_BISECTIONS = 52  # one for each bit of a float
_TAIL = 1e-17  # the probability beyond the scores that are searched
_SCORES = 513


class Event:
    """A parsed condition. `names` has those of the known names that it uses."""

    def __init__(self, text: str, known: Collection[str]) -> None:
        with reading("the event", text):
            self._indicator = written_out(parse_event(text, [*known, "t"]), {})
        self._symbols = tuple(sorted(self._indicator.free_symbols - {TIME}, key=str))
        self.names = tuple(map(str, self._symbols))
        self.comparisons = sorted(self._indicator.atoms(sp.Rel), key=sp.default_sort_key)

    @property
    def equated(self) -> set[str]:
        """The names on either side of an ==, which the parser writes as a ≤ and a ≥."""
        weak = [part for part in self.comparisons if isinstance(part, sp.Le | sp.Ge)]
        pairs = [
            part for part in weak for other in weak if (part.lts - part.gts) + (other.lts - other.gts) == 0
        ]
        return {str(symbol) for part in pairs for symbol in part.free_symbols}

    def holds(self, times: Array | float, values: Mapping[str, Any], part: sp.Rel | None = None) -> Array:
        """Evaluate the condition, or one of its comparisons. The times and the values broadcast together."""
        times, *rows = np.broadcast_arrays(times, *(values[name] for name in self.names))
        indicator = self._indicator if part is None else as_value(part)
        return formula((indicator,), self._symbols, ())(times, rows, ())[0] > 0


def bisect(has_changed: Callable[[Array], Array], low: Array, high: Array) -> Array:
    """Narrow each bracket to the point at which something changes, and return the first point after it."""
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        is_after = has_changed(middle)
        low = np.where(is_after, low, middle)
        high = np.where(is_after, middle, high)
    return high


def probability_of_one(
    event: Event, times: Array, value: Callable[[Array, Array], Array], score: Any
) -> Array:
    """Return the probability at each time of an event in one variable, which is value(row of the time, z).

    z has the symmetric distribution `score`. The event's comparisons cut its range into pieces, on each of which
    the event holds or does not.
    """

    def holds(rows: Any, z: Array, part: sp.Rel | None = None) -> Array:
        return event.holds(times[rows], dict.fromkeys(event.names, value(rows, z)), part)

    reach = np.arcsinh(score.isf(_TAIL))
    grid = np.sinh(np.linspace(-reach, reach, _SCORES))
    every_row = np.arange(len(times))
    cuts = [[grid[0], grid[-1]] for _ in times]
    for part in event.comparisons:
        sides = holds(every_row[:, None], grid, part)
        rows, cells = np.nonzero(np.diff(sides, axis=1))
        before = sides[rows, cells]
        found = bisect(lambda z: holds(rows, z, part) != before, grid[cells], grid[cells + 1])  # noqa: B023
        for row, cut in zip(rows, found):
            cuts[row].append(cut)
    probabilities = []
    for row, ends in zip(every_row, map(np.sort, cuts)):
        middles = (ends[:-1] + ends[1:]) / 2
        masses = np.where(middles < 0, np.diff(score.cdf(ends)), -np.diff(score.sf(ends)))
        probabilities.append(masses @ holds(row, middles) / masses.sum())
    return np.array(probabilities)
