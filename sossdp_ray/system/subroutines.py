"""Compile a kernel that another kernel calls as a part of that caller.

numba would optimise each function and make machine code of it, and then do all that again inside
every caller. It would also compile a function anew for each constant that is passed to it. Both
are left out here, which about halves the time to compile.
"""

import dis
import inspect
from functools import cache
from typing import Any

from numba.core import compiler, types
from numba.core.codegen import JITCodeLibrary
from numba.core.registry import cpu_target
from numba.core.typing.templates import AbstractTemplate

SHORT = 100  # bytecode instructions


class _Unlinked(JITCodeLibrary):  # type: ignore[misc]
    """LLVM code that waits to be linked into a caller."""

    is_short = False

    def _optimize_final_module(self) -> None:
        """Inner loops call the short ones, which would keep counting references if left as is."""
        calls_kernels = any(isinstance(each, _Unlinked) for each in self._linking_libraries)
        if self.is_short and not calls_kernels:
            super()._optimize_final_module()

    def _finalize_final_module(self) -> None:
        self._finalized = True


def subroutine_type(function: Any, options: dict[str, Any]) -> Any:
    """Return the type under which numba calls the `function`, compiled with these `options`."""
    parameters = inspect.signature(function)

    @cache
    def signature_for(arguments: tuple[Any, ...]) -> Any:
        flags = cpu_target.options.parse_as_flags(compiler.Flags(), options | {"nopython": True})
        flags.no_cpython_wrapper = True
        flags.no_compile = True
        typing = cpu_target.typing_context
        target = cpu_target.target_context
        library = _Unlinked(target.codegen(), function.__qualname__)
        library.is_short = len(list(dis.get_instructions(function))) <= SHORT
        built = compiler.compile_extra(
            typing, target, function, arguments, None, flags, {}, library
        )
        target.insert_user_function(function, built.fndesc, [library])
        return built.signature.replace(pysig=parameters)

    class Call(AbstractTemplate):  # type: ignore[misc]
        key = function

        def generic(self, arguments: tuple[Any, ...], named: dict[str, Any]) -> Any:
            in_order = parameters.bind(*arguments, **named).args
            return signature_for(tuple(map(types.unliteral, in_order)))

    return types.Function(Call)
