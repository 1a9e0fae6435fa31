"""Forecasts of waves that were held out, scored against what those waves found."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from epiuq.checks import (
    Array,
    InputError,
    as_count,
    as_entropy,
    check_choice,
    collect_warnings,
    listed,
    quoted,
    warn,
)
from epiuq.parallel import run_tasks
from epiuq.prevalence.forecast import MIN_WAVES, SERIES, as_survey
from epiuq.prevalence.rivals import LEVELS, METHODS


def crps(quantiles: Array, observed: Array) -> Array:
    """The continuous ranked probability score: twice the pinball loss, averaged over the levels."""
    gaps = np.moveaxis(observed - quantiles, 0, -1)
    return 2 * (gaps * (LEVELS - (gaps < 0))).mean(axis=-1)


def _trial(task: tuple[str, str, pd.DataFrame, pd.DataFrame, int]) -> pd.DataFrame:
    region, method, past, held, seed = task
    observed, failure = 100 * held[list(SERIES)].to_numpy(), ""
    with collect_warnings() as messages:
        try:
            quantiles = 100 * METHODS[method](past, held.index.to_numpy(float), seed)
        except InputError as error:
            quantiles, failure = np.full((len(LEVELS), *observed.shape), np.nan), str(error)
    lower, median, upper = quantiles[12], quantiles[249:251].mean(axis=0), quantiles[-13]
    columns = {
        "observed": observed,
        "lower": lower,
        "median": median,
        "upper": upper,
        "crps": crps(quantiles, observed),
    }
    index = pd.MultiIndex.from_product(
        [[region], [method], held.index, SERIES], names=["region", "method", "year", "variable"]
    )
    table = pd.DataFrame({name: values.ravel() for name, values in columns.items()}, index)
    return table.assign(warning=failure or " ".join(messages)).dropna(subset="observed").reset_index()


def scores(forecasts: pd.DataFrame) -> pd.DataFrame:
    """Sum up the rows of `backtest(..., detail=True)`."""
    made = forecasts["crps"].notna()
    rows = forecasts.assign(
        error=(forecasts["median"] - forecasts["observed"]).abs(),
        coverage=forecasts["observed"]
        .between(forecasts["lower"], forecasts["upper"])
        .astype(float)
        .where(made),
        series=forecasts["region"].where(made),
        warned=forecasts["region"].where(made & (forecasts["warning"] != "")),
    )
    how = dict.fromkeys(["crps", "error", "coverage"], "mean") | dict.fromkeys(
        ["series", "warned"], "nunique"
    )
    return rows.groupby("method", sort=False).agg(how)


def _split(survey: pd.DataFrame, holdout: int) -> tuple[pd.DataFrame, pd.DataFrame]:
    table, waves = as_survey(survey), holdout + MIN_WAVES
    if len(complete := table.dropna(subset="overweight").index) < waves:
        raise InputError(
            f"holding out {holdout} needs {waves} waves, and there are {len(complete)}; lower `holdout`"
        )
    return table[table.index < complete[-holdout]], table.loc[complete[-holdout:]]


def backtest(
    survey: pd.DataFrame | Mapping[str, pd.DataFrame],
    holdout: int = 4,
    seed: int | None = 1,
    *,
    methods: Sequence[str] | None = None,
    detail: bool = False,
    executor: Any = None,
) -> pd.DataFrame:
    """Forecast the last `holdout` waves from the earlier ones, for one survey or a mapping of several.

    A row for each method gives the mean `crps` and absolute `error` in percentage points, the `coverage`
    of its 95% intervals, and how many `series` it could forecast and `warned` about. With `detail`, each
    forecast has a row. The methods are "epiuq", "last value", "linear trend" and four of the papers'.

    >>> survey = eq.read_survey(eq.bundled("data", "surveys", "spain_prevalence.csv"))
    >>> eq.backtest(survey, holdout=2, methods=["last value"]).loc["last value", "error"].round(3).item()
    1.675
    """
    holdout, seed = as_count(holdout, "holdout"), as_entropy(seed)
    methods = [methods] if isinstance(methods, str) else list(methods or METHODS)
    for method in methods:
        check_choice(method, METHODS, "method")
    surveys = (
        survey if isinstance(survey, Mapping) else {getattr(survey, "attrs", {}).get("region", ""): survey}
    )
    splits, skipped = {}, {}
    for region, one in surveys.items():
        try:
            splits[region] = _split(one, holdout)
        except InputError as error:
            skipped[region] = str(error)
    if not splits:
        raise InputError(next(iter(skipped.values()), "there is no survey to test"))
    if skipped:
        first, cause = next(iter(skipped.items()))
        warn(f"{len(skipped)} of {len(surveys)} series are left out. In {quoted(first)}, for one, {cause}")
    tasks = [(region, method, *split, seed) for region, split in splits.items() for method in methods]
    forecasts = pd.concat(run_tasks(_trial, tasks, executor, "backtest"), ignore_index=True)
    for method, rows in forecasts[forecasts["crps"].isna()].groupby("method"):
        regions = f" for {listed(map(quoted, rows['region'].unique()), 8)}" if len(splits) > 1 else ""
        warn(f"{method} made no forecast{regions}: {rows['warning'].iloc[0]}")
    return forecasts if detail else scores(forecasts)
