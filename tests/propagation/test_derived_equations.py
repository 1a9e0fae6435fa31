"""The equations that sympy derives are integrated here as they are displayed, apart from the numerical methods."""

import collections
import itertools
import math
import re

import epiuq as eq
import numpy as np
import pytest
import sympy as sp
from scipy import integrate, special, stats

TIME = sp.Symbol("t")
KERNEL = re.compile(r"(\w+)\^\((\d)\)_(\d)")
PREDATION = eq.Model(
    {"u": "a*u - u*v + 0.2*cos(t)", "v": "0.8*u*v - 0.6*v"},
    {"a": 0.3},
    {"u": 0.6, "v": 0.4},
    noise={"V": {"u": 0.25, "v": -0.1}, "W": {"v": "0.3*exp(-t)"}},
    signed=["u", "v"],
)


def is_on_the_grid(factor):
    return factor.has(sp.Integral) or any(symbol.name.startswith("t_") for symbol in factor.free_symbols)


class KernelsOnAGrid:
    """Euler's method for the kernel equations. Each argument t_j runs over the steps, once for each noise."""

    def __init__(self, model, equations, steps):
        self.model, self.steps = model, steps
        self.unknowns = [equation.lhs.expr for equation in equations]
        self.values = {
            x.func: np.zeros([steps * len(model.noise)] * (len(x.args) - 1)) for x in self.unknowns
        }
        for x in self.unknowns:
            for state, start in model.initial.items():
                is_centre = x.func.name == rf"\bar{{{state}}}"
                if is_centre or (x.func.name == f"{state}^(0)_0" and "bar" not in self.unknowns[0].func.name):
                    self.values[x.func] += float(start)
        self.scalars = [x for x in self.unknowns if len(x.args) == 1]
        self.terms = [list(map(self._prepared, sp.Add.make_args(equation.rhs))) for equation in equations]

    def _prepared(self, term):
        factors = sp.Mul.make_args(term.subs(dict(self.model.parameters)))
        coefficient = sp.Mul(*(factor for factor in factors if not is_on_the_grid(factor)))
        arrays, integrals = [], 0
        for factor in filter(is_on_the_grid, factors):
            if isinstance(factor, sp.Integral):
                integrals, factor = len(factor.limits), factor.function
            for part in sp.Mul.make_args(factor):
                base, power = part.as_base_exp()
                arrays += [base] * int(power)
        return sp.lambdify([TIME, *self.scalars], coefficient, dummify=True), arrays, integrals

    def _array(self, function, step):
        if function.func in self.values:
            return self.values[function.func], [int(t.name[2:]) for t in function.args[1:]]
        delta = np.zeros((len(self.model.noise), self.steps))
        delta[list(self.model.noise).index(function.func.name.removeprefix("delta_")), step] = self.steps
        return delta.ravel(), [1]

    def _slope(self, unknown, terms, step):
        total = 0
        for coefficient, arrays, integrals in terms:
            operands = [part for function in arrays for part in self._array(function, step)]
            product = np.einsum(*operands, range(1, len(unknown.args)), optimize=True) if arrays else 1
            scalars = [self.values[x.func] for x in self.scalars]
            total = total + coefficient(step / self.steps, *scalars) * product / self.steps**integrals
        return total

    def moments_at_one(self, corrections):
        for step in range(self.steps):
            slopes = [self._slope(x, terms, step) for x, terms in zip(self.unknowns, self.terms)]
            for x, slope in zip(self.unknowns, slopes):
                self.values[x.func] = self.values[x.func] + slope / self.steps
        mean, variance, kernels = collections.Counter(), collections.Counter(), {}
        for function, values in self.values.items():
            found = KERNEL.fullmatch(function.name)
            if values.ndim:
                kernels[found[1], int(found[2]), int(found[3])] = values
            else:
                mean[found[1] if found else function.name[5:-1]] += values
        for (state, n, k), values in kernels.items():
            for other in range(corrections - k + 1):
                variance[state] += (
                    math.factorial(n) * np.sum(values * kernels[state, n, other]) / self.steps**n
                )
        return np.array([[moment[state] for state in self.model.states] for moment in (mean, variance)])


def moments_of_the_kernels(about, corrections):
    """Extrapolate from three step sizes, which removes Euler's errors of the first and second order."""
    equations = eq.whep_kernels(PREDATION, 2, corrections, about).expanded
    coarse, middle, fine = (
        KernelsOnAGrid(PREDATION, equations, n).moments_at_one(corrections) for n in (10, 20, 40)
    )
    return (coarse - 6 * middle + 8 * fine) / 3


@pytest.mark.filterwarnings(
    "ignore::epiuq.checks.TrustWarning"
)  # of the series' convergence, which is not at issue
@pytest.mark.parametrize("about", ["solution", "linear"])
def test_the_kernels_of_several_states_and_noises_have_wheps_moments(about):
    mean, variance = moments_of_the_kernels(about, 2)
    result = eq.whep(PREDATION, [1], order=2, corrections=2, about=about)
    assert result.mean.to_dataarray().values.ravel() == pytest.approx(mean, rel=1e-4)
    assert result.std.to_dataarray().values.ravel() ** 2 == pytest.approx(variance, rel=3e-4)


def test_the_kernels_first_correction_is_that_of_itos_formula():
    def slopes(t, y):
        (u, v), shift, covariance = y[:2], y[2:4], y[4:].reshape(2, 2)
        jacobian = np.array([[0.3 - v, -u], [0.8 * v, 0.8 * u - 0.6]])
        noise = np.array([[0.25, 0], [-0.1, 0.3 * np.exp(-t)]])
        centre = [0.3 * u - u * v + 0.2 * np.cos(t), 0.8 * u * v - 0.6 * v]
        spreading = jacobian @ covariance + covariance @ jacobian.T + noise @ noise.T
        return np.r_[centre, jacobian @ shift + np.array([-1, 0.8]) * covariance[0, 1], spreading.ravel()]

    end = integrate.solve_ivp(slopes, (0, 1), [0.6, 0.4, *[0] * 6], rtol=1e-10, atol=1e-12).y[:, -1]
    mean, _ = moments_of_the_kernels("solution", 1)
    _, variance = moments_of_the_kernels("solution", 0)
    assert mean == pytest.approx(end[:2] + end[2:4], rel=1e-4) and abs(end[2]) > 0.01 * end[0]
    assert variance == pytest.approx(end[[4, 7]], rel=3e-4)


# The names k and L are those that the sums would take for their indices.
SIS = eq.Model(
    {"S": "L - b*S*I + k*I", "I": "b*S*I - k*I"}, {"b": 0.8, "k": 0.3, "L": 0.1}, {"S": "1 - k", "I": 0.1}
)
RANDOM = {"b": stats.uniform(0.6, 0.4), "k": stats.norm(0.3, 0.05)}


def test_the_galerkin_sums_written_out_are_the_explicit_equations():
    system = eq.galerkin_system(SIS, RANDOM, order=2)
    size = len(system.basis)
    (uniform, uniform_weights), (normal, normal_weights) = (
        special.roots_legendre(8),
        special.roots_hermitenorm(8),
    )
    grid = np.meshgrid(3**0.5 * uniform, normal)
    weights = np.outer(normal_weights, uniform_weights) / normal_weights.sum() / 2
    psi = [sp.lambdify(sp.symbols("xi_b xi_k"), equation.rhs)(*grid) for equation in system.basis]
    states = {
        name: np.random.default_rng(len(name)).normal(size=size) + ord(name) / 80 for name in SIS.states
    }

    def value(term, indices):
        if isinstance(term, sp.Sum):
            names, ranges = zip(*((name, range(low, high + 1)) for name, low, high in term.limits))
            return sum(
                value(term.function, indices | dict(zip(names, at))) for at in itertools.product(*ranges)
            )
        if isinstance(term, sp.Indexed):
            name, index = term.base.name, indices[term.indices[0]]
            return (psi if name == "Psi" else states[name] if name in states else coefficients(name))[index]
        parts = [value(part, indices) for part in term.args]
        if term.func.__name__ == "inner":
            return np.sum(weights * parts[0] * parts[1])
        if term.is_Atom:
            return float(term.xreplace(system.values | indices))
        return {sp.Add: sum, sp.Mul: math.prod}[term.func](parts)

    def coefficients(name):
        return [system.values.get(sp.IndexedBase(name)[i], 0) for i in range(size)]

    at = {sp.Function(f"{name}_{i}")(TIME): x for name, row in states.items() for i, x in enumerate(row)}
    explicit = [float(equation.rhs.xreplace(at | system.values)) for equation in system]
    (last,) = {term.indices[0] for term in system.indexed[0].lhs.atoms(sp.Indexed)}
    summed = [value(equation.rhs, {last: i}) for equation in system.indexed for i in range(size)]
    assert summed == pytest.approx(explicit, abs=1e-10)


def test_a_reader_can_integrate_the_galerkin_system_alone():
    system = eq.galerkin_system(SIS, RANDOM, order=2)
    unknowns = [equation.lhs.expr for equation in system]
    assert [x.func for x in unknowns] == [start.lhs.func for start in system.initial]
    slopes = sp.lambdify([TIME, unknowns], [equation.rhs.xreplace(system.values) for equation in system])
    end = integrate.solve_ivp(
        slopes, (0, 5), [float(start.rhs) for start in system.initial], rtol=1e-10, atol=1e-12
    )
    coefficients = end.y[:, -1].reshape(2, -1)
    chaos = eq.galerkin(SIS, [5], RANDOM, order=2)
    assert chaos.mean.to_dataarray().values.ravel() == pytest.approx(coefficients[:, 0], rel=1e-6)
    assert chaos.std.to_dataarray().values.ravel() == pytest.approx(
        np.linalg.norm(coefficients[:, 1:], axis=1), rel=1e-6
    )
