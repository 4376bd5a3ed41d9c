"""The job that `AdditiveEstimator.run` returns."""

import contextlib
import os
import queue
import threading
import uuid
from collections.abc import Callable
from concurrent.futures import CancelledError
from functools import partial

from qiskit.primitives import BasePrimitiveJob, PrimitiveResult
from qiskit.providers import JobStatus

from additive_core.running.threads import stopped_by

# How soon a waiting `result()` notices a cancellation.
POLL_SECONDS = 0.1
# A thread waits this long for another job. Starting a new one takes as long as a small pub.
IDLE_SECONDS = 1.0

# The inbox of each thread that is waiting. A forked process has none of those threads.
_idle: list[queue.SimpleQueue[Callable[[], None]]] = []
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_idle.clear)


class AdditiveJob(BasePrimitiveJob):  # type: ignore[misc]
    """Work on a thread of its own. `cancel()` ends it, and so does Ctrl-C during `result()`."""

    def __init__(self, work: Callable[[], PrimitiveResult]) -> None:
        super().__init__(str(uuid.uuid4()))
        self._outcome: PrimitiveResult | BaseException | None = None
        self._stop = threading.Event()
        self._finished = threading.Event()
        try:
            inbox = _idle.pop()
        except IndexError:
            inbox = queue.SimpleQueue()
            # A daemon, so that a job that nobody waits for cannot keep the process alive.
            threading.Thread(target=_serve, args=(inbox,), name="additive-job", daemon=True).start()
        inbox.put(partial(self._work, work))

    def _work(self, work: Callable[[], PrimitiveResult]) -> None:
        try:
            with stopped_by(self._stop):
                self._outcome = work()
        except BaseException as error:
            self._outcome = error
        self._finished.set()

    def result(self) -> PrimitiveResult:
        """Wait for the result, or raise what the work raised."""
        try:
            while not self._stop.is_set() and not self._finished.wait(POLL_SECONDS):
                pass
        except KeyboardInterrupt:
            self.cancel()
            raise
        if self._stop.is_set():
            raise CancelledError("The job was cancelled.")
        if isinstance(self._outcome, BaseException):
            raise self._outcome
        return self._outcome

    def status(self) -> JobStatus:
        if self._stop.is_set():
            return JobStatus.CANCELLED
        if not self._finished.is_set():
            return JobStatus.RUNNING
        return JobStatus.ERROR if isinstance(self._outcome, BaseException) else JobStatus.DONE

    def cancel(self) -> bool:
        """Stop the work. False if it had already ended."""
        if not self._finished.is_set():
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
        self.result()
        return {**self.__dict__, "_stop": None, "_finished": None}

    def __setstate__(self, state: dict[str, object]) -> None:
        self.__dict__.update(state, _stop=threading.Event(), _finished=threading.Event())
        self._finished.set()


def _serve(inbox: queue.SimpleQueue[Callable[[], None]]) -> None:
    while True:
        try:
            inbox.get(timeout=IDLE_SECONDS)()
            _idle.append(inbox)
        except queue.Empty:
            with contextlib.suppress(ValueError):  # A job has just taken the inbox.
                _idle.remove(inbox)
                return
