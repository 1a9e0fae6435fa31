"""A reader's copy of a released notebook is a program too, and must run whole."""

import json

import nbformat
import pytest
from epiuq.compendium.runner import execute
from record import FOLDER

COPIES = {
    f"{path.stem}-{name}": cells
    for path in sorted(FOLDER.glob("notebooks/*.json"))
    for name, cells in json.loads(path.read_text()).items()
}
# These parameters only say how often the same calls are repeated, so smaller ones save time and lose nothing.
SMALLER = {
    "00_overview": "largest = 4096",
    "01_gonzalez_2008": "samples = 2000",
    "02_cortes_2012": "samples = 20_000",
    "03_santonja_chen_2012": "samples = 4096",
    "04_calatayud_2021": "draws = 3000",
    "05_calatayud_jornet_2021": "surveys = 10",
}


@pytest.mark.exhaustive
@pytest.mark.parametrize("name", COPIES)
def test_a_copy_of_a_released_notebook_runs_whole(name, tmp_path):
    parameters, *others = COPIES[name]
    parameters += "\n" + SMALLER.get(name.partition("-")[2], "")
    notebook = nbformat.v4.new_notebook(cells=list(map(nbformat.v4.new_code_cell, [parameters, *others])))
    notebook.metadata.language_info = {"name": "python"}
    executed = execute(notebook, name, {}, tmp_path)
    assert executed.cells[-1].execution_count == len(COPIES[name])
    assert any(tmp_path.glob("figures/*.png"))
