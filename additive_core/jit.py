"""The one way to compile a kernel, and to spare small work the wait."""

import contextlib
import functools
from collections.abc import Callable
from types import FunctionType
from typing import TypeVar, cast

import llvmlite.binding
import numba
from llvmlite.ir import IRBuilder, Value
from numba.core.base import BaseContext
from numba.core.dispatcher import Dispatcher
from numba.extending import lower_builtin, register_jitable, type_callable
from numba.types import Array

import additive_core.running.progress  # noqa: F401  It listens to the compiler.
from additive_core.running import tiers
from additive_core.running.kernel_cache import cached_kernel

Function = TypeVar("Function", bound=Callable[..., object])

# Later versions get public options only: every kernel is compiled, and counts its references.
NEWEST_TESTED_NUMBA = (0, 68)
_IS_TESTED = tuple(numba.version_info.short) <= NEWEST_TESTED_NUMBA
# Counting references to arrays slows the calls between kernels. Numba has no public switch for it.
_NO_ALLOCATION = {"_nrt": False, "no_cfunc_wrapper": True} if _IS_TESTED else {}


def kernel(
    *, tiered: bool = False, lean: bool = False, **flags: object
) -> Callable[[Function], Function]:
    """Compile with Numba, cached on disk and with the GIL released.

    Multiplications and additions may fuse, which only lowers the rounding error. Nothing else of
    fast maths is on unless `flags` asks for it. A `lean` kernel allocates nothing: its caller hands
    it every array. A `tiered` one runs `in_tiers`.
    """
    flags |= _NO_ALLOCATION if lean else {}
    settings = {"nogil": True, "error_model": "numpy", "fastmath": {"contract"}, **flags}

    def compile_function(function: Function) -> Function:
        source = cast(FunctionType, function)
        if numba.config.DISABLE_JIT:
            return cast(Function, tiers.uncompiled(source))
        compiled = cached_kernel(source, settings)
        return cast(Function, in_tiers(compiled) if tiered and _IS_TESTED else compiled)

    return compile_function


def subroutine(function: Function) -> Function:
    """Code that only lean kernels call. Having no entry from Python shortens the first run.

    It fuses multiplications and additions if its caller does.
    """
    register_jitable(error_model="numpy", **_NO_ALLOCATION)(function)
    tiers.add_source(function, cast(FunctionType, function))
    return function


def in_tiers(dispatcher: Dispatcher) -> Dispatcher:
    """Interpret a kernel until it is worth compiling, or on disk.

    Both tiers give the same bits, so no result depends on what is compiled. For that, the kernel
    loses all fast maths and fuses only through `fma`. Its author sees to the rest:

    - The kernels that it calls are `tiered` too.
    - Each long loop is over a `range`, or holds one. That is where the time is checked.
    - No other thread writes to its arrays meanwhile, unless they pass `tiers.MOST_BYTES`.
    - It uses no `**` on floats, divides no complex number, calls no NumPy function that rounds,
      adds no two booleans, and lets nothing overflow in a type narrower than int64.
    - A workload in `tests/core/test_tiers.py` reaches it.
    """
    dispatcher.targetoptions["fastmath"] = False
    tiers.add_source(dispatcher, dispatcher.py_func)
    tiers.interpret_first(dispatcher)
    return dispatcher


def instruction(build: Callable[..., Value], signature: object) -> Callable[[Function], Function]:
    """In a kernel, the function is what `build(llvm_builder, *values)` emits.

    There an array is a pointer to its data. The function's own body serves the interpreter.
    """
    kinds, result = numba.core.sigutils.normalize_signature(signature)

    def emit(context: BaseContext, builder: IRBuilder, _: object, values: list[Value]) -> Value:
        plain = (
            context.make_array(kind)(context, builder, v).data if isinstance(kind, Array) else v
            for kind, v in zip(kinds, values, strict=True)
        )
        return build(builder, *plain)

    def define(function: Function) -> Function:
        type_callable(function)(lambda _: functools.wraps(function)(lambda *_: result(*kinds)))
        lower_builtin(function, *kinds)(emit)
        return function

    return define


@functools.cache
def _has_fma() -> bool:
    """Without the instruction, fusing is slow. Only x86 may lack it, and lists it as a feature."""
    features = numba.config.CPU_FEATURES
    with contextlib.suppress(RuntimeError):
        if features is None:
            features = llvmlite.binding.get_host_cpu_features().flatten()
    return "-fma" not in (features or "").split(",")


def _emit_fma(builder: IRBuilder, a: Value, b: Value, c: Value) -> Value:
    return builder.fma(a, b, c) if _has_fma() else builder.fadd(builder.fmul(a, b), c)


@instruction(_emit_fma, "float64(float64, float64, float64)")
def fma(a: float, b: float, c: float) -> float:
    """a·b + c, rounded once."""
    if not (a and b and c and _has_fma()):
        return a * b + c
    (p, q), (r, s), (t, u) = (float(x).as_integer_ratio() for x in (a, b, c))
    return (p * r * u + t * q * s) / (q * s * u)
