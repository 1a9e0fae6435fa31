"""The same jobs at their usual size and at ten times it. Each takes the factor and returns what to time."""

import functools
import tempfile
from pathlib import Path

import epiuq as eq
import numpy as np
import pandas as pd
from scipy import stats

UNCERTAIN = {"beta": stats.uniform(0.01, 0.02)}


def ring(size):
    """`size` patches, each infecting itself and the next."""
    equations = {f"x{i}": f"beta*(1 - x{i})*(x{i} + x{(i - 1) % size}) - 0.01*x{i}" for i in range(size)}
    return eq.Model(
        equations, {"beta": 0.02}, {state: 0.1 + 0.02 * (i % 6) for i, state in enumerate(equations)}
    )


def sampled(model, times=12, random=UNCERTAIN, samples=100_000, **options):
    return lambda: eq.monte_carlo(model, np.linspace(0, 572, times), random, samples, 1, **options).quantile(
        0.5
    )


def observed(rows):
    model, times = ring(2), np.linspace(1, 200, rows)
    exact = eq.solve(model, times).to_dataframe()
    return model, exact + np.random.default_rng(1).normal(0, 0.02, exact.shape)


def least_squares(factor):
    model, data = observed(1000 * factor)
    return lambda: eq.fit(model, data, {"beta": (0, 1)})


def posterior(factor):
    model, data = observed(100 * factor)
    return lambda: eq.posterior(model, data, UNCERTAIN, eq.errors.Normal(0.02), 1000, seed=1)


def survey_file(factor):
    folder = tempfile.TemporaryDirectory()
    rows = pd.MultiIndex.from_product(
        [[f"r{i}" for i in range(500 * factor)], range(1980, 2020)], names=["region", "year"]
    )
    pd.DataFrame({"overweight": 35.5, "obese": 15.5}, rows).to_csv(Path(folder.name, "survey.csv"))
    return lambda: eq.read_survey(Path(folder.name, "survey.csv"), "r7", includes_obesity=False)


SCALING = {
    "samples, 1,000,000": lambda k: sampled(eq.load_model("valencia_children"), samples=1_000_000 * k),
    "states, 6, random ODE": lambda k: sampled(ring(6 * k), keep_paths=False),
    "states, 6, SDE": lambda k: sampled(ring(6 * k).perturb("beta", 0.01), random={}, samples=10_000, dt=0.1),
    "states, 6, Galerkin": lambda k: functools.partial(eq.galerkin, ring(6 * k), [572], UNCERTAIN, 6),
    "output times, 120": lambda k: sampled(ring(6), 120 * k, samples=50_000),
    "data rows, 1,000, fit": least_squares,
    "data rows, 100, posterior": posterior,
    "file rows, 20,000": survey_file,
}
