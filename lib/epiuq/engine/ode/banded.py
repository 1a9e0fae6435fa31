"""One solution of a model with hundreds of states, by LSODA with a banded Jacobian (Petzold, 1983).

LSODA switches between Adams methods and, where the problem is stiff, backward differentiation formulas
(BDF). Only the drift and a part of the Jacobian are compiled, so the first solution starts quickly.

The Newton iteration of a BDF step converges with an approximate Jacobian, and the solution's accuracy does
not depend on it. So entries that are too slow to make the problem stiff, such as travel between patches,
are dropped. The reverse Cuthill-McKee ordering then gathers the rest into a narrow band.
"""

import threading
import warnings
from itertools import pairwise

import numpy as np
import scipy  # its subpackages load on first use, so a small model does not wait for them

from epiuq.checks import Array
from epiuq.engine.codegen.formula import formula
from epiuq.engine.ode.step_control import MARGIN, UNDERFLOW
from epiuq.model.derivatives import sparse_jacobian
from epiuq.model.system import System
from epiuq.parallel import stop_if_cancelled

LSODA_LOCK = threading.RLock()  # it keeps global state in some scipy releases
_STIFF = 500  # a rate counts as stiff if it is this many times the reciprocal of the whole time span
_MAX_STEPS = 200_000  # between two output times
_NO_ATOL = 1e-280  # LSODA needs an absolute tolerance above zero
_LEAD = 1e-3  # of the time span: how far ahead the sizes of states that start from zero are taken
_ROUGH_RTOL = 1e-2


def dense_times(times: Array) -> Array:
    """Return the times, and enough others to see the peaks and troughs between them."""
    return np.union1d(times, np.linspace(0, times[-1], 65))


class _Sample:
    """One sample's equations, with the states in the order that gives the Jacobian its band."""

    def __init__(self, system: System, start: Array, inputs: Array, horizon: float) -> None:
        entries = sparse_jacobian(system.drift, system.states)
        rows, columns = np.array(list(entries), int).reshape(-1, 2).T
        self.inputs = np.ascontiguousarray(inputs)
        self.drift = formula(system.drift, system.states, system.inputs)
        expressions = np.array(list(entries.values()), object)

        # A rate such as β I is zero at the start in most patches, so an evenly mixed state is tried too.
        probes = np.column_stack([start, np.full(len(start), np.abs(start).mean())])
        rates = np.abs(formula(tuple(expressions), system.states, system.inputs)(0.0, probes, inputs))
        is_stiff = (rates * horizon > _STIFF).any(axis=1)
        pattern = scipy.sparse.csr_array((is_stiff, (rows, columns)), (len(start), len(start)))
        pattern = pattern + pattern.T
        self.order = scipy.sparse.csgraph.reverse_cuthill_mckee(pattern, symmetric_mode=True).astype(np.intp)
        self.rank = np.argsort(self.order)
        offsets = self.rank[rows] - self.rank[columns]
        self.bandwidth = int(np.abs(offsets[is_stiff]).max(initial=0))
        is_kept = (pattern[rows, columns] != 0) | (rows == columns) if len(rows) else is_stiff
        self.band = (offsets[is_kept] + self.bandwidth, self.rank[columns[is_kept]])
        self.jacobian = formula(tuple(expressions[is_kept]), system.states, system.inputs)

    def integrate(self, x: Array, first: float, times: Array, rtol: float, atol: Array | float) -> Array:
        """Return the states at `times`, from x at `first`. The equations must be smooth in between."""
        margin = MARGIN * times[-1]
        span = times[-1] - first
        if span < 10 * margin:
            return np.tile(x, (len(times), 1))
        rates = np.empty(len(x))
        entries = np.empty(self.jacobian.size)
        state = np.empty(len(x))
        evaluate_drift = self.drift.bound(state, self.inputs, rates)
        evaluate_jacobian = self.jacobian.bound(state, self.inputs, entries)

        # Time counts from `first`, so that the short steps of a start from zero do not round away.
        def drift(t: float, y: Array) -> Array:
            stop_if_cancelled()
            state[self.order] = y
            evaluate_drift(first + min(max(t, margin), span - margin))
            return rates[self.order]

        def jacobian(t: float, y: Array) -> Array:
            state[self.order] = y
            evaluate_jacobian(first + min(max(t, margin), span - margin))
            band = np.zeros((2 * self.bandwidth + 1, len(x)))
            band[self.band] = np.where(np.isfinite(entries), entries, 0)  # an approximate Jacobian will do
            return band

        options = {"ml": self.bandwidth, "mu": self.bandwidth, "mxstep": _MAX_STEPS, "h0": 1e-9 * span}
        tolerances = {"rtol": rtol, "atol": np.broadcast_to(atol, len(x))[self.order], "hmax": span / 4}
        grid = np.append(0, times - first)
        # odeint always warns of a failure, even with `full_output`, so only a filter can turn that into an error
        # that we handle. It covers this module alone, and stays because `catch_warnings` is not thread-safe.
        warnings.filterwarnings("error", category=scipy.integrate.ODEintWarning, module=__name__)
        with LSODA_LOCK:
            solved = scipy.integrate.odeint(
                drift, x[self.order], grid, Dfun=jacobian, tfirst=True, **options, **tolerances
            )
        return solved[1:, self.rank]

    def cross(self, x: Array, first: float, times: Array, rtol: float, horizon: float) -> Array:
        """Integrate with a purely relative tolerance, except on a short lead if a state starts from zero.

        Such a state grows like a power of the time, and its early errors soon count for nothing. A rough
        pass finds its size at the end of the lead, and that sets its absolute tolerance until then.
        """
        if x.all():
            return self.integrate(x, first, times, rtol, _NO_ATOL)
        lead = np.array([min(first + _LEAD * horizon, times[0])])
        (sizes,) = np.abs(self.integrate(x, first, lead, _ROUGH_RTOL, _NO_ATOL))
        atol = np.where(x == 0, 0.01 * rtol * sizes, 0) + _NO_ATOL
        (x,) = self.integrate(x, first, lead, rtol, atol)
        return self.integrate(x, lead.item(), times, rtol, _NO_ATOL)


def solve_banded(
    system: System, start: Array, times: Array, inputs: Array, rtol: float, breakpoints: Array
) -> Array | None:
    """Return states[time, state], with each count restarted at each time, or None if that cannot be trusted."""
    sample = _Sample(system, start, inputs, times[-1])
    counts = list(system.windows_by_row)
    grid = np.union1d(dense_times(times), breakpoints)
    values = np.tile(start, (len(grid), 1))
    x = start.copy()
    try:
        for first, last in pairwise(np.union1d(breakpoints, times) if counts else breakpoints):
            inside = (grid > first) & (grid <= last)
            values[inside] = sample.cross(x, first, grid[inside], rtol, times[-1])
            x = values[inside][-1]
            if last in times:
                x[counts] = 0
    except scipy.integrate.ODEintWarning:
        return None
    is_small = np.abs(np.delete(values, counts, axis=1)) < UNDERFLOW
    has_underflowed = np.logical_or.accumulate(is_small & np.logical_or.accumulate(~is_small))
    comes_back = (has_underflowed & ~is_small).any()
    return values[np.searchsorted(grid, times)] if np.isfinite(values).all() and not comes_back else None
