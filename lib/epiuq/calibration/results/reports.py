"""From a model's paths to what would be reported of them."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd
import sympy as sp

from epiuq.calibration.likelihoods.families.base import ErrorModel
from epiuq.calibration.likelihoods.observed_model import error_scales
from epiuq.checks import Array
from epiuq.engine import formula
from epiuq.model.core import Model
from epiuq.model.derivatives import with_roots_cut_off
from epiuq.streams import Streams


@dataclass(frozen=True)
class Reports:
    """The error models of some variables, with the inputs of every path."""

    model: Model
    errors: Mapping[str, ErrorModel]
    points: pd.DataFrame  # a row for each path, and a column for each input that differs
    columns: pd.DataFrame  # of the data, by time, which the errors' scales may use

    @classmethod
    def of(
        cls, model: Model, errors: Mapping[str, ErrorModel], points: pd.DataFrame, columns: pd.DataFrame
    ) -> Self:
        """Keep the errors of the variables that the model has, and the columns that those use."""
        errors = {name: error for name, error in errors.items() if name in model.variables}
        scales = sp.Tuple(*error_scales(model, errors, list(columns)))
        return cls(model, errors, points, columns[[name for name in columns if scales.has(sp.Symbol(name))]])

    def columns_at(self, times: Array) -> pd.DataFrame:
        """Return the columns at other times. Each holds its value until its next one, and its first before that."""
        if self.columns.columns.empty:
            return pd.DataFrame(index=times)
        latest = self.columns.groupby(level=0).last().ffill().bfill().reindex(times, method="ffill")
        return latest.fillna(self.columns.bfill().iloc[0])

    def terms(
        self, values: Array, numbers: Array, columns: pd.DataFrame
    ) -> Iterator[tuple[int, ErrorModel, Array, Array]]:
        """Yield each reported variable's row, error model, true values and scales, for values[time, variable, path].

        `numbers` are those of the paths, and `columns` has a row for each time.
        """
        model = self.model
        system = model.system(list(self.points))
        scales = error_scales(model, self.errors, list(columns))
        expressions = tuple(with_roots_cut_off(scale, system.states) for scale in scales)
        # The columns vary with time as the states do, so they go in as further states.
        scales_at = formula(expressions, (*system.states, *map(sp.Symbol, columns)), system.inputs)
        by_time = columns.to_numpy(float).T[..., None]
        repeated = np.broadcast_to(by_time, (len(by_time), len(values), len(numbers)))
        states = np.concatenate([values.swapaxes(0, 1)[: len(system.states)], repeated])
        inputs = model.input_values(
            {str(name): column.to_numpy()[numbers] for name, column in self.points.items()}
        )
        times = columns.index.to_numpy(float)[:, None]
        for (name, error), scale in zip(self.errors.items(), scales_at(times, states, inputs)):
            row = model.variables.index(name)
            yield row, error, values[:, row], scale

    def drawn(self, values: Array, numbers: Array, columns: pd.DataFrame, streams: Streams) -> Array:
        """Return the values with a report in place of each reported variable.

        Each time has a random stream of its own, so a what-if has the same reports until it departs.
        """
        variables = self.model.variables
        reported = values.copy()
        terms = sorted(self.terms(values, numbers, columns), key=lambda term: len(term[1].given))
        for row, error, true, scale in terms:
            earlier = [variables.index(name) for name in error.given]
            with np.errstate(all="ignore"):
                true, scale = error.conditional(
                    true, scale, reported[:, earlier].sum(axis=1), values[:, earlier].sum(axis=1)
                )
            own = streams.branch("reports").branch(variables[row]).branch(numbers[0])
            for time in range(len(values)):
                reported[time, row] = error.observe(true[time], scale[time], own.generator(time))
        return reported
