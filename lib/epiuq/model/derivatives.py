"""Forward-mode differentiation, in forms that stay finite wherever the differentiated expression does.

The textbook derivative of 1/(1 + exp(u)) is ∞/∞ once exp(u) overflows, and that of c^n by n is 0 · log 0
at c = 0. Both have the limit zero. The forms here take such limits, so they are the ones to compile;
`system.gradient` gives the plain forms, for algebra and for display.
"""

import functools
import sys
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import sympy as sp
from sympy.utilities.iterables import sift

from epiuq.model.algebra import TIME, floor
from epiuq.model.lookup import Lookup
from epiuq.model.system import Expressions, Symbols, System, covariance_symbols, upper_triangle

Direction = Mapping[sp.Symbol, sp.Expr]


class absorbing_product(sp.Function):
    """The product a b, which is zero if either factor is zero, even if the other is infinite or NaN."""

    @classmethod
    def eval(cls, first: sp.Expr, second: sp.Expr) -> sp.Expr | None:
        if first == 0 or second == 0:
            return sp.S.Zero
        return first * second if first.is_Number or second.is_Number else None

    def fdiff(self, argindex: int = 1) -> sp.Expr:
        return self.args[2 - argindex]


class continued(sp.Function):
    """One case of a switch, followed a little way beyond its threshold, where it may be undefined.

    The arguments are the case, the case with its roots cut off at zero, and the switch as the user wrote it.
    The value is the first of these that is finite. If only the second is, the user's own formula is
    undefined, and so is the value.
    """

    def _eval_derivative(self, symbol: sp.Symbol) -> sp.Expr:
        return tangent(self, {symbol: sp.S.One})


@functools.lru_cache(maxsize=2**16)
def _symbols_in(expression: sp.Basic) -> frozenset[sp.Symbol]:
    """Return the free symbols. sympy would search the whole expression again at every call."""
    own = [expression] if expression.is_Symbol else []
    return frozenset(own).union(*map(_symbols_in, expression.args))


def _is_exponential(factor: sp.Expr) -> bool:
    return isinstance(factor, sp.exp) or bool(factor.is_Pow and factor.base.is_Number and factor.base > 0)


def _coefficient_and_exponent(term: sp.Expr) -> tuple[sp.Expr, sp.Expr]:
    """Write a term as c exp(u), and return c and u."""
    exponentials, others = sift(sp.Mul.make_args(term), _is_exponential, binary=True)
    return sp.Mul(*others), sp.Add(*(factor.exp * sp.log(factor.base) for factor in exponentials))


def _logarithmic_tangent(total: sp.Expr, direction: Direction) -> sp.Expr:
    """Differentiate log(total), dividing each exponential term out so that it cannot overflow."""
    if isinstance(total, sp.cosh):
        return sp.tanh(total.args[0]) * tangent(total.args[0], direction)
    terms = list(map(_coefficient_and_exponent, sp.Add.make_args(total)))
    parts = []
    for coefficient, exponent in terms:
        numerator = tangent(coefficient, direction) + coefficient * tangent(exponent, direction)
        denominator = sp.Add(*(own * sp.exp(other - exponent) for own, other in terms))
        parts.append(absorbing_product(1 / denominator, numerator))
    return sp.Add(*parts)


def _can_overflow(expression: sp.Expr) -> bool:
    roots = (not power.exp.is_Integer for power in expression.atoms(sp.Pow))
    return expression.has(sp.exp, sp.cosh) or any(roots)


def _power_tangent(power: sp.Pow, direction: Direction) -> sp.Expr:
    base, exponent = power.args
    if exponent.is_negative and _can_overflow(base):
        return absorbing_product(exponent * power, _logarithmic_tangent(base, direction))
    by_base = exponent * base ** (exponent - 1)
    if exponent.is_Integer:
        return by_base * tangent(base, direction)
    by_exponent = absorbing_product(power, sp.log(base))
    through_base = absorbing_product(by_base, tangent(base, direction))
    return through_base + absorbing_product(by_exponent, tangent(exponent, direction))


def _partial(function: sp.Expr, index: int) -> sp.Expr:
    """Differentiate a function by one of its arguments."""
    if not isinstance(function, sp.Max | sp.Min):
        return function.fdiff(index + 1)
    others = function.func(*function.args[:index], *function.args[index + 1 :])
    lead = function.args[index] - others
    # Evaluating the step would expand its argument into real and imaginary parts, which can take seconds.
    return sp.Heaviside(lead if isinstance(function, sp.Max) else -lead, evaluate=False)


def tangent(expression: sp.Expr, direction: Direction) -> sp.Expr:
    """Return the directional derivative Σ_s (∂ expression/∂s) direction[s].

    The result keeps the expression's shape, so a rate with twenty cases gives one term and not twenty.
    """
    parts = expression.args
    if direction.keys().isdisjoint(_symbols_in(expression)) or isinstance(expression, floor | Lookup):
        return sp.S.Zero
    if expression.is_Symbol:
        return direction[expression]
    if expression.is_Pow:
        return _power_tangent(expression, direction)
    if isinstance(expression, sp.Piecewise):
        return sp.Piecewise(*((tangent(value, direction), condition) for value, condition in parts))
    tangents = [tangent(part, direction) for part in parts]
    if expression.is_Add or isinstance(expression, continued):
        return expression.func(*tangents)
    varying = [(i, own) for i, own in enumerate(tangents) if own != 0]
    if expression.is_Mul:
        return sp.Add(*(sp.Mul(*parts[:i], own, *parts[i + 1 :]) for i, own in varying))
    return sp.Add(*(absorbing_product(_partial(expression, i), own) for i, own in varying))


@functools.lru_cache(maxsize=64)
def sparse_jacobian(expressions: Expressions, symbols: Symbols) -> dict[tuple[int, int], sp.Expr]:
    """Return the Jacobian's entries that are not identically zero, by row and column."""
    columns = {symbol: column for column, symbol in enumerate(symbols)}
    entries = {}
    for row, expression in enumerate(map(sp.S, expressions)):
        for symbol in sorted(_symbols_in(expression) & columns.keys(), key=columns.__getitem__):
            if (entry := tangent(expression, {symbol: sp.S.One})) != 0:
                entries[row, columns[symbol]] = entry
    return entries


def stable_jacobian(expressions: Expressions, symbols: Symbols) -> sp.Matrix:
    """Return the Jacobian as a matrix, with its entries in the stable forms."""
    return sp.Matrix(sp.SparseMatrix(len(expressions), len(symbols), sparse_jacobian(expressions, symbols)))


def _has_vanishing_root(expression: sp.Expr) -> bool:
    """Tell whether an expression has a root of something that may be zero, unlike that of u² + 1."""
    powers = expression.atoms(sp.Pow)
    squares = {power: sp.Dummy(nonnegative=True) for power in powers if power.exp.is_even}
    return any(not power.exp.is_Integer and not power.base.xreplace(squares).is_positive for power in powers)


def jacobian_product(expressions: Expressions, symbols: Symbols, matrix: sp.Matrix) -> sp.Matrix:
    """Return J × matrix, where an infinite entry of the Jacobian J counts for nothing against a zero.

    Entries are infinite where a root vanishes. Two of them may have to cancel, as for √(x − y) along (1, 1),
    so such a J is never formed: the expressions are differentiated along each column, which costs more.
    """
    jacobian = sparse_jacobian(expressions, symbols)
    if any(map(_has_vanishing_root, jacobian.values())):
        directions = [dict(zip(symbols, matrix.col(column))) for column in range(matrix.cols)]
        return sp.Matrix([[tangent(sp.S(one), own) for own in directions] for one in expressions])
    product = sp.zeros(len(expressions), matrix.cols)
    for (row, inner), entry in jacobian.items():
        for column in range(matrix.cols):
            product[row, column] += absorbing_product(entry, matrix[inner, column])
    return product


def _sensitivity(symbol: sp.Symbol) -> sp.Symbol:
    return sp.Symbol(f"(sensitivity of {symbol})")


def with_tangents(expressions: Expressions, symbols: Symbols) -> Expressions:
    """Return the expressions, followed by their derivatives along the sensitivities of the symbols."""
    direction = {symbol: _sensitivity(symbol) for symbol in symbols}
    return expressions + tuple(tangent(sp.S(expression), direction) for expression in expressions)


@functools.lru_cache(maxsize=64)
def with_sensitivities(system: System, unknowns: Symbols) -> System:
    """Add the forward sensitivities s = (∂x/∂θ) v, which obey s' = (∂f/∂x) s + (∂f/∂θ) v.

    The direction v follows the other inputs. Giving each SIMD lane its own unit vector v solves for the
    sensitivities to all unknowns at once.
    """
    varying = system.states + unknowns
    sensitivities = tuple(map(_sensitivity, system.states))
    return System(
        states=system.states + sensitivities,
        inputs=system.inputs + tuple(map(_sensitivity, unknowns)),
        drift=with_tangents(system.drift, varying),
        initial=with_tangents(system.initial, unknowns),
        outputs=with_tangents(system.outputs, varying),
        signed=system.signed + sensitivities,
        windows=system.windows + tuple((_sensitivity(count), length) for count, length in system.windows),
    )


@functools.lru_cache(maxsize=64)
def with_covariance(system: System, initial_sd: tuple[float, ...] = ()) -> System:
    """Add the linear noise approximation P' = J P + P Jᵀ + G Gᵀ, from a diagonal P(0) that is zero by default."""
    size = len(system.states)
    covariance = covariance_symbols(size)
    transport = jacobian_product(system.drift, system.states, covariance)
    deviations = [*initial_sd, *[0] * (size - len(initial_sd))]
    return replace(
        system,
        states=system.states + upper_triangle(covariance),
        drift=system.drift + upper_triangle(transport + transport.T + system.noise_covariance),
        initial=system.initial + upper_triangle(sp.diag(*deviations) ** 2),
        outputs=(),
        diffusion=(),
    )


def is_fractional(exponent: sp.Expr, symbols: Symbols) -> Any:
    """Return the condition that an exponent makes a root. One that is a parameter may well be whole."""
    return sp.true if exponent.is_Number or exponent.has(TIME, *symbols) else floor(exponent) < exponent


def with_roots_cut_off(expression: sp.Expr, symbols: Symbols) -> sp.Expr:
    """Replace each fractional power b^e of the symbols or of time by max(b, 0)^e."""

    def is_root(part: sp.Basic) -> bool:
        return bool(part.is_Pow and not part.exp.is_Integer and part.base.has(TIME, *symbols))

    def cut_off(root: sp.Pow) -> sp.Expr:
        lowest = sp.Piecewise((0, is_fractional(root.exp, symbols)), (-sys.float_info.max, True))
        return sp.Max(root.base, lowest, evaluate=False) ** root.exp

    return sp.S(expression).replace(is_root, cut_off)


def with_empty_states_absorbing(expression: sp.Expr, states: Symbols) -> sp.Expr:
    """Make each quotient such as S I/(S + I) zero where a state in its numerator is, even if that gives 0/0."""

    def divides_by_states(part: sp.Basic) -> bool:
        return bool(part.is_Pow and part.exp.is_negative and part.base.has(*states))

    def absorbing(product: sp.Expr) -> sp.Expr:
        populations, others = sift(product.args, lambda own: own.as_base_exp()[0] in states, binary=True)
        divisors, factors = sift(populations, divides_by_states, binary=True)
        return absorbing_product(sp.Mul(*factors), sp.Mul(*divisors, *others))

    return sp.S(expression).replace(
        lambda part: part.is_Mul and any(map(divides_by_states, part.args)), absorbing
    )
