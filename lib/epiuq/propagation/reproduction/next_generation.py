"""The basic reproduction number, with its formula, its elasticities and its distribution."""

import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
import sympy as sp

from epiuq.checks import (
    InputError,
    as_count,
    as_entropy,
    as_list,
    as_number,
    check_choice,
    check_memory,
    listed,
    warn,
)
from epiuq.model.core import Model, check_model, check_not_assigned
from epiuq.model.parts import Source
from epiuq.model.typeset import aligned, latex
from epiuq.progress import progress
from epiuq.propagation.experiment import DrawnInputs, design_without_paths
from epiuq.propagation.reproduction.closed_form import closed_form
from epiuq.propagation.reproduction.matrices import Matrices, Question, numbers_at
from epiuq.random_inputs import Random, as_random
from epiuq.results.labels import free_name
from epiuq.streams import Streams

_STEP = 1e-4  # relative; it balances a central difference's own error against that of the disease-free state
_KINK = 0.05  # the two one-sided elasticities differ by more than this only where R0 is not smooth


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
    _matrices: Matrices | None = field(default=None, repr=False)

    @property
    def _source(self) -> Matrices:
        if self._matrices is None:
            raise InputError("this needs the model, so get the threshold from next_generation")
        return self._matrices

    @functools.cached_property
    def formula(self) -> sp.Expr | None:
        """R₀ in the parameters, or None if no closed form is found, as with seasons or three coupled groups.

        The disease-free state is written out, and initial values that are numbers stay numbers.
        """
        return closed_form(self._source, self.number)

    def elasticities(self) -> pd.Series:
        """Return (p/R₀) ∂R₀/∂p for each parameter p: the percent by which R₀ rises if p rises by one percent.

        Returns
        -------
        pandas.Series
            By parameter. The disease-free state moves with each.

        Warns
        -----
        TrustWarning
            If R₀ jumps or has a kink at a parameter's value. That elasticity is NaN.

        Examples
        --------
        >>> eq.next_generation(sir, ["I"]).elasticities()[["beta", "gamma"]].to_dict()
        {'beta': 1.0, 'gamma': -1.0}
        """
        question = self._source.question
        if not 0 < self.number < np.inf:
            raise InputError(f"R0 is {self.number:g}, so it has no elasticities")
        values = pd.Series(question.model.parameters, dtype=float)
        steps = _STEP * np.vstack([np.eye(len(values)), -np.eye(len(values))])
        draws = pd.DataFrame(values.to_numpy() * np.exp(steps), columns=values.index)
        up, down = np.log(numbers_at(question, draws).values / self.number).reshape(2, -1) / _STEP
        central = (up - down) / 2
        is_smooth = np.abs(up + down) <= _KINK * np.clip(np.abs(central), 1, 20)
        if not is_smooth.all():
            warn(
                f"R0 has a jump or a kink at the value of {listed(values.index[~is_smooth])}, and so no elasticity"
            )
        found = np.where(is_smooth, central.round(7) + 0.0, np.nan)
        return pd.Series(found, values.index.rename("parameter"), name="elasticity")

    @progress("computing R0")
    def sample(
        self, random: Random, samples: int = 10_000, seed: int | None = None, sampling: str = "random"
    ) -> pd.DataFrame:
        """Compute R₀ for draws of the inputs. The disease-free state moves with each draw.

        Parameters
        ----------
        random, samples, seed, sampling
            As for `monte_carlo`, whose draws are the same.

        Returns
        -------
        pandas.DataFrame
            A row for each draw, with the inputs and `R0`. An input that is itself called R0 gets an underscore.

        Warns
        -----
        TrustWarning
            If some draws have no R₀, as with a negative rate. They are NaN.

        Examples
        --------
        >>> draws = eq.next_generation(sir, ["I"]).sample({"beta": stats.uniform(0, 2)}, seed=1)
        >>> round(float((draws["R0"] > 1).mean()), 1)  # 3/4
        0.7
        """
        question = self._source.question
        samples = as_count(samples, "samples")
        check_not_assigned(question.model, random if isinstance(random, Mapping) else ())
        inputs = as_random(random, question.model.inputs)
        if not inputs.names:
            raise InputError("random must name at least one parameter or state")
        check_memory(32 * samples * (len(inputs.names) + 2), "these draws", "ask for fewer samples")
        streams = Streams(as_entropy(seed))
        draws = design_without_paths(
            DrawnInputs.of(inputs, sampling, samples, streams), samples, streams
        ).inputs
        numbers, cause = numbers_at(question, draws)
        if undefined := np.isnan(numbers).sum():
            warn(f"{undefined:,} of {samples:,} draws have no R0, and are NaN: {cause}")
        draws = draws.rename(columns={"R0": free_name("R0", inputs.names)})
        return draws.assign(R0=numbers).rename_axis("sample")

    def __repr__(self) -> str:
        seasons = f" over a period of {self.period:.6g}" if self.period else ""
        state = ", ".join(f"{name} = {value:.6g}" for name, value in self.state.items())
        matrices = f"for {listed(self.infected)}:\n  F = {self.F.tolist()}\n  V = {self.V.tolist()}"
        return f"R0 = {self.number:.6g}{seasons}\nfrom {state}\n{matrices}"

    def latex(self) -> str:
        """Return what Jupyter shows, to paste into a display of a document that uses amsmath."""
        names = sp.Tuple(*map(sp.Symbol, self.state.index))
        values = sp.Tuple(*(sp.Float(value, 6) if value else 0 for value in self.state))
        seasons = rf"\text{{ over a period of {self.period:.6g}}}" if self.period else ""
        shown = {str(symbol) for part in (names, self.F, self.V) for symbol in part.free_symbols}
        rows = [
            (latex(names, shown), latex(values)),
            ("F", latex(self.F, shown)),
            ("V", latex(self.V, shown)),
        ]
        return aligned([*rows, ("R_0", f"{self.number:.6g}{seasons}")])

    def _repr_latex_(self) -> str:
        return f"$${self.latex()}$$"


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
    matrices = Matrices(
        Question(model, names, new_infections, None if time is None else as_number(time, "time"))
    )
    linearisation = matrices.linearisation
    (number,), cause = matrices.spectral_radii(linearisation.x[:, None], linearisation.inputs[:, None])
    if np.isnan(number):
        raise InputError(cause)
    _warn_of_noise(model)
    state = pd.Series(linearisation.x, model.states)
    period = linearisation.period or None
    return NextGeneration(
        float(number), state, names, matrices.infection, matrices.transition, period, matrices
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
