"""Interpret a kernel that has never been compiled, for as long as its work is small.

This rests on two private names of Numba, so `jit.tiered` uses it only on the tested versions.
"""

import functools
import math
import time
from collections.abc import Callable

from numba.core import event
from numba.core.dispatcher import Dispatcher

from additive_core.running import interpreter
from additive_core.running.kernel_cache import is_on_disk

# A process interprets a kernel for about as long as the quickest take to compile.
INTERPRETED_SECONDS = 0.2


def interpret_first(dispatcher: Dispatcher) -> None:
    """Numba asks this method for something to call whenever no compiled version fits."""
    dispatcher._compile_for_args = _Tiers(dispatcher).choose
    _UNFUSED.kernels.add(dispatcher)


class _Tiers:
    """The time that a kernel has spent in the interpreter, and the way out of there."""

    def __init__(self, dispatcher: Dispatcher) -> None:
        self._dispatcher = dispatcher
        self._compile: Callable[..., object] = dispatcher._compile_for_args
        self._spent = 0.0

    def choose(self, *arguments: object) -> object:
        if self._spent < INTERPRETED_SECONDS and not self._is_on_disk:
            return self._attempt
        return self._compile(*arguments)

    def _attempt(self, *arguments: object) -> object:
        start, seconds = time.thread_time(), INTERPRETED_SECONDS - self._spent
        try:
            return interpreter.interpret(self._dispatcher, arguments, seconds)
        except interpreter.Abandoned:
            self._spent = math.inf
        finally:
            self._spent += time.thread_time() - start
        return self._dispatcher(*arguments)

    @functools.cached_property
    def _is_on_disk(self) -> bool:
        return is_on_disk(self._dispatcher)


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
