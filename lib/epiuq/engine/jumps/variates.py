"""Exact binomial and gamma variates in SIMD vectors, where each draw has parameters of its own.

Each method is a formula that makes one attempt in every lane. The draws that are not finished are gathered into
the first lanes for another attempt, and a draw whose result is certain takes no lane at all.
"""

import math
from typing import NamedTuple

import numpy as np

from epiuq.checks import Array
from epiuq.engine.blocks import STRIDE
from epiuq.engine.codegen.calls import call
from epiuq.engine.codegen.elementary import exp, horner, log1p, logarithm
from epiuq.engine.codegen.formula import Formula, cached_formula
from epiuq.engine.codegen.jit import jitable
from epiuq.engine.codegen.machine import aligned
from epiuq.engine.codegen.program import Program, Value, larger
from epiuq.engine.sde.normals import STREAM_ROWS, next_uniform, normal_pair

POISSON_TRIALS = 2.0**110  # a binomial of so many trials is Poisson to within rounding
_INVERSION_LIMIT = 10.0  # the mean from which rejection is valid
_MOST = 1e300  # no attempt would ever succeed at an infinite mean
_TERMS = 8  # of the inversion, in one attempt
_NEGLIGIBLE = 1e-20  # a probability; only rounding can leave the inversion unfinished beyond it
_TABULATED = 10  # from here on, Stirling's series is right to 1e-10
_SIZE, _CHANCE, _REST, _TERM, _VALUE, _IS_PENDING, _STREAM = range(7)  # the rows of the lanes


class _Attempt:
    """The lanes at one attempt. `size` is a binomial's number of trials, or a gamma variate's shape."""

    def __init__(self) -> None:
        self.program = Program()
        self.apply = self.program.apply
        *_, self.number = self.program.rows("scalar", 3)
        rows = self.program.rows("state", _STREAM + STREAM_ROWS)
        self.size, self.chance, self.rest, self.term = rows[:_VALUE]
        self.stream = rows[_STREAM:]

    def uniform(self) -> Value:
        drawn, self.stream = next_uniform(self.stream)
        return drawn

    def formula(self, value: Value, is_finished: Value) -> Formula:
        is_pending = self.apply("where", is_finished, 0, 1)
        results = [self.size, self.chance, self.rest, self.term, value, is_pending, *self.stream]
        return Formula(self.program, results, repeats=True)


def _by_inversion() -> Formula:
    """Subtract a binomial's next few probabilities from a uniform variate, until nothing is left of it."""
    attempt = _Attempt()
    apply = attempt.apply
    n = attempt.size
    p = attempt.chance
    odds = p / (1 - p)
    is_first = attempt.number < 1
    rest = apply("where", is_first, attempt.uniform(), attempt.rest)
    term = apply("where", is_first, exp(n * log1p(-p)), attempt.term)
    k = value = _TERMS * attempt.number
    for _ in range(_TERMS):
        rest = rest - term
        value = apply("where", rest < 0, value, k + 1)
        term = term * ((n - k) * odds * (1 / (k + 1)))
        k = k + 1
    attempt.rest = rest
    attempt.term = term
    return attempt.formula(apply("minimum", value, n), apply("logical_or", rest < 0, term < _NEGLIGIBLE))


def _stirling_series(k: Value) -> Value:
    """Return log k! − (k + ½) log(k + 1) + (k + 1) − ½ log 2π, for k ≥ 10."""
    inverse = 1 / (k + 1)
    return inverse * horner(inverse * inverse, [1 / 12, -1 / 360, 1 / 1260])


def _stirling_remainder(k: Value) -> Value:
    """Return the same for any k."""
    remainder = _stirling_series(k)
    for small in reversed(range(_TABULATED)):
        approximation = (small + 0.5) * math.log(small + 1) - (small + 1) + 0.5 * math.log(2 * math.pi)
        remainder = k.program.apply("where", k < small + 1, math.lgamma(small + 1) - approximation, remainder)
    return remainder


def _by_rejection() -> Formula:
    """Propose a binomial with p ≤ ½ and np ≥ 10, by Hörmann's (1993) transformed rejection, BTRS.

    The constants and their names are the paper's.
    """
    attempt = _Attempt()
    apply = attempt.apply
    n = attempt.size
    p = attempt.chance
    sd = apply("sqrt", n * p * (1 - p))
    b = 1.15 + 2.53 * sd
    a = -0.0873 + 0.0248 * b + 0.01 * p
    u = attempt.uniform() - 0.5
    v = attempt.uniform()
    steepness = 1 / (0.5 - abs(u))
    k = apply("floor", (2 * a * steepness + b) * u + n * p + 0.5)

    mode = apply("floor", (n + 1) * p)
    log_ratio = (mode + 0.5) * log1p((mode - k) / (k + 1))
    log_ratio += (n - mode + 0.5) * log1p((k - mode) / (n - k + 1))
    log_ratio += (k - mode) * log1p(p * (n - k + 1) / ((1 - p) * (k + 1)) - 1)
    log_ratio += _stirling_series(mode) + _stirling_series(n - mode)
    log_ratio -= _stirling_remainder(apply("minimum", k, n - k)) + _stirling_series(larger(k, n - k))
    height = v * (2.83 * b + 5.1) * sd / (b * (a * steepness * steepness + b))
    is_possible = apply("logical_and", k > -1, apply("less_equal", k, n))
    return attempt.formula(k, apply("logical_and", is_possible, logarithm(height) < log_ratio))


def _gamma_of_mean_one() -> Formula:
    """Propose a gamma variate of one more than the shape, and scale it down (Marsaglia and Tsang, 2000)."""
    attempt = _Attempt()
    apply = attempt.apply
    shape = attempt.size
    (z, _), attempt.stream = normal_pair(attempt.stream, attempt.program.value(1))
    d = shape + 2 / 3
    step = z / apply("sqrt", 9 * d)
    excess = step * horner(step, [3, 3, 1])  # (1 + step)³ − 1
    log_ratio = 0.5 * z * z + d * (log1p(excess) - excess)
    is_accepted = apply("logical_and", excess > -1, logarithm(attempt.uniform()) < log_ratio)
    inverse = 1 / shape
    value = d * (1 + excess) * inverse * exp(logarithm(attempt.uniform()) * inverse)
    return attempt.formula(value, is_accepted)


class Variates(NamedTuple):
    """The addresses of the three methods, and their lanes. Seed `words` before drawing."""

    inversion: int
    rejection: int
    gamma: int
    lanes: Array
    words: Array  # the random streams among those rows, as integers
    owners: Array  # for each lane, the draw that it makes
    waiting: Array  # the lanes that need another attempt


class _Methods:
    """Owns the machine code, which all threads share."""

    @cached_formula
    def inversion(self) -> Formula:
        return _by_inversion()

    @cached_formula
    def rejection(self) -> Formula:
        return _by_rejection()

    @cached_formula
    def gamma(self) -> Formula:
        return _gamma_of_mean_one()


_METHODS = _Methods()


def new_variates() -> Variates:
    """Allocate the lanes for one thread."""
    lanes = aligned(_STREAM + STREAM_ROWS, STRIDE)
    return Variates(
        inversion=_METHODS.inversion.address(STRIDE),
        rejection=_METHODS.rejection.address(STRIDE),
        gamma=_METHODS.gamma.address(STRIDE),
        lanes=lanes,
        words=lanes[_STREAM:].view(np.uint64),
        owners=np.zeros(STRIDE, np.uint64),  # an unsigned index needs no check of its sign
        waiting=np.zeros(STRIDE, np.uint64),
    )


@jitable
def _gather(variates: Variates, sizes: Array, chances: Array, count: int, least: float, most: float) -> int:
    """Give a lane to each draw whose mean is above `least` and at most `most`, and return their number."""
    lane_sizes = variates.lanes[_SIZE]
    lane_chances = variates.lanes[_CHANCE]
    owners = variates.owners
    taken = np.uint64(0)
    for draw in range(count):
        size = sizes[draw]
        chance = chances[draw]
        lane_sizes[taken] = size
        lane_chances[taken] = chance
        owners[taken] = draw
        taken += np.uint64(
            (size * chance > least) & (size * chance <= most)
        )  # a branch could not be predicted
    return np.int64(taken)  # type: ignore[return-value]


@jitable
def _finish(variates: Variates, method: int, count: int, drawn: Array) -> None:
    """Repeat a method's attempts until each of the first lanes has its value."""
    lanes = variates.lanes
    values = lanes[_VALUE]
    is_pending = lanes[_IS_PENDING]
    owners = variates.owners
    waiting = variates.waiting
    attempt = 0.0
    while count:
        call(method, (1.0, float(count), attempt), lanes, lanes, lanes)
        pending = np.uint64(0)
        for lane in range(count):
            drawn[owners[lane]] = values[lane]
            waiting[pending] = lane
            pending += np.uint64(is_pending[lane] > 0)
        count = np.int64(pending)  # type: ignore[assignment]
        for lane in range(count):
            owners[lane] = owners[waiting[lane]]
            for row in range(_VALUE):
                lanes[row, lane] = lanes[row, waiting[lane]]
        attempt += 1


@jitable
def draw_binomials(variates: Variates, trials: Array, chances: Array, count: int, drawn: Array) -> None:
    """Draw the first `count` binomials. No chance may exceed ½."""
    large = 0
    for draw in range(count):
        drawn[draw] = 0.0
        large += trials[draw] * chances[draw] > _INVERSION_LIMIT
    if large < count:
        _finish(
            variates,
            variates.inversion,
            _gather(variates, trials, chances, count, 0.0, _INVERSION_LIMIT),
            drawn,
        )
    if large:
        _finish(
            variates,
            variates.rejection,
            _gather(variates, trials, chances, count, _INVERSION_LIMIT, _MOST),
            drawn,
        )


@jitable
def draw_gammas(variates: Variates, shapes: Array, count: int, drawn: Array) -> None:
    """Draw gamma variates of mean one, and leave those alone whose shape is zero."""
    _finish(variates, variates.gamma, _gather(variates, shapes, shapes, count, 0.0, _MOST), drawn)
