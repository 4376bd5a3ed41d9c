"""The one way to compile a kernel."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
from numba.extending import register_jitable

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


# Counting references to arrays slows the calls between kernels. Numba has no public switch for it.
_NO_ALLOCATION: dict[str, bool] = {"_nrt": False, "no_cfunc_wrapper": True}


def lean_kernel(function: Function) -> Function:
    """A `kernel` that allocates nothing: its caller hands it every array."""
    return kernel(**_NO_ALLOCATION)(function)


def subroutine(function: Function) -> Function:
    """Code that only lean kernels call. Having no entry from Python shortens the first run."""
    register = register_jitable(error_model="numpy", fastmath={"contract"}, **_NO_ALLOCATION)
    return cast(Function, register(function))
