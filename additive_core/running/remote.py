"""Tasks in other processes: each worker gets the problem once and keeps it."""

import collections
import pickle
import threading
import uuid
from collections.abc import Callable, Sequence
from concurrent.futures import Executor, Future
from typing import Any, Generic, TypeVar, cast

from additive_core.running.threads import as_task

KEPT_PROBLEMS = 4

Item = TypeVar("Item")
Result = TypeVar("Result")

_problems = collections.OrderedDict[str, Callable[..., object]]()
_lock = threading.Lock()


class DaskExecutor(Executor):
    """A Dask client as an executor. The client's own logs a traceback for each cancelled task."""

    def __init__(self, client: Any) -> None:
        self._client = client

    def submit(self, function: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Future[Any]:
        remote = self._client.submit(function, *args, pure=False, **kwargs)
        local: Future[Any] = Future()

        def fetch(finished: Any) -> None:
            if local.set_running_or_notify_cancel():
                try:
                    local.set_result(finished.result())
                except BaseException as error:
                    local.set_exception(error)

        remote.add_done_callback(fetch)
        local.add_done_callback(lambda _: remote.cancel() if local.cancelled() else None)
        return local


class Shipment(Generic[Item, Result]):
    """One problem on its way to the workers of `executor`.

    An executor cannot address a worker, so a task names its problem by key. A worker that has not
    seen the key says so, and that task is sent again with the problem. This also serves a worker
    that joins late or replaces a dead one.
    """

    def __init__(self, executor: Executor, workers: int, task: Callable[[Item], Result]) -> None:
        self._executor = executor
        self._key = uuid.uuid4().hex
        self._payload = pickle.dumps(task, pickle.HIGHEST_PROTOCOL)
        self._unserved = workers

    def submit(self, items: Sequence[Item]) -> Future[Sequence[Result] | None]:
        self._unserved -= 1
        payload = self._payload if self._unserved >= 0 else None
        return self._executor.submit(_run, self._key, payload, items)

    def resubmit(self, items: Sequence[Item]) -> Future[Sequence[Result] | None]:
        """Send a task whose result was None again, with the problem."""
        return self._executor.submit(_run, self._key, self._payload, items)


def _run(key: str, payload: bytes | None, items: Sequence[Item]) -> Sequence[Result] | None:
    with _lock:
        if key not in _problems:
            if payload is None:
                return None
            _problems[key] = pickle.loads(payload)
            if len(_problems) > KEPT_PROBLEMS:
                _problems.popitem(last=False)
        _problems.move_to_end(key)
        task = cast(Callable[[Item], Result], _problems[key])
    with as_task():
        # Dask would send the arrays of a list in its own way, and an estimate would lose its error.
        return collections.UserList(map(task, items))
