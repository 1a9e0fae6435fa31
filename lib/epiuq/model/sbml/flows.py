"""SBML reactions as flows, where each of them moves one individual."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import sympy as sp

from epiuq.checks import listed
from epiuq.model.parts import Flow


class Reacting(NamedTuple):
    """A state that only reactions change."""

    start: sp.Expr
    volume: sp.Expr  # the ratio of its amount to its value
    changes: Mapping[sp.Symbol, sp.Expr]  # in its amount, for one event of each reaction that changes it

    @property
    def rate(self) -> sp.Expr:
        return sp.Add(*(change * reaction for reaction, change in self.changes.items())) / self.volume


def as_flows(states: Mapping[sp.Symbol, Reacting], reactions: Sequence[sp.Symbol]) -> tuple[list[Flow], str]:
    """Return a flow for each reaction, or else the reason why one is none.

    Only the net change counts, so S + I → 2 I moves one from S to I.
    """
    flows = []
    for reaction in reactions:
        changes = {
            state: reacting.changes[reaction]
            for state, reacting in states.items()
            if reaction in reacting.changes
        }
        sources = [state.name for state, change in changes.items() if change == -1]
        targets = [state.name for state, change in changes.items() if change == 1]
        volumes = {states[state].volume for state in changes}
        if len(sources) > 1 or len(targets) > 1 or len(sources + targets) < len(changes):
            shown = listed(f"{state} by {change}" for state, change in changes.items())
            return [], f"the reaction {reaction} does not move one individual: it changes {shown}"
        if len(volumes) > 1:
            return [], f"the reaction {reaction} joins concentrations in different volumes"
        if changes:
            flows.append(Flow(next(iter(sources), None), next(iter(targets), None), reaction / volumes.pop()))
    return flows, ""
