"""From starting points to converged Metropolis chains: learn the proposal in a burn-in, freeze it, and sample."""

import math
from collections.abc import Callable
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
_BURN_IN_DRAWS = 600
_BURN_IN_ROUNDS = 8
_BURN_IN_R_HAT = 1.05
_SCALING_DRAWS = 100
_ATTEMPTS = 3  # at sampling, each thinned four times as much as the one before

# From the target and the latest points[chain, draw, unknown] to the target of the next round.
BetweenRounds = Callable[[Target, Array], Target]


class Effort(NamedTuple):
    """How hard a random walk works, and with what proposals."""

    target_acceptance: float = TARGET_ACCEPTANCE
    goal_ess: float = 3000
    scaling_steps: int = 1000  # for each unknown
    # Independence proposals can cross the posterior in one step, where a random walk needs dozens. They are
    # mixed in for as long as this fraction of them is accepted, which fails on a posterior that is far from normal.
    least_independent_acceptance: float = 0.1
    is_diagonal: bool = False  # whether the kept draws step in each unknown independently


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
        for doublings in range(_BURN_IN_ROUNDS):
            self._prepare_round(points)
            stage = self._stage(
                _BURN_IN_DRAWS, max(1, size // 2) * 2**doublings, Adapting.SCALE_AND_COVARIANCE
            )
            weight = 10.0 * size * 2**doublings
            chains = fitted_chains(self._target, points, weight, self._effort.target_acceptance)
            ended, trace = self._rounds.run(
                self._target, chains, [[stage]] * count, f"burn-in, round {doublings + 1}"
            )
            if doublings:  # the first round's proposal is only a guess
                self._judge_independence(ended, stage)
            mean_log_density = trace.log_density[:, _BURN_IN_DRAWS // 2 :].mean(axis=1)
            is_lagging = mean_log_density < mean_log_density.max() - negligible_log_density(size)
            judged = trace.points[:, _BURN_IN_DRAWS // 6 :]
            diagnostics = diagnose(judged)
            ess = max(diagnostics.least_ess, 1.0)
            points = trace.points[np.where(is_lagging, mean_log_density.argmax(), np.arange(count))]
            agree = not is_lagging.any() and diagnostics.r_hat.max() < _BURN_IN_R_HAT
            if doublings and agree and ess > count * (25 + 2 * size):
                break
        return points, count * judged.shape[1] * stage.thin / ess

    def _keep_draws(self, points: Array, thin: int) -> Run:
        """Adapt the scale once more, and then freeze the proposal, so that the draws are an exact Metropolis chain."""
        self._prepare_round(points)
        effort = self._effort
        chains, draws = self._request.chains, self._request.draws
        scaling_thin = effort.scaling_steps * self._target.size // _SCALING_DRAWS
        plan = [
            self._stage(_SCALING_DRAWS, scaling_thin, Adapting.SCALE),
            self._stage(draws, thin, Adapting.NOTHING),
        ]
        walkers = fitted_chains(self._target, points, 100.0, effort.target_acceptance, effort.is_diagonal)
        ended, trace = self._rounds.run(self._target, walkers, [plan] * chains, "sampling")
        tuning = np.concatenate([chain.tuning for chain in ended])
        return Run(
            points=trace.points,
            log_likelihood=trace.log_likelihood,
            diverging=np.zeros((chains, draws), bool),
            thin=thin,
            acceptance=float(tuning["accepted"].sum() / (chains * draws * thin)),
            failed=int(tuning["failed"].sum()),
        )

    def sample(self, starts: Array) -> Sampled:
        """Go on from the ends of starts[chain, draw, unknown], whose spread gives the first proposal."""
        request = self._request
        points, autocorrelation_time = self._burn_in(starts)
        ess_per_draw = np.clip(self._effort.goal_ess / (request.chains * request.draws), 1 / 8, 2)
        thin = request.thin or min(math.ceil(autocorrelation_time * ess_per_draw), MAX_THIN)
        for _ in range(_ATTEMPTS):
            run = self._keep_draws(points, thin)
            if request.thin or thin == MAX_THIN or not run.needs_more_steps:
                break
            points = run.points
            thin = min(4 * thin, MAX_THIN)
        return Sampled(run, self._target.likelihood)
