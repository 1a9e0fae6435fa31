"""Write a compartmental model once; get every way of treating its uncertainty from that one declaration.

Names load on first use, so that `import epiuq` and `epiuq --help` are immediate.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from epiuq import errors as errors
    from epiuq.calibration.bayes import posterior as posterior
    from epiuq.calibration.regression import fit as fit
    from epiuq.calibration.sde import fit_sde as fit_sde
    from epiuq.checks import InputError as InputError
    from epiuq.checks import TrustWarning as TrustWarning
    from epiuq.model.core import Flow as Flow
    from epiuq.model.core import Model as Model
    from epiuq.model.files import load_model as load_model
    from epiuq.prevalence.backtest import backtest as backtest
    from epiuq.prevalence.forecast import forecast_prevalence as forecast_prevalence
    from epiuq.propagation.chaos.collocation import collocation as collocation
    from epiuq.propagation.chaos.galerkin import galerkin as galerkin
    from epiuq.propagation.chaos.symbolic import galerkin_system as galerkin_system
    from epiuq.propagation.deterministic import solve as solve
    from epiuq.propagation.equilibria import Equilibrium as Equilibrium
    from epiuq.propagation.equilibria import equilibria as equilibria
    from epiuq.propagation.monte_carlo import monte_carlo as monte_carlo
    from epiuq.propagation.reproduction import reproduction_number as reproduction_number
    from epiuq.propagation.wiener.kernels import whep_kernels as whep_kernels
    from epiuq.propagation.wiener.moments import whep as whep
    from epiuq.resources import bundled as bundled
    from epiuq.results.display import Display as Display
    from epiuq.results.forecast import Forecast as Forecast
    from epiuq.sliders import explore as explore
    from epiuq.tables.survey import read_survey as read_survey
    from epiuq.tables.survey import read_surveys as read_surveys
    from epiuq.tables.table import read_table as read_table

__version__ = "0.1.0"

_HOMES = {
    "posterior": "calibration.bayes",
    "fit": "calibration.regression",
    "fit_sde": "calibration.sde",
    "InputError": "checks",
    "TrustWarning": "checks",
    "Flow": "model.core",
    "Model": "model.core",
    "load_model": "model.files",
    "backtest": "prevalence.backtest",
    "forecast_prevalence": "prevalence.forecast",
    "collocation": "propagation.chaos.collocation",
    "galerkin": "propagation.chaos.galerkin",
    "galerkin_system": "propagation.chaos.symbolic",
    "solve": "propagation.deterministic",
    "Equilibrium": "propagation.equilibria",
    "equilibria": "propagation.equilibria",
    "monte_carlo": "propagation.monte_carlo",
    "reproduction_number": "propagation.reproduction",
    "whep_kernels": "propagation.wiener.kernels",
    "whep": "propagation.wiener.moments",
    "bundled": "resources",
    "Display": "results.display",
    "Forecast": "results.forecast",
    "explore": "sliders",
    "read_survey": "tables.survey",
    "read_surveys": "tables.survey",
    "read_table": "tables.table",
}
__all__ = [*_HOMES, "errors"]


def __getattr__(name: str) -> Any:
    if name == "errors":
        return importlib.import_module("epiuq.errors")
    if name not in _HOMES:
        raise AttributeError(f"module 'epiuq' has no attribute {name!r}")
    return getattr(importlib.import_module(f"epiuq.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
