"""Polynomial chaos by projecting the equations onto the basis."""

import functools
import math
from dataclasses import dataclass

import numpy as np
import sympy as sp
from numpy.typing import ArrayLike
from scipy import sparse

from epiuq.checks import Array, InputError, as_times, check_memory, keeps_warnings
from epiuq.compiled.formula import formula
from epiuq.compiled.large import LargeSystem, Rate
from epiuq.compiled.ode import dynamics
from epiuq.compiled.stops import all_stops
from epiuq.compiled.windows import sum_windows, window_grid
from epiuq.model.core import Model
from epiuq.model.polynomial import Powers, polynomial_drift
from epiuq.model.system import System
from epiuq.propagation.chaos.basis import MAX_DESIGN, Basis, Design, basis_for, checked
from epiuq.propagation.chaos.expansion import RTOL, ChaosForecast, inputs_at, solve_at
from epiuq.propagation.chaos.products import TooManyProducts, join, nodes_needed, product_table
from epiuq.random_inputs import Random

_SMALL_GRID = 1000
_SCOUTING_TIMES = 129


@dataclass(frozen=True)
class Terms:
    """drift = weights × monomials. A monomial is the states that it multiplies, and each input's power."""

    monomials: tuple[tuple[tuple[int, ...], Powers], ...]
    weights: sp.ImmutableMatrix

    def nodes(self, order: int) -> list[int]:
        """For each input, the length of the Gauss rule that projects every term exactly."""
        needs = [
            [nodes_needed(order, a, len(states) + 1) for a in powers] for states, powers in self.monomials
        ]
        return np.max(needs, axis=0).tolist()


@functools.lru_cache(maxsize=64)
def _terms(system: System, symbols: tuple[sp.Symbol, ...]) -> Terms:
    drift = polynomial_drift(system.drift, system.states, symbols, "use collocation, which takes any model")
    size = len(system.states)
    found = sorted({(0,) * (size + len(symbols))}.union(*drift))
    monomials = tuple(
        (tuple(np.repeat(range(size), powers[:size]).tolist()), powers[size:]) for powers in found
    )
    return Terms(monomials, sp.ImmutableMatrix([[rate.get(powers, 0) for powers in found] for rate in drift]))


def prepare(model: Model, random: Random, order: int) -> tuple[Terms, Basis]:
    inputs, order = checked(model, random, order)
    system = model.system(inputs.names)
    terms = _terms(system, tuple(system.inputs[model.inputs.index(name)] for name in inputs.names))
    return terms, basis_for(inputs, order, dict(zip(inputs.names, terms.nodes(order))))


def by_tensors(model: Model, terms: Terms, basis: Basis) -> Rate:
    """x_l' = Σ weights E[θ^a Ψ_i ⋯ Ψ_j Ψ_l] x_i ⋯ x_j, as one sparse matrix on products of coefficients."""
    size = len(basis)
    width = max(1, *(len(states) for states, _ in terms.monomials))
    table = functools.cache(lambda d, *shape: product_table(basis.families[d], basis.order, *shape))
    tensor = functools.cache(lambda powers, n: join(basis, [table(d, a, n) for d, a in enumerate(powers)]))
    blocks = []
    factors = []
    for states, powers in terms.monomials:
        indices, values = tensor(powers, len(states) + 1)
        keys = indices[:, 1:] @ size ** np.arange(len(states))
        _, first, columns = np.unique(keys, return_index=True, return_inverse=True)
        blocks.append(sparse.csr_array((values, (indices[:, 0], columns)), (size, len(first))))
        # Index -1 reads the 1 that follows the coefficients.
        factors.append(np.full((width, len(first)), -1))
        factors[-1][: len(states)] = (indices[first, 1:] + size * np.array(states, int)).T
    matrix = sparse.block_diag(blocks, "csr")
    picks = np.concatenate(factors, axis=1)
    system = model.system(basis.random.names)
    fixed = model.input_values()[:, 0]
    weights = formula(tuple(terms.weights), (), system.inputs)
    weights_at = functools.lru_cache(1)(lambda t: weights(t, (), fixed).reshape(terms.weights.shape))
    timed = system.depends_on_time

    def rate(t: float, x: Array) -> Array:
        monomials = matrix @ np.append(x, 1.0).take(picks).prod(axis=0)
        return (weights_at(t * timed) @ monomials.reshape(-1, size)).ravel()

    return rate


def by_quadrature(model: Model, basis: Basis, design: Design) -> Rate:
    """The same projection on a Gauss grid that is exact for it, which suits few inputs at high order."""
    drift = dynamics(model.system(basis.random.names)).drift
    values = basis.at(design.points)
    inputs = inputs_at(model, basis, design.points)
    return lambda t, x: (drift(t, x.reshape(-1, len(basis)) @ values, inputs) @ design.projector).ravel()


def _rate(model: Model, terms: Terms, basis: Basis) -> Rate:
    if basis.random.dependent:
        return by_quadrature(model, basis, basis.design)
    nodes = terms.nodes(basis.order)
    if math.prod(nodes) > _SMALL_GRID:
        try:
            return by_tensors(model, terms, basis)
        except TooManyProducts:
            if math.prod(nodes) * len(basis) > MAX_DESIGN / 4:
                raise
    return by_quadrature(model, basis, basis.grid(nodes))


def _coefficients(model: Model, times: Array, terms: Terms, basis: Basis) -> Array:
    """Of the states and counts, shaped (time, state, term)."""
    solver = dynamics(model.system(basis.random.names))
    design = basis.design
    start = solver.start(inputs_at(model, basis, design.points)) @ design.projector
    centre = design.points @ design.projector[:, :1]
    scouted = np.union1d(times, np.linspace(0, times[-1], _SCOUTING_TIMES))
    central = np.abs(solve_at(model, scouted, basis, centre))[:, : solver.size, 0]
    sizes = np.fmax(np.fmax.reduce(central, axis=0), np.abs(start).max(axis=1))
    system = LargeSystem(
        rate=_rate(model, terms, basis),
        start=start.ravel(),
        stops=all_stops(solver, inputs_at(model, basis, centre)[:, 0], times[-1]),
        sizes=np.repeat(np.where(sizes > 0, sizes, sizes.max() or 1), len(basis)),
        leading=np.arange(solver.size) * len(basis),
        scout=central,
        counts=np.flatnonzero(np.repeat(solver.counts, len(basis))),
    )
    grid = window_grid(times, solver.windows)
    pieces = system.solve(grid, RTOL / 10).reshape(len(grid), *start.shape)
    return sum_windows(pieces, grid, times, solver.windows)


@keeps_warnings
def galerkin(model: Model, times: ArrayLike, random: Random, order: int = 3) -> ChaosForecast:
    """Expand the solution in polynomials of its random inputs, by projecting the equations onto them.

    Parameters
    ----------
    model : Model
        Its drift must be polynomial in the states and the random inputs. Noise is left out, with a warning.
    times : array_like
        Increasing times at which to report.
    random : mapping, pandas.DataFrame or Posterior
        As for `monte_carlo`. Sobol indices need independent inputs.
    order : int
        The highest total degree.

    Returns
    -------
    ChaosForecast
        The expansion, with its moments and Sobol indices.

    Raises
    ------
    InputError
        If the drift is not polynomial; `collocation` takes any model.

    Warns
    -----
    TrustWarning
        If the expansion is further from true solutions than a tenth of their standard deviation.

    Notes
    -----
    The coefficients obey x_l' = E[f(t, Σ x_i Ψ_i, θ) Ψ_l] (Xiu and Karniadakis, 2002). `galerkin_system`
    shows these equations.

    Examples
    --------
    >>> decay = eq.Model({"x": "-k*x"}, {"k": 1}, {"x": 1})
    >>> round(eq.galerkin(decay, [1], {"k": stats.uniform(0, 1)}).mean["x"].item(), 8)  # 1 - 1/e
    0.63212056
    """
    times = as_times(times)
    terms, basis = prepare(model, random, order)
    check_memory(32 * len(times) * len(model.variables) * len(basis), "this expansion", "ask for fewer times")
    with np.errstate(all="ignore"):
        solved = _coefficients(model, times, terms, basis)
        if (lost := ~np.isfinite(solved).all(axis=(1, 2))).any():
            raise InputError(
                f"the Galerkin system blows up or becomes NaN by t = {times[lost][0]:g}; "
                f"narrow the distributions, or use collocation or monte_carlo"
            )
        if model.outputs:
            outputs = dynamics(model.system(basis.random.names)).outputs
            design = basis.design
            values = basis.at(design.points)
            inputs = inputs_at(model, basis, design.points)
            projected = [outputs(t, x @ values, inputs) @ design.projector for t, x in zip(times, solved)]
            solved = np.concatenate([solved, projected], axis=1)
        return ChaosForecast("Galerkin chaos", model, times, basis, solved)
