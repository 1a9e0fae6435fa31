"""One progress bar for a whole computation, shown only where a person is watching."""

import html
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field

from tqdm import tqdm

_DELAY = 1.0  # seconds; a quicker computation shows nothing
_REFRESH = 0.25  # seconds
_WITH_FRACTION = "{desc}: {percentage:3.0f}%|{bar}| {elapsed}"
_WITHOUT_FRACTION = "{desc}: {elapsed}"


@dataclass
class Stage:
    """A named part of a computation. `fractions` has the completed fraction of each of its tasks."""

    label: str
    fractions: list[float] = field(default_factory=list)

    @property
    def fraction(self) -> float:
        """The part of all its tasks that is done."""
        return sum(self.fractions) / max(len(self.fractions), 1)


_open_stages: ContextVar[list[Stage] | None] = ContextVar("open_stages", default=None)


def _is_in_a_live_notebook() -> bool:
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    # JupyterLab lets a cell ask for input; papermill and nbval do not.
    return getattr(getattr(shell, "kernel", None), "_allow_stdin", False)


def is_watched() -> bool:
    """Tell whether the output goes to a terminal or to an interactive notebook."""
    return sys.stderr.isatty() or _is_in_a_live_notebook()


@contextmanager
def _terminal_bar() -> Iterator[Callable[[Stage], None]]:
    with tqdm(total=1, leave=False, bar_format=_WITHOUT_FRACTION) as bar:

        def show(stage: Stage) -> None:
            bar.desc = stage.label
            bar.bar_format = _WITH_FRACTION if stage.fractions else _WITHOUT_FRACTION
            bar.n = stage.fraction
            bar.refresh()

        yield show


@contextmanager
def _notebook_bar() -> Iterator[Callable[[Stage], None]]:
    """Draw in an output of its own, since a notebook shows the error stream in red."""
    from IPython.display import display

    started = time.monotonic() - _DELAY
    output = display({"text/html": ""}, raw=True, display_id=True)

    def show(stage: Stage) -> None:
        value = f' value="{stage.fraction:.3f}"' if stage.fractions else ""
        elapsed = tqdm.format_interval(time.monotonic() - started)
        output.update(
            {"text/html": f"<progress{value}></progress> {html.escape(stage.label)}, {elapsed}"}, raw=True
        )

    try:
        yield show
    finally:
        output.update({"text/html": ""}, raw=True)


def _draw(stages: list[Stage], finished: threading.Event) -> None:
    """Redraw the innermost stage until the end. This has its own thread, so it goes on during compilation."""
    if finished.wait(_DELAY):
        return
    with _notebook_bar() if _is_in_a_live_notebook() else _terminal_bar() as show:
        while not finished.wait(_REFRESH):
            show(stages[-1])


@contextmanager
def _displayed(stage: Stage) -> Iterator[Stage]:
    stages = [stage]
    finished = threading.Event()
    drawing = threading.Thread(target=_draw, args=(stages, finished), daemon=True)
    token = _open_stages.set(stages)
    drawing.start()
    try:
        yield stage
    finally:
        _open_stages.reset(token)
        finished.set()
        drawing.join()


@contextmanager
def progress(label: str, tasks: int = 0) -> Iterator[Stage]:
    """Show a stage while the block runs. A stage within another takes over the same bar."""
    stage = Stage(label, [0.0] * tasks)
    if (stages := _open_stages.get()) is not None:
        stages.append(stage)
        try:
            yield stage
        finally:
            stages.pop()
    elif threading.current_thread() is threading.main_thread() and is_watched():
        with _displayed(stage):
            yield stage
    else:
        yield stage
