"""Reading from the equations who moves where: which terms infect, and which move the infected on.

Only the equations are read, so a model gives the same answer however it was declared.
"""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import sympy as sp

from epiuq.model.system import Symbols, System, gradient


@dataclass(frozen=True)
class Term:
    """coefficient × shape in the equation for `state`. Only the shape has states in it."""

    state: sp.Symbol
    coefficient: sp.Expr
    shape: sp.Expr
    from_pool: bool = False  # it has a factor such as N − I, which stands for susceptibles that have no state

    @property
    def expression(self) -> sp.Expr:
        return self.coefficient * self.shape


def _is_pool(total: sp.Add, states: Symbols, infected: Symbols) -> bool:
    parts = [part.as_independent(*states, as_Add=False) for part in total.args]
    takes_infected = any(shape in infected and factor.could_extract_minus_sign() for factor, shape in parts)
    return takes_infected and any(shape == 1 for _, shape in parts)


def _multiplied_out(expression: sp.Expr, blank: Term, states: Symbols, infected: Symbols) -> Iterator[Term]:
    """Yield an expression's terms, keeping like terms apart: 0.5 I (1 − I) − 0.2 I infects and recovers."""

    def terms_of(part: sp.Expr) -> list[Term]:
        return list(_multiplied_out(part, blank, states, infected))

    if not expression.has(*states):
        yield replace(blank, coefficient=expression)
    elif expression.is_Add:
        yield from itertools.chain(*map(terms_of, expression.args))
    elif expression.is_Mul:
        pooled = any(factor.is_Add and _is_pool(factor, states, infected) for factor in expression.args)
        for factors in itertools.product(*map(terms_of, expression.args)):
            coefficient = sp.Mul(*(factor.coefficient for factor in factors))
            shape = sp.Mul(*(factor.shape for factor in factors))
            yield Term(blank.state, coefficient, shape, pooled or any(factor.from_pool for factor in factors))
    elif isinstance(expression, sp.Piecewise):
        for case in expression.args:
            applies = sp.Piecewise(*((int(other == case), other.cond) for other in expression.args))
            yield from (replace(term, coefficient=applies * term.coefficient) for term in terms_of(case.expr))
    else:
        yield replace(blank, shape=expression)


class Movements:
    """`derivative` gives an expression's total derivative by the infected states, at the start of an outbreak."""

    def __init__(self, system: System, infected: Symbols, derivative: Callable[[sp.Expr], float]) -> None:
        self.infected = infected
        self.uninfected = tuple(state for state in system.states if state not in infected)
        self.derivative = derivative
        terms = [
            term
            for state, rate in zip(system.states, system.drift)
            for term in _multiplied_out(rate, Term(state, sp.S.One, sp.S.One), system.states, infected)
            if term.expression.has(*infected)
        ]
        self.derivatives = {term: derivative(term.expression) for term in terms}
        self.terms = [term for term in terms if term.state in infected]
        self.gains = [
            term for term in self.terms if self.derivatives[term] >= 0 and not self._is_idle_loss(term)
        ]
        self.losses = [term for term in terms if self.derivatives[term] < 0 or self._is_idle_loss(term)]

    def _is_idle_loss(self, term: Term) -> bool:
        return self.derivatives[term] == 0 and term.coefficient.could_extract_minus_sign()

    def sources(self, gain: Term) -> list[sp.Symbol]:
        """Return the uninfected states that lose what an infected one gains."""
        if gain.shape in self.infected and self.origin(gain):
            return []
        alike = [loss for loss in self.losses if loss.state in self.uninfected and loss.shape == gain.shape]
        factors = sp.Mul.make_args(gain.shape)
        return [loss.state for loss in alike if loss.expression == -gain.expression or loss.state in factors]

    def origin(self, gain: Term) -> sp.Symbol | None:
        """Return the infected state whose members a gain moves on. Shedding has none, since nobody leaves for it."""
        own = [x for x in self.infected if x != gain.state and gain.shape.has(x)]
        for state in own:
            losses = [loss for loss in self.losses if loss.state == state and loss.shape == gain.shape]
            leaving = -sum(self.derivatives[loss] for loss in losses)
            names = gain.coefficient.free_symbols
            alike = not names or any(names & loss.coefficient.free_symbols for loss in losses)
            if losses and alike and self.derivatives[gain] <= leaving * (1 + 1e-9):
                return state
        return None

    def new_infections(self) -> list[Term]:
        """Return the terms that infect: those that drain a susceptible state or pool, or else the unexplained gains."""
        moved = [gain for gain in self.gains if self.sources(gain)]
        # Terms such as −β R I of β (N − I − R) I only shrink the pool.
        pooled = [t for t in self.terms if t.from_pool and (t in self.gains or t.shape.has(*self.uninfected))]
        pooled = [term for term in pooled if term not in moved and not self.origin(term)]
        if moved:
            # Beside real susceptibles, a state that fills its own pool is a reservoir that grows.
            return moved + [term for term in pooled if not term.shape.has(term.state)]
        unexplained = [gain for gain in self.gains if not self.origin(gain)]
        return pooled or [gain for gain in unexplained if gain.shape.has(*self.uninfected)] or unexplained

    def source_weights(self) -> dict[sp.Symbol, dict[sp.Symbol, sp.Expr]]:
        """Return for each infected state the uninfected ones that its members came from, each with its weight."""
        inflows: dict[sp.Symbol, dict[sp.Symbol, sp.Expr]] = {}
        for gain in self.gains:
            for source in self.sources(gain):
                weights = inflows.setdefault(gain.state, {})
                weights[source] = sp.Add(
                    weights.get(source, 0), *gradient(gain.expression, self.infected).values()
                )
        for _ in self.infected:  # a chain of stages is at most this long
            reached = dict(inflows)
            for gain in self.gains:
                if gain.state not in inflows and (origin := self.origin(gain)) in reached:
                    inflows[gain.state] = reached[origin]
        return inflows
