import json
import re
import subprocess
import sys
from types import SimpleNamespace

import epiuq as eq
import nbformat
import pandas as pd
import papermill
import pytest
from epiuq.cli import main
from epiuq.compendium import bibliography
from epiuq.compendium import notebook as notebook_module
from epiuq.compendium.claims import COLUMNS, Paper, VerdictChanged, published
from epiuq.compendium.notebook import Notebook
from epiuq.compendium.runner import _OwnKernel, find_notebooks

NOTEBOOKS = find_notebooks([])
OTHER_PARAMETERS = {
    "00": {"seed": 2, "largest": 4096},
    "01": {"seed": 2, "samples": 2000},
    "02": {"seed": 2, "samples": 20_000},
    "03": {"seed": 2, "samples": 4096},
    "04": {"seed": 2, "draws": 3000},
    "05": {"seed": 2, "surveys": 40},
    "06": {"seed": 2, "until": 2030, "holdout": 2},
    "07": {"seed": 2, "draws": 2000},
    "08": {"seed": 2, "draws": 1000},
    "09": {"seed": 2, "samples": 500},
    "10": {"seed": 2, "samples": 4000},
    "11": {"seed": 2},
}
OTHER_FILES = {
    "07": "week,ill\n3,4\n4,15\n5,70\n6,260\n7,640\n8,820\n9,560\n10,300\n11,150\n12,60\n",
    "08": "day,cases\n"
    + "".join(f"{day},{round(40 * 0.995 ** (day - 30) ** 2)}\n" for day in range(0, 60, 2)),
}


def with_a_check_of_imports(notebook, folder):
    """Copy a paper's notebook, and make it fail if it has loaded the readers or the survey forecast."""
    stored = nbformat.read(notebook, 4)
    check = "import sys; assert not {'epiuq.tables', 'epiuq.survey'} & set(sys.modules)"
    stored.cells.append(nbformat.v4.new_code_cell(check))
    nbformat.write(stored, folder / notebook.name)
    return folder / notebook.name


@pytest.mark.exhaustive
@pytest.mark.parametrize("notebook", NOTEBOOKS, ids=lambda path: path.stem)
def test_a_notebook_runs_with_other_parameters(notebook, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    options = [str(part) for pair in OTHER_PARAMETERS[notebook.stem[:2]].items() for part in ("-p", *pair)]
    if notebook.stem[:2] in OTHER_FILES:
        (tmp_path / "mine.csv").write_text(OTHER_FILES[notebook.stem[:2]])
        options += ["-p", "file", "mine.csv", "-p", "population", "5000"]
    if notebook in NOTEBOOKS[1:6]:
        notebook = with_a_check_of_imports(notebook, tmp_path)
    assert main(["reproduce", str(notebook), "--out", "año 1", *options]) == 0
    out = tmp_path / "año 1"
    executed = nbformat.read(out / notebook.name, 4)
    assert any("seed = 2" in cell.source for cell in executed.cells)
    assert re.findall(r"the text says that .*? does not hold", str(executed)) == []
    made = {path.name for path in out.glob("figures/*")}
    assert made and made == {path.name for path in eq.bundled("figures").glob(f"{notebook.stem[3:]}_*")}
    if eq.bundled("data", "published", f"{notebook.stem[3:]}.csv").exists():
        claims = pd.read_csv(out / "claims.csv")
        assert list(claims) == COLUMNS and list(claims["claim"]) == list(published(notebook.stem[3:]).index)
        assert claims.query("verdict == 'differs'")["note"].notna().all()


@pytest.mark.parametrize("notebook", NOTEBOOKS, ids=lambda path: path.stem)
def test_a_committed_notebook_is_executed_and_portable(notebook):
    stored = nbformat.read(notebook, 4)
    code = [cell for cell in stored.cells if cell.cell_type == "code"]
    assert stored.metadata.kernelspec.name == "python3"
    assert [cell.execution_count for cell in code] == list(range(1, len(code) + 1))
    tags = [tag for cell in code for tag in cell.metadata.get("tags", ())]
    assert code[0].metadata.tags == ["parameters"] and set(tags[1:]) <= {"hide-input", "solution"}
    assert "site-packages" not in notebook.read_text() and "ipykernel_" not in notebook.read_text()


@pytest.mark.parametrize("notebook", NOTEBOOKS, ids=lambda path: path.stem)
def test_a_chapter_has_working_links_and_equation_numbers_and_checks_its_text(notebook):
    cells = nbformat.read(notebook, 4).cells
    prose = "\n".join(cell.source for cell in cells if cell.cell_type == "markdown")
    code = "\n".join(cell.source for cell in cells if cell.cell_type == "code")
    links = re.findall(r"\]\((?!https?:)([^)#]+)", prose)
    assert [link for link in links if not (notebook.parent / link).exists()] == []
    mentioned = set(re.findall(rf" \(({int(notebook.stem[:2])}\.\d)\)", prose))
    assert mentioned <= set(re.findall(r"\\tag\{(.*?)\}", prose))
    assert f'release="{eq.__version__}")' in code and ".confirm(" in code and ".explanations()" in code
    assert not re.search(r"^\s*assert ", code, re.MULTILINE)
    hidden = [cell for cell in cells if "hide-input" in cell.metadata.get("tags", ())]
    assert all(cell.metadata.jupyter.source_hidden for cell in hidden)


@pytest.mark.parametrize("notebook", NOTEBOOKS[1:-1], ids=lambda path: path.stem)
def test_a_chapter_has_five_exercises_of_which_three_have_folded_solutions(notebook):
    cells = nbformat.read(notebook, 4).cells
    assert sum(cell.source.startswith("### Exercise") for cell in cells) == 5
    solutions = [place for place, cell in enumerate(cells) if "solution" in cell.metadata.get("tags", ())]
    assert len(solutions) == 3
    for place in solutions:
        assert cells[place].outputs and cells[place - 1].metadata["jp-MarkdownHeadingCollapsed"]


def test_the_bibliography_has_just_the_references_of_the_book():
    cells = [cell for path in NOTEBOOKS for cell in nbformat.read(path, 4).cells]
    calls = "\n".join(cell.source for cell in cells if ".references(" in cell.source)
    assert set(re.findall(r'(\w+)="', calls)) == set(bibliography.entries())
    assert "*American Journal of Computational Mathematics* 2(4), 274–281." in bibliography.reference(
        "cortes2012"
    )


@pytest.mark.parametrize(
    "release, settings, is_an_error",
    [
        (eq.__version__, {"seed": 1, "out": "elsewhere"}, True),
        (eq.__version__, {"seed": 2}, False),
        ("0.0.1", {}, False),
    ],
)
def test_a_refuted_statement_fails_only_its_own_release_and_parameters(
    release, settings, is_an_error, monkeypatch
):
    monkeypatch.setattr(
        notebook_module, "get_ipython", lambda: SimpleNamespace(user_ns={"In": [], **settings})
    )
    notebook = Notebook("chance", release=release)
    notebook.confirm("this is so", True)
    with pytest.warns(eq.TrustWarning, match="the text says that the moon is cheese"):
        notebook.confirm("the moon is cheese", False)
    if is_an_error:
        with pytest.raises(VerdictChanged, match="the moon is cheese"):
            notebook.explanations()
    else:
        assert list(notebook.explanations()["verdict"]) == ["holds", "does not hold"]


@pytest.mark.slow
def test_an_unknown_parameter_is_an_error(tmp_path, capsys):
    assert main(["reproduce", "01", "--out", str(tmp_path / "out"), "-p", "sample", "5"]) == 2
    assert "Did you mean 'samples'" in capsys.readouterr().err
    assert not (tmp_path / "out").exists()
    with pytest.raises(papermill.PapermillExecutionError, match="Did you mean 'samples'"):
        papermill.execute_notebook(
            find_notebooks(["01"])[0], None, {"sample": 5}, kernel_manager_class=_OwnKernel
        )


@pytest.mark.slow
def test_a_failing_notebook_leaves_earlier_results_alone(tmp_path, capsys):
    (earlier := tmp_path / "01_gonzalez_2008.ipynb").write_text("earlier")
    assert main(["reproduce", "01", "--out", str(tmp_path), "-p", "samples", "-3"]) == 1
    assert "samples must be" in capsys.readouterr().err
    assert list(tmp_path.iterdir()) == [earlier] and earlier.read_text() == "earlier"


@pytest.mark.slow
def test_nbval_fails_on_a_changed_number(tmp_path):
    notebook = json.loads(find_notebooks(["01"])[0].read_text())
    last = next(i for i, cell in enumerate(notebook["cells"]) if "R0 = 3.4047" in str(cell.get("outputs")))
    text = json.dumps(notebook | {"cells": notebook["cells"][: last + 1]})
    (tmp_path / "changed.ipynb").write_text(text.replace("R0 = 3.4047", "R0 = 3.4048"))
    command = [sys.executable, "-m", "pytest", "-q", "--nbval", "--nbval-current-env", "changed.ipynb"]
    command += ["--nbval-sanitize-with", eq.bundled("tests", "nbval.cfg")]
    report = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True).stdout
    assert "1 failed" in report and "3.4048" in report


def test_a_changed_verdict_fails():
    paper = Paper("gonzalez_2008", release=eq.__version__)
    with pytest.raises(VerdictChanged, match="never computed"):
        paper.claims()
    for claim, row in published("gonzalez_2008").iterrows():
        paper.check(claim, float(row["recorded"] or row["published"]))
    assert len(paper.claims()) == len(published("gonzalez_2008"))
    differing = published("gonzalez_2008").query("verdict == 'differs'").iloc[0]
    for wrong in (float("nan"), 1e6):
        paper.check(differing.name, wrong)
        with pytest.raises(VerdictChanged, match="moved from their record"):
            paper.claims()
    paper.check(differing.name, float(differing["recorded"]))
    paper.check("Table 4: endemic N", 0.295)
    with pytest.raises(VerdictChanged, match="endemic N"):
        paper.claims()


def test_a_changed_list_of_claims_only_warns_a_copy_from_another_release():
    paper = Paper("gonzalez_2008", release="0.0.1")
    paper.check("Table 4: endemic N", 0.295)
    with pytest.warns(eq.TrustWarning, match="never computed|no longer hold") as raised:
        assert paper.claims()["verdict"].to_dict() == {"Table 4: endemic N": "differs"}
    assert [warning.category for warning in raised].count(eq.TrustWarning) == 2


@pytest.mark.slow
def test_braces_in_a_path_are_text_and_a_dead_kernel_is_named(tmp_path, capsys):
    (folder := tmp_path / "{año}").mkdir()
    for name, code in {"lives": "1 + 1", "dies": "import os; os._exit(1)"}.items():
        notebook = nbformat.v4.new_notebook(cells=[nbformat.v4.new_code_cell(code)])
        notebook.metadata.language_info = {"name": "python"}
        nbformat.write(notebook, folder / f"{name}.ipynb")
    assert main(["reproduce", *map(str, folder.iterdir()), "--out", str(folder / "out")]) == 1
    assert "process died" in capsys.readouterr().err
    assert [path.name for path in (folder / "out").iterdir()] == ["lives.ipynb"]
