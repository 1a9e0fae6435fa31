"""A slow simulator of the generated models and their errors. It uses NumPy and scipy, and nothing of epiuq."""

import numpy as np
import pandas as pd
from combinations.features import SCALES, STARTS, TABLE, TIMES, VALUES, WINDOW
from scipy import special, stats

STEP = 0.005  # divides every time and window
# The change that each flow makes in S, I, R and the running total of cases.
MOVES = np.array([[-1, 1, 0, 1], [0, -1, 1, 0], [1, 0, -1, 0], [1, 0, 0, 0], [-1, 0, 0, 0]], float).T
COLUMN = np.array([1, 1.5, 0.8, 1.2])  # the multiples of the usual scale that a column gives


def _contacts(case, t, values):
    """Return the factor of the infection rate, averaged over the step from t."""
    middle = t + STEP / 2
    factor = values["b"]
    if case.table:
        factor = factor * (
            np.interp(middle, TABLE.index, TABLE) if case.table == "linear" else TABLE.asof(middle)
        )
    if case.season:
        factor = factor * (0.5 + np.cos(np.pi * middle / 2) ** 2)
    if case.switch:
        factor = factor * (1 - 0.5 * np.clip((t + STEP - values["day"]) / STEP, 0, 1))
    return factor * (values["cut"] if middle > values["cut from"] else 1)


def _rates(case, x, contacts, values):
    S, I, R, _ = x
    leaving = {None: I, "min": np.minimum(I, values["beds"]), "threshold": I * np.where(S < 33.5, 1.5, 1)}
    vital = bool(case.vital)
    births = np.full_like(S, 2 * vital)
    return np.array(
        [contacts * S * I / 60, values["g"] * leaving[case.limit], 0.2 * R, births, 0.04 * S * vital]
    )


def _step(case, x, t, values, jumps, rng):
    contacts = _contacts(case, t, values)
    rates = _rates(case, x, contacts, values)
    if jumps and case.noise == "on a rate":
        variance = (0.1 / values["g"]) ** 2 / STEP
        rates[1] *= rng.gamma(1 / variance, variance, x.shape[1])
        rates[1] = x[1] / STEP * -np.expm1(-rates[1] * STEP / x[1].clip(1))
    if jumps:
        return np.maximum(x + MOVES @ rng.poisson(rates * STEP), 0)
    moved = x + STEP * MOVES @ _rates(case, x + STEP / 2 * MOVES @ rates, contacts, values)
    if case.noise == "demographic":
        shocks = MOVES @ (np.sqrt(rates.clip(0)) * rng.normal(0, STEP**0.5, rates.shape))
        return moved + shocks
    if case.noise == "on a rate":
        return moved + MOVES[:, [1]] * 0.1 * rates[1] / values["g"] * rng.normal(0, STEP**0.5, x.shape[1])
    if case.noise == "additive":
        moved[1] += 0.6 * rng.normal(0, STEP**0.5, x.shape[1])
    return moved


def simulate(case, times, values=None, samples=1, jumps=False):
    """Return each variable as [time, path]. A value may differ between the paths."""
    rng = np.random.default_rng(7)
    values = VALUES | {"cut": 1, "cut from": 0} | (values or {})
    start = np.array([*STARTS[case.start], 0.0])
    x = np.repeat((start.round() if jumps else start)[:, None], samples, axis=1)
    ends = np.rint(np.array(times) / STEP).astype(int)
    openings = np.maximum(ends - round(WINDOW / STEP), 0)
    kept = {}
    for step in range(ends.max() + 1):
        if step in ends or step in openings:
            kept[step] = x
        x = _step(case, x, step * STEP, values, jumps, rng)
    S, I, R, total = np.stack([kept[end] for end in ends], axis=1)
    cases = total - np.array([kept[opening][3] for opening in openings])
    if case.count:
        return {"S": S, "I": I, "R": R, "cases": cases, "share": cases / (cases + 10)}
    return {"S": S, "I": I, "R": R, "share": I / (I + 50)}


def scales(case, paths, size=None):
    usual = SCALES[case.error]
    found = {
        "number": usual,
        "unknown": usual if size is None else size,
        "state": usual * (0.75 + paths["S"] / 100),
    }
    return usual * COLUMN[:, None] if case.scale == "column" else found[case.scale]


def reports(case, paths, size=None):
    """Return the distribution of each report, given its path."""
    mean, scale = paths[case.observed].clip(1e-12), scales(case, paths, size)
    return {
        "Normal": lambda: stats.norm(paths[case.observed], scale),
        "LogNormal": lambda: stats.lognorm(scale, scale=mean),
        "Poisson": lambda: stats.poisson(mean),
        "NegativeBinomial": lambda: stats.nbinom(scale, scale / (scale + mean)),
        "Binomial": lambda: stats.binom(np.round(scale).astype(int), mean),
    }[case.error]()


def data_for(case):
    """Make reports that lie a little off the solution without noise."""
    paths = simulate(case._replace(noise=None), TIMES[case.times])
    seen = reports(case, paths).ppf(np.array([[0.6], [0.35], [0.7], [0.45]]))[:, 0]
    given = {"given": SCALES[case.error] * COLUMN} if case.scale == "column" else {}
    return pd.DataFrame({case.observed: seen} | given, np.array(TIMES[case.times], float))


def log_likelihoods(case, data, paths, size=None):
    """Return the log likelihood of each path, whose first times are those of the data."""
    paths = {name: values[: len(data)] for name, values in paths.items()}
    seen = data[[case.observed]].to_numpy()
    if case.error == "Binomial":  # for any number of trials, whole or not
        trials, share = scales(case, paths, size), paths["share"].clip(1e-12)
        ways = special.gammaln(trials + 1) - special.gammaln(seen + 1) - special.gammaln(trials - seen + 1)
        return (ways + seen * np.log(share) + (trials - seen) * np.log1p(-share)).sum(axis=0)
    distribution = reports(case, paths, size)
    return (distribution.logpdf if "Normal" in case.error else distribution.logpmf)(seen).sum(axis=0)
