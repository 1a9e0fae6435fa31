"""The difference that a change in one rate makes, while the other rates and the noise stay as they were.

This is not `a - b` of two predictions. The model's rates are formulas in its states, so in a what-if they would
move to balance the change. And each prediction draws its paths given the data, which takes over ten times as long
as following the gap from one baseline.
"""

import numpy as np
import xarray as xr
from scipy import special

from epiuq.calibration.results.posterior import Posterior
from epiuq.checks import Array
from epiuq.engine import compile_system
from epiuq.model.core import Model
from epiuq.survey.compartments import PRIORS

RATES = ("beta", "gamma", "rho", "epsilon")
STEP = 0.125  # years


def _with_rates_reported(model: Model) -> Model:
    outputs = {**model.outputs, **{f"{rate}_now": rate for rate in RATES}}
    parts = (model.equations, model.parameters, model.initial, model.definitions, outputs, model.noise)
    return Model(*parts, signed=model.signed)


def _with_rates_given(model: Model) -> Model:
    equations = {state: model.equations[state] for state in "wq"}
    prevalences = {name: model.expression(name) for name in ("Q", "normal")}
    return Model(equations, dict.fromkeys(RATES, 0), dict.fromkeys(equations, 0), prevalences)


def _prevalences(odds: Array) -> Array:
    excess, obese_part = special.expit(odds)
    return np.array([excess * (1 - obese_part), excess * obese_part])


def _by_time(paths: xr.Dataset) -> Array:
    return paths.to_dataarray().transpose("time", "variable", "sample").values


def _difference_paths(paths: xr.Dataset, model: Model, factors: Array) -> Array:
    """Integrate the difference that the factors make. The noise is additive in the log odds, so it cancels."""
    drift = compile_system(_with_rates_given(model).system()).drift
    odds = _by_time(paths[["w", "q"]])
    rates = _by_time(paths[[f"{rate}_now" for rate in RATES]])
    gap = np.zeros_like(odds[0])
    found = []
    for x, rate, step in zip(odds, rates, np.append(np.diff(paths["time"]), 0)):
        found.append(_prevalences(x + gap) - _prevalences(x))
        gap = gap + step * (drift(0, x + gap, rate * factors[:, None]) - drift(0, x, rate))
    return np.array(found)


class Baseline:
    """Paths with no change, from the year `start` on. They serve every scenario that begins then."""

    def __init__(self, calibrated: Posterior, times: Array, start: float, samples: int, seed: int) -> None:
        grid = np.union1d(np.arange(start, times[-1], 2 * STEP), [start, *times[times > start]])
        self.asked = np.searchsorted(grid, times)
        self.model = _with_rates_reported(calibrated.model)
        forecast = calibrated.predict(
            grid, observation_error=False, samples=samples, seed=seed, model=self.model, dt=STEP
        )
        self.design = forecast._design
        self.samples = samples
        self.numbers = forecast.sampled_inputs.index.to_numpy()
        self.paths = forecast.paths[["w", "q", *(f"{rate}_now" for rate in RATES)]]

    def differences(self, rate: str, factor: float) -> Array:
        """Return the true prevalences under a change minus those without it, shaped (time, series, sample)."""
        factors = np.array([factor if name == rate else 1.0 for name in RATES])
        return _difference_paths(self.paths, self.model, factors)[self.asked]


def prior_width_left(calibrated: Posterior, name: str) -> float:
    """Return the width of the posterior's 90% interval over the prior's, both in logarithms."""
    levels = [0.05, 0.95]
    after = np.ptp(np.log(calibrated.draws[name].quantile(levels).values))
    return float(after / np.ptp(np.log(PRIORS[name].ppf(levels))))
