"""A model's flows as a Markov jump process, in which each event moves one individual."""

from collections.abc import Collection
from dataclasses import dataclass, replace

import numpy as np
import sympy as sp

from epiuq.checks import Array, InputError, warn
from epiuq.model.core import Model, check_unit_volumes, lineage_of
from epiuq.model.derivatives import with_empty_states_absorbing
from epiuq.model.gamma_noise import GammaNoise, gamma_noises
from epiuq.model.parts import Source
from epiuq.model.system import Expressions, System, in_the_forecast

OUTSIDE = -1  # in place of a state's row
AS_INDIVIDUALS = (
    "If they are shares of a population, multiply them by its size N and write the rates for numbers, such as "
    "beta*S*I/N"
)
_WHOLE_POPULATION = 1.1  # shares add up to one, or a little more where a seed of infection is added


@dataclass(frozen=True)
class JumpProcess:
    """Event k happens with probability rates[k] dt in a short time dt, and moves one from its source to its target."""

    system: System
    rates: Expressions
    sources: tuple[int, ...]
    targets: tuple[int, ...]
    counted: tuple[tuple[bool, ...], ...]  # for each count, the events that it counts
    increments: Expressions  # for each count: what an event adds or, if it counts none, the rate to integrate
    noises: tuple[GammaNoise, ...] = ()

    @property
    def size(self) -> int:
        """The number of states, without the counts."""
        return len(self.system.states) - len(self.counted)

    @property
    def is_moved(self) -> Array:
        """For each state, whether a flow touches it. Any other is a constant, and need not be whole."""
        return np.isin(np.arange(self.size), self.sources + self.targets)

    def with_counts_of(self, other: "JumpProcess") -> "JumpProcess":
        """Add the counts of a process that has the same states. Its inputs follow these, under new names."""
        renamed = in_the_forecast(other.system.inputs)
        counted = [
            {(other.sources[event], other.targets[event]) for event in np.flatnonzero(events)}
            for events in other.counted
        ]
        flows = list(zip(self.sources, self.targets))
        noises = []
        for index, noise in enumerate(self.noises):
            # While both processes follow the data, they have the same noises.
            parts = (
                other.noises[index].increments if index < len(other.noises) else (sp.S.Zero,) * len(counted)
            )
            noises.append(
                noise._replace(increments=noise.increments + tuple(part.xreplace(renamed) for part in parts))
            )
        return replace(
            self,
            system=self.system.with_counts_of(other.system),
            noises=tuple(noises),
            counted=self.counted + tuple(tuple(flow in wanted for flow in flows) for wanted in counted),
            # A flow that only the other process has cannot have had an event yet.
            increments=self.increments
            + tuple(
                sp.S.Zero if wanted and wanted.isdisjoint(flows) else increment.xreplace(renamed)
                for increment, wanted in zip(other.increments, counted)
            ),
        )

    def describe(self, event: int) -> str:
        """Name an event's flow for a message."""
        source, target = (
            "outside" if row == OUTSIDE else self.system.states[row]
            for row in (self.sources[event], self.targets[event])
        )
        return f"the flow from {source} to {target}"


def jump_process(model: Model, varied: Collection[str] = ()) -> JumpProcess:
    """Read the events from a model's flows. The initial values of the `varied` states become inputs."""
    if not model.flows:
        raise InputError(
            "jumps=True needs a model that is declared by its flows, since equations do not say which events "
            f"happen; see Model.from_flows{lineage_of(model).why_no_flows}"
        )
    check_unit_volumes(model, "jumps=True", varied)
    rows = dict(zip((*model.states, None), (*range(len(model.states)), OUTSIDE)))
    counts = model.counts.values()
    system = model.system(varied)

    def rate_of(source: Source) -> sp.Expr:
        return with_empty_states_absorbing(model.expression(source), system.states)

    def absorbing(terms: Expressions) -> Expressions:
        return tuple(with_empty_states_absorbing(term, system.states) for term in terms)

    return JumpProcess(
        system=system,
        rates=tuple(rate_of(flow.rate) for flow in model.flows),
        sources=tuple(rows[flow.source] for flow in model.flows),
        targets=tuple(rows[flow.target] for flow in model.flows),
        counted=tuple(
            tuple((flow.source, flow.target) == count.flow for flow in model.flows) for count in counts
        ),
        increments=tuple(rate_of(count.fraction if count.flow else count.rate) for count in counts),
        noises=tuple(
            GammaNoise(noise.variance, absorbing(noise.rates), absorbing(noise.increments))
            for noise in gamma_noises(model)
        ),
    )


def are_shares(starts: Array) -> bool:
    """Tell whether starts[state, sample] look like fractions of a population, and not like individuals."""
    is_fractional = np.abs(starts - np.round(starts)) > 1e-9
    return bool(is_fractional.any() and np.median(np.abs(starts).sum(axis=0)) < _WHOLE_POPULATION)


def warn_of_demographic_noise_on_shares(model: Model, starts: Array) -> None:
    """Warn if noise that has the size of a flow's chance events acts on shares, as it would on one person."""
    if not model.flows or not are_shares(starts[: len(model.states)]):
        return
    rates: dict[tuple[str | None, str | None], sp.Expr] = {}
    for flow in model.flows:
        rates[flow.source, flow.target] = rates.get((flow.source, flow.target), 0) + flow.rate
    variances = {term**2 for terms in model.noise.values() for term in terms.values()}
    if any(sp.expand_mul(variance - rate) == 0 for variance in variances for rate in rates.values()):
        warn(
            "demographic noise is that of whole individuals, but the states add up to about one at the start. "
            f"{AS_INDIVIDUALS}"
        )
