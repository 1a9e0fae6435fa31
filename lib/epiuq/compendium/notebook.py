"""What every notebook calls first: the shared style, a place for its figures, and the checks of its text."""

import ast
import io
import json
import os
import re
import warnings
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import pandas as pd
from IPython import get_ipython
from IPython.display import Image, Markdown, display

from epiuq import __version__
from epiuq.checks import check_choice, warn
from epiuq.resources import bundled
from epiuq.style import use_style
from epiuq.writing import write_whole


class VerdictChanged(Exception):
    """A computation no longer gives the verdict on record, or no longer bears out the text."""


def _check_injected_parameters() -> None:
    """Refuse a mistyped parameter. papermill would only warn, and run the defaults."""
    cells = shell.user_ns["In"] if (shell := get_ipython()) else []
    for declared, injected in zip(cells, cells[1:]):
        if injected.startswith("# Parameters\n"):
            known, given = (re.findall(r"^(\S+) = ", cell, re.MULTILINE) for cell in (declared, injected))
            for name in given:
                check_choice(name, known, "notebook parameter")


def _default_parameters(name: str) -> dict[str, Any]:
    """Read the `parameters` cell of the chapter that comes with epiuq, apart from `out`."""
    defaults = {}
    for path in bundled("notebooks").glob("*.ipynb"):
        if path.stem.partition("_")[2] == name:
            cells = json.loads(path.read_bytes())["cells"]
            source = next(
                cell["source"] for cell in cells if "parameters" in cell["metadata"].get("tags", ())
            )
            for statement in ast.parse("".join(source)).body:
                if isinstance(statement, ast.Assign):
                    defaults[ast.unparse(statement.targets[0])] = ast.literal_eval(statement.value)
    defaults.pop("out", None)
    return defaults


def _has_default_parameters(name: str) -> bool:
    given = shell.user_ns if (shell := get_ipython()) else {}
    return all(repr(given.get(key, value)) == repr(value) for key, value in _default_parameters(name).items())


class Notebook:
    """Sets the style, saves files under `out`, and checks the text. With no `out`, nothing is written.

    `release` is the version of epiuq that the notebook was written for. Under that version, and with the
    default parameters, a statement of the text that does not hold is an error. Otherwise it is a warning.
    """

    def __init__(self, name: str, out: str | None = None, *, release: str | None = None) -> None:
        _check_injected_parameters()
        self._is_current = release == __version__
        self._is_strict = self._is_current and _has_default_parameters(name)
        self._statements: dict[str, bool] = {}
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

    def confirm(self, statement: str, holds: Any) -> None:
        """Record whether a computation bears out a statement of the text, and warn at once if it does not."""
        self._statements[statement] = bool(holds)
        if not holds:
            warn(f"the text says that {statement}, but that does not hold in this run")

    def explanations(self) -> pd.DataFrame:
        """Return the table of the statements that were checked."""
        refuted = [statement for statement, holds in self._statements.items() if not holds]
        if refuted and self._is_strict:
            raise VerdictChanged("the text no longer holds where it says that " + "; and that ".join(refuted))
        verdicts = pd.Series(self._statements, dtype=bool).map({True: "holds", False: "does not hold"})
        return verdicts.to_frame("verdict").rename_axis(columns="The text says that")

    def references(self, **remarks: str) -> Markdown:
        """List references by their keys in the bibliography, each with a remark that may be empty."""
        from epiuq.compendium.bibliography import reference  # pybtex loads only when it is needed

        return Markdown("\n".join(f"- {reference(key)} {remark}".strip() for key, remark in remarks.items()))
