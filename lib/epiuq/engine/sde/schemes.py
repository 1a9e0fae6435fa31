"""Steps of an Itô equation as formulas that repeat in place (Kloeden and Platen, 1992).

    Euler-Maruyama:  x ← x + f h + Σ_w g_w ΔW_w
    Milstein:        adds ½ Σ_vw (∂g_w/∂x) g_v (ΔW_v ΔW_w − δ_vw h)
    Heun:            also averages f over both ends of the step, and adds ½ h Σ_w (L g_w) ΔW_w

L is the generator of the diffusion. A formula works on the states and each path's random stream. After the
two scalars of a repeating formula come the first time, the step and the margin from breakpoints.

A state under a root in the noise can reach zero. A step may carry it a little beyond, and the equations then
see it as zero. This is the full truncation scheme of Lord, Koekkoek and van Dijk (2010).
"""

import itertools
from collections.abc import Sequence
from dataclasses import replace

import sympy as sp

from epiuq.checks import InputError
from epiuq.engine.codegen.formula import Formula, formula
from epiuq.engine.codegen.program import Program, Value
from epiuq.engine.sde.normals import STREAM_ROWS, normal_pair
from epiuq.model.derivatives import is_fractional, with_empty_states_absorbing
from epiuq.model.switches import fractional_powers
from epiuq.model.system import Symbols, System, gradient, jacobian, lie_derivative

SCHEMES = ("euler", "milstein", "heun")
_H = sp.Symbol("(h)")


def bounded_states(system: System) -> list[int]:
    """Return the rows of the compartments that the noise can carry to zero."""
    roots = sp.Tuple(*fractional_powers(system.noise_terms + system.drift, system.states))
    return [row for row, x in enumerate(system.states) if roots.has(x) and x not in system.signed]


def with_truncated_roots(system: System) -> System:
    """Make each root in the noise zero where a step has carried its argument below zero."""
    real: dict[sp.Expr, sp.Expr] = {}
    for root in fractional_powers(system.noise_terms, system.states):
        base = root.base.xreplace(real)
        is_undefined = (base <= 0) & (is_fractional(root.exp, system.states) | (base >= 0))
        real[root] = sp.Piecewise((0, is_undefined), (base**root.exp, True))
    diffusion = tuple(tuple(sp.S(term).xreplace(real) for term in column) for column in system.diffusion)
    return replace(system, diffusion=diffusion)


def _noise_derivatives(system: System) -> dict[tuple[int, int], sp.Matrix]:
    """Return (∂g_w/∂x) g_v for each pair of Brownian motions."""
    return {
        (v, w): jacobian(system.diffusion[w], system.states) * sp.Matrix(system.diffusion[v])
        for v, w in itertools.product(range(len(system.diffusion)), repeat=2)
    }


def _check_commutes(system: System) -> None:
    derivatives = _noise_derivatives(system)
    for v, w in itertools.combinations(range(len(system.diffusion)), 2):
        if not sp.simplify(derivatives[v, w] - derivatives[w, v]).is_zero_matrix:
            raise InputError(
                "Milstein needs noises that commute, and this model's do not; use scheme='euler'"
            )


def _milstein_term(system: System, increments: Symbols) -> sp.Matrix:
    """Return ½ Σ_vw (∂g_w/∂x) g_v (ΔW_v ΔW_w − δ_vw h), which needs no Lévy areas if the noises commute."""
    total = sp.zeros(len(system.states), 1)
    for (v, w), derivative in _noise_derivatives(system).items():
        total += derivative * (increments[v] * increments[w] - _H * int(v == w)) / 2
    return total


def _generator_term(system: System, increments: Symbols) -> sp.Matrix:
    """Return ½ h Σ_w (L g_w) ΔW_w, where the generator L gives a coefficient's expected rate of change."""

    def generator(term: sp.Expr) -> sp.Expr:
        change = lie_derivative(term, system.states, system.drift)
        for column in system.diffusion:
            direction = dict(zip(system.states, column))
            for first, first_derivative in gradient(term, system.states).items():
                second_derivatives = gradient(first_derivative, system.states).items()
                change += sum(
                    second_derivative * direction[first] * direction[second]
                    for second, second_derivative in second_derivatives
                ) / sp.S(2)
        return change

    total = sp.zeros(len(system.states), 1)
    for column, increment in zip(system.diffusion, increments):
        total += sp.Matrix([generator(term) for term in column]) * increment * _H / 2
    return total


class _Scheme:
    """Heun's is the simplified weak Taylor scheme of order two (Kloeden and Platen, 1992, section 14.2).

    Its drift is the trapezoidal rule. It leaves out Lévy areas, and the derivatives of noise under a root,
    which are unbounded. Only the drift's part of the error is then of order two.
    """

    def __init__(self, system: System, name: str) -> None:
        self.system = system
        self.name = name
        self.bounded = bounded_states(system)
        self.increments = tuple(sp.Symbol(f"(dW{w})") for w in range(len(system.diffusion)))
        real = with_truncated_roots(system)
        self.plain = self.noise = sp.Matrix(real.diffusion).T * sp.Matrix(self.increments)
        if name == "milstein":
            _check_commutes(system)
            self.noise = self.plain + _milstein_term(real, self.increments)
        if name == "heun" and not fractional_powers(system.noise_terms, system.states):
            self.noise += _milstein_term(system, self.increments) + _generator_term(system, self.increments)

    def _step(
        self, t: Value, h: Value, margin: Value, x: list[Value], increments: Sequence[Value]
    ) -> list[Value]:
        program = t.program
        symbols = (*self.system.inputs, *self.increments, _H)
        inputs = [*program.rows("input", len(self.system.inputs)), *increments, h]

        def at(expressions: Sequence[sp.Expr], time: Value, states: list[Value]) -> list[Value]:
            seen = list(states)
            for row in self.bounded:
                seen[row] = program.apply("maximum", seen[row], 0)
            if self.bounded:  # a whole population can then die out
                expressions = [with_empty_states_absorbing(own, self.system.states) for own in expressions]
            return formula(tuple(expressions), self.system.states, symbols).inline(time, seen, inputs)

        first = t + margin
        rates = at(self.system.drift, first, x)
        if self.name == "heun":
            guess = [old + h * rate + shock for old, rate, shock in zip(x, rates, at(self.plain, first, x))]
            late_rates = at(self.system.drift, t + h - margin, guess)
            rates = [0.5 * (early + late) for early, late in zip(rates, late_rates)]
        moved = [old + h * rate for old, rate in zip(x, rates)]
        shocks = at(self.noise, first, x)
        return [y if term == 0 else y + shock for y, term, shock in zip(moved, self.noise, shocks)]

    def steps(self, count: int) -> Formula:
        """Record one step or two. Two take one normal each of every noise's pair, and one takes their sum."""
        program = Program()
        *_, start, h, margin = program.rows("scalar", 5)
        rows = program.rows("state", len(self.system.states) + STREAM_ROWS)
        x = rows[:-STREAM_ROWS]
        stream = rows[-STREAM_ROWS:]
        pairs = []
        for _ in self.increments:
            pair, stream = normal_pair(stream, h * (count / 2))
            pairs.append(pair)
        t = start + program.apply("repetition") * (count * h)
        for increments in zip(*pairs) if count == 2 else [[first + second for first, second in pairs]]:
            x = self._step(t, h, margin, x, increments)
            t = t + h
        return Formula(program, [*x, *stream], repeats=True)


def sde_steps(system: System, scheme: str) -> tuple[Formula, Formula]:
    """Return the formulas of one step and of two."""
    own = _Scheme(system, scheme)
    return own.steps(1), own.steps(2)
