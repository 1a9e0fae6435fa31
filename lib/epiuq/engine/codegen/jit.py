"""numba compilation with a disk cache that damage, read-only folders and races cannot hurt.

numba's own cache needs a source file, trusts what it reads and misses changes in a callee's file.
This one stores numba's result under a hash of everything it depends on, behind a checksum.
"""

import contextlib
import functools
import hashlib
import inspect
import itertools
import os
import pickle
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from types import CodeType
from typing import Any, TypeVar

import numba
import numpy as np
import platformdirs
from numba.core import caching, compiler, event, serialize, sigutils
from numba.extending import register_jitable

from epiuq.parallel import stop_if_cancelled
from epiuq.writing import write_whole

_OPTIONS: dict[str, Any] = {"error_model": "numpy", "no_cfunc_wrapper": True, "_nrt": False}
F = TypeVar("F", bound=Callable[..., Any])


def cache_folder() -> Path:
    return Path(os.environ.get("EPIUQ_CACHE") or platformdirs.user_cache_path("epiuq"))


class _DiskCache(caching.NullCache):
    def __init__(self, function: Callable[..., Any]) -> None:
        self.function = function

    def _path(self, signature: Any, codegen: Any) -> Path:
        arguments = sigutils.normalize_signature(signature)[0]
        key = (str(arguments), codegen.magic_tuple(), numba.__version__, sys.version)
        return cache_folder() / f"{_identity(self.function)}-{hashlib.sha256(repr(key).encode()).hexdigest()}"

    def load_overload(self, signature: Any, context: Any) -> Any:
        context.refresh()
        try:
            stored = self._path(signature, context.codegen()).read_bytes()
        except OSError:
            return None
        if hashlib.sha256(stored[32:]).digest() != stored[:32]:
            return None
        try:
            parts = pickle.loads(stored[32:])
        except (ImportError, AttributeError):  # another release stored it, with an argument's type elsewhere
            return None
        return compiler.CompileResult._rebuild(context, *parts)

    def save_overload(self, signature: Any, result: Any) -> None:
        payload = serialize.dumps(result._reduce())
        with contextlib.suppress(OSError):
            write_whole(self._path(signature, result.codegen), hashlib.sha256(payload).digest() + payload)


class _CancellationCheck(event.Listener):
    """Lets an interrupt stop a compilation in another thread, between two of numba's passes."""

    def on_start(self, _: Any) -> None:
        stop_if_cancelled()

    def on_end(self, _: Any) -> None:
        pass


event.register("numba:run_pass", _CancellationCheck())


def _names_in(code: CodeType) -> list[str]:
    """Return the global names and attributes that a function reads, in its inner functions too."""
    inner = [constant for constant in code.co_consts if isinstance(constant, CodeType)]
    return [*code.co_names, *itertools.chain.from_iterable(map(_names_in, inner))]


def _values_read_by(function: Callable[..., Any]) -> list[Any]:
    """Return what a function reads: globals, attributes of those, its defaults and its closure."""
    names = _names_in(function.__code__)
    values = [function.__globals__[name] for name in names if name in function.__globals__]
    values += [cell.cell_contents for cell in function.__closure__ or ()]
    values += function.__defaults__ or ()
    owners = [value for value in values if _is_ours(value) and not inspect.isfunction(value)]
    return values + [getattr(owner, name) for owner in owners for name in names if hasattr(owner, name)]


def _is_ours(value: Any) -> bool:
    module = value.__name__ if inspect.ismodule(value) else getattr(value, "__module__", None)
    return str(module).startswith("epiuq.")


def _fingerprints(value: Any, seen: set[Any]) -> Iterator[bytes]:
    """Yield the constants that a value stands for, and the names and source files of the code that it reaches."""
    value = getattr(value, "py_func", value)
    if isinstance(value, int | float | str | np.number):
        yield repr(value).encode()
    elif isinstance(value, tuple):
        for item in value:
            yield from _fingerprints(item, seen)
    elif _is_ours(value) and (inspect.isclass(value) or inspect.isfunction(value)):
        # The stored code names its types by their modules, so a file that has moved counts as changed.
        yield f"{value.__module__}.{value.__qualname__}".encode()
        if value not in seen:
            seen.add(value)
            yield Path(inspect.getfile(value)).read_bytes()
            for read in _values_read_by(value) if inspect.isfunction(value) else ():
                yield from _fingerprints(read, seen)


@functools.cache
def _identity(function: Callable[..., Any]) -> str:
    """Name a loop by a hash of all the code that is compiled into it, wherever in the library that is."""
    sources = [Path(__file__).read_bytes(), *_fingerprints(function, set())]
    return f"{function.__name__}-{hashlib.sha256(b''.join(sources)).hexdigest()[:16]}"


def is_cached(function: Callable[..., Any]) -> bool:
    """Tell whether the cache holds a compiled form of the function."""
    try:
        return any(cache_folder().glob(f"{_identity(function)}-*"))
    except OSError:  # a cache that cannot be read is an empty one
        return False


def jitable(function: F) -> F:
    """Mark a plain Python function, so that it is compiled as a part of any compiled loop that calls it."""
    return register_jitable(**_OPTIONS)(function)


def jit(function: Callable[..., Any]) -> Any:
    """Compile a loop with numba. It runs without the GIL and cannot allocate, so callers pass work arrays."""
    if numba.config.DISABLE_JIT:  # type: ignore[attr-defined]
        return np.errstate(all="ignore")(function)
    dispatcher: Any = numba.njit(function, nogil=True, **_OPTIONS)
    dispatcher._cache = _DiskCache(function)
    return dispatcher
