"""The one way in which a function becomes a compiled kernel."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
from numba.core.caching import CompileResultCacheImpl, FunctionCache
from numba.core.environment import Environment
from numba.core.runtime import rtsys

Function = TypeVar("Function", bound=Callable[..., Any])


class _WithoutEnvironments(CompileResultCacheImpl):  # type: ignore[misc]
    """Leaves out the Python environments of the Numba functions that a kernel calls.

    Only code that handles Python objects reads them, and loading them would import the compiler and SciPy.
    """

    def reduce(self, result: Any) -> Any:
        *saved, last = super().reduce(result)
        are_environments = isinstance(last, tuple) and all(isinstance(item, Environment) for item in last)
        return (*saved, () if are_environments else last)


class _QuickCache(FunctionCache):  # type: ignore[misc]
    """Loads machine code without first importing all of Numba's compiler, which is half of a node's start."""

    _impl_class = _WithoutEnvironments

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            rtsys.initialize(context)
            return self._load_overload(signature, context)
        except Exception:  # these are Numba's internals, so any surprise goes the usual way
            return super().load_overload(signature, context)


def kernel(function: Function) -> Function:
    """Compile on first use and keep the machine code on disk.

    Sums keep their written order, so that two areas that do the same arithmetic get the same bits.
    Numba's cache notices a change only in the kernel's own file, so kernels call kernels of that file alone.
    """
    return _compiled(function, {"contract"})


def inlined(function: Function) -> Function:
    """A part of other kernels, which is written out in each of them."""
    return cast("Function", numba.njit(inline="always", error_model="numpy", fastmath={"contract"})(function))


def exact_kernel(function: Function) -> Function:
    """A kernel in which every operation is rounded as it is written, with no fused multiply-add."""
    return _compiled(function, set())


def _compiled(function: Function, liberties: set[str]) -> Function:
    compiled = numba.njit(nogil=True, error_model="numpy", fastmath=liberties)(function)
    compiled._cache = _QuickCache(function)
    return cast("Function", compiled)
