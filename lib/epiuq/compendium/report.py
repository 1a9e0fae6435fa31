"""The survey report: notebook 06 as one page for readers who do not want the code."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from nbconvert import HTMLExporter

from epiuq.compendium.runner import execute, find_notebooks, staged

_PAGE = """<!doctype html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<title>Forecast of overweight and obesity</title>
<style>
body { font: 16px/1.5 system-ui, sans-serif; color: #222; max-width: 52rem; margin: 2rem auto; padding: 0 1rem; }
h2 { margin-top: 2.2rem; border-bottom: 1px solid #ddd; }
img { max-width: 100%; }
table { border-collapse: collapse; margin: 1rem 0; font-variant-numeric: tabular-nums; border: 0; }
th, td { padding: 0.2rem 0.8rem; border: 0; border-bottom: 1px solid #e4e4e4; text-align: right; }
pre { white-space: pre-wrap; }
.output_html { overflow-x: auto; }
.anchor-link { display: none; }
</style>
</head>
<body>
"""


def write_report(parameters: Mapping[str, Any], out: Path) -> None:
    """Write report.html, forecast.csv and the figures, all or none."""
    with staged(out) as folder:
        executed = execute(find_notebooks(["06"])[0], parameters, folder)
        exporter = HTMLExporter(
            template_name="basic", exclude_input=True, exclude_output_prompt=True, exclude_input_prompt=True
        )
        body, _ = exporter.from_notebook_node(executed)
        (folder / "report.html").write_text(f"{_PAGE}{body}</body>\n</html>\n", encoding="utf-8")
