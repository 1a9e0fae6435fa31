"""From priors to converged chains: find the posterior, learn its shape, then sample it."""

import copy
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from arviz_stats.base import array_stats

from epiuq.calibration.curve import HORIZONS
from epiuq.calibration.target import Target
from epiuq.checks import Array, InputError
from epiuq.compiled.metropolis import ACCEPTED, FAILED, Chain, run_chain
from epiuq.distributions import Distribution, draw
from epiuq.parallel import progress, run_tasks, stop_if_cancelled

MAX_R_HAT = 1.01
MIN_ESS = 400
MAX_THIN = 200
_GOAL_ESS = 3000
_SEGMENT = 2000  # steps between chances to interrupt
_FROZEN, _SCALE_ONLY = -1.0, 0.0


def diagnostics(draws: Array) -> tuple[Array, Array, Array]:
    """Rank-normalised R-hat, bulk and tail effective sample sizes of draws[chain, draw, unknown]."""
    series, axes = draws.transpose(2, 0, 1), {"chain_axis": 1, "draw_axis": 2}
    with np.errstate(all="ignore"):
        halves = (
            series if len(draws) > 1 else series[..., : series.shape[2] // 2 * 2].reshape(len(series), 2, -1)
        )
        r_hat = np.nan_to_num(array_stats.rhat(halves, **axes), nan=np.inf, posinf=np.inf)
        return (
            r_hat,
            array_stats.ess(series, **axes),
            array_stats.ess(series, method="tail", prob=(0.05, 0.95), **axes),
        )


def _transformed(x: Array, origins: Array) -> Array:
    return np.where(np.isnan(origins), x, np.log(np.fmax(x - origins, 1e-300)))


def _new_chain(x: Array, origins: Array, covariance: Array, weight: float) -> Chain:
    position = _transformed(x, origins)
    covariance = covariance + np.diag(1e-12 * np.diag(covariance) + 1e-28 * position**2 + 1e-300)
    tuning = np.array([math.log(2.38 / math.sqrt(len(x))), weight, 0.0, 0.0])
    factor = np.linalg.cholesky(covariance)
    return Chain(origins.copy(), position, position.copy(), covariance, factor, tuning, np.zeros((2, len(x))))


@dataclass(frozen=True)
class _Leg:
    """`draws` × `thin` steps on the first `count` observation times."""

    draws: int
    thin: int
    memory: float
    count: int


@dataclass(frozen=True)
class _Walk:
    """One chain's share of a round. It depends on nothing else, so it can run, or rerun, anywhere."""

    target: Target
    chain: Chain
    legs: Sequence[_Leg]
    seed: Sequence[int]

    def run(self) -> tuple[Chain, Array]:
        """The chain at the end, and the last leg's rows: unknowns, log-likelihood, log density."""
        problem, chain, rng = (
            self.target.likelihood(),
            copy.deepcopy(self.chain),
            np.random.default_rng(self.seed),
        )
        size = chain.position.size
        for leg in self.legs:
            out, rows = np.empty((leg.draws, size + 2)), max(1, _SEGMENT // leg.thin)
            chain.tuning[[ACCEPTED, FAILED]] = 0
            for first in range(0, leg.draws, rows):
                stop_if_cancelled()
                part = out[first : first + rows]
                steps = rng.standard_normal((len(part) * leg.thin, size))
                steps[::7] *= 0.25  # an occasional short step gets through the narrow parts
                run_chain(
                    problem,
                    self.target.prior,
                    chain,
                    leg.count,
                    steps,
                    rng.random(len(steps)),
                    leg.memory,
                    part,
                )
        return chain, out


@dataclass(frozen=True)
class Run:
    """`rows` is shaped (chain, draw, column), with the unknowns and then the log-likelihood."""

    rows: Array
    thin: int
    acceptance: float
    failed: int
    r_hat: Array
    ess_bulk: Array
    ess_tail: Array

    @classmethod
    def of(cls, chains: Sequence[Chain], rows: Array, thin: int) -> Self:
        accepted, failed = sum(chain.tuning for chain in chains)[[ACCEPTED, FAILED]]  # type: ignore[index]
        return cls(
            rows[..., :-1],
            thin,
            accepted / (rows[..., 0].size * thin),
            int(failed),
            *diagnostics(rows[..., :-2]),
        )

    @property
    def poor(self) -> Array:
        return ~((self.r_hat <= MAX_R_HAT) & (np.minimum(self.ess_bulk, self.ess_tail) >= MIN_ESS))


class Sampler:
    def __init__(
        self, target: Target, priors: Mapping[str, Distribution], entropy: int, executor: Any
    ) -> None:
        self.target, self.priors, self.entropy, self.executor = target, priors, entropy, executor
        self.size, self.count, self.rounds = len(priors), len(target.times), 0
        lower = np.array([prior.support()[0] for prior in priors.values()], float)
        self.origins = np.where(np.isfinite(lower), lower, np.nan)
        self.margin = 6 + self.size  # in log density: a chain this far behind is in a negligible mode

    def _round(
        self, chains: Sequence[Chain], legs: Sequence[Sequence[_Leg]], label: str
    ) -> tuple[list[Chain], Array]:
        self.rounds += 1
        walks = [
            _Walk(self.target, *pair, (self.rounds, i, self.entropy))
            for i, pair in enumerate(zip(chains, legs))
        ]
        ended, rows = zip(*run_tasks(_Walk.run, walks, self.executor, label))
        return list(ended), np.array(rows)

    def find(self, chains: int) -> Array:
        """Climb from many prior draws. Returns the last rows of the chains to go on with."""
        starts, table = 8 + 4 * self.size, self.target.prior
        with np.errstate(all="ignore"):
            points = draw(self.priors, 8 * starts, "sobol", np.random.default_rng([0, self.entropy])).T
        points = points.clip(table.nodes[table.starts[:-1]], table.nodes[table.starts[1:] - 1])
        fits = np.nan_to_num(self.target.evaluate(points)[0], nan=-np.inf, neginf=-np.inf)
        if not np.isfinite(fits).any():
            raise InputError(
                "the data are impossible, or the model cannot be solved, at every draw from the priors; "
                "check the priors and the error models, and that the model is not stiff"
            )
        spread = np.ptp(np.quantile(_transformed(points, self.origins), [0.25, 0.75], axis=0), axis=0)
        best = [i for i in np.argsort(-fits, kind="stable")[:starts] if np.isfinite(fits[i])]
        climbers = [
            _new_chain(points[i], self.origins, np.diag((spread / 10) ** 2), 5.0 * self.size) for i in best
        ]

        def climb(shares: Sequence[float]) -> list[_Leg]:
            counts = [min(max(int(share * self.count), 2) + 1, self.count) for share in shares]
            return [
                _Leg(20, 3 * self.size + self.size**2 // 4, 10.0 * self.size + 2 * self.size**2, n)
                for n in counts
            ]

        legs = [climb([*HORIZONS, 1] if index % 2 else [1] * 4) for index in range(len(climbers))]
        climbers, rows = self._round(climbers, legs, "finding the posterior")
        leaders = np.argsort(-rows[:, -1, -1], kind="stable")[: max(starts // 3, 2)]
        _, rows = self._round(
            [climbers[i] for i in leaders], [climb([1] * 6)] * len(leaders), "finding the posterior"
        )
        return self._far_apart(rows, chains)

    def _far_apart(self, rows: Array, chains: int) -> Array:
        """Good climbers that lie far from each other, so that R-hat can see a second mode."""
        heights = rows[..., -1].mean(axis=1)
        rows, chosen = (
            rows[np.argsort(-heights, kind="stable")][
                : max(1, (heights > heights.max() - self.margin).sum())
            ],
            [0],
        )
        places = _transformed(rows[..., :-2], self.origins)
        ends = places[:, -1] / (places.std(axis=1).mean(axis=0) + 1e-300)
        while len(chosen) < min(chains, len(rows)):
            chosen.append(int(np.linalg.norm(ends[:, None] - ends[chosen], axis=2).min(axis=1).argmax()))
        return rows[np.resize(chosen, chains)]

    def _shaped(self, rows: Array, weight: float, diagonal: bool = False) -> list[Chain]:
        """Chains at the rows' ends, moving in whichever of x and log x makes the draws most nearly normal."""
        x = rows[:, rows.shape[1] // 4 :, :-2]
        plain, logged = (
            part - part.mean(axis=1, keepdims=True) for part in (x, _transformed(x, self.origins))
        )
        both = np.cov(np.concatenate([plain, logged], axis=2).reshape(-1, 2 * self.size).T)
        stretch = np.nan_to_num(np.log(np.fmax(x - self.origins, 1e-300)).mean(axis=(0, 1)))
        bounded = np.isfinite(self.origins)

        def covariance(logs: Array) -> Array:
            at = np.arange(self.size) + self.size * logs
            return np.diag(np.diag(both)[at]) if diagonal else both[np.ix_(at, at)]

        def misfit(logs: Array) -> float:
            return np.linalg.slogdet(covariance(logs))[1] / 2 + stretch[logs].sum()

        # Two unknowns on one ridge must change together, so pairs are tried too.
        single = np.eye(self.size, dtype=bool)
        flips = [(a | b) & bounded for i, a in enumerate(single) for b in single[: i + 1]]
        logs = min(bounded, np.zeros_like(bounded), key=misfit)
        while misfit(better := min((logs ^ flip for flip in flips), key=misfit)) < misfit(logs) - 1e-3:
            logs = better
        return [
            _new_chain(end, np.where(logs, self.origins, np.nan), covariance(logs), weight)
            for end in x[:, -1]
        ]

    def warm_up(self, rows: Array) -> tuple[Array, float]:
        """Adaptive rounds of doubling length. Returns the last rows, and the steps per independent draw."""
        with progress("warming up") as bar:
            for doublings in range(8):
                thin = max(1, self.size // 2) * 2**doublings
                chains = self._shaped(rows, 10.0 * self.size * 2**doublings)
                _, rows = self._round(
                    chains, [[_Leg(600, thin, math.inf, self.count)]] * len(chains), "warming up"
                )
                bar.update()
                heights = rows[:, 300:, -1].mean(axis=1)
                lagging = heights < heights.max() - self.margin
                r_hat, bulk, tail = diagnostics(rows[:, 100:, :-2])
                ess = max(min(bulk.min(), tail.min()), 1.0)
                rows[lagging] = rows[heights.argmax()]
                if (
                    doublings
                    and not lagging.any()
                    and r_hat.max() < 1.05
                    and ess > len(rows) * (25 + 2 * self.size)
                ):
                    break
        return rows, len(rows) * 500 * thin / ess

    def sample(self, chains: int, draws: int, thin: int | None, adaptive: bool) -> Run:
        """The proposal is frozen before the first kept draw, so the draws are an exact Metropolis chain."""
        rows, correlation = self.warm_up(self.find(chains))
        steps = thin or math.ceil(correlation * np.clip(_GOAL_ESS / (chains * draws), 1 / 8, 2))
        for _ in range(3):
            steps = thin or min(steps, MAX_THIN)
            legs = [
                _Leg(100, 10 * self.size, _SCALE_ONLY, self.count),
                _Leg(draws, steps, _FROZEN, self.count),
            ]
            ended, rows = self._round(self._shaped(rows, 100.0, not adaptive), [legs] * chains, "sampling")
            run = Run.of(ended, rows, steps)
            if thin or steps == MAX_THIN or chains * draws < MIN_ESS or not run.poor.any():
                break
            steps *= 4
        return run
