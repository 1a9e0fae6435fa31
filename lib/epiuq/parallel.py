"""Independent tasks on threads, processes or a Dask cluster, with results in task order."""

import itertools
import os
import sys
import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor
from contextvars import ContextVar
from functools import partial
from typing import Any, TypeVar

from tqdm import tqdm

from epiuq.checks import InputError, as_count, quoted

T = TypeVar("T")
R = TypeVar("R")

_cancel: ContextVar[threading.Event | None] = ContextVar("cancel", default=None)


def thread_count() -> int:
    if setting := os.environ.get("EPIUQ_THREADS"):
        return as_count(int(setting) if setting.isdecimal() else setting, "EPIUQ_THREADS")
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def stop_if_cancelled() -> None:
    """Long tasks call this between pieces of work, because an interrupt reaches only the main thread."""
    if (cancel := _cancel.get()) and cancel.is_set():
        raise CancelledError


def progress(label: str, total: int | None = None) -> tqdm:
    """A bar that appears after two seconds, and only where a person is watching."""
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    # JupyterLab lets a cell ask for input; papermill and nbval do not.
    watched = sys.stderr.isatty() or getattr(getattr(shell, "kernel", None), "_allow_stdin", False)
    return tqdm(desc=label, total=total, delay=2, leave=False, disable=not watched or bool(_cancel.get()))


def _run(function: Callable[[T], R], task: T, cancel: threading.Event | None) -> R:
    token = _cancel.set(cancel or threading.Event())
    try:
        return function(task)
    finally:
        _cancel.reset(token)


def run_tasks(function: Callable[[T], R], tasks: Sequence[T], executor: Any, label: str) -> Iterator[R]:
    """Yield `function(task)` for each task. Few are in flight at once, which bounds memory."""
    if executor is None and _cancel.get():  # already inside a task, so the cores are busy
        yield from map(function, tasks)
        return
    if executor is not None and not hasattr(executor, "submit"):
        raise InputError(
            f"executor must be a concurrent.futures executor or a Dask client, got {quoted(executor)}"
        )
    pool: Any = executor or ThreadPoolExecutor(thread_count())
    workers = getattr(pool, "_max_workers", thread_count())
    if hasattr(pool, "get_executor"):
        workers = max(sum(pool.nthreads().values()), 1)
        pool = pool.get_executor(pure=False)
    cancel = threading.Event() if isinstance(pool, ThreadPoolExecutor) else None
    futures = (pool.submit(partial(_run, function, task, cancel)) for task in tasks)
    waiting = deque(itertools.islice(futures, 2 * workers))
    try:
        with progress(label, len(tasks)) as bar:
            while waiting:
                result = waiting.popleft().result()
                waiting.extend(itertools.islice(futures, 1))
                bar.update()
                yield result
    finally:
        if cancel:
            cancel.set()
        for future in waiting:
            future.cancel()
        if executor is None:
            pool.shutdown(wait=False)
