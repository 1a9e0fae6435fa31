"""Normal draws as a part of a program, so that each path has a stream of its own and all vectorise.

Bits come from xoshiro256++ (Blackman and Vigna, 2021), and normals from the method of Box and Muller (1958).
The C library's logarithm and sine take one number at a time, so polynomials stand in, right to 1e-11.
"""

from collections.abc import Sequence

import numpy as np

from epiuq.checks import Array
from epiuq.engine.codegen.elementary import MANTISSA, bit_pattern, horner, interpolant, logarithm
from epiuq.engine.codegen.program import Bits, Value

STREAM_ROWS = 4
_RADIUS_BITS = 40  # of the 64, which reaches 7.5 standard deviations; the rest give the angle


def seed_streams(rng: np.random.Generator, paths: int) -> Array:
    """Draw each path's initial generator state, held in floats like all else that a program reads."""
    # Path by path, so that a path's stream does not depend on how many are seeded with it.
    return rng.integers(0, 2**64, (paths, STREAM_ROWS), dtype=np.uint64).view(float).T


def _rotated(word: Bits, shift: int) -> Bits:
    return word << shift | word >> (64 - shift)


def next_bits(stream: Sequence[Value]) -> tuple[Bits, list[Value]]:
    """Advance xoshiro256++. Return 64 random bits, and the stream after them."""
    a, b, c, d = (row.as_bits() for row in stream)
    bits = _rotated(a.wrapping_add(d), 23).wrapping_add(a)
    c = c ^ a
    d = d ^ b
    words = [a ^ d, b ^ c, c ^ (b << 17), _rotated(d, 45)]
    return bits, [word.as_float() for word in words]


def uniform(bits: Bits, count: int) -> Value:
    """Turn the top `count` bits into the middle of one of 2^count equal parts of (0, 1)."""
    mantissa = bits >> (64 - count) << (MANTISSA - count)
    return (mantissa | bit_pattern(1.0)).as_float() - (1 - 2.0 ** -(count + 1))


def on_circle(fraction: Value) -> tuple[Value, Value]:
    """Compute the cosine and sine of 2π (fraction − ½), by doubling a quarter of that angle twice."""
    centred = fraction - 0.5
    square = centred * centred
    cosine = horner(square, interpolant(lambda z: np.cos(np.pi / 2 * z**0.5), end=0.25, degree=5))
    sine = centred * horner(
        square, interpolant(lambda z: np.sin(np.pi / 2 * z**0.5) / z**0.5, end=0.25, degree=5)
    )
    for _ in range(2):
        twice = sine + sine
        cosine, sine = 1 - twice * sine, twice * cosine
    return cosine, sine


def next_uniform(stream: Sequence[Value]) -> tuple[Value, list[Value]]:
    """Draw a number between 0 and 1, and return the stream after it."""
    bits, stream = next_bits(stream)
    return uniform(bits, MANTISSA), stream


def normal_pair(stream: Sequence[Value], variance: Value) -> tuple[tuple[Value, Value], list[Value]]:
    """Draw two independent normals of mean zero by the Box-Muller method, and return the stream after them."""
    bits, stream = next_bits(stream)
    radius = variance.program.apply("sqrt", (-2 * variance) * logarithm(uniform(bits, _RADIUS_BITS)))
    cosine, sine = on_circle(uniform(bits << _RADIUS_BITS, 64 - _RADIUS_BITS))
    return (radius * cosine, radius * sine), stream
