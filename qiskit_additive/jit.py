"""How the qubit kernels compile. None allocates, so none counts references."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

from numba.extending import register_jitable

from additive_core import jit

Function = TypeVar("Function", bound=Callable[..., Any])


def kernel(function: Function) -> Function:
    """Compiled code that Python calls."""
    return jit.kernel(_nrt=False, no_cfunc_wrapper=True)(function)


def subroutine(function: Function) -> Function:
    """Compiled code that only kernels call. Having no entry from Python shortens the first run."""
    settings = {"_nrt": False, "no_cfunc_wrapper": True, "error_model": "numpy"}
    return cast(Function, register_jitable(fastmath={"contract"}, **settings)(function))
