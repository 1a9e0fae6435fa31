"""Where a random walk starts: many short chains from prior draws, of which the best go on.

Unlike an optimiser, a chain steps over the small local maxima of an oscillating model.
"""

import numpy as np

from epiuq.calibration.optimisers.multistart import leading_rows
from epiuq.calibration.optimisers.transforms import Transform
from epiuq.calibration.samplers.diagnostics import most_dispersed, negligible_log_density
from epiuq.calibration.samplers.metropolis import Chain, new_chain
from epiuq.calibration.samplers.rounds import Rounds, Stage
from epiuq.calibration.samplers.target import Request, Target
from epiuq.checks import Array

TARGET_ACCEPTANCE = 0.25
FINDING = "finding the posterior"
_FIRST_STAGES = 4
_LEADERS_STAGES = 6


def on_log_scale(target: Target, points: Array) -> Array:
    """Take log(x − lower bound) of each unknown that has a lower bound."""
    return Transform.between(target.supports[:, 0]).unconstrain(points)


def explorers(target: Target, starts: Array, target_acceptance: float) -> list[Chain]:
    """Start a chain at each point, with steps of a tenth of the priors' interquartile ranges."""
    quartiles = np.quantile(on_log_scale(target, target.scattered), [0.25, 0.75], axis=0)
    covariance = np.diag((np.ptp(quartiles, axis=0) / 10) ** 2)
    weight = 5.0 * target.size
    return [
        new_chain(point, target.supports[:, 0], covariance, weight, target_acceptance) for point in starts
    ]


def explore(target: Target, request: Request) -> Array:
    """Return points[chain, draw, unknown] of the chains that are to go on."""
    size = target.size
    rounds = Rounds(request.streams.branch("exploration"), request.executor)
    stage = Stage(draws=20, thin=3 * size + size**2 // 4, rows=target.rows, memory=10.0 * size + 2 * size**2)
    plain = [stage] * _FIRST_STAGES
    led = [stage._replace(rows=rows) for rows in leading_rows(target.rows, unknowns=2)]
    led += plain[len(led) :]
    starts = target.ranked(target.scattered)[: 8 + 4 * size]
    plans = [led if index % 2 else plain for index in range(len(starts))]
    chains, trace = rounds.run(target, explorers(target, starts, TARGET_ACCEPTANCE), plans, FINDING)

    ranking = np.argsort(-trace.log_density[:, -1], kind="stable")
    leaders = [chains[index] for index in ranking[: max(len(starts) // 3, 2)]]
    _, trace = rounds.run(target, leaders, [[stage] * _LEADERS_STAGES] * len(leaders), FINDING)

    mean_log_density = trace.log_density.mean(axis=1)
    count = max(1, (mean_log_density > mean_log_density.max() - negligible_log_density(size)).sum())
    points = trace.points[np.argsort(-mean_log_density, kind="stable")[:count]]
    positions = on_log_scale(target, points)
    sds = positions.std(axis=1).mean(axis=0) + np.finfo(float).tiny ** 0.25
    return points[most_dispersed(positions[:, -1] / sds, request.chains)]
