"""How every numba kernel is compiled: on first use, without the GIL, and cached on disk."""

from collections.abc import Callable
from functools import cached_property, update_wrapper
from typing import Any, TypeVar, cast

import numba
from numba.extending import typeof_impl

from sossdp_ray.system.kernel_cache import cache_on_disk
from sossdp_ray.system.subroutines import subroutine_type

Function = TypeVar("Function", bound=Callable[..., Any])


class Kernel:
    """A compiled function, which Python or another kernel may call."""

    def __init__(self, function: Any, fastmath: bool) -> None:
        self.function = function
        self.fastmath = fastmath
        self._options: dict[str, Any] = {
            "fastmath": fastmath,
            "error_model": "numpy",
            "no_cfunc_wrapper": True,
        }
        update_wrapper(self, function)

    @cached_property
    def compiled(self) -> Any:
        return cache_on_disk(numba.njit(nogil=True, **self._options)(self.function))

    @cached_property
    def subroutine(self) -> Any:
        return subroutine_type(self.function, self._options)

    def __call__(self, *arguments: Any, **named: Any) -> Any:
        return self.compiled(*arguments, **named)


@typeof_impl.register(Kernel)  # type: ignore[misc, untyped-decorator]
def _as_callee(called: Kernel, context: object) -> Any:
    return called.subroutine


def kernel(function: Function) -> Function:
    """Such a kernel reorders sums and assumes finite values."""
    return cast(Function, Kernel(function, fastmath=True))


def exact_kernel(function: Function) -> Function:
    """A kernel that rounds every operation as it is written."""
    return cast(Function, Kernel(function, fastmath=False))
