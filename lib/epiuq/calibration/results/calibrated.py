"""What every calibration offers."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from epiuq.checks import InputError, collect_warnings, listed, warn
from epiuq.model.core import Model, assigned_since, check_model
from epiuq.propagation.deterministic import settling_time
from epiuq.results.forecast import Forecast
from epiuq.results.shown import Shown


class Variant(NamedTuple):
    model: Model  # at the estimates, where the user has not set them
    estimated: list[str]


def _declared_value(model: Model, name: str) -> Any:
    return model.parameters[name] if name in model.parameters else model.initial.get(name)


class Calibrated(Shown):
    """The base of the results of `fit`, `fit_sde` and `posterior`."""

    model: Model
    data: pd.DataFrame
    estimates: pd.Series
    _declared: Model
    _added: tuple[str, ...] = ()  # the unknowns that only an error model has

    def _adopt(self, model: Model, data: pd.DataFrame, estimates: pd.Series) -> None:
        self._declared = model
        self.data = data
        self.estimates = estimates
        self.model = model.with_values(estimates)
        counts_days = model.display.time_unit in ("", "day", "days") and model.display.start_year is None
        if (origin := data.attrs.get("origin")) and counts_days:
            self.model.display = replace(model.display, time_unit="day", start_date=origin)

    def _variant(self, given: Model | None) -> Variant:
        """Give a what-if model the estimates of all the unknowns that its author has not set."""
        if given is None:
            return Variant(self.model, list(self.estimates.index))
        check_model(given)
        references = (self.model, self._declared)
        histories = (assigned_since(given, earlier) for earlier in references)
        assigned = next((names for names in histories if names is not None), set())
        # An unknown that only an error model uses need not be in the variant.
        absent = [name for name in self._added if name not in given.inputs]
        model = given.with_parameters(self.estimates[absent])
        if lacking := [name for name in self.estimates.index if name not in model.inputs]:
            raise InputError(
                f"model must be a variant of the one that was fitted, but it has no {listed(lacking)}"
            )

        def is_untouched(name: str) -> bool:
            earlier = [_declared_value(reference, name) for reference in references]
            return name not in assigned and _declared_value(model, name) in earlier

        estimated = list(filter(is_untouched, self.estimates.index))
        model = model.with_values(self.estimates[estimated])
        if self.model.display.start_date and not given.display.start_date:
            model.display = replace(given.display, time_unit="day", start_date=self.model.display.start_date)
        return Variant(model, estimated)

    def predict(self, times: ArrayLike) -> Forecast:
        """Forecast at the given times."""
        raise NotImplementedError

    def long_run(self, level: float = 0.95, **options: Any) -> pd.DataFrame:
        """Predict at a time by which the fitted model has settled.

        Parameters
        ----------
        level : float
            The probability between `lower` and `upper`.
        **options
            For `predict`.

        Returns
        -------
        pandas.DataFrame
            A row for each variable.

        Raises
        ------
        InputError
            If the solution never settles.
        """
        time = settling_time(self._variant(options.get("model")).model, float(self.data.index[-1]) or 1.0)
        table = self.predict([time], **options).to_dataframe(level).set_index("variable")
        return table.drop(columns="time")


def mape_without_each(names: Iterable[str], mape_without: Callable[[str], float]) -> pd.Series:
    found = {}
    for name in names:
        try:
            with collect_warnings():
                found[name] = mape_without(name)
        except InputError:
            found[name] = np.nan
            warn(f"the model cannot be solved or fitted with {name} = 0")
    return pd.Series(found, name="MAPE without it")
