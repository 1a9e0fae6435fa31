"""Logarithms and exponentials as parts of a program. The C library's take one number at a time."""

import math
from collections.abc import Callable, Sequence

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial

from epiuq.checks import Array
from epiuq.engine.codegen.program import Value

MANTISSA = 52  # bits
_BIAS = 1023  # of the exponent
_MAX_RATIO_SQUARED = (3 - math.sqrt(8)) ** 2  # the square of (m − 1)/(m + 1) at m = √2
_ARTANH_SERIES = [2 / (2 * k + 1) for k in range(10)]
_EXPM1_SERIES = [1 / math.factorial(k + 1) for k in range(13)]
_LARGEST_EXPONENT = 700.0


def bit_pattern(number: float) -> int:
    return int(np.float64(number).view(np.int64))


def horner(x: Value, coefficients: Sequence[float]) -> Value:
    """Evaluate a polynomial, whose constant comes first."""
    *lower, highest = coefficients
    value = x.program.value(highest)
    for coefficient in reversed(lower):
        value = value * x + coefficient
    return value


def estrin(x: Value, coefficients: Sequence[float]) -> Value:
    """Evaluate a long polynomial as a tree, whose branches the processor can work on at the same time."""
    terms = [x.program.value(coefficient) for coefficient in coefficients]
    while len(terms) > 1:
        pairs = [low + x * high for low, high in zip(terms[::2], terms[1::2])]
        terms = pairs + terms[2 * len(pairs) :]
        x = x * x
    return terms[0]


def interpolant(function: Callable[[Array], Array], end: float, degree: int) -> list[float]:
    """Return the polynomial that interpolates `function` at Chebyshev's points between 0 and `end`."""
    return Chebyshev.interpolate(function, degree, domain=(0, end)).convert(kind=Polynomial).coef.tolist()


def _logarithm(x: Value, series: Sequence[float]) -> Value:
    """Compute log x as e log 2 + 2 artanh((m − 1)/(m + 1)), where x = m 2^e and m is near one."""
    shifted = x.as_bits().wrapping_add(bit_pattern(1.0) - bit_pattern(math.sqrt(0.5)))
    exponent = (shifted >> MANTISSA | bit_pattern(2.0**MANTISSA)).as_float() - (2.0**MANTISSA + _BIAS)
    mantissa = (shifted << 12 >> 12).wrapping_add(bit_pattern(math.sqrt(0.5))).as_float()
    ratio = (mantissa - 1) / (mantissa + 1)
    return exponent * math.log(2) + ratio * estrin(ratio * ratio, series)


def logarithm(x: Value) -> Value:
    """Compute log x for x > 0, to within 1e-11."""
    return _logarithm(x, interpolant(lambda z: np.arctanh(z**0.5) * 2 / z**0.5, _MAX_RATIO_SQUARED, degree=4))


def log1p(x: Value) -> Value:
    """Compute log(1 + x) for x > −1, to within rounding."""
    rounded = 1 + x
    return _logarithm(rounded, _ARTANH_SERIES) + (x - (rounded - 1)) / rounded


def _reduced(x: Value) -> tuple[Value, Value]:
    """Return 2^k and exp(r) − 1, where x = k log 2 + r and r is small. Beyond ±700, x is cut off."""
    apply = x.program.apply
    x = apply("minimum", apply("maximum", x, -_LARGEST_EXPONENT), _LARGEST_EXPONENT)
    k = apply("floor", x * (1 / math.log(2)) + 0.5)
    r = x - k * math.log(2)
    power = ((k + (2.0**MANTISSA + _BIAS)).as_bits() << MANTISSA).as_float()
    return power, r * estrin(r, _EXPM1_SERIES)


def exp(x: Value) -> Value:
    """Compute exp(x), to within the rounding of x."""
    power, rest = _reduced(x)
    return power * rest + power


def expm1(x: Value) -> Value:
    """Compute exp(x) − 1, to within the rounding of x."""
    power, rest = _reduced(x)
    return power * rest + (power - 1)
