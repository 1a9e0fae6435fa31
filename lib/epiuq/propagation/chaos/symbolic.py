"""The Galerkin system in sympy, with exact inner products."""

import functools
import math
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any, Self

import numpy as np
import sympy as sp

from epiuq.checks import InputError, listed
from epiuq.model.algebra import TIME
from epiuq.model.core import Model
from epiuq.model.system import start_symbol
from epiuq.model.typeset import Equations
from epiuq.propagation.chaos.basis import Basis
from epiuq.propagation.chaos.expansion import Problem
from epiuq.propagation.chaos.families import Recurrence
from epiuq.propagation.chaos.products import join, product_table
from epiuq.propagation.chaos.projection import Terms, prepare
from epiuq.random_inputs import Random

MAX_SHOWN_PRODUCTS = 50_000
_XI = sp.Symbol("xi")
_PSI = sp.IndexedBase("Psi")


class inner(sp.Function):
    """⟨f, g⟩ = E[f g], left unevaluated."""

    def _latex(self, printer: Any) -> str:
        return r"\left\langle {}, {}\right\rangle".format(*map(printer._print, self.args))


@functools.lru_cache(maxsize=64)
def _monic(recurrence: Recurrence) -> tuple[list[sp.Poly], list[sp.Rational]]:
    """Return the monic polynomials of a recurrence, and the squares of their norms."""
    polynomials = [sp.Poly(0, _XI), sp.Poly(1, _XI)]
    norms = [sp.S.One]
    for a, b in recurrence:
        polynomials.append(polynomials[-1] * sp.Poly(_XI - sp.Rational(a)) - polynomials[-2] * sp.Rational(b))
        norms.append(norms[-1] * sp.Rational(b))
    return polynomials[1:], norms[1:]


@functools.lru_cache(maxsize=2**14)
def _expected_product(recurrence: Recurrence, degrees: tuple[int, ...]) -> sp.Expr:
    """Return E[ψ_i ⋯ ψ_l], which is the constant term once the product is written in the family itself."""
    polynomials, norms = _monic(recurrence)
    product = math.prod((polynomials[k] for k in degrees), start=polynomials[0])
    product = product.rem(polynomials[-1])  # vanishes at the nodes of a Gauss rule that is exact here
    for polynomial in polynomials[-2:0:-1]:
        product -= polynomial * product.nth(polynomial.degree())
    return _over_norm(product.nth(0), math.prod(norms[k] for k in degrees), recurrence)


def _over_norm(value: sp.Expr, square: sp.Expr, recurrence: Recurrence) -> sp.Expr:
    numerical = isinstance(recurrence[0][0], float)
    return (value / sp.sqrt(sp.Float(square))).evalf() if numerical else value / sp.sqrt(square)


class GalerkinSystem(Equations):
    """One sympy equation for each coefficient x_l(t) of each state.

    Attributes
    ----------
    indexed : tuple of sympy.Eq
        The same system in a line for each state, with sums over inner products.
    initial : tuple of sympy.Eq
        Each coefficient at t = 0, as a number. With `values`, that is all that a solver needs.
    basis : tuple of sympy.Eq
        The orthonormal Ψ_i, in standardised inputs ξ.
    values : dict
        An input is θ_0 + θ_d Ψ_d. This gives those numbers, and the fixed parameters'.

    Examples
    --------
    >>> len(eq.galerkin_system(sir, {"beta": stats.uniform(1.5, 0.4)}, order=2).basis)
    3
    """

    indexed: Equations
    initial: Equations
    basis: Equations
    values: dict[sp.Expr, float]

    def __new__(
        cls,
        iterable: Iterable[sp.Eq] = (),
        /,
        *,
        indexed: Iterable[sp.Eq] = (),
        initial: Iterable[sp.Eq] = (),
        basis: Iterable[sp.Eq] = (),
        values: Mapping[sp.Expr, float] | None = None,
    ) -> Self:
        system = super().__new__(cls, iterable)
        system.indexed = Equations(indexed)
        system.initial = Equations(initial)
        system.basis = Equations(basis)
        system.values = dict(values or {})
        return system


def _input_coefficients(basis: Basis) -> list[tuple[sp.Indexed, sp.Indexed]]:
    return [
        (sp.IndexedBase(name)[0], sp.IndexedBase(name)[d])
        for d, name in enumerate(basis.random.names, start=1)
    ]


def _rows(model: Model) -> tuple[str, ...]:
    """Name the system's rows: the states, and then each count, whose equation is that of its running total."""
    return (*model.states, *model.counts)


def _explicit(model: Model, terms: Terms, basis: Basis) -> list[sp.Eq]:
    x = [[sp.Function(f"{state}_{i}")(TIME) for i in range(len(basis))] for state in _rows(model)]
    # Which products vanish must not depend on an input's mean being zero.
    generic = [replace(one, loc=math.e, scale=1.0) for one in basis.families]

    @functools.cache
    def inner_product(d: int, power: int, degrees: tuple[int, ...]) -> sp.Expr:
        """Return E[θ^power ψ_i ⋯ ψ_l] in the d-th input."""
        mean, std = _input_coefficients(basis)[d]
        recurrence = basis.families[d].recurrence
        total = sp.S.Zero
        for m in range(power + 1):  # the binomial terms of (mean + std ψ_1)^power
            weight = math.comb(power, m) * mean ** (power - m) * std**m
            total += weight * _expected_product(recurrence, degrees + (1,) * m)
        return total

    parts: dict[tuple[int, int], list[sp.Expr]] = {}
    for (states, powers), weights in zip(terms.monomials, terms.weights.T.tolist()):
        tables = [product_table(one, basis.order, a, len(states) + 1) for one, a in zip(generic, powers)]
        for indices in join(basis, tables, MAX_SHOWN_PRODUCTS).indices.T.tolist():
            degrees = np.sort(basis.degrees[indices], axis=0).T.tolist()
            expected = sp.Mul(*(inner_product(d, a, tuple(degrees[d])) for d, a in enumerate(powers)))
            projected_on, *factors = indices
            product = expected * sp.Mul(*(x[state][i] for state, i in zip(states, factors)))
            for row, weight in enumerate(weights):
                parts.setdefault((row, projected_on), []).append(weight * product)
    return [
        sp.Eq(sp.Derivative(unknown, TIME), sp.Add(*parts.get((row, i), ())), evaluate=False)
        for row, unknowns in enumerate(x)
        for i, unknown in enumerate(unknowns)
    ]


def _indexed(model: Model, terms: Terms, basis: Basis) -> Equations:
    def index(letter: str) -> sp.Symbol:
        return index(f"{letter}'") if letter in model.inputs else sp.Symbol(letter)

    last = index("L")
    sums = []
    for states, powers in terms.monomials:
        names = [*np.repeat(basis.random.names, powers).tolist(), *(_rows(model)[state] for state in states)]
        letters = "ijk" if len(names) <= 3 else [f"i_{number + 1}" for number in range(len(names))]
        indices = list(map(index, letters[: len(names)]))
        factors = [sp.IndexedBase(name)[i] for name, i in zip(names, indices)]
        term = sp.Mul(*factors) * inner(sp.Mul(*(_PSI[i] for i in indices)), _PSI[last])
        sums.append(sp.Sum(term, *((i, 0, len(basis) - 1) for i in indices)) if indices else term)
    norm = inner(_PSI[last], _PSI[last])
    lefts = [norm * sp.Derivative(sp.IndexedBase(state)[last], TIME) for state in _rows(model)]
    rights = terms.weights * sp.Matrix(sums)
    return Equations(sp.Eq(left, right, evaluate=False) for left, right in zip(lefts, rights))


def _initial(model: Model, basis: Basis) -> list[sp.Eq]:
    """Project each initial value onto the basis. What is only the quadrature's rounding becomes zero."""
    start = Problem(model, basis).initial_coefficients()
    start[np.abs(start) < 1e-13 * np.abs(start).max(axis=1, keepdims=True)] = 0
    return [
        sp.Eq(sp.Function(f"{state}_{i}")(0), sp.Float(value) if value else 0, evaluate=False)
        for state, coefficients in zip(_rows(model), start)
        for i, value in enumerate(coefficients)
    ]


def _polynomials(basis: Basis) -> Equations:
    def orthonormal(name: str, recurrence: Recurrence, degree: int) -> sp.Expr:
        polynomials, norms = _monic(recurrence)
        standardised = recurrence[0][0] + sp.sqrt(recurrence[1][1]) * sp.Symbol(f"xi_{name}")
        return sp.expand(_over_norm(polynomials[degree].as_expr(standardised), norms[degree], recurrence))

    recurrences = [one.recurrence for one in basis.families]
    return Equations(
        sp.Eq(_PSI[i], sp.Mul(*map(orthonormal, basis.random.names, recurrences, degrees)), evaluate=False)
        for i, degrees in enumerate(basis.degrees.tolist())
    )


def galerkin_system(model: Model, random: Random, order: int = 3) -> GalerkinSystem:
    """Derive the equations that `galerkin` integrates, with exact inner products.

    Parameters
    ----------
    model, random, order
        As for `galerkin`. The inputs must be independent.

    Returns
    -------
    GalerkinSystem
        The equations in sympy, which Jupyter typesets.

    Examples
    --------
    >>> decay = eq.Model({"x": "-k*x"}, {"k": 1}, {"x": 1})
    >>> eq.galerkin_system(decay, {"k": stats.norm(1, 0.1)}, order=1)
    Derivative(x_0(t), t) = -x_0(t)*k[0] - x_1(t)*k[1]
    Derivative(x_1(t), t) = -x_0(t)*k[1] - x_1(t)*k[0]
    """
    terms, basis = prepare(model, random, order)
    if dependent := basis.random.dependent:
        raise InputError(
            f"{listed(dependent)} are drawn together, so their inner products have no closed form"
        )
    try:
        explicit = _explicit(model, terms, basis)
    except InputError:
        raise InputError(
            f"written out, a term of this system has more than {MAX_SHOWN_PRODUCTS:,} products; "
            f"a lower order shows the same structure"
        ) from None
    values = {
        sp.Symbol(name): value for name, value in model.parameters.items() if name not in basis.random.names
    }
    used = sp.Tuple(*explicit).free_symbols  # an equation may hold an initial value, through `at_start`
    starts = zip(map(start_symbol, model.states), model.input_values()[len(model.parameters) :, 0])
    values |= {symbol: np.nan_to_num(value, nan=-np.inf) for symbol, value in starts if symbol in used}
    for symbols, family in zip(_input_coefficients(basis), basis.families):
        values |= dict(zip(symbols, family.mean_and_std))
    return GalerkinSystem(
        explicit,
        indexed=_indexed(model, terms, basis),
        initial=_initial(model, basis),
        basis=_polynomials(basis),
        values=values,
    )
