"""Switches whose time is not known beforehand, such as `if I > 100`.

Each becomes a guard. The equations read the guard's *mode* instead of the condition, so they are smooth
within a step, and the solver changes the mode where the guard's gap changes sign.

Where both sides push toward the threshold, the solution slides along it. Its rate is then the mixture of
the two sides' rates that keeps it there (Filippov, 1988). If the switch reaches the gap only through
another state, as contact reaches I through E, the solution bounces ever faster, and the mixture that it
tends to is the one that keeps the gap's second derivative at zero.
"""

import enum
from dataclasses import dataclass, replace

import sympy as sp

from epiuq.model.algebra import TIME, floor
from epiuq.model.switches import Motion, curved_markers, motion, parts_of
from epiuq.model.system import Expressions, Symbols, System, along, gradient


class Kind(enum.IntEnum):
    CROSSES = 0  # the mode is the gap's sign
    SLIDES = 1  # and it changes the gap's rate
    BOUNCES = 2  # or it changes only that rate's rate
    COUNTS = 3  # the mode is the gap's floor


class Mode(sp.Symbol):
    """A guard's mode. It is NaN while the guard's gap is."""


@dataclass(frozen=True)
class Guard:
    gap: sp.Expr
    mode: sp.Symbol
    sliding: sp.Symbol
    kind: Kind = Kind.CROSSES
    held: sp.Expr = sp.S.Zero  # what stays constant while it slides: the gap, or its rate
    jump: Expressions = ()  # the drift above the threshold minus that below


class quotient(sp.Function):
    """a/b, or zero where b is zero: a guard that does not slide, or has no effect, takes no share."""

    def fdiff(self, argindex: int = 1) -> sp.Expr:
        above, below = self.args
        return quotient(1, below) if argindex == 1 else -quotient(above, below**2)


def _lock(system: System) -> tuple[Expressions, list[Guard]]:
    """The drift in terms of modes, and their guards, inner ones first."""
    states = frozenset(system.states)
    guards: dict[tuple[sp.Expr, Kind], Guard] = {}
    locked: dict[sp.Basic, sp.Basic] = {}

    def mode_of(gap: sp.Expr, kind: Kind = Kind.CROSSES) -> sp.Symbol:
        number = len(guards)
        new = Guard(gap, Mode(f"(mode {number})"), sp.Symbol(f"(sliding {number})"), kind)
        return guards.setdefault((gap, kind), new).mode

    for part in parts_of(system.drift):
        if isinstance(part, floor) and motion(part.args[0], states) >= Motion.CURVED:
            locked[part] = mode_of(part.args[0].xreplace(locked), Kind.COUNTS)
        if part.is_Relational and motion(part.lhs - part.rhs, states) >= Motion.CURVED:
            gap = (part.lhs - part.rhs).xreplace(locked)
            sign = -1 if gap.could_extract_minus_sign() else 1  # so I > 100 and I < 100 share a guard
            locked[part] = part.func(sign * mode_of(sign * gap), 0)
    for marker in curved_markers(system.drift, system.states):
        mode_of(marker.xreplace(locked))
    return tuple(rate.xreplace(locked) for rate in system.drift), list(guards.values())


def _effect(expression: sp.Expr, states: Symbols, jump: Expressions) -> sp.Expr:
    """How much a jump in the drift changes the expression's rate."""
    by_state = dict(zip(states, jump))
    effect = sp.Add(*(slope * by_state[state] for state, slope in gradient(expression, states).items()))
    return sp.S.Zero if sp.expand_mul(effect) == 0 else effect


def _classified(guard: Guard, states: Symbols, drift: Expressions) -> Guard:
    if guard.kind == Kind.COUNTS:
        return guard
    jump = tuple(rate.xreplace({guard.mode: 1}) - rate.xreplace({guard.mode: -1}) for rate in drift)
    for kind, held in ((Kind.SLIDES, guard.gap), (Kind.BOUNCES, along(guard.gap, states, drift))):
        if _effect(held, states, jump) != 0:
            return replace(guard, kind=kind, held=held, jump=jump)
    return guard


def _shares(guards: list[Guard], states: Symbols, drift: Expressions) -> list[sp.Expr]:
    """How much of each guard's jump holds all the sliding ones in place, by Gaussian elimination."""
    rows = []
    for guard in guards:
        effects = [_effect(guard.held, states, other.jump) for other in guards]
        rows.append([guard.sliding * entry for entry in (*effects, -along(guard.held, states, drift))])
    for place, pivot in enumerate(rows):
        pivot[:] = [quotient(entry, pivot[place]) if entry != 0 else entry for entry in pivot]
        for row in rows:
            if row is not pivot and row[place] != 0:
                row[:] = [entry - row[place] * own for entry, own in zip(row, pivot)]
    return [row[-1] for row in rows]


def _with_sliding(guards: list[Guard], states: Symbols, drift: Expressions) -> Expressions:
    """While a guard slides its mode is −1, and a share of its jump is added."""
    rates = dict(zip(states, drift))
    for guard, share in zip(guards, _shares(guards, states, drift)):
        rates = {state: rate + share * jump for (state, rate), jump in zip(rates.items(), guard.jump)}
    for guard in guards:
        moving = guard.gap.free_symbols & {TIME, *states}
        if guard.kind == Kind.SLIDES and len(moving) == 1 and TIME not in moving:
            # Exactly zero, or rounding would seed a new epidemic from a state that is held at zero.
            (state,) = moving
            rates[state] = (1 - guard.sliding) * rates[state]
    return tuple(rates.values())


def guarded(system: System) -> tuple[System, list[Guard]]:
    """The system with each guard's mode, and then whether each slides, as further inputs."""
    drift, guards = _lock(system)
    if not guards:
        return system, []
    guards = [_classified(guard, system.states, drift) for guard in guards]
    may_slide = [guard for guard in guards if guard.jump]
    inputs = (*system.inputs, *(guard.mode for guard in guards), *(guard.sliding for guard in guards))
    return replace(system, inputs=inputs, drift=_with_sliding(may_slide, system.states, drift)), guards


def readings(system: System, guards: list[Guard]) -> Expressions:
    """For a guarded system: all gaps, their rates, the rates of what sliding holds, and the gaps' sizes."""
    return (
        *(guard.gap for guard in guards),
        *(along(guard.gap, system.states, system.drift) for guard in guards),
        *(along(guard.held, system.states, system.drift) for guard in guards),
        *(sp.Add(*(sp.Abs(term, evaluate=False) for term in sp.Add.make_args(g.gap))) for g in guards),
    )
