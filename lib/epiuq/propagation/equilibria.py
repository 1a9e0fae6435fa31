"""Steady states and their stability."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import sympy as sp
from scipy import linalg

from epiuq.checks import Array, InputError, as_number, warn
from epiuq.compiled.formula import formula, jacobian_at
from epiuq.distributions import unit_points
from epiuq.model.core import Model, check_model
from epiuq.model.system import System

_STARTS = 512
_NEWTON_STEPS = 120
_PRECISION = 1e-11  # of a root, in units of each state's scale
_SAME_ROOT = 1e-7
_NUDGE = 1e-3
_FLAT = 1e-9  # a rate of growth that is this share of the fastest rate counts as zero


@dataclass(frozen=True, eq=False)
class Equilibrium:
    """A state that does not change, apart from its running totals.

    Attributes
    ----------
    state : pandas.Series
        A running total, which no equation uses, is infinite if it keeps growing there. It is NaN if it
        stands still at a value that depends on the way there.
    eigenvalues : numpy.ndarray
        Of the Jacobian.
    stability : {"stable", "unstable", "marginal"}
        The last means that linearising cannot tell.
    isolated : bool
        False for one point of a continuum.

    Examples
    --------
    >>> [point.stable for point in eq.equilibria(eq.load_model("valencia_sis"))]
    [False, True]
    """

    state: pd.Series
    eigenvalues: Array
    stability: str
    isolated: bool

    @property
    def stable(self) -> bool:
        """Whether every small disturbance dies away."""
        return self.stability == "stable"

    def __repr__(self) -> str:
        values = ", ".join(f"{name} = {value:.5g}" for name, value in self.state.items())
        return f"Equilibrium({values}; {self.stability}{'' if self.isolated else ', one of a continuum'})"


def running_totals(system: System) -> Array:
    """For each state, whether it feeds nothing but other such states, and not itself."""
    left = dict(zip(system.states, system.drift))
    while unused := left.keys() - sp.Tuple(*left.values()).free_symbols:
        left = {state: rate for state, rate in left.items() if state not in unused}
    return np.array([state not in left for state in system.states])


class _Search:
    """Newton's method on a model frozen in time. Points are shaped (point, state)."""

    def __init__(self, model: Model, time: float) -> None:
        self.system = system = model.system().without_counts()
        self.time = time
        self.inputs = model.input_values()[:, 0]
        self.drift = formula(system.drift, system.states, system.inputs)
        self.start = formula(system.initial, (), system.inputs)(0.0, (), self.inputs)
        self.signed = np.isin(model.states, model.signed)
        totals = running_totals(system)
        self.live = totals if totals.all() else ~totals
        self.size = np.abs(self.start[self.live]).sum() or 1.0
        self.guesses = self._guesses()
        self.conserved = self._conserved(self.live)

    def rates(self, x: Array) -> Array:
        return self.drift(self.time, x.T, self.inputs).T

    def slopes(self, x: Array) -> Array:
        return jacobian_at(self.system, self.time, x.T, self.inputs)

    def _guesses(self) -> Array:
        """Points over several decades; many lie on faces, where disease-free states are."""
        rng = np.random.default_rng(0)
        count = len(self.start)
        points = unit_points(count, _STARTS, "sobol", rng).T * self.size
        points[::2] *= 10 ** rng.uniform(-3, 3, (_STARTS // 2, 1))
        points[::3] *= 10 ** rng.uniform(-4, 0, points[::3].shape)
        points *= np.where(self.signed, rng.choice([-1, 1], points.shape), 1)
        points[_STARTS // 2 :] *= rng.random((_STARTS // 2, count)) < rng.random((_STARTS // 2, 1))
        return np.vstack([self.size * np.eye(count), self.start, points])

    def _conserved(self, among: Array) -> Array:
        """Rows c with c · f(x) = 0 everywhere, such as a constant population."""
        rates = self.rates(self.guesses)[:, among]
        rates = rates[np.isfinite(rates).all(axis=1) & rates.any(axis=1)]
        return linalg.null_space(rates / np.abs(rates).max(axis=1, keepdims=True), rcond=1e-11).T

    def roots(self, x: Array) -> Array:
        """Those that are reached from the rows of x, with conserved totals as at t = 0."""
        live = self.live
        found = []
        for _ in range(_NEWTON_STEPS):
            residual = np.hstack([self.rates(x)[:, live], (x - self.start)[:, live] @ self.conserved.T])
            constraints = np.broadcast_to(self.conserved, (len(x), *self.conserved.shape))
            slopes = np.concatenate([self.slopes(x)[:, live][:, :, live], constraints], axis=1)
            sound = np.isfinite(residual).all(axis=1) & np.isfinite(slopes).all(axis=(1, 2))
            x = x[sound]
            weight = np.abs(slopes[sound]).max(axis=2) + 1e-300
            residual = residual[sound] / weight
            step = (np.linalg.pinv(slopes[sound] / weight[..., None], 1e-13) @ residual[..., None])[..., 0]
            reach = _PRECISION * np.maximum(np.abs(x[:, live]).max(axis=1, keepdims=True), 1e-3 * self.size)
            done = (np.abs(step) <= reach).all(axis=1) & (np.abs(residual) <= 10 * reach).all(axis=1)
            x[:, live] -= step
            found.append(x[done])
            x = x[~done & (np.abs(x).max(axis=1) < 1e12 * self.size)]
            if not len(x):
                break
        roots = np.vstack(found)
        roots[np.abs(roots) < 10 * _PRECISION * self.size] = 0
        return roots

    def with_totals(self, roots: Array) -> Array:
        """Give each running total the value that conservation leaves it, if it does not grow."""
        totals = ~self.live
        if not totals.any():
            return roots
        conserved = self._conserved(np.ones_like(totals))
        conserved[:, np.abs(conserved).max(axis=0, initial=0) < 1e-9] = 0
        moved = (roots - self.start)[:, self.live] @ conserved[:, self.live].T
        values = self.start[totals] - moved @ np.linalg.pinv(conserved[:, totals], 1e-9).T
        values[:, np.abs(linalg.null_space(conserved[:, totals], 1e-9)).sum(axis=1) > 1e-9] = np.nan
        values[np.abs(values) < 10 * _PRECISION * self.size] = 0
        rates = self.rates(roots)[:, totals]
        still = np.abs(rates) <= _PRECISION * np.nanmedian(np.abs(self.rates(self.guesses[: _STARTS // 2])))
        roots[:, totals] = np.where(still, values, np.copysign(np.inf, rates))
        return roots

    def classify(self, state: pd.Series) -> Equilibrium:
        x = np.where(np.isfinite(state), state, 0)
        slopes = np.nan_to_num(self.slopes(x[None])[0])
        # A conserved total has eigenvalue zero, which says nothing about stability.
        free = linalg.null_space(self.conserved) if len(self.conserved) else np.eye(self.live.sum())
        reduced = free.T @ slopes[self.live][:, self.live] @ free
        at_start = np.nan_to_num(self.slopes(self.start[None])[0])
        noise = _FLAT * max(np.abs(np.linalg.eigvals(matrix)).max() for matrix in (slopes, at_start))
        eigenvalues, directions = np.linalg.eig(reduced)
        growth = eigenvalues.real.max(initial=-np.inf)
        stability = "stable" if growth < -noise else "unstable" if growth > noise else "marginal"
        isolated = True
        if reduced.size and np.abs(eigenvalues).min() <= noise:
            flattest = directions[:, np.abs(eigenvalues).argmin()].real
            isolated = not self._has_neighbours(x, along=free @ flattest)
        return Equilibrium(state, np.sort_complex(np.linalg.eigvals(slopes)), stability, isolated)

    def _has_neighbours(self, x: Array, along: Array) -> bool:
        """Whether Newton's method, started a little way off, finds another root instead of coming back."""
        nudge = np.zeros_like(x)
        nudge[self.live] = _NUDGE * self.size * along
        distances = np.linalg.norm(self.roots(np.array([x + nudge, x - nudge])) - x, axis=1)
        return bool((distances > _NUDGE / 2 * self.size).any())

    def is_same(self, root: Array, known: Equilibrium) -> bool:
        other = known.state.to_numpy()[self.live]
        return np.allclose(root[self.live], other, rtol=10 * _SAME_ROOT, atol=_SAME_ROOT * self.size)


def equilibria(model: Model, *, time: float | None = None) -> list[Equilibrium]:
    """Find the states with f(x) = 0 and no negative compartment.

    Newton's method runs from several hundred starts, so it can miss one. Conserved totals keep their
    initial values. Running totals, such as cumulative cases, need not stand still.

    Parameters
    ----------
    model : Model
        Its noise, counts and outputs are ignored.
    time : float, optional
        The time at which to freeze equations that depend on it.

    Returns
    -------
    list of Equilibrium
        In decreasing order of the first state.

    Warns
    -----
    TrustWarning
        If there is a continuum of equilibria, of which only one is listed.

    Examples
    --------
    >>> eq.equilibria(eq.Model({"x": "x*(1 - x/K)"}, {"K": 5}, {"x": 1}))
    [Equilibrium(x = 5; stable), Equilibrium(x = 0; unstable)]
    """
    check_model(model)
    if time is None and model.system().without_counts().depends_on_time:
        raise InputError("the equations depend on t; pass time= to freeze them at that time")
    found: list[Equilibrium] = []
    with np.errstate(all="ignore"):
        search = _Search(model, as_number(time or 0, "time"))
        roots = search.with_totals(search.roots(search.guesses))
        for root in roots[(~(roots < 0) | search.signed).all(axis=1)]:
            if any(search.is_same(root, known) for known in found):
                continue
            point = search.classify(pd.Series(root, model.states))
            if point.isolated or all(known.isolated for known in found):
                found.append(point)
    if not all(point.isolated for point in found):
        warn("the model has a continuum of equilibria, as SIR has at I = 0; only one of them is listed")
    return sorted(found, key=lambda point: tuple(-point.state[search.live]))
