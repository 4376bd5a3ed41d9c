"""The process's one thread pool, its share of the cores with BLAS, and cancellation."""

import contextlib
import contextvars
import functools
import os
import threading
from collections.abc import Iterator
from concurrent.futures import CancelledError, ThreadPoolExecutor
from typing import Any

_inside_task = contextvars.ContextVar("inside_task", default=False)
_stop = contextvars.ContextVar[threading.Event | None]("stop", default=None)


def thread_count() -> int:
    """Threads to use here: 1 inside a task, else all."""
    return 1 if inside_task() else usable_threads()


def usable_threads() -> int:
    """`NUMBA_NUM_THREADS`, or else the cores that this process may use."""
    setting = os.environ.get("NUMBA_NUM_THREADS", "")
    if setting.isdigit() and int(setting) > 0:
        return int(setting)
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


@functools.cache
def thread_pool(threads: int) -> ThreadPoolExecutor:
    """The pool that concurrent queries share, so that they never oversubscribe the machine."""
    return ThreadPoolExecutor(threads, thread_name_prefix="additive")


def inside_task() -> bool:
    """Whether this code already runs as one task among others."""
    return _inside_task.get()


@contextlib.contextmanager
def as_task() -> Iterator[None]:
    """Run a task: on one core, with any nested work kept on this thread."""
    token = _inside_task.set(True)
    try:
        with serial_blas:
            yield
    finally:
        _inside_task.reset(token)


@contextlib.contextmanager
def stopped_by(event: threading.Event) -> Iterator[None]:
    """Let another thread end the enclosed work, at its next `check_stopped`, by setting `event`."""
    token = _stop.set(event)
    try:
        yield
    finally:
        _stop.reset(token)


def check_stopped() -> None:
    """Raise `CancelledError` if the enclosing `stopped_by` event is set."""
    event = _stop.get()
    if event is not None and event.is_set():
        raise CancelledError


class _SerialBlas:
    """Holds BLAS to one thread while any query needs that. The setting is process-wide."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._users = 0
        self._limit: Any = None

    @functools.cached_property
    def _libraries(self) -> Any:
        import scipy.linalg  # noqa: F401  Loads the BLAS that Numba calls, so that it is found.
        import threadpoolctl

        return threadpoolctl.ThreadpoolController().select(user_api="blas")

    def _control(self) -> Any:
        """A block that limits nothing, and leaves OpenBLAS free for any thread to set.

        threadpoolctl 3.8 ignores all other threads until the one that set a limit ends a block.
        """
        return self._libraries.select(user_api=[]).limit()

    def __enter__(self) -> None:
        with self._lock:
            if not self._users:
                with self._control():
                    self._limit = self._libraries.limit(limits=1)
            self._users += 1

    def __exit__(self, *exception: object) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                with self._control():
                    self._limit.restore_original_limits()

    def after_fork(self) -> None:
        self._lock = threading.Lock()


serial_blas = _SerialBlas()


def blas_for(rows: int) -> contextlib.AbstractContextManager[None]:
    """One thread for matrices of a middle size. BLAS starts none for smaller ones.

    Where its threads land on one core, each product waits some 15 ms for the scheduler.
    """
    return serial_blas if 16 < rows <= 400 else contextlib.nullcontext()


if hasattr(os, "register_at_fork"):  # A forked child inherits neither threads nor their locks.
    os.register_at_fork(after_in_child=thread_pool.cache_clear)
    os.register_at_fork(after_in_child=serial_blas.after_fork)
