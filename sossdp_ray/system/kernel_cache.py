"""The cache of compiled kernels on disk, which takes the place of numba's own.

Each file is named after everything that its machine code depends on, and is written whole. So no
failed write and no upgrade can leave old code under a new name. numba's own cache has a separate
index, which can point at old code, and does not notice a change in a kernel that another calls.
"""

import contextlib
import hashlib
import os
import pickle
import sys
from collections.abc import Iterator
from pathlib import Path
from types import CodeType, ModuleType
from typing import Any

import numba
import numpy as np
from filelock import FileLock
from numba.core.caching import NullCache
from numba.core.compiler import CompileResult
from numba.core.serialize import dumps

from sossdp_ray.system.atomic import replacing

PACKAGE = __name__.partition(".")[0]
FORMAT = 2  # raised whenever the same source would be compiled in another way
WAIT_SECONDS = 120  # for another process that is compiling the same kernel


class _Cache(NullCache):  # type: ignore[misc]
    """One kernel's files, with the interface that numba's dispatcher expects of a cache."""

    def __init__(self, dispatcher: Any) -> None:
        self.function = dispatcher.py_func
        self.options = dispatcher.targetoptions
        self.folders = cache_folders(Path(self.function.__code__.co_filename).parent)
        self.stem = (
            f"{self.function.__module__}.{self.function.__name__}."
            f"{sys.implementation.cache_tag}.numba-{numba.__version__}"
        )
        self.turn = contextlib.ExitStack()  # held while the kernel is being compiled

    def load_overload(self, signature: Any, context: Any) -> Any:
        """On a miss, take this kernel's `turn`, by when another process may have compiled it."""
        if loaded := self._load(signature, context):
            return loaded
        if folder := first_writable(self.folders):
            with contextlib.suppress(OSError, NotImplementedError):
                self.turn.enter_context(FileLock(folder / f"{self.stem}.lock", WAIT_SECONDS))
        return self._load(signature, context)

    def save_overload(self, signature: Any, compiled: Any) -> None:
        """Store the machine code, and delete that of the kernel's earlier source."""
        folder = first_writable(self.folders)
        if folder is None or compiled.library.has_dynamic_globals:  # addresses of this process
            return
        current = f"{self.stem}.{fingerprint(self.function)}"
        with contextlib.suppress(OSError):
            with replacing(folder / self._name(signature, compiled.codegen), durable=False) as file:
                file.write(dumps(compiled._reduce()))
            for path in folder.glob(f"{self.stem}.*.kernel"):
                if not path.name.startswith(current):
                    path.unlink()

    def _load(self, signature: Any, context: Any) -> Any:
        context.refresh()
        name = self._name(signature, context.codegen())
        for folder in self.folders:
            with contextlib.suppress(Exception):  # a damaged pickle can raise anything
                return CompileResult._rebuild(context, *pickle.loads((folder / name).read_bytes()))
        return None

    def _name(self, signature: Any, codegen: Any) -> str:
        types = [_describe_type(each) for each in signature]
        variant = _digest(types, codegen.magic_tuple(), self.options, FORMAT)
        return f"{self.stem}.{fingerprint(self.function)}.{variant}.kernel"


def cache_on_disk(dispatcher: Any) -> Any:
    """Return the dispatcher, with our cache in place of numba's."""
    compile_for = dispatcher.compile
    cache = _Cache(dispatcher)

    def compile_in_turn(signature: Any) -> Any:
        with cache.turn:
            return compile_for(signature)

    dispatcher._cache = cache
    dispatcher.compile = compile_in_turn
    return dispatcher


def cache_folders(source_folder: Path) -> list[Path]:
    """Where the kernels of this folder's modules are looked for, whether writable or not."""
    own_name = f"{source_folder.name}-{_digest(source_folder)}"
    users = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"), PACKAGE)
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        return [Path(chosen, own_name), users / own_name]
    return [source_folder / "__pycache__", users / own_name]


def first_writable(folders: list[Path]) -> Path | None:
    for folder in folders:
        with contextlib.suppress(OSError):
            folder.mkdir(parents=True, exist_ok=True)
            if os.access(folder, os.W_OK):
                return folder
    return None


def fingerprint(function: Any) -> str:
    """A digest of a function's code, the constants that it reads, and the kernels that it calls.

    It is taken from memory, since the file may have been replaced after it was imported.
    """
    parts = [_describe(function.__defaults__)]
    for code in _nested_code(function.__code__):
        constants = [each for each in code.co_consts if not isinstance(each, CodeType)]
        parts.append(repr((code.co_code, constants, code.co_names, code.co_varnames)))
        parts += map(_describe, _globals_read(code, function.__globals__))
    return _digest(*parts)


def _nested_code(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _nested_code(constant)


def _globals_read(code: CodeType, namespace: dict[str, Any]) -> Iterator[Any]:
    for name in code.co_names:
        value = namespace.get(name)
        yield value
        if isinstance(value, ModuleType) and value.__name__.startswith(PACKAGE):
            yield from (getattr(value, attribute, None) for attribute in code.co_names)


def _describe(value: Any) -> str:
    """A global that a kernel reads, as text that is the same in every process."""
    if hasattr(value, "fastmath"):  # another kernel
        return f"{fingerprint(value.function)} {value.fastmath}"
    if isinstance(value, np.ndarray):
        return repr((value.dtype, value.tolist()))
    if isinstance(value, tuple):
        return repr([_describe(each) for each in value])
    if isinstance(value, ModuleType) or callable(value):
        return repr((getattr(value, "__name__", None), getattr(value, "_fields", None)))
    return repr(value)


def _describe_type(kind: Any) -> str:
    """A numba type as text. Its own name leaves out the fields of a named tuple."""
    if hasattr(kind, "instance_class") and hasattr(kind, "types"):
        return repr(
            (kind.instance_class.__module__, kind.fields, [*map(_describe_type, kind.types)])
        )
    return str(kind)


def _digest(*parts: object) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:20]
