"""The job that `AdditiveEstimator.run` returns."""

import contextlib
import functools
import os
import queue
import threading
import uuid
from collections.abc import Callable
from concurrent.futures import Future, InvalidStateError, wait

from qiskit.primitives import BasePrimitiveJob, PrimitiveResult
from qiskit.providers import JobStatus

from additive_core.running.threads import stopped_by

# How soon a waiting `result()` notices a cancellation.
POLL_SECONDS = 0.1
# A thread waits this long for another job. On a new one, a small pub takes half as long again.
IDLE_SECONDS = 1.0

# The inbox of each thread that is waiting. A forked process has none of those threads.
_idle: list[queue.SimpleQueue[Callable[[], None]]] = []
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_idle.clear)


class AdditiveJob(BasePrimitiveJob):  # type: ignore[misc]
    """Work on a thread of its own. `cancel()` ends it, and so does Ctrl-C during `result()`."""

    def __init__(self, work: Callable[[], PrimitiveResult]) -> None:
        super().__init__(str(uuid.uuid4()))
        # It stays pending while the work runs, so that it can be cancelled.
        self._future, self._stop = Future[PrimitiveResult](), threading.Event()
        try:
            inbox = _idle.pop()
        except IndexError:
            inbox = queue.SimpleQueue()
            # A daemon, so that a job that nobody waits for cannot keep the process alive.
            threading.Thread(target=_serve, args=(inbox,), name="additive-job", daemon=True).start()
        inbox.put(functools.partial(self._work, work))

    def _work(self, work: Callable[[], PrimitiveResult]) -> None:
        with contextlib.suppress(InvalidStateError), stopped_by(self._stop):
            try:
                self._future.set_result(work())
            except BaseException as error:
                self._future.set_exception(error)

    def result(self) -> PrimitiveResult:
        """Wait for the result, or raise what the work raised."""
        try:
            while not self._future.done():
                wait([self._future], POLL_SECONDS)
        except KeyboardInterrupt:
            self.cancel()
            raise
        return self._future.result()

    def status(self) -> JobStatus:
        if not self._future.done():
            return JobStatus.RUNNING
        if self._future.cancelled():
            return JobStatus.CANCELLED
        return JobStatus.DONE if self._future.exception() is None else JobStatus.ERROR

    def cancel(self) -> bool:
        """Stop the work. False if it had already ended."""
        if self._future.cancel():
            self._stop.set()
        return self._stop.is_set()

    def done(self) -> bool:
        return self.status() is JobStatus.DONE

    def running(self) -> bool:
        return self.status() is JobStatus.RUNNING

    def cancelled(self) -> bool:
        return self.status() is JobStatus.CANCELLED

    def in_final_state(self) -> bool:
        return not self.running()

    def __getstate__(self) -> dict[str, object]:
        return {**vars(self), "_outcome": self.result(), "_future": None, "_stop": None}

    def __setstate__(self, state: dict[str, object]) -> None:
        self.__dict__.update(state, _future=Future(), _stop=threading.Event())
        self._future.set_result(state["_outcome"])


def _serve(inbox: queue.SimpleQueue[Callable[[], None]]) -> None:
    while True:
        try:
            inbox.get(timeout=IDLE_SECONDS)()
            _idle.append(inbox)
        except queue.Empty:
            with contextlib.suppress(ValueError):  # A job has just taken the inbox.
                _idle.remove(inbox)
                return
