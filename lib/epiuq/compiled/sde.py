"""Euler-Maruyama and Milstein paths. sympy writes one whole step; a compiled loop repeats it."""

import functools
import itertools
import math
from dataclasses import dataclass

import numpy as np
import sympy as sp

from epiuq.checks import Array, InputError, warn
from epiuq.compiled.cache import jit
from epiuq.compiled.formula import LANES, Formula, call, formula
from epiuq.compiled.normals import fill_normals, seed_streams
from epiuq.compiled.ode import Dynamics, dynamics, in_blocks
from epiuq.compiled.runge_kutta import store
from epiuq.model.system import System, jacobian

SCHEMES = ("euler", "milstein")
MAX_STEPS = 10_000_000
_MAX_DEFAULT_STEPS = 500_000


@jit
def _march(
    step: int,
    inputs: Array,
    starts: Array,
    streams: Array,
    step_at: int,
    noises: int,
    grid: Array,
    steps: Array,
    rows: Array,
    spare: Array,
    out: Array,
) -> None:
    """Cross each interval of `grid` in equal steps, and store its end at rows[interval] unless that is -1.

    From `step_at`, a block's inputs have a row for the step and a row for each Brownian increment.
    """
    for block in range(len(inputs)):
        p, x, y = inputs[block], starts[block], spare
        step_row = p[step_at:]
        for n in range(len(steps)):
            h = (grid[n + 1] - grid[n]) / max(steps[n], 1)
            for lane in range(LANES):
                step_row[lane] = h
            for k in range(steps[n]):
                for w in range(noises):
                    fill_normals(streams[block], math.sqrt(h), step_row[(w + 1) * LANES :])
                call(step, grid[n] + (k + 1e-9) * h, x, p, y)  # just past any switch at grid[n]
                x, y = y, x
            if rows[n] >= 0:
                store(x, out[rows[n]], block * LANES, LANES)


def _milstein_term(system: System, h: sp.Symbol, increments: list[sp.Symbol]) -> sp.Matrix:
    """½ Σ_vw (∂g_w/∂x) g_v (ΔW_v ΔW_w − δ_vw h), which needs no Lévy areas if the noises commute."""
    motions = range(len(increments))
    along = {
        (v, w): jacobian(system.diffusion[w], system.states) * sp.Matrix(system.diffusion[v])
        for v, w in itertools.product(motions, motions)
    }
    for v, w in itertools.combinations(motions, 2):
        if not sp.simplify(along[v, w] - along[w, v]).is_zero_matrix:
            raise InputError(
                "Milstein needs noises that commute, and this model's do not; use scheme='euler'"
            )
    terms = (term * (increments[v] * increments[w] - h * int(v == w)) / 2 for (v, w), term in along.items())
    return sum(terms, sp.zeros(len(system.states), 1))


@dataclass(frozen=True)
class Stepper:
    """One scheme for one system. Arrays are shaped as in `Dynamics`."""

    dynamics: Dynamics
    step: Formula
    noises: int

    def paths(
        self,
        times: Array,
        inputs: Array,
        dt: float,
        rng: np.random.Generator | None,
        origin: tuple[float, Array] | None = None,
    ) -> Array:
        """Paths from the initial values or from `origin`, a time and states. No `rng` means no noise."""
        start, states = origin or (0.0, self.dynamics.start(inputs))
        switches = self.dynamics.switches(0.0, (), inputs)
        shared = switches[(switches == switches[:, :1]).all(axis=1), 0]
        ends = np.union1d(times, shared[(shared > start) & (shared < times[-1])])
        grid = np.concatenate([[start], ends])
        steps = np.ceil(np.diff(grid) / dt * (1 - 1e-12)).astype(np.int64)
        rows = np.where(np.isin(ends, times), np.searchsorted(times, ends), -1)

        drawn = self.noises if rng else 0
        extra = np.zeros((1 + self.noises, inputs.shape[1]))
        p, x = in_blocks(np.concatenate([inputs, extra])), in_blocks(states)
        streams = seed_streams(rng or np.random.default_rng(0), len(p))
        values = self.dynamics.allocate(times, inputs.shape[1])
        step_at = inputs.shape[0] * LANES
        _march(
            self.step.address(LANES), p, x, streams, step_at, drawn, grid, steps, rows, x[0].copy(), values
        )
        return self.dynamics.add_outputs(values, times, inputs)

    def _fastest_rate(self, times: Array, states: Array, inputs: Array) -> float:
        """The largest |eigenvalue| of ∂f/∂x or (∂g/∂x)² at states[state, time], by differences of the step."""
        size = len(states)
        nudge = 1e-7 * (np.abs(states) + 1e-3 * np.abs(states).max() + 1e-30)
        nudged = states[:, None] + np.eye(size, size + 1)[:, :, None] * nudge[:, None]
        fastest = 0.0
        for index, unit in enumerate(np.eye(1 + self.noises)):
            moved = self.step(times, nudged, np.concatenate([inputs, unit])) - nudged
            slopes = ((moved[:, :-1] - moved[:, -1:]) / nudge).transpose(2, 0, 1)
            # A square root is infinitely steep at zero, so the noise is judged by its typical slope.
            radii = np.abs(np.linalg.eigvals(np.nan_to_num(slopes, posinf=0, neginf=0))).max(axis=1)
            fastest = max(fastest, np.median(radii) ** 2 if index else radii.max())
        return float(fastest)

    def _appraise(self, end: float, inputs: Array, dt: float) -> tuple[float, float]:
        """Without noise: Euler's error relative to each state's size, and the fastest rate on the way."""
        times = np.linspace(0, end, min(17, math.ceil(end / dt) + 1))
        coarse, fine = (self.paths(times, inputs, h, None)[:, : self.step.size] for h in (dt, dt / 2))
        sound = (np.abs(coarse) < 1e100).all(axis=(0, 1)) & (np.abs(fine) < 1e100).all(axis=(0, 1))
        if not sound.any():
            return 0.0, self._fastest_rate(times[:1], np.nan_to_num(fine[0, :, :1]), inputs[:, 0])
        coarse, fine, typical = coarse[..., sound], fine[..., sound], inputs[:, sound][:, 0]
        error = 2 * np.abs(coarse - fine).max(axis=0) / (np.abs(fine).max(axis=0) + 1e-300)
        return float(np.median(error.max(axis=0))), self._fastest_rate(times, fine[..., 0].T, typical)

    def choose_step(self, end: float, inputs: Array, dt: float | None) -> float:
        """Check the given step on a pilot block, or find one with 0.1% error in the noise-free path."""
        if end == 0:
            return dt or 1.0
        if dt is None:
            dt = min(end / 500, self.dynamics.longest_step(end))
            while dt > end / _MAX_DEFAULT_STEPS:
                error, rate = self._appraise(end, inputs, dt)
                if (excess := max(error / 1e-3, rate * dt / 0.02)) <= 1:
                    return dt
                dt /= 2 ** min(math.ceil(math.log2(excess)), 3)
        if end / dt > MAX_STEPS:
            raise InputError(f"dt = {dt:g} needs {end / dt:.3g} steps; the limit is {MAX_STEPS:,}")
        error, rate = self._appraise(end, inputs, dt)
        if error > 0.05 or rate * dt > 0.5:
            warn(
                f"dt = {dt:g} is too coarse: the noise-free path is off by about {error:.0%}, and the "
                f"fastest rate is {rate:.3g} per unit of time. Use a smaller dt."
            )
        return dt


@functools.lru_cache(maxsize=128)
def stepper(system: System, scheme: str = "euler") -> Stepper:
    h = sp.Symbol("(h)")
    increments = [sp.Symbol(f"(dW{w})") for w in range(len(system.diffusion))]
    step = sp.Matrix(system.states) + h * sp.Matrix(system.drift)
    for column, increment in zip(system.diffusion, increments):
        step += sp.Matrix(column) * increment
    if scheme == "milstein":
        step += _milstein_term(system, h, increments)
    code = formula(tuple(step), system.states, (*system.inputs, h, *increments))
    return Stepper(dynamics(system), code, len(increments))
