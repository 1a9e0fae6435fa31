"""Normal draws as a part of a program, so that each path has a stream of its own and all vectorise.

Bits come from xoshiro256++ (Blackman and Vigna, 2021), and normals from the method of Box and Muller (1958).
The C library's logarithm and sine take one number at a time, so short series stand in, right to 1e-11.
"""

import math
from collections.abc import Sequence

import numpy as np

from epiuq.checks import Array
from epiuq.compiled.program import Bits, Value

STREAM_ROWS = 4
_MANTISSA = 52  # bits
_RADIUS_BITS = 40  # of the 64, which reaches 7.5 standard deviations; the rest give the angle


def seed_streams(rng: np.random.Generator, paths: int) -> Array:
    """Random bits, held in floats like all else that a program reads."""
    return rng.integers(0, 2**64, (STREAM_ROWS, paths), dtype=np.uint64).view(float)


def _pattern(number: float) -> int:
    return int(np.float64(number).view(np.int64))


def _rotated(word: Bits, places: int) -> Bits:
    return word << places | word >> (64 - places)


def next_bits(stream: Sequence[Value]) -> tuple[Bits, list[Value]]:
    """64 random bits, and the stream after them."""
    a, b, c, d = (row.as_bits() for row in stream)
    bits = _rotated(a.wrapping_add(d), 23).wrapping_add(a)
    c = c ^ a
    d = d ^ b
    words = [a ^ d, b ^ c, c ^ (b << 17), _rotated(d, 45)]
    return bits, [word.as_float() for word in words]


def _uniform(bits: Bits, count: int) -> Value:
    """The top `count` bits as the middle of one of 2^count slices of (0, 1)."""
    mantissa = bits >> (64 - count) << (_MANTISSA - count)
    return (mantissa | _pattern(1.0)).as_float() - (1 - 2.0 ** -(count + 1))


def _polynomial(x: Value, coefficients: Sequence[float]) -> Value:
    first, *rest = coefficients
    return first + x * _polynomial(x, rest) if rest else x.program.value(first)


def logarithm(x: Value) -> Value:
    """With x = m 2^e and m near one, it is e log 2 + 2 artanh((m − 1)/(m + 1))."""
    shifted = x.as_bits().wrapping_add(_pattern(1.0) - _pattern(math.sqrt(0.5)))
    exponent = (shifted >> _MANTISSA | _pattern(2.0**_MANTISSA)).as_float() - (2.0**_MANTISSA + 1023)
    mantissa = (shifted << 12 >> 12).wrapping_add(_pattern(math.sqrt(0.5))).as_float()
    ratio = (mantissa - 1) / (mantissa + 1)
    return exponent * math.log(2) + ratio * _polynomial(ratio * ratio, [2 / k for k in range(1, 15, 2)])


def on_circle(share: Value) -> tuple[Value, Value]:
    """The cosine and sine of 2π (share − ½), by doubling a quarter of that angle twice."""
    angle = (share - 0.5) * (math.pi / 2)
    square = angle * angle
    cosine = _polynomial(square, [(-1) ** k / math.factorial(2 * k) for k in range(7)])
    sine = angle * _polynomial(square, [(-1) ** k / math.factorial(2 * k + 1) for k in range(7)])
    for _ in range(2):
        cosine, sine = cosine * cosine - sine * sine, (sine + sine) * cosine
    return cosine, sine


def normal_pair(stream: Sequence[Value], variance: Value) -> tuple[tuple[Value, Value], list[Value]]:
    """Two independent draws of mean zero, and the stream after them."""
    bits, stream = next_bits(stream)
    radius = variance.program.apply("sqrt", (-2 * variance) * logarithm(_uniform(bits, _RADIUS_BITS)))
    cosine, sine = on_circle(_uniform(bits << _RADIUS_BITS, 64 - _RADIUS_BITS))
    return (radius * cosine, radius * sine), stream
