"""From priors to converged Metropolis chains: find the posterior, learn its shape, then sample it."""

import copy
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from epiuq.calibration.chains import Run, diagnose, far_apart, negligible_gap
from epiuq.calibration.curve import HORIZONS
from epiuq.calibration.target import Target, Workspace
from epiuq.checks import Array
from epiuq.compiled.metropolis import FROZEN, SCALE_ONLY, TUNING, Chain, Moves, Trace, run_chain
from epiuq.compiled.unbounded import Supports
from epiuq.distributions import Distribution
from epiuq.parallel import progress, run_tasks, stop_if_cancelled

MAX_THIN = 200
_GOAL_ESS = 3000
_SEGMENT = 2000  # steps between chances to interrupt
_WARM_UP_DRAWS = 600
_WARM_UP_ROUNDS = 8
_WARM_R_HAT = 1.05


def _new_chain(point: Array, lower_bounds: Array, covariance: Array, weight: float) -> Chain:
    """It moves in log(x − lower bound), or in x where that bound is infinite."""
    supports = Supports.between(lower_bounds)
    position = supports.position(point)
    covariance = covariance + np.diag(1e-12 * np.diag(covariance) + 1e-28 * position**2 + 1e-300)
    tuning = np.zeros(1, (np.record, TUNING))
    tuning["log_scale"] = math.log(2.38 / math.sqrt(len(point)))  # the best for a normal posterior
    tuning["weight"] = weight
    return Chain(
        supports=supports,
        position=position,
        mean=position.copy(),
        covariance=covariance,
        factor=np.linalg.cholesky(covariance),
        tuning=tuning,
        proposal=np.zeros_like(position),
        spare=np.zeros_like(position),
    )


def _select(trace: Trace, index: Any) -> Trace:
    return Trace(*(part[index] for part in trace))


@dataclass(frozen=True)
class _Leg:
    """`draws` × `thin` steps on the first `rows` of the data."""

    draws: int
    thin: int
    memory: float
    rows: int


@dataclass(frozen=True)
class _Walk:
    """One chain's share of a round. It depends on nothing else, so it can run, or rerun, anywhere."""

    target: Target
    chain: Chain
    legs: Sequence[_Leg]
    seed: Sequence[int]

    def run(self) -> tuple[Chain, Trace]:
        """The chain at the end, and the last leg's draws."""
        return self.target.run(self._run_in)

    def _run_in(self, workspace: Workspace) -> tuple[Chain, Trace]:
        chain = copy.deepcopy(self.chain)
        rng = np.random.default_rng(self.seed)
        size = chain.position.size
        for leg in self.legs:
            trace = Trace(np.empty((leg.draws, size)), np.empty(leg.draws), np.empty(leg.draws))
            chain.tuning["accepted"] = chain.tuning["failed"] = 0
            length = max(1, _SEGMENT // leg.thin)
            for first in range(0, leg.draws, length):
                stop_if_cancelled()
                kept = _select(trace, slice(first, first + length))
                normals = rng.standard_normal((len(kept.points) * leg.thin, size))
                normals[::7] *= 0.25  # an occasional short step gets through the narrow parts
                moves = Moves(normals, rng.random(len(normals)), float(leg.memory), leg.rows)
                run_chain(*workspace, self.target.prior, chain, moves, kept)
        return chain, trace


class RandomWalk:
    def __init__(
        self, target: Target, priors: Mapping[str, Distribution], entropy: int, executor: Any
    ) -> None:
        self.target = target
        self.priors = priors
        self.entropy = entropy
        self.executor = executor
        self.size = len(priors)
        self.rows = len(target.times)
        self.rounds = 0
        self.lower_bounds = np.array([prior.support()[0] for prior in priors.values()], float)
        self.to_log_scale = Supports.between(self.lower_bounds).position

    def _round(self, chains: list[Chain], legs: list[list[_Leg]], label: str) -> tuple[list[Chain], Trace]:
        self.rounds += 1
        walks = [
            _Walk(self.target, chain, own, seed=(self.rounds, index, self.entropy))
            for index, (chain, own) in enumerate(zip(chains, legs))
        ]
        ended, traces = zip(*run_tasks(_Walk.run, walks, self.executor, label))
        return list(ended), Trace(*map(np.array, zip(*traces)))

    def _climb(self, shares: Sequence[float]) -> list[_Leg]:
        """A leg for each share of the data."""
        thin = 3 * self.size + self.size**2 // 4
        memory = 10.0 * self.size + 2 * self.size**2
        rows = [min(max(int(share * self.rows), 2) + 1, self.rows) for share in shares]
        return [_Leg(draws=20, thin=thin, memory=memory, rows=count) for count in rows]

    def find(self, chains: int) -> Trace:
        """Climb from many prior draws. Returns the last draws of the chains to go on with."""
        starts = 8 + 4 * self.size
        drawn, ranked = self.target.promising(self.priors, 8 * starts, self.entropy)
        quartiles = np.quantile(self.to_log_scale(drawn), [0.25, 0.75], axis=0)
        covariance = np.diag((np.ptp(quartiles, axis=0) / 10) ** 2)
        weight = 5.0 * self.size
        climbers = [_new_chain(point, self.lower_bounds, covariance, weight) for point in ranked[:starts]]
        legs = [self._climb([*HORIZONS, 1] if index % 2 else [1] * 4) for index in range(len(climbers))]
        climbers, trace = self._round(climbers, legs, "finding the posterior")
        ranking = np.argsort(-trace.log_density[:, -1], kind="stable")
        leaders = [climbers[index] for index in ranking[: max(starts // 3, 2)]]
        _, trace = self._round(leaders, [self._climb([1] * 6)] * len(leaders), "finding the posterior")

        mean_log_density = trace.log_density.mean(axis=1)
        good = max(1, (mean_log_density > mean_log_density.max() - negligible_gap(self.size)).sum())
        trace = _select(trace, np.argsort(-mean_log_density, kind="stable")[:good])
        unbounded = self.to_log_scale(trace.points)
        spread = unbounded.std(axis=1).mean(axis=0) + 1e-300
        return _select(trace, far_apart(unbounded[:, -1] / spread, chains))

    def _shaped(self, trace: Trace, weight: float, diagonal: bool = False) -> list[Chain]:
        """Chains at the trace's ends, moving in whichever of x and log x makes the draws most nearly normal."""
        points = trace.points[:, trace.points.shape[1] // 4 :]
        logged = self.to_log_scale(points)
        both = np.concatenate([points, logged], axis=2)
        joint = np.cov((both - both.mean(axis=1, keepdims=True)).reshape(-1, 2 * self.size).T)
        log_stretch = logged.mean(axis=(0, 1))
        bounded = np.isfinite(self.lower_bounds)

        def covariance(in_logs: Array) -> Array:
            at = np.arange(self.size) + self.size * in_logs
            return np.diag(np.diag(joint)[at]) if diagonal else joint[np.ix_(at, at)]

        def misfit(in_logs: Array) -> float:
            return np.linalg.slogdet(covariance(in_logs)).logabsdet / 2 + log_stretch[in_logs].sum()

        # Two unknowns on one ridge must change together, so pairs are tried too.
        single = np.eye(self.size, dtype=bool)
        flips = [(first | second) & bounded for i, first in enumerate(single) for second in single[: i + 1]]
        in_logs = min(bounded, np.zeros_like(bounded), key=misfit)
        while misfit(better := min((in_logs ^ flip for flip in flips), key=misfit)) < misfit(in_logs) - 1e-3:
            in_logs = better
        lower_bounds = np.where(in_logs, self.lower_bounds, -np.inf)
        return [_new_chain(end, lower_bounds, covariance(in_logs), weight) for end in points[:, -1]]

    def warm_up(self, trace: Trace) -> tuple[Trace, float]:
        """Adaptive rounds of doubling length. Returns the last draws, and the steps per independent draw."""
        count = len(trace.points)
        with progress("warming up") as bar:
            for doublings in range(_WARM_UP_ROUNDS):
                thin = max(1, self.size // 2) * 2**doublings
                leg = _Leg(draws=_WARM_UP_DRAWS, thin=thin, memory=math.inf, rows=self.rows)
                chains = self._shaped(trace, 10.0 * self.size * 2**doublings)
                _, trace = self._round(chains, [[leg]] * count, "warming up")
                bar.update()
                mean_log_density = trace.log_density[:, _WARM_UP_DRAWS // 2 :].mean(axis=1)
                lagging = mean_log_density < mean_log_density.max() - negligible_gap(self.size)
                judged = trace.points[:, _WARM_UP_DRAWS // 6 :]
                diagnostics = diagnose(judged)
                ess = max(diagnostics.least_ess, 1.0)
                trace = _select(trace, np.where(lagging, mean_log_density.argmax(), np.arange(count)))
                agree = not lagging.any() and diagnostics.r_hat.max() < _WARM_R_HAT
                if doublings and agree and ess > count * (25 + 2 * self.size):
                    break
        return trace, count * judged.shape[1] * leg.thin / ess

    def sample(self, chains: int, draws: int, thin: int | None, adaptive: bool) -> Run:
        """The proposal is frozen before the first kept draw, so the draws are an exact Metropolis chain."""
        trace, correlation = self.warm_up(self.find(chains))
        steps = thin or math.ceil(correlation * np.clip(_GOAL_ESS / (chains * draws), 1 / 8, 2))
        for _ in range(3):
            steps = thin or min(steps, MAX_THIN)
            scaling = _Leg(draws=100, thin=10 * self.size, memory=SCALE_ONLY, rows=self.rows)
            keeping = _Leg(draws=draws, thin=steps, memory=FROZEN, rows=self.rows)
            shaped = self._shaped(trace, weight=100.0, diagonal=not adaptive)
            ended, trace = self._round(shaped, [[scaling, keeping]] * chains, "sampling")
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
