"""Errors for input that cannot be used, and warnings for numbers that cannot be trusted."""

import difflib
import functools
import inspect
import math
import numbers
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from typing import Any, ParamSpec, TypeVar

import numpy as np
from numpy.typing import ArrayLike, NDArray

from epiuq.resources import free_memory

Array = NDArray[Any]
P = ParamSpec("P")
R = TypeVar("R")

_NEGLIGIBLE_BYTES = 1e7  # asking the system what is free takes longer than a job of this size
_collector: ContextVar[list[str] | None] = ContextVar("collector", default=None)


class InputError(ValueError):
    """Input that cannot be used. The message names the cause.

    Examples
    --------
    >>> eq.solve(sir, [2, 1])
    Traceback (most recent call last):
    epiuq.checks.InputError: times must increase, but 2 is followed by 1
    """


class TrustWarning(UserWarning):
    """A result was returned, but it may be wrong. Results repeat these messages in `.warnings`.

    Examples
    --------
    >>> import warnings
    >>> warnings.simplefilter("error", eq.TrustWarning)  # stop instead
    """


def warn(message: str) -> None:
    """Issue a TrustWarning from the caller's own line, or hand it to the enclosing `collect_warnings`."""
    if (collector := _collector.get()) is not None:
        if message not in collector:
            collector.append(message)
        return
    frame = inspect.currentframe()
    level = 1
    while frame and frame.f_code.co_filename.startswith(str(Path(__file__).parent)):
        frame = frame.f_back
        level += 1
    warnings.warn(message, TrustWarning, stacklevel=level)


@contextmanager
def collect_warnings() -> Iterator[list[str]]:
    """Hold back this thread's TrustWarnings; `warnings.catch_warnings` is not thread-safe."""
    messages: list[str] = []
    token = _collector.set(messages)
    try:
        yield messages
    finally:
        _collector.reset(token)


def keeps_warnings(function: Callable[P, R]) -> Callable[P, R]:
    """Store a function's warnings on its result too, since Python shows a repeated warning only once."""

    @functools.wraps(function)
    def wrapper(*args: P.args, **kwargs: P.kwargs) -> R:
        with collect_warnings() as messages:
            try:
                result: Any = function(*args, **kwargs)
            except InputError as error:  # an earlier warning may be the explanation
                for message in messages:
                    error.add_note(f"Warning: {message}")
                raise
        result.warnings = tuple(messages)
        for message in messages:
            warn(message)
        return result

    return wrapper


def quoted(text: object, limit: int = 120) -> str:
    shown = str(text)
    return repr(shown if len(shown) <= limit else shown[:limit] + "...")


def listed(names: Iterable[object], limit: int = 60) -> str:
    shown = [str(name) for name in names]
    return ", ".join(shown[:limit]) + (f" and {len(shown) - limit} more" if len(shown) > limit else "")


def about_series(causes: Mapping[str, object], what: str) -> str:
    """Word one message about several series, with the first one's cause."""
    first, cause = next(iter(causes.items()))
    return f"{len(causes)} series {what}: {listed(map(quoted, causes), 8)}. In {quoted(first)}, {cause}"


def suggestion(name: object, known: Iterable[str]) -> str:
    known = list(known)
    folded = {choice.casefold(): choice for choice in known}
    near = difflib.get_close_matches(str(name).casefold(), folded, n=1, cutoff=0.5)
    hint = f"Did you mean {folded[near[0]]!r}? " if near else ""
    return f"{hint}Choices: {listed(known) or 'none'}."


def check_choice(name: object, known: Iterable[str], what: str) -> None:
    known = list(known)
    if name not in known:
        raise InputError(f"unknown {what} {quoted(name)}. {suggestion(name, known)}")


def as_list(value: Any) -> list[Any]:
    """Make a list of a collection, or of a single name or number."""
    return list(value) if isinstance(value, Iterable) and not isinstance(value, str) else [value]


def as_number(value: Any, what: str, *, positive: bool = False) -> float:
    try:
        number = math.nan if isinstance(value, str | bool) else float(value)
    except (TypeError, ValueError, OverflowError):
        number = math.nan
    if not math.isfinite(number) or (positive and number <= 0):
        kind = "finite positive" if positive else "finite"
        raise InputError(f"{what} must be a {kind} number, got {quoted(value)}")
    return number


def as_count(value: Any, what: str, minimum: int = 1) -> int:
    whole = isinstance(value, numbers.Integral) or (isinstance(value, float) and value.is_integer())
    if not whole or isinstance(value, bool) or value < minimum:
        raise InputError(f"{what} must be a whole number of at least {minimum}, got {value!r}")
    return int(value)


def as_entropy(seed: int | None) -> int:
    """Return the seed itself, or fresh entropy if it is None."""
    return int(np.random.default_rng().integers(2**62)) if seed is None else as_count(seed, "seed", 0)


def as_times(times: ArrayLike, what: str = "times") -> Array:
    try:
        values = np.array(times, dtype=float, ndmin=1)
    except (TypeError, ValueError):
        raise InputError(f"{what} must be numbers, got {quoted(times)}") from None
    if values.ndim != 1 or not values.size or not np.isfinite(values).all():
        raise InputError(f"{what} must be a flat, non-empty list of finite numbers, got {quoted(times)}")
    if (back := np.flatnonzero(np.diff(values) <= 0)).size:
        first, second = values[back[0] : back[0] + 2]
        raise InputError(f"{what} must increase, but {first:g} is followed by {second:g}")
    if values[0] < 0:
        raise InputError(f"{what} start at {values[0]:g}, before the initial values at t = 0")
    return values


def check_memory(size: float, what: str, remedy: str) -> None:
    if size > _NEGLIGIBLE_BYTES and size > (free := free_memory()):
        raise InputError(f"{what} would need {size / 1e9:,.1f} GB and {free / 1e9:.1f} GB is free; {remedy}")
