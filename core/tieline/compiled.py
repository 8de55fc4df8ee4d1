"""The one way in which a function becomes a compiled kernel."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

Function = TypeVar("Function", bound=Callable[..., Any])


def kernel(function: Function) -> Function:
    """Compile on first use and keep the machine code on disk.

    Sums keep their written order, so that two areas that do the same arithmetic get the same bits.
    Numba's cache notices a change only in the kernel's own file, so kernels call kernels of that file alone.
    """
    compiler = numba.njit(cache=True, nogil=True, error_model="numpy", fastmath={"contract"})
    return cast("Function", compiler(function))
