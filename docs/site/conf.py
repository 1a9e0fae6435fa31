"""Sphinx's settings for `make site`: the README, the docs, the executed notebooks and a reference."""

import json
import logging

import epiuq

logging.getLogger("arviz").setLevel(logging.WARNING)

project = "epiuq"
release = epiuq.__version__
root_doc = "README"
include_patterns = ["README.md", "data/README.md", "docs/*.md", "docs/site/*.rst", "notebooks/*.ipynb"]
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinx-mathjax-offline"]

myst_enable_extensions = ["dollarmath"]
myst_dmath_allow_digits = True
myst_heading_anchors = 3
nb_execution_mode = "off"  # the committed outputs, which nbval checks
nb_code_prompt_show = "Show the code"
nb_code_prompt_hide = "Hide the code"
nb_mime_priority_overrides = [("html", "application/vnd.jupyter.widget-view+json", None)]

autodoc_typehints = "none"
autodoc_member_order = "bysource"
napoleon_use_ivar = True
default_role = "literal"

html_theme = "furo"
html_title = "epiuq"
html_show_copyright = False
html_copy_source = False
html_static_path = ["wide.css"]
html_css_files = ["wide.css"]

CONTENTS = """
```{toctree}
:hidden:
:glob:
:caption: Notebooks
notebooks/*
```

```{toctree}
:hidden:
:glob:
:caption: Manual
docs/*
data/README
docs/site/reference
```
"""


def prepare(app, name, source):
    """Add the contents to the README, and fold every notebook's code."""
    if name == root_doc:
        source[0] += CONTENTS
    elif name.startswith("notebooks/"):
        notebook = json.loads(source[0])
        for cell in notebook["cells"]:
            if cell["cell_type"] == "code":
                cell["metadata"]["tags"] = ["hide-input"]
        source[0] = json.dumps(notebook)


def setup(app):
    app.connect("source-read", prepare)
