"""Small epidemic models made from a list of features, and covering arrays in which every two features meet."""

import itertools
import re
import tempfile
from pathlib import Path
from typing import NamedTuple

import epiuq as eq
import libsbml
import numpy as np
import pandas as pd

# The first level of each factor is the plainest.
LEVELS = {
    "declared": ("flows", "equations", "SBML"),
    "count": (None, "count"),
    "table": (None, "step", "linear"),
    "season": (None, "season"),
    "switch": (None, "fixed time", "unknown time"),
    "limit": (None, "min", "threshold"),
    "vital": (None, "births and deaths"),
    "start": ("whole", "empty", "fractional"),
    "noise": (None, "additive", "on a rate", "demographic"),
    "error": ("Normal", "LogNormal", "Poisson", "NegativeBinomial", "Binomial"),
    "scale": ("number", "unknown", "state", "column"),
    "times": ("regular", "irregular", "repeated"),
}
# Pairs that cannot be written down at all.
IMPOSSIBLE = [
    {"equations", "demographic"},
    *({"SBML", level} for level in ("count", "step", "linear", "additive")),
    *({"Poisson", level} for level in ("unknown", "state", "column")),
]
VALUES = {"b": 0.9, "g": 0.4, "day": 1.7, "beds": 9.0, "power": 2.0}
STARTS = {"whole": (45, 12, 3), "empty": (48, 12, 0), "fractional": (44.7, 12.4, 2.6)}
TIMES = {"regular": [0.75, 1.5, 2.25, 3], "irregular": [0.35, 0.9, 1.8, 2.9], "repeated": [1, 1.6, 2.5, 2.5]}
TABLE = pd.Series([1.0, 1.4, 0.7], [0, 1.25, 2.25])
WINDOW = 0.25
SCALES = {"Normal": 4, "LogNormal": 0.4, "Poisson": 1, "NegativeBinomial": 8, "Binomial": 20}


class Case(NamedTuple):
    declared: str = "flows"
    count: str | None = None
    table: str | None = None
    season: str | None = None
    switch: str | None = None
    limit: str | None = None
    vital: str | None = None
    start: str = "whole"
    noise: str | None = None
    error: str = "Normal"
    scale: str = "number"
    times: str = "regular"

    def __str__(self):
        return ", ".join(level for level, plain in zip(self, Case()) if level != plain) or "plain"

    @property
    def observed(self):
        return "share" if self.error == "Binomial" else "cases" if self.count else "I"

    @property
    def errors(self):
        size = SCALES[self.error]
        scale = {"number": size, "unknown": "size", "state": f"{size}*(0.75 + S/100)", "column": "given"}
        family = getattr(eq.errors, self.error)
        return {self.observed: family() if self.error == "Poisson" else family(scale[self.scale])}

    def flows(self, values=None):
        """Return each flow's source, target and rate. `values` are written out in place of their names."""
        b, g, day, beds, power = (values[name] if values else name for name in VALUES)
        factors = [f"{b}*S*I/60"]
        factors += ["contacts"] if self.table else []
        factors += [f"(0.5 + cos(pi*t/2)^{power})"] if self.season else []
        factors += (
            [f"(0.5 if t >= {1.7 if self.switch == 'fixed time' else day} else 1)"] if self.switch else []
        )
        leaving = {None: "I", "min": f"min(I, {beds})", "threshold": "I*(1.5 if S < 33.5 else 1)"}[self.limit]
        flows = [("S", "I", "*".join(factors)), ("I", "R", f"{g}*{leaving}"), ("R", "S", "0.2*R")]
        return flows + ([(None, "S", "2"), ("S", None, "0.04*S")] if self.vital else [])

    def model(self, values=VALUES, *, written_out=False):
        flows = self.flows(values | {"b": "b", "g": "g"} if written_out else None)
        initial = dict(zip("SIR", STARTS[self.start]))
        outputs = {"share": "cases/(cases + 10)" if self.count else "I/(I + 50)"}
        options = {"outputs": outputs, "noise": {"W": {"I": 0.6}} if self.noise == "additive" else None}
        if self.table:
            options["tables"] = {"contacts": eq.Table(TABLE, self.table)}
        if self.count:
            of_flow = eq.Count.of_flow("S", "I", WINDOW)
            options["counts"] = {
                "cases": of_flow if self.declared == "flows" else eq.Count(flows[0][2], WINDOW)
            }
        if self.declared == "flows":
            model = eq.Model.from_flows([eq.Flow(*flow) for flow in flows], values, initial, **options)
        elif self.declared == "equations":
            model = eq.Model(
                {state: _net_rate(state, flows) for state in initial}, values, initial, **options
            )
        else:
            model = _through_sbml(flows, values, initial, outputs)
        if self.noise == "on a rate":
            return model.perturb("g", 0.1)
        return model.with_demographic_noise() if self.noise == "demographic" else model


def _net_rate(state, flows):
    gains = "".join(f" + {rate}" for _, target, rate in flows if target == state)
    return gains + "".join(f" - {rate}" for source, _, rate in flows if source == state)


def _as_mathml(text):
    text = re.sub(r"\(([\d.]+) if (.*?) else (\S+?)\)", r"piecewise(\1, \2, \3)", text)
    return libsbml.parseL3Formula(re.sub(r"\bt\b", "time", text))


def _through_sbml(flows, values, initial, outputs):
    document = libsbml.SBMLDocument(3, 2)
    sbml = document.createModel()

    def add(create, **attributes):
        element = create()
        for name, value in attributes.items():
            getattr(element, f"set{name}")(value)
        return element

    add(sbml.createCompartment, Id="town", Size=1, Constant=True)
    for name, value in initial.items():
        kind = {"HasOnlySubstanceUnits": True, "BoundaryCondition": False, "Constant": False}
        add(sbml.createSpecies, Id=name, Compartment="town", InitialAmount=value, **kind)
    for name, value in values.items():
        add(sbml.createParameter, Id=name, Value=value, Constant=True)
    for name, formula in outputs.items():
        add(sbml.createParameter, Id=name, Constant=False)
        add(sbml.createAssignmentRule, Variable=name, Math=_as_mathml(formula))
    for number, (source, target, rate) in enumerate(flows):
        reaction = add(sbml.createReaction, Id=f"reaction{number}", Reversible=False)
        for species, create in ((source, reaction.createReactant), (target, reaction.createProduct)):
            if species:
                add(create, Species=species, Stoichiometry=1, Constant=True)
        add(reaction.createKineticLaw, Math=_as_mathml(rate))
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "model.xml")
        path.write_text(libsbml.writeSBMLToString(document), encoding="utf-8")
        return eq.load_model(path)


def pairs_in(levels):
    return set(itertools.combinations(enumerate(levels), 2))


def is_possible(case):
    return not any(pair <= set(case) for pair in IMPOSSIBLE)


def covering_array(levels):
    """Return few cases that hold every possible pair of levels, each picked greedily from a random pool."""
    rng = np.random.default_rng(0)
    columns = [[options[i] for i in rng.integers(len(options), size=1200)] for options in levels.values()]
    pool = {case: pairs_in(case) for case in map(Case._make, zip(*columns)) if is_possible(case)}
    wanted = set().union(*pool.values())
    cases = []
    while wanted:
        cases.append(max(pool, key=lambda case: len(pool[case] & wanted)))
        wanted -= pool[cases[-1]]
    return cases
