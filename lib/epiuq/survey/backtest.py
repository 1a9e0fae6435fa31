"""Forecasts of waves that were held out, scored against what those waves found."""

import functools
import operator
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from epiuq.checks import (
    Array,
    InputError,
    about_series,
    as_count,
    as_entropy,
    as_list,
    check_choice,
    collect_warnings,
    listed,
    quoted,
    warn,
)
from epiuq.parallel import run_tasks
from epiuq.results.scores import LEVELS, crps
from epiuq.survey.baselines import METHODS, quantiles_of
from epiuq.survey.forecast import forecast_panel
from epiuq.survey.waves import EXCESS, MIN_WAVES, as_survey, classes_of, complete_waves, with_breaks_by_name

POOLED = "epiuq pooled"


class _Split(NamedTuple):
    region: str
    past: pd.DataFrame
    held: pd.DataFrame

    @property
    def origin(self) -> float:
        return self.past.index[-1]


def _rows(split: _Split, method: str, quantiles: Array, warning: str) -> pd.DataFrame:
    classes = classes_of(split.past)
    observed = 100 * split.held[classes].to_numpy()
    quantiles = 100 * quantiles
    columns = {
        "observed": observed,
        "lower": quantiles[np.isclose(LEVELS, 0.025)],
        "median": np.median(quantiles, axis=0),
        "upper": quantiles[np.isclose(LEVELS, 0.975)],
        "crps": crps(quantiles, observed),
    }
    keys = {"region": [split.region], "method": [method], "year": split.held.index, "variable": classes}
    index = pd.MultiIndex.from_product(keys.values(), names=keys)
    table = pd.DataFrame({name: values.ravel() for name, values in columns.items()}, index).reset_index()
    table = table.assign(warning=warning, origin=split.origin, horizon=table["year"] - split.origin)
    return table.dropna(subset="observed")


def _alone(split: _Split, method: str, seed: int) -> pd.DataFrame:
    with collect_warnings() as messages:
        try:
            quantiles = METHODS[method](split.past, split.held.index.to_numpy(float), seed)
        except InputError as error:
            shape = (len(LEVELS), len(split.held), len(classes_of(split.past)))
            return _rows(split, method, np.full(shape, np.nan), str(error))
    return _rows(split, method, quantiles, " ".join(messages))


def _pooled(splits: list[_Split], known: Mapping[str, pd.DataFrame], seed: int) -> pd.DataFrame:
    """Forecast the splits that have one origin together. Nothing later than that is seen, in any series."""
    cut = {name: table.loc[: splits[0].origin] for name, table in known.items()}
    kinds = {EXCESS in split.past for split in splits}
    panel = {
        name: table
        for name, table in cut.items()
        if len(complete_waves(table)) and (EXCESS in table) in kinds
    }
    years = np.unique(np.concatenate([split.held.index for split in splits]))
    with collect_warnings():
        forecasts = forecast_panel(panel, years, seed)
    tables = []
    for split in splits:
        forecast = forecasts[split.region]
        quantiles = quantiles_of(forecast)[:, np.searchsorted(years, split.held.index)]
        tables.append(_rows(split, POOLED, quantiles, " ".join(forecast.warnings)))
    return pd.concat(tables)


def scores(forecasts: pd.DataFrame, by_horizon: bool = False) -> pd.DataFrame:
    """Sum up the rows of `backtest(..., detail=True)`."""
    made = forecasts["crps"].notna()
    is_covered = forecasts["observed"].between(forecasts["lower"], forecasts["upper"])
    rows = forecasts.assign(
        error=(forecasts["median"] - forecasts["observed"]).abs(),
        coverage=is_covered.astype(float).where(made),
        series=forecasts["region"].where(made),
        warned=forecasts["region"].where(made & (forecasts["warning"] != "")),
    )
    how = {"crps": "mean", "error": "mean", "coverage": "mean", "series": "nunique", "warned": "nunique"}
    if by_horizon:
        return rows.sort_values("horizon", kind="stable").groupby(["horizon", "method"], sort=False).agg(how)
    return rows.groupby("method", sort=False).agg(how)


def _split(region: str, table: pd.DataFrame, holdout: int, earlier: int) -> _Split | None:
    complete = complete_waves(table).index
    held = complete[-holdout - earlier :][:holdout]
    if len(complete) < MIN_WAVES + holdout + earlier:
        return None
    return _Split(region, table[table.index < held[0]], table.loc[held[0] : held[-1] if earlier else None])


def _usable(surveys: Mapping[str, pd.DataFrame], holdout: int) -> dict[str, pd.DataFrame]:
    """Check each survey. Series that are too short to be scored still lend their waves to the pooled forecast."""
    tables = {}
    skipped = {}
    for region, survey in surveys.items():
        try:
            tables[region] = as_survey(survey, least=1)
        except InputError as error:
            skipped[region] = str(error)
            continue
        if (waves := len(complete_waves(tables[region]))) < holdout + MIN_WAVES:
            needed = f"holding out {holdout} needs {holdout + MIN_WAVES} waves"
            skipped[region] = f"{needed}, and there are {waves}; lower `holdout`"
    if len(skipped) == len(surveys):
        raise InputError(next(iter(skipped.values()), "there is no survey to test"))
    if skipped:
        warn(about_series(skipped, f"of {len(surveys)} cannot be tested"))
    return tables


def _applies(method: str, survey: pd.DataFrame) -> bool:
    """Tell whether a method can forecast a survey. The papers' model needs both classes."""
    return len(classes_of(survey)) > 1 or not method.startswith("papers'")


def _tasks(
    tables: Mapping[str, pd.DataFrame], methods: list[str], holdout: int, earlier: int, seed: int
) -> list[Callable[[], pd.DataFrame]]:
    splits = [split for region, table in tables.items() if (split := _split(region, table, holdout, earlier))]
    tasks: list[Callable[[], pd.DataFrame]] = []
    if POOLED in methods:
        known = {**tables, **{split.region: split.past for split in splits}}
        for origin in sorted({split.origin for split in splits}):
            together = [split for split in splits if split.origin == origin]
            tasks.append(functools.partial(_pooled, together, known, seed))
    single = [method for method in methods if method != POOLED]
    return tasks + [
        functools.partial(_alone, split, method, seed)
        for split in splits
        for method in single
        if _applies(method, split.past)
    ]


def backtest(
    survey: pd.DataFrame | Mapping[str, pd.DataFrame],
    holdout: int = 4,
    seed: int | None = 1,
    *,
    methods: Sequence[str] | None = None,
    detail: bool = False,
    executor: Any = None,
    origins: int = 1,
    by_horizon: bool = False,
    breaks: Sequence[float] | Mapping[str, Sequence[float]] | None = None,
) -> pd.DataFrame:
    """Forecast the last waves from the earlier ones, and score each method.

    Parameters
    ----------
    survey : pandas.DataFrame, or mapping of str to pandas.DataFrame
        One series, or several by name.
    holdout : int
        How many waves are held out.
    seed : int, optional
        For every method that samples.
    methods : sequence of str, optional
        Of "epiuq", "epiuq pooled", "last value", "linear trend", "papers' regression", "papers' Bayesian",
        "papers' M1" and "papers' MLE2". By default all; the pooled one only if there are several series.
    detail : bool
        Whether to return a row for each forecast, with its `origin` and `horizon`, in place of the scores.
    executor : concurrent.futures.Executor or distributed.Client, optional
        Where to run.
    origins : int
        How many times to do it, each time one wave earlier, as far as each series allows.
    by_horizon : bool
        Whether to score each number of years ahead apart.
    breaks : sequence of float, or mapping of str to one, optional
        As for `forecast_panel`.

    Returns
    -------
    pandas.DataFrame
        For each method, the mean `crps` and absolute `error` in percentage points, the `coverage` of its
        95% intervals, and how many `series` it could forecast and `warned` about.

    Notes
    -----
    A pooled forecast sees no held-out wave of any series, and no wave later than its own origin.

    Examples
    --------
    >>> survey = eq.read_survey(eq.bundled("data", "surveys", "spain_prevalence.csv"))
    >>> eq.backtest(survey, holdout=2, methods=["last value"]).loc["last value", "error"].round(3).item()
    1.675
    """
    holdout = as_count(holdout, "holdout")
    origins = as_count(origins, "origins")
    seed = as_entropy(seed)
    if not isinstance(survey, Mapping):
        survey = {getattr(survey, "attrs", {}).get("region", ""): survey}
    default = [*METHODS, POOLED] if len(survey) > 1 else METHODS
    methods = as_list(methods or default)
    for method in methods:
        check_choice(method, [*METHODS, POOLED], "method")
    tables = _usable(with_breaks_by_name(survey, breaks), holdout)
    tasks = [task for earlier in range(origins) for task in _tasks(tables, methods, holdout, earlier, seed)]
    if not tasks:
        raise InputError("the papers' methods need both overweight and obesity; choose other `methods`")
    forecasts = pd.concat(run_tasks(operator.call, tasks, executor, "backtest"))
    for column, order in (("method", methods), ("region", list(tables))):
        ranks = forecasts[column].map({name: rank for rank, name in enumerate(order)})
        forecasts = forecasts.iloc[np.argsort(ranks.to_numpy(), kind="stable")]
    for method, rows in forecasts[forecasts["crps"].isna()].groupby("method"):
        regions = f" for {listed(map(quoted, rows['region'].unique()), 8)}" if len(tables) > 1 else ""
        warn(f"{method} made no forecast{regions}: {rows['warning'].iloc[0]}")
    return forecasts.reset_index(drop=True) if detail else scores(forecasts, by_horizon)
