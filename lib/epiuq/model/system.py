"""A model's structure without its values: what solvers compile, and the key under which they cache."""

import functools
from dataclasses import dataclass

import sympy as sp

from epiuq.model.algebra import TIME

Expressions = tuple[sp.Expr, ...]


def start_symbol(state: str) -> sp.Symbol:
    """The input that holds a state's initial value. No declared name can collide with it."""
    return sp.Symbol(f"{state}(0)")


@dataclass(frozen=True)
class System:
    """dx = drift dt + Σ_w diffusion[w] dW_w, with every definition written out."""

    states: tuple[sp.Symbol, ...]
    inputs: tuple[sp.Symbol, ...]
    drift: Expressions
    initial: Expressions
    outputs: Expressions = ()
    diffusion: tuple[Expressions, ...] = ()

    @property
    def depends_on_time(self) -> bool:
        return any(rate.has(TIME) for rate in self.drift)

    @property
    def noise_covariance(self) -> sp.Matrix:
        columns = sp.Matrix(len(self.diffusion), len(self.states), sum(self.diffusion, ()))
        return columns.T * columns


@functools.lru_cache(maxsize=256)
def jacobian(expressions: Expressions, symbols: tuple[sp.Symbol, ...]) -> sp.ImmutableMatrix:
    entries = [e.diff(s) if s in e.free_symbols else 0 for e in expressions for s in symbols]
    return sp.ImmutableMatrix(len(expressions), len(symbols), entries)


@functools.lru_cache(maxsize=64)
def with_sensitivities(system: System, inputs: tuple[sp.Symbol, ...]) -> System:
    """Add s = ∂x/∂θ, which obeys s' = (∂f/∂x) s + ∂f/∂θ. States and outputs are each followed by theirs."""
    slopes = sp.Matrix([[sp.Symbol(f"d{x}/d({p})") for p in inputs] for x in system.states])

    def extended(expressions: Expressions) -> Expressions:
        return (
            *expressions,
            *(jacobian(expressions, system.states) * slopes + jacobian(expressions, inputs)),
        )

    parts = map(extended, (system.drift, system.initial, system.outputs))
    return System((*system.states, *slopes), system.inputs, *parts)


def covariance_symbols(size: int) -> sp.Matrix:
    return sp.Matrix(size, size, lambda i, j: sp.Symbol(f"P[{min(i, j)},{max(i, j)}]"))


def upper_triangle(matrix: sp.Matrix) -> Expressions:
    """By rows, which is how compiled filters store a covariance."""
    return tuple(matrix[i, j] for i in range(matrix.rows) for j in range(i, matrix.rows))


@functools.lru_cache(maxsize=64)
def with_covariance(system: System, initial_sd: tuple[float, ...] = ()) -> System:
    """Add the linear noise approximation P' = J P + P Jᵀ + G Gᵀ, from a diagonal P(0) that is zero by default."""
    covariance = covariance_symbols(len(system.states))
    spread = jacobian(system.drift, system.states) * covariance
    rates = upper_triangle(spread + spread.T + system.noise_covariance)
    states = (*system.states, *upper_triangle(covariance))
    initial = (*system.initial, *upper_triangle(sp.diag(*(initial_sd or [0] * len(system.states))) ** 2))
    return System(states, system.inputs, (*system.drift, *rates), initial)
