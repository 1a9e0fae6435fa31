"""A model together with its data and error models: what every method that uses the likelihood starts from."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd
import sympy as sp

from epiuq.calibration.data import assumptions
from epiuq.calibration.data.observations import observations
from epiuq.calibration.likelihoods.compiled import Likelihood, Pointwise, error_scales
from epiuq.checks import Array, InputError, as_number, check_choice, listed, quoted, warn
from epiuq.error_models import Binomial, CountErrors, ErrorModel, Errors
from epiuq.model.core import Model, check_model
from epiuq.model.parser import NAME

_FEW = 10  # counts below this are far from normal


def names_in_errors(errors: Any) -> set[str]:
    """Check the error models, and return the names that their scales use."""
    given = list(errors.values()) if isinstance(errors, Mapping) else [errors]
    if not all(isinstance(error, ErrorModel) for error in given):
        raise InputError(
            f"errors must map series to error models such as eq.errors.Normal(1.0), got {quoted(errors)}"
        )
    scales = [error.scale for error in given if isinstance(error.scale, str)]
    return set(NAME.findall(" ".join(scales)))


def _check_trials(data: pd.DataFrame, name: str, trials: float | str) -> None:
    if isinstance(trials, str) and trials not in data:
        return  # an expression, which is checked where it is parsed
    rows = pd.DataFrame(
        {"positive": data[name], "tested": data[trials] if isinstance(trials, str) else trials}
    )
    for time, positive, tested in rows.dropna().itertuples():
        if positive > tested or tested % 1:
            raise InputError(
                f"{name} is {positive:g} out of {tested:g} trials at time {time:g}; Binomial needs a whole number "
                f"of trials, and no more successes than that"
            )


def _error_models(model: Model, data: pd.DataFrame, errors: Any) -> dict[str, ErrorModel]:
    series = [name for name in data if name in model.variables]
    errors = dict.fromkeys(series, errors) if isinstance(errors, ErrorModel) else errors
    for name in errors:
        check_choice(name, series, "observed series in errors:")
    for name in series:
        if name not in errors:
            raise InputError(
                f"data has {name}, but errors does not; give it an error model or drop the column"
            )
        values = data[name].dropna()
        if not (fine := errors[name].allows(values.to_numpy())).all():
            raise InputError(
                f"{errors[name]!r} needs {errors[name].needs}, but {name} is "
                f"{values[~fine].iloc[0]:g} at time {values.index[~fine][0]:g}"
            )
        if isinstance(errors[name], Binomial):
            _check_trials(data, name, errors[name].scale)
    return {name: errors[name] for name in series}


def _initial_sd(model: Model, given: Mapping[str, float]) -> tuple[float, ...]:
    if given and not model.noise:
        raise InputError("initial_sd needs a model with noise; without it, give the state a prior")
    for state, value in given.items():
        check_choice(state, model.states, "state in initial_sd:")
        as_number(value, f"initial_sd of {state}", positive=True)
    return tuple(float(given.get(state, 0)) for state in model.states) if given else ()


@dataclass(frozen=True)
class ObservedModel:
    """Checked input. `added` has the unknowns that only an error model uses, which are now parameters too."""

    model: Model
    data: pd.DataFrame
    errors: dict[str, ErrorModel]
    added: tuple[str, ...]

    @classmethod
    def of(cls, model: Model, data: Any, errors: Errors, unknowns: Collection[str]) -> Self:
        """Check that the data suit the error models, and that something uses each of the unknowns."""
        check_model(model)
        in_errors = names_in_errors(errors)
        added = tuple(name for name in unknowns if name not in model.inputs)
        model = model.with_parameters(dict.fromkeys(added, 1.0))
        data = observations(model, data, sorted(in_errors - {*model.inputs, *model.variables}))
        checked = _error_models(model, data, errors)
        system = model.system(unknowns)
        scales = error_scales(model, data, checked)
        used = sp.Tuple(*scales, *system.drift, *system.initial, *system.outputs, *system.noise_terms)
        if unused := [
            name for name in unknowns if name in model.parameters and not used.has(sp.Symbol(name))
        ]:
            raise InputError(f"{listed(unused)} is an unknown, but neither the model nor an error uses it")
        return cls(model, data, checked, added)

    @property
    def observed(self) -> pd.DataFrame:
        """The data's series, without the columns that only an error model uses."""
        return self.data[list(self.errors)]

    def likelihood(
        self, unknowns: Mapping[str, float], initial_sd: Mapping[str, float] | None = None
    ) -> Likelihood:
        """Set up the likelihood, given a typical value for each unknown."""
        for name, error in self.errors.items():
            if self.model.noise and isinstance(error, CountErrors) and self.data[name].min() < _FEW:
                warn(
                    f"with noise in the model, counts are treated as normal, which is rough for {name} below "
                    f"{_FEW}. For small counts, declare the model by its flows and pass jumps=True."
                )
        deviations = _initial_sd(self.model, initial_sd or {})
        return Likelihood.of(self.model, self.data, self.errors, unknowns, deviations)

    def as_table(self, values: Array) -> pd.DataFrame:
        """Lay out values[row, series] like the data."""
        return pd.DataFrame(values, self.data.index, list(self.errors))

    def expected(self, terms: Pointwise) -> pd.DataFrame:
        """Return the expected observations at one point. For a binomial they are n times the probability."""
        is_binomial = [isinstance(error, Binomial) for error in self.errors.values()]
        return self.as_table(terms.predicted[0] * np.where(is_binomial, terms.scale[0], 1))

    def check_residuals(self, terms: Pointwise) -> None:
        """Warn if the residuals at the best point contradict what the error models assume."""
        fitted = self.expected(terms)
        standardised = assumptions.inexact(self.as_table(terms.standardised[0]), self.data, fitted)
        assumptions.warn_of_overlapping_windows(self.model, standardised)
        for error in {repr(error) for error in self.errors.values() if not isinstance(error, CountErrors)}:
            alike = standardised[[name for name in standardised if repr(self.errors[name]) == error]]
            assumptions.warn_of_unequal_variances(alike, "Give each series a scale of its own in errors.")
        if not self.model.noise:
            independent_samples = [name for name, error in self.errors.items() if isinstance(error, Binomial)]
            assumptions.warn_of_running_totals(
                self.model, self.data, fitted.drop(columns=independent_samples)
            )
