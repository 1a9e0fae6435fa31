"""Running notebooks headless, in this interpreter, without touching earlier results until they succeed."""

import asyncio
import functools
import logging
import os
import re
import sys
import time
from collections.abc import Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import nbformat
import pandas as pd
import papermill
from ipykernel.kernelspec import get_kernel_dict
from jupyter_client.kernelspec import KernelSpec
from jupyter_client.manager import AsyncKernelManager
from jupyter_core.utils import ensure_event_loop
from nbclient.exceptions import DeadKernelError
from tqdm import tqdm

from epiuq.checks import InputError, as_count, check_choice, quoted, suggestion
from epiuq.parallel import cancellation_flag, progress_reporter, run_tasks, stop_if_cancelled
from epiuq.resources import bundled
from epiuq.staging import staged
from epiuq.writing import write_whole

_KEPT_METADATA = ("tags", "jupyter", "jp-MarkdownHeadingCollapsed")  # the last two fold a cell and a section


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
    """Find notebooks by path, name, number or paper; all of them if there are no names."""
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


def execute(document: Any, title: str, parameters: Mapping[str, Any], folder: Path) -> Any:
    """Run a notebook with its files going to `folder`. The result holds no timings and no paths."""
    logging.getLogger("papermill").setLevel(logging.ERROR)

    cancelled = cancellation_flag()

    class Kernel(_OwnKernel):
        async def start_kernel(self, **options: Any) -> None:  # type: ignore[override]
            environment = {name: value for name, value in os.environ.items() if name != "MPLBACKEND"}
            environment["EPIUQ_OUT"] = str(folder)
            await super().start_kernel(**options | {"env": environment})
            self.watcher = asyncio.create_task(self.kill_when_cancelled())

        async def kill_when_cancelled(self) -> None:
            while self.has_kernel and not cancelled[0]:
                await asyncio.sleep(0.1)
            if self.has_kernel and self.provisioner:
                await self.provisioner.kill()

        async def cleanup_resources(self, restart: bool = False) -> None:  # type: ignore[override]
            self.watcher.cancel()
            await super().cleanup_resources(restart)

    report = progress_reporter()

    def starting(cell: Any, cell_index: int) -> None:
        stop_if_cancelled()
        report(cell_index / len(document.cells))

    loop = ensure_event_loop()  # which nbclient would make for this thread, and never close
    try:
        # papermill takes braces in a path for a template, so it gets the notebook itself.
        executed = papermill.execute_notebook(
            document,
            None,
            dict(parameters),
            kernel_name="python3",
            kernel_manager_class=Kernel,
            progress_bar=False,
            on_cell_start=starting,
            store_widget_state=False,
        )
    except DeadKernelError:
        stop_if_cancelled()
        raise NotebookFailed(f"{title}: its Python process died, perhaps for lack of memory") from None
    except papermill.PapermillExecutionError as error:
        if error.ename == "InputError":
            raise NotebookFailed(error.evalue) from None
        where = f"{title}, cell {error.exec_count}"
        raise NotebookFailed(f"{where}: {error.ename}: {error.evalue}") from None
    finally:
        if not loop.is_running():
            loop.close()
    executed.metadata.pop("papermill", None)
    for cell in executed.cells:
        kept = {key: cell.metadata[key] for key in _KEPT_METADATA if cell.metadata.get(key)}
        cell.metadata = nbformat.from_dict(kept)
    return executed


def _declared_parameters(document: Any) -> list[str]:
    sources = [cell.source for cell in document.cells if "parameters" in cell.metadata.get("tags", ())]
    return [name for name in re.findall(r"^(\w+) *[:=]", "\n".join(sources), re.MULTILINE) if name != "out"]


def _run(notebook: Path, documents: Mapping[Path, Any], out: Path, parameters: Mapping[str, Any]) -> bool:
    started = time.monotonic()
    declared = _declared_parameters(documents[notebook])
    given = {name: value for name, value in parameters.items() if name in declared}
    try:
        with staged(out) as folder:
            executed = execute(documents[notebook], notebook.stem, given, folder)
            (folder / notebook.name).write_text(nbformat.writes(executed) + "\n", encoding="utf-8")
            figures = len(list(folder.glob("figures/*")))
    except NotebookFailed as error:
        tqdm.write(f"{notebook.stem} failed: {error}", sys.stderr)
        return False
    tqdm.write(f"{notebook.stem}: {figures} figures, {time.monotonic() - started:.0f} s")
    sys.stdout.flush()
    return True


def reproduce(names: Sequence[str], out: Path, parameters: Mapping[str, Any], jobs: int = 1) -> bool:
    """Run notebooks, giving each the parameters that it declares. Returns whether all succeeded."""
    documents = {notebook: nbformat.read(notebook, as_version=4) for notebook in find_notebooks(names)}
    known = sorted(set().union(*map(_declared_parameters, documents.values())))
    for name in parameters:
        check_choice(name, known, "notebook parameter")

    run = functools.partial(_run, documents=documents, out=out, parameters=parameters)
    with ThreadPoolExecutor(as_count(jobs, "--jobs")) as pool:
        # The later chapters take longest, so they go first when the whole book runs side by side.
        order = list(documents)[:: -1 if jobs > 1 and not names else 1]
        succeeded = list(run_tasks(run, order, pool, "running notebooks"))
    _gather_claims(out)
    print(f"{sum(succeeded)} of {len(documents)} notebooks ran; results are in {out}")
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
