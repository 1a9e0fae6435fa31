"""The package installed away from the checkout: a wheel into an empty environment, and from git."""

import json
import os
import shutil
import subprocess
import sys
import sysconfig
import venv

import epiuq as eq
import pytest


def run(*command, **options):
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def from_wheel(source):
    run(sys.executable, "-m", "build", "--outdir", source.parent / "dist", source)
    return next(source.parent.glob("dist/*.whl"))


def from_git(source):
    git = ("git", "-C", source, "-c", "user.name=test", "-c", "user.email=test@example.invalid")
    for step in (["init"], ["add", "."], ["commit", "--no-gpg-sign", "--message=test"]):
        run(*git, *step)
    return f"git+{source.as_uri()}"


@pytest.mark.exhaustive
@pytest.mark.parametrize("origin", [from_wheel, from_git])
def test_an_installed_package_reproduces_and_forecasts(origin, tmp_path):
    source, home, empty = tmp_path / "source", tmp_path / "mi año" / "env", tmp_path / "carpeta vacía"
    for folder in ("lib", "data", "notebooks"):
        shutil.copytree(eq.bundled(folder), source / folder, ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(eq.bundled(name), source)
    venv.create(home)
    install = [sys.executable, "-m", "pip", "--python", home / "bin/python", "install", "--no-compile"]
    if origin is from_wheel:
        install += ["--constraint", eq.bundled("requirements.txt")]
    else:  # borrowing the dependencies saves a second download
        (next(home.glob("lib/*/site-packages")) / "borrowed.pth").write_text(sysconfig.get_path("purelib"))
        install += ["--no-deps", "--ignore-installed"]
    run(*install, origin(source))
    shutil.rmtree(source)

    # The user's own python3 kernel is broken, and must not be needed.
    (kernel := tmp_path / "jupyter/kernels/python3").mkdir(parents=True)
    (kernel / "kernel.json").write_text(
        json.dumps({"argv": ["false"], "display_name": "other", "language": "python"})
    )
    empty.mkdir()
    there = {"cwd": empty, "env": os.environ | {"JUPYTER_PATH": str(tmp_path / "jupyter")}}
    assert run(home / "bin/python", "-c", "import epiuq; print(epiuq.bundled('data'))", **there).startswith(
        str(home)
    )

    run(home / "bin/epiuq", "reproduce", "02", "-p", "samples", "1000", "--out", "año 1", **there)
    assert "cortes_2012" in (empty / "año 1/claims.csv").read_text()
    (empty / "mi encuesta.csv").write_text(
        "year,overweight,obese\n2010,35,14\n2013,36,15\n2016,35,15\n2019,36,16"
    )
    run(home / "bin/epiuq", "forecast", "mi encuesta.csv", "--out", "año 2", **there)
    assert "survey in 2040" in (empty / "año 2/report.html").read_text(encoding="utf-8")
