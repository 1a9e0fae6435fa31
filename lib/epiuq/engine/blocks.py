"""Random paths that compiled code carries from one time to the next, a block of SIMD lanes at a time.

Paths under way are an array x[row, path]. Its rows are the states, the counts, and the method's memory.
"""

from collections.abc import Callable
from typing import Any, Protocol

import numpy as np

from epiuq.checks import Array
from epiuq.engine.codegen.instructions import VECTOR_WIDTH
from epiuq.engine.codegen.jit import jitable
from epiuq.engine.ode.system import CompiledSystem

BLOCK = 256  # paths that are stepped together
STRIDE = BLOCK + VECTOR_WIDTH  # rows a power of two apart would compete for the same lines of the cache
_GOLDEN = np.uint64(0x9E3779B97F4A7C15)
_FIRST_MIXER = np.uint64(0xBF58476D1CE4E5B9)
_SECOND_MIXER = np.uint64(0x94D049BB133111EB)


class MarkovProcess(Protocol):
    """What a particle filter needs of a simulator. It can be pickled."""

    @property
    def compiled(self) -> CompiledSystem:
        """Its states, counts and inputs."""

    @property
    def dt(self) -> float | None:
        """The longest step, if the paths are made in steps."""

    @property
    def bounded(self) -> list[int]:
        """The rows that a step can carry a little below zero, and that then count as zero."""

    @property
    def entry(self) -> Callable[..., bool]:
        """The compiled `advance(workspace, x, paths, inputs, start, end, key, cancelled)`.

        It moves x[:, paths[0] : paths[1]] in place, and returns whether one of them met a fault. `inputs` has
        one column, or one for each path. `key` seeds the random numbers, and `cancelled` is the flag of an
        interrupt. The result is the same however the paths are shared out, in whole blocks, among threads.
        """

    def workspace(self, inputs: Array, stops: Array) -> Any:
        """Return this thread's work arrays, for paths that go from t = 0 to each of the stops in turn."""

    def start(self, inputs: Array) -> Array:
        """Return the paths at t = 0."""

    def describe_fault(self, workspace: Any, inputs: Array) -> str:
        """Describe the fault of the last advance."""


def draw_keys(rng: np.random.Generator, count: int) -> Array:
    """Draw a key for each of so many advances."""
    return rng.integers(0, 2**64, count, dtype=np.uint64)


@jitable
def seed_block(key: Any, first: int, lanes: int, words: Array) -> None:
    """Give the paths from `first` on their random streams, words[row, lane], by SplitMix64."""
    for row in range(len(words)):
        for lane in range(lanes):
            word = key + np.uint64(len(words) * (first + lane) + row) * _GOLDEN
            word = (word ^ (word >> np.uint64(30))) * _FIRST_MIXER
            word = (word ^ (word >> np.uint64(27))) * _SECOND_MIXER
            words[row, lane] = word ^ (word >> np.uint64(31))


@jitable
def fill(row: Array, lanes: int, value: float) -> None:
    """Set the first lanes of a row, and the rest of their last vector."""
    for lane in range(lanes + -lanes % VECTOR_WIDTH):
        row[lane] = value


@jitable
def load_row(values: Array, first: int, lanes: int, row: Array) -> None:
    """Copy so many values from `first` on, and repeat the last to the end of its vector."""
    source = values[first:]
    for lane in range(lanes):
        row[lane] = source[lane]
    for lane in range(lanes, lanes + -lanes % VECTOR_WIDTH):
        row[lane] = source[lanes - 1]


@jitable
def load_block(x: Array, first: int, lanes: int, block: Array) -> None:
    """Copy some paths into the first rows of a block. A single column of x serves every path."""
    for row in range(len(x)):
        if x.shape[1] == 1:
            fill(block[row], lanes, x[row, 0])
        else:
            load_row(x[row], first, lanes, block[row])


@jitable
def store_block(block: Array, first: int, lanes: int, x: Array) -> None:
    """Copy the first rows of a block back into the paths."""
    for row in range(len(x)):
        source = block[row]
        target = x[row, first:]
        for lane in range(lanes):
            target[lane] = source[lane]
