"""Normal draws for a block of paths, each path with a stream of its own.

Bits come from xoshiro256++ (Blackman and Vigna, 2021), stepped for all lanes in one vectorised loop.
The ziggurat method (Marsaglia and Tsang, 2000) turns them into exactly normal draws.
"""

import math

import numpy as np

from epiuq.checks import Array
from epiuq.compiled.cache import jit
from epiuq.compiled.formula import LANES

LAYERS = 1024
STATE_WORDS = 5 * LANES  # four words of state for each lane, and one of output


def _layer_edges(tail: float) -> list[float]:
    """Right edges of equal-area layers under exp(-x²/2), bottom first; short if they overshoot the peak."""
    area = tail * math.exp(-(tail**2) / 2) + math.sqrt(math.pi / 2) * math.erfc(tail / math.sqrt(2))
    edges = [area / math.exp(-(tail**2) / 2), tail]
    while len(edges) <= LAYERS and (height := math.exp(-(edges[-1] ** 2) / 2) + area / edges[-1]) < 1:
        edges.append(math.sqrt(-2 * math.log(height)))
    return edges


def _ziggurat() -> Array:
    low, high = 3.0, 5.0
    while low < (middle := (low + high) / 2) < high:
        low, high = (middle, high) if len(_layer_edges(middle)) <= LAYERS else (low, middle)
    return np.array([*_layer_edges(high)[:LAYERS], 0.0])


EDGES = _ziggurat()
HEIGHTS = np.exp(-(EDGES**2) / 2)


def seed_streams(rng: np.random.Generator, blocks: int) -> Array:
    return rng.integers(0, 2**64, (blocks, STATE_WORDS), dtype=np.uint64)


@jit
def next_bits(state: Array, lane: int) -> np.uint64:
    a, b, c, d = state[lane], state[LANES + lane], state[2 * LANES + lane], state[3 * LANES + lane]
    total = a + d
    bits = ((total << np.uint64(23)) | (total >> np.uint64(41))) + a
    c ^= a
    d ^= b
    state[lane], state[LANES + lane] = a ^ d, b ^ c
    state[2 * LANES + lane] = c ^ (b << np.uint64(17))
    state[3 * LANES + lane] = (d << np.uint64(45)) | (d >> np.uint64(19))
    return bits


@jit
def _uniform(state: Array, lane: int) -> float:
    return (np.int64(next_bits(state, lane) >> np.uint64(11)) + 0.5) * 2.0**-53  # type: ignore[return-value]


@jit
def _candidate(bits: np.uint64) -> tuple[np.int64, float]:
    """The low bits pick a layer; the high bits, with their sign, a point across it."""
    layer = np.int64(bits & np.uint64(LAYERS - 1))
    return layer, ((np.int64(bits) >> 11) + 0.5) * 2.0**-52 * EDGES[layer]


@jit
def _beyond_the_core(state: Array, lane: int, layer: int, x: float) -> float:
    while abs(x) >= EDGES[layer + 1]:
        if layer == 0:
            while True:
                excess = -math.log(_uniform(state, lane)) / EDGES[1]
                if -2 * math.log(_uniform(state, lane)) > excess * excess:
                    return math.copysign(EDGES[1] + excess, x)
        height = HEIGHTS[layer] + _uniform(state, lane) * (HEIGHTS[layer + 1] - HEIGHTS[layer])
        if height < math.exp(-0.5 * x * x):
            break
        layer, x = _candidate(next_bits(state, lane))
    return x


@jit
def fill_normals(state: Array, scale: float, adds: bool, out: Array) -> None:
    """Write, or add, one Normal(0, scale²) draw for each lane."""
    for lane in range(LANES):
        state[4 * LANES + lane] = next_bits(state, lane)
    for lane in range(LANES):
        layer, x = _candidate(state[4 * LANES + lane])
        if abs(x) >= EDGES[layer + 1]:  # 0.4% of draws
            x = _beyond_the_core(state, lane, layer, x)
        out[lane] = scale * x + out[lane] if adds else scale * x
