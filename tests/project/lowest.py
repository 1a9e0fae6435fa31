"""Print requirements that pin every declared library to its lower bound, for `make test-lowest`."""

import tomllib
from pathlib import Path

PROJECT = tomllib.loads((Path(__file__).parents[2] / "pyproject.toml").read_text())["project"]
EXTRAS = PROJECT["optional-dependencies"]

for requirement in PROJECT["dependencies"] + EXTRAS["cluster"] + EXTRAS["sbml"] + EXTRAS["test"]:
    print(requirement.partition(",")[0].replace(">=", "=="))
