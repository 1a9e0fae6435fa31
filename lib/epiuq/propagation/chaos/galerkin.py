"""Polynomial chaos by projecting the equations onto the basis."""

import functools
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np
import sympy as sp
from numpy.typing import ArrayLike
from scipy import sparse

from epiuq.checks import Array, InputError, as_times, check_memory, keeps_warnings
from epiuq.compiled import stiff
from epiuq.compiled.formula import formula
from epiuq.compiled.ode import dynamics
from epiuq.distributions import Distribution
from epiuq.model.core import Model
from epiuq.model.polynomial import Powers, polynomial_drift
from epiuq.model.system import System
from epiuq.propagation.chaos.basis import MAX_DESIGN, Basis, checked
from epiuq.propagation.chaos.expansion import RTOL, ChaosForecast, solve_at
from epiuq.propagation.chaos.products import TooManyProducts, join, nodes_needed, product_table

Rate = Callable[[float, Array], Array]
_SMALL_GRID = 1000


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


def prepare(model: Model, random: Mapping[str, Distribution], order: int) -> tuple[Terms, Basis]:
    random, order = checked(model, random, order)
    system = model.system(random)
    terms = _terms(system, tuple(system.inputs[model.inputs.index(name)] for name in random))
    return terms, Basis(random, order, dict(zip(random, terms.nodes(order))))


def by_tensors(model: Model, terms: Terms, basis: Basis) -> Rate:
    """x_l' = Σ weights E[θ^a Ψ_i ⋯ Ψ_j Ψ_l] x_i ⋯ x_j, as one sparse matrix on products of coefficients."""
    size, width = len(basis), max(1, *(len(states) for states, _ in terms.monomials))
    table = functools.cache(lambda d, *shape: product_table(basis.families[d], basis.order, *shape))
    tensor = functools.cache(lambda powers, n: join(basis, [table(d, a, n) for d, a in enumerate(powers)]))
    blocks, factors = [], []
    for states, powers in terms.monomials:
        indices, values = tensor(powers, len(states) + 1)
        keys = indices[:, 1:] @ size ** np.arange(len(states))
        _, first, columns = np.unique(keys, return_index=True, return_inverse=True)
        blocks.append(sparse.csr_array((values, (indices[:, 0], columns)), (size, len(first))))
        # Index -1 reads the 1 that follows the coefficients.
        factors.append(np.full((width, len(first)), -1))
        factors[-1][: len(states)] = (indices[first, 1:] + size * np.array(states, int)).T
    matrix, picks = sparse.block_diag(blocks, "csr"), np.concatenate(factors, axis=1)
    system, fixed = model.system(basis.random), model.input_values()[:, 0]
    weights = formula(tuple(terms.weights), (), system.inputs)
    weights_at = functools.lru_cache(1)(lambda t: weights(t, (), fixed).reshape(terms.weights.shape))
    timed = system.depends_on_time

    def rate(t: float, x: Array) -> Array:
        monomials = matrix @ np.append(x, 1.0).take(picks).prod(axis=0)
        return (weights_at(t * timed) @ monomials.reshape(-1, size)).ravel()

    return rate


def by_quadrature(model: Model, terms: Terms, basis: Basis) -> Rate:
    """The same projection on a Gauss grid that is exact for it, which suits few inputs at high order."""
    grid, drift = basis.grid(terms.nodes(basis.order)), dynamics(model.system(basis.random)).drift
    values, inputs = basis.at(grid.points), model.input_values(dict(zip(basis.random, grid.points)))
    return lambda t, x: (drift(t, x.reshape(-1, len(basis)) @ values, inputs) @ grid.projector).ravel()


def _rate(model: Model, terms: Terms, basis: Basis) -> Rate:
    points = math.prod(terms.nodes(basis.order))
    if points > _SMALL_GRID:
        try:
            return by_tensors(model, terms, basis)
        except TooManyProducts:
            if points * len(basis) > MAX_DESIGN / 4:
                raise
    return by_quadrature(model, terms, basis)


@keeps_warnings
def galerkin(
    model: Model, times: ArrayLike, random: Mapping[str, Distribution], order: int = 3
) -> ChaosForecast:
    """Polynomial chaos from the coupled equations x_l' = E[f(t, Σ x_i Ψ_i, θ) Ψ_l], up to total degree `order`.

    The drift must be polynomial in the states and in the `random` inputs, which are independent.
    `galerkin_system` shows the equations.

    >>> decay = eq.Model({"x": "-k*x"}, {"k": 1}, {"x": 1})
    >>> round(eq.galerkin(decay, [1], {"k": stats.uniform(0, 1)}).mean["x"].item(), 8)  # 1 - 1/e
    0.63212056
    """
    times = as_times(times)
    terms, basis = prepare(model, random, order)
    check_memory(32 * len(times) * len(model.variables) * len(basis), "this expansion", "ask for fewer times")
    solver, design = dynamics(model.system(random)), basis.design
    inputs = model.input_values(dict(zip(random, design.points)))
    means = np.array([[one.mean_and_std[0]] for one in basis.families])
    with np.errstate(all="ignore"):
        start = solver.start(inputs) @ design.projector
        central = np.abs(solve_at(model, np.linspace(0, times[-1], 33), basis, means))[:, : len(start), 0]
        sizes = np.fmax(np.fmax.reduce(central, axis=0), np.abs(start).max(axis=1))
        sizes = np.repeat(np.where(sizes > 0, sizes, sizes.max() or 1), len(basis))
        solved = stiff.integrate(
            _rate(model, terms, basis),
            start.ravel(),
            np.append(0.0, times),
            solver.switches(0.0, (), inputs[:, 0]),
            sizes,
            rtol=RTOL / 10,
            atol=1e-13 * sizes,
            max_step=solver.longest_step(times[-1]) or np.inf,
        ).reshape(len(times), *start.shape)
        if (lost := ~np.isfinite(solved).all(axis=(1, 2))).any():
            raise InputError(
                f"the Galerkin system blows up or becomes NaN by t = {times[lost][0]:g}; "
                f"narrow the distributions, or use collocation or monte_carlo"
            )
        if model.outputs:
            values = basis.at(design.points)
            outputs = [
                solver.outputs(t, x @ values, inputs) @ design.projector for t, x in zip(times, solved)
            ]
            solved = np.concatenate([solved, outputs], axis=1)
        return ChaosForecast("Galerkin chaos", model, times, basis, solved)
