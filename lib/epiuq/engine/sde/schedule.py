"""The steps that carry an Itô path from one time to the next.

They divide the interval evenly, and go in pairs, which use both normals of a Box-Muller pair. A switch cuts only
the pair that it falls in, so a model with a switch meets the same noise as one without it.
"""

import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from epiuq.checks import Array
from epiuq.engine.ode.step_control import MARGIN

STEP_MARGIN = 1e-7  # of a step; no error control would notice a stage on the wrong side of a switch


class StepRun(NamedTuple):
    """`repeats` steps of length h, or as many pairs of them."""

    start: float
    h: float
    repeats: int
    in_pairs: bool
    margin: float
    is_extra: bool = False  # a switch has added it, so it needs noise of its own


def _cut(ends: list[float], in_pairs: bool, split: int | None, margin: float) -> Iterator[StepRun]:
    """Cover the parts of a step or pair. The longest part takes the noise that the whole would have had."""
    lengths = np.diff(ends)
    longest = lengths.argmax()
    for part, (start, length) in enumerate(zip(ends, lengths.tolist())):
        is_halved = in_pairs and bool(split or part == longest)
        h = length / (1 + is_halved)
        yield StepRun(start, h, 1, is_halved, min(margin, h / 2), is_extra=part != longest)


def _runs(
    start: float, h: float, count: int, in_pairs: bool, switches: Array, split: int | None
) -> Iterator[StepRun]:
    span = h * (1 + in_pairs)
    margin = STEP_MARGIN * h + MARGIN * (start + count * span)
    if not switches.size:
        yield StepRun(start, h, count, in_pairs, margin)
        return
    switches = switches[(switches > start) & (switches < start + count * span)]
    offsets = switches - start

    def is_between(grain: float) -> Array:
        return np.abs(offsets - grain * np.round(offsets / grain)) > margin / 4

    # A switch between the two steps of a pair needs no cut, but both runs of a pilot must be cut alike.
    numbers = (offsets / span).astype(int)
    is_cut = is_between(span) & np.isin(numbers, numbers[is_between(span if split else h)])
    done = 0
    for number, inside in itertools.groupby(
        switches[is_cut].tolist(), lambda time: int((time - start) / span)
    ):
        yield StepRun(start + done * span, h, number - done, in_pairs, margin)
        ends = [start + number * span, *inside, start + (number + 1) * span]
        yield from _cut(ends, in_pairs, split, margin)
        done = number + 1
    yield StepRun(start + done * span, h, count - done, in_pairs, margin)


def step_runs(
    start: float, end: float, switches: Array, dt: float, split: int | None = None
) -> list[StepRun]:
    """Plan steps of at most dt. A `split` of 1 and of 2 follow the same noise, in steps of dt and of dt/2."""
    steps = math.ceil((end - start) / dt * (1 - 1e-12)) * (split or 1)
    h = (end - start) / max(steps, 1)
    pairs = 0 if split == 1 else steps // 2
    runs: list[StepRun] = []
    if pairs:
        runs += _runs(start, h, pairs, True, switches, split)
    if steps > 2 * pairs:
        runs += _runs(start + 2 * pairs * h, h, steps - 2 * pairs, False, switches, split)
    return [run for run in runs if run.repeats]
