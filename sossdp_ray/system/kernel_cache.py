"""numba's cache on disk, mended in three ways.

numba looks only at a kernel's own file, so a change in another that it calls would leave it stale.
It ends a call if the cache cannot be written. And processes that start together each compile.
"""

import contextlib
import hashlib
import os
import time
from collections.abc import Iterator
from functools import cache
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np
from filelock import FileLock
from numba.core.caching import FunctionCache

from sossdp_ray.system import compiling

PACKAGE = __name__.partition(".")[0]
WAIT_SECONDS = 120  # for another process that is compiling the same kernel


class _Cache(FunctionCache):  # type: ignore[misc]
    def __init__(self, function: Any) -> None:
        super().__init__(function)
        self.function, self.turn = function, contextlib.ExitStack()

    def load_overload(self, signature: Any, context: Any) -> Any:
        """On a miss, take this kernel's `turn`, by when another process may have compiled it."""
        if loaded := self._loaded(signature, context):
            return loaded
        self.turn.enter_context(compiling.clocked())
        name = f"{self.function.__module__}.{self.function.__name__}.lock"
        with contextlib.suppress(OSError, NotImplementedError):
            self.turn.enter_context(FileLock(os.path.join(self.cache_path, name), WAIT_SECONDS))
        return self._loaded(signature, context)

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with contextlib.suppress(OSError):
            super().save_overload(signature, compiled)

    def _loaded(self, signature: Any, context: Any) -> Any:
        try:
            return super().load_overload(signature, context)
        except Exception:  # a damaged pickle can raise anything
            with contextlib.suppress(OSError):
                self.flush()
            return None

    def _index_key(self, signature: Any, codegen: Any) -> Any:
        return *super()._index_key(signature, codegen), fingerprint(self.function)


def cache_on_disk(dispatcher: Any) -> Any:
    compile_for, turn = dispatcher.compile, None
    with contextlib.suppress(RuntimeError, OSError):  # if no folder is writable
        dispatcher._cache = _Cache(dispatcher.py_func)
        turn = dispatcher._cache.turn

    def compile_in_turn(signature: Any) -> Any:
        with turn or compiling.clocked():
            return compile_for(signature)

    dispatcher.compile = compile_in_turn
    return dispatcher


def cache_folder() -> Path | None:
    """None if no folder can be written."""
    try:
        return Path(_Cache(cache_folder).cache_path)
    except (RuntimeError, OSError):
        return None


@cache
def fingerprint(function: Any) -> str:
    """Of its file, of the constants that it reads, and likewise of the kernels that it calls."""
    digest = hashlib.sha256(_source(function.__code__.co_filename))
    for value in _globals_read(function):
        if hasattr(value, "plain"):
            digest.update(fingerprint(value.function).encode())
        elif isinstance(value, int | float | tuple | np.generic | np.ndarray):
            digest.update(repr(value).encode())
    return digest.hexdigest()


def _globals_read(function: Any) -> Iterator[Any]:
    names = function.__code__.co_names
    for value in (function.__globals__.get(name) for name in names):
        yield value
        if isinstance(value, ModuleType) and value.__name__.startswith(PACKAGE):
            yield from (getattr(value, name, None) for name in names)


@cache
def _source(path: str) -> bytes:
    with contextlib.suppress(OSError):
        return Path(path).read_bytes()
    return str(time.time_ns()).encode()  # with no source, nothing cached can be trusted
