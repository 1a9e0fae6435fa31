"""White noise on a rate, read from a model's equations, so that jumps can have it as gamma noise.

Noise on the flows' rates a_k has the coefficients g = s Σ ν_k b_k. Here ν_k is the change that one event makes,
b_k is the part of a_k that is noisy, and the relative intensity s depends on no state. Gamma white noise of the
same mean and variance multiplies each b_k (Bretó et al., 2009).
"""

import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import sympy as sp

from epiuq.checks import InputError
from epiuq.model.core import Model
from epiuq.model.system import Expressions

_MOST_COMBINATIONS = 4096  # of flows, that are tried as the ones which share a noise
_SAME = 1e-9  # the relative difference of two coefficients that rounding may cause


class GammaNoise(NamedTuple):
    """One noise, which multiplies a part of each flow's rate and of each count's increment."""

    variance: sp.Expr  # s², for a unit of time
    rates: Expressions
    increments: Expressions


def _quotient(numerator: sp.Expr, denominator: sp.Expr) -> sp.Expr:
    """Divide and cancel. Conditions, tables, functions and roots stay whole."""
    hidden: dict[sp.Basic, sp.Dummy] = {}

    def as_polynomial(term: sp.Expr) -> sp.Expr:
        if term.is_Float:
            return sp.Rational(f"{float(term):.12g}")
        if term.is_Symbol or term.is_Rational:
            return term
        if term.is_Add or term.is_Mul or (term.is_Pow and term.exp.is_Integer):
            return term.func(*map(as_polynomial, term.args))
        return hidden.setdefault(term, sp.Dummy())

    cancelled = sp.cancel(as_polynomial(numerator) / as_polynomial(denominator))
    return cancelled.xreplace({symbol: term for term, symbol in hidden.items()})


class _Reader:
    def __init__(self, model: Model) -> None:
        self.model = model
        self.system = model.system()
        self.rates = tuple(model.expression(flow.rate) for flow in model.flows)

    def _effects(self, parts: Expressions) -> list[sp.Expr]:
        """Return Σ ν_k b_k for each state."""
        effects = dict.fromkeys((*self.model.states, None), sp.S.Zero)
        for flow, part in zip(self.model.flows, parts):
            effects[flow.source] -= part
            effects[flow.target] += part
        return [effects[state] for state in self.model.states]

    def _candidates(self, column: Expressions) -> Iterator[Expressions]:
        """Yield what could be noisy: whole flows, the fewest first, and then what one parameter multiplies."""
        noisy = {None, *(state for state, term in zip(self.model.states, column) if term != 0)}
        flows = [k for k, flow in enumerate(self.model.flows) if {flow.source, flow.target} <= noisy]
        groups = (itertools.combinations(flows, count + 1) for count in range(len(flows)))
        for chosen in itertools.islice(itertools.chain.from_iterable(groups), _MOST_COMBINATIONS):
            yield tuple(rate if k in chosen else sp.S.Zero for k, rate in enumerate(self.rates))
        for symbol in self.system.inputs:
            slopes = [rate.diff(symbol) for rate in self.rates]
            if not any(slope.has(symbol) or slope.could_extract_minus_sign() for slope in slopes):
                yield tuple(symbol * slope for slope in slopes)

    def _intensity(self, column: Expressions, parts: Expressions) -> sp.Expr | None:
        """Return the s for which these parts give this noise, if there is one."""
        pairs = list(zip(column, self._effects(parts)))
        if any((term == 0) != (effect == 0) for term, effect in pairs):
            return None
        intensity = None
        for term, effect in pairs:
            if term == 0:
                continue
            own = _quotient(term, effect)
            intensity = own if intensity is None else intensity
            if own.has(*self.system.states, sp.zoo, sp.nan) or not _are_equal(own, intensity):
                return None
        return intensity

    def _increments(self, column: Expressions, intensity: sp.Expr, parts: Expressions) -> Expressions | None:
        """Return the noisy part of each count. A count of events can have no noise but theirs."""
        increments = []
        for count, term in zip(self.model.counts.values(), column[len(self.model.states) :]):
            counted = [
                part
                for flow, part in zip(self.model.flows, parts)
                if (flow.source, flow.target) == count.flow
            ]
            if count.flow and term != 0:
                inherited = intensity * self.model.expression(count.fraction) * sp.Add(*counted)
                if inherited == 0 or not _are_equal(term, inherited):
                    return None
            increments.append(sp.S.Zero if count.flow or term == 0 else _quotient(term, intensity))
        return tuple(increments)

    def read(self, motion: str, column: Expressions) -> GammaNoise:
        for parts in self._candidates(column):
            intensity = self._intensity(column, parts)
            increments = None if intensity is None else self._increments(column, intensity, parts)
            if intensity is not None and increments is not None:
                return GammaNoise(intensity**2, parts, increments)
        raise InputError(
            f"jumps=True cannot be combined with the white noise {motion}, which is not in proportion to the "
            f"rate of a flow. Only noise on a rate, such as perturb gives, can become gamma noise, and jumps have "
            f"demographic noise already. Pass model.without_noise(), or leave out jumps"
        )


def _are_equal(first: sp.Expr, second: sp.Expr) -> bool:
    ratio = _quotient(first, second)
    return bool(ratio.is_number and abs(ratio - 1) < _SAME)


def _overlap(first: Sequence[sp.Expr], second: Sequence[sp.Expr]) -> bool:
    """Tell whether two noises multiply the same term of a rate."""
    return any(
        one != 0 and set(sp.Add.make_args(sp.expand_mul(one))) & set(sp.Add.make_args(sp.expand_mul(other)))
        for one, other in zip(first, second)
    )


def gamma_noises(model: Model) -> tuple[GammaNoise, ...]:
    """Read each of a model's noises as noise on its flows' rates, or refuse it by name."""
    if not model.noise:
        return ()
    reader = _Reader(model)
    noises: dict[str, GammaNoise] = {}
    for motion, column in zip(model.noise, reader.system.diffusion):
        if not any(term != 0 for term in column):
            continue
        noise = reader.read(motion, tuple(map(sp.S, column)))
        for earlier, other in noises.items():
            if (noise.rates, noise.increments) == (other.rates, other.increments):
                noises[earlier] = other._replace(variance=other.variance + noise.variance)
                break
            if _overlap(noise.rates, other.rates):
                raise InputError(
                    f"jumps=True cannot be combined with both of the white noises {earlier} and {motion}, which "
                    f"share only a part of the rates that they multiply; keep one of them"
                )
        else:
            noises[motion] = noise
    return tuple(noises.values())
