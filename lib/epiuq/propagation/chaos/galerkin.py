"""Polynomial chaos by Galerkin projection (Santonja and Chen-Charpentier, 2012).

The solution is expanded in polynomials Ψ_i of the random inputs θ, which are orthonormal under their
distribution:

    x(t, θ) ≈ Σ_i x_i(t) Ψ_i(θ).

Substituting this in x' = f(t, x, θ), multiplying by Ψ_l and taking the expectation gives one deterministic
system,

    x_l' = E[f(t, Σ_i x_i Ψ_i, θ) Ψ_l].

Then E[x] = x_0 and Var[x] = Σ_{i > 0} x_i². A Sobol index is the part of that sum in the terms of one input.
"""

import numpy as np
from numpy.typing import ArrayLike

from epiuq.checks import Array, InputError, as_times, check_memory, keeps_warnings
from epiuq.engine import LargeSystem, dense_times, sum_windows, window_grid
from epiuq.model.core import Model
from epiuq.propagation.chaos.expansion import RTOL, ChaosForecast, Problem
from epiuq.propagation.chaos.projection import Terms, prepare, projected_drift
from epiuq.random_inputs import Random


def _coefficients(problem: Problem, times: Array, terms: Terms) -> Array:
    """Integrate the Galerkin system, and return the coefficients of the states and counts as [time, state, term]."""
    solver = problem.solver
    design = problem.basis.design
    size = len(problem.basis)
    start = problem.initial_coefficients()
    centre = design.points @ design.projector[:, :1]
    pilot_times = dense_times(times)
    central = np.abs(problem.solve(pilot_times, centre))[:, : solver.size, 0]
    sizes = np.fmax(np.fmax.reduce(central, axis=0), np.abs(start).max(axis=1))
    system = LargeSystem(
        rate=projected_drift(problem, terms),
        start=start.ravel(),
        breakpoints=solver.breakpoints(problem.inputs(centre)[:, 0], times[-1]),
        sizes=np.repeat(np.where(sizes > 0, sizes, sizes.max() or 1), size),
        leading=np.arange(solver.size) * size,
        pilot=central,
        counts=np.flatnonzero(np.repeat(solver.counts, size)),
    )
    grid = window_grid(times, solver.windows)
    pieces = system.solve(grid, RTOL / 10).reshape(len(grid), *start.shape)
    return sum_windows(pieces, grid, times, solver.windows)


def _projected_outputs(problem: Problem, times: Array, coefficients: Array) -> Array:
    """Project each output, evaluated on the expansion of the states, onto the basis."""
    design = problem.basis.design
    values = problem.basis.at(design.points)
    inputs = problem.inputs(design.points)
    outputs = problem.solver.outputs
    return np.array([outputs(t, x @ values, inputs) @ design.projector for t, x in zip(times, coefficients)])


@keeps_warnings
def galerkin(model: Model, times: ArrayLike, random: Random, order: int = 3) -> ChaosForecast:
    """Expand the solution in polynomials of its random inputs, by projecting the equations onto them.

    Parameters
    ----------
    model : Model
        Its drift must be polynomial in the states and the random inputs. Noise is left out, with a warning.
    times : array_like
        Increasing times at which to report.
    random : mapping, pandas.DataFrame or Posterior
        As for `monte_carlo`. Sobol indices need independent inputs.
    order : int
        The highest total degree.

    Returns
    -------
    ChaosForecast
        The expansion, with its moments and Sobol indices.

    Raises
    ------
    InputError
        If the drift is not polynomial; `collocation` takes any model.

    Warns
    -----
    TrustWarning
        If the expansion is further from true solutions than a tenth of their standard deviation.

    Notes
    -----
    The coefficients obey x_l' = E[f(t, Σ x_i Ψ_i, θ) Ψ_l] (Xiu and Karniadakis, 2002). `galerkin_system`
    shows these equations.

    Examples
    --------
    >>> decay = eq.Model({"x": "-k*x"}, {"k": 1}, {"x": 1})
    >>> round(eq.galerkin(decay, [1], {"k": stats.uniform(0, 1)}).mean["x"].item(), 8)  # 1 - 1/e
    0.63212056
    """
    times = as_times(times)
    terms, basis = prepare(model, random, order)
    check_memory(32 * len(times) * len(model.variables) * len(basis), "this expansion", "ask for fewer times")
    problem = Problem(model, basis)
    with np.errstate(all="ignore"):
        solved = _coefficients(problem, times, terms)
        if (lost := ~np.isfinite(solved).all(axis=(1, 2))).any():
            raise InputError(
                f"the Galerkin system blows up or becomes NaN by t = {times[lost][0]:g}; "
                f"narrow the distributions, or use collocation or monte_carlo"
            )
        if model.outputs:
            solved = np.concatenate([solved, _projected_outputs(problem, times, solved)], axis=1)
        return ChaosForecast("Galerkin chaos", problem, times, solved)
