"""Steady states and their stability."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import linalg

from epiuq.checks import Array, InputError, as_number, warn
from epiuq.compiled.formula import formula
from epiuq.compiled.ode import dynamics
from epiuq.distributions import unit_points
from epiuq.model.core import Model, check_model
from epiuq.model.system import jacobian

_STARTS = 512


@dataclass(frozen=True, eq=False)
class Equilibrium:
    """A state where f = 0. `stability` is "stable", "unstable" or, if linearising cannot tell, "marginal".

    >>> [point.stable for point in eq.equilibria(eq.load_model("valencia_sis"))]
    [False, True]
    """

    state: pd.Series
    eigenvalues: Array
    stability: str
    isolated: bool

    @property
    def stable(self) -> bool:
        return self.stability == "stable"

    def __repr__(self) -> str:
        values = ", ".join(f"{name} = {value:.5g}" for name, value in self.state.items())
        return f"Equilibrium({values}; {self.stability}{'' if self.isolated else ', one of a continuum'})"


class Field:
    """A model's drift and Jacobian at one time, for states shaped (point, state)."""

    def __init__(self, model: Model, time: float) -> None:
        system = model.system()
        self.time, self.inputs = time, model.input_values()[:, 0]
        self.dynamics = dynamics(system)
        self._slopes = formula(tuple(jacobian(system.drift, system.states)), system.states, system.inputs)
        self.start = self.dynamics.start(self.inputs)
        self.size = np.abs(self.start).sum() or 1.0

    def rates(self, x: Array) -> Array:
        return self.dynamics.drift(self.time, x.T, self.inputs).T

    def slopes(self, x: Array) -> Array:
        return self._slopes(self.time, x.T, self.inputs).T.reshape(*x.shape, x.shape[1])


def _guesses(field: Field, signed: Array) -> Array:
    """Points over several decades; many lie on faces, where disease-free states are."""
    rng, count = np.random.default_rng(0), len(field.start)
    points = unit_points(count, _STARTS, "sobol", rng).T * field.size
    points[::2] *= 10 ** rng.uniform(-3, 3, (_STARTS // 2, 1))
    points[::3] *= 10 ** rng.uniform(-4, 0, points[::3].shape)
    points *= np.where(signed, rng.choice([-1, 1], points.shape), 1)
    points[_STARTS // 2 :] *= rng.random((_STARTS // 2, count)) < rng.random((_STARTS // 2, 1))
    return np.vstack([field.size * np.eye(count), field.start, points])


def _conserved(field: Field, points: Array) -> Array:
    """Rows c with c · f(x) = 0 everywhere, such as a constant total."""
    rates = field.rates(points)
    rates = rates[np.isfinite(rates).all(axis=1) & rates.any(axis=1)]
    return linalg.null_space(rates / np.abs(rates).max(axis=1, keepdims=True), rcond=1e-11).T


def _newton(field: Field, x: Array, totals: Array) -> Array:
    """The roots that Newton's method reaches from each row of x, with conserved totals as at t = 0."""
    roots = []
    for _ in range(120):
        residual = np.hstack([field.rates(x), (x - field.start) @ totals.T])
        slopes = np.concatenate([field.slopes(x), np.broadcast_to(totals, (len(x), *totals.shape))], axis=1)
        sound = np.isfinite(residual).all(axis=1) & np.isfinite(slopes).all(axis=(1, 2))
        x, residual, slopes = x[sound], residual[sound], slopes[sound]
        weight = np.abs(slopes).max(axis=2) + 1e-300
        step = (np.linalg.pinv(slopes / weight[..., None], 1e-13) @ (residual / weight)[..., None])[..., 0]
        reach = 1e-11 * np.maximum(np.abs(x).max(axis=1, keepdims=True), 1e-3 * field.size)
        done = (np.abs(step) <= reach).all(axis=1) & (np.abs(residual) <= 10 * weight * reach).all(axis=1)
        x = x - step
        roots.append(x[done])
        x = x[~done & (np.abs(x).max(axis=1) < 1e12 * field.size)]
        if not len(x):
            break
    return np.vstack(roots)


def equilibria(model: Model, *, time: float | None = None) -> list[Equilibrium]:
    """States with f(x) = 0 and no negative compartment, by Newton's method from several hundred starts.

    Conserved totals keep their initial values. Coefficients that vary are frozen at `time`.

    >>> eq.equilibria(eq.Model({"x": "x*(1 - x/K)"}, {"K": 5}, {"x": 1}))
    [Equilibrium(x = 5; stable), Equilibrium(x = 0; unstable)]
    """
    check_model(model)
    if time is None and model.system().depends_on_time:
        raise InputError("the equations depend on t; pass time= to freeze them at that time")
    field = Field(model, as_number(time or 0, "time"))
    signed = np.isin(model.states, model.signed)
    with np.errstate(all="ignore"):
        guesses = _guesses(field, signed)
        totals = _conserved(field, guesses)
        roots = _newton(field, guesses, totals)
    roots[np.abs(roots) < 1e-10 * field.size] = 0
    free = linalg.null_space(totals) if len(totals) else np.eye(len(signed))

    found: list[Equilibrium] = []
    for root in roots[((roots >= 0) | signed).all(axis=1)]:
        if any(np.allclose(root, known.state, rtol=1e-6, atol=1e-7 * field.size) for known in found):
            continue
        point = _classify(field, pd.Series(root, model.states), free, totals)
        if point.isolated or all(known.isolated for known in found):
            found.append(point)
    if not all(point.isolated for point in found):
        warn("the model has a continuum of equilibria, as SIR has at I = 0; only one of them is listed")
    return sorted(found, key=lambda point: tuple(-point.state))


def _classify(field: Field, state: pd.Series, free: Array, totals: Array) -> Equilibrium:
    x = state.to_numpy()
    slopes = np.nan_to_num(field.slopes(x[None])[0])
    # A conserved total has eigenvalue zero, which says nothing about stability.
    reduced = free.T @ slopes @ free
    noise = 1e-9 * max(np.abs(slopes).max(), np.abs(np.nan_to_num(field.slopes(field.start[None]))).max())
    growth = np.linalg.eigvals(reduced).real.max(initial=-np.inf)
    stability = "stable" if growth < -noise else "unstable" if growth > noise else "marginal"
    isolated = True
    if reduced.size and (parts := np.linalg.svd(reduced)).S[-1] <= noise:
        nudge = 1e-3 * field.size * free @ parts.Vh[-1]
        with np.errstate(all="ignore"):
            distances = np.linalg.norm(_newton(field, np.array([x + nudge, x - nudge]), totals) - x, axis=1)
        isolated = not (distances > 5e-4 * field.size).any()
    return Equilibrium(state, np.sort_complex(np.linalg.eigvals(slopes)), stability, isolated)
