"""Closed forms for x' = a + b x + ε Σ c_m x^m + λ n(t), with constant coefficients.

Where t_1 ≤ … ≤ t_n ≤ t, a kernel is a polynomial in those times and in their exponentials e^{±b t}.
sympy's sparse polynomials hold it, and integrating by parts keeps it in that form.
"""

import functools
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import sympy as sp
from sympy.utilities.iterables import multiset_permutations

from epiuq.checks import InputError
from epiuq.model.algebra import TIME
from epiuq.propagation.wiener.hermite import Pairing, factorials, products, splits

MAX_WORK = 3_000_000
Slot = int | None  # 0 is t, j is t_j, and None is time zero


class ClosedForms:
    """Kernels as polynomials whose variables are each slot's time, then each slot's e^{bt}, then b and the rest."""

    def __init__(
        self,
        a: sp.Expr,
        b: sp.Expr,
        small: Mapping[int, sp.Expr],
        intensity: sp.Expr,
        start: sp.Expr,
        order: int,
        corrections: int,
    ) -> None:
        """Each coefficient is a symbol or a whole number."""
        self._a = a
        self._b = b
        self._small = small
        self._order = order
        self._intensity = intensity
        self._start = start
        self._work = 0
        self._slots = max(small, default=1) * min(order, 1 + corrections * max(small, default=1)) + 1
        self._times = [TIME, *sp.symbols(f"t_1:{self._slots}")]
        constants = sorted(sp.Tuple(a, *small.values(), intensity, start).free_symbols, key=str)
        growths = sp.symbols(f"E:{self._slots}", cls=sp.Dummy)
        self._ring = sp.ring([*self._times, *growths, sp.Symbol("b"), *constants], sp.QQ)[0]
        self.kernel = functools.cache(self._kernel)

    def _collect(self, terms: Iterator[tuple[Sequence[int], Any]]) -> Any:
        total: dict[tuple[int, ...], Any] = {}
        for powers, coefficient in terms:
            key = tuple(powers)
            total[key] = total.get(key, 0) + coefficient
        self._work += len(total)
        if self._work > MAX_WORK:
            raise InputError(
                "these closed forms are too long to derive; lower corrections, or use whep for numbers"
            )
        return self._ring.from_dict(total)

    def _growth(self, slot: int, power: int) -> Any:
        """The exponential of `power` times b t, at the time in this slot."""
        powers = [0] * self._ring.ngens
        powers[self._slots + slot] = power * (self._b != 0)
        return self._ring.from_dict({tuple(powers): 1})

    def _moved(self, polynomial: Any, moves: Mapping[int, Slot]) -> Any:
        def terms() -> Iterator[tuple[list[int], Any]]:
            for old, coefficient in polynomial.items():
                if any(old[slot] for slot, to in moves.items() if to is None):
                    continue
                new = list(old)
                for slot, to in moves.items():
                    for offset in (0, self._slots):
                        new[offset + slot] -= old[offset + slot]
                        if to is not None:
                            new[offset + to] += old[offset + slot]
                yield new, coefficient

        return self._collect(terms())

    def _integral(self, polynomial: Any, slot: int, lower: Slot, upper: int) -> Any:
        def antiderivative() -> Iterator[tuple[list[int], Any]]:
            for old, coefficient in polynomial.items():
                power = old[slot]
                rate = old[self._slots + slot]
                for j in range(power + 1 if rate else 1):
                    new = list(old)
                    new[slot] = power - j if rate else power + 1
                    new[2 * self._slots] -= j + 1 if rate else 0
                    yield new, coefficient * (-1) ** j * math.perm(power, j) / (rate ** (j + 1) or power + 1)

        primitive = self._collect(antiderivative())
        return self._moved(primitive, {slot: upper}) - self._moved(primitive, {slot: lower})

    def _contracted(self, factors: Sequence[Any], pairing: Pairing) -> Any:
        """Σ over the orders in time of the pairing's arguments, with those that two factors share integrated out."""
        total = self._ring.zero
        outside = len(factors)
        for word in multiset_permutations([pair for pair, count in pairing.items() for _ in range(count)]):
            product = self._ring.one
            free = []
            for j, factor in enumerate(factors):
                own = [slot for slot, pair in enumerate(word, start=1) if j in pair]
                product *= self._moved(factor, dict(enumerate(own, start=1)))
            for slot, pair in enumerate(word, start=1):
                if outside in pair:
                    free.append(slot)
                else:
                    product = self._integral(
                        product, slot, free[-1] if free else None, (slot + 1) * (slot < len(word))
                    )
            total += self._moved(product, {slot: j for j, slot in enumerate(free, start=1)})
        return total

    def _kernel(self, k: int, n: int) -> Any:
        if k == 0 and n > 0:
            return self._ring(self._intensity * int(n == 1)) * self._growth(0, 1) * self._growth(1, -1)
        forcing = self._ring(self._a * int(k == 0))
        for degree, coefficient in self._small.items():
            for degrees, pairing, _ in products(degree, n, self._order):
                for parts in splits(k - 1, [k - 1] * degree) if k else ():
                    if all(m <= 1 + j * (max(self._small) - 1) for j, m in zip(parts, degrees)):
                        weight = coefficient * sp.Rational(factorials(degrees), math.factorial(n))
                        forcing += self._ring(weight) * self._contracted(
                            list(map(self.kernel, parts, degrees)), pairing
                        )
        # Variation of constants, from the latest argument on.
        gathered = self._integral(forcing * self._growth(0, -1), 0, n or None, 0)
        return (gathered + self._ring(self._start * int(k == 0))) * self._growth(0, 1)

    def variance(self, k: int) -> Any:
        """The k-th term of Σ n! ∫ (x⁽ⁿ⁾)²."""
        total = self._ring.zero
        for j in range(k + 1):
            for n in range(1, min(self._order, 1 + min(j, k - j) * (max(self._small, default=1) - 1)) + 1):
                both = [self.kernel(j, n), self.kernel(k - j, n)]
                total += math.factorial(n) ** 2 * self._contracted(both, {(0, 1): n})
        return total

    def expression(self, polynomial: Any) -> sp.Expr:
        """With one term for each exponential."""
        groups: dict[tuple[int, ...], dict[tuple[int, ...], Any]] = {}
        for powers, coefficient in polynomial.items():
            rest = (*powers[: self._slots], *[0] * self._slots, *powers[2 * self._slots :])
            groups.setdefault(powers[self._slots : 2 * self._slots], {})[rest] = coefficient
        return sp.Add(
            *(
                sp.factor_terms(self._ring.from_dict(terms).as_expr(), fraction=True)
                * sp.exp(self._b * sp.Add(*map(sp.Mul, rates, self._times)))
                for rates, terms in groups.items()
            )
        )
