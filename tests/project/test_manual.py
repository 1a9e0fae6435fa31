"""The docs' examples and links, and the shape of the library that they describe."""

import ast
import importlib.metadata
import inspect
import re
import subprocess
import sys
import tomllib

import epiuq as eq
import pytest
from epiuq import engine
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

ROOT = eq.bundled()
PAGES = [ROOT / "README.md", ROOT / "data/README.md", *sorted(ROOT.glob("docs/*.md"))]
# A part may import only those before it.
LAYERS = """
resources writing checks streams calendars staging progress parallel differences style distributions random_inputs
model engine results tables propagation calibration errors survey prevalence
sliders compendium cli __main__ __init__
""".split()  # noqa: SIM905
IN_CALIBRATION = ["data", "likelihoods", "optimisers", "samplers", "results"]  # and above them, the recipes
# `Fit(...)` and `SdeFit(...)` were released as calls that fit, so they reach up to their recipes.
UPWARDS = {("results/fit.py", "regression"), ("results/sde_fit.py", "ito")}
PROTOCOLS_ONLY = ["samplers", "results", "optimisers"]
LIKELIHOODS = {"ode", "kalman", "particles", "compiled", "loop", "choice"}


def modules_imported_by(path):
    nodes = list(ast.walk(ast.parse(path.read_bytes())))
    plain = [alias.name for node in nodes if isinstance(node, ast.Import) for alias in node.names]
    return plain + [node.module for node in nodes if isinstance(node, ast.ImportFrom)]


@pytest.mark.slow
@pytest.mark.parametrize("page", PAGES, ids=lambda path: str(path.relative_to(ROOT)))
def test_a_pages_examples_run_and_its_links_lead_somewhere(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text, scope = page.read_text(encoding="utf-8"), {}
    for language, block in re.findall(r"```(\w+)\n(.*?)```", text, re.DOTALL):
        if language == "toml":
            (tmp_path / "my_model.toml").write_text(block, encoding="utf-8")
        elif language == "python":
            exec(block, scope)
    links = re.findall(r"\]\((?!https?:)([^)#]+)", text)
    assert [link for link in links if not (page.parent / link).exists()] == []


@pytest.mark.parametrize("name", [name for name in eq.__all__ if name != "errors"])
def test_a_public_name_has_an_example(name):
    assert ">>>" in inspect.getdoc(getattr(eq, name))


def test_imports_run_one_way():
    package = ROOT / "lib/epiuq"
    for path in package.rglob("*.py"):
        own = path.relative_to(package).parts[0].removesuffix(".py")
        used = {module.split(".")[1] for module in modules_imported_by(path) if module.startswith("epiuq.")}
        assert used <= set(LAYERS[: LAYERS.index(own) + 1]), path


def test_imports_run_one_way_inside_calibration():
    package = ROOT / "lib/epiuq/calibration"
    upwards = set()
    for path in package.glob("*/**/*.py"):
        place = path.relative_to(package)
        inside = [
            name.split(".")[2:] for name in modules_imported_by(path) if name.startswith("epiuq.calibration.")
        ]
        allowed = IN_CALIBRATION[: IN_CALIBRATION.index(place.parts[0]) + 1]
        upwards |= {(place.as_posix(), part) for part, *_ in inside if part not in allowed}
        if place.parts[0] in PROTOCOLS_ONLY:
            assert not [name for name in inside if name[0] == "likelihoods" and name[1] in LIKELIHOODS], path
    assert upwards == UPWARDS


def test_every_library_that_is_imported_is_declared():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    requirements = project["dependencies"] + sum(project["optional-dependencies"].values(), [])
    declared = {canonicalize_name(Requirement(text).name) for text in requirements}
    imported = {
        name.partition(".")[0] for path in ROOT.glob("lib/**/*.py") for name in modules_imported_by(path)
    }
    providers = importlib.metadata.packages_distributions()
    for module in imported - sys.stdlib_module_names - {"epiuq"}:
        assert declared & set(map(canonicalize_name, providers[module])), module


def test_the_engine_is_used_only_through_its_interface():
    for path in (ROOT / "lib/epiuq").rglob("*.py"):
        if "engine" not in path.relative_to(ROOT).parts:
            assert "epiuq.engine." not in path.read_text(encoding="utf-8"), path
            imports = [n for n in ast.walk(ast.parse(path.read_bytes())) if isinstance(n, ast.ImportFrom)]
            names = {alias.name for node in imports if node.module == "epiuq.engine" for alias in node.names}
            assert names <= set(engine.__all__), path
            assert not re.search(
                rf"solver\.({'|'.join(engine.Solver._fields)})\b(?<!drift)(?<!size)", path.read_text()
            ), path


def test_help_loads_no_numerical_library():
    script = "import sys, epiuq.cli; epiuq.cli._parser().format_help(); sys.exit('numpy' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", script]).returncode == 0


def test_the_readme_shows_what_its_example_prints(capsys):
    (block,) = re.findall(r"```python\n(.*?)```", (ROOT / "README.md").read_text(encoding="utf-8"), re.DOTALL)
    exec(block, {})
    assert capsys.readouterr().out.splitlines() == re.findall(r"^# (.*)", block, re.MULTILINE)


def test_the_reference_has_every_public_name():
    pages = "".join(path.read_text() for path in ROOT.glob("docs/site/reference/*.rst"))
    assert set(re.findall(r"auto(?:class|function):: (?:epiuq\.)?(\w+)", pages)) == set(eq.__all__)
