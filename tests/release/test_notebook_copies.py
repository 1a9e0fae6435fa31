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


@pytest.mark.exhaustive
@pytest.mark.parametrize("name", COPIES)
def test_a_copy_of_a_released_notebook_runs_whole(name, tmp_path):
    notebook = nbformat.v4.new_notebook(cells=[nbformat.v4.new_code_cell(code) for code in COPIES[name]])
    notebook.metadata.language_info = {"name": "python"}
    executed = execute(notebook, name, {}, tmp_path)
    assert executed.cells[-1].execution_count == len(COPIES[name])
    assert any(tmp_path.glob("figures/*.png"))
