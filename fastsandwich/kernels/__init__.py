"""Loops on float64 and integer arrays. Rows run along the last axis.

A kernel has one source, which `interpreter` runs as plain Python and `compiler` hands to Numba.
`fastsandwich.tiers` says which. No file here may import Numba or llvmlite as it loads.

A `while` that counts an unsigned index is a loop that must not be vectorised. Over `range` a short
loop would take longer to set up than to run, and one that looks up or spreads its entries would get
the processor's slower instructions for that.
"""

from collections.abc import Callable
from functools import update_wrapper
from typing import Any, TypeVar, cast

from fastsandwich import tiers
from fastsandwich.kernels import compiler, interpreter
from fastsandwich.kernels.compiler import before_compiling

__all__ = ["Kernel", "before_compiling", "kernel"]

Function = TypeVar("Function", bound=Callable[..., Any])


class Kernel:
    """A function that runs in the tier that the process has reached."""

    def __init__(self, function: Callable[..., Any]) -> None:
        update_wrapper(self, function)
        self._function = function
        # Read now, as an upgrade may replace the file before the first call.
        self._source = interpreter.source_of(function)
        # Each of the two replaces itself on its first call.
        self.interpreted: Callable[..., Any] = self._translate_and_call
        self.compiled: Callable[..., Any] = self._compile_and_call

    def __call__(self, *arguments: Any, **named: Any) -> Any:
        if not tiers.allowance.compiled:
            try:
                return interpreter.attempt(self.interpreted, arguments, named)
            except tiers.BudgetSpent:
                tiers.compile_from_now()
        return self.compiled(*arguments, **named)

    def _translate_and_call(self, *arguments: Any, **named: Any) -> Any:
        self.interpreted = interpreter.translate(self._function, self._source, Kernel)
        return self.interpreted(*arguments, **named)

    def _compile_and_call(self, *arguments: Any, **named: Any) -> Any:
        dispatcher = compiler.dispatcher_of(self._function)
        if dispatcher is self._function:
            # NUMBA_DISABLE_JIT is set. The bare function would raise where it should give NaN.
            tiers.interpret_from_now()
            return self(*arguments, **named)
        self.compiled = dispatcher
        return dispatcher(*arguments, **named)

    @property
    def _numba_type_(self) -> Any:
        """What Numba takes this for, where another kernel calls it."""
        return compiler.dispatcher_of(self._function)._numba_type_

    def __reduce__(self) -> str:
        """Pickle by name, so that another process uses its own tier and its own stored code."""
        return self._function.__name__


def kernel(function: Function) -> Function:
    """Run small work as plain Python, and the rest compiled, without the GIL."""
    return cast(Function, Kernel(function))
