"""Running notebooks headless, in this interpreter, without touching earlier results until they succeed."""

import logging
import os
import re
import sys
import tempfile
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import nbformat
import pandas as pd
import papermill
from ipykernel.kernelspec import get_kernel_dict
from jupyter_client.kernelspec import KernelSpec
from jupyter_client.manager import AsyncKernelManager

from epiuq.checks import InputError, check_choice, quoted, suggestion
from epiuq.resources import bundled, write_whole


class NotebookFailed(ValueError):
    """A cell raised an error."""


class _OwnKernel(AsyncKernelManager):
    """Starts this interpreter, whatever the user's `python3` kernel points to."""

    @property
    def kernel_spec(self) -> KernelSpec:
        # Jupyter interrupts a kernel before it shuts it down, which can be logged as an error.
        arguments = ["--log-level=CRITICAL", "--HistoryManager.enabled=False"]
        return KernelSpec(
            **get_kernel_dict(extra_arguments=arguments, python_arguments=["-Xfrozen_modules=off"])
        )


def find_notebooks(names: Sequence[str]) -> list[Path]:
    """Notebooks by path, name, number or paper; all of them if there are no names."""
    known = {path.stem: path for path in sorted(bundled("notebooks").glob("*.ipynb"))}
    found = []
    for name in names:
        matches = [path for stem, path in known.items() if Path(name).stem in (stem, *stem.split("_", 1))]
        if name.endswith(".ipynb") and Path(name).is_file():
            matches = [Path(name)]
        if not matches:
            raise InputError(f"no notebook {quoted(name)}. {suggestion(name, known)}")
        found += matches
    return found or list(known.values())


@contextmanager
def staged(out: Path) -> Iterator[Path]:
    """A scratch folder whose files move into `out` only if the block succeeds."""
    if not (existing := next(p for p in (out.absolute(), *out.absolute().parents) if p.exists())).is_dir():
        raise InputError(f"--out must be a folder, but {existing.name} is a file")
    if not os.access(existing, os.W_OK):
        raise InputError(f"cannot write to {out}")
    with tempfile.TemporaryDirectory() as scratch:
        yield Path(scratch)
        for path in sorted(Path(scratch).rglob("*.*")):
            write_whole(out / path.relative_to(scratch), path.read_bytes())


def execute(notebook: Path, parameters: Mapping[str, Any], folder: Path) -> Any:
    """Run a notebook with its files going to `folder`. The result holds no timings and no paths."""
    logging.getLogger("papermill").setLevel(logging.ERROR)

    class Kernel(_OwnKernel):
        async def start_kernel(self, **options: Any) -> None:  # type: ignore[override]
            environment = {k: v for k, v in os.environ.items() if k != "MPLBACKEND"} | {
                "EPIUQ_OUT": str(folder)
            }
            await super().start_kernel(**options | {"env": environment})

    try:
        executed = papermill.execute_notebook(
            notebook,
            None,
            dict(parameters),
            kernel_name="python3",
            kernel_manager_class=Kernel,
            progress_bar={"desc": notebook.stem, "leave": False} if sys.stderr.isatty() else False,
            store_widget_state=False,
        )
    except papermill.PapermillExecutionError as error:
        where = f"{notebook.stem}, cell {error.exec_count}: {error.ename}: "
        raise NotebookFailed(where * (error.ename != "InputError") + error.evalue) from None
    executed.metadata.pop("papermill", None)
    for cell in executed.cells:
        cell.metadata = nbformat.from_dict({"tags": cell.metadata.tags} if cell.metadata.get("tags") else {})
    return executed


def _declared_parameters(notebook: Path) -> list[str]:
    cells = nbformat.read(notebook, as_version=4).cells
    sources = [cell.source for cell in cells if "parameters" in cell.metadata.get("tags", ())]
    return [name for name in re.findall(r"^(\w+) *[:=]", "\n".join(sources), re.MULTILINE) if name != "out"]


def reproduce(names: Sequence[str], out: Path, parameters: Mapping[str, Any]) -> bool:
    """Run notebooks, giving each the parameters that it declares. Returns whether all succeeded."""
    declared = {notebook: _declared_parameters(notebook) for notebook in find_notebooks(names)}
    for name in parameters:
        check_choice(
            name, sorted({name for known in declared.values() for name in known}), "notebook parameter"
        )
    failures = 0
    for index, (notebook, known) in enumerate(declared.items(), start=1):
        print(f"[{index}/{len(declared)}] {notebook.stem}", flush=True)
        started = time.monotonic()
        try:
            with staged(out) as folder:
                executed = execute(notebook, {k: v for k, v in parameters.items() if k in known}, folder)
                (folder / notebook.name).write_text(nbformat.writes(executed) + "\n", encoding="utf-8")
                figures = len(list(folder.glob("figures/*")))
            print(f"      {figures} figures, {time.monotonic() - started:.0f} s", flush=True)
        except NotebookFailed as error:
            failures += 1
            print(f"      failed: {error}", file=sys.stderr, flush=True)
    _gather_claims(out)
    print(f"{len(declared) - failures} of {len(declared)} notebooks ran; results are in {out}")
    return not failures


def _gather_claims(out: Path) -> None:
    tables = [pd.read_csv(path, dtype=str) for path in sorted(out.glob("claims/*.csv"))]
    if tables:
        write_whole(out / "claims.csv", pd.concat(tables).to_csv(index=False).encode())
    for table in tables:
        reproduced = (table["verdict"] == "reproduced").sum()
        print(f"{table['paper'][0]:<24}{reproduced:>3} reproduced, {len(table) - reproduced:>2} differ")
