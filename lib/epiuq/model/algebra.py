"""Guarded construction of sympy expressions: only known operations, and nothing absurdly large."""

import functools
import math
from collections.abc import Mapping
from typing import Any

import sympy as sp

from epiuq.checks import InputError

TIME = sp.Symbol("t")
MAX_DEPTH = 32
MAX_SIZE = 20_000
MAX_EXPONENT = 100
MAX_TOWER = 3


class floor(sp.Function):
    """sympy's floor has no derivative; this one is flat between its jumps."""

    def fdiff(self, argindex: int = 1) -> sp.Expr:
        return sp.S.Zero


ELEMENTARY = (sp.exp, sp.log, sp.sin, sp.cos, sp.tan, sp.atan, sp.sinh, sp.cosh, sp.tanh, floor)
COMPARISONS = {"<": sp.Lt, "<=": sp.Le, ">": sp.Gt, ">=": sp.Ge}
_CORE = {
    *ELEMENTARY,
    *COMPARISONS.values(),
    *(sp.Add, sp.Mul, sp.Pow, sp.Min, sp.Max, sp.Piecewise, sp.And, sp.Or, sp.Not),
    sp.functions.elementary.piecewise.ExprCondPair,
}
# Written in terms of the core, so that solvers and derivatives know fewer operations.
_REWRITES: dict[Any, Any] = {
    sp.Abs: lambda x: sp.Max(x, -x),
    sp.Heaviside: lambda x, *_: sp.Piecewise((1, x >= 0), (0, True)),
    sp.Mod: lambda x, period: x - period * floor(x / period),
    sp.floor: floor,
}


@functools.lru_cache(maxsize=4096)
def _shape(expression: sp.Basic) -> tuple[int, int, int]:
    """Operations, depth and the height of the tallest tower of powers."""
    if not expression.args:
        return 1, 0, 0
    sizes, depths, towers = zip(*map(_shape, expression.args))
    tower = max(*towers, towers[-1] + isinstance(expression, sp.Pow | sp.exp))
    return 1 + sum(sizes), 1 + max(depths), tower


def _check_power(base: sp.Expr, exponent: sp.Expr) -> None:
    constant = exponent.as_coeff_Add()[0]
    if abs(constant) > (1000 if base.is_Number else MAX_EXPONENT):
        raise InputError(f"an exponent is larger than {MAX_EXPONENT}")


def build(operation: Any, *operands: Any) -> Any:
    """Apply an operation. sympy computes eagerly, so limits are checked at every step, not at the end."""
    if operation is sp.Pow:
        _check_power(*operands)
    if (
        operation is sp.exp
        and any(abs(n) > 1000 for n in operands[0].atoms(sp.Rational))
        and operands[0].has(sp.log)
    ):
        raise InputError(f"an exponent is larger than {MAX_EXPONENT}")  # exp(n log 9) would become 9^n
    if operation in COMPARISONS.values() and any(side.has(sp.Piecewise) for side in operands):
        raise InputError("a condition cannot contain another condition's result")
    if operation in (sp.Min, sp.Max) and len(operands) > MAX_DEPTH:
        raise InputError(f"min and max take at most {MAX_DEPTH} arguments")
    try:
        result = operation(*operands)
    except (TypeError, ValueError, ZeroDivisionError) as error:
        raise InputError(f"it is not valid mathematics ({error})") from None
    size, depth, tower = _shape(result)
    if size > MAX_SIZE or depth > 3 * MAX_DEPTH:
        raise InputError(f"written out, it has more than {MAX_SIZE:,} operations or is nested too deep")
    if tower > MAX_TOWER:
        raise InputError(f"it is a tower of more than {MAX_TOWER} powers")
    if isinstance(result, sp.Expr):
        for factor in sp.Mul.make_args(result):
            if factor.is_Pow:
                _check_power(*factor.args)
            _check_constant(factor)
    return result


def _check_constant(factor: sp.Expr) -> None:
    if factor.is_Rational and max(abs(factor.p), factor.q).bit_length() > 1000:
        raise InputError("a number in it is out of range")
    if factor.is_number and not factor.has(floor):
        try:
            finite = math.isfinite(float(factor))
        except (TypeError, OverflowError):
            finite = False
        if not finite:
            raise InputError("a number in it is infinite, complex or undefined")


def written_out(expression: sp.Basic, definitions: Mapping[sp.Symbol, sp.Expr]) -> Any:
    """The expression in core operations, with definitions put in."""
    if not expression.args:
        if isinstance(expression, sp.Expr):
            _check_constant(expression)
        return definitions.get(expression, expression)
    operation = _REWRITES.get(expression.func, expression.func)
    if operation is expression.func and operation not in _CORE:
        raise InputError(f"{expression.func.__name__} is not a supported function")
    return build(operation, *(written_out(part, definitions) for part in expression.args))


def switch_times(
    expressions: tuple[sp.Expr, ...], states: tuple[sp.Symbol, ...]
) -> tuple[list[sp.Expr], bool]:
    """Times at which the expressions jump or bend, and whether that list is complete."""
    gaps = set()
    for expression in expressions:
        gaps |= {c.lhs - c.rhs for c in expression.atoms(sp.core.relational.Relational)}
        gaps |= {a - b for m in expression.atoms(sp.Min, sp.Max) for a, b in zip(m.args, m.args[1:])}
    timed = {gap for gap in gaps if gap.has(TIME)}
    linear = {gap for gap in timed if not gap.has(floor, *states) and not gap.diff(TIME).has(TIME)}
    times = {-gap.subs(TIME, 0) / gap.diff(TIME) for gap in linear}
    complete = linear == timed and not any(e.has(floor) for e in expressions)
    return sorted(times, key=sp.default_sort_key), complete
