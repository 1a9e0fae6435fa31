"""A model's structure without its values: what solvers compile, and the key under which they cache."""

import functools
from dataclasses import dataclass, replace

import sympy as sp

from epiuq.model.algebra import TIME

Expressions = tuple[sp.Expr, ...]
Symbols = tuple[sp.Symbol, ...]


def start_symbol(state: str) -> sp.Symbol:
    """Return the input that holds a state's initial value. No declared name can collide with it."""
    return sp.Symbol(f"{state}(0)")


def in_the_forecast(inputs: Symbols) -> dict[sp.Symbol, sp.Symbol]:
    """Return new names for the inputs of a forecast's model, which keep them apart from the fitted model's."""
    return {symbol: sp.Symbol(f"({symbol} in the forecast)") for symbol in inputs}


@dataclass(frozen=True)
class System:
    """dx = drift dt + Σ_w diffusion[w] dW_w, with every definition written out."""

    states: Symbols
    inputs: Symbols
    drift: Expressions
    initial: Expressions
    outputs: Expressions = ()
    diffusion: tuple[Expressions, ...] = ()
    signed: Symbols = ()
    windows: tuple[tuple[sp.Symbol, float], ...] = ()  # states that are counts, with their windows' lengths

    @property
    def depends_on_time(self) -> bool:
        return any(rate.has(TIME) for rate in self.drift)

    @property
    def noise_terms(self) -> Expressions:
        return sum(self.diffusion, ())

    @property
    def noise_covariance(self) -> sp.Matrix:
        columns = sp.Matrix(len(self.diffusion), len(self.states), self.noise_terms)
        return columns.T * columns

    @property
    def windows_by_row(self) -> dict[int, float]:
        return {self.states.index(state): length for state, length in self.windows}

    def with_counts_of(self, other: "System", last_inputs: int = 0) -> "System":
        """Add the counts of a system that has the same states, as further states.

        Its inputs, which a what-if may have changed, get new names, and go before so many last ones.
        """
        renamed = in_the_forecast(other.inputs)
        rows = list(other.windows_by_row)

        def of_counts(terms: Expressions) -> Expressions:
            return tuple(sp.S(terms[row]).xreplace(renamed) for row in rows)

        no_noise = (sp.S.Zero,) * len(other.states)
        columns = zip(self.diffusion, (*other.diffusion, *[no_noise] * len(self.diffusion)))
        place = len(self.inputs) - last_inputs
        return replace(
            self,
            states=self.states + tuple(sp.Symbol(f"(piece of {other.states[row]})") for row in rows),
            inputs=(*self.inputs[:place], *renamed.values(), *self.inputs[place:]),
            drift=self.drift + of_counts(other.drift),
            initial=self.initial + (sp.S.Zero,) * len(rows),
            diffusion=tuple(column + of_counts(theirs) for column, theirs in columns),
        )

    def without_counts(self) -> "System":
        """Drop the counts, which are a model's last states, and the outputs, which may use them."""
        size = len(self.states) - len(self.windows)
        return System(
            states=self.states[:size],
            inputs=self.inputs,
            drift=self.drift[:size],
            initial=self.initial[:size],
            diffusion=tuple(column[:size] for column in self.diffusion),
            signed=self.signed,
        )


@functools.lru_cache(maxsize=2**14)
def _gradient(expression: sp.Expr, symbols: frozenset[sp.Symbol]) -> dict[sp.Symbol, sp.Expr]:
    """Differentiate by all symbols in one pass, which spares a large model its many zeros."""
    if expression.is_Symbol:
        return {expression: sp.S.One} if expression in symbols else {}
    if not expression.is_Add and not expression.is_Mul:
        return {symbol: expression.diff(symbol) for symbol in expression.free_symbols & symbols}
    terms: dict[sp.Symbol, list[sp.Expr]] = {}
    for index, part in enumerate(expression.args):
        others = expression.args[:index] + expression.args[index + 1 :] if expression.is_Mul else ()
        for symbol, derivative in _gradient(part, symbols).items():
            terms.setdefault(symbol, []).append(sp.Mul(derivative, *others))
    return {symbol: sp.Add(*own) for symbol, own in terms.items()}


def gradient(expression: sp.Expr, symbols: Symbols) -> dict[sp.Symbol, sp.Expr]:
    """Return the partial derivatives that are not zero, in the order of `symbols`."""
    found = _gradient(sp.S(expression), frozenset(symbols))
    return {symbol: found[symbol] for symbol in symbols if found.get(symbol, 0) != 0}


@functools.lru_cache(maxsize=256)
def jacobian(expressions: Expressions, symbols: Symbols) -> sp.ImmutableMatrix:
    rows = [gradient(expression, symbols) for expression in expressions]
    entries = [row.get(symbol, 0) for row in rows for symbol in symbols]
    return sp.ImmutableMatrix(len(expressions), len(symbols), entries)


def lie_derivative(expression: sp.Expr, states: Symbols, drift: Expressions) -> sp.Expr:
    """Return an expression's rate of change along a solution, ∂/∂t + f · ∇."""
    rates = dict(zip((TIME, *states), (sp.S.One, *drift)))
    derivatives = gradient(expression, tuple(rates))
    return sp.Add(*(derivative * rates[symbol] for symbol, derivative in derivatives.items()))


def covariance_symbols(size: int) -> sp.Matrix:
    return sp.Matrix(size, size, lambda i, j: sp.Symbol(f"P[{min(i, j)},{max(i, j)}]"))


def upper_triangle(matrix: sp.Matrix) -> Expressions:
    """Return a matrix's upper triangle by rows, which is how the compiled filters store a covariance."""
    return tuple(matrix[i, j] for i in range(matrix.rows) for j in range(i, matrix.rows))
