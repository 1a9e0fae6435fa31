"""The step of an Itô scheme, chosen and checked by the weak error of the mean and standard deviation.

A pilot follows the same noise in steps of dt and dt/2. As in Richardson extrapolation, the difference between
the two estimates the error.
"""

import functools
import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from epiuq.checks import Array, InputError, warn
from epiuq.engine.codegen.formula import jacobian_at
from epiuq.engine.sde.paths import Stepper, stepper
from epiuq.model.switches import fractional_powers
from epiuq.model.system import System

MAX_STEPS = 10_000_000
PILOT_PATHS = 512  # paths that choose a step
_CHECKING = 64  # paths that check a given one
_MAX_CHOSEN_STEPS = 500_000
_ABSURD_STEPS = 1e100  # beyond this, even counting the steps may overflow
_FIRST_STEPS = 64
_CHECKPOINTS = 16
_STABLE = 0.5  # the most that the fastest rate times dt may be
_FINEST = 1e-4  # no error below this fraction of a mean is pursued
_COARSE = 0.05  # a given dt whose errors pass this fraction of a mean, or twice it of an sd, gets a warning
_BLOWN_UP = 1e100


class Discretisation(NamedTuple):
    stepper: Stepper
    dt: float


class _Errors(NamedTuple):
    """Each is shaped (time, state). The errors are those that the pilot's own scatter cannot explain."""

    mean: Array
    std: Array
    size: Array
    sd: Array
    fastest_rate: float


def _significant_part(differences: Array) -> Array:
    """Return the part of a mean difference that is beyond two standard errors."""
    sampling_error = 2 * differences.std(axis=2) / math.sqrt(differences.shape[2])
    return (np.abs(differences.mean(axis=2)) - sampling_error).clip(0)


def _with_floor(sizes: Array) -> Array:
    """Raise each size to 1% of its peak. What has all but vanished needs no relative accuracy."""
    return np.maximum(sizes, 0.01 * sizes.max(axis=0)) + 1e-300


@dataclass(frozen=True)
class _Pilot:
    stepper: Stepper
    inputs: Array
    times: Array

    @functools.cached_property
    def fastest_path(self) -> int:
        """The path whose Jacobian is largest at the start, which is the first to make a step unstable."""
        matrices = jacobian_at(
            self.stepper.system, 0.0, self.stepper.compiled.start(self.inputs), self.inputs
        )
        return int(np.abs(matrices).sum(axis=(1, 2), where=np.isfinite(matrices)).argmax())

    def fastest_rate(self, times: Array, states: Array) -> float:
        """Return the spectral radius of ∂f/∂x along that path, given as states[state, time]."""
        system = self.stepper.system
        matrices = jacobian_at(system, times, states, self.inputs[:, self.fastest_path])
        radii = np.abs(np.linalg.eigvals(np.where(np.isfinite(matrices), matrices, 0))).max(axis=1)
        # A root is infinitely steep at zero, which no step resolves, so there the typical rate counts.
        return float(np.median(radii) if fractional_powers(system.drift, system.states) else radii.max())

    def errors(self, dt: float) -> _Errors | None:
        """Estimate the errors of the step dt, or return None if no path survives."""
        times = np.union1d(self.times, np.linspace(0, self.times[-1], 1 + min(_CHECKPOINTS, self.steps(dt))))
        size = self.stepper.compiled.size
        coarse = self.stepper.raw_paths(times, self.inputs, dt, np.random.default_rng(0), split=1)[:, :size]
        fine = self.stepper.raw_paths(times, self.inputs, dt, np.random.default_rng(0), split=2)[:, :size]
        finite = (np.maximum(np.abs(coarse), np.abs(fine)) < _BLOWN_UP).all(axis=(0, 1))
        if finite.sum() < 2:
            return None
        fastest = np.where(np.abs(fine[..., self.fastest_path]) < _BLOWN_UP, fine[..., self.fastest_path], 0)
        coarse = coarse[..., finite]
        fine = fine[..., finite]
        # What is cut off at zero is a bias that can be read directly, where the pilot's scatter would hide it.
        bounded = self.stepper.bounded
        overshoot = np.zeros(coarse.shape[:2])
        below = [-paths[:, bounded].clip(max=0).mean(axis=2) for paths in (coarse, fine)]
        overshoot[:, bounded] = 2 * (below[0] - below[1])
        for paths in (coarse, fine):
            paths[:, bounded] = paths[:, bounded].clip(0)
        sd = _with_floor(fine.std(axis=2)) + 1e-10 * np.abs(fine).mean(axis=2)
        squares = [(paths - paths.mean(axis=2, keepdims=True)) ** 2 for paths in (coarse, fine)]
        # Halving the step removes at least half of the error.
        return _Errors(
            mean=np.maximum(2 * _significant_part(coarse - fine), overshoot),
            std=_significant_part(squares[0] - squares[1]) / sd,
            size=_with_floor(np.abs(fine).mean(axis=2)),
            sd=sd,
            fastest_rate=self.fastest_rate(times, fastest.T),
        )

    def steps(self, dt: float) -> int:
        return math.ceil(self.times[-1] / dt)

    def rate_at_start(self) -> float:
        return self.fastest_rate(
            np.zeros(1), self.stepper.compiled.start(self.inputs[:, [self.fastest_path]])
        )

    def refine(self, samples: int) -> tuple[float, bool]:
        """Find a step whose errors are under half the standard errors of `samples` paths, and say if it was found."""
        end = self.times[-1]
        system = self.stepper.system
        is_first_order = self.stepper.scheme != "heun" or bool(
            fractional_powers(system.noise_terms, system.states)
        )
        # The pilot cannot tell a small error from chance, so schemes of order one start from shorter steps.
        dt = end / (_FIRST_STEPS * (8 if is_first_order else 1))
        dt /= 2 ** math.ceil(math.log2(max(self.rate_at_start() * dt / _STABLE, 1)))
        fraction = max(0.5 / math.sqrt(samples), 10 * _FINEST)
        failures = 0
        while self.steps(dt) < _MAX_CHOSEN_STEPS:
            if (errors := self.errors(dt)) is None:
                failures += 1
                if failures == 3:
                    return dt, True  # the model itself blows up, which the result reports
                dt /= 8
                continue
            excess = max(
                (errors.mean / np.maximum(fraction * errors.sd, _FINEST * errors.size)).max(),
                (errors.std / np.maximum(fraction * errors.sd, _FINEST**2 * errors.size)).max(),
                errors.fastest_rate * dt / _STABLE,
            )
            if excess <= 1:
                return dt, True
            dt /= 2 ** min(math.ceil(math.log2(excess) / (1 if is_first_order else 2)), 3)
        return end / _MAX_CHOSEN_STEPS, False

    def check(self, dt: float) -> None:
        """Warn if a step that the user gave is too coarse."""
        errors = self.errors(dt)
        rate = errors.fastest_rate if errors else self.rate_at_start()
        in_mean = (errors.mean / np.maximum(errors.size, errors.sd).max(axis=0)).max() if errors else 0
        in_std = (errors.std / errors.sd.max(axis=0)).max() if errors else 0
        if in_mean > _COARSE or in_std > 2 * _COARSE or rate * dt > _STABLE:
            warn(
                f"dt = {dt:g} is too coarse: means are off by about {in_mean:.0%} and standard deviations by "
                f"{in_std:.0%}, and the fastest rate is {rate:.3g} per unit of time. Use a smaller dt."
            )


def check_step_count(end: float, dt: float) -> None:
    """Refuse a step with which a run would not end."""
    if end / dt > MAX_STEPS:
        raise InputError(f"dt = {dt:g} needs {end / dt:.3g} steps; the limit is {MAX_STEPS:,}")


def choose_discretisation(
    system: System, times: Array, inputs: Array, samples: int, scheme: str | None, dt: float | None
) -> Discretisation:
    """Check the given step or find one, on `PILOT_PATHS` samples of `inputs`. A given step defaults to Euler's."""
    solver = stepper(system, scheme or ("heun" if dt is None else "euler"))
    if times[-1] == 0:
        return Discretisation(solver, dt or 1.0)
    if times[-1] > _ABSURD_STEPS * min(dt or 1.0, 1.0):
        raise InputError(
            f"the time {times[-1]:g} is too late to reach in steps; the limit is {MAX_STEPS:,} steps"
        )
    checkpoints = np.unique(np.append(times[:: math.ceil(len(times) / _CHECKPOINTS)], times[-1]))
    if dt is None:
        dt, found = _Pilot(solver, inputs, checkpoints).refine(samples)
        if found:
            return Discretisation(solver, dt)
    check_step_count(times[-1], dt)
    _Pilot(solver, inputs[:, :_CHECKING], checkpoints).check(dt)
    return Discretisation(solver, dt)
