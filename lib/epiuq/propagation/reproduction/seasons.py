"""Whether equations repeat in time, and the reproduction number of those that do."""

import math
from collections.abc import Iterator, Mapping
from fractions import Fraction

import numpy as np
import sympy as sp
from scipy.optimize import elementwise

from epiuq.checks import Array
from epiuq.engine import LANES, compile_system, formula
from epiuq.model.algebra import TIME, floor
from epiuq.model.parser import as_value
from epiuq.model.switches import TRIGONOMETRIC, subexpressions
from epiuq.model.system import Expressions, Symbols, System

_MAX_MULTIPLE = 400  # a common period is at most this many of each single one: 365 weeks are 7 years
_RTOL = 1e-10
_DOUBLINGS = 5  # of log R, beyond which it counts as zero or infinite


def _is_mod(expression: sp.Basic) -> bool:
    """Tell whether an expression is mod(t, T) written out as t − T floor(t/T), whose bare t must stay."""
    if not expression.is_Add and not expression.is_Relational:
        return False
    terms = (expression.lhs - expression.rhs).args if expression.is_Relational else expression.args
    return any(isinstance(factor, floor) for term in terms for factor in sp.Mul.make_args(term))


def seasonal_part(expression: sp.Basic) -> sp.Basic:
    """Freeze at t = 0 all that depends on time but is not periodic, such as a lockdown."""
    if isinstance(expression, TRIGONOMETRIC):
        return expression
    if not expression.has(*TRIGONOMETRIC, floor):
        return expression.xreplace({TIME: sp.S.Zero})
    if _is_mod(expression) or isinstance(expression, floor):
        return expression
    return expression.func(*map(seasonal_part, expression.args))


def cycle_speeds(drift: Expressions) -> Expressions:
    """Return the cycles in a unit of time of each periodic function whose speed depends only on parameters."""
    speeds = [
        part.args[0].diff(TIME) / (1 if isinstance(part, floor) else 2 * sp.pi)
        for part in subexpressions(drift)
        if isinstance(part, (*TRIGONOMETRIC, floor))
    ]
    return tuple(speed for speed in speeds if not speed.has(TIME))


def _cycles(drift: Expressions, values: Mapping[sp.Symbol, float]) -> list[float]:
    speeds = (sp.S(speed.xreplace(dict(values))) for speed in cycle_speeds(drift))
    return [1 / abs(float(speed)) for speed in speeds if speed.is_number and speed != 0]


def _parts_without_states(expression: sp.Basic, states: Symbols) -> Iterator[sp.Expr]:
    """Yield the largest parts that depend on time but on no state. If they all repeat, so does the whole."""
    if not expression.has(TIME):
        return
    if isinstance(expression, sp.Expr | sp.Rel) and not expression.has(*states):
        yield as_value(expression)
        return
    parts = (expression.lhs - expression.rhs,) if expression.is_Relational else expression.args
    if expression.is_Add or expression.is_Mul:
        free, bound = expression.as_independent(*states)
        parts = (free, *expression.make_args(bound))
    for part in parts:
        yield from _parts_without_states(part, states)


def period_of(system: System, inputs: Array) -> float | None:
    """Return a period of the drift, 0 if it has no cycle in it, and None if it has but never repeats."""
    rng = np.random.default_rng(0)
    parts = tuple(part for rate in system.drift for part in _parts_without_states(rate, system.states))
    timed = formula(parts, (), system.inputs)
    longest, *others = sorted(_cycles(system.drift, dict(zip(system.inputs, inputs))), reverse=True) or [0.0]
    ratios = (Fraction(longest / other).limit_denominator(_MAX_MULTIPLE) for other in others)
    multiple = math.lcm(*(ratio.denominator for ratio in ratios))
    period = longest * multiple
    times = period * rng.random(4096)
    values = timed(times, (), inputs)
    rounding = 1e-9 * np.fmax.reduce(np.abs(values), axis=1, keepdims=True, initial=0)
    repeats = np.allclose(
        timed(times + period, (), inputs), values, 1e-6, np.nan_to_num(rounding), equal_nan=True
    )
    return period if repeats and multiple <= _MAX_MULTIPLE else None


def periodic_reproduction_numbers(
    uninfected: System,
    starts: Array,
    inputs: Array,
    infection_matrix: sp.Matrix,
    transition_matrix: sp.Matrix,
    period: float,
) -> Array:
    """Find the R at which w' = (F/R − V) w has the Floquet multiplier one (Wang and Zhao, 2008).

    F and V are taken along the disease-free cycle of `uninfected`, which passes through starts[state, sample].
    The result is NaN for a sample whose equations cannot be followed through a period.
    """
    size = infection_matrix.rows
    number = sp.Symbol("(R)")
    w: Symbols = tuple(sp.Symbol(f"(w{i})") for i in range(size))
    total = sp.Symbol("(log size)")
    # w keeps its size and `total` gathers the growth, which may be far beyond a float's range.
    rates = (infection_matrix / number - transition_matrix) * sp.Matrix(w)
    growth = sum(rates) / sum(w)
    drift = (*uninfected.drift, *(rate - growth * fraction for rate, fraction in zip(rates, w)), growth)
    states = (*uninfected.states, *w, total)
    solver = compile_system(System(states, (*uninfected.inputs, number), drift, (sp.S.Zero,) * len(states)))

    def log_multipliers(log_numbers: Array, samples: Array) -> Array:
        """Follow each of the unit vectors through one period, which gives the monodromy matrix."""
        samples = samples.astype(int)  # the root finder hands them back as floats
        rows = np.vstack([inputs[:, samples], np.exp(log_numbers)]).repeat(size, axis=1)
        unit_vectors = np.tile(np.eye(size + 1, size), len(samples))
        begin = np.vstack([starts[:, samples].repeat(size, axis=1), unit_vectors])
        end = solver.solve(np.array([period]), rows, _RTOL, LANES if len(samples) >= LANES else 1, begin)[0]
        end = end[len(starts) :].reshape(size + 1, len(samples), size).swapaxes(0, 1)
        largest = end[:, -1].max(axis=1)
        monodromy = end[:, :-1] * np.exp(end[:, -1:] - largest[:, None, None])
        return largest + np.log(np.abs(np.linalg.eigvals(np.nan_to_num(monodromy))).max(axis=1))

    every_sample = np.arange(inputs.shape[1])
    near = np.zeros(len(every_sample))
    directions = np.sign(log_multipliers(near, every_sample) + 1e-300)
    far = directions.copy()
    unbracketed = every_sample[np.isfinite(directions)]
    for _ in range(_DOUBLINGS):
        if unbracketed.size:
            unbracketed = unbracketed[
                directions[unbracketed] * log_multipliers(far[unbracketed], unbracketed) > 0
            ]
            near[unbracketed] = far[unbracketed]
            far[unbracketed] *= 2
    log_numbers = directions * np.inf
    bracketed = np.setdiff1d(every_sample[np.isfinite(directions)], unbracketed)
    if bracketed.size:
        bracket = np.sort([near[bracketed], far[bracketed]], axis=0)
        roots = elementwise.find_root(
            log_multipliers, bracket, args=(bracketed,), tolerances={"xatol": 1e-11, "fatol": 1e-11}
        )
        log_numbers[bracketed] = roots.x
    return np.exp(log_numbers)
