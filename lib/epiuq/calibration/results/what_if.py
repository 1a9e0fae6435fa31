"""A what-if: which unknowns keep their estimates in a variant of the fitted model."""

from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import pandas as pd

from epiuq.checks import InputError, listed, quoted, warn
from epiuq.model.core import Model, assigned_since, check_model, lineage_of


class Variant(NamedTuple):
    model: Model  # at the estimates, where the user has not set them
    estimated: list[str]


def _value_in(model: Model, name: str) -> Any:
    if name in model.parameters:
        return model.parameters[name]
    start = model.initial.get(name)
    return float(start) if start is not None and start.is_number else start


def _is_alike(first: Model, second: Model) -> bool:
    names = {*first.inputs, *second.inputs}
    return first.system() == second.system() and all(
        _value_in(first, n) == _value_in(second, n) for n in names
    )


def _warn_if_ambiguous(given: Model, declared: Model, fitted: Model, estimated: Collection[str]) -> None:
    """Warn if a model that was not derived from the declared one may have meant the values that are replaced.

    That is likely if it changes nothing else, if its other unknowns are at their estimates, or if it is a file
    with changes of its own, since a file does not say which values were set on purpose.
    """
    lineage = lineage_of(given)
    root = lineage_of(declared).root
    present = [name for name in estimated if name in given.inputs]
    replaced = [name for name in present if _value_in(given, name) != _value_in(fitted, name)]
    if lineage.root is root or not replaced:
        return
    is_a_changed_file = lineage.is_from_a_file and not _is_alike(lineage.root, root)
    if _is_alike(given, declared) or len(replaced) < len(present) or is_a_changed_file:
        values = {name: _value_in(given, name) for name in replaced}
        warn(
            f"model has the value of {listed(replaced)} from before the fit, so that is taken as not set, and the "
            f"estimate is used. To hold the value, pass fixed={values}. To keep the estimate without this "
            f"warning, derive the what-if from the result's own .model"
        )


def variant_of(
    declared: Model,
    fitted: Model,
    estimates: pd.Series,
    added: Collection[str],
    given: Model | None,
    fixed: Mapping[str, float] | None,
) -> Variant:
    """Give a what-if the `fixed` values, and the estimates of all the unknowns that its author has not set.

    `added` has the unknowns that only an error model uses, which the what-if need not have.
    """
    fixed = {} if fixed is None else fixed
    if not isinstance(fixed, Mapping):
        raise InputError(f"fixed must map names to values, such as {{'beta': 0.2}}; got {quoted(fixed)}")
    estimated = [name for name in estimates.index if name not in fixed]
    if given is None:
        return Variant(fitted.with_values(fixed), estimated)
    check_model(given)
    references = (fitted, declared)
    histories = (assigned_since(given, earlier) for earlier in references)
    assigned = next((names for names in histories if names is not None), set())
    model = given.with_parameters(estimates[[name for name in added if name not in given.inputs]])
    lacking = [name for name in estimates.index if name not in model.inputs]
    if lacking:
        raise InputError(
            f"model must be a variant of the one that was fitted, but it has no {listed(lacking)}"
        )

    def is_untouched(name: str) -> bool:
        earlier = [_value_in(reference, name) for reference in references]
        return name not in assigned and _value_in(model, name) in earlier

    estimated = list(filter(is_untouched, estimated))
    _warn_if_ambiguous(given, declared, fitted, estimated)
    model = model.with_values(estimates[estimated]).with_values(fixed)
    if fitted.display.start_date and not given.display.start_date:
        model.display = replace(given.display, time_unit="day", start_date=fitted.display.start_date)
    return Variant(model, estimated)
