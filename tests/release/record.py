"""What a program can rely on, as plain data. Run it on a release to record that release's promises.

It writes <version>.json, the release's NetCDF files into netcdf/, and its notebooks' code into notebooks/.
"""

import argparse
import inspect
import json
import warnings
from pathlib import Path

import epiuq as eq
import nbformat
import numpy as np
import pandas as pd
import xarray as xr
from epiuq import cli
from scipy import stats

FOLDER = Path(__file__).parent
SIS = {"S": "I - 2*S*I", "I": "2*S*I - I"}, {}, {"S": 0.9, "I": 0.1}


def arguments(function):
    return [
        {"name": p.name, "kind": p.kind.name, "default": None if p.default is p.empty else repr(p.default)}
        for p in inspect.signature(function).parameters.values()
    ]


def functions():
    public = {name: getattr(eq, name) for name in eq.__all__}
    public |= {f"errors.{name}": getattr(eq.errors, name) for name in eq.errors.__all__}
    plain = {name: value for name, value in public.items() if callable(value)}
    return {
        name: arguments(value) for name, value in plain.items() if not name.endswith(("Error", "Warning"))
    }


def results():
    """One of each kind of object that the public functions return."""
    model = eq.Model({"x": "a - k*x"}, {"a": 1, "k": 0.5, "s": 0.1}, {"x": 1}, noise={"W": {"x": "s"}})
    plain = model.without_noise()
    random = {"k": stats.uniform(0.4, 0.2)}
    data = pd.DataFrame({"x": [1.42, 1.6, 1.81, 1.85, 1.9, 1.97]}, np.arange(1.0, 7))
    survey = eq.read_survey(eq.bundled("data", "surveys", "spain_prevalence.csv"))
    fit = eq.fit(model, data, {"k": (0, 2)})
    likeliest = eq.fit(plain, data, {"k": (0, 2)}, errors=eq.errors.Normal(0.05))
    post = eq.posterior(plain, data, random, eq.errors.Normal(0.05), 500, seed=1)
    deaths = eq.Model.from_flows([eq.Flow("x", None, "k*x")], {"k": 0.5}, {"x": 20})
    alive = pd.DataFrame({"x": [12, 8]}, [1.0, 2.0])
    short = {"draws": 10, "seed": 1, "chains": 1, "thin": 1, "jumps": True, "dt": 1, "particles": 20}
    return {
        "Model": model,
        "Flow": eq.Flow("A", None, "A"),
        "Count": eq.Count("x", 7),
        "Table": eq.Table(data["x"]),
        "next_generation": eq.next_generation(eq.Model(*SIS), ["I"]),
        "Display": eq.Display(),
        "errors.Normal": eq.errors.Normal(1.0),
        "errors.LogNormal": eq.errors.LogNormal(1.0),
        "errors.Poisson": eq.errors.Poisson(),
        "errors.NegativeBinomial": eq.errors.NegativeBinomial(1.0),
        "errors.Binomial": eq.errors.Binomial(10),
        "equilibria": eq.equilibria(plain)[0],
        "monte_carlo": eq.monte_carlo(model, [1], samples=100, seed=1),
        "galerkin": eq.galerkin(plain, [1], random),
        "collocation": eq.collocation(plain, [1], random),
        "galerkin_system": eq.galerkin_system(plain, random, 1),
        "whep": eq.whep(model, [1]),
        "whep_kernels": eq.whep_kernels(model),
        "fit": fit,
        "fit.predict": fit.predict([1]),
        "fit_sde": eq.fit_sde(model, data, {"k": (0, 2)}),
        "fit with errors": likeliest,
        "fit with errors.predict": likeliest.predict([1]),
        "posterior": post,
        "posterior.predict": post.predict([1]),
        "posterior with jumps": eq.posterior(deaths, alive, random, eq.errors.Poisson(), **short),
        "forecast_prevalence": eq.forecast_prevalence(survey, [2030], seed=1, samples=100),
        "explore": eq.explore(plain, [0, 1], samples=16),
    }


def value_of(result, name):
    try:
        return getattr(result, name)
    except eq.InputError:  # it is refused by name, as the BIC of a jump posterior is
        return None


def attributes(result):
    """Each public attribute, with its arguments if it is a method. Those of other libraries' bases are theirs."""
    foreign = [base for base in type(result).__mro__ if not base.__module__.startswith("epiuq")]
    names = [n for n in dir(result) if not n.startswith("_") and not any(n in vars(b) for b in foreign)]
    values = {name: value_of(result, name) for name in names}
    return {name: arguments(value) if inspect.ismethod(value) else None for name, value in values.items()}


def flags():
    (commands,) = [a for a in cli._parser()._actions if isinstance(a, argparse._SubParsersAction)]
    return {
        name: {
            flag: {"values": action.nargs, "default": action.default, "required": action.required}
            for action in command._actions
            for flag in action.option_strings or [action.metavar]
        }
        for name, command in commands.choices.items()
    }


def contents(model):
    """Everything that a model file holds."""

    def written(table):
        return {name: str(value) for name, value in table.items()}

    display = model.display
    return {
        "name": model.name,
        "signed": list(model.signed),
        "parameters": dict(model.parameters),
        "equations": written(model.equations),
        "initial": written(model.initial),
        "definitions": written(model.definitions),
        "outputs": written(model.outputs),
        "noise": {motion: written(terms) for motion, terms in model.noise.items()},
        "flows": [[flow.source, flow.target, str(flow.rate)] for flow in model.flows],
        "display": [display.time_unit, display.start_year, display.percent, dict(display.labels)],
        "start_date": display.start_date,
        "counts": {name: [str(count.rate), count.over] for name, count in model.counts.items()},
        "counted flows": {
            name: [*count.flow, str(count.fraction)] for name, count in model.counts.items() if count.flow
        },
        "tables": {
            name: [table.interpolation, table.series.to_json()] for name, table in model.tables.items()
        },
        "solution": {name: value.item() for name, value in eq.solve(model, [3]).items()},
    }


def netcdf_layout(path):
    """Each group's attributes, the dimensions of each of its variables, and its labels."""
    with xr.open_datatree(path, engine="h5netcdf") as tree:
        return {
            group.path: dict.fromkeys(group.attrs, "attribute")
            | {name: list(variable.dims) for name, variable in group.variables.items()}
            | {
                f"{name} labels": own.values.tolist()
                for name, own in group.coords.items()
                if own.dtype.kind in "OU"
            }
            for group in tree.subtree
        }


def interface(netcdf_folder):
    with warnings.catch_warnings(action="ignore", category=eq.TrustWarning):
        made = results()
        kinds = {name: attributes(result) for name, result in made.items()}
        layouts = {}
        for name in ("monte_carlo", "posterior", "forecast_prevalence"):
            path = netcdf_folder / f"{eq.__version__}_{name}.nc"
            made[name].to_netcdf(path)
            layouts[name] = netcdf_layout(path)
    return {"functions": functions(), "results": kinds, "flags": flags(), "netcdf": layouts}


def notebook_code():
    """The code cells of each notebook. The first holds its parameters."""
    notebooks = {
        path.stem: nbformat.read(path, 4) for path in sorted(eq.bundled("notebooks").glob("*.ipynb"))
    }
    return {name: [c.source for c in own.cells if c.cell_type == "code"] for name, own in notebooks.items()}


if __name__ == "__main__":
    files = {path.name: contents(eq.load_model(path)) for path in sorted(FOLDER.glob("format_*/*.toml"))}
    sections = interface(FOLDER / "netcdf") | {"files": files}
    entries = (
        f'"{section}": {{\n' + ",\n".join(f' "{k}": {json.dumps(v)}' for k, v in table.items()) + "\n}"
        for section, table in sections.items()
    )
    (FOLDER / f"{eq.__version__}.json").write_text("{\n" + ",\n".join(entries) + "\n}\n")
    (FOLDER / "notebooks" / f"{eq.__version__}.json").write_text(json.dumps(notebook_code(), indent=1) + "\n")
