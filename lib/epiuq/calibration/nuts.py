"""The No-U-Turn sampler of nutpie, started at the posterior's modes and fed by the compiled likelihood."""

import functools
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import optimize

from epiuq.calibration.chains import Run, far_apart, negligible_gap
from epiuq.calibration.curve import HORIZONS
from epiuq.calibration.target import Target
from epiuq.checks import Array
from epiuq.compiled.likelihood import log_likelihood
from epiuq.compiled.priors import log_prior
from epiuq.compiled.unbounded import Supports, to_point
from epiuq.distributions import Distribution
from epiuq.parallel import run_tasks, stop_if_cancelled

_PRIOR_DRAWS = 512
_CLIMBS = 12
_TUNING_DRAWS = 300  # few, since the chains start at a mode and know its shape
_USUAL_ACCEPTANCE = 0.95  # as in rstanarm
_CAREFUL_ACCEPTANCE = 0.99
_THIN_IF_SLOW = 3
_DIFFERENCE = 1e-4
_IMPOSSIBLE = 1e3  # a cost above that of any finite log density


class _Density:
    """The log posterior of positions without bounds, and its gradient. It belongs to one thread."""

    def __init__(self, target: Target, bounds: Array) -> None:
        self.target = target
        self.workspace = target.workspace()
        self.supports = Supports.between(*bounds.T)
        self.rows = len(target.times)
        self.failures = 0
        self._by_prior = np.zeros(len(bounds))

    def point(self, position: Array) -> Array:
        to_point(self.supports, position)
        return self.supports.point.copy()

    def log_likelihood(self, point: Array) -> float:
        value = log_likelihood(*self.workspace, point, self.rows)
        if np.isnan(value) and self.target.must_repeat(self.workspace):
            self.workspace = self.target.workspace()
            return self.log_likelihood(point)
        return value

    def __call__(self, position: Array) -> tuple[float, Array]:
        supports = self.supports
        value = to_point(supports, position) + log_prior(self.target.prior, supports.point, self._by_prior)
        if value > -np.inf:
            value += self.log_likelihood(supports.point)
        if not value > -np.inf:
            self.failures += bool(np.isnan(value))
            return -np.inf, np.zeros_like(position)
        gradient = self._by_prior * supports.stretch + supports.bend
        if self.target.has_gradient:
            by_likelihood = self.workspace.problem.gradient
            # A root has no derivative at zero. A wrong gradient costs the sampler time, never its accuracy.
            return value, gradient + np.where(np.isfinite(by_likelihood), by_likelihood, 0) * supports.stretch
        for i, step in enumerate(_DIFFERENCE * np.eye(len(position))):
            above, below = (self.log_likelihood(self.point(position + sign * step)) for sign in (1, -1))
            gradient[i] += np.nan_to_num((above - below) / (2 * _DIFFERENCE), posinf=0, neginf=0)
        return value, gradient


class _Mode(NamedTuple):
    position: Array
    log_density: float


def _climb(target: Target, bounds: Array, scales: Array, task: tuple[int, Array]) -> _Mode:
    """Every other climb fits short stretches first, which leads an oscillating model into the right phase."""
    index, start = task
    density = _Density(target, bounds)

    def cost(z: Array) -> tuple[float, Array]:
        stop_if_cancelled()
        value, gradient = density(z * scales)
        if value == -np.inf:
            return _IMPOSSIBLE, gradient
        # The logarithm tames the huge misfits far from the data, and has the same minimum.
        return np.arcsinh(-value), -gradient * scales / np.hypot(1, value)

    z = density.supports.position(start) / scales
    for share in (*HORIZONS, 1) if index % 2 else (1,):
        density.rows = max(round(share * len(target.times)), 1)
        options = {"maxiter": 500 if share == 1 else 50, "ftol": 1e-11, "gtol": 0, "maxcor": 30}
        z = optimize.minimize(cost, z, jac=True, method="L-BFGS-B", options=options).x
    return _Mode(z * scales, density(z * scales)[0])


def _spread_at(density: _Density, position: Array, scales: Array) -> Array:
    """A root of the covariance by Laplace's approximation, but no wider than about the priors' `scales`."""
    steps = _DIFFERENCE * np.diag(scales)
    changes = np.array([density(position - step)[1] - density(position + step)[1] for step in steps])
    hessian = changes * scales / (2 * _DIFFERENCE)
    curvatures, axes = np.linalg.eigh(np.nan_to_num(hessian + hessian.T) / 2)
    return scales[:, None] * axes / np.sqrt(np.abs(curvatures).clip(1))


@functools.cache
def _nutpie() -> Any:
    # ArviZ, which nutpie imports, announces its next version once a day.
    warnings.filterwarnings("ignore", r"\s*ArviZ is undergoing", FutureWarning)
    import nutpie.compiled_pyfunc

    return nutpie


@dataclass(frozen=True)
class _Chain:
    """It moves in z, where the position is centre + spread z."""

    target: Target
    bounds: Array
    centre: Array
    spread: Array
    draws: int
    thin: int
    target_acceptance: float
    seed: tuple[int, int]

    def run(self) -> Run:
        density = _Density(self.target, self.bounds)
        rng = np.random.default_rng(self.seed)
        size = len(self.centre)

        def log_density(z: Array) -> tuple[float, Array]:
            value, gradient = density(self.centre + self.spread @ z)
            return value, gradient @ self.spread

        starts = [rng.standard_normal(size) / 2**halvings for halvings in range(12)]
        start = next((z for z in starts if log_density(z)[0] > -np.inf), np.zeros(size))
        trace = self._sample(log_density, start, int(rng.integers(2**32)))
        kept = slice(self.thin - 1, None, self.thin)
        positions = self.centre + trace.posterior["z"].values[0, kept] @ self.spread.T
        points = np.array([density.point(position) for position in positions])
        diverging = trace.sample_stats["diverging"].values.reshape(1, self.draws, self.thin).any(axis=2)
        return Run(
            points=points[None],
            log_likelihood=np.array([[density.log_likelihood(point) for point in points]]),
            diverging=diverging,
            thin=self.thin,
            acceptance=float(trace.sample_stats["mean_tree_accept"].mean()),
            failed=density.failures if diverging.any() else 0,  # those of the tuning do not matter
        )

    def _sample(self, log_density: Any, start: Array, seed: int) -> Any:
        nutpie = _nutpie()
        compiled = nutpie.compiled_pyfunc.from_pyfunc(
            ndim=len(start),
            make_logp_fn=lambda: log_density,
            make_expand_fn=lambda *_: lambda z: {"z": z.copy()},
            expanded_dtypes=[np.dtype(float)],
            expanded_shapes=[start.shape],
            expanded_names=["z"],
            make_initial_point_fn=lambda _: start.copy(),
        )
        sampler = nutpie.sample(
            compiled,
            draws=self.draws * self.thin,
            tune=_TUNING_DRAWS,
            chains=1,
            cores=1,
            seed=seed,
            target_accept=self.target_acceptance,
            save_warmup=False,
            progress_bar=False,
            blocking=False,
        )
        while True:
            try:
                stop_if_cancelled()
                return sampler.wait(timeout=0.5)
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
    )


def sample_nuts(
    target: Target,
    priors: Mapping[str, Distribution],
    chains: int,
    draws: int,
    thin: int | None,
    entropy: int,
    executor: Any,
) -> Run:
    """It tries again with shorter steps after divergences, and with more steps if it has not converged."""
    _nutpie()
    drawn, ranked = target.promising(priors, _PRIOR_DRAWS, entropy)
    target = target.with_gradient()
    bounds = np.array([prior.support() for prior in priors.values()], float)
    density = _Density(target, bounds)
    scales = np.ptp(np.quantile(density.supports.position(drawn), [0.16, 0.84], axis=0), axis=0) / 2
    climb = functools.partial(_climb, target, bounds, scales)
    modes = list(run_tasks(climb, list(enumerate(ranked[:_CLIMBS])), executor, "finding the posterior"))
    modes.sort(key=lambda mode: -mode.log_density)
    lowest = modes[0].log_density - negligible_gap(len(priors))
    good = np.array([mode.position for mode in modes if mode.log_density >= lowest])
    centres = good[far_apart(good / scales, chains)]
    spreads = [_spread_at(density, centre, scales) for centre in centres]

    def sample(acceptance: float, thin: int) -> Run:
        shared = functools.partial(
            _Chain, target, bounds, draws=draws, thin=thin, target_acceptance=acceptance
        )
        tasks = [shared(centres[i], spreads[i], seed=(i + 1, entropy)) for i in range(chains)]
        return _joined(list(run_tasks(_Chain.run, tasks, executor, "sampling")))

    acceptance = _USUAL_ACCEPTANCE
    run = sample(acceptance, thin or 1)
    if run.diverging.any():
        acceptance = _CAREFUL_ACCEPTANCE
        run = sample(acceptance, thin or 1)
    if thin is None and run.needs_more_steps and not run.diverging.any():
        run = sample(acceptance, _THIN_IF_SLOW)
    return run
