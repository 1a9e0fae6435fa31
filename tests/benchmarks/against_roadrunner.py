"""Solve SBML files with epiuq and with libroadrunner. By default, those that come with libroadrunner."""

import sys
from collections import Counter
from pathlib import Path

import epiuq as eq
import libsbml
import numpy as np
import roadrunner
from epiuq.checks import collect_warnings

TIMES = np.linspace(0, 5, 11)
TOLERANCE = 1e-5  # of each species' largest value


def selections(path):
    """libroadrunner's name for each species, in the unit of SBML's own formulas."""
    document = libsbml.readSBMLFromFile(str(path))
    model = document.getModel()
    names = {}
    for species in model.getListOfSpecies():
        is_point = model.getCompartment(species.getCompartment()).getSpatialDimensionsAsDouble() == 0
        is_amount = species.getHasOnlySubstanceUnits() or is_point
        names[species.getId()] = species.getId() if is_amount else f"[{species.getId()}]"
    return names | {
        rule.getVariable(): rule.getVariable()
        for rule in model.getListOfRules()
        if rule.getVariable() not in names
    }


def verdict(path):
    try:
        with collect_warnings():
            ours = eq.solve(eq.load_model(path), TIMES)
    except eq.InputError as error:
        return "refused", str(error).removeprefix(f"{path.name}: ")
    names = {name: theirs for name, theirs in selections(path).items() if name in ours}
    try:
        runner = roadrunner.RoadRunner(str(path))
        runner.integrator.relative_tolerance = 1e-11
        runner.integrator.absolute_tolerance = 1e-18
        theirs = np.array(runner.simulate(times=TIMES, selections=["time", *names.values()]))[:, 1:]
    except RuntimeError as error:
        return "libroadrunner fails", str(error)
    for name, expected in zip(names, theirs.T):
        if not np.allclose(
            ours[name], expected, 0, TOLERANCE * np.nanmax(np.abs(expected)) + 1e-12, equal_nan=True
        ):
            return "DIFFERS", f"{name}: {ours[name].values[-1]:.6g} against {expected[-1]:.6g}"
    return "agrees", ""


if __name__ == "__main__":
    roadrunner.Logger.disableLogging()
    paths = list(map(Path, sys.argv[1:])) or sorted(Path(roadrunner.__file__).parent.rglob("*.xml"))
    verdicts = Counter()
    for path in paths:
        kind, detail = verdict(path)
        verdicts[kind] += 1
        if detail:
            print(f"{path.name}: {kind}: {detail[:120]}", flush=True)
    print(dict(verdicts))
    sys.exit(verdicts["DIFFERS"] > 0)
