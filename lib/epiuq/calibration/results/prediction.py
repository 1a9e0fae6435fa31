"""Forecasts of reports, from paths whose unknowns are drawn and whose past is conditioned on the data."""

import functools
from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from epiuq.calibration.likelihoods.interface import Conditioning, Likelihood, Smoother
from epiuq.calibration.results.departure import departure
from epiuq.calibration.results.reports import Reports
from epiuq.calibration.results.what_if import Variant
from epiuq.checks import Array, InputError, as_count, as_times, check_memory
from epiuq.distributions import Distribution
from epiuq.engine import History
from epiuq.model.core import Model
from epiuq.propagation.design import Design
from epiuq.propagation.experiment import ListedInputs, Outcome, run_experiment
from epiuq.propagation.sampled import SampledForecast
from epiuq.propagation.simulators import Stepping
from epiuq.propagation.tally import Tally
from epiuq.streams import Streams


def check_prediction(model: Model, times: ArrayLike, samples: int) -> tuple[Array, int]:
    """Check the arguments that all sampled predictions take, and that the paths fit in memory."""
    times = as_times(times)
    samples = as_count(samples, "samples", 2)
    check_memory(
        32 * samples * len(times) * len(model.variables), "this prediction", "ask for fewer times or samples"
    )
    return times, samples


class Evidence(NamedTuple):
    """A fitted model, and the likelihood through which its data bear on its paths."""

    model: Model
    likelihood: Likelihood
    end: float  # the time of the last observation


def _history(
    smoother: Smoother, points: Array, numbers: Array, inputs: Array, rng: np.random.Generator
) -> History:
    return smoother(points[numbers], inputs, rng)


def simulated(
    variant: Variant,
    points: pd.DataFrame,
    times: Array,
    stepping: Stepping,
    streams: Streams,
    evidence: Evidence | None = None,
    priors: Mapping[str, Distribution] | None = None,
) -> Outcome:
    """Simulate a path for each row of `points`. Random paths follow the data until the variant departs.

    The points are a calibration's draws, unless they come from `priors`.
    """
    model, estimated = variant
    draw_history = None
    followed = -np.inf  # the time up to which the paths follow the data
    if evidence and isinstance(evidence.likelihood, Conditioning):
        if model.states != evidence.model.states:
            raise InputError(
                "with noise or jumps, model must have the same states as the one that was fitted"
            )
        until = departure(evidence.model, model, points, estimated, evidence.end or 1.0, stepping.jumps)
        smoother = evidence.likelihood.smoother(model, estimated, times, until)
        if smoother and (model.noise or stepping.jumps):
            draw_history = functools.partial(_history, smoother, points.to_numpy())
            followed = min(until, evidence.end)
    design = fitted_design(points[estimated]) if priors is None else Design(marginals=priors)
    inputs = ListedInputs(tuple(estimated), points[estimated].to_numpy().T, design)
    outcome = run_experiment(model, times, inputs, stepping, len(points), streams, draw_history=draw_history)
    if noise := outcome.design.noise:
        noise = noise._replace(source=(noise.source, followed))
    return outcome._replace(design=replace(outcome.design, noise=noise))


def fitted_design(points: pd.DataFrame) -> Design:
    """Describe paths that each have one of a calibration's draws."""
    return Design(points.reset_index(drop=True), tabled=tuple(points), is_fitted=True)


class ReportForecast(SampledForecast):
    """A `SampledForecast` in which the observed series are reports, drawn from their error models."""

    def __init__(
        self,
        method: str,
        times: Array,
        truth: Outcome,
        reports: Reports,
        streams: Streams,
        effective_samples: float = np.inf,
    ) -> None:
        model = reports.model
        self._reports = reports
        self._streams = streams
        # It is kept only if `score` may have to report it again, with other columns.
        self._truth = None if reports.columns.columns.empty else truth.tally
        tally = truth.tally
        if reports.errors:
            tally = self._reported(truth.tally, slice(None), reports.columns_at(times))
        super().__init__(
            method,
            times,
            model.variables,
            tally,
            model.display,
            dt=truth.dt,
            effective_samples=effective_samples,
            out_of_trials=[name for name, error in reports.errors.items() if error.is_out_of_trials],
            design=replace(truth.design, reported=tuple(reports.errors), reports_seed=streams.entropy),
        )

    def _reported(self, truth: Tally, rows: Array | slice, columns: pd.DataFrame) -> Tally:
        """Draw the reports at some rows of the times. A report may be negative where the true value is not."""
        reports = self._reports
        tally = Tally(np.where(np.isin(reports.model.states, list(reports.errors)), -np.inf, truth.floors))
        tally.failed = truth.failed
        tally.fault = truth.fault
        for values, numbers in zip(truth.batches, truth.numbers):
            tally.add(reports.drawn(values[rows], numbers, columns, self._streams), numbers)
        return tally

    def _scored(self, data: pd.DataFrame, rows: Array, q: Array) -> tuple[pd.DataFrame, Array]:
        """Let each row of the data have its own columns, such as its number of trials."""
        stated = [name for name in self._reports.columns if name in data]
        if self._truth is None or not stated:
            return super()._scored(data, rows, q)
        columns = self._reports.columns_at(self.times).iloc[rows].copy()
        given = data[stated].to_numpy(float)
        columns[stated] = np.where(np.isnan(given), columns[stated], given)
        return data.drop(columns=stated), self._reported(self._truth, rows, columns).quantiles(q).values
