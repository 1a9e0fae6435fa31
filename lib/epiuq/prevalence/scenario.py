"""The difference that a change in one rate makes, while the other rates and the noise stay as they were."""

import numpy as np
import xarray as xr
from scipy import special

from epiuq.calibration.posterior_draws import Posterior
from epiuq.checks import Array
from epiuq.compiled.ode import dynamics
from epiuq.model.core import Model
from epiuq.prevalence.compartments import PRIORS

RATES = ("beta", "gamma", "rho", "epsilon")
STEP = 0.125  # years


def _with_rates_reported(model: Model) -> Model:
    outputs = {**model.outputs, **{f"{rate}_now": rate for rate in RATES}}
    parts = (model.equations, model.parameters, model.initial, model.definitions, outputs, model.noise)
    return Model(*parts, signed=model.signed)


def _with_rates_given(model: Model) -> Model:
    equations = {state: model.equations[state] for state in "wq"}
    shares = {name: model.expression(name) for name in ("Q", "normal")}
    return Model(equations, dict.fromkeys(RATES, 0), dict.fromkeys(equations, 0), shares)


def _shares(odds: Array) -> Array:
    excess, obese_part = special.expit(odds)
    return np.array([excess * (1 - obese_part), excess * obese_part])


def _gaps(paths: xr.Dataset, model: Model, factors: Array) -> Array:
    """Shaped (time, series, sample). The noise is additive in the log odds, so their gap obeys an ODE."""
    drift = dynamics(_with_rates_given(model).system()).drift
    odds, rates = (
        paths[names].to_dataarray().values.T.swapaxes(1, 2)
        for names in (["w", "q"], [f"{r}_now" for r in RATES])
    )
    gap = np.zeros_like(odds[0])
    found = []
    for x, rate, step in zip(odds, rates, np.append(np.diff(paths["time"]), 0)):
        found.append(_shares(x + gap) - _shares(x))
        gap = gap + step * (drift(0, x + gap, rate * factors[:, None]) - drift(0, x, rate))
    return np.array(found)


def differences(
    calibrated: Posterior, times: Array, rate: str, factor: float, start: float, samples: int, seed: int
) -> Array:
    """True shares under the change minus those without it, shaped (time, series, sample)."""
    grid = np.union1d(np.arange(start, times[-1], 2 * STEP), [start, *times[times > start]])
    model = _with_rates_reported(calibrated.model)
    paths = calibrated.predict(
        grid, observation_error=False, samples=samples, seed=seed, model=model, dt=STEP
    ).paths
    return _gaps(paths, model, np.where(np.array(RATES) == rate, factor, 1.0))[np.searchsorted(grid, times)]


def prior_width_left(calibrated: Posterior, name: str) -> float:
    """The posterior's 90% interval over the prior's, both in logs."""
    levels = [0.05, 0.95]
    after = np.ptp(np.log(calibrated.draws[name].quantile(levels).values))
    return float(after / np.ptp(np.log(PRIORS[name].ppf(levels))))
