"""What every calibration offers."""

from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from epiuq.calibration.results.what_if import Variant, variant_of
from epiuq.checks import InputError, check_choice, collect_warnings, warn
from epiuq.model.core import Model
from epiuq.model.display import Display
from epiuq.propagation.deterministic import settling_time
from epiuq.results.forecast import Forecast
from epiuq.results.shown import Shown


def _with_calendar(display: Display, data: pd.DataFrame) -> Display:
    """Let a model that counts days take its calendar from the data."""
    origin = data.attrs.get("origin")
    if not origin or display.time_unit not in ("", "day", "days") or display.start_year is not None:
        return display
    if display.start_date and pd.Timestamp(display.start_date) != pd.Timestamp(origin):
        warn(
            f"the model's start_date is {display.start_date}, but t = 0 of the data is {origin}, "
            f"which dates the results"
        )
    return replace(display, time_unit="day", start_date=origin)


class Calibrated(Shown):
    """The base of the results of `fit`, `fit_sde` and `posterior`."""

    def __init__(
        self, model: Model, data: pd.DataFrame, estimates: pd.Series, added: Collection[str] = ()
    ) -> None:
        """Hold the declared model and its estimates. `added` has the unknowns that only an error model uses."""
        self._declared = model
        self._added = tuple(added)
        self.data = data
        self.estimates = estimates
        self.model = model.with_values(estimates)
        self.model.display = _with_calendar(model.display, data)

    def _variant(self, model: Model | None, fixed: Mapping[str, float] | None) -> Variant:
        return variant_of(self._declared, self.model, self.estimates, self._added, model, fixed)

    def input_names(self, known: Collection[str]) -> tuple[str, ...]:
        """Return the unknowns that `random=` takes: all but those of an error model that are not `known`."""
        return tuple(name for name in self.estimates.index if name in known or name not in self._added)

    def joint_distribution(self, names: Sequence[str]) -> Any:
        """Return what `random=` draws some of the unknowns from."""
        raise InputError(
            "this result has no joint distribution of its unknowns to draw from; pass the result of posterior, "
            "or of fit with errors=, or give each name a distribution"
        )

    def _check_unknowns(self, names: Sequence[str]) -> None:
        for name in names:
            check_choice(name, self.estimates.index, "estimated parameter")

    def _settling_time(self, variant: Variant) -> float:
        return settling_time(variant.model, float(self.data.index[-1]) or 1.0)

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
        with collect_warnings():  # the prediction repeats them
            variant = self._variant(options.get("model"), options.get("fixed"))
        time = self._settling_time(variant)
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
