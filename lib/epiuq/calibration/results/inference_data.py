"""The groups of ArviZ's InferenceData that have a value for each draw and each observation."""

from collections.abc import Mapping

import numpy as np
import xarray as xr

from epiuq.calibration.likelihoods.compiled import Likelihood, Pointwise
from epiuq.checks import Array, check_memory
from epiuq.error_models import ErrorModel, Family


def _replicates(likelihood: Likelihood, terms: Pointwise, column: int, error: ErrorModel) -> Array:
    """Draw a new observation for each real one. A filter predicts each from the observations before it."""
    rng = np.random.default_rng(column)
    y = likelihood.values[likelihood.data_rows, column]
    predicted, scale, residual, variance, _ = (field[..., column] for field in terms)
    if not likelihood.system.diffusion:
        return np.where(np.isnan(y), np.nan, error.observe(predicted, scale, rng))
    change = np.sqrt(variance) * rng.standard_normal(variance.shape) - residual
    if error.family == Family.LOG_NORMAL:
        return y * np.exp(change / predicted)
    return y + change * (scale if error.family == Family.BINOMIAL else 1)


def pointwise_groups(
    likelihood: Likelihood, errors: Mapping[str, ErrorModel], points: Array
) -> dict[str, xr.Dataset]:
    """Return the groups `log_likelihood` and `posterior_predictive`, for points[chain, draw, unknown].

    The log likelihood is a single variable over all observations, since `loo` takes only one.
    """
    chains, draws, unknowns = points.shape
    times = likelihood.times[likelihood.data_rows]
    rows, columns = np.nonzero(np.isfinite(likelihood.values[likelihood.data_rows]))
    check_memory(160 * chains * draws * len(times) * len(errors), "this file", "sample fewer draws")
    terms = likelihood.pointwise(points.reshape(-1, unknowns))
    coordinates = {"chain": np.arange(chains), "draw": np.arange(draws)}

    def by_draw(values: Array, dimension: str) -> tuple[tuple[str, ...], Array]:
        return (*coordinates, dimension), values.reshape(chains, draws, -1)

    predictive = {
        name: by_draw(_replicates(likelihood, terms, column, error), "time")
        for column, (name, error) in enumerate(errors.items())
    }
    log_densities = terms.log_density[:, rows, columns]
    if len(errors) == 1:
        pointwise = xr.Dataset(
            dict.fromkeys(errors, by_draw(log_densities, "time")), coordinates | {"time": times}
        )
    else:
        labels = {
            "time": ("observation", times[rows]),
            "series": ("observation", np.array(list(errors))[columns]),
        }
        pointwise = xr.Dataset({"all": by_draw(log_densities, "observation")}, {**coordinates, **labels})
    return {
        "log_likelihood": pointwise,
        "posterior_predictive": xr.Dataset(predictive, coordinates | {"time": times}),
    }
