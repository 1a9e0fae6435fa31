"""The one search from many starts, for least squares, the likelihoods and the modes of a posterior."""

import functools
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple, Protocol, Self

import numpy as np

from epiuq.calibration.optimisers.bounds import Box
from epiuq.checks import Array, InputError, as_count, warn
from epiuq.parallel import run_tasks

UNCONVERGED = "the optimiser stopped before it converged; narrow the bounds or estimate fewer parameters"
# Fitting only the first part of the data at first leads an oscillating model into the right phase.
_LEADING_FRACTIONS = (0.15, 0.3, 0.6)
_SCREENED = 32  # points for each start
_SCREENED_AT_ONCE = 2048
_FINALISTS = 3  # of the rough searches, which are finished at full accuracy
_MOST_STARTS = 100_000


class Optimum(NamedTuple):
    x: Array
    cost: float  # infinite if the model fails at the start
    converged: bool = True


class Objective(Protocol):
    """A cost to minimise."""

    @property
    def rows(self) -> int:
        """The rows of the data, or zero if fitting the first of them would not help."""

    @property
    def is_parallel(self) -> bool:
        """Whether several threads can search at once, and gain by it."""

    def costs(self, points: Array) -> Array:
        """Return the cost of each of points[point, unknown], accurately enough to rank them."""

    def descend(self, start: Array, rows: int) -> Optimum:
        """Search locally on the first rows of the data; only briefly if those are not all."""

    def rough(self) -> Self:
        """Return a copy that is quicker, and gives up where the solver needs many steps."""

    def explain_failure(self, points: Array) -> str:
        """Word the error for when the search fails from all of these starts."""


def as_starts(starts: int) -> int:
    """Check the number of local searches."""
    starts = as_count(starts, "starts")
    if starts > _MOST_STARTS:
        raise InputError(f"starts is {starts:,}; the limit is {_MOST_STARTS:,} local searches")
    return starts


def leading_rows(rows: int, unknowns: int) -> list[int]:
    """Return the growing numbers of rows that are fitted before all the data are."""
    lengths = {max(int(fraction * rows), unknowns) + 1 for fraction in _LEADING_FRACTIONS}
    return sorted(length for length in lengths if length < rows)


def _search(objective: Objective, task: tuple[Array, bool]) -> Optimum:
    x, is_led = task
    for rows in leading_rows(objective.rows, len(x)) if is_led else ():
        x = objective.descend(x, rows).x
    return objective.descend(x, objective.rows)


def search_from_each(
    objective: Objective,
    starts: Sequence[Array],
    leads: bool = True,
    executor: Any = None,
    label: str = "searching",
) -> list[Optimum]:
    """Return the finite optima from these starts, best first. Every other search is led in by the first rows."""
    tasks = [(start, leads and index % 2 == 1) for index, start in enumerate(starts)]
    pool = executor if objective.is_parallel else ThreadPoolExecutor(1)
    try:
        optima = list(run_tasks(functools.partial(_search, objective), tasks, pool, label))
    finally:
        if pool is not executor:
            pool.shutdown(wait=False)
    return sorted(
        (optimum for optimum in optima if np.isfinite(optimum.cost)), key=lambda optimum: optimum.cost
    )


def _promising_starts(objective: Objective, box: Box, starts: int) -> list[Array]:
    """Screen the box, and return the guess and the most promising points."""
    points = box.sobol_points(_SCREENED * starts)
    with np.errstate(all="ignore"):
        batches = np.split(points, range(_SCREENED_AT_ONCE, len(points), _SCREENED_AT_ONCE))
        costs = np.concatenate(list(map(objective.costs, batches)))
    ranked = points[np.argsort(costs, kind="stable")]  # NaN sorts last
    # The very best tend to lie in one basin, so later starts reach further down the ranking.
    return [box.guess, *ranked[np.arange(starts - 1).cumsum() % len(ranked)]]


def multistart(objective: Objective, box: Box, starts: int, also_anywhere: bool = False) -> Array:
    """Return the best result of local searches from the guess and from the most promising points of the box.

    In a box that spans decades, most starts are hopeless and some are very slow to solve. There, a rough pass
    searches from all of them, and only the best few are finished. With `also_anywhere`, every third start
    is a point that was not screened.
    """
    if not box.names:
        return box.guess

    def starting_points(screening: Objective) -> list[Array]:
        points = _promising_starts(screening, box, starts)
        if also_anywhere:
            points[2::3] = list(box.sobol_points(starts)[: starts // 3])
        return points

    optima = []
    if box.is_logarithmic.any():
        rough = objective.rough()
        finalists = search_from_each(rough, starting_points(rough))[:_FINALISTS]
        optima = search_from_each(objective, [optimum.x for optimum in finalists], leads=False)
    if not optima:
        points = starting_points(objective)
        optima = search_from_each(objective, points)
    if not optima:
        raise InputError(objective.explain_failure(np.array(points)))
    if not optima[0].converged:
        warn(UNCONVERGED)
    return optima[0].x
