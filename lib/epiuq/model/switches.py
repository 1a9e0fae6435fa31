"""Where equations jump, bend or peak in time, so that a solver can stop there and step over nothing.

Between its stops, everything that depends on time alone is smooth, and a pulse is rising or falling.
A step's ends then see the most that happens within it, which error control needs.
"""

import enum
import functools
import itertools
from collections.abc import Iterator

import sympy as sp

from epiuq.model.algebra import TIME, floor
from epiuq.model.lookup import Lookup
from epiuq.model.system import Expressions, Symbols, System

WAVES = (sp.sin, sp.cos, sp.tan)
_CURVES = (sp.exp, sp.tanh, sp.atan, sp.sinh, sp.cosh, sp.Pow)


class Motion(enum.IntEnum):
    """How an expression changes between the switches inside it."""

    FLAT = 0
    LINEAR = 1  # in t
    CURVED = 2  # in t
    WITH_STATES = 3


@functools.lru_cache(maxsize=2**14)
def motion(expression: sp.Basic, states: frozenset[sp.Symbol]) -> Motion:
    if not expression.args:
        return Motion.WITH_STATES if expression in states else Motion(expression == TIME)
    parts = [motion(part, states) for part in expression.args]
    most = max(parts)
    if most != Motion.LINEAR:
        return most
    if isinstance(expression, floor | Lookup | sp.Rel):
        return Motion.FLAT
    if expression.is_Mul:
        return Motion(min(sum(parts), Motion.CURVED))
    keeps_lines = (sp.Add, sp.Min, sp.Max, sp.Piecewise, sp.Tuple)
    return Motion.LINEAR if isinstance(expression, keeps_lines) else Motion.CURVED


def parts_of(expressions: Expressions) -> list[sp.Basic]:
    """Every distinct sub-expression, each after its own parts."""
    seen: dict[sp.Basic, None] = {}

    def visit(expression: sp.Basic) -> None:
        if expression not in seen:
            for part in expression.args:
                visit(part)
            seen[expression] = None

    for expression in expressions:
        visit(sp.S(expression))
    return list(seen)


def _has_turns_of_its_own(expression: sp.Expr) -> bool:
    """Whether sums or products of several functions of time make peaks that none of them has."""
    moving = [part for part in expression.args if part.has(TIME)]
    if not (expression.is_Add or expression.is_Mul):
        return False
    return len(moving) > 1 or any(map(_has_turns_of_its_own, moving))


def _markers(part: sp.Basic, states: frozenset[sp.Symbol]) -> Iterator[sp.Expr]:
    """Expressions whose change of sign is a bend or a peak of `part`."""
    if isinstance(part, sp.Min | sp.Max):
        yield from (first - second for first, second in itertools.combinations(part.args, 2))
    if not isinstance(part, _CURVES):
        return
    inner = part.args[0]
    if motion(inner, states) == Motion.LINEAR:
        yield inner
    if motion(inner, states) == Motion.CURVED:
        if part.is_Pow and part.exp.is_positive and inner.is_Add:
            yield inner
        if _has_turns_of_its_own(inner):
            yield inner.diff(TIME)


def curved_markers(expressions: Expressions, states: Symbols) -> list[sp.Expr]:
    """The markers of bends and peaks in time whose zeros have no closed form."""
    moving = frozenset(states)
    markers = (marker for part in parts_of(expressions) for marker in _markers(part, moving))
    return list(dict.fromkeys(marker for marker in markers if motion(marker, moving) == Motion.CURVED))


@functools.lru_cache(maxsize=128)
def curved_switches(expressions: Expressions, states: Symbols) -> Expressions:
    """Functions of time alone that change sign at the switches and peaks that `switch_times` lacks."""
    parts = parts_of(expressions)
    gaps = [part.lhs - part.rhs for part in parts if part.is_Relational]
    gaps += [sp.sin(sp.pi * part.args[0]) for part in parts if _is_curved_floor(part, frozenset(states))]
    curved = [gap for gap in gaps if motion(gap, frozenset(states)) == Motion.CURVED]
    return (*curved, *curved_markers(expressions, states))


def _is_curved_floor(part: sp.Basic, states: frozenset[sp.Symbol]) -> bool:
    return isinstance(part, floor) and motion(part.args[0], states) == Motion.CURVED


def _zero_of(line: sp.Expr) -> sp.Expr:
    return TIME - line / line.diff(TIME)


def _next_integer(line: sp.Expr) -> sp.Expr:
    slope = line.diff(TIME)
    reached = floor(line) + sp.Piecewise((1, slope > 0), (0, True))
    # It cannot be in the past, though rounding may put it there.
    return sp.Max(TIME + (reached - line) / slope, TIME, evaluate=False)


def _times_in(part: sp.Basic, states: frozenset[sp.Symbol]) -> Iterator[sp.Expr]:
    def is_line(expression: sp.Expr) -> bool:
        return motion(expression, states) == Motion.LINEAR and expression.diff(TIME) != 0

    yield from map(_zero_of, filter(is_line, _markers(part, states)))
    if part.is_Relational and is_line(part.lhs - part.rhs):
        yield _zero_of(part.lhs - part.rhs)
    if isinstance(part, floor) and is_line(part.args[0]):
        yield _next_integer(part.args[0])
    if isinstance(part, Lookup):
        yield Lookup(part.args[0].next_knots(), TIME)
    if part.is_Relational or isinstance(part, (*_CURVES, sp.Min, sp.Max, floor)):
        # A wave alone is broad, but a function of it can be a narrow pulse at its crests or zeros.
        phases = (wave.args[0] for wave in part.atoms(*WAVES))
        yield from (_next_integer(2 * phase / sp.pi) for phase in phases if is_line(phase))


def switch_times(expressions: Expressions, states: Symbols) -> Expressions:
    """Functions of t and the inputs. The least of them that is not before t is the next switch."""
    moving = frozenset(states)
    timed = (part for part in parts_of(expressions) if part.args and part.has(TIME))
    times = {time for part in timed for time in _times_in(part, moving)}
    return tuple(sorted(times - {sp.S.Zero}, key=sp.default_sort_key))


def with_jumps_at(time: sp.Symbol, expressions: Expressions, states: Symbols) -> Expressions:
    """With another time in the conditions, floors and tables that are constant between `switch_times`."""
    jumps = [part for part in parts_of(expressions) if isinstance(part, floor | Lookup | sp.Rel)]
    flat = [part for part in jumps if part.has(TIME) and motion(part, frozenset(states)) == Motion.FLAT]
    held = {part: part.xreplace({TIME: time}) for part in flat}
    return tuple(sp.S(expression).xreplace(held) for expression in expressions)


def roots_in(expressions: Expressions, states: Symbols) -> list[sp.Pow]:
    """The powers of states that may be fractional: steep at zero, and undefined beyond it."""
    powers = (part for part in parts_of(expressions) if part.is_Pow and not part.exp.is_Integer)
    return [power for power in powers if power.base.has(*states)]


def moves_a_jump(expressions: Expressions, symbols: Symbols) -> bool:
    """Whether the symbols decide where an expression jumps, an effect that its derivatives miss."""
    jumps = (part for part in parts_of(expressions) if part.is_Relational or isinstance(part, floor))
    return any(jump.has(*symbols) for jump in jumps)


def saturating_states(system: System) -> set[sp.Symbol]:
    """The compartments with a term such as I/(K + I), which can turn within a hair of zero."""
    parts = parts_of(system.drift)
    inner = [p.args[0] for p in parts if isinstance(p, sp.tanh | sp.atan) or (p.is_Pow and p.exp.is_negative)]
    alone = (part.free_symbols & set(system.states) for part in inner)
    return set().union(*(states for states in alone if len(states) == 1)) - set(system.signed)
