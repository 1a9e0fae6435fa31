"""Sphinx's settings for `make site`: the README, the docs, the executed notebooks and a reference."""

import json
import logging

import epiuq

logging.getLogger("arviz").setLevel(logging.WARNING)

project = "epiuq"
release = epiuq.__version__
root_doc = "README"
include_patterns = [
    "README.md",
    "data/README.md",
    "docs/*.md",
    "docs/site/reference/*.rst",
    "notebooks/*.ipynb",
]
extensions = [
    "myst_nb",
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "sphinx.ext.napoleon",
    "sphinx-mathjax-offline",
]

myst_enable_extensions = ["dollarmath"]
myst_dmath_allow_digits = True
myst_heading_anchors = 3
nb_execution_mode = "off"  # the committed outputs, which nbval checks
nb_code_prompt_show = "Show the code"
nb_code_prompt_hide = "Hide the code"
nb_merge_streams = True
nb_render_markdown_format = "myst"
nb_mime_priority_overrides = [("html", "application/vnd.jupyter.widget-view+json", None)]

autosummary_generate = False
autodoc_typehints = "none"
autodoc_member_order = "bysource"
napoleon_use_ivar = True
default_role = "literal"

html_theme = "furo"
html_title = "epiuq"
html_show_copyright = False
html_copy_source = False
html_static_path = ["wide.css", "search.js"]
html_css_files = ["wide.css"]
html_js_files = ["search.js"]

CONTENTS = """
```{toctree}
:hidden:
:glob:
:caption: The book
notebooks/*
```

```{toctree}
:hidden:
:caption: The manual
docs/models
docs/methods
docs/forecasts
docs/data-formats
docs/errata
docs/benchmarks
data/README
docs/site/reference/index
```

```{toctree}
:hidden:
:caption: For developers
docs/architecture
docs/contributing
```
"""


def as_chapter(notebook, number):
    """Put the chapter's number into its title, and turn each of JupyterLab's folded sections into one fold."""
    title = notebook["cells"][0]["source"]
    if number:
        title[0] = title[0].replace("# ", f"# {number}. ", 1)
    is_open = False
    for cell in notebook["cells"]:
        source = "".join(cell["source"])
        if cell["metadata"].get("jp-MarkdownHeadingCollapsed"):
            cell["source"] = f"<details>\n<summary>{source.lstrip('# ')}</summary>"
            is_open = True
        elif is_open and cell["cell_type"] == "markdown" and source.startswith("#"):
            cell["source"] = f"</details>\n\n{source}"
            is_open = False
        elif ".references(" in source:
            cell["metadata"] = {"tags": ["remove-input"]}
    return notebook


def prepare(app, name, source):
    """Add the contents to the README, and make each notebook a chapter."""
    if name == root_doc:
        source[0] += CONTENTS
    elif name.startswith("notebooks/"):
        number = int(name.removeprefix("notebooks/")[:2])
        source[0] = json.dumps(as_chapter(json.loads(source[0]), number))


def setup(app):
    app.connect("source-read", prepare)
