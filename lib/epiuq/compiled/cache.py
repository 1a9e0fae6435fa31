"""numba compilation with a disk cache that damage, read-only folders and races cannot hurt.

numba's own cache needs a source file, trusts what it reads and misses changes in a callee's file.
This one stores numba's result under a hash of everything it depends on, behind a checksum.
"""

import contextlib
import functools
import hashlib
import os
import pickle
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import numba
import numpy as np
import platformdirs
from numba.core import caching, compiler, serialize, sigutils
from numba.extending import register_jitable

from epiuq.resources import write_whole

_OPTIONS: dict[str, Any] = {"error_model": "numpy", "no_cfunc_wrapper": True, "_nrt": False}
F = TypeVar("F", bound=Callable[..., Any])


def cache_folder() -> Path:
    return Path(os.environ.get("EPIUQ_CACHE") or platformdirs.user_cache_path("epiuq"))


class _DiskCache(caching.NullCache):
    def __init__(self, identity: str) -> None:
        self.identity = identity

    def _path(self, signature: Any, codegen: Any) -> Path:
        arguments = sigutils.normalize_signature(signature)[0]
        key = (str(arguments), codegen.magic_tuple(), numba.__version__, sys.version)
        return cache_folder() / f"{self.identity}-{hashlib.sha256(repr(key).encode()).hexdigest()}"

    def load_overload(self, signature: Any, context: Any) -> Any:
        context.refresh()
        try:
            stored = self._path(signature, context.codegen()).read_bytes()
        except OSError:
            return None
        if hashlib.sha256(stored[32:]).digest() != stored[:32]:
            return None
        return compiler.CompileResult._rebuild(context, *pickle.loads(stored[32:]))

    def save_overload(self, signature: Any, result: Any) -> None:
        payload = serialize.dumps(result._reduce())
        with contextlib.suppress(OSError):
            write_whole(self._path(signature, result.codegen), hashlib.sha256(payload).digest() + payload)


@functools.cache
def _library_hash() -> str:
    sources = b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py")))
    return hashlib.sha256(sources).hexdigest()


def _identity(function: Callable[..., Any]) -> str:
    return f"{function.__name__}-{_library_hash()[:16]}"


def is_cached(function: Callable[..., Any]) -> bool:
    return any(cache_folder().glob(f"{_identity(function)}-*"))


def jitable(function: F) -> F:
    """Plain Python, which is compiled as a part of any compiled loop that calls it."""
    return register_jitable(**_OPTIONS)(function)


def jit(function: Callable[..., Any]) -> Any:
    """Compile a loop of this folder. It runs without the GIL and cannot allocate: callers pass work arrays."""
    if numba.config.DISABLE_JIT:  # type: ignore[attr-defined]
        return np.errstate(all="ignore")(function)
    dispatcher: Any = numba.njit(function, nogil=True, **_OPTIONS)
    dispatcher._cache = _DiskCache(_identity(function))
    return dispatcher
