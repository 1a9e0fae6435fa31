"""Where a population settles without infection."""

from dataclasses import replace
from functools import partial

import numpy as np
import sympy as sp

from epiuq.checks import Array, InputError, listed, warn
from epiuq.engine import LANES, compile_system, formula, jacobian_at
from epiuq.model.algebra import TIME
from epiuq.model.core import Model
from epiuq.model.derivatives import stable_jacobian
from epiuq.model.system import Expressions, Symbols, System, gradient, jacobian
from epiuq.propagation.newton import running_totals
from epiuq.propagation.reproduction.seasons import cycle_speeds, period_of, seasonal_part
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


def long_run_states(uninfected: System, starts: Array, inputs: Array, period: float) -> Array:
    """Return what starts[state, sample] tend to, or NaN; with a `period`, the state at the beginning of one."""
    if all(rate == 0 for rate in uninfected.drift):
        return starts
    if period:
        times = period * 4.0 ** np.arange(round(np.log2(_MAX_CYCLES) / 2) + 1)
    else:
        derivatives = jacobian_at(uninfected, 0.0, starts, inputs)
        fastest = np.abs(derivatives).max(initial=0, where=np.isfinite(derivatives)) or 1.0
        times = 10.0 ** np.arange(2, 12) / fastest
    x = starts.copy()
    moving = np.arange(x.shape[1])
    for span in times:
        earlier = x[:, moving]
        lanes = LANES if len(moving) >= LANES else 1
        later = compile_system(uninfected).solve(np.array([span]), inputs[:, moving], _RTOL, lanes, earlier)[
            0
        ]
        x[:, moving] = later
        size = np.maximum(np.abs(later), np.abs(starts[:, moving]))
        moving = moving[(np.abs(later - earlier) > _SETTLED * (size + 1e-6 * size.max(axis=0))).any(axis=0)]
        if not moving.size:
            break
    x[:, moving] = np.nan
    return np.where(np.abs(x) < _SETTLED * np.abs(starts), 0, x)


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
        self._initial = formula(declared.initial, (), declared.inputs)
        start = self._initial(0.0, (), self.inputs)
        self.system = self._undecided = self._in_time(declared)
        self.uninfected = without_infection(self.system, infected)
        self.following = without_infection(declared, infected)
        self.is_uninfected = np.array([state in self.uninfected.states for state in declared.states])
        self.x = np.where(self.is_infected, 0.0, start)
        self.sources = self._sources(start)

        inputs = self.inputs[:, None]
        self.x = self._without_first_cases(inputs)[:, 0]
        self._check_no_spontaneous_cases(start)
        self.x = self._followed(self.x[:, None], inputs)[:, 0]
        self._warn_of_a_passing_rate(self.following)
        self.x = self._settled(self.x[:, None], inputs)[:, 0]
        if np.isnan(self._settling).any():
            raise InputError(
                "without infection the other states do not settle, so there is no disease-free state"
            )
        self.system = replace(self.system, drift=tuple(map(self.at_first_cases, self.system.drift)))

    @property
    def _settling(self) -> Array:
        """The uninfected states, apart from running totals."""
        return self.x[self.is_uninfected]

    def _occupied(self, starts: Array) -> Array:
        """Put a few in every uninfected state, so that an infection shows even where nobody is susceptible at first."""
        few = np.where(starts != 0, starts, 1e-12 * np.abs(starts).max(axis=0))
        few[self.is_infected] = 0
        return few

    def _sources(self, start: Array) -> dict[sp.Symbol, dict[sp.Symbol, sp.Expr]]:
        early = replace(self.system, drift=tuple(map(self.at_first_cases, self.system.drift)))
        return Movements(
            early, self.infected, partial(self.derivative, x=self._occupied(start))
        ).source_weights()

    def _without_first_cases(self, inputs: Array) -> Array:
        """Put the initial cases back in the states that they came from. Bacteria came from none."""
        starts = self._initial(0.0, (), inputs)
        x = np.where(self.is_infected[:, None], 0.0, starts)
        row = self.system.states.index
        for state, weights in self.sources.items():
            inflows = self.at_draws(tuple(weights.values()), self._occupied(starts), inputs) + 1e-300
            x[list(map(row, weights))] += inflows / inflows.sum(axis=0) * starts[row(state)]
        return x

    def _followed(self, x: Array, inputs: Array) -> Array:
        """Follow the uninfected states up to the frozen time. What has happened by then, as a campaign, stays done."""
        if self.time and self.following.depends_on_time:
            solver = compile_system(self.following)
            lanes = LANES if x.shape[1] >= LANES else 1
            x[self.is_uninfected] = solver.solve(
                np.array([self.time]), inputs, _RTOL, lanes, x[self.is_uninfected]
            )[0]
        return x

    def _settled(self, x: Array, inputs: Array) -> Array:
        x[self.is_uninfected] = long_run_states(self.uninfected, x[self.is_uninfected], inputs, self.period)
        return x

    def disease_free_states(self, inputs: Array) -> Array:
        """Return the disease-free state[state, sample] for each column of other inputs; NaN if there is none."""
        return self._settled(self._followed(self._without_first_cases(inputs), inputs), inputs)

    def regimes(self, x: Array, inputs: Array) -> Array:
        """Return rows that are the same for all samples to which one linearisation applies."""
        system = self._undecided
        conditions = _conditions_on_states(sp.Tuple(*system.drift), system.states)
        early = np.where(self.is_infected[:, None], _FIRST_CASES, x)
        sides = self.at_draws(tuple(condition.lhs - condition.rhs for condition in conditions), early, inputs)
        speeds = formula(cycle_speeds(system.drift), (), system.inputs)(0.0, (), inputs)
        return np.nan_to_num(np.vstack([np.sign(sides), inputs == 0, speeds]))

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

    def at_draws(self, expressions: Expressions, x: Array, inputs: Array) -> Array:
        """Evaluate expressions at x[state, sample] and inputs[input, sample], averaged roughly over the seasons."""
        times = self.period * (np.arange(64 if self.period else 1) + 0.5) / 64
        function = formula(expressions, self.system.states, self.system.inputs)
        return function(times, x[..., None], inputs[..., None]).mean(axis=2)

    def values(self, expressions: Expressions, x: Array | None = None) -> Array:
        """Evaluate expressions at the model's own inputs, by default in the disease-free state."""
        return self.at_draws(expressions, (self.x if x is None else x)[:, None], self.inputs[:, None])[:, 0]

    def at_first_cases(self, expression: sp.Expr) -> sp.Expr:
        """Decide each condition on the states as it stands when the first few cases appear."""
        conditions = _conditions_on_states(expression, self.system.states)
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


def _conditions_on_states(expression: sp.Basic, states: Symbols) -> list[sp.Rel]:
    conditions = (part for part in expression.atoms(sp.Rel) if part.has(*states) and not part.has(TIME))
    return sorted(conditions, key=sp.default_sort_key)


def _reachable(marked: Array, links: Array) -> Array:
    """Mark all states that can be reached from the marked ones along links[to, from]."""
    for _ in marked:
        marked = marked | links[:, marked].any(axis=1)
    return marked
