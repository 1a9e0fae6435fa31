"""From priors to converged Metropolis chains: explore, learn the proposal in a burn-in, and then sample."""

import copy
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from epiuq.calibration.optimisers.multistart import LEADING_FRACTIONS
from epiuq.calibration.optimisers.transforms import Transform
from epiuq.calibration.samplers.diagnostics import Run, diagnose, most_dispersed, negligible_log_density
from epiuq.calibration.samplers.metropolis import (
    FROZEN,
    SCALE_ONLY,
    TUNING,
    Chain,
    Steps,
    Trace,
    run_chain,
    run_pseudo_marginal_chain,
)
from epiuq.calibration.samplers.target import Target
from epiuq.checks import Array
from epiuq.parallel import progress_reporter, run_tasks, stop_if_cancelled

MAX_THIN = 200
_SEGMENT = 2000  # steps between two reports of progress
_BURN_IN_DRAWS = 600
_BURN_IN_ROUNDS = 8
_BURN_IN_R_HAT = 1.05


def new_chain(
    point: Array, lower_bounds: Array, covariance: Array, weight: float, target_acceptance: float
) -> Chain:
    """Start a chain that moves in log(x − lower bound), or in x where that bound is infinite."""
    transform = Transform.between(lower_bounds)
    position = transform.unconstrain(point)
    covariance = covariance + np.diag(1e-12 * np.diag(covariance) + 1e-28 * position**2 + 1e-300)
    tuning = np.zeros(1, (np.record, TUNING))
    tuning["log_scale"] = math.log(2.38 / math.sqrt(len(point)))  # the best for a normal posterior
    tuning["weight"] = weight
    tuning["target_acceptance"] = target_acceptance
    tuning["log_density"] = -math.inf
    return Chain(
        transform=transform,
        position=position,
        mean=position.copy(),
        covariance=covariance,
        factor=np.linalg.cholesky(covariance),
        tuning=tuning,
        proposal=np.zeros_like(position),
        scratch=np.zeros_like(position),
    )


def after_warm_up(points: Array) -> Array:
    """Drop the first quarter of points[chain, draw], in which the chains still remember their start."""
    return points[:, points.shape[1] // 4 :]


def _select(trace: Trace, index: Any) -> Trace:
    return Trace(*(part[index] for part in trace))


@dataclass(frozen=True)
class Stage:
    """`draws` × `thin` steps on the first `rows` of the data, in which the proposal adapts with this `memory`."""

    draws: int
    thin: int
    memory: float
    rows: int


@dataclass(frozen=True)
class _Walk:
    """One chain's part of a round. It depends on nothing else, so it can run, or rerun, anywhere."""

    target: Target
    chain: Chain
    stages: Sequence[Stage]
    seed: Sequence[int]
    estimate: Callable[..., float] | None  # in place of the exact likelihood

    def run(self) -> tuple[Chain, Trace]:
        """Return the chain at the end, and the last stage's draws."""
        if self.estimate is None:
            return self.target.likelihood.run(
                lambda workspace: self._run_with(partial(run_chain, *workspace))
            )
        rng = np.random.default_rng([1, *self.seed])
        return self._run_with(partial(run_pseudo_marginal_chain, self.estimate, rng))

    def _run_with(self, take_steps: Callable[..., None]) -> tuple[Chain, Trace]:
        chain = copy.deepcopy(self.chain)
        rng = np.random.default_rng(self.seed)
        size = chain.position.size
        report = progress_reporter()
        for stage in self.stages:
            trace = Trace(np.empty((stage.draws, size)), np.empty(stage.draws), np.empty(stage.draws))
            chain.tuning["accepted"] = chain.tuning["failed"] = 0
            length = max(1, (_SEGMENT if self.estimate is None else _SEGMENT // 20) // stage.thin)
            for first in range(0, stage.draws, length):
                stop_if_cancelled()
                report(first / stage.draws if stage is self.stages[-1] else 0.0)
                kept = _select(trace, slice(first, first + length))
                normals = rng.standard_normal((len(kept.points) * stage.thin, size))
                normals[::7] *= 0.25  # an occasional short step gets through the narrow parts
                steps = Steps(normals, rng.random(len(normals)), float(stage.memory), stage.rows)
                take_steps(self.target.prior, chain, steps, kept)
        return chain, trace


class RandomWalk:
    """Adaptive Metropolis chains on one posterior."""

    target_acceptance = 0.25
    goal_ess = 3000
    scaling_steps = 1000  # for each unknown
    estimate: Any = None

    def __init__(self, target: Target, entropy: int, executor: Any) -> None:
        self.target = target
        self.entropy = entropy
        self.executor = executor
        self.size = len(target.supports)
        self.rows = len(target.likelihood.times)
        self.rounds = 0
        self.lower_bounds = target.supports[:, 0]
        self.to_log_scale = Transform.between(self.lower_bounds).unconstrain

    def _round(self, chains: list[Chain], plans: list[list[Stage]], label: str) -> tuple[list[Chain], Trace]:
        self.rounds += 1
        walks = [
            _Walk(self.target, chain, stages, seed=(self.rounds, index, self.entropy), estimate=self.estimate)
            for index, (chain, stages) in enumerate(zip(chains, plans))
        ]
        ended, traces = zip(*run_tasks(_Walk.run, walks, self.executor, label))
        return list(ended), Trace(*map(np.array, zip(*traces)))

    def _exploration(self, fractions: Sequence[float]) -> list[Stage]:
        """Return one adaptation stage for each leading fraction of the data."""
        thin = 3 * self.size + self.size**2 // 4
        memory = 10.0 * self.size + 2 * self.size**2
        rows = [min(max(int(fraction * self.rows), 2) + 1, self.rows) for fraction in fractions]
        return [Stage(draws=20, thin=thin, memory=memory, rows=count) for count in rows]

    def _explore(self, chains: int) -> Array:
        """Run many short chains from prior draws, and return points[chain, draw, unknown] of the ones to go on.

        Unlike an optimiser, a chain steps over the small local maxima of an oscillating model.
        """
        starts = self.target.ranked_prior_draws()[: 8 + 4 * self.size]
        quartiles = np.quantile(self.to_log_scale(self.target.prior_draws), [0.25, 0.75], axis=0)
        covariance = np.diag((np.ptp(quartiles, axis=0) / 10) ** 2)
        explorers = [
            new_chain(point, self.lower_bounds, covariance, 5.0 * self.size, self.target_acceptance)
            for point in starts
        ]
        plans = [self._exploration([*LEADING_FRACTIONS, 1] if i % 2 else [1] * 4) for i in range(len(starts))]
        explorers, trace = self._round(explorers, plans, "finding the posterior")
        ranking = np.argsort(-trace.log_density[:, -1], kind="stable")
        leaders = [explorers[index] for index in ranking[: max(len(starts) // 3, 2)]]
        _, trace = self._round(leaders, [self._exploration([1] * 6)] * len(leaders), "finding the posterior")

        mean_log_density = trace.log_density.mean(axis=1)
        count = max(1, (mean_log_density > mean_log_density.max() - negligible_log_density(self.size)).sum())
        points = trace.points[np.argsort(-mean_log_density, kind="stable")[:count]]
        positions = self.to_log_scale(points)
        sds = positions.std(axis=1).mean(axis=0) + np.finfo(float).tiny ** 0.25
        return points[most_dispersed(positions[:, -1] / sds, chains)]

    def _with_proposal(self, points: Array, weight: float, diagonal: bool = False) -> list[Chain]:
        """Start chains at the ends of points[chain, draw], in whichever of x and log x makes the draws most normal."""
        points = after_warm_up(points)
        logged = self.to_log_scale(points)
        both = np.concatenate([points, logged], axis=2)
        joint = np.cov((both - both.mean(axis=1, keepdims=True)).reshape(-1, 2 * self.size).T)
        log_jacobian = logged.mean(axis=(0, 1))
        bounded = np.isfinite(self.lower_bounds)

        def covariance(in_logs: Array) -> Array:
            at = np.arange(self.size) + self.size * in_logs
            return np.diag(np.diag(joint)[at]) if diagonal else joint[np.ix_(at, at)]

        def entropy_of_normal(in_logs: Array) -> float:
            return np.linalg.slogdet(covariance(in_logs)).logabsdet / 2 + log_jacobian[in_logs].sum()

        # Two unknowns on one ridge must change together, so pairs are tried too.
        single = np.eye(self.size, dtype=bool)
        flips = [(first | second) & bounded for i, first in enumerate(single) for second in single[: i + 1]]
        in_logs = min(bounded, np.zeros_like(bounded), key=entropy_of_normal)
        while (
            entropy_of_normal(better := min((in_logs ^ flip for flip in flips), key=entropy_of_normal))
            < entropy_of_normal(in_logs) - 1e-3
        ):
            in_logs = better
        lower_bounds = np.where(in_logs, self.lower_bounds, -np.inf)
        return [
            new_chain(end, lower_bounds, covariance(in_logs), weight, self.target_acceptance)
            for end in points[:, -1]
        ]

    def _prepare_round(self, points: Array) -> None:
        """Let a subclass adapt to points[chain, draw, unknown] before the chains go on from their ends."""

    def _burn_in(self, points: Array) -> tuple[Array, float]:
        """Adapt in rounds of doubling length. Return the last draws, and the steps per independent draw."""
        count = len(points)
        for doublings in range(_BURN_IN_ROUNDS):
            thin = max(1, self.size // 2) * 2**doublings
            stage = Stage(draws=_BURN_IN_DRAWS, thin=thin, memory=math.inf, rows=self.rows)
            self._prepare_round(points)
            chains = self._with_proposal(points, 10.0 * self.size * 2**doublings)
            _, trace = self._round(chains, [[stage]] * count, f"burn-in, round {doublings + 1}")
            mean_log_density = trace.log_density[:, _BURN_IN_DRAWS // 2 :].mean(axis=1)
            lagging = mean_log_density < mean_log_density.max() - negligible_log_density(self.size)
            judged = trace.points[:, _BURN_IN_DRAWS // 6 :]
            diagnostics = diagnose(judged)
            ess = max(diagnostics.least_ess, 1.0)
            points = trace.points[np.where(lagging, mean_log_density.argmax(), np.arange(count))]
            agree = not lagging.any() and diagnostics.r_hat.max() < _BURN_IN_R_HAT
            if doublings and agree and ess > count * (25 + 2 * self.size):
                break
        return points, count * judged.shape[1] * stage.thin / ess

    def sample(self, chains: int, draws: int, thin: int | None, adaptive: bool) -> Run:
        """Burn in, and then sample. The proposal is frozen first, so the kept draws are an exact Metropolis chain."""
        points, autocorrelation_time = self._burn_in(self._explore(chains))
        steps = thin or math.ceil(autocorrelation_time * np.clip(self.goal_ess / (chains * draws), 1 / 8, 2))
        for _ in range(3):
            steps = thin or min(steps, MAX_THIN)
            scaling = Stage(
                draws=100, thin=self.scaling_steps * self.size // 100, memory=SCALE_ONLY, rows=self.rows
            )
            keeping = Stage(draws=draws, thin=steps, memory=FROZEN, rows=self.rows)
            self._prepare_round(points)
            walkers = self._with_proposal(points, weight=100.0, diagonal=not adaptive)
            ended, trace = self._round(walkers, [[scaling, keeping]] * chains, "sampling")
            points = trace.points
            tuning = np.concatenate([chain.tuning for chain in ended])
            run = Run(
                points=trace.points,
                log_likelihood=trace.log_likelihood,
                diverging=np.zeros((chains, draws), bool),
                thin=steps,
                acceptance=float(tuning["accepted"].sum() / (chains * draws * steps)),
                failed=int(tuning["failed"].sum()),
            )
            if thin or steps == MAX_THIN or not run.needs_more_steps:
                break
            steps *= 4
        return run
