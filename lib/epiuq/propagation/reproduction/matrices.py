"""The matrices F and V of a model, and the spectral radius of F V⁻¹ at its own values or at many others."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd
import sympy as sp

from epiuq.checks import Array, InputError, check_choice, collect_warnings, listed
from epiuq.model.core import Model
from epiuq.model.parts import Source
from epiuq.parallel import stop_if_cancelled
from epiuq.propagation.reproduction.disease_free import ROUNDING, Linearisation
from epiuq.propagation.reproduction.seasons import periodic_reproduction_numbers
from epiuq.propagation.reproduction.terms import Movements

_BATCH_VALUES = 2**16  # entries of matrices


class Question(NamedTuple):
    """The checked arguments of `next_generation`."""

    model: Model
    infected: tuple[str, ...]
    new_infections: Mapping[str, Source] | None
    time: float | None


class Numbers(NamedTuple):
    values: Array  # NaN where R0 is not defined
    cause: str  # for one of those


def _new_infections(question: Question, linearisation: Linearisation) -> list[sp.Expr]:
    model, names, stated, _ = question
    if stated is None:
        terms = Movements(
            linearisation.system, linearisation.infected, linearisation.derivative
        ).new_infections()
        if not terms:
            raise InputError(
                f"cannot tell which terms are new infections of {listed(names)}; pass new_infections="
            )
        return [
            sp.Add(*(term.expression for term in terms if term.state == x)) for x in linearisation.infected
        ]
    for name in stated:
        check_choice(name, names, "infected state")
    given = (model.expression(stated.get(name, 0), "new_infections") for name in names)
    return [linearisation.at_first_cases(linearisation.in_time(inflow)) for inflow in given]


class Matrices:
    """A model's infection matrix F and transition matrix V, in symbols."""

    @np.errstate(all="ignore")
    def __init__(self, question: Question) -> None:
        self.question = question
        symbols = tuple(map(sp.Symbol, question.infected))
        self.linearisation = linearisation = Linearisation(question.model, symbols, question.time)
        linearisation.check_states()
        self.infection = linearisation.linearised(tuple(_new_infections(question, linearisation)))
        change = linearisation.linearised(
            tuple(np.array(linearisation.system.drift)[linearisation.is_infected])
        )
        self.transition = (self.infection - change).applyfunc(sp.expand_mul)

    def at(self, matrix: sp.Matrix, x: Array, inputs: Array) -> Array:
        """Evaluate a matrix for each sample, shaped (sample, row, column)."""
        return self.linearisation.at_draws(tuple(matrix), x, inputs).T.reshape(-1, *matrix.shape)

    @np.errstate(all="ignore")
    def spectral_radii(self, x: Array, inputs: Array) -> Numbers:
        """Compute R0 in the disease-free states x[state, sample], and check it against their stability."""
        linearisation = self.linearisation
        gains = self.at(self.infection, x, inputs)
        losses = self.at(self.transition, x, inputs)
        is_finite = np.isfinite(gains + losses).all(axis=(1, 2))
        gains[~is_finite] = losses[~is_finite] = 0
        exit_rates = np.linalg.eigvals(losses)
        rounding = ROUNDING * np.abs(exit_rates).max(axis=1)
        ends = exit_rates.real.min(axis=1) > 1e-6 * rounding
        numbers = np.full(len(gains), np.nan)
        cause = "the equations cannot be followed through a period; pass time= to freeze them"
        if linearisation.period and ends.any():
            starts = x[linearisation.is_uninfected][:, ends]
            numbers[ends] = periodic_reproduction_numbers(
                linearisation.uninfected,
                starts,
                inputs[:, ends],
                self.infection,
                self.transition,
                linearisation.period,
            )
        elif ends.any():
            numbers[ends] = np.abs(np.linalg.eigvals(gains[ends] @ np.linalg.inv(losses[ends]))).max(axis=1)
            growth = np.linalg.eigvals(gains - losses).real.max(axis=1)
            for sample in np.flatnonzero(
                ends & (np.abs(growth) > rounding) & ((numbers > 1) != (growth > 0))
            ):
                cause = (
                    f"these new infections give R0 = {numbers[sample]:.4g}, yet the disease-free state is "
                    f"{'unstable' if growth[sample] > 0 else 'stable'}; state them with new_infections="
                )
                numbers[sample] = np.nan
        if not is_finite.all():
            cause = "the equations have no finite derivative without infection, so R0 is not defined"
        elif not ends.all():
            cause = "infection never ends in this model, so R0 is infinite; check infected and new_infections"
        return Numbers(numbers, cause)


@np.errstate(all="ignore")
def _in_one_regime(question: Question, draws: pd.DataFrame) -> tuple[Array, Numbers]:
    """Linearise at one draw. Return the draws to which that applies, and their numbers."""
    columns = {str(name): column.to_numpy() for name, column in draws.items()}
    # Terms are told apart by their signs, so the draw should have those of the model's own values.
    is_reversed = question.model.input_values(columns) * question.model.input_values() < 0
    chosen = int(is_reversed.sum(axis=0).argmin())
    model = question.model.with_values(draws.iloc[chosen])
    inputs = model.input_values(columns)
    try:
        with collect_warnings():  # the model's own values have given them
            matrices = Matrices(question._replace(model=model))
    except InputError as error:
        values = listed(f"{name} = {value:.3g}" for name, value in draws.iloc[chosen].items())
        return (inputs == inputs[:, [chosen]]).all(axis=0, where=~np.isnan(inputs)), Numbers(
            np.array([np.nan]), f"at {values}, {error}"
        )
    x = matrices.linearisation.disease_free_states(inputs)
    regimes = matrices.linearisation.regimes(x, inputs)
    is_alike = (regimes == regimes[:, [chosen]]).all(axis=0)
    numbers, cause = matrices.spectral_radii(x[:, is_alike], inputs[:, is_alike])
    gains = matrices.at(matrices.infection, x, inputs)
    is_negative = ((gains < 0) & (gains[chosen] > 0)).any(axis=(1, 2))[is_alike]
    numbers[is_negative] = np.nan
    return is_alike, Numbers(
        numbers, "the rate of new infections is negative" if is_negative.any() else cause
    )


def numbers_at(question: Question, draws: pd.DataFrame) -> Numbers:
    """Compute R0 for each row of some inputs. Draws on another side of a threshold are linearised anew."""
    numbers = np.empty(len(draws))
    cause = ""
    waiting = np.arange(len(draws))
    batch = max(_BATCH_VALUES // len(question.infected) ** 2, 64)
    while waiting.size:
        stop_if_cancelled()
        is_alike, found = _in_one_regime(question, draws.iloc[waiting[:batch]])
        done = waiting[:batch][is_alike]
        numbers[done] = found.values
        cause = cause or (found.cause if np.isnan(found.values).any() else "")
        waiting = np.setdiff1d(waiting, done)
    return Numbers(numbers, cause)
