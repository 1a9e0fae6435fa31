"""Functions of a calibration's unknowns, such as R0 = β/γ."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from epiuq.checks import InputError, listed, quoted
from epiuq.engine import formula
from epiuq.model.algebra import TIME
from epiuq.model.core import Model, is_counted


def derived_quantities(model: Model, derived: Mapping[str, str], points: pd.DataFrame) -> pd.DataFrame:
    """Evaluate each expression at each row of `points`. A state's name stands for its initial value."""
    if not isinstance(derived, Mapping):
        raise InputError(
            f"derived must map names to expressions, such as {{'R0': 'beta/gamma'}}; got {quoted(derived)}"
        )
    taken = derived.keys() & set(points)
    if taken:
        raise InputError(f"{listed(taken)} in derived is already the name of an unknown")
    system = model.system(list(points))
    inputs = model.input_values({str(name): column.to_numpy() for name, column in points.items()})
    starts = formula(system.initial, (), system.inputs)(0.0, (), inputs)
    columns = {}
    for name, source in derived.items():
        expression = model.expression(source, f"the derived quantity {name}")
        if expression.has(TIME) or is_counted(model, source):
            raise InputError(
                f"{name} changes with time; add it to the model with with_outputs, and use predict"
            )
        (columns[name],) = formula((expression,), system.states, system.inputs)(0.0, starts, inputs)
        if not np.isfinite(columns[name]).all():
            raise InputError(
                f"the derived quantity {name} is infinite or undefined for some values of the unknowns"
            )
    return pd.DataFrame(columns, points.index)
