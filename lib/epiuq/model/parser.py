"""Text to sympy by recursive descent. Nothing here evaluates text as code."""

import math
import numbers
import re
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from typing import Any

import sympy as sp
from sympy.core.function import AppliedUndef
from sympy.logic.boolalg import BooleanAtom, BooleanFunction

from epiuq.checks import InputError, as_number, quoted, suggestion, warn
from epiuq.model.algebra import COMPARISONS, ELEMENTARY, MAX_DEPTH, at_start, build, check_size, power

MAX_LENGTH = 200_000
NAME = re.compile(r"[^\W\d]\w*")
RESERVED = ("t", "if", "else", "and", "or", "not", "True")
_NUMBER = re.compile(r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?")
_TOKEN = re.compile(rf"{_NUMBER.pattern}|{NAME.pattern}|\*\*|[<>=!]=|\S")
_SPELLINGS = {"**": "^", "&": "and", "|": "or", "·": "*", "×": "*", "≤": "<=", "≥": ">="}
_MINUS_SIGNS = str.maketrans(dict.fromkeys("−‐‑‒–﹣－", "-"))  # as a pasted formula has them, also in 1e−3
_FUNCTIONS: dict[str, Any] = {function.__name__: function for function in ELEMENTARY} | {
    "ln": sp.log,
    "sqrt": lambda x: sp.sqrt(x),
    "abs": sp.Abs,
    "min": sp.Min,
    "max": sp.Max,
    "mod": sp.Mod,
    "heaviside": sp.Heaviside,
    "at_start": at_start,
}
_EQUALITIES = {"==": lambda a, b: (a <= b) & (a >= b), "!=": lambda a, b: (a < b) | (a > b)}


@contextmanager
def reading(where: str, source: Any) -> Iterator[None]:
    """Say which expression an error is about."""
    try:
        yield
    except InputError as error:
        raise InputError(f"in {where}, {quoted(source)}: {error}") from None


def parse(source: Any, names: Collection[str]) -> sp.Expr:
    """Turn text, a number or a sympy expression into an expression whose symbols are among `names`."""
    if isinstance(source, str):
        return _Parser(source, names).parse_all()
    if isinstance(source, sp.Expr):
        of_time = [f for f in source.atoms(AppliedUndef) if [str(a) for a in f.args] == ["t"]]
        source = source.xreplace({f: sp.Symbol(f.name) for f in of_time})
        return source.xreplace({symbol: _symbol(symbol.name, names) for symbol in source.free_symbols})
    if isinstance(source, numbers.Real):
        value = as_number(source, "it")
        return sp.Integer(int(value)) if isinstance(source, numbers.Integral) else sp.Float(value)
    raise InputError("expected text, a number or a sympy expression")


def parse_event(text: Any, names: Collection[str]) -> sp.Expr:
    """Turn a condition, in which == and != are allowed too, into an expression that is 1 where it holds."""
    if not isinstance(text, str):
        raise InputError(f'expected a condition as text, such as "I == 0"; got {quoted(text)}')
    parser = _Parser(text, names)
    parser.comparisons = COMPARISONS | _EQUALITIES
    condition = _condition(parser.parse_or())
    if parser.tokens:
        raise InputError(f"expected `and` or `or` {parser.position()}")
    return as_value(condition)


def _symbol(name: str, names: Collection[str]) -> sp.Expr:
    if name in names:
        return sp.Symbol(name)
    if name in ("pi", "π"):
        return sp.pi
    raise InputError(f"unknown symbol {quoted(name)}. {suggestion(name, names)}")


def is_condition(value: Any) -> bool:
    return isinstance(value, sp.core.relational.Relational | BooleanFunction | BooleanAtom)


def as_value(value: Any) -> sp.Expr:
    """Turn a condition into the number 1 where it holds and 0 elsewhere. Leave a number as it is."""
    return sp.Piecewise((1, value), (0, True)) if is_condition(value) else value


def _condition(value: Any) -> Any:
    if not is_condition(value):
        raise InputError(f"{quoted(value)} is not a condition such as t < 20")
    return value


class _Parser:
    """One method for each level of precedence, loosest first."""

    def __init__(self, text: str, names: Collection[str]) -> None:
        if len(text) > MAX_LENGTH:
            raise InputError(f"it is longer than {MAX_LENGTH:,} characters")
        self.tokens = [
            _SPELLINGS.get(token, token) for token in reversed(_TOKEN.findall(text.translate(_MINUS_SIGNS)))
        ]
        # Each name or number is an operation. Counting them takes far less time than sympy takes to build them.
        check_size(sum(token[-1].isalnum() for token in self.tokens))
        self.names = names
        self.depth = 0
        self.comparisons: dict[str, Any] = COMPARISONS

    def accept(self, *choices: str) -> str | None:
        return self.tokens.pop() if self.tokens and self.tokens[-1] in choices else None

    def expect(self, token: str) -> None:
        if not self.accept(token):
            raise InputError(f"expected {token!r} {self.position()}")

    def position(self) -> str:
        return f"before {quoted(self.tokens[-1])}" if self.tokens else "at the end"

    def nested(self, rule: Callable[[], Any]) -> Any:
        self.depth += 1
        if self.depth > MAX_DEPTH:
            raise InputError(f"it is nested more than {MAX_DEPTH} levels deep")
        value = rule()
        self.depth -= 1
        return value

    def separated(self, rule: Callable[[], Any], separator: str) -> list[Any]:
        values = [rule()]
        while self.accept(separator):
            values.append(rule())
        return values

    def parse_all(self) -> sp.Expr:
        value = self.parse_conditional()
        if self.tokens:
            raise InputError(f"expected an operator such as * {self.position()}")
        return as_value(value)

    def parse_conditional(self) -> Any:
        value = self.parse_or()
        cases = []
        while self.accept("if"):
            cases.append((as_value(value), _condition(self.parse_or())))
            self.expect("else")
            value = self.parse_or()
        return build(sp.Piecewise, *cases, (as_value(value), True)) if cases else value

    def parse_or(self) -> Any:
        values = self.separated(self.parse_and, "or")
        return build(sp.Or, *map(_condition, values)) if values[1:] else values[0]

    def parse_and(self) -> Any:
        values = self.separated(self.parse_comparison, "and")
        return build(sp.And, *map(_condition, values)) if values[1:] else values[0]

    def parse_comparison(self) -> Any:
        if self.accept("not"):
            return build(sp.Not, _condition(self.nested(self.parse_comparison)))
        left = self.parse_sum()
        links = []
        while sign := self.accept(*self.comparisons):
            right = self.parse_sum()
            links.append(build(self.comparisons[sign], as_value(left), as_value(right)))
            left = right
        if sign := self.accept(*_EQUALITIES):
            raise InputError(
                f"{sign} cannot be used in a model, where a number passes a value in no time; "
                f"write a range, such as 5 <= t < 6"
            )
        return build(sp.And, *links) if links else left

    def parse_sum(self) -> Any:
        terms = [self.parse_product()]
        while sign := self.accept("+", "-"):
            terms.append(as_value(self.parse_product()) * (1 if sign == "+" else -1))
        return build(sp.Add, *map(as_value, terms)) if terms[1:] else terms[0]

    def parse_product(self) -> Any:
        factors = [self.parse_power()]
        while sign := self.accept("*", "/"):
            factor = as_value(self.parse_power())
            factors.append(factor if sign == "*" else build(sp.Pow, factor, sp.S.NegativeOne))
        return build(sp.Mul, *map(as_value, factors)) if factors[1:] else factors[0]

    def parse_power(self) -> Any:
        if sign := self.accept("+", "-"):
            return as_value(self.nested(self.parse_power)) * (1 if sign == "+" else -1)
        base = self.parse_atom()
        if not self.accept("^"):
            return base
        return power(as_value(base), as_value(self.nested(self.parse_power)))

    def parse_atom(self) -> Any:
        if self.accept("("):
            value = self.nested(self.parse_conditional)
            self.expect(")")
            return value
        if self.accept("True"):
            return sp.true
        if self.tokens and _NUMBER.fullmatch(self.tokens[-1]):
            token = self.tokens.pop()
            if len(token) > 100 or math.isinf(float(token)):
                raise InputError("a number in it is out of range")
            return sp.Integer(int(token)) if token.isdecimal() else sp.Float(float(token))
        if not self.tokens or not NAME.fullmatch(self.tokens[-1]):
            raise InputError(f"expected a number or a name {self.position()}")
        name = self.tokens.pop()
        return self.nested(lambda: self.parse_call(name)) if self.accept("(") else _symbol(name, self.names)

    def parse_call(self, name: str) -> Any:
        if name.lower() == "piecewise":
            pieces = self.separated(self.parse_piece, ",")
            if pieces[-1][1] is not sp.true:
                raise InputError("the last piece of Piecewise must have the condition True")
            value = build(sp.Piecewise, *pieces)
        elif name.lower() in _FUNCTIONS:
            arguments = list(map(as_value, self.separated(self.parse_conditional, ",")))
            if name.lower() in ("min", "max") and len(arguments) == 1:
                warn(
                    f"{name}({arguments[0]}) compares its arguments at one time, so it is just {arguments[0]}. For "
                    f'the extreme over time, take .{name.lower()}("time") of a solution or of a forecast\'s paths'
                )
            value = build(_FUNCTIONS[name.lower()], *arguments)
        elif name in self.names and self.tokens[-2:] == [")", "t"]:  # S(t) is S
            self.tokens.pop()
            value = sp.Symbol(name)
        elif name in self.names:
            raise InputError(
                f"{name} is not a function; for a product write {name}*(...). A state or a table can only be "
                f"read at the present time t: to delay a table, shift the index of its Series"
            )
        else:
            raise InputError(
                f"unknown function {quoted(name)}. {suggestion(name, [*_FUNCTIONS, 'Piecewise'])}"
            )
        self.expect(")")
        return value

    def parse_piece(self) -> tuple[Any, Any]:
        self.expect("(")
        value = as_value(self.parse_conditional())
        self.expect(",")
        condition = _condition(self.parse_conditional())
        self.expect(")")
        return value, condition
