"""A system with its derivative along one direction in the inputs.

Each unknown's direction is then one sample of a block, so that all of them are solved at once.
"""

import functools
from collections.abc import Mapping

import sympy as sp

from epiuq.model.system import Expressions, Symbols, System, gradient


def _change(symbol: sp.Symbol) -> sp.Symbol:
    return sp.Symbol(f"(change of {symbol})")


def _tangent(expression: sp.Expr, changes: Mapping[sp.Symbol, sp.Symbol]) -> sp.Expr:
    """It keeps the expression's shape, so a rate with twenty cases gives one term and not twenty."""
    parts = expression.args
    if changes.keys().isdisjoint(expression.free_symbols):
        return sp.S.Zero
    if expression.is_Add:
        return sp.Add(*(_tangent(part, changes) for part in parts))
    if expression.is_Mul:
        return sp.Add(
            *(sp.Mul(*parts[:i], _tangent(part, changes), *parts[i + 1 :]) for i, part in enumerate(parts))
        )
    if isinstance(expression, sp.Piecewise):
        return sp.Piecewise(*((_tangent(value, changes), condition) for value, condition in parts))
    return sp.Add(
        *(slope * changes[symbol] for symbol, slope in gradient(expression, tuple(changes)).items())
    )


def with_tangents(expressions: Expressions, symbols: Symbols) -> Expressions:
    """The expressions, and then how each changes with the symbols."""
    changes = {symbol: _change(symbol) for symbol in symbols}
    return expressions + tuple(_tangent(sp.S(expression), changes) for expression in expressions)


@functools.lru_cache(maxsize=64)
def with_sensitivities(system: System, unknowns: Symbols) -> System:
    """Add s = (∂x/∂θ) v, which obeys s' = (∂f/∂x) s + (∂f/∂θ) v. The direction v follows the other inputs."""
    changing = system.states + unknowns
    slopes = tuple(map(_change, system.states))
    return System(
        states=system.states + slopes,
        inputs=system.inputs + tuple(map(_change, unknowns)),
        drift=with_tangents(system.drift, changing),
        initial=with_tangents(system.initial, unknowns),
        outputs=with_tangents(system.outputs, changing),
        signed=system.signed + slopes,
        windows=system.windows + tuple((_change(count), length) for count, length in system.windows),
    )
