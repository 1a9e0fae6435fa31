"""Bounds on a formula while time runs over an interval, by interval arithmetic (Moore, 1966).

Each operation that depends on time is replaced by a lower and an upper bound of its result. The bounds are
rigorous, and become tight as the interval shrinks. For a condition they are "certainly" and "possibly".
"""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

from epiuq.checks import InputError
from epiuq.engine.codegen.formula import Formula
from epiuq.engine.codegen.program import Value, larger

_INCREASING = (
    "add",
    "exp",
    "expm1",
    "tanh",
    "sinh",
    "arctan",
    "floor",
    "minimum",
    "maximum",
    "logical_and",
    "logical_or",
)
_DOMAIN_STARTS = {"sqrt": 0.0, "log": 0.0, "log1p": -1.0}


class Interval(NamedTuple):
    """A lower and an upper bound."""

    low: Value
    high: Value


def _hull(*values: Value) -> Interval:
    """Return the least and the greatest of the values. One that is NaN, as an unused case may be, is ignored."""
    apply = values[0].program.apply
    lows = [apply("where", apply("isnan", value), math.inf, value) for value in values]
    highs = [apply("where", apply("isnan", value), -math.inf, value) for value in values]
    return Interval(-functools.reduce(larger, (-low for low in lows)), functools.reduce(larger, highs))


def _chosen(condition: Value, first: Interval, second: Interval) -> Interval:
    return Interval(*(condition.program.apply("where", condition, *pair) for pair in zip(first, second)))


def _bounds(name: str, *operands: Interval) -> Interval:
    """Bound one operation's result, given bounds on its operands."""
    a, b = operands[0], operands[-1]
    program = a.low.program
    apply = program.apply
    anything = Interval(program.value(-math.inf), program.value(math.inf))
    if name in _INCREASING:
        return Interval(*(apply(name, *ends) for ends in zip(*operands)))
    if name in _DOMAIN_STARTS:
        return Interval(*(apply(name, apply("maximum", end, _DOMAIN_STARTS[name])) for end in a))
    if name == "negative":
        return Interval(-a.high, -a.low)
    if name in ("subtract", "less", "less_equal"):
        ends = apply(name, a.low, b.high), apply(name, a.high, b.low)
        return Interval(*ends) if name == "subtract" else Interval(*reversed(ends))
    if name == "power":
        # It is monotone on each side of zero. A negative base gives NaN unless the exponent is whole.
        nearest_to_zero = apply("maximum", a.low, apply("minimum", a.high, 0))
        corners = _hull(*(apply(name, base, exponent) for base in (*a, nearest_to_zero) for exponent in b))
        reaches_below_zero = apply("logical_and", a.low < 0, apply("less_equal", 0, a.high))
        return _chosen(apply("logical_and", reaches_below_zero, b.low < 0), anything, corners)
    if name in ("multiply", "divide"):
        corners = _hull(*(apply(name, first, second) for first in a for second in b))
        keeps_its_sign = apply("logical_or", b.low > 0, b.high < 0)
        return _chosen(keeps_its_sign, corners, anything) if name == "divide" else corners
    if name in ("abs", "cosh"):
        nearest_to_zero = larger(larger(a.low, -a.high), program.value(0))
        return Interval(apply(name, nearest_to_zero), apply(name, larger(-a.low, a.high)))
    if name in ("sin", "cos"):  # their slope is at most one
        centre = apply(name, 0.5 * (a.low + a.high))
        radius = 0.5 * (a.high - a.low)
        return Interval(apply("maximum", centre - radius, -1), apply("minimum", centre + radius, 1))
    if name == "tan":
        ends = apply(name, a.low), apply(name, a.high)
        has_no_pole = apply("logical_and", a.high - a.low < math.pi, apply("less_equal", *ends))
        return _chosen(has_no_pole, Interval(*ends), anything)
    if name == "equal":
        overlap = apply("logical_and", apply("less_equal", a.low, b.high), apply("less_equal", b.low, a.high))
        coincide = apply(
            "logical_and", apply("less_equal", a.high, b.low), apply("less_equal", b.high, a.low)
        )
        return Interval(coincide, overlap)
    if name == "where":
        _, if_true, if_false = operands
        return _chosen(a.low, if_true, _chosen(a.high, _hull(*if_true, *if_false), if_false))
    raise InputError(f"exact jumps cannot bound a rate that uses {name} of time; pass dt")


def upper_bounds(function: Formula, times: Interval, x: Sequence[Value], p: Sequence[Value]) -> list[Value]:
    """Record an upper bound on each of a formula's results, for fixed states and inputs."""
    plain = function.replay(times.low, x, p)
    varying: dict[int, Interval] = {}
    for index, (name, operands, _) in enumerate(function.operations):
        if name == "scalar":
            varying[index] = times
        elif any(operand in varying for operand in operands):
            varying[index] = _bounds(
                name, *(varying.get(own, Interval(plain[own], plain[own])) for own in operands)
            )
    return [varying[index].high if index in varying else plain[index] for index in function.results]
