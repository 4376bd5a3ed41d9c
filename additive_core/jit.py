"""The one way to compile a kernel, and to spare small work the wait."""

import contextlib
import functools
import math
import os
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import llvmlite.binding
import numba
from numba.core import event
from numba.extending import intrinsic, register_jitable

from additive_core.running import interpreter
from additive_core.running.progress import CompileNotice

Function = TypeVar("Function", bound=Callable[..., Any])

UNIT_ROUNDOFF = 2.0**-53
# A process interprets a `tiered` kernel for about as long as the quickest take to compile,
INTERPRETED_SECONDS = 0.2
# and for this share of that if the kernel only has to be loaded from the disk.
CACHED_SHARE = 0.05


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
    """Code that only lean kernels call. Having no entry from Python shortens the first run.

    It fuses multiplications and additions if its caller does.
    """
    register_jitable(error_model="numpy", **_NO_ALLOCATION)(function)
    interpreter.add_source(function, function)
    return function


def tiered(compiled: Function) -> Function:
    """Interpret a kernel until its work is worth compiling. Write this above its decorator.

    Both tiers give the same bits, so no result depends on what is compiled. For that, the kernel
    loses all fast maths and fuses only through `fma`. Its author sees to the rest:

    - The kernels that it calls are `tiered` too.
    - Each long loop is over a `range`, or holds one. That is where the time is checked.
    - No other thread writes to its arrays meanwhile, unless they pass `interpreter.MOST_BYTES`.
    - It uses no `**` on floats, divides no complex number, calls no NumPy function that rounds,
      adds no two booleans, and lets nothing overflow in a type narrower than int64.
    - A workload in `tests/core/test_tiers.py` reaches it.
    """
    dispatcher: Any = compiled
    # Numba asks this method for something to call whenever no compiled version fits the arguments.
    if hasattr(dispatcher, "_compile_for_args"):
        dispatcher.targetoptions["fastmath"] = False
        interpreter.add_source(dispatcher, dispatcher.py_func)
        dispatcher._compile_for_args = _Tiers(dispatcher).choose
        _UNFUSED.kernels.add(dispatcher)
    return compiled


class _Tiers:
    """The time that a kernel has spent in the interpreter, and the way out of there."""

    # Numba takes some tenths of a second to start, even if it only has to load a kernel.
    _has_numba_started = False

    def __init__(self, dispatcher: Any) -> None:
        self._dispatcher = dispatcher
        self._compile = dispatcher._compile_for_args
        self._spent = 0.0

    def choose(self, *arguments: Any) -> Any:
        if self._seconds_left > 0:
            return self._attempt
        _Tiers._has_numba_started = True
        return self._compile(*arguments)

    def _attempt(self, *arguments: Any) -> Any:
        start = time.thread_time()
        try:
            return interpreter.interpret(self._dispatcher, arguments, self._seconds_left)
        except interpreter.Abandoned:
            self._spent = math.inf
        finally:
            self._spent += time.thread_time() - start
        return self._dispatcher(*arguments)

    @property
    def _seconds_left(self) -> float:
        share = CACHED_SHARE if self._has_numba_started and self._is_cached else 1.0
        return share * INTERPRETED_SECONDS - self._spent

    @functools.cached_property
    def _is_cached(self) -> bool:
        code, folder = self._dispatcher.py_func.__code__, self._dispatcher.stats.cache_path
        with contextlib.suppress(OSError, TypeError):
            indices = Path(folder).glob(f"{Path(code.co_filename).stem}.{code.co_name}-*.nbi")
            return any(os.path.getmtime(i) >= os.path.getmtime(code.co_filename) for i in indices)
        return False


class _Unfused(event.Listener):  # type: ignore[misc]
    """Gives the tiered kernels their own copies of Numba's built-in subroutines.

    Numba compiles a complex product once in a process, with the fast maths of the first function
    that needs one. A tiered kernel would inherit that function's fusing.
    """

    def __init__(self) -> None:
        self.kernels: set[object] = set()
        self._own: dict[object, object] = {}
        self._outer: list[object] = []

    def on_start(self, compiling: Any) -> None:
        if (dispatcher := compiling.data["dispatcher"]) in self.kernels:
            self._outer.append(dispatcher.targetctx.cached_internal_func)
            dispatcher.targetctx.cached_internal_func = self._own

    def on_end(self, compiling: Any) -> None:
        if (dispatcher := compiling.data["dispatcher"]) in self.kernels:
            dispatcher.targetctx.cached_internal_func = self._outer.pop()


_UNFUSED = _Unfused()
event.register("numba:compile", _UNFUSED)


def instruction(build: Callable[..., Any], signature: str) -> Callable[[Function], Function]:
    """For kernels only: what `build(llvm_builder, *values)` emits. The body is its Python twin."""

    def define(twin: Function) -> Function:
        types, result = numba.core.sigutils.normalize_signature(signature)

        def emit(context: Any, builder: Any, _: Any, values: Any) -> Any:
            return build(builder, *values)

        # Numba reads the number of arguments off the function that types a call.
        typers: list[Callable[..., Any]] = [
            lambda context, a: (result(*types), emit),
            lambda context, a, b: (result(*types), emit),
            lambda context, a, b, c: (result(*types), emit),
        ]
        typer = typers[len(types) - 1]
        typer.__name__ = typer.__qualname__ = twin.__name__
        compiled = intrinsic(typer)
        interpreter.add_twin(compiled, twin)
        return cast(Function, compiled)

    return define


@functools.cache
def _has_fma() -> bool:
    """Without the instruction, fusing is slow. Only x86 may lack it, and lists it as a feature."""
    features = numba.config.CPU_FEATURES
    with contextlib.suppress(RuntimeError):
        if features is None:
            features = llvmlite.binding.get_host_cpu_features().flatten()
    return "-fma" not in (features or "").split(",")


def _emit_fma(builder: Any, a: Any, b: Any, c: Any) -> Any:
    return builder.fma(a, b, c) if _has_fma() else builder.fadd(builder.fmul(a, b), c)


@instruction(_emit_fma, "float64(float64, float64, float64)")
def fma(a: float, b: float, c: float) -> float:
    """a·b + c, rounded once."""
    if not (a and b and c and _has_fma()):
        return a * b + c
    (p, q), (r, s), (t, u) = (float(x).as_integer_ratio() for x in (a, b, c))
    return (p * r * u + t * q * s) / (q * s * u)


class _CompileListener(event.Listener):  # type: ignore[misc]
    """Shows the compiling that our queries cause, in The Walrus too. Numba holds a lock for it."""

    def __init__(self) -> None:
        self._notice = CompileNotice()
        self._depth = 0

    def on_start(self, _: Any) -> None:
        self._depth += 1
        if self._depth == 1 and _is_called_by_us():
            self._notice.start()

    def on_end(self, _: Any) -> None:
        self._depth -= 1
        if not self._depth:
            self._notice.stop()


def _is_called_by_us() -> bool:
    frame: Any = sys._getframe()
    while frame := frame.f_back:
        module = frame.f_globals.get("__name__", "")
        if module != __name__ and "additive" in module.partition(".")[0].split("_"):
            return True
    return False


event.register("numba:compile", _CompileListener())
