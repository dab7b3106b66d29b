"""How every numba kernel is compiled: without the GIL, and cached on disk."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

Function = TypeVar("Function", bound=Callable[..., Any])


def kernel(function: Function) -> Function:
    """Compile on first use. Such a kernel reorders sums and assumes finite values."""
    return _compiled(function, fastmath=True)


def exact_kernel(function: Function) -> Function:
    """A kernel that rounds every operation as it is written."""
    return _compiled(function, fastmath=False)


def _compiled(function: Function, fastmath: bool) -> Function:
    options: dict[str, Any] = {"nogil": True, "fastmath": fastmath, "error_model": "numpy"}
    try:
        return cast(Function, numba.njit(cache=True, **options)(function))
    except RuntimeError:  # neither the package nor the home folder is writable
        return cast(Function, numba.njit(**options)(function))
