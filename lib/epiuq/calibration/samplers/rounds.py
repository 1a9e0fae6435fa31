"""Rounds of Metropolis chains, which run side by side on threads or on a cluster."""

import copy
import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from epiuq.calibration.likelihoods.interface import Compiled
from epiuq.calibration.samplers.metropolis import (
    DEGREES_OF_FREEDOM,
    Adapting,
    Chain,
    Steps,
    Trace,
    chain_loop,
    compiled_chain_loop,
)
from epiuq.calibration.samplers.target import Target
from epiuq.checks import Array
from epiuq.parallel import progress_reporter, run_tasks, stop_if_cancelled
from epiuq.streams import Streams

_COMPILED_SEGMENT = 2000  # steps between two reports of progress
_PYTHON_SEGMENT = 100
_SHORT_EVERY = 7  # an occasional short step gets through the narrow parts
_SHORT = 0.25


class Stage(NamedTuple):
    """`draws` × `thin` steps on the first `rows` of the data."""

    draws: int
    thin: int
    rows: int
    adapting: Adapting = Adapting.SCALE_AND_COVARIANCE
    memory: float = math.inf
    mixes_in_independence: bool = False  # whether every other proposal ignores where the chain is

    def steps(self, draws: int, size: int, rng: np.random.Generator) -> Steps:
        """Draw the random numbers for some of its draws."""
        count = draws * self.thin
        normals = rng.standard_normal((count, size))
        is_independent = np.zeros(count, bool)
        if self.mixes_in_independence:
            is_independent[::2] = True
            normals[::2] /= np.sqrt(
                rng.chisquare(DEGREES_OF_FREEDOM, (len(normals[::2]), 1)) / DEGREES_OF_FREEDOM
            )
        normals[np.flatnonzero(~is_independent)[::_SHORT_EVERY]] *= _SHORT
        return Steps(
            normals, rng.random(count), is_independent, int(self.adapting), float(self.memory), self.rows
        )


@dataclass(frozen=True)
class _Walk:
    """One chain's part of a round. It depends on nothing else, so it can run, or rerun, anywhere."""

    target: Target
    chain: Chain
    stages: Sequence[Stage]
    streams: Streams

    def run(self) -> tuple[Chain, Trace]:
        """Return the chain at the end, and the last stage's draws."""
        likelihood = self.target.likelihood
        if isinstance(likelihood, Compiled):
            loop = compiled_chain_loop(likelihood.entry)
            return likelihood.run(functools.partial(self._run_with, loop, _COMPILED_SEGMENT))

        def evaluate(rng: np.random.Generator, point: Array, rows: int) -> float:
            return likelihood(point[None], rows, rng).item()

        return self._run_with(chain_loop(evaluate), _PYTHON_SEGMENT, self.streams.generator("likelihood"))

    def _run_with(self, loop: Callable[..., None], segment: int, workspace: Any) -> tuple[Chain, Trace]:
        chain = copy.deepcopy(self.chain)
        rng = self.streams.generator("steps")
        size = chain.position.size
        report = progress_reporter()
        for stage in self.stages:
            trace = Trace(np.empty((stage.draws, size)), np.empty(stage.draws), np.empty(stage.draws))
            chain.tuning["accepted"] = chain.tuning["accepted_independent"] = chain.tuning["failed"] = 0
            length = max(1, segment // stage.thin)
            for first in range(0, stage.draws, length):
                stop_if_cancelled()
                report(first / stage.draws if stage is self.stages[-1] else 0.0)
                kept = Trace(*(part[first : first + length] for part in trace))
                loop(workspace, self.target.prior, chain, stage.steps(len(kept.points), size, rng), kept)
        return chain, trace


class Rounds:
    """Runs one round after another, each with random streams of its own."""

    def __init__(self, streams: Streams, executor: Any) -> None:
        self._streams = streams
        self._executor = executor
        self._count = 0

    def run(
        self, target: Target, chains: Sequence[Chain], plans: Sequence[Sequence[Stage]], label: str
    ) -> tuple[list[Chain], Trace]:
        """Take each chain through its plan. Return the chains, and the draws of their last stages."""
        self._count += 1
        streams = self._streams.branch(self._count)
        walks = [
            _Walk(target, chain, stages, streams.branch(index))
            for index, (chain, stages) in enumerate(zip(chains, plans))
        ]
        ended, traces = zip(*run_tasks(_Walk.run, walks, self._executor, label))
        return list(ended), Trace(*map(np.array, zip(*traces)))
