"""Models with many states neither overflow a small stack nor lose accuracy."""

import subprocess
import sys

import epiuq as eq
import numpy as np
import pytest
from epiuq.engine.codegen import machine
from epiuq.engine.ode import system
from scipy import stats

AGE_GROUPS = """
import threading, numpy as np, epiuq as eq
from scipy import stats
threading.stack_size(512 * 1024)
groups = range({groups})
flows, initial = [], {{}}
for i in groups:
    force = " + ".join(f"{{1 / (1 + abs(i - j)):.3f}}*I{{j}}" for j in groups)
    flows += [eq.Flow(f"S{{i}}", f"E{{i}}", f"beta*S{{i}}*({{force}})"), eq.Flow(f"E{{i}}", f"I{{i}}", f"1e4*E{{i}}")]
    flows += [eq.Flow(f"I{{i}}", f"R{{i}}", f"0.2*I{{i}}")]
    initial |= {{f"S{{i}}": 1, f"E{{i}}": 0, f"I{{i}}": 1e-3, f"R{{i}}": 0}}
model = eq.Model.from_flows(flows, {{"beta": 0.1}}, initial)
exact = eq.solve(model, [10, 20])[["I0"]].to_dataframe()
"""


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    ("groups", "work"),
    [
        (
            32,
            'eq.monte_carlo(model, [20], {"beta": stats.norm(0.1, 1e-6)}, 16, seed=1)'
            '.mean["I0"].item() / exact["I0"][20]',
        ),
        (
            20,
            '10 * eq.posterior(model, exact, {"beta": stats.norm(0.1, 0.002)}, eq.errors.LogNormal(0.01), 10, 1, '
            'chains=1, thin=1, sampler="nuts").estimates["beta"]',
        ),
    ],
    ids=["monte_carlo", "nuts"],
)
def test_a_stiff_model_with_many_groups_fits_a_small_stack(groups, work):
    script = AGE_GROUPS.format(groups=groups) + f"print({work})"
    assert float(subprocess.check_output([sys.executable, "-c", script])) == pytest.approx(1, rel=0.01)


@pytest.mark.parametrize("intensity", [0, 0.01])
def test_cutting_a_program_into_segments_changes_no_result(intensity, monkeypatch):
    def run(name):
        equations = {"x": f"-{name}*x*y + exp(-t)", "y": f"{name}*x*y - max(y, 0.1)/2"}
        model = eq.Model(equations, {name: 1}, {"x": 1, "y": 1}, signed=["y"])
        model = model.perturb(name, intensity) if intensity else model
        forecast = eq.monte_carlo(model, [1, 2], {name: stats.uniform(1, 1)}, 70, seed=1, sampling="sobol")
        return forecast.paths.to_dataarray().values

    whole = run("whole")
    monkeypatch.setattr(machine, "_LONGEST_WHOLE", 0)
    monkeypatch.setattr(machine, "_SEGMENT", 7)
    assert run("segmented") == pytest.approx(whole, rel=1e-9)


def patches(count, seasonal="1", **options):
    flows = []
    initial = {}
    for i in range(count):
        flows += [eq.Flow(f"S{i}", f"E{i}", f"0.5*({seasonal})*S{i}*I{i}/1e5")]
        flows += [eq.Flow(f"E{i}", f"I{i}", f"1000*E{i}"), eq.Flow(f"I{i}", None, f"0.2*I{i}")]
        flows += [
            eq.Flow(f"{x}{i}", f"{x}{(i + step) % count}", f"0.01*{x}{i}") for x in "SEI" for step in (1, 3)
        ]
        initial |= {f"S{i}": 1e5, f"E{i}": 0, f"I{i}": 10 * (i == 0)}
    return eq.Model.from_flows(flows, {}, initial, **options)


@pytest.mark.slow
@pytest.mark.parametrize(
    "model",
    [
        lambda: patches(8),
        lambda: patches(8, "0 if 20 < t < 80 else 1", counts={"cases": eq.Count("1000*E5", 7)}),
        lambda: eq.Model(
            {"x": "(-10 if t < 80 else 10)*x", "y": "cos(t)"}, {}, {"x": 1, "y": 0}, signed=["y"]
        ),
    ],
    ids=["patches", "a lockdown and a count", "a trough beyond a float's range"],
)
def test_the_banded_solver_agrees_with_the_compiled_steps(model, monkeypatch):
    times = [0, 0.5, 30, 79, 160]
    compiled = eq.solve(model(), times).to_dataarray().values
    monkeypatch.setattr(system, "_MANY_STATES", 1)
    assert eq.solve(model(), times).to_dataarray().values == pytest.approx(compiled, rel=5e-6, abs=0)


def test_a_large_model_that_blows_up_is_refused(monkeypatch):
    monkeypatch.setattr(system, "_MANY_STATES", 1)
    with pytest.raises(eq.InputError, match="blows up"):
        eq.solve(eq.Model({"x": "x^2"}, {}, {"x": 1}), np.arange(3))
