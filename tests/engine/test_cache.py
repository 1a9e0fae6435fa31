import inspect
import math
import os
import shutil
import subprocess
import sys
from pathlib import Path

import epiuq as eq
import pytest
from epiuq.calibration.likelihoods.families import FAMILIES
from epiuq.calibration.likelihoods.loop import evaluate
from epiuq.calibration.samplers.metropolis import compiled_chain_loop
from epiuq.engine.codegen import jit
from epiuq.engine.ode import events
from epiuq.engine.ode.ensemble import integrate
from scipy import stats

SCRIPT = """
import epiuq as eq
from numba.core import event
model = eq.Model({"x": "-x"}, {}, {"x": 1}, noise={"W": {"x": 0.1}}, signed=["x"])
with event.install_recorder("numba:run_pass") as passes:
    forecast = eq.monte_carlo(model, [1], samples=100, seed=1, keep_paths=False)
    print(forecast.quantile(0.5)["x"].item(), bool(passes.buffer))
"""


def run_together(cache, count=1):
    environment = os.environ | {"EPIUQ_CACHE": str(cache)}
    command = [sys.executable, "-c", SCRIPT]
    started = [
        subprocess.Popen(command, env=environment, stdout=subprocess.PIPE, text=True) for _ in range(count)
    ]
    return [process.communicate()[0].split() for process in started]


@pytest.mark.exhaustive
def test_the_cache_survives_races_damage_and_being_unwritable(tmp_path):
    cache = tmp_path / "cache"
    (answer, _), *others = run_together(cache, 3)
    assert [other[0] for other in others] == [answer, answer]
    assert run_together(cache) == [[answer, "False"]]

    for index, path in enumerate(sorted(cache.iterdir())):
        content = bytearray(path.read_bytes())
        content[len(content) // 3] ^= 0xFF
        path.write_bytes(content if index % 2 else content[:20])
    assert run_together(cache) == [[answer, "True"]]
    assert run_together(cache) == [[answer, "False"]]

    (tmp_path / "file").touch()
    assert run_together(tmp_path / "file" / "cache") == [[answer, "True"]]


def test_python_and_the_compiled_loops_agree_to_the_last_digit(monkeypatch):
    equations = {"x": "-k*x + (3 if x < 0.5 else 0) - 1e4*(x - y)", "y": "1e4*(x - y)*(1 + (mod(t, 3) < 1))"}
    for model in (eq.Model(equations, {"k": 1}, {"x": 1, "y": 1}), eq.load_model("valencia_children")):
        random = {model.inputs[0]: stats.uniform(0.01, 0.3)}
        results = []
        for warm_up_seconds in (1e9, 0):
            monkeypatch.setattr(integrate, "seconds_in_python", 0)
            monkeypatch.setattr(integrate, "warm_up_seconds", warm_up_seconds)
            results.append(eq.monte_carlo(model, [1, 9], random, 6, seed=1).paths)
            assert 0 < integrate.seconds_in_python < 1e9 or not warm_up_seconds
        assert results[0].equals(results[1])


@pytest.mark.slow
def test_everything_runs_with_numba_turned_off():
    script = """
import epiuq as eq, pandas as pd
from scipy import stats
model = eq.Model({"x": "-k*x"}, {"k": 1}, {"x": 1})
data = pd.DataFrame({"x": [0.6, 0.37, 0.22]}, [1, 2, 3])
post = eq.posterior(model, data, {"k": stats.uniform()}, eq.errors.Normal(0.01), 50, 1, chains=2, thin=1)
print(eq.solve(model, [1])["x"].item(), post.estimates["k"])
"""
    environment = os.environ | {"NUMBA_DISABLE_JIT": "1"}
    printed = subprocess.check_output([sys.executable, "-c", script], env=environment, text=True)
    assert list(map(float, printed.split())) == pytest.approx([math.exp(-1), 0.5], rel=0.03)


def test_a_cache_folder_that_cannot_be_read_is_an_empty_one(monkeypatch):
    def refuse(*_):
        raise PermissionError

    monkeypatch.setattr(Path, "glob", refuse)
    assert not jit.is_cached(evaluate.py_func)


def test_the_cache_key_covers_code_and_constants_from_outside_the_loops_file():
    covered = set(jit._fingerprints(compiled_chain_loop(evaluate).py_func, set()))
    for error in FAMILIES:  # which the loop reaches only through closures
        assert Path(inspect.getfile(error)).read_bytes() in covered
    assert repr(events._SLIDES).encode() in set(jit._fingerprints(events.update_event_modes, set()))


@pytest.mark.exhaustive
def test_a_changed_family_is_compiled_again(tmp_path):
    shutil.copytree(eq.bundled("lib", "epiuq"), tmp_path / "epiuq")
    script = """
import epiuq as eq, pandas as pd
print(eq.log_likelihood(eq.Model({"x": 0}, {}, {"x": 1}), pd.DataFrame({"x": [0]}, [1]), eq.errors.Poisson()))
"""
    environment = os.environ | {"EPIUQ_CACHE": str(tmp_path / "cache"), "PYTHONDONTWRITEBYTECODE": "1"}

    def value():
        return float(subprocess.check_output([sys.executable, "-c", script], env=environment, cwd=tmp_path))

    assert value() == -1
    family = tmp_path / "epiuq/calibration/likelihoods/families/poisson.py"
    family.write_text(family.read_text().replace("- mean - math.lgamma", "- mean - mean - math.lgamma"))
    assert value() == -2
