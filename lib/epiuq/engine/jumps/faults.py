"""Rates that make no sense: how a step detects them, and the words for them."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from epiuq.checks import Array, InputError, listed
from epiuq.engine.codegen.formula import formula
from epiuq.engine.codegen.jit import jitable
from epiuq.engine.codegen.program import Value, larger
from epiuq.model.jumps import OUTSIDE, JumpProcess

_NEGATIVE_RATE = -1e-12  # a rate above this is zero up to rounding
NO_FAULT, FAULTY_RATE, ABOVE_BOUND, TOO_MANY_EVENTS = range(4)
_KIND, _PATH, _TIME, _STATES = range(4)  # the entries of a fault's record


class CheckedRates(NamedTuple):
    rates: list[Value]  # none is negative
    fault: Value  # one if a rate is negative or undefined, or drains an empty compartment, and else zero


def checked_rates(process: JumpProcess, rates: Sequence[Value], x: Sequence[Value]) -> CheckedRates:
    """Record the checks of the rates. Nobody can leave an empty state, so there a rate of 0/0 is zero."""
    program = rates[0].program
    apply = program.apply
    fault = program.value(0)
    checked = []
    for rate, source in zip(rates, process.sources):
        if source != OUTSIDE:
            is_empty = x[source] < 1
            rate = apply("where", apply("logical_and", is_empty, apply("isnan", rate)), 0, rate)
            fault = apply("where", apply("logical_and", is_empty, rate > 0), 1, fault)
        fault = apply("where", apply("logical_and", rate > _NEGATIVE_RATE, rate < math.inf), fault, 1)
        checked.append(larger(rate, program.value(0)))
    return CheckedRates(checked, fault)


def new_fault(process: JumpProcess) -> Array:
    """Allocate the record in which compiled code notes the first fault."""
    return np.zeros(_STATES + process.size)


@jitable
def clear_fault(fault: Array) -> None:
    fault[_KIND] = NO_FAULT


@jitable
def has_fault(fault: Array) -> bool:
    return fault[_KIND] != NO_FAULT


@jitable
def is_fatal(fault: Array) -> bool:
    """Tell whether a fault ends the whole run."""
    return fault[_KIND] > FAULTY_RATE


@jitable
def note_fault(fault: Array, kind: float, path: int, time: float, states: Array, lane: int) -> None:
    """Keep the first fault of the gravest kind, with the states of its lane."""
    if kind > fault[_KIND]:
        fault[_KIND] = kind
        fault[_PATH] = path
        fault[_TIME] = time
        for row in range(fault.size - _STATES):
            fault[_STATES + row] = states[row, lane]


def _place(process: JumpProcess, t: float, x: Array) -> str:
    state = listed((f"{name} = {n:.10g}" for name, n in zip(process.system.states, x)), 12)
    return f"at t = {t:.6g}, with {state}"


def describe_fault(process: JumpProcess, fault: Array, inputs: Array) -> str:
    """Describe a faulty rate, which ends only its own path. Any other fault ends the run with an error."""
    kind, path, t = fault[:_STATES]
    x = fault[_STATES:]
    if kind == ABOVE_BOUND:
        raise InputError(
            f"exact jumps cannot bound how these rates change with time, {_place(process, t, x)}; pass dt"
        )
    if kind == TOO_MANY_EVENTS:
        raise InputError(f"the exact paths have taken billions of events by t = {t:g}; pass dt")
    return _faulty_rate(process, t, x, inputs[:, min(int(path), inputs.shape[1] - 1)])


def _faulty_rate(process: JumpProcess, t: float, x: Array, inputs: Array) -> str:
    """Name the flow that stopped a path, with the time and the state."""
    system = process.system
    rates = formula(process.rates, system.states, system.inputs)(t, x, inputs)
    for event, source in enumerate(process.sources):
        if source == OUTSIDE or x[source] >= 1:
            continue
        if rates[event] > 0:
            return (
                f"{process.describe(event)} has the rate {rates[event]:.4g} although {system.states[source]} is "
                f"empty, {_place(process, t, x)}. Make the rate vanish with its source, or add "
                f"`if {system.states[source]} > 0 else 0`"
            )
        rates[event] = np.nan_to_num(rates[event])
    if process.noises and np.isfinite(rates).all() and (rates >= 0).all():
        return (
            f"gamma noise has made a rate negative {_place(process, t, x)}, because what is left of that rate "
            f"without its noisy part is negative. Write it as two flows, one each way"
        )
    event = int(np.where(np.isfinite(rates), rates, -np.inf).argmin())
    kind = "negative" if np.isfinite(rates[event]) else "undefined"
    return (
        f"{process.describe(event)} has the {kind} rate {rates[event]:.4g} {_place(process, t, x)}. An event's "
        f"rate must be a number that is not negative; write a net flow as two flows, one each way"
    )
