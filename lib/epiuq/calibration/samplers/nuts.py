"""The No-U-Turn sampler (Hoffman and Gelman, 2014) of nutpie, fed by the compiled likelihood.

Each chain starts near a mode, in coordinates that the Laplace approximation there has whitened. If a pilot
run shows that it still needs long trajectories, the posterior is curved. A transport map is then fitted to
the pilot's draws, and the chains go on in its coordinates.
"""

import functools
import itertools
import warnings
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from epiuq.calibration.likelihoods.interface import Differentiable, require
from epiuq.calibration.optimisers.lbfgs import WithGradient
from epiuq.calibration.optimisers.surface import LogDensity
from epiuq.calibration.samplers.diagnostics import Run, Sampled, negligible_log_density
from epiuq.calibration.samplers.modes import find_modes
from epiuq.calibration.samplers.target import Request, Target
from epiuq.calibration.samplers.transport import TransportMap, pull_back, push_forward
from epiuq.checks import Array
from epiuq.parallel import progress_reporter, run_tasks, stop_if_cancelled
from epiuq.streams import Streams

_WARM_UP_DRAWS = 150  # few, since the chains start at a mode and know its shape
_LEAST_WARM_UP = 50
_PILOT_DRAWS = 150
_MOST_PILOTS = 3
_SHORT_TRAJECTORY = 40  # leapfrog steps; a map would gain little on fewer
_TRIAL_DRAWS = 250  # with fewer than these, a run is a quick trial that is neither prepared nor repeated
_PILOT_DEPTH = 7  # of the tree, which has at most 2^depth leapfrog steps
_FULL_DEPTH = 10
_USUAL_ACCEPTANCE = 0.95  # as in rstanarm
_CAREFUL_ACCEPTANCE = 0.99
_THIN_IF_SLOW = 3
_RARE_DIVERGENCES = 0.01  # of the draws; with more, a longer run would not mend the chains
_STATISTICS = {  # ArviZ's names, and nutpie's
    "energy": "energy",
    "lp": "logp",
    "tree_depth": "depth",
    "n_steps": "n_steps",
    "step_size": "step_size",
    "acceptance_rate": "mean_tree_accept",
}


@functools.cache
def _nutpie() -> Any:
    # ArviZ, which nutpie imports, announces its next version once a day. Only a filter can silence an import,
    # and this one lasts no longer than the import does.
    with warnings.catch_warnings(action="ignore", category=FutureWarning):
        import nutpie.compiled_pyfunc

    return nutpie


class _Settings(NamedTuple):
    draws: int
    thin: int = 1
    target_acceptance: float = _USUAL_ACCEPTANCE
    max_depth: int = _FULL_DEPTH


@dataclass(frozen=True)
class _Chain:
    """One chain. It moves in z, which `transport` maps to a position, and starts near `start`."""

    target: Target
    transport: TransportMap
    start: Array
    settings: _Settings
    streams: Streams

    def run(self) -> Run:
        density = LogDensity(self.target)
        rng = self.streams.generator("chain")
        size = len(self.start)
        work = self.transport.work_array()
        draws, thin, *_ = self.settings

        position = np.empty(size)

        def point_of(z: Array) -> Array:
            push_forward(self.transport, np.array(z), work, position)
            return density.transform.constrained(position)

        def log_density(given: Array) -> tuple[float, Array]:
            z = np.array(given)
            log_jacobian = push_forward(self.transport, z, work, position)
            value, gradient = density(position)
            by_z = np.zeros(size)
            if not value > -np.inf:
                return -np.inf, by_z
            pull_back(self.transport, z, gradient, work, by_z)
            return value + log_jacobian, by_z

        centre = self.transport.inverse(self.start)
        starts = [centre + rng.standard_normal(size) / 2**halvings for halvings in range(1, 13)]
        highest = log_density(centre)[0]
        start = next(
            (z for z in starts if log_density(z)[0] > highest - negligible_log_density(size)), centre
        )
        trace = self._sample(log_density, start, int(rng.integers(2**32)))
        kept = slice(thin - 1, None, thin)
        points = np.array([point_of(z) for z in trace.posterior["z"].values[0, kept]])
        diverging = trace.sample_stats["diverging"].values.reshape(1, draws, thin).any(axis=2)
        return Run(
            points=points[None],
            log_likelihood=self.target.differentiable(points)[None],
            diverging=diverging,
            thin=thin,
            acceptance=float(trace.sample_stats["mean_tree_accept"].mean()),
            failed=density.failures if diverging.any() else 0,  # those of the warm-up do not matter
            statistics={
                ours: trace.sample_stats[theirs].values[:, kept] for ours, theirs in _STATISTICS.items()
            },
        )

    def _sample(self, log_density: WithGradient, start: Array, seed: int) -> Any:
        nutpie = _nutpie()
        report = progress_reporter()
        done = itertools.count(1)
        draws = self.settings.draws * self.settings.thin
        warm_up = min(_WARM_UP_DRAWS, max(draws, _LEAST_WARM_UP))

        def record(z: Array) -> dict[str, Array]:
            report(next(done) / (warm_up + draws))
            return {"z": z.copy()}

        compiled = nutpie.compiled_pyfunc.from_pyfunc(
            ndim=len(start),
            make_logp_fn=lambda: log_density,
            make_expand_fn=lambda *_: record,
            expanded_dtypes=[np.dtype(float)],
            expanded_shapes=[start.shape],
            expanded_names=["z"],
            make_initial_point_fn=lambda _: start.copy(),
        )
        sampler = nutpie.sample(
            compiled,
            draws=draws,
            tune=warm_up,
            chains=1,
            cores=1,
            seed=seed,
            target_accept=self.settings.target_acceptance,
            maxdepth=self.settings.max_depth,
            save_warmup=False,
            progress_bar=False,
            blocking=False,
        )
        while True:
            try:
                stop_if_cancelled()
                return sampler.wait(timeout=0.1)
            except TimeoutError:
                continue
            except BaseException:
                sampler.cancel()
                raise


def _joined(runs: list[Run]) -> Run:
    return Run(
        points=np.concatenate([run.points for run in runs]),
        log_likelihood=np.concatenate([run.log_likelihood for run in runs]),
        diverging=np.concatenate([run.diverging for run in runs]),
        thin=runs[0].thin,
        acceptance=float(np.mean([run.acceptance for run in runs])),
        failed=sum(run.failed for run in runs),
        statistics={name: np.concatenate([run.statistics[name] for run in runs]) for name in _STATISTICS},
    )


class _Sampler:
    """All chains, each with its transport map and its latest position."""

    def __init__(self, target: Target, request: Request) -> None:
        self.target = target
        self.request = request
        self.rounds = 0
        modes = find_modes(target, request.chains, request.executor)
        self.maps = [TransportMap.affine(mode.position, mode.factor) for mode in modes]
        self.starts = [mode.position for mode in modes]

    def sample(self, settings: _Settings, label: str) -> Run:
        self.rounds += 1
        streams = self.request.streams.branch(self.rounds)
        chains = [
            _Chain(self.target, transport, start, settings, streams.branch(number))
            for number, (transport, start) in enumerate(zip(self.maps, self.starts))
        ]
        return _joined(list(run_tasks(_Chain.run, chains, self.request.executor, label)))

    def straighten(self, runs: list[Run]) -> None:
        """Fit a map to the draws so far, one for each mode, and go on from the chains' last positions."""
        positions = self.target.transform().unconstrain(np.concatenate([run.points for run in runs], axis=1))
        self.starts = list(positions[:, -1])
        for group in runs[-1].separate_groups:
            draws = positions[group].reshape(-1, positions.shape[2])
            # A chain that was stuck has too few distinct draws to fit anything to.
            if len(np.unique(draws, axis=0)) > 5 * draws.shape[1] + _LEAST_WARM_UP:
                transport = TransportMap.fitted(draws)
                self.maps = [transport if chain in group else old for chain, old in enumerate(self.maps)]


def sample_nuts(target: Target, request: Request) -> Sampled:
    """Sample a likelihood that has a gradient."""
    require(target.likelihood, Differentiable, "NUTS", "use the default sampler")
    _nutpie()
    return Sampled(_run(_Sampler(target, request), request.draws, request.thin), target.likelihood)


def _run(sampler: _Sampler, draws: int, thin: int | None) -> Run:
    """Sample, and once more with shorter steps after divergences, or with more steps if it is too slow."""
    settings = _Settings(draws, thin or 1)
    if draws < _TRIAL_DRAWS:
        return sampler.sample(settings._replace(max_depth=_PILOT_DEPTH), "warming up and sampling")
    runs: list[Run] = []
    for number in range(1, _MOST_PILOTS + 1):
        runs.append(sampler.sample(_Settings(_PILOT_DRAWS, max_depth=_PILOT_DEPTH), f"pilot run {number}"))
        is_easy = runs[-1].statistics["n_steps"].mean() < _SHORT_TRAJECTORY and not runs[-1].diverging.any()
        if not is_easy or number > 1:
            sampler.straighten(runs)
        if is_easy:
            break
    run = sampler.sample(settings, "warming up and sampling")
    if len(run.separate_groups) > 1:
        return run
    if run.diverging.any():
        runs.append(run)
        sampler.straighten(runs)
        settings = settings._replace(target_acceptance=_CAREFUL_ACCEPTANCE)
        run = sampler.sample(settings, "sampling again, in shorter steps")
    if thin is None and run.needs_more_steps and run.diverging.mean() < _RARE_DIVERGENCES:
        sampler.straighten([*runs, run])
        run = sampler.sample(settings._replace(thin=_THIN_IF_SLOW), "sampling again, for longer")
    return run
