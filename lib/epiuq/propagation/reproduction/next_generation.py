"""The next-generation matrices of a model, and their check against the epidemic threshold."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
import sympy as sp

from epiuq.checks import InputError, as_list, as_number, check_choice, listed, warn
from epiuq.model.core import Model, check_model
from epiuq.model.parts import Source
from epiuq.model.typeset import aligned, latex
from epiuq.propagation.reproduction.disease_free import ROUNDING, Linearisation
from epiuq.propagation.reproduction.seasons import periodic_reproduction_number
from epiuq.propagation.reproduction.terms import Movements


@dataclass(frozen=True, eq=False)
class NextGeneration:
    """A reproduction number with all that it assumes. Jupyter typesets it.

    Attributes
    ----------
    number : float
        R₀.
    state : pandas.Series
        The disease-free state; with seasons, at t = 0.
    infected : tuple of str
        The states that the rows and columns of `F` and `V` stand for.
    F, V : sympy.Matrix
        The derivatives of the new infections, and of all other change taken as a loss. The uninfected
        states' symbols stand for their values in `state`.
    period : float or None
        The length of the seasons' cycle, if they were taken into account.

    Examples
    --------
    >>> eq.next_generation(sir, ["I"]).F
    Matrix([[S*beta/N]])
    """

    number: float
    state: pd.Series
    infected: tuple[str, ...]
    F: sp.Matrix
    V: sp.Matrix
    period: float | None

    def __repr__(self) -> str:
        seasons = f" over a period of {self.period:.6g}" if self.period else ""
        state = ", ".join(f"{name} = {value:.6g}" for name, value in self.state.items())
        matrices = f"for {listed(self.infected)}:\n  F = {self.F.tolist()}\n  V = {self.V.tolist()}"
        return f"R0 = {self.number:.6g}{seasons}\nfrom {state}\n{matrices}"

    def _repr_latex_(self) -> str:
        names = sp.Tuple(*map(sp.Symbol, self.state.index))
        values = sp.Tuple(*(sp.Float(value, 6) if value else 0 for value in self.state))
        seasons = rf"\text{{ over a period of {self.period:.6g}}}" if self.period else ""
        shown = {str(symbol) for part in (names, self.F, self.V) for symbol in part.free_symbols}
        rows = [
            (latex(names, shown), latex(values)),
            ("F", latex(self.F, shown)),
            ("V", latex(self.V, shown)),
        ]
        return f"$${aligned([*rows, ('R_0', f'{self.number:.6g}{seasons}')])}$$"


def _spectral_radius(
    linearisation: Linearisation, infection_matrix: sp.Matrix, transition_matrix: sp.Matrix
) -> float:
    gains = linearisation.numbers(infection_matrix)
    losses = linearisation.numbers(transition_matrix)
    if not np.isfinite(gains).all() or not np.isfinite(losses).all():
        raise InputError("the equations have no finite derivative without infection, so R0 is not defined")
    rounding = ROUNDING * np.abs(np.linalg.eigvals(losses)).max()
    if np.linalg.eigvals(losses).real.min() <= 1e-6 * rounding:
        raise InputError(
            "infection never ends in this model, so R0 is infinite; check infected and new_infections"
        )
    if linearisation.period:
        start = linearisation.x[linearisation.is_uninfected]
        return periodic_reproduction_number(
            linearisation.uninfected,
            start,
            linearisation.inputs,
            infection_matrix,
            transition_matrix,
            linearisation.period,
        )
    number = float(np.abs(np.linalg.eigvals(gains @ np.linalg.inv(losses))).max())
    growth = np.linalg.eigvals(gains - losses).real.max()
    if abs(growth) > rounding and (number > 1) != (growth > 0):
        raise InputError(
            f"these new infections give R0 = {number:.4g}, yet the disease-free state is "
            f"{'unstable' if growth > 0 else 'stable'}; state them with new_infections="
        )
    return number


def _warn_of_noise(model: Model) -> None:
    values = {sp.Symbol(name): value for name, value in model.parameters.items() if value == 0}
    if any(
        sp.S(term.xreplace(values)).is_zero is not True
        for term in model.system().without_counts().noise_terms
    ):
        warn(
            "the model's noise is left out of R0, though noise can end an infection whose R0 is above one; "
            "use monte_carlo to see whether it persists, or pass model.without_noise()"
        )


def next_generation(
    model: Model,
    infected: Sequence[str],
    *,
    new_infections: Mapping[str, Source] | None = None,
    time: float | None = None,
) -> NextGeneration:
    """Compute R₀ and show what it assumes: the disease-free state, F and V.

    Parameters
    ----------
    model : Model
        Declared by flows or by equations, with the same result.
    infected : sequence of str
        Every state that carries the infection, latent stages, vectors and reservoirs included.
    new_infections : mapping of str to expression, optional
        The new infections by state. By default they are what moves someone from an uninfected state into
        an infected one; shedding is not among them.
    time : float, optional
        Freeze the equations at this time, after the uninfected states have followed them up to it. By
        default, seasons are followed through their period, and anything else that changes, such as a lockdown,
        is taken at t = 0.

    Returns
    -------
    NextGeneration
        The number and its ingredients.

    Raises
    ------
    InputError
        If a state that carries the infection is not listed, or there is no disease-free state.

    Warns
    -----
    TrustWarning
        If the model has noise, which is left out, or if a rate that ends later is frozen.

    Notes
    -----
    The first cases return to the states that they came from, and the uninfected states then settle. There,
    R₀ is the spectral radius of F V⁻¹ (van den Driessche and Watmough, 2002), and it is checked to exceed 1
    exactly if that state is unstable. With seasons it is the threshold of Wang and Zhao (2008).

    Examples
    --------
    >>> eq.next_generation(sir, ["I"])
    R0 = 3.4
    from S = 763, I = 0
    for I:
      F = [[S*beta/N]]
      V = [[gamma]]
    """
    check_model(model)
    infected = as_list(infected)
    if not infected:
        raise InputError("infected must name at least one state")
    for name in infected:
        check_choice(name, model.states, "state")
    names = tuple(state for state in model.states if state in infected)
    symbols = tuple(map(sp.Symbol, names))
    with np.errstate(all="ignore"):
        linearisation = Linearisation(model, symbols, None if time is None else as_number(time, "time"))
        linearisation.check_states()
        if new_infections is None:
            terms = Movements(linearisation.system, symbols, linearisation.derivative).new_infections()
            if not terms:
                raise InputError(
                    f"cannot tell which terms are new infections of {listed(names)}; pass new_infections="
                )
            inflows = [sp.Add(*(term.expression for term in terms if term.state == x)) for x in symbols]
        else:
            for name in new_infections:
                check_choice(name, names, "infected state")
            given = (model.expression(new_infections.get(name, 0), "new_infections") for name in names)
            inflows = [linearisation.at_first_cases(linearisation.in_time(inflow)) for inflow in given]
        infection_matrix = linearisation.linearised(tuple(inflows))
        change = linearisation.linearised(
            tuple(np.array(linearisation.system.drift)[linearisation.is_infected])
        )
        transition_matrix = (infection_matrix - change).applyfunc(sp.expand_mul)
        number = _spectral_radius(linearisation, infection_matrix, transition_matrix)
    _warn_of_noise(model)
    state = pd.Series(linearisation.x, model.states)
    return NextGeneration(
        number, state, names, F=infection_matrix, V=transition_matrix, period=linearisation.period or None
    )


def reproduction_number(
    model: Model,
    infected: Sequence[str],
    *,
    new_infections: Mapping[str, Source] | None = None,
    time: float | None = None,
) -> float:
    """Compute the basic reproduction number R₀, by the next-generation matrix.

    Parameters
    ----------
    model, infected, new_infections, time
        As for `next_generation`, which also shows what was assumed.

    Returns
    -------
    float
        R₀, which exceeds 1 exactly if a few cases start an outbreak.

    Examples
    --------
    >>> round(eq.reproduction_number(sir, infected=["I"]), 6)  # beta / gamma
    3.4
    """
    return next_generation(model, infected, new_infections=new_infections, time=time).number
