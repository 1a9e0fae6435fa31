"""The loop of the bootstrap particle filter. All of it is compiled, once for each kind of process."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

from epiuq.calibration.likelihoods.resampling import add_log_weights, resample
from epiuq.calibration.likelihoods.timetable import Timetable
from epiuq.checks import Array
from epiuq.engine import BLOCK, call, copy, fill, jit, jitable, load_row

LOG_LIKELIHOOD, EFFECTIVE, LOST = range(3)  # the columns of the filter's findings at each time


class Observations(NamedTuple):
    """The data, and how a particle predicts them. It belongs to one thread."""

    formula: int  # its address; it gives each series' mean and scale
    families: Array
    values: Array  # (row, series)
    covariates: Array  # (row, column)
    states: Array  # this and the next two are one block of the formula's rows
    inputs: Array
    results: Array
    memo: Array


class Particles(NamedTuple):
    """One run of the filter. The last axis of each array is the particle, unless it says otherwise."""

    all_rows: Array
    x: Array  # the first of those rows, which the process moves
    windows: Array  # the others, one for each slot of the timetable
    first_count: int  # the row of x
    inputs: Array
    keys: Array  # this and the next are the random numbers of each time
    offsets: Array
    predicted: Array  # each series' mean and scale
    log_weights: Array
    parents: Array
    findings: Array  # (time, column)
    pieces: Array  # (time, state or count, particle); this and the next have no times unless paths are wanted
    ancestors: Array  # (time, particle)


@jitable
def _close_interval(particles: Particles, timetable: Timetable, stop: int) -> None:
    """Add what the counts have gathered to the open windows, and start them again from zero."""
    x = particles.x
    for slot in range(timetable.counts.size):
        window = particles.windows[slot]
        piece = x[timetable.counts[slot]]
        restarts = timetable.restarts[stop, slot]
        for i in range(piece.size):
            window[i] = piece[i] if restarts else window[i] + piece[i]
    for row in range(particles.pieces.shape[1]):
        if len(particles.pieces):
            copy(x[row], particles.pieces[stop, row])
        for i in range(x.shape[1] if row >= particles.first_count else 0):
            x[row, i] = 0.0


@jitable
def _predict(particles: Particles, observations: Observations, slots: Array, row: int, time: float) -> None:
    """Compute each particle's mean and scale of every series, for one row of the data."""
    count = particles.log_weights.size
    covariates = observations.covariates[row]
    for column in range(covariates.size):
        fill(observations.inputs[column], min(BLOCK, count), covariates[column])
    for first in range(0, count, BLOCK):
        lanes = min(BLOCK, count - first)
        for state in range(particles.first_count):
            load_row(particles.x[state], first, lanes, observations.states[state])
        for k in range(slots.size):
            load_row(
                particles.windows[slots[k]], first, lanes, observations.states[particles.first_count + k]
            )
        scalars = (1.0, float(lanes), time)
        call(observations.formula, scalars, observations.states, observations.inputs, observations.results)
        for result in range(len(particles.predicted)):
            copy(observations.results[result], particles.predicted[result, first : first + lanes])


@jitable
def _clear_weights(particles: Particles) -> int:
    """Give equal weights to the particles whose paths have not failed, and return the number that have."""
    log_weights = particles.log_weights
    for i in range(log_weights.size):
        log_weights[i] = 0.0
    for state in particles.x[: particles.first_count]:
        for i in range(log_weights.size):
            log_weights[i] = log_weights[i] if abs(state[i]) < math.inf else -math.inf
    lost = 0
    for i in range(log_weights.size):
        lost += log_weights[i] < 0
    return lost


@jitable
def _update(
    particles: Particles, observations: Observations, timetable: Timetable, stop: int, rows: int
) -> bool:
    """Weigh the particles by the data at one time, and resample them. Return whether any has a weight."""
    findings = particles.findings[stop]
    findings[LOST] = _clear_weights(particles)
    for row in range(timetable.first_rows[stop], min(timetable.first_rows[stop + 1], rows)):
        _predict(particles, observations, timetable.slots[stop], row, timetable.times[stop])
        for series, y in enumerate(observations.values[row]):
            if not math.isnan(y):
                means = particles.predicted[2 * series]
                scales = particles.predicted[2 * series + 1]
                add_log_weights(
                    observations.families[series], y, means, scales, observations.memo, particles.log_weights
                )
    parents = particles.parents
    findings[LOG_LIKELIHOOD], findings[EFFECTIVE] = resample(
        particles.log_weights, particles.offsets[stop], parents
    )
    if not findings[EFFECTIVE]:
        return False
    chosen = particles.log_weights  # which are spent
    for values in particles.all_rows:
        for i in range(parents.size):
            chosen[i] = values[parents[i]]
        copy(chosen, values)
    if len(particles.ancestors):
        copy(parents, particles.ancestors[stop])
    return True


@jit
def arrive(
    particles: Particles, observations: Observations, timetable: Timetable, stop: int, rows: int
) -> bool:
    """Do all that is due once the particles have reached a stop. Return whether any of them is possible."""
    _close_interval(particles, timetable, stop)
    is_observed = timetable.first_rows[stop] < timetable.first_rows[stop + 1]
    return not is_observed or _update(particles, observations, timetable, stop, rows)


@functools.cache
def filter_loop(advance: Callable[..., bool]) -> Callable[..., bool]:
    """Return the whole filter on the compiled entry of a process. It returns whether a path met a fault."""

    def run_filter(
        workspace: Any,
        particles: Particles,
        observations: Observations,
        timetable: Timetable,
        rows: int,
        cancelled: Array,
    ) -> bool:
        paths = (0, particles.parents.size)
        start = 0.0
        for stop, end in enumerate(timetable.times):
            if cancelled[0] or timetable.first_rows[stop] >= rows:
                break
            key = particles.keys[stop]
            if end > start and advance(
                workspace, particles.x, paths, particles.inputs, start, end, key, cancelled
            ):
                return True
            if not arrive(particles, observations, timetable, stop, rows):
                break
            start = end
        return False

    return jit(run_filter)
