"""What every notebook calls first: the shared style, and a place for its figures."""

import io
import os
import re
import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import pandas as pd
from IPython import get_ipython
from IPython.display import Image, display

from epiuq.checks import check_choice
from epiuq.style import use_style
from epiuq.writing import write_whole


def _check_injected_parameters() -> None:
    """Refuse a mistyped parameter. papermill would only warn, and run the defaults."""
    cells = shell.user_ns["In"] if (shell := get_ipython()) else []
    for declared, injected in zip(cells, cells[1:]):
        if injected.startswith("# Parameters\n"):
            known, given = (re.findall(r"^(\S+) = ", cell, re.MULTILINE) for cell in (declared, injected))
            for name in given:
                check_choice(name, known, "notebook parameter")


class Notebook:
    """Sets the style, and saves files under `out`. With no `out`, nothing is written."""

    def __init__(self, name: str, out: str | None = None) -> None:
        _check_injected_parameters()
        folder = out or os.environ.get("EPIUQ_OUT")
        self.name = name
        self.out = Path(folder) if folder else None
        use_style()
        pd.set_option("display.float_format", "{:.4g}".format, "display.width", 160)
        pd.set_option("display.max_rows", 200, "display.max_columns", 30, "display.max_colwidth", 200)
        # Stored outputs must not depend on where the notebook ran.
        warnings.formatwarning = lambda message, category, *_, **__: f"{category.__name__}: {message}\n"

    def write(self, name: str, content: bytes) -> None:
        if self.out:
            write_whole(self.out / name, content)

    def show(self, figure_name: str) -> None:
        """Show the current figure, and save it as figures/<notebook>_<figure_name>.png."""
        picture = io.BytesIO()
        plt.gcf().savefig(picture, format="png", dpi=100, bbox_inches="tight", metadata={"Software": None})
        plt.close()
        self.write(f"figures/{self.name}_{figure_name}.png", picture.getvalue())
        display(Image(picture.getvalue()))  # drawing it a second time would take as long again
