"""From starting points to converged Metropolis chains: learn the proposal in a burn-in, freeze it, and sample."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from epiuq.calibration.samplers.diagnostics import Run, Sampled, diagnose, negligible_log_density
from epiuq.calibration.samplers.exploration import TARGET_ACCEPTANCE
from epiuq.calibration.samplers.metropolis import Adapting, Chain
from epiuq.calibration.samplers.proposals import fitted_chains
from epiuq.calibration.samplers.rounds import Rounds, Stage
from epiuq.calibration.samplers.target import Request, Target
from epiuq.checks import Array

MAX_THIN = 200
_BURN_IN_ROUNDS = 8
_BURN_IN_R_HAT = 1.05
_SCALING_DRAWS = 100
_ATTEMPTS = 3  # at sampling, each thinned four times as much as the one before
_EXTENSIONS = 3  # of costly chains, each of which doubles their length

# From the target and the latest points[chain, draw, unknown] to the target of the next round.
BetweenRounds = Callable[[Target, Array], Target]


class Effort(NamedTuple):
    """How hard a random walk works, and with what proposals."""

    target_acceptance: float = TARGET_ACCEPTANCE
    goal_ess: float = 3000
    burn_in_draws: int = 600  # in each round
    scaling_steps: int = 1000  # for each unknown
    # Independence proposals can cross the posterior in one step, where a random walk needs dozens. They are
    # mixed in for as long as this fraction of them is accepted, which fails on a posterior that is far from normal.
    least_independent_acceptance: float = 0.1
    is_diagonal: bool = False  # whether the kept draws step in each unknown independently
    is_costly: bool = False  # whether steps are too dear to be spent on a long burn-in, or to be thrown away


def _joined(first: Run, second: Run) -> Run:
    """Put two stretches of the same chains end to end, and keep every second draw."""
    return replace(
        first,
        points=np.concatenate([first.points, second.points], axis=1)[:, 1::2],
        log_likelihood=np.concatenate([first.log_likelihood, second.log_likelihood], axis=1)[:, 1::2],
        thin=2 * first.thin,
        acceptance=(first.acceptance + second.acceptance) / 2,
        failed=first.failed + second.failed,
    )


class RandomWalk:
    """Adaptive Metropolis chains on one posterior."""

    def __init__(
        self, target: Target, request: Request, effort: Effort, between_rounds: BetweenRounds | None = None
    ) -> None:
        self._target = target
        self._request = request
        self._effort = effort
        self._between_rounds = between_rounds
        self._mixes_in_independence = not effort.is_diagonal
        self._rounds = Rounds(request.streams.branch("random walk"), request.executor)

    def _prepare_round(self, points: Array) -> None:
        if self._between_rounds:
            self._target = self._between_rounds(self._target, points)

    def _stage(self, draws: int, thin: int, adapting: Adapting) -> Stage:
        return Stage(
            draws, thin, self._target.rows, adapting, mixes_in_independence=self._mixes_in_independence
        )

    def _judge_independence(self, chains: list[Chain], stage: Stage) -> None:
        accepted = min(chain.tuning["accepted_independent"].item() for chain in chains)
        if accepted < self._effort.least_independent_acceptance * stage.draws * stage.thin / 2:
            self._mixes_in_independence = False

    def _burn_in(self, points: Array) -> tuple[Array, float]:
        """Adapt in rounds of doubling length. Return the last draws, and the steps per independent draw."""
        count = len(points)
        size = self._target.size
        draws = self._effort.burn_in_draws
        spent = 0
        for doublings in range(_BURN_IN_ROUNDS):
            self._prepare_round(points)
            stage = self._stage(draws, max(1, size // 2) * 2**doublings, Adapting.SCALE_AND_COVARIANCE)
            weight = 10.0 * size * 2**doublings
            chains = fitted_chains(self._target, points, weight, self._effort.target_acceptance)
            ended, trace = self._rounds.run(
                self._target, chains, [[stage]] * count, f"burn-in, round {doublings + 1}"
            )
            if doublings:  # the first round's proposal is only a guess
                self._judge_independence(ended, stage)
            mean_log_density = trace.log_density[:, draws // 2 :].mean(axis=1)
            is_lagging = mean_log_density < mean_log_density.max() - negligible_log_density(size)
            judged = trace.points[:, draws // 6 :]
            diagnostics = diagnose(judged)
            ess = max(diagnostics.least_ess, 1.0)
            points = trace.points[np.where(is_lagging, mean_log_density.argmax(), np.arange(count))]
            agree = not is_lagging.any() and diagnostics.r_hat.max() < _BURN_IN_R_HAT
            autocorrelation_time = count * judged.shape[1] * stage.thin / ess
            if doublings and agree and ess > count * (25 + 2 * size):
                break
            spent += draws * stage.thin
            if self._is_burn_in_too_long(spent, autocorrelation_time) and not is_lagging.any():
                break
        return points, autocorrelation_time

    def _thin(self, autocorrelation_time: float) -> int:
        request = self._request
        ess_per_draw = np.clip(self._effort.goal_ess / (request.chains * request.draws), 1 / 8, 2)
        return request.thin or min(math.ceil(autocorrelation_time * ess_per_draw), MAX_THIN)

    def _is_burn_in_too_long(self, spent: int, autocorrelation_time: float) -> bool:
        """Tell whether another round would take a costly burn-in beyond half the length of the kept chains."""
        return self._effort.is_costly and 4 * spent > self._request.draws * self._thin(autocorrelation_time)

    def _keep_draws(self, points: Array, thin: int) -> tuple[list[Chain], Run]:
        """Adapt the scale once more, and then freeze the proposal, so that the draws are an exact Metropolis chain."""
        self._prepare_round(points)
        effort = self._effort
        scaling_thin = max(1, effort.scaling_steps * self._target.size // _SCALING_DRAWS)
        walkers = fitted_chains(self._target, points, 100.0, effort.target_acceptance, effort.is_diagonal)
        return self._go_on(walkers, thin, [self._stage(_SCALING_DRAWS, scaling_thin, Adapting.SCALE)])

    def _go_on(self, walkers: list[Chain], thin: int, first: list[Stage]) -> tuple[list[Chain], Run]:
        """Take the chains through some first stages, and then keep their draws."""
        plan = [*first, self._stage(self._request.draws, thin, Adapting.NOTHING)]
        ended, trace = self._rounds.run(self._target, walkers, [plan] * len(walkers), "sampling")
        tuning = np.concatenate([chain.tuning for chain in ended])
        return ended, Run(
            points=trace.points,
            log_likelihood=trace.log_likelihood,
            diverging=np.zeros(trace.log_likelihood.shape, bool),
            thin=thin,
            acceptance=float(tuning["accepted"].sum() / (trace.log_likelihood.size * thin)),
            failed=int(tuning["failed"].sum()),
        )

    def _can_go_on(self, run: Run) -> bool:
        return not self._request.thin and run.thin < MAX_THIN and run.needs_more_steps

    def sample(self, starts: Array) -> Sampled:
        """Go on from the ends of starts[chain, draw, unknown], whose spread gives the first proposal."""
        points, autocorrelation_time = self._burn_in(starts)
        chains, run = self._keep_draws(points, self._thin(autocorrelation_time))
        for _ in range(_EXTENSIONS if self._effort.is_costly else _ATTEMPTS - 1):
            if not self._can_go_on(run):
                break
            if self._effort.is_costly:
                chains, later = self._go_on(chains, run.thin, [])
                run = _joined(run, later)
            else:
                chains, run = self._keep_draws(run.points, min(4 * run.thin, MAX_THIN))
        return Sampled(run, self._target.likelihood)
