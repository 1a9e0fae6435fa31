"""The diagrams of one model as a sparse polynomial ODE. A diagram has a value for each choice of states."""

import functools
from collections import defaultdict
from collections.abc import Iterator, Sequence

import numpy as np
import sympy as sp

from epiuq.checks import Array, InputError
from epiuq.compiled.formula import formula
from epiuq.model.polynomial import Polynomial
from epiuq.model.system import System
from epiuq.propagation.wiener.diagrams import Diagram, Term, hierarchy, pair
from epiuq.propagation.wiener.drift import split

MAX_PRODUCTS = 10_000_000


class Integrals:
    """The unknowns are the centre's states, then each diagram's values."""

    def __init__(self, system: System, order: int, corrections: int, about: str) -> None:
        drift = split(system, about)
        self.states = len(system.states)
        self._coefficients: list[sp.Expr] = [*drift.centre, *system.noise_covariance]
        linear = self._by_degree(drift.linear)
        small = self._by_degree(drift.small)
        self.hierarchy = hierarchy(tuple(sorted(small)), order, corrections)
        equations = self.hierarchy.equations
        ends = np.cumsum([self.states, *(float(self.states) ** len(d.kernels) for d in equations)])
        self._starts = dict(zip(equations, map(int, ends)))
        self.size = int(ends[-1])

        jobs = [
            (diagram, term, weight, table[term.degree])
            for diagram, terms in equations.items()
            for table, found in ((small, terms.items()), (linear, self._linear_terms(diagram)))
            for term, weight in found
            if term.degree in table
        ]
        count = self.size + sum(
            len(entries) * self.states ** (len(d.kernels) - 1) for d, _, _, entries in jobs
        )
        if count > MAX_PRODUCTS:
            raise InputError(
                f"{corrections} corrections on {self.states} states need {count:,} products, and the limit is "
                f"{MAX_PRODUCTS:,}; lower corrections or use monte_carlo"
            )
        # White noise drives only the pair of first kernels: any other kernel is zero when an argument is t.
        driven = np.append(np.arange(self.states), self._starts[pair(0, 0, 1)] + np.arange(self.states**2))
        count = len(driven)
        groups: dict[int, list[tuple[Array, ...]]] = defaultdict(list)
        groups[0].append((driven, np.ones(count), np.arange(count), np.empty((0, count), int)))
        for job in jobs:
            groups[len(job[1].parts)].append(self._products(*job))
        self._groups = [[np.concatenate(part, axis=-1) for part in zip(*group)] for group in groups.values()]
        self._formula = formula(tuple(self._coefficients), system.states, system.inputs)

    def _by_degree(self, rates: Sequence[Polynomial]) -> dict[int, Array]:
        """A row for each monomial: its coefficient's number, its equation, and the states that it multiplies."""
        rows = defaultdict(list)
        for state, rate in enumerate(rates):
            for powers, coefficient in rate.items():
                rows[sum(powers)].append(
                    [len(self._coefficients), state, *np.repeat(range(self.states), powers)]
                )
                self._coefficients.append(coefficient)
        return {degree: np.array(found) for degree, found in rows.items()}

    @staticmethod
    def _linear_terms(diagram: Diagram) -> Iterator[tuple[Term, float]]:
        size = len(diagram.kernels)
        for vertex in range(size):
            yield Term(vertex, 1, ((diagram, tuple(size if v == vertex else v for v in range(size))),)), 1.0

    def _products(self, diagram: Diagram, term: Term, weight: float, entries: Array) -> tuple[Array, ...]:
        """For each monomial and choice of the other states: its row, weight, coefficient and factors."""
        size = len(diagram.kernels)
        entry, *states = np.indices((len(entries), *[self.states] * (size - 1))).reshape(size, -1)
        coefficients, own, *new = entries[entry].T
        states = [*states[: term.vertex], own, *states[term.vertex :], *new]

        def places(part: Diagram, vertices: Sequence[int]) -> Array:
            return self._starts[part] + functools.reduce(
                lambda a, b: a * self.states + b, (states[v] for v in vertices)
            )

        factors = np.array([places(*part) for part in term.parts], int).reshape(len(term.parts), len(entry))
        return places(diagram, range(size)), np.full(len(entry), weight), coefficients, factors

    def rate(self, t: float, x: Array, inputs: Array) -> Array:
        values = self._formula(t, x[: self.states], inputs)
        return sum(
            np.bincount(rows, weights * values[coefficients] * x.take(factors).prod(axis=0), self.size)
            for rows, weights, coefficients, factors in self._groups
        )  # type: ignore[return-value]

    def scales(self, sizes: Array, spreads: Array) -> Array:
        """A rough size for each unknown, from the states' sizes and standard deviations."""
        return np.concatenate(
            [sizes, *(functools.reduce(np.kron, [spreads] * len(d.kernels)) for d in self._starts)]
        )

    def of(self, diagram: Diagram, solved: Array) -> Array:
        """One diagram's values, shaped (time, state, ...), from solved[time, unknown]."""
        shape = [self.states] * len(diagram.kernels)
        start = self._starts[diagram]
        return solved[:, start : start + np.prod(shape)].reshape(-1, *shape)


integrals = functools.lru_cache(maxsize=8)(Integrals)
