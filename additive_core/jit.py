"""The one way to compile a kernel."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

Function = TypeVar("Function", bound=Callable[..., Any])

UNIT_ROUNDOFF = 2.0**-53


def kernel(**flags: Any) -> Callable[[Function], Function]:
    """Compile with Numba, cached on disk and with the GIL released.

    Multiplications and additions may fuse, which only lowers the rounding error. Nothing else of
    fast maths is on unless `flags` asks for it.
    """
    settings = {"nogil": True, "error_model": "numpy", "fastmath": {"contract"}, **flags}

    def compile_function(function: Function) -> Function:
        try:
            return cast(Function, numba.njit(cache=True, **settings)(function))
        except RuntimeError:  # No folder is writable: compile in every process instead.
            return cast(Function, numba.njit(**settings)(function))

    return compile_function
