"""scipy's integrators, for stiff samples and for the large systems of the spectral methods."""

import threading
import warnings
from collections.abc import Callable
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
from scipy.integrate import DOP853, LSODA

from epiuq.checks import Array
from epiuq.parallel import stop_if_cancelled

MAX_STEPS = 200_000
_DENSE_JACOBIAN_LIMIT = 1500
_lsoda = threading.Lock()  # it keeps global state in some scipy releases


def _differences(rate: Callable[[float, Array], Array], sizes: Array, t: float, x: Array) -> Array:
    """LSODA's own steps are relative to each value, and drown in rounding where a value is nearly zero."""
    steps = 1e-7 * sizes
    return (np.array([rate(t, x + step) for step in np.diag(steps)]) - rate(t, x)).T / steps


def integrate(
    rate: Callable[[float, Array], Array],
    x: Array,
    times: Array,
    switches: Array,
    sizes: Array | None = None,
    **options: Any,
) -> Array:
    """Rows for times[1:], from x at times[0], restarting at each switch. NaN from a failure onward.

    `sizes` are typical sizes of the unknowns, for the Jacobian.
    """
    start, wanted = times[0], times[1:]
    out = np.full((len(wanted), x.size), np.nan)
    out[wanted == start] = x
    if not np.isfinite(x).all():
        return out
    method = LSODA if "lband" in options or x.size <= _DENSE_JACOBIAN_LIMIT else DOP853
    stops = np.unique([start, *switches[(switches > start) & (switches < times[-1])], times[-1]])
    with _lsoda, np.errstate(all="ignore"), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "lsoda")
        for first, last in pairwise(stops):
            if last - first < 1e-13 * last:
                out[(wanted > first) & (wanted <= last)] = x
                continue

            def inside(
                t: float, x: Array, low: float = first + 1e-15 * last, high: float = last * (1 - 1e-15)
            ) -> Array:
                return rate(min(max(t, low), high), x)

            if method is LSODA and sizes is not None:
                options["jac"] = partial(_differences, inside, sizes)
            solver = method(inside, first, x, last, **options)
            for _ in range(MAX_STEPS):
                stop_if_cancelled()
                solver.step()
                if (
                    solver.status == "failed"
                    or solver.t == solver.t_old
                    or not np.abs(solver.y).max() < 1e150
                ):
                    return out
                low, high = np.searchsorted(wanted, [solver.t_old, solver.t], side="right")
                if high > low:
                    out[low:high] = solver.dense_output()(wanted[low:high]).T
                if solver.status == "finished":
                    break
            else:
                return out
            x = solver.y
    return out
