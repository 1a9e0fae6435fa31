"""Independent tasks on threads, processes or a Dask cluster, and their cancellation.

Python delivers an interrupt to the main thread alone, and only while it runs Python code. So long
computations run in other threads, and the main thread waits in short spells. When it is interrupted it
raises a flag, which the tasks and their compiled loops poll.
"""

import itertools
import os
import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import nullcontext
from contextvars import ContextVar, copy_context
from dataclasses import dataclass, field
from functools import partial
from typing import Any, TypeVar

import numpy as np

from epiuq.checks import Array, InputError, as_count, quoted
from epiuq.progress import Stage, progress

T = TypeVar("T")
R = TypeVar("R")

_POLL_SECONDS = 0.1


class Cancelled(BaseException):
    """Ends a task whose result is no longer wanted. Like KeyboardInterrupt, it passes `except Exception`."""


def _lowered_flag() -> Array:
    return np.zeros(1, np.int64)


@dataclass(frozen=True)
class _TaskContext:
    """What a running task shares with the thread that waits for it. A task in another process has a copy."""

    cancelled: Array = field(default_factory=_lowered_flag)
    stage: Stage | None = None
    index: int = 0


_context: ContextVar[_TaskContext | None] = ContextVar("context", default=None)


def thread_count() -> int:
    """Return the number of threads to use: EPIUQ_THREADS if it is set, and otherwise the available cores."""
    if setting := os.environ.get("EPIUQ_THREADS"):
        return as_count(int(setting) if setting.isdecimal() else setting, "EPIUQ_THREADS")
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def cancellation_flag() -> Array:
    """Return the running task's flag, as an array of one number that compiled code can read."""
    return context.cancelled if (context := _context.get()) else _lowered_flag()


def stop_if_cancelled() -> None:
    """Raise Cancelled if the running task's result is no longer wanted."""
    if (context := _context.get()) and context.cancelled[0]:
        raise Cancelled


def progress_reporter() -> Callable[[float], None]:
    """Return a function through which any thread can report the completed fraction of the running task."""
    if (context := _context.get()) and context.stage:
        return partial(context.stage.fractions.__setitem__, context.index)
    return lambda _: None


def _run(context: _TaskContext, work: Callable[[], R]) -> R:
    token = _context.set(context)
    try:
        return work()
    finally:
        _context.reset(token)


def _result(future: Future[R]) -> R:
    """Wait for a result. A plain wait would miss `_thread.interrupt_main`, which Jupyter uses on Windows."""
    while not wait([future], _POLL_SECONDS).done:
        stop_if_cancelled()
    return future.result()


def interruptibly(work: Callable[[], R]) -> R:
    """Run work that enters compiled loops, in such a way that an interrupt stops it."""
    if _context.get() or threading.current_thread() is not threading.main_thread():
        return work()
    context = _TaskContext()
    pool = ThreadPoolExecutor(1)
    try:
        return _result(pool.submit(copy_context().run, _run, context, work))
    finally:
        context.cancelled[0] = 1
        pool.shutdown(wait=False)


def run_tasks(
    function: Callable[[T], R], tasks: Sequence[T], executor: Any, label: str | None
) -> Iterator[R]:
    """Yield `function(task)` for each task, in order. Few are in flight at once, which bounds memory.

    Without a label, it is the caller that shows the progress.
    """
    is_local = executor is None or isinstance(executor, ThreadPoolExecutor)
    if is_local and (outer := _context.get()):  # already inside a task, so the cores are busy
        inner = _TaskContext(outer.cancelled)
        yield from (_run(inner, partial(function, task)) for task in tasks)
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
    cancelled = _lowered_flag()
    waiting: deque[Future[R]] = deque()
    try:
        shown = progress(label, len(tasks)) if label else nullcontext(Stage("", [0.0] * len(tasks)))
        with shown as stage:
            contexts = (_TaskContext(cancelled, stage, index) for index in itertools.count())
            calls = (partial(_run, own, partial(function, task)) for task, own in zip(tasks, contexts))
            futures = map(pool.submit, calls)
            waiting.extend(itertools.islice(futures, 2 * workers))
            for index in range(len(tasks)):
                result = _result(waiting.popleft())
                waiting.extend(itertools.islice(futures, 1))
                stage.fractions[index] = 1.0
                yield result
    finally:
        cancelled[0] = 1
        for future in waiting:
            future.cancel()
        if executor is None:
            pool.shutdown(wait=False)
