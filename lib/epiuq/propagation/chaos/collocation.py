"""Polynomial chaos fitted to solutions of the model."""

from collections.abc import Mapping

import numpy as np
from numpy.typing import ArrayLike

from epiuq.checks import InputError, as_times, keeps_warnings
from epiuq.distributions import Distribution
from epiuq.model.core import Model
from epiuq.propagation.chaos.basis import Basis, checked
from epiuq.propagation.chaos.expansion import ChaosForecast, solve_at


@keeps_warnings
def collocation(
    model: Model, times: ArrayLike, random: Mapping[str, Distribution], order: int = 3
) -> ChaosForecast:
    """Polynomial chaos for any model: x_i(t) = E[x(t, θ) Ψ_i(θ)], from solutions at chosen inputs.

    They form a Gauss grid, or a regression design where the grid would pass 20,000 points.

    >>> forecast = eq.collocation(sir, [5], {"N": stats.uniform(700, 100)})
    >>> round(forecast.mean["I"].item())
    188
    """
    random, order = checked(model, random, order)
    times, basis = as_times(times), Basis(random, order)
    design = basis.design
    values = solve_at(model, times, basis, design.points)
    if (failed := ~np.isfinite(values[:, : len(model.states)]).all(axis=(0, 1))).any():
        where = ", ".join(f"{name} = {value:.4g}" for name, value in zip(random, design.points.T[failed][0]))
        raise InputError(
            f"the solution blows up or becomes NaN at {failed.sum():,} of {failed.size:,} nodes, such as {where}; "
            f"narrow the distributions, or use monte_carlo, which counts such paths"
        )
    with np.errstate(all="ignore"):
        return ChaosForecast(f"Collocation ({design.name})", model, times, basis, values @ design.projector)
