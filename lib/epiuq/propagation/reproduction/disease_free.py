"""Where a population settles without infection."""

from dataclasses import replace
from functools import partial

import numpy as np
import sympy as sp

from epiuq.checks import Array, InputError, listed, warn
from epiuq.engine import compile_system, formula, jacobian_at
from epiuq.model.algebra import TIME
from epiuq.model.core import Model
from epiuq.model.derivatives import stable_jacobian
from epiuq.model.system import Expressions, Symbols, System, gradient, jacobian
from epiuq.propagation.newton import running_totals
from epiuq.propagation.reproduction.seasons import period_of, seasonal_part
from epiuq.propagation.reproduction.terms import Movements

ROUNDING = 1e-9  # of the fastest rate
_FIRST_CASES = 1e-100  # what conditions such as `I > 0` see
_RTOL = 1e-11
_SETTLED = 1e-9
_FAR_FUTURE = 1e30
_MAX_CYCLES = 2**14


def without_infection(system: System, infected: Symbols) -> System:
    """Return the equations of the uninfected states, with the infected held at zero and totals dropped."""
    dropped = {*infected, *np.array(system.states)[running_totals(system)]}
    kept = {state: rate for state, rate in zip(system.states, system.drift) if state not in dropped}
    drift = tuple(rate.xreplace(dict.fromkeys(infected, sp.S.Zero)) for rate in kept.values())
    return System(tuple(kept), system.inputs, drift, (sp.S.Zero,) * len(kept))


def long_run_state(uninfected: System, start: Array, inputs: Array, period: float) -> Array:
    """Return the state that `start` tends to; with a `period`, the state at the beginning of one."""
    if all(rate == 0 for rate in uninfected.drift):
        return start
    if period:
        times = period * 4.0 ** np.arange(round(np.log2(_MAX_CYCLES) / 2) + 1)
    else:
        derivatives = jacobian_at(uninfected, 0.0, start, inputs)
        fastest = np.abs(derivatives).max(initial=0, where=np.isfinite(derivatives)) or 1.0
        times = 10.0 ** np.arange(2, 12) / fastest
    x = start
    for span in times:
        earlier = x
        x = compile_system(uninfected).solve_one(np.array([span]), inputs, _RTOL, start=x)[0]
        size = np.maximum(np.abs(x), np.abs(start))
        if (np.abs(x - earlier) <= _SETTLED * (size + 1e-6 * size.max())).all():
            return np.where(np.abs(x) < _SETTLED * np.abs(start), 0, x)
    raise InputError("without infection the other states do not settle, so there is no disease-free state")


class Linearisation:
    """A model near its disease-free state, with time frozen or reduced to the seasons."""

    def __init__(self, model: Model, infected: Symbols, time: float | None) -> None:
        self.infected = infected
        self.inputs = model.input_values()[:, 0]
        self.time = time
        self.period = 0.0
        declared = model.system().without_counts()
        if time is None:
            period = period_of(self._in_time(declared), self.inputs)
            if period is None:
                warn("the equations change with time but have no period, so this R0 holds only at t = 0")
                self.time = 0.0
            self.period = period or 0.0
        self.is_infected = np.array([state in infected for state in declared.states])
        start = formula(declared.initial, (), declared.inputs)(0.0, (), self.inputs)
        self.x = np.where(self.is_infected, 0.0, start)
        self.system = self._in_time(declared)
        self.uninfected = without_infection(self.system, infected)
        self.is_uninfected = np.array([state in self.uninfected.states for state in declared.states])
        self._return_first_cases(start)
        self._check_no_spontaneous_cases(start)
        following = without_infection(declared, infected)
        if (
            self.time and following.depends_on_time
        ):  # what has happened by then, such as a campaign, stays done
            reached = compile_system(following).solve_one(
                np.array([self.time]), self.inputs, _RTOL, self._settling
            )
            self.x[self.is_uninfected] = reached[0]
        self._warn_of_a_passing_rate(following)
        self.x[self.is_uninfected] = long_run_state(self.uninfected, self._settling, self.inputs, self.period)
        self.system = replace(self.system, drift=tuple(map(self.at_first_cases, self.system.drift)))

    @property
    def _settling(self) -> Array:
        """The uninfected states, apart from running totals."""
        return self.x[self.is_uninfected]

    def _check_no_spontaneous_cases(self, start: Array) -> None:
        """Refuse a state that is infected both by contact and without it, and so would only be drained."""
        system = self.system
        inflow = self.at_first_cases(sp.Add(*np.array(system.drift)[self.is_infected]))
        by_contact = sp.Add(*gradient(inflow, self.infected).values())
        occupied = np.where(self.is_infected, 0, np.where(self.x != 0, self.x, np.abs(start).max()))
        for state in self.uninfected.states:
            if (self.values((inflow.diff(state), by_contact.diff(state)), occupied) > 0).all():
                without_contact = inflow.xreplace(dict.fromkeys(self.infected, sp.S.Zero))
                if self.values((without_contact.diff(state),), occupied)[0] > 0:
                    raise InputError(
                        f"cases arise from {state} even when there are none, so there is no disease-free state and "
                        f"no R0; set that part of the rate to zero to get the R0 of contact alone"
                    )

    def _warn_of_a_passing_rate(self, following: System) -> None:
        """Warn if freezing the time makes a rate that will end, such as a campaign's, move the states for ever."""
        if self.period or not following.depends_on_time:
            return
        rates = formula(following.drift, following.states, following.inputs)
        now, at_last = (rates(time, self._settling, self.inputs) for time in (self.time or 0.0, _FAR_FUTURE))
        is_passing = (now != 0) & (at_last == 0)
        if is_passing.any():
            warn(
                f"a rate that changes {listed(np.array(following.states)[is_passing])} at t = {self.time or 0:g} ends "
                f"later, but this R0 takes it to last for ever; pass a time= after its end"
            )

    def in_time(self, expression: sp.Expr) -> sp.Expr:
        if self.time is None:
            return seasonal_part(expression)
        return expression.xreplace({TIME: sp.S(self.time)})

    def _in_time(self, system: System) -> System:
        return replace(system, drift=tuple(map(self.in_time, system.drift)))

    def _return_first_cases(self, start: Array) -> None:
        """Put the initial cases back in the states that they came from. Bacteria came from none."""
        early = replace(self.system, drift=tuple(map(self.at_first_cases, self.system.drift)))
        # A few in every state, so that an infection shows even where nobody is susceptible at first.
        occupied = np.where(self.is_infected | (self.x != 0), self.x, 1e-12 * np.abs(start).max())
        source_fractions = Movements(
            early, self.infected, partial(self.derivative, x=occupied)
        ).source_fractions()
        for state, fractions in source_fractions.items():
            for source, fraction in fractions.items():
                self.x[early.states.index(source)] += fraction * start[early.states.index(state)]

    def values(self, expressions: Expressions, x: Array | None = None) -> Array:
        """Evaluate expressions at the disease-free state, averaged roughly over the seasons."""
        times = self.period * (np.arange(64 if self.period else 1) + 0.5) / 64
        function = formula(expressions, self.system.states, self.system.inputs)
        return function(times, self.x if x is None else x, self.inputs).mean(axis=1)

    def at_first_cases(self, expression: sp.Expr) -> sp.Expr:
        """Decide each condition on the states as it stands when the first few cases appear."""
        conditions = [c for c in expression.atoms(sp.Rel) if c.has(*self.system.states) and not c.has(TIME)]
        differences = self.values(
            tuple(c.lhs - c.rhs for c in conditions), np.where(self.is_infected, _FIRST_CASES, self.x)
        )
        # A condition that is undefined there stays as it is, and is refused later if its value is needed.
        decided = {c: c.func(np.sign(own), 0) for c, own in zip(conditions, differences) if not np.isnan(own)}
        return expression.xreplace(decided)

    def derivative(self, expression: sp.Expr, x: Array | None = None) -> float:
        return float(self.values(tuple(gradient(expression, self.infected).values()), x).sum())

    def linearised(self, expressions: Expressions) -> sp.Matrix:
        derivatives = jacobian(expressions, self.infected).xreplace(dict.fromkeys(self.infected, sp.S.Zero))
        return sp.Matrix(derivatives)

    def numbers(self, matrix: sp.Matrix) -> Array:
        return self.values(tuple(matrix)).reshape(matrix.shape)

    def check_states(self) -> None:
        """Name any state that carries infection and was not listed."""
        system = self.system
        states = np.array(system.states)
        derivatives = self.numbers(stable_jacobian(system.drift, system.states))
        feeds = (derivatives > 0) & (self.x == 0)
        if (forgotten := _reachable(self.is_infected, feeds.T) & ~self.is_infected).any():
            raise InputError(f"{listed(states[forgotten])} also carries the infection; add it to infected")
        if (self.values(system.drift)[self.is_infected] != 0).any():
            raise InputError(
                "cases appear even when there are none, so there is no disease-free state: list every infected state, "
                "and remove any inflow"
            )
        rest = derivatives[np.ix_(self.is_uninfected, self.is_uninfected)]
        if rest.size and np.isfinite(rest).all() and not self.period:
            growth, modes = np.linalg.eig(rest)
            if growth.real.max() > ROUNDING * np.abs(growth).max():
                growing = states[self.is_uninfected][modes[:, growth.real.argmax()].real != 0]
                absent = [state for state in growing if self.x[system.states.index(state)] == 0]
                raise InputError(
                    f"without {listed(self.infected)} the model is unstable in {listed(absent or growing)}; "
                    f"if that is an infection too, add it to infected"
                )


def _reachable(marked: Array, links: Array) -> Array:
    """Mark all states that can be reached from the marked ones along links[to, from]."""
    for _ in marked:
        marked = marked | links[:, marked].any(axis=1)
    return marked
