"""A notebook in real JupyterLab, driven in headless Chromium on loopback."""

import json
import os
import re
import secrets
import shutil
import subprocess
import sys
import time

import epiuq as eq
import nbformat
import pytest
from playwright.sync_api import expect, sync_playwright

CHAPTER = "notebooks/03_santonja_chen_2012.ipynb"
LONG_WORK = """
import time
from epiuq.progress import progress
with progress("waiting"):
    time.sleep(6)
print("all", "done")
"""
BROWSER = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
pytestmark = pytest.mark.skipif(not BROWSER and not os.environ.get("CI"), reason="needs Chromium on the PATH")


@pytest.fixture
def lab(tmp_path):
    """The address of chapter 3, without its stored outputs, in a copy of the clone that `make lab` serves."""
    for folder in ("notebooks", "docs", "lib/epiuq/propagation"):
        shutil.copytree(eq.bundled(folder), tmp_path / folder)
    notebook = nbformat.read(tmp_path / CHAPTER, 4)
    for cell in notebook.cells:
        if cell.cell_type == "code":
            cell.update(outputs=[], execution_count=None)
    notebook.cells.append(nbformat.v4.new_code_cell(LONG_WORK))
    nbformat.write(notebook, tmp_path / CHAPTER)
    (arguments,) = re.findall(r"/jupyter lab (.*)", eq.bundled("Makefile").read_text())
    settings = (
        tmp_path / "config/lab/user-settings/@jupyterlab/notebook-extension/tracker.jupyterlab-settings"
    )
    settings.parent.mkdir(parents=True)
    settings.write_text('{"windowingMode": "none"}')  # draw cells that are off screen too
    folders = {f"JUPYTER_{name.upper()}_DIR": str(tmp_path / name) for name in ("config", "data", "runtime")}
    environment = {k: v for k, v in os.environ.items() if k != "MPLBACKEND"} | folders
    options = "--no-browser --allow-root --ip=127.0.0.1 --port=0 --expose-app-in-browser --LabApp.news_url="
    offline = (
        "--LabApp.extension_manager=readonly --LabApp.check_for_updates_class=jupyterlab.NeverCheckForUpdate"
    )
    command = [sys.executable, "-m", "jupyterlab", *options.split(), *offline.split(), *arguments.split()]
    token = secrets.token_hex()
    with subprocess.Popen(command, cwd=tmp_path, env=environment | {"JUPYTER_TOKEN": token}) as server:
        try:
            while not (
                found := [f for f in tmp_path.glob("runtime/jpserver-*.json") if f.read_text().endswith("}")]
            ):
                assert server.poll() is None
                time.sleep(0.2)
            yield f"{json.loads(found[0].read_text())['url']}lab/tree/{CHAPTER}?token={token}"
        finally:
            server.terminate()


def check_progress(page):
    expect(
        page.locator(".jp-OutputArea-output").filter(has_text="waiting").locator("progress")
    ).to_be_attached()
    expect(page.get_by_text("all done")).to_be_attached()
    expect(page.locator(".jp-OutputArea-output progress")).to_have_count(0)
    red_boxes = page.locator("[data-mime-type='application/vnd.jupyter.stderr']").all_text_contents()
    assert len(red_boxes) == 1 and "has not converged" in red_boxes[0]


def check_rendering(page):
    expect(page.locator(".jp-OutputArea-output mjx-container").first).to_be_visible()
    expect(page.locator(".jp-OutputArea-output a").filter(has_text="doi:10.1155")).to_be_visible()
    assert not page.locator("mjx-merror, [data-mime-type='application/vnd.jupyter.error']").count()


def check_folds(page):
    answer = page.get_by_text("{1: 5, 4: 70, 10: 1001, 20: 10626}")
    explanation = page.locator(".jp-RenderedMarkdown").filter(has_text="curse of dimensionality")
    expect(answer).to_be_hidden()
    expect(explanation).to_be_hidden()
    expect(page.locator(".jp-RenderedMarkdown h3").filter(has_text="Exercise 3")).to_be_visible()
    expect(page.locator(".cm-content:visible").filter(has_text='paper.show("response_curve")')).to_have_count(
        0
    )
    page.locator(".jp-showHiddenCellsButton").nth(1).click()
    expect(answer).to_be_visible()
    expect(explanation).to_be_visible()


def check_sliders(page):
    picture = page.locator("img.widget-image")
    picture.scroll_into_view_if_needed()
    before = picture.get_attribute("src")
    page.locator(".widget-slider .noUi-base").first.click(position={"x": 45, "y": 1})
    expect(picture).not_to_have_attribute("src", before)
    readout = page.locator(".widget-text input").first
    readout.fill("20%")
    readout.press("Enter")
    expect(page.locator(".widget-slider .noUi-handle").nth(1)).to_have_attribute("aria-valuenow", "0.2")
    assert picture.bounding_box()["x"] > readout.bounding_box()["x"]


def check_links(page):
    page.locator(".jp-RenderedMarkdown a").filter(has_text="galerkin.py").click()
    expect(page.locator(".jp-FileEditor")).to_contain_text("Galerkin")
    assert not page.locator(".jp-Dialog").count()


@pytest.mark.slow
def test_a_chapter_runs_and_keeps_its_folds_and_links(lab, tmp_path):
    expect.set_options(timeout=180_000)
    with sync_playwright() as playwright:
        page = playwright.chromium.launch(executable_path=BROWSER).new_page(
            viewport={"width": 1400, "height": 1000}
        )
        page.goto(lab)
        expect(page.get_by_text("| Idle")).to_be_visible()
        page.evaluate("() => { window.jupyterapp.commands.execute('notebook:run-all-cells') }")
        check_progress(page)
        expect.set_options(timeout=30_000)
        for check in (check_rendering, check_folds, check_sliders, check_links):
            check(page)
            page.screenshot(path=tmp_path / f"{check.__name__}.png")
