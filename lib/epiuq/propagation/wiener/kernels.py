"""The kernels of the Wiener-Hermite expansion in sympy: their equations, and their solutions."""

import functools
import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Any

import mpmath
import numpy as np
import sympy as sp
from numpy.typing import ArrayLike
from sympy.utilities.iterables import multiset_permutations

from epiuq.checks import Array, InputError, listed
from epiuq.model.algebra import TIME
from epiuq.model.core import Model
from epiuq.model.polynomial import Polynomial
from epiuq.model.typeset import Equations
from epiuq.propagation.wiener.closed import ClosedForms
from epiuq.propagation.wiener.drift import around, as_expression, by_degree, checked, powers_of
from epiuq.propagation.wiener.hermite import Pairing, products, splits

MAX_TERMS = 20_000
EPSILON = sp.Symbol("varepsilon")


def _time(j: int) -> sp.Symbol:
    return sp.Symbol(f"t_{j}")


def _kernel(state: str, k: int | None, arguments: Sequence[int]) -> sp.Expr:
    name = f"{state}^({len(arguments)})" + ("" if k is None else f"_{k}")
    return sp.Function(name)(TIME, *map(_time, sorted(arguments)))


def _contraction(factors: Sequence[tuple[str, int | None]], pairing: Pairing, n: int) -> sp.Expr:
    """The product of kernels, integrated over shared arguments and made symmetric in t_1 to t_n."""
    joins = [pair for pair, count in sorted(pairing.items()) for _ in range(count)]
    shared = [pair for pair in joins if len(factors) not in pair]
    terms = []
    for free in multiset_permutations([pair for pair in joins if len(factors) in pair]):
        word = list(enumerate(free + shared, start=1))
        term = sp.Mul(
            *(_kernel(*factor, [at for at, pair in word if j in pair]) for j, factor in enumerate(factors))
        )
        terms.append(sp.Integral(term, *((_time(at), 0, sp.oo) for at, _ in word[n:])) if shared else term)
    return sp.Add(*terms) / len(terms)


class Kernels:
    """The kernels x⁽ⁿ⁾ = Σ_k εᵏ x_k⁽ⁿ⁾. Each part is derived when it is first used.

    `.equations` are those of the x⁽ⁿ⁾, and `.expanded` those of the x_k⁽ⁿ⁾; all start from zero but the
    leading mean. A scalar model is written as x' = a + b x + ε x² + λ n(t), or with a c_m for each higher
    power, and `.definitions` says what these stand for. With several noises, each t_j ranges over a copy
    of the time axis for each, and δ_W is the delta on W's copy. About "solution", the kernels are those of
    the distance from the path without noise, which is written with a bar.

    A scalar model with constant coefficients, about "linear", also has closed forms: `kernels[k, n]` and
    `.solutions`, which hold where t_1 ≤ … ≤ t_n ≤ t, and `.mean` and `.variance`.

    Examples
    --------
    >>> eq.whep_kernels(eq.load_model("valencia_sis")).definitions[0]
    Eq(a, N0*mu + rho)
    """

    def __init__(self, model: Model, order: int, corrections: int, about: str) -> None:
        system = model.system().without_counts()
        self.order = order
        self.corrections = corrections
        self.about = about
        self._model = model
        self._names = model.states
        self._rates = powers_of(system)
        self._named: dict[sp.Expr, sp.Expr] = {}
        self._noise = dict(zip(model.noise, system.diffusion))
        if len(self._names) == 1:
            self._name_coefficients()
        self._named.setdefault(EPSILON, sp.S.One)
        self._centre: list[sp.Eq] = []
        if about == "solution":
            self._move_to_solution()

    def _name_coefficients(self) -> None:
        def named(name: str, value: sp.Expr) -> sp.Expr:
            symbol = sp.Function(name)(TIME) if value.has(TIME) else sp.Symbol(name)
            self._named[symbol] = value
            return symbol

        low, high = by_degree(self._rates[0])
        rate = {powers: named("ab"[powers[0]], low[powers]) for powers in sorted(low)}
        if len(high) == 1 and not (only := next(iter(high.values()))).has(TIME):
            self._named[EPSILON] = only
            rate = rate | dict.fromkeys(high, sp.S.One)
        else:
            rate |= {powers: named(f"c_{powers[0]}", high[powers]) for powers in sorted(high)}
        # Independent noises on one state add up to one.
        terms = [column[0] for column in self._noise.values()]
        intensity = terms[0] if len(terms) == 1 else sp.sqrt(sum(term**2 for term in terms))
        self._names = ("x",)
        self._rates = [rate]
        self._noise = {"": (named("lambda", intensity),)}
        named("x_0", self._model.expression(next(iter(self._model.initial.values()))).subs(TIME, 0))

    def _move_to_solution(self) -> None:
        path = tuple(sp.Function(rf"\bar{{{name}}}")(TIME) for name in self._names)
        if (size := self._named[EPSILON]) != 1:
            self._named |= {sp.Symbol("c"): size, EPSILON: sp.S.One}
            self._rates = [{p: sp.Symbol("c") if sum(p) > 1 else c for p, c in self._rates[0].items()}]
        self._centre = [sp.Eq(x.diff(TIME), as_expression(rate, path)) for x, rate in zip(path, self._rates)]
        moved = (around(rate, path) for rate in self._rates)
        self._rates = [{powers: c for powers, c in rate.items() if sum(powers)} for rate in moved]

    def _projected(self, rate: Polynomial, k: int | None, n: int) -> Iterator[sp.Expr]:
        """E[rate(x) H⁽ⁿ⁾] / n!, and of that the part in εᵏ unless k is None."""
        for powers, coefficient in rate.items():
            states = np.repeat(self._names, powers).tolist()
            for _, pairing, weight in products(len(states), n, self.order):
                every: Any = [[None] * len(states)] if k is None else splits(k, [k] * len(states))
                for parts in every:
                    contraction = _contraction(list(zip(states, parts)), pairing, n)
                    yield from (coefficient * weight * term for term in sp.Add.make_args(contraction))

    def _equations(self, corrections: Sequence[int | None]) -> Equations:
        equations = list(self._centre)
        room = MAX_TERMS
        for n, k, (i, name) in itertools.product(range(self.order + 1), corrections, enumerate(self._names)):
            low, high = by_degree(self._rates[i])
            if k is None:
                small = (EPSILON * term for term in self._projected(high, None, n))
            else:
                small = (term for term in (self._projected(high, k - 1, n) if k else ()))
            terms = list(itertools.islice(itertools.chain(self._projected(low, k, n), small), room))
            if (room := room - len(terms)) <= 0:
                raise InputError(
                    f"written out, these equations have more than {MAX_TERMS:,} terms; whep gives the numbers"
                )
            for motion, column in self._noise.items() if n == 1 and not k else ():
                delta = sp.DiracDelta if len(self._noise) == 1 else sp.Function(f"delta_{motion}")
                terms.append(column[i] * delta(TIME - _time(1)))
            equations.append(
                sp.Eq(_kernel(name, k, range(1, n + 1)).diff(TIME), sp.Add(*terms), evaluate=False)
            )
        return Equations(equations)

    @functools.cached_property
    def equations(self) -> Equations:
        return self._equations([None])

    @functools.cached_property
    def expanded(self) -> Equations:
        return self._equations(range(self.corrections + 1))

    @property
    def definitions(self) -> Equations:
        return Equations(sp.Eq(*pair, evaluate=False) for pair in self._named.items() if pair[0] != pair[1])

    @functools.cached_property
    def values(self) -> dict[sp.Symbol, float]:
        """The number that each constant symbol of a scalar model has."""
        numbers = {sp.Symbol(name): sp.Float(value) for name, value in self._model.parameters.items()}
        return {k: float(v.xreplace(numbers)) for k, v in self._named.items() if not v.has(TIME)}

    @functools.cached_property
    def _closed(self) -> ClosedForms:
        if len(self._names) > 1 or self.about != "linear" or len(self.values) < len(self._named):
            raise InputError(
                "closed forms need one state, constant coefficients and about='linear'; whep gives the numbers"
            )
        rate = self._rates[0]
        (b, intensity, start) = sp.symbols("b lambda x_0")
        small = {degree: coefficient for (degree,), coefficient in rate.items() if degree > 1}
        slope = b if self.values.get(b) else sp.S.Zero
        return ClosedForms(
            rate.get((0,), sp.S.Zero), slope, small, intensity, start, self.order, self.corrections
        )

    def __getitem__(self, index: tuple[int, int]) -> sp.Expr:
        if index not in itertools.product(range(self.corrections + 1), range(self.order + 1)):
            raise InputError(
                f"kernels[k, n] needs k up to {self.corrections} and n up to {self.order}, got {index}"
            )
        return self._closed.expression(self._closed.kernel(*index))

    @functools.cached_property
    def solutions(self) -> Equations:
        pairs = itertools.product(range(self.order + 1), range(self.corrections + 1))
        return Equations(
            sp.Eq(_kernel("x", k, range(1, n + 1)), self[k, n], evaluate=False) for n, k in pairs
        )

    @functools.cached_property
    def mean(self) -> sp.Expr:
        return sp.Add(*(EPSILON**k * self[k, 0] for k in range(self.corrections + 1)))

    @functools.cached_property
    def variance(self) -> sp.Expr:
        terms = (self._closed.expression(self._closed.variance(k)) for k in range(self.corrections + 1))
        return sp.Add(*(EPSILON**k * term for k, term in enumerate(terms)))

    def evaluate(self, expression: sp.Expr, t: ArrayLike, *arguments: ArrayLike) -> Array:
        """Evaluate a closed form. Its terms cancel as b t nears zero, so the working precision rises to match.

        Parameters
        ----------
        expression : sympy.Expr
            Such as `.mean` or a kernel.
        t : array_like
            The times.
        *arguments : array_like
            For a kernel, t_1, t_2, … in any order.

        Returns
        -------
        numpy.ndarray
            With the shape to which the times broadcast.
        """
        symbols = [*self.values, TIME, *map(_time, range(1, len(arguments) + 1))]
        if missing := sp.S(expression).free_symbols.difference(symbols):
            raise InputError(f"evaluate needs a value for {listed(sorted(missing, key=str))}")
        function = sp.lambdify(symbols, expression, "mpmath", dummify=True)
        poles = 3 + self.corrections * (2 + max(sum(powers) for powers in [(1,), *self._rates[0]]))

        def at(now: float, *earlier: float) -> float:
            if not all(0 <= time <= now for time in earlier):
                return 0.0
            small = (abs(self.values.get(sp.Symbol("b"), 0)), now)
            lost = -sum(math.log10(factor) for factor in small if 0 < factor < 1)
            with mpmath.workdps(50 + math.ceil(lost * poles)):
                value = function(*map(mpmath.mpf, [*self.values.values(), now, *sorted(earlier)]))
            return float(value if now else mpmath.chop(value, 1e-30))

        with np.errstate(all="ignore"):
            return np.vectorize(at, [float])(*(np.asarray(times, float) for times in (t, *arguments)))

    def __repr__(self) -> str:
        return repr(self.expanded)

    def _repr_latex_(self) -> str:
        return self.expanded._repr_latex_()


def whep_kernels(model: Model, order: int = 2, corrections: int = 1, about: str = "linear") -> Kernels:
    """Derive the kernel equations that `whep` solves, in sympy.

    Parameters
    ----------
    model : Model
        With a polynomial drift and additive noise.
    order : int
        The highest degree in the noise.
    corrections : int
        The highest power of the small terms.
    about : {"linear", "solution"}
        What to expand around. The first has closed forms, for a scalar model with constant coefficients.

    Returns
    -------
    Kernels
        The equations and, where they exist, their solutions.

    Notes
    -----
    The solution is x(t) = Σ_n ∫ x⁽ⁿ⁾(t; t_1, …, t_n) H⁽ⁿ⁾(t_1, …, t_n) dt_1 … dt_n, as in Cortés et al. (2012).

    Examples
    --------
    >>> kernels = eq.whep_kernels(eq.load_model("valencia_sis"))
    >>> kernels[0, 1]
    lambda*exp(b*(t - t_1))
    >>> kernels.evaluate(kernels.variance, 260).round(6).item()
    0.053518
    """
    return Kernels(model, *checked(model, order, corrections, about), about)
