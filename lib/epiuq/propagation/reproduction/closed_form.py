"""R0 as a formula in the parameters, where the disease-free state and the largest eigenvalue both have one."""

from collections.abc import Iterator

import numpy as np
import sympy as sp

from epiuq.model.system import jacobian
from epiuq.propagation.reproduction.matrices import Matrices

_MOST_STATES = 24  # beyond this, eliminating in symbols takes too long
_MOST_COUPLED = 8  # states that are solved for together
_MOST_NONLINEAR = 3
_TIDY_OPERATIONS = 400  # a longer formula takes too long to factor
_AGREEMENT = 1e-6


def _exact(expression: sp.Basic) -> sp.Basic:
    """Write each float as the fraction that was typed, so that terms cancel exactly."""
    return expression.xreplace(
        {number: sp.Rational(f"{float(number):.15g}") for number in expression.atoms(sp.Float)}
    )


def _starts(matrices: Matrices) -> dict[sp.Symbol, sp.Expr]:
    """Return the initial values, with the first cases back in the states that they came from."""
    model = matrices.question.model
    linearisation = matrices.linearisation
    system = model.system().without_counts()
    numbers = zip(system.inputs[len(model.parameters) :], linearisation.inputs[len(model.parameters) :])
    written = {symbol: sp.Float(value) for symbol, value in numbers}
    initial = {state: _exact(start.xreplace(written)) for state, start in zip(system.states, system.initial)}
    healthy = initial | dict.fromkeys(linearisation.infected, sp.S.Zero)
    starts = dict(healthy)
    for state, weights in linearisation.sources.items():
        total = sp.Add(*weights.values())
        for source, weight in weights.items():
            starts[source] += initial[state] * _exact(weight / total).xreplace(healthy)
    return starts


def _disease_free_states(matrices: Matrices) -> Iterator[dict[sp.Symbol, sp.Expr]]:
    """Yield the equilibria of the uninfected states that keep the conserved totals of the start."""
    linearisation = matrices.linearisation
    starts = _starts(matrices)
    uninfected = linearisation.uninfected
    rates = {
        state: _exact(linearisation.at_first_cases(rate))
        for state, rate in zip(uninfected.states, uninfected.drift)
    }
    constants = {state: start for state, start in starts.items() if rates.get(state, 0) == 0}
    moving = tuple(state for state in rates if state not in constants)
    needed = (matrices.infection.free_symbols | matrices.transition.free_symbols) & set(moving)
    if not needed:
        yield constants
        return
    drift = [sp.expand(rates[state].xreplace(constants)) for state in moving]
    if len(moving) > _MOST_COUPLED or not all(rate.is_rational_function(*moving) for rate in drift):
        return
    numerators, denominator = _over_one_denominator(drift)
    polynomials = [sp.Poly(numerator, *moving) for numerator in numerators]
    monomials = sorted({monomial for polynomial in polynomials for monomial in polynomial.monoms()})
    coefficients = sp.Matrix(
        [[own.coeff_monomial(monomial) for own in polynomials] for monomial in monomials]
    )
    totals = [
        row.dot([state - starts[state] for state in moving]) for row in coefficients.nullspace(simplify=True)
    ]
    is_linear = not denominator.has(*moving) and not jacobian(tuple(drift), moving).has(*moving)
    if is_linear or (len(moving) <= _MOST_NONLINEAR and max(map(sum, monomials)) <= 2):
        for solution in sp.solve(numerators + totals, moving, dict=True, simplify=False):
            yield constants | solution


def _over_one_denominator(rates: list[sp.Expr]) -> tuple[list[sp.Expr], sp.Expr]:
    denominator = sp.lcm_list([sp.denom(sp.together(rate)) for rate in rates])
    return [sp.cancel(rate * denominator) for rate in rates], denominator


def _largest_eigenvalue(block: sp.Matrix, numbers: np.ndarray) -> sp.Expr | None:
    """Solve the characteristic equation of a matrix of rank one or two. `numbers` is the matrix at typical values."""
    trace = block.trace()
    rank = np.linalg.matrix_rank(numbers, 1e-10 * np.abs(numbers).max())
    if rank <= 1:
        return trace
    if rank > 2:
        return None
    minors = (
        block[i, i] * block[j, j] - block[i, j] * block[j, i] for i in range(block.rows) for j in range(i)
    )
    product = sp.Add(*minors)
    return sp.sqrt(_tidy(-product)) if trace == 0 else (trace + sp.sqrt(trace**2 - 4 * product)) / 2


def _tidy(expression: sp.Expr) -> sp.Expr:
    if sp.count_ops(expression) > _TIDY_OPERATIONS or expression.has(sp.Piecewise):
        return expression
    return min(expression, sp.factor(expression), key=sp.count_ops)


def _spectral_radius(matrices: Matrices, state: dict[sp.Symbol, sp.Expr]) -> sp.Expr | None:
    """Take the largest eigenvalue of each group of states that infect one another, and the largest of those."""
    gains, losses = (_exact(own).xreplace(state) for own in (matrices.infection, matrices.transition))
    rows = [row for row in range(gains.rows) if any(gains[row, :])]
    generation = (gains * losses.LUsolve(sp.eye(losses.rows)[:, rows]))[rows, :].applyfunc(_tidy)
    # Values that are unrelated to each other, so that no rank is lowered by a coincidence.
    rng = np.random.default_rng(0)
    linearisation = matrices.linearisation
    typical = {
        symbol: (value or 0.1) * rng.uniform(0.9, 1)
        for symbol, value in zip(linearisation.system.inputs, linearisation.inputs)
    }
    radii = []
    for group in generation.strongly_connected_components():
        block = generation[group, group]
        numbers = np.array(block.xreplace(typical), complex)
        if not np.isfinite(numbers).all() or (radius := _largest_eigenvalue(block, numbers)) is None:
            return None
        radii.append(_tidy(radius))
    radii = [radius for radius in dict.fromkeys(radii) if radius != 0] or [sp.S.Zero]
    return radii[0] if len(radii) == 1 else sp.Max(*radii, evaluate=False)


def closed_form(matrices: Matrices, number: float) -> sp.Expr | None:
    """Return the formula whose value is `number`, or None if there is none."""
    linearisation = matrices.linearisation
    is_followed = linearisation.time and linearisation.following.depends_on_time
    if linearisation.period or is_followed or len(linearisation.infected) > _MOST_STATES:
        return None
    values = dict(zip(linearisation.system.inputs, linearisation.inputs))
    settled = dict(zip(linearisation.system.states, linearisation.x))
    scale = np.abs(linearisation.x).max()

    def is_near(expression: sp.Expr, value: float, size: float) -> bool:
        found = sp.S(expression.xreplace(values))
        return bool(found.is_number) and abs(complex(found) - value) <= _AGREEMENT * size

    for state in _disease_free_states(matrices):
        if all(is_near(value, settled[name], scale) for name, value in state.items()):
            radius = _spectral_radius(matrices, state)
            return radius if radius is not None and is_near(radius, number, number) else None
    return None
