"""Rates that make no sense: how a step detects them, and the words for them."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from epiuq.checks import Array, listed
from epiuq.engine.codegen.formula import formula
from epiuq.engine.codegen.program import Value, larger
from epiuq.model.jumps import OUTSIDE, JumpProcess

_NEGATIVE_RATE = -1e-12  # a rate above this is zero up to rounding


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


def place(process: JumpProcess, t: float, x: Array) -> str:
    """Name a time and a state."""
    state = listed((f"{name} = {n:.10g}" for name, n in zip(process.system.states, x[: process.size])), 12)
    return f"at t = {t:.6g}, with {state}"


def describe_fault(process: JumpProcess, t: float, x: Array, inputs: Array) -> str:
    """Name the flow that stopped a path, with the time and the state."""
    system = process.system
    rates = formula(process.rates, system.states, system.inputs)(t, x, inputs)
    for event, source in enumerate(process.sources):
        if source == OUTSIDE or x[source] >= 1:
            continue
        if rates[event] > 0:
            return (
                f"{process.describe(event)} has the rate {rates[event]:.4g} although {system.states[source]} is "
                f"empty, {place(process, t, x)}. Make the rate vanish with its source, or add "
                f"`if {system.states[source]} > 0 else 0`"
            )
        rates[event] = np.nan_to_num(rates[event])
    event = int(np.where(np.isfinite(rates), rates, -np.inf).argmin())
    kind = "negative" if np.isfinite(rates[event]) else "undefined"
    return (
        f"{process.describe(event)} has the {kind} rate {rates[event]:.4g} {place(process, t, x)}. An event's "
        f"rate must be a number that is not negative; write a net flow as two flows, one each way"
    )
