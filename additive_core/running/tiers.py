"""Interpret a kernel that has never been compiled, for as long as its work is small.

Python runs its source with the arithmetic of the compiled code: integers are `np.int64` and wrap
around. Wherever the two would part (a division by zero, an invalid operation, a function that
rounds in its own way) it raises instead. The attempt is then undone, as is one that runs too long.

This rests on two private names of Numba, so `jit.kernel` uses it only on the tested versions.
"""

import builtins
import functools
import math
import threading
import time
import types
from collections.abc import Callable, Iterator

import numpy as np
from numba.core import event
from numba.core.dispatcher import Dispatcher

from additive_core.running.kernel_cache import is_on_disk

# Arguments are copied, so that an attempt can be undone. Larger ones mean long work anyway.
MOST_BYTES = 2**18

# Python and Numba take these from the same C library, or they are exact.
_SHARED_MATHS = "atan2 copysign cos exp expm1 inf isfinite isinf isnan log log1p pi sin sqrt"
_MATH = types.SimpleNamespace(**{name: getattr(math, name) for name in _SHARED_MATHS.split()})

# For each object that kernels may call, by its identity: a maker of what Python calls instead.
_twins: dict[int, tuple[object, Callable[[], Callable[..., object]]]] = {}
_attempt = threading.local()
# A process interprets a kernel for about as long as the quickest take to compile.
INTERPRETED_SECONDS = 0.2


class Abandoned(Exception):
    """The call needs the compiled kernel. Its arguments are as they were."""


def add_source(compiled: object, function: types.FunctionType) -> None:
    """Let the source of `function` stand for `compiled`."""
    _twins[id(compiled)] = compiled, functools.cache(lambda: _rebound(function))


def interpret(compiled: object, arguments: tuple[object, ...], seconds: float) -> object:
    """What `compiled(*arguments)` returns and writes, or `Abandoned` within about `seconds`."""
    arrays = list(_arrays_in(arguments))
    if sum(array.nbytes for array in arrays) > MOST_BYTES:
        raise Abandoned("The arrays are large.")
    saved = [(array, array.copy()) for array in arrays if array.flags.writeable]
    _attempt.deadline = time.thread_time() + seconds
    _attempt.next_look = 0.0
    try:
        with np.errstate(over="ignore", under="ignore", divide="raise", invalid="raise"):
            return _unboxed(_twins[id(compiled)][1]()(*map(_boxed, arguments)))
    except Exception as error:
        for array, before in saved:
            array[...] = before
        raise Abandoned(repr(error)) from error


def uncompiled(function: types.FunctionType) -> Callable[..., object]:
    """A kernel under NUMBA_DISABLE_JIT=1. Its integers still wrap around, and nothing warns."""

    @functools.cache
    def body() -> Callable[..., object]:
        names = function.__globals__ | {"range": lambda *limits: map(np.int64, range(*limits))}
        return types.FunctionType(
            function.__code__, names, None, function.__defaults__, function.__closure__
        )

    @functools.wraps(function)
    def call(*arguments: object) -> object:
        with np.errstate(all="ignore"):
            return body()(
                *(_boxed(a) if isinstance(a, int | float | tuple) else a for a in arguments)
            )

    return call


def _rebound(function: types.FunctionType) -> Callable[..., object]:
    """`function` among the twins of all that it calls."""
    names: dict[str, object] = {"__builtins__": vars(builtins) | {"range": _range}}
    for name in function.__code__.co_names:
        if name not in function.__globals__:
            continue
        value = function.__globals__[name]
        if id(value) in _twins:
            names[name] = _twins[id(value)][1]()
        elif value is math:
            names[name] = _MATH
        elif not hasattr(value, "py_func"):  # A kernel with no twin stays an unknown name.
            names[name] = value
    return types.FunctionType(function.__code__, names, argdefs=function.__defaults__)


def _range(*limits: int) -> Iterator[np.int64]:
    for index in range(*limits):
        if (now := time.perf_counter()) > _attempt.next_look:  # The thread's clock is slow to read.
            _attempt.next_look = now + 1e-3
            if time.thread_time() > _attempt.deadline:
                raise TimeoutError
        yield np.int64(index)


def _arrays_in(value: object) -> Iterator[np.ndarray]:
    if isinstance(value, np.ndarray):
        yield value
    elif isinstance(value, tuple):
        for item in value:
            yield from _arrays_in(item)


def _boxed(value: object) -> object:
    if isinstance(value, tuple):
        return getattr(value, "_make", tuple)(map(_boxed, value))
    if isinstance(value, np.ndarray | np.generic | bool | None):
        return value
    if isinstance(value, int):
        return np.int64(value)
    if isinstance(value, float | complex):
        return np.asarray(value)[()]
    raise TypeError(f"What a kernel does to a {type(value).__name__} cannot be undone.")


def _unboxed(value: object) -> object:
    if isinstance(value, tuple):
        return tuple(map(_unboxed, value))
    return value.item() if isinstance(value, np.generic) else value


def interpret_first(dispatcher: Dispatcher) -> None:
    """Numba asks this method for something to call whenever no compiled version fits."""
    compiled, spent = dispatcher._compile_for_args, 0.0
    is_cached = functools.cache(lambda: is_on_disk(dispatcher))

    def choose(*arguments: object) -> object:
        return compiled(*arguments) if spent >= INTERPRETED_SECONDS or is_cached() else attempt

    def attempt(*arguments: object) -> object:
        """It counts the time that the kernel has spent in the interpreter."""
        nonlocal spent
        start = time.thread_time()
        try:
            return interpret(dispatcher, arguments, INTERPRETED_SECONDS - spent)
        except Abandoned:
            spent = math.inf
        finally:
            spent += time.thread_time() - start
        return dispatcher(*arguments)

    dispatcher._compile_for_args = choose
    _UNFUSED.kernels.add(dispatcher)


class _Unfused(event.Listener):  # type: ignore[misc]
    """Gives the tiered kernels their own copies of Numba's built-in subroutines.

    Numba compiles a complex product once in a process, with the fast maths of the first function
    that needs one. A tiered kernel would inherit that function's fusing.
    """

    def __init__(self) -> None:
        self.kernels: set[object] = set()
        self._own: dict[object, object] = {}
        self._outer: list[object] = []

    def on_start(self, compiling: event.Event) -> None:
        if (dispatcher := compiling.data["dispatcher"]) in self.kernels:
            self._outer.append(dispatcher.targetctx.cached_internal_func)
            dispatcher.targetctx.cached_internal_func = self._own

    def on_end(self, compiling: event.Event) -> None:
        if (dispatcher := compiling.data["dispatcher"]) in self.kernels:
            dispatcher.targetctx.cached_internal_func = self._outer.pop()


_UNFUSED = _Unfused()
event.register("numba:compile", _UNFUSED)
