"""SBML events that change parameters at stated times, as piecewise functions of time.

A trigger is made of comparisons that are linear in time, so it can change only at the zeros of those. By SBML's
rules, an event fires when its trigger turns true, and its values are computed from those that held until then.
A quantity has the value from the latest firing that set it. Whether an event fires at a zero, and which firing
is the latest, stay conditions on the parameters, so the times can be changed, drawn or estimated.
"""

import functools
import itertools
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import sympy as sp

from epiuq.checks import InputError
from epiuq.model.algebra import TIME, build
from epiuq.model.sbml.mathml import UNDEFINED

# Firings that read each other's values need a formula for each of their orders. With more than these whose times
# are parameters, only the file's own order is written out.
_MOST_REORDERED = 4
_BEFORE, _AT, _AFTER = -1, 0, 1

InTheFile = Callable[[sp.Basic], sp.Basic]  # puts the file's own values into an expression


class Event(NamedTuple):
    """Its formulas use only time, the parameters and the quantities that events change."""

    name: str
    trigger: sp.Basic
    is_true_before_start: bool
    uses_values_from_trigger_time: bool
    assignments: Mapping[sp.Symbol, sp.Expr]
    delay: sp.Expr  # zero at the file's values


class _Firing(NamedTuple):
    """A moment at which an event may fire. One of `t >= 5` fires at that time, and one of `t > 5` just after."""

    event: int
    time: sp.Expr
    is_just_after: bool
    happens: sp.Basic  # the condition on the parameters under which the trigger turns true then


def unsupported(name: str, reason: str) -> InputError:
    """Return the error for an event that a model cannot hold."""
    return InputError(
        f"it uses events that epiuq does not support: {name} {reason}. "
        f"Only events that change parameters at stated times can be read"
    )


def _compared(comparison: Any, difference: sp.Expr) -> sp.Basic:
    return build(comparison, sp.expand_mul(difference), sp.S.Zero)


def _zeros(event: Event) -> list[sp.Expr]:
    zeros = set()
    for comparison in event.trigger.atoms(sp.Rel):
        gap = comparison.lhs - comparison.rhs
        if gap.has(TIME):
            if not gap.is_polynomial(TIME) or sp.degree(gap, TIME) != 1:
                raise unsupported(event.name, "has a trigger that is not linear in time")
            zeros.add(sp.expand_mul(TIME - gap / gap.diff(TIME)))
    return sorted(zeros, key=sp.default_sort_key)


def _holds(trigger: sp.Basic, time: sp.Expr, side: int) -> sp.Basic:
    """Return the condition under which a trigger is true at a time, or just before or after it."""
    decided = {}
    for comparison in trigger.atoms(sp.Rel):
        excess = comparison.gts - comparison.lts
        at_time = excess.xreplace({TIME: time})
        if side == _AT or not excess.has(TIME):
            decided[comparison] = _compared(sp.Gt if comparison.rel_op in "<>" else sp.Ge, at_time)
        else:
            is_rising = _compared(sp.Gt, side * excess.diff(TIME))
            decided[comparison] = (is_rising & _compared(sp.Ge, at_time)) | (
                ~is_rising & _compared(sp.Gt, at_time)
            )
    return trigger.xreplace(decided)


def _firings(number: int, event: Event) -> Iterator[_Firing]:
    holds = functools.partial(_holds, event.trigger)
    if not event.is_true_before_start:
        yield _Firing(number, sp.S.Zero, False, holds(sp.S.Zero, _AT))
    zeros = _zeros(event)
    for index, zero in enumerate(zeros):
        is_new = sp.And(
            *(_compared(sp.Gt, zero - other) | _compared(sp.Lt, zero - other) for other in zeros[:index])
        )
        turns_true = _compared(sp.Gt, zero) & ~holds(zero, _BEFORE) & holds(zero, _AT)
        yield _Firing(number, zero, False, is_new & turns_true)
        turns_true = _compared(sp.Ge, zero) & ~holds(zero, _AT) & holds(zero, _AFTER)
        yield _Firing(number, zero, True, is_new & turns_true)


def _check_simultaneous(events: Sequence[Event], firings: Sequence[_Firing], in_the_file: InTheFile) -> None:
    """Refuse events that fire together at the file's values, if their order matters."""
    by_moment: dict[tuple[float, bool], list[Event]] = {}
    for firing in firings:
        time = in_the_file(firing.time)
        if not time.is_extended_real:
            raise unsupported(events[firing.event].name, "has a trigger whose time is undefined")
        if time.is_finite and in_the_file(firing.happens):
            by_moment.setdefault((float(time), firing.is_just_after), []).append(events[firing.event])
    for together in by_moment.values():
        for first, second in itertools.permutations(together, 2):
            reads = sp.Tuple(*second.assignments.values()).free_symbols
            affected = second.assignments.keys() | (set() if second.uses_values_from_trigger_time else reads)
            if first.assignments.keys() & affected:
                raise unsupported(first.name, f"fires together with {second.name}, and their order matters")


class _Timeline:
    """The values of the quantities after some firings. Of two at one moment, the file's later event comes last."""

    def __init__(
        self,
        events: Sequence[Event],
        initial: Mapping[sp.Symbol, sp.Expr],
        assumed: InTheFile | None,
    ) -> None:
        """With `assumed` values of the parameters, conditions on those are decided and kept as `premises`."""
        self.premises: set[sp.Basic] = set()
        self._events = events
        self._initial = initial
        self._assumed = assumed
        self._assigned = functools.cache(self._assigned_by)

    def _decided(self, condition: sp.Basic) -> sp.Basic:
        if self._assumed is None:
            return condition
        holds = sp.S(bool(self._assumed(condition)))
        self.premises.add(condition if holds else ~condition)
        return holds

    def _precedes(self, first: _Firing, second: _Firing, in_a_tie: bool) -> sp.Basic:
        wins_at_one_time = in_a_tie if first.is_just_after == second.is_just_after else second.is_just_after
        return self._decided(_compared(sp.Le if wins_at_one_time else sp.Lt, first.time - second.time))

    def _assigned_by(self, firing: _Firing, symbol: sp.Symbol, others: tuple[_Firing, ...]) -> sp.Expr:
        """Return the value that a firing gives a quantity, which may read what the `others` set before it."""
        event = self._events[firing.event]
        formula = event.assignments[symbol]
        has_fired = {}
        for other in others:
            is_seen_in_a_tie = not event.uses_values_from_trigger_time and other.event < firing.event
            has_fired[other] = self._precedes(other, firing, is_seen_in_a_tie)
        earlier = {read: self.value(read, has_fired) for read in formula.free_symbols & self._initial.keys()}
        return formula.xreplace(earlier | {TIME: firing.time})

    def value(self, symbol: sp.Symbol, has_passed: Mapping[_Firing, sp.Basic]) -> sp.Expr:
        """Return a quantity's value, given for each firing the condition under which its moment has passed."""
        has_fired = {firing: passed & self._decided(firing.happens) for firing, passed in has_passed.items()}
        possible = [firing for firing, condition in has_fired.items() if condition is not sp.false]
        setting = [firing for firing in possible if symbol in self._events[firing.event].assignments]
        cases = [(self._initial[symbol], sp.true)]
        for index, firing in enumerate(setting):
            is_latest = sp.And(
                *(~has_fired[other] | self._precedes(other, firing, True) for other in setting[:index])
            )
            others = tuple(other for other in possible if other != firing)
            reads = self._events[firing.event].assignments[symbol].has(*self._initial)
            cases.insert(
                0, (self._assigned(firing, symbol, others if reads else ()), has_fired[firing] & is_latest)
            )
        return build(sp.Piecewise, *cases)


def _causes(symbol: sp.Symbol, events: Sequence[Event], changed: set[sp.Symbol]) -> tuple[set[int], bool]:
    """Return the events that bear on a quantity, and whether any of them reads what an event sets."""
    quantities = {symbol}
    reads: set[sp.Symbol] = set()
    for _ in changed:
        formulas = [
            event.assignments[name] for event in events for name in quantities & event.assignments.keys()
        ]
        reads = sp.Tuple(*formulas).free_symbols & changed
        quantities |= reads
    return {number for number, event in enumerate(events) if quantities & event.assignments.keys()}, bool(
        reads
    )


def as_switches(
    events: list[Event], initial: Mapping[sp.Symbol, sp.Expr], in_the_file: InTheFile
) -> dict[sp.Symbol, sp.Expr]:
    """Return each changed quantity as a function of time, from its `initial` value.

    Where the parameters leave what was written out, as by a delay that is no longer zero, the quantity is
    undefined rather than wrong.
    """
    possible = (firing for number, event in enumerate(events) for firing in _firings(number, event))
    firings = [firing for firing in possible if firing.happens is not sp.false]
    _check_simultaneous(events, firings, in_the_file)
    switches = {}
    for symbol in initial:
        causes, has_reads = _causes(symbol, events, set(initial))
        relevant = [firing for firing in firings if firing.event in causes]
        movable = sum(bool(sp.Tuple(firing.time, firing.happens).free_symbols) for firing in relevant)
        assumed = in_the_file if has_reads and movable > _MOST_REORDERED else None
        timeline = _Timeline(events, initial, assumed)
        has_passed = {
            firing: build(sp.Gt if firing.is_just_after else sp.Ge, TIME, firing.time) for firing in relevant
        }
        value = timeline.value(symbol, has_passed)
        delays = [events[number].delay for number in causes]
        is_valid = sp.And(*timeline.premises, *(_compared(sp.Le, delay) for delay in delays))
        switches[symbol] = build(sp.Piecewise, (value, is_valid), (UNDEFINED, True))
    return switches
