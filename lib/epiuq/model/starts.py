"""Values at t = 0: the states' own, and those that `at_start` keeps for the rest of time."""

import graphlib
from collections.abc import Collection, Mapping

import sympy as sp

from epiuq.checks import InputError, listed
from epiuq.model.algebra import TIME, at_start, written_out
from epiuq.model.parser import reading
from epiuq.model.system import start_symbol

_BELOW_ANY_NUMBER = -1e308  # an input that is not set is NaN, and so not above this


def varies_with(expression: sp.Basic, symbol: sp.Symbol) -> bool:
    """Tell whether an expression follows a symbol's present value, and not only its value at the start."""
    return expression.xreplace({frozen: sp.Dummy() for frozen in expression.atoms(at_start)}).has(symbol)


def _start_in_force(state: str, declared: sp.Expr) -> sp.Expr:
    """Return a state's initial value: the input that holds it if that is set, and otherwise its formula."""
    symbol = start_symbol(state)
    return (
        symbol if declared.is_number else sp.Piecewise((symbol, symbol > _BELOW_ANY_NUMBER), (declared, True))
    )


def with_starts_resolved(expression: sp.Expr, starts: Mapping[str, sp.Expr]) -> sp.Expr:
    """Write each `at_start` out in terms of the inputs, given the states' initial values."""
    if not expression.has(at_start):
        return expression
    values = {sp.Symbol(state): _start_in_force(state, start) for state, start in starts.items()}
    return expression.replace(at_start, lambda argument: written_out(argument, values | {TIME: sp.S.Zero}))


def initial_values(
    declared: Mapping[str, sp.Expr], named: Mapping[sp.Symbol, sp.Expr], counts: Collection[str]
) -> dict[str, sp.Expr]:
    """Write each state's initial value out in terms of the inputs. One may use another's through `at_start`."""
    formulas = {}
    for state, source in declared.items():
        with reading(f"the initial value of {state}", source):
            formulas[state] = written_out(written_out(source, named), {TIME: sp.S.Zero})
            used = [
                name for name in map(str, formulas[state].free_symbols) if name in declared or name in counts
            ]
            if any(name in counts or varies_with(formulas[state], sp.Symbol(name)) for name in used):
                raise InputError(
                    "it may use parameters, but not states; another's initial value is at_start(...)"
                )
    needs = {
        state: {*map(str, formula.free_symbols)} & declared.keys() for state, formula in formulas.items()
    }
    try:
        order = list(graphlib.TopologicalSorter(needs).static_order())
    except graphlib.CycleError as error:
        raise InputError(f"initial values refer to each other in a circle: {listed(error.args[1])}") from None
    starts: dict[str, sp.Expr] = {}
    for state in order:
        starts[state] = with_starts_resolved(formulas[state], starts)
    return {state: starts[state] for state in declared}
