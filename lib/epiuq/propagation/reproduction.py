"""The basic reproduction number, by the next-generation matrix."""

from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence

import numpy as np
import sympy as sp

from epiuq.checks import Array, InputError, as_number, check_choice, listed
from epiuq.compiled import stiff
from epiuq.compiled.formula import formula
from epiuq.model.core import Model, Source, check_model
from epiuq.model.system import jacobian
from epiuq.propagation.equilibria import Field


def _disease_free(field: Field, ill: Array) -> Array:
    """Return the first cases to the state that infection drains, then let the healthy states settle."""
    x = np.where(ill, 0.0, field.start)
    drain = np.where(ill, 0.0, np.nan_to_num(field.slopes(x[None])[0])[:, ill].sum(axis=1))
    if drain.min() < 0:
        x[drain.argmin()] += field.start[ill].sum()

    def healthy_rates(t: float, x: Array) -> Array:
        return np.where(ill, 0.0, field.rates(x))

    if np.abs(healthy_rates(0, x)).max() > 1e-13 * field.size:
        times = np.array([0, 1e8, 1e9])
        earlier, x = stiff.integrate(
            healthy_rates, x, times, np.empty(0), rtol=1e-11, atol=1e-13 * field.size
        )
        if not np.allclose(earlier, x, rtol=1e-6, atol=1e-9 * field.size):
            raise InputError(
                "without infection the other states do not settle, so there is no disease-free state"
            )
    if not np.abs(field.rates(x)[ill]).max() <= 1e-12 * field.size:
        raise InputError(
            "cases appear even when there are none: list every infected state, and remove any inflow"
        )
    return x


def _new_infections(model: Model, infected: Sequence[str], grows: Callable[[sp.Expr], bool]) -> list[sp.Expr]:
    """For each infected state, the inflow that does not come from another infected state."""
    if model.flows:
        entering = [flow for flow in model.flows if flow.source not in infected]
        return [
            sp.Add(*(model.expression(f.rate) for f in entering if f.target == name)) for name in infected
        ]
    system = model.system()
    rates = [system.drift[model.states.index(name)] for name in infected]
    healthy = [state for state in system.states if state.name not in infected]

    def contacts(rate: sp.Expr) -> list[sp.Expr]:
        groups: dict[sp.Expr, sp.Expr] = defaultdict(int)
        for term in sp.Add.make_args(sp.expand_mul(rate)):
            groups[term.as_independent(*system.states, as_Add=False)[1]] += term
        return [term for states, term in groups.items() if states.has(*healthy)]

    def nonlinear(rate: sp.Expr) -> list[sp.Expr]:  # for models whose susceptibles are written as 1 - I
        return [
            term for term in sp.Add.make_args(rate) if jacobian((term,), system.states).has(*system.states)
        ]

    for split in (contacts, nonlinear):
        terms = [split(rate) for rate in rates]
        inflows = [
            sp.Add(*(t for t in own if grows(t) and not any(-t in other for other in terms))) for own in terms
        ]
        if any(inflow != 0 for inflow in inflows):
            return inflows
    if any(nonlinear(rate) and not grows(rate) for rate in rates) and any(map(contacts, rates)):
        return [sp.S.Zero] * len(rates)  # the contact terms are there, with a rate of zero
    raise InputError(
        f"cannot tell which terms are new infections of {listed(infected)}; pass new_infections="
    )


def reproduction_number(
    model: Model,
    infected: Sequence[str],
    *,
    new_infections: Mapping[str, Source] | None = None,
    time: float = 0.0,
) -> float:
    """R₀ = ρ(F V⁻¹) at the disease-free state (van den Driessche and Watmough, 2002).

    F linearises new infections and V all other movement among the `infected` states. New infections
    are read from the flows or the contact terms, unless `new_infections` gives them by state.

    >>> round(eq.reproduction_number(sir, infected=["I"]), 6)  # beta / gamma
    3.4
    """
    check_model(model)
    infected = [infected] if isinstance(infected, str) else list(infected)
    if not infected:
        raise InputError("infected must name at least one state")
    for name in infected:
        check_choice(name, model.states, "state")
    infected = [state for state in model.states if state in infected]
    system, field = model.system(), Field(model, as_number(time, "time"))
    ill = np.isin(model.states, infected)
    with np.errstate(all="ignore"):
        x = _disease_free(field, ill)

    def linearised(expressions: Sequence[sp.Expr]) -> Array:
        slopes = tuple(jacobian(tuple(expressions), tuple(map(sp.Symbol, infected))))
        return formula(slopes, system.states, system.inputs)(field.time, x, field.inputs).reshape(
            -1, len(infected)
        )

    if new_infections is None:
        inflows = _new_infections(model, infected, lambda term: bool(linearised([term]).sum() > 0))
    else:
        for name in new_infections:
            check_choice(name, infected, "infected state")
        inflows = [model.expression(new_infections.get(name, 0), "new_infections") for name in infected]
    births = linearised(inflows)
    moves = births - field.slopes(x[None])[0][np.ix_(ill, ill)]
    if not np.isfinite(moves).all() or np.linalg.eigvals(moves).real.min() <= 0:
        raise InputError(
            "infection never ends in this model, so R0 is infinite; check infected and new_infections"
        )
    return float(np.abs(np.linalg.eigvals(births @ np.linalg.inv(moves))).max())
