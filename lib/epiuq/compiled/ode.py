"""Solving a system for many samples at once."""

import functools
from dataclasses import dataclass
from typing import Any

import numpy as np

from epiuq.checks import Array
from epiuq.compiled import stiff
from epiuq.compiled.cache import jit
from epiuq.compiled.formula import LANES, Formula, call, formula
from epiuq.compiled.runge_kutta import WORK_ROWS, integrate_blocks
from epiuq.model.algebra import switch_times
from epiuq.model.system import System


def in_blocks(rows: Array, lanes: int = LANES) -> Array:
    """(row, sample) to (block, row * lanes); copies of the last sample fill the last block."""
    blocks = -(-rows.shape[1] // lanes)
    if spare := blocks * lanes - rows.shape[1]:
        rows = np.concatenate([rows, np.repeat(rows[:, -1:], spare, axis=1)], axis=1)
    return rows.reshape(len(rows), blocks, lanes).swapaxes(0, 1).copy().reshape(blocks, len(rows) * lanes)


@jit
def evaluate_block(address: int, t: float, x: Array, p: Array, out: Array) -> None:
    call(address, t, x, p, out)


def absolute_tolerance(starts: Array, rtol: float) -> float:
    """Far below the smallest initial value, so that one case in millions is still followed."""
    sizes = np.abs(starts[np.isfinite(starts) & (starts != 0)])
    return float(rtol * max(1e-6 * sizes.min(), 1e-10 * sizes.max()) if sizes.size else rtol * 1e-6)


@dataclass(frozen=True)
class Dynamics:
    """A system's formulas. Arrays of inputs are (input, sample), results (time, variable, sample)."""

    drift: Formula
    initial: Formula
    switches: Formula
    outputs: Formula
    depends_on_time: bool
    switches_known: bool

    def start(self, inputs: Array) -> Array:
        return self.initial(0.0, (), inputs)

    def longest_step(self, span: float) -> float:
        """Error control cannot see a pulse that falls between its stages, so forcing limits the step."""
        return span / 1000 if not self.switches_known else span / 100 if self.depends_on_time else np.inf

    def allocate(self, times: Array, samples: int, lanes: int = LANES) -> Array:
        return np.empty((len(times), self.drift.size + self.outputs.size, -(-samples // lanes) * lanes))

    def add_outputs(self, values: Array, times: Array, inputs: Array) -> Array:
        """Drop the padding, and fill the rows after the states."""
        values = values[:, :, : inputs.shape[1]]
        if self.outputs.size:
            states = values[:, : self.drift.size].swapaxes(0, 1)
            values[:, self.drift.size :] = self.outputs(times[:, None], states, inputs).swapaxes(0, 1)
        return values

    def solve(self, times: Array, inputs: Array, rtol: float, lanes: int = LANES) -> Array:
        """Samples that fail are NaN from then on."""
        starts = self.start(inputs)
        grid = np.concatenate([[0.0], times])
        control = (rtol, absolute_tolerance(starts, rtol), float(self.longest_step(grid[-1])))
        p, x, switches = (in_blocks(rows, lanes) for rows in (inputs, starts, self.switches(0.0, (), inputs)))
        values, finished = self.allocate(times, inputs.shape[1], lanes), np.zeros(len(p), bool)
        work = np.zeros((WORK_ROWS, x.shape[1]))
        integrate_blocks(self.drift.address(lanes), p, x, switches, grid, control, work, values, finished)
        for block in np.flatnonzero(~finished):
            solved = self._solve_stiff(grid, p[block], x[block], switches[block], control, lanes)
            values[:, : self.drift.size, block * lanes : (block + 1) * lanes] = solved
        return self.add_outputs(values, times, inputs)

    def _solve_stiff(
        self,
        grid: Array,
        p: Array,
        x: Array,
        switches: Array,
        control: tuple[float, float, float],
        lanes: int,
    ) -> Array:
        """LSODA on a whole block. Ordered by sample, its Jacobian is a narrow band."""
        size, address, slope = self.drift.size, self.drift.address(lanes), np.empty(x.size)

        def rate(t: float, by_sample: Array) -> Array:
            evaluate_block(address, t, by_sample.reshape(lanes, size).T.flatten(), p, slope)
            return slope.reshape(size, lanes).T.flatten()

        options: dict[str, Any] = {
            "rtol": max(control[0] / 10, 1e-13),
            "atol": control[1],
            "max_step": control[2],
        }
        start = x.reshape(size, lanes).T.flatten()
        solved = stiff.integrate(rate, start, grid, switches, lband=size - 1, uband=size - 1, **options)
        if lanes > 1 and np.isnan(solved).any():  # one sample must not take the others with it
            p, x, switches = (rows.reshape(-1, lanes).T.copy() for rows in (p, x, switches))
            return np.concatenate(
                [self._solve_stiff(grid, *one, control, 1) for one in zip(p, x, switches)], 2
            )
        return solved.reshape(-1, lanes, size).swapaxes(1, 2)


@functools.lru_cache(maxsize=128)
def dynamics(system: System) -> Dynamics:
    switches, known = switch_times(system.drift + sum(system.diffusion, ()), system.states)
    return Dynamics(
        formula(system.drift, system.states, system.inputs),
        formula(system.initial, (), system.inputs),
        formula(tuple(switches), (), system.inputs),
        formula(system.outputs, system.states, system.inputs),
        system.depends_on_time,
        known,
    )
