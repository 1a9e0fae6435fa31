"""When a what-if departs from the fitted model. Data from after that time say nothing about its paths.

The two models are compared as symbols, so the answer holds for all states. Only what depends on time alone,
such as the condition t ≥ 20, is evaluated, and that on each path and between each two of its switches.
"""

import functools
import itertools
from collections.abc import Hashable, Mapping

import numpy as np
import pandas as pd
import sympy as sp

from epiuq.checks import Array
from epiuq.engine import compile_system, formula
from epiuq.model.algebra import TIME, floor
from epiuq.model.core import Model
from epiuq.model.lookup import Lookup
from epiuq.model.parser import as_value
from epiuq.model.switches import TimeDependence, subexpressions, time_dependence
from epiuq.model.system import System

Terms = dict[Hashable, sp.Expr]


def _inputs(model: Model, points: pd.DataFrame) -> Array:
    inputs = model.input_values({str(name): column.to_numpy() for name, column in points.items()})
    return np.broadcast_to(inputs, (len(inputs), len(points)))


def _dynamics(model: Model, jumps: bool) -> Terms:
    """Return all that decides how the states move: the flows' rates or the drift, and the noise's covariance."""
    system = model.system().without_counts()
    if not jumps:
        return dict(enumerate((*system.drift, *system.noise_covariance)))
    terms: Terms = dict(enumerate(system.noise_covariance if model.noise else ()))
    for flow in model.flows:
        ends = flow.source, flow.target
        terms[ends] = terms.get(ends, 0) + model.expression(flow.rate)
    return terms


def _number(value: float) -> sp.Expr:
    return sp.Integer(int(value)) if float(value).is_integer() else sp.Float(value)


def _with_values(terms: Terms, values: Mapping[str, Array], other: Mapping[str, Array], owner: str) -> Terms:
    """Leave as symbols only the parameters that both models share, and those that differ between paths."""
    replacements = {}
    for name, by_path in values.items():
        is_shared = name in other and np.array_equal(by_path, other[name], equal_nan=True)
        if np.ptp(by_path) == 0 and not (is_shared and by_path[0]):
            replacements[sp.Symbol(name)] = _number(by_path[0])
        elif not is_shared:
            replacements[sp.Symbol(name)] = sp.Symbol(f"({name} in the {owner} model)")
    return {key: sp.S(term).xreplace(replacements) for key, term in terms.items()}


def _are_equal(first: sp.Expr, second: sp.Expr) -> bool:
    whole_floats = {number: _number(number) for number in sp.Tuple(first, second).atoms(sp.Float)}
    difference = first.xreplace(whole_floats) - second.xreplace(whole_floats)
    return difference == 0 or sp.expand_mul(difference) == 0


def _clocks(pairs: list[tuple[sp.Expr, sp.Expr]], states: frozenset[sp.Symbol]) -> list[sp.Basic]:
    """List the conditions that no state enters, and such tables and floors if only one of the models has them."""
    first, second = (subexpressions(terms) for terms in zip(*pairs))
    unshared = set(first) ^ set(second)

    def is_a_clock(part: sp.Basic) -> bool:
        if part.is_Relational:
            return time_dependence(part, states) < TimeDependence.THROUGH_STATES
        is_a_step = isinstance(part, Lookup | floor) and part in unshared
        return is_a_step and time_dependence(part, states) < TimeDependence.THROUGH_STATES

    return list(filter(is_a_clock, dict.fromkeys(first + second)))


def departure(
    fitted: Model, variant: Model, points: pd.DataFrame, estimated: list[str], end: float, jumps: bool
) -> float:
    """Return the first time up to `end` at which the two models differ on any path.

    It is −∞ if they start apart, and ∞ if they agree throughout. `points` has the fitted model's unknowns,
    of which the variant takes those that are `estimated`.
    """
    inputs = _inputs(fitted, points), _inputs(variant, points[estimated])
    size = len(fitted.states)
    starts = compile_system(fitted.system(list(points))).start(inputs[0])[:size]
    if not np.allclose(
        starts, compile_system(variant.system(estimated)).start(inputs[1])[:size], 1e-12, 0, True
    ):
        return -np.inf
    before = dict(zip(map(str, fitted.system().inputs), inputs[0]))
    after = dict(zip(map(str, variant.system().inputs), inputs[1]))
    old = _with_values(_dynamics(fitted, jumps), before, after, "fitted")
    new = _with_values(_dynamics(variant, jumps), after, before, "changed")
    pairs = [(old.get(key, sp.S.Zero), new.get(key, sp.S.Zero)) for key in old | new]
    pairs = [pair for pair in pairs if not _are_equal(*pair)]
    if not pairs:
        return np.inf
    values = {sp.Symbol(name): by_path for name, by_path in before.items()}
    values |= {sp.Symbol(f"({name} in the fitted model)"): by_path for name, by_path in before.items()}
    values |= {sp.Symbol(f"({name} in the changed model)"): by_path for name, by_path in after.items()}
    return _first_difference(pairs, _clocks(pairs, frozenset(fitted.system().states)), values, end)


def _first_difference(
    pairs: list[tuple[sp.Expr, sp.Expr]],
    clocks: list[sp.Basic],
    values: Mapping[sp.Symbol, Array],
    end: float,
) -> float:
    if not clocks:
        return 0.0
    symbols = tuple(sorted(sp.Tuple(*clocks).free_symbols - {TIME}, key=str))
    readings = tuple(map(as_value, clocks))
    read = formula(readings, (), symbols)
    timer = compile_system(
        System(sp.symbols(f"(clock):{len(clocks)}"), symbols, readings, (0,) * len(clocks))
    )

    @functools.cache
    def agree(shown: tuple[float, ...]) -> bool:
        held = {
            clock: sp.S(bool(now)) if clock.is_Relational else _number(now)
            for clock, now in zip(clocks, shown)
        }
        return all(_are_equal(old.xreplace(held), new.xreplace(held)) for old, new in pairs)

    first = np.inf
    paths = (
        np.unique(np.transpose([values[symbol] for symbol in symbols]), axis=0)
        if symbols
        else np.empty((1, 0))
    )
    for path in paths:
        for start, stop in itertools.pairwise(timer.breakpoints(path, min(first, end))):
            if not agree(tuple(read((start + stop) / 2, (), path))):
                first = start
                break
    return float(first)
