"""How the paths of a sampled forecast were drawn, and whether two such forecasts are paired.

Two runs are paired if path i of one has the same luck as path i of the other, which is the method of common
random numbers. Their difference then shows the effect of a change, and not that of two unrelated draws.
"""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from epiuq.checks import Array, InputError, listed, warn
from epiuq.distributions import Distribution
from epiuq.results.labels import free_name

_HOW_TO_PAIR = "To pair them, give both the same seed, samples and sampling"


class Noise(NamedTuple):
    """What decides the chance events along the paths. Two runs have the same ones if all of this is the same."""

    seed: Hashable
    source: Hashable  # which noise it is, and how its random numbers are dealt out to the paths
    steps: Hashable = None
    dt: float | None = None
    is_dt_given: bool = False


@dataclass(frozen=True)
class Design:
    """The random inputs of all paths, those that failed included, and the sources of any further chance."""

    inputs: pd.DataFrame = field(default_factory=pd.DataFrame)  # by the paths' numbers
    marginals: Mapping[str, Distribution] = field(default_factory=dict)  # of the inputs that have their own
    tabled: tuple[str, ...] = ()  # inputs from a table, whose rows several paths may share
    copies: tuple[str, ...] = ()  # a second run's values of an input, which follow from the first run's
    is_fitted: bool = False  # the inputs are a calibration's unknowns, and neighbouring draws may be alike
    sobol_axes: tuple[str, ...] = ()
    replicate_ends: tuple[int, ...] = ()  # where each of the separately randomised designs ends
    noise: Noise | None = None
    reported: tuple[str, ...] = ()  # the variables that have observation errors
    reports_seed: int | None = None
    effective_samples: float = np.inf


def _are_in_the_same_order(first: Array, second: Array) -> bool:
    """Tell whether two sets of draws rise together, as the same quantiles of two distributions do."""
    return bool((np.diff(second[np.lexsort((second, first))]) >= 0).all())


def _check_inputs(first: Design, second: Design) -> None:
    if first.sobol_axes and second.sobol_axes and first.sobol_axes != second.sobol_axes:
        raise InputError(
            "these runs are not paired: Sobol points are one design in all the inputs, and the two have different "
            "inputs, or another order of them. To pair them, give both sampling='lhs' and the same seed and samples"
        )
    is_fitted = first.is_fitted or second.is_fitted
    are_paired = np.array_equal if is_fitted else _are_in_the_same_order
    unpaired = [
        name
        for name in first.inputs.columns.intersection(second.inputs.columns)
        if not are_paired(first.inputs[name].to_numpy(), second.inputs[name].to_numpy())
    ]
    if unpaired:
        remedy = "To pair them, predict both from one fit or posterior, with the same seed and samples"
        raise InputError(
            f"these runs are not paired: their draws of {listed(unpaired)} differ. "
            f"{remedy if is_fitted else _HOW_TO_PAIR}"
        )


def _check_noise(first: Noise, second: Noise) -> None:
    if first.seed != second.seed:
        raise InputError(
            f"these runs are not paired: their noise differs. {_HOW_TO_PAIR}. Forecasts of surveys are paired "
            f"only within one forecast_panel"
        )
    if first.source != second.source:
        warn(
            "the two runs do not share their noise: it is of different kinds, or only one of them follows some of "
            "the data. The mean difference is right, but its spread includes the noise of both"
        )
    elif first.steps != second.steps:
        if first.is_dt_given and second.is_dt_given:
            raise InputError(
                f"these runs are not paired: steps of {first.dt:g} and of {second.dt:g} meet different noise. "
                f"To pair them, give both the same dt"
            )
        warn(
            f"the two runs do not share their noise, since they took steps of {first.dt:g} and of {second.dt:g}. The "
            f"mean difference is right, but its spread includes the noise of both. Give both runs the same dt"
        )


def paired(first: Design, second: Design) -> Design:
    """Return the design of a difference, with the inputs of both runs. Refuse runs that are not paired."""
    _check_inputs(first, second)
    if first.noise and second.noise:
        _check_noise(first.noise, second.noise)
    if first.reported and second.reported and first.reports_seed != second.reports_seed:
        raise InputError(f"these runs are not paired: their observation errors differ. {_HOW_TO_PAIR}")
    columns = dict(first.inputs.items())
    copies = [*first.copies, *second.copies]
    for name, values in second.inputs.items():
        if name not in columns:
            columns[name] = values
        elif not values.equals(columns[name]):
            copies.append(free_name(str(name), [*map(str, columns), *second.inputs]))
            columns[copies[-1]] = values
    only_in_second = {name: own for name, own in second.marginals.items() if name not in first.inputs}
    return replace(
        first,
        inputs=pd.DataFrame(columns),
        marginals={**first.marginals, **only_in_second},
        tabled=tuple(dict.fromkeys(first.tabled + second.tabled)),
        copies=tuple(copies),
        is_fitted=first.is_fitted or second.is_fitted,
        sobol_axes=first.sobol_axes or second.sobol_axes,
        replicate_ends=first.replicate_ends or second.replicate_ends,
        noise=first.noise or second.noise,
        reported=tuple(dict.fromkeys(first.reported + second.reported)),
        reports_seed=first.reports_seed if first.reported else second.reports_seed,
        effective_samples=min(first.effective_samples, second.effective_samples),
    )
