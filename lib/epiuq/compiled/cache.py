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
from typing import Any

import numba
import platformdirs
from numba.core import caching, compiler, serialize, sigutils

from epiuq.resources import write_whole

_OPTIONS = {"error_model": "numpy", "nogil": True, "no_cfunc_wrapper": True, "_nrt": False}


def cache_folder() -> Path:
    return Path(os.environ.get("EPIUQ_CACHE") or platformdirs.user_cache_path("epiuq"))


class _DiskCache(caching.NullCache):
    def __init__(self, identity: str) -> None:
        self.identity = identity

    def _path(self, signature: Any, codegen: Any) -> Path:
        arguments = sigutils.normalize_signature(signature)[0]
        key = (self.identity, str(arguments), codegen.magic_tuple(), numba.__version__, sys.version)
        return cache_folder() / hashlib.sha256(repr(key).encode()).hexdigest()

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


def jit(function: Callable[..., Any]) -> Any:
    """Compile a loop of this folder. It runs without the GIL and cannot allocate: callers pass work arrays."""
    dispatcher = numba.njit(function, **_OPTIONS)  # type: ignore[call-overload]
    dispatcher._cache = _DiskCache(f"{function.__module__}.{function.__name__} {_library_hash()}")
    return dispatcher
