"""How every numba kernel is compiled: on first use, without the GIL, and cached on disk."""

import contextlib
from collections.abc import Callable, Iterator
from functools import cached_property, update_wrapper
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.extending import typeof_impl

from sossdp_ray.system.kernel_cache import cache_on_disk

Function = TypeVar("Function", bound=Callable[..., Any])

_interpreters: set[object] = set()


class Kernel:
    """While `interpreted`, `plain` is called in place of the compiled function."""

    def __init__(self, function: Any, plain: Any, fastmath: bool) -> None:
        self.function = function
        self.plain = plain
        self.fastmath = fastmath
        update_wrapper(self, function)

    @cached_property
    def compiled(self) -> Any:
        jit = numba.njit(nogil=True, fastmath=self.fastmath, error_model="numpy")
        return cache_on_disk(jit(self.function))

    def __call__(self, *arguments: Any, **named: Any) -> Any:
        if not _interpreters:
            return self.compiled(*arguments, **named)
        if self.plain is not self.function:
            return self.plain(*arguments, **named)
        with np.errstate(all="ignore"):
            return self.plain(*arguments, **named)


@typeof_impl.register(Kernel)  # type: ignore[misc, untyped-decorator]
def _as_callee(called: Kernel, context: object) -> Any:
    return numba.typeof(called.compiled)


def kernel(function: Function) -> Function:
    """Such a kernel reorders sums and assumes finite values."""
    return cast(Function, Kernel(function, function, fastmath=True))


def kernel_or(plain: Callable[..., Any]) -> Callable[[Function], Function]:
    """A `kernel` whose loops are too slow to interpret, with a stand-in for that."""

    def decorate(function: Function) -> Function:
        return cast(Function, Kernel(function, plain, fastmath=True))

    return decorate


def exact_kernel(function: Function) -> Function:
    """A kernel that rounds every operation as it is written."""
    return cast(Function, Kernel(function, function, fastmath=False))


@contextlib.contextmanager
def interpreted() -> Iterator[None]:
    """In the block, no kernel of this process is compiled."""
    _interpreters.add(mine := object())
    try:
        yield
    finally:
        _interpreters.remove(mine)
