"""The kernels of the Wiener-Hermite expansion in sympy: their equations, and their solutions."""

import functools
import itertools
import math

import mpmath
import numpy as np
import sympy as sp
from numpy.typing import ArrayLike

from epiuq.checks import Array, InputError, listed
from epiuq.model.algebra import TIME
from epiuq.model.core import Model
from epiuq.model.typeset import Equations
from epiuq.propagation.wiener.closed import ClosedForms, ScalarEquation
from epiuq.propagation.wiener.drift import check_arguments
from epiuq.propagation.wiener.equations import Kernel, kernel_equations, time_symbol
from epiuq.propagation.wiener.notation import EPSILON, Notation

_B = sp.Symbol("b")
_DIGITS = 50  # to work with, beyond those that cancel


class Kernels:
    """The kernels x⁽ⁿ⁾ = Σ_k εᵏ x_k⁽ⁿ⁾. Each part is derived when it is first used.

    `.equations` are those of the x⁽ⁿ⁾, and `.expanded` those of the x_k⁽ⁿ⁾; all start from zero but the
    leading mean. A scalar model is written as x' = a + b x + ε x² + λ n(t), or with a c_m for each higher
    power, and `.definitions` says what these stand for. With several noises, each t_j ranges over a copy
    of the time axis for each, and δ_W is the delta on W's copy. About "solution", the kernels are those of
    the distance from the path without noise, which is written with a bar.

    A scalar model with constant coefficients, about "linear", also has closed forms: `kernels[k, n]` and
    `.solutions`, which hold where t_1 ≤ … ≤ t_n ≤ t, and `.mean` and `.variance`. These are the moments
    of `whep(..., about="linear")`. By default `whep` expands about "solution", and gives other numbers.

    Examples
    --------
    >>> eq.whep_kernels(eq.load_model("valencia_sis")).definitions[0]
    Eq(a, N0*mu + rho)
    """

    def __init__(self, model: Model, order: int, corrections: int, about: str) -> None:
        self.order = order
        self.corrections = corrections
        self.about = about
        self._inputs = dict(zip(model.system().inputs, model.input_values()[:, 0]))
        self._notation = Notation(model, about)

    @functools.cached_property
    def equations(self) -> Equations:
        """The equations of the kernels x⁽ⁿ⁾."""
        return kernel_equations(self._notation, self.order, [None])

    @functools.cached_property
    def expanded(self) -> Equations:
        """The equations of their corrections x_k⁽ⁿ⁾."""
        return kernel_equations(self._notation, self.order, range(self.corrections + 1))

    @property
    def definitions(self) -> Equations:
        """What the letters stand for."""
        meanings = self._notation.meanings.items()
        return Equations(sp.Eq(letter, own, evaluate=False) for letter, own in meanings if letter != own)

    @functools.cached_property
    def values(self) -> dict[sp.Symbol, float]:
        """The number that each constant symbol of a scalar model has."""
        numbers = {
            symbol: sp.Float(np.nan_to_num(value, nan=-np.inf)) for symbol, value in self._inputs.items()
        }
        meanings = self._notation.meanings.items()
        return {letter: float(own.xreplace(numbers)) for letter, own in meanings if not own.has(TIME)}

    @functools.cached_property
    def _closed(self) -> ClosedForms:
        rate, *others = self._notation.rates
        if others or self.about != "linear" or len(self.values) < len(self._notation.meanings):
            raise InputError(
                "closed forms need one state, constant coefficients and about='linear'; whep gives the numbers"
            )
        equation = ScalarEquation(
            a=rate.get((0,), sp.S.Zero),
            b=_B if self.values.get(_B) else sp.S.Zero,
            small={degree: coefficient for (degree,), coefficient in rate.items() if degree > 1},
            intensity=sp.Symbol("lambda"),
            start=sp.Symbol("x_0"),
        )
        return ClosedForms(equation, self.order, self.corrections)

    def __getitem__(self, index: tuple[int, int]) -> sp.Expr:
        if index not in itertools.product(range(self.corrections + 1), range(self.order + 1)):
            raise InputError(
                f"kernels[k, n] needs k up to {self.corrections} and n up to {self.order}, got {index}"
            )
        return self._closed.kernel(*index)

    @functools.cached_property
    def solutions(self) -> Equations:
        """Every closed form."""
        pairs = itertools.product(range(self.order + 1), range(self.corrections + 1))
        return Equations(
            sp.Eq(Kernel("x", k).at(range(1, n + 1)), self[k, n], evaluate=False) for n, k in pairs
        )

    @functools.cached_property
    def mean(self) -> sp.Expr:
        """The closed form of the mean, as a series in ε."""
        return sp.Add(*(EPSILON**k * self[k, 0] for k in range(self.corrections + 1)))

    @functools.cached_property
    def variance(self) -> sp.Expr:
        """The closed form of the variance, as a series in ε."""
        return sp.Add(*(EPSILON**k * self._closed.variance(k) for k in range(self.corrections + 1)))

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
        symbols = [*self.values, TIME, *map(time_symbol, range(1, len(arguments) + 1))]
        if missing := sp.S(expression).free_symbols.difference(symbols):
            raise InputError(f"evaluate needs a value for {listed(sorted(missing, key=str))}")
        function = sp.lambdify(symbols, expression, "mpmath", dummify=True)
        degree = max([1, *map(sum, self._notation.rates[0])])
        poles = 3 + self.corrections * (2 + degree)  # the highest power of 1/b

        def at(now: float, *earlier: float) -> float:
            if not all(0 <= time <= now for time in earlier):
                return 0.0
            small = (abs(self.values.get(_B, 0)), now)
            lost = -sum(math.log10(factor) for factor in small if 0 < factor < 1)
            with mpmath.workdps(_DIGITS + math.ceil(lost * poles)):
                value = function(*map(mpmath.mpf, [*self.values.values(), now, *sorted(earlier)]))
            return float(value if now else mpmath.chop(value, 1e-30))

        with np.errstate(all="ignore"):
            return np.vectorize(at, [float])(*(np.asarray(times, float) for times in (t, *arguments)))

    def __repr__(self) -> str:
        return repr(self.expanded)

    def latex(self) -> str:
        """Return the equations as Jupyter shows them, to paste into a display of a document that uses amsmath."""
        return self.expanded.latex()

    def _repr_latex_(self) -> str:
        return self.expanded._repr_latex_()


def whep_kernels(model: Model, order: int = 2, corrections: int = 1, about: str = "linear") -> Kernels:
    """Derive the kernel equations in sympy. `whep` gives their moments if it is called with the same `about`.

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
        The default of `whep` is the second.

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
    return Kernels(model, *check_arguments(model, order, corrections, about), about)
