"""The groups of ArviZ's InferenceData that have a value for each draw and each observation."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
import xarray as xr

from epiuq.checks import Array

DIMENSIONS = ("chain", "draw")


def by_time(table: pd.DataFrame) -> xr.Dataset:
    """Return some columns of the data as a group."""
    columns = {name: ("time", column.to_numpy()) for name, column in table.items()}
    return xr.Dataset(columns, {"time": table.index.to_numpy()})


def log_likelihood_group(
    series: pd.DataFrame, log_densities: Array, given: Mapping[str, Sequence[str]]
) -> xr.Dataset:
    """Lay out log_densities[chain, draw, row, series] as one variable, since `loo` takes only one.

    A series whose density is `given` others can be left out only with them, so it is added to the first of those.
    """
    leaders = pd.Series({name: earlier[0] if earlier else name for name, earlier in given.items()})
    membership = pd.get_dummies(leaders, dtype=float)[leaders.unique()]
    log_densities = np.where(series.notna(), log_densities, 0) @ membership.to_numpy()
    series = (series.notna() @ membership).replace(0, np.nan)
    rows, columns = np.nonzero(series.notna().to_numpy())
    terms = log_densities[:, :, rows, columns]
    times = series.index.to_numpy()[rows]
    coordinates = dict(zip(DIMENSIONS, map(np.arange, terms.shape)))
    if series.shape[1] == 1:
        return xr.Dataset({series.columns[0]: ((*DIMENSIONS, "time"), terms)}, coordinates | {"time": times})
    labels = {"time": ("observation", times), "series": ("observation", np.array(list(series))[columns])}
    return xr.Dataset({"all": ((*DIMENSIONS, "observation"), terms)}, {**coordinates, **labels})


def predictive_group(series: pd.DataFrame, replicates: Array, draws: Array) -> xr.Dataset:
    """Lay out replicates[chain, draw, row, series] of these draws, with NaN where nothing was observed."""
    replicates = np.where(series.notna().to_numpy(), replicates, np.nan)
    columns = {name: ((*DIMENSIONS, "time"), replicates[..., column]) for column, name in enumerate(series)}
    return xr.Dataset(
        columns, {"chain": np.arange(len(replicates)), "draw": draws, "time": series.index.to_numpy()}
    )
