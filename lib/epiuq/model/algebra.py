"""Guarded construction of sympy expressions: only known operations, and nothing absurdly large."""

import functools
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import sympy as sp

from epiuq.checks import InputError
from epiuq.model.lookup import Lookup

TIME = sp.Symbol("t")
MAX_DEPTH = 32
MAX_SIZE = 20_000
MAX_EXPONENT = 100
MAX_TOWER = 3
_MAX_CASES = 32  # in the two sides of one comparison


class floor(sp.Function):
    """sympy's floor has no derivative; this one is flat between its jumps."""

    @classmethod
    def eval(cls, argument: sp.Expr) -> sp.Expr | None:
        return sp.floor(argument) if argument.is_Number else None

    def fdiff(self, argindex: int = 1) -> sp.Expr:
        return sp.S.Zero


class at_start(sp.Function):
    """The value that an expression had at t = 0, which stays the same from then on."""

    nargs = 1

    @classmethod
    def eval(cls, argument: sp.Expr) -> sp.Expr | None:
        return argument if argument.is_number else None

    def _eval_derivative(self, symbol: sp.Symbol) -> sp.Expr:
        return sp.S.Zero

    def _latex(self, printer: Any, exp: str | None = None) -> str:
        shown = rf"\left[{printer._print(self.args[0])}\right]_{{t = 0}}"
        return shown if exp is None else f"{shown}^{{{exp}}}"


ELEMENTARY = (sp.exp, sp.log, sp.sin, sp.cos, sp.tan, sp.atan, sp.sinh, sp.cosh, sp.tanh, floor)
COMPARISONS = {"<": sp.Lt, "<=": sp.Le, ">": sp.Gt, ">=": sp.Ge}
_CORE = {
    *ELEMENTARY,
    *COMPARISONS.values(),
    *(sp.Add, sp.Mul, sp.Pow, sp.Min, sp.Max, sp.Piecewise, sp.And, sp.Or, sp.Not, Lookup, at_start),
    sp.functions.elementary.piecewise.ExprCondPair,
}
# Written in terms of the core, so that solvers and derivatives know fewer operations.
_REWRITES: dict[Any, Any] = {
    sp.Abs: lambda x: sp.Max(x, -x),
    sp.Heaviside: lambda x, *_: sp.Piecewise((1, build(sp.Ge, x, sp.S.Zero)), (0, True)),
    sp.Mod: lambda x, period: x - period * floor(x / period),
    sp.floor: floor,
    sp.ITE: lambda condition, yes, no: (condition & yes) | (~condition & no),
}


class _Complexity(NamedTuple):
    operations: int
    depth: int
    tower: int  # the height of the tallest tower of powers


@functools.lru_cache(maxsize=4096)
def _complexity(expression: sp.Basic) -> _Complexity:
    parts = [_complexity(part) for part in expression.args]
    if not parts:
        return _Complexity(operations=1, depth=0, tower=0)
    exponent = parts[-1].tower + isinstance(expression, sp.Pow | sp.exp)
    return _Complexity(
        operations=1 + sum(part.operations for part in parts),
        depth=1 + max(part.depth for part in parts),
        tower=max(exponent, *(part.tower for part in parts)),
    )


def _compared_by_cases(comparison: Any, difference: sp.Expr) -> Any:
    """Compare a piecewise expression with zero, turning its cases into and, or and not."""
    inner = min(difference.atoms(sp.Piecewise), key=sp.default_sort_key, default=None)
    if inner is None:
        return comparison(difference, 0)
    if math.prod(len(cases.args) for cases in difference.atoms(sp.Piecewise)) > _MAX_CASES:
        raise InputError(f"a comparison in it has more than {_MAX_CASES} cases")
    result = sp.false
    for value, condition in reversed(inner.args):
        holds = _compared_by_cases(comparison, difference.xreplace({inner: value}))
        result = (condition & holds) | (~condition & result)
    return result


def _check_power(base: sp.Expr, exponent: sp.Expr) -> None:
    constant = exponent.as_coeff_Add()[0]
    if abs(constant) > (1000 if base.is_Number else MAX_EXPONENT):
        raise InputError(f"an exponent is larger than {MAX_EXPONENT}")


def _with_exact_constant(exponent: sp.Expr) -> sp.Expr:
    """Make an exponent's constant rational. sympy would split exp(2000.0 − 2t) into ∞ times 0."""
    constant, rest = exponent.as_coeff_Add()
    return sp.Rational(repr(float(constant))) + rest if constant.is_Float and rest != 0 else exponent


def build(operation: Any, *operands: Any) -> Any:
    """Apply an operation. sympy computes eagerly, so limits are checked at every step, not at the end."""
    if operation is sp.Pow:
        _check_power(*operands)
    if operation is sp.exp and operands[0].has(sp.log):
        for number in operands[0].atoms(sp.Rational):
            _check_power(sp.S.One, number)  # exp(n log 9) would become 9^n
    if operation is sp.exp and len(operands) == 1:
        operands = (_with_exact_constant(*operands),)
    if operation in COMPARISONS.values() and any(side.has(sp.Piecewise) for side in operands):
        left, right = operands
        operation, operands = _compared_by_cases, (operation, left - right)
    if operation in (sp.Min, sp.Max) and len(operands) > MAX_DEPTH:
        raise InputError(f"min and max take at most {MAX_DEPTH} arguments")
    try:
        result = operation(*operands)
    except (TypeError, ValueError, ZeroDivisionError) as error:
        raise InputError(f"it is not valid mathematics ({error})") from None
    _check_result(result)
    return result


def check_size(operations: int, depth: int = 0) -> None:
    if operations > MAX_SIZE or depth > 3 * MAX_DEPTH:
        raise InputError(f"written out, it has more than {MAX_SIZE:,} operations or is nested too deep")


def _check_result(result: sp.Basic) -> None:
    complexity = _complexity(result)
    check_size(complexity.operations, complexity.depth)
    if complexity.tower > MAX_TOWER:
        raise InputError(f"it is a tower of more than {MAX_TOWER} powers")
    if isinstance(result, sp.Expr):
        for factor in sp.Mul.make_args(result):
            if factor.is_Pow:
                _check_power(*factor.args)
            _check_constant(factor)


def power(base: sp.Expr, exponent: sp.Expr) -> sp.Expr:
    is_whole = exponent.is_Float and float(exponent).is_integer()  # x^2.0 is still a polynomial
    return build(sp.Pow, base, sp.Integer(exponent) if is_whole else exponent)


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
    """Rewrite an expression in the core operations, with the definitions substituted."""
    if not expression.args:
        if isinstance(expression, sp.Expr):
            _check_constant(expression)
        return definitions.get(expression, expression)
    operation = _REWRITES.get(expression.func, expression.func)
    if operation is expression.func and operation not in _CORE:
        raise InputError(f"{expression.func.__name__} is not a supported function")
    return build(operation, *(written_out(part, definitions) for part in expression.args))
