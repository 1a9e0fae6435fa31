"""A model together with its data and error models: what every likelihood starts from."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

import pandas as pd
import sympy as sp

from epiuq.calibration.data import assumptions
from epiuq.calibration.data.observations import observations
from epiuq.calibration.likelihoods.families.base import ErrorModel, Errors
from epiuq.calibration.likelihoods.interface import Residuals
from epiuq.checks import Array, InputError, check_choice, listed, quoted
from epiuq.distributions import Distribution, as_priors
from epiuq.model.core import Model, check_model, check_not_assigned
from epiuq.model.parser import NAME
from epiuq.model.system import Expressions


def names_in_errors(errors: Any) -> set[str]:
    """Check the error models, and return the names that their scales use."""
    given = list(errors.values()) if isinstance(errors, Mapping) else [errors]
    if not all(isinstance(error, ErrorModel) for error in given):
        raise InputError(
            f"errors must map series to error models such as eq.errors.Normal(1.0), got {quoted(errors)}"
        )
    scales = [error.scale for error in given if isinstance(error.scale, str)]
    return set(NAME.findall(" ".join(scales)))


def error_scales(model: Model, errors: Mapping[str, ErrorModel], columns: Collection[str]) -> Expressions:
    """Parse each error's scale, which may use these columns of the data."""
    return tuple(
        model.expression(error.scale, f"the error of {name}", columns) for name, error in errors.items()
    )


def checked_priors(model: Model, priors: Any, errors: Errors) -> dict[str, Distribution]:
    """Check that each prior is for an input of the model, or for a name that an error's scale uses."""
    check_not_assigned(model, priors if isinstance(priors, Mapping) else ())
    return as_priors(priors, [*model.inputs, *sorted(names_in_errors(errors))])


def with_error_scales(model: Model, estimate: Any, errors: Errors) -> Model:
    """Add the unknowns that only the errors have. Their first guess is 1, or as near as their bounds allow."""
    names = estimate if isinstance(estimate, Mapping) else ()
    check_not_assigned(model, names)
    for name in names:
        check_choice(
            name, [*model.inputs, *sorted(names_in_errors(errors))], "parameter or state in estimate:"
        )
    return model.with_parameters({name: 1.0 for name in names if name not in model.inputs})


def by_series(errors: Errors, series: Sequence[str]) -> dict[str, ErrorModel]:
    """Give each series its own error model. A single one is for all the `series`, and a tuple names several."""
    named = {tuple(series): errors} if isinstance(errors, ErrorModel) else errors
    found: dict[str, ErrorModel] = {}
    for key, error in named.items():
        names = key if isinstance(key, tuple) else (key,)
        if twice := [name for name in names if name in found or names.count(name) > 1]:
            raise InputError(f"errors names {twice[0]} twice")
        found |= error.for_each(names)
    return found


def _error_models(model: Model, data: pd.DataFrame, errors: Any) -> dict[str, ErrorModel]:
    series = [name for name in data if name in model.variables]
    errors = by_series(errors, series)
    for name in errors:
        check_choice(name, series, "observed series in errors:")
    for name in series:
        if name not in errors:
            raise InputError(
                f"data has {name}, but errors does not; give it an error model or drop the column"
            )
        errors[name].check(data, name)
    return {name: errors[name] for name in series}


def _observation(name: str) -> sp.Symbol:
    return sp.Symbol(f"({name} as observed)")


def _is_observed(name: str) -> sp.Symbol:
    return sp.Symbol(f"({name} is observed)")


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
        observed = cls(model, data, _error_models(model, data, errors), added)
        observed._check_columns()
        observed._check_used(unknowns)
        return observed

    def _check_columns(self) -> None:
        for name, scale in zip(self.errors, self.scales):
            needed = [column for column in self.columns if scale.has(sp.Symbol(column))]
            if self.data.loc[self.data[name].notna(), needed].isna().any(axis=None):
                raise InputError(f"the error of {name} uses a column that is empty where {name} is observed")

    def _check_used(self, unknowns: Collection[str]) -> None:
        system = self.model.system(unknowns)
        used = sp.Tuple(*self.scales, *system.drift, *system.initial, *system.outputs, *system.noise_terms)
        unused = [
            name for name in unknowns if name in self.model.parameters and not used.has(sp.Symbol(name))
        ]
        if unused:
            raise InputError(f"{listed(unused)} is an unknown, but neither the model nor an error uses it")

    @property
    def series(self) -> pd.DataFrame:
        """The observed series."""
        return self.data[list(self.errors)]

    @property
    def columns(self) -> pd.DataFrame:
        """The data's other columns, which only an error model uses."""
        return self.data.drop(columns=list(self.errors))

    @property
    def count(self) -> int:
        """The number of observations."""
        return int(self.series.count().sum())

    @property
    def covariates(self) -> pd.DataFrame:
        """All the columns that `means` and `scales` may use, with the observations on which others are conditional."""
        covariates = self.columns.copy()
        for name in dict.fromkeys(name for error in self.errors.values() for name in error.given):
            covariates[str(_observation(name))] = self.data[name].fillna(0)
            covariates[str(_is_observed(name))] = self.data[name].notna().astype(float)
        return covariates

    def _conditionals(self) -> Iterator[tuple[sp.Expr, sp.Expr]]:
        expression = self.model.expression
        scales = error_scales(self.model, self.errors, list(self.columns))
        for (name, error), scale in zip(self.errors.items(), scales):
            observed = sum(map(_observation, error.given))
            modelled = sum(_is_observed(earlier) * expression(earlier) for earlier in error.given)
            yield error.conditional(expression(name), scale, observed, modelled)

    @property
    def means(self) -> Expressions:
        """The model's value for each series. With `scales`, this is all that a likelihood knows of a series."""
        return tuple(mean for mean, _ in self._conditionals())

    @property
    def scales(self) -> Expressions:
        """The scale of each series' error."""
        return tuple(scale for _, scale in self._conditionals())

    def as_table(self, values: Array) -> pd.DataFrame:
        """Lay out values[row, series] like the data."""
        return pd.DataFrame(values, self.data.index, list(self.errors))

    def check_residuals(self, residuals: Residuals) -> None:
        """Warn if the residuals at the best point contradict what the error models assume."""
        fitted = self.as_table(residuals.expected)
        standardised = assumptions.inexact(self.as_table(residuals.standardised), self.data, fitted)
        assumptions.warn_of_overlapping_windows(self.model, standardised)
        for shared in {repr(error) for error in self.errors.values() if not error.is_discrete}:
            alike = standardised[[name for name in standardised if repr(self.errors[name]) == shared]]
            assumptions.warn_of_unequal_variances(alike, "Give each series a scale of its own in errors.")
        if not self.model.noise:
            fresh_samples = [name for name, error in self.errors.items() if error.is_out_of_trials]
            assumptions.warn_of_running_totals(self.model, self.data, fitted.drop(columns=fresh_samples))

    def check_dispersion(self, residuals: Residuals, freedom: int) -> None:
        """Warn if the data scatter more than error models without a free variance allow."""
        if all(error.has_fixed_variance for error in self.errors.values()):
            assumptions.warn_of_overdispersion(self.as_table(residuals.standardised), freedom)
