"""Running notebooks headless, in this interpreter, without touching earlier results until they succeed."""

import functools
import logging
import multiprocessing
import os
import re
import sys
import tempfile
import time
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import nbformat
import pandas as pd
import papermill
from ipykernel.kernelspec import get_kernel_dict
from jupyter_client.kernelspec import KernelSpec
from jupyter_client.manager import AsyncKernelManager
from nbclient.exceptions import DeadKernelError

from epiuq.checks import InputError, as_count, check_choice, quoted, suggestion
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
            environment = {name: value for name, value in os.environ.items() if name != "MPLBACKEND"}
            environment["EPIUQ_OUT"] = str(folder)
            await super().start_kernel(**options | {"env": environment})

    try:
        # papermill takes braces in a path for a template, so it gets the notebook itself.
        executed = papermill.execute_notebook(
            nbformat.read(notebook, as_version=4),
            None,
            dict(parameters),
            kernel_name="python3",
            kernel_manager_class=Kernel,
            progress_bar={"desc": notebook.stem, "leave": False} if sys.stderr.isatty() else False,
            store_widget_state=False,
        )
    except DeadKernelError:
        raise NotebookFailed(
            f"{notebook.stem}: its Python process died, perhaps for lack of memory"
        ) from None
    except papermill.PapermillExecutionError as error:
        if error.ename == "InputError":
            raise NotebookFailed(error.evalue) from None
        where = f"{notebook.stem}, cell {error.exec_count}"
        raise NotebookFailed(f"{where}: {error.ename}: {error.evalue}") from None
    executed.metadata.pop("papermill", None)
    for cell in executed.cells:
        cell.metadata = nbformat.from_dict({"tags": cell.metadata.tags} if cell.metadata.get("tags") else {})
    return executed


def _declared_parameters(notebook: Path) -> list[str]:
    cells = nbformat.read(notebook, as_version=4).cells
    sources = [cell.source for cell in cells if "parameters" in cell.metadata.get("tags", ())]
    return [name for name in re.findall(r"^(\w+) *[:=]", "\n".join(sources), re.MULTILINE) if name != "out"]


def _run(notebook: Path, out: Path, parameters: Mapping[str, Any]) -> bool:
    started = time.monotonic()
    declared = _declared_parameters(notebook)
    own = {name: value for name, value in parameters.items() if name in declared}
    try:
        with staged(out) as folder:
            executed = execute(notebook, own, folder)
            (folder / notebook.name).write_text(nbformat.writes(executed) + "\n", encoding="utf-8")
            figures = len(list(folder.glob("figures/*")))
    except NotebookFailed as error:
        print(f"{notebook.stem} failed: {error}", file=sys.stderr, flush=True)
        return False
    print(f"{notebook.stem}: {figures} figures, {time.monotonic() - started:.0f} s", flush=True)
    return True


def reproduce(names: Sequence[str], out: Path, parameters: Mapping[str, Any], jobs: int = 1) -> bool:
    """Run notebooks, giving each the parameters that it declares. Returns whether all succeeded."""
    declared = {notebook: _declared_parameters(notebook) for notebook in find_notebooks(names)}
    known = sorted(set().union(*declared.values()))
    for name in parameters:
        check_choice(name, known, "notebook parameter")

    run = functools.partial(_run, out=out, parameters=parameters)
    if as_count(jobs, "--jobs") == 1:
        succeeded = list(map(run, declared))
    else:
        with ProcessPoolExecutor(jobs, multiprocessing.get_context("spawn")) as pool:
            succeeded = list(pool.map(run, declared))
    _gather_claims(out)
    print(f"{sum(succeeded)} of {len(declared)} notebooks ran; results are in {out}")
    return all(succeeded)


def _gather_claims(out: Path) -> None:
    tables = [pd.read_csv(path, dtype=str) for path in sorted(out.glob("claims/*.csv"))]
    if tables:
        write_whole(out / "claims.csv", pd.concat(tables).to_csv(index=False).encode())
    for table in tables:
        independent = table["verdict"][table.reindex(columns=["basis"])["basis"] != "follows"]
        reproduced = (independent == "reproduced").sum()
        counts = f"{reproduced:>3} reproduced, {len(independent) - reproduced:>2} differ"
        print(
            f"{table['paper'][0]:<24}{counts}; {len(table) - len(independent):>2} more follow from printed values"
        )
